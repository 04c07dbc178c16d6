"""Builds a safe acquisition's arguments from those that a host such as Ax hands to every one."""

from __future__ import annotations

import traceback
from collections.abc import Sequence
from typing import Any

import numpy as np
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.optim import optimize_acqf_discrete_local_search

from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.acquisition.quantities import plant_readings
from botorch_safeslope.acquisition.state import SafeState, checked_state
from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import NoSafePointError, TooLargeError

# Above this size Ax searches locally, and may end on a point that is not certified.
_MOST_HOSTED_POINTS = 10_000
# The host scores its points in blocks of this many, so a shorter block is its last.
_HOSTS_BLOCK = 2048
# Every input constructor may be given these, and a safe acquisition has no use for them.
_UNUSED = ("training_data", "objective_thresholds", "ref_point", "constraints_tuple")
_NO_TRANSFORMS = "In Ax, pass transforms=[] to the generator."


def inputs_from_host(
    model: Model,
    state: SafeState,
    *,
    bounds: Sequence[tuple[float, float]] | None = None,
    X_baseline: Any = None,
    posterior_transform: Any = None,
    objective: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Return the keywords of a safe acquisition. This is its BoTorch input constructor.

    A host that gives `X_baseline` searches the whole grid itself, and passes over the points that
    it has tried. It must then show the model the grid's own coordinates and the raw readings.
    """
    if objective is not None or options.get("constraints_tuple") is not None:
        raise ValueError(
            "A safe acquisition takes one output, and no objective. Give each further limit as a "
            "SafetyConstraint, and not as an outcome constraint of the host."
        )
    inputs = {name: value for name, value in options.items() if name not in _UNUSED}
    if _only_negates(posterior_transform) and not checked_state(state).maximize:
        posterior_transform = None  # A host maximises, but this state is about the cost itself.
    inputs |= {"model": model, "state": checked_state(state)}
    inputs["posterior_transform"] = posterior_transform
    if X_baseline is None:
        return inputs
    fixed = options.get("fixed_features")
    readings = plant_readings(ExactPosterior(model, state.grid.dim, fixed, posterior_transform))
    if bounds is not None and fixed is None:
        _require_same_grid(as_array(bounds, "bounds"), state)
    if readings is not None:
        _require_raw(readings.values)
    tried = X_baseline if readings is None else readings.inputs
    return {"X_avoid": tried, "_is_hosted": True} | inputs


class HostsPass:
    """Follows one pass of a host over its points, whose best it hands out even at `-inf`."""

    def __init__(self) -> None:
        self._has_met_choice = False

    def check(self, is_choice: Array) -> None:
        """Take a bool for each point of the next block. Raise if the pass ends without a choice."""
        self._has_met_choice |= bool(is_choice.any())
        if not self._has_met_choice and len(is_choice) < _HOSTS_BLOCK:
            raise NoSafePointError(
                "The host offers none of the certified choices. Give it the grid's own values, "
                "and state its parameter constraints and fixed parameters in allowed= too."
            )


def refuse_local_search() -> None:
    """Raise inside BoTorch's local search, which returns its start if all around it is `-inf`."""
    local_search = optimize_acqf_discrete_local_search.__code__
    if any(frame.f_code is local_search for frame, _ in traceback.walk_stack(None)):
        raise RuntimeError(
            "optimize_acqf_discrete_local_search can end on a point that is not certified. Use "
            "optimize_safe(acqf), or optimize_acqf_discrete with choices=acqf.choices."
        )


def _only_negates(transform: Any) -> bool:
    if not isinstance(transform, ScalarizedPosteriorTransform):
        return False
    return transform.weights.tolist() == [-1] and not transform.offset


def _require_same_grid(bounds: Array, state: SafeState) -> None:
    grid = state.grid
    own = grid.bounds.numpy().T
    if bounds.shape != own.shape or not np.allclose(bounds, own, atol=1e-6 * np.ptp(own)):
        raise ValueError(
            f"The host searches within {bounds.tolist()}, and the state's grid spans "
            f"{own.tolist()}. Give both the same values, in the same order. {_NO_TRANSFORMS}"
        )
    if grid.size > _MOST_HOSTED_POINTS:
        raise TooLargeError(
            f"The grid has {grid.size:,} points. Above {_MOST_HOSTED_POINTS:,}, a host does not "
            "score them all, and may return an unsafe one. Use a coarser grid, or a loop of your "
            "own with optimize_safe."
        )


def _require_raw(values: Array) -> None:
    """The threshold is in the readings' units, so it means nothing beside standardised ones."""
    if not len(values) or abs(values.mean()) > 1e-9:
        return
    if np.ptp(values) < 1e-9:
        raise ValueError(
            "Every reading is 0. A host that standardises makes that of a single reading, or of "
            f"equal ones, and the threshold does not apply to them. {_NO_TRANSFORMS} If they "
            "truly are 0, add a constant to the readings and the threshold."
        )
    if np.isclose([values.std(), values.std(ddof=1)], 1, rtol=1e-9, atol=0).any():
        raise ValueError(
            "The host has standardised the readings, so the threshold does not apply to them. "
            f"{_NO_TRANSFORMS}"
        )

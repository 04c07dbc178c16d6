"""The tuner's arguments, checked: the priors, the seeds and the acquisition."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import guarding_bound
from botorch_safeslope.acquisition.safeslope import SafeSlopeLCB
from botorch_safeslope.checks import Array, ArrayLike, as_array, as_number, as_positive
from botorch_safeslope.defaults import Policy
from botorch_safeslope.errors import NoReadingError
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.models.gridded.process import COST
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.arguments import require_free_columns
from botorch_safeslope.study.codec import Json, finite_or_none
from botorch_safeslope.study.journal_v1 import tuner_settings
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.tuning.limit import Limit, checked_prior

Index = tuple[int, ...]  # A grid point's position on each axis.

_BETA_STEPS = (1, 2, 10, 100)
MAX_LIMITS = 100
MAX_SEEDS = 2_000
# The columns of the history, beside those named by the user.
HISTORY_COLUMNS = ("trial", COST, "outcome", "predicted", "lower", "upper")
_SET_BY_THE_TUNER = {"model", "state", "constraints", "widening", "allowed", "fixed_features"}


class GridSetup:
    """Everything that decides the asks, apart from the trials. It takes `SafeTuner`'s arguments.

    Attributes:
        problem: The names, bounds, seeds and noise, as the engine takes them.
        start: The first state, in the user's sign.
        seeds: The indices of the distinct seeds, in the user's order.
        priors: By name: the cost's, then the limits'.
        arguments: As a journal records them.
        acquisition: Takes a model, a state and the options that the tuner sets.
        aims_at_the_optimum: Whether the acquisition is the default one, with any options.
    """

    def __init__(
        self,
        grid: Grid,
        prior: Prior,
        seeds: ArrayLike,
        threshold: float | None,
        noise_sd: float,
        maximize: bool,
        acquisition: Callable[..., SafeAcquisition] | None,
        limits: Mapping[str, Limit] | None,
    ) -> None:
        self.grid, self.policy = grid, Policy()
        self.start = start = SafeState.initial(grid, seeds, threshold, maximize=maximize)
        self.seeds = list(dict.fromkeys(map(tuple, grid.lattice.locate(seeds, "seeds").tolist())))
        if len(self.seeds) > MAX_SEEDS:
            raise ValueError(f"seeds has over {MAX_SEEDS:,} points, and each would cost a trial.")
        self.seed_points = grid.lattice.coordinates(np.array(self.seeds))
        limits = _checked_limits(limits, grid)
        if start.threshold is None and not limits:
            raise ValueError("threshold is None and there are no limits, so nothing defines safe.")
        self.priors = {COST: checked_prior(prior)} | {name: it.prior for name, it in limits.items()}

        rule, options = _checked_acquisition(acquisition)
        self.acquisition_class, self.aims_at_the_optimum = rule, issubclass(rule, SafeSlopeLCB)
        self.default_options = {"signed": True} if self.aims_at_the_optimum else {}
        self.acquisition = partial(rule, **self.default_options | options)

        options = {name: _plain(name, value) for name, value in options.items()}
        self.arguments: Json = {
            "grid": {"names": list(grid.names), "axes": list(map(_plain_axis, grid.lattice.axes))},
            "seeds": self.seed_points.tolist(),
            "threshold": start.threshold,
            "maximize": start.maximize,
            "noise_sd": as_positive(noise_sd, "noise_sd", or_zero=True),
            "prior": prior.settings(),
            "acquisition": {"class": rule.__name__, "options": options},
            "limits": {name: _plain_limit(limit) for name, limit in limits.items()},
        }
        self.problem = Problem.read(tuner_settings(self.arguments, {}))

    @property
    def simulations(self) -> dict[str, CachedSimulators]:
        """By the name of each quantity that has simulators."""
        return {name: prior.simulation for name, prior in self.priors.items() if prior.simulation}

    def index_of(self, x: Point) -> Index:
        """Return the indices of the grid point nearest to a point by name."""
        lattice = self.grid.lattice
        return tuple(lattice.nearest(np.array([[x[name] for name in lattice.names]]))[0].tolist())

    def point_at(self, index: ArrayLike) -> Point:
        """Return the grid point with these `d` indices, by name."""
        (point,) = self.grid.lattice.coordinates(np.array([index]))
        return dict(zip(self.grid.names, point.tolist(), strict=True))

    def checked_values(self, cost: Any, limits: Any) -> dict[str, float]:
        """Return a trial's readings by the quantities' names."""
        names = list(self.priors)[1:]
        given = {} if limits is None else limits
        if not isinstance(given, Mapping):
            raise TypeError(f"limits must map names to readings, got {limits!r:.80}.")
        if set(given) != set(names):
            raise ValueError(f"limits must hold a reading for each of {names}, got {list(given)}.")
        values = {}
        for name, value in [(COST, cost), *((name, given[name]) for name in names)]:
            label = COST if name == COST else f"limits[{name!r}]"
            number = math.nan if value is None else as_number(value, label, finite=False)
            if not math.isfinite(number):
                raise NoReadingError(
                    f"{label} is {value!r:.40}, not a finite number. For a trial that gave no "
                    "number, call tell_failure(x)."
                )
            values[name] = number
        return values


def _checked_limits(limits: Mapping[str, Limit] | None, grid: Grid) -> dict[str, Limit]:
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping) or not all(
        isinstance(name, str) and name and isinstance(limit, Limit)
        for name, limit in limits.items()
    ):
        raise TypeError(f"limits must map names to Limit objects, got {limits!r:.80}.")
    if len(limits) > MAX_LIMITS:
        raise ValueError(f"limits has {len(limits)} entries; the limit is {MAX_LIMITS}.")
    require_free_columns([*grid.names, *limits], HISTORY_COLUMNS)
    # Sorted, so that the order of a dict cannot change the asks or the journal.
    return dict(sorted(limits.items()))


def _checked_acquisition(given: Any) -> tuple[Any, dict[str, Any]]:
    given = SafeSlopeLCB if given is None else given
    rule = given.func if isinstance(given, partial) else given
    if not (isinstance(rule, type) and issubclass(rule, SafeAcquisition)):
        raise TypeError(
            "acquisition must be a safe acquisition's class, such as SafeSlope, or a "
            f"functools.partial of one, got {given!r:.80}."
        )
    acquisition = partial(given)
    if acquisition.args or _SET_BY_THE_TUNER & set(acquisition.keywords):
        raise ValueError(
            "acquisition may fix keyword options only, and none of "
            f"{', '.join(sorted(_SET_BY_THE_TUNER))}: the tuner sets those."
        )
    return rule, dict(acquisition.keywords)


def _plain_limit(limit: Limit) -> Json:
    lower, upper = finite_or_none(guarding_bound(limit.lower, limit.upper))
    noise_sd = as_number(limit.noise_sd, "noise_sd")
    return {"lower": lower, "upper": upper, "noise_sd": noise_sd, "prior": limit.prior.settings()}


def _plain_axis(axis: Array) -> dict[str, float] | list[float]:
    """Return an even axis by its ends, and others in full."""
    if not np.array_equal(np.linspace(axis[0], axis[-1], len(axis)), axis):
        return axis.tolist()
    return {"first": float(axis[0]), "last": float(axis[-1]), "points": len(axis)}


def _plain(name: str, value: Any) -> Any:
    if name == "beta" and callable(value):
        return {f"step {step}": as_number(value(step), name, finite=False) for step in _BETA_STEPS}
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, np.bool_):
        return bool(value)
    try:
        return as_array(value, name).tolist()
    except (TypeError, ValueError):
        return getattr(value, "__qualname__", type(value).__qualname__)

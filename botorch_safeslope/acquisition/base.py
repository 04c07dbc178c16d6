"""What the safe acquisitions share: one step in the constructor, and a pure `forward`."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_safeslope.acquisition.constraint import SafetyConstraint, guarding_bound
from botorch_safeslope.checks import Array, as_flag, as_number
from botorch_safeslope.models.ar1.modules import SimulatorMean
from botorch_safeslope.safety.moments import ModelMoments, moments_of
from botorch_safeslope.safety.posterior import device_of, warn_if_reckless
from botorch_safeslope.safety.safe_set import (
    ConfidenceBounds,
    Rim,
    RunningBounds,
    SafeSet,
    step_betas,
)
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.grid import find_keys


class SafeAcquisition(AcquisitionFunction):
    """The base of the safe acquisitions. Building one takes one step of the search.

    Maximise it over `choices`, with `optimize_safe` or `optimize_acqf_discrete`, and hand
    `state` to the next step. Other optimisers leave the safe set and are not supported.

    Args:
        model: A BoTorch GP with one Gaussian output, conditioned on the data so far.
        state: The state after the last step. It is not changed.
        delta_f: The accepted chance that a bound on a value ever fails.
        delta_m: The accepted chance that a bound on a slope ever fails.
        beta: A number, or a function of the step `t = 1, 2, ...`, in place of the paper's
            two schedules. Bounds are `sqrt(beta)` standard deviations wide on each side:
            `beta=4` means two. (The `safeopt` package calls that root beta.)
        nested: Intersect each bound with the last one and never drop a safe point. The
            theorems cover this form, but it keeps the bounds of an early, overconfident fit.
        signed: Let a predicted fall count in a move's favour; only slopes use it.
        fixed_features: Values of the model's input columns that are no grid axes, such as a
            task or a fidelity. An `AR1GP` is read at its top level by default.
        constraints: Further quantities that must be certified too. The deltas are split
            evenly among the threshold and the constraints' bounds.
        widening: A factor of at least 1 on both `sqrt(beta)`. Raising it restarts nesting.
        allowed: Maps `n x d` points to `n` bools. Points that get `False` are never safe.

    Attributes:
        state: The state after this step.

    Raises:
        NoSafePointError: If the data rule out every seed and nothing else is certified.
    """

    chooses_among_all = False

    def __init__(
        self,
        model: Model,
        state: SafeState,
        *,
        delta_f: float = 0.1,
        delta_m: float = 0.1,
        beta: float | Callable[[int], float] | None = None,
        nested: bool = False,
        signed: bool = False,
        fixed_features: Mapping[int, float] | None = None,
        constraints: Sequence[SafetyConstraint] = (),
        widening: float = 1.0,
        allowed: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(model)
        self.X_pending, self.fixed_features = None, fixed_features
        sides = _guarded_sides(model, state, fixed_features, constraints)
        if (widening := as_number(widening, "widening")) < 1:
            raise ValueError(f"widening must be at least 1, got {widening:g}.")
        guard_count = sum(math.isfinite(limit) for *_, limit in sides)
        values, dim = state.grid.size * guard_count, state.grid.dim
        beta_f, beta_m = step_betas(state.step + 1, values, dim, beta, delta_f, delta_m)
        multipliers = widening * math.sqrt(beta_f), widening * math.sqrt(beta_m)
        kind = RunningBounds if as_flag(nested, "nested") else ConfidenceBounds
        lattice, signed = state.grid.lattice, as_flag(signed, "signed")
        self._bounds = [
            kind(moments_of(gp, fixed, lattice), sign, limit, *multipliers, signed)
            for gp, fixed, sign, limit in sides
        ]
        self._safe = SafeSet(state, self._bounds, allowed, widening)
        for guard in self._safe.guards:
            if isinstance(guard.moments, ModelMoments):
                rule = guard.sign, guard.value_multiplier, guard.limit
                warn_if_reckless(guard.moments.posterior, state.grid.bounds.numpy(), *rule)
        self._rim = self._grow(self._safe)
        self.state = self._safe.next_state(self._rim)

    @abstractmethod
    def _grow(self, safe: SafeSet) -> Rim:
        """Add the points that the rule certifies. Return the moves that it could not."""

    @property
    def minimizers(self) -> Tensor:
        """`M`: the `n x d` safe points that may be the best one (also with `maximize`)."""
        return self._points(self._is_minimizer)

    @property
    def expanders(self) -> Tensor:
        """`G`: the `n x d` safe points whose measurement may enlarge the safe set."""
        return self._points(self._is_expander)

    @property
    def choices(self) -> Tensor:
        """The `n x d` certified points to choose from, in the grid's order. Never empty."""
        return self._points(self._is_choice)

    @property
    def recommendation(self) -> Tensor:
        """The `1 x d` safe point with the best pessimistic bound.

        For a model from `AR1GP.from_simulator`, that bound is two standard deviations wide.
        """
        bound = self._interval[1]
        if isinstance(getattr(self.model, "mean_module", None), SimulatorMean):
            # This prior is wide for safety's sake, so only measured points have a narrow interval.
            objective = self._safe.objective
            mean, sd = objective.moments.at(self._safe.keys)
            bound = objective.sign * mean + 2 * sd
        return self._points(np.argmin(bound, keepdims=True))

    @t_batch_mode_transform(expected_q=1, assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x 1 x d` grid points: `b` values, `-inf` outside `choices`.

        Raises:
            ValueError: If a point is not on the grid.
        """
        grid = self.state.grid
        keys = grid.lattice.keys(grid.lattice.locate(X.reshape(-1, X.shape[-1]), "X"))
        positions, found = find_keys(self.state.safe_keys, keys)
        scores = np.where(found, self._scores[positions], -np.inf)
        return torch.as_tensor(scores, device=X.device).reshape(X.shape[:-2])

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points: the rule picks one point for each measurement."""
        if X_pending is not None and X_pending.numel():
            raise ValueError(
                f"{type(self).__name__} does not support X_pending or q > 1. Ask for one point "
                "at a time, or put a batch acquisition inside SafeMask."
            )

    # These arrays run over the safe points, in the order of `state.safe_points`.

    @cached_property
    def _interval(self) -> tuple[Array, Array]:
        return self._safe.objective.interval(self._safe.keys)

    @property
    def _is_minimizer(self) -> Array:
        lower, upper = self._interval
        return lower <= upper.min()

    @cached_property
    def _is_expander(self) -> Array:
        return np.isin(self._safe.keys, self._rim.sources[self._rim.hopeful])

    @property
    def _is_choice(self) -> Array:
        return self._is_minimizer | self._is_expander | self.chooses_among_all

    @cached_property
    def _scores(self) -> Array:
        return np.where(self._is_choice, self._score(self._safe.keys), -np.inf)

    def _score(self, keys: Array) -> Array:
        """The width; at an expander, the widest of all quantities, in the objective's units."""
        lower, upper = self._interval
        width = upper - lower
        for constraint in self._bounds[1:]:
            low, high = constraint.interval(keys)
            ratio = (upper.max() - lower.min()) / (high.max() - low.min() or 1.0)
            width = np.where(self._is_expander, np.maximum(width, ratio * (high - low)), width)
        return width

    def _points(self, rows: Array) -> Tensor:
        points = self._safe.lattice.points(self._safe.keys[rows])
        return torch.from_numpy(points).to(device_of(self.model))


def checked_state(state: object) -> SafeState:
    """Return `state` if it is one."""
    if not isinstance(state, SafeState):
        raise TypeError(
            f"state must be a SafeState, got {type(state).__name__}. Start with SafeState.initial."
        )
    return state


def _guarded_sides(
    model: Model,
    state: SafeState,
    fixed_features: Mapping[int, float] | None,
    constraints: Sequence[SafetyConstraint],
) -> list[tuple[Model, Mapping[int, float] | None, float, float]]:
    """List `(model, fixed_features, sign, limit)` for the objective and each constraint's sides."""
    sign = -1.0 if checked_state(state).maximize else 1.0
    limit = math.inf if state.threshold is None else sign * state.threshold
    sides = [(model, fixed_features, sign, limit)]
    if not isinstance(constraints, Sequence) or not all(
        isinstance(constraint, SafetyConstraint) for constraint in constraints
    ):
        raise TypeError(f"constraints must be a list of SafetyConstraint, got {constraints!r:.80}.")
    if state.threshold is None and not constraints:
        raise ValueError("threshold is None and there are no constraints, so nothing defines safe.")
    for item in constraints:
        for sign, bound in guarding_bound(item.lower, item.upper).sides:
            sides.append((item.model, item.fixed_features, sign, sign * bound))
    for gp, _, sign, limit in sides:
        if isinstance(mean := getattr(gp, "mean_module", None), SimulatorMean):
            mean.require_guards(sign, limit)
    return sides

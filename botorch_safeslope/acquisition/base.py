"""What the safe acquisitions share: one step in the constructor, and a pure `forward`."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_safeslope.acquisition.constraint import SafetyConstraint
from botorch_safeslope.acquisition.host import HostsPass, inputs_from_host, refuse_local_search
from botorch_safeslope.acquisition.posterior import ExactPosterior, like_model
from botorch_safeslope.acquisition.quantities import quantities_of
from botorch_safeslope.acquisition.safe_set import (
    ConfidenceBounds,
    Rim,
    RunningBounds,
    SafeSet,
    step_betas,
)
from botorch_safeslope.acquisition.state import SafeState, checked_state
from botorch_safeslope.checks import Array, ArrayLike, as_flag, as_number
from botorch_safeslope.errors import NoSafePointError, TooManyPendingError
from botorch_safeslope.models.ar1.model import SimulatorAR1GP
from botorch_safeslope.space.grid import find_keys


class SafeAcquisition(AcquisitionFunction):
    """The base of the safe acquisitions. Building one takes one step of the search.

    Maximise it over `choices`, with `optimize_safe` or `optimize_acqf_discrete`, and hand
    `state` to the next step. Other optimisers leave the safe set and are not supported.

    A model certifies only if its prior was stated: one from `AR1GP.from_simulator`, an `AR1GP`
    with given kernels that was never fitted, or any with `trust_model=True`. For any other, the
    package's own model certifies from the same readings. Yours gives the minimisers and widths.

    Args:
        model: A BoTorch GP with one Gaussian output, conditioned on the data so far.
        state: The state after the last step, or after any earlier one. It is not changed.
        trust_model: Let `model` and the constraints' models certify. Pass it only if you set
            their priors yourself, and neither fitted nor scaled anything to the readings.
        delta_f: The accepted chance that a bound on a value ever fails.
        delta_m: The accepted chance that a bound on a slope ever fails.
        beta: A number, or a function of the step `t = 1, 2, ...`, in place of the paper's
            two schedules. Bounds are `sqrt(beta)` standard deviations wide on each side:
            `beta=4` means two. (The `safeopt` package calls that root beta.) `t` is one more
            than the larger of `state.step` and the number of readings beyond the seeds'.
        nested: Intersect each bound with the last one, so that a stated prior never drops a
            safe point. The theorems cover this form.
        signed: Let a predicted fall count in a move's favour; only slopes use it. The paper's
            rule has `False`.
        fixed_features: Values of the model's input columns that are no grid axes, such as a
            task or a fidelity. An `AR1GP` is read at its top level by default.
        constraints: Further quantities that must be certified too. The deltas are split
            evenly among the threshold and the constraints' bounds.
        widening: A factor of at least 1 on both `sqrt(beta)`. Raising it restarts nesting.
        allowed: Maps `n x d` points to `n` bools. Points that get `False` are never safe.
        posterior_transform: Turns the model's outputs into `f`. The state's threshold and
            `maximize` are about that `f`.
        X_pending: `p x d` points whose readings are awaited. They certify nothing, and each
            width shrinks to what will be left of it.
        X_avoid: `n x d` points that the optimiser will pass over. They are no choices, and if
            that leaves no minimiser or expander, the other safe points are.

    Attributes:
        state: The state after this step.

    Raises:
        NoSafePointError: If the data rule out every seed and nothing else is certified.
        UnsupportedModelError: If the model is not trusted, and its readings cannot be read.
    """

    chooses_among_all = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # BoTorch's decorator would refuse the options that a subclass adds.
        ACQF_INPUT_CONSTRUCTOR_REGISTRY[cls] = inputs_from_host

    def __init__(
        self,
        model: Model,
        state: SafeState,
        *,
        trust_model: bool = False,
        delta_f: float = 0.1,
        delta_m: float = 0.1,
        beta: float | Callable[[int], float] | None = None,
        nested: bool = False,
        signed: bool = True,
        fixed_features: Mapping[int, float] | None = None,
        constraints: Sequence[SafetyConstraint] = (),
        widening: float = 1.0,
        allowed: Callable[[Tensor], Tensor] | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        X_avoid: ArrayLike | None = None,
        _is_hosted: bool = False,
    ) -> None:
        super().__init__(model)
        self.fixed_features = fixed_features
        self._is_hosted = _is_hosted
        lattice = checked_state(state).lattice
        trust = as_flag(trust_model, "trust_model")
        signed = as_flag(signed, "signed")
        widening = as_number(widening, "widening")
        if widening < 1:
            raise ValueError(f"widening must be at least 1, got {widening:g}.")
        self._posterior = ExactPosterior(model, lattice.dim, fixed_features, posterior_transform)
        quantities = quantities_of(self._posterior, state, constraints, trust)

        readings = quantities[0].readings
        tried = lattice.read([], "X") if readings is None else readings.inputs
        step = 1 + max(state.step, len(tried) - len(state.seed_keys))
        skipped_steps = step > state.step + 1
        self._missed = lattice.keys_among(tried if skipped_steps else tried[:0])
        avoided = lattice.read([] if X_avoid is None else X_avoid, "X_avoid")
        self._avoided = lattice.keys_among(avoided)

        limits = sum(math.isfinite(quantity.limit) for quantity in quantities)
        beta_f, beta_m = step_betas(
            step, lattice.size * limits, lattice.dim, beta, delta_f, delta_m
        )
        rule: dict[str, Any] = {
            "value_multiplier": widening * math.sqrt(beta_f),
            "slope_multiplier": widening * math.sqrt(beta_m),
            "signed": signed,
        }
        kind = RunningBounds if as_flag(nested, "nested") else ConfidenceBounds
        self._bounds = []
        certifiers = []
        for quantity in quantities:
            bounds = kind(quantity.moments, quantity.sign, quantity.limit, **rule)
            self._bounds.append(bounds)
            certifying = [bounds] if quantity.is_trusted else []
            own = quantity.own_moments()
            if own is not None:
                certifying.append(ConfidenceBounds(own, quantity.sign, quantity.limit, **rule))
            certifiers.append(certifying)

        device = self._posterior.device
        self._safe = SafeSet(state, self._bounds, certifiers, allowed, widening, device)
        self._rim = self._grow(self._safe)
        self.state = self._safe.next_state(self._rim, step)
        self.set_X_pending(X_pending)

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
        if isinstance(self._posterior.model, SimulatorAR1GP):
            # This prior is wide for safety's sake, so only measured points have a narrow interval.
            objective = self._safe.objective
            mean, sd = objective.moments.at(self._safe.keys)
            bound = objective.sign * mean + 2 * sd
        return self._points(np.argmin(bound, keepdims=True))

    @t_batch_mode_transform(assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x q x d` grid points: `b` values, `-inf` unless all `q` are among `choices`.

        A batch scores the sum over its points, each with the width that is left of it after
        the pending points and those before it in the batch.

        Raises:
            ValueError: If a point is neither on the grid nor a seed.
        """
        refuse_local_search()
        lattice = self.state.lattice
        keys = lattice.keys(lattice.locate(X.reshape(-1, X.shape[-1]), "X"))
        rows, is_safe = find_keys(self._safe.keys, keys)
        is_choice = is_safe & self._is_open_choice()[rows]
        is_scored = np.asarray(is_choice.reshape(-1, X.shape[-2]).all(axis=1))
        if self._is_hosted:
            self._hosts_pass.check(is_scored)
        rows = rows.reshape(-1, X.shape[-2])[is_scored]
        shares_left = self._shares_left(rows)
        scores = np.full(len(is_scored), -np.inf)
        scores[is_scored] = (self._merits[rows] + shares_left * self._widths[rows]).sum(axis=1)
        return like_model(scores, self.model).reshape(X.shape[:-2])

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Set the `p x d` points whose readings are awaited. They may lie off the grid."""
        self._pending = self.state.lattice.read([] if X_pending is None else X_pending, "X_pending")
        if len(self._pending) > len(self._safe.keys):
            raise TooManyPendingError(
                f"X_pending has {len(self._pending)} points, and only {len(self._safe.keys)} are "
                "safe so far. Wait for a reading, or ask for a smaller batch."
            )
        self.X_pending = X_pending
        self._hosts_pass = HostsPass()  # Each point of a batch takes a pass of its own.

    def _shares_left(self, rows: Array) -> Array:
        """Return what share of each width is left, for `b x q` rows of the safe points."""
        is_alone = not len(self._pending) and rows.shape[1] == 1
        if is_alone or not rows.size:
            return np.ones(rows.shape)
        points = self._safe.lattice.points(self._safe.keys[rows.ravel()])
        return self._posterior.shares_left(points.reshape(*rows.shape, -1), self._pending)

    def _is_open_choice(self) -> Array:
        """An optimiser that passes over all the choices would return a point with `-inf`."""
        if len(self._avoided):
            taken = self._safe.lattice.keys_among(self._pending)
            is_open = ~np.isin(self._safe.keys, np.concatenate([self._avoided, taken]))
            return self._wanted_among(is_open)
        return self._is_choice

    def _wanted_among(self, is_open: Array) -> Array:
        if not is_open.any():
            raise NoSafePointError(
                "Every safe point has been tried or is pending, and the optimiser passes over "
                "those. Wait for the pending readings, give the noise of each reading, repeat a "
                "safe trial yourself, or give a finer grid."
            )
        wanted = is_open & (self._is_minimizer | self._is_expander | self.chooses_among_all)
        return wanted if wanted.any() else is_open

    # These arrays run over the safe points, in the order of `state.safe_points`.

    @cached_property
    def _interval(self) -> tuple[Array, Array]:
        return self._safe.objective.interval(self._safe.keys)

    @cached_property
    def _is_minimizer(self) -> Array:
        lower, upper = self._interval
        return lower <= upper.min()

    @cached_property
    def _is_expander(self) -> Array:
        return np.isin(self._safe.keys, self._rim.sources[self._rim.hopeful])

    @cached_property
    def _is_choice(self) -> Array:
        return self._wanted_among(~np.isin(self._safe.keys, self._avoided))

    @cached_property
    def _merits(self) -> Array:
        """The part of the score that no pending point changes."""
        return np.zeros(len(self._safe.keys))

    @cached_property
    def _widths(self) -> Array:
        """The width; at an expander, the widest of all quantities, in the objective's units."""
        lower, upper = self._interval
        width = upper - lower
        for constraint in self._bounds[1:]:
            low, high = constraint.interval(self._safe.keys)
            constraint_span = high.max() - low.min()
            ratio = (upper.max() - lower.min()) / (constraint_span or 1.0)
            width = np.where(self._is_expander, np.maximum(width, ratio * (high - low)), width)
        return width

    def _points(self, rows: Array) -> Tensor:
        return like_model(self._safe.lattice.points(self._safe.keys[rows]), self.model)

"""SafeSlope, and its variant that aims at the optimum."""

from __future__ import annotations

from typing import Any

from botorch.models.model import Model

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import Array, as_count
from botorch_safeslope.safety.rules import Rim, grow_best_first, grow_by_slopes
from botorch_safeslope.safety.safe_set import SafeSet
from botorch_safeslope.safety.state import SafeState

_AIM_SDS = 2.0
_MAX_BUDGET = 1_000_000


class SafeSlope(SafeAcquisition):
    """Safe optimisation without a Lipschitz constant (Lau, Srivastava and Bopardikar, 2023).

    A neighbour `x'` of a safe point `x` is certified when `u(x) + rise(x, x') <= h`, where
    `rise` bounds `|f(x') - f(x)|` by the posterior of that difference. The score is the
    width `u - l` on the minimizers and expanders.

    Examples:
        >>> acqf = SafeSlope(model, state)
        >>> x, _ = optimize_safe(acqf)
        >>> state = acqf.state

    Args:
        model: A BoTorch GP with one Gaussian output.
        state: The state after the last step.
        hops: How many grid steps the safe set may grow by. `None` goes on until nothing is
            added, which fine grids need.
        **options: Those of `SafeAcquisition`.
    """

    def __init__(
        self, model: Model, state: SafeState, *, hops: int | None = 1, **options: Any
    ) -> None:
        self._hops = None if hops is None else as_count(hops, "hops")
        super().__init__(model, state, **options)

    def _grow(self, safe: SafeSet) -> Rim:
        return grow_by_slopes(safe, self._hops)


class SafeSlopeLCB(SafeSlope):
    """SafeSlope's certificate, aimed at the optimum.

    The score is `-(mu - 2 sigma)`, or `mu + 2 sigma` with `maximize`. The safe set grows
    best-first, so the work does not depend on the size of the grid.

    Args:
        model: A BoTorch GP with one Gaussian output.
        state: The state after the last step.
        budget: How many points of the rim, the most promising first, have their `2 d`
            neighbours tested in this step. `None` tests the whole rim, as `SafeSlope` does.
        hops: At most this many grid steps of growth; by default only the budget limits it.
        **options: Those of `SafeAcquisition`.
    """

    def __init__(
        self,
        model: Model,
        state: SafeState,
        *,
        budget: int | None = 72,
        hops: int | None = None,
        **options: Any,
    ) -> None:
        self._budget = None if budget is None else as_count(budget, "budget", most=_MAX_BUDGET)
        super().__init__(model, state, hops=hops, **options)

    def _grow(self, safe: SafeSet) -> Rim:
        if self._budget is None:
            return super()._grow(safe)
        return grow_best_first(safe, self._score, self._hops, self._budget)

    def _score(self, keys: Array) -> Array:
        mean, sd = self._safe.objective.moments.at(keys)
        return _AIM_SDS * sd - self._safe.objective.sign * mean

"""The two earlier methods that SafeSlope is compared with. Both list the whole grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch.models.model import Model

from botorch_safeslope.acquisition.base import SafeAcquisition, checked_state
from botorch_safeslope.checks import as_array
from botorch_safeslope.safety.rules import Rim, grow_by_lipschitz, grow_by_upper_bounds
from botorch_safeslope.safety.safe_set import SafeSet
from botorch_safeslope.safety.state import SafeState

_ALTERNATIVE = "Use SafeSlopeLCB or SafeSlope, which touch only the safe set and its rim."


class SafeOpt(SafeAcquisition):
    """Certifies `x'` when `u(x) + L |x - x'| <= h` for a safe `x`; scores by the width.

    Args:
        model: A BoTorch GP with one Gaussian output.
        state: The state after the last step.
        lipschitz: `L`, in output units per Euclidean distance in the axes' units. With
            constraints, one for the threshold (if any) and then one for each of their bounds,
            upper before lower.
        **options: Those of `SafeAcquisition`.
    """

    def __init__(
        self, model: Model, state: SafeState, *, lipschitz: float | Sequence[float], **options: Any
    ) -> None:
        checked_state(state).grid.lattice.require_listable("SafeOpt", _ALTERNATIVE)
        self._lipschitz = as_array(lipschitz, "lipschitz").reshape(-1)
        if (self._lipschitz <= 0).any():
            raise ValueError(f"lipschitz must be positive, got {lipschitz}.")
        super().__init__(model, state, **options)

    def _grow(self, safe: SafeSet) -> Rim:
        if len(self._lipschitz) != len(safe.guards):
            raise ValueError(
                f"lipschitz must hold one constant for each of the {len(safe.guards)} guarded "
                f"bounds, got {len(self._lipschitz)}."
            )
        return grow_by_lipschitz(safe, self._lipschitz.tolist())


class SafeUCB(SafeAcquisition):
    """Certifies every point with `u <= h`, and scores the whole safe set by the width.

    Its expanders are the safe points beside an uncertified one with `l <= h`.

    Args:
        model: A BoTorch GP with one Gaussian output.
        state: The state after the last step.
        **options: Those of `SafeAcquisition`.
    """

    chooses_among_all = True

    def __init__(self, model: Model, state: SafeState, **options: Any) -> None:
        checked_state(state).grid.lattice.require_listable("SafeUCB", _ALTERNATIVE)
        super().__init__(model, state, **options)

    def _grow(self, safe: SafeSet) -> Rim:
        return grow_by_upper_bounds(safe)

"""The two earlier methods that SafeSlope is compared with. Both list the whole grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from botorch.models.model import Model
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.safe_set import Rim, SafeSet
from botorch_safeslope.acquisition.state import SafeState, checked_state
from botorch_safeslope.checks import Array, as_array

_DISTANCES_PER_BLOCK = 2**17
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
        if len(self._lipschitz) != len(safe.certifiers):
            raise ValueError(
                f"lipschitz must hold one constant for each of the {len(safe.certifiers)} guarded "
                f"bounds, got {len(self._lipschitz)}."
            )
        points = safe.lattice.points
        outside = _open_keys(safe)
        centres = points(safe.keys)
        radii = self._radii(safe)[1]
        rows = max(1, _DISTANCES_PER_BLOCK // len(centres))
        for start in range(0, len(outside), rows):
            block = outside[start : start + rows]
            is_covered = (cdist(points(block), centres) <= radii).any(axis=1)
            safe.add(safe.within_reach(block[is_covered]))
        outside = outside[safe.is_open(outside)]
        if not len(outside):
            return Rim(outside, outside, np.zeros(0, dtype=bool))
        distance, nearest = KDTree(points(outside)).query(points(safe.keys))
        return Rim(safe.keys, outside[nearest], distance <= self._radii(safe)[0])

    def _radii(self, safe: SafeSet) -> Array:
        """Return `2 x n`: how far the safe points reach by `l`, and by `u`."""
        radii = [
            (bounds.limit - np.array(bounds.interval(safe.keys))) / lipschitz
            for group, lipschitz in zip(safe.certifiers, self._lipschitz, strict=True)
            for bounds in group
        ]
        return np.min(radii, axis=0)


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
        outside = safe.within_reach(_open_keys(safe))
        safe.add(outside[safe.passes(outside)])
        sources, _, targets = safe.moves_out(safe.keys)
        return Rim(sources, targets, safe.passes(targets, hopeful=True))


def _open_keys(safe: SafeSet) -> Array:
    return np.flatnonzero(safe.is_open(np.arange(safe.lattice.size)))

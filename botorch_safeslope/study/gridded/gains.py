"""By how much the points of the safe set may beat the best one."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.study.gridded.picking import Candidates, near_cliff
from botorch_safeslope.study.gridded.walk import SafeSetWalk

_BLOCK = 8


def hoped_gains(walk: SafeSetWalk, found: Candidates, centre: Array, level: float) -> Array:
    """Return by how much each point may beat the oriented cost `level` of `centre`."""
    # Large errors at new points say nothing against the points that have been measured.
    is_new, factor = found.sd**2 > walk.cost.surrogate.noise_variance, walk.cost.calibration
    sds = walk.policy.hope_sds * np.where(is_new, factor, min(factor, 1.0))
    if not walk.cost.has_members:
        # Such a model can have a slope wrong, so the points beside the best get their whole
        # interval until they have been tried.
        beside = np.abs(found.indices - centre).sum(axis=1) == 1
        sds[beside & is_new] = max(walk.multiplier, sds.max())
    return level - (found.mean - sds * found.sd)


def without_cliff_hopes(
    walk: SafeSetWalk, found: Candidates, gains: Array, level: float, tolerance: float, pick: int
) -> Array:
    """Beside a cliff the sd comes from members that blow up, and holds no hope of a gain.

    Looking calls the simulators, so it starts with `pick` and ends at the first real hope.
    """
    gains = gains.copy()
    rows = np.argsort(-np.round(gains / tolerance, 6), kind="stable")[: (gains > tolerance).sum()]
    rows = np.append(pick, rows) if gains[pick] > tolerance else rows
    for first in range(0, len(rows), _BLOCK):
        block = rows[first : first + _BLOCK]
        exposed = block[near_cliff(walk, found.indices[block])]
        gains[exposed] = level - found.mean[exposed]
        if gains[block].max() > tolerance:
            break
    return gains

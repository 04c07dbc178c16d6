"""How far a trial may lie from the safe ones. Both certificates use this limit."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array

_PER_EXTENT = 4.0
_PER_POINT = 0.04


def step_limit(safe: Array, first: float = 0.0) -> float:
    """Return the longest step from `n x d` distinct safe positions, as a share of an axis.

    A lone start may lie closer to an edge than any prior expects. So the limit begins at `first`,
    and grows with both the extent and the number of the safe positions.
    """
    extent = float(np.linalg.norm(np.ptp(safe, axis=0)))
    return max(first, min(_PER_EXTENT * extent, _PER_POINT * (len(safe) - 1)))

"""How far a trial may lie from the safe ones. Both certificates use this limit."""

from __future__ import annotations

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array


def step_limit(safe: Array, growth: float = 4.0) -> float:
    """Return the longest step from `n x d` distinct safe positions, beyond the least possible.

    A lone start may lie closer to an edge than any prior expects. So the limit begins at 0,
    and is at most `growth` times the extent of the safe positions, and 4 % for each further one.
    """
    extent = float(np.linalg.norm(np.ptp(safe, axis=0)))
    return min(growth * extent, defaults.STEP_PER_TRIAL * (len(safe) - 1))

"""Members for a simulator that comes without an ensemble: the simulator at perturbed inputs.

An error in a plant acts much like an error in its gains. So member `j` is `f(s_j x + b_j)`, with

    log s_ji = error (e_j + 0.7 e_ji),    b_ji = error 0.12 e'_ji (the width of axis i),

where each `e` is standard normal. The factor `e_j` is common to all axes, as a wrong input gain is.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array

DEFAULT_ERROR = 0.25
_OWN_SCALE = 0.7
# The sd of the shift, as a share of the axis, for each unit of `error`.
_GAIN_SHIFT, _OFFSET_SHIFT = 0.12, 0.32


def perturb(points: Array, widths: Array, bounds: Array, scores: Array, error: float) -> Array:
    """Return `n x m x d`: where each of `m` members reads the simulator, for `n x d` points.

    Args:
        widths: `n x d`: how wide each axis would be if it were spaced everywhere as it is there.
        bounds: `2 x d`. An axis that lies further from zero than it is wide is taken for an
            offset or a position, and not for a gain. It is not scaled, and is shifted more.
        scores: `m x (2 d + 1)` standard normal values.
        error: The sd of the log of the common factor.
    """
    (low, high), dim = bounds, points.shape[1]
    is_gain = np.maximum(low, -high) <= high - low
    common, own, shift = np.split(error * scores, [1, 1 + dim], axis=1)
    factors = np.exp((common + _OWN_SCALE * own) * is_gain)
    shifts = shift * np.where(is_gain, _GAIN_SHIFT, _OFFSET_SHIFT)
    return points[:, None] * factors + widths[:, None] * shifts

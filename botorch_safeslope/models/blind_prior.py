"""The prior for an output that no simulator describes. docs/method.md gives the reasons.

Positions run from 0 to 1 along each axis. Values are counted in the largest margin seen, and
the prior's mean is the bound, so that nothing is safe without readings.
"""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.mixture import Hyperprior, Kernel, Ladder

_LEAST_NOISE, _MOST_NOISE = 1e-5, 1e9
_FIRST_MOVE = 0.006  # One reading certifies a move of this share of an axis.
_COARSEST = 0.05


def blind_prior(dim: int, noise: float | None = None) -> Hyperprior:
    """Return the mixture for `dim` axes. `noise` is a known standard deviation, in margins."""
    # The amplitude grows with the lengthscale. Otherwise the steepest components would forbid
    # any first step, and the flattest would allow any step after a few similar readings.
    kernels = [
        Kernel(stretch(dim) * length, (length / 0.25) ** 0.75, log_weight)
        for length, log_weight in zip(*Ladder.around(0.3, 0.9, 0.04, 2.0, 9), strict=True)
    ]
    noises = Ladder.around(0.015, 1.0, 3e-4, 0.3, 7)
    if noise is not None:
        noises = Ladder.known(min(max(noise, _LEAST_NOISE), _MOST_NOISE))
    return Hyperprior(kernels, Ladder.around(1.35, 0.6, 0.7, 45.0, 7), noises, temper=0.5)


def stretch(dim: int) -> float:
    """Return how much longer distances are in `dim` dimensions than in the unit square."""
    return math.sqrt(max(dim, 2) / 2)


def shrinkage(steps: Array, tried: Array) -> Array:
    """Return `d` factors on positions, given each axis's step and the `n x d` points tried.

    Whoever sets a fine step expects no cliff within one from the start. Without that none could
    ever be taken. The allowance is withdrawn as the trials spread along the axis.
    """
    steps = np.maximum(steps, 1e-12)
    taken = np.ptp(tried, axis=0) / steps if len(tried) else 0
    first = _FIRST_MOVE * stretch(len(steps)) / np.minimum(steps, _COARSEST)
    return np.minimum(first * (1 + taken), 1)

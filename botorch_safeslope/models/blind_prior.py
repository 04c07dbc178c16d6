"""The prior for an output that no simulator describes. docs/method.md gives the reasons.

Positions run from 0 to 1 along each axis. Values are counted in the largest margin seen, and
the prior's mean is the bound, so that nothing is safe without readings.
"""

from __future__ import annotations

import math

from botorch_safeslope.models.mixture import Hyperprior, Kernel, Ladder

_LEAST_NOISE = 1e-5


def blind_prior(dim: int, noise: float | None = None) -> Hyperprior:
    """Return the mixture for `dim` axes. `noise` is a known standard deviation, in margins."""
    lengths = Ladder.around(0.25, 1.0, 0.04, 2.0, 9)
    stretch = math.sqrt(dim / 2)
    kernels = [Kernel(stretch * length, 1.0, w) for length, w in zip(*lengths, strict=True)]
    noises = Ladder.around(0.02, 1.2, 0.003, 0.1, 5)
    if noise is not None:
        noises = Ladder.known(max(noise, _LEAST_NOISE))
    return Hyperprior(kernels, Ladder.around(3.0, 1.2, 0.5, 100.0, 8), noises, temper=0.5)

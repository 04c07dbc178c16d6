"""How much each simulator should count, given how well it fits the readings."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from botorch_safeslope.checks import Array


def tempered_weights(misfit: Array, effective: float) -> Array:
    """Return `m` weights `w ~ exp(-power misfit)`, given `m` negative log likelihoods from 0 up.

    The power is the largest, up to 1, at which the effective number `1 / sum w^2` is at least
    `effective`.
    """

    def weights(log_power: float) -> Array:
        likelihoods = np.exp(-math.exp(log_power) * misfit)
        return likelihoods / likelihoods.sum()

    def surplus(log_power: float) -> float:
        squares = weights(log_power) ** 2
        return 1 / float(squares.sum()) - effective

    if len(misfit) <= effective:
        return weights(-math.inf)
    if surplus(0.0) >= 0:
        return weights(0.0)
    return weights(brentq(surplus, -100.0, 0.0))

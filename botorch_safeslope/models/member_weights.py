"""How much each simulator should count, given how well it fits the readings."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from botorch_safeslope.checks import Array


def tempered_weights(misfit: Array, effective: float) -> Array:
    """Weigh the simulators by a power of their likelihood that leaves `effective` in play."""

    def weights(log_power: float) -> Array:
        likelihoods = np.exp(-math.exp(log_power) * misfit)
        return likelihoods / likelihoods.sum()

    def surplus(log_power: float) -> float:
        return 1 / float(np.sum(weights(log_power) ** 2)) - effective

    if len(misfit) <= effective:
        return weights(-math.inf)
    return weights(0.0 if surplus(0.0) >= 0 else brentq(surplus, -100.0, 0.0))

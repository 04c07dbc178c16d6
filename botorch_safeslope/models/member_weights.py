"""How well each simulator fits the readings, and how much it should count."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq

from botorch_safeslope.checks import Array

# Weighting never leaves fewer effective members than this.
EFFECTIVE_MEMBERS = 16


def misfits(residuals: Array, covariance: Array) -> Array:
    """Return how far each of the `n x m` columns' log likelihoods is below the best one's."""
    misfit = 0.5 * (residuals * cho_solve(cho_factor(covariance), residuals)).sum(axis=0)
    return misfit - misfit.min()


def tempered_weights(misfit: Array, effective: float | None = None) -> Array:
    """Weigh the simulators by a power of their likelihood that leaves enough of them in play."""
    effective = effective or EFFECTIVE_MEMBERS

    def weights(log_power: float) -> Array:
        likelihoods = np.exp(-math.exp(log_power) * misfit)
        return likelihoods / likelihoods.sum()

    def surplus(log_power: float) -> float:
        return 1 / float(np.sum(weights(log_power) ** 2)) - effective

    if len(misfit) <= effective:
        return weights(-math.inf)
    return weights(0.0 if surplus(0.0) >= 0 else brentq(surplus, -100.0, 0.0))

"""Sequential Monte Carlo for a posterior whose prior is a standard normal.

Notation:
    c          The number of samples, `SAMPLES`.
    deviates   `c x dim`: the samples, in standard deviations of the prior.
    L          The likelihood. At each move the target is `N(0, I) L^power`.

The power first rises to 2, which finds the likelihood's peak in few moves. It then stays at 1
while the samples spread out.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.special import ndtri, softmax

from botorch_safeslope.checks import Array

SAMPLES = 16
_PEAK_POWER = 2
_LOG_ANGLES = (-2, -0.3)  # The range of a move's size.


def sample(
    log_likelihood: Callable[[Array], Array], dim: int, moves: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return `c x dim` deviates from the posterior, and the log of the evidence `E[L]`.

    A move proposes `cos(angle) deviates + sin(angle) noise`. That keeps the prior as it is, so it
    is accepted with the chance `(L(proposed) / L(deviates))^power`.
    """
    deviates = _latin_hypercube(dim, rng)
    log_likelihoods = log_likelihood(deviates)
    weights = np.full(SAMPLES, 1 / SAMPLES)
    log_evidence = 0.0
    for last_power, power in pairwise(_powers(moves)):
        if power > last_power:
            with np.errstate(divide="ignore"):
                log_weights = np.log(weights)
            rise_below_one = min(power, 1) - min(last_power, 1)
            log_evidence += np.logaddexp.reduce(log_weights + rise_below_one * log_likelihoods)
            weights = softmax(log_weights + (power - last_power) * log_likelihoods)

        offset = rng.random()
        fewer_than_half_count = weights @ weights > 2 / SAMPLES
        if fewer_than_half_count or power == _PEAK_POWER:
            rows = _systematic_resample(weights, offset)
            deviates = deviates[rows]
            log_likelihoods = log_likelihoods[rows]
            weights = np.full(SAMPLES, 1 / SAMPLES)

        angles = np.exp(rng.uniform(*_LOG_ANGLES, (SAMPLES, 1)))
        noise = rng.standard_normal(deviates.shape)
        proposed = np.cos(angles) * deviates + np.sin(angles) * noise
        at_proposed = log_likelihood(proposed)
        log_uniform = -rng.exponential(size=SAMPLES)
        accepted = power * (at_proposed - log_likelihoods) > log_uniform
        deviates[accepted] = proposed[accepted]
        log_likelihoods[accepted] = at_proposed[accepted]
    return deviates, float(log_evidence)


def _latin_hypercube(dim: int, rng: np.random.Generator) -> Array:
    """Return `c x dim` deviates. Each column has the normal's `c` even quantiles, shuffled."""
    quantiles = ndtri((np.arange(SAMPLES) + 0.5) / SAMPLES)
    columns = np.tile(quantiles, (dim, 1))
    return rng.permuted(columns, axis=1).T


def _powers(moves: int) -> list[float]:
    """Return the power at the start, and at each move."""
    rising_moves = 3 * moves // 5
    progress = np.linspace(0, 1, 1 + rising_moves)
    rising = _PEAK_POWER * progress**1.5
    steady = [1.0] * (moves - rising_moves)
    return [*rising, *steady]


def _systematic_resample(weights: Array, offset: float) -> Array:
    """Return the `c` rows on which an even comb, shifted by `offset` teeth, falls."""
    edges = weights.cumsum()[:-1]
    teeth = (np.arange(SAMPLES) + offset) / SAMPLES
    return edges.searchsorted(teeth)

"""A mixture of Gaussian processes whose hyperparameters are sampled from their posterior.

A single fitted GP would explain a few safe readings by a flat function, and call everything safe.
So the hyperparameters are sampled, and the posterior is the equally weighted mixture of the
samples' GPs. It depends only on the data and the seed. Given one sample, the model is

    y = f(x) + noise,
    z(x) = log(1 + bend (f(x) - prior_mean(x))) / bend,
    z ~ GP(0, k).

This is a warped GP with a shifted logarithm. The hyperparameter `bend` is its curvature: as it
tends to 0, `z` becomes `f - prior_mean`, and a positive one lets `f` grow exponentially where `z`
grows linearly. *Bent* values are those of `z`. The noise is carried over to `z` to first order.

`models.kernel` has `k`, and `models.hyperprior` the prior of the hyperparameters. Read
`Mixture.__init__` and `Mixture.predict` first; `models.marginals` turns their result into risks.

Notation:
    c           The number of samples.
    d           The number of coordinates of a point.
    N, n        The numbers of readings, and of points to predict at.
    X           The `N x d` points of the readings.
    K           `c x N x N`: the covariance of the bent readings, with their noise.
    chol        Its lower Cholesky factor: `chol chol' = K`.
    chol_inv    The inverse of that factor. *Whitened* means multiplied by it.
    deviates    Hyperparameters, as standard normal values under their prior.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import ndtr

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models import smc
from botorch_safeslope.models.hyperprior import SCALAR_DEVIATES
from botorch_safeslope.models.kernel import (
    Features,
    Hyperparameters,
    covariance,
    paired_covariance,
    prior_variances,
    row_dots,
    transposed,
)
from botorch_safeslope.models.marginals import Marginals, unbend

JITTER = 1e-11  # As a share of the prior's variance.

_MOVES = 40  # Of the sampler.
_SAMPLED_READINGS = 64  # The sampler sees at most this many readings, which bounds the time.
_EXTREME_READINGS = 4  # Among them are this many of the least, and of the greatest.
_MOST_ROWS = 6_000  # Of all samples' Cholesky factors together, which bounds the memory.
_ROUGH_JITTER = 1e-7  # More jitter for the rough term, which magnifies rounding in distances.
_TINY = 1e-300
_HUGE = 1e300


class Observations(NamedTuple):
    """The training data: `N` readings.

    Attributes:
        features: The prior at their points.
        values: The `N` readings `y`.
        noise_shape: `N` factors on the noise's standard deviation.
        age: If the function drifts as a random walk, the variance that it has gained since each
            reading, as a share of the prior's. `None` if it stands still.
        known_noise: `N` standard deviations that replace the sampled noise; NaN where none does.
    """

    features: Features
    values: Array
    noise_shape: Array
    age: Array | None = None
    known_noise: Array | None = None

    def take(self, rows: Array) -> Observations:
        """Return some of the readings."""
        return Observations(
            features=self.features.take(rows),
            values=self.values[rows],
            noise_shape=self.noise_shape[rows],
            age=None if self.age is None else self.age[rows],
            known_noise=None if self.known_noise is None else self.known_noise[rows],
        )


class Mixture:
    """The posterior of the noise-free function `f`.

    Args:
        hyperprior: Maps `c x (SCALAR_DEVIATES + d)` deviates to hyperparameters.

    Attributes:
        hyperparameters: The `c` samples.
        log_evidence: The log of the tempered marginal likelihood, up to a constant.
        chol_inv: `c x N x N`.
        whitened_readings: `c x N`: `chol_inv z(X)`.
    """

    def __init__(
        self,
        hyperprior: Callable[[Array], Hyperparameters],
        observations: Observations,
        widths: Widths,
        seed: int,
    ) -> None:
        self.observations = observations
        self._degrees = widths.degrees
        self.hyperparameters, self.log_evidence = _sample_posterior(
            hyperprior, observations, widths.temper, seed
        )
        K, bent, _ = _bent_readings(self.hyperparameters, observations)
        self.chol_inv = _inverse_cholesky(K)
        self.whitened_readings = (self.chol_inv @ bent[..., None])[..., 0]

    @property
    def noise(self) -> float:
        """The noise's standard deviation where its shape is 1: the samples' geometric mean."""
        log_noise = np.log(self.hyperparameters.noise)
        return float(np.exp(log_noise.mean()))

    def predict(self, features: Features, noise_shape: Array | None = None) -> Marginals:
        """Return the posterior of `f` at `n` points or, given `noise_shape`, that of a new reading.

        In each sample, these are the usual GP equations:

            E[z(x)] = k(x, X) K^-1 z(X),
            Var[z(x)] = k(x, x) - k(x, X) K^-1 k(X, x).
        """
        hyper = self.hyperparameters
        bend = hyper.bend[:, None]
        whitened_cross = self._whitened_cross(features)
        means = (whitened_cross @ self.whitened_readings[..., None])[..., 0]
        prior = prior_variances(hyper, features)
        explained = row_dots(whitened_cross, whitened_cross)
        variances = np.maximum(prior - explained, JITTER * prior) + _TINY
        if noise_shape is not None:
            noise = hyper.noise[:, None] * noise_shape
            slopes = 1 + bend * unbend(means, bend)
            variances += (noise / slopes) ** 2
        return Marginals(
            prior_mean=features.mean,
            bend=bend,
            means=means,
            sds=np.sqrt(variances),
            degrees=self._degrees,
            bend_factor=hyper.bend_factor[:, None],
        )

    def improvement(self, features: Features, best: Features, sign: float) -> Array:
        """Return the expected improvement of `n` points on the point `best`, for low `sign * f`.

        The value at `best` is uncertain too, so in each sample the improvement is the positive part
        of a difference `N(lead, sd^2)`:

            EI = sd (u Phi(u) + phi(u)),    u = lead / sd.

        That is a change of `z`. It is applied at `best` to get one of `f`, and then averaged.
        """
        here = self.predict(features)
        there = self.predict(best)
        joint = covariance(self.hyperparameters, features, best)
        joint -= self._whitened_cross(features) @ transposed(self._whitened_cross(best))
        variances = here.sds**2 + there.sds**2 - 2 * joint[..., 0]
        sds = np.sqrt(np.maximum(variances, _TINY))

        leads = sign * (there.means - here.means + there.prior_mean - here.prior_mean)
        u = leads / sds
        bent_gains = sds * (u * ndtr(u) + _normal_density(u))

        improved = there.prior_mean + unbend(there.means - sign * bent_gains, there.bend)
        return sign * (there.medians - improved).mean(axis=0)

    def paired_covariance(self, features: Features, first: Array, second: Array) -> Array:
        """Return the `c x k` posterior covariances of `z` between `k` pairs of rows of `features`.

        The two points of a pair must differ, since equal points would share their `own_sd`.
        """
        prior = paired_covariance(self.hyperparameters, features.take(first), features.take(second))
        whitened_cross = self._whitened_cross(features)
        explained = row_dots(whitened_cross[:, first], whitened_cross[:, second])
        return prior - explained

    def _whitened_cross(self, features: Features) -> Array:
        """Return `c x n x N`: `k(x, X) chol_inv'`."""
        cross = covariance(self.hyperparameters, features, self.observations.features)
        return cross @ transposed(self.chol_inv)


def _sample_posterior(
    hyperprior: Callable[[Array], Hyperparameters],
    observations: Observations,
    temper: float,
    seed: int,
) -> tuple[Hyperparameters, float]:
    """Return samples from `prior * likelihood^temper`, and the log of that density's integral."""
    count = len(observations.values)
    subset = observations.take(_rows_to_sample_on(observations.values))

    def log_likelihood(deviates: Array) -> Array:
        return temper * _log_likelihood(hyperprior(deviates), subset)

    dim = SCALAR_DEVIATES + observations.features.points.shape[1]
    moves = _MOVES if count > 1 else 0  # One reading only sets the level and the scale.
    rng = np.random.default_rng(seed)
    deviates, log_evidence = smc.sample(log_likelihood, dim, moves, rng)

    # With many readings, only some samples are kept, since each needs an `N x N` matrix.
    stride = max(math.ceil(len(deviates) * count / _MOST_ROWS), 1)
    return hyperprior(deviates[::stride]), log_evidence


def _bent_readings(
    hyper: Hyperparameters, observations: Observations
) -> tuple[Array, Array, Array]:
    """Return `K`, the `c x N` bent readings, and the `c x N` derivatives `dz / df` at them.

        K_ij = k(x_i, x_j) (1 + min(age_i, age_j)) + [i = j] ((noise_i dz/df)^2 + jitter)

    The factor with the ages is the random walk, which runs from the present back to each reading.
    """
    features = observations.features
    count = len(observations.values)
    bend = hyper.bend[:, None]
    rises = bend * (observations.values - features.mean)
    bent = np.log1p(rises) / bend
    slopes = 1 / (1 + rises)

    K = covariance(hyper, features, features)
    if observations.age is not None:
        K *= 1 + np.minimum.outer(observations.age, observations.age)
    diagonal = np.arange(count)
    jitter = JITTER + _ROUGH_JITTER * hyper.rough[:, None] ** 2
    K[:, diagonal, diagonal] *= 1 + jitter * count

    noise = hyper.noise[:, None] * observations.noise_shape
    known_noise = observations.known_noise
    if known_noise is not None:
        noise = np.where(np.isnan(known_noise), noise, known_noise)
    K[:, diagonal, diagonal] += (noise * slopes) ** 2
    return K, bent, slopes


def _log_likelihood(hyper: Hyperparameters, observations: Observations) -> Array:
    """Return the `c` log marginal likelihoods of the readings, up to a constant.

        log p(y) = -|chol_inv z(X)|^2 / 2 - log det(chol) + sum log(dz / df)

    The last term is the transform's Jacobian, without which different bends could not be compared.
    """
    K, bent, slopes = _bent_readings(hyper, observations)
    samples, count = bent.shape
    # NumPy has no batched triangular solve. But if `K` is bordered by the readings, the last row
    # of its Cholesky factor holds the whitened readings.
    bordered = np.empty((samples, count + 1, count + 1))
    bordered[:, :-1, :-1] = K
    bordered[:, -1, :-1] = bent
    bordered[:, :-1, -1] = bent
    bordered[:, -1, -1] = _HUGE  # Keeps it positive definite.
    chol = np.linalg.cholesky(bordered)
    pivots = np.diagonal(chol, axis1=1, axis2=2)[:, :-1]
    whitened_readings = chol[:, -1, :-1]
    terms = np.log(slopes / pivots) - whitened_readings**2 / 2
    return terms.sum(axis=1)


def _rows_to_sample_on(values: Array) -> Array:
    """Return the rows that the sampler sees: evenly spaced ones, and the extreme readings'."""
    count = len(values)
    if count <= _SAMPLED_READINGS:
        return np.arange(count)
    order = np.argsort(values, kind="stable")
    least = order[:_EXTREME_READINGS]
    greatest = order[-_EXTREME_READINGS:]
    spaced = np.linspace(0, count - 1, _SAMPLED_READINGS - 2 * _EXTREME_READINGS)
    return np.unique([*spaced.astype(int), *least, *greatest])


def _inverse_cholesky(K: Array) -> Array:
    """Return `chol_inv`. Each factor is overwritten by its inverse, which halves the memory."""
    stack = np.linalg.cholesky(K)
    if stack.size:  # LAPACK refuses empty matrices.
        for chol in stack:
            chol[:], _ = dtrtri(chol, lower=True)
    return stack


def _normal_density(u: Array) -> Array:
    squares = u.clip(-40, 40) ** 2
    return np.exp(-squares / 2) / math.tau**0.5

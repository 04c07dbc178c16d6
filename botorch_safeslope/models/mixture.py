"""A mixture of Gaussian processes, conditioned exactly, in NumPy.

A component has the covariance `scale^2 (b(x) . b(x') + local^2 a(x) a(x') Matern52(x, x'))` and
reads it with the noise `noise^2 shape(x)^2`. One eigendecomposition for each `Kernel` serves all
its scales and noises.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri

from botorch_safeslope.checks import Array

# The lightest components are dropped up to this total weight, and count as unsafe.
_NEGLIGIBLE = 1e-8
_MOST_STEPS = 60


class Features(NamedTuple):
    """What a prior says of `n` points.

    Attributes:
        position: `n x d` coordinates for the Matern term.
        mean: The `n` prior means.
        amplitude: `a`, the `n` standard deviations of the Matern term.
        basis: `b`, `n x m`: effects that all points share. `m` may be 0.
        doubt: `n` standard deviations that are each point's own, and no reading's noise.
    """

    position: Array
    mean: Array
    amplitude: Array
    basis: Array
    doubt: Array

    @classmethod
    def constant(cls, position: Array, mean: float = 0.0) -> Features:
        """Return a stationary prior of unit amplitude."""
        ones = np.ones(len(position))
        return cls(position, mean * ones, ones, np.empty((len(position), 0)), 0 * ones)

    def take(self, rows: Any) -> Features:
        """Return some of the points."""
        return Features(*(field[rows] for field in self))


class Kernel(NamedTuple):
    """One lengthscale (a number, or one for each axis), with the factor on the amplitude."""

    lengthscale: Any
    local: float
    log_weight: float


class Ladder(NamedTuple):
    """The values that a hyperparameter may take, with their unnormalised log weights."""

    values: Array
    log_weights: Array

    @classmethod
    def around(cls, centre: float, sd: float, least: float, most: float, count: int) -> Ladder:
        """Return values at even ratios, with log-normal weights."""
        values = np.geomspace(least, most, count)
        return cls(values, -0.5 * (np.log(values / centre) / sd) ** 2)

    @classmethod
    def known(cls, value: float) -> Ladder:
        """Return one certain value."""
        return cls(np.array([value]), np.zeros(1))


@dataclass(frozen=True)
class Hyperprior:
    """Every kernel, with every scale and every noise. `temper` is the likelihood's power."""

    kernels: Sequence[Kernel]
    scales: Ladder
    noises: Ladder
    temper: float = 1.0


class Observations(NamedTuple):
    """`n` readings.

    Attributes:
        noise_shape: `n` factors on the noise's standard deviation.
        age: How much of the prior's variance the function has wandered by since each reading,
            as a random walk; `None` if it stands still.
    """

    features: Features
    values: Array
    noise_shape: Array
    age: Array | None = None


@dataclass(frozen=True)
class Marginals:
    """The mixture at `n` points: `c` weights, and `c x n` means and standard deviations."""

    weights: Array
    means: Array
    sds: Array

    @cached_property
    def mean(self) -> Array:
        """The `n` means."""
        return self.weights @ self.means

    @cached_property
    def sd(self) -> Array:
        """The `n` standard deviations."""
        return np.sqrt(self.weights @ (self.sds**2 + (self.means - self.mean) ** 2))

    def above(self, level: float | Array) -> Array:
        """Return the `n` chances of a value above `level`."""
        return self.weights @ ndtr((self.means - level) / self.sds) + _NEGLIGIBLE

    def below(self, level: float | Array) -> Array:
        """Return the `n` chances of a value below `level`."""
        return self.weights @ ndtr((level - self.means) / self.sds) + _NEGLIGIBLE

    def quantile(self, chance: float) -> Array:
        """Return the `n` levels that the value stays below with this chance."""
        low, high = (self.means - 8 * self.sds).min(axis=0), (self.means + 8 * self.sds).max(axis=0)
        level, target = self.mean + ndtri(chance) * self.sd, ndtri(chance)
        # Newton's method on the probit scale, where a mixture is nearly straight, in a bracket.
        for _ in range(_MOST_STEPS):
            scores = (level - self.means) / self.sds
            probit = ndtri(np.clip(self.weights @ ndtr(scores), 1e-300, 1 - 1e-16))
            if (np.abs(probit - target) < 1e-9).all():
                break
            low, high = (
                np.where(probit < target, level, low),
                np.where(probit < target, high, level),
            )
            density = self.weights @ (np.exp(-0.5 * scores**2) / self.sds) + 1e-300
            level = level + (target - probit) * np.exp(-0.5 * probit**2) / density
            level = np.where((low <= level) & (level <= high), level, (low + high) / 2)
        return level


class Block(NamedTuple):
    """The `c` components that share a kernel, after `n` readings.

    With `p = k(x, readings) @ vectors`, a component's mean is the prior's plus `p @ pull`, and
    its variance is `scale^2 k(x, x) - p^2 @ shrink`.
    """

    kernel: Kernel
    vectors: Array  # n x n
    pull: Array  # n x c
    shrink: Array  # n x c
    scales: Array
    noises: Array
    weights: Array


class Mixture:
    """The posterior of the noise-free function. It never changes: `condition` returns a new one.

    Attributes:
        blocks: The components that still carry weight.
        weights: Their weights, block after block. They sum to 1.
        noises: Their noises, in the same order.
        log_evidence: The log of the readings' tempered likelihood, up to a constant that depends
            only on the prior's weights and on the noise's shape.
    """

    def __init__(self, prior: Hyperprior, observations: Observations) -> None:
        self.prior, self.observations = prior, observations
        features, values, shape, age = observations
        scales, noises = (
            grid.ravel() for grid in np.meshgrid(prior.scales.values, prior.noises.values)
        )
        log_prior = np.add.outer(prior.noises.log_weights, prior.scales.log_weights).ravel()
        fits, log_weights = [], []
        grams = covariances(prior.kernels, features, features)
        doubts = doubt_covariance(features, features)
        for kernel, gram in zip(prior.kernels, grams, strict=True):
            if age is not None:
                gram = gram * (1 + np.minimum.outer(age, age))
            gram = (gram + doubts) / np.outer(shape, shape)
            spectrum, vectors = np.linalg.eigh(gram)
            vectors /= shape[:, None]
            # Below this an eigenvalue is rounding error, which must not pass for knowledge.
            spectrum = np.maximum(spectrum, 0) + 1e-13 * spectrum.max(initial=0)
            variances = np.outer(spectrum, scales**2) + noises**2
            residuals = (values - features.mean) @ vectors
            misfit = residuals**2 @ (1 / variances) + np.log(variances).sum(axis=0)
            log_weights.append(kernel.log_weight + log_prior - 0.5 * prior.temper * misfit)
            fits.append((kernel, vectors, residuals[:, None], scales**2 / variances))
        self.log_evidence = float(logsumexp(log_weights))
        weights = _heavy_weights(np.array(log_weights))
        self.blocks = []
        for (kernel, vectors, residuals, gain), row in zip(fits, weights, strict=True):
            if (kept := row > 0).any():
                pull, shrink = residuals * gain[:, kept], gain[:, kept] * scales[kept] ** 2
                self.blocks.append(
                    Block(kernel, vectors, pull, shrink, scales[kept], noises[kept], row[kept])
                )
        self.weights = np.concatenate([block.weights for block in self.blocks])
        self.noises = np.concatenate([block.noises for block in self.blocks])

    @property
    def noise(self) -> float:
        """The noise's standard deviation where its shape is 1: the weighted geometric mean."""
        return float(np.exp(self.weights @ np.log(self.noises)))

    def condition(self, features: Features, values: Array, noise_shape: Array) -> Mixture:
        """Return the posterior after further readings, made now."""
        old = self.observations
        joined = Features(*map(np.concatenate, zip(old.features, features, strict=True)))
        age = None if old.age is None else np.append(old.age, np.zeros(len(values)))
        values, shape = np.append(old.values, values), np.append(old.noise_shape, noise_shape)
        return Mixture(self.prior, Observations(joined, values, shape, age))

    def predict(self, features: Features, noise_shape: Array | None = None) -> Marginals:
        """Return the noise-free marginals, or with `noise_shape` those of a reading."""
        means, variances = [], []
        shared = (features.basis**2).sum(axis=1) + features.doubt**2
        kernels = [block.kernel for block in self.blocks]
        crosses = covariances(kernels, features, self.observations.features)
        doubts = doubt_covariance(features, self.observations.features)
        for block, cross in zip(self.blocks, crosses, strict=True):
            projected = (cross + doubts) @ block.vectors
            own = shared + (block.kernel.local * features.amplitude) ** 2
            prior = block.scales[:, None] ** 2 * own
            means.append(block.pull.T @ projected.T)
            variances.append(np.maximum(prior - block.shrink.T @ projected.T**2, 1e-14 * prior))
        variance = np.concatenate(variances) + 1e-300
        if noise_shape is not None:
            variance += np.outer(self.noises, noise_shape) ** 2
        return Marginals(self.weights, np.concatenate(means) + features.mean, np.sqrt(variance))

    def covariance(self, first: Features, second: Features) -> Array:
        """Return the `n x n'` covariance under the heaviest kernel, without the points' doubt."""
        block = max(self.blocks, key=lambda block: block.weights.sum())
        weights, seen = block.weights / block.weights.sum(), self.observations.features
        left, right = (
            next(covariances([block.kernel], part, seen)) @ block.vectors
            for part in (first, second)
        )
        prior = weights @ block.scales**2 * next(covariances([block.kernel], first, second))
        return prior - left * (block.shrink @ weights) @ right.T


def covariances(kernels: Sequence[Kernel], first: Features, second: Features) -> Iterator[Array]:
    """Yield each kernel's `n x n'` covariance. Neighbours with one lengthscale share the work."""
    shared = first.basis @ second.basis.T
    amplitudes = np.outer(first.amplitude, second.amplitude)
    lengthscale, distance, local = None, None, amplitudes
    for kernel in kernels:
        if kernel.lengthscale is not lengthscale and np.any(kernel.lengthscale != lengthscale):
            lengthscale = kernel.lengthscale
            if np.ndim(lengthscale):
                scaled = cdist(first.position / lengthscale, second.position / lengthscale)
            else:
                distance = cdist(first.position, second.position) if distance is None else distance
                scaled = distance / lengthscale
            local = amplitudes * matern(scaled)
        yield shared + kernel.local**2 * local


def doubt_covariance(first: Features, second: Features) -> Array:
    """Return the `n x n'` covariance of the doubts. Only equal points share theirs."""
    doubts = np.outer(first.doubt, second.doubt)
    return doubts * (cdist(first.position, second.position) == 0) if doubts.any() else doubts


def matern(distance: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """Return the Matern 5/2 correlation at distances in lengthscales. Tensors need `torch.exp`."""
    root = 5**0.5 * distance
    return (1 + root * (1 + root / 3)) * exp(-root)


def _heavy_weights(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max()).ravel()
    order = np.argsort(weights)
    weights[order[np.cumsum(weights[order]) < _NEGLIGIBLE * weights.sum()]] = 0
    return (weights / weights.sum()).reshape(log_weights.shape)

"""A Gaussian process whose settings are sampled from their posterior, in NumPy.

Given one sample of the settings, the bent function `z = log(1 + bend (f - mean)) / bend` has the
mean 0 and the covariance

    k(x, x') = amplitude^2 a(x) a(x') (Matern52(r) + rough^2 Matern12(r))
               + scale^2 b(x) . b(x') + own_sd(x)^2 [x = x'],

with `r = |(x - x') / lengthscales|`. The posterior is the even mixture of the samples' Gaussians,
and a function of the data and the seed. A single fitted GP would take a few safe readings as proof
that everything is safe.

Notation:
    c, d, m     The numbers of samples, of coordinates and of basis functions.
    N, n        The numbers of readings, and of points to predict at.
    X           The readings' points.
    K           `c x N x N`: the covariance of the bent readings, with their noise.
    chol        Its lower Cholesky factor: `chol chol' = K`.
    chol_inv    The inverse of that factor.
    whitened    Multiplied by `chol_inv`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import ndtr, stdtr, stdtrit

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models import smc

FLAT = 1e-13  # Stands for a bend of 0.
JITTER = 1e-11  # As a share of the prior's variance.
LARGEST_EXPONENT = 30
SCALAR_SCORES = 6  # A sample has this many scores, and one more for each coordinate.

_MOVES = 40
_SAMPLED_READINGS = 64  # The settings are sampled on at most this many, which bounds the time.
_EXTREME_READINGS = 4  # Among them are this many of the least, and of the greatest.
_MOST_ROWS = 6_000  # Of all samples' Cholesky factors together, which bounds the memory.
_BLOCK_ENTRIES = 8_000  # Blocks that fit the processor's cache are several times faster.
_ROUGH_JITTER = 1e-7
_TINY = 1e-300
_HUGE = 1e300
_QUANTILE_PASSES = 5
_QUANTILE_CELLS = 32  # Each pass narrows the bracket to one of these.


class Features(NamedTuple):
    """What a prior says of `n` points.

    Attributes:
        position: `n x d` coordinates for the Matern term.
        mean: The `n` prior means.
        amplitude: `a`, the `n` standard deviations of the Matern term.
        basis: `b`, `n x m`: effects that all points share. `m` may be 0.
        own_sd: `n` standard deviations that are each point's own, and no reading's noise.
    """

    position: Array
    mean: Array
    amplitude: Array
    basis: Array
    own_sd: Array

    @classmethod
    def constant(cls, position: Array, mean: float = 0.0, amplitude: float = 1.0) -> Features:
        """Return a stationary prior."""
        count = len(position)
        return cls(
            position=position,
            mean=np.full(count, mean, dtype=float),
            amplitude=np.full(count, amplitude, dtype=float),
            basis=np.empty((count, 0)),
            own_sd=np.zeros(count),
        )

    def take(self, rows: Any) -> Features:
        """Return some of the points."""
        return Features(*(field[rows] for field in self))


class Observations(NamedTuple):
    """`N` readings.

    Attributes:
        noise_shape: `N` factors on the noise's standard deviation.
        age: How much of the prior's variance the function has wandered by since each reading,
            as a random walk; `None` if it stands still.
        known_noise: `N` standard deviations that hold in place of the sampled noise, or NaN.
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


class Settings(NamedTuple):
    """`c` samples of a GP's settings: `c x d` lengthscales, and `c` of each of the others.

    `margin_stretch` turns a standard deviation that is given in margins into one of `z`.
    """

    lengthscales: Array
    amplitude: Array
    rough: Array
    scale: Array
    noise: Array
    bend: Array
    margin_stretch: Array


# From `c x (SCALAR_SCORES + d)` standard normal values to the settings that they stand for.
Hyperprior = Callable[[Array], Settings]


@dataclass(frozen=True)
class Marginals:
    """The mixture at `n` points.

    Attributes:
        origin: The `n` prior means of `f`.
        bend: `c x 1`, as in `Settings`.
        means: `c x n`, of `z`.
        sds: `c x n`, of `z`.
        degrees: Chances take `z` to have Student-t tails, since the prior may be wrong.
        margin_stretch: `c x 1`, as in `Settings`.
    """

    origin: Array
    bend: Array
    means: Array
    sds: Array
    degrees: float
    margin_stretch: Array | float = 1.0

    @cached_property
    def medians(self) -> Array:
        """Each sample's `n` medians of `f`."""
        return self.origin + unbend(self.means, self.bend)

    @cached_property
    def mean(self) -> Array:
        """The `n` means of those."""
        return self.medians.mean(axis=0)

    @cached_property
    def slopes(self) -> Array:
        """`c x n`: `df / dz` at those medians."""
        return 1 + self.bend * (self.medians - self.origin)

    @cached_property
    def sd(self) -> Array:
        """The `n` standard deviations of `f`, with the bend straightened around each median."""
        sample_sds = self.sds * self.slopes
        within_samples = (sample_sds**2).mean(axis=0)
        between_samples = self.medians.var(axis=0)
        return np.sqrt(within_samples + between_samples)

    def bound(self, sds: float) -> Array:
        """Return the `n` means of the samples' values this many sd above their medians."""
        bent = self.means + sds * self.sds
        return self.origin + unbend(bent, self.bend).mean(axis=0)

    def beyond(self, level: float | Array, sign: float, kink_sd: float | Array = 0.0) -> Array:
        """Return the `... x n` chances that `sign * (f - level) > 0`, for `... x n` levels.

        Each is the mean over the samples of `T(-sign (z(level) - mean) / sd)`, where `T` is the
        Student-t distribution function and `sd` includes `kink_sd`, which is in margins.
        """
        rise = np.asarray(level - self.origin)[..., None, :]
        short_of_pole = np.maximum(self.bend * rise, 1e-15 - 1)
        bent_level = np.log1p(short_of_pole) / self.bend
        t = sign * (bent_level - self.means) / self._sds_with(kink_sd)
        return stdtr(self.degrees, -t).mean(axis=-2)

    def quantile(self, chance: float, sign: float, kink_sd: float | Array = 0.0) -> Array:
        """Return the `n` levels at which `beyond` is this chance, rounded towards `sign`."""
        t = stdtrit(self.degrees, chance)
        bent = self.means - sign * t * self._sds_with(kink_sd)
        sample_quantiles = self.origin + unbend(bent, self.bend)

        # The mixture's quantile lies between those of its samples.
        low = sample_quantiles.min(axis=0)
        high = sample_quantiles.max(axis=0)
        points = np.arange(len(self.origin))
        shares = np.arange(_QUANTILE_CELLS + 1)[:, None] / _QUANTILE_CELLS
        for _ in range(_QUANTILE_PASSES):
            levels = low + shares * (high - low)
            chances = self.beyond(levels[1:-1], sign, kink_sd)
            is_below = sign * (chances - chance) > 0
            cells = is_below.sum(axis=0)
            low = levels[cells, points]
            high = levels[cells + 1, points]
        return high if sign > 0 else low

    def _sds_with(self, kink_sd: float | Array) -> Array:
        return np.hypot(self.sds, self.margin_stretch * kink_sd)


class Mixture:
    """The posterior of the noise-free function.

    Attributes:
        settings: The samples.
        log_evidence: The log of the readings' tempered likelihood, up to a constant.
        chol_inv: `c x N x N`.
        whitened_readings: `c x N`: `chol_inv z(X)`.
    """

    def __init__(
        self, prior: Hyperprior, observations: Observations, widths: Widths, seed: int
    ) -> None:
        self.observations = observations
        self._degrees = widths.degrees
        count = len(observations.values)
        subset = observations.take(_rows_to_sample_on(observations.values))

        def log_likelihood(scores: Array) -> Array:
            return widths.temper * _log_likelihood(prior(scores), subset)

        dim = SCALAR_SCORES + observations.features.position.shape[1]
        moves = _MOVES if count > 1 else 0  # One reading only sets the level and the scale.
        rng = np.random.default_rng(seed)
        scores, self.log_evidence = smc.sample(log_likelihood, dim, moves, rng)
        stride = max(math.ceil(len(scores) * count / _MOST_ROWS), 1)
        self.settings = prior(scores[::stride])

        K, bent, _ = _bent_readings(self.settings, observations)
        self.chol_inv = _inverse_cholesky(K)
        self.whitened_readings = (self.chol_inv @ bent[..., None])[..., 0]

    @property
    def noise(self) -> float:
        """The noise's standard deviation where its shape is 1: the samples' geometric mean."""
        log_noise = np.log(self.settings.noise)
        return float(np.exp(log_noise.mean()))

    def predict(self, features: Features, noise_shape: Array | None = None) -> Marginals:
        """Return the noise-free marginals at `n` points, or with `noise_shape` those of a reading.

        In each sample, `z(x)` has the mean `k(x, X) K^-1 z(X)` and the variance
        `k(x, x) - k(x, X) K^-1 k(X, x)`.
        """
        settings = self.settings
        bend = settings.bend[:, None]
        whitened_cross = self._whitened_cross(features)
        means = (whitened_cross @ self.whitened_readings[..., None])[..., 0]
        prior = _prior_variances(settings, features)
        explained = _row_dots(whitened_cross, whitened_cross)
        variances = np.maximum(prior - explained, JITTER * prior) + _TINY
        if noise_shape is not None:
            noise = settings.noise[:, None] * noise_shape
            slopes = 1 + bend * unbend(means, bend)
            variances += (noise / slopes) ** 2
        return Marginals(
            origin=features.mean,
            bend=bend,
            means=means,
            sds=np.sqrt(variances),
            degrees=self._degrees,
            margin_stretch=settings.margin_stretch[:, None],
        )

    def improvement(self, features: Features, best: Features, sign: float) -> Array:
        """Return the `n` expected amounts by which `sign * f` is less than at the point `best`.

        In each sample the difference is `N(lead, sd^2)`, and its positive part has the mean
        `sd (u Phi(u) + phi(u))` with `u = lead / sd`. That is then unbent at `best`.
        """
        here = self.predict(features)
        there = self.predict(best)
        joint = covariance(self.settings, features, best)
        joint -= self._whitened_cross(features) @ _transposed(self._whitened_cross(best))
        variances = here.sds**2 + there.sds**2 - 2 * joint[..., 0]
        sds = np.sqrt(np.maximum(variances, _TINY))
        leads = sign * (there.means - here.means + there.origin - here.origin)
        u = leads / sds
        bent_gains = sds * (u * ndtr(u) + _normal_density(u))
        improved = there.origin + unbend(there.means - sign * bent_gains, there.bend)
        return sign * (there.medians - improved).mean(axis=0)

    def paired_covariance(self, features: Features, first: Array, second: Array) -> Array:
        """Return the `c x k` posterior covariances of `z` between `k` pairs of rows of `features`.

        The two points of a pair must differ, since equal points would share their `own_sd`.
        """
        settings = self.settings
        left = features.take(first)
        right = features.take(second)
        squared_offsets = (left.position - right.position) ** 2
        distances = np.sqrt(squared_offsets @ settings.lengthscales.T**-2).T
        correlations = matern(distances, rough=settings.rough[:, None])
        local = left.amplitude * right.amplitude * correlations
        shared = (left.basis * right.basis).sum(axis=1)
        prior = settings.amplitude[:, None] ** 2 * local + settings.scale[:, None] ** 2 * shared
        whitened_cross = self._whitened_cross(features)
        explained = _row_dots(whitened_cross[:, first], whitened_cross[:, second])
        return prior - explained

    def _whitened_cross(self, features: Features) -> Array:
        """Return `c x n x N`: `k(x, X) chol_inv'`."""
        cross = covariance(self.settings, features, self.observations.features)
        return cross @ _transposed(self.chol_inv)


def covariance(settings: Settings, first: Features, second: Features) -> Array:
    """Return the `c x n x n'` prior covariances `k(x, x')`."""
    result = _squared_distances(first.position, second.position, settings.lengthscales)
    amplitudes = np.outer(first.amplitude, second.amplitude)
    block_size = _BLOCK_ENTRIES // (amplitudes.size + 1) + 1
    for start in range(0, len(result), block_size):
        samples = slice(start, start + block_size)
        distances = np.sqrt(np.abs(result[samples]))
        variances = settings.amplitude[samples, None, None] ** 2 * amplitudes
        rough = settings.rough[samples, None, None]
        result[samples] = variances * matern(distances, rough=rough)
    if first.basis.shape[1]:
        shared = first.basis @ second.basis.T
        result += settings.scale[:, None, None] ** 2 * shared
    if first.own_sd.any() and second.own_sd.any():
        is_same = (first.position[:, None] == second.position).all(axis=2)
        result += np.where(is_same, np.outer(first.own_sd, second.own_sd), 0.0)
    return result


def matern(distance: Any, exp: Callable[[Any], Any] = np.exp, rough: Any = 0.0) -> Any:
    """Return Matern 5/2 plus `rough^2` Matern 1/2, at distances `r` in lengthscales.

    That is `(1 + rough^2 + s + s^2 / 3) exp(-s)` with `s = sqrt(5) r`. Tensors need `torch.exp`.
    """
    s = 5**0.5 * distance
    return (1 + rough**2 + s * (1 + s / 3)) * exp(-s)


def stretch(dim: int) -> float:
    """Return how much longer distances are in `dim` dimensions than in the unit square."""
    return (max(dim, 2) / 2) ** 0.5


def unbend(bent: Array, bend: Array) -> Array:
    """Return `f - mean = (exp(bend z) - 1) / bend` from `z`."""
    exponent = np.minimum(bend * bent, LARGEST_EXPONENT)
    return np.expm1(exponent) / bend


def _prior_variances(settings: Settings, features: Features) -> Array:
    """Return the `c x n` prior variances `k(x, x)`."""
    shared = settings.scale[:, None] ** 2 * (features.basis**2).sum(axis=1)
    amplitudes = settings.amplitude[:, None] * features.amplitude
    local = (1 + settings.rough[:, None] ** 2) * amplitudes**2
    return shared + local + features.own_sd**2


def _squared_distances(first: Array, second: Array, lengthscales: Array) -> Array:
    """Return `c x n x n'` values of `r^2`. Rounding may take them just below 0.

    One matrix product gives them all: `|u - v|^2 = (-2 u, |u|^2, 1) . (v, 1, |v|^2)`.
    """
    # Centring keeps the digits of short distances.
    centre = second[0] if len(second) else 0.0
    u = (first - centre) / lengthscales[:, None]
    v = (second - centre) / lengthscales[:, None]
    u_squared = _row_dots(u, u)[..., None]
    v_squared = _row_dots(v, v)[..., None]
    left = np.concatenate([-2 * u, u_squared, np.ones_like(u_squared)], axis=2)
    right = np.concatenate([v, np.ones_like(v_squared), v_squared], axis=2)
    return left @ _transposed(right)


def _bent_readings(settings: Settings, observations: Observations) -> tuple[Array, Array, Array]:
    """Return `K`, the `c x N` readings of `z`, and `dz / df` at them."""
    features = observations.features
    count = len(observations.values)
    bend = settings.bend[:, None]
    rises = bend * (observations.values - features.mean)
    bent = np.log1p(rises) / bend
    slopes = 1 / (1 + rises)

    K = covariance(settings, features, features)
    if observations.age is not None:
        K *= 1 + np.minimum.outer(observations.age, observations.age)
    diagonal = np.arange(count)
    jitter = JITTER + _ROUGH_JITTER * settings.rough[:, None] ** 2
    K[:, diagonal, diagonal] *= 1 + jitter * count

    noise = settings.noise[:, None] * observations.noise_shape
    known_noise = observations.known_noise
    if known_noise is not None:
        noise = np.where(np.isnan(known_noise), noise, known_noise)
    K[:, diagonal, diagonal] += (noise * slopes) ** 2
    return K, bent, slopes


def _log_likelihood(settings: Settings, observations: Observations) -> Array:
    """Return for each sample `sum log(dz / df) - log det(chol) - |chol_inv z|^2 / 2`."""
    K, bent, slopes = _bent_readings(settings, observations)
    samples, count = bent.shape
    # NumPy has no batched triangular solve. But if `K` is bordered by the readings, the last row
    # of its Cholesky factor holds the whitened readings.
    bordered = np.empty((samples, count + 1, count + 1))
    bordered[:, :-1, :-1] = K
    bordered[:, -1, :-1] = bent
    bordered[:, :-1, -1] = bent
    bordered[:, -1, -1] = _HUGE
    chol = np.linalg.cholesky(bordered)
    pivots = np.diagonal(chol, axis1=1, axis2=2)[:, :-1]
    whitened_readings = chol[:, -1, :-1]
    terms = np.log(slopes / pivots) - whitened_readings**2 / 2
    return terms.sum(axis=1)


def _rows_to_sample_on(values: Array) -> Array:
    """Return rows from first to last, with those of the least and the greatest readings."""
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


def _row_dots(first: Array, second: Array) -> Array:
    """Return the `c x n` dot products of the rows of two `c x n x k` stacks."""
    return np.einsum("cij,cij->ci", first, second)


def _transposed(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)

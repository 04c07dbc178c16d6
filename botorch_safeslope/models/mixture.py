"""A Gaussian process whose settings are sampled from their posterior, in NumPy.

Given one sample of the settings, the warped function `z = log(1 + bend (f - mean)) / bend` has
the mean 0 and the covariance

    scale^2 b(x) . b(x') + amplitude^2 a(x) a(x') (Matern52(r) + rough^2 Matern12(r)),

with `r = |(x - x') / lengthscales|`.

The posterior is the even mixture of the samples' Gaussians, and a function of the data and the
seed. A single fitted GP would take a few safe readings as proof that everything is safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import ndtr, ndtri, softmax, stdtr, stdtrit

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths

SAMPLES = 16
_MOVES = 40
# The settings are sampled on at most this many readings, which bounds the time that it takes.
_SAMPLED_READINGS = 64
_MOST_ROWS = 6_000  # Of all samples' Cholesky factors together, which bounds the memory.
_BLOCK = 8_000
_JITTER = 1e-11
FLAT = 1e-13  # Stands for a bend of 0.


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


class Observations(NamedTuple):
    """`n` readings.

    Attributes:
        noise_shape: `n` factors on the noise's standard deviation.
        age: How much of the prior's variance the function has wandered by since each reading,
            as a random walk; `None` if it stands still.
        known_noise: `n` standard deviations that hold in place of the sampled noise, or NaN.
    """

    features: Features
    values: Array
    noise_shape: Array
    age: Array | None = None
    known_noise: Array | None = None

    def take(self, rows: Array) -> Observations:
        """Return some of the readings."""
        rest: list[Any] = [None if field is None else field[rows] for field in self[1:]]
        return Observations(self.features.take(rows), *rest)


class Settings(NamedTuple):
    """`c` samples of a GP's settings: `c x d` lengthscales, and `c` of each of the others.

    `depth` is the factor on a doubt that is given in margins, and added to the sd of `z`.
    """

    lengthscales: Array
    amplitude: Array
    rough: Array
    scale: Array
    noise: Array
    bend: Array
    depth: Array


# From `c x (6 + d)` standard normal values to the settings that they stand for.
Hyperprior = Callable[[Array], Settings]


@dataclass(frozen=True)
class Marginals:
    """The mixture at `n` points: the `n` prior means, and the `c x n` moments of each `z`.

    Chances take each `z` to have Student-t tails with `degrees`, since the prior may be wrong.
    """

    origin: Array
    bend: Array
    means: Array
    sds: Array
    degrees: float
    depth: Array | float = 1.0

    @cached_property
    def medians(self) -> Array:
        """Each sample's `n` medians of the function."""
        return self.origin + unbend(self.means, self.bend)

    @cached_property
    def mean(self) -> Array:
        """The `n` means of those."""
        return self.medians.mean(axis=0)

    @cached_property
    def slopes(self) -> Array:
        """The `c x n` changes of the function with `z`, at those medians."""
        return 1 + self.bend * (self.medians - self.origin)

    @cached_property
    def sd(self) -> Array:
        """The `n` standard deviations, with the warp taken as straight around each median."""
        own = self.sds * self.slopes
        return np.sqrt((own**2).mean(axis=0) + self.medians.var(axis=0))

    def bound(self, sds: float) -> Array:
        """Return the `n` means of the samples' values this many sd above their medians."""
        return self.origin + unbend(self.means + sds * self.sds, self.bend).mean(axis=0)

    def beyond(self, level: float | Array, sign: float, doubt: float | Array = 0.0) -> Array:
        """Return the `n` chances that `sign * (f - level) > 0`, with `doubt` added to each sd."""
        rise = np.asarray(level - self.origin)[..., None, :]
        bent = np.log1p(np.maximum(self.bend * rise, 1e-15 - 1)) / self.bend
        t = sign * (bent - self.means) / np.hypot(self.sds, self.depth * doubt)
        return stdtr(self.degrees, -t).mean(axis=-2)

    def quantile(self, chance: float, sign: float, doubt: float | Array = 0.0) -> Array:
        """Return the `n` levels at which `beyond` is this chance."""
        # The mixture's quantile lies between those of its samples.
        own = self.means - sign * stdtrit(self.degrees, chance) * np.hypot(
            self.sds, self.depth * doubt
        )
        own = self.origin + unbend(own, self.bend)
        low = own.min(axis=0)
        high = own.max(axis=0)
        columns = np.arange(len(self.origin))
        for _ in range(5):  # Each pass narrows the bracket 32 times.
            levels = low + np.arange(33)[:, None] / 32 * (high - low)
            below = (sign * (self.beyond(levels[1:-1], sign, doubt) - chance) > 0).sum(axis=0)
            low = levels[below, columns]
            high = levels[below + 1, columns]
        return high if sign > 0 else low


class Mixture:
    """The posterior of the noise-free function.

    Attributes:
        settings: The samples.
        log_evidence: The log of the readings' tempered likelihood, up to a constant.
        whiten: `c x n x n`: the inverse Cholesky factors of the readings' covariances.
        whitened: `c x n`: those times the warped readings.
    """

    def __init__(
        self, prior: Hyperprior, observations: Observations, widths: Widths, seed: int
    ) -> None:
        self.observations = observations
        self._degrees = widths.degrees
        count = len(observations.values)
        some = observations.take(_telling_rows(observations))
        dim = observations.features.position.shape[1]
        rng = np.random.default_rng(seed)
        moves = _MOVES * (count > 1)  # One reading only sets the level and the scale.
        scores, self.log_evidence = _sample(
            lambda u: widths.temper * _log_likelihood(prior(u), some), 6 + dim, moves, rng
        )
        self.settings = prior(scores[:: -(-SAMPLES * count // _MOST_ROWS) or 1])
        covariances, bent, _ = _warped_readings(self.settings, observations)
        self.whiten = np.linalg.cholesky(covariances)
        for factor in self.whiten if count else ():
            factor[:] = dtrtri(factor, lower=True)[0]
        self.whitened = (self.whiten @ bent[..., None])[..., 0]

    @property
    def noise(self) -> float:
        """The noise's standard deviation where its shape is 1: the samples' geometric mean."""
        return float(np.exp(np.log(self.settings.noise).mean()))

    def predict(self, features: Features, noise_shape: Array | None = None) -> Marginals:
        """Return the noise-free marginals, or with `noise_shape` those of a reading."""
        _, amplitude, rough, scale, noise, bend, depth = (it[:, None] for it in self.settings)
        projected = self._projected(features)
        means = (projected @ self.whitened[..., None])[..., 0]
        prior = (
            scale**2 * (features.basis**2).sum(axis=1)
            + (1 + rough**2) * (amplitude * features.amplitude) ** 2
        )
        prior = prior + features.doubt**2
        learned = np.einsum("cij,cij->ci", projected, projected)
        variances = np.maximum(prior - learned, _JITTER * prior) + 1e-300
        if noise_shape is not None:
            variances += (noise * noise_shape / (1 + bend * unbend(means, bend))) ** 2
        return Marginals(features.mean, bend, means, np.sqrt(variances), self._degrees, depth)

    def improvement(self, features: Features, best: Features, sign: float) -> Array:
        """Return the `n` expected amounts by which `sign * f` is less than at the point `best`."""
        here = self.predict(features)
        there = self.predict(best)
        joint = covariance(self.settings, features, best)
        joint -= self._projected(features) @ self._projected(best).transpose(0, 2, 1)
        sds = np.sqrt(np.maximum(here.sds**2 + there.sds**2 - 2 * joint[..., 0], 1e-300))
        leads = sign * (there.means - here.means + there.origin - here.origin) / sds
        bent = sds * (leads * ndtr(leads) + np.exp(-(leads.clip(-40, 40) ** 2) / 2) / math.tau**0.5)
        better = there.origin + unbend(there.means - sign * bent, there.bend)
        return sign * (there.medians - better).mean(axis=0)

    def paired_covariance(self, features: Features, first: Array, second: Array) -> Array:
        """Return the `c x k` posterior covariances of `z` between `k` pairs of rows of `features`.

        The two points of a pair must differ, since equal points would share their doubt.
        """
        lengthscales, amplitude, rough, scale, *_ = self.settings
        left = features.take(first)
        right = features.take(second)
        distances = np.sqrt((left.position - right.position) ** 2 @ lengthscales.T**-2).T
        local = left.amplitude * right.amplitude * matern(distances, rough=rough[:, None])
        shared = (left.basis * right.basis).sum(axis=1)
        prior = amplitude[:, None] ** 2 * local + scale[:, None] ** 2 * shared
        projected = self._projected(features)
        return prior - np.einsum("cij,cij->ci", projected[:, first], projected[:, second])

    def _projected(self, features: Features) -> Array:
        cross = covariance(self.settings, features, self.observations.features)
        return cross @ self.whiten.transpose(0, 2, 1)


def covariance(settings: Settings, first: Features, second: Features) -> Array:
    """Return the `c x n x n'` prior covariances. Only equal points share their doubt."""
    centre = second.position[:1].sum(axis=0)
    left, right = (
        (it.position - centre) / settings.lengthscales[:, None] for it in (first, second)
    )
    # One product gives `|left - right|^2`, from rows that are bordered by their squared lengths.
    lengths = [np.einsum("cij,cij->ci", it, it)[..., None] for it in (left, right)]
    left = np.concatenate([-2 * left, lengths[0], np.ones_like(lengths[0])], axis=2)
    right = np.concatenate([right, np.ones_like(lengths[1]), lengths[1]], axis=2)
    result = left @ right.transpose(0, 2, 1)
    amplitudes = np.outer(first.amplitude, second.amplitude)
    # Blocks that fit the processor's cache are several times faster.
    step = _BLOCK // (amplitudes.size + 1) + 1
    for rows in (slice(row, row + step) for row in range(0, len(result), step)):
        variances = settings.amplitude[rows, None, None] ** 2 * amplitudes
        result[rows] = variances * matern(
            np.sqrt(np.abs(result[rows])), rough=settings.rough[rows, None, None]
        )
    if first.basis.shape[1]:
        result += settings.scale[:, None, None] ** 2 * (first.basis @ second.basis.T)
    if first.doubt.any() and second.doubt.any():
        is_same = (first.position[:, None] == second.position).all(axis=2)
        result += np.outer(first.doubt, second.doubt) * is_same
    return result


def matern(distance: Any, exp: Callable[[Any], Any] = np.exp, rough: Any = 0.0) -> Any:
    """Return Matern 5/2 plus `rough^2` Matern 1/2, at distances in lengthscales.

    Tensors need `torch.exp`.
    """
    root = 5**0.5 * distance
    return (1 + rough**2 + root * (1 + root / 3)) * exp(-root)


def stretch(dim: int) -> float:
    """Return how much longer distances are in `dim` dimensions than in the unit square."""
    return (max(dim, 2) / 2) ** 0.5


def unbend(bent: Array, bend: Array) -> Array:
    """Return `f - mean` from `z`."""
    return np.expm1(np.minimum(bend * bent, 30)) / bend


def _warped_readings(settings: Settings, observations: Observations) -> tuple[Array, Array, Array]:
    """Return their `c x n x n` covariances, their `c x n` values, and the warp's slopes there."""
    features, values, shape, age, known = observations
    bend = settings.bend[:, None]
    rows = np.arange(len(values))
    slopes = 1 / (1 + bend * (values - features.mean))
    result = covariance(settings, features, features)
    if age is not None:
        result *= 1 + np.minimum.outer(age, age)
    result[:, rows, rows] *= 1 + (_JITTER + 1e-7 * settings.rough[:, None] ** 2) * len(rows)
    noise = settings.noise[:, None] * shape
    if known is not None:
        noise = np.where(np.isnan(known), noise, known)
    result[:, rows, rows] += (noise * slopes) ** 2
    return result, np.log1p(bend * (values - features.mean)) / bend, slopes


def _log_likelihood(settings: Settings, observations: Observations) -> Array:
    """Return one for each sample, up to a constant."""
    result, bent, slopes = _warped_readings(settings, observations)
    # The factor of a matrix that is bordered by the readings holds the whitened readings.
    bordered = np.empty((len(bent), bent.shape[1] + 1, bent.shape[1] + 1))
    bordered[:, :-1, :-1] = result
    bordered[:, -1, -1] = 1e300
    bordered[:, -1, :-1] = bordered[:, :-1, -1] = bent
    factor = np.linalg.cholesky(bordered)
    pivots = np.diagonal(factor, axis1=1, axis2=2)[:, :-1]
    return (np.log(slopes / pivots) - factor[:, -1, :-1] ** 2 / 2).sum(axis=1)


def _sample(
    log_likelihood: Callable[[Array], Array], dim: int, moves: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return samples of a standard normal after a likelihood, and the log of the evidence.

    This is sequential Monte Carlo. The likelihood's power first rises to 2, which finds its peak
    in few moves, and then stays at 1 while the samples spread out. Each move keeps the prior as
    it is, so only the likelihood decides on it.
    """
    quantiles = ndtri((np.arange(SAMPLES) + 0.5) / SAMPLES)
    scores = rng.permuted(np.tile(quantiles, (dim, 1)), axis=1).T
    fits = log_likelihood(scores)
    weights = np.full(SAMPLES, 1 / SAMPLES)
    evidence = 0.0
    rising = 2 * np.linspace(0, 1, 1 + 3 * moves // 5) ** 1.5
    for before, power in pairwise([*rising, *[1.0] * (moves + 1 - len(rising))]):
        if power > before:
            with np.errstate(divide="ignore"):
                logs = np.log(weights)
            evidence += np.logaddexp.reduce(logs + (min(power, 1) - min(before, 1)) * fits)
            weights = softmax(logs + (power - before) * fits)
        offset = rng.random()
        if weights @ weights > 2 / SAMPLES or power == 2:
            rows = weights.cumsum()[:-1].searchsorted((np.arange(SAMPLES) + offset) / SAMPLES)
            scores = scores[rows]
            fits = fits[rows]
            weights = np.full(SAMPLES, 1 / SAMPLES)
        angles = np.exp(rng.uniform(-2, -0.3, (SAMPLES, 1)))
        proposed = np.cos(angles) * scores + np.sin(angles) * rng.standard_normal(scores.shape)
        new_fits = log_likelihood(proposed)
        accepted = power * (new_fits - fits) > -rng.exponential(size=SAMPLES)
        scores[accepted] = proposed[accepted]
        fits[accepted] = new_fits[accepted]
    return scores, float(evidence)


def _telling_rows(observations: Observations) -> Array:
    """Return rows from first to last, with those of the least and the greatest readings."""
    order = np.argsort(observations.values, kind="stable")
    ends = _SAMPLED_READINGS // 16
    if len(order) <= _SAMPLED_READINGS:
        return np.arange(len(order))
    even = np.linspace(0, len(order) - 1, _SAMPLED_READINGS - 2 * ends).astype(int)
    return np.unique([*even, *order[:ends], *order[-ends:]])

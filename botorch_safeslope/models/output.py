"""The posterior of one output of a rig, in the user's units, with its risk.

Notation:
    N, n     The numbers of readings, and of points to predict at.
    side     One bound. Safe is `sign * (f - level) <= 0`; the sign is 1 for an upper bound.
    warped   On the scale of `models.warp`. Values are, unless the user's units are named.
    part     One mixture. An output without a simulator has one for each side, the upper first.
    pole     How far beyond the best reading the bend's logarithm is infinite, in margins.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.kinks import kink_sd
from botorch_safeslope.models.member_prior import MemberPrior, Simulated
from botorch_safeslope.models.mixture import (
    FLAT,
    SCALAR_SCORES,
    Features,
    Marginals,
    Mixture,
    Observations,
    Settings,
)
from botorch_safeslope.models.warp import Output, Warp, largest_margins

_COARSEST_NOTCH = 0.05
_NEAREST_POLE = 1e-3
_NOISE_SDS_TO_POLE = 5  # The bend must be nearly straight across the noise, which is Gaussian.
_NOISE_RANGE = (1e-5, 1e9)
_AMPLITUDE_GROWTH = 0.75  # Without a simulator, the amplitude has this power of the lengthscale.
_FAR = 1e20


@dataclass(frozen=True)
class OutputForecast:
    """One output at `n` points, with the prior and the posterior of each part."""

    model: OutputModel
    features: Sequence[Features]
    parts: Sequence[Marginals]

    @cached_property
    def mean(self) -> Array:
        """The `n` warped means."""
        return np.mean([part.mean for part in self.parts], axis=0)

    @cached_property
    def sd(self) -> Array:
        """The `n` warped standard deviations."""
        return np.max([part.sd for part in self.parts], axis=0)

    @cached_property
    def side_risks(self) -> Array:
        """`sides x n`: the chances that the noise-free output breaks each bound."""
        model = self.model
        risks = np.empty((len(model.levels), len(self.mean)))
        for side, (sign, level) in enumerate(model.levels):
            part = model.part_of(sign)
            risks[side] = self.parts[part].beyond(level, sign, self._kink_sds[part])
            if model.prior is None:  # A smooth model may take a pit for noise.
                is_beside_unsafe = model.reads_unsafe(sign)[self._nearest]
                risks[side, is_beside_unsafe] = 1.0
        return risks

    def differences(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Return the mean and the sd of `f(target) - f(source)`, warped, for `k` pairs of rows.

        The variance is the mean of the samples' variances, plus the variance of their means.
        """
        part = self.parts[0]
        mixture = self.model.mixtures[0]
        bent_covariances = mixture.paired_covariance(self.features[0], sources, targets)
        covariances = bent_covariances * part.slopes[:, sources] * part.slopes[:, targets]
        sds = part.sds * part.slopes
        variances = sds[:, sources] ** 2 + sds[:, targets] ** 2 - 2 * covariances
        changes = part.medians[:, targets] - part.medians[:, sources]
        within_samples = np.maximum(variances, 0).mean(axis=0)
        between_samples = changes.var(axis=0)
        return changes.mean(axis=0), np.sqrt(within_samples + between_samples)

    def estimates(self, chance: float) -> Array:
        """Return `n x 3` in the user's units: the mean, and the ends that leave `chance` out."""
        ends = []
        for sign in (-1.0, 1.0):
            part = self.model.part_of(sign)
            ends.append(self.parts[part].quantile(chance, sign, self._kink_sds[part]))
        low, high = np.sort(ends, axis=0)
        mean = np.clip(self.mean, low, high)
        return self.model.warp.back(np.column_stack([mean, low, high]))

    def reading_range(self, chance: float) -> Array:
        """Return `n x 2` in the user's units: a reading lies beyond each with this chance."""
        model = self.model
        warp = model.warp
        ends = []
        for part, mixture in enumerate(model.mixtures):
            noise_shape = model.units[part] * self._noise_shape
            reading = mixture.predict(self.features[part], noise_shape)
            for sign in (-1.0, 1.0):
                ends.append(reading.quantile(chance, sign, self._kink_sds[part]))
        low = np.min(ends, axis=0)
        high = np.max(ends, axis=0)
        # Beyond the squeeze the model says "far", which no reading contradicts.
        low = np.where(low < warp.low, -np.inf, warp.back(low))
        high = np.where(high > warp.high, np.inf, warp.back(high))
        return np.column_stack([low, high])

    def spread(self) -> Array:
        """Return the `n` standard deviations of a reading about the mean, warped."""
        variances = self.noise() ** 2 + self.sd**2 + self._kink_sds[0] ** 2
        return np.sqrt(variances)

    def limit_sd(self) -> Array:
        """Return the `n` standard deviations that a limit allows for, a kink's included."""
        return np.hypot(self.sd, self._kink_sds[0])

    def noise(self) -> Array:
        """Return the `n` standard deviations of a reading, warped."""
        return self.model.mixtures[0].noise * self._noise_shape

    @cached_property
    def _noise_shape(self) -> Array:
        values = self.model.warp.back(self.mean)
        return self.model.noise_shape(values)

    @cached_property
    def _nearest(self) -> Array:
        """The row of each point's nearest reading. Row `N` stands for "no reading"."""
        distances = cdist(self.features[0].position, self.model.seen)
        no_reading = np.full(len(distances), _FAR)
        return np.column_stack([distances, no_reading]).argmin(axis=1)

    @cached_property
    def _kink_sds(self) -> Array:
        """`parts x n`: the sd of a kink beyond the readings, which they do not foretell."""
        model = self.model
        sds = np.zeros((len(self.parts), len(self.mean)))
        if model.is_bounded_and_blind and len(model.seen):
            points = self.features[0].position
            for part, unit in enumerate(model.units):
                sds[part] = unit * model.kink_sd(points, model.seen, self._nearest, part)
        elif model.levels and len(model.seen) and math.isfinite(model.widths.lacking):
            lengths = np.full(model.seen.shape[1], model.stretch * model.widths.lacking)
            points = self.features[0].position
            sds[0] = kink_sd(points, model.seen, self._nearest, lengths, lengths)
        return sds


class OutputModel:
    """One output's mixture, on top of the members' prior or, with `prior=None`, by itself.

    Args:
        at: The `N` points of the readings. Without a prior, only their positions count.
        values: The `N` readings, in the user's units.
        age: As for `Observations`.
        stretch: How much longer distances are here than in the unit square.
        notches: The length of one step along each coordinate, or 0 where there is none.

    Attributes:
        seen: The `N x d` coordinates of the readings.
        levels: `(sign, level)` for each side, warped.
        mixtures: One for each part. Without a prior, its mean is its side's bound.
        units: The factor on each part's amplitude and noise.
    """

    def __init__(
        self,
        output: Output,
        warp: Warp,
        prior: MemberPrior | None,
        at: Simulated,
        values: Array,
        age: Array | None,
        *,
        stretch: float,
        notches: Array | float = 0.0,
        widths: Widths,
        seed: int,
    ) -> None:
        self.warp = warp
        self.prior = prior
        self.stretch = stretch
        self.widths = widths
        self.levels = [(sign, float(warp(bound))) for sign, bound in output.sides]
        self.seen = at.position
        self._stated_noise = output.noise
        self._notches = np.broadcast_to(notches, at.position.shape[1])

        self.units = np.ones(1)
        if self.is_bounded_and_blind:
            margins = largest_margins(output.sides, values)
            self.units = margins / margins[0]
        known_noise = None
        if output.variances is not None:
            known_noise = output.variances**0.5 * warp.slope(values)

        self.mixtures = []
        for part, features in enumerate(self._features(at)):
            unit = self.units[part]
            direction, furthest_pole = self._bend_of(output, part, values)
            observations = Observations(
                features=features,
                values=_short_of_pole(warp(values), features.mean, direction),
                noise_shape=unit * self.noise_shape(values),
                age=age,
                known_noise=known_noise,
            )
            hyperprior = partial(self._settings, unit, direction, furthest_pole)
            self.mixtures.append(Mixture(hyperprior, observations, widths, seed))

    @property
    def is_bounded_and_blind(self) -> bool:
        """Whether it has a bound, and no simulator."""
        return self.prior is None and bool(self.levels)

    @property
    def log_evidence(self) -> float:
        """How well it explains the readings, beside another with the same readings and warp."""
        return min(mixture.log_evidence for mixture in self.mixtures)

    def part_of(self, sign: float) -> int:
        """Return the part that speaks for the upper side, or with a negative sign the lower."""
        return len(self.mixtures) - 1 if sign < 0 else 0

    def noise_shape(self, values: Array) -> Array:
        """Return the factors on the warped noise at values in the user's units.

        Unknown noise is taken to lie between constant, and growing with the value.
        """
        power = 0.5 if self._stated_noise is None else 1.0
        return (self.warp.slope(values) / self._slope_at_origin) ** power

    def predict(self, at: Simulated) -> OutputForecast:
        """Return the posterior at some points."""
        features = self._features(at)
        pairs = zip(self.mixtures, features, strict=True)
        parts = [mixture.predict(own) for mixture, own in pairs]
        return OutputForecast(self, features, parts)

    def kink_sd(self, points: Array, seen: Array, nearest: Array, part: int = 0) -> Array:
        """Return the `n` sd of a kink, in scales. `models.kinks.kink_sd` has the arguments."""
        shortest, longest = self._kink_lengths(self.mixtures[part])
        return kink_sd(points, seen, nearest, shortest, longest)

    def reads_unsafe(self, sign: float) -> Array:
        """Return `N + 1` bools: whose point reads past one side in the mean, and "no reading"."""
        observations = self.mixtures[self.part_of(sign)].observations
        features = observations.features
        excess = sign * (observations.values - features.mean)
        if (excess >= 0).all():  # Without any margin, nothing is safe.
            return np.ones(len(excess) + 1, dtype=bool)
        _, point_of = np.unique(features.position, axis=0, return_inverse=True)
        point_of = point_of.ravel()
        total_excess = np.bincount(point_of, weights=excess)
        return np.append(total_excess[point_of] > 0, True)

    @cached_property
    def _slope_at_origin(self) -> float:
        origin = self.warp.back(0.0)
        return float(self.warp.slope(origin))

    def _bend_of(self, output: Output, part: int, values: Array) -> tuple[float, float]:
        """Return the direction in which a part's values grow faster, and its furthest pole."""
        if self.prior is not None:
            return 0.0, math.inf
        if not output.sides:
            return output.sign or 0.0, math.inf
        sign, bound = output.sides[part]
        return sign / self.units[part], _furthest_pole(sign * values, sign * bound)

    def _kink_lengths(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return the `d` least and the `d` greatest distances at which a kink has an sd of 1."""
        # A parameter with steps could never near a limit if each step counted in full.
        stepped = np.minimum(self._notches, _COARSEST_NOTCH) * defaults.NOTCHES_TO_KINK
        longest = self.stretch * np.maximum(self.widths.kink, stepped)
        if self.prior is not None:
            return longest, longest
        shortest = self.stretch * np.maximum(self.widths.nearest_kink, stepped)
        # An output that has bent within a short distance may also break within one.
        log_lengthscales = np.log(mixture.settings.lengthscales)
        lengthscales = np.exp(log_lengthscales.mean(axis=0))
        by_lengthscale = defaults.KINK_PER_LENGTHSCALE * lengthscales
        return shortest, np.clip(by_lengthscale, shortest, longest)

    def _settings(
        self, unit: float, direction: float, furthest_pole: float, scores: Array
    ) -> Settings:
        """Return the settings that `c x (6 + d)` standard normal scores stand for."""
        widths = self.widths
        scalars = scores[:, :SCALAR_SCORES].T
        length_score, amplitude_score, rough_score, scale_score, noise_score, pole_score = scalars
        lengthscale = widths.lengthscale.at(length_score)
        axis_factors = widths.axis.at(scores[:, SCALAR_SCORES:])

        noise = widths.noise.at(noise_score)
        if self._stated_noise is not None:
            stated = self._stated_noise * self._slope_at_origin / unit
            noise = np.full(len(scores), np.clip(stated, *_NOISE_RANGE))

        pole = np.minimum(widths.pole.at(pole_score), furthest_pole)
        pole += _NOISE_SDS_TO_POLE * noise
        bend = direction / (1 + pole)
        # A near pole stretches the margin. All sd grow with it, or that sample would be bold.
        margin_stretch = np.ones(len(scores))
        if self.is_bounded_and_blind:
            margin_stretch = _bent_margin(pole) / _bent_margin(widths.pole.median)

        if self.prior is None:
            amplitude_prior = widths.amplitude
            # Without this growth, the steepest samples would forbid any first step, and the
            # flattest would allow any step.
            growth = lengthscale**_AMPLITUDE_GROWTH
        else:
            amplitude_prior = widths.local
            growth = np.ones(len(scores))
        amplitude = amplitude_prior.at(amplitude_score)

        return Settings(
            lengthscales=self.stretch * lengthscale[:, None] * axis_factors,
            amplitude=margin_stretch * growth * amplitude,
            rough=widths.rough.at(rough_score) * amplitude_prior.median / amplitude,
            scale=widths.scale.at(np.abs(scale_score)),
            noise=noise,
            bend=np.where(bend == 0, FLAT, bend),
            margin_stretch=margin_stretch,
        )

    def _features(self, at: Simulated) -> list[Features]:
        """Return each part's prior."""
        if self.prior is not None:
            return [self.prior.features(at)]
        if not self.levels:
            return [Features.constant(at.position)]
        # Each side takes its own bound for the mean, so that nothing is safe without readings.
        return [
            Features.constant(at.position, mean=level, amplitude=unit)
            for (_, level), unit in zip(self.levels, self.units, strict=True)
        ]


def _short_of_pole(warped: Array, mean: Array, direction: float) -> Array:
    """Clip readings to one margin on the good side of the mean, and a few on the bad side."""
    if not direction:
        return warped
    past = direction * (warped - mean)
    return mean + past.clip(-1, defaults.FARTHEST_PAST) / direction


def _bent_margin(pole: Array | float) -> Array:
    """Return the size, in `z`, of a margin of 1 that ends this far from the pole."""
    return (1 + pole) * np.log1p(1 / pole)


def _furthest_pole(sizes: Array, bound: float) -> float:
    """Return how far the pole may lie.

    A positive quantity with an upper bound may grow by ratios, as a loss or a leak does. Small
    readings cannot show that in time, so its pole is held at zero until some have neared the bound.
    """
    if not len(sizes):
        return math.inf
    least = sizes.min()
    greatest = sizes.max()
    if not 0 < least <= greatest < bound:
        return math.inf
    margin = bound - least
    unused_share = (bound - greatest) / margin
    pole_at_zero = max(least / margin, _NEAREST_POLE)
    return float(pole_at_zero / unused_share**2)

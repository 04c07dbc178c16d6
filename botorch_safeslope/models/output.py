"""The posterior of one output of a rig, in the user's units, with its risk."""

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
    Features,
    Marginals,
    Mixture,
    Observations,
    Settings,
)
from botorch_safeslope.models.warp import Output, Warp, largest_margins

_COARSEST_NOTCH = 0.05
_NEAREST_POLE = 1e-3


@dataclass(frozen=True)
class OutputForecast:
    """One output at `n` points. It has one part, or one for each side if it has no simulator."""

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
        """For each bound, the `n` chances that the noise-free output breaks it."""
        risks = []
        for sign, level in self.model.levels:
            side = -(sign < 0)
            risk = self.parts[side].beyond(level, sign, self._doubts[side])
            # A smooth model may take a pit for noise.
            is_unsafe = self.model.prior is None and self.model.reads_unsafe(sign)[self._nearest]
            risks.append(np.where(is_unsafe, 1.0, risk))
        return np.reshape(risks, (len(risks), len(self.mean)))

    def differences(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Return the mean and the sd of `f(target) - f(source)`, warped, for `k` pairs of rows."""
        part = self.parts[0]
        joint = self.model.mixtures[0].paired_covariance(self.features[0], sources, targets)
        sds = part.sds * part.slopes
        shared = joint * part.slopes[:, sources] * part.slopes[:, targets]
        variances = np.maximum(sds[:, sources] ** 2 + sds[:, targets] ** 2 - 2 * shared, 0)
        changes = part.medians[:, targets] - part.medians[:, sources]
        return changes.mean(axis=0), np.sqrt(variances.mean(axis=0) + changes.var(axis=0))

    def estimates(self, chance: float) -> Array:
        """Return `n x 3` in the user's units: the mean, and the ends that leave `chance` out."""
        sides = ((-1, -1.0), (0, 1.0))
        ends = np.sort(
            [self.parts[i].quantile(chance, s, self._doubts[i]) for i, s in sides], axis=0
        )
        return self.model.warp.back(np.column_stack([np.clip(self.mean, *ends), *ends]))

    def reading_range(self, chance: float) -> Array:
        """Return `n x 2` in the user's units: a reading lies beyond each with this chance."""
        model = self.model
        warp = self.model.warp
        shape = model.noise_shape(warp.back(self.mean))
        ends = []
        for mixture, at, unit, doubt in zip(
            model.mixtures, self.features, model.units, self._doubts, strict=True
        ):
            reading = mixture.predict(at, unit * shape)
            ends += [reading.quantile(chance, sign, doubt) for sign in (-1.0, 1.0)]
        low = np.min(ends, axis=0)
        high = np.max(ends, axis=0)
        # Beyond the squeeze the model says "far", which no reading contradicts.
        low = np.where(low < warp.low, -np.inf, warp.back(low))
        return np.column_stack([low, np.where(high > warp.high, np.inf, warp.back(high))])

    def spread(self) -> Array:
        """Return the `n` standard deviations of a reading about the mean, warped."""
        variances = self.noise() ** 2 + self.sd**2 + self._doubts[0] ** 2
        return np.sqrt(variances)

    def noise(self) -> Array:
        """Return the `n` standard deviations of a reading, warped."""
        return self.model.mixtures[0].noise * self.model.noise_shape(
            self.model.warp.back(self.mean)
        )

    @cached_property
    def _nearest(self) -> Array:
        """The row of each point's nearest reading. A last row is "none"."""
        distances = cdist(self.features[0].position, self.model.seen)
        return np.column_stack([distances, np.full(len(distances), 1e20)]).argmin(axis=1)

    @cached_property
    def _doubts(self) -> Array:
        """For each part, the `n` sd of a kink beyond the readings, which they do not foretell."""
        model = self.model
        if model.prior is not None or not model.levels or not len(model.seen):
            return np.zeros((len(self.parts), len(self.mean)))
        points = self.features[0].position
        sds = [model.kink_sd(points, model.seen, self._nearest, k) for k in range(len(self.parts))]
        return model.units[:, None] * sds


def _margin_after_bend(pole: Array | float) -> Array:
    """Return the size, in `z`, of a margin of 1 that ends this far from the logarithm's pole."""
    return (1 + pole) * np.log1p(1 / pole)


def _furthest_pole(sizes: Array, bound: float) -> float:
    """Return how far beyond the best reading the logarithm's pole may lie, in margins.

    A positive quantity with an upper bound may grow by ratios, as a loss or a leak does. Small
    readings cannot show that in time, so its pole is held at zero until some have neared the bound.
    """
    if not len(sizes) or not 0 < sizes.min() <= sizes.max() < bound:
        return math.inf
    margin = bound - sizes.min()
    unused = (bound - sizes.max()) / margin
    return float(max(sizes.min() / margin, _NEAREST_POLE) / unused**2)


class OutputModel:
    """One output's mixture, on top of the members' prior or, with `prior=None`, by itself.

    Args:
        at: The `n` points of the readings. Without a prior, only their positions count.
        values: The `n` readings, in the user's units.
        age: As for `Observations`.
        stretch: How much longer distances are here than in the unit square.
        notches: The length of one step along each coordinate, or 0 where there is none.

    Attributes:
        seen: The coordinates of the readings.
        levels: `(sign, bound)` for each side, warped.
        mixtures: One; but without a prior, one for each side, whose mean is that side's bound.
        units: The factor on each mixture's amplitude and noise.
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
        self._noise = output.noise
        self.units = np.ones(1)
        self.mixtures = []
        self.levels = [(sign, float(warp(bound))) for sign, bound in output.sides]
        self.seen = at.position
        self._notches = np.broadcast_to(notches, at.position.shape[1])
        signs = [sign for sign, _ in output.sides] or [output.sign or 0.0]
        if prior is None and output.sides:
            margins = largest_margins(output.sides, values)
            self.units = margins / margins[0]
        for features, unit, sign in zip(self._features(at), self.units, signs, strict=False):
            warped = warp(values)
            direction = 0.0 if prior else sign / unit
            if direction:
                past = (direction * (warped - features.mean)).clip(-1, defaults.FARTHEST_PAST)
                warped = features.mean + past / direction
            known = None if output.variances is None else output.variances**0.5 * warp.slope(values)
            observations = Observations(
                features, warped, unit * self.noise_shape(values), age, known
            )
            furthest_pole = math.inf
            if prior is None and output.sides:
                furthest_pole = _furthest_pole(sign * values, sign * dict(output.sides)[sign])
            hyperprior = partial(self._settings, unit, direction, furthest_pole)
            self.mixtures.append(Mixture(hyperprior, observations, widths, seed))

    @property
    def log_evidence(self) -> float:
        """How well it explains the readings, beside another with the same readings and warp."""
        return min(mixture.log_evidence for mixture in self.mixtures)

    def noise_shape(self, values: Array) -> Array:
        """Unknown noise is taken to lie between constant, and growing with the value."""
        return (self.warp.slope(values) / self._slope) ** (0.5 if self._noise is None else 1.0)

    def predict(self, at: Simulated) -> OutputForecast:
        """Return the posterior at some points."""
        features = self._features(at)
        parts = [m.predict(f) for m, f in zip(self.mixtures, features, strict=True)]
        return OutputForecast(self, features, parts)

    def kink_sd(self, points: Array, seen: Array, nearest: Array, part: int = 0) -> Array:
        """Return the `n` sd of a kink, in scales. `models.kinks.kink_sd` has the arguments."""
        return kink_sd(points, seen, nearest, *self._kink_lengths(self.mixtures[part]))

    def reads_unsafe(self, sign: float) -> Array:
        """Say which readings' points are past one side in the mean; and last, "no reading"."""
        features, values, *_ = self.mixtures[-(sign < 0)].observations
        excess = sign * (values - features.mean)
        points = np.unique(features.position, axis=0, return_inverse=True)[1].ravel()
        # Without any margin, nothing is safe.
        return np.append((np.bincount(points, excess) > 0)[points] | (excess >= 0).all(), True)

    @cached_property
    def _slope(self) -> float:
        return float(self.warp.slope(self.warp.back(0.0)))

    def _kink_lengths(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return the `d` least and the `d` greatest distances at which a kink has an sd of 1."""
        # A parameter with steps could never near a limit if each step counted in full.
        stepped = np.minimum(self._notches, _COARSEST_NOTCH) * defaults.NOTCHES_TO_KINK
        longest = self.stretch * np.maximum(self.widths.kink, stepped)
        if self.prior is not None:
            return longest, longest
        shortest = self.stretch * np.maximum(self.widths.nearest_kink, stepped)
        # An output that has bent within a short distance may also break within one.
        lengthscales = np.exp(np.log(mixture.settings.lengthscales).mean(axis=0))
        bent = defaults.KINK_PER_LENGTHSCALE * lengthscales
        return shortest, np.clip(bent, shortest, longest)

    def _settings(
        self, unit: float, direction: float, furthest_pole: float, scores: Array
    ) -> Settings:
        """Return the settings at standard normal scores. Values grow faster in `direction`."""
        widths = self.widths
        (length, amplitude, rough, scale, noise, pole) = scores[:, :6].T
        lengthscale = widths.lengthscale.at(length)
        size = widths.local if self.prior else widths.amplitude
        # Without a simulator the amplitude grows with the lengthscale. Otherwise the steepest
        # samples would forbid any first step, and the flattest would allow any step.
        growth = 1.0 if self.prior else lengthscale**0.75
        noise = widths.noise.at(noise)
        if self._noise is not None:
            noise = np.full(len(noise), np.clip(self._noise * self._slope / unit, 1e-5, 1e9))
        # The warp must be nearly straight across the noise, which is Gaussian before it.
        pole = 5 * noise + np.minimum(widths.pole.at(pole), furthest_pole)
        bend = direction / (1 + pole)
        # A near pole stretches the margin. The doubt grows with it, or that sample would be bold.
        depth = np.ones(len(pole))
        if self.prior is None and self.levels:
            depth = _margin_after_bend(pole) / _margin_after_bend(widths.pole.median)
        return Settings(
            self.stretch * lengthscale[:, None] * widths.axis.at(scores[:, 6:]),
            depth * growth * size.at(amplitude),
            widths.rough.at(rough) * size.median / size.at(amplitude),
            widths.scale.at(np.abs(scale)),
            noise,
            np.where(bend == 0, FLAT, bend),
            depth,
        )

    def _features(self, at: Simulated) -> list[Features]:
        if self.prior is not None:
            return [self.prior.features(at)]
        # Each side takes its own bound for the mean, so that nothing is safe without readings.
        means = [level for _, level in self.levels] or [0.0]
        priors = [Features.constant(at.position, mean) for mean in means]
        return [
            it._replace(amplitude=unit * it.amplitude)
            for it, unit in zip(priors, self.units, strict=True)
        ]

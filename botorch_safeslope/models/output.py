"""The model of one output of a rig, and its forecast: estimates, intervals and risks.

A value `v` in the user's units passes through two changes of scale:

    f = warp(v)                                  Fixed before the fit (`models.warp`).
    z = log(1 + bend (f - prior_mean)) / bend    Sampled with the GP of `z` (`models.mixture`).

With a simulator the bend is 0, so that `z = f - prior_mean`. The *headroom* is the warped distance
from a bound to the safe reading that is furthest from it. It is no third change of scale, but the
unit of a blind output's amplitude, noise, pole and kink. The warp makes it 1 for the first bound.

A *kink* stands for a corner or a cliff beyond the readings, which a smooth GP does not foresee
(`models.kinks`). It has the mean 0, and takes no part in the fit. Its sd is a warped value, and is
added in quadrature in one of two ways, which agree if there is a simulator:

    To the sd of `z`, times `bend_factor`    In `side_risks`, `estimates` and `reading_range`.
    To the sd of `f`, as it is               In `limit_sd` and `spread`, which are approximate.

The prior depends on what is known:

    With a simulator     One mixture, whose prior is the members' (`models.member_prior`). The
                         kink is left out, unless the simulator was fitted to logs.
    Without, bounded     One mixture for each bound. Its prior mean is that bound, so that nothing
                         is safe far from the readings.
    Without, unbounded   One mixture with the prior mean 0, and no kink.

Read `OutputModel.__init__` for the fit, and then `OutputForecast.side_risks` for the risk.

Notation:
    N, n     The numbers of readings, and of points to predict at.
    side     One bound. Safe is `sign * (f - level) <= 0`, where `level` is the warped bound, and
             `sign` is 1 for an upper bound and -1 for a lower one.
    part     The index of one of the output's mixtures. The upper bound's comes first.
    blind    Without a simulator.

All values are warped, unless the user's units are named.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.hyperprior import Hyperprior, furthest_pole
from botorch_safeslope.models.kernel import Features
from botorch_safeslope.models.kinks import kink_sd
from botorch_safeslope.models.marginals import Marginals
from botorch_safeslope.models.member_prior import MemberPrior, Simulated
from botorch_safeslope.models.mixture import Mixture, Observations
from botorch_safeslope.models.warp import Output, Warp, largest_margins

_LONGEST_NOTCH_FOR_KINK = 0.05  # A larger step of a parameter lengthens a kink no further.


class OutputModel:
    """One output's mixtures, fitted to its `N` readings.

    Args:
        prior: The prior from a simulator's members, or `None` without a simulator.
        at: The points of the readings, with the members' values there if there are members.
        values: The readings, in the user's units.
        age: As for `Observations`.
        length_factor: The factor on all lengths; see `kernel.length_factor`.
        notches: The length of one step along each coordinate, or 0 where it is continuous.

    Attributes:
        train_points: The `N x d` coordinates of the readings.
        levels: `(sign, level)` for each side.
        mixtures: One for each part.
        headrooms: Each part's headroom. It is 1, except for the lower bound of a blind output
            that has both.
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
        length_factor: float,
        notches: Array | float = 0.0,
        widths: Widths,
        seed: int,
    ) -> None:
        self.warp = warp
        self.prior = prior
        self.length_factor = length_factor
        self.widths = widths
        self.levels = [(sign, float(warp(bound))) for sign, bound in output.sides]
        self.train_points = at.points
        self._output = output
        self._notches = np.broadcast_to(notches, at.points.shape[1])

        self.headrooms = np.ones(1)
        if self.is_bounded_and_blind:
            margins = largest_margins(output.sides, values)
            self.headrooms = margins / margins[0]

        self.mixtures = []
        for part, features in enumerate(self._features(at)):
            hyperprior = self._hyperprior(part, values)
            in_domain = _clip_to_domain(warp(values), features.mean, hyperprior)
            observations = Observations(
                features=features,
                values=in_domain,
                noise_shape=self.headrooms[part] * self.noise_shape(values),
                age=age,
                known_noise=self._known_noise(values),
            )
            self.mixtures.append(Mixture(hyperprior, observations, widths, seed))

    @property
    def is_bounded_and_blind(self) -> bool:
        """Whether it has a bound, and no simulator."""
        return self.prior is None and bool(self.levels)

    @property
    def log_evidence(self) -> float:
        """The parts' least tempered log evidence. It compares models of the same readings."""
        return min(mixture.log_evidence for mixture in self.mixtures)

    def part_of(self, sign: float) -> int:
        """Return the part that models the upper side if `sign` is 1, or the lower if it is -1."""
        return len(self.mixtures) - 1 if sign < 0 else 0

    def noise_shape(self, values: Array) -> Array:
        """Return the factors on the warped noise, at values in the user's units.

        Stated noise is constant in the user's units, so warped it follows the warp's slope. Unknown
        noise may be constant on either scale, so it follows the slope's square root.
        """
        power = 0.5 if self._output.noise is None else 1.0
        return (self.warp.slope(values) / self._slope_at_origin) ** power

    def predict(self, at: Simulated) -> OutputForecast:
        """Return the posterior at some points."""
        features = self._features(at)
        pairs = zip(self.mixtures, features, strict=True)
        parts = [mixture.predict(own) for mixture, own in pairs]
        return OutputForecast(self, features, parts)

    def kink_sd(self, points: Array, train_points: Array, nearest: Array, part: int = 0) -> Array:
        """Return `kinks.kink_sd` at `n` points, with the lengths of one part."""
        shortest, longest = self._kink_lengths(self.mixtures[part])
        return kink_sd(points, train_points, nearest, shortest, longest)

    def reads_unsafe(self, sign: float) -> Array:
        """Say for each reading whether the mean of all readings at its point breaks one side.

        This is for a blind output, whose prior mean is the bound.
        """
        observations = self.mixtures[self.part_of(sign)].observations
        features = observations.features
        excess = sign * (observations.values - features.mean)
        if (excess >= 0).all():  # Without any margin, nothing is safe.
            return np.ones(len(excess), dtype=bool)
        _, point_of = np.unique(features.points, axis=0, return_inverse=True)
        point_of = point_of.ravel()
        total_excess = np.bincount(point_of, weights=excess)
        return total_excess[point_of] > 0

    @cached_property
    def _slope_at_origin(self) -> float:
        origin = self.warp.back(0.0)
        return float(self.warp.slope(origin))

    def _hyperprior(self, part: int, values: Array) -> Hyperprior:
        """Return the prior of one part's hyperparameters, given readings in the user's units."""
        output = self._output
        headroom = self.headrooms[part]
        stated_noise = None
        if output.noise is not None:
            stated_noise = output.noise * self._slope_at_origin / headroom

        # Without a simulator, an output may accelerate towards its bound, or as it gets worse.
        direction = 0.0
        pole_limit = math.inf
        if self.is_bounded_and_blind:
            sign, bound = output.sides[part]
            direction = sign
            pole_limit = furthest_pole(sign * values, sign * bound)
        elif self.prior is None:
            direction = output.sign or 0.0

        return Hyperprior(
            widths=self.widths,
            length_factor=self.length_factor,
            has_simulator=self.prior is not None,
            has_bound=bool(self.levels),
            stated_noise=stated_noise,
            direction=direction,
            headroom=headroom,
            furthest_pole=pole_limit,
        )

    def _known_noise(self, values: Array) -> Array | None:
        """Return the warped sd of the readings that came with their own variances, if any did."""
        variances = self._output.variances
        if variances is None:
            return None
        return variances**0.5 * self.warp.slope(values)

    def _kink_lengths(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return the `d` least and the `d` greatest distances at which a kink has an sd of 1."""
        # A parameter with steps could never near a limit if each step counted in full.
        stepped = np.minimum(self._notches, _LONGEST_NOTCH_FOR_KINK) * defaults.NOTCHES_TO_KINK
        longest = self.length_factor * np.maximum(self.widths.kink, stepped)
        if self.prior is not None:
            return longest, longest
        shortest = self.length_factor * np.maximum(self.widths.nearest_kink, stepped)
        # An output that curves within a short distance may also have a cliff within one.
        log_lengthscales = np.log(mixture.hyperparameters.lengthscales)
        lengthscales = np.exp(log_lengthscales.mean(axis=0))
        by_lengthscale = defaults.KINK_PER_LENGTHSCALE * lengthscales
        return shortest, np.clip(by_lengthscale, shortest, longest)

    def _features(self, at: Simulated) -> list[Features]:
        """Return each part's prior at some points."""
        if self.prior is not None:
            return [self.prior.features(at)]
        if not self.levels:
            return [Features.constant(at.points)]
        # Each side takes its own bound for the mean, so that nothing is safe without readings.
        return [
            Features.constant(at.points, mean=level, amplitude=headroom)
            for (_, level), headroom in zip(self.levels, self.headrooms, strict=True)
        ]


@dataclass(frozen=True)
class OutputForecast:
    """One output at `n` points.

    Attributes:
        features: Each part's prior there.
        parts: Each part's posterior there.
    """

    model: OutputModel
    features: Sequence[Features]
    parts: Sequence[Marginals]

    @cached_property
    def mean(self) -> Array:
        """The `n` predictions, averaged over the parts."""
        return np.mean([part.mean for part in self.parts], axis=0)

    @cached_property
    def sd(self) -> Array:
        """The `n` standard deviations of `f`, from the part that is least sure."""
        return np.max([part.sd for part in self.parts], axis=0)

    @cached_property
    def side_risks(self) -> Array:
        """`sides x n`: the probabilities of breaking each bound, with a kink added to `z`.

        Without a simulator, the risk is 1 wherever the nearest point read unsafe in the mean, since
        a smooth model could take a narrow unsafe pit for noise.
        """
        model = self.model
        risks = np.empty((len(model.levels), len(self.mean)))
        for side, (sign, level) in enumerate(model.levels):
            part = model.part_of(sign)
            risks[side] = self.parts[part].tail_probability(level, sign, self._kink_sds[part])
            if model.prior is None:
                risks[side, self._is_beside_unsafe(sign)] = 1.0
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
        """Return `n x 3` in the user's units: the prediction, and a lower and an upper quantile.

        The noise-free output lies beyond each quantile with the probability `chance`.
        """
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
            noise_shape = model.headrooms[part] * self._noise_shape
            reading = mixture.predict(self.features[part], noise_shape)
            for sign in (-1.0, 1.0):
                ends.append(reading.quantile(chance, sign, self._kink_sds[part]))
        low = np.min(ends, axis=0)
        high = np.max(ends, axis=0)
        # Outside `warp.low` to `warp.high` the warp saturates, so the model knows no end there.
        low = np.where(low < warp.low, -np.inf, warp.back(low))
        high = np.where(high > warp.high, np.inf, warp.back(high))
        return np.column_stack([low, high])

    def spread(self) -> Array:
        """Return the `n` standard deviations of a new reading: of noise, `f` and kink together."""
        variances = self.noise() ** 2 + self.sd**2 + self._kink_sds[0] ** 2
        return np.sqrt(variances)

    def limit_sd(self) -> Array:
        """Return the `n` standard deviations of `f + kink`, which a bound must allow for."""
        return np.hypot(self.sd, self._kink_sds[0])

    def noise(self) -> Array:
        """Return the `n` standard deviations of the noise alone."""
        return self.model.mixtures[0].noise * self._noise_shape

    @cached_property
    def _noise_shape(self) -> Array:
        values = self.model.warp.back(self.mean)
        return self.model.noise_shape(values)

    def _is_beside_unsafe(self, sign: float) -> Array:
        """Say at which points the nearest reading breaks one side. Without readings, all do."""
        if not len(self.model.train_points):
            return np.ones(len(self.mean), dtype=bool)
        return self.model.reads_unsafe(sign)[self._nearest]

    @cached_property
    def _nearest(self) -> Array:
        """The row of each point's nearest reading. There must be a reading."""
        return cdist(self.features[0].points, self.model.train_points).argmin(axis=1)

    @cached_property
    def _kink_sds(self) -> Array:
        """`parts x n`: the standard deviations of the kink, or 0 where the model has none."""
        model = self.model
        points = self.features[0].points
        train_points = model.train_points
        sds = np.zeros((len(self.parts), len(points)))
        if not model.levels or not len(train_points):
            return sds
        if model.prior is None:
            for part, headroom in enumerate(model.headrooms):
                sds[part] = headroom * model.kink_sd(points, train_points, self._nearest, part)
        elif math.isfinite(model.widths.lacking):
            # A simulator that was fitted to logs may match them, and still lack an effect.
            lengths = np.full(train_points.shape[1], model.length_factor * model.widths.lacking)
            sds[0] = kink_sd(points, train_points, self._nearest, lengths, lengths)
        return sds


def _clip_to_domain(warped: Array, prior_mean: Array, hyperprior: Hyperprior) -> Array:
    """Clip readings to at most one headroom on the good side of the prior mean, or a few past it.

    The first keeps them on this side of every sample's pole, where its logarithm is defined. The
    second keeps one very bad reading from dominating the fit.
    """
    if not hyperprior.direction:
        return warped
    to_headrooms = hyperprior.direction / hyperprior.headroom
    excess = to_headrooms * (warped - prior_mean)
    return prior_mean + excess.clip(-1, defaults.FARTHEST_PAST) / to_headrooms

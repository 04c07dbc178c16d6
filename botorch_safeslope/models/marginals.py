"""The mixture's predictions at single points: moments, tail probabilities and quantiles.

Each of the `c` samples of `models.mixture` gives a mean and a standard deviation for the
transformed function `z`. The function itself follows by undoing the transform:

    f(x) = prior_mean(x) + (exp(bend z(x)) - 1) / bend.

That is increasing in `z`, so a sample's tail probabilities and quantiles carry over exactly, and
the mean of `z` becomes the median of `f`. Standard deviations are carried over to first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from botorch_safeslope.checks import Array

LARGEST_EXPONENT = 30  # Keeps the exponential far from overflow.
_QUANTILE_PASSES = 5
_QUANTILE_CELLS = 32  # Each pass narrows the bracket to one of these.


@dataclass(frozen=True)
class Marginals:
    """The predictions of `c` samples at `n` points.

    Attributes:
        prior_mean: The `n` prior means of `f`.
        bend: `c x 1`, as in `Hyperparameters`.
        means: The `c x n` posterior means of `z`.
        sds: Its `c x n` posterior standard deviations.
        degrees: Probabilities take `z` to be Student-t with these degrees of freedom. Its tails are
            heavier than a Gaussian's, which allows for a prior that is somewhat wrong.
        bend_factor: `c x 1`, as in `Hyperparameters`.
    """

    prior_mean: Array
    bend: Array
    means: Array
    sds: Array
    degrees: float
    bend_factor: Array | float = 1.0

    @cached_property
    def medians(self) -> Array:
        """The `c x n` medians of `f`."""
        return self.prior_mean + unbend(self.means, self.bend)

    @cached_property
    def mean(self) -> Array:
        """The `n` point predictions of `f`: the samples' medians, averaged."""
        return self.medians.mean(axis=0)

    @cached_property
    def slopes(self) -> Array:
        """The `c x n` derivatives `df / dz` at the medians."""
        return 1 + self.bend * (self.medians - self.prior_mean)

    @cached_property
    def sd(self) -> Array:
        """The `n` standard deviations of `f`, by the law of total variance over the samples."""
        sample_sds = self.sds * self.slopes
        within_samples = (sample_sds**2).mean(axis=0)
        between_samples = self.medians.var(axis=0)
        return np.sqrt(within_samples + between_samples)

    def bound(self, sds: float) -> Array:
        """Return `n` confidence bounds: `f` at `z = mean + sds sd`, averaged over the samples."""
        bent = self.means + sds * self.sds
        return self.prior_mean + unbend(bent, self.bend).mean(axis=0)

    def tail_probability(
        self, level: float | Array, sign: float, kink_sd: float | Array = 0.0
    ) -> Array:
        """Return `P(sign (f - level) > 0)` at `n` points. Levels and result may be `... x n`.

            P = mean over the samples of T(-sign (z(level) - mean) / sd),

        where `T` is the Student-t distribution function, and `sd` includes a kink (`models.kinks`):

            sd^2 = sds^2 + (bend_factor kink_sd)^2.
        """
        rise = np.asarray(level - self.prior_mean)[..., None, :]
        # The logarithm needs `bend * rise > -1`. The function never reaches a level beyond that.
        in_domain = np.maximum(self.bend * rise, 1e-15 - 1)
        bent_level = np.log1p(in_domain) / self.bend
        t = sign * (bent_level - self.means) / self._sds_with(kink_sd)
        return stdtr(self.degrees, -t).mean(axis=-2)

    def quantile(self, chance: float, sign: float, kink_sd: float | Array = 0.0) -> Array:
        """Return the `n` levels with `P(sign (f - level) > 0) = chance`, rounded towards `sign`."""
        t = stdtrit(self.degrees, chance)
        bent = self.means - sign * t * self._sds_with(kink_sd)
        sample_quantiles = self.prior_mean + unbend(bent, self.bend)

        # The mixture's quantile lies between those of its samples. Each pass cuts that bracket
        # into equal cells, and keeps the one in which the probability crosses `chance`.
        low = sample_quantiles.min(axis=0)
        high = sample_quantiles.max(axis=0)
        points = np.arange(len(self.prior_mean))
        shares = np.arange(_QUANTILE_CELLS + 1)[:, None] / _QUANTILE_CELLS
        for _ in range(_QUANTILE_PASSES):
            levels = low + shares * (high - low)
            chances = self.tail_probability(levels[1:-1], sign, kink_sd)
            is_below = sign * (chances - chance) > 0
            cells = is_below.sum(axis=0)
            low = levels[cells, points]
            high = levels[cells + 1, points]
        return high if sign > 0 else low

    def _sds_with(self, kink_sd: float | Array) -> Array:
        """Return the `c x n` standard deviations of `z`, with a kink's added in quadrature."""
        return np.hypot(self.sds, self.bend_factor * kink_sd)


def unbend(bent: Array, bend: Array) -> Array:
    """Return `f - mean = (exp(bend z) - 1) / bend` from `z`."""
    exponent = np.minimum(bend * bent, LARGEST_EXPONENT)
    return np.expm1(exponent) / bend

"""The prior of a mixture's hyperparameters.

Each is log-normal, `median exp(sd score)` for a standard normal *score*, with the numbers in
`defaults.Widths`. The sampler works on the scores, and `Hyperprior` turns them into values.

Only the bend needs more. Without a simulator, the prior mean of a bounded output is its bound, and
values are counted in *margins*: 1 is the distance from the best reading to the bound. The
transform `z = log(1 + bend (f - bound)) / bend` is infinite at one value, which is called its
*pole*. For an upper bound:

    f - bound:    -(1 + pole)          -1           0
                  the pole        best reading    bound          bend = 1 / (1 + pole)

The model takes the distance from the pole to grow by ratios. So with a far pole it is an ordinary
GP, and with a near one it expects the output to accelerate towards the bound. It is the distance
`pole` that has the log-normal prior. An objective without a bound is bent likewise, around its
median reading. An output with a simulator is not bent, since `models.warp` has done that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.kernel import Hyperparameters

SCALAR_SCORES = 6  # A sample has this many scores, and one more for each coordinate.

_NO_BEND = 1e-13  # Stands for a bend of 0, by which the transform cannot divide.
_NEAREST_POLE = 1e-3
_NOISE_SDS_TO_POLE = 5
_NOISE_RANGE = (1e-5, 1e9)
_AMPLITUDE_GROWTH = 0.75  # Without a simulator, the amplitude has this power of the lengthscale.


@dataclass(frozen=True)
class Hyperprior:
    """Maps scores to the hyperparameters of one mixture.

    Attributes:
        stretch: The factor on all lengthscales; see `kernel.stretch`.
        stated_noise: The noise's standard deviation, if it is known and so not sampled.
        direction: 1 if the output may accelerate upwards, -1 if downwards, and 0 for no bend. It
            is divided by the size of a margin, where that is not 1.
        furthest_pole: An upper limit on `pole`.
    """

    widths: Widths
    stretch: float
    has_simulator: bool
    has_bound: bool
    stated_noise: float | None
    direction: float
    furthest_pole: float

    def __call__(self, scores: Array) -> Hyperparameters:
        """Return the hyperparameters that `c x (SCALAR_SCORES + d)` scores stand for."""
        widths = self.widths
        scalars = scores[:, :SCALAR_SCORES].T
        length_score, amplitude_score, rough_score, scale_score, noise_score, pole_score = scalars

        lengthscale = widths.lengthscale.at(length_score)
        axis_factors = widths.axis.at(scores[:, SCALAR_SCORES:])

        noise = self._noise(noise_score)
        pole = self._pole(pole_score, noise)
        bend = self.direction / (1 + pole)
        margin_stretch = self._margin_stretch(pole)

        amplitude_prior = widths.local if self.has_simulator else widths.amplitude
        amplitude = amplitude_prior.at(amplitude_score)
        # `rough` multiplies the amplitude. Dividing by that keeps the two sizes independent.
        rough = widths.rough.at(rough_score) * amplitude_prior.median / amplitude

        return Hyperparameters(
            lengthscales=self.stretch * lengthscale[:, None] * axis_factors,
            amplitude=margin_stretch * self._growth(lengthscale) * amplitude,
            rough=rough,
            basis_scale=widths.scale.at(np.abs(scale_score)),  # Never below its median.
            noise=noise,
            bend=np.where(bend == 0, _NO_BEND, bend),
            margin_stretch=margin_stretch,
        )

    def _noise(self, score: Array) -> Array:
        if self.stated_noise is None:
            return self.widths.noise.at(score)
        return np.full(len(score), np.clip(self.stated_noise, *_NOISE_RANGE))

    def _pole(self, score: Array, noise: Array) -> Array:
        """Return the distances from the best reading to the pole, in margins.

        The noise is carried through the transform to first order. That holds only where the
        transform is nearly straight across the noise, so the pole is kept a few sd away.
        """
        pole = np.minimum(self.widths.pole.at(score), self.furthest_pole)
        return pole + _NOISE_SDS_TO_POLE * noise

    def _margin_stretch(self, pole: Array) -> Array:
        """Return the factor on all standard deviations, without a simulator.

        Let `L` be the length of a margin in `z`, over its length with the prior's median pole. A
        near pole has `L > 1`, so with the same standard deviations it would be the boldest sample.
        The factor `L` evens that out. But an output that calls for a near pole also lacks the
        reserve of the others, which are bent more than they need. So above 1 the factor is `L^2`.
        """
        if self.has_simulator or not self.has_bound:
            return np.ones(len(pole))
        length = _bent_margin(pole) / _bent_margin(self.widths.pole.median)
        return length * np.maximum(length, 1)

    def _growth(self, lengthscale: Array) -> Array:
        """Return the factor that ties the amplitude to the lengthscale, without a simulator.

        A GP's typical slope is `amplitude / lengthscale`. If the two were independent, the
        steepest samples would forbid any first step, and the flattest would allow any step.
        """
        if self.has_simulator:
            return np.ones(len(lengthscale))
        return lengthscale**_AMPLITUDE_GROWTH


def furthest_pole(readings: Array, bound: float) -> float:
    """Return an upper limit on `pole`, given readings and an upper bound in the user's units.

    A positive quantity, such as a loss or a leak, may grow by ratios while it is still too small
    to show that. So its pole lies no further than the value zero, which makes the transform at
    least a logarithm. The limit is relaxed as the readings near the bound:

        pole <= (least / margin) / unused_share^2.
    """
    if not len(readings):
        return math.inf
    least = readings.min()
    greatest = readings.max()
    if not 0 < least <= greatest < bound:
        return math.inf
    margin = bound - least
    unused_share = (bound - greatest) / margin
    pole_at_zero = max(least / margin, _NEAREST_POLE)
    return float(pole_at_zero / unused_share**2)


def _bent_margin(pole: Array | float) -> Array:
    """Return `|z(bound) - z(best reading)| = (1 + pole) log(1 + 1 / pole)`, in margins."""
    return (1 + pole) * np.log1p(1 / pole)

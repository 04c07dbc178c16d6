"""The prior of a mixture's hyperparameters.

The sampler works on standard normal *deviates*, and `Hyperprior` turns them into values. Let `[w]`
be a log-normal draw, `median exp(sd deviate)`, with the numbers of `defaults.Widths.w`. Then

    lengthscales = length_factor [lengthscale] [axis]            one `[axis]` for each coordinate
    amplitude    = bend_factor [lengthscale]^0.75 [amplitude]    with a simulator, just `[local]`
    rough        = [rough] median([amplitude]) / [amplitude]     with a simulator, by `[local]`
    basis_scale  = [scale], at the absolute value of its deviate, so never below its median
    noise        = [noise], unless it is stated
    pole         = min([pole], furthest_pole) + 5 noise
    bend         = direction / headroom / (1 + pole)

The bend needs some explanation. Without a simulator, the prior mean of a bounded output is its
bound, and the *headroom* is the distance from the best reading to that bound. The transform
`z = log(1 + bend (f - bound)) / bend` is infinite at one value, its *pole*. For an upper bound:

    (f - bound) / headroom:    -(1 + pole)          -1           0
                               the pole        best reading    bound

The model takes the distance from the pole to grow by ratios. So with a far pole it is an ordinary
GP, and with a near one it expects the output to accelerate towards the bound. An objective without
a bound is bent likewise, around its median reading. An output with a simulator is not bent, since
`models.warp` has done that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.kernel import Hyperparameters

SCALAR_DEVIATES = 6  # A sample has this many deviates, and one more for each coordinate.

_NO_BEND = 1e-13  # Stands for a bend of 0, by which the transform cannot divide.
_NEAREST_POLE = 1e-3
_NOISE_SDS_TO_POLE = 5
_MOST_RESERVE = 2.0
_NOISE_RANGE = (1e-5, 1e9)
_AMPLITUDE_GROWTH = 0.75  # Without a simulator, the amplitude has this power of the lengthscale.


@dataclass(frozen=True)
class Hyperprior:
    """Maps deviates to the hyperparameters of one mixture.

    Attributes:
        length_factor: The factor on all lengthscales; see `kernel.length_factor`.
        stated_noise: The noise's standard deviation, if it is known and so not sampled.
        direction: 1 if the output may accelerate upwards, -1 if downwards, and 0 for no bend.
        headroom: The warped distance from the best reading to the bound, or 1 if that is not used.
        furthest_pole: An upper limit on `pole`.
    """

    widths: Widths
    length_factor: float
    has_simulator: bool
    has_bound: bool
    stated_noise: float | None
    direction: float
    headroom: float
    furthest_pole: float

    def __call__(self, deviates: Array) -> Hyperparameters:
        """Return the hyperparameters that `c x (SCALAR_DEVIATES + d)` deviates stand for."""
        widths = self.widths
        for_length, for_amplitude, for_rough, for_scale, for_noise, for_pole, *_ = deviates.T

        lengthscale = widths.lengthscale.at(for_length)
        axis_factors = widths.axis.at(deviates[:, SCALAR_DEVIATES:])

        noise = self._noise(for_noise)
        pole = self._pole(for_pole, noise)
        bend = self.direction / self.headroom / (1 + pole)
        bend_factor = self._bend_factor(pole, lengthscale)

        amplitude_prior = widths.local if self.has_simulator else widths.amplitude
        amplitude = amplitude_prior.at(for_amplitude)
        # `rough` multiplies the amplitude. Dividing by that keeps the two sizes independent.
        rough = widths.rough.at(for_rough) * amplitude_prior.median / amplitude

        return Hyperparameters(
            lengthscales=self.length_factor * lengthscale[:, None] * axis_factors,
            amplitude=bend_factor * self._growth(lengthscale) * amplitude,
            rough=rough,
            basis_scale=widths.scale.at(np.abs(for_scale)),
            noise=noise,
            bend=np.where(bend == 0, _NO_BEND, bend),
            bend_factor=bend_factor,
        )

    def _noise(self, deviate: Array) -> Array:
        if self.stated_noise is None:
            return self.widths.noise.at(deviate)
        return np.full(len(deviate), np.clip(self.stated_noise, *_NOISE_RANGE))

    def _pole(self, deviate: Array, noise: Array) -> Array:
        """Return the distances from the best reading to the pole, in headrooms.

        The noise is carried through the transform to first order. That holds only where the
        transform is nearly straight across the noise, so the pole is kept a few sd away.
        """
        pole = np.minimum(self.widths.pole.at(deviate), self.furthest_pole)
        return pole + _NOISE_SDS_TO_POLE * noise

    def _bend_factor(self, pole: Array, lengthscale: Array) -> Array:
        """Return the factor on the amplitude and on a kink, for a bound without a simulator.

        Let `L` be the length of the headroom in `z`, over that with the prior's median pole. A
        near pole has `L > 1`, so with the same standard deviations it would be the boldest sample.
        The factor `L` evens that out.

        Most outputs are bent more than they need, which makes their risk look larger than it is.
        One that may grow by ratios lacks that reserve. So there an `L` above 1 counts twice; but
        less so with a long lengthscale, or a limit that is nowhere near would hold the search back:

            L clip(L, 1, 2)^quickness,    quickness = min(median lengthscale / lengthscale, 1).
        """
        if self.has_simulator or not self.has_bound:
            return np.ones(len(pole))
        usual_pole = self.widths.pole.median
        lengths = _bent_headroom(pole) / _bent_headroom(usual_pole)
        if self.furthest_pole >= usual_pole:
            return lengths
        quickness = np.minimum(self.widths.lengthscale.median / lengthscale, 1)
        return lengths * lengths.clip(1, _MOST_RESERVE) ** quickness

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

        pole <= max(least / headroom, 0.001) / unused_share^2.
    """
    if not len(readings):
        return math.inf
    least = readings.min()
    greatest = readings.max()
    if not 0 < least <= greatest < bound:
        return math.inf
    headroom = bound - least
    unused_share = (bound - greatest) / headroom
    pole_at_zero = max(least / headroom, _NEAREST_POLE)
    return float(pole_at_zero / unused_share**2)


def _bent_headroom(pole: Array | float) -> Array:
    """Return `|z(bound) - z(best reading)| = (1 + pole) log(1 + 1 / pole)`, in headrooms."""
    return (1 + pole) * np.log1p(1 / pole)

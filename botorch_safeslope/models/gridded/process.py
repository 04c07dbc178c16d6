"""A Gaussian-process prior without free parameters, in NumPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.mixture import matern


@dataclass(frozen=True)
class GaussianProcess:
    """The prior `k(x, x') = b(x) . b(x') + (a(x) . a(x') + floor) Matern52(x, x') + offset`.

    Methods take the features that `features` returns, so that callers can cache them.

    Attributes:
        describe: Maps `n x d` points to their means (`n`), amplitudes `a` (`n x terms`) and
            basis `b` (`n x rank`). `terms` and `rank` may be 0.
        lengthscale: `d` lengthscales, in the units of the warped points.
        floor: The variance of the stationary part.
        offset: The variance of a constant shift.
        warp: Maps the points before the Matern kernel sees them.
        sign: A factor on the mean.
    """

    describe: Callable[[Array], tuple[Array, Array, Array]]
    lengthscale: Array
    floor: float
    offset: float = 0.0
    warp: Callable[[Array], Array] = np.asarray
    terms: int = 0
    rank: int = 0
    sign: float = 1.0

    def features(self, points: Array) -> Array:
        """Return one row for each of `n x d` points. Column 0 is the mean."""
        if not len(points):
            return np.empty((0, 1 + self.terms + len(self.lengthscale) + self.rank))
        mean, amplitude, basis = self.describe(points)
        position = self.warp(points) / self.lengthscale
        return np.concatenate([self.sign * mean[:, None], amplitude, position, basis], axis=1)

    def covariance(self, first: Array, second: Array) -> Array:
        """Return the `... x n x n'` covariance between two stacks of features."""
        (a1, z1, b1), (a2, z2, b2) = self._split(first), self._split(second)
        if first.ndim == second.ndim == 2:
            distance = cdist(z1, z2) if len(z1) < len(z2) else cdist(z2, z1).T
        else:
            distance = np.linalg.norm(z1[..., :, None, :] - z2[..., None, :, :], axis=-1)
        covariance = matern(distance)
        covariance *= a1 @ a2.swapaxes(-1, -2) + self.floor
        if b1.shape[-1]:
            covariance += b1 @ b2.swapaxes(-1, -2)
        covariance += self.offset
        return covariance

    def paired_covariance(self, first: Array, second: Array) -> Array:
        """Return the covariance of each row of `first` with the same row of `second`."""
        (a1, z1, b1), (a2, z2, b2) = self._split(first), self._split(second)
        gap = z1 - z2
        local = (_dot(a1, a2) + self.floor) * matern(np.sqrt(_dot(gap, gap)))
        return local + _dot(b1, b2) + self.offset

    def variance(self, features: Array) -> Array:
        """Return the prior variance of each row."""
        amplitude, _, basis = self._split(features)
        return _dot(amplitude, amplitude) + _dot(basis, basis) + (self.floor + self.offset)

    def _split(self, features: Array) -> tuple[Array, Array, Array]:
        start = 1 + self.terms
        end = start + len(self.lengthscale)
        return features[..., 1:start], features[..., start:end], features[..., end:]


def stationary(mean: float, sd: float, lengthscale: Array) -> GaussianProcess:
    """Return the Matern 5/2 process with a constant mean."""
    return GaussianProcess(partial(_constant, mean), lengthscale, sd**2)


def _constant(mean: float, points: Array) -> tuple[Array, Array, Array]:
    return np.full(len(points), mean), np.empty((len(points), 0)), np.empty((len(points), 0))


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)

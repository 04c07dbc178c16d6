"""A Gaussian-process prior without free parameters, in NumPy, and the data that it is made for.

Values here are oriented: multiplied by a sign, so that low is both good and safe.

Notation:
    a          `n x terms` amplitudes of the Matern term.
    z          `n x d` warped points, in lengthscales.
    b          `n x rank` basis: effects that all points share.
    features   One row for each point: its mean, then `a`, `z` and `b`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array, ArrayLike, as_flag, as_number, as_positive, as_values
from botorch_safeslope.models.kernel import matern
from botorch_safeslope.space.grid import Grid, checked_grid

# A reading counts as unsafe once it passes the limit by this many noise sd.
UNSAFE_SDS = 3.0


@dataclass(frozen=True, eq=False)
class OutputSide:
    """The bound of one output, and its readings so far. Safe means `sign * value <= limit`.

    Attributes:
        seed: The `1 x d` point of the first reading within the limit.
        limit: It is inf for a cost without a threshold.
        points: The `n x d` points that have been measured.
        values: The oriented reading at each.
    """

    grid: Grid
    seed: Array
    sign: float
    limit: float
    noise_sd: float
    points: Array
    values: Array

    @property
    def reads_safe(self) -> Array:
        """Which readings do not pass the limit by more than noise explains."""
        highest = self.limit + UNSAFE_SDS * self.noise_sd
        return np.isfinite(self.values) & (self.values <= highest)

    @property
    def anchor(self) -> int:
        """The first safe row, which sets the level of the prior."""
        return int(self.reads_safe.argmax())


def checked_data(
    train_X: ArrayLike,
    train_Y: ArrayLike,
    grid: Grid,
    noise_sd: float,
    threshold: float | None,
    maximize: bool,
) -> OutputSide:
    """Orient a user's training data."""
    points = checked_grid(grid).lattice.read(train_X, "train_X")
    if not len(points):
        raise ValueError("train_X is empty; measure at least one safe point first.")
    sign = -1.0 if as_flag(maximize, "maximize") else 1.0
    values = sign * as_values(train_Y, "train_Y", len(points), finite=False)
    unusable = values[np.isnan(values) | np.isneginf(values)]
    if len(unusable):
        raise ValueError(
            f"train_Y has {sign * unusable[0]} in it. Leave out a reading that "
            f"was lost, and give {sign * math.inf} for a trial that blew up."
        )
    limit = math.inf if threshold is None else sign * as_number(threshold, "threshold")
    is_within_limit = np.isfinite(values) & (values <= limit)
    seed = points[[is_within_limit.argmax()]]
    noise_sd = as_positive(noise_sd, "noise_sd", or_zero=True)
    return OutputSide(grid, seed, sign, limit, noise_sd, points, values)


@dataclass(frozen=True)
class Saturation:
    """Clips values to a range. NaN and inf of either sign count as its top.

    How far past the limit an unstable simulator ends up says nothing about the safe region,
    but would swamp the variances.
    """

    low: float
    high: float

    def __call__(self, values: Array) -> Array:
        clipped = np.clip(values, self.low, self.high)
        return np.where(np.isfinite(values), clipped, self.high)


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
        a1, z1, b1 = self._split(first)
        a2, z2, b2 = self._split(second)
        if first.ndim == second.ndim == 2:
            distance = cdist(z1, z2) if len(z1) < len(z2) else cdist(z2, z1).T
        else:
            gaps = z1[..., :, None, :] - z2[..., None, :, :]
            distance = np.linalg.norm(gaps, axis=-1)
        covariance = matern(distance)
        covariance *= a1 @ a2.swapaxes(-1, -2) + self.floor
        if b1.shape[-1]:
            covariance += b1 @ b2.swapaxes(-1, -2)
        covariance += self.offset
        return covariance

    def paired_covariance(self, first: Array, second: Array) -> Array:
        """Return the covariance of each row of `first` with the same row of `second`."""
        a1, z1, b1 = self._split(first)
        a2, z2, b2 = self._split(second)
        gap = z1 - z2
        distance = np.sqrt(_dot(gap, gap))
        local = (_dot(a1, a2) + self.floor) * matern(distance)
        return local + _dot(b1, b2) + self.offset

    def variance(self, features: Array) -> Array:
        """Return the prior variance of each row."""
        amplitude, _, basis = self._split(features)
        return _dot(amplitude, amplitude) + _dot(basis, basis) + (self.floor + self.offset)

    def _split(self, features: Array) -> tuple[Array, Array, Array]:
        start = 1 + self.terms
        end = start + len(self.lengthscale)
        return features[..., 1:start], features[..., start:end], features[..., end:]


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)

"""Interpolates simulations by GP regression, so that candidates can be ranked without running any.

For each output, with the mean of its simulated values taken off,

    value(x) = k(x, X) K^-1 y,
    variance(x) = local_variance(x) (1 - k(x, X) K^-1 k(X, x)).

Simulators have cliffs, so this departs from the textbook in three ways. The signal variance is
local, taken from the leave-one-out errors of nearby points. Right beside a simulated point, what
the nugget smoothed away is put back. And results are clipped to about the range that was seen.

Notation:
    N, n       The numbers of simulated points, and of points to predict at.
    k          The number of outputs. Values are `N x ... x k`, and the middle axes are members.
    X, y       The simulated points, and their values less the mean.
    k(x, x')   The Matern 5/2 correlation.
    K          `N x N`: `k(X, X) + roughness I`. The roughness is the nugget.
    chol       Its lower Cholesky factor, and `chol_inv` the inverse of that.
    weights    `K^-1 y`.
    texture    An output's two hyperparameters: its lengthscale and its roughness.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.kernel import length_factor, matern

_LENGTHSCALES = np.array([0.15, 0.4, 1.0])
_ROUGHNESSES = np.array([1e-7, 1e-5, 1e-3, 1e-2, 1e-1])
_POINTS_TO_CHOOSE_BY = 100
_FEWEST_POINTS = 3  # With fewer, the values say nothing of the error.
_GRAIN = 0.02  # Within about this distance, a point is right beside a simulated one.
_TINY = 1e-300


class Texture(NamedTuple):
    """How an output varies: its lengthscale, and the share of its variance that is not smooth."""

    lengthscale: float
    roughness: float


class _Fit(NamedTuple):
    """The GP of the outputs that share a texture."""

    lengthscale: float
    outputs: list[int]
    chol_inv: Array
    weights: Array


def likeliest_textures(points: Array, values: Array) -> list[Texture]:
    """Return a texture for each output of `N x ... x k` values at `N x d` coordinates.

    This is maximum likelihood on a small grid. With the signal variance at its best value, that
    means minimising `N log(y' K^-1 y) + log det K`.
    """
    spaced = np.linspace(0, len(points) - 1, _POINTS_TO_CHOOSE_BY)
    rows = np.unique(spaced.astype(int))
    points = points[rows]
    values = values[rows].reshape(len(rows), -1, values.shape[-1])
    y = values - values.mean(axis=0)
    distances = cdist(points, points)
    textures = []
    misfits = []
    for lengthscale in length_factor(points.shape[1]) * _LENGTHSCALES:
        # The roughness only shifts the eigenvalues, so one decomposition serves all.
        eigenvalues, eigenvectors = np.linalg.eigh(matern(distances / lengthscale))
        rotated = np.tensordot(eigenvectors.T, y, 1)
        energies = (rotated**2).mean(axis=1)
        for roughness in _ROUGHNESSES:
            variances = np.maximum(eigenvalues, 0) + roughness
            squares = (1 / variances) @ energies
            log_det = np.log(variances).sum()
            misfits.append(len(points) * np.log(squares + _TINY) + log_det)
            textures.append(Texture(float(lengthscale), float(roughness)))
    return [textures[row] for row in np.argmin(misfits, axis=0)]


class Emulator:
    """A Gaussian process for each output of `N x ... x k` values at `N x d` coordinates."""

    def __init__(self, points: Array, values: Array, textures: Sequence[Texture]) -> None:
        count = len(points)
        self._points = points
        self._mean = values.mean(axis=0)
        self._least = values.min(axis=0)
        self._greatest = values.max(axis=0)
        self._smoothed_away = np.empty(values.shape)
        self._local_variances = np.empty((count, len(textures)))
        self._fits: list[_Fit] = []

        y = values - self._mean
        lengthscales = {texture.lengthscale for texture in textures}
        correlations = _correlations(cdist(points, points), lengthscales)
        for texture in dict.fromkeys(textures):
            outputs = [k for k, own in enumerate(textures) if own == texture]
            K = correlations[texture.lengthscale] + texture.roughness * np.eye(count)
            chol = cholesky(K, lower=True, check_finite=False)
            chol_inv, _ = dtrtri(chol, lower=True)
            whitened = chol_inv @ y[..., outputs].reshape(count, -1)
            weights = chol_inv.T @ whitened
            self._fits.append(_Fit(texture.lengthscale, outputs, chol_inv, weights))

            smoothed_away = texture.roughness * weights
            self._smoothed_away[..., outputs] = smoothed_away.reshape(*values.shape[:-1], -1)

            # A point's squared leave-one-out error, over its predicted variance, is
            # `weights_i^2 / (K^-1)_ii`. That estimates the signal variance around it.
            K_inv_diagonal = (chol_inv**2).sum(axis=0)
            squares = weights**2 / K_inv_diagonal[:, None]
            squares = squares.reshape(count, -1, len(outputs))
            self._local_variances[:, outputs] = squares.mean(axis=1)
        if count < _FEWEST_POINTS:
            self._local_variances = np.maximum(self._local_variances, 1.0)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the `n x ... x k` values at `n x d` coordinates, and their `n x k` sd."""
        distances = cdist(points, self._points)
        to_nearest = distances.min(axis=1, keepdims=True)
        sds = self._local_sds(distances, to_nearest)

        # Right beside a point, `closeness` is 1: its value is met exactly, and the sd falls to 0.
        closeness = np.exp(-((to_nearest / _GRAIN) ** 2))
        values = self._smoothed_away[distances.argmin(axis=1)]
        values *= closeness.reshape(-1, *[1] * self._mean.ndim)
        values += self._mean

        correlations = _correlations(distances, {fit.lengthscale for fit in self._fits})
        for fit in self._fits:
            cross = correlations[fit.lengthscale]
            smooth = cross @ fit.weights
            values[..., fit.outputs] += smooth.reshape(*values.shape[:-1], len(fit.outputs))
            whitened_cross = cross @ fit.chol_inv.T
            unexplained = np.maximum(1 - (whitened_cross**2).sum(axis=1), 0)
            sds[:, fit.outputs] *= np.sqrt(unexplained[:, None] * (1 - closeness))
        return self._clipped(values, sds)

    def _local_sds(self, distances: Array, to_nearest: Array) -> Array:
        """Return the `n x k` signal sd, given `n x N` distances to the simulated points.

        A cliff elsewhere says nothing of the error here. So the points' variances are averaged
        with weights that fall as the fourth power of the distance.
        """
        nearness = (to_nearest + _GRAIN) / (distances + _GRAIN)
        votes = np.square(np.square(nearness))
        return np.sqrt(votes @ self._local_variances / votes.sum(axis=1, keepdims=True))

    def _clipped(self, values: Array, sds: Array) -> tuple[Array, Array]:
        """Limit values and sd by the simulated range. A cliff makes a GP ripple far beyond it."""
        spans = self._greatest - self._least
        values = np.clip(values, self._least - spans / 4, self._greatest + spans / 4)
        if len(self._points) >= _FEWEST_POINTS:
            mean_spans = spans.reshape(-1, sds.shape[1]).mean(axis=0)
            sds = np.minimum(sds, mean_spans / 2)
        return values, sds


def _correlations(distances: Array, lengthscales: set[float]) -> dict[float, Array]:
    return {length: matern(distances / length) for length in lengthscales}

"""Interpolates simulations, so that candidates can be ranked without running any."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.mixture import matern

_LENGTHSCALES = (0.2, 0.5, 1.2)
_JITTER = 1e-7


class Emulator:
    """One Gaussian process for all columns of `n x ... x k` values at `n x d` coordinates.

    Args:
        noise: The share of the values' variance that is noise.
        lengthscale: By default the one that predicts left-out points best.
    """

    def __init__(
        self, points: Array, values: Array, noise: float, lengthscale: float | None = None
    ) -> None:
        self._points, self._shape = points, values.shape[1:]
        flat = values.reshape(len(points), -1)
        self._mean = flat.mean(axis=0)
        distance, stretch = cdist(points, points), math.sqrt(max(points.shape[1], 2) / 2)
        options = [lengthscale] if lengthscale else [stretch * it for it in _LENGTHSCALES]
        fits = []
        for option in options:
            gram = matern(distance / option) + (_JITTER + noise) * np.eye(len(points))
            root = cholesky(gram, lower=True, check_finite=False)
            whiten = solve_triangular(root, np.eye(len(points)), lower=True, check_finite=False)
            weights = whiten.T @ (whiten @ (flat - self._mean))
            precision = (whiten**2).sum(axis=0)[:, None]
            fits.append((np.abs(weights / precision).mean(), option, whiten, weights, precision))
        _, self.lengthscale, self._whiten, self._weights, precision = min(fits, key=lambda f: f[0])
        # Left-out errors over their predicted sd give each output's amplitude.
        errors = (self._weights**2 / precision).reshape(-1, self._shape[-1])
        self._amplitude = np.sqrt(errors.mean(axis=0))
        if len(points) < 3:
            self._amplitude = np.maximum(self._amplitude, 1.0)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the `n x ... x k` values at `n x d` coordinates, and their `n x k` doubt."""
        cross = matern(cdist(points, self._points) / self.lengthscale)
        values = (self._mean + cross @ self._weights).reshape(len(points), *self._shape)
        unexplained = np.maximum(1 - ((cross @ self._whiten.T) ** 2).sum(axis=1), 0)
        return values, np.outer(np.sqrt(unexplained), self._amplitude)

"""Interpolates simulations, so that candidates can be ranked without running any."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.mixture import matern, stretch

_LENGTHSCALES = (0.15, 0.4, 1.0)
_ROUGHNESSES = np.array([1e-7, 1e-5, 1e-3, 1e-2, 1e-1])
_POINTS_TO_CHOOSE_BY = 100
_GRAIN = 0.02


class Texture(NamedTuple):
    """How an output varies: its lengthscale, and the share of its variance that is not smooth."""

    lengthscale: float
    roughness: float


def likeliest_textures(points: Array, values: Array) -> list[Texture]:
    """Return one for each output of `n x ... x k` values at `n x d` coordinates."""
    rows = np.unique(np.linspace(0, len(points) - 1, _POINTS_TO_CHOOSE_BY).astype(int))
    points = points[rows]
    values = values[rows].reshape(len(rows), -1, values.shape[-1])
    values = values - values.mean(axis=0)
    distance = cdist(points, points)
    options = []
    misfits = []
    for lengthscale in stretch(points.shape[1]) * np.array(_LENGTHSCALES):
        spectrum, vectors = np.linalg.eigh(matern(distance / lengthscale))
        energy = (np.tensordot(vectors.T, values, 1) ** 2).mean(axis=1)
        for roughness in _ROUGHNESSES:
            variances = np.maximum(spectrum, 0) + roughness
            size = np.log((1 / variances) @ energy + 1e-300)
            misfits.append(len(points) * size + np.log(variances).sum())
            options.append(Texture(float(lengthscale), float(roughness)))
    return [options[row] for row in np.argmin(misfits, axis=0)]


class Emulator:
    """A Gaussian process for each output of `n x ... x k` values at `n x d` coordinates."""

    def __init__(self, points: Array, values: Array, textures: Sequence[Texture]) -> None:
        self._points = points
        self._mean = values.mean(axis=0)
        self._misses = np.empty((len(points), len(textures)))
        self._rough = np.empty(values.shape)
        self._ends = values.min(axis=0), values.max(axis=0)
        distance = cdist(points, points)
        self._fits = []
        grams = {length: matern(distance / length) for length in {it[0] for it in textures}}
        for texture in dict.fromkeys(textures):
            outputs = [k for k, own in enumerate(textures) if own == texture]
            gram = grams[texture.lengthscale] + texture.roughness * np.eye(len(points))
            whiten = dtrtri(cholesky(gram, lower=True, check_finite=False), lower=True)[0]
            white = whiten @ (values - self._mean)[..., outputs].reshape(len(points), -1)
            weights = whiten.T @ white
            self._rough[..., outputs] = texture.roughness * weights.reshape(*values.shape[:-1], -1)
            # The squared errors of predicting each point from the others, over their variance.
            misses = weights**2 / (whiten**2).sum(axis=0)[:, None]
            self._misses[:, outputs] = misses.reshape(len(points), -1, len(outputs)).mean(axis=1)
            self._fits.append((texture, outputs, whiten, weights))
        if len(points) < 3:
            self._misses = np.maximum(self._misses, 1.0)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the `n x ... x k` values at `n x d` coordinates, and their `n x k` doubt."""
        values = np.tile(self._mean, (len(points), *(1,) * self._mean.ndim))
        distance = cdist(points, self._points)
        crosses = {}
        # A cliff elsewhere says nothing of the error here, so the nearest points set its size.
        nearest = distance.min(axis=1, keepdims=True)
        votes = np.square(np.square((nearest + _GRAIN) / (distance + _GRAIN)))
        doubt = np.sqrt(votes @ self._misses / votes.sum(axis=1, keepdims=True))
        # Right beside a point, what was smoothed away there is put back.
        closeness = np.exp(-((nearest / _GRAIN) ** 2))
        values += (self._rough[distance.argmin(axis=1)].T * closeness[:, 0]).T
        for (lengthscale, _), outputs, whiten, weights in self._fits:
            if lengthscale not in crosses:
                crosses[lengthscale] = matern(distance / lengthscale)
            cross = crosses[lengthscale]
            values[..., outputs] += (cross @ weights).reshape(*values.shape[:-1], len(outputs))
            unexplained = np.maximum(1 - ((cross @ whiten.T) ** 2).sum(axis=1), 0)
            doubt[:, outputs] *= np.sqrt(unexplained[:, None] * (1 - closeness))
        # A cliff makes an interpolant ripple far beyond all that was seen.
        low, high = self._ends
        if len(self._points) >= 3:
            doubt = np.minimum(doubt, (high - low).reshape(-1, doubt.shape[1]).mean(axis=0) / 2)
        return np.clip(values, low - (high - low) / 4, high + (high - low) / 4), doubt

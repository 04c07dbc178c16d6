"""Keeps a search away from trials that no model explains."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array

_DIRECTIONS = 256
_TILT = 0.3
_ROUNDING = 1e-12
# A point may lie beyond the safe trials in this share of the directions that the edge may face.
_ACCEPTED_SHARE = 0.1


class Edge:
    """The unseen edge between the safe trials and a certified point that turned out unsafe.

    It may stand right behind the last safe trial, and face any way that parts the two. So no
    point may pass those trials along an axis that parts them, nor along most slanted directions.

    Args:
        safe: The `n x d` coordinates that had been measured safe by then.
        fall: The `d` coordinates of the unsafe point.
    """

    def __init__(self, safe: Array, fall: Array) -> None:
        nearest = cdist(fall[None], safe).argmin()
        step = fall - safe[nearest]
        rng = np.random.default_rng(0)
        sizes, tilts = rng.standard_normal((2, _DIRECTIONS, len(step)))
        # An edge may also lean along an axis that the step hardly moved on.
        tilts[:, step == 0] = 0.0
        slanted = step * np.abs(sizes) + _TILT * np.linalg.norm(step) * tilts
        self._along_axes = _Planes(np.diag(np.sign(step)), safe, fall)
        self._slanted = _Planes(slanted, safe, fall)

    def blocks(self, points: Array) -> Array:
        """Say which of `n x d` coordinates may lie beyond it."""
        passes_an_axis = self._along_axes.passed_by(points).any(axis=1)
        passed = self._slanted.passed_by(points)
        passes_many = passed.sum(axis=1) > _ACCEPTED_SHARE * passed.shape[1]
        return passes_an_axis | passes_many


class _Planes:
    """Of the planes with some normals that touch the safe points, those that part off the fall."""

    def __init__(self, normals: Array, safe: Array, fall: Array) -> None:
        offsets = (safe @ normals.T).max(axis=0) + _ROUNDING
        parts_them = normals @ fall > offsets
        self._normals = normals[parts_them]
        self._offsets = offsets[parts_them]

    def passed_by(self, points: Array) -> Array:
        """Return `n x planes` bools: `normal . point > offset`."""
        return points @ self._normals.T > self._offsets


def nearer_to(suspects: Array, safe: Array, points: Array) -> Array:
    """Say which of `n x d` points are nearer to a suspect than to any safe point."""
    if not len(suspects):
        return np.zeros(len(points), dtype=bool)
    if not len(safe):
        return np.ones(len(points), dtype=bool)
    to_suspect = cdist(points, suspects).min(axis=1)
    to_safe = cdist(points, safe).min(axis=1)
    return to_suspect < to_safe

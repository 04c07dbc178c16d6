"""Keeps a search away from trials that no model explains."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array

_DIRECTIONS = 256
_TILT = 0.3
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
        step = fall - safe[cdist(fall[None], safe)[0].argmin()]
        sizes, tilts = np.random.default_rng(0).standard_normal((2, _DIRECTIONS, len(step)))
        # An edge may also lean along an axis that the step hardly moved on.
        slanted = step * np.abs(sizes) + _TILT * np.linalg.norm(step) * tilts * (step != 0)
        self._sides = []
        for normals in (np.diag(np.sign(step)), slanted):
            furthest = (safe @ normals.T).max(axis=0)
            parts = normals @ fall > furthest + 1e-12
            self._sides.append((normals[parts], furthest[parts] + 1e-12))

    def blocks(self, points: Array) -> Array:
        """Say which of `n x d` coordinates may lie beyond it."""
        along, aslant = (points @ normals.T > furthest for normals, furthest in self._sides)
        return along.any(axis=1) | (aslant.sum(axis=1) > _ACCEPTED_SHARE * aslant.shape[1])


def nearer_to(suspects: Array, safe: Array, points: Array) -> Array:
    """Say which of `n x d` points are nearer to a suspect than to any safe point."""
    if not len(suspects) or not len(safe):
        return np.full(len(points), len(suspects) > 0)
    return cdist(points, suspects).min(axis=1) < cdist(points, safe).min(axis=1)

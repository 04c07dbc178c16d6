"""How the package addresses the points of a grid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, ArrayLike, as_points
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.space.labels import in_order

MAX_LISTED_POINTS = 4_000_000
# A share of the local step: wide enough for float32 copies of grid points.
_LOOKUP_TOLERANCE = 1e-3


class Lattice:
    """A grid in NumPy: `Grid.lattice`.

    A point's indices are a row of `d` positions on the axes. Its key is one sortable scalar,
    in the order of `Grid.points`.
    """

    def __init__(self, axes: tuple[Array, ...], names: tuple[str, ...]) -> None:
        self.axes, self.names, self.dim = axes, names, len(axes)
        self.shape = tuple(len(axis) for axis in axes)
        self.size = math.prod(self.shape)
        self._tolerances = tuple(_tolerances(axis) for axis in axes)
        self._strides = None
        if self.size < 2**63:
            self._strides = np.array([math.prod(self.shape[i + 1 :]) for i in range(self.dim)])

    def read(self, X: Any, name: str) -> Array:
        """Return a user's points as `n x d` numbers. Whatever has names is matched by name."""
        return as_points(in_order(X, self.names, name), name, self.dim)

    def coordinates(self, indices: Array) -> Array:
        """Return the `n x d` points at `n x d` indices."""
        points = np.empty(indices.shape)
        for i, axis in enumerate(self.axes):
            points[:, i] = axis[indices[:, i]]
        return points

    def nearest(self, points: Array) -> Array:
        """Return the indices of the grid points nearest to `n x d` points."""
        indices = np.empty(points.shape, dtype=np.int64)
        for i, axis in enumerate(self.axes):
            above = np.minimum(axis.searchsorted(points[:, i]), len(axis) - 1)
            below = np.maximum(above - 1, 0)
            closer_below = points[:, i] - axis[below] <= axis[above] - points[:, i]
            indices[:, i] = np.where(closer_below, below, above)
        return indices

    def shares(self, points: Array) -> Array:
        """Return positions that run from 0 to 1 along each axis, with all its steps equal."""
        shares = np.zeros(points.shape)
        for i, axis in enumerate(self.axes):
            if len(axis) > 1:
                below = np.clip(axis.searchsorted(points[:, i]) - 1, 0, len(axis) - 2)
                part = (points[:, i] - axis[below]) / (axis[below + 1] - axis[below])
                shares[:, i] = (below + part) / (len(axis) - 1)
        return shares

    def match(self, points: Array) -> tuple[Array, Array]:
        """Return the nearest indices, and which of the points are on the grid."""
        indices = self.nearest(points)
        gaps = np.abs(points - self.coordinates(indices))
        on_grid = np.ones(len(points), dtype=bool)
        for i, tolerances in enumerate(self._tolerances):
            on_grid &= gaps[:, i] <= tolerances[indices[:, i]]
        return indices, on_grid

    def locate(self, X: ArrayLike, name: str) -> Array:
        """Return the indices of a user's points, which must be on the grid."""
        points = self.read(X, name)
        indices, on_grid = self.match(points)
        if not on_grid.all():
            row = int(on_grid.argmin())
            raise ValueError(
                f"{name} holds {points[row].tolist()}, which is not on the grid. "
                f"The nearest grid point is {self.describe(indices[row])}."
            )
        return indices

    def keys(self, indices: Array) -> Array:
        """Return the `n` keys of `n x d` indices."""
        if self._strides is not None:
            return indices @ self._strides
        return np.ascontiguousarray(indices, dtype=">u4").view(f"S{4 * self.dim}").reshape(-1)

    def indices(self, keys: Array) -> Array:
        """Return the `n x d` indices of `n` keys."""
        if self._strides is not None:
            return keys[:, None] // self._strides % self.shape
        return np.ascontiguousarray(keys).view(">u4").reshape(-1, self.dim).astype(np.int64)

    def points(self, keys: Array) -> Array:
        """Return the `n x d` points of `n` keys."""
        return self.coordinates(self.indices(keys))

    def moved(self, indices: Array, moves: Array) -> Array:
        """Return `indices + moves`, stopped at the grid's edges."""
        return np.clip(indices + moves, 0, np.array(self.shape) - 1)

    def axis_moves(self) -> Array:
        """Return the changes of index that take one step up each axis, then one down each."""
        unit = np.eye(self.dim, dtype=np.int64)
        return np.concatenate([unit, -unit])

    def two_axis_moves(self) -> Array:
        """Return the changes of index that take one step along each of two axes."""
        unit = np.eye(self.dim, dtype=np.int64)
        first, second = (unit[rows] for rows in np.triu_indices(self.dim, 1))
        return np.concatenate([first + second, first - second, second - first, -first - second])

    def require_listable(self, who: str, advice: str) -> None:
        """Refuse a grid that is too large to list."""
        if self.size > MAX_LISTED_POINTS:
            raise TooLargeError(
                f"{who} lists the whole grid, and {self.size:,} points are too large for that "
                f"(the limit is {MAX_LISTED_POINTS:,}). {advice}"
            )

    def describe(self, index: Array) -> str:
        """Name one point by its parameters."""
        values = self.coordinates(np.reshape(index, (1, -1)))[0]
        # Adding 0 after rounding away linspace's dust prints 0 for -1e-17.
        values = [
            round(value, 12 - math.floor(math.log10(np.abs(axis).max() or 1))) + 0
            for value, axis in zip(values, self.axes, strict=True)
        ]
        pairs = zip(self.names, values, strict=True)
        return "(" + ", ".join(f"{name}={value:.10g}" for name, value in pairs) + ")"


def find_keys(sorted_keys: Array, keys: Array) -> tuple[Array, Array]:
    """Return each key's position in `sorted_keys`, and whether it is there."""
    positions = np.minimum(sorted_keys.searchsorted(keys), len(sorted_keys) - 1)
    if not len(sorted_keys):
        return positions, np.zeros(keys.shape, dtype=bool)
    return positions, sorted_keys[positions] == keys


def _tolerances(axis: Array) -> Array:
    if len(axis) == 1:
        return 1e-6 * np.abs(axis)
    steps = np.concatenate([[np.inf], np.diff(axis), [np.inf]])
    return _LOOKUP_TOLERANCE * np.minimum(steps[:-1], steps[1:])

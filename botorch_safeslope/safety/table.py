"""Dense numbers for the grid points that a search has touched."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.lattice import MAX_LISTED_POINTS

# Points times axes, since every point holds its indices and its neighbours.
MAX_TABLE_ENTRIES = 12_000_000
_UNKNOWN = -1


def with_rows(array: Array, rows: int, fill: Any = None) -> Array:
    """Return `array` with room for `rows` rows, growing geometrically."""
    if len(array) >= rows:
        return array
    grown = np.empty((max(rows, 2 * len(array)), *array.shape[1:]), dtype=array.dtype)
    grown[: len(array)] = array
    if fill is not None:
        grown[len(array) :] = fill
    return grown


def distinct(values: Array) -> Array:
    """Return the sorted distinct values; several times quicker than `np.unique` on few."""
    ordered = np.sort(values)
    first = np.ones(len(ordered), dtype=bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return ordered[first]


class PointTable:
    """Gives each touched point a slot `0, 1, ...`, so that sets and caches are plain arrays."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.size = 0
        self.indices = np.empty((0, grid.dim), dtype=np.int64)
        self.keys = grid.lattice.keys(self.indices)
        self._neighbours = np.empty((0, 2 * grid.dim), dtype=np.int64)
        unit = np.eye(grid.dim, dtype=np.int64)
        self._moves = np.concatenate([-unit, unit])
        self._last = np.array(grid.shape) - 1
        # Slot + 1 by key. Untouched pages of a zeroed array take no memory.
        small = grid.size <= MAX_LISTED_POINTS
        self._directory = np.zeros(grid.size, dtype=np.int64) if small else None
        self._sparse_directory: dict[Any, int] = {}

    def slots(self, keys: Array) -> Array:
        """Return the slots of the points with these keys, adding those that are new."""
        slots = self._find(keys)
        missing = slots < 0
        if missing.any():
            new_keys = keys[missing]
            self._add(distinct(new_keys))
            slots[missing] = self._find(new_keys)
        return slots

    def neighbours(self, slots: Array) -> Array:
        """Return `n x 2d` slots. Past the grid's edge, a point is its own neighbour."""
        found = self._neighbours.take(slots, axis=0)
        unopened = found[:, 0] == _UNKNOWN
        if unopened.any():
            fresh = slots[unopened]
            moved = self.indices[fresh][:, None] + self._moves
            moved = np.minimum(np.maximum(moved, 0), self._last).reshape(-1, self.grid.dim)
            opened = self.slots(self.grid.lattice.keys(moved)).reshape(len(fresh), -1)
            self._neighbours[fresh] = found[unopened] = opened
        return found

    def points(self, slots: Array) -> Array:
        """Return the `n x d` coordinates."""
        return self.grid.lattice.coordinates(self.indices.take(slots, axis=0))

    def _find(self, keys: Array) -> Array:
        if self._directory is not None:
            return self._directory[keys] - 1
        find = self._sparse_directory.get
        return np.fromiter((find(key, -1) for key in keys.tolist()), np.int64, len(keys))

    def _add(self, keys: Array) -> None:
        start, end = self.size, self.size + len(keys)
        if end * self.grid.dim > MAX_TABLE_ENTRIES:
            raise TooLargeError(
                f"The safe set and its rim are too large: they pass "
                f"{MAX_TABLE_ENTRIES // self.grid.dim:,} points. Use SafeSlopeLCB, which grows "
                "the set within a budget, or fewer hops, or a coarser grid."
            )
        self.indices = with_rows(self.indices, end)
        self.keys = with_rows(self.keys, end)
        self._neighbours = with_rows(self._neighbours, end)
        self.indices[start:end] = self.grid.lattice.indices(keys)
        self.keys[start:end] = keys
        self._neighbours[start:end] = _UNKNOWN
        if self._directory is not None:
            self._directory[keys] = np.arange(start + 1, end + 1)
        else:
            self._sparse_directory.update(zip(keys.tolist(), range(start, end), strict=True))
        self.size = end

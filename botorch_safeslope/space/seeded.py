"""A grid together with the seeds that lie between its points."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array, ArrayLike
from botorch_safeslope.space.grid import Lattice


class SeededLattice(Lattice):
    """Seed number `i` has the indices `(shape[0] + i, 0, ..., 0)`, so its key follows the grid's.

    A move from it leads to a corner of its cell. No move leads to it.

    Attributes:
        between: The `k x d` seeds that are off the grid.
    """

    def __init__(self, lattice: Lattice, between: Array) -> None:
        super().__init__(lattice.axes, lattice.names)
        self.between = between
        self._grid = lattice

    def coordinates(self, indices: Array) -> Array:
        is_seed = indices[:, 0] >= self.shape[0]
        points = super().coordinates(np.where(is_seed[:, None], 0, indices))
        points[is_seed] = self.between[indices[is_seed, 0] - self.shape[0]]
        return points

    def indices(self, keys: Array) -> Array:
        indices = super().indices(keys)
        if self._strides is not None:
            indices[:, 0] = keys // self._strides[0]
        return indices

    def match(self, points: Array) -> tuple[Array, Array]:
        indices, is_found = super().match(points)
        tolerances = self.tolerances(self.nearest(self.between))
        for number, seed in enumerate(self.between):
            is_this = ~is_found & (np.abs(points - seed) <= tolerances[number]).all(axis=1)
            indices[is_this] = 0
            indices[is_this, 0] = self.shape[0] + number
            is_found |= is_this
        return indices, is_found

    def neighbours(self, keys: Array) -> Array:
        neighbours = super().neighbours(keys)
        first_seed = [self.shape[0]] + [0] * (self.dim - 1)
        is_seed = keys >= self.keys(np.array([first_seed]))
        if is_seed.any():
            neighbours[is_seed] = self._corners(self.points(keys[is_seed]))
        return neighbours

    def _corners(self, seeds: Array) -> Array:
        """Return `k x 2d` keys: the nearest point, with one axis rounded down or else up."""
        nearest = self.nearest(seeds)
        offsets = self._grid.coordinates(nearest) - seeds
        is_wrong_side = np.hstack([offsets > 0, offsets < 0])
        is_on_axis = np.tile(np.abs(offsets) <= self.tolerances(nearest), 2)
        keys = self.keys(nearest)
        return np.where(is_wrong_side | is_on_axis, self._grid.neighbours(keys), keys[:, None])


def with_seeds(lattice: Lattice, seeds: ArrayLike) -> Lattice:
    """Return a lattice that holds all `n x d` seeds, which must lie inside the grid's box."""
    points = lattice.read(seeds, "seeds")
    indices, on_grid = lattice.match(points)
    if on_grid.all():
        return lattice
    low, high = np.array([axis[[0, -1]] for axis in lattice.axes]).T
    slack = lattice.tolerances(indices)
    is_outside = (points < low - slack) | (points > high + slack)
    if is_outside.any():
        row, axis = np.argwhere(is_outside)[0]
        raise ValueError(
            f"seeds holds {points[row].tolist()}, which lies outside the grid's box: "
            f"{lattice.names[axis]} runs from {low[axis]:g} to {high[axis]:g}. Widen the grid."
        )
    return SeededLattice(lattice, np.unique(points[~on_grid], axis=0))

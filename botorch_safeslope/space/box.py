"""A BoTorch user's box: points in their units and dtype, positions from 0 to 1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_bounds
from botorch_safeslope.space.domain import Domain

# Further out than this a point tells nothing of the box, and its distances could overflow.
_FARTHEST = 1e6


class Box:
    """`2 x d` bounds, with the dtype and device of the tensor `like` (else float64, CPU).

    A column whose two bounds are equal is fixed, and counted in the size of its value.
    """

    def __init__(self, bounds: ArrayLike, like: Any) -> None:
        self.low, self.high = as_bounds(bounds, or_equal=True)
        self.dim, self._is_fixed = len(self.low), self.low == self.high
        self.sides = np.where(
            self._is_fixed, np.where(self.low, abs(self.low), 1), self.high - self.low
        )
        self.dtype, self.device = torch.float64, torch.device("cpu")
        self.dtype, self.device = self._format(like)
        # Rounding to the dtype may push a wall outward. Then its neighbour is the last point in.
        walls = torch.from_numpy(np.stack([self.low, self.high])).to(self.dtype)
        outside = np.stack(
            [walls[0].double().numpy() < self.low, walls[1].double().numpy() > self.high]
        )
        walls = torch.where(
            torch.from_numpy(outside & ~self._is_fixed), walls.nextafter(walls.flip(0)), walls
        )
        self._walls = walls.double().numpy()

    def positions(self, points: Array) -> Array:
        """Scale `... x d` points, so that the box becomes the unit cube."""
        return ((points - self.low) / self.sides).clip(-_FARTHEST, _FARTHEST)

    def points(self, positions: Array, fixed: Mapping[int, float] | None = None) -> Array:
        """Return the points inside the box that the dtype can hold, nearest to some positions."""
        points = self.rounded(self.low + positions * self.sides).clip(*self._walls)
        if fixed:
            points[:, list(fixed)] = self.rounded(np.array(list(fixed.values())))
        return points

    def domain(self, fixed: Mapping[int, float]) -> Domain:
        """Return the positions that the dtype can hold, with some columns at given values."""
        free = ~np.isin(np.arange(self.dim), list(fixed)) & ~self._is_fixed
        held = self.positions(np.array([fixed.get(axis, 0.0) for axis in range(self.dim)]))
        return Domain(
            free,
            np.zeros(self.dim, dtype=int),
            lambda positions: self.positions(self.points(np.where(free, positions, held))),
        )

    def rounded(self, points: Array) -> Array:
        """Return what the dtype makes of some points, as float64."""
        return torch.from_numpy(points).to(self.dtype).double().numpy()

    def contains(self, points: Array) -> Array:
        """Say which of `n x d` points lie inside, as far as the dtype can tell."""
        points = self.rounded(points)
        inside = points == points.clip(self.rounded(self.low), self.rounded(self.high))
        return np.asarray(inside.all(axis=1))

    def among(self, points: Array, others: Array) -> Array:
        """Say which of `n x d` points are rows of `others`, as far as the dtype can tell."""
        row = np.dtype((np.void, 8 * self.dim))
        # Adding 0.0 gives -0.0 the bytes of 0.0.
        first, second = (
            np.ascontiguousarray(self.rounded(part) + 0.0).view(row).ravel()
            for part in (points, others)
        )
        return np.isin(first, second)

    def tensor(self, values: Array, like: Any = None) -> Tensor:
        """Return values in the dtype and on the device of `like`, or else in the box's."""
        dtype, device = self._format(like)
        return torch.tensor(values, dtype=dtype, device=device)

    def _format(self, like: Any) -> tuple[torch.dtype, torch.device]:
        if not isinstance(like, Tensor):
            return self.dtype, self.device
        return like.dtype if like.is_floating_point() else self.dtype, like.device

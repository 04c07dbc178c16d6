"""A BoTorch user's box: points in their units and dtype, positions from 0 to 1."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_bounds, as_count, as_number
from botorch_safeslope.space.axes import Axes
from botorch_safeslope.space.domain import Domain

# Further out than this a point tells nothing of the box, and its distances could overflow.
_FARTHEST = 1e6
# As a share of a side. Lists are often made in float32.
_SAME = 1e-6


class Box(Axes):
    """`2 x d` bounds, with the dtype and device of the tensor `like` (else float64, CPU).

    A column whose two bounds are equal is fixed, and counted in the size of its value. A
    category's position is its number. The other arguments are those of `SafeGuard`.

    Attributes:
        notches: By column, the values that trials step between. Only `levels` are rounded to.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        like: Any,
        cat_dims: Any = None,
        discrete_dims: Any = None,
        target_fidelities: Any = None,
    ) -> None:
        self.low, self.high = as_bounds(bounds, or_equal=True)
        self.dim = len(self.low)
        is_fixed = self.low == self.high
        sizes = np.where(self.low == 0, 1, abs(self.low))
        self.sides = np.where(is_fixed, sizes, self.high - self.low)
        self.dtype = torch.float64
        self.device = torch.device("cpu")
        self.dtype, self.device = self._format(like)
        self._walls = self._inner_walls(is_fixed)
        self.categories = self._by_column(cat_dims, "cat_dims")
        self.levels = self._by_column(discrete_dims, "discrete_dims")
        self.notches = self.levels
        self._stated = set(self.levels)
        self.targets = {
            column: as_number(value, "A target fidelity")
            for column, value in self._by_column(target_fidelities, "target_fidelities").items()
        }
        for column in self.categories:
            if column in self.levels or column in self.targets:
                raise ValueError(f"Column {column} is in cat_dims, so it can be of no other kind.")
        self.options = np.array([len(self.categories.get(it, ())) for it in range(self.dim)])
        self.is_ordered = ~np.isin(np.arange(self.dim), [*self.categories, *self.targets])
        self.is_free = self.is_ordered & ~is_fixed

    def _inner_walls(self, is_fixed: Array) -> Array:
        """Return the `2 x d` outermost values of the dtype that lie in the box."""
        walls = torch.from_numpy(np.stack([self.low, self.high])).to(self.dtype)
        low, high = walls.double().numpy()
        # Rounding may push a wall outward. Then its neighbour is the last point in.
        is_outside = np.stack([low < self.low, high > self.high]) & ~is_fixed
        inward = walls.nextafter(walls.flip(0))
        return torch.where(torch.from_numpy(is_outside), inward, walls).double().numpy()

    def with_fidelities(self, named: Mapping[int, Array]) -> Box:
        """Return the box with further values, by column, that a fidelity is known to take.

        A fidelity is rounded to such values, since one just short of the target may well be run
        on the rig. A column in `discrete_dims` keeps the values that were stated.
        """
        box = copy.copy(self)
        box.levels = dict(self.levels)
        for column in (self.targets.keys() & named.keys()) - self._stated:
            target = self.targets[column]
            values = self.rounded(named[column])
            low, high = self.rounded(np.array([self.low[column], self.high[column]]))
            is_other = np.abs(values - target) > _SAME * self.sides[column]
            others = values[is_other & (low <= values) & (values <= high)]
            box.levels[column] = np.union1d(self.levels.get(column, [target]), others)
        return box

    def positions(self, points: Array) -> Array:
        """Scale `n x d` points, so that the box becomes the unit cube."""
        positions = ((points - self.low) / self.sides).clip(-_FARTHEST, _FARTHEST)
        for column, codes in self.categories.items():
            is_code = np.isclose(points[..., column, None], codes, rtol=1e-6, atol=1e-9)
            is_known = is_code.any(axis=-1)
            if not is_known.all():
                raise ValueError(
                    f"Column {column} has the value {points[..., column][~is_known][0]:g}, which "
                    f"is none of its categories in cat_dims, {codes.tolist()!s:.100}."
                )
            positions[..., column] = is_code.argmax(axis=-1)
        return positions

    def points(self, positions: Array, fixed: Mapping[int, float] | None = None) -> Array:
        """Return the points inside the box that may be tried, nearest to `n x d` positions."""
        points = self.rounded(self.low + positions * self.sides)
        points = self.on_levels(points.clip(*self._walls))
        for column, codes in self.categories.items():
            numbers = positions[:, column].round().clip(0, len(codes) - 1)
            points[:, column] = codes[numbers.astype(int)]
        if fixed:
            points[:, list(fixed)] = self.rounded(np.array(list(fixed.values())))
        return points

    def on_levels(self, points: Array) -> Array:
        """Return `n x d` points with each discrete column at its nearest value."""
        points = points.copy()
        for column, levels in self.levels.items():
            points[:, column] = levels[_nearest(levels, points[:, column])]
        return points

    def is_on_levels(self, points: Array) -> Array:
        """Say which of `n x d` points have each discrete column at one of its values."""
        gaps = np.abs(points - self.on_levels(points))
        return (gaps <= _SAME * self.sides).all(axis=1)

    def is_trial(self, points: Array) -> Array:
        """Say which of `n x d` points are at the target fidelity. The others are simulations."""
        columns = list(self.targets)
        gaps = np.abs(points[:, columns] - list(self.targets.values()))
        return (gaps <= _SAME * self.sides[columns]).all(axis=1)

    def free_values(self, positions: Array) -> tuple[Array, Array, Array]:
        values = (self.low + positions * self.sides)[:, self.is_free]
        widths = np.broadcast_to(self.sides[self.is_free], values.shape)
        return values, widths, np.stack([self.low, self.high])[:, self.is_free]

    def free_positions(self, values: Array) -> Array:
        return (values - self.low[self.is_free]) / self.sides[self.is_free]

    def gaps(self, positions: Array) -> Array:
        gaps = np.zeros(positions.shape)
        for column, levels in self.notches.items():
            at = (levels - self.low[column]) / self.sides[column]
            steps = np.maximum(np.diff(at, prepend=at[0]), np.diff(at, append=at[-1]))
            gaps[:, column] = steps[_nearest(at, positions[:, column])]
        return gaps

    def domain(self, fixed: Mapping[int, float]) -> Domain:
        """Return the positions of the points that may be tried, with some columns at values."""
        is_open = ~np.isin(np.arange(self.dim), list(fixed))
        return Domain(
            self.is_free & is_open,
            np.where(is_open, self.options, 0),
            lambda positions: self.positions(self.points(positions, fixed)),
            self.gaps,
        )

    def _by_column(self, given: Any, name: str) -> dict[int, Array]:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{name} must map columns to their values, got {given!r:.80}.")
        found = {}
        for key, values in (given or {}).items():
            index = as_count(key, f"A column of {name}", least=-self.dim, most=self.dim - 1)
            column = index % self.dim
            found[column] = self.rounded(np.unique(as_array(values, name)))
            ends = self.rounded(np.array([self.low[column], self.high[column]]))
            if not len(found[column]) or (found[column] != found[column].clip(*ends)).any():
                raise ValueError(f"{name} must give column {column} values within its bounds.")
        return found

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
        dtype = like.dtype if like.is_floating_point() else self.dtype
        return dtype, like.device


def _nearest(levels: Array, values: Array) -> Array:
    """Return, for each value, the index of the nearest of some rising levels."""
    midpoints = (levels[1:] + levels[:-1]) / 2
    return midpoints.searchsorted(values)

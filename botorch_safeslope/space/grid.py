"""A product grid that is never listed unless someone asks for it, and how it is addressed."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_bounds, as_count, as_points
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.space.labels import default_names, in_order

MAX_AXIS_POINTS = 10_000_000
MAX_LISTED_POINTS = 4_000_000
# A share of the local step, within which a coordinate matches a grid value.
_LOOKUP_TOLERANCE = 1e-3


class Grid:
    """The product of `d` axes. Neighbours differ by one step along one axis.

    Only the axes are stored, so a grid may have more than `2**63` points. Wherever points on a
    grid are taken, a dict, a pandas Series or a DataFrame is matched to the axes by name.

    Args:
        axes: `d` vectors of strictly increasing values, in the parameters' own units.
            Steps may be uneven.
        names: One name for each parameter, for messages, tables and plots.
            The default is `x1`, `x2` and so on.
    """

    def __init__(self, axes: Iterable[ArrayLike], *, names: Sequence[str] | None = None) -> None:
        if not isinstance(axes, Iterable):
            raise TypeError(f"axes must be a list of vectors, got {axes!r:.80}.")
        checked = tuple(_checked_axis(axis, f"axes[{i}]") for i, axis in enumerate(axes))
        if not checked:
            raise ValueError("axes is empty; a grid needs at least one axis.")
        self.lattice = Lattice(checked, _checked_names(names, len(checked)))

    @classmethod
    def linspace(
        cls, bounds: ArrayLike, steps: int | Sequence[int], *, names: Sequence[str] | None = None
    ) -> Grid:
        """Build an even grid.

        Args:
            bounds: `2 x d`: the lower ends, then the upper ends. Both are on the grid.
            steps: The number of points on every axis, or `d` such numbers.
            names: One name for each parameter.
        """
        lower, upper = as_bounds(bounds)
        given = steps.tolist() if isinstance(steps, Tensor | np.ndarray) else steps
        counts = list(given) if isinstance(given, Iterable) else [given] * len(lower)
        if len(counts) != len(lower):
            raise ValueError(f"steps must be one number or {len(lower)}, got {len(counts)}.")
        counts = [as_count(count, "steps", least=2, most=MAX_AXIS_POINTS) for count in counts]
        return cls(map(np.linspace, lower, upper, counts), names=names)

    @property
    def axes(self) -> tuple[Tensor, ...]:
        """The `d` axes."""
        return tuple(torch.tensor(axis) for axis in self.lattice.axes)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self.lattice.names

    @property
    def dim(self) -> int:
        """The number of axes, `d`."""
        return self.lattice.dim

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return self.lattice.shape

    @property
    def size(self) -> int:
        """The number of points, `N`."""
        return self.lattice.size

    @property
    def bounds(self) -> Tensor:
        """`2 x d`: the first and the last value of each axis."""
        ends = [(axis[0], axis[-1]) for axis in self.lattice.axes]
        return torch.from_numpy(np.column_stack(ends))

    @property
    def points(self) -> Tensor:
        """All `N x d` points, last axis fastest. Refused above four million points."""
        self.lattice.require_listable("Grid.points", "Use `nearest`, or a state's `safe_points`.")
        return torch.from_numpy(self.lattice.points(np.arange(self.size)))

    def nearest(self, X: ArrayLike) -> Tensor:
        """Return the `n x d` grid points nearest to the `n x d` points `X`."""
        indices = self.lattice.nearest(self.lattice.read(X, "X"))
        return torch.from_numpy(self.lattice.coordinates(indices))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and self.lattice.shape == other.lattice.shape
            and all(map(np.array_equal, self.lattice.axes, other.lattice.axes))
        )

    def __hash__(self) -> int:
        return hash(self.lattice.shape)

    def __repr__(self) -> str:
        return f"Grid(shape={self.lattice.shape}, names={self.lattice.names})"


def checked_grid(grid: object) -> Grid:
    """Return `grid` if it is one."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, got {type(grid).__name__}.")
    return grid


def _checked_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    if names is None:
        return default_names(dim)
    ordered = isinstance(names, Collection) and not isinstance(names, str | Set)
    if not ordered or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"names must be a list of non-empty strings, got {names!r:.80}.")
    if len(names) != dim or len(set(names)) != dim:
        raise ValueError(f"names must hold {dim} distinct names, got {list(names)}.")
    return tuple(names)


def _checked_axis(values: ArrayLike, name: str) -> Array:
    axis = as_array(values, name)
    if axis.ndim != 1 or axis.size == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {axis.shape}.")
    if axis.size > MAX_AXIS_POINTS:
        raise TooLargeError(f"{name} has {axis.size:,} values; the limit is {MAX_AXIS_POINTS:,}.")
    steps = np.diff(axis)
    if (steps <= 0).any():
        at = int((steps <= 0).argmax())
        fault = "repeated" if steps[at] == 0 else "unsorted"
        raise ValueError(
            f"{name} must be strictly increasing, but has {fault} values: "
            f"{axis[at]:g} is followed by {axis[at + 1]:g}."
        )
    return axis


class Lattice:
    """A grid in NumPy: `Grid.lattice`.

    A point's indices are a row of `d` positions on the axes. Its key is one sortable scalar,
    in the order of `Grid.points`.
    """

    def __init__(self, axes: tuple[Array, ...], names: tuple[str, ...]) -> None:
        self.axes = axes
        self.names = names
        self.dim = len(axes)
        self.shape = tuple(len(axis) for axis in axes)
        self.size = math.prod(self.shape)
        # One step along each axis, as a share of it; 0 along an axis with one value.
        self.step_shares = np.array([1 / (count - 1) if count > 1 else 0.0 for count in self.shape])
        self._tolerances = tuple(_tolerances(axis) for axis in axes)
        self._strides = None
        if self.size < 2**63:
            self._strides = np.array([math.prod(self.shape[i + 1 :]) for i in range(self.dim)])

    def read(self, X: Any, name: str) -> Array:
        """Return a user's points as `n x d` numbers. Whatever has names is matched by name."""
        return as_points(in_order(X, self.names, name), name, self.dim)

    def coordinates(self, indices: Array) -> Array:
        """Return the `n x d` points at `n x d` indices."""
        return np.column_stack([axis[indices[:, i]] for i, axis in enumerate(self.axes)])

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
        return indices, (gaps <= self.tolerances(indices)).all(axis=1)

    def tolerances(self, indices: Array) -> Array:
        """Return how far `n x d` coordinates may be from those at these indices, and match."""
        return np.column_stack([axis[indices[:, i]] for i, axis in enumerate(self._tolerances)])

    def keys_among(self, points: Array) -> Array:
        """Return the sorted keys of those of `n x d` points that are on the grid."""
        indices, on_grid = self.match(points)
        return np.unique(self.keys(indices[on_grid]))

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

    def neighbours(self, keys: Array) -> Array:
        """Return `n x 2d` keys: one step down each axis, and then up each, stopped at the edges."""
        indices = self.indices(keys)
        top = np.array(self.shape) - 1
        if self._strides is None:
            moved = np.clip(indices[:, None] - self.axis_moves(), 0, top)
            return self.keys(moved.reshape(-1, self.dim)).reshape(-1, 2 * self.dim)
        down = np.where(indices > 0, -self._strides, 0)
        up = np.where(indices < top, self._strides, 0)
        return keys[:, None] + np.hstack([down, up])

    def axis_moves(self) -> Array:
        """Return the changes of index that take one step up each axis, then one down each."""
        unit = np.eye(self.dim, dtype=np.int64)
        return np.concatenate([unit, -unit])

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


def sorted_distinct(keys: Array) -> Array:
    """Return what `np.unique` does. Keys come in sorted runs, which a stable sort merges fast."""
    keys = np.sort(keys, kind="stable")
    is_first = np.ones(len(keys), dtype=bool)
    is_first[1:] = keys[1:] != keys[:-1]
    return keys[is_first]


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
    shortest = np.minimum(steps[:-1], steps[1:])
    in_float32 = np.minimum(np.finfo(np.float32).eps * np.abs(axis), shortest / 4)
    return np.maximum(_LOOKUP_TOLERANCE * shortest, in_float32)

"""A product grid that is never listed unless someone asks for it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence, Set

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_bounds, as_count
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.space.labels import default_names
from botorch_safeslope.space.lattice import Lattice

MAX_AXIS_POINTS = 10_000_000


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
        self.lattice = Lattice(checked, checked_names(names, len(checked)))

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
        return torch.from_numpy(np.array([axis[[0, -1]] for axis in self.lattice.axes]).T.copy())

    @property
    def points(self) -> Tensor:
        """All `N x d` points, last axis fastest. Refused above four million points."""
        self.lattice.require_listable("Grid.points", "Use `nearest`, or a state's `safe_points`.")
        return torch.from_numpy(self.lattice.points(np.arange(self.size)))

    def nearest(self, X: ArrayLike) -> Tensor:
        """Return the `n x d` grid points nearest to the `n x d` points `X`."""
        return torch.from_numpy(
            self.lattice.coordinates(self.lattice.nearest(self.lattice.read(X, "X")))
        )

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


def checked_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    """Return `dim` distinct parameter names."""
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

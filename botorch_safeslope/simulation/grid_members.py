"""The members of a lone simulator on a grid, read from the simulator's values at grid points.

Members look at nearly the same places, so interpolating between grid points lets them share
their calls: the simulator runs once at a point, however many members there are.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.perturbation import perturb
from botorch_safeslope.simulation.uncertain import balanced_scores
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.lattice import MAX_LISTED_POINTS, Lattice

MEMBERS = 128
# The grid is continued by this many widths, since a plant's cliff may lie beyond it in the model.
_CONTINUATION = 4.0


def with_members(simulation: CachedSimulators, grid: Grid, error: float) -> CachedSimulators:
    """Return the simulators with `MEMBERS` more columns. Later calls share their cache."""
    if (grid, error) not in simulation.derived:
        simulation.derived[grid, error] = _PerturbedSimulators(simulation, grid, error)
    return simulation.derived[grid, error]


class _PerturbedSimulators(CachedSimulators):
    def __init__(self, source: CachedSimulators, grid: Grid, error: float) -> None:
        self._source, self._bounds, self._error = source, grid.bounds.numpy(), error
        self._axes = grid.lattice.axes
        axes = (_continued_axis(source, grid, axis) for axis in range(grid.dim))
        self._lattice = Lattice(tuple(axes), grid.names)
        super().__init__(source._simulator, None)

    def _empty_cache(self) -> None:
        super()._empty_cache()
        self._table: tuple[Array, Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_table": None}

    def _simulate(self, points: Array) -> Array:
        given, lattice = self._source.values(points), self._lattice
        widths = np.zeros_like(points)
        for i, axis in enumerate(self._axes):
            if len(axis) > 1:
                widths[:, i] = np.interp(points[:, i], axis, np.gradient(axis)) * (len(axis) - 1)
        moved = perturb(points, widths, self._bounds, _scores(lattice.dim), self._error)
        at = np.stack(
            [np.interp(moved[..., i], a, np.arange(len(a))) for i, a in enumerate(lattice.axes)], -1
        )
        if lattice.size <= MAX_LISTED_POINTS:
            return np.hstack([given, self._interpolate(at)])
        # Here few points would be shared, so each member reads one corner of its cell.
        dither = np.random.default_rng(0).random(at.shape[1:])
        corners = lattice.coordinates((at + dither).astype(int).reshape(-1, lattice.dim))
        return np.hstack([given, self._run_source(corners).reshape(at.shape[:2])])

    def _interpolate(self, at: Array) -> Array:
        """Interpolate linearly at `... x d` fractional indices, from `d + 1` corners of a cell."""
        lattice, fractions = self._lattice, at % 1
        strides = lattice.keys(np.eye(lattice.dim, dtype=int))
        order = np.argsort(-fractions, axis=-1)
        fractions = np.take_along_axis(fractions, order, -1)
        weights = -np.diff(fractions, axis=-1, prepend=1, append=0)
        first = lattice.keys(at.astype(int))[..., None]
        keys = np.concatenate([first, first + (strides[order] * (fractions > 0)).cumsum(-1)], -1)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(weights > 0, weights * self._at_keys(keys), 0).sum(axis=-1)

    def _at_keys(self, keys: Array) -> Array:
        lattice = self._lattice
        values, known = self._table = self._table or (
            np.zeros(lattice.size),
            np.zeros(lattice.size, dtype=bool),
        )
        if len(new := np.unique(keys[~known[keys]])):
            values[new] = self._run_source(lattice.coordinates(lattice.indices(new)))
            known[new] = True
        return values[keys]

    def _run_source(self, points: Array) -> Array:
        """Return the simulator's values. Where it raises beyond the grid, the edge stands in."""
        try:
            return self._source.values(points)[:, 0]
        except SimulatorError:
            inside = points.clip(*self._bounds)
            if (inside == points).all():
                raise
        if len(points) == 1:
            return self._source.values(inside)[:, 0]
        return np.concatenate([self._run_source(half) for half in np.array_split(points, 2)])


@cache
def _scores(dim: int) -> Array:
    return balanced_scores(MEMBERS, 2 * dim + 1, np.random.default_rng(0))


def _continued_axis(simulation: CachedSimulators, grid: Grid, index: int) -> Array:
    """Continue an axis at both ends in growing steps, but not through zero."""
    axis, parts = grid.lattice.axes[index], []
    if len(axis) == 1:
        return axis
    for end, inner in ((axis[0], axis[1]), (axis[-1], axis[-2])):
        # A step is longer by twice the widths that it lies beyond the end.
        growth = 1 + 2 / (len(axis) - 1)
        count = math.ceil(math.log(1 + 2 * _CONTINUATION, growth))
        beyond = end + (end - inner) * np.cumsum(growth ** np.arange(min(count, len(axis) * 2)))
        beyond = beyond[beyond * end > 0] if axis[0] * axis[-1] >= 0 else beyond
        points = np.tile([line[len(line) // 2] for line in grid.lattice.axes], (3, 1))
        points[:, index] = inner, end, end + 1e-6 * (end - inner)
        parts.append(beyond if len(beyond) and _is_defined(simulation, points) else beyond[:0])
    return np.concatenate([parts[0][::-1], axis, parts[1]])


def _is_defined(simulation: CachedSimulators, points: Array) -> bool:
    """Given points before, on and just beyond an edge, say whether the simulator goes on there."""
    try:
        inner, edge, outside = simulation.values(points)[:, 0]
    except SimulatorError:
        return False
    # A cliff does not begin exactly on the edge, but a penalty for leaving the range does.
    allowed = abs(inner - edge) + 1e-3 * abs(edge) if np.isfinite([inner, edge]).all() else np.inf
    return bool(np.isinf(allowed) or abs(outside - edge) <= allowed)

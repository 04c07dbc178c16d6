"""Which grid points a safe search can ever reach, and what the grid itself costs."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import torch
from botorch.models.model import Model
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from botorch_safeslope.acquisition.moments import ModelMoments
from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.checks import (
    Array,
    ArrayLike,
    as_array,
    as_flag,
    as_number,
    as_positive,
    as_values,
)
from botorch_safeslope.space.grid import Grid, checked_grid
from botorch_safeslope.theory.convergence import beta_m


def rise_bounds(
    model: Model,
    grid: Grid,
    step: int,
    *,
    delta_m: float = 0.1,
    fixed_features: Mapping[int, float] | None = None,
) -> Tensor:
    """Return SafeSlope's bounds on `|f(x') - f(x)|` at one step, for the whole grid.

    Args:
        model: The GP that SafeSlope was given at that step.
        grid: The search space.
        step: The step, from 1.
        delta_m: As for `SafeSlope`.
        fixed_features: As for `SafeSlope`.

    Returns:
        `N x d`, in the values' units. Entry `(j, i)` is for `grid.points[j]` and the next point
        up along axis `i`. It is inf where there is none.
    """
    multiplier = math.sqrt(beta_m(step, grid, delta_m=delta_m))
    below, axis, above = _edges(grid)
    moments = ModelMoments(ExactPosterior(model, grid.dim, fixed_features), grid.lattice)
    change, sd = moments.across(below, above)
    rises = np.full((grid.size, grid.dim), np.inf)
    rises[below, axis] = np.abs(change) + multiplier * sd
    return torch.from_numpy(rises)


def reach(
    grid: Grid,
    seeds: ArrayLike,
    threshold: float,
    *,
    values: ArrayLike,
    rises: ArrayLike,
    epsilon: float = 0.0,
    maximize: bool = False,
) -> Tensor:
    """Apply the reachability operator once, and return `n x d` points in the grid's order.

    They are the `seeds`, and each neighbour `x'` of a seed `x` with
    `f(x) + rise(x, x') + epsilon <= threshold`.

    Args:
        grid: The search space.
        seeds: `k x d` grid points.
        threshold: Safe means `f <= threshold`.
        values: The `N` true values of `f`, in the order of `grid.points`.
        rises: The `N x d` result of `rise_bounds`, or those of a run's `T` steps, `T x N x d`.
            Of several, the least counts, as in a nested run.
        epsilon: How closely `f` is taken to be learned, in its units.
        maximize: Mirror everything: safe means `f >= threshold`.
    """
    return _spread(grid, seeds, threshold, values, rises, epsilon, maximize, hops=1)


def closure(
    grid: Grid,
    seeds: ArrayLike,
    threshold: float,
    *,
    values: ArrayLike,
    rises: ArrayLike,
    epsilon: float = 0.0,
    maximize: bool = False,
) -> Tensor:
    """Apply `reach`, with the same arguments, until it adds nothing.

    While its bounds on values hold, a nested run stays inside the closure of its own `rises`
    with `epsilon=0`.
    """
    return _spread(grid, seeds, threshold, values, rises, epsilon, maximize, hops=math.inf)


def discretization_bound(grid: Grid, lipschitz: float) -> float:
    """Bound how much worse the grid's best value is than the best one within the grid's bounds.

    The bound is `lipschitz` times half the diagonal of the largest cell, which on an even
    grid is `lipschitz * step * sqrt(d) / 2`. It ignores safety.

    Args:
        grid: The search space.
        lipschitz: In the values' units per Euclidean distance in the axes' units.
    """
    steps = [np.diff(axis).max(initial=0) for axis in checked_grid(grid).lattice.axes]
    return as_positive(lipschitz, "lipschitz", or_zero=True) * math.hypot(*steps) / 2


def _edges(grid: Grid) -> tuple[Array, Array, Array]:
    """Return each pair of neighbours: the lower one's number, the axis, the upper one's number."""
    checked_grid(grid).lattice.require_listable("Reachability", "Use a coarser grid.")
    indices = grid.lattice.indices(np.arange(grid.size))
    below, axis = np.nonzero(indices < np.array(grid.shape) - 1)
    return below, axis, below + grid.lattice.keys(np.eye(grid.dim, dtype=np.int64))[axis]


def _spread(
    grid: Grid,
    seeds: ArrayLike,
    threshold: float,
    values: ArrayLike,
    rises: ArrayLike,
    epsilon: float,
    maximize: bool,
    hops: float,
) -> Tensor:
    below, axis, above = _edges(grid)
    starts = np.unique(grid.lattice.keys(grid.lattice.locate(seeds, "seeds")))
    if not len(starts):
        raise ValueError("seeds is empty; give at least one point.")
    sign = -1.0 if as_flag(maximize, "maximize") else 1.0
    room = sign * (as_number(threshold, "threshold") - as_values(values, "values", grid.size))
    room -= as_positive(epsilon, "epsilon", or_zero=True)

    sources = np.concatenate([below, above])
    targets = np.concatenate([above, below])
    passes = np.tile(_least_rises(rises, grid)[below, axis], 2) <= room[sources]
    ends = np.array([sources[passes], targets[passes]], dtype=np.int32)  # SciPy 1.14 needs int32.
    moves = (np.ones(passes.sum()), tuple(ends))
    graph = csr_array(moves, shape=(grid.size, grid.size))
    distance = dijkstra(graph, indices=starts, min_only=True, limit=hops)
    return grid.points[np.isfinite(distance)]


def _least_rises(rises: ArrayLike, grid: Grid) -> Array:
    array = as_array(rises, "rises", finite=False)
    if array.ndim > 3 or array.shape[-2:] != (grid.size, grid.dim) or not array.size:
        raise ValueError(
            f"rises must have shape {grid.size} x {grid.dim}, or be a list of such, "
            f"got {array.shape}."
        )
    if not (array >= 0).all():
        raise ValueError("rises holds NaN or negative numbers; each bounds an absolute change.")
    return array.reshape(-1, grid.size, grid.dim).min(axis=0)

"""The rules that grow a safe set. Each returns the moves that more data might still certify."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.safe_set import SafeSet

_POINTS_PER_ROUND = 6
# Best-first growth drops the least promising points past this many, so steps stay quick.
MAX_KEPT_POINTS = 4_000
_DISTANCES_PER_BLOCK = 2**17


class Rim(NamedTuple):
    """Moves from safe points (`sources`) to uncertified ones (`targets`).

    `hopeful` marks those that pass the rule with `l` for `u`: their sources are the expanders.
    """

    sources: Array
    targets: Array
    hopeful: Array


def grow_by_slopes(safe: SafeSet, hops: int | None) -> Rim:
    """SafeSlope: add each neighbour with `u(x) + rise(x, x') <= h`, `hops` times over."""
    tried = []
    frontier = safe.keys
    for hop in itertools.count():
        frontier, moves = _test_slopes(safe, frontier)
        tried.append(moves)
        if hop == hops or not len(frontier):
            break  # The last test only finds the expanders.
        safe.add(frontier)
    return _still_open(safe, tried)


def grow_best_first(
    safe: SafeSet, promise: Callable[[Array], Array], hops: int | None, budget: int
) -> Rim:
    """SafeSlope from the `budget` points of the rim with the highest `promise`.

    Any subset of the safe set is safe, so the rest of the rim can wait.
    """
    queue = _best_first(safe, safe.keys, promise)
    if not safe.nested and len(queue) > MAX_KEPT_POINTS:
        safe.keys = np.setdiff1d(safe.keys, np.setdiff1d(queue[MAX_KEPT_POINTS:], safe.seeds))
        queue = queue[:MAX_KEPT_POINTS]
    rounds = min(math.ceil(budget / _POINTS_PER_ROUND), hops or budget)
    tried = []
    for share in np.array_split(np.arange(budget), rounds):
        sources, queue = _take_from_rim(safe, queue, len(share))
        certified, moves = _test_slopes(safe, sources)
        tried.append(moves)
        if len(certified):
            safe.add(certified)
            queue = _best_first(safe, np.concatenate([queue, certified]), promise)
        if not len(queue):
            break
    return _still_open(safe, tried)


def grow_by_upper_bounds(safe: SafeSet) -> Rim:
    """SafeUCB: add each grid point with `u(x') <= h`."""
    outside = _all_open(safe)
    safe.add(outside[safe.passes(outside)])
    sources, _, targets = _moves_out(safe, safe.keys)
    return Rim(sources, targets, safe.passes(targets, hopeful=True))


def grow_by_lipschitz(safe: SafeSet, constants: Sequence[float]) -> Rim:
    """SafeOpt: add each grid point with `u(x) + L dist(x, x') <= h` for a kept `x`."""

    def reach(keys: Array, side: int) -> Array:
        pairs = zip(safe.guards, constants, strict=True)
        return np.min([(guard.limit - guard.interval(keys)[side]) / L for guard, L in pairs], 0)

    kept, outside = safe.keys, _all_open(safe)
    centres, radii = safe.lattice.points(kept), reach(kept, 1)
    rows = max(1, _DISTANCES_PER_BLOCK // len(kept))
    for start in range(0, len(outside), rows):
        block = outside[start : start + rows]
        safe.add(block[(cdist(safe.lattice.points(block), centres) <= radii).any(axis=1)])

    sources, outside = safe.keys, outside[safe.is_open(outside)]
    if not len(outside):
        return Rim(outside, outside, np.zeros(0, dtype=bool))
    distance, nearest = KDTree(safe.lattice.points(outside)).query(safe.lattice.points(sources))
    return Rim(sources, outside[nearest], distance <= reach(sources, 0))


def _all_open(safe: SafeSet) -> Array:
    keys = np.arange(safe.lattice.size)
    return keys[safe.is_open(keys)]


def _moves_out(safe: SafeSet, keys: Array) -> tuple[Array, Array, Array]:
    """Return the sources, the numbers of the moves and the targets of all steps out of the set."""
    lattice = safe.lattice
    # Down each axis and then up each: the order of the rises in a saved state.
    indices = lattice.moved(lattice.indices(keys)[:, None], -lattice.axis_moves())
    targets = lattice.keys(indices.reshape(-1, lattice.dim))
    found = np.flatnonzero(safe.is_open(targets))
    rows, moves = np.divmod(found, 2 * lattice.dim)
    return keys[rows], moves, targets[found]


def _test_slopes(safe: SafeSet, keys: Array) -> tuple[Array, Rim]:
    """Return the neighbours of `keys` that SafeSlope certifies, and all the moves tried."""
    sources, moves, targets = _moves_out(safe, keys)
    certain, hopeful = np.ones((2, len(sources)), dtype=bool)
    if len(sources):
        for guard in safe.guards:
            rise = guard.rise(sources, moves, targets)
            lower, upper = guard.interval(sources)
            certain &= upper + rise <= guard.limit
            hopeful &= lower + rise <= guard.limit
    return np.unique(targets[certain]), Rim(sources, targets, hopeful)


def _still_open(safe: SafeSet, tried: Sequence[Rim]) -> Rim:
    sources, targets, hopeful = map(np.concatenate, zip(*tried, strict=True))
    blocked = safe.is_open(targets)
    return Rim(sources[blocked], targets[blocked], hopeful[blocked])


def _best_first(safe: SafeSet, keys: Array, promise: Callable[[Array], Array]) -> Array:
    scores = promise(keys)
    # Near ties go by the grid's order, so that rounding and units cannot change the search.
    span = np.ptp(scores) + 1e-5 * np.abs(scores).max()
    ranks = np.round((scores.max() - scores) / (span or 1.0), 7)
    return keys[np.lexsort((keys, ranks))]


def _take_from_rim(safe: SafeSet, queue: Array, count: int) -> tuple[Array, Array]:
    """Return the first `count` points with an open neighbour, and the queue behind them."""
    depth = count
    while True:
        # The queue is long, and its head usually holds enough.
        on_rim = np.flatnonzero(np.isin(queue[:depth], _moves_out(safe, queue[:depth])[0]))
        if len(on_rim) >= count:
            return queue[on_rim[:count]], queue[on_rim[count - 1] + 1 :]
        if depth >= len(queue):
            return queue[on_rim], queue[:0]
        depth *= 4

"""Which certified point to try. Any of them keeps the certificate, so caution is free to choose."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from botorch_safeslope.acquisition.base import Certified
from botorch_safeslope.checks import Array
from botorch_safeslope.tuning.monitor import Monitor
from botorch_safeslope.tuning.search import Search

# Scores this close, relative to the cost's scale, tie. Rounding and units then decide nothing.
TIE = 1e-7
# The longest move from a point measured safe, as a share of each axis, and at least one step.
STRIDE = 0.12
SHORT_STRIDE = 0.04
# A point this near to a measured one, perhaps by no step at all, would tell nothing new.
_SAME_PLACE = 0.015
# Looking for cliffs calls the simulators, so only these places in the ranking are looked at.
_RANKS = np.unique(np.geomspace(1, 10_000, 96).astype(int)) - 1
_BLOCK = 8


def choose(search: Search, certified: Certified) -> Array:
    """Return the indices of the acquisition's best point, within the strides for simulators."""
    cost = search.monitors[0]
    scores = search.scores()
    best = certified.indices[first_best(scores, cost)]
    if not search.is_guided:
        return best

    ranks = np.round(scores / (TIE * cost.belief.fitted.scale))
    order = np.argsort(-ranks, kind="stable")[: np.isfinite(ranks).sum()]
    ranked = certified.indices[order]
    ranked = ranked[within(search, ranked, STRIDE)]
    # First the best point far from every plausible cliff. Its reading helps to place the cliffs.
    looked_at = ranked[_RANKS[: _RANKS.searchsorted(len(ranked))]]
    for start in range(0, len(looked_at), _BLOCK):
        block = looked_at[start : start + _BLOCK]
        exposed = _near_cliff(search, block)
        known = within(search, block, _SAME_PLACE, least_steps=0)
        if (known | ~exposed).any():
            if not known[first := (known | ~exposed).argmax()]:
                return block[first]
            break
    close = ranked[within(search, ranked, SHORT_STRIDE)]
    return close[0] if len(close) else best


def step_towards(search: Search, certified: Certified, goal: Array) -> Array | None:
    """Return the certified point within a short stride that gets nearest to a distant `goal`."""
    indices = certified.indices
    indices = indices[within(search, indices, SHORT_STRIDE)]
    if not len(indices):
        return None
    steps = np.maximum(np.array(search.grid.shape) - 1, 1)
    nearest = indices[[np.round((((indices - goal) / steps) ** 2).sum(axis=1), 12).argmin()]]
    return None if within(search, nearest, 0.0, least_steps=0)[0] else nearest[0]


def first_best(scores: Array, cost: Monitor) -> int:
    """Return the position of the first score that ties with the highest."""
    return int(np.argmax(scores >= scores.max() - TIE * cost.belief.fitted.scale))


def within(search: Search, indices: Array, share: float, least_steps: int = 1) -> Array:
    """Say which points are within `share` of every axis from some point measured safe."""
    steps = np.round(share * (np.array(search.grid.shape) - 1))
    reach = np.maximum(steps, least_steps) + 0.5
    tree = KDTree(search.exclusions.trusted / reach)
    return tree.query(indices / reach, p=np.inf, distance_upper_bound=1)[0] < 1


def _near_cliff(search: Search, indices: Array) -> Array:
    points = search.grid.lattice.coordinates(indices)
    sources = [guard.belief.fitted.simulated for guard in search.guards]
    return np.logical_or.reduce([source.near_cliff(points) for source in sources if source])

"""Which certified point to try. Any of them keeps the certificate, so caution is free to choose."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

from botorch_safeslope._checks import Array
from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.safeslope import SafeSlopeLCB
from botorch_safeslope.tuning.monitor import Monitor
from botorch_safeslope.tuning.search import Search

# Scores this close, relative to the cost's scale, tie. Rounding and units then decide nothing.
TIE = 1e-7
# The longest move from a point measured safe, as a share of each axis, and at least one step.
STRIDE = 0.12
SHORT_STRIDE = 0.04
# A point is exposed if it would be unsafe with this many times the worst simulator's error.
EXPOSURE = 2.0
_BLOCK = 256


def choose(search: Search, acquisition: SafeAcquisition) -> Array:
    """Return the indices of the acquisition's best point, within the strides for simulators."""
    indices, cost = acquisition._safe.table.indices, search.monitors[0]
    simulated = [guard for guard in search.guards if guard.belief.fitted.extremes is not None]
    if not (simulated and isinstance(acquisition, SafeSlopeLCB) and len(search.exclusions.trusted)):
        return indices[acquisition._slots[first_best(_scores(acquisition), cost)]]

    indices = indices[acquisition._slots]
    distance = _Distance(search, indices)
    ranks = np.round(_scores(acquisition) / (TIE * cost.belief.fitted.scale))
    order = np.argsort(-ranks, kind="stable")
    order = order[np.isfinite(ranks[order]) & distance.within(STRIDE)[order]]
    measured, close = distance.within(0), distance.within(SHORT_STRIDE)
    # First the best point that no simulator casts doubt on. Its reading helps to judge the rest.
    for start in range(0, len(order), _BLOCK):
        block = order[start : start + _BLOCK]
        sheltered = block[measured[block] | ~_is_exposed(search, simulated, acquisition, block)]
        if len(sheltered) and not measured[sheltered[0]]:
            return indices[sheltered[0]]
        if len(sheltered):
            break
    order = order[close[order]]
    return indices[order[0] if len(order) else first_best(_scores(acquisition), cost)]


def first_best(scores: Array, cost: Monitor) -> int:
    """Return the position of the first score that ties with the highest."""
    return int(np.argmax(scores >= scores.max() - TIE * cost.belief.fitted.scale))


class _Distance:
    """From `n x d` indices to the nearest point measured safe."""

    def __init__(self, search: Search, indices: Array) -> None:
        self._indices, self._trusted = indices, search.exclusions.trusted
        self._steps = np.array(search.grid.shape) - 1

    def within(self, share: float) -> Array:
        reach = (np.maximum(np.round(share * self._steps), 1) if share else 0) + 0.5
        tree = KDTree(self._trusted / reach)
        return tree.query(self._indices / reach, p=np.inf, distance_upper_bound=1)[0] < 1


def _is_exposed(
    search: Search, guards: list[Monitor], acquisition: SafeAcquisition, positions: Array
) -> Array:
    slots, exposed = acquisition._slots[positions], np.zeros(len(positions), dtype=bool)
    for guard in guards:
        assert guard.belief.fitted.extremes is not None
        mean = acquisition._bounds[search.monitors.index(guard)].moments.at(slots)[0]
        excess = guard.belief.fitted.extremes(acquisition._safe.table.points(slots)).excess
        exposed |= mean + EXPOSURE * excess > guard.side.limit
    return exposed


def _scores(acquisition: SafeAcquisition) -> Array:
    if type(acquisition).forward is SafeAcquisition.forward:
        return acquisition._scores
    with torch.no_grad():
        scores = acquisition(acquisition.state.safe_points[:, None]).numpy()
    if np.isnan(scores).any():
        raise ValueError("acquisition gave NaN at a safe point.")
    return scores

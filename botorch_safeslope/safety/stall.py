"""Notice a search on a grid that stands still, and say why."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import warn
from botorch_safeslope.safety.rules import Rim
from botorch_safeslope.safety.safe_set import SafeSet
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.lattice import find_keys

# Steps without growth before a warning. With an expander, less noise may still open the way.
_PATIENCE, _PATIENCE_WITH_EXPANDER = 3, 8


def watch_for_stall(before: SafeState, state: SafeState, safe: SafeSet, rim: Rim) -> SafeState:
    """Count the steps since the safe set grew, and warn once if it is stuck short of the best.

    It is stuck if it holds only seeds, or if its best point has a blocked neighbour that is
    predicted to be both better and safe.
    """
    if before.idle is None:
        return state
    idle = before.idle + 1 if find_keys(before.safe_keys, state.safe_keys)[1].all() else 0
    if idle < _PATIENCE:
        return replace(state, idle=idle)
    sources, targets, hopeful = rim
    change = safe.objective.sign * safe.objective.moments.across(sources, targets)[0]
    wanted = np.ones(len(sources), dtype=bool)
    if not np.isin(state.safe_keys, state.seed_keys).all():
        best = safe.keys[safe.objective.interval(safe.keys)[1].argmin()]
        wanted = (sources == best) & (change < 0)
        for guard in safe.guards:
            wanted &= guard.sign * guard.moments.at(targets)[0] <= guard.limit
    if not wanted.any() or (hopeful[wanted].any() and idle < _PATIENCE_WITH_EXPANDER):
        return replace(state, idle=idle)
    start = safe.lattice.indices(sources[wanted])[change[wanted].argmin()]
    warn(
        f"The search stands still at {state.grid.lattice.describe(start)}: no neighbour has been "
        f"certified in {idle} steps. {_cause(safe, sources[wanted], targets[wanted])}"
    )
    return replace(state, idle=None)


def _cause(safe: SafeSet, sources: Array, targets: Array) -> str:
    signed, unsigned, predicted = np.ones((3, len(sources)), dtype=bool)
    for guard in safe.guards:
        change, sd = guard.moments.across(sources, targets)
        room = guard.limit - guard.interval(sources)[1] - guard.slope_multiplier * sd
        signed &= guard.sign * change <= room
        unsigned &= np.abs(change) <= room
        predicted &= guard.sign * guard.moments.at(targets)[0] <= guard.limit
    if not safe.objective.signed and (signed & ~unsigned).any():
        return (
            "The way on is steeply downhill, and the paper's rule counts a fall as it would a "
            "rise. Pass signed=True to SafeSlope."
        )
    if not predicted.any():
        return (
            "The model predicts that every neighbour is unsafe. Check the threshold, or give a "
            "finer grid or a seed with more margin."
        )
    return (
        "Over one grid step, the uncertainty is more than the margin to the threshold. Give a "
        "finer grid, a seed with more margin, or a better-informed prior: AR1GP.from_simulator "
        "makes one from a simulator, and an ensemble of plausible plants narrows it."
    )

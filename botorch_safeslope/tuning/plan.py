"""What to do after a step: the next point, the best point, and what may still be gained."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.state import find_keys
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.tuning.choice import (
    Candidates,
    as_index,
    best_new_row,
    best_row,
    candidates,
    choose,
    first_best,
    near_cliff,
    reads_safe,
    step_towards,
    with_reserve,
    within,
)
from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.frontier import descent, look_beyond
from botorch_safeslope.tuning.walk import Walk

_BLOCK = 8
_OUT_OF_REACH = (
    "A better certified point lies beyond points that are not certified, and no short step leads "
    "to it. If you know it to be safe, tell a trial there."
)
_HELD_IN_RESERVE = "Since the alarm, the search keeps a margin that rules out better points."


@dataclass(frozen=True)
class Plan:
    """Points by their indices, and the gains of a `Survey`."""

    ask: Index | None
    best: Index | None
    start: Index | None
    open_gain: float = math.inf
    blocked_gain: float = 0.0
    resting_gain: float = 0.0
    tolerance: float = 0.0
    obstacle: str = ""


def make_plan(walk: Walk, evidence: Evidence) -> Plan:
    """Decide on the next trial. A known point is repeated only if no other would teach more."""
    start, start_cost = _best_seed(walk)
    if (acquisition := walk.acquisition) is None:
        return Plan(None, start, start)
    policy = walk.policy
    found = kept = everything = candidates(walk, acquisition)
    if evidence.reserve:
        found = everything.take(
            with_reserve(walk, acquisition, evidence.reserve, evidence.drifting)
        )
        if evidence.drifting:
            kept = everything.take(with_reserve(walk, acquisition, policy.lasting_reserve, True))
    pick, row = choose(walk, found), best_row(walk, kept)
    ask = as_index(found.indices[pick])
    best = None if row is None else as_index(kept.indices[row])
    level = float(found.mean[pick] if row is None else kept.mean[row])
    centre = np.array(best or ask)
    saving = max(start_cost - level, 0.0)
    tolerance = max(
        policy.gain_noise_sds * math.sqrt(walk.cost.belief.noise_variance),
        policy.gain_share * saving,
    )
    gains = _gains(walk, found, centre, level)
    has_members = walk.is_guided and walk.cost.has_members
    if has_members and walk.cost.is_tested:
        gains = _without_cliff_hopes(walk, found, gains, level, tolerance, pick)
    plan = Plan(ask, best, start, float(gains.max(initial=0)), tolerance=tolerance)
    if found is not everything:
        held = float(_gains(walk, everything, centre, level).max(initial=0))
        plan = replace(plan, resting_gain=held, obstacle=_HELD_IN_RESERVE * (held > tolerance))
    if gains[pick] > tolerance:
        # The safe set may not yet reach what is in sight.
        lowest = first_best(walk, -found.mean)
        in_sight = level - found.mean[lowest] + descent(walk, found.indices[lowest])[1]
        return replace(plan, open_gain=max(plan.open_gain, float(in_sight)))
    if not walk.setup.aims_at_the_optimum and _is_unsettled(walk, ask):
        # Such a rule widens the safe set on all sides, and its finds cannot be foreseen.
        width = 2 * walk.multiplier * float(found.sd[pick])
        return replace(plan, open_gain=max(plan.open_gain, width, 2 * tolerance))
    if has_members and plan.open_gain <= tolerance:
        near = within(walk, found.indices, policy.short_stride)
        row = first_best(walk, np.where(near, gains, -np.inf))
        plan = replace(plan, ask=as_index(found.indices[row]))
    if plan.open_gain > tolerance:
        if (move := step_towards(walk, found, found.indices[first_best(walk, gains)])) is not None:
            return replace(plan, ask=as_index(found.indices[move]))
        plan = replace(plan, open_gain=0.0, blocked_gain=plan.open_gain, obstacle=_OUT_OF_REACH)
    if not walk.cost.is_tested and (fresh := best_new_row(walk, found)) is not None:
        return replace(plan, ask=as_index(found.indices[fresh]), open_gain=math.inf)

    worth_having = max(2 * tolerance, policy.blocked_share * saving)
    beyond = look_beyond(walk, found, centre, tolerance, worth_having)
    if beyond.helper is not None:
        return replace(plan, ask=beyond.helper, open_gain=max(beyond.gain, 2 * tolerance))
    if beyond.is_stall:
        blocked = max(plan.blocked_gain, beyond.gain, 2 * tolerance)
        return replace(plan, blocked_gain=blocked, obstacle=beyond.obstacle)
    resting = max(plan.resting_gain, beyond.gain)
    return replace(plan, resting_gain=resting, obstacle=plan.obstacle or beyond.obstacle)


def _gains(walk: Walk, found: Candidates, centre: Array, level: float) -> Array:
    """Return by how much each point may beat the oriented cost `level`."""
    # Large errors at new points say nothing against the points that have been measured.
    is_new, factor = found.sd**2 > walk.cost.belief.noise_variance, walk.cost.calibration
    sds = walk.policy.hope_sds * np.where(is_new, factor, min(factor, 1.0))
    if not walk.cost.has_members:
        # Such a model can have a slope wrong, so the points beside the best get their whole
        # interval until they have been tried.
        beside = np.abs(found.indices - centre).sum(axis=1) == 1
        sds[beside & is_new] = max(walk.multiplier, sds.max())
    return level - (found.mean - sds * found.sd)


def _without_cliff_hopes(
    walk: Walk, found: Candidates, gains: Array, level: float, tolerance: float, pick: int
) -> Array:
    """Beside a cliff the sd comes from members that blow up, and holds no hope of a gain."""
    gains = gains.copy()
    rows = np.argsort(-np.round(gains / tolerance, 6), kind="stable")[: (gains > tolerance).sum()]
    rows = np.append(pick, rows) if gains[pick] > tolerance else rows
    for first in range(0, len(rows), _BLOCK):
        block = rows[first : first + _BLOCK]
        exposed = block[near_cliff(walk, found.indices[block])]
        gains[exposed] = level - found.mean[exposed]
        if gains[block].max() > tolerance:
            break
    return gains


def _is_unsettled(walk: Walk, index: Index) -> bool:
    keys, point = walk.lattice.keys(np.array([index])), walk.point(index)[None]
    return not find_keys(walk.previous_state.safe_keys, keys)[1][0] or any(
        monitor.belief.marginals(point)[1][0] > monitor.resolution for monitor in walk.monitors
    )


def _best_seed(walk: Walk) -> tuple[Index | None, float]:
    """Return the best of the seeds that have read safe, and its oriented cost."""
    ground = walk.ground
    seeds = [
        seed
        for seed in walk.seeds
        if seed in ground.measured and seed not in ground.exclusions.banned
    ]
    if not (seeds := [seed for seed in seeds if reads_safe(walk, seed)]):
        return None, -math.inf
    costs = walk.cost.belief.marginals(walk.lattice.coordinates(np.array(seeds)))[0]
    row = first_best(walk, -costs)
    return seeds[row], float(costs[row])

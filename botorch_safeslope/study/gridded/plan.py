"""What to do after a step: the next point, the best point, and what may still be gained."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.state import find_keys
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.gridded.exclusions import Index
from botorch_safeslope.study.gridded.frontier import descent, look_beyond
from botorch_safeslope.study.gridded.gains import hoped_gains, without_cliff_hopes
from botorch_safeslope.study.gridded.picking import (
    Candidates,
    as_index,
    best_new_row,
    best_row,
    candidates,
    choose,
    first_best,
    reads_safe,
    step_towards,
    with_reserve,
    within,
)
from botorch_safeslope.study.gridded.walk import SafeSetWalk

_OUT_OF_REACH = (
    "A better certified point lies beyond points that are not certified, and no short step leads "
    "to it. If you know it to be safe, tell a trial there."
)
_HELD_IN_RESERVE = (
    "The plant has drifted, so the search keeps a margin that rules out better points. Start "
    "again once the plant is steady, or use Study with drift=."
)


@dataclass(frozen=True)
class Plan:
    """Points by their indices, and the gains of a `SearchReport`."""

    ask: Index | None
    best: Index | None
    start: Index | None
    open_gain: float = math.inf
    blocked_gain: float = 0.0
    resting_gain: float = 0.0
    tolerance: float = 0.0
    obstacle: str = ""


class _Aim(NamedTuple):
    """The point to beat and its oriented cost; the least gain worth a trial, and a stall."""

    centre: Array
    level: float
    tolerance: float
    worth_having: float


def make_plan(walk: SafeSetWalk, evidence: Evidence) -> Plan:
    """Decide on the next trial. A known point is repeated only if no other would teach more."""
    start, start_cost = _best_seed(walk)
    if (acquisition := walk.acquisition) is None:
        return Plan(None, start, start)
    policy, reserve, drifting = walk.policy, evidence.reserve, evidence.drifting
    found = kept = everything = candidates(walk, acquisition)
    if reserve:
        found = everything.take(with_reserve(walk, acquisition, reserve, drifting))
        if drifting:
            kept = everything.take(with_reserve(walk, acquisition, policy.lasting_reserve, True))
    pick, row = choose(walk, found), best_row(walk, kept)
    centre, level = (found.indices[pick], found.mean[pick])
    if row is not None:
        centre, level = kept.indices[row], kept.mean[row]
    saving, noise = max(start_cost - level, 0.0), math.sqrt(walk.cost.surrogate.noise_variance)
    tolerance = float(max(policy.gain_noise_sds * noise, policy.gain_share * saving))
    aim = _Aim(centre, float(level), tolerance, max(2 * tolerance, policy.blocked_share * saving))

    best = None if row is None else as_index(centre)
    plan = Plan(as_index(found.indices[pick]), best, start, tolerance=tolerance)
    plan = _within_the_safe_set(walk, plan, found, pick, aim)
    if plan.open_gain <= tolerance:
        plan = _beyond_the_safe_set(walk, plan, found, aim)
    if not reserve:
        return plan
    held = float(hoped_gains(walk, everything, centre, aim.level).max(initial=0))
    if not drifting:  # The reserve is about to lapse.
        return replace(plan, open_gain=max(plan.open_gain, held))
    if held > aim.worth_having:
        return replace(plan, blocked_gain=max(plan.blocked_gain, held), obstacle=_HELD_IN_RESERVE)
    return plan


def _within_the_safe_set(
    walk: SafeSetWalk, plan: Plan, found: Candidates, pick: int, aim: _Aim
) -> Plan:
    """Keep the acquisition's pick if it may gain something; if not, find a point that may."""
    gains = hoped_gains(walk, found, aim.centre, aim.level)
    has_members = walk.is_guided and walk.cost.has_members
    if has_members and walk.cost.is_tested:
        gains = without_cliff_hopes(walk, found, gains, aim.level, aim.tolerance, pick)
    most = float(gains.max(initial=0))
    if gains[pick] > aim.tolerance:
        # The safe set may not yet reach what is in sight.
        lowest = first_best(walk, -found.mean)
        fall = descent(walk, found.indices[lowest], diagonals=False)[1]
        in_sight = aim.level - found.mean[lowest] + fall
        return replace(plan, open_gain=max(most, float(in_sight)))
    if not walk.setup.aims_at_the_optimum and _is_unsettled(walk, as_index(found.indices[pick])):
        # Such a rule widens the safe set on all sides, and its finds cannot be foreseen.
        width = 2 * walk.multiplier * float(found.sd[pick])
        return replace(plan, open_gain=max(most, width, 2 * aim.tolerance))
    if most > aim.tolerance:
        if (row := step_towards(walk, found, found.indices[first_best(walk, gains)])) is not None:
            return replace(plan, ask=as_index(found.indices[row]), open_gain=most)
        return replace(plan, open_gain=0.0, blocked_gain=most, obstacle=_OUT_OF_REACH)
    if has_members:
        near = within(walk, found.indices, walk.policy.short_stride)
        pick = first_best(walk, np.where(near, gains, -np.inf))
    return replace(plan, ask=as_index(found.indices[pick]), open_gain=most)


def _beyond_the_safe_set(walk: SafeSetWalk, plan: Plan, found: Candidates, aim: _Aim) -> Plan:
    """No certified point promises a gain: test that claim, then look past the set's edge."""
    if not walk.cost.is_tested and (fresh := best_new_row(walk, found)) is not None:
        return replace(plan, ask=as_index(found.indices[fresh]), open_gain=math.inf)
    frontier = look_beyond(walk, found, aim.centre, aim.tolerance, aim.worth_having)
    counted = max(frontier.gain, 2 * aim.tolerance)
    if frontier.helper is not None:
        return replace(plan, ask=frontier.helper, open_gain=counted)
    if frontier.is_stall:
        return replace(
            plan, blocked_gain=max(plan.blocked_gain, counted), obstacle=frontier.obstacle
        )
    return replace(plan, resting_gain=frontier.gain, obstacle=plan.obstacle or frontier.obstacle)


def _is_unsettled(walk: SafeSetWalk, index: Index) -> bool:
    keys, point = walk.lattice.keys(np.array([index])), walk.point(index)[None]
    return not find_keys(walk.previous_state.safe_keys, keys)[1][0] or any(
        monitor.surrogate.marginals(point)[1][0] > monitor.resolution for monitor in walk.monitors
    )


def _best_seed(walk: SafeSetWalk) -> tuple[Index | None, float]:
    """Return the best of the seeds that have read safe, and its oriented cost."""
    tried = walk.tried
    seeds = [
        seed
        for seed in walk.seeds
        if seed in tried.measured and seed not in tried.exclusions.banned
    ]
    if not (seeds := [seed for seed in seeds if reads_safe(walk, seed)]):
        return None, -math.inf
    costs = walk.cost.surrogate.marginals(walk.lattice.coordinates(np.array(seeds)))[0]
    row = first_best(walk, -costs)
    return seeds[row], float(costs[row])

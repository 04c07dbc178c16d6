"""What to do after a step: the next point, the best point, and why."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_safeslope.acquisition.base import Certified
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.safety.state import find_keys
from botorch_safeslope.tuning.choice import (
    SHORT_STRIDE,
    TIE,
    choose,
    first_best,
    step_towards,
    within,
)
from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.monitor import Monitor
from botorch_safeslope.tuning.problem import COST
from botorch_safeslope.tuning.results import Status
from botorch_safeslope.tuning.search import Search

_HOPE_SDS = 2.0
_NEARBY_POINTS = 128
# A point known to be this share of the scale from a limit is blocked by it, not by ignorance.
_AT_THE_LIMIT = 0.05
# Missing a gain below this share of the scale is no stall.
_WORTH_HAVING = 0.05
# The share of a blocked point's variance that a trial must remove to be worth making.
_LEAST_GAIN = 0.03


@dataclass(frozen=True)
class Plan:
    """The next point to try (`None` if nothing is safe), and where the search stands."""

    ask: Index | None
    status: Status
    reason: str


def make_plan(search: Search) -> Plan:
    """Decide on the next trial. A mismatch outranks every other status."""
    plan = _plan(search)
    if search.mismatch is None:
        return plan
    reason = (
        f"{search.mismatch} Certificates rest on that prior. If the value was mistyped, undo() "
        "back to it. Otherwise start again with a wider prior or more noise_sd, and tell the "
        "trials so far."
    )
    return Plan(plan.ask, Status.MODEL_MISMATCH, reason)


def best_point(search: Search) -> Index | None:
    """Return the certified point with the best pessimistic cost whose readings are safe."""
    cost = search.monitors[0]
    if search.acquisition is not None:
        certified = search.acquisition.certified
        indices, upper = certified.indices, certified.upper.copy()
        if search.is_guided:
            # The user will run this point too, so it is no bolder than a cautious trial.
            upper[~within(search, indices, SHORT_STRIDE)] = np.inf
    else:
        seeds = [seed for seed in search.measured if search.is_certified(seed)]
        if not seeds:
            return None
        indices = np.array(seeds)
        upper = cost.belief.marginals(search.grid.lattice.coordinates(indices))[0]
    while np.isfinite(upper).any():
        position = first_best(-upper, cost)
        index = indices[position]
        if all(guard.reads_safe(search.point(index)) for guard in search.guards):
            return tuple(index.tolist())
        upper[position] = np.inf
    return None


def _plan(search: Search) -> Plan:
    if seeds := search.unmeasured_seeds():
        return Plan(seeds[0], Status.SEARCHING, "The seeds are measured first. Go on asking.")
    try:
        search.require_safe_point()
    except NoSafePointError as error:
        return Plan(None, Status.STALLED, str(error))
    assert search.acquisition is not None
    certified = search.acquisition.certified
    index = choose(search, certified)
    pick = tuple(index.tolist())
    was_certified = find_keys(
        search.previous_state.safe_keys, search.grid.lattice.keys(index[None])
    )[1]
    point = search.point(index)[None]
    if not was_certified or any(
        monitor.belief.marginals(point)[1][0] > monitor.resolution for monitor in search.monitors
    ):
        return Plan(pick, Status.SEARCHING, "Certified points may still hold a gain. Go on asking.")
    return _plan_when_settled(search, certified, pick)


def _plan_when_settled(search: Search, certified: Certified, pick: Index) -> Plan:
    """The acquisition would only repeat itself: either the best point is known, or it is stuck."""
    cost, best = search.monitors[0], np.array(best_point(search) or pick)
    if search.is_guided and (move := _towards_better(search, certified, best)) is not None:
        reason = "A better certified point lies further off than one stride. Go on asking."
        return Plan(tuple(move.tolist()), Status.SEARCHING, reason)
    only_seeds = np.isin(search.state.safe_keys, search.state.seed_keys).all()
    at_limit, stalled = "", None
    worth_having = max(5 * cost.side.noise_sd, _WORTH_HAVING * cost.belief.fitted.scale)
    for target, gain in _uncertified_neighbours(search, best):
        if gain <= 2 * cost.resolution and not only_seeds:
            break
        index, matters = tuple(target.tolist()), gain > worth_having or only_seeds
        if not search.exclusions.allows(target[None])[0]:
            failed = index in search.exclusions.suspects or index not in search.exclusions.banned
            if failed and matters:
                stalled = stalled or _failure_blocks(search, best, target)
            continue
        guard, mean, sd = _tightest_guard(search, target)
        # A best point can rest against a limit, but never against the cost's own threshold.
        may_rest = guard.name != COST and not only_seeds
        is_unsafe = mean - _HOPE_SDS * sd > guard.side.limit
        if not (may_rest and (is_unsafe or sd <= 4 * guard.resolution)):
            if (helper := _most_informative(search, certified, guard, target)) is not None:
                reason = f"Trials near the best point may open a way along {_bound(guard)}."
                return Plan(helper, Status.SEARCHING, f"{reason} Go on asking.")
            near = _AT_THE_LIMIT * guard.belief.fitted.scale
            if matters and not (may_rest and max(2 * sd, guard.side.limit - mean) <= near):
                stalled = stalled or _guard_blocks(search, best, guard)
        at_limit = at_limit or f", beside points that {_bound(guard)} holds back"
    if stalled:
        return Plan(pick, Status.STALLED, stalled)
    reason = (
        f"The best certified point is {search.describe(best)}{at_limit}, and no certified point "
        "can beat it by more than the noise. Take recommend(). A better point that no safe path "
        "leads to needs a seed of its own."
    )
    return Plan(pick, Status.CONVERGED, reason)


def _towards_better(search: Search, certified: Certified, best: Array) -> Array | None:
    """Return a step towards the best certified point, if that clearly beats `best`."""
    cost, means = search.monitors[0], (certified.lower + certified.upper) / 2
    if means.min() >= cost.belief.marginals(search.point(best)[None])[0][0] - 4 * cost.resolution:
        return None
    goal = certified.indices[first_best(-means, cost)]
    return step_towards(search, certified, goal)


def _uncertified_neighbours(search: Search, best: Array) -> list[tuple[Array, float]]:
    """Return those within two steps of `best`, with how much they may gain; the highest first."""
    grid, cost = search.grid, search.monitors[0]
    moves = grid.lattice.axis_moves()

    def around(indices: Array) -> tuple[Array, Array]:
        moved = np.clip(indices[:, None] + moves, 0, np.array(grid.shape) - 1)
        moved = np.unique(moved.reshape(-1, grid.dim), axis=0)
        inside = find_keys(search.state.safe_keys, grid.lattice.keys(moved))[1]
        return moved[inside], moved[~inside]

    targets = around(np.concatenate([best[None], around(best[None])[0]]))[1]
    mean, sd = cost.belief.marginals(
        grid.lattice.coordinates(np.concatenate([best[None], targets]))
    )
    gain = mean[0] - (mean - _HOPE_SDS * sd)[1:]
    order = np.argsort(-np.round(gain / cost.belief.fitted.scale, 7), kind="stable")
    return list(zip(targets[order], gain[order].tolist(), strict=True))


def _tightest_guard(search: Search, target: Array) -> tuple[Monitor, float, float]:
    """Return the guard with the fewest standard deviations to spare, and its mean and sd."""
    options = []
    for guard in search.guards:
        (mean,), (sd,) = guard.belief.marginals(search.point(target)[None])
        options.append(((guard.side.limit - mean) / max(sd, 1e-300), guard, mean, sd))
    return min(options, key=lambda option: option[0])[1:]


def _most_informative(
    search: Search, certified: Certified, guard: Monitor, target: Array
) -> Index | None:
    """Return the certified point whose trial tells most about `guard` at `target`."""
    indices = certified.indices
    nearest = np.argsort(((indices - target) ** 2).sum(axis=1), kind="stable")[:_NEARBY_POINTS]
    points = search.grid.lattice.coordinates(np.concatenate([target[None], indices[nearest]]))
    covariance = guard.belief.joint(points)[1]
    variance = np.maximum(covariance.diagonal(), 1e-300)
    gain = covariance[0, 1:] ** 2 / (variance[1:] + guard.belief.noise_variance) / variance[0]
    if gain.max() < _LEAST_GAIN:
        return None
    return tuple(indices[nearest[np.argmax(gain >= gain.max() - TIE)]].tolist())


def _guard_blocks(search: Search, best: Array, guard: Monitor) -> str:
    remark = "" if guard.reads_safe(search.point(best)) else ", whose own mean reading is unsafe"
    return (
        f"The search cannot move on from {search.describe(best)}{remark}: no better neighbour "
        f"can be certified against {_bound(guard)}. Give a seed with more margin, a finer grid or "
        f"a tighter prior for {guard.name}, or relax the bound if the rig allows it."
    )


def _failure_blocks(search: Search, best: Array, target: Array) -> str:
    return (
        f"The search cannot move on from {search.describe(best)}: better points may lie at or "
        f"behind the failure of trial {search.exclusions.nearest_suspect(target)}. Take "
        "recommend(), or if the parameters did not cause the failure, undo() back to it."
    )


def _bound(guard: Monitor) -> str:
    kind = "threshold" if guard.name == COST else "limit"
    relation = "<=" if guard.side.sign > 0 else ">="
    return f"the {kind} {guard.name} {relation} {guard.side.sign * guard.side.limit + 0.0:.6g}"

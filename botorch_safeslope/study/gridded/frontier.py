"""What lies past the edge of the safe set near its best point, and whether a trial can open it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.state import find_keys
from botorch_safeslope.study.gridded.exclusions import Index
from botorch_safeslope.study.gridded.monitor import PredictionMonitor
from botorch_safeslope.study.gridded.picking import (
    Candidates,
    as_index,
    first_best,
    reads_safe,
    step_towards,
)
from botorch_safeslope.study.gridded.setup import COST
from botorch_safeslope.study.gridded.walk import SafeSetWalk

_NEARBY_POINTS = 128
_LONGEST_DESCENT = 32


class Frontier(NamedTuple):
    """The uncertified points near the best one.

    Attributes:
        gain: By how much those that may be safe may beat it.
        helper: A certified point whose trial may open the way to them.
        is_stall: Whether, without a helper, the gain is too large to do without.
        obstacle: What holds them back, and what the user can do.
    """

    gain: float = 0.0
    helper: Index | None = None
    is_stall: bool = False
    obstacle: str = ""


def look_beyond(
    walk: SafeSetWalk, found: Candidates, best: Array, tolerance: float, worth_having: float
) -> Frontier:
    """Look at the neighbours that may beat `best` by more than `tolerance`, the best first."""
    exclusions, hope = walk.tried.exclusions, walk.policy.hope_sds
    only_seeds = bool(np.isin(walk.state.safe_keys, walk.setup.start.seed_keys).all())
    # On a fine grid no single step gains much, so look at where many of them lead.
    goal, further = descent(walk, best, diagonals=True)
    if further > tolerance and (row := step_towards(walk, found, goal)) is not None:
        return Frontier(further, as_index(found.indices[row]))
    left, stall, remark = further, "", ""
    for target, gain in _uncertified_neighbours(walk, best):
        if gain <= (0 if further > tolerance else tolerance) and not only_seeds:
            break
        index = as_index(target)
        if not exclusions.allows(target[None])[0]:
            if index in exclusions.suspects or index not in exclusions.banned:
                left = max(left, gain)
                if gain > worth_having or only_seeds:
                    stall = stall or _failure_blocks(walk, best, target)
            continue
        guard, mean, sd = _tightest_guard(walk, target)
        remark = remark or f"Better points lie at or past {_bound(walk, guard)}."
        # A best point can rest against a limit, but never against the cost's own threshold.
        may_rest = guard.name != COST and not only_seeds
        if may_rest and mean - hope * sd > guard.side.limit:
            continue
        gain = max(gain, further)
        left = max(left, gain)
        matters = gain > worth_having or only_seeds
        # A point that is known to be within a few noise sd of its limit is blocked by the limit.
        is_known = sd <= walk.policy.known_resolutions * guard.resolution
        if may_rest and is_known and not (matters and mean < guard.side.limit):
            continue
        if (helper := _most_informative(walk, found, guard, target)) is not None:
            return Frontier(left, helper)
        if matters:
            stall = stall or _guard_blocks(walk, best, guard)
    if not stall and (further > worth_having or not reads_safe(walk, best)):
        stall = _guard_blocks(walk, best, _tightest_guard(walk, goal)[0])
    return Frontier(left, None, bool(stall), stall or remark)


def _uncertified_neighbours(walk: SafeSetWalk, best: Array) -> list[tuple[Array, float]]:
    """Return those within two steps of `best`, with how much they may gain; the highest first."""
    lattice, moves = walk.lattice, walk.lattice.axis_moves()

    def around(indices: Array) -> tuple[Array, Array]:
        moved = _moved(walk, indices, moves)
        inside = find_keys(walk.state.safe_keys, lattice.keys(moved))[1]
        return moved[inside], moved[~inside]

    targets = around(np.concatenate([best[None], around(best[None])[0]]))[1]
    if not len(targets):
        return []
    points = lattice.coordinates(np.concatenate([best[None], targets]))
    mean, sd = walk.cost.surrogate.marginals(points)
    gain = mean[0] - (mean - walk.policy.hope_sds * walk.cost.calibration * sd)[1:]
    order = np.argsort(-np.round(gain / walk.cost.scale, 7), kind="stable")
    return list(zip(targets[order], gain[order].tolist(), strict=True))


def descent(walk: SafeSetWalk, start: Array, *, diagonals: bool) -> tuple[Array, float]:
    """Follow the predicted cost down over points predicted safe. Return the end and the fall.

    Diagonal moves are many and call the simulators, so they come only where the axes fail.
    """
    lattice, least = walk.lattice, walk.policy.tie * walk.cost.scale
    strides = np.round(walk.policy.short_stride * (np.array(lattice.shape) - 1)).astype(int)
    kinds = [lattice.axis_moves(), *([lattice.two_axis_moves()] * (diagonals and lattice.dim > 1))]
    first = level = float(walk.cost.surrogate.marginals(walk.point(start)[None])[0][0])
    for _ in range(_LONGEST_DESCENT):
        for moves in kinds:
            indices = _moved(walk, start[None], np.vstack([moves, moves * np.maximum(strides, 1)]))
            costs = _open_costs(walk, indices)
            if costs.min() < level - least:
                start, level = indices[first_best(walk, -costs)], float(costs.min())
                break
        else:
            break
    return start, first - level


def _open_costs(walk: SafeSetWalk, indices: Array) -> Array:
    """Return the predicted costs, with inf at points that are ruled out or predicted unsafe."""
    points, is_open = walk.lattice.coordinates(indices), walk.tried.exclusions.allows(indices)
    means = [monitor.surrogate.marginals(points)[0] for monitor in walk.monitors]
    for monitor, mean in zip(walk.monitors, means, strict=True):
        is_open &= mean <= monitor.side.limit
    return np.where(is_open, means[0], np.inf)


def _moved(walk: SafeSetWalk, indices: Array, moves: Array) -> Array:
    lattice = walk.lattice
    moved = np.clip(indices[:, None] + moves, 0, np.array(lattice.shape) - 1)
    return lattice.indices(np.unique(lattice.keys(moved.reshape(-1, lattice.dim))))


def _tightest_guard(walk: SafeSetWalk, target: Array) -> tuple[PredictionMonitor, float, float]:
    """Return the guard with the fewest standard deviations to spare, and its mean and sd."""
    options = []
    for guard in walk.guards:
        (mean,), (sd,) = guard.surrogate.marginals(walk.point(target)[None])
        options.append(((guard.side.limit - mean) / max(sd, 1e-300), guard, mean, sd))
    return min(options, key=lambda option: option[0])[1:]


def _most_informative(
    walk: SafeSetWalk, found: Candidates, guard: PredictionMonitor, target: Array
) -> Index | None:
    """Return the certified point whose trial tells most about `guard` at `target`."""
    gaps = ((found.indices - target) ** 2).sum(axis=1)
    nearest = found.indices[np.argsort(gaps, kind="stable")[:_NEARBY_POINTS]]
    covariance = guard.surrogate.joint(walk.lattice.coordinates(np.vstack([target, nearest])))[1]
    variance = np.maximum(covariance.diagonal(), 1e-300)
    lesson = covariance[0, 1:] ** 2 / (variance[1:] + guard.surrogate.noise_variance) / variance[0]
    if lesson.max() < walk.policy.least_lesson:
        return None
    return as_index(nearest[np.argmax(lesson >= lesson.max() - walk.policy.tie)])


def _guard_blocks(walk: SafeSetWalk, best: Array, guard: PredictionMonitor) -> str:
    point, sitting = walk.point(best), ""
    for other in walk.guards:
        margin, sd = other.read_margin(point)
        if abs(margin) <= walk.policy.unsafe_sds * sd < np.inf:
            guard = other
            sitting = (
                " The readings sit on that bound. If the quantity cannot pass it at all, as an "
                "overshoot cannot fall below 0, leave the bound out."
            )
    remark = "" if reads_safe(walk, best) else ", whose own mean reading is unsafe"
    return (
        f"The search cannot move on from {walk.lattice.describe(best)}{remark}: no better "
        f"neighbour can be certified against {_bound(walk, guard)}.{sitting} Give a seed with more "
        f"margin, a finer grid, or a tighter prior or less noise for {guard.name}, or relax the "
        "bound if the rig allows it."
    )


def _failure_blocks(walk: SafeSetWalk, best: Array, target: Array) -> str:
    trial = walk.tried.exclusions.nearest_suspect(target)
    return (
        f"The search cannot move on from {walk.lattice.describe(best)}: better points may lie at "
        f"or behind the failure of trial {trial}. Take recommend(), or if the parameters did not "
        "cause the failure, undo() back to it."
    )


def _bound(walk: SafeSetWalk, guard: PredictionMonitor) -> str:
    kind = "threshold" if guard.name == COST else "limit"
    return f"the {kind} {walk.setup.problem.limit_text(guard.name, guard.side.sign)}"

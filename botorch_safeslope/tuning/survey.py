"""What a step of the loop leads to: the next trial, the best point, and what may be gained."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.spatial import KDTree

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.fitted import UNSAFE_SDS
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.search import SearchReport
from botorch_safeslope.tuning.assessing import assess
from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.loop import SideModel, Step
from botorch_safeslope.tuning.setup import COST

_HOPE_SDS = 2.0  # A point may be better than predicted by this much.
_TOLERANCE_SDS = 2.5  # A gain counts if it is above this much noise,
_TOLERANCE_SHARE = 1e-3  # and above this share of the saving so far.
_ROBUST_SHARE = 0.95  # After an alarm, a margin must hold for this share of the members.
_SHORT_STEP = 0.04  # And a step is at most this share of an axis.
_TIE = 1e-7  # Scores this close, in scales, tie: rounding must decide nothing.
_LONGEST_DESCENT = 10


def survey(step: Step, evidence: Evidence) -> tuple[Index | None, SearchReport]:
    """Return the next point, and the report.

    That is the acquisition's pick. If it has nothing to gain, the search heads for a better point.
    """
    record, cost, acquisition = step.record, step.cost, step.acquisition
    seeds = [s for s in step.seeds if s in record.tried and s not in record.exclusions.banned]
    start = _best_reading_safe(step, np.array(seeds)) if seeds else None
    at_start = None if start is None else assess(step, start, to_judge=False)
    if acquisition is None:
        return None, SearchReport(at_start, at_start)
    certified = acquisition.certified
    usable = _keeping_margin(step, acquisition, evidence)
    indices, mean = certified.indices[usable], certified.mean[usable]
    sd = cost.downward_sd(indices)
    scores = _HOPE_SDS * sd - mean
    if not step.setup.aims_at_the_optimum or _has_own_score(acquisition):
        scores = _scores(acquisition)[usable]
    pick = _first_best(step, scores)
    best = _best_reading_safe(step, indices)
    centre = indices[pick] if best is None else np.array(best)
    level = cost.at(centre[None])[0][0]
    saving = 0.0 if start is None else max(cost.at(np.array([start]))[0][0] - level, 0.0)
    tolerance = max(_TOLERANCE_SDS * math.sqrt(cost.noise_variance), _TOLERANCE_SHARE * saving)
    is_new = np.array([tuple(row) not in record.tried for row in indices.tolist()])
    hope = np.full(len(mean), _HOPE_SDS * _calibration(step))
    if not _has_ensemble(step):
        # Such a model can have a slope wrong, so the best point's neighbours are tried.
        hope[is_new & (np.abs(indices - centre).sum(axis=1) == 1)] = certified.multiplier
    hoped = level - mean + hope * sd
    gain = float(hoped.max(initial=0))

    goal, further = _descend(step, centre)
    if step.setup.aims_at_the_optimum and hoped[pick] <= tolerance:
        gaps = np.linalg.norm((indices - goal) / np.array(step.lattice.shape), axis=1)
        if gain > tolerance:
            pick = _first_best(step, hoped)
        elif further > tolerance:
            pick = int(np.round(gaps, 12).argmin())
        elif not _is_tested(step) and is_new.any():
            pick = _first_best(step, np.where(is_new, scores, -np.inf))
    ask = tuple(indices[pick].tolist())
    if is_new[pick] and not (step.setup.aims_at_the_optimum and _is_tested(step)):
        # An untested model, or a rule that explores on all sides, may yet find anything.
        gain = gain if gain > tolerance else math.inf
    only_seeds = bool(np.isin(step.safe_keys, step.setup.start.seed_keys).all())
    blocked = _blocked_neighbour(step, centre, goal if further > tolerance else None)
    is_premature = not _is_tested(step) and max(gain, further) <= tolerance
    if (only_seeds or is_premature) and blocked is not None:
        further = math.inf  # So few points say nothing of what lies beyond them.
    # Repeats may open the way by averaging the noise, but not for ever.
    is_moving = is_new[pick] or record.repeats < step.setup.policy.patience
    obstacle = "" if blocked is None else _obstacle(step, centre, blocked)
    if evidence.reserve and not evidence.drifting:  # The reserve is about to lapse.
        gain = math.inf
    at_best = None if best is None else assess(step, best, to_judge=False)
    return ask, SearchReport(
        at_best, at_start, gain, further, tolerance, saving, False, bool(is_moving), obstacle
    )


def _has_own_score(acquisition: SafeAcquisition) -> bool:
    return type(acquisition).forward is not SafeAcquisition.forward


def _scores(acquisition: SafeAcquisition) -> Array:
    with torch.no_grad():
        scores = acquisition(acquisition.state.safe_points[:, None]).numpy()
    if np.isnan(scores).any():
        raise ValueError("acquisition gave NaN at a safe point.")
    return scores


def _first_best(step: Step, scores: Array) -> int:
    return int(np.argmax(scores >= scores.max() - _TIE * step.cost.prior.scale))


def _best_reading_safe(step: Step, indices: Array) -> Index | None:
    """Return the point with the best pessimistic cost, unless its mean readings are unsafe."""
    mean, sd = step.cost.at(indices)
    sds = _HOPE_SDS  # As in `SafeAcquisition.recommendation`.
    if step.acquisition is not None and step.cost.prior.simulated is None:
        sds = step.acquisition.certified.multiplier
    upper = mean + sds * sd
    while np.isfinite(upper).any():
        row = _first_best(step, -upper)
        if step.record.margin(index := tuple(indices[row].tolist())) >= 0:
            return index
        upper[row] = np.inf
    return None


def _keeping_margin(step: Step, acquisition: SafeAcquisition, evidence: Evidence) -> Array:
    """Say which safe points keep the evidence's share of the largest margin of a safe trial."""
    certified, slacks = acquisition.certified, []
    if not evidence.reserve:
        return np.ones(len(certified.indices), dtype=bool)
    for guard, margin in zip(step.guards, certified.margins, strict=True):
        # The readings that raised the alarm discredit the members' weights, so all count here.
        if (members := guard.prior.simulated) is not None:
            values = members(step.lattice.coordinates(certified.indices))
            margin = np.minimum(margin, guard.side.limit - np.quantile(values, _ROBUST_SHARE, 1))
        slacks.append(margin / guard.prior.scale)
    slack = np.round(np.min(slacks, axis=0), 7)
    measured = np.isin(step.safe_keys, step.lattice.keys(step.record.exclusions.trusted))
    if evidence.drifting:  # Old margins are stale, and the user's word for a seed is not.
        measured = np.isin(step.safe_keys, step.setup.start.seed_keys)
    safest = np.where(measured | ~measured.any(), slack, -np.inf).argmax()
    if evidence.reserve >= 1 or slack[safest] <= 0:
        return np.arange(len(slack)) == safest
    # The alarm discredits the older trials too, so the search sets out again in short steps.
    reach = np.maximum(np.round(_SHORT_STEP * (np.array(step.lattice.shape) - 1)), 1) + 0.5
    anchors = KDTree(np.array([certified.indices[safest], *step.record.since_alarm]) / reach)
    is_near = anchors.query(certified.indices / reach, p=np.inf)[0] < 1
    return is_near & (slack >= evidence.reserve * slack[safest])


def _is_tested(step: Step) -> bool:
    return len(step.record.errors[COST]) >= step.lattice.dim + 2


def _has_ensemble(step: Step) -> bool:
    members = step.cost.prior.simulated
    return members is not None and members.simulation is step.setup.simulations.get(COST)


def _calibration(step: Step) -> float:
    """Return the factor on the sd that the last predictions have needed, and at most 1.

    A prior is made wide for safety's sake. Taken at its word, it sees a gain everywhere.
    """
    if not _is_tested(step) or not _has_ensemble(step):
        return 1.0
    return min(max(map(abs, step.record.errors[COST][-step.lattice.dim - 2 :])), 1.0)


def _descend(step: Step, start: Array) -> tuple[Array, float]:
    """Follow the predicted cost down lines that are predicted safe. Return the end and the fall."""
    lattice = step.lattice
    lengths = 2 ** np.arange(max(max(lattice.shape) - 1, 1).bit_length())
    first = level = step.cost.at(start[None])[0][0]
    for _ in range(_LONGEST_DESCENT):
        rays = lattice.moved(start, lattice.axis_moves()[:, None] * lengths[:, None])
        indices = rays.reshape(-1, lattice.dim)
        is_open = ~step.record.exclusions.is_explained(indices)
        for guard in step.guards:
            is_open &= guard.at(indices)[0] <= guard.side.limit
        is_open = np.logical_and.accumulate(is_open.reshape(rays.shape[:2]), axis=1).ravel()
        costs = np.where(is_open, step.cost.at(indices)[0], np.inf)
        if costs.min(initial=np.inf) >= level - _TIE * step.cost.prior.scale:
            break
        start, level = indices[_first_best(step, -costs)], costs.min()
    return start, float(first - level)


def _blocked_neighbour(step: Step, best: Array, goal: Array | None) -> Array | None:
    """Return the goal if it is uncertified, or else the best uncertified neighbour of `best`."""
    around = step.lattice.moved(best, step.lattice.axis_moves())
    around = around[~step.is_safe(around)]
    if goal is not None and not step.is_safe(goal[None])[0]:
        return goal
    return around[_first_best(step, -step.cost.at(around)[0])] if len(around) else None


def _obstacle(step: Step, best: Array, blocked: Array) -> str:
    """Say what keeps the search at `best` from the point `blocked`, and what would help."""
    here, exclusions = step.lattice.describe(best), step.record.exclusions
    if not (exclusions.allows(blocked[None]) | exclusions.is_explained(blocked[None]))[0]:
        return (
            f"The search cannot move on from {here}: better points may lie at or behind the "
            f"failure of trial {exclusions.nearest_suspect(blocked)}. Use the recommended "
            "settings or, if the parameters did not cause the failure, undo back to it."
        )

    def spare_sds(guard: SideModel) -> float:
        (mean,), (sd,) = guard.at(blocked[None])
        return (guard.side.limit - mean) / max(sd, 1e-300)

    guard, sitting = min(step.guards, key=spare_sds), ""
    for other in step.guards:
        if values := step.record.told[other.name].get(tuple(best.tolist())):
            margin = other.side.limit - other.side.sign * np.mean(values)
            if abs(margin) <= UNSAFE_SDS * other.side.noise_sd / math.sqrt(len(values)):
                guard = other
                sitting = (
                    " The readings sit on that bound. If the quantity cannot pass it at all, as "
                    "an overshoot cannot fall below 0, leave the bound out."
                )
    kind = "threshold" if guard.name == COST else "limit"
    return (
        f"No better neighbour of {here} can be certified against the {kind} "
        f"{step.setup.problem.limit_text(guard.name, guard.side.sign)}.{sitting} Give a seed with "
        f"more margin, a finer grid, or a tighter prior or less noise for {guard.name}, or relax "
        "the bound if the rig allows it."
    )

"""What may still be gained in one context, and what blocks it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.risk.certifier import Certificate, PredictedSafe, Refusal
from botorch_safeslope.risk.search import Effort, maximize
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.study.convergence import Proof, prove
from botorch_safeslope.study.prospects import Earlier, SearchReport
from botorch_safeslope.study.region import Region
from botorch_safeslope.study.rounds import simulated_points
from botorch_safeslope.study.trial_table import WITHDRAWN

_CANDIDATES = 160
_REACH = 0.5
_CLOSED_SHARE = 0.97
_SITTING_SDS = 2  # Readings within this much noise of a limit sit on it.
_CLOSED_BY_RULE = (
    "Your rule `allowed` excludes almost every move. If it is an equality, drop one parameter, and "
    "work it out from the others in the rig."
)
_SIMULATOR_FAILS = (
    "The search cannot move on: the simulator fails, or gives NaN or inf, right where better "
    "points may lie. Mend it, unless the rig would be unstable there too."
)


def remaining_gain(
    region: Region,
    ensemble: Ensemble | None,
    calls: int,
    earlier: Earlier,
    rng: np.random.Generator,
) -> SearchReport:
    """Look around the best known point for better ones that may well be safe.

    If it sees none, it spends up to `calls` of the simulator on showing that there are none.
    """
    policy = region.policy
    known = region.known
    objective = region.problem.objective
    sees_far = objective in region.surrogate.simulated
    nearby = region.certify(_candidates(region, ensemble, rng, sees_far=sees_far))
    gains = _hoped_gains(region, nearby)
    gain = float(gains[nearby.certified].max(initial=0))
    further = float(gains[~nearby.certified].max(initial=0))
    if known.risk[region.best] > policy.measured_risk:
        # Beside a start that sits on a limit no point looks plausible, however much it may gain.
        further = math.inf

    starts = known.forecast.cost[region.is_start(known.positions)]
    first = starts.min() if len(starts) else known.forecast.cost.max()
    saving = -float(region.gain_on_best(first))
    tolerance = _least_worthwhile_gain(region, saving)
    readings = np.isfinite(region.trials.readings[objective]).sum()
    if objective in region.problem.unmeasured:
        readings = len(region.trials.positions)
    is_early = readings < max(region.domain.free.sum() + 2, policy.patience)
    if not (readings or sees_far) or (is_early and gain <= tolerance):
        gain = math.inf

    blocked = int(np.where(nearby.certified, -1, gains).argmax())
    obstacle = _obstacle(region, nearby, blocked) if further > tolerance else ""
    hidden = _gain_where_the_simulator_fails(region)
    can_move = _has_way_towards(region, nearby.positions[blocked])
    if hidden > max(tolerance, gain):
        can_move = False
        further = max(further, hidden)
        obstacle = _SIMULATOR_FAILS
    moves = nearby.steps > region.reach / 10
    if not is_early and moves.any() and nearby.has(Refusal.RULE)[moves].mean() > _CLOSED_SHARE:
        return replace(SearchReport.blocked(_CLOSED_BY_RULE), tolerance=tolerance)

    can_move = can_move or _is_moving(region)
    is_moving = can_move and not nearby.has(Refusal.BAN)[blocked]
    recent = _recent_gain(region)
    allowance = region.problem.tolerance or max(tolerance, policy.shown_share * saving)
    proof = Proof()
    # Members may all lack what keeps the rig improving, so the trials must have stopped gaining.
    least_recent = region.problem.tolerance or min(tolerance, policy.recent_share * saving)
    is_improving = recent > least_recent and (sees_far or further > tolerance)
    if earlier.was_converged:  # So that noise does not make the status flicker.
        tolerance *= policy.hysteresis
        allowance *= policy.hysteresis
        is_improving = False
    if gain <= tolerance and not is_improving:
        proof = prove(
            region, ensemble, allowance=allowance, calls=calls, searched=earlier.searched, rng=rng
        )
    return SearchReport(
        gain=gain,
        further=further,
        most=proof.most,
        searched=proof.members,
        tolerance=tolerance,
        allowance=allowance,
        saving=saving,
        recent=recent,
        recent_trials=policy.patience,
        is_improving=is_improving,
        is_moving=is_moving,
        obstacle=obstacle,
        sees_far=sees_far,
    )


def _candidates(
    region: Region, ensemble: Ensemble | None, rng: np.random.Generator, *, sees_far: bool
) -> Array:
    """Return `n x d` positions around the best known ones."""
    candidates = region.domain.neighbours(region.centres, _CANDIDATES, _REACH, rng)
    if ensemble is not None:
        candidates = np.concatenate([candidates, simulated_points(region, ensemble)])
    if sees_far:
        return candidates
    # Random candidates miss a gain that lies along a limit.
    hopeful = PredictedSafe(region, _REACH)
    effort = Effort(_CANDIDATES // 2)
    found = maximize(region.merit, hopeful, region.centres, rng, effort=effort)
    if found is None:
        return candidates
    position, _ = found
    return np.vstack([candidates, position])


def _gain_where_the_simulator_fails(region: Region) -> float:
    """Return the most that a linear fit of the simulator promises at its failures nearby."""
    archive = region.archive
    problem = region.problem
    embed = region.surrogate.embed
    if archive is None:
        return 0.0
    failures = archive.failures()
    if not len(failures):
        return 0.0
    best = embed(region.known.positions[[region.best]])
    steps = cdist(embed(failures), best, "chebyshev")[:, 0]
    failures = failures[steps <= region.max_step]
    if not len(failures):
        return 0.0

    runs = list(archive.nominal.values())
    positions = np.array([position for position, _ in runs])
    values = np.array([outputs for _, outputs in runs])
    works = np.isfinite(values).all(axis=1)
    offsets = embed(positions[works]) - best
    values = values[works]
    count = 2 * offsets.shape[1] + 2
    nearest = np.argsort(np.linalg.norm(offsets, axis=1))[:count]
    if len(nearest) < 2 or problem.objective not in archive.names:
        return math.inf
    moves = offsets[nearest] - offsets[nearest[0]]
    rises = values[nearest] - values[nearest[0]]
    slopes, *_ = np.linalg.lstsq(moves, rises, rcond=None)
    predicted = (embed(failures) - best) @ slopes
    changes = dict(zip(archive.names, predicted.T, strict=True))

    looks_safe = np.ones(len(failures), dtype=bool)
    for name, change in changes.items():
        output = region.known.forecast.outputs[name]
        here = output.model.warp.back(output.mean[region.best])
        looks_safe &= problem.bounds[name].margin(here + change) > 0
    gains = -problem.sign * changes[problem.objective]
    return float(gains[looks_safe].max(initial=0))


def _hoped_gains(region: Region, nearby: Certificate) -> Array:
    """Return the expected improvements on the best known point, of candidates that look safe."""
    forecast = nearby.forecast
    members = nearby.forecast.members
    name = region.problem.objective
    known = region.known.forecast
    here = forecast.outputs[name]
    best = known.outputs[name].features[0].take([region.best])
    improvement = here.model.mixtures[0].improvement(here.features[0], best, region.problem.sign)
    # Around a trial that the model cannot explain, its margins say nothing.
    is_held_back = nearby.has(Refusal.BAN) & ~region.trials.is_tried(nearby.positions)
    counts = ~nearby.has(Refusal.RULE | Refusal.OPTION) & ((forecast.margin > 0) | is_held_back)
    if members is not None and region.problem.objective in region.surrogate.simulated:
        # The best of many interpolated values is mostly error. If one that looks safe held a real
        # gain, the search would have run the members there, unless a trial ruled it out.
        is_ruled_out = nearby.has(Refusal.BAN | Refusal.RISK | Refusal.USER_STEP)
        is_in_reach = nearby.steps <= region.max_step
        counts &= members.ran | (is_ruled_out & is_in_reach)
    return region.gain_on_best(known.cost[region.best] - improvement).clip(0) * counts


def _recent_gain(region: Region) -> float:
    """Return what the newest trials have gained. Across contexts that cannot be told."""
    known = region.known.forecast
    older = region.trials.is_older(known.positions, region.policy.patience)
    older = (older | region.is_start(known.positions)) & region.is_reliable
    if not older.any() or region.context:
        return 0.0
    return -float(region.gain_on_best(known.cost[older].min()))


def _least_worthwhile_gain(region: Region, saving: float) -> float:
    """Return the gain that is too small beside the saving so far, the noise or the scale."""
    if region.problem.tolerance is not None:
        return region.problem.tolerance
    policy = region.policy
    objective = region.known.forecast.outputs[region.problem.objective]
    warp = objective.model.warp
    value = float(warp.back(objective.mean[region.best]))
    slope = float(warp.slope(value))
    worth = policy.worth_having * saving
    # A large saving from a slow start must not hide a gain that is large beside today's value.
    worth = np.clip(policy.worth_present * abs(value), worth / 3, worth)
    noise = float(objective.noise()[region.best]) / slope
    return float(max(worth, policy.worth_having_noise * noise, 1e-3 / slope))


def _is_moving(region: Region) -> bool:
    """Say whether any of the newest trials has reached new ground."""
    points = region.surrogate.embed(region.trials.positions)
    count = region.policy.patience
    older = points[:-count]
    newest = points[-count:]
    least = region.policy.new_ground
    if region.domain.windows is not None:
        widths = np.diff(region.domain.windows(region.centres[:1]), axis=0)
        least = min(least, widths.min() / 2)
    return not len(older) or cdist(newest, older).min(axis=1).max() >= least


def _has_way_towards(region: Region, goal: Array) -> bool:
    """Say whether a step onto new ground is certified, from the nearest safe point to a goal."""
    domain = region.domain
    length = region.policy.new_ground
    distances = domain.steps(goal[None], region.anchors)[0]
    if distances.min() <= length:
        return False
    nearest = domain.snap(region.anchors[[distances.argmin()]])
    step = domain.snap(domain.moved(nearest, goal - nearest, np.array([length])))
    return bool(region.certify(step, region.policy.emulator_sd_factor).certified[0])


def _obstacle(region: Region, nearby: Certificate, row: int) -> str:
    sides = region.surrogate.sides
    known = region.known.forecast
    here = describe_point(region.problem.space.points(known.positions[[region.best]])[0])
    number = region.bans.blamed(nearby.positions[[row]])[0]
    if number == WITHDRAWN:
        return (
            f"The search cannot move on from {here}: better points may lie at or behind one that "
            "is withdrawn."
        )
    if number:
        return (
            f"The search cannot move on from {here}: better points may lie at or behind the "
            f"failure of trial {number}. Use the recommended settings, or if the "
            "parameters did not cause the failure, undo it."
        )
    noises = [known.outputs[name].noise()[region.best] for name, _ in sides]
    spare = known.margins[:, region.best] / noises
    if spare.min() <= _SITTING_SDS:
        limit = region.problem.limit_text(*sides[spare.argmin()])
        cause = f"the readings sit on the limit {limit}"
    else:
        limit = region.problem.limit_text(*sides[nearby.tightest[row]])
        cause = f"it may break the limit {limit}"
    return (
        f"The search cannot move on from {here}: no better point can be shown to be safe, since "
        f"{cause}. Relax that limit if the rig allows it, give a second start or one with "
        "more margin, or use finer steps or a better simulator."
    )

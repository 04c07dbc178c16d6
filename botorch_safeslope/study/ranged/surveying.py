"""What may still be gained, what blocks it, and what has been learned. Nothing is simulated."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.study.insights import Effect, Finding, Insights
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.destination import find_destination
from botorch_safeslope.study.ranged.flatness import unexplored_flat
from botorch_safeslope.study.ranged.terrain import Terrain, Verdicts

_CANDIDATES = 200
_GOALS = 40
_EFFECT_REACH = 0.2
_EFFECT_POINTS = 9


class Prospects(NamedTuple):
    """The fields of a `Survey` that say how much is left."""

    open_gain: float
    blocked_gain: float
    tolerance: float
    obstacle: str


def prospects(
    terrain: Terrain, policy: Policy, ensemble: Ensemble | None, rng: np.random.Generator
) -> Prospects:
    """Look around the best known point for better ones that may well be safe."""
    model, known = terrain.model, terrain.known.forecast
    around = terrain.around_the_best(_CANDIDATES, policy.stride, rng)
    if ensemble is not None:
        around = np.concatenate([around, terrain.simulated_here(ensemble.archive)])
    nearby = terrain.judge(np.concatenate([known.positions[[terrain.best]], around]), 1.0)
    gains = _hoped_gains(terrain, policy, nearby)
    is_moving = _has_moved(terrain, policy, policy.patience)
    # Repeats may open a way, but not if twice that many trials have not.
    may_open = _has_moved(terrain, policy, 2 * policy.patience) | nearby.certified
    is_open = (_is_within_reach(terrain, policy, nearby, gains) & may_open) | is_moving
    is_open &= nearby.blamed == 0
    open_gain, blocked_gain = (float(gains[part].max(initial=0)) for part in (is_open, ~is_open))
    blocked = nearby, int(np.where(is_open, -1, gains).argmax())
    if ensemble is not None and (goal := find_destination(terrain, policy, ensemble)) is not None:
        far_gain = float(_gain_on_best(terrain, goal.cost))
        if is_moving:
            open_gain = max(open_gain, far_gain)
        elif far_gain > blocked_gain and not model.is_blind:  # Else it may well break a limit.
            blocked_gain, blocked = far_gain, (terrain.judge(goal.position[None], 1.0), 0)
    if known.certificate.risk[terrain.best] > policy.measured_risk:
        # Beside a start that sits on a limit no point looks plausible, however much it may gain.
        blocked_gain = math.inf

    tolerance = _least_worthwhile_gain(terrain, policy)
    # What the last trials have gained, the next may gain too. A simulator sees what is left, and
    # then this is only a reason to go on, even after "converged".
    name = model.problem.objective
    most = 2 * policy.hysteresis * tolerance if name in model.simulated else math.inf
    open_gain = max(open_gain, min(_recent_gain(terrain, policy), most))
    is_unread = name not in model.simulated and np.isnan(model.ground.readings[name]).all()
    if is_unread or (open_gain <= tolerance and _cannot_tell(terrain, policy, nearby)):
        open_gain = math.inf
    obstacle = _obstacle(terrain, *blocked) if blocked_gain > tolerance else ""
    may_converge = not obstacle and open_gain <= policy.hysteresis * tolerance
    if may_converge and name not in model.simulated:
        obstacle = unexplored_flat(terrain, policy)
        blocked_gain = math.inf if obstacle else blocked_gain
    return Prospects(open_gain, blocked_gain, tolerance, obstacle)


def _gain_on_best(terrain: Terrain, costs: Array | float) -> Array:
    """Return by how much warped costs are better than the best known, in the objective's units."""
    problem, level = terrain.model.problem, terrain.known.forecast.cost[terrain.best]
    warp = terrain.model.outputs[problem.objective].warp
    best, others = (problem.sign * warp.back(problem.sign * it) for it in (level, costs))
    is_positive = problem.sign > 0 and math.isfinite(warp.knee) and best > 0
    return best - (np.maximum(others, 0) if is_positive else others)


def _hoped_gains(terrain: Terrain, policy: Policy, verdicts: Verdicts) -> Array:
    """Return what each candidate may gain, times the chance that it is safe."""
    risk = verdicts.forecast.certificate.risk
    hoped = verdicts.forecast.cost - policy.hope * _sd_of_lead(terrain, verdicts)
    counts = verdicts.permitted & np.isfinite(verdicts.stride) & (risk <= policy.plausible_risk)
    model, members = terrain.model, verdicts.forecast.members
    if members is not None and model.problem.objective in model.simulated:
        # The best of many interpolated values is mostly error. If one that looks safe held a real
        # gain, the search would have run the members there, unless a trial ruled it out.
        counts &= members.ran | (risk > policy.measured_risk) | (verdicts.blamed > 0)
    return np.maximum(_gain_on_best(terrain, hoped), 0) * (1 - risk) * counts


def _is_within_reach(terrain: Terrain, policy: Policy, nearby: Verdicts, gains: Array) -> Array:
    """Say which candidates are certified, or may be after a trial. The first is the best known."""
    rows = np.argsort(-gains, kind="stable")[:_GOALS]
    teachers = nearby.certified | (np.arange(len(gains)) == 0)
    lessons = terrain.lessons(nearby.forecast, nearby, rows)[teachers].max(axis=0)
    # A goal that only the stride or a lifting alarm holds back will be reached in time.
    within = nearby.forecast.certificate.certified.copy()
    within[rows] |= lessons >= policy.least_lesson
    return within


def _recent_gain(terrain: Terrain, policy: Policy) -> float:
    """Return what the newest trials have gained. Across contexts that cannot be told."""
    model, known, problem = terrain.model, terrain.known.forecast, terrain.model.problem
    patience = policy.patience if problem.objective in model.simulated else policy.blind_patience
    older = model.ground.is_older(known.positions, patience) | terrain.is_start(known.positions)
    older &= terrain.standing
    if not older.any() or problem.space.context:
        return 0.0
    return -float(_gain_on_best(terrain, known.cost[older].min()))


def _least_worthwhile_gain(terrain: Terrain, policy: Policy) -> float:
    """Return the gain that is too small beside the saving so far, the noise or the scale."""
    known = terrain.known.forecast
    objective = known.outputs[terrain.model.problem.objective]
    first = known.cost[terrain.is_start(known.positions)].min(initial=np.inf)
    saving = -float(_gain_on_best(terrain, first if math.isfinite(first) else known.cost.max()))
    warp = objective.model.warp
    slope = float(warp.slope(warp.back(objective.mean[terrain.best])))
    noise = float(objective.noise()[terrain.best]) / slope
    return max(policy.worth_having * saving, policy.worth_having_noise * noise, 1e-3 / slope)


def _cannot_tell(terrain: Terrain, policy: Policy, nearby: Verdicts) -> bool:
    """Say whether the trials are too few, or a plateau goes on that no simulator sees across."""
    model, objective = terrain.model, terrain.model.problem.objective
    least = max(terrain.space.is_free.sum() + 2, policy.patience)
    if np.isfinite(model.ground.readings[objective]).sum() < least:
        return True
    ahead = terrain.frontier(nearby.forecast)[nearby.certified].max(initial=0)
    return objective not in model.simulated and ahead > policy.open_frontier


def _has_moved(terrain: Terrain, policy: Policy, trials: int) -> bool:
    points = terrain.space.embedded(terrain.model.ground.positions)
    older, newest = points[:-trials], points[-trials:]
    return not len(older) or bool(cdist(newest, older).min(axis=1).max() >= policy.new_ground)


def _sd_of_lead(terrain: Terrain, verdicts: Verdicts) -> Array:
    """Return the doubt about each cost's difference from the best known one."""
    name = terrain.model.problem.objective
    here, best = verdicts.forecast.outputs[name], terrain.known.forecast.outputs[name]
    mixture, anchor = here.model.mixtures[0], best.features[0].take([terrain.best])
    cross = mixture.covariance(here.features[0], anchor)[:, 0]
    own = mixture.covariance(anchor, anchor)[0, 0]
    return np.sqrt(np.maximum(here.sd**2 + own - 2 * cross, 0))


def _obstacle(terrain: Terrain, verdicts: Verdicts, row: int) -> str:
    model, known = terrain.model, terrain.known.forecast
    here = describe_point(terrain.space.points(known.positions[[terrain.best]])[0])
    if verdicts.blamed[row]:
        return (
            f"The search cannot move on from {here}: better points may lie at or behind the "
            f"failure of trial {verdicts.blamed[row]}. Use the recommended settings, or if the "
            "parameters did not cause the failure, undo it."
        )
    noises = [known.outputs[name].noise()[terrain.best] for name, _ in model.sides]
    spare = known.margins[:, terrain.best] / noises
    sits = spare.min() <= 2
    name, sign = model.sides[
        spare.argmin() if sits else verdicts.forecast.certificate.tightest[row]
    ]
    limit = model.problem.limit_text(name, sign)
    cause = f"the readings sit on the limit {limit}" if sits else f"it may break the limit {limit}"
    return (
        f"The search cannot move on from {here}: no better point can be shown to be safe, since "
        f"{cause}. Relax or drop that limit if the rig allows it, give a start with more margin, "
        "or use finer steps or a better simulator."
    )


def learned(terrain: Terrain, ensemble: Ensemble | None) -> Insights:
    """Return the insights, but for the schedule."""
    model, known, best = terrain.model, terrain.known.forecast, terrain.best
    noise = {
        name: float(it.noise()[best] / it.model.warp.slope(it.model.warp.back(it.mean[best])))
        for name, it in known.outputs.items()
    }
    findings, errors = {}, {}
    if ensemble is not None and model.calibration is not None:
        errors = dict(zip(model.simulated, model.calibration.errors(), strict=True))
        uncertain = ensemble.simulator.uncertain
        scores = model.calibration.scores(ensemble.spread * ensemble.scores[:, : len(uncertain)])
        for (name, doubt), mean, sd in zip(uncertain.items(), *scores, strict=True):
            if doubt.varies:
                at = doubt.at(np.array([mean, mean - sd, mean + sd, -1, 1]).clip(-6, 6)).tolist()
                findings[name] = Finding(
                    at[0], (at[2] - at[1]) / 2, doubt.guess, (at[4] - at[3]) / 2
                )
    return Insights(findings, errors, noise, _effects(terrain), units=model.problem.units)


def _effects(terrain: Terrain) -> dict[str, Effect]:
    space, centre = terrain.space, terrain.known.forecast.positions[terrain.best]
    lines = {}
    for i, (name, kind) in enumerate(space.parameters.items()):
        reach = max(_EFFECT_REACH, float(kind.gap(centre[[i]])[0]))
        along = centre[i] + np.linspace(-reach, reach, _EFFECT_POINTS)
        along = np.arange(_EFFECT_POINTS) if space.is_choice[i] else along
        along = np.unique(kind.position(kind.values(along)))
        if len(along) > 1:
            lines[name] = np.tile(centre, (len(along), 1))
            lines[name][:, i] = along
    if not lines:
        return {}
    forecast = terrain.model.predict(np.concatenate(list(lines.values())))
    bands = {
        name: output.model.warp.back(output.mean[:, None] + np.outer(output.sd, [0, -2, 2]))
        for name, output in forecast.outputs.items()
    }
    effects, first = {}, 0
    for name, line in lines.items():
        rows, first = slice(first, first + len(line)), first + len(line)
        values = space.columns(line)[name].tolist()
        effects[name] = Effect(values, {output: band[rows] for output, band in bands.items()})
    return effects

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
from botorch_safeslope.study.ranged.context_view import CandidateChecks, ContextView
from botorch_safeslope.study.ranged.destination import find_destination
from botorch_safeslope.study.ranged.flatness import unexplored_flat

_CANDIDATES = 200
_GOALS = 40
_EFFECT_REACH = 0.2
_EFFECT_POINTS = 9


class RemainingGain(NamedTuple):
    """The fields of a `SearchReport` that say how much is left."""

    open_gain: float
    blocked_gain: float
    tolerance: float
    obstacle: str


def remaining_gain(
    view: ContextView, policy: Policy, ensemble: Ensemble | None, rng: np.random.Generator
) -> RemainingGain:
    """Look around the best known point for better ones that may well be safe."""
    model, known = view.model, view.known.forecast
    around = view.around_the_best(_CANDIDATES, policy.stride, rng)
    if ensemble is not None:
        around = np.concatenate([around, view.simulated_here(ensemble.archive)])
    nearby = view.judge(np.concatenate([known.positions[[view.best]], around]), 1.0)
    gains = _hoped_gains(view, policy, nearby)
    is_moving = _has_moved(view, policy, policy.patience)
    # Repeats may open a way, but not if twice that many trials have not.
    may_open = _has_moved(view, policy, 2 * policy.patience) | nearby.certified
    is_open = (_is_within_reach(view, policy, nearby, gains) & may_open) | is_moving
    is_open &= nearby.blamed == 0
    open_gain, blocked_gain = (float(gains[part].max(initial=0)) for part in (is_open, ~is_open))
    blocked = nearby, int(np.where(is_open, -1, gains).argmax())
    if ensemble is not None and (goal := find_destination(view, policy, ensemble)) is not None:
        far_gain = float(_gain_on_best(view, goal.cost))
        if is_moving:
            open_gain = max(open_gain, far_gain)
        elif far_gain > blocked_gain and not model.is_blind:  # Else it may well break a limit.
            blocked_gain, blocked = far_gain, (view.judge(goal.position[None], 1.0), 0)
    if known.certificate.risk[view.best] > policy.measured_risk:
        # Beside a start that sits on a limit no point looks plausible, however much it may gain.
        blocked_gain = math.inf

    tolerance = _least_worthwhile_gain(view, policy)
    # What the last trials have gained, the next may gain too. A simulator sees what is left, and
    # then this is only a reason to go on, even after "converged".
    name = model.problem.objective
    most = 2 * policy.hysteresis * tolerance if name in model.simulated else math.inf
    open_gain = max(open_gain, min(_recent_gain(view, policy), most))
    is_unread = name not in model.simulated and np.isnan(model.trial_table.readings[name]).all()
    if is_unread or (open_gain <= tolerance and _cannot_tell(view, policy, nearby)):
        open_gain = math.inf
    obstacle = _obstacle(view, *blocked) if blocked_gain > tolerance else ""
    may_converge = not obstacle and open_gain <= policy.hysteresis * tolerance
    if may_converge and name not in model.simulated:
        obstacle = unexplored_flat(view, policy)
        blocked_gain = math.inf if obstacle else blocked_gain
    return RemainingGain(open_gain, blocked_gain, tolerance, obstacle)


def _gain_on_best(view: ContextView, costs: Array | float) -> Array:
    """Return by how much warped costs are better than the best known, in the objective's units."""
    problem, level = view.model.problem, view.known.forecast.cost[view.best]
    warp = view.model.outputs[problem.objective].warp
    best, others = (problem.sign * warp.back(problem.sign * it) for it in (level, costs))
    is_positive = problem.sign > 0 and math.isfinite(warp.knee) and best > 0
    return best - (np.maximum(others, 0) if is_positive else others)


def _hoped_gains(view: ContextView, policy: Policy, checks: CandidateChecks) -> Array:
    """Return what each candidate may gain, times the chance that it is safe."""
    risk = checks.forecast.certificate.risk
    hoped = checks.forecast.cost - policy.hope * _sd_of_lead(view, checks)
    counts = checks.permitted & np.isfinite(checks.stride) & (risk <= policy.plausible_risk)
    model, members = view.model, checks.forecast.members
    if members is not None and model.problem.objective in model.simulated:
        # The best of many interpolated values is mostly error. If one that looks safe held a real
        # gain, the search would have run the members there, unless a trial ruled it out.
        counts &= members.ran | (risk > policy.measured_risk) | (checks.blamed > 0)
    return np.maximum(_gain_on_best(view, hoped), 0) * (1 - risk) * counts


def _is_within_reach(
    view: ContextView, policy: Policy, nearby: CandidateChecks, gains: Array
) -> Array:
    """Say which candidates are certified, or may be after a trial. The first is the best known."""
    rows = np.argsort(-gains, kind="stable")[:_GOALS]
    teachers = nearby.certified | (np.arange(len(gains)) == 0)
    variance_reduction = view.variance_reduction(nearby.forecast, nearby, rows)[teachers].max(
        axis=0
    )
    # A goal that only the stride or a lifting alarm holds back will be reached in time.
    within = nearby.forecast.certificate.certified.copy()
    within[rows] |= variance_reduction >= policy.least_variance_reduction
    return within


def _recent_gain(view: ContextView, policy: Policy) -> float:
    """Return what the newest trials have gained. Across contexts that cannot be told."""
    model, known, problem = view.model, view.known.forecast, view.model.problem
    patience = policy.patience if problem.objective in model.simulated else policy.blind_patience
    older = model.trial_table.is_older(known.positions, patience) | view.is_start(known.positions)
    older &= view.is_reliable
    if not older.any() or problem.space.context:
        return 0.0
    return -float(_gain_on_best(view, known.cost[older].min()))


def _least_worthwhile_gain(view: ContextView, policy: Policy) -> float:
    """Return the gain that is too small beside the saving so far, the noise or the scale."""
    known = view.known.forecast
    objective = known.outputs[view.model.problem.objective]
    first = known.cost[view.is_start(known.positions)].min(initial=np.inf)
    saving = -float(_gain_on_best(view, first if math.isfinite(first) else known.cost.max()))
    warp = objective.model.warp
    slope = float(warp.slope(warp.back(objective.mean[view.best])))
    noise = float(objective.noise()[view.best]) / slope
    return max(policy.worth_having * saving, policy.worth_having_noise * noise, 1e-3 / slope)


def _cannot_tell(view: ContextView, policy: Policy, nearby: CandidateChecks) -> bool:
    """Say whether the trials are too few, or a plateau goes on that no simulator sees across."""
    model, objective = view.model, view.model.problem.objective
    least = max(view.space.is_free.sum() + 2, policy.patience)
    if np.isfinite(model.trial_table.readings[objective]).sum() < least:
        return True
    ahead = view.frontier(nearby.forecast)[nearby.certified].max(initial=0)
    return objective not in model.simulated and ahead > policy.open_frontier


def _has_moved(view: ContextView, policy: Policy, trials: int) -> bool:
    points = view.space.embedded(view.model.trial_table.positions)
    older, newest = points[:-trials], points[-trials:]
    return not len(older) or bool(cdist(newest, older).min(axis=1).max() >= policy.new_ground)


def _sd_of_lead(view: ContextView, checks: CandidateChecks) -> Array:
    """Return the doubt about each cost's difference from the best known one."""
    name = view.model.problem.objective
    here, best = checks.forecast.outputs[name], view.known.forecast.outputs[name]
    mixture, anchor = here.model.mixtures[0], best.features[0].take([view.best])
    cross = mixture.covariance(here.features[0], anchor)[:, 0]
    own = mixture.covariance(anchor, anchor)[0, 0]
    return np.sqrt(np.maximum(here.sd**2 + own - 2 * cross, 0))


def _obstacle(view: ContextView, checks: CandidateChecks, row: int) -> str:
    model, known = view.model, view.known.forecast
    here = describe_point(view.space.points(known.positions[[view.best]])[0])
    if checks.blamed[row]:
        return (
            f"The search cannot move on from {here}: better points may lie at or behind the "
            f"failure of trial {checks.blamed[row]}. Use the recommended settings, or if the "
            "parameters did not cause the failure, undo it."
        )
    noises = [known.outputs[name].noise()[view.best] for name, _ in model.sides]
    spare = known.margins[:, view.best] / noises
    sits = spare.min() <= 2
    name, sign = model.sides[spare.argmin() if sits else checks.forecast.certificate.tightest[row]]
    limit = model.problem.limit_text(name, sign)
    cause = f"the readings sit on the limit {limit}" if sits else f"it may break the limit {limit}"
    return (
        f"The search cannot move on from {here}: no better point can be shown to be safe, since "
        f"{cause}. Relax or drop that limit if the rig allows it, give a start with more margin, "
        "or use finer steps or a better simulator."
    )


def learned(view: ContextView, ensemble: Ensemble | None) -> Insights:
    """Return the insights, but for the schedule."""
    model, known, best = view.model, view.known.forecast, view.best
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
    return Insights(findings, errors, noise, _effects(view), units=model.problem.units)


def _effects(view: ContextView) -> dict[str, Effect]:
    space, centre = view.space, view.known.forecast.positions[view.best]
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
    forecast = view.model.predict(np.concatenate(list(lines.values())))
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

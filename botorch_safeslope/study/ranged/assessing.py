"""Puts a forecast into the user's names and units, and says why a point is not certified."""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope.models.output import OutputModel
from botorch_safeslope.safety.bound import Bound
from botorch_safeslope.simulation.archive import Archive, keys_of
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Cause, Estimate, Tolerance
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.context_view import CandidateChecks, ContextView

# A first reading is in doubt if it is beyond the members by their range, and this share of a scale.
_FIRST_SLACK = 0.15
# No reading contradicts the model within this share of a scale, or that of its margin.
_LEAST_SURPRISE = 0.1
_HARMLESS = 0.5
_FEW_TRIALS = 4
# Where the model only says "far", a reading this many widths beyond the interval contradicts it.
_FAR_WIDTHS = 5.0
# This far past the start of its squeeze, a warp no longer tells values apart.
_SATURATED = 1.8
# Without a simulator, an interval this many margins wide is the prior's alone.
_UNINFORMED_WIDTH = 10.0


def assess(
    view: ContextView, policy: Policy, archive: Archive | None, x: Point, *, for_trial: bool
) -> Assessment:
    """Return what is expected at a point. Only `for_trial` has the tolerances of a reading."""
    model, problem = view.model, view.model.problem
    position = problem.space.positions([x])
    checks = view.judge(position, policy.doubt)
    is_start = bool(view.is_start(position)[0])
    certified = bool(checks.certified[0]) and not problem.space.outside(x)
    measured = model.trial_table.is_safe_observed(position)[0] and not checks.blamed[0]
    outputs, margins, tolerances = {}, {}, {}
    for name, forecast in checks.forecast.outputs.items():
        is_read = not np.isnan(model.trial_table.readings[name]).all()
        is_known = is_read or name in model.simulated
        estimate = Estimate(*forecast.estimates(model.risk)[0].tolist()) if is_known else UNKNOWN
        if is_known and not certified:
            estimate = _as_far_as_known(estimate, forecast.model, is_read)
        outputs[name] = estimate
        if problem.bounds[name].sides:
            margins[name] = float(problem.bounds[name].margin(estimate.lower, estimate.upper))
        if for_trial and is_known:
            tolerances[name] = _tolerance(view, policy, checks, name)
            if certified or measured:
                tolerances[name] = _with_finite_ends(
                    tolerances[name], estimate, problem.bounds[name]
                )
            if _has_no_scale_yet(view, name):
                tolerances[name] = _widened(tolerances[name], estimate.mean)
    reason = "" if certified else why_not(view, policy, checks, 0)
    if outside := problem.space.outside(x):
        reason = f"{outside[0]} lies outside its range."
    cause = Cause.OTHER if checks.permitted[0] or outside else Cause.FORBIDDEN
    may_be_asked = bool(checks.permitted[0]) and not outside
    if is_start and may_be_asked and not len(model.trial_table.safe_observed):
        doubt = _unsafe_start(view, checks)
        reason = doubt or "It is a start, and is taken on your word."
        cause = Cause.DOUBTFUL_START if doubt else cause
    simulated = {}
    if archive is not None and (ran := archive.nominal.get(keys_of(position)[0])) is not None:
        pairs = zip(archive.names, ran[1].tolist(), strict=True)
        simulated = {name: value for name, value in pairs if math.isfinite(value)}
    trusted = may_be_asked and not certified and bool(is_start or measured)
    return Assessment(x, outputs, margins, certified, trusted, reason, tolerances, simulated, cause)


def why_not(view: ContextView, policy: Policy, checks: CandidateChecks, row: int) -> str:
    """Return the first reason that a candidate is not certified."""
    certificate, model = checks.forecast.certificate, view.model
    if not checks.permitted[row]:
        return "Your rule `allowed` excludes it."
    if checks.blamed[row]:
        return f"Trial {checks.blamed[row]} failed or was unsafe, here or close by."
    if math.isinf(checks.stride[row]):
        return "No safe trial has this option, and no simulator speaks for it. Give it a start."
    if not certificate.certified[row]:
        limit = model.problem.limit_text(*model.sides[certificate.tightest[row]])
        return (
            f"The chance that it breaks a limit, most likely {limit}, is "
            f"{certificate.risk[row]:.2g}; the accepted risk is {model.risk:g}."
        )
    if checks.cliff[row]:
        return "A version of the simulator that fits the trials breaks a limit there."
    if not checks.near[row]:
        return (
            f"It is {checks.stride[row]:.0%} of a range from the nearest safe trial, and one "
            f"trial moves by at most {view.stride:.0%}."
        )
    return "After the alarm, trials keep more margin than it has."


def _as_far_as_known(estimate: Estimate, model: OutputModel, is_read: bool) -> Estimate:
    """Open the ends that are the prior's alone: before any reading, or where the warp gives out."""
    (mean, lower, upper), warp = estimate, model.warp
    least, most = warp.back(np.array([warp.low - _SATURATED, warp.high + _SATURATED]))
    if not is_read:
        return UNKNOWN._replace(mean=mean)
    if (
        model.prior is None
        and model.levels
        and upper - lower > _UNINFORMED_WIDTH * warp.scale * model.units.max()
    ):
        least, most = lower + warp.scale, upper - warp.scale
    if least <= lower and upper <= most:
        return estimate
    # An end that lies on the other's side of the limit still says that the point is past it.
    level = float(warp.back(0.0))
    return Estimate(
        mean,
        lower if level < lower and most < upper else -math.inf,
        upper if upper < level and lower < least else math.inf,
    )


def _with_finite_ends(tolerance: Tolerance, estimate: Estimate, bound: Bound) -> Tolerance:
    """Give an end to a side that has neither a tolerance nor a limit, so that a typo shows."""
    reach = _FAR_WIDTHS * (estimate.upper - estimate.lower + 2 * tolerance.noise)
    if math.isinf(tolerance.most) and math.isinf(bound.upper):
        tolerance = tolerance._replace(most=estimate.upper + reach)
    if math.isinf(tolerance.least) and math.isinf(bound.lower):
        tolerance = tolerance._replace(least=estimate.lower - reach)
    return tolerance


def _tolerance(view: ContextView, policy: Policy, checks: CandidateChecks, name: str) -> Tolerance:
    model, forecast = view.model, checks.forecast.outputs[name]
    warp, members = forecast.model.warp, checks.forecast.members
    least, most = forecast.reading_range(policy.false_alarm)[0].tolist()
    slope, noise = float(warp.slope(warp.back(forecast.mean[0]))), float(forecast.noise()[0])
    # Rounded or clipped readings jump, but a jump that uses up little of the margin is harmless.
    centre, bound = float(warp.back(forecast.mean[0])), model.problem.bounds[name]
    room = max(_HARMLESS * float(bound.margin(centre)), 0) if bound.sides else 0.0
    low, high = warp.back(forecast.mean[0] + _LEAST_SURPRISE * np.array([-1, 1])).tolist()
    least, most = min(least, low, centre - room), max(most, high, centre + room)
    if members is not None and np.isnan(model.trial_table.readings[name]).all():
        values = members.values[0, :, model.simulated.index(name)]
        slack = np.ptp(values) + _FIRST_SLACK + policy.unsafe_sds * noise
        least, most = warp.back(np.array([values.min() - slack, values.max() + slack])).tolist()
    # A cost that has no limit may span decades, so no size short of huge makes it a stand-in.
    scale = 1 / float(warp.slope(warp.back(0.0))) if forecast.model.levels else math.inf
    if np.isnan(model.trial_table.readings[name]).all():
        scale = math.inf
    return Tolerance(least, most, noise / slope, math.hypot(noise, forecast.sd[0]) / slope, scale)


def _has_no_scale_yet(view: ContextView, name: str) -> bool:
    """Say whether only a few readings, which may be alike by chance, give an output its scale."""
    model = view.model
    if name in model.simulated or model.problem.bounds[name].sides:
        return False
    is_early = len(model.trial_table.positions) <= view.space.is_free.sum() + _FEW_TRIALS
    return bool(is_early) and math.isinf(model.outputs[name].warp.knee)


def _widened(tolerance: Tolerance, centre: float) -> Tolerance:
    """Return a tolerance that only a slip of the decimal point breaks."""
    low, high = centre - 2 * abs(centre), centre + 2 * abs(centre)
    return tolerance._replace(least=min(tolerance.least, low), most=max(tolerance.most, high))


def _unsafe_start(view: ContextView, checks: CandidateChecks) -> str:
    model, members = view.model, checks.forecast.members
    for k, name in enumerate(model.simulated if members is not None else ()):
        for sign, level in model.outputs[name].levels:
            assert members is not None
            if (share := np.mean(sign * (members.values[0, :, k] - level) > 0)) > 0.5:
                limit = model.problem.limit_text(name, sign)
                return (
                    f"The simulator finds this start unsafe: {share:.0%} of its versions break "
                    f"the limit {limit}."
                )
    return ""

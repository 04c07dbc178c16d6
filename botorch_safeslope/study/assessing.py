"""Puts a forecast into the user's names and units, and says why a point is not certified."""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Cause, Estimate, Tolerance
from botorch_safeslope.models.output import OutputModel
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.risk.certifier import Certificate, Refusal
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.region import Region
from botorch_safeslope.study.trial_table import WITHDRAWN

_FEW_TRIALS = 4
# This far past the start of its squeeze, a warp no longer tells values apart.
_SATURATED = 1.8
# Without a simulator, an interval this many margins wide is the prior's alone.
_UNINFORMED_WIDTH = 10.0
_ROUNDING = 1e-13  # This share of a scale is rounding error.


def assess(region: Region, x: Point, *, for_trial: bool) -> Assessment:
    """Return what is expected at a point. Only `for_trial` has the tolerances of a reading."""
    model = region.surrogate
    problem = region.problem
    archive = region.archive
    position = problem.space.positions([x])
    certificate = region.certify(position, region.policy.doubt)
    certificate = certificate.refusing(region.may_fail(position), Refusal.SIMULATOR)
    is_start = bool(region.is_start(position)[0])
    certified = bool(certificate.certified[0]) and not problem.space.outside(x)
    measured = region.trials.is_safe_observed(position)[0] and not certificate.has(Refusal.BAN)[0]
    outputs = {}
    margins = {}
    tolerances = {}
    for name, forecast in certificate.forecast.outputs.items():
        is_read = not np.isnan(region.trials.readings[name]).all()
        is_known = is_read or name in model.simulated
        values = forecast.estimates(region.risk)[0]
        warp = forecast.model.warp
        values[abs(values) * warp.slope(0.0) < _ROUNDING] = 0
        estimate = Estimate(*values.tolist()) if is_known else UNKNOWN
        if is_known and not certified:
            estimate = _as_far_as_known(
                estimate, forecast.model, is_read or name in problem.unmeasured
            )
        outputs[name] = estimate
        if problem.bounds[name].sides:
            margins[name] = float(problem.bounds[name].margin(estimate.lower, estimate.upper))
        if for_trial and is_known:
            tolerances[name] = _tolerance(region, certificate, name)
            if certified or measured:
                tolerances[name] = _with_finite_ends(
                    tolerances[name], estimate, problem.bounds[name]
                )
            if _has_no_scale_yet(region, name):
                tolerances[name] = _widened(tolerances[name], estimate.mean)
    reason = "" if certified else _why_not(region, certificate)
    if outside := problem.space.outside(x):
        reason = f"{outside[0]} lies outside its range."
    is_forbidden = bool(certificate.has(Refusal.RULE)[0])
    cause = Cause.FORBIDDEN if is_forbidden and not outside else Cause.OTHER
    may_be_asked = not is_forbidden and not outside
    is_first = not len(region.trials.safe_observed)
    # Once there are readings, they may have shown that the members are too gloomy.
    looks_unsafe = not measured and certificate.forecast.margin[0] < 0
    if is_start and may_be_asked and (is_first or looks_unsafe):
        if doubt := _unsafe_start(region, certificate):
            reason = doubt
            cause = Cause.DOUBTFUL_START
        elif is_first:
            reason = "It is a start, and is taken on your word."
    simulated = {}
    if archive is not None and (ran := archive.nominal.get(keys_of(position)[0])) is not None:
        pairs = zip(archive.names, ran[1].tolist(), strict=True)
        simulated = {name: value for name, value in pairs if math.isfinite(value)}
    trusted = may_be_asked and not certified and bool(is_start or measured)
    return Assessment(x, outputs, margins, certified, trusted, reason, tolerances, simulated, cause)


def assess_at(region: Region, position: Array, *, for_trial: bool) -> Assessment:
    """Assess a position. A start, a told point and the context keep their given digits."""
    space = region.problem.space
    (key,) = keys_of(position[None])
    start_keys = keys_of(region.starts)
    if key in start_keys:
        start = region.start_points[start_keys.index(key)]
        x = {name: start[name] for name in space.inputs}
    else:
        rounded = space.points(position[None])[0] | region.context
        x = region.trials.told_as(position) or rounded
    return assess(region, x, for_trial=for_trial)


def _why_not(region: Region, certificate: Certificate) -> str:
    """Return the first reason that a certificate's one point is not certified."""
    limit = region.problem.limit_text(*region.surrogate.sides[certificate.tightest[0]])
    number = region.trials.blamed(certificate.positions)[0]
    ban = f"Trial {number} failed or was unsafe, here or close by."
    if number == WITHDRAWN:
        ban = "A refused log shows a broken limit, here or close by."
    reasons = {
        Refusal.RULE: "Your rule `allowed` excludes it.",
        Refusal.BAN: ban,
        Refusal.OPTION: (
            "No safe trial has this option, and no simulator speaks for it. Give it a start."
        ),
        Refusal.SIMULATOR: "The simulator fails, or gives NaN or inf, here or close by.",
        Refusal.MAX_STEP: "No safe trial is within `max_step` of it.",
        Refusal.RISK: (
            f"The chance that it breaks a limit, most likely {limit}, is "
            f"{certificate.risk[0]:.2g}; the accepted risk is {region.risk:g}."
        ),
        Refusal.STEP: (
            f"It is {certificate.steps[0]:.0%} of a range from the nearest safe trial, and one "
            f"trial moves by at most {region.max_step:.0%}."
        ),
        Refusal.RESERVE: "After the alarm, trials keep more margin than it has.",
    }
    return next((reasons[refusal] for refusal in Refusal if certificate.has(refusal)[0]), "")


def _as_far_as_known(estimate: Estimate, model: OutputModel, is_read: bool) -> Estimate:
    """Open the ends that are the prior's alone: before any reading, or where the warp gives out."""
    (mean, lower, upper) = estimate
    warp = model.warp
    least, most = warp.back(np.array([warp.low - _SATURATED, warp.high + _SATURATED]))
    if not is_read:
        return UNKNOWN._replace(mean=mean)
    if (
        model.prior is None
        and model.levels
        and upper - lower > _UNINFORMED_WIDTH * warp.scale * model.units.max()
    ):
        least = lower + warp.scale
        most = upper - warp.scale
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
    reach = defaults.FAR_WIDTHS * (estimate.upper - estimate.lower + 2 * tolerance.noise)
    if math.isinf(tolerance.most) and math.isinf(bound.upper):
        tolerance = tolerance._replace(most=estimate.upper + reach)
    if math.isinf(tolerance.least) and math.isinf(bound.lower):
        tolerance = tolerance._replace(least=estimate.lower - reach)
    return tolerance


def _tolerance(region: Region, certificate: Certificate, name: str) -> Tolerance:
    model = region.surrogate
    forecast = certificate.forecast.outputs[name]
    warp = forecast.model.warp
    members = certificate.forecast.members
    least, most = forecast.reading_range(region.policy.false_alarm)[0].tolist()
    slope = float(warp.slope(warp.back(forecast.mean[0])))
    noise = float(forecast.noise()[0])
    # Rounded or clipped readings jump, but a jump that uses up little of the margin is harmless.
    centre = float(warp.back(forecast.mean[0]))
    bound = region.problem.bounds[name]
    room = max(defaults.HARMLESS_SHARE * float(bound.margin(centre)), 0) if bound.sides else 0.0
    low, high = warp.back(forecast.mean[0] + defaults.LEAST_SURPRISE * np.array([-1, 1])).tolist()
    least = min(least, low, centre - room)
    most = max(most, high, centre + room)
    if members is not None and np.isnan(region.trials.readings[name]).all():
        values = members.values[0, :, model.simulated.index(name)]
        slack = np.ptp(values) + defaults.FIRST_SLACK + region.policy.unsafe_sds * noise
        least, most = warp.back(np.array([values.min() - slack, values.max() + slack])).tolist()
    # A cost that has no limit may span decades, so no size short of huge makes it a stand-in.
    scale = 1 / float(warp.slope(warp.back(0.0))) if forecast.model.levels else math.inf
    if np.isnan(region.trials.readings[name]).all():
        scale = math.inf
    return Tolerance(least, most, noise / slope, float(forecast.spread()[0]) / slope, scale)


def _has_no_scale_yet(region: Region, name: str) -> bool:
    """Say whether only a few readings, which may be alike by chance, give an output its scale."""
    model = region.surrogate
    if name in model.simulated or region.problem.bounds[name].sides:
        return False
    is_early = len(region.trials.positions) <= region.problem.space.is_free.sum() + _FEW_TRIALS
    return bool(is_early)


def _widened(tolerance: Tolerance, centre: float) -> Tolerance:
    """Return a tolerance that only a slip of the decimal point breaks."""
    low, high = sorted([centre / 4, centre * 4])
    return tolerance._replace(least=min(tolerance.least, low), most=max(tolerance.most, high))


def _unsafe_start(region: Region, certificate: Certificate) -> str:
    model = region.surrogate
    members = certificate.forecast.members
    for k, name in enumerate(model.simulated if members is not None else ()):
        for sign, level in model.outputs[name].levels:
            assert members is not None
            if (share := np.mean(sign * (members.values[0, :, k] - level) > 0)) > 0.5:
                limit = region.problem.limit_text(name, sign)
                return (
                    f"The simulator finds this start unsafe: {share:.0%} of its versions break "
                    f"the limit {limit}."
                )
    return ""

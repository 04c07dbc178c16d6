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
    problem = region.problem
    position = problem.space.positions([x])
    certificate = region.certify(position, region.policy.emulator_sd_factor)
    certificate = certificate.refusing(region.may_fail(position), Refusal.SIMULATOR)
    outside = problem.space.outside(x)
    certified = bool(certificate.certified[0]) and not outside
    is_start = bool(region.is_start(position)[0])
    is_banned = certificate.has(Refusal.BAN)[0]
    is_measured_safe = bool(region.trials.is_safe_observed(position)[0] and not is_banned)

    outputs = {}
    margins = {}
    tolerances = {}
    for name in certificate.forecast.outputs:
        bound = problem.bounds[name]
        is_known = region.trials.is_read(name) or name in region.surrogate.simulated
        estimate = UNKNOWN
        if is_known:
            estimate = _estimate(region, certificate, name, certified=certified)
        outputs[name] = estimate
        if bound.sides:
            margins[name] = float(bound.margin(estimate.lower, estimate.upper))
        if for_trial and is_known:
            tolerance = _tolerance(region, certificate, name)
            if certified or is_measured_safe:
                tolerance = _with_finite_ends(tolerance, estimate, bound)
            if _has_no_scale_yet(region, name):
                tolerance = _widened(tolerance, estimate.mean)
            tolerances[name] = tolerance

    reason = "" if certified else _why_not(region, certificate)
    cause = Cause.OTHER
    is_forbidden = bool(certificate.has(Refusal.RULE)[0])
    if outside:
        reason = f"{outside[0]} lies outside its range."
    elif is_forbidden:
        cause = Cause.FORBIDDEN
    may_be_asked = not is_forbidden and not outside
    is_first = not len(region.trials.safe_observed)
    # Once there are readings, they may have shown that the members are too gloomy.
    looks_unsafe = not is_measured_safe and certificate.forecast.margin[0] < 0
    if is_start and may_be_asked and (is_first or looks_unsafe):
        warning = _unsafe_start(region, certificate)
        if warning:
            reason = warning
            cause = Cause.DOUBTFUL_START
        elif is_first:
            reason = "It is a start, and is taken on your word."
    return Assessment(
        x,
        outputs,
        margins,
        certified=certified,
        trusted=may_be_asked and not certified and (is_start or is_measured_safe),
        reason=reason,
        tolerances=tolerances,
        simulated=_nominal_outputs(region, position),
        _cause=cause,
    )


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


def _estimate(region: Region, certificate: Certificate, name: str, *, certified: bool) -> Estimate:
    forecast = certificate.forecast.outputs[name]
    values = forecast.estimates(region.risk)[0]
    is_rounding_error = abs(values) * forecast.model.warp.slope(0.0) < _ROUNDING
    values[is_rounding_error] = 0
    estimate = Estimate(*values.tolist())
    if certified:
        return estimate
    if not region.trials.is_read(name) and name not in region.problem.unmeasured:
        return UNKNOWN._replace(mean=estimate.mean)  # Its interval is the prior's alone.
    return _as_far_as_known(estimate, forecast.model)


def _nominal_outputs(region: Region, position: Array) -> dict[str, float]:
    """Return what the simulator gave with its stated values, if it has run at this position."""
    archive = region.archive
    (key,) = keys_of(position)
    if archive is None or key not in archive.nominal:
        return {}
    _, values = archive.nominal[key]
    pairs = zip(archive.names, values.tolist(), strict=True)
    return {name: value for name, value in pairs if math.isfinite(value)}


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


def _as_far_as_known(estimate: Estimate, model: OutputModel) -> Estimate:
    """Open the ends that are the prior's alone: far from readings, or where the warp gives out."""
    mean, lower, upper = estimate
    warp = model.warp
    least, most = warp.back(np.array([warp.low - _SATURATED, warp.high + _SATURATED]))
    is_blind = model.prior is None and model.levels
    if is_blind and upper - lower > _UNINFORMED_WIDTH * warp.scale * model.units.max():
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
    mean = forecast.mean[0]
    centre = float(warp.back(mean))
    slope = float(warp.slope(warp.back(mean)))
    noise = float(forecast.noise()[0])
    is_read = region.trials.is_read(name)

    # Rounded or clipped readings jump, but a jump that uses up little of the margin is harmless.
    bound = region.problem.bounds[name]
    room = 0.0
    if bound.sides:
        room = max(defaults.HARMLESS_SHARE * float(bound.margin(centre)), 0)
    low, high = warp.back(mean + defaults.LEAST_SURPRISE * np.array([-1, 1])).tolist()
    least = min(least, low, centre - room)
    most = max(most, high, centre + room)

    if members is not None and not is_read:  # A first reading is held to the members' range.
        values = members.values[0, :, model.simulated.index(name)]
        slack = np.ptp(values) + defaults.FIRST_SLACK + region.policy.unsafe_sds * noise
        ends = np.array([values.min() - slack, values.max() + slack])
        least, most = warp.back(ends).tolist()

    # A cost that has no limit may span decades, so no size short of huge makes it a stand-in.
    scale = math.inf
    if is_read and forecast.model.levels:
        scale = 1 / float(warp.slope(warp.back(0.0)))
    spread = float(forecast.spread()[0])
    return Tolerance(least, most, noise=noise / slope, spread=spread / slope, scale=scale)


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
    if members is None:
        return ""
    for column, name in enumerate(model.simulated):
        values = members.values[0, :, column]
        for sign, level in model.outputs[name].levels:
            share = np.mean(sign * (values - level) > 0)
            if share > 0.5:
                limit = region.problem.limit_text(name, sign)
                return (
                    f"The simulator finds this start unsafe: {share:.0%} of its versions break "
                    f"the limit {limit}."
                )
    return ""

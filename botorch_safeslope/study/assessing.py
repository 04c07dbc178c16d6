"""Puts the forecast at one point into an `Assessment`, in the user's names and units.

An assessment says that a point may be tried if it is one of these:

    certified    `Region.final_certificate` has no refusal, and the point is within the ranges.
    trusted      It is not certified, but it is a start or was measured safe, and no trial rules it
                 out. It must still be within the ranges, and allowed by the user's rule. A start
                 that is yet to be measured needs only that rule; see `trust_owed_start`.

`proposing.propose` hands out no other point. To be recommended takes more; see `study.region`.
For a point that is not certified, the assessment also gives the reason in words.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Cause, Estimate
from botorch_safeslope.models.output import OutputModel
from botorch_safeslope.risk.certifier import Certificate, Refusal
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.region import Region
from botorch_safeslope.study.tolerances import tolerance_of
from botorch_safeslope.study.trial_table import WITHDRAWN

# This far past the start of its squeeze, a warp no longer tells values apart.
_SATURATED = 1.8
# Without a simulator, an interval this many headrooms wide is the prior's alone.
_UNINFORMED_WIDTH = 10.0
_ROUNDING = 1e-13  # This share of a scale is rounding error.


def assess(region: Region, x: Point, *, for_trial: bool) -> Assessment:
    """Return what is expected at a point. With `for_trial`, that includes its tolerances."""
    problem = region.problem
    position = problem.space.positions([x])
    certificate = region.final_certificate(position)

    outside = problem.space.outside(x)
    certified = bool(certificate.certified[0]) and not outside
    is_start = bool(region.is_start(position)[0])
    is_banned = certificate.has(Refusal.BAN)[0]
    is_measured_safe = bool(region.trials.is_safe_observed(position)[0] and not is_banned)
    may_be_asked = not certificate.has(Refusal.RULE)[0] and not outside

    outputs = dict.fromkeys(certificate.forecast.outputs, UNKNOWN)
    tolerances = {}
    for name in _informed_outputs(region):
        outputs[name] = _estimate(region, certificate, name, certified=certified)
        if for_trial:
            is_safe = certified or is_measured_safe
            tolerances[name] = tolerance_of(
                region, certificate, name, outputs[name], is_safe=is_safe
            )

    reason, cause = _reason(region, certificate, x, is_measured_safe=is_measured_safe)
    return Assessment(
        x,
        outputs,
        _interval_margins(region, outputs),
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


def trust_owed_start(start: Assessment) -> Assessment | None:
    """Mark a start that is yet to be measured as trusted, since the user says that it is safe.

    Return `None` if the user's rule excludes it.
    """
    if start._cause is Cause.FORBIDDEN:
        return None
    return replace(start, trusted=True)


def _informed_outputs(region: Region) -> list[str]:
    """Return the outputs that have a reading or a simulator. Of the others nothing is known."""
    model = region.surrogate
    return [
        name for name in model.outputs if region.trials.is_read(name) or name in model.simulated
    ]


def _interval_margins(region: Region, outputs: dict[str, Estimate]) -> dict[str, float]:
    """Return how far each bounded output's interval stays inside its limits."""
    margins = {}
    for name, estimate in outputs.items():
        bound = region.problem.bounds[name]
        if bound.sides:
            margins[name] = float(bound.margin(estimate.lower, estimate.upper))
    return margins


def _reason(
    region: Region, certificate: Certificate, x: Point, *, is_measured_safe: bool
) -> tuple[str, Cause]:
    """Return why a point is not certified, or a remark on a start; and the kind of that reason."""
    outside = region.problem.space.outside(x)
    if outside:
        return f"{outside[0]} lies outside its range.", Cause.OTHER
    reason = "" if certificate.certified[0] else _why_not(region, certificate)
    if certificate.has(Refusal.RULE)[0]:
        return reason, Cause.FORBIDDEN
    if not region.is_start(certificate.positions)[0]:
        return reason, Cause.OTHER

    # The members may be too gloomy. So once there are safe readings, their warning about a start
    # counts only if the model, which has seen those readings, agrees.
    is_first = not len(region.trials.safe_observed)
    looks_unsafe = not is_measured_safe and certificate.forecast.margin[0] < 0
    if is_first or looks_unsafe:
        warning = _unsafe_start(region, certificate)
        if warning:
            return warning, Cause.DOUBTFUL_START
    is_untried = not region.trials.is_tried(certificate.positions)[0]
    if is_untried and region.trials.is_beside_ban(certificate.positions[0]):
        return "A trial right beside this start failed or was unsafe.", Cause.DOUBTFUL_START
    if is_first:
        return "It is a start, and is taken on your word.", Cause.OTHER
    return reason, Cause.OTHER


def _estimate(region: Region, certificate: Certificate, name: str, *, certified: bool) -> Estimate:
    """Return one output's prediction, and the interval that leaves the accepted risk out."""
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
    number = region.bans.blamed(certificate.positions)[0]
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
        Refusal.USER_STEP: "No safe trial is within `max_step` of it.",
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
    """Replace an interval's ends by infinity, if they would only show the prior's arbitrary width.

    That is so far from all readings, and where an end lies deep in the warp's squeeze.
    """
    mean, lower, upper = estimate
    warp = model.warp
    least, most = warp.back(np.array([warp.low - _SATURATED, warp.high + _SATURATED]))
    if (
        model.is_bounded_and_blind
        and upper - lower > _UNINFORMED_WIDTH * warp.scale * model.headrooms.max()
    ):
        least = lower + warp.scale
        most = upper - warp.scale
    if least <= lower and upper <= most:
        return estimate
    # If the whole interval lies on one side of the limit, its nearer end is kept to show that.
    level = float(warp.back(0.0))
    return Estimate(
        mean,
        lower if level < lower and most < upper else -math.inf,
        upper if upper < level and lower < least else math.inf,
    )


def _unsafe_start(region: Region, certificate: Certificate) -> str:
    """Return a warning if most members break a limit at a start, or else nothing."""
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

"""The *tolerance* of a reading: the range outside which it contradicts the model.

It is worked out before the trial, so that `judging` needs no model. It begins as the predictive
interval that leaves `Policy.false_alarm` out on each side, and is then widened so that harmless
errors raise no alarm. A first reading is instead held to the range of the simulator's members.
"""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.journal.facts import Estimate, Tolerance
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.risk.certifier import Certificate
from botorch_safeslope.study.region import Region

_FEW_TRIALS = 4


def tolerance_of(
    region: Region, certificate: Certificate, name: str, estimate: Estimate, *, is_safe: bool
) -> Tolerance:
    """Return the tolerance of one output at a certificate's one point, in the user's units.

    `is_safe` says that the point is certified, or was measured safe.
    """
    tolerance = _modelled_tolerance(region, certificate, name)
    if is_safe:
        tolerance = _with_finite_ends(tolerance, estimate, region.problem.bounds[name])
    if _has_no_scale_yet(region, name):
        tolerance = _widened(tolerance, estimate.mean)
    return tolerance


def _modelled_tolerance(region: Region, certificate: Certificate, name: str) -> Tolerance:
    """Return the range that the model allows, with the noise and the sd of a reading."""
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

    # A reading that lies many scales out is taken to mean that the trial blew up. An output
    # without a limit may truly span decades, so its scale is left infinite.
    scale = math.inf
    if is_read and forecast.model.levels:
        scale = 1 / float(warp.slope(warp.back(0.0)))
    spread = float(forecast.spread()[0])
    return Tolerance(least, most, noise=noise / slope, spread=spread / slope, scale=scale)


def _with_finite_ends(tolerance: Tolerance, estimate: Estimate, bound: Bound) -> Tolerance:
    """Give an end to a side that has neither a tolerance nor a limit, so that a typo shows."""
    reach = defaults.FAR_WIDTHS * (estimate.upper - estimate.lower + 2 * tolerance.noise)
    if math.isinf(tolerance.most) and math.isinf(bound.upper):
        tolerance = tolerance._replace(most=estimate.upper + reach)
    if math.isinf(tolerance.least) and math.isinf(bound.lower):
        tolerance = tolerance._replace(least=estimate.lower - reach)
    return tolerance


def _has_no_scale_yet(region: Region, name: str) -> bool:
    """Say whether only a few readings, which may be alike by chance, give an output its scale."""
    model = region.surrogate
    if name in model.simulated or region.problem.bounds[name].sides:
        return False
    is_early = len(region.trials.positions) <= region.problem.space.is_free.sum() + _FEW_TRIALS
    return bool(is_early)


def _widened(tolerance: Tolerance, centre: float) -> Tolerance:
    """Widen a tolerance to a factor of 4 either way, which still catches a slipped decimal."""
    low, high = sorted([centre / 4, centre * 4])
    return tolerance._replace(least=min(tolerance.least, low), most=max(tolerance.most, high))

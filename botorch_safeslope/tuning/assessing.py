"""What is expected at one grid point, and why it may or may not be tried."""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope.models.gridded.fitted import UNSAFE_SDS
from botorch_safeslope.safety.confidence import beta_schedule
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Cause, Estimate, Tolerance
from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.loop import SideModel, Step

_FALSE_ALARM = 0.1  # The chance that a right prior is ever contradicted, by the union bound.
_RARE_SHARE = 0.02  # A first reading past all but this share of the members is repeated.


def assess(step: Step, index: Index, *, to_judge: bool = True) -> Assessment:
    """Return the assessment of a point. Only with `to_judge` does it hold tolerances."""
    outputs: dict[str, Estimate] = {}
    margins: dict[str, float] = {}
    tolerances: dict[str, Tolerance] = {}
    # Alarms use the paper's multiplier, so that a user's small beta causes no false ones.
    beta = beta_schedule(step.state.step + 1, step.lattice.size * len(step.models), _FALSE_ALARM)
    sds = step.record.widening * math.sqrt(beta)
    multiplier = sds if step.acquisition is None else step.acquisition.certified.multiplier
    for model in step.models:
        name, side = model.name, model.side
        mean, sd = (float(values[0]) for values in model.at(np.array([index])))
        ends = mean + multiplier * np.array([-model.downward_sd(np.array([index]))[0], sd])
        estimate = Estimate(side.sign * mean, *sorted((side.sign * ends).tolist()))
        if model in step.guards:
            margins[name] = min(side.limit - mean - multiplier * sd, margins.get(name, math.inf))
        elif not model.prior.anchored:
            estimate = UNKNOWN
        outputs[name] = _merged(outputs[name], estimate) if name in outputs else estimate
        if to_judge:
            tolerance = _tolerance(step, model, index, sds)
            tolerances[name] = _tighter(tolerances.get(name, tolerance), tolerance)
    is_safe = bool(step.is_safe(np.array([index]))[0])
    is_shown = step.acquisition is not None and min(margins.values()) >= 0
    trusted = is_safe and not is_shown and step.is_trusted(index)
    certified = is_safe and not trusted
    cause, reason = (Cause.OTHER, "") if certified else _reason(step, index, margins, trusted)
    x = step.setup.point_at(index)
    return Assessment(x, outputs, margins, certified, trusted, reason, tolerances, _cause=cause)


def _merged(high: Estimate, low: Estimate) -> Estimate:
    """Each side of a limit has its own model, and speaks for its own end of the interval."""
    lower, upper = sorted([low.lower, high.upper])
    return Estimate(min(max((low.mean + high.mean) / 2, lower), upper), lower, upper)


def _tighter(a: Tolerance, b: Tolerance) -> Tolerance:
    spread, scale = max(a.spread, b.spread), max(a.scale, b.scale)
    return Tolerance(max(a.least, b.least), min(a.most, b.most), a.noise, spread, scale)


def _tolerance(step: Step, model: SideModel, index: Index, sds: float) -> Tolerance:
    """Return the readings within `sds` standard deviations of the prior, in the user's sign."""
    prior, side, scale = model.prior, model.side, model.prior.scale
    (mean,), (sd,) = model.at(np.array([index]))
    spread = math.sqrt(sd**2 + model.noise_variance)
    least, most = mean - sds * spread, mean + sds * spread
    if prior.simulated is None and model in step.guards:
        # This prior's mean is the bound, and so is meant to be too high.
        depth = side.limit - model.readings.values[0] if len(model.readings.values) else math.inf
        least = mean - sds * spread * max(1.0, depth / (2 * scale))
    if not prior.anchored:
        least, most, spread = -math.inf, math.inf, math.inf
        scale = scale if model in step.guards else math.inf
    if prior.simulated is not None and index not in step.record.told[model.name]:
        (members,) = prior.simulated(step.lattice.coordinates(np.array([index])))
        slack = sds * side.noise_sd + 2 * math.sqrt(prior.process.floor)
        if prior.anchored:  # Ensembles have heavy tails: what a member predicts is no alarm.
            unsafe = side.limit + UNSAFE_SDS * side.noise_sd
            least, most = min(least, members.min()), max(most, min(members.max(), unsafe))
        elif index in step.seeds and not step.record.tried:
            # One wild member must not excuse a typo in the dangerous direction.
            least, most = np.quantile(members, _RARE_SHARE) - slack, members.max() + slack
        else:  # The simulators may be off by a constant, so only an unsafe reading is questioned.
            most = max(members.max() + slack, side.limit + sds * side.noise_sd)
    least = -math.inf if least <= prior.saturation.low else least
    most = math.inf if most >= prior.saturation.high else most
    least, most = sorted([float(side.sign * least), float(side.sign * most)])
    return Tolerance(least, most, side.noise_sd, spread, scale)


def _reason(
    step: Step, index: Index, margins: dict[str, float], trusted: bool
) -> tuple[Cause, str]:
    exclusions, at = step.record.exclusions, np.array([index])
    if trusted and index not in step.record.tried:
        for guard in step.guards:
            side, members = guard.side, guard.prior.simulated
            if members and (usual := np.median(members(step.lattice.coordinates(at)))) > side.limit:
                return Cause.DOUBTFUL_START, (
                    f"The simulator finds this start unsafe: it gives about {side.sign * usual:.4g}"
                    f", against {step.setup.problem.limit_text(guard.name, side.sign)}."
                )
        reason = "It is a seed, and is tried on your word."
    elif trusted:
        reason = "It is a seed." if index in step.seeds else "It has been measured safe."
    elif index in exclusions.banned:
        reason = f"It failed or was measured unsafe in trial {exclusions.banned[index]}."
    elif not exclusions.allows(at)[0]:
        trial = exclusions.nearest_suspect(at[0])
        reason = f"It is nearer to the failure of trial {trial} than to any safe trial."
    elif broken := [name for name, margin in margins.items() if margin < 0]:
        reason = f"Its interval is not inside the bounds of {' and '.join(broken)}."
    elif step.acquisition is None:
        reason = "Nothing is certified until every seed has been measured, and one has read safe."
    else:
        reason = (
            "Its intervals are inside the bounds, but the safe set grows from neighbour to "
            "neighbour and has not reached it. A trial beside it can bring it in."
        )
    return Cause.OTHER, reason

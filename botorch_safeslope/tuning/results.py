"""What the tuner expects at one grid point, and why it may or may not be tried."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.models.gridded.process import COST, UNSAFE_SDS
from botorch_safeslope.safety.safe_set import beta_schedule
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Cause, Estimate, Status, Tolerance
from botorch_safeslope.tuning.loop import SideModel, Step
from botorch_safeslope.tuning.setup import Index

# Release 0.1.0 had `Estimate` and `Status` here.
__all__ = ["Estimate", "Prediction", "Status", "as_prediction", "assess"]

_FALSE_ALARM = 0.1  # The chance that a right prior is ever contradicted, by the union bound.
_RARE_SHARE = 0.02  # A first reading past all but this share of the members is repeated.


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the tuner expects at one point. Printing it gives a short explanation.

    Attributes:
        x: The point, of shape `d`.
        parameters: The same point, by the parameters' names.
        cost: The predicted cost, in the user's own units and sign.
        interval: Its `(lower, upper)` confidence bounds.
        limits: The estimate of each limit's quantity.
        margins: For each limit, and for "cost" if there is a threshold, how far the interval
            stays inside the bounds. That of a trusted point is negative.
        certified: Whether the point is in the safe set. It is false for a seed that the
            simulators find unsafe, until that is measured.
        trusted: Whether it is in the safe set only as a seed, or for having been measured safe.
        reason: Why the model does not show it to be safe; empty if it does.
    """

    x: Tensor
    parameters: Mapping[str, float]
    cost: float
    interval: tuple[float, float]
    limits: Mapping[str, Estimate]
    margins: Mapping[str, float]
    certified: bool
    trusted: bool = False
    reason: str = ""

    def __str__(self) -> str:
        outputs = {COST: Estimate(self.cost, *self.interval), **self.limits}
        standing = self.certified and not self.trusted, self.trusted, self.reason
        return str(Assessment(dict(self.parameters), outputs, self.margins, *standing))


def as_prediction(point: Assessment) -> Prediction:
    """Return an assessment on a grid in the form that `SafeTuner` hands out."""
    parameters = {name: float(value) for name, value in point.parameters.items()}
    return Prediction(
        x=torch.tensor(list(parameters.values()), dtype=torch.float64),
        parameters=parameters,
        cost=point.cost,
        interval=point.interval,
        limits=point.limits,
        margins=dict(point.margins),
        certified=point.certified or (point.trusted and point._cause is not Cause.DOUBTFUL_START),
        trusted=point.trusted and not point.certified,
        reason=point.reason,
    )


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
    spread = math.sqrt(sd**2 + prior.noise_variance)
    least, most = mean - sds * spread, mean + sds * spread
    if model.ensemble is None and model in step.guards:
        # This prior's mean is the bound, and so is meant to be too high.
        depth = side.limit - side.values[0] if len(side.values) else math.inf
        least = mean - sds * spread * max(1.0, depth / (2 * scale))
    if not prior.anchored:
        least, most, spread = -math.inf, math.inf, math.inf
        scale = scale if model in step.guards else math.inf
    if model.ensemble is not None and index not in step.record.told[model.name]:
        (members,) = model.ensemble.members(step.lattice.coordinates(np.array([index])))
        slack = sds * side.noise_sd + 2 * math.sqrt(prior.process.floor)
        if prior.anchored:  # Ensembles have heavy tails: what a member predicts is no alarm.
            unsafe = side.limit + UNSAFE_SDS * side.noise_sd
            least, most = min(least, members.min()), max(most, min(members.max(), unsafe))
        elif index in step.setup.seeds and not step.record.tried:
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
    record, at = step.record, np.array([index])
    if trusted and index not in record.tried:
        for guard in step.guards:
            side, prior, point = guard.side, guard.ensemble, step.lattice.coordinates(at)
            if prior and (usual := np.median(prior.members(point))) > side.limit:
                return Cause.DOUBTFUL_START, (
                    f"The simulator finds this start unsafe: it gives about {side.sign * usual:.4g}"
                    f", against {step.setup.problem.limit_text(guard.name, side.sign)}."
                )
        reason = "It is a seed, and is tried on your word."
    elif trusted:
        reason = "It is a seed." if index in step.setup.seeds else "It has been measured safe."
    elif index in record.banned:
        reason = f"It failed or was measured unsafe in trial {record.banned[index]}."
    elif not record.allows(at)[0]:
        trial = record.nearest_suspect(at[0])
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

"""What is expected at one grid point, and why it may or may not be tried."""

from __future__ import annotations

import math

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.study.facts import Assessment, Estimate, Tolerance
from botorch_safeslope.study.gridded.exclusions import Index
from botorch_safeslope.study.gridded.walk import SafeSetWalk
from botorch_safeslope.study.search import DOUBTFUL_START


def assess(walk: SafeSetWalk, index: Index, *, to_judge: bool = True) -> Assessment:
    """Return the assessment of a point. Only with `to_judge` does it hold tolerances."""
    point, is_seed = walk.point(index), index in walk.seeds
    outputs: dict[str, Estimate] = {}
    margins: dict[str, float] = {}
    tolerances: dict[str, Tolerance] = {}
    multiplier, sds, first = walk.multiplier, walk.tolerated_sds, is_seed and not walk.trials
    for monitor in walk.monitors:
        name, side = monitor.name, monitor.side
        mean, sd = (float(values[0]) for values in monitor.surrogate.marginals(point[None]))
        estimate = monitor.estimate(mean, sd, multiplier)
        outputs[name] = _merged(outputs[name], estimate) if name in outputs else estimate
        if monitor.guards:
            margins[name] = min(side.limit - mean - multiplier * sd, margins.get(name, math.inf))
        if to_judge:
            tolerance = monitor.tolerance(point, mean, sd, sds, first)
            tolerances[name] = _tighter(tolerances.get(name, tolerance), tolerance)
    is_safe = walk.is_safe(index)
    vouched = is_seed or index in walk.tried.cleared
    trusted = is_safe and vouched and (walk.acquisition is None or min(margins.values()) < 0)
    certified = is_safe and not trusted
    reason = "" if certified else _reason(walk, index, margins, trusted)
    parameters = dict(zip(walk.lattice.names, point.tolist(), strict=True))
    return Assessment(parameters, outputs, margins, certified, trusted, reason, tolerances)


def _merged(high: Estimate, low: Estimate) -> Estimate:
    """Each side of a limit has its own model, and speaks for its own end of the interval."""
    lower, upper = sorted([low.lower, high.upper])
    return Estimate(min(max((low.mean + high.mean) / 2, lower), upper), lower, upper)


def _tighter(a: Tolerance, b: Tolerance) -> Tolerance:
    spread, scale = max(a.spread, b.spread), max(a.scale, b.scale)
    return Tolerance(max(a.least, b.least), min(a.most, b.most), a.noise, spread, scale)


def _reason(walk: SafeSetWalk, index: Index, margins: dict[str, float], trusted: bool) -> str:
    exclusions = walk.tried.exclusions
    if trusted and index in walk.tried.measured:
        return "It has been measured safe." if index not in walk.seeds else "It is a seed."
    if trusted:
        return _doubt(walk, walk.point(index)) or "It is a seed, and is tried on your word."
    if index in exclusions.banned:
        return f"It failed or was measured unsafe in trial {exclusions.banned[index]}."
    if not exclusions.allows(np.array([index]))[0]:
        trial = exclusions.nearest_suspect(np.array(index))
        return f"It is nearer to the failure of trial {trial} than to any safe trial."
    if broken := [name for name, margin in margins.items() if margin < 0]:
        return f"Its interval is not inside the bounds of {' and '.join(broken)}."
    if walk.acquisition is None:
        return "Nothing is certified until every seed has been measured, and one has read safe."
    return (
        "Its intervals are inside the bounds, but the safe set grows from neighbour to neighbour "
        "and has not reached it. A trial beside it can bring it in."
    )


def _doubt(walk: SafeSetWalk, point: Array) -> str:
    for guard in walk.guards:
        side, simulated = guard.side, guard.surrogate.fitted.simulated
        if (
            simulated is not None
            and (usual := simulated.quantile(point[None], 0.5)[0]) > side.limit
        ):
            limit = walk.setup.problem.limit_text(guard.name, side.sign)
            return f"{DOUBTFUL_START}: it gives about {side.sign * usual:.4g}, against {limit}."
    return ""

"""Points and predictions as short tables, in the user's names and units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from botorch_safeslope.cli.replies import aligned
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import exact
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Estimate, Trial
from botorch_safeslope.study.problem import Problem


def typed(x: Point) -> str:
    """Return a point as it is typed: `kp=3.3 ti=173`."""
    return " ".join(f"{name}={exact(value)}" for name, value in x.items())


def safety_basis(problem: Problem, point: Assessment) -> str:
    """Say on what grounds a point may be tried."""
    if point.certified:
        return "certified safe"
    if not point.trusted:
        return "not certified"
    return "a start, safe on your word" if problem.is_start(point.parameters) else "measured safe"


def settings_table(problem: Problem, x: Point) -> str:
    """Return one line for each parameter and context."""
    width = max(map(len, x))
    return "\n".join(
        f"  {name:{width}} = {exact(value)} {problem.units.get(name, '')}".rstrip()
        for name, value in x.items()
    )


def outputs_table(problem: Problem, point: Assessment, start: Assessment | None = None) -> str:
    """Return each output's prediction, limit and margin, after its value at `start` if given."""
    rows = [["", "at the start", "expected", "interval", "limit", "margin"]]
    for name, estimate in point.outputs.items():
        before = start.outputs.get(name, UNKNOWN).mean if start else math.nan
        margin = point.margins.get(name, math.nan)
        rows.append(
            [
                _label(problem, name),
                _rounded(before, estimate),
                _rounded(estimate.mean, estimate) or "unknown",
                _interval(estimate),
                _limit(problem, name),
                _margin(margin, estimate),
            ]
        )
    return aligned(rows)


def readings_table(problem: Problem, trial: Trial, expected: Assessment | None) -> str:
    """Return each reading beside what was expected of it."""
    rows = [["", "read", "expected", "limit", ""]]
    for name, bound in problem.bounds.items():
        value, remark = (trial.values or {}).get(name), ""
        if value is not None and not bound.lower <= value <= bound.upper:
            remark = "past the limit"
        estimate = expected.outputs.get(name, UNKNOWN) if expected else UNKNOWN
        read = "missing" * (name in problem.measured) if value is None else exact(value)
        rows.append(
            [_label(problem, name), read, _interval(estimate), _limit(problem, name), remark]
        )
    return aligned(rows)


def points_table(problem: Problem, points: Sequence[Assessment]) -> str:
    """Return one line for each point, with its expected objective and its margins."""
    inputs, objective, limited = problem.space.inputs, problem.objective, problem.limited
    margins = [f"{name} margin" for name in limited]
    rows = [[*(_label(problem, name) for name in (*inputs, objective)), *margins, ""]]
    for point in points:
        estimates = point.outputs
        rows.append(
            [
                *(exact(point.parameters[name]) for name in inputs),
                _rounded(estimates[objective].mean, estimates[objective]),
                *(_margin(point.margins.get(n, math.nan), estimates[n]) for n in limited),
                point.standing,
            ]
        )
    return aligned(rows)


def assessment_data(point: Assessment | None) -> dict[str, Any] | None:
    """Return an assessment as JSON values."""
    if point is None:
        return None
    return {
        "parameters": point.parameters,
        "outputs": {name: estimate._asdict() for name, estimate in point.outputs.items()},
        "margins": point.margins,
        "standing": point.standing,
    }


def _label(problem: Problem, name: str) -> str:
    return f"{name} ({problem.units[name]})" if problem.units.get(name) else name


def _limit(problem: Problem, name: str) -> str:
    low, high = problem.bounds[name]
    if math.isfinite(low):
        return f"{exact(low)} to {exact(high)}" if math.isfinite(high) else f">= {exact(low)}"
    return f"<= {exact(high)}" if math.isfinite(high) else ""


def _interval(estimate: Estimate) -> str:
    ends = [_rounded(end, estimate) for end in (estimate.lower, estimate.upper)]
    return " to ".join(ends) if all(ends) else ""


def _margin(margin: float, estimate: Estimate) -> str:
    """Keep two significant digits of a small margin, so that it is not rounded to zero."""
    text = _rounded(margin, estimate)
    return f"{margin:.2g}" if text and float(text) == 0 else text


def _rounded(value: float, estimate: Estimate) -> str:
    """Return a value to the digits that the estimate's interval supports; empty if unknown."""
    if not math.isfinite(value):
        return ""
    width = estimate.upper - estimate.lower
    if not 1e-6 < width < 1e9 or abs(value) > 1e9:
        return f"{value:.4g}"
    return f"{value:z.{max(0, 1 - math.floor(math.log10(width)))}f}"

"""The values in a study's summary, which a notebook and the report both show."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from botorch_safeslope.safety.bound import Bound
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Estimate, Status
from botorch_safeslope.study.markup import interval, limit, number, render, rounded, setting
from botorch_safeslope.study.record import Record
from botorch_safeslope.study.record_view import RecordView

_MOST_NAMED = 5


def notebook_summary(record: Record) -> str:
    """Return HTML with the gain, the safety, the recommendation and the status."""
    return render("notebook.html", **summarize(RecordView(record)))


def summarize(view: RecordView) -> dict[str, Any]:
    """Return the values that templates/summary.html needs."""
    problem, outlook, best = view.problem, view.outlook, view.best
    before, after = _before_and_after(view, problem.objective)
    # The worst end of one interval against the best end of the other.
    ends = [value for value in before if math.isfinite(value)] or [math.nan]
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    for trial, outcome in zip(view.trials, view.outcomes, strict=True):
        tally[trial.source][outcome] += 1
    return {
        "view": view,
        "tally": tally,
        "calls": sum(view.record.calls),
        "alarmed": outlook is not None and outlook.status is Status.MODEL_MISMATCH,
        "reason": shortened(view, outlook.reason) if outlook else "",
        "before": before.mean,
        "after": after.mean,
        "change": _change(view, before.mean, after.mean),
        "least_gain": after.lower - max(ends) if problem.maximize else min(ends) - after.upper,
        "amount": partial(problem.amount, problem.objective, digits=4),
        "settings": _settings(view, best) if best else [],
        "outputs": _outputs(view, best) if best else [],
    }


def _before_and_after(view: RecordView, name: str) -> tuple[Estimate, Estimate]:
    """Return an output's estimate, or else its mean reading, at the start and as recommended."""
    start = view.outlook.start if view.outlook else None
    best, estimates = view.best, []
    for known, x in ((start, view.start), (best, best.parameters if best else None)):
        estimate = known.outputs.get(name, UNKNOWN) if known else UNKNOWN
        if math.isnan(estimate.mean) and x is not None:
            estimate = UNKNOWN._replace(mean=view.measured(x).get(name, math.nan))
        estimates.append(estimate)
    return estimates[0], estimates[1]


def _change(view: RecordView, before: float, after: float) -> str:
    """Return how the objective changes, such as "45 % lower"; empty if that is not known."""
    if not math.isfinite(before - after):
        return ""
    if before == after or (view.best and view.best.parameters == view.start):
        return "unchanged"
    size, direction = abs(after - before), "lower" if after < before else "higher"
    # A percentage means nothing across zero, and a tuner's cost is often a logarithm.
    if min(before, after) > 0 and "tuner" not in view.record.settings:
        return f"{number(100 * size / before, 2)} % {direction}"
    return f"{view.problem.amount(view.problem.objective, size)} {direction}"


def shortened(view: RecordView, text: str) -> str:
    """Return a stored sentence with only the first values of a long point. Tables have them all."""
    if len(view.problem.space.inputs) > _MOST_NAMED:
        points = [trial.x for trial in view.trials if trial.verdict and trial.verdict.alarm]
        for x in points + ([view.best.parameters] if view.best else []):
            first = describe_point(dict(list(x.items())[:2]))
            text = text.replace(describe_point(x), f"{first[:-1]}, ...)")
    return text


def _settings(view: RecordView, best: Assessment) -> list[list[str]]:
    space, start = view.problem.space, view.start or {}
    return [
        [
            view.problem.label(name) + ", given" * (name in space.context),
            setting(start.get(name)),
            setting(best.parameters[name]),
        ]
        for name in space.inputs
    ]


def _outputs(view: RecordView, best: Assessment) -> list[list[str]]:
    rows, measured = [], view.measured(best.parameters)
    for name, bound in view.problem.bounds.items():
        before, after = _before_and_after(view, name)
        expected = best.outputs.get(name, UNKNOWN)
        rows.append(
            [
                view.problem.label(name),
                rounded(before.mean, expected),
                rounded(expected.mean, expected),
                interval(expected),
                rounded(measured.get(name, math.nan), expected),
                limit(bound),
                _margin(bound, after, best.margins, name),
            ]
        )
    return rows


def _margin(bound: Bound, after: Estimate, margins: Mapping[str, float], name: str) -> str:
    if not bound.sides:
        return ""
    if text := number(margins.get(name, bound.margin(after.lower, after.upper)), 3):
        return text
    is_reading = math.isfinite(after.mean) and after[1:] == UNKNOWN[1:]
    return f"{number(bound.margin(after.mean), 3)} as measured" if is_reading else "not known"

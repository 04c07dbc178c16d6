"""What may be said of a record as it is. A notebook, the figures and the report show this."""

from __future__ import annotations

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Estimate, Outlook, Status, Trial
from botorch_safeslope.journal.markup import (
    counted,
    interval,
    limit,
    number,
    render,
    rounded,
    setting,
)
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.insights import Insights
from botorch_safeslope.study.loading import lacking_code, study_settings

_MOST_NAMED = 5


class RecordView:
    """The newest outlook that still holds, and each trial as it was judged in its day.

    Attributes:
        problem: The problem as it is set now.
        outlook: `None` if there is none, or if what came after it has made it void.
        best: Its recommendation.
        caveat: Sentences that say how it is out of date; empty if it is not.
        problems: For each trial, the problem as it was set then.
        outcomes: For each trial, by the limits that held then.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self.problem = record.problem
        self.trials = record.trials
        self.outlook, caveat = newest_outlook(record)
        self.caveat = f"{caveat} {_how_to_update(record)}" if caveat else ""
        self.best = self.outlook.best if self.outlook else None
        self.problems: list[Problem] = []
        for edition, end in record.edition_ends():
            self.problems += [Problem.read(edition.settings)] * (end - len(self.problems))
        self.outcomes = list(map(Problem.outcome, self.problems, self.trials))

    @cached_property
    def insights(self) -> Insights:
        """What had been learned at the outlook."""
        return Insights.read(self.outlook.details if self.outlook else {}, self.problem.units)

    @cached_property
    def start(self) -> Point | None:
        """The start to compare with: the best one, in the recommendation's context."""
        if self.outlook and self.outlook.start:
            return self.outlook.start.parameters
        problem = self.problem
        best = self.best
        context = problem.context_of(best.parameters) if best else {}

        def cost(x: Point) -> float:
            reading = self.measured(x).get(problem.objective)
            return float("inf") if reading is None else problem.sign * reading

        starts = [context | x for x in problem.starts if matches(context, context | x)]
        return min(starts, key=cost, default=None)

    @property
    def unchecked(self) -> int:
        """The trials, imported ones aside, that broke no limit but lack a limited reading."""
        pairs = zip(self.trials, self.outcomes, strict=True)
        return sum(outcome == "unchecked" for trial, outcome in pairs if trial.source != "imported")

    def trials_at(self, x: Point) -> list[Trial]:
        """Return the trials that gave readings at a point."""
        return [trial for trial in self.trials if matches(x, trial.x) and not trial.blew_up]

    def measured(self, x: Point) -> Mapping[str, float]:
        """Return the mean readings at a point. A first one that was in doubt gives way."""
        trials = self.trials_at(x)
        trials = [trial for trial in trials if not trial.is_doubted] or trials
        readings: dict[str, list[float]] = {}
        for trial in trials:
            for name, value in trial.readings.items():
                readings.setdefault(name, []).append(value)
        return {name: statistics.fmean(values) for name, values in readings.items()}


def _how_to_update(record: Record) -> str:
    lacking = lacking_code(study_settings(record.settings))
    if not lacking:
        return "Check the study's status to bring this up to date."
    return (
        f"The search had {' and '.join(lacking.values())}, which a journal cannot hold. To bring "
        "this up to date, write the report from a program or study file that has the same."
    )


def newest_outlook(record: Record) -> tuple[Outlook | None, str]:
    """Return the newest outlook if it still holds, and a sentence on how it is out of date."""
    if not record.outlooks:
        return None, "The trials have not been evaluated yet." if record.trials else ""
    after = max(record.outlooks)
    outlook = record.outlooks[after]
    problem = record.problem
    void = "so the last recommendation and status no longer hold."
    if not record.is_current(after) and record.withdrawn:
        return None, f"A point was withdrawn, or the set-up has changed, {void}"
    if not record.is_current(after):
        return None, f"The study's set-up has changed since it was last evaluated, {void}"
    # A failure or an alarm also takes certificates from the points around it.
    for row, trial in enumerate(record.trials[after:], after + 1):
        if problem.went_wrong(trial):
            fault = "failed" if trial.values is None else "broke a limit"
        elif trial.has_alarm:
            fault = "contradicted the model"
        else:
            continue
        return None, f"Trial {row} {fault} after the study was last evaluated, {void}"
    if outlook.best is not None:
        x = outlook.best.parameters
        if any(problem.bans(trial) and matches(x, trial.x) for trial in record.trials):
            outlook = replace(outlook, best=None)
    later = len(record.trials) - after
    if later:
        when = f"after trial {after}" if after else "before the first trial"
        return outlook, (
            f"The recommendation and the status were worked out {when}, and leave out "
            f"{counted(later, 'later trial')}."
        )
    return outlook, ""


def notebook_summary(record: Record) -> str:
    """Return HTML with the gain, the safety, the recommendation and the status."""
    return render("notebook.html", **summarize(RecordView(record)))


def summarize(view: RecordView) -> dict[str, Any]:
    """Return the values that templates/summary.html needs."""
    problem = view.problem
    outlook = view.outlook
    best = view.best
    before, after = _before_and_after(view, problem.objective)
    # The worst end of one interval against the best end of the other.
    ends = [value for value in before if math.isfinite(value)] or [math.nan]
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    for trial, outcome in zip(view.trials, view.outcomes, strict=True):
        tally[trial.known_source][outcome] += 1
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
    best = view.best
    estimates = []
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
    size = abs(after - before)
    direction = "lower" if after < before else "higher"
    # A percentage means nothing across zero.
    if min(before, after) > 0:
        return f"{number(100 * size / before, 2)} % {direction}"
    return f"{view.problem.amount(view.problem.objective, size)} {direction}"


def shortened(view: RecordView, text: str) -> str:
    """Return a stored sentence with only the first values of a long point. Tables have them all."""
    if len(view.problem.space.inputs) > _MOST_NAMED:
        points = [trial.x for trial in view.trials if trial.has_alarm]
        for x in points + ([view.best.parameters] if view.best else []):
            first = describe_point(dict(list(x.items())[:2]))
            text = text.replace(describe_point(x), f"{first[:-1]}, ...)")
    return text


def _settings(view: RecordView, best: Assessment) -> list[list[str]]:
    space = view.problem.space
    start = view.start or {}
    rows = []
    for name in space.inputs:
        label = view.problem.label(name)
        if name in space.context:
            label += ", given"
        rows.append([label, setting(start.get(name)), setting(best.parameters[name])])
    return rows


def _outputs(view: RecordView, best: Assessment) -> list[list[str]]:
    rows = []
    measured = view.measured(best.parameters)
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
                _margin(view.problem, after, best.margins, name),
            ]
        )
    return rows


def _margin(problem: Problem, after: Estimate, margins: Mapping[str, float], name: str) -> str:
    bound = problem.bounds[name]
    if not bound.sides:
        return ""
    margin = margins.get(name, bound.margin(after.lower, after.upper))
    text = number(margin, 3)
    if text:
        return text
    is_reading = name in problem.measured and math.isfinite(after.mean) and after[1:] == UNKNOWN[1:]
    return f"{number(bound.margin(after.mean), 3)} as measured" if is_reading else "not known"

"""What may be said of a record as it is, without working anything out."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from botorch_safeslope.space.named import Point
from botorch_safeslope.study.facts import Outlook, Trial
from botorch_safeslope.study.insights import Insights
from botorch_safeslope.study.markup import counted
from botorch_safeslope.study.problem import Problem, matches
from botorch_safeslope.study.record import Record

_UPDATE = "Check the study's status to bring this up to date."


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
        self.record, self.problem, self.trials = record, record.problem, record.trials
        self.outlook, self.caveat = _newest_outlook(record)
        self.best = self.outlook.best if self.outlook else None
        self.problems: list[Problem] = []
        ends = [edition.first_trial for edition in record.editions[1:]] + [len(record.trials)]
        for edition, end in zip(record.editions, ends, strict=True):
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
        problem, best = self.problem, self.best
        context = {name: best.parameters[name] for name in problem.space.context} if best else {}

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
        trials = [t for t in trials if not (t.verdict and t.verdict.doubted)] or trials
        readings: dict[str, list[float]] = {}
        for trial in trials:
            for name, value in (trial.values or {}).items():
                readings.setdefault(name, []).append(value)
        return {name: statistics.fmean(values) for name, values in readings.items()}


def _newest_outlook(record: Record) -> tuple[Outlook | None, str]:
    if not record.outlooks:
        return None, f"The trials have not been evaluated yet. {_UPDATE}" * bool(record.trials)
    after = max(record.outlooks)
    outlook, problem = record.outlooks[after], record.problem
    void = f"so the last recommendation and status no longer hold. {_UPDATE}"
    if not record.is_current(after):
        return None, f"The study's set-up has changed since it was last evaluated, {void}"
    # A failure or an alarm also takes certificates from the points around it.
    for number, trial in enumerate(record.trials[after:], after + 1):
        if problem.went_wrong(trial):
            fault = "failed" if trial.values is None else "broke a limit"
        elif trial.verdict is not None and trial.verdict.alarm:
            fault = "contradicted the model"
        else:
            continue
        return None, f"Trial {number} {fault} after the study was last evaluated, {void}"
    if outlook.best is not None:
        x = outlook.best.parameters
        if any(problem.bans(trial) and matches(x, trial.x) for trial in record.trials):
            outlook = replace(outlook, best=None)
    if later := len(record.trials) - after:
        when = f"after trial {after}" if after else "before the first trial"
        return outlook, (
            f"The recommendation and the status were worked out {when}, and leave out "
            f"{counted(later, 'later trial')}. {_UPDATE}"
        )
    return outlook, ""

"""The facts so far. Replaying a journal's events restores them, and decides nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.journal import codec
from botorch_safeslope.journal.codec import Json
from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Outlook, Trial, logs_of
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.named import Point

# Events that follow from the trials. One that a reader wrote does not lock the writer out.
DERIVED_EVENTS = ("ask", "outlook", "verdict", "calls", "rescore", "recheck")
# A told point this near to an asked one, as a share of each range, is that ask as it was dialled.
_DIALLED = 0.01
_REMEMBERED_ASKS = 64


class Ask(NamedTuple):
    """A point that was handed out. One from a batch still waits after another is told."""

    assessment: Assessment
    in_batch: bool
    after: int  # The number of trials that it rests on.
    is_checked: bool = True  # Whether its certificate has heard of all facts since.


class Withdrawal(NamedTuple):
    """A point whose log was refused, and showed a broken limit.

    Attributes:
        failures: What a search sees in its place: a failure at the told point, and one at the ask
            if that was dialled a little off.
        shown: By output, how far beyond its limit it was known to go.
        after: The number of trials before it.
    """

    failures: tuple[Trial, ...]
    shown: Mapping[str, float]
    after: int

    @property
    def x(self) -> Point:
        """The point that was told."""
        return self.failures[0].x

    def is_at(self, x: Point) -> bool:
        """Say whether `x` is the told point or its ask."""
        return any(matches(failure.x, x) for failure in self.failures)

    def is_answered(self, trials: Sequence[Trial]) -> bool:
        """Say whether its point was told since. A table's rows are older trials, and no answer."""
        told = [trial for trial in trials[self.after :] if trial.source != "imported"]
        return any(self.is_at(trial.x) for trial in told)


class Edition(NamedTuple):
    """The settings that hold from `first_trial` on (counted from 0), and who chose under them."""

    first_trial: int
    settings: Json
    release: str

    def states(self, settings: Json, release: str) -> bool:
        """Say whether it has these settings and this release."""
        return self.settings == settings and self.release == release


class _Before(NamedTuple):
    """What an undo returns to."""

    trials: int
    waiting: Sequence[Ask] = ()
    uncertified: Sequence[Ask] = ()


class Record:
    """Only `apply` changes it. docs/journal.md lists the events.

    Attributes:
        problem: Under the newest settings.
        waiting: The asks that have been neither told nor dropped.
        uncertified: The asks that lost their certificate while they waited, until they are told,
            cancelled or asked again.
        lapsed: The asks that a change of settings dropped, until the next ask or trial. They are
            no longer certified, but the rig may have run one.
        replaced: The asks that the newest trial dropped without answering them.
        outlooks: By the number of trials that each came after.
        has_asked: Whether any point was ever handed out.
        calls: Simulator calls, between one tell or change of settings and the next.
    """

    def __init__(self, settings: Json, release: str) -> None:
        self.problem = Problem.read(settings)
        self.editions = [Edition(0, settings, codec.expect(release, str))]
        self.trials: list[Trial] = []
        self.waiting: list[Ask] = []
        self.uncertified: list[Ask] = []
        self.lapsed: list[Ask] = []
        self.replaced: list[Point] = []
        self.outlooks: dict[int, Outlook] = {}
        self.has_asked = False
        self.calls = [0]
        self._current: set[int] = set()
        self._recent: list[Assessment] = []
        self._undo: list[_Before] = []
        self._withdrawals: list[Withdrawal] = []  # An answered one stays, in case of an undo.

    @property
    def settings(self) -> Json:
        """The newest settings."""
        return self.editions[-1].settings

    @property
    def outlook(self) -> Outlook | None:
        """The outlook after all trials and under the newest settings, if it was worked out."""
        return self.outlooks[len(self.trials)] if len(self.trials) in self._current else None

    @property
    def pending(self) -> list[Point]:
        """The points of the waiting asks."""
        return [ask.assessment.parameters for ask in self.waiting]

    @property
    def needs_recheck(self) -> bool:
        """Whether facts have come since a waiting ask was last certified."""
        return not all(ask.is_checked for ask in self.waiting)

    @property
    def withdrawn(self) -> list[Withdrawal]:
        """The withdrawals that have been neither told nor cancelled."""
        return [it for it in self._withdrawals if not it.is_answered(self.trials)]

    @property
    def assumed_failures(self) -> tuple[Trial, ...]:
        """What a search sees in place of the withdrawn points."""
        return tuple(failure for it in self.withdrawn for failure in it.failures)

    def edition_ends(self) -> list[tuple[Edition, int]]:
        """Return each edition, with the number of trials that there were when it ended."""
        ends = [edition.first_trial for edition in self.editions[1:]]
        ends.append(len(self.trials))
        return list(zip(self.editions, ends, strict=True))

    def is_current(self, after: int) -> bool:
        """Say whether the outlook after this many trials rests on the newest settings."""
        return after in self._current

    def doubtful(self) -> list[Point]:
        """Return the waiting points that no search has checked since a trial went wrong."""
        return [
            ask.assessment.parameters
            for ask in self.waiting
            if not ask.is_checked and (self.withdrawn or self._has_gone_wrong(ask.after))
        ]

    def asked_as(self, x: Point) -> Assessment | None:
        """Return the recent ask that a told point stands for."""
        out = [ask.assessment for ask in (*self.waiting, *self.uncertified)]
        asks = [*out, *reversed(self._recent)]
        exact = next((ask for ask in asks if matches(ask.parameters, x)), None)
        if exact is not None or not out:
            return exact
        positions = self.problem.space.positions([x, *(ask.parameters for ask in out)])
        gaps = np.abs(positions[1:] - positions[0]).max(axis=1)
        return out[int(gaps.argmin())] if gaps.min() <= _DIALLED else None

    def apply(self, event: Json) -> None:
        """Take in one event. One that makes no sense raises, and changes nothing."""
        calls = codec.expect(event.get("calls", 0), int)
        since = len(self.calls) - 1
        if calls < 0:
            raise ValueError(f"{calls} is no number of calls")
        match event["event"]:
            case "settings":
                self._change_settings(event["settings"], codec.expect(event["release"], str))
                since = -1  # Those calls found the change, and count towards the new budget.
            case "trial" | "failure":
                self._add([codec.read_trial(event)], is_table=False)
            case "table":
                trials = [codec.read_trial(trial) for trial in event["trials"]]
                self._add(trials, is_table=True)
            case "verdict":
                self._judge(self._row(event), event)
            case "outlook":
                self._add_outlook(codec.read_outlook(event))
            case "ask":
                self._ask(event["points"], codec.expect(event["batch"], bool))
            case "cancel":
                self._cancel([codec.read_point(x) for x in event["points"]])
            case "recheck":
                self._recheck([codec.read_point(x) for x in event["withdrawn"]])
            case "withdraw":
                self._withdraw(codec.read_point(event["x"]), codec.read_values(event["shown"]))
            case "rescore":
                self._rescore(event["scores"])
            case "undo":
                self._take_back()
            case "retract":
                self._retract(self._row(event))
            case "calls":
                pass
            case other:
                raise ValueError(f"{other!r:.40} is no event")
        self.calls[since] += calls

    def history(self) -> list[dict[str, Any]]:
        """Return one flat dict for each trial. What is unknown is `None`."""
        problem = self.problem
        rows = []
        names = dict.fromkeys(problem.outputs)
        names |= {name: None for trial in self.trials for name in trial.readings}
        for number, trial in enumerate(self.trials, 1):
            row: Json = {"trial": number, **{name: trial.x[name] for name in problem.space.inputs}}
            row |= {name: trial.readings.get(name) for name in names}
            row["outcome"] = problem.outcome(trial)
            estimate = (trial.expected.outputs if trial.expected else {}).get(problem.objective)
            predicted: Any = codec.finite_or_none(estimate or UNKNOWN)
            extra = dict(zip(("predicted", "lower", "upper"), predicted, strict=True))
            extra["note"] = trial.note
            rows.append(row | {key: value for key, value in extra.items() if key not in row})
        return rows

    def _has_gone_wrong(self, after: int) -> bool:
        return any(self.problem.bans(trial) or trial.has_alarm for trial in self.trials[after:])

    def _change_settings(self, settings: Json, release: str) -> None:
        problem = Problem.read(settings)
        _require_fit(problem, [trial.x for trial in (*self.trials, *self.assumed_failures)])
        self.trials[:] = [_under(problem, self.problem, trial) for trial in self.trials]
        if _heeds_readings_less(self.settings, settings):
            for row, trial in enumerate(self.trials):
                if problem.bans(trial):
                    self.trials[row] = replace(trial, is_discounted=True)
        if settings.get("simulator") != self.settings.get("simulator"):
            self._mark_logs_stale()
        self.problem = problem
        self.calls.append(0)  # The old simulations may no longer count, so the budget begins anew.
        self.editions.append(Edition(len(self.trials), settings, release))
        # What was certified under other settings is not certified now.
        self._drop_certificates()

    def _add(self, trials: Sequence[Trial], *, is_table: bool) -> None:
        _require_fit(self.problem, [trial.x for trial in trials])
        asked = None if is_table else self.asked_as(trials[0].x)
        if asked is not None and matches(asked.parameters, trials[0].x):
            trials = [replace(trials[0], expected=asked)]
        elif asked is not None:
            trials = [replace(trials[0], dialled=asked)]
        self._undo.append(_Before(len(self.trials), self.waiting, self.uncertified))
        self.trials += trials
        self.lapsed = []
        dropped = [ask.assessment for ask in self.waiting if not ask.in_batch]
        self.replaced = [ask.parameters for ask in dropped if ask is not asked and not is_table]
        recent = [ask for ask in (*self._recent, *dropped) if ask is not asked]
        self._recent = recent[-_REMEMBERED_ASKS:]
        self._keep_batch_without(asked)
        self.calls.append(0)

    def _keep_batch_without(self, answered: Assessment | None) -> None:
        self.waiting = [
            ask._replace(is_checked=False)
            for ask in self.waiting
            if ask.in_batch and ask.assessment is not answered
        ]
        self.uncertified = [ask for ask in self.uncertified if ask.assessment is not answered]

    def _recheck(self, withdrawn: Sequence[Point]) -> None:
        self.uncertified = [*self.uncertified, *_among(self.waiting, withdrawn)]
        self.waiting = [ask._replace(is_checked=True) for ask in _without(self.waiting, withdrawn)]
        if withdrawn and not self.waiting:  # The outlook lacks a next point.
            self._current.discard(len(self.trials))

    def _row(self, event: Json) -> int:
        row = codec.expect(event["trial"], int) - 1
        if not 0 <= row < len(self.trials):
            raise ValueError(f"there is no trial {row + 1}")
        return row

    def _judge(self, row: int, event: Json) -> None:
        trial = self.trials[row]
        expected = codec.read_assessment(event.get("expected")) or trial.expected
        verdict = codec.read_verdict(event["verdict"])
        self.trials[row] = replace(trial, expected=expected, verdict=verdict)

    def _ask(self, stored: Sequence[Json], in_batch: bool) -> None:
        points = [codec.expect(codec.read_assessment(point), Assessment) for point in stored]
        _require_fit(self.problem, [point.parameters for point in points])
        context = self.problem.context_of(points[0].parameters)
        # Two processes may have asked at once, and only one ask can wait in a context.
        kept = [
            ask
            for ask in self.waiting
            if in_batch or ask.in_batch or not matches(context, ask.assessment.parameters)
        ]
        self.lapsed = []
        self.has_asked = True
        self.uncertified = _without(self.uncertified, [point.parameters for point in points])
        self.waiting = [*kept, *(Ask(point, in_batch, len(self.trials)) for point in points)]

    def _cancel(self, points: Sequence[Point]) -> None:
        self.waiting = _without(self.waiting, points)
        self.uncertified = _without(self.uncertified, points)
        self._undo = [
            _Before(trials, _without(waiting, points), _without(uncertified, points))
            for trials, waiting, uncertified in self._undo
        ]
        for withdrawal in self.withdrawn:
            if any(map(withdrawal.is_at, points)):
                self._withdrawals.remove(withdrawal)
                self._current = set()

    def _withdraw(self, x: Point, shown: Mapping[str, float]) -> None:
        """Drop the asks that a failure at `x` would, and keep the point until it is answered."""
        _require_fit(self.problem, [x])
        asked = self.asked_as(x)
        failures = [Trial(x, None, source="told" if asked is None else "asked")]
        if asked is not None and not matches(asked.parameters, x):
            failures.append(Trial(asked.parameters, None, source="asked"))
        dropped = [
            it.assessment for it in self.waiting if not it.in_batch or it.assessment is asked
        ]
        if not any(withdrawal.is_at(x) for withdrawal in self.withdrawn):
            self._withdrawals.append(Withdrawal(tuple(failures), shown, len(self.trials)))
        self._keep_batch_without(asked)
        self.lapsed = [ask for ask in self.lapsed if not matches(ask.assessment.parameters, x)]
        self.replaced = [ask.parameters for ask in dropped if ask is not asked]
        self._recent = [*self._recent, *dropped][-_REMEMBERED_ASKS:]
        self._undo = [_Before(before.trials) for before in self._undo]
        self._current = set()

    def _mark_logs_stale(self) -> None:
        for row, trial in enumerate(self.trials):
            if trial.log is not None:
                self.trials[row] = replace(trial, is_stale=True)

    def _rescore(self, scores: Sequence[Json]) -> None:
        """Take in the trials that have changed. After that, none is stale."""
        trials = [replace(trial, is_stale=False) for trial in self.trials]
        for score in scores:
            row = self._row(score)
            trials[row] = codec.with_score(trials[row], score)
        self.trials[:] = trials
        if scores:
            self._drop_certificates()

    def _take_back(self) -> None:
        count, waiting, uncertified = self._undo.pop()
        self.waiting = list(waiting)
        self.uncertified = list(uncertified)
        del self.trials[count:]
        self._withdrawals = [it._replace(after=min(it.after, count)) for it in self._withdrawals]
        self.outlooks = {after: kept for after, kept in self.outlooks.items() if after <= count}
        self._current &= set(self.outlooks)
        self._recent = []
        self.replaced = []
        self.editions = [e._replace(first_trial=min(e.first_trial, count)) for e in self.editions]

    def _retract(self, row: int) -> None:
        """Take out one trial. All that was certified after it rested on it."""
        gone = self.trials.pop(row)
        if gone.log is not None and not logs_of(self.trials[:row]):  # It was the reference test.
            self._mark_logs_stale()

        def without_it(count: int) -> int:
            return count - 1 if count > row else count

        self._withdrawals = [it._replace(after=without_it(it.after)) for it in self._withdrawals]
        for later, trial in enumerate(self.trials[row:], row):
            # The trial that was taken out may have been the cause of a safe trial's alarm.
            if trial.verdict and trial.verdict.alarm and not self.problem.went_wrong(trial):
                self.trials[later] = replace(
                    trial, verdict=replace(trial.verdict, provisional=True)
                )
        counts = dict.fromkeys(without_it(before.trials) for before in self._undo)
        self._undo = [_Before(count) for count in counts if count < len(self.trials)]
        self.outlooks = {after: kept for after, kept in self.outlooks.items() if after <= row}
        self.editions = [
            it._replace(first_trial=without_it(it.first_trial)) for it in self.editions
        ]
        self._drop_certificates()

    def _drop_certificates(self) -> None:
        self.lapsed = [*self.waiting, *self.uncertified] or self.lapsed
        self.uncertified = []
        self.waiting = []
        self._recent = []
        self._current = set()
        self._undo = [_Before(before.trials) for before in self._undo]

    def _add_outlook(self, outlook: Outlook) -> None:
        points = (outlook.best, outlook.start, outlook.next)
        _require_fit(self.problem, [point.parameters for point in points if point is not None])
        self.outlooks[len(self.trials)] = outlook
        self._current.add(len(self.trials))


def _among(asks: Sequence[Ask], points: Sequence[Point]) -> list[Ask]:
    return [ask for ask in asks if ask.assessment.parameters in points]


def _without(asks: Sequence[Ask], points: Sequence[Point]) -> list[Ask]:
    return [ask for ask in asks if ask.assessment.parameters not in points]


def _heeds_readings_less(before: Json, after: Json) -> bool:
    """Say whether the new settings have more noise, drift or risk, or another simulator."""
    is_noisier = any(sd > before["noise"].get(name, 0) for name, sd in after["noise"].items())
    is_noise_unstated = bool(before["noise"].keys() - after["noise"].keys())
    drifts_faster = (after["drift"] or math.inf) < (before["drift"] or math.inf)
    is_bolder = after.get("risk", 0) > before.get("risk", 1)
    has_other_prior = after.get("simulator") not in (None, before.get("simulator"))
    return is_noisier or is_noise_unstated or drifts_faster or is_bolder or has_other_prior


def _under(problem: Problem, before: Problem, trial: Trial) -> Trial:
    """Return the trial with a ban, if it breaks a bound that has just been tightened."""
    for name, value in trial.readings.items():
        old = before.bounds.get(name, Bound())
        new = problem.bounds.get(name, Bound())
        if old != new and trial.verdict and new.margin(value) < min(old.margin(value), 0):
            return replace(trial, verdict=replace(trial.verdict, unsafe=True))
    return trial


def _require_fit(problem: Problem, points: Sequence[Point]) -> None:
    space = problem.space
    for x in points:
        if x.keys() != space.inputs.keys():
            raise ValueError(f"a point has the names {list(x)}, not {list(space.inputs)}")
        for name, is_choice in zip(space.inputs, space.is_choice, strict=True):
            if isinstance(x[name], str | bool) != is_choice:
                raise ValueError(f"{name} has been {x[name]!r:.40}, which is of another kind")

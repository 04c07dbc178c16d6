"""Ask and tell, for both fronts: facts go to the journal first, and a search works from them."""

from __future__ import annotations

import json
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from botorch_safeslope.checks import as_count, as_flag
from botorch_safeslope.errors import (
    JournalError,
    NoSafePointError,
    SimulatorError,
    TooLargeError,
    warn,
)
from botorch_safeslope.release import RELEASE
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study import codec
from botorch_safeslope.study.codec import Json
from botorch_safeslope.study.evidence import Evidence, best_reading, weigh
from botorch_safeslope.study.facts import Assessment, Outlook, Status, Trial
from botorch_safeslope.study.interrupts import deferred_interrupts
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.judging import judge
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.problem import Problem, matches
from botorch_safeslope.study.record import Record
from botorch_safeslope.study.search import DOUBTFUL_START, Search, Survey
from botorch_safeslope.study.status import decide

MAX_TRIALS = 10_000


class Engine:
    """Serves one call at a time. A copy has the facts, and no journal.

    Args:
        settings: `Problem.describe()`, and whatever else decides the asks. If the journal has
            others, the change is recorded with the next event, or by `save_settings`.

    Attributes:
        record: The facts.
    """

    def __init__(
        self, settings: Json, search: Search, journal: Journal | None, policy: Policy | None = None
    ) -> None:
        self.search, self.policy = search, policy or Policy()
        self._journal, self._lock = journal, threading.RLock()
        self._counted_calls = search.calls
        self._unsaved: Json | None = None
        settings, release = json.loads(json.dumps(settings)), f"{RELEASE}+{self.policy.digest}"
        if journal is None:
            self.record = Record(settings, release)
        elif journal.record is None:
            self.record = journal.start(settings, release)
        else:
            self.record = journal.record
            if (self.record.settings, self.record.editions[-1].release) != (settings, release):
                self._unsaved = {"event": "settings", "release": release, "settings": settings}
                self.record.apply(self._unsaved)

    @property
    def problem(self) -> Problem:
        """The problem under the newest settings."""
        return self.record.problem

    @property
    def journal_path(self) -> Path | None:
        """The journal's file, if there is one."""
        return None if self._journal is None else self._journal.path

    def save_settings(self) -> None:
        """Write a change of settings now. Until then, the journal stays as it was found."""
        if self._unsaved is not None and self._journal is not None:
            with deferred_interrupts():
                self._journal.append({**self._unsaved, "time": _now()})
                self._unsaved = None

    def tell(self, trial: Trial, *, consult: bool = True, step: bool = False) -> None:
        """Put a trial on disk, then judge it. Only with `consult` may that need the search.

        With `step`, the outlook is worked out too.
        """
        with self._lock:
            self.require_room()
            foreseen = self._next_at(trial.x)
            if self.record.asked_as(trial.x) is not None or foreseen is not None:
                trial = replace(trial, source="asked")
            event = "failure" if trial.values is None else "trial"
            self._commit({"event": event, **codec.write_trial(replace(trial, time=_now()))})
            try:
                self._judge_waiting_trials(consult, foreseen)
                if step:
                    self.outlook()
            except Warning:
                raise
            except Exception as error:
                # A trial is dear, and the step can be tried again. `ask` does, and raises.
                warn(f"The trial is recorded, but the next step failed: {error}")

    def tell_table(self, trials: Sequence[Trial]) -> int:
        """Put earlier trials on disk, all or none. They are judged by their bounds alone."""
        with self._lock:
            self.require_room(len(trials))
            old = {
                _identity(t)
                for t in self.record.trials
                if t.values is not None or t.source == "imported"
            }
            repeats = [row for row, trial in enumerate(trials, 1) if _identity(trial) in old]
            if len(repeats) == len(trials) or len(repeats) > 1:
                raise ValueError(
                    f"{len(repeats)} of the table's {len(trials)} trials are already in this "
                    f"study, with the same readings, from its trial {repeats[0]} on: was it "
                    "imported before? Nothing was imported. Leave those rows out."
                )
            judged, time = [], _now()
            for trial in trials:
                verdict = judge(self.problem, self.policy, trial, None, ())[0]
                trial = replace(trial, source="imported", time=time, verdict=verdict)
                judged.append(codec.write_trial(trial))
            self._commit({"event": "table", "trials": judged})
            if unsafe := sum(
                self.problem.outcome(t) == "unsafe" for t in self.record.trials[-len(trials) :]
            ):
                warn(f"{unsafe} of the imported trials broke a limit, and are not tried again.")
            return len(trials)

    def undo(self) -> None:
        """Take back the last trial, or the whole table that it came in."""
        with self._lock:
            if not self.record.trials:
                raise ValueError("There is no trial to undo.")
            self._commit({"event": "undo"})

    def ask(self, context: Point) -> Assessment:
        """Return the ask that waits in this context, or record a new one."""
        with self._lock:
            return self._waiting(context) or self._hand_out([self.peek(context)], False)[0]

    def peek(self, context: Point) -> Assessment:
        """Return the point that `ask` would, without recording an ask."""
        with self._lock:
            pending = self._pending()
            if (waiting := self._waiting(context)) is not None:
                return waiting
            chosen = None if context or pending else self.outlook().next
            return _with_warning(chosen or self._propose(context, pending, 1)[0])

    def ask_many(self, context: Point, count: int) -> list[Assessment]:
        """Record `count` distinct asks, or none."""
        with self._lock:
            points = self._propose(context, self._pending(), count)
            if len(points) < count:
                cure = "Measure the start first" if self._evidence().owed else "Ask for fewer"
                raise NoSafePointError(
                    f"Only {len(points)} of the {count} points can be certified now, so none was "
                    f"handed out. {cure}, or tell a result and ask again."
                )
            return self._hand_out(list(map(_with_warning, points)), in_batch=True)

    def cancel(self, points: Sequence[Point]) -> None:
        """Drop waiting asks, all or none."""
        with self._lock:
            pending, found = self._pending(), []
            for x in points:
                found += [point for point in pending if matches(point, x)][:1] or [x]
                if found[-1] not in pending:
                    waiting = ", ".join(map(describe_point, pending)) or "none"
                    raise ValueError(
                        f"{describe_point(x)} is not pending. Pending: {waiting:.400}."
                    )
            self._commit({"event": "cancel", "points": found})

    def outlook(self) -> Outlook:
        """Return the status, the recommendation and the next point, worked out once a trial."""
        with self._lock:
            if (known := self.record.outlook) is not None:
                return known
            evidence, chosen, remark = self._evidence(), None, ""
            try:
                if not self.problem.space.context and not self.record.waiting:
                    try:
                        chosen = self._propose({}, [], 1)[0]
                    except SimulatorError as error:
                        if not evidence.trials:
                            raise
                        remark = f" The next trial cannot be chosen yet. {error}"
                survey = self._search().survey(evidence)
            except NoSafePointError as error:
                survey = Survey(None, None, 0.0, math.inf, obstacle=str(error))
            earlier = self.record.outlooks
            before = earlier[max(earlier)].status if earlier else None
            status, reason = decide(self.problem, self.policy, evidence, survey, before)
            reason += remark + self._change_of_release()
            outlook = Outlook(status, reason, survey.best, survey.start, chosen, survey.details)
            self._derive({"event": "outlook", **codec.write_outlook(outlook)})
            return self.record.outlook or outlook

    def outlook_without_search(self, fault: str) -> Outlook:
        """Return what the readings alone show, while the search cannot run. It is not kept."""
        with self._lock:
            evidence = weigh(self.problem, self.policy, self.record.trials)
            best = best_reading(self.problem, self.policy, evidence)
            survey = Survey(best, None, 0.0, math.inf, obstacle=f"The search cannot go on: {fault}")
            status, reason = decide(
                self.problem, self.policy, replace(evidence, owed=()), survey, None
            )
            return Outlook(status, reason, best)

    def recommend(self) -> Assessment:
        """Return the best point that is known to be safe."""
        outlook = self.outlook()
        if outlook.best is not None:
            return outlook.best
        if outlook.status is not Status.SEARCHING:
            raise NoSafePointError(outlook.reason)
        raise NoSafePointError(
            "There is nothing to recommend yet: no certified point has a mean reading within the "
            "bounds. Measure the start, which is the next ask."
        )

    def assess(self, x: Point) -> Assessment:
        """Return what is expected at any point."""
        with self.consulting() as evidence:
            return codec.expect(self.search.assess(evidence, x, simulate=True), Assessment)

    @contextmanager
    def consulting(self) -> Iterator[Evidence]:
        """Let a front put a question of its own to the search."""
        with self._lock:
            evidence = self._evidence()
            self._search()
            yield evidence

    def run(
        self,
        ask: Callable[[], Any],
        measure: Callable[[Any], None],
        budget: int,
        stop_early: bool,
        progress: bool,
    ) -> Status:
        """Have a front ask, then measure and tell, up to `budget` times. Return the status."""
        from tqdm.auto import tqdm

        budget = as_count(budget, "budget", least=0)
        stop_early, progress = as_flag(stop_early, "stop_early"), as_flag(progress, "progress")
        with tqdm(total=budget, desc="Tuning", unit="trial", disable=not progress) as bar:
            for _ in range(budget):
                status = self.outlook().status
                bar.set_postfix_str(status, refresh=False)
                if stop_early and status is not Status.SEARCHING:
                    bar.total = bar.n
                    break
                self.require_room()
                measure(ask())
                bar.update()
        outlook = self.outlook()
        if outlook.best is None and outlook.next is None and outlook.status != Status.SEARCHING:
            raise NoSafePointError(outlook.reason)
        return outlook.status

    def require_room(self, count: int = 1) -> None:
        """Raise if this many further trials are too many."""
        if len(self.record.trials) + count > MAX_TRIALS:
            raise TooLargeError(
                f"A search takes at most {MAX_TRIALS:,} trials. Start another from the "
                "recommendation."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_journal": None, "_lock": None, "_unsaved": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())
        self._counted_calls = self.search.calls

    def _pending(self) -> list[Point]:
        return [ask.assessment.parameters for ask in self.record.waiting]

    def _waiting(self, context: Point) -> Assessment | None:
        alone = [point for point, in_batch in self.record.waiting if not in_batch]
        return next((point for point in alone if matches(context, point.parameters)), None)

    def _next_at(self, x: Point) -> Assessment | None:
        chosen = self.record.outlook and self.record.outlook.next
        return chosen if chosen and matches(chosen.parameters, x) else None

    def _evidence(self) -> Evidence:
        self._judge_waiting_trials(consult=True)
        return weigh(self.problem, self.policy, self.record.trials)

    def _judge_waiting_trials(self, consult: bool, foreseen: Assessment | None = None) -> None:
        """`foreseen` is what the last outlook expected of the newest trial."""
        trials = self.record.trials
        for row in [row for row, trial in enumerate(trials) if trial.verdict is None]:
            trial, event = trials[row], {"event": "verdict", "trial": row + 1}
            expected = trial.expected
            if expected is None and foreseen is not None and row == len(trials) - 1:
                expected, event["expected"] = foreseen, codec.write_assessment(foreseen)
            elif expected is None and consult:
                evidence = weigh(self.problem, self.policy, trials[:row])
                expected = self._search().assess(evidence, trial.x, simulate=False)
                event["expected"] = codec.write_assessment(expected)
            verdict, messages = judge(self.problem, self.policy, trial, expected, trials[:row])
            self._derive({**event, "verdict": codec.write_verdict(verdict)})
            for message in messages:
                warn(message)

    def _propose(self, context: Point, pending: Sequence[Point], count: int) -> list[Assessment]:
        evidence = self._evidence()
        owed = [
            start | context
            for start in evidence.owed
            if matches(start, start | context) and not any(matches(start, x) for x in pending)
        ]
        if owed:
            return [self._assess_start(evidence, x) for x in owed[:count]]
        points = self._search().propose(evidence, context, pending, count)
        if not all(point.certified or point.trusted for point in points):
            raise NoSafePointError("The search chose a point that is not certified.")
        return points

    def _assess_start(self, evidence: Evidence, x: Point) -> Assessment:
        start = codec.expect(self._search().assess(evidence, x, simulate=True), Assessment)
        return replace(start, trusted=True)

    def _hand_out(self, points: list[Assessment], in_batch: bool) -> list[Assessment]:
        stored = [codec.write_assessment(point) for point in points]
        self._commit({"event": "ask", "batch": in_batch, "points": stored})
        return [ask.assessment for ask in self.record.waiting[-len(points) :]]

    def _search(self) -> Search:
        """Return the search, told how much of its budget is gone."""
        *before, since = self.record.calls
        self.search.allow(since + self.search.calls - self._counted_calls, not any(before))
        return self.search

    def _change_of_release(self) -> str:
        *older, newest = self.record.editions
        count = len(self.record.trials)
        chose = [edition.release for edition in older if edition.first_trial < count]
        if not chose or newest.first_trial < count or chose[-1] == newest.release:
            return ""
        return (
            f" The trials so far were chosen by version {chose[-1]}. Version {newest.release} "
            "goes on from them, and keeps their alarms and bans."
        )

    def _commit(self, event: Json, *, write: bool = True) -> None:
        if calls := self.search.calls - self._counted_calls:
            event = {**event, "calls": calls}
        had_gone = False
        with deferred_interrupts():
            if write and self._journal is not None:
                self.save_settings()
                had_gone = self._journal.append(event)
            self.record.apply(event)
            self._counted_calls += calls
        if had_gone and self._journal is not None:
            warn(f"{self._journal.path} had gone, and was written again with every trial.")

    def _derive(self, event: Json) -> None:
        """Keep what can be worked out again. Reading must work on a journal that is read-only."""
        try:
            self._commit(event, write=self._unsaved is None)
        except JournalError:
            self._commit(event, write=False)


def _identity(trial: Trial) -> tuple[object, ...]:
    return frozenset(trial.x.items()), frozenset((trial.values or {}).items())


def _with_warning(ask: Assessment) -> Assessment:
    if ask.reason.startswith(DOUBTFUL_START):
        x = describe_point(ask.parameters)
        warn(f"{ask.reason} Make sure that {x} is safe before you run it.")
    return ask


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")

"""Ask and tell: facts go to the journal first, and a search works from them."""

from __future__ import annotations

import copy
import json
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from botorch_safeslope.checks import as_count
from botorch_safeslope.defaults import Policy
from botorch_safeslope.errors import (
    JournalError,
    NoSafePointError,
    SimulatorError,
    TooLargeError,
    warn,
)
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.codec import Json
from botorch_safeslope.journal.facts import Assessment, Cause, Outlook, Status, Trial, logs_of
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.release import RELEASE
from botorch_safeslope.signals import deferred_interrupts
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.edits import require_harmless, warn_of_lifted_bans
from botorch_safeslope.study.evidence import Evidence, best_reading, weigh
from botorch_safeslope.study.importing import require_new
from botorch_safeslope.study.judging import expectation, judge
from botorch_safeslope.study.lazy import LazySearch
from botorch_safeslope.study.prospects import SearchReport
from botorch_safeslope.study.scoring import rescored
from botorch_safeslope.study.starts import unmeasured_breach, with_warning
from botorch_safeslope.study.status import change_of_release, decide, waiting_withdrawals
from botorch_safeslope.study.summary import newest_outlook

MAX_TRIALS = 10_000
# Each trial that is compared with the model later costs a fit.
_MOST_REVIEWED = 5


class Engine:
    """Serves one call at a time. A copy has no journal; a pickle is a second writer of it.

    Args:
        settings: `Problem.describe()`, and whatever else decides the asks. If the journal has
            others, the change is recorded with the next event, or by `save_settings`.
        defer: Keep what is derived out of the journal until an ask or a change is written.
        refusal: Why the search cannot go on, if it lacks a part. The engine then gives the facts
            as they are stored, and refuses all else with these words.

    Attributes:
        record: The facts, as of the last call.
    """

    def __init__(
        self,
        settings: Json,
        search: LazySearch,
        journal: Journal | None,
        policy: Policy | None = None,
        *,
        defer: bool = False,
        refusal: str = "",
    ) -> None:
        self.search = search
        self.policy = policy or Policy()
        self._journal = journal
        self._refusal = refusal
        self._deferred: list[Json] | None = [] if defer else None
        self._lock = threading.RLock()
        self._is_serving = False
        self._unsaved_settings: Json | None = None
        settings = json.loads(json.dumps(settings))
        release = f"{RELEASE}+{self.policy.digest}"
        if journal is None:
            self.record = Record(settings, release)
        else:
            self.record = journal.record or journal.start(settings, release)
        if not refusal and self.record.editions[-1][1:] != (settings, release):
            self._change_settings(settings, release)

    def current_record(self) -> Record:
        """Return the facts, with those that another program has added to the journal."""
        try:
            with self._serving():
                return self.record
        except JournalError:  # The trials can be shown all the same.
            with suppress(JournalError):
                return Journal(self.journal_path or "").existing_record()
            warn(f"{self.journal_path} can no longer be read, so this is what it last held.")
            return self.record

    def pending(self) -> list[Point]:
        """Return the points that wait, and are still certified."""
        if self.current_record().needs_recheck:
            with suppress(JournalError), self._serving():
                self._recheck()
        return self.current_record().pending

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
        with self._lock, deferred_interrupts():
            if self._unsaved_settings is not None and self._journal is not None:
                self._journal.append({**self._unsaved_settings, "time": _now()})
                self._unsaved_settings = None

    def rescore(self) -> None:
        """Score the logs again, if the reference test or the learner has changed since."""
        learner = self.search.learner
        with self._lock:
            if learner is None or not any(trial.is_stale for trial in self.record.trials):
                return
            changed, messages = rescored(self.problem, learner, self.record.trials)
            scores = [codec.write_score(row, trial) for row, trial in changed.items()]
            event = {"event": "rescore", "scores": scores}
            try:
                self._commit(event)
            except JournalError:  # A journal that is read-only stays stale, and is scored anew.
                self._commit(event, write=False)
        for message in messages:
            warn(message)

    def withdraw(self, x: Point, shown: Mapping[str, float]) -> None:
        """Keep a point from being asked or recommended, until it is told or cancelled."""
        with self._serving():
            self._commit({"event": "withdraw", "x": x, "shown": dict(shown)})
            with _after_recording():
                self._recheck()

    def tell(self, trial: Trial) -> None:
        """Put a trial on disk, then judge it."""
        with self._serving(refresh=False):
            self.require_room()
            chosen = self.record.outlook and self.record.outlook.next
            foreseen = chosen if chosen and matches(chosen.parameters, trial.x) else None
            if self.record.asked_as(trial.x) is not None or foreseen is not None:
                trial = replace(trial, source="asked")
            event = "failure" if trial.values is None else "trial"
            self._commit({"event": event, **codec.write_trial(replace(trial, time=_now()))})
            with _after_recording():
                self._judge_waiting_trials(foreseen)
                self._recheck()

    def tell_table(self, trials: Sequence[Trial]) -> int:
        """Put earlier trials on disk, all or none. They are judged by their bounds alone."""
        with self._serving(refresh=False):
            self.require_room(len(trials))
            require_new(trials, self.record.trials)
            judged = []
            time = _now()
            for trial in trials:
                verdict = judge(self.problem, self.policy, trial, None, ())[0]
                trial = replace(trial, source="imported", time=time, verdict=verdict)
                judged.append(codec.write_trial(trial))
            self._commit({"event": "table", "trials": judged})
            if unsafe := sum(self.problem.outcome(trial) == "unsafe" for trial in trials):
                verb = "is" if unsafe == 1 else "are"
                warn(f"{unsafe} of the imported trials broke a limit, and {verb} not tried again.")
            with _after_recording():
                self._recheck()
            return len(trials)

    def undo(self, trial: int | None = None) -> None:
        """Take back the trial of this number; or the last, with the table that it came in."""
        with self._serving(refresh=False):
            if not self.record.trials:
                raise ValueError("There is no trial to undo.")
            if trial is None:
                self._commit({"event": "undo"})
            else:
                trial = as_count(trial, "trial", most=len(self.record.trials))
                self._commit({"event": "retract", "trial": trial})
                self.rescore()

    def ask(self, context: Point, peeked: Assessment | None = None) -> Assessment:
        """Return the ask that waits in this context, or record a new one.

        `peeked` is what `peek` has just returned, so that it is not searched for again.
        """
        with self._serving(refresh=peeked is None):
            point = peeked or self.peek(context)
            return self._waiting(context) or self._hand_out([with_warning(point)], False)[0]

    def peek(self, context: Point) -> Assessment:
        """Return the point that `ask` would, without recording an ask."""
        with self._serving():
            self._check_simulator()
            self._recheck()
            pending = self.record.pending
            if (waiting := self._waiting(context)) is not None:
                return waiting
            chosen = None if context or pending else self.outlook().next
            return chosen or self._propose(context, pending, 1)[0]

    def ask_many(self, context: Point, count: int) -> list[Assessment]:
        """Record `count` distinct asks, or none."""
        with self._serving():
            self._check_simulator()
            self._recheck()
            points = self._propose(context, self.record.pending, count)
            if len(points) < count:
                cure = "Measure the start first" if self._evidence().owed else "Ask for fewer"
                raise NoSafePointError(
                    f"Only {len(points)} of the {count} points can be certified now, so none was "
                    f"handed out. {cure}, or tell a result and ask again."
                )
            return self._hand_out(list(map(with_warning, points)), in_batch=True)

    def cancel(self, points: Sequence[Point]) -> None:
        """Drop waiting asks and withdrawn points, all or none."""
        with self._serving(refresh=False):
            pending = [*self.record.pending, *(it.x for it in self.record.assumed_failures)]
            pending += [ask.assessment.parameters for ask in self.record.uncertified]
            found = []
            for x in points:
                if (point := next((it for it in pending if matches(it, x)), None)) is None:
                    waiting = ", ".join(map(describe_point, pending)) or "none"
                    raise ValueError(
                        f"{describe_point(x)} is not pending. Pending: {waiting:.400}."
                    )
                found.append(point)
            if found:
                self._commit({"event": "cancel", "points": found})

    def outlook(self) -> Outlook:
        """Return the status, the recommendation and the next point, worked out once a trial."""
        with self._serving():
            if self._refusal:
                return self._stored_outlook()
            self._recheck()
            known = self.record.outlook
            if known is not None and not known.unfinished:
                return known
            chosen = None
            remark = ""
            earlier = self.record.outlooks
            last = earlier[max(earlier)] if earlier else None
            searched = 0 if last is None else last.details.get("searched", 0)
            try:
                if not self.problem.space.context and not self.record.waiting:
                    try:
                        chosen = self._propose({}, [], 1)[0]
                    except SimulatorError as error:
                        if not self.record.trials:
                            raise
                        remark = f" The next trial cannot be chosen yet. {error}"
                survey = self._search().survey(self._evidence(), searched)
            except NoSafePointError as error:
                survey = SearchReport.blocked(str(error))
            if self.search.learner is not None:
                evidence = self._evidence()
                refutation = self.search.loaded.refutation(evidence)
                lacks_log = not logs_of(evidence.trials)
                survey = replace(survey, refutation=refutation, lacks_log=lacks_log)
            before = None if last is None else last.status
            status, reason = decide(self.problem, self.policy, self._evidence(), survey, before)
            if status is not Status.MODEL_MISMATCH and not self._evidence().owed:
                asks = [chosen] if chosen else [ask.assessment for ask in self.record.waiting]
                if breach := unmeasured_breach(self.problem, survey.best, asks):
                    status = Status.STALLED
                    reason = breach
            reason += waiting_withdrawals(self.record) + remark + change_of_release(self.record)
            if remark and known is not None and known.reason == reason:
                return known
            outlook = Outlook(
                status, reason, survey.best, survey.start, chosen, survey.details, bool(remark)
            )
            self._derive({"event": "outlook", **codec.write_outlook(outlook)})
            return self.record.outlook or outlook

    def available_outlook(self) -> Outlook:
        """Return the outlook or, while the simulator fails, what the readings alone show."""
        try:
            return self.outlook()
        except SimulatorError as error:
            obstacle = f"The search cannot go on: {error}"
        # This one is not recorded, so that a mended simulator is tried again.
        with self._serving():
            evidence = replace(self._weigh_all(), owed=())
            best = best_reading(self.problem, self.policy, evidence)
            survey = SearchReport.blocked(obstacle, best)
            return Outlook(*decide(self.problem, self.policy, evidence, survey, None), best)

    def recommend(self, outlook: Outlook | None = None) -> Assessment:
        """Return the best point that is known to be safe."""
        outlook = outlook or self.outlook()
        if outlook.best is not None:
            return outlook.best
        if self._refusal or outlook.status is not Status.SEARCHING:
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
        """Let the study put a question of its own to the search."""
        with self._serving():
            self._check_simulator()
            evidence = self._evidence()
            self._search()
            yield evidence

    @property
    def can_search(self) -> bool:
        """Whether the search has all its parts. If not, the facts can only be read."""
        return not self._refusal

    def require_search(self) -> None:
        """Raise if the search lacks a part that it had, such as its simulator."""
        if self._refusal:
            raise JournalError(self._refusal)

    def require_room(self, count: int = 1) -> None:
        """Raise if this many further trials are too many."""
        if len(self.record.trials) + count > MAX_TRIALS:
            raise TooLargeError(
                f"A search takes at most {MAX_TRIALS:,} trials. Start another from the "
                "recommendation."
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> Engine:
        state = self.__getstate__() | {"_journal": None, "_unsaved_settings": None}
        twin = memo[id(self)] = Engine.__new__(Engine)
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_is_serving": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())
        self.search.budget.recorded = self.search.calls

    @contextmanager
    def _serving(self, *, refresh: bool = True) -> Iterator[None]:
        """A change does not refresh: made without knowing of another's trial, it is refused."""
        with self._lock:
            if self._is_serving:
                yield
                return
            if refresh:
                self._refresh()
            self.rescore()  # Another program may have ended before it could.
            self._is_serving = True
            try:
                yield
            finally:
                self._is_serving = False
                # Else a restart would grant the same calls again.
                if self.search.budget.unrecorded:
                    self._derive({"event": "calls"})

    def _stored_outlook(self) -> Outlook:
        """Return the newest outlook that still holds, or else the status by the trials alone."""
        outlook, caveat = newest_outlook(self.record)
        if outlook is None:
            evidence = self._weigh_all()
            status, reason = decide(self.problem, self.policy, evidence, SearchReport(), None)
            outlook = Outlook(status, reason + waiting_withdrawals(self.record))
        if caveat:
            return replace(outlook, reason=f"{outlook.reason} {caveat} {self._refusal}")
        return outlook

    def _check_simulator(self) -> None:
        """Drop the asks and the outlook that rest on a simulator which has since changed."""
        if (changed := self._search().changed_simulator()) is not None:
            settings = self.record.settings | {"simulator": changed}
            release = self.record.editions[-1].release
            self._commit(
                {"event": "settings", "release": release, "settings": settings, "time": _now()}
            )

    def _recheck(self) -> None:
        """Withdraw the waiting asks that later facts have cost their certificate."""
        if self._refusal or not self.record.needs_recheck:
            return
        evidence = self._evidence()
        points = self.record.pending
        self.search.allow(sys.maxsize, False)  # The budget is kept for the next ask.
        try:
            lost = self.search.loaded.uncertified(evidence, points)
        except (NoSafePointError, SimulatorError):  # Nothing speaks for them now.
            lost = points
        finally:
            self._search()
        self._derive({"event": "recheck", "withdrawn": lost})
        if lost:
            warn(
                f"These asks are no longer certified, and are withdrawn: "
                f"{', '.join(map(describe_point, lost)):.1000}. Do not run them. If one has run "
                "already, tell its result."
            )

    def _waiting(self, context: Point) -> Assessment | None:
        alone = [ask.assessment for ask in self.record.waiting if not ask.in_batch]
        return next((point for point in alone if matches(context, point.parameters)), None)

    def _weigh(self, trials: Sequence[Trial]) -> Evidence:
        return weigh(self.problem, self.policy, trials)

    def _weigh_all(self) -> Evidence:
        return weigh(self.problem, self.policy, self.record.trials, self.record.assumed_failures)

    def _evidence(self) -> Evidence:
        self._judge_waiting_trials()
        self._review()
        return self._weigh_all()

    def _judge_waiting_trials(self, foreseen: Assessment | None = None) -> None:
        """`foreseen` is what the last outlook expected of the newest trial."""
        trials = self.record.trials
        for row in [row for row, trial in enumerate(trials) if trial.verdict is None]:
            trial = trials[row]
            if expected := trial.expected or (foreseen if row == len(trials) - 1 else None):
                self._judge(row, expected)
                continue
            evidence = self._weigh(trials[:row])
            modelled = self._search().assess(evidence, trial.x, simulate=False)
            # Trials from before the first ask are old records, like those of a table.
            provisional = modelled is None and evidence.is_grounded and self.record.has_asked
            self._judge(row, expectation(trial, modelled), provisional=provisional)

    def _review(self) -> None:
        """Compare the newest trials with the model, if it was not at hand when they were told."""
        trials = self.record.trials
        evidence = None
        for row in range(len(trials))[-_MOST_REVIEWED:]:
            trial = trials[row]
            if trial.verdict is None or not trial.verdict.provisional:
                continue
            # A learner's fit takes seconds, so logged trials share one while all goes well.
            is_calm = self._went_well(trial) and self._went_well(trials[row - 1])
            may_share = is_calm and trial.log is not None
            if evidence is None or not may_share:
                evidence = self._weigh(trials[:row])
            self.search.allow(sys.maxsize, False)  # The budget is kept for the next ask.
            try:
                expected = expectation(trial, self.search.assess(evidence, trial.x, simulate=True))
            except NoSafePointError:
                expected = trial.expected
            finally:
                self._search()
            self._judge(row, expected)

    def _went_well(self, trial: Trial) -> bool:
        has_alarm = trial.verdict is not None and bool(trial.verdict.alarm)
        return not has_alarm and not self.problem.went_wrong(trial)

    def _judge(self, row: int, expected: Assessment | None, *, provisional: bool = False) -> None:
        trials = self.record.trials
        before = self.record.trials[row].verdict
        verdict, messages = judge(self.problem, self.policy, trials[row], expected, trials[:row])
        if before is not None and before.provisional:  # The ban stands, and has been warned of.
            verdict = replace(verdict, unsafe=verdict.unsafe or before.unsafe)
            is_news = verdict.alarm or verdict.stand_in
            messages = messages[-1:] if is_news else []
        if provisional and not (verdict.alarm or verdict.stand_in or trials[row].blew_up):
            verdict = replace(verdict, provisional=True)
        event = {"event": "verdict", "trial": row + 1, "verdict": codec.write_verdict(verdict)}
        if expected is not trials[row].expected:
            event["expected"] = codec.write_assessment(expected)
        self._derive(event)
        for message in messages:
            warn(message)

    def _check_first_reading(self) -> None:
        """A start that was told before any ask has yet to be compared with the simulator."""
        if len(self.record.trials) != 1 or not self._evidence().is_grounded:
            return
        (first,) = self.record.trials
        is_unchecked = first.expected is None and first.source == "told"
        is_safe_start = self.problem.is_start(first.x) and self.problem.outcome(first) == "safe"
        if is_unchecked and is_safe_start:
            self._judge(0, self._search().assess(Evidence(), first.x, simulate=True))

    def _propose(self, context: Point, pending: Sequence[Point], count: int) -> list[Assessment]:
        self._check_first_reading()
        evidence = self._evidence()
        points: list[Assessment] = []
        owed = [start | context for start in evidence.owed if matches(start, start | context)]
        for x in owed:
            if len(points) < count and not any(matches(x, other) for other in pending):
                start = codec.expect(self._search().assess(evidence, x, simulate=True), Assessment)
                points += [] if start._cause is Cause.FORBIDDEN else [replace(start, trusted=True)]
        if owed and not evidence.is_grounded and not points:
            raise NoSafePointError(
                "Nothing can be certified before a start has been measured. Measure the start "
                "first: tell its result if it is pending, or ask where `allowed` permits it."
            )
        if len(points) == count or (owed and not evidence.is_grounded):
            return points
        try:
            taken = [*pending, *(start.parameters for start in points)]
            points += self._search().propose(evidence, context, taken, count - len(points))
        except NoSafePointError:
            if not points:
                raise
        if not all(point.certified or point.trusted for point in points):
            raise NoSafePointError("The search chose a point that is not certified.")
        return points

    def _hand_out(self, points: list[Assessment], in_batch: bool) -> list[Assessment]:
        stored = [codec.write_assessment(point) for point in points]
        self._commit({"event": "ask", "batch": in_batch, "points": stored})
        return [ask.assessment for ask in self.record.waiting[-len(points) :]]

    def _search(self) -> LazySearch:
        """Return the search, told how much of its budget is gone."""
        self.require_search()
        *before, since = self.record.calls
        self.search.allow(since + self.search.budget.unrecorded, not any(before))
        return self.search

    def _commit(self, event: Json, *, write: bool = True) -> None:
        """Put an event on disk, then in memory. If it cannot be written, nothing changes."""
        self.require_search()
        if calls := self.search.budget.unrecorded:
            event = {**event, "calls": calls}
        had_gone = False
        with deferred_interrupts():
            if write and self._journal is not None:
                self.save_settings()
                while self._deferred:
                    had_gone |= self._journal.append(self._deferred[0])
                    del self._deferred[0]
                had_gone |= self._journal.append(event)
                self._deferred = None
            self.record.apply(event)
            self.search.budget.recorded += calls
        if had_gone:
            warn(f"{self.journal_path} had gone, and was written again with every trial.")

    def _derive(self, event: Json) -> None:
        """Keep what can be worked out again. Reading must work on a journal that is read-only."""
        if self._deferred is not None:
            self._commit(event, write=False)
            self._deferred.append(event)
            return
        try:
            self._commit(event, write=self._unsaved_settings is None)
        except JournalError:
            self._commit(event, write=False)

    def _change_settings(self, settings: Json, release: str) -> None:
        before = self.record.problem
        require_harmless(self.record, Problem.read(settings))
        had_asks = bool(self.record.waiting)
        old = self.record.settings.get("simulator")
        self._unsaved_settings = {"event": "settings", "release": release, "settings": settings}
        self.record.apply(self._unsaved_settings)
        warn_of_lifted_bans(self.record, before)
        if had_asks and old and (new := settings.get("simulator")) and old["code"] != new["code"]:
            warn("The simulator has changed, so the pending points are no longer certified.")

    def _refresh(self) -> None:
        """Take in what other programs have written to the journal since it was read."""
        if self._journal is None or (newer := self._journal.reopened()) is None:
            return
        record = newer.existing_record()
        editions = self.record.editions
        if record.editions[-1][1:] == editions[-1][1:]:
            self._unsaved_settings = None
        elif self._unsaved_settings is not None and len(record.editions) < len(editions):
            require_harmless(record, self.problem)
            record.apply(self._unsaved_settings)
        else:
            raise JournalError(
                f"{newer.path} has changed: another program has given it other settings. Nothing "
                "was recorded. Open it again with the settings that you want."
            )
        self._journal = newer
        self.record = record
        if self._deferred is not None:
            self._deferred.clear()  # They were derived from the old record.


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@contextmanager
def _after_recording() -> Iterator[None]:
    """A trial is dear, and the next step can be tried again. `ask` does, and raises."""
    try:
        yield
    except Warning:
        raise
    except Exception as error:
        warn(f"The trial is recorded, but the next step failed: {error}")

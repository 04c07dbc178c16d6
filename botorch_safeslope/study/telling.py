"""The changes that a user makes: to tell, to undo and to cancel.

A single trial goes on disk first, and is then judged against the model. A table's trials are judged
by their bounds alone, which needs no model, and go on disk together with their verdicts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from botorch_safeslope.checks import as_count
from botorch_safeslope.errors import SimulatorError, TooLargeError, warn
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.facts import Assessment, Trial, storable
from botorch_safeslope.journal.keeper import Keeper, now
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.simulation.learner import RefusedLogError, require_new_log
from botorch_safeslope.simulation.logs import read_rig_log
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.importing import require_new
from botorch_safeslope.study.judging import judge
from botorch_safeslope.study.reviewing import judge_new_trials, recheck_asks
from botorch_safeslope.study.scoring import breaches, with_log
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.serving import rescore, serving
from botorch_safeslope.study.status import withdrawal_text

MAX_TRIALS = 10_000


def tell(keeper: Keeper, search: Search, trial: Trial) -> None:
    """Put a trial on disk, judge it, and see whether the waiting asks still hold."""
    with serving(keeper, search, refresh=False):
        record = keeper.record
        require_room(record)
        foreseen = _foreseen(record, trial.x)
        if record.asked_as(trial.x) is not None or foreseen is not None:
            trial = replace(trial, source="asked")
        trial = replace(trial, time=now())
        kind = "failure" if trial.values is None else "trial"
        keeper.commit({"event": kind, **codec.write_trial(trial)})
        with _warning_on_failure("The trial is recorded"):
            judge_new_trials(keeper, search, foreseen)
            recheck_asks(keeper, search)


def tell_log(keeper: Keeper, search: Search, trial: Trial, log: Any) -> None:
    """Tell a trial with its log. A refused log that shows a broken limit withdraws the point."""
    record = keeper.record
    problem = record.problem
    warnings: list[str] = []
    try:
        if search.learner is None:
            logged = _with_signals(keeper, search, trial, log)
        else:
            logged, warnings = with_log(problem, search.learner, trial, log, record.trials)
        _require_new_log(record, logged)
    except RefusedLogError as error:
        # The reader gives the cause. It does not know the limits, so the outcome is added here.
        outcome = "Nothing was recorded."
        shown = _broken_limits(problem, trial) | breaches(problem, error.shown)
        if shown:
            _withdraw(keeper, search, trial.x, shown)
            outcome = withdrawal_text(problem, trial.x, shown)
        raise RefusedLogError(f"{error} {outcome}", error.shown) from None
    tell(keeper, search, logged)
    for warning in warnings:
        warn(warning)


def tell_table(keeper: Keeper, search: Search, trials: Sequence[Trial]) -> None:
    """Put earlier trials on disk, all or none. They are judged by their bounds alone."""
    with serving(keeper, search, refresh=False):
        problem = keeper.record.problem
        require_room(keeper.record, len(trials))
        require_new(trials, keeper.record.trials)
        time = now()
        stored = []
        for trial in trials:
            verdict, _ = judge(problem, search.policy, trial, expected=None, earlier=())
            judged = replace(trial, source="imported", time=time, verdict=verdict)
            stored.append(codec.write_trial(judged))
        keeper.commit({"event": "table", "trials": stored})

        unsafe = sum(problem.outcome(trial) == "unsafe" for trial in trials)
        if unsafe:
            verb = "is" if unsafe == 1 else "are"
            warn(f"{unsafe} of the imported trials broke a limit, and {verb} not tried again.")
        with _warning_on_failure("The table is recorded"):
            recheck_asks(keeper, search)


def undo(keeper: Keeper, search: Search, number: int | None) -> None:
    """Take back the trial of this number; or the last, with the table that it came in."""
    with serving(keeper, search, refresh=False):
        count = len(keeper.record.trials)
        if not count:
            raise ValueError("There is no trial to undo.")
        if number is None:
            keeper.commit({"event": "undo"})
            return
        number = as_count(number, "trial", most=count)
        keeper.commit({"event": "retract", "trial": number})
        rescore(keeper, search)


def cancel(keeper: Keeper, search: Search, points: Sequence[Point]) -> None:
    """Drop waiting asks and withdrawn points, all or none."""
    with serving(keeper, search, refresh=False):
        record = keeper.record
        pending = record.pending
        pending += [failure.x for failure in record.assumed_failures]
        pending += [ask.assessment.parameters for ask in record.uncertified]
        found = [_as_pending(x, pending) for x in points]
        if found:
            keeper.commit({"event": "cancel", "points": found})


def require_room(record: Record, count: int = 1) -> None:
    """Raise if this many further trials are too many."""
    if len(record.trials) + count > MAX_TRIALS:
        raise TooLargeError(
            f"A search takes at most {MAX_TRIALS:,} trials. Start another from the recommendation."
        )


def _with_signals(keeper: Keeper, search: Search, trial: Trial, log: Any) -> Trial:
    """Return the trial with those of a log's signals that the user's simulator gives too."""
    layout = None
    if search.ensemble is not None:
        try:
            layout = search.ensemble.layout()
        except SimulatorError as error:
            tell(keeper, search, trial)
            raise SimulatorError(
                f"{error} The trial is recorded without its log. To add that, undo the trial and "
                "tell it again."
            ) from None
    if layout is None:
        raise RefusedLogError(
            'A log needs a simulator that returns one under "log", or a learner as the simulator, '
            "such as PIDLearner()."
        )
    try:
        signals = read_rig_log(log, layout)
    except (OSError, TypeError, ValueError) as error:
        raise RefusedLogError(str(error)) from None
    return replace(trial, log=signals, told=tuple(trial.readings))


def _broken_limits(problem: Problem, trial: Trial) -> dict[str, float]:
    """Return those of a trial's readings that lie above an upper limit or below a lower one."""
    return {
        name: storable(value)
        for name, value in trial.readings.items()
        if name in problem.bounds and problem.bounds[name].margin(value) < 0
    }


def _require_new_log(record: Record, trial: Trial) -> None:
    """Refuse an old file. But a rig without noise gives the same log if a point is asked again."""
    assert trial.log is not None
    is_asked = record.asked_as(trial.x) is not None
    earlier = [(old.x, old.log) for old in record.trials if old.log is not None]
    require_new_log(trial.log, [(x, log) for x, log in earlier if x != trial.x or not is_asked])


def _foreseen(record: Record, x: Point) -> Assessment | None:
    """Return what the outlook expected at `x`, if that is the point it chose."""
    chosen = None if record.outlook is None else record.outlook.next
    if chosen is not None and matches(chosen.parameters, x):
        return chosen
    return None


def _withdraw(keeper: Keeper, search: Search, x: Point, shown: Mapping[str, float]) -> None:
    """Keep a point from being asked or recommended, until it is told or cancelled."""
    with serving(keeper, search):
        keeper.commit({"event": "withdraw", "x": x, "shown": dict(shown)})
        with _warning_on_failure("The point is withdrawn"):
            recheck_asks(keeper, search)


def _as_pending(x: Point, pending: Sequence[Point]) -> Point:
    for point in pending:
        if matches(point, x):
            return point
    listed = ", ".join(map(describe_point, pending)) or "none"
    raise ValueError(f"{describe_point(x)} is not pending. Pending: {listed:.400}.")


@contextmanager
def _warning_on_failure(done: str) -> Iterator[None]:
    """Turn an error in the step after a change into a warning that says what was `done`.

    An exception would suggest that the change is lost. The next ask repeats the step, and raises.
    """
    try:
        yield
    except Warning:
        raise
    except Exception as error:
        warn(f"{done}, but the next step failed: {error}")

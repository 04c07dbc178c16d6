"""Runs a rig in a loop."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from botorch_safeslope.checks import as_count, as_flag
from botorch_safeslope.errors import JournalError, NoReadingError, NoSafePointError, warn
from botorch_safeslope.journal.facts import Cause, Status
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.signals import orderly_termination
from botorch_safeslope.simulation.simulator import is_objective
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.asking import ask, peek
from botorch_safeslope.study.leaving import Rig
from botorch_safeslope.study.outlook import current_outlook
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.starts import refusal_to_run
from botorch_safeslope.study.telling import require_room

_LONGEST_NAME = 500


def run_trials(
    keeper: Keeper,
    search: Search,
    rig: Rig,
    next_context: Callable[[], Point],
    budget: int,
    stop_early: bool,
    progress: bool,
) -> Status:
    """Ask, then measure and tell, up to `budget` times. Return the status."""
    from tqdm.auto import tqdm

    budget = as_count(budget, "budget", least=0)
    stop_early = as_flag(stop_early, "stop_early")
    progress = as_flag(progress, "progress")
    with (
        orderly_termination(),
        _sole_driver(keeper.path),
        tqdm(total=budget, desc="Tuning", unit="trial", disable=not progress) as bar,
    ):
        try:
            for _ in range(budget):
                status = current_outlook(keeper, search).status
                bar.set_postfix_str(status, refresh=False)
                if stop_early and status is not Status.SEARCHING:
                    bar.total = bar.n
                    break
                require_room(keeper.record)
                x = _ask(keeper, search, rig, next_context())
                rig.run_trial(x)
                bar.update()
            # It holds the recommendation, which the rig may be left at.
            current_outlook(keeper, search)
        except BaseException as error:
            rig.leave(error)
            raise
        rig.leave(None)
        outlook = current_outlook(keeper, search)
    if outlook.best is None and outlook.next is None and outlook.status != Status.SEARCHING:
        raise NoSafePointError(outlook.reason)
    return outlook.status


def _ask(keeper: Keeper, search: Search, rig: Rig, context: Point) -> Point:
    chosen = peek(keeper, search, context)
    if chosen._cause is Cause.DOUBTFUL_START:
        rig.refused.append(chosen.parameters)
        raise refusal_to_run(chosen)
    return dict(ask(keeper, search, context, chosen).parameters)


@contextmanager
def _sole_driver(journal: Path | None) -> Iterator[None]:
    """Keep a second loop from running the rig of the same journal."""
    if journal is None:
        yield
        return
    from filelock import FileLock, Timeout

    lock = FileLock(f"{journal}.run.lock", timeout=0)
    try:
        with suppress(PermissionError):  # Then the first ask cannot be written either.
            lock.acquire()
    except Timeout:
        raise JournalError(
            f"Another run is driving the rig of {journal}. Wait for it to end, or stop it."
        ) from None
    try:
        yield
    finally:
        lock.release()


def contexts_in_turn(given: Any) -> Iterator[Any]:
    """Return the context of each trial: always the same, from a list, or from a function."""
    if callable(given):
        return (given() for _ in itertools.count())
    if given is None or hasattr(given, "keys"):
        return itertools.repeat(given)
    if not isinstance(given, Iterable):
        raise TypeError(f"context must be a dict, a list of them or a function, got {given!r:.80}.")
    # Not made a list first, since it may have no end.
    return itertools.chain(itertools.cycle(given), [None])


def measure_and_tell(
    rig: Callable[..., Any],
    keeper: Keeper,
    tell: Callable[..., None],
    tell_failure: Callable[..., None],
    x: Point,
    note: str,
) -> None:
    """Run one trial, and record it with the study's `tell` or `tell_failure`."""
    readings = _readings_of(rig, x, keeper.record.problem.measured)
    trials_before = len(keeper.record.trials)
    try:
        if hasattr(readings, "keys"):
            values = dict(readings)
            log = values.pop("log", None)
            tell(x, values, note=note, log=log)
        else:
            tell(x, readings, note=note)
    except NoReadingError:
        tell_failure(x, note=note)
        warn(f"rig returned {readings!r:.200}, which is recorded as a failure.")
    except (TypeError, ValueError) as error:
        is_recorded = len(keeper.record.trials) > trials_before
        if not is_recorded:  # The error then carries the readings, so that they are not lost.
            gave = f"{describe_point(x)} the rig gave {_without_log(readings)!r}."
            is_withdrawn = any(it.is_at(x) for it in keeper.record.withdrawn)
            error.add_note(f"At {gave}" if is_withdrawn else f"Not recorded: at {gave}")
        raise


def _without_log(readings: Any) -> Any:
    """Return what a rig gave, fit to be printed: a log is left out, unless it is a file's name."""
    if not hasattr(readings, "keys") or "log" not in readings:
        return readings
    log = readings["log"]
    is_name = isinstance(log, str | os.PathLike) and len(str(log)) <= _LONGEST_NAME
    return dict(readings) | {"log": log if is_name else "..."}


def _readings_of(rig: Any, x: Point, names: Sequence[str]) -> Any:
    """Run one trial, and return what the rig gave."""
    if is_objective(rig):
        readings = rig.outputs([list(x.values())], names)
        lacking = [name for name in names if name not in readings]
        if lacking:
            raise ValueError(
                f"rig has no output {lacking[0]!r}. A ready objective calls its cost 'cost'; for "
                "other outputs, wrap it in a function that returns them all."
            )
        return readings
    readings = rig(**x)
    if readings is None or (isinstance(readings, dict) and not readings):
        raise TypeError(f"rig returned {readings}. Return the readings, or NaN for a failed trial.")
    return readings

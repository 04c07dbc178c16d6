"""Runs a rig in a loop, and leaves it at a safe setting."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from botorch_safeslope.checks import as_count, as_flag
from botorch_safeslope.errors import JournalError, NoSafePointError, warn
from botorch_safeslope.signals import deferred_interrupts, orderly_termination
from botorch_safeslope.simulation.named_function import NamedFunction
from botorch_safeslope.simulation.simulator import is_objective
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.evidence import safe_setting
from botorch_safeslope.study.facts import Status

_LONGEST_NAME = 500


def run_trials(
    engine: Engine,
    ask: Callable[[], Point],
    measure: Callable[[Point], None],
    budget: int,
    stop_early: bool,
    progress: bool,
    restore: Callable[..., Any] | None,
) -> Status:
    """Ask, then measure and tell, up to `budget` times. Return the status."""
    from tqdm.auto import tqdm

    budget = as_count(budget, "budget", least=0)
    stop_early, progress = as_flag(stop_early, "stop_early"), as_flag(progress, "progress")
    rig = _Rig(engine, restore)
    with (
        orderly_termination(),
        _sole_driver(engine.journal_path),
        tqdm(total=budget, desc="Tuning", unit="trial", disable=not progress) as bar,
    ):
        try:
            for _ in range(budget):
                status = engine.outlook().status
                bar.set_postfix_str(status, refresh=False)
                if stop_early and status is not Status.SEARCHING:
                    bar.total = bar.n
                    break
                engine.require_room()
                rig.apply(measure, ask())
                bar.update()
            outlook = engine.outlook()
        finally:
            rig.leave()
    if outlook.best is None and outlook.next is None and outlook.status != Status.SEARCHING:
        raise NoSafePointError(outlook.reason)
    return outlook.status


class _Rig:
    """Follows what the rig is set to."""

    def __init__(self, engine: Engine, restore: Callable[..., Any] | None) -> None:
        if restore is not None and not callable(restore):
            raise TypeError(f"restore must be a function of the parameters, got {restore!r:.80}.")
        # A function from a file is loaded now, so that a fault in it shows before any trial.
        restore = restore.__wrapped__ if isinstance(restore, NamedFunction) else restore
        self._engine, self._restore = engine, restore
        self._x: Point | None = None
        self._is_restored = self._is_trial_lost = False

    def apply(self, measure: Callable[[Point], None], x: Point) -> None:
        """Make a trial, and leave its setting at once if it goes wrong."""
        self._x, self._is_restored, self._is_trial_lost = x, False, True
        measure(x)
        self._is_trial_lost = False
        if self._went_wrong() and self._restore is not None:
            self.leave()

    def leave(self) -> None:
        """Restore a safe setting, or else say which one to set if the last trial went wrong."""
        if self._is_restored or (self._restore is None and not self._went_wrong()):
            return
        with deferred_interrupts():
            self._is_restored, record = True, self._engine.record
            x = safe_setting(record, self._x, is_calm=not self._is_trial_lost)
            if x is None:
                warn("No setting is known to be safe, so none was restored. Make the rig safe.")
            elif self._restore is None:
                warn(
                    f"The rig was last set to {describe_point(self._x or {})}, and that trial went "
                    f"wrong. Set it to {describe_point(x)}."
                )
            else:
                try:
                    self._restore(**x)
                except Exception as error:
                    error.add_note(f"The rig was not restored. Set it to {describe_point(x)}.")
                    raise

    def _went_wrong(self) -> bool:
        record = self._engine.record
        if self._x is not None and any(it.is_at(self._x) for it in record.withdrawn):
            return True
        last = record.trials[-1] if record.trials else None
        return last is not None and last.x == self._x and record.problem.went_wrong(last)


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


def without_log(readings: Any) -> Any:
    """Return what a rig gave, fit to be printed: a log is left out, unless it is a file's name."""
    if not hasattr(readings, "keys") or "log" not in readings:
        return readings
    log = readings["log"]
    is_name = isinstance(log, str | os.PathLike) and len(str(log)) <= _LONGEST_NAME
    return dict(readings) | {"log": log if is_name else "..."}


def readings_of(rig: Any, x: Point, names: Sequence[str]) -> Any:
    """Run one trial, and return what the rig gave."""
    if is_objective(rig):
        readings = rig.outputs([list(x.values())], names)
        if lacking := [name for name in names if name not in readings]:
            raise ValueError(
                f"rig has no output {lacking[0]!r}. A ready objective calls its cost 'cost'; for "
                "other outputs, wrap it in a function that returns them all."
            )
        return readings
    readings = rig(**x)
    if readings is None or (isinstance(readings, dict) and not readings):
        raise TypeError(f"rig returned {readings}. Return the readings, or NaN for a failed trial.")
    return readings

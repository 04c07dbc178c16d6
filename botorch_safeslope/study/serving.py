"""What every call of a study begins with: the record is held, and brought up to date.

A tell, an undo or a cancel does not read what other programs have written. It is refused instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from botorch_safeslope.errors import JournalError, warn
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.keeper import Keeper, now
from botorch_safeslope.study.scoring import rescored
from botorch_safeslope.study.search import Search


@contextmanager
def serving(keeper: Keeper, search: Search, *, refresh: bool = True) -> Iterator[None]:
    """Serve one call. `refresh` is as for `Keeper.held`."""
    with keeper.held(refresh=refresh):
        rescore(keeper, search)  # Another program may have ended before it could.
        yield


def rescore(keeper: Keeper, search: Search) -> None:
    """Score the logs again, if the reference test or the learner has changed since."""
    record = keeper.record
    if search.learner is None or not any(trial.is_stale for trial in record.trials):
        return
    changed, warnings = rescored(record.problem, search.learner, record.trials)
    scores = [codec.write_score(row, trial) for row, trial in changed.items()]
    event = {"event": "rescore", "scores": scores}
    # `Keeper.derive` would not write this while a change of settings waits to be saved.
    try:
        keeper.commit(event)
    except JournalError:  # A journal that is read-only stays stale, and is scored anew.
        keeper.commit(event, write=False)
    for warning in warnings:
        warn(warning)


def check_simulator(keeper: Keeper, search: Search) -> None:
    """Drop the asks and the outlook that rest on a simulator which has since changed."""
    keeper.require_usable()
    search.grant_calls(keeper.record)
    changed = search.changed_simulator()
    if changed is None:
        return
    settings = keeper.record.settings | {"simulator": changed}
    release = keeper.record.editions[-1].release
    keeper.commit({"event": "settings", "release": release, "settings": settings, "time": now()})

"""Keeps a record and its journal in step: an event goes to disk first, and then to memory."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from botorch_safeslope.errors import JournalError, warn
from botorch_safeslope.signals import deferred_interrupts
from botorch_safeslope.study.codec import Json
from botorch_safeslope.study.facts import Trial
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.study.record import Record


class RecordKeeper:
    """A copy has the record, and no journal.

    Args:
        settings: If the journal has others, or another `release`, the change is recorded with the
            next fact, or by `save_settings`.
        calls: A running count of simulator calls. Each event records how far it has risen.
    """

    def __init__(self, settings: Json, release: str, journal: Journal | None, calls: int) -> None:
        self.journal, self.counted_calls = journal, calls
        self._unsaved: Json | None = None
        settings = json.loads(json.dumps(settings))
        if journal is None:
            self.record = Record(settings, release)
        elif journal.record is None:
            self.record = journal.start(settings, release)
        else:
            self.record = journal.record
            if self.record.editions[-1][1:] != (settings, release):
                had_asks = bool(self.record.waiting)
                before, trials = self.record.problem, list(self.record.trials)
                self._unsaved = {"event": "settings", "release": release, "settings": settings}
                self.record.apply(self._unsaved)
                _warn_of_edits(before, trials, self.record.problem)
                old, new = (it.settings.get("simulator") for it in self.record.editions[-2:])
                if had_asks and old and new and old["code"] != new["code"]:
                    warn(
                        "The simulator has changed, so the pending points are no longer certified."
                    )

    def refresh(self) -> None:
        """Take in what other programs have written to the journal since it was read."""
        if self.journal is None or (newer := self.journal.reopened()) is None:
            return
        record, ours = newer.existing_record(), self.record.editions[-1]
        if record.editions[-1][1:] == ours[1:]:
            self._unsaved = None
        elif self._unsaved is not None and len(record.editions) < len(self.record.editions):
            record.apply(self._unsaved)
        else:
            raise JournalError(
                f"{newer.path} has changed: another program has given it other settings. Nothing "
                "was recorded. Open it again with the settings that you want."
            )
        self.journal, self.record = newer, record

    def save_settings(self) -> None:
        """Write a change of settings now. Until then, the journal stays as it was found."""
        if self._unsaved is not None and self.journal is not None:
            with deferred_interrupts():
                self.journal.append({**self._unsaved, "time": now()})
                self._unsaved = None

    def commit(self, event: Json, calls: int, *, write: bool = True) -> None:
        """Record a fact. If it cannot be written, this raises and nothing changes."""
        if calls != self.counted_calls:
            event = {**event, "calls": calls - self.counted_calls}
        had_gone = False
        with deferred_interrupts():
            if write and self.journal is not None:
                self.save_settings()
                had_gone = self.journal.append(event)
            self.record.apply(event)
            self.counted_calls = calls
        if had_gone and self.journal is not None:
            warn(f"{self.journal.path} had gone, and was written again with every trial.")

    def derive(self, event: Json, calls: int) -> None:
        """Keep what can be worked out again. Reading must work on a journal that is read-only."""
        try:
            self.commit(event, calls, write=self._unsaved is None)
        except JournalError:
            self.commit(event, calls, write=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "journal": None, "_unsaved": None}


def now() -> str:
    """Return the time as a journal holds it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def _warn_of_edits(before: Problem, trials: Sequence[Trial], after: Problem) -> None:
    """Say so if new settings make old trials count for less, or mean something else."""
    numbers = [
        str(number)
        for number, trial in enumerate(trials, 1)
        if before.went_wrong(trial) and not after.went_wrong(trial)
    ]
    if numbers:
        gone = [name for name in before.limited if name not in after.bounds]
        cause = f"{', '.join(gone)} is no longer an output" if gone else "a limit was relaxed"
        warn(
            f"Trial {', '.join(numbers):.200} broke a limit, and now counts as if it had not, "
            f"since {cause}. Such points may be asked again. If a limit was only renamed, give it "
            "its old name, or export the trials and import them under the new one."
        )
    told = {name for trial in trials for name in (*trial.x, *(trial.values or ()))}
    for name in sorted(told & before.units.keys() & after.units.keys()):
        if (old := before.units[name]) != (new := after.units[name]):
            warn(
                f"The unit of {name} has changed from {old!r} to {new!r}. Nothing is converted, so "
                f"the old trials' numbers now count as {new}. If the two differ, change it back, "
                "or export the trials, convert them, and import them into a new journal."
            )

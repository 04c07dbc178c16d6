"""Keeps a record and its journal in step: an event goes to disk first, and then to memory."""

from __future__ import annotations

import json
from datetime import UTC, datetime
from typing import Any

from botorch_safeslope.errors import JournalError, warn
from botorch_safeslope.study.codec import Json
from botorch_safeslope.study.interrupts import deferred_interrupts
from botorch_safeslope.study.journal import Journal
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
            if (self.record.settings, self.record.editions[-1].release) != (settings, release):
                self._unsaved = {"event": "settings", "release": release, "settings": settings}
                self.record.apply(self._unsaved)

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

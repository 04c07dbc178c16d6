"""Keeps a record and its journal in step: an event goes to the file first, then to memory."""

from __future__ import annotations

import copy
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from botorch_safeslope.errors import JournalError, warn
from botorch_safeslope.journal.codec import Json
from botorch_safeslope.journal.edits import require_harmless, warn_of_lifted_bans
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.journal.record import Record
from botorch_safeslope.signals import deferred_interrupts
from botorch_safeslope.simulation.budget import Budget


class Keeper:
    """Serves one call at a time. A copy has no journal; a pickle is a second writer of it.

    Args:
        settings: `Problem.describe()`, and whatever else decides the asks. If the journal has
            others, the change is recorded with the next event, or by `save_settings`.
        release: The version that chooses the asks.
        budget: Each event records the simulator's calls since the one before.
        defer: Keep what is derived out of the journal until an ask or a change is written.

    Attributes:
        record: The facts, as of the last call.
        refusal: Why the study cannot go on, if it lacks a part such as its simulator. The facts
            can then be read as they are stored, and all else is refused with these words.
    """

    def __init__(
        self,
        settings: Json,
        release: str,
        journal: Journal | None,
        budget: Budget,
        *,
        defer: bool = False,
        refusal: str = "",
    ) -> None:
        self.refusal = refusal
        self._journal = journal
        self._budget = budget
        self._deferred: list[Json] | None = [] if defer else None
        self._lock = threading.RLock()
        self._is_held = False
        self._unsaved_settings: Json | None = None

        settings = json.loads(json.dumps(settings))  # As a journal would give them back.
        if journal is None:
            self.record = Record(settings, release)
        else:
            self.record = journal.record or journal.start(settings, release)
        if not refusal and not self.record.editions[-1].states(settings, release):
            self._change_settings(settings, release)

    @property
    def path(self) -> Path | None:
        """The journal's file, if there is one."""
        return None if self._journal is None else self._journal.path

    def require_usable(self) -> None:
        """Raise if the facts can only be read."""
        if self.refusal:
            raise JournalError(self.refusal)

    @contextmanager
    def held(self, *, refresh: bool) -> Iterator[None]:
        """Keep other threads out during one call. It may be nested.

        Args:
            refresh: First take in what other programs have written. A change does not: if it was
                made without knowing of another's trial, it is refused.
        """
        with self._lock:
            if self._is_held:
                yield
                return
            if refresh:
                self._refresh()
            self._is_held = True
            try:
                yield
            finally:
                self._is_held = False
                if self._budget.unrecorded:  # Else a restart would grant the same calls again.
                    self.derive({"event": "calls"})

    def commit(self, event: Json, *, write: bool = True) -> None:
        """Put an event on disk, then in memory. If it cannot be written, nothing changes."""
        self.require_usable()
        calls = self._budget.unrecorded
        if calls:
            event = {**event, "calls": calls}
        had_gone = False
        with deferred_interrupts():
            if write and self._journal is not None:
                had_gone = self._write(self._journal, event)
            self.record.apply(event)
            self._budget.recorded += calls
        if had_gone:
            warn(f"{self.path} had gone, and was written again with every trial.")

    def derive(self, event: Json) -> None:
        """Keep what can be worked out again. Reading must work on a journal that is read-only."""
        if self._deferred is not None:
            self.commit(event, write=False)
            self._deferred.append(event)
            return
        try:
            self.commit(event, write=self._unsaved_settings is None)
        except JournalError:
            self.commit(event, write=False)

    def save_settings(self) -> None:
        """Write a change of settings now. Until then, the journal stays as it was found."""
        with self._lock, deferred_interrupts():
            if self._unsaved_settings is not None and self._journal is not None:
                self._journal.append({**self._unsaved_settings, "time": now()})
                self._unsaved_settings = None

    def _write(self, journal: Journal, event: Json) -> bool:
        """Write what was held back, and then the event. Say whether the file had gone."""
        self.save_settings()
        had_gone = False
        while self._deferred:
            had_gone |= journal.append(self._deferred[0])
            del self._deferred[0]
        had_gone |= journal.append(event)
        self._deferred = None
        return had_gone

    def _change_settings(self, settings: Json, release: str) -> None:
        require_harmless(self.record, Problem.read(settings))
        old_problem = self.record.problem
        old_simulator = self.record.settings.get("simulator")
        had_asks = bool(self.record.waiting)

        self._unsaved_settings = {"event": "settings", "release": release, "settings": settings}
        self.record.apply(self._unsaved_settings)

        warn_of_lifted_bans(self.record, old_problem)
        simulator = settings.get("simulator")
        if had_asks and old_simulator and simulator and old_simulator["code"] != simulator["code"]:
            warn("The simulator has changed, so the pending points are no longer certified.")

    def _refresh(self) -> None:
        """Take in what other programs have written to the journal since it was read."""
        newer = None if self._journal is None else self._journal.reopened()
        if newer is None:
            return
        record = newer.existing_record()
        ours = self.record.editions[-1]
        lacks_our_edit = len(record.editions) < len(self.record.editions)
        if record.editions[-1].states(ours.settings, ours.release):
            self._unsaved_settings = None
        elif self._unsaved_settings is not None and lacks_our_edit:
            require_harmless(record, self.record.problem)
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

    def __deepcopy__(self, memo: dict[int, Any]) -> Keeper:
        state = self.__getstate__() | {"_journal": None, "_unsaved_settings": None}
        twin = Keeper.__new__(Keeper)
        memo[id(self)] = twin
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_is_held": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())
        self._budget.recorded = self._budget.calls  # The original reports its own.


def now() -> str:
    """Return the time as an event states it."""
    return datetime.now(UTC).isoformat(timespec="seconds")

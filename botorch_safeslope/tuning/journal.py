"""The journal's format: a header, then one JSON line for each trial or undo."""

from __future__ import annotations

import json
import math
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from botorch_safeslope.checks import as_number
from botorch_safeslope.errors import JournalError, SafetyWarning
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.tuning.journal_file import JournalFile
from botorch_safeslope.tuning.problem import COST
from botorch_safeslope.tuning.trial import Log, Trial

FORMAT = "safeslope-journal"
VERSION = 1
_HEADER_START = json.dumps({"format": FORMAT})[:-1]


class Journal:
    """A journal as it was read, and the way to add to it. docs/journal.md has the format.

    Attributes:
        header: The first line, or `None` if the file is new.
        trials: The trials that stood when the file was read.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be a path, got {path!r:.80}.")
        self._file = JournalFile(Path(path).expanduser())
        self.path = self._file.path
        self.header: dict[str, Any] | None = None
        self.trials: list[Trial] = []
        self._entries = 0
        for number, line in enumerate(self._file.lines, 1):
            if line.strip():
                self._read_line(number, line)

    def log(self) -> Log:
        """Return what tables and plots need."""
        if self.header is None:
            raise JournalError(f"{self.path} does not exist, or is empty.")
        return Log(self._grid, self.header["settings"]["maximize"], self._bounds, self.trials)

    def start(self, settings: dict[str, Any], simulators: dict[str, Any]) -> None:
        """Write the header of a new journal."""
        header = {"format": FORMAT, "version": VERSION, "settings": settings}
        self._append({**header, "simulators": simulators})
        self._adopt(header)

    def append(self, trial: Trial) -> None:
        """Record a trial."""
        told = {"x": trial.point(self._grid), "values": trial.values}
        event = "failure" if trial.values is None else "trial"
        self._append({"entry": self._entries, "event": event, **told, "notes": trial.notes})

    def append_undo(self) -> None:
        """Record that the last trial is taken back."""
        self._append({"entry": self._entries, "event": "undo"})

    def _append(self, record: dict[str, Any]) -> None:
        self._file.append(json.dumps({**record, "check": _checksum(record)}, allow_nan=False))
        self._entries += 1

    def _read_line(self, number: int, line: str) -> None:
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            if number < len(self._file.lines) or not self._may_be_torn(line):
                raise self._damaged(number, "is not valid JSON") from error
            self._file.drop_unfinished_line()
            warnings.warn(
                f"The last line of {self.path} is torn, as after a crash, and is dropped. Its "
                "tell() never returned, so tell that trial again if it was made.",
                SafetyWarning,
                stacklevel=4,
            )
            return
        if self.header is None:
            self._check_format(record)
        if not isinstance(record, dict) or record.pop("check", None) != _checksum(record):
            raise self._damaged(number, "does not match its checksum")
        try:
            if self.header is None:
                self._adopt(record)
            else:
                self._apply(record)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise self._damaged(number, f"cannot be used ({error})") from error
        self._entries += 1

    def _may_be_torn(self, line: str) -> bool:
        """Only the start of one of our own lines may be overwritten, never another's file."""
        start = '{"entry": ' if self.header else _HEADER_START
        written = line.rstrip("\0")  # A crash can leave zeros where the data should be.
        return (written.startswith(start) or start.startswith(written)) and (
            written.count('"check": "') < 2
        )

    def _check_format(self, record: Any) -> None:
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise JournalError(
                f"{self.path} is no journal, or has lost its first line. Choose another path, or "
                "restore it from a copy."
            )
        if record.get("version") != VERSION:
            raise JournalError(
                f"{self.path} has version {record.get('version')!r}, and this release reads "
                f"version {VERSION}. If it is newer, upgrade botorch_safeslope."
            )

    def _adopt(self, header: dict[str, Any]) -> None:
        settings = header["settings"]
        self._grid = Grid(map(_axis, settings["grid"]["axes"]), names=settings["grid"]["names"])
        threshold = settings["threshold"]
        self._bounds = {COST: (threshold, None) if settings["maximize"] else (None, threshold)}
        for name, limit in settings["limits"].items():
            self._bounds[name] = limit["lower"], limit["upper"]
        self.header = header

    def _apply(self, record: dict[str, Any]) -> None:
        if record["entry"] != self._entries:
            raise ValueError(
                f"it is entry {record['entry']}, not {self._entries}: lines are missing, repeated "
                "or out of order"
            )
        if record["event"] == "undo":
            self.trials.pop()
            return
        values = None
        if {"trial": True, "failure": False}[record["event"]]:
            values = {name: as_number(record["values"][name], name) for name in self._bounds}
        (index,) = self._grid.lattice.locate(record["x"], "x").tolist()
        self.trials.append(Trial(tuple(index), values, dict(record["notes"])))

    def _damaged(self, number: int, fault: str) -> JournalError:
        if self.header is None:
            return JournalError(
                f"{self.path} is no journal, or is damaged: line {number} {fault}. Choose another "
                "path, or restore it from a copy."
            )
        return JournalError(
            f"{self.path} is damaged: line {number} {fault}. Restore it from a copy, or delete "
            "that line and all after it. To correct a value, use undo() and not an editor."
        )


def read_journal(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """Return a journal's trials as `SafeTuner.history` does, without needing its settings."""
    return Journal(path).log().records()


def describe_axis(axis: Any) -> dict[str, float] | list[float]:
    """Return an axis as the header stores it: an even one by its ends, others in full."""
    even = {"first": float(axis[0]), "last": float(axis[-1]), "points": len(axis)}
    return even if np.array_equal(_axis(even), axis) else axis.tolist()


def _axis(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if stored["points"] == 1:
        return [stored["first"]]
    return Grid.linspace([[stored["first"]], [stored["last"]]], int(stored["points"])).lattice.axes[
        0
    ]


def _checksum(record: dict[str, Any]) -> str:
    """The CRC-32 of the content, whatever its spacing, key order or spelling of numbers."""
    content = json.loads(json.dumps(record), parse_int=float, parse_float=lambda s: float(s) + 0.0)
    return f"{zlib.crc32(json.dumps(content, sort_keys=True).encode()):08x}"


def finite_or_none(values: Any) -> list[float | None]:
    """Return numbers as strict JSON can hold them."""
    return [float(value) if math.isfinite(value) else None for value in values]

"""The journal's format: a header, then one JSON line for each event."""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any

from botorch_safeslope.errors import JournalError, warn
from botorch_safeslope.journal import journal_v1
from botorch_safeslope.journal.codec import Json, read_trial, with_score
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.journal_file import JournalFile
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.journal.record import DERIVED_EVENTS, Record

FORMAT = "safeslope-journal"
VERSION = 4
_HEADER_START = json.dumps({"format": FORMAT})[:-1]
_UNUSABLE = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError)


class Journal:
    """A journal as it was read, and the way to add to it. docs/journal.md has the format.

    Attributes:
        record: The facts in the file, or `None` if it is new.
        version: The format of its newest lines.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be a path, got {path!r:.80}.")
        self._file = JournalFile(Path(path).expanduser())
        self.path = self._file.path
        self.record: Record | None = None
        self.version = VERSION
        self._checks: list[str] = []  # One for each entry.
        self._is_torn = False
        for number, line in enumerate(self._file.lines, 1):
            if line.strip():
                self._read_line(number, line)
        self._file.lines.clear()

    def existing_record(self) -> Record:
        """Return the facts of a journal that must be there."""
        if self.record is not None:
            return self.record
        if self._is_torn:
            raise JournalError(
                f"{self.path} is no journal, or was cut off in its first line. It has no trials. "
                "Choose another path, or restore it from a copy."
            )
        fault = "is empty" if self.path.exists() else "does not exist"
        raise JournalError(f"{self.path} {fault}.")

    def reopened(self) -> Journal | None:
        """Return the journal as it is on disk now, or `None` if nothing has been added."""
        if not self._file.has_changed():
            return None
        newer = Journal(self.path)
        if newer._checks[: len(self._checks)] != self._checks:
            raise JournalError(
                f"{self.path} has changed since it was read, and lacks lines that it had. Nothing "
                "was recorded. Restore it, or open it again to go on from what it has."
            )
        return newer

    def start(self, settings: Json, release: str) -> Record:
        """Write the header of a new journal."""
        header = {"format": FORMAT, "version": VERSION, "release": release, "settings": settings}
        with self._file.locked(self._adopt):
            self._write(header)
        self.record = Record(settings, release)
        return self.record

    def append(self, event: Json) -> bool:
        """Write an event, which the caller then applies. Say whether the file had gone."""
        with self._file.locked(self._adopt) as had_gone:
            self._write({"entry": len(self._checks), **event})
        self.version = VERSION
        return had_gone

    def _write(self, content: Json) -> None:
        line = _line(content)
        self._file.append(line)
        self._checks.append(json.loads(line)["check"])

    def _adopt(self, lines: list[str]) -> bool:
        """Apply the derived events that another process has appended. Refuse its trials."""
        try:
            events = [json.loads(line) for line in lines if line.strip()]
            if not all(_is_intact(e) and e["event"] in DERIVED_EVENTS for e in events):
                return False
            if any(event.get("batch") for event in events):
                return False  # Another rig has these points, and would be given them twice.
            for event in events:
                self._apply(event)
                self._checks.append(event["check"])
        except _UNUSABLE:
            return False
        return True

    def _read_line(self, number: int, line: str) -> None:
        try:
            content = json.loads(line)
        except (ValueError, RecursionError) as error:
            if number < len(self._file.lines) or not self._may_be_torn(line):
                raise self._damaged(number, "is not valid JSON") from error
            self._file.drop_unfinished_line()
            self._is_torn = True
            warn(
                f"The last line of {self.path} is torn, as after a crash, and is dropped. If it "
                "was a trial, its tell() never returned, so tell it again."
            )
            return
        if self.record is None:
            self._check_format(content)
        if not (_is_as_written(line) or _is_intact(content)):
            raise self._damaged(number, "does not match its checksum")
        try:
            if self.record is None:
                self._read_header(content)
            else:
                self._apply(content)
        except _UNUSABLE as error:
            raise self._damaged(number, f"cannot be used ({error})") from error
        self._checks.append(content.get("check"))

    def _may_be_torn(self, line: str) -> bool:
        """Say whether this is the start of a journal line. Other text must not be overwritten."""
        start = '{"entry": ' if self.record else _HEADER_START
        written = line.rstrip("\0")  # A crash can leave zeros where the data should be.
        return (written.startswith(start) or start.startswith(written)) and (
            written.count('"check": "') < 2
        )

    def _check_format(self, header: Any) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise JournalError(
                f"{self.path} is no journal, or has lost its first line. Choose another path, or "
                "restore it from a copy."
            )
        if header.get("version") not in range(1, VERSION + 1):
            raise JournalError(
                f"{self.path} has version {header.get('version')!r}, and this release reads "
                f"versions 1 to {VERSION}. If it is newer, upgrade botorch_safeslope."
            )

    def _read_header(self, header: Json) -> None:
        self.version = header["version"]
        if self.version == 1:
            settings = journal_v1.tuner_settings(header["settings"], header["simulators"])
            self.record = Record(settings, journal_v1.RELEASE)
        else:
            self.record = Record(header["settings"], header["release"])

    def _apply(self, line: Json) -> None:
        if line["entry"] != len(self._checks):
            raise ValueError(
                f"it is entry {line['entry']}, not {len(self._checks)}: lines are missing, "
                "repeated or out of order"
            )
        record = self.existing_record()
        events = [line]
        if line["event"] == "settings":
            self.version = VERSION  # This is how a version 1 file goes on.
        if self.version == 1:
            events = journal_v1.upgraded(line, record.settings, record.trials)
        for event in events:
            record.apply(event)

    def _damaged(self, number: int, fault: str) -> JournalError:
        if self.record is None:
            return JournalError(
                f"{self.path} is no journal, or is damaged: line {number} {fault}. Choose another "
                "path, or restore it from a copy."
            )
        return JournalError(
            f"{self.path} is damaged: line {number} {fault}. Restore it from a copy, or have "
            "`safeslope export` write the intact trials, and import them into a new journal. To "
            "correct a value, use undo() and not an editor."
        )


def read_journal(path: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """Return a journal's trials as `history` does, without needing its settings."""
    return Journal(path).existing_record().history()


def intact_trials(path: Path) -> tuple[list[Trial], Problem | None]:
    """Return what the undamaged lines of any journal hold: trials, and the newest problem."""
    try:
        record = Journal(path).existing_record()
        return record.trials, record.problem
    except JournalError as error:
        fault = error
    from botorch_safeslope.tables.text import decode

    # An undo takes back a trial or a table, so a line that may have been one keeps its place.
    groups: list[list[Trial | None]] = []
    problem = None
    names = []
    seen = set()
    damaged = []
    for number, line in enumerate(decode(path.read_bytes(), path.name).splitlines(), 1):
        try:
            if not line.strip() or line in seen:
                continue
            seen.add(line)
            content = json.loads(line)
            if not _is_intact(content):
                raise ValueError(line)
            if content.get("version") == 1:
                names = content["settings"]["grid"]["names"]
            elif "settings" in content:
                problem = Problem.read(content["settings"])
            elif content["event"] in ("trial", "failure") and isinstance(content["x"], list):
                x = dict(zip(names, content["x"], strict=True))
                groups.append([Trial(x, content["values"], is_source_guessed=True)])
            elif content["event"] in ("trial", "failure", "table"):
                groups.append(list(map(read_trial, content.get("trials", [content]))))
            elif content["event"] == "undo":
                groups.pop()
            elif content["event"] == "retract":
                group, place = _place_of(content["trial"], groups)
                del group[place]
                groups = [group for group in groups if group]
            elif content["event"] == "rescore":
                for score in content["scores"]:
                    group, place = _place_of(score["trial"], groups)
                    trial = group[place]
                    if trial is not None:
                        group[place] = with_score(trial, score)
        except (*_UNUSABLE, RecursionError):
            damaged.append(str(number))
            if '"values"' in line:
                groups.append([None])
    if len(damaged) == len(seen) and not is_journal(path):
        raise fault
    warn(
        f"{path} is damaged. Its intact trials are given, without any from line "
        f"{', '.join(damaged) or 'none':.200}. Compare them with your own notes."
    )
    return [trial for group in groups for trial in group if trial is not None], problem


def _place_of(number: int, groups: list[list[Trial | None]]) -> tuple[list[Trial | None], int]:
    places = [(group, place) for group in groups for place in range(len(group))]
    return places[number - 1]


def is_journal(path: Path) -> bool:
    """Say by its first bytes whether a file is a journal, in any encoding, intact or not."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(4096).replace(b"\0", b"")


def _line(content: Json) -> str:
    text = json.dumps(content, allow_nan=False)[:-1]
    raw = _crc(text)
    return f'{text}, "raw": "{raw}", "check": "{_checksum({**content, "raw": raw})}"}}'


def _is_as_written(line: str) -> bool:
    """Compare `raw`, the CRC of the unedited text. That is far quicker than `check`."""
    text, _, end = line.rpartition(', "raw": "')
    return end[:-10] == f'{_crc(text)}", "check": "'


def _is_intact(content: Any) -> bool:
    try:
        rest = {key: value for key, value in content.items() if key != "check"}
        return bool(content.get("check") == _checksum(rest))
    except (RecursionError, AttributeError):
        return False


def _checksum(content: Json) -> str:
    """The CRC-32 of the content, whatever its spacing, key order or spelling of numbers."""
    plain = json.loads(json.dumps(content), parse_int=float, parse_float=lambda s: float(s) + 0.0)
    return _crc(json.dumps(plain, sort_keys=True))


def _crc(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"

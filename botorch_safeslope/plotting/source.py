"""Where the facts come from: a study, a tuner, or a journal alone."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Protocol, TypeAlias

from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.record_view import RecordView


class HasEngine(Protocol):
    """A `Study` or a `SafeTuner`. A protocol, since importing `SafeTuner` loads torch."""

    @property
    def engine(self) -> Engine: ...


Source: TypeAlias = HasEngine | str | os.PathLike[str]


def read(source: Source, argument: str) -> tuple[RecordView, Path | None]:
    """Return the facts, brought up to date unless they come from a file, and their journal."""
    if isinstance(source, str | os.PathLike):
        journal = Journal(source)
        return RecordView.of(journal.existing_record()), journal.path
    engine = getattr(source, "engine", None)
    if not isinstance(engine, Engine):
        raise TypeError(
            f"{argument} must be a SafeTuner, a Study or a journal's path, "
            f"got {type(source).__name__}."
        )
    with suppress(SimulatorError):  # The trials can be shown all the same.
        engine.outlook()
    return RecordView.of(engine.record), engine.journal_path

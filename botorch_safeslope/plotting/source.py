"""Where the facts come from: a study, a tuner, or a journal alone."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.study import journal_v1
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.record import Record
from botorch_safeslope.study.standing import Standing


class Front(Protocol):
    """A `Study` or a `SafeTuner`. Naming the second would import torch."""

    @property
    def engine(self) -> Engine: ...


Source: TypeAlias = Front | str | os.PathLike[str]


def read(source: Source, argument: str) -> tuple[Standing, Path | None]:
    """Return the facts, brought up to date unless they come from a file, and their journal."""
    if isinstance(source, str | os.PathLike):
        journal = Journal(source)
        return Standing.of(journal.existing_record()), journal.path
    engine = getattr(source, "engine", None)
    if engine is None and hasattr(source, "log"):
        return Standing.of(_record_of_log(source)), None
    if not isinstance(engine, Engine):
        raise TypeError(
            f"{argument} must be a SafeTuner, a Study or a journal's path, "
            f"got {type(source).__name__}."
        )
    with suppress(SimulatorError):  # The trials can be shown all the same.
        engine.outlook()
    return Standing.of(engine.record), engine.journal_path


def _record_of_log(tuner: Any) -> Record:
    """A tuner that has no engine holds its trials as a version 1 journal does."""
    log = tuner.log()
    grid, (cost, *limits) = log.grid, log.bounds.items()
    arguments = {
        "grid": {"names": grid.names, "axes": [axis.tolist() for axis in grid.lattice.axes]},
        "seeds": [trial.point(grid) for trial in log.trials if trial.notes.get("seed")],
        "threshold": cost[1][not log.maximize],
        "maximize": log.maximize,
        "noise_sd": 0.0,
        "limits": {name: {"lower": a, "upper": b, "noise_sd": 0.0} for name, (a, b) in limits},
    }
    record = Record(journal_v1.tuner_settings(arguments, {}), journal_v1.RELEASE)
    for count, trial in enumerate(log.trials):
        kind = "failure" if trial.values is None else "trial"
        line = {"event": kind, "x": trial.point(grid), "values": trial.values, "notes": trial.notes}
        for event in journal_v1.upgraded(line, record.settings, count, alarmed=False):
            record.apply(event)
    return record

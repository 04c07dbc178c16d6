"""One trial, and what was known around it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from botorch_safeslope.space.grid import Grid
from botorch_safeslope.tuning.problem import COST

Outcome: TypeAlias = Literal["safe", "unsafe", "failed"]


@dataclass(frozen=True)
class Trial:
    """What the user told.

    Attributes:
        index: The point, as one index for each axis.
        values: The readings by the quantities' names, or `None` for a failure.
        notes: What the tuner predicted and concluded, as plain JSON values. They are for
            tables and plots; the search never reads them. docs/journal.md lists them.
    """

    index: tuple[int, ...]
    values: Mapping[str, float] | None
    notes: dict[str, Any] = field(default_factory=dict)

    def point(self, grid: Grid) -> list[float]:
        """Return the coordinates."""
        return [float(axis[i]) for axis, i in zip(grid.lattice.axes, self.index, strict=True)]


@dataclass(frozen=True)
class Log:
    """A search as tables and plots see it, from a tuner or from a journal alone.

    Attributes:
        bounds: `(lower, upper)` for the cost and each limit; `None` where there is none.
    """

    grid: Grid
    maximize: bool
    bounds: Mapping[str, tuple[float | None, float | None]]
    trials: Sequence[Trial]

    def outcome(self, trial: Trial) -> Outcome:
        """Say whether the readings, noise and all, were within their bounds."""
        if trial.values is None:
            return "failed"
        for name, (lower, upper) in self.bounds.items():
            value = trial.values[name]
            if (lower is not None and value < lower) or (upper is not None and value > upper):
                return "unsafe"
        return "unsafe" if trial.notes.get("stand_in") else "safe"

    def records(self) -> list[dict[str, Any]]:
        """Return one flat dict for each trial."""
        records = []
        for number, trial in enumerate(self.trials, 1):
            predicted = trial.notes.get("predicted", {}).get(COST) or [None] * 3
            records.append(
                {
                    "trial": number,
                    **dict(zip(self.grid.names, trial.point(self.grid), strict=True)),
                    **{name: (trial.values or {}).get(name) for name in self.bounds},
                    "outcome": self.outcome(trial),
                    **dict(zip(("predicted", "lower", "upper"), predicted, strict=True)),
                }
            )
        return records

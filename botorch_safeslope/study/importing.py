"""Earlier trials, from a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch_safeslope.space.parameters import Choice, Range
from botorch_safeslope.study.arguments import checked_readings
from botorch_safeslope.study.facts import Trial
from botorch_safeslope.study.problem import Problem


def table_trials(problem: Problem, table: Any) -> list[Trial]:
    """Return a table's rows as trials, or raise with the row that is at fault."""
    from botorch_safeslope.tables.reading import read_trials

    inputs = problem.space.inputs
    options = {name: kind.options for name, kind in inputs.items() if isinstance(kind, Choice)}
    fixed = [
        name
        for name, kind in problem.space.parameters.items()
        if not isinstance(kind, Range) and len(kind.options) == 1
    ]
    rows = read_trials(
        table,
        numbers=[*(name for name in inputs if name not in options), *problem.bounds],
        texts={name: list(map(str, listed)) for name, listed in options.items()},
        required=[name for name in inputs if name not in fixed],
        units=problem.units,
    )
    trials = []
    for row in rows:
        x: dict[str, Any] = {k: v for k, v in row.cells.items() if k in inputs and v is not None}
        for name in x.keys() & options.keys():
            x[name] = {str(option): option for option in options[name]}.get(x[name], x[name])
        try:
            point = problem.space.read(x, "It")
            values = checked_readings(problem, {n: row.cells.get(n) for n in problem.bounds})
            if not values and not row.failed:
                raise ValueError(
                    f"It has no reading of {' or '.join(problem.bounds)}. If that trial failed, "
                    "write 'failed' in a column named outcome; otherwise delete the row."
                )
        except (TypeError, ValueError) as error:
            raise ValueError(f"Nothing was imported, because of {row.where}. {error}") from None
        trials.append(Trial(point, None if row.failed else values, row.note))
    if not trials:
        raise ValueError("The table has no trials in it.")
    return trials


def require_new(trials: Sequence[Trial], known: Sequence[Trial]) -> None:
    """Raise if a table seems to have been imported before. One equal row may be chance."""
    old = {_identity(t) for t in known if t.values is not None or t.source == "imported"}
    repeats = [row for row, trial in enumerate(trials, 1) if _identity(trial) in old]
    if len(repeats) == len(trials) or len(repeats) > 1:
        raise ValueError(
            f"{len(repeats)} of the table's {len(trials)} trials are already in this study, with "
            f"the same readings, from its trial {repeats[0]} on: was it imported before? Nothing "
            "was imported. Leave those rows out."
        )


def _identity(trial: Trial) -> tuple[object, ...]:
    return frozenset(trial.x.items()), frozenset((trial.values or {}).items())

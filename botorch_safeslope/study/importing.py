"""Earlier trials, from a table."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.parameters import Choice, Range
from botorch_safeslope.study.arguments import checked_readings
from botorch_safeslope.tables.numbers import is_missing, readings_of
from botorch_safeslope.tables.text import folded
from botorch_safeslope.tables.units import split_header

if TYPE_CHECKING:
    from botorch_safeslope.tables.reading import Row

_FAILED = {"failed", "fail", "failure", "aborted", "abandoned", "crashed", "crash", "tripped"}
_UNSAFE = {"unsafe", "unstable", "dangerous"}
_WENT_WELL = {"safe", "ok", "okay", "good", "pass", "passed", "success", "valid", "stable"}
_FINISHED = {*_WENT_WELL, "done", "complete", "completed", "finished", "unchecked"}
_YES = {"true", "yes", "y", "x", "1"}
_NO = {"false", "no", "n", "0"}
_FILLERS = {"is", "was", "it", "run", "trial", "flag", *_YES, *_NO}
_OUTCOME_COLUMNS = ("outcome", "status")
# These columns hold no readings. `history` and `export` write some of them.
_COUNTERS = {"", "trial", "run", "test", "row", "index", "id", "no", "nr", "#", "unnamed: 0"}
_REMARKS = {"note", "source", "time", "date", "predicted", "lower", "upper"}
_NO_READINGS = {*_COUNTERS, *_REMARKS, *_OUTCOME_COLUMNS, *_FAILED, *_UNSAFE, *_WENT_WELL}
_SUMMARIES = {
    "min",
    "max",
    "minimum",
    "maximum",
    "mean",
    "average",
    "avg",
    "median",
    "total",
    "sum",
}
_SUMMARIES |= {"totals", "subtotal", "count", "std", "stdev", "sd"}


def table_trials(problem: Problem, table: Any) -> list[Trial]:
    """Return a table's rows as trials, or raise with the row that is at fault."""
    from botorch_safeslope.tables.reading import read_trials

    inputs = problem.space.inputs
    outputs = problem.outputs
    options = {name: kind.options for name, kind in inputs.items() if isinstance(kind, Choice)}
    fixed = [
        name
        for name, kind in problem.space.parameters.items()
        if not isinstance(kind, Range) and len(kind.options) == 1
    ]
    rows = read_trials(
        table,
        numbers=[*(name for name in inputs if name not in options), *outputs],
        texts={name: list(map(str, listed)) for name, listed in options.items()},
        required=[name for name in inputs if name not in fixed],
        units=problem.units,
    )
    trials = []
    for count, row in enumerate(rows):
        x: dict[str, Any] = {k: v for k, v in row.cells.items() if k in inputs and v is not None}
        for name in x.keys() & options.keys():
            x[name] = {str(option): option for option in options[name]}.get(x[name], x[name])
        try:
            _require_no_summary(row, rows[:count] if count >= len(rows) - 5 else [], inputs)
            marks = _marks(row)
            point = problem.space.read(x, "It")
            values = checked_readings(problem, {n: row.cells.get(n) for n in outputs})
            if not marks:
                _require_no_stray_reading(problem, row)
            if not values.keys() & problem.bounds and not marks:
                wanted = " or ".join(problem.measured or problem.bounds)
                raise ValueError(
                    f"It has no reading of {wanted}. If that trial failed, "
                    "write 'failed' in a column named outcome; otherwise delete the row."
                )
        except (TypeError, ValueError) as error:
            raise ValueError(f"Nothing was imported, because of {row.where}. {error}") from None
        note = " ".join(text for header, text in row.others if folded(header) == "note")
        trial = Trial(point, values, note)
        # If no reading shows why a row is marked unsafe, it counts as a failure.
        is_failure = bool(marks & _FAILED or (marks and not problem.went_wrong(trial)))
        trials.append(replace(trial, values=None) if is_failure else trial)
    if not trials:
        raise ValueError("The table has no trials in it.")
    return trials


def _marks(row: Row) -> set[str]:
    """Return the words of `_FAILED` and `_UNSAFE` that a row's other cells amount to."""
    filled = [(header, text) for header, text in row.others if not is_missing(text)]
    cells = [(_topic(header), _verdict(header, text)) for header, text in filled]
    has_outcome = any(header in _OUTCOME_COLUMNS for header, _ in cells)
    marks = set()
    for header, word in cells:
        if word in _FAILED | _UNSAFE and not (header == "note" and has_outcome):
            marks.add(word)
        elif header in _OUTCOME_COLUMNS and word not in _FINISHED:
            raise ValueError(f"Its {header} is {word!r:.60}. Write safe, unsafe or failed.")
        elif header in _FAILED | _UNSAFE | _WENT_WELL and word not in _WENT_WELL:
            if word not in _YES | _NO:
                raise ValueError(f"In its column {header!r}, {word!r:.60} is neither yes nor no.")
            if (word in _YES) != (header in _WENT_WELL):
                marks.add("unsafe" if header in _WENT_WELL else header)
    return marks


def _topic(header: str) -> str:
    """Return "safe" for headers such as "Safe?", "is_safe" and "safe (y/n)"."""
    words = re.findall(r"[^\W_]+", folded(header))
    telling = [word for word in words if word not in _FILLERS]
    return telling[0] if len(telling) == 1 else folded(header)


def _verdict(header: str, text: str) -> str:
    """Return "failed" for a cell such as "failed (fuse)", and "unsafe" for "not safe"."""
    first, second, *_ = [*re.findall(r"[^\W_]+", folded(text)), "", ""]
    if folded(header) == "note":
        return folded(text)
    if first == "not" and second in _WENT_WELL:
        return "unsafe"
    return first if first in _FAILED | _UNSAFE else folded(text)


def _require_no_stray_reading(problem: Problem, row: Row) -> None:
    """Raise if a row lacks a limit's reading, and seems to hold it under another name."""
    lacking = [name for name in problem.checked if row.cells.get(name) is None]
    for name in lacking:
        for header, text in row.others:
            word = folded(split_header(header)[0])
            values = readings_of(text).values()
            if word in map(folded, _NO_READINGS) or not values:
                continue
            if get_close_matches(folded(name), [word], cutoff=0.8):
                raise ValueError(
                    f"It has no {name!r}, but it has {header!r}. If that is meant, give it that "
                    "name. If not, give it a name that is less alike."
                )
            breaks_limit = any(problem.bounds[name].margin(value) < 0 for value in values)
            if breaks_limit and name not in row.cells:
                raise ValueError(
                    f"The table has no column {name!r}, and the {text} under {header!r} would "
                    f"break its limit. If that is {name}, rename the column. If not, add an empty "
                    f"column {name!r}."
                )


def _require_no_summary(row: Row, above: Sequence[Row], inputs: Collection[str]) -> None:
    """Raise if a row is labelled as a summary, or holds the same statistic of every column."""
    labels = [folded(text).rstrip(".:") for header, text in row.others if folded(header) != "note"]
    is_summary = bool(_SUMMARIES.intersection(labels))
    numbers = {name: value for name, value in row.cells.items() if isinstance(value, float)}
    # Among repeats of one point, a reading may well be the mean of the others.
    if len({tuple(old.cells.get(name) for name in inputs) for old in above}) > 1:
        columns = np.array([[old.cells[name] for name in numbers] for old in above], dtype=float)
        is_repeat = np.isclose(columns, list(numbers.values()), 1e-2, 0).all(axis=1).any()
        if not (is_repeat or np.isnan(columns).all(axis=0).any()):
            statistics = [
                it(columns, axis=0) for it in (np.nanmin, np.nanmax, np.nansum, np.nanmean)
            ]
            is_summary |= any(np.allclose(it, list(numbers.values()), 1e-3, 0) for it in statistics)
    if is_summary:
        raise ValueError(
            "It looks like a summary of the rows above it. Delete it or, if it is a trial, clear "
            "its label and move it to the top."
        )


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
    return frozenset(trial.x.items()), frozenset(trial.readings.items())

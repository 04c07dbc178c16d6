"""What a command answers: sentences and short tables, in the user's names and units."""

from __future__ import annotations

import math
import os
import shlex
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Trial
from botorch_safeslope.journal.markup import interval, limit, number, rounded
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import exact


class Reply(NamedTuple):
    """A text for people or the bytes of a file, and what `--json` prints in its place."""

    text: str | bytes
    data: Any = None


def command_line(*words: str | os.PathLike[str]) -> str:
    """Return a `safeslope` command that can be pasted into this system's shell."""
    quote = _quoted_for_windows if os.name == "nt" else shlex.quote
    return " ".join(["safeslope", *(quote(str(word)) for word in words)])


def wrapped(text: str) -> str:
    """Return a paragraph in lines that fit a terminal."""
    return textwrap.fill(text, 88, break_long_words=False, break_on_hyphens=False)


def typed(x: Point) -> str:
    """Return a point as it is typed: `kp=3.3 ti=173`."""
    return " ".join(f"{name}={exact(value)}" for name, value in x.items())


def safety_basis(problem: Problem, point: Assessment) -> str:
    """Say on what grounds a point may be tried."""
    if point.certified:
        return "certified safe"
    if not point.trusted:
        return "not certified"
    return "a start, safe on your word" if problem.is_start(point.parameters) else "measured safe"


def settings_table(problem: Problem, x: Point) -> str:
    """Return one line for each parameter and context."""
    width = max(map(len, x))
    return "\n".join(
        f"  {name:{width}} = {exact(value)} {problem.units.get(name, '')}".rstrip()
        for name, value in x.items()
    )


def outputs_table(problem: Problem, point: Assessment, start: Assessment | None = None) -> str:
    """Return each output's prediction, limit and margin, after its value at `start` if given."""
    rows = [["", "at the start", "expected", "interval", "limit", "margin"]]
    for name, estimate in point.outputs.items():
        before = start.outputs.get(name, UNKNOWN).mean if start else math.nan
        rows.append(
            [
                problem.label(name),
                rounded(before, estimate),
                rounded(estimate.mean, estimate) or "unknown",
                interval(estimate),
                limit(problem.bounds[name]),
                number(point.margins.get(name), 3),
            ]
        )
    return _aligned(rows)


def readings_table(problem: Problem, trial: Trial, expected: Assessment | None) -> str:
    """Return each reading beside what was expected of it."""
    rows = [["", "read", "expected", "limit", ""]]
    for name, bound in problem.bounds.items():
        value = (trial.values or {}).get(name)
        if value is None:
            read = "missing" if name in problem.measured else ""
        else:
            # A reading that was worked out from a log has rounding errors in its last digits.
            read = number(value, 8)
        estimate = expected.outputs.get(name, UNKNOWN) if expected else UNKNOWN
        remark = "past the limit" if value is not None and bound.margin(value) < 0 else ""
        rows.append([problem.label(name), read, interval(estimate), limit(bound), remark])
    return _aligned(rows)


def points_table(problem: Problem, points: Sequence[Assessment]) -> str:
    """Return one line for each point, with its expected objective and its margins."""
    inputs = problem.space.inputs
    objective = problem.objective
    limited = problem.limited
    margins = [f"{name} margin" for name in limited]
    rows = [[*(problem.label(name) for name in (*inputs, objective)), *margins, ""]]
    for point in points:
        estimate = point.outputs[objective]
        rows.append(
            [
                *(exact(point.parameters[name]) for name in inputs),
                rounded(estimate.mean, estimate),
                *(number(point.margins.get(name), 3) for name in limited),
                point.standing,
            ]
        )
    return _aligned(rows)


def assessment_data(point: Assessment | None) -> dict[str, Any] | None:
    """Return an assessment as JSON values."""
    if point is None:
        return None
    return {
        "parameters": point.parameters,
        "outputs": {name: estimate._asdict() for name, estimate in point.outputs.items()},
        "margins": point.margins,
        "standing": point.standing,
    }


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return indented columns, without those that have nothing below their heading."""
    first_row = 1 if len(rows) > 1 else 0
    columns = [column for column in zip(*rows, strict=True) if any(column[first_row:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  " + "   ".join(row).rstrip() for row in zip(*padded, strict=True))


def _quoted_for_windows(word: str) -> str:
    return f'"{word}"' if set(word) & set(" &()^") else word

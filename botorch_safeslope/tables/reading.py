"""Read trials from a table, by the names of its columns."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import zip_longest
from numbers import Real
from typing import Any, NamedTuple

from botorch_safeslope.checks import suggestion
from botorch_safeslope.errors import warn
from botorch_safeslope.tables.header import Table, check_unit, find_table
from botorch_safeslope.tables.numbers import POINT, Style, is_missing, parse_number
from botorch_safeslope.tables.sources import Limits, Line, is_blank, sheets_of
from botorch_safeslope.tables.text import match
from botorch_safeslope.tables.units import without_unit
from botorch_safeslope.tables.writing import unescape

LIMITS = Limits()
_MIXED = re.compile(r"(?=.*\.)(?=.*(?<![\d.])\d{2,3}(?![\d.]))")
_STARTS_AS_NUMBER = re.compile(r"\W*\d(?!/)")


class Row(NamedTuple):
    """One trial of a table.

    Attributes:
        where: Its place, such as "row 7", counted as a spreadsheet counts.
        cells: A value for each name that the table has a column for; `None` if it is missing.
        others: The header and the text of each other cell that is filled.
    """

    where: str
    cells: dict[str, float | str | None]
    others: list[tuple[str, str]]


def read_trials(
    frame_or_path: Any,
    *,
    numbers: Sequence[str],
    texts: Mapping[str, Sequence[str]],
    required: Sequence[str],
    units: Mapping[str, str],
) -> list[Row]:
    """Return every trial of a table, or raise a `ValueError` that names a row and a column.

    Args:
        frame_or_path: A CSV, TSV or xlsx file, a pandas DataFrame, or a list of dicts.
        numbers: The names of the columns that hold numbers. Unknown columns are passed over.
        texts: The names of the columns that hold a choice, each with its options.
        required: The names that need a column, and a value in every row.
        units: By name. A table that states another unit is refused.
    """
    names = [*numbers, *texts]
    words = [*names, *units.values(), *(option for known in texts.values() for option in known)]
    table = find_table(sheets_of(frame_or_path, words, LIMITS), names, required)
    stated = {column.name: column.unit for column in table.columns if column.name in numbers}
    for name, unit in stated.items():
        check_unit(unit, name, units, table.header.where)
    rows = _raw_rows(table, names)
    if rows and _holds_units(rows[0].cells, numbers, texts):
        where, cells, _ = rows.pop(0)
        for name in stated:
            check_unit(_text(cells[name]), name, units, where)
    for _, cells, _ in rows:
        for name, unit in stated.items():
            if isinstance(cell := cells[name], str):
                cells[name] = without_unit(unescape(cell), units.get(name) or unit)
    styles = _styles([row.cells for row in rows], list(stated), table.sheet.separator)
    for where, cells, _ in rows:
        try:
            for name, cell in cells.items():
                is_text = name in texts
                cells[name] = _option(cell, texts[name]) if is_text else _number(cell, styles[name])
                if cells[name] is None and name in required:
                    raise ValueError("the value is missing. Fill it in, or remove the row.")
        except ValueError as error:
            raise ValueError(f"In {where}, column {name!r}: {error}") from None
    if table.passed_over:
        warn(f"No trial was read from {', '.join(table.passed_over):.400}.")
    return rows


def _raw_rows(table: Table, names: Sequence[str]) -> list[Row]:
    """Return the rows that have a cell under one of the names, and note the others."""
    lines = [line for line in table.body if not _is_comment_or_header(line, table)]
    widths, rows = {len(line.cells) for line in lines}, []
    places = {name: place for place, name, _ in table.columns}
    for line in lines:
        if line.problem:
            raise ValueError(f"In {line.where}: {line.problem}")
        if table.sheet.separator:
            _check_width(line, table, uniform=len(widths) == 1)
        pairs = list(zip_longest(table.header.cells, line.cells))
        cells = {name: pairs[places[name]][1] for name in names if name in places}
        others = (pair for place, pair in enumerate(pairs) if place not in places.values())
        if all(map(is_blank, cells.values())):
            table.passed_over.append(line.where)
        else:
            rows.append(
                Row(line.where, cells, [(_text(h), _text(c)) for h, c in others if _text(c)])
            )
    return rows


def _is_comment_or_header(line: Line, table: Table) -> bool:
    """Say whether a row is a comment, or the header again, as where two files were joined."""
    texts = [_text(cell) for cell in line.cells]
    if texts and texts[0].startswith(("# ", "```")) and not any(texts[1:]):
        return True
    return texts == [_text(cell) for cell in table.header.cells]


def _check_width(line: Line, table: Table, *, uniform: bool) -> None:
    """Refuse a row of text whose cells may have slipped into their neighbours' columns."""
    width, separator = len(table.header.cells), table.sheet.separator
    counts = f"the row has {len(line.cells)} cells and the header {width}"
    for place, name, _ in table.columns:
        if place >= len(line.cells):
            raise ValueError(
                f"In {line.where}, column {name!r}: {counts}, so it is unclear which is missing. "
                f"Keep the {separator!r} of an empty cell."
            )
    for inner in (part for cell in line.cells for part in cell.splitlines()[1:]):
        if inner.count(separator) >= table.columns[-1].place and _STARTS_AS_NUMBER.search(inner):
            raise ValueError(f"In {line.where}: a quotation mark takes in later rows. Remove it.")
    # An extra empty cell is a trailing separator, unless a decimal comma has shifted the cells.
    harmless = separator != "," or (uniform and any("." in cell for cell in line.cells))
    if len(line.cells) > width and not (harmless and all(map(is_blank, line.cells[width:]))):
        raise ValueError(
            f"In {line.where}, column {width + 1}: {counts}. "
            f"Put quotation marks around a number or a text that holds a {separator!r}."
        )


def _holds_units(
    cells: Mapping[str, Any], numbers: Sequence[str], texts: Mapping[str, Sequence[str]]
) -> bool:
    if any(match(_text(cells.get(name)), options) for name, options in texts.items()):
        return False
    written = [_text(cell) for name, cell in cells.items() if name in numbers]
    return any(written) and not any(map(_STARTS_AS_NUMBER.match, written))


def _styles(rows: list[dict[str, Any]], names: list[str], separator: str) -> dict[str, Style]:
    """Return how each column writes numbers, by its own evidence or else by the table's."""
    own = {
        name: Style.of(cells[name] for cells in rows if isinstance(cells[name], str))
        for name in names
    }
    marks = frozenset(mark for style in own.values() for mark in style.marks)
    shared = Style(marks, any(style.grouped for style in own.values()))
    # Locales that use semicolons use decimal commas, and beside 980, 1.650 may be a thousand.
    columns = ([cells[name] for cells in rows] for name in names if separator == "\t")
    is_mixed = any(_MIXED.match(" ".join(map(_text, column))) for column in columns)
    if not marks and separator != ";" and not is_mixed:
        shared = POINT
    return {
        name: style if style.marks and len(marks) > 1 else shared for name, style in own.items()
    }


def _text(cell: Any) -> str:
    if is_blank(cell):
        return ""
    return unescape(cell) if isinstance(cell, str) else str(cell).removesuffix(".0")


def _number(cell: Any, style: Style) -> float | None:
    if is_blank(cell) or (isinstance(cell, str) and is_missing(cell)):
        return None
    if isinstance(cell, str):
        if cell.startswith("="):
            raise ValueError(f"the formula {cell!r:.60} has no result. Save it from a spreadsheet.")
        if cell.endswith("%"):
            raise ValueError("a percentage may be 5 or 0.05. Write plain numbers, or the unit '%'.")
        return parse_number(cell, style)
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise ValueError(f"{cell} is a date or a time. Format the cell as a number, and retype it.")
    if isinstance(cell, bool) or not isinstance(cell, Real | Decimal):
        raise ValueError(f"{cell!r:.60} is not a number.")
    if not math.isfinite(number := float(Decimal(cell) if isinstance(cell, int) else cell)):
        raise ValueError(f"{number} is not finite. If the trial failed, say so under 'outcome'.")
    return number


def _option(cell: Any, options: Sequence[str]) -> str | None:
    text = _text(cell)
    if (option := match(text, options)) is not None or is_missing(text):
        return option
    raise ValueError(f"{text!r:.60} is not one of the options. {suggestion(text, options)}")

"""Read trials from a table, by the names of its columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, cast

from botorch_safeslope.checks import suggestion
from botorch_safeslope.errors import warn
from botorch_safeslope.tables.cells import (
    are_units,
    check_width,
    is_comment_or_header,
    number_in,
    text_in,
)
from botorch_safeslope.tables.header import Table, check_unit, find_table
from botorch_safeslope.tables.numbers import is_missing, styles_of
from botorch_safeslope.tables.sources import Limits, is_blank, sheets_of
from botorch_safeslope.tables.text import match
from botorch_safeslope.tables.units import without_unit
from botorch_safeslope.tables.writing import unescape

LIMITS = Limits()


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
    table = find_table(sheets_of(frame_or_path, names, LIMITS), names, required)
    stated = {column.name: column.unit for column in table.columns if column.name in numbers}
    for name, unit in stated.items():
        check_unit(unit, name, units, table.header.where)
    rows = _raw_rows(table, names)
    if rows and _holds_units(rows[0].cells, numbers, texts):
        where, cells, _ = rows.pop(0)
        for name in stated:
            check_unit(text_in(cells[name]), name, units, where)
    for _, cells, _ in rows:
        for name, unit in stated.items():
            cell = cells[name]
            if isinstance(cell, str):
                cells[name] = without_unit(unescape(cell), units.get(name) or unit)
    written = {
        name: [row.cells[name] for row in rows if isinstance(row.cells[name], str)]
        for name in stated
    }
    styles = styles_of(cast("dict[str, list[str]]", written), table.sheet.separator)
    for where, cells, _ in rows:
        try:
            for name, cell in cells.items():
                is_text = name in texts
                cells[name] = (
                    _option(cell, texts[name]) if is_text else number_in(cell, styles[name])
                )
                if cells[name] is None and name in required:
                    raise ValueError("the value is missing. Fill it in, or remove the row.")
        except ValueError as error:
            raise ValueError(f"In {where}, column {name!r}: {error}") from None
    if table.passed_over:
        warn(f"No trial was read from {', '.join(table.passed_over):.400}.")
    return rows


def _raw_rows(table: Table, names: Sequence[str]) -> list[Row]:
    """Return the rows that have a cell under one of the names, and note the others."""
    lines = [line for line in table.body if not is_comment_or_header(line, table)]
    widths = {len(line.cells) for line in lines}
    rows = []
    places = {name: place for place, name, _ in table.columns}
    for line in lines:
        if line.problem:
            raise ValueError(f"In {line.where}: {line.problem}")
        if table.sheet.separator:
            check_width(line, table, uniform=len(widths) == 1)
        pairs = list(zip_longest(table.header.cells, line.cells))
        cells = {name: pairs[places[name]][1] for name in names if name in places}
        others = (pair for place, pair in enumerate(pairs) if place not in places.values())
        if all(map(is_blank, cells.values())):
            table.passed_over.append(line.where)
        else:
            rows.append(
                Row(line.where, cells, [(text_in(h), text_in(c)) for h, c in others if text_in(c)])
            )
    return rows


def _holds_units(
    cells: Mapping[str, Any], numbers: Sequence[str], texts: Mapping[str, Sequence[str]]
) -> bool:
    if any(match(text_in(cells.get(name)), options) for name, options in texts.items()):
        return False
    return are_units(cell for name, cell in cells.items() if name in numbers)


def _option(cell: Any, options: Sequence[str]) -> str | None:
    text = text_in(cell)
    option = match(text, options)
    if option is not None or is_missing(text):
        return option
    raise ValueError(f"{text!r:.60} is not one of the options. {suggestion(text, options)}")

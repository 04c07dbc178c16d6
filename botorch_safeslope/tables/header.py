"""Find a table's header, and the column of each name."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import chain, islice
from typing import Any, NamedTuple

from botorch_safeslope.tables.numbers import is_missing
from botorch_safeslope.tables.sources import Line, Sheet, is_blank
from botorch_safeslope.tables.text import folded, match
from botorch_safeslope.tables.units import same_unit, split_header
from botorch_safeslope.tables.writing import unescape

MAX_ROWS_ABOVE = 200
_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")


class Column(NamedTuple):
    place: int
    name: str
    unit: str


class Table(NamedTuple):
    """A header, its columns that have known names, the rows below it, and what is not read."""

    header: Line
    columns: list[Column]
    body: Iterator[Line]
    sheet: Sheet
    above: list[Line]
    passed_over: list[str]


def find_table(sheets: Sequence[Sheet], names: Sequence[str], required: Sequence[str]) -> Table:
    """Return the table whose header has most of `names`. It must have all that are `required`."""
    tables = [table for sheet in sheets if (table := _table_in(sheet, names))]
    if not tables:
        raise ValueError(f"The table is empty. It needs a header with {_listed(names)}.")
    tables.sort(key=lambda table: -_count(table.columns, names))
    complete = [table for table in tables if _count(table.columns, required) == len(set(required))]
    titles = [table.sheet.title for table in complete if table.sheet.title]
    if len(titles) > 1:
        raise ValueError(f"The sheets {_listed(titles)} all hold trials. Save each on its own.")
    table = (complete or tables)[0]
    _check_names(table, names, required)
    for other in (other for other in tables if other is not table and other.sheet.title):
        if len(other.columns) > 1:
            raise ValueError(
                f"The sheet {other.sheet.title!r} may hold trials too. Save each on its own."
            )
        table.passed_over.append(f"the sheet {other.sheet.title!r}")
    for where, cells, *_ in table.above:
        count = sum(bool(_NUMBER.fullmatch(str(cell))) for cell in cells)
        if count > max(min(len(required), len(table.columns) - 1), 1):
            raise ValueError(
                f"In {where}: it may be a trial, but the header is in {table.header.where}. Give "
                "all trials one header, above them."
            )
        table.passed_over.extend([where] * bool(count))
    return table


def check_unit(unit: str, name: str, units: Mapping[str, str], where: str) -> None:
    """Refuse a unit that is not the study's."""
    if not is_missing(unit) and units.get(name) and not same_unit(unit, units[name]):
        raise ValueError(
            f"In {where}, column {name!r}: the unit is {unit!r}, but the study has "
            f"{units[name]!r}. Convert the column, or spell its unit as the study does."
        )


def column_named(cells: Sequence[Any], name: str) -> Column | None:
    """Return the first column of a header that has this name."""
    for place, cell in enumerate(cells):
        named = _named(cell, [name], {folded(name)})
        if named:
            return Column(place, *named)
    return None


def _table_in(sheet: Sheet, names: Sequence[str]) -> Table | None:
    lines = sheet.lines()
    top = list(islice(lines, MAX_ROWS_ABOVE))
    if not top:
        return None
    spellings = set(map(folded, names))
    found = [
        [
            Column(place, *named)
            for place, cell in enumerate(line.cells)
            if (named := _named(cell, names, spellings))
        ]
        for line in top
    ]
    row = max(range(len(top)), key=lambda row: _count(found[row], names))
    return Table(top[row], found[row], chain(top[row + 1 :], lines), sheet, top[:row], [])


def _named(cell: Any, known: Collection[str], spellings: set[str]) -> tuple[str, str] | None:
    if is_blank(cell):
        return None
    text = unescape(str(cell))
    # NumPy writes its header as a comment.
    for word, unit in ((text, ""), split_header(text.removeprefix("#").strip())):
        if folded(word) in spellings and (name := match(word, known)):
            return name, unit
    return None


def _count(columns: Sequence[Column], names: Sequence[str]) -> int:
    return len({column.name for column in columns} & set(names))


def _check_names(table: Table, names: Sequence[str], required: Sequence[str]) -> None:
    where, cells, *_ = table.header
    if not _count(table.columns, names):
        first = ", ".join(str(cell) for cell in cells if not is_blank(cell))
        raise ValueError(
            f"No row of the table is a header with the columns {_listed(names)}. "
            f"Its first row is {first!r:.100}. Write the names above the columns. Separate "
            "cells by commas, semicolons or tabs."
        )
    places: dict[str, int] = {}
    for place, name, _ in table.columns:
        first_place = places.setdefault(name, place)
        if first_place != place:
            raise ValueError(
                f"In {where}, columns {first_place + 1} and {place + 1} ({cells[first_place]!r} "
                f"and {cells[place]!r}) could both be {name!r}. Rename or remove one."
            )
    others = {
        folded(split_header(str(cell))[0]): cell
        for place, cell in enumerate(cells)
        if place not in places.values() and not is_blank(cell)
    }
    absent = [name for name in names if name not in places]
    for name in sorted(absent, key=lambda name: name not in required):
        needed = name in required
        close = get_close_matches(folded(name), others, n=1, cutoff=0.5 if needed else 0.8)
        hint = f"If {others[close[0]]!r} is meant, rename it." if close else "Add it."
        if needed:
            raise ValueError(f"The table has no column {name!r} in {where}. {hint}")
        if close:
            raise ValueError(
                f"The table has no column {name!r} in {where}. {hint} If not, give it a name that "
                "is less alike."
            )


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(map(repr, names)):.300}"

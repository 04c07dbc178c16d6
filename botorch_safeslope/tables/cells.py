"""The rules for one row and one cell, which trials and logs share."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

from botorch_safeslope.tables.header import Table
from botorch_safeslope.tables.numbers import Style, is_missing, parse_number
from botorch_safeslope.tables.sources import Line, is_blank
from botorch_safeslope.tables.writing import unescape

STARTS_AS_NUMBER = re.compile(r"\W*\d(?!/)")


def is_comment_or_header(line: Line, table: Table) -> bool:
    """Say whether a row is a comment, or the header again, as where two files were joined."""
    texts = [text_in(cell) for cell in line.cells]
    if texts and texts[0].startswith(("# ", "```")) and not any(texts[1:]):
        return True
    return texts == [text_in(cell) for cell in table.header.cells]


def check_width(line: Line, table: Table, *, uniform: bool) -> None:
    """Refuse a row of text whose cells may have slipped into their neighbours' columns."""
    width = len(table.header.cells)
    separator = table.sheet.separator
    counts = f"the row has {len(line.cells)} cells and the header {width}"
    for place, name, _ in table.columns:
        if place >= len(line.cells):
            raise ValueError(
                f"In {line.where}, column {name!r}: {counts}, so it is unclear which is missing. "
                f"Keep the {separator!r} of an empty cell."
            )
    for inner in (part for cell in line.cells for part in cell.splitlines()[1:]):
        if inner.count(separator) >= table.columns[-1].place and STARTS_AS_NUMBER.search(inner):
            raise ValueError(f"In {line.where}: a quotation mark takes in later rows. Remove it.")
    # An extra empty cell is a trailing separator, unless a decimal comma has shifted the cells.
    harmless = separator != "," or (uniform and any("." in cell for cell in line.cells))
    if len(line.cells) > width and not (harmless and all(map(is_blank, line.cells[width:]))):
        raise ValueError(
            f"In {line.where}, column {width + 1}: {counts}. "
            f"Put quotation marks around a number or a text that holds a {separator!r}."
        )


def are_units(cells: Iterable[Any]) -> bool:
    """Say whether these cells, which stand where numbers should, may be a row of units."""
    written = [text_in(cell) for cell in cells]
    return any(written) and not any(map(STARTS_AS_NUMBER.match, written))


def text_in(cell: Any) -> str:
    if is_blank(cell):
        return ""
    return unescape(cell) if isinstance(cell, str) else str(cell).removesuffix(".0")


def number_in(cell: Any, style: Style) -> float | None:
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
    number = float(Decimal(cell) if isinstance(cell, int) else cell)
    if not math.isfinite(number):
        raise ValueError(f"{number} is not finite. If the trial failed, say so under 'outcome'.")
    return number

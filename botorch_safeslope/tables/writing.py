"""Write CSV in which text stays text when a spreadsheet opens it."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from botorch_safeslope.files import replacing

# A spreadsheet would run the first kind as a formula, and turn the second into a number or date.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
_VALUE = re.compile(r"[.,]?\d[\d\s.,:/%e+-]*|true|false", re.IGNORECASE)


def write_csv(
    records: Iterable[Mapping[str, Any]],
    target: TextIO | str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
) -> None:
    """Write one row for each record, so that `read_trials` gives back exactly the same values.

    Args:
        records: Values by column name. `None` and NaN give an empty cell.
        target: A path, or an open text stream.
        columns: The header; by default every name in the records.
    """
    records = list(records)
    if columns is None:
        columns = list(dict.fromkeys(name for record in records for name in record))
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(record.get(name)) for name in columns] for record in records)
    text = buffer.getvalue()
    if isinstance(target, str | os.PathLike):
        # Excel reads UTF-8 only if it is marked.
        encoding = "ascii" if text.isascii() else "utf-8-sig"
        with replacing(target) as draft:
            draft.write_bytes(text.encode(encoding, "backslashreplace"))
    else:
        target.write(text)


def unescape(cell: str) -> str:
    """Return the text that a cell was written from, or else the cell without its padding."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell.strip()


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if _needs_escape(value) else value
    return "" if value is None or value != value else str(value)


def _needs_escape(text: str) -> bool:
    text = text.lstrip("'")
    return text.startswith(_FORMULA_STARTS) or text != text.strip() or bool(_VALUE.fullmatch(text))

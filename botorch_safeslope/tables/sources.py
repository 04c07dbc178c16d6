"""Turn a file, a data frame or a list of dicts into rows of raw cells."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.tables.text import decode


class Limits(NamedTuple):
    """The most that a table may hold."""

    megabytes: float = 50
    rows: int = 100_000
    cells: int = 5_000_000


class Line(NamedTuple):
    """One row that is not empty. A `problem` matters only if the row belongs to the table."""

    where: str
    cells: Sequence[Any]
    problem: str = ""


class Sheet(NamedTuple):
    """A sheet of a workbook, or one way to split a text file."""

    lines: Iterable[Line]
    title: str = ""
    separator: str = ""


def sheets_of(table: Any, expected: Iterable[str], limits: Limits) -> list[Sheet]:
    """Return the places in `table` where the trials may be. `expected` helps to decode text."""
    if not isinstance(table, str | os.PathLike):
        return [Sheet(_filled(_lines_in_memory(table), limits))]
    path = Path(table)
    if not path.exists():
        raise FileNotFoundError(f"The table {path} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a CSV, TSV or xlsx file.")
    with path.open("rb") as file:
        data = file.read(int(limits.megabytes * 1e6) + 1)
    if len(data) > limits.megabytes * 1e6:
        raise _too_large(f"{limits.megabytes} MB")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path.name, limits)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old or a locked workbook. Save it as xlsx or CSV.")
    text = decode(data, path.name, expected)
    return [Sheet(_filled(_split(text, mark), limits), separator=mark) for mark in ",;\t"]


def _too_large(limit: str) -> TooLargeError:
    return TooLargeError(f"A table may hold up to {limit}. Keep only the rows that matter.")


def _filled(lines: Iterable[Line], limits: Limits) -> Iterator[Line]:
    rows = cells = 0
    for number, line in enumerate(lines):
        if number > limits.rows + 10**6:
            raise _too_large("a million empty lines")
        if (cells := cells + len(line.cells)) > limits.cells:
            raise _too_large(f"{limits.cells:,} cells")
        if line.problem or not all(map(is_blank, line.cells)):
            if (rows := rows + 1) > limits.rows:
                raise _too_large(f"{limits.rows:,} rows")
            yield line


def is_blank(cell: Any) -> bool:
    """Say whether a cell holds nothing, in the way of a file or of pandas."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def _split(text: str, separator: str) -> Iterator[Line]:
    stream = io.StringIO(text, newline="")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True)
    for number in range(1, len(text) + 1):
        try:
            yield Line(f"row {number}", next(reader))
        except StopIteration:
            return
        except csv.Error as error:
            yield Line(f"row {number}", [], f"a quotation mark is out of place ({error}).")


def _lines_in_memory(table: Any) -> Iterator[Line]:
    if hasattr(table, "itertuples"):
        levels = [name for name in table.index.names if name not in (None, *table.columns)]
        labels, table = table.index, table.reset_index(levels) if levels else table
        yield Line("the header", list(table.columns))
        for label, cells in zip(labels, table.itertuples(index=False, name=None), strict=True):
            yield Line(f"row {label} (by the frame's index)", cells)
        return
    if isinstance(table, Mapping):
        columns = [np.ravel(column) for column in table.values()]
        if len(set(map(len, columns))) > 1:
            raise ValueError("The table's columns differ in length.")
        yield Line("the header", list(table))
        yield from (Line("a row", cells) for cells in zip(*columns, strict=True))
        return
    if not isinstance(table, Sequence) or not all(isinstance(row, Mapping) for row in table):
        raise TypeError(
            f"A table must be a path, a pandas DataFrame or a list of dicts, got {table!r:.80}."
        )
    names = list(dict.fromkeys(name for row in table for name in row))
    yield Line("the header", names)
    for number, row in enumerate(table, 1):
        yield Line(f"row {number}", [row.get(name) for name in names])


def _workbook(data: bytes, name: str, limits: Limits) -> list[Sheet]:
    import openpyxl  # With defusedxml installed, it refuses XML that expands without end.

    with _reading_workbook(name), zipfile.ZipFile(io.BytesIO(data)) as parts:
        if sum(part.file_size for part in parts.filelist) > limits.megabytes * 1e6:
            raise _too_large(f"{limits.megabytes} MB when unpacked")
        # A program that does not compute formulas may store 0, and ask the spreadsheet to do so.
        is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', parts.read("xl/workbook.xml")))
        results, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only).worksheets
            for only in (True, False)
        )
    pairs = zip(results, formulas, strict=True)
    return [Sheet(_filled(_sheet_lines(name, *it, is_stale), limits), it[0].title) for it in pairs]


@contextmanager
def _reading_workbook(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles, which do not matter here.
            yield
    except TooLargeError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise ValueError(
            f"{name} cannot be read as a workbook ({error!s:.100}). Save it as xlsx or CSV."
        ) from error


def _sheet_lines(name: str, results: Any, formulas: Any, is_stale: bool) -> Iterator[Line]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some programs state a wrong size, which would hide rows.
    rows = zip(results.rows, formulas.rows, strict=True)
    for number in itertools.count(1):
        with _reading_workbook(name):
            if (pair := next(rows, None)) is None:
                return
            cells = [_shown(*both, is_stale) for both in zip(*pair, strict=True)]
        yield Line(f"row {number}", cells)


def _shown(result: Any, written: Any, is_stale: bool) -> Any:
    """Return a cell's value, or a text where the value alone would mislead."""
    is_empty = result.value is None or (is_stale and result.value == 0)
    if is_empty and written.data_type == "f" and result.data_type == "n":
        return str(written.value)
    if result.value is None:
        return None
    if result.data_type == "n" and "%" in re.sub(r'"[^"]*"|[\\_*].', "", result.number_format):
        return f"{result.value * 100:.14e}%"
    return result.value

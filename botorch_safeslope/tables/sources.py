"""Turn a file, a data frame or a list of dicts into rows of raw cells."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.tables.text import encoding_of

_LINE_WITH_DIGIT = re.compile(rb"\d[^\r\n]*")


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
    number: int = 0


class Unsplit(list[str]):
    """A row of text that could not be split, so that it has no cells."""

    def __init__(self, problem: str) -> None:
        self.problem = problem


class Sheet(NamedTuple):
    """A sheet of a workbook, one way to split a text file, or a table in memory.

    Attributes:
        rows: Gives the cells of all rows, empty ones too, from the top at each call.
        where: Names the row of a number. The top row has number 1.
        column: Gives the cells below the top row at a place, if they are held as an array.
    """

    rows: Callable[[], Iterator[Sequence[Any]]]
    limits: Limits
    title: str = ""
    separator: str = ""
    where: Callable[[int], str] = "row {}".format
    column: Callable[[int], np.ndarray] | None = None

    def lines(self) -> Iterator[Line]:
        """Yield the rows that are not empty."""
        filled = 0
        size = 0
        for number, cells in enumerate(self.rows(), 1):
            size += len(cells)
            problem = cells.problem if isinstance(cells, Unsplit) else ""
            is_filled = bool(problem) or not all(map(is_blank, cells))
            if is_filled:
                filled += 1
            self.check_size(number, filled, size)
            if is_filled:
                yield Line(self.where(number), cells, problem, number)

    def check_size(self, rows: int, filled_rows: int, cells: int) -> None:
        """Refuse to read on beyond the limits."""
        if filled_rows > self.limits.rows:
            raise _too_large(f"{self.limits.rows:,} rows")
        if rows > self.limits.rows + 10**6:
            raise _too_large("a million empty lines")
        if cells > self.limits.cells:
            raise _too_large(f"{self.limits.cells:,} cells")


def sheets_of(table: Any, names: Iterable[str], limits: Limits) -> list[Sheet]:
    """Return the places in `table` where the trials may be. `names` are its columns."""
    if not isinstance(table, str | os.PathLike):
        return [_in_memory(table, limits)]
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
    _refuse_long_text(data, limits.rows)
    encoding = encoding_of(data, path.name, names)
    return [Sheet(partial(_split, data, encoding, mark), limits, separator=mark) for mark in ",;\t"]


def _refuse_long_text(data: bytes, most_rows: int) -> None:
    """Spare the user the wait until the row that is one too many has been read."""
    most_lines = most_rows + 1000  # A title and comments are no rows.
    if data.count(b"\n") > most_lines:
        beyond = itertools.islice(_LINE_WITH_DIGIT.finditer(data), most_lines, None)
        if next(beyond, None):
            raise _too_large(f"{most_rows:,} rows")


def _too_large(limit: str) -> TooLargeError:
    return TooLargeError(f"A table may hold up to {limit}. Keep only the rows that matter.")


def is_blank(cell: Any) -> bool:
    """Say whether a cell holds nothing, in the way of a file or of pandas."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or str(cell) in ("nan", "<NA>", "NaT")


def _split(data: bytes, encoding: str, separator: str) -> Iterator[list[str]]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace", newline="")
    lines = itertools.chain([stream.readline().lstrip("\ufeff")], stream)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        try:
            yield from reader
            return
        except csv.Error as error:
            yield Unsplit(f"a quotation mark is out of place ({error}). Remove it.")


def _in_memory(table: Any, limits: Limits) -> Sheet:
    if hasattr(table, "itertuples"):
        return _frame(table, limits)
    if isinstance(table, Mapping):
        columns = [np.ravel(column) for column in table.values()]
        if len(set(map(len, columns))) > 1:
            raise ValueError("The table's columns differ in length.")
        return Sheet(
            lambda: itertools.chain([list(table)], zip(*columns, strict=True)),
            limits,
            where=_below_header,
            column=columns.__getitem__,
        )
    if not isinstance(table, Sequence) or not all(isinstance(row, Mapping) for row in table):
        raise TypeError(
            f"A table must be a path, a pandas DataFrame or a list of dicts, got {table!r:.80}."
        )
    names = list(dict.fromkeys(name for row in table for name in row))

    def rows() -> Iterator[Sequence[Any]]:
        yield names
        for row in table:
            yield [row.get(name) for name in names]

    return Sheet(rows, limits, where=_below_header)


def _below_header(number: int) -> str:
    return "the header" if number == 1 else f"row {number - 1}"


def _frame(frame: Any, limits: Limits) -> Sheet:
    labels = frame.index
    levels = [name for name in labels.names if name not in (None, *frame.columns)]
    if levels:
        frame = frame.reset_index(levels)

    def rows() -> Iterator[Sequence[Any]]:
        yield list(frame.columns)
        yield from frame.itertuples(index=False, name=None)

    def where(number: int) -> str:
        return "the header" if number == 1 else f"row {labels[number - 2]} (by the frame's index)"

    def column(place: int) -> np.ndarray:
        series = frame.iloc[:, place]
        # Times with a zone would else become one object each.
        return series.to_numpy("datetime64[ns]" if hasattr(series.dtype, "tz") else None)

    return Sheet(rows, limits, where=where, column=column)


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
    return [Sheet(partial(_sheet_rows, name, *it, is_stale), limits, it[0].title) for it in pairs]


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


def _sheet_rows(name: str, results: Any, formulas: Any, is_stale: bool) -> Iterator[list[Any]]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some programs state a wrong size, which would hide rows.
    rows = zip(results.rows, formulas.rows, strict=True)
    while True:
        with _reading_workbook(name):
            pair = next(rows, None)
            if pair is None:
                return
            cells = [_shown(*both, is_stale) for both in zip(*pair, strict=True)]
        yield cells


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

"""Cut a long table into blocks of rows, whose columns are arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from botorch_safeslope.tables.cells import check_width
from botorch_safeslope.tables.header import Table
from botorch_safeslope.tables.sources import Line, Unsplit

_CELLS_IN_BLOCK = 100_000


class Growing:
    """An array that grows in place. To join its parts at the end would take twice the memory."""

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._bytes = bytearray()

    def extend(self, values: np.ndarray) -> None:
        self._bytes += values.astype(self._dtype).tobytes()

    def array(self) -> np.ndarray:
        """Return the values without a copy. Nothing can be added afterwards."""
        return np.frombuffer(self._bytes, self._dtype)


class Block(ABC):
    """Consecutive rows below a table's header.

    Attributes:
        numbers: Each row's number in the sheet.
        widths: Each row's count of cells.
    """

    def __init__(self, table: Table, first: int, widths: np.ndarray) -> None:
        self.table = table
        self.numbers = np.arange(first, first + len(widths))
        self.widths = widths

    @abstractmethod
    def column(self, place: int) -> np.ndarray:
        """Return the cells at a place; an empty text for a row that ends before it."""

    @abstractmethod
    def cells(self, row: int) -> list[Any]:
        """Return the cells of a row, counted from the block's first."""

    @abstractmethod
    def check_widths(self, rows: np.ndarray) -> None:
        """Refuse these rows if their cells may have slipped into other columns."""

    def line(self, row: int) -> Line:
        number = int(self.numbers[row])
        return Line(self.table.sheet.where(number), self.cells(row), number=number)


class _OfColumns(Block):
    def __init__(self, table: Table, columns: list[np.ndarray], start: int, stop: int) -> None:
        self._columns = [column[start:stop] for column in columns]
        widths = np.full(len(self._columns[0]), len(columns))
        super().__init__(table, start + 2, widths)

    def column(self, place: int) -> np.ndarray:
        return self._columns[place]

    def cells(self, row: int) -> list[Any]:
        return [column[row] for column in self._columns]

    def check_widths(self, rows: np.ndarray) -> None:
        """The cells of an array cannot slip."""


class _OfRows(Block):
    def __init__(self, table: Table, first: int, widths: list[int], cells: list[Any]) -> None:
        super().__init__(table, first, np.array(widths))
        self._starts = np.cumsum(self.widths) - self.widths
        self._list = cells
        self._array = np.fromiter([*cells, ""], dtype=object)

    def column(self, place: int) -> np.ndarray:
        return self._array[np.where(place < self.widths, self._starts + place, -1)]

    def cells(self, row: int) -> list[Any]:
        return self._list[self._starts[row] : self._starts[row] + self.widths[row]]

    def check_widths(self, rows: np.ndarray) -> None:
        if not self.table.sheet.separator:
            return
        widths = np.unique(self.widths[rows])
        suspects = self._with_line_breaks()
        for width in widths:
            alike = rows[self.widths[rows] == width]
            # One row stands for all of its width. A point shows that a last comma is harmless.
            if width != len(self.table.header.cells):
                pointed = (row for row in alike if "." in "".join(self.cells(row)))
                suspects.append(next(pointed, alike[0]))
            for place in range(len(self.table.header.cells), width):
                suspects.extend(alike[self.column(place)[alike] != ""])
        for row in sorted(suspects):
            check_width(self.line(row), self.table, uniform=len(widths) == 1)

    def _with_line_breaks(self) -> list[int]:
        if not _has_line_break(self._list):
            return []
        return [row for row in range(len(self.widths)) if _has_line_break(self.cells(row))]


def _has_line_break(cells: list[str]) -> bool:
    text = "".join(cells)
    return "\n" in text or "\r" in text


def blocks_of(table: Table) -> Iterator[Block]:
    """Yield all rows below the header, empty ones too."""
    sheet = table.sheet
    width = len(table.header.cells)
    length = max(_CELLS_IN_BLOCK // width, 1)
    if sheet.column is None:
        yield from _blocks_of_rows(table, length)
        return
    columns = [sheet.column(place) for place in range(width)]
    count = len(columns[0])
    sheet.check_size(count, count, cells=0)
    for start in range(table.header.number - 1, count, length):
        yield _OfColumns(table, columns, start, start + length)


def _blocks_of_rows(table: Table, length: int) -> Iterator[Block]:
    sheet = table.sheet
    rows = islice(sheet.rows(), table.header.number, None)
    first = table.header.number + 1
    while True:
        # One flat list: a list for each row would keep the garbage collector busy.
        cells: list[Any] = []
        widths: list[int] = []
        for row in islice(rows, length):
            if not row and isinstance(row, Unsplit):
                raise ValueError(f"In {sheet.where(first + len(widths))}: {row.problem}")
            cells += row
            widths.append(len(row))
        if not widths:
            return
        yield _OfRows(table, first, widths, cells)
        first += len(widths)

"""Read a long column of numbers by the rules for one cell.

Those rules depend on a text's *shape*, which is the text with a 1 for each digit. A column has few
shapes, so each is judged once, and the cells of one kind are converted together.
"""

from __future__ import annotations

import re
from decimal import Decimal
from enum import IntEnum
from itertools import repeat

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.tables.blocks import Growing
from botorch_safeslope.tables.numbers import Style, for_float, parse_number, readings_of
from botorch_safeslope.tables.units import without_unit

_ONES = str.maketrans("0123456789", "1" * 10)
_NUMBER_TYPES = (float, int, np.floating, np.integer, np.bool_, Decimal)
# A formula, or a start as of a number. Old C libraries write infinity as 1.#INF.
_MEANT_AS_NUMBER = re.compile(r"\s*=\w|[^\w#]*\d(?![.,]#)")


class Kind(IntEnum):
    """What a cell holds. The last two are as 1.650 and 1,650, which may be thousands."""

    GAP = 0
    MALFORMED = 1
    POINT = 2
    COMMA = 3
    POINT_OR_THOUSANDS = 4
    COMMA_OR_THOUSANDS = 5


_MARKS = {
    Kind.POINT: ".",
    Kind.COMMA: ",",
    Kind.POINT_OR_THOUSANDS: ".",
    Kind.COMMA_OR_THOUSANDS: ",",
}
_AMBIGUOUS = (Kind.POINT_OR_THOUSANDS, Kind.COMMA_OR_THOUSANDS)


def shapes_of(texts: list[str]) -> tuple[list[str], np.ndarray]:
    """Return the distinct shapes, and for each text the index of its own."""
    shapes = "\n".join(texts).translate(_ONES).split("\n")
    if len(shapes) != len(texts):  # A text holds a line break.
        shapes = [text.translate(_ONES) for text in texts]
    indices = {shape: index for index, shape in enumerate(dict.fromkeys(shapes))}
    return list(indices), np.fromiter(map(indices.__getitem__, shapes), np.int32, len(shapes))


def kind_of(text: str) -> Kind:
    readings = readings_of(text)
    if not readings:
        return Kind.MALFORMED if _MEANT_AS_NUMBER.match(text) else Kind.GAP
    mark = min(readings, key=lambda mark: abs(readings[mark]))
    if len(set(readings.values())) > 1:
        return Kind.POINT_OR_THOUSANDS if mark == "." else Kind.COMMA_OR_THOUSANDS
    return Kind.POINT if mark == "." else Kind.COMMA


class NumberColumn:
    """Reads a column block by block, and settles what is ambiguous once all of it is known.

    Attributes:
        shapes: The kind of each shape so far. They show the column's style.
    """

    def __init__(self, unit: str) -> None:
        self.unit = unit
        self.shapes: dict[str, Kind] = {}
        self._block_values = np.zeros(0)
        self._block_kinds = np.zeros(0, np.int8)
        self._values = Growing(float)
        self._kinds = Growing(np.int8)

    def read(self, cells: np.ndarray) -> np.ndarray:
        """Read a block's cells, and say which of them hold a number."""
        if cells.dtype.kind in "biuf":
            values = np.ma.filled(cells.astype(float), np.nan)
            kinds = np.full(len(cells), Kind.POINT, np.int8)
        else:
            values, kinds = self._read_objects(cells)
        values[np.isinf(values)] = np.nan
        self._block_values = values
        self._block_kinds = kinds
        return ~np.isnan(values)

    def malformed(self) -> np.ndarray:
        """Say which cells of the last block are meant as numbers, but are none."""
        return self._block_kinds == Kind.MALFORMED

    def keep(self, rows: np.ndarray) -> None:
        """Add these rows of the last block to the column."""
        self._values.extend(self._block_values[rows])
        self._kinds.extend(self._block_kinds[rows])

    def settle(self, style: Style) -> tuple[Array, np.ndarray]:
        """Return the values, and the indices of those that the style leaves ambiguous."""
        values = self._values.array()
        kinds = self._kinds.array()
        ambiguous = np.zeros(len(values), bool)
        for kind in _AMBIGUOUS:
            rows = kinds == kind
            try:
                if parse_number(f"1{_MARKS[kind]}000", style) == 1000:
                    values[rows] = np.round(1000 * values[rows])
            except ValueError:
                ambiguous |= rows
        return values, np.flatnonzero(ambiguous)

    def _read_objects(self, cells: np.ndarray) -> tuple[Array, np.ndarray]:
        objects = list(cells) if cells.dtype.kind in "mM" else cells.tolist()
        if set(map(type, objects)) == {str}:
            return self._read_texts(objects)
        is_number = np.fromiter(map(isinstance, objects, repeat(_NUMBER_TYPES)), bool)
        values = np.empty(len(cells))
        kinds = np.full(len(cells), Kind.POINT, np.int8)
        values[is_number] = cells[is_number].astype(float)
        others = list(map(str, cells[~is_number]))
        values[~is_number], kinds[~is_number] = self._read_texts(others)
        return values, kinds

    def _read_texts(self, texts: list[str]) -> tuple[Array, np.ndarray]:
        if self.unit and self.unit in "".join(texts):
            texts = [without_unit(text.strip(), self.unit) for text in texts]
        shapes, indices = shapes_of(texts)
        for shape in shapes:
            if shape not in self.shapes:
                self.shapes[shape] = kind_of(shape)
        kinds = np.array([self.shapes[shape] for shape in shapes], np.int8)[indices]
        values = np.full(len(texts), np.nan)
        cells = np.fromiter(texts, object, len(texts))
        for kind, mark in _MARKS.items():
            rows = kinds == kind
            if rows.any():
                values[rows] = _floats(cells[rows], mark)
        for kind in _AMBIGUOUS:
            # A shape hides the zero of 0,125, which is no thousand and so shows the mark.
            below_one = (kinds == kind) & (np.abs(values) < 1)
            if below_one.any():
                self.shapes[f"0{_MARKS[kind]}111"] = kind
                kinds[below_one] = Kind.POINT
        return values, kinds


def _floats(texts: np.ndarray, mark: str) -> Array:
    written = "\0".join(texts.tolist())
    plain = for_float(written, mark)
    if plain == written:
        return texts.astype(float)
    return np.array(plain.split("\0"), dtype=float)

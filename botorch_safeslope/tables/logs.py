"""Read the log of a test, by the names of its columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import warn
from botorch_safeslope.tables.blocks import Block, Growing, blocks_of
from botorch_safeslope.tables.cells import are_units, is_comment_or_header, number_in, text_in
from botorch_safeslope.tables.columns import NumberColumn
from botorch_safeslope.tables.header import Table, column_named, find_table
from botorch_safeslope.tables.numbers import POINT, Style, readings_of, styles_of
from botorch_safeslope.tables.sources import Limits, Line, is_blank, sheets_of
from botorch_safeslope.tables.stamps import HOW_TO_WRITE, StampColumn, is_stamp

LIMITS = Limits(megabytes=200, rows=2_000_000, cells=40_000_000)
_SAMPLED_ROWS = 200
_MOST_NAMED = 10


def read_log(
    given: Any, headers: Mapping[str, str], *, optional: Collection[str] = ()
) -> dict[str, Array]:
    """Return a log's columns, with one entry a row, or raise a `ValueError` that names a row.

    The column named "time" rises strictly from 0. Dates, clocks and durations count in seconds,
    and numbers keep their unit. In the other columns a gap, such as "Bad" or `inf`, is NaN. Rows
    that are left out, such as those without a time, are named in one warning.

    Args:
        given: A CSV, TSV or xlsx file, a DataFrame, a dict of arrays or a list of dicts.
        headers: For each name, the header of its column.
        optional: The names that need no column. Those without one are not returned.
    """
    if "time" in headers:
        given = _with_time_column(given, headers["time"])
    wanted = list(dict.fromkeys(headers.values()))
    required = [header for name, header in headers.items() if name not in optional]
    table = find_table(sheets_of(given, wanted, LIMITS), wanted, required)
    reader = _Reader(table, headers)
    for block in blocks_of(table):
        reader.read(block)
    log = reader.finish()
    if reader.left_out:
        named = ", ".join(reader.left_out[:_MOST_NAMED])
        more = len(reader.left_out) - _MOST_NAMED
        others = f" and {more:,} more rows" if more > 0 else ""
        warn(f"No sample of the log was read from {named}{others}.")
    return log


def _with_time_column(given: Any, header: str) -> Any:
    """Give a frame's index of dates or durations the time's header, if no column has it."""
    is_frame = hasattr(given, "itertuples")
    if is_frame and given.index.dtype.kind in "mM" and not column_named(given.columns, header):
        return given.rename_axis(header)
    return given


class _Reader:
    """Gathers a table's samples block by block.

    Attributes:
        left_out: The places that hold something, but no sample.
    """

    def __init__(self, table: Table, headers: Mapping[str, str]) -> None:
        self.left_out = list(table.passed_over)
        self._table = table
        self._headers = headers
        found = {column.name: column for column in table.columns}
        columns = {name: found[header] for name, header in headers.items() if header in found}
        self._places = {name: column.place for name, column in columns.items()}
        top = list(islice(table.body, _SAMPLED_ROWS))
        self._units_row = self._units_among(top)
        self._columns: dict[str, NumberColumn | StampColumn] = {}
        for name, (place, _, unit) in columns.items():
            if self._units_row and not unit:
                unit = _text_at(self._units_row, place).strip("()[]")
            has_stamps = name == "time" and _holds_stamps(top, place)
            self._columns[name] = StampColumn(unit) if has_stamps else NumberColumn(unit)
        self._date = column_named(table.header.cells, "date")
        self._dates = None
        if self._date and isinstance(self._columns.get("time"), StampColumn):
            self._dates = StampColumn(self._date.unit)
        self._numbers = Growing(np.int32)
        self._sample_count = 0
        self._cell_count = 0
        self._cut_row: tuple[Block, int] | None = None

    def read(self, block: Block) -> None:
        """Take in the samples of a block, and note its other rows."""
        filled = {
            name: column.read(block.column(self._places[name]))
            for name, column in self._columns.items()
        }
        has_number: np.ndarray = np.logical_or.reduce(list(filled.values()))
        is_sample = self._samples_in(block, filled.get("time", has_number))
        rows = np.flatnonzero(is_sample)
        block.check_widths(rows)
        for name, column in self._columns.items():
            # A row of numbers is not left out for a time that is merely mistyped.
            matters = has_number if name == "time" else is_sample
            malformed = column.malformed() & matters
            if malformed.any():
                raise self._refusal(name, block.line(int(malformed.argmax())), POINT)
            column.keep(rows)
        self._read_dates(block, rows)
        self._numbers.extend(block.numbers[rows])
        self._sample_count += len(rows)
        if self._table.sheet.column is None:  # Arrays are in memory already.
            self._cell_count += int(block.widths.sum())
        self._table.sheet.check_size(block.numbers[-1], self._sample_count, self._cell_count)

    def finish(self) -> dict[str, Array]:
        """Return the columns, oldest row first."""
        if not self._sample_count:
            if "time" in self._columns:
                raise ValueError(
                    f"The log has no time under {self._headers['time']!r}. {HOW_TO_WRITE}"
                )
            raise ValueError("The log has no row of numbers below its header.")
        shapes = {
            name: column.shapes
            for name, column in self._columns.items()
            if isinstance(column, NumberColumn)
        }
        styles = styles_of(shapes, self._table.sheet.separator)
        log = {}
        for name, column in self._columns.items():
            if isinstance(column, StampColumn):
                log[name] = column.seconds(self._dates, self._name_time)
                continue
            log[name], ambiguous = column.settle(styles[name])
            if ambiguous.size:
                raise self._refusal(name, self._line(ambiguous[0]), styles[name])
        if "time" not in log:
            return log
        self._refuse_dates_as_numbers(log["time"])
        if self._is_newest_first(log["time"]):
            for values in log.values():
                values[:] = values[::-1]
        log["time"] -= log["time"][0]
        log["time"] = _spread(log["time"])
        return log

    def _read_dates(self, block: Block, rows: np.ndarray) -> None:
        if self._date is None or self._dates is None:
            return
        self._dates.read(block.column(self._date.place))
        malformed = rows[self._dates.malformed()[rows]]
        if malformed.size:
            line = block.line(int(malformed[0]))
            text = _text_at(line, self._date.place)
            raise ValueError(
                f"In {line.where}, column 'date': {text!r:.60} is no date. Write it as 2025-03-14."
            )
        self._dates.keep(rows)

    def _units_among(self, top: list[Line]) -> Line | None:
        lines = (line for line in top if not is_comment_or_header(line, self._table))
        line = next(lines, None)
        if line is None:
            return None
        texts = [_text_at(line, place) for place in self._places.values()]
        return line if are_units(texts) and not any(map(is_stamp, texts)) else None

    def _samples_in(self, block: Block, is_sample: np.ndarray) -> np.ndarray:
        """Return `is_sample`, corrected by a closer look at the unusual rows."""
        is_sample = is_sample.copy()
        is_short = block.widths <= max(self._places.values(), default=0)
        if self._table.sheet.separator:
            self._drop_cut_row(block, is_sample, is_short)
        is_timed = "time" in self._columns
        for row in np.flatnonzero(~is_sample & (block.widths > 0)):
            line = block.line(int(row))
            is_units = self._units_row is not None and line.number == self._units_row.number
            if is_units or is_comment_or_header(line, self._table):
                continue
            if all(map(is_blank, line.cells)):
                # Without times, a row of gaps in an array keeps the later rows in their places.
                is_sample[row] = not is_timed and self._table.sheet.column is not None
            elif is_timed or is_short[row]:
                self.left_out.append(line.where)
            else:
                is_sample[row] = True
        return is_sample

    def _drop_cut_row(self, block: Block, is_sample: np.ndarray, is_short: np.ndarray) -> None:
        """Leave out a last row that is short, as a logger leaves it when it is stopped."""
        rows = np.flatnonzero(is_sample)
        if not rows.size:
            return
        if self._cut_row:  # It was not the last, so it is refused as any short row is.
            earlier, row = self._cut_row
            earlier.check_widths(np.array([row]))
        if is_short[rows[-1]]:
            is_sample[rows[-1]] = False
            self._cut_row = (block, rows[-1])

    def _refuse_dates_as_numbers(self, time: Array) -> None:
        """Refuse a spreadsheet's count of days, and 20250314235200, unless a unit is stated."""
        column = self._columns["time"]
        if isinstance(column, StampColumn) or column.unit or len(time) < 2:
            return
        mean_step = np.ptp(time) / (len(time) - 1)
        # Both ranges are the years 2000 to 2099. A minute is 0.0007 days.
        counts_days = 36_526 <= time[0] < 73_051 and mean_step < 0.0009
        if counts_days or 2.0e13 <= time[0] < 2.1e13:
            raise ValueError(
                f"{self._name_time(0)} may be a date. If so, write it as 2025-03-14 23:52:00. "
                "If not, add its unit to the column's header, as in 'time (s)'."
            )

    def _is_newest_first(self, time: Array) -> bool:
        steps = np.diff(time)
        rises = steps > 0
        falls = steps < 0
        is_newest_first = falls.sum() > rises.sum()
        against = rises if is_newest_first else falls
        if against.any():
            raise ValueError(
                f"{self._name_time(int(against.argmax()) + 1)} is out of order: the log's time "
                "runs both up and down. Give one test, in its order."
            )
        return bool(is_newest_first)

    def _line(self, sample: int) -> Line:
        """Read a sample's row again, for a message."""
        sheet = self._table.sheet
        number = int(self._numbers.array()[sample])
        return Line(sheet.where(number), next(islice(sheet.rows(), number - 1, None)))

    def _name_time(self, sample: int) -> str:
        line = self._line(sample)
        text = _text_at(line, self._places["time"])
        return f"In {line.where}, column {self._headers['time']!r}: {text!r:.60}"

    def _refusal(self, name: str, line: Line, style: Style) -> ValueError:
        cell = line.cells[self._places[name]]
        unit = self._columns[name].unit
        cause = f"{text_in(cell)!r:.60} cannot be read."
        cure = HOW_TO_WRITE
        if isinstance(self._columns[name], NumberColumn):
            cure = "Save the log with plain numbers: no marks of thousands, units in the header."
            try:
                number_in(cell.removesuffix(unit) if isinstance(cell, str) else cell, style)
            except ValueError as error:
                cause = str(error)
        return ValueError(f"In {line.where}, column {self._headers[name]!r}: {cause} {cure}")


def _text_at(line: Line, place: int) -> str:
    return text_in(line.cells[place]) if place < len(line.cells) else ""


def _holds_stamps(lines: list[Line], place: int) -> bool:
    cells = [line.cells[place] for line in lines if place < len(line.cells)]
    if any(isinstance(cell, np.datetime64 | np.timedelta64) for cell in cells):
        return True
    texts = [str(cell) for cell in cells]
    return sum(map(is_stamp, texts)) > sum(bool(readings_of(text)) for text in texts)


def _spread(time: Array) -> Array:
    """Spread the rows that share a stamp evenly over it. `time` must not fall."""
    is_new = np.append(True, np.diff(time) > 0)
    if is_new.all():
        return time
    firsts = np.flatnonzero(is_new)
    if len(firsts) == 1:
        raise ValueError("All rows of the log have the same time. Log it with more digits.")
    counts = np.diff(firsts, append=len(time))
    stamps = time[firsts]
    steps = np.diff(stamps)
    # A stamp lasts no longer than the clock's tick, even before a pause.
    tick = np.quantile(steps, 0.1, method="lower")
    lengths = np.minimum(np.append(steps, tick), tick)
    spacings = lengths / counts
    # The log begins late in its first stamp, and ends early in its last.
    usual_count = np.median(counts[1:-1]) if len(counts) > 2 else counts.max()
    for end in (0, -1):
        spacings[end] = lengths[end] / max(counts[end], usual_count)
    stamps[0] += lengths[0] - counts[0] * spacings[0]
    spread = np.arange(len(time), dtype=float)
    spread -= np.repeat(firsts, counts)
    spread *= np.repeat(spacings, counts)
    spread += np.repeat(stamps - stamps[0], counts)
    return spread

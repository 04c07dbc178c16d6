"""Read a long column of dates, clocks or durations, in seconds.

A stamp is cut into its clock, whose digits are added up as arrays, and the rest, which is called
its *day*. A log has few days, and dateutil reads each of them once.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.tables.blocks import Growing
from botorch_safeslope.tables.columns import shapes_of

HOUR = 3600
DAY = 86_400
HOW_TO_WRITE = "Write a time as a number, as 23:52:00, or as 2025-03-14 23:52:00."
_LONGEST = 80
_CLOCK = re.compile(
    r"(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?(?!\d)(?:\s?(?P<half>[AP])\.?M\b\.?)?",
    re.ASCII | re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d+([./-])\d+\1\d|^\d{{8}}(?:T\d|$)|\d\W*{_MONTH}|\b{_MONTH}\W*\d", re.IGNORECASE
)
_DATE_IN_FIGURES = re.compile(r"(?<![\d./-])(\d+)([./-])(\d\d?)(?!\d)")
_DURATION = re.compile(r"(-?\d+) days?\b.*")
_SUMMER_TIME = re.compile(r"[A-Z]+DT|[CEW]EST|BST|MESZ")
_HOURS_OF_CHANGE = (23, 0, 1, 2, 3, 4)
_NO_DAY = 0
_NO_STAMP = -1


def is_stamp(text: str) -> bool:
    """Say whether a text has the look of a date, a clock or a duration."""
    if len(text) > _LONGEST or text.lstrip().startswith("#"):
        return False
    return bool(_CLOCK.search(text) or _DATE.search(text) or _DURATION.match(text))


class _Stamps(NamedTuple):
    clock: Array  # In seconds. A short clock is taken for hh:mm until the whole column is known.
    day: np.ndarray  # An index of the column's days.
    is_short: np.ndarray  # Whether the clock has two fields, and may be hh:mm or mm:ss.

    @classmethod
    def none(cls, count: int) -> _Stamps:
        return cls(np.zeros(count), np.full(count, _NO_STAMP, np.int32), np.zeros(count, bool))


class StampColumn:
    """Reads a column block by block. `unit` is the header's, and may say `mm:ss` or `hh:mm`."""

    def __init__(self, unit: str) -> None:
        self.unit = unit
        self._days = {"": _NO_DAY}
        self._block = _Stamps.none(0)
        self._kept = (Growing(float), Growing(np.int32), Growing(bool))
        self._malformed = np.zeros(0, bool)
        self._has_short_fractions = False

    def read(self, cells: np.ndarray) -> np.ndarray:
        """Read a block's cells, and say which of them hold a stamp."""
        block = _Stamps.none(len(cells))
        self._malformed = np.zeros(len(cells), bool)
        if cells.dtype.kind in "mM":
            self._read_typed(cells, block)
        else:
            self._read_texts(list(map(str, cells.tolist())), block)
        self._block = block
        return block.day != _NO_STAMP

    def malformed(self) -> np.ndarray:
        """Say which cells of the last block are meant as times, but are none."""
        return self._malformed

    def keep(self, rows: np.ndarray) -> None:
        """Add these rows of the last block to the column."""
        for kept, part in zip(self._kept, self._block, strict=True):
            kept.extend(part[rows])

    def seconds(self, dates: StampColumn | None, name_cell: Callable[[int], str]) -> Array:
        """Return the times from some origin. `dates` has the days, if the stamps have none."""
        clock, day, is_short = self._joined()
        days = list(self._days)
        is_dated = bool((day != _NO_DAY).any())
        is_unclear = not is_dated and is_short.any()
        if is_unclear and self._counts_minutes(clock, is_short, dates is not None, name_cell):
            return _unwrapped(np.where(is_short, clock / 60, clock), HOUR)
        if not is_dated and dates is not None:
            day = dates._joined().day
            days = list(dates._days)
        if (day <= _NO_DAY).all():
            seconds = _unwrapped(clock, DAY)
        else:
            seconds = _on_days(clock, day, days, name_cell)
        _refuse_clock_change(seconds, clock, name_cell)
        return seconds

    def _joined(self) -> _Stamps:
        return _Stamps(*(kept.array() for kept in self._kept))

    def _counts_minutes(
        self, clock: Array, is_short: np.ndarray, has_dates: bool, name_cell: Callable[[int], str]
    ) -> bool:
        """Say whether short clocks are mm:ss, and refuse them if they may as well be hh:mm."""
        stated = self.unit.strip("()[]").lower()
        if stated.startswith(("h:m", "hh:m")) and not self._has_short_fractions:
            return False
        if stated.startswith(("m:s", "mm:s", "min:s")) or self._has_short_fractions:
            return True
        if clock[is_short].max() > DAY:
            return True
        passes_midnight = np.abs(np.diff(clock[is_short])).max(initial=0) > 23 * HOUR
        if has_dates or passes_midnight:
            return False
        raise ValueError(
            f"{name_cell(int(is_short.argmax()))} may be hours and minutes, or minutes and "
            "seconds. Add (hh:mm) or (mm:ss) to the column's header."
        )

    def _read_typed(self, cells: np.ndarray, block: _Stamps) -> None:
        rows = ~np.isnat(cells)
        known = cells[rows]
        second = np.timedelta64(1, "s")
        if cells.dtype.kind == "m":
            block.clock[rows] = known / second
            block.day[rows] = _NO_DAY
            return
        midnights = known.astype("datetime64[D]")
        days, indices = np.unique(midnights, return_inverse=True)
        block.clock[rows] = (known - midnights) / second
        block.day[rows] = np.array([self._index_of(str(day)) for day in days], int)[indices]

    def _read_texts(self, texts: list[str], block: _Stamps) -> None:
        shapes, indices = shapes_of(texts)
        cells = np.fromiter(texts, object, len(texts))
        for index, shape in enumerate(shapes):
            rows = np.flatnonzero(indices == index)
            if is_stamp(shape):
                self._read_shape(shape, cells[rows].astype(f"U{len(shape)}"), rows, block)
            else:
                self._malformed[rows] = shape.lstrip().startswith("1")

    def _read_shape(self, shape: str, texts: np.ndarray, rows: np.ndarray, block: _Stamps) -> None:
        characters = texts.view(np.uint32).reshape(len(texts), -1)
        found = _CLOCK.search(shape)
        start, end = found.span() if found else (0, 0)
        outside = np.delete(characters, slice(start, end), axis=1)
        is_new_day = np.append(True, (outside[1:] != outside[:-1]).any(axis=1))
        midnight = "00:00:00" if found else ""
        days = [f"{text[:start]}{midnight}{text[end:]}".strip() for text in texts[is_new_day]]
        indices = np.array([_NO_DAY if day == midnight else self._index_of(day) for day in days])
        block.day[rows] = indices[np.cumsum(is_new_day) - 1]
        if found is None:
            return
        clock, is_valid = _clock(found, characters)
        block.clock[rows] = clock
        block.day[rows[~is_valid]] = _NO_STAMP
        self._malformed[rows] = ~is_valid
        if not found["third"] and not found["half"]:
            block.is_short[rows] = True
            self._has_short_fractions |= bool(found["fraction"])

    def _index_of(self, day: str) -> int:
        return self._days.setdefault(day, len(self._days))


def _clock(found: re.Match[str], characters: np.ndarray) -> tuple[Array, np.ndarray]:
    """Return the seconds in the clocks of one shape, and which of the clocks can exist."""

    def field(name: str) -> Array:
        digits = characters[:, slice(*found.span(name))] - ord("0")
        return digits @ 10.0 ** np.arange(digits.shape[1])[::-1]

    hours = field("first")
    minutes = field("second")
    seconds = field("third")
    is_valid = (minutes < 60) & (seconds <= 60)
    if found["half"]:
        hours = hours % 12 + (12 if found["half"] in "Pp" else 0)
    if found["fraction"]:
        last_unit = 1 if found["third"] else 60
        seconds += last_unit * field("fraction") / 10 ** len(found["fraction"])
    return HOUR * hours + 60 * minutes + seconds, is_valid


def _unwrapped(clock: Array, period: int) -> Array:
    """Let a clock run on where it begins again, unless that would leave a far longer step."""
    steps = np.diff(clock)
    wraps = np.abs(steps) > period / 2
    if clock.max() > period or wraps.all() or (steps >= 0).all() or (steps <= 0).all():
        return clock
    turns = -np.sign(steps)
    longest = max(10 * np.abs(steps[~wraps]).max(), period / 24)
    turns[~wraps | (period - np.abs(steps) > longest)] = 0
    return clock + period * np.append(0, np.cumsum(turns))


def _refuse_clock_change(seconds: Array, clock: Array, name_cell: Callable[[int], str]) -> None:
    """Refuse a leap by an hour at a full hour of the night. It may as well be an outage."""
    steps = np.diff(seconds)
    if not len(steps):
        return
    slack = 2 * np.quantile(np.abs(steps), 0.9, method="lower") + 1
    if slack > HOUR / 6:
        return
    for row in np.flatnonzero(np.abs(np.abs(steps) - HOUR) <= slack) + 1:
        hour = round(clock[row] / HOUR)
        if abs(clock[row] - hour * HOUR) <= slack and hour % 24 in _HOURS_OF_CHANGE:
            raise ValueError(
                f"{name_cell(int(row))} is an hour off the row before, as when summer time begins "
                "or ends. Write the times with their offset, as in 2025-03-30 03:00:00+02:00, or "
                "as seconds from the start."
            )


def _on_days(
    clock: Array, day: np.ndarray, days: list[str], name_cell: Callable[[int], str]
) -> Array:
    """Add each row's day to its clock, in the order of day and month that gives the shorter log."""
    if (day <= _NO_DAY).any():
        row = int(np.argmax(day <= _NO_DAY))
        raise ValueError(f"{name_cell(row)} has no date, but other rows have. Fill it in.")
    used = np.flatnonzero(np.bincount(day))
    shortest = None
    shortest_length = np.inf
    first_unread = 0
    for order in ("dmy", "mdy", "ymd"):
        midnights = np.full(len(days), np.nan)
        for index in used:
            midnights[index] = _midnight(days[index], order)
        unread = np.isnan(midnights)[day]
        if unread.any():
            first_unread = max(first_unread, int(unread.argmax()))
            continue
        midnights -= midnights[day[0]]
        length = np.abs(np.diff(midnights[day] + clock)).sum()
        if length < shortest_length:
            shortest = midnights
            shortest_length = length
    if shortest is None:
        raise ValueError(
            f"{name_cell(first_unread)} has a date that cannot be read. {HOW_TO_WRITE}"
        )
    return shortest[day] + clock


def _midnight(day: str, order: str) -> float:
    """Return the start of a day in seconds, or NaN if it is no date in this order."""
    from dateutil import parser

    if duration := _DURATION.fullmatch(day):
        return DAY * int(duration[1])
    figures = _DATE_IN_FIGURES.search(day.partition("00:00:00")[0] or day)
    if figures and len(figures[1]) == 4:
        order = "ymd"
    elif not figures or figures[2] == ".":
        order = "dmy"
    try:
        moment = parser.parse(
            re.sub(r"(GMT|UTC)(?=[+-])", "", day),  # dateutil takes UTC+1 for an hour behind.
            default=datetime.datetime(2000, 1, 1),
            dayfirst=order == "dmy" and bool(figures),
            yearfirst=order == "ymd",
            tzinfos=_zone,
        )
    except (ValueError, OverflowError):
        return np.nan
    # dateutil takes another order by itself if the given one fails, but a log has only one.
    if figures and int(figures[3]) != (moment.day if order == "mdy" else moment.month):
        return np.nan
    return moment.timestamp()


def _zone(name: str | None, offset: int | None) -> int:
    """Return a zone's seconds ahead of UTC. Of a mere name, only summer time matters to a log."""
    if offset is not None:
        return offset
    return HOUR if _SUMMER_TIME.fullmatch(name or "") else 0

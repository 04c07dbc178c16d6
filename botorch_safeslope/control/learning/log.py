"""Reads the log of one loop, as people save it, into even samples."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.space.named import by_name, require_known
from botorch_safeslope.tables.header import find_table
from botorch_safeslope.tables.numbers import POINT, Style, parse_number
from botorch_safeslope.tables.sources import Limits, sheets_of
from botorch_safeslope.tables.text import folded

COLUMNS = ("time", "setpoint", "measurement", "output")
LIMITS = Limits(megabytes=200, rows=2_000_000, cells=40_000_000)
_LEAST_SAMPLES = 10
_DATE = re.compile(r"(\d\d?)([./])(\d\d?)\2(\d{4})")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?", re.IGNORECASE)


def checked_columns(columns: Any) -> dict[str, str]:
    """Return the header of each of `COLUMNS`, from the user's exceptions."""
    given = by_name({} if columns is None else columns, "columns")
    require_known(given, dict.fromkeys(COLUMNS), "columns")
    return {name: str(given.get(name, name)) for name in COLUMNS}


def read_log(given: Any, headers: Mapping[str, str], names: Sequence[str]) -> dict[str, Array]:
    """Return the columns `names` of a file, a frame or a dict, at even times from 0.

    A value holds until the next one. Cells that are no number, such as "Bad", count as gaps.
    """
    wanted = [headers[name] for name in names]
    table = find_table(sheets_of(given, wanted, LIMITS), wanted, wanted)
    places = {column.name: column.place for column in table.columns}
    spelt = [folded(str(cell)) for cell in table.header.cells]
    if "date" in spelt:
        places["date"] = spelt.index("date")
    rows = [line.cells for line in table.body if line.cells != table.header.cells]
    cells = {name: [row[i] if i < len(row) else None for row in rows] for name, i in places.items()}
    if table.sheet.separator == "," and any(len(row) > len(spelt) and row[-1] for row in rows):
        raise ValueError("The log has more cells than headers. Has it decimal commas and commas?")
    time = _times(cells[wanted[0]], cells.get("date") if folded(wanted[0]) != "date" else None)
    series = {name: _numbers(cells[headers[name]], table.sheet.separator) for name in names[1:]}
    known = np.flatnonzero(np.isfinite(time))
    steps = np.diff(time[known])
    if (steps < 0).any() and (steps > 0).any():
        raise ValueError("The log's time runs both up and down. Give one trial, in its order.")
    known = known[::-1] if (steps < 0).any() else known
    for name, values in {"time": np.unique(time[known]), **series}.items():
        if np.isfinite(values).sum() < (_LEAST_SAMPLES if name in ("time", "measurement") else 1):
            dates = " Write a date as 2025-03-14 23:52:00." * (name == "time")
            raise ValueError(f"The log has too few numbers under {headers[name]!r}.{dates}")
    time, steps = time[known] - time[known[0]], np.abs(steps[steps != 0])
    # If samples are kept only on a change, the shortest gaps are the controller's own.
    dt = float(np.mean(steps[steps < 1.5 * np.quantile(steps, 0.1)]))
    dt = time[-1] / (len(time) - 1) if steps.max() < 1.8 * np.median(steps) else dt
    if time[-1] / dt > LIMITS.rows:
        raise TooLargeError(f"The log spans over {LIMITS.rows:,} samples. Is one time wrong?")
    log = {"time": dt * np.arange(round(time[-1] / dt) + 1)}
    for name, values in series.items():
        valid = np.isfinite(values := values[known])
        held = np.searchsorted(time[valid], log["time"] + dt / 2, side="right") - 1
        log[name] = values[valid][held.clip(0)]
    return log


def thinned(log: Mapping[str, Array], most: int) -> dict[str, Array]:
    """Return at most that many samples. The output is its mean until the next sample."""
    factor = -(-len(log["time"]) // most)
    rows = np.arange(0, len(log["time"]), factor)
    output = np.add.reduceat(log["output"], rows) / np.diff(rows, append=len(log["time"]))
    sampled = {name: log[name][rows] for name in COLUMNS if name in log}
    return {**log, **sampled, "output": output}


def _numbers(cells: Sequence[Any], separator: str) -> Array:
    """Return NaN for what is no number."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    style, known = POINT, {}
    if has_commas := any("," in text for text in texts):
        style = Style.of(texts)
        style = style if style.marks or separator == "," else Style(frozenset(","))
    for cell in texts or set(cells):
        with suppress(ValueError, TypeError):
            known[cell] = parse_number(cell, style) if has_commas else float(cell)
    values = [cell if isinstance(cell, float | int) else known.get(cell, np.nan) for cell in cells]
    return np.nan_to_num(np.array(values, dtype=float), nan=np.nan, posinf=np.nan, neginf=np.nan)


def _times(cells: Sequence[Any], dates: Sequence[Any] | None) -> Array:
    """Return numbers as they are, and dates or clock times in seconds."""
    if np.isfinite(numbers := _numbers(cells, "")).sum() > len(cells) / 2:
        return numbers
    if isinstance(cells[0] if cells else None, datetime.timedelta):
        return np.array([cell.total_seconds() for cell in cells])
    texts = [str(cell).strip() for cell in cells]
    if dates is not None:
        days = (str(cell).strip().partition(" ")[0] for cell in dates)
        texts = [f"{day} {text}" for day, text in zip(days, texts, strict=True)]
    # Dotted dates are day first. With slashes, the order that gives the shorter log is right.
    sample = next((text for text in texts if text[:1].isdigit()), "")  # Not a unit, nor a gap.
    orders = (False, True) if "/" in sample else (True,)
    options = [np.array([_seconds(text, day_first) for text in texts]) for day_first in orders]
    times = min(options, key=lambda it: (np.isnan(it).sum(), np.nansum(np.abs(np.diff(it)))))
    if _CLOCK.fullmatch(sample):  # A clock begins again at midnight.
        times[np.isfinite(times)] = np.unwrap(times[np.isfinite(times)], period=86_400)
    return times


def _seconds(text: str, day_first: bool) -> float:
    with suppress(ValueError):
        if date := _DATE.match(text):
            day, month = (date[1], date[3]) if day_first else (date[3], date[1])
            days = datetime.date(int(date[4]), int(month), int(day)).toordinal()
            return 86_400 * days + _seconds(text[date.end() :].strip(" ,T") or "0:00", day_first)
        if clock := _CLOCK.fullmatch(text):
            hours = int(clock[1])
            if clock[4]:
                hours = hours % 12 + 12 * (clock[4].upper() == "PM")
            return 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        moment = datetime.datetime.fromisoformat(text.replace("/", "-"))
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
    return np.nan

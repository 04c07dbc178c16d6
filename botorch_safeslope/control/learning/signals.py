"""Turns a log's rows into signals with a value at every sample, and says which were really seen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import TooLargeError, warn

MOST_SAMPLES = 2_000_000
_LEAST_SAMPLES = 10
_GAP = 1.5  # In the usual intervals.
_SPIKE = 6.0  # In the changes around it.


class Signal(NamedTuple):
    """One column at the log's `t` samples.

    Attributes:
        values: Gaps are bridged by straight lines.
        is_seen: The sample was logged, or lies between two that were logged as usual.
    """

    values: Array
    is_seen: Array


class Signals(NamedTuple):
    """A log at `t` rising times from 0: those of its rows, and more where rows are missing.

    Attributes:
        setpoint: For a test in open loop, the first measurement.
        noise_sd: Of the measurement, from one sample to the next.
        quantum: The step of a sensor that has few values, or 0.
    """

    time: Array
    setpoint: Array
    measurement: Signal
    output: Signal
    noise_sd: float
    quantum: float


def signals_of(columns: Mapping[str, Array], headers: Mapping[str, str], ends: Array) -> Signals:
    """Return a log's signals, from columns with NaN in their gaps.

    A value that the output cannot take, and a spike of one row that the controller ignored, are
    left out with a warning. `ends` are the least and the greatest output.
    """
    for name, values in columns.items():
        least = _LEAST_SAMPLES if name in ("time", "measurement") else 1
        if np.isfinite(values).sum() < least:
            raise ValueError(f"The log has too few numbers under {headers[name]!r}.")
    rows = columns["time"]
    columns = _without_spikes(columns, headers, ends)
    time = _with_missing_rows(rows)
    measurement = _signal(rows, columns["measurement"], time)
    setpoint = np.full(len(time), measurement.values[0])
    if "setpoint" in columns:
        setpoint = _held(rows, columns["setpoint"], time)
    seen = columns["measurement"][np.isfinite(columns["measurement"])]
    output = _signal(rows, columns["output"], time)
    return Signals(time, setpoint, measurement, output, noise_of(seen), quantum_of(seen))


def noise_of(values: Array) -> float:
    """Return the sd of a smooth signal's white noise. The roughest tenth may be the signal's."""
    bends = np.abs(np.diff(values, 2))
    calm = bends[bends <= np.quantile(bends, 0.9)]
    # A second difference has 6 times the variance, and the calm ones have 0.62 of that.
    return float(np.sqrt(np.mean(calm**2) / (6 * 0.62)))


def quantum_of(values: Array) -> float:
    """Return the step of a sensor that has few values, or 0."""
    gaps = np.diff(np.unique(values))
    if 0 < len(gaps) < len(values) / 3 and np.median(gaps) < 1.2 * np.quantile(gaps, 0.2):
        return float(np.median(gaps))
    return 0.0


def _with_missing_rows(time: Array) -> Array:
    intervals = np.diff(time)
    # If samples are kept only on a change, the shortest intervals are the controller's own.
    dt = float(np.mean(intervals[intervals < _GAP * np.quantile(intervals, 0.1)]))
    if intervals.max() < 1.8 * np.median(intervals):
        return time
    if time[-1] / dt > MOST_SAMPLES:
        raise TooLargeError(f"The log spans over {MOST_SAMPLES:,} samples. Is one time wrong?")
    samples = np.append(0, np.maximum(np.rint(intervals / dt), 1).cumsum())
    return np.interp(np.arange(samples[-1] + 1), samples, time)


def _signal(rows: Array, column: Array, time: Array) -> Signal:
    is_number = np.isfinite(column)
    if is_number.all() and len(rows) == len(time):
        return Signal(column, is_number)
    logged_at = rows[is_number]
    values = column[is_number]
    if len(values) == 1 or _is_kept_on_change(logged_at, values):
        return Signal(_held(rows, column, time), np.ones(len(time), dtype=bool))
    intervals = np.diff(logged_at)
    usual = _GAP * np.median(intervals)
    before = logged_at.searchsorted(time, side="right") - 1
    is_within = np.append(intervals, 0)[before] <= usual
    is_near = np.abs(time - logged_at[before.clip(0)]) <= usual / _GAP * 0.99
    is_seen = (is_within & is_near) | (time == logged_at[before])
    return Signal(np.interp(time, logged_at, values), is_seen)


def _is_kept_on_change(logged_at: Array, values: Array) -> bool:
    """Say whether a value was logged only when it changed, so that a silence is no gap."""
    intervals = np.diff(logged_at)
    changes = np.abs(np.diff(values))
    is_long = intervals > _GAP * np.quantile(intervals, 0.1)
    if is_long.mean() < 0.1 or not changes.any():
        return not changes.any()
    # After a silence such a logger writes the least change that it ever does.
    least = np.quantile(changes[changes > 0], 0.1)
    return bool(np.quantile(changes[is_long], 0.7) <= 2.5 * least and np.mean(changes == 0) < 0.1)


def _held(rows: Array, column: Array, time: Array) -> Array:
    is_number = np.isfinite(column)
    before = rows[is_number].searchsorted(time, side="right") - 1
    return column[is_number][before.clip(0)]


def _without_spikes(
    columns: Mapping[str, Array], headers: Mapping[str, str], ends: Array
) -> dict[str, Array]:
    time = columns["time"]
    filled = {name: _held(time, columns[name], time) for name in columns.keys() - {"time"}}
    is_impossible = _is_impossible(columns["output"], ends, headers["output"])
    output = _held(time, np.where(is_impossible, np.nan, columns["output"]), time)
    spikes = {name: _is_spike(values) for name, values in filled.items()}
    # A logger may write the output in the row after the one that it answers.
    kicks = _is_kick(output)
    reacts = kicks | np.roll(kicks, -1)
    causes = spikes["measurement"].copy()
    left_out = {"measurement": spikes["measurement"] & ~reacts}
    if "setpoint" in columns:
        causes |= _is_kick(filled["setpoint"])
        left_out["setpoint"] = spikes["setpoint"] & ~reacts
        left_out["setpoint"][[0, -1]] = False  # A step may well come in the last row.
    is_answer = causes | np.roll(causes, 1)
    is_answer[0] = abs(output[0]) < 100 * np.abs(output[1:]).max(initial=0)
    # In open loop a single pulse is a test, so only a wild one is left out.
    is_wild = np.abs(output - np.median(output)) > 20 * _usual_range(output)
    is_stray = spikes["output"] & ~is_answer & (is_wild | ("setpoint" in columns))
    left_out["output"] = is_impossible | is_stray
    cleaned = dict(columns)
    named = []
    for name, rows in left_out.items():
        cleaned[name] = np.where(rows, np.nan, columns[name])
        for row in np.flatnonzero(rows)[:5]:
            named.append(f"{headers[name]} = {columns[name][row]:g} at time {time[row]:g}")
    if named:
        count = sum(int(rows.sum()) for rows in left_out.values())
        more = f", and {count - len(named)} more" if count > len(named) else ""
        warn(f"These values of the log are left out as false: {', '.join(named)}{more}.")
    return cleaned


def _is_impossible(output: Array, ends: Array, header: str) -> Array:
    numbers = output[np.isfinite(output)]
    slack = 0.02 * min(np.ptp(ends), _usual_range(numbers))
    is_impossible = (output < ends[0] - slack) | (output > ends[1] + slack)
    if is_impossible.sum() > max(0.02 * len(numbers), 3):
        raise ValueError(
            f"{is_impossible.sum()} values under {header!r} lie outside the output's range of "
            f"{ends[0]:g} to {ends[1]:g}, such as {output[is_impossible][0]:g}. Correct output=, "
            "or is that column another signal? Nothing was recorded."
        )
    return is_impossible


def _usual_range(values: Array) -> float:
    """Return the range of a signal without its three most extreme values on each side."""
    if len(values) < 8:
        return float(np.ptp(values))
    ordered = np.partition(values, [3, -4])
    return float(ordered[-4] - ordered[3])


def _is_spike(values: Array) -> Array:
    """Say which rows stand out from both neighbours, which agree with the rows beyond them."""
    padded = np.pad(values, 2, mode="reflect")
    down = values - padded[1:-3]
    up = values - padded[3:-1]
    height = np.where(down * up > 0, np.minimum(np.abs(down), np.abs(up)), 0)
    around = np.abs(padded[1:-3] - padded[3:-1])
    # At either end the reflection holds the spike itself, so only the inner side counts.
    before = np.abs(padded[1:-3] - padded[:-4])
    after = np.abs(padded[4:] - padded[3:-1])
    least = max(0.02 * _usual_range(values), 1.5 * noise_of(values), quantum_of(values))
    roughness = np.maximum(around, np.minimum(before, after))
    return height > _SPIKE * np.maximum(roughness, least)


def _is_kick(values: Array) -> Array:
    """Say at which rows a signal changes far more than it did just before, or than its noise."""
    changes = np.abs(np.diff(values, prepend=values[0]))
    earlier = np.maximum(np.roll(changes, 1), np.roll(changes, 2))
    least = max(0.01 * _usual_range(values), 1.5 * noise_of(values), quantum_of(values) / 3)
    return changes > 4 * np.maximum(earlier, least)

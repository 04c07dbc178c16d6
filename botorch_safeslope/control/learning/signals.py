"""Turns a log's rows into signals with a value at every sample, and says which were really seen."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import TooLargeError, warn

MOST_SAMPLES = 2_000_000
NO_ENDS = np.array([-np.inf, np.inf])
_LEAST_SAMPLES = 10
_GAP = 1.5  # In the usual intervals.
_UNEVEN = 2.5  # A coarse clock makes some intervals twice as long as others.
_LEAST_SILENCES = 8  # That show a logger to write only on a change.
_SPIKE = 6.0  # In the changes around it.
_LONGEST_SPIKE = 3  # In rows of one value.
_MOST_DECIMALS = 6
_MOST_PARTS = 20  # Values that are further apart than so many steps of rounding have next to none.
_LEAST_LINE = 12  # In rows. Noise makes no straight line so long.


class OutputRangeError(ValueError):
    """Many of a log's outputs lie outside the stated range."""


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

    A value that the output cannot take, and a spike of up to three rows that the controller
    ignored, are left out with a warning. An outage that was filled with a straight line is a gap.
    `ends` are the least and the greatest output.
    """
    for name, values in columns.items():
        least = _LEAST_SAMPLES if name in ("time", "measurement") else 1
        if np.isfinite(values).sum() < least:
            raise ValueError(f"The log has too few numbers under {headers[name]!r}.")
    columns = _without_spikes(columns, headers, ends)
    columns = _without_filled_outages(columns)
    seen = columns["measurement"][np.isfinite(columns["measurement"])]
    columns = _with_missing_rows(columns)
    time = columns["time"]
    measurement = _signal(time, columns["measurement"])
    setpoint = np.full(len(time), measurement.values[0])
    if "setpoint" in columns:
        setpoint = _held(columns["setpoint"])
    output = _signal(time, columns["output"])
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


def rounding_of(values: Array) -> float:
    """Return the step to which values were rounded, or 0. It may vary with a number's size."""
    levels = np.unique(values)
    gaps = np.diff(levels[len(levels) // 4 : len(levels) - len(levels) // 4])
    if len(gaps) < _LEAST_SAMPLES:  # A few gaps have a common step by chance.
        return _decimal_step(np.diff(levels))
    gaps = gaps[gaps <= np.median(gaps)]
    for parts in range(1, _MOST_PARTS):
        step = gaps.min() / parts
        if np.mean(np.abs(gaps / step - np.rint(gaps / step)) < 0.1) > 0.9:
            return float(step)
    return 0.0


def _decimal_step(gaps: Array) -> float:
    """Return the greatest 1, 2 or 5 in a decimal place, up to 1, of which all are multiples."""
    for step in np.outer(0.1 ** np.arange(_MOST_DECIMALS), [1, 0.5, 0.2]).ravel():
        counts = gaps / step
        if len(gaps) and (np.abs(counts - np.rint(counts).clip(1)) < 1e-3).all():
            return float(step)
    return 0.0


def _with_missing_rows(columns: dict[str, Array]) -> dict[str, Array]:
    """Return the columns with a row for each sample. A row that was lost has NaN."""
    time = columns["time"]
    counts = _samples_between(time)
    if counts.max() == 1:
        return columns
    if counts.sum() > MOST_SAMPLES:
        raise TooLargeError(f"The log spans over {MOST_SAMPLES:,} samples. Is one time wrong?")
    counts = np.append(counts, 1).astype(int)
    places = counts.cumsum() - counts
    is_known: Array = np.repeat(np.append(_is_unchanged(columns, counts[:-1] > 1), True), counts)
    is_known[places] = True
    filled = {"time": np.interp(np.arange(len(is_known)), places, time)}
    for name in columns.keys() - {"time"}:
        filled[name] = np.where(is_known, np.repeat(columns[name], counts), np.nan)
    return filled


def _samples_between(time: Array) -> Array:
    """Return how many of the logger's own intervals each interval between two rows lasts."""
    intervals = np.diff(time)
    shortest = np.quantile(intervals, 0.1)
    is_single = intervals < _GAP * shortest
    is_uneven = intervals < _UNEVEN * shortest
    if is_single.mean() < 0.9 * is_uneven.mean() and is_uneven.mean() > 0.9:
        is_single = is_uneven
    counts = np.rint(intervals / intervals[is_single].mean())
    return np.where(is_single, 1, counts.clip(1))


def _is_unchanged(columns: Mapping[str, Array], is_silence: Array) -> Array:
    """Say in which intervals a logger wrote no row because no signal had left its dead band.

    After such a silence one of the signals has changed by its band, and none by much more.
    """
    if is_silence.sum() < _LEAST_SILENCES:
        return np.zeros(len(is_silence), dtype=bool)
    in_bands = {}
    for name in ("measurement", "output"):
        changes = np.abs(np.diff(_held(columns[name])))
        band = max(np.quantile(changes[is_silence], 0.8), 1e-3 * changes.max(), 1e-300)
        in_bands[name] = changes / band
    if np.quantile(np.maximum(*in_bands.values())[is_silence], 0.15) < 0.4:
        return np.zeros(len(is_silence), dtype=bool)
    if "setpoint" in columns:
        in_bands["output"][np.diff(_held(columns["setpoint"])) != 0] = 0
    return np.maximum(*in_bands.values()) <= 3


def _signal(time: Array, column: Array) -> Signal:
    is_number = np.isfinite(column)
    if is_number.all():
        return Signal(column, is_number)
    rows = np.flatnonzero(is_number)
    values = column[rows]
    before = is_number.cumsum() - 1
    if len(rows) == 1:
        return Signal(_held(column), np.ones(len(time), dtype=bool))
    intervals = np.diff(rows)
    bridged = np.interp(time, time[rows], values)
    band = _dead_band(intervals, values)
    if band is not None:
        is_held = np.append(np.abs(np.diff(values)) <= 3 * band, True)[before]
        return Signal(np.where(is_held, _held(column), bridged), is_held | is_number)
    usual = np.median(intervals)
    is_within = np.append(intervals, 0)[before] <= _GAP * usual
    is_near = np.abs(np.arange(len(time)) - rows[before.clip(0)]) < usual
    return Signal(bridged, is_number | (is_within & is_near))


def _dead_band(intervals: Array, values: Array) -> float | None:
    """Return the least change of a column that is filled in only when it changes; else `None`."""
    changes = np.abs(np.diff(values))
    if not changes.any():
        return 0.0
    is_long = intervals > _GAP * np.quantile(intervals, 0.1)
    if is_long.mean() < 0.1 or np.mean(changes == 0) >= 0.1:
        return None
    # After a silence such a logger writes the least change that it ever does.
    least = float(np.quantile(changes[changes > 0], 0.1))
    return least if np.quantile(changes[is_long], 0.7) <= 2.5 * least else None


def _held(column: Array) -> Array:
    """Return a column with each gap filled by the number before it."""
    is_number = np.isfinite(column)
    if is_number.all():
        return column
    return column[is_number][(is_number.cumsum() - 1).clip(0)]


def _without_spikes(
    columns: Mapping[str, Array], headers: Mapping[str, str], ends: Array
) -> dict[str, Array]:
    time = columns["time"]
    is_impossible = _is_impossible(columns["output"], ends, headers["output"])
    output = np.where(is_impossible, np.nan, columns["output"])
    spikes = _among_numbers(_is_spike, columns["measurement"])
    # A logger may write the output in the row after the one that it answers.
    kicks = _among_numbers(_is_kick, output)
    steps: Array = np.zeros(len(time), dtype=bool)
    left_out = {}
    if "setpoint" in columns:
        steps = _among_numbers(_is_kick, columns["setpoint"], quantum=0)
        is_odd = _among_numbers(_is_spike, columns["setpoint"], quantum=0)
        left_out["setpoint"] = is_odd & ~kicks & ~np.roll(kicks, -1)
        left_out["setpoint"][[0, -1]] = False  # A step may well come in the first or last row.
    kicks &= ~steps
    is_answered = kicks | np.roll(kicks, -1)
    left_out["measurement"] = spikes & ~is_answered
    for rows in _long_spikes(columns["measurement"]):
        left_out["measurement"][rows] = not is_answered[rows].any()
    causes = spikes | steps
    is_answer = causes | np.roll(causes, 1)
    held = _held(output)
    is_answer[0] = abs(held[0]) < 100 * np.abs(held[1:]).max(initial=0)
    # Noise in the measurement makes true spikes in the output, so only a wild one is left out.
    is_wild = np.abs(held - np.median(held)) > 20 * _usual_range(held)
    is_stray = is_wild & _among_numbers(_is_spike, output) & ~is_answer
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


def _long_spikes(column: Array) -> list[Array]:
    """Return the rows of each spike that repeats one value, as a sensor's fault code does."""
    rows = np.flatnonzero(np.isfinite(column))
    firsts, stops = _runs(column[rows])
    is_short = (stops - firsts > 1) & (stops - firsts <= _LONGEST_SPIKE)
    is_short[[0, -1]] = False
    if not is_short.any():
        return []
    once = column.copy()
    once[rows[np.repeat(is_short, stops - firsts)]] = np.nan
    once[rows[firsts]] = column[rows[firsts]]
    is_spike = _among_numbers(_is_spike, once, quantum_of(column[rows]))
    return [rows[firsts[i] : stops[i]] for i in np.flatnonzero(is_short & is_spike[rows[firsts]])]


def _runs(values: Array) -> tuple[Array, Array]:
    """Return the first row of each stretch of equal values, and the row after it."""
    edges = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.append(0, edges), np.append(edges, len(values))


def _without_filled_outages(columns: dict[str, Array]) -> dict[str, Array]:
    """Return the columns with NaN where the measurement is a sloping line with noise around it."""
    rows = np.flatnonzero(np.isfinite(columns["measurement"]))
    if len(rows) < 2 * _LEAST_LINE:
        return columns
    values = columns["measurement"][rows]
    intervals = np.diff(columns["time"][rows])
    bends = np.diff(np.diff(values) / intervals) * np.minimum(intervals[1:], intervals[:-1])
    rounding = 1e-9 * np.abs(values).max()
    is_straight = np.abs(bends) <= max(np.quantile(np.abs(bends), 0.75) / 4, rounding)
    firsts, stops = _runs(is_straight)
    is_line = is_straight[firsts] & (stops - firsts >= _LEAST_LINE)
    # Rounding alone bends a smooth signal by a step and back, unless it goes by whole steps.
    is_rough = ~is_straight & (np.abs(bends) > 1.5 * rounding_of(values))
    is_filled = np.zeros(len(columns["time"]), dtype=bool)
    for first, stop in zip(firsts[is_line], stops[is_line], strict=True):
        around = np.r_[
            max(first - 2 * _LEAST_LINE, 0) : first, stop : min(stop + 2 * _LEAST_LINE, len(bends))
        ]
        # Noise bends a signal at most rows, and back again at the next.
        rough = np.where(is_straight[around], 0, bends[around])
        is_noisy = np.sum(rough[1:] * rough[:-1] < 0) > len(around) / 4
        is_noisy &= is_rough[around].mean() > 0.1
        # A held or clipped value is flat, and its ends may hold a few samples of noise.
        is_sloping = values[first + 3] != values[stop - 2]
        if is_noisy and is_sloping:
            is_filled[rows[first] + 1 : rows[stop + 1]] = True
    return columns | {
        name: np.where(is_filled, np.nan, columns[name]) for name in ("measurement", "output")
    }


def _among_numbers(
    test: Callable[[Array, float], Array], column: Array, quantum: float | None = None
) -> Array:
    """Apply a test to a column's numbers, with the least change that they can tell from noise."""
    is_number = np.isfinite(column)
    values = column[is_number]
    found: Array = np.zeros(len(column), dtype=bool)
    if len(values) < _LEAST_SAMPLES:
        return found
    # About 1.6 sd. Unlike `noise_of`, it bears a few spikes in a short log.
    noise = 2 * float(np.quantile(np.abs(np.diff(values, 2)), 0.25))
    if quantum is None:
        quantum = quantum_of(values)
    found[is_number] = test(values, max(noise, 0.01 * _usual_range(values), quantum / 2))
    return found


def _is_impossible(output: Array, ends: Array, header: str) -> Array:
    numbers = output[np.isfinite(output)]
    slack = 0.02 * min(np.ptp(ends), _usual_range(numbers))
    is_impossible = (output < ends[0] - slack) | (output > ends[1] + slack)
    if is_impossible.sum() > max(0.02 * len(numbers), 3):
        raise OutputRangeError(
            f"{is_impossible.sum()} values under {header!r} lie outside the output's range of "
            f"{ends[0]:g} to {ends[1]:g}, such as {output[is_impossible][0]:g}. Correct output=, "
            "or is that column another signal?"
        )
    return is_impossible


def _usual_range(values: Array) -> float:
    """Return the range of a signal without its three most extreme values on each side."""
    if len(values) < 8:
        return float(np.ptp(values))
    ordered = np.partition(values, [3, -4])
    return float(ordered[-4] - ordered[3])


def _is_spike(values: Array, least: float) -> Array:
    """Say which rows stand out from both neighbours, which agree with the rows beyond them."""
    padded = np.pad(values, 2, mode="reflect")
    changes = np.diff(padded)
    before = changes[:-3]
    after = changes[3:]
    across = (padded[3:-1] - padded[1:-3]) / 2
    height = np.abs(values - padded[1:-3] - across)
    # One side may hold a step, or another spike, so the smoother one counts.
    roughness = np.minimum(np.abs(across - before), np.abs(across - after))
    # At either end the reflection makes a peak of any slope.
    roughness[[0, -1]] = np.abs([after[0], before[-1]])
    return height > _SPIKE * np.maximum(roughness, least)


def _is_kick(values: Array, least: float) -> Array:
    """Say at which rows a signal changes far more than it did just before, or than its noise."""
    changes = np.abs(np.diff(values, prepend=values[0]))
    earlier: Array = np.append(0, changes[:-1])
    earlier = np.maximum(earlier, np.append(0, earlier[:-1]))
    return changes > 4 * np.maximum(earlier, least)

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
_LONGEST_SPIKE = 3  # In rows of one value,
_LONGEST_FAULT = 0.05  # or as a share of a long log.
_MOST_DECIMALS = 6
_MOST_PARTS = 20  # Values that are further apart than so many steps of rounding have next to none.
_LEAST_LINE = 12  # In rows. Noise makes no straight line so long.
_SD_PER_MEDIAN = 1.48  # Normal noise has this sd, in the median of its absolute values.
_WILD = 20  # An output this many of its usual ranges from its median is no answer to noise.
_MOST_NAMED = 5  # The false values of each column that a warning lists.
_IN_BAND = 3  # In dead bands. A value that changed by no more was held in between.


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

    A value that the output cannot take, and a short spike that the controller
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


def robust_sd(deviations: Array) -> Array:
    """Return the sd over the last axis of normal deviations from 0, whatever a few outliers do."""
    return _SD_PER_MEDIAN * np.median(np.abs(deviations), axis=-1)


def sd_of_rounding(step: float) -> float:
    """Return the sd of an error that is uniform over one step."""
    return step / 12**0.5


def quantum_of(values: Array) -> float:
    """Return the step of a sensor that has few values, or 0."""
    gaps = np.diff(np.unique(values))
    has_few_values = 0 < len(gaps) < len(values) / 3
    if not has_few_values:
        return 0.0
    step = float(np.median(gaps))
    is_even = step < 1.2 * np.quantile(gaps, 0.2)
    return step if is_even else 0.0


def rounding_of(values: Array) -> float:
    """Return the step to which values were rounded, or 0. It may vary with a number's size."""
    levels = np.unique(values)
    quarter = len(levels) // 4
    gaps = np.diff(levels[quarter : len(levels) - quarter])
    if len(gaps) < _LEAST_SAMPLES:  # A few gaps have a common step by chance.
        return _decimal_step(np.diff(levels))
    gaps = gaps[gaps <= np.median(gaps)]
    for parts in range(1, _MOST_PARTS):
        step = gaps.min() / parts
        counts = gaps / step
        is_whole = np.abs(counts - np.rint(counts)) < 0.1
        if is_whole.mean() > 0.9:
            return float(step)
    return 0.0


def _decimal_step(gaps: Array) -> float:
    """Return the greatest 1, 2 or 5 in a decimal place, up to 1, of which all are multiples."""
    if not len(gaps):
        return 0.0
    decimals = 0.1 ** np.arange(_MOST_DECIMALS)
    for step in np.outer(decimals, [1, 0.5, 0.2]).ravel():
        counts = gaps / step
        whole_counts = np.rint(counts).clip(min=1)
        if (np.abs(counts - whole_counts) < 1e-3).all():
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
    is_unchanged = np.append(_is_unchanged(columns, is_silence=counts > 1), True)
    counts = np.append(counts, 1).astype(int)
    places = counts.cumsum() - counts
    is_known: Array = np.repeat(is_unchanged, counts)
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
    largest = np.maximum(in_bands["measurement"], in_bands["output"])
    if np.quantile(largest[is_silence], 0.15) < 0.4:  # Many silences end without a change.
        return np.zeros(len(is_silence), dtype=bool)
    if "setpoint" in columns:
        is_step = np.diff(_held(columns["setpoint"])) != 0
        in_bands["output"][is_step] = 0  # A step's kick may be of any size.
    return np.maximum(in_bands["measurement"], in_bands["output"]) <= _IN_BAND


def _signal(time: Array, column: Array) -> Signal:
    """Return a column with its gaps filled: held within a dead band, or else by straight lines."""
    is_number = np.isfinite(column)
    if is_number.all():
        return Signal(column, is_number)
    rows = np.flatnonzero(is_number)
    values = column[rows]
    previous = is_number.cumsum() - 1  # For each sample, the place in `rows` of its last number.
    if len(rows) == 1:
        return Signal(_held(column), np.ones(len(time), dtype=bool))
    intervals = np.diff(rows)
    bridged = np.interp(time, time[rows], values)
    band = _dead_band(intervals, values)
    if band is not None:
        is_in_band = np.abs(np.diff(values)) <= _IN_BAND * band
        is_held = np.append(is_in_band, True)[previous]
        return Signal(np.where(is_held, _held(column), bridged), is_held | is_number)
    usual = np.median(intervals)
    is_usual = np.append(intervals, 0)[previous] <= _GAP * usual
    distances = np.abs(np.arange(len(time)) - rows[previous.clip(min=0)])
    return Signal(bridged, is_number | (is_usual & (distances < usual)))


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
    previous = (is_number.cumsum() - 1).clip(min=0)
    return column[is_number][previous]


def _without_spikes(
    columns: Mapping[str, Array], headers: Mapping[str, str], ends: Array
) -> dict[str, Array]:
    """Return the columns with NaN for their false values, and name those in a warning."""
    time = columns["time"]
    cleaned = dict(columns)
    count = 0
    named = []
    for name, is_false in _false_values(columns, headers, ends).items():
        cleaned[name] = np.where(is_false, np.nan, columns[name])
        count += int(is_false.sum())
        for row in np.flatnonzero(is_false)[:_MOST_NAMED]:
            named.append(f"{headers[name]} = {columns[name][row]:g} at time {time[row]:g}")
    if named:
        more = f", and {count - len(named)} more" if count > len(named) else ""
        warn(f"These values of the log are left out as false: {', '.join(named)}{more}.")
    return cleaned


def _false_values(
    columns: Mapping[str, Array], headers: Mapping[str, str], ends: Array
) -> dict[str, Array]:
    """Say in which rows each signal is false. A spike is true if the controller answered it."""
    is_impossible = _is_impossible(columns["output"], ends, headers["output"])
    output = np.where(is_impossible, np.nan, columns["output"])
    kicks = _among_numbers(_is_kick, output)
    steps: Array = np.zeros(len(output), dtype=bool)
    spikes = _among_numbers(_is_spike, columns["measurement"])
    is_dropout: Array = np.zeros(len(output), dtype=bool)
    is_false = {}
    if "setpoint" in columns:
        steps = _among_numbers(_is_kick, columns["setpoint"], quantum=0)
        is_odd = _among_numbers(_is_spike, columns["setpoint"], quantum=0)
        is_false["setpoint"] = is_odd & ~_is_answered(kicks)
        is_false["setpoint"][[0, -1]] = False  # A step may well come in the first or last row.
        # No plant follows its set point within a row, and back. The logger lost that whole row.
        is_dropout = is_odd & spikes

    is_answered = _is_answered(kicks & ~steps)
    is_false["measurement"] = spikes & ~is_answered
    for rows in _long_spikes(columns["measurement"]):
        is_false["measurement"][rows] = not is_answered[rows].any()

    is_false["output"] = is_impossible | _is_stray(output, causes=spikes | steps)
    return {name: is_dropout | rows for name, rows in is_false.items()}


def _is_answered(kicks: Array) -> Array:
    """Say which rows the output answers. A logger may write that answer in the next row."""
    return kicks | np.roll(kicks, -1)


def _is_stray(output: Array, causes: Array) -> Array:
    """Say where the output has a wild spike, with no cause in that row or in the one before."""
    held = _held(output)
    has_cause = causes | np.roll(causes, 1)
    # The first row's cause came before the log. Even a derivative's kick has a limit.
    has_cause[0] = abs(held[0]) < 100 * np.abs(held[1:]).max(initial=0)
    # Noise in the measurement makes true spikes in the output, so only a wild one is left out.
    is_wild = np.abs(held - np.median(held)) > _WILD * _usual_range(held)
    return is_wild & _among_numbers(_is_spike, output) & ~has_cause


def _long_spikes(column: Array) -> list[Array]:
    """Return the rows of each spike that repeats one value, as a sensor's fault code does."""
    rows = np.flatnonzero(np.isfinite(column))
    firsts, stops = _runs(column[rows])
    lengths = stops - firsts
    is_short = (lengths > 1) & (lengths <= max(_LONGEST_SPIKE, _LONGEST_FAULT * len(rows)))
    is_short[[0, -1]] = False
    if not is_short.any():
        return []
    # Keep each short run's first row alone. Then it can be tested as any spike.
    first_rows = rows[firsts]
    once = column.copy()
    once[rows[np.repeat(is_short, lengths)]] = np.nan
    once[first_rows] = column[first_rows]
    is_spike = _among_numbers(_is_spike, once, quantum_of(column[rows]))
    runs = np.flatnonzero(is_short & is_spike[first_rows])
    return [rows[firsts[run] : stops[run]] for run in runs]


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
    slopes = np.diff(values) / intervals
    bends = np.diff(slopes) * np.minimum(intervals[1:], intervals[:-1])
    usual_bend = np.quantile(np.abs(bends), 0.75)
    rounding = 1e-9 * np.abs(values).max()
    is_straight = np.abs(bends) <= max(usual_bend / 4, rounding)
    firsts, stops = _runs(is_straight)
    is_line = is_straight[firsts] & (stops - firsts >= _LEAST_LINE)
    # Rounding alone bends a smooth signal by a step and back, unless it goes by whole steps.
    is_rough = ~is_straight & (np.abs(bends) > 1.5 * rounding_of(values))
    is_filled = np.zeros(len(columns["time"]), dtype=bool)
    for first, stop in zip(firsts[is_line], stops[is_line], strict=True):
        before = np.arange(max(first - 2 * _LEAST_LINE, 0), first)
        after = np.arange(stop, min(stop + 2 * _LEAST_LINE, len(bends)))
        around = np.concatenate([before, after])
        # Noise bends a signal at most rows, and back again at the next.
        rough = np.where(is_straight[around], 0, bends[around])
        reversals = np.sum(rough[1:] * rough[:-1] < 0)
        is_noisy = reversals > len(around) / 4 and is_rough[around].mean() > 0.1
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
    bends = np.abs(np.diff(values, 2))
    noise = 2 * float(np.quantile(bends, 0.25))
    if quantum is None:
        quantum = quantum_of(values)
    least_change = max(noise, 0.01 * _usual_range(values), quantum / 2)
    found[is_number] = test(values, least_change)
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

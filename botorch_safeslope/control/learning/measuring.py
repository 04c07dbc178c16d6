"""Measures a loop's outputs on all samples of a log, and bounds what the log does not show."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.flat_tops import is_at_end_of_range
from botorch_safeslope.control.learning.moves import moves_of, trims_of, untrimmed
from botorch_safeslope.control.learning.signals import Signal, Signals, sd_of_rounding

# In the order of `compiled.figures`.
MEASURED = ("iae", "overshoot", "travel", "settling_time")
IAE, OVERSHOOT, TRAVEL, SETTLING_TIME = range(4)
_OF_MEASUREMENT = (IAE, OVERSHOOT, SETTLING_TIME)  # Travel is the output's.
UNBOUNDED = 1e30  # Stands for inf in a kept log.

_LONG_GAP = 0.05  # As a share of the test;
_LONG_EARLY_GAP = 0.1  # or of the time since a move began, and at least of its settling time;
_LONG_JUMP = 0.3  # or a gap in which the measurement covers this share of a move.
_SHORT_GAP = 2  # In samples. These are never long.
_STILL = 0.01  # A change of less than this share of a move is none.
_KINK_SHARE = 0.4  # Found by trial, on loggers that keep one sample in 2 to 10.
_ROWS_FOR_NOISE = 30  # In a move of fewer, noise cannot be told from the signal.
_LAST_ROWS = 2  # A move in no more rows than these ends the test, and is not followed up.
_LEAST_ROWS = 8  # One in no more rows than these,
_SHORT_MOVE = 0.01  # or in this share of the log, is judged by the moves before it.
_STILL_FAST = 0.3  # As a share of the highest speed in a move.
_SURELY_ONWARD = 0.25  # A log's last speed lasts for at least this share of its last move's time.
_NEVER = 1e6  # A settling time that stands for "never", in lengths of the test.


class Hidden(IntEnum):
    """Why an output may have been larger than the log shows."""

    NOTHING = 0
    GAP = 1
    SENSOR_RANGE = 2
    EARLY_END = 3
    LOAD = 4
    OTHER_TEST = 5
    LATE_START = 6
    SLOW_LOGGER = 7
    NO_REST = 8
    RATE = 9
    ROUNDING = 10
    RATE_AND_ROUNDING = 11


class Measured(NamedTuple):
    """What a log shows of the `MEASURED` outputs. Travel leaves out the way to the first output.

    Attributes:
        values: The 4 figures.
        most: The most that each may have been during the log.
        hidden: For each, its `Hidden`.
        onward: The least and the most overshoot to allow for, had the log gone on.
    """

    values: Array
    most: Array
    hidden: Array
    onward: Array

    def allow(self, outputs: Sequence[int], bound: float, cause: Hidden) -> None:
        """Raise `most` of some outputs to a bound, for this cause, unless it is as high already."""
        for output in outputs:
            if bound > self.most[output]:
                self.most[output] = bound
                self.hidden[output] = cause


def measure(signals: Signals) -> tuple[Measured, Array]:
    """Return the figures of a log, and which of its measurements can be believed."""
    origin = signals.measurement.values[0]
    measured = signals.measurement.values - origin
    setpoint = signals.setpoint - origin
    moves = moves_of(setpoint, measured, signals.noise_sd)
    values = _figures(signals, setpoint, measured, moves)
    values[TRAVEL] += _travel_in_gaps(signals.output)
    found = Measured(values, values.copy(), hidden=np.zeros(len(MEASURED)), onward=np.zeros(2))
    is_believed = signals.measurement.is_seen.copy()
    if not len(moves):
        return found, is_believed

    duration = signals.time[-1] - signals.time[int(moves["first"][0])]
    has_long_gap = False
    for move in moves:
        rows = _rows_of(move, signals.measurement)
        time = signals.time[rows]
        size = abs(move["size"])
        past_target = np.sign(move["size"]) * (measured[rows] - move["target"])
        beyond = Signal(past_target, signals.measurement.is_seen[rows])

        ages = np.maximum(time - time[0], values[SETTLING_TIME])
        longest = np.minimum(_LONG_GAP * duration, _LONG_EARLY_GAP * ages)
        if _has_long_gap(time, signals.output.is_seen[rows], longest):
            found.allow([TRAVEL], UNBOUNDED, Hidden.GAP)
        has_long_gap |= _has_long_gap(time, beyond.is_seen, longest)
        has_long_gap |= _largest_jump(beyond) > _LONG_JUMP * size

        count = int(move["stop"]) - rows.start
        if past_target[0] < 0 and count > _LEAST_ROWS:
            until_next = Signal(past_target[:count], beyond.is_seen[:count])
            highest = _highest_between(time[:count], until_next, signals)
            found.allow([OVERSHOOT], highest, Hidden.GAP)

        is_clipped = is_at_end_of_range(past_target, size, signals.noise_sd, signals.quantum)
        if is_clipped.any():
            is_believed[rows] &= ~is_clipped
            found.allow(_OF_MEASUREMENT, UNBOUNDED, Hidden.SENSOR_RANGE)

        if _is_unsettled(move, measured):
            found.allow([SETTLING_TIME], _NEVER * duration, Hidden.EARLY_END)
        is_last = move["first"] < len(measured) - _LAST_ROWS <= move["stop"]
        if len(moves) > 1 and not is_last:
            continue
        if move["stop"] == len(measured) and ends_with_short_move(moves):
            found.allow([OVERSHOOT], _by_earlier_moves(moves, measured), Hidden.EARLY_END)
        else:
            found.onward[:] = _onward(time, past_target, size, signals.noise_sd)

    _take_out_trims(found, signals, setpoint, measured, moves)
    if _is_still_moving(setpoint):
        found.allow([OVERSHOOT], UNBOUNDED, Hidden.EARLY_END)
    if has_long_gap:
        found.allow(_OF_MEASUREMENT, UNBOUNDED, Hidden.GAP)
    return found, is_believed


def _figures(signals: Signals, setpoint: Array, measured: Array, moves: Array) -> Array:
    """Return the 4 figures of a set point and a measurement, at a log's times and outputs."""
    time = signals.time
    edges: Array = np.append(time, 2 * time[-1] - time[-2])
    counts = np.ones(len(time))
    output = signals.output.values
    return compiled.figures(edges, counts, setpoint, moves, measured[None], output[None])[0]


def _take_out_trims(
    found: Measured, signals: Signals, setpoint: Array, measured: Array, moves: Array
) -> None:
    """Measure the overshoot and the settling time again, against the set point of each row."""
    trims = trims_of(setpoint, moves)
    if not trims.any():
        return
    figures = _figures(signals, setpoint - trims, measured - trims, untrimmed(setpoint, moves))
    for output in (OVERSHOOT, SETTLING_TIME):
        found.most[output] += figures[output] - found.values[output]
        found.values[output] = figures[output]


def ends_with_short_move(moves: Array) -> bool:
    """Say whether the last of several moves has barely begun, as when the set point is put back."""
    if len(moves) < 2:
        return False
    last = moves[-1]
    return bool(last["stop"] - last["first"] <= max(_LEAST_ROWS, _SHORT_MOVE * last["stop"]))


def _gaps(is_seen: Array) -> tuple[Array, Array]:
    """Return the first row of each gap, and the row after it."""
    edges = np.flatnonzero(np.diff(is_seen, prepend=True, append=True))
    return edges[::2], edges[1::2]


def _rows_of(move: Any, measurement: Signal) -> slice:
    """Return a move's rows and the one before. If it began in a gap, they include that gap."""
    first = int(move["first"])
    start = max(first - 1, 0)
    last_seen = int(np.flatnonzero(measurement.is_seen[:first]).max(initial=0))
    change = measurement.values[first] - measurement.values[last_seen]
    if abs(change) > _STILL * abs(move["size"]):
        start = last_seen
    return slice(start, int(move["watched"]))


def _has_long_gap(time: Array, is_seen: Array, longest: Array) -> bool:
    """`longest` has, for each row, the duration that a gap may have if it begins there."""
    firsts, stops = _gaps(is_seen)
    is_long = time[stops - 1] - time[firsts] > longest[firsts]
    return bool((is_long & (stops - firsts > _SHORT_GAP)).any())


def _largest_jump(signal: Signal) -> float:
    """Return the largest change across a gap of more than two samples."""
    firsts, stops = _gaps(signal.is_seen)
    before = signal.values[np.maximum(firsts - 1, 0)]
    after = signal.values[np.minimum(stops, len(signal.values) - 1)]
    return float(np.abs(after - before)[stops - firsts > _SHORT_GAP].max(initial=0))


def _travel_in_gaps(output: Signal) -> float:
    """Return what straight lines across the gaps leave out, going by the changes beside them."""
    changes = np.abs(np.diff(output.values))
    is_seen = output.is_seen[1:] & output.is_seen[:-1]
    if is_seen.all() or not is_seen.any():
        return 0.0
    window = np.ones(21)
    totals = np.convolve(np.where(is_seen, changes, 0), window, "same")[: len(changes)]
    counts = np.convolve(is_seen, window, "same")[: len(changes)]
    # The mean nearby holds the kick of a step, which does not come again.
    nearby = np.where(counts > 0, totals / np.maximum(counts, 1), np.inf)
    usual = np.minimum(nearby, 1.2 * np.median(changes[is_seen]))
    return float(np.maximum(usual - changes, 0)[~is_seen].sum())


def _highest_between(time: Array, signal: Signal, signals: Signals) -> float:
    """Return how high a signal may have gone between the samples that were seen.

    A parabola rises above the two ends of an interval by an eighth of what it gains over as long
    an interval before, and loses after. In a gap the signal may have settled again, so half of the
    steeper side counts. Where the samples are too far apart to follow a parabola, their fourth
    difference shows it, and a share of that is added.
    """
    rows = np.flatnonzero(signal.is_seen)
    if len(rows) < 2:
        return UNBOUNDED
    kinks = np.abs(np.diff(np.pad(signal.values, 2, mode="edge"), 4))
    # In a slow log `noise_sd` holds some of the signal. Of white noise, this quantile is 3.2 sd.
    calm = np.quantile(kinks[kinks > 0], 0.3) / 3.2 if kinks.any() else 0.0
    if len(rows) < _ROWS_FOR_NOISE:
        calm = 0.0
    noise = 4 * max(min(signals.noise_sd, calm), sd_of_rounding(signals.quantum))
    # A fourth difference has 70 times the variance of white noise.
    kinks = (kinks[rows] - 70**0.5 * noise).clip(min=0)
    time = time[rows]
    values = signal.values[rows]
    lengths = np.diff(time)
    rise = values[:-1] - np.interp(time[:-1] - lengths, time, values) - noise
    fall = values[1:] - np.interp(time[1:] + lengths, time, values) - noise
    is_gap = np.diff(rows) > _SHORT_GAP
    in_gap = np.maximum(rise, fall) / 2
    on_parabola = np.minimum(rise, fall) / 8
    bulge = np.where(is_gap, in_gap, on_parabola).clip(min=0)
    bulge += _KINK_SHARE * np.maximum(kinks[:-1], kinks[1:])
    return float((np.maximum(values[:-1], values[1:]) + bulge).max())


def _is_unsettled(move: Any, measured: Array) -> bool:
    """A move in the last few rows, as when the set point is put back, is no test of settling."""
    if move["stop"] - move["first"] <= max(_LEAST_ROWS, 0.02 * len(measured)):
        return False
    error = abs(measured[int(move["stop"]) - 1] - move["target"])
    return bool(error > compiled.SETTLED * abs(move["size"]))


def _is_still_moving(setpoint: Array) -> bool:
    """Say whether a log ends in a ramp, so that nobody knows where the set point was going."""
    jitter = float(np.median(np.abs(np.diff(setpoint, 2))))
    changes = np.diff(setpoint[-_LAST_ROWS - 2 :])
    is_steady = bool((changes > 0).all() or (changes < 0).all())
    return is_steady and np.abs(changes).min() > max(jitter, 3e-4 * np.ptp(setpoint))


def _onward(time: Array, beyond: Array, size: float, noise_sd: float) -> Array:
    """Return the two overshoots of `Measured.onward`, from the last move's signal."""
    if len(time) <= _LEAST_ROWS:
        return np.array([UNBOUNDED, UNBOUNDED])
    count = max(len(time) // 10, 4)
    ages = time[-count:] - time[-1]
    speed, level = np.polyfit(ages, beyond[-count:], 1)
    speed_error = 3 * noise_sd / (ages.std() * count**0.5)
    duration = time[-1] - time[0]
    # A ripple has a speed too, but not over a longer stretch.
    for longer in (2 * count, 3 * count):
        speed = min(speed, np.polyfit(time[-longer:], beyond[-longer:], 1)[0])
    least = level + max(speed - speed_error, 0) * _SURELY_ONWARD * duration
    swing = np.abs(beyond[-3 * count :]).max()
    is_over = swing <= max(_STILL * size + 4 * noise_sd, 0.7 * beyond.max())
    if is_over:
        return np.array([least, least])
    # Until a response slows down, no fit can tell where it will stop.
    fifth = len(time) // 5
    rises = beyond[fifth:] - beyond[:-fifth]
    if rises[-1] > _STILL_FAST * rises.max() - 3 * noise_sd:
        return np.array([UNBOUNDED, UNBOUNDED])
    return np.array([least, UNBOUNDED])


def _by_earlier_moves(moves: Array, measured: Array) -> float:
    """Return the overshoot of a last move that has barely begun, if it goes as the others did."""
    shares = [compiled.overshoot(move, measured) / abs(move["size"]) for move in moves[:-1]]
    return abs(moves[-1]["size"]) * max(shares)

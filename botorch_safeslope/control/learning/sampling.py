"""Bounds the travel that a log hides: between its rows, and below its last digit.

What a controller took in between two rows leaves its mark on the second: as a change of the output
that the logged signals do not explain, and as a sum in the integral. A log shows that it has every
sample only if it is exact enough for such a mark to show.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.measuring import UNBOUNDED
from botorch_safeslope.control.learning.moves import without_jitter
from botorch_safeslope.control.learning.signals import Signals, rounding_of
from botorch_safeslope.simulation.learner import Log
from botorch_safeslope.space.named import Point

_SIGNALS = ("setpoint", "measurement", "output")
_WINDOW = 5  # In rows. A PID with two filters and a late output reaches back over no more.
_MOST_ROWS = 5_000
_LEAST_ROWS = 30
_MARGIN = 1.5  # On what rounding explains.
_UNEXPLAINED = 0.02  # As a share of the output's usual change from row to row.
_MOST_UNLOGGED = 0.1  # The share of the outputs that may be only held or bridged.
_UNEVEN = 1.1  # The mean interval of outputs that are all logged, in the usual one.
_UNEVENNESS = (0.002, 0.05)  # The least and the most sd of the sample time, as a share of it.
_BETWEEN = 0.15  # How far from 0 and 1 the present error's share in the integral must lie.
_LEAST_SHARE = 0.25  # That a single sample between two rows gives it.
_FAINT = 0.4  # Many skipped samples average out, and may leave only this share of the mark of one.
_EXACT = 1e-6
_PARTS = 16  # Of a log, in whose means a wandering integral shows through the rounding.
_KICKS = 3  # So many of the output's sharpest turns may be the test's, and no noise.
_FASTER = 10  # A controller of unknown period may be this many times as fast as the log.
_LONG_HOLD = 5  # In rows. Noise that rounding does not hide seldom leaves a value alone so long.
_MOST_HIDDEN = 0.3  # The travel in a row that rounding may hide, in its steps.


class Unseen(NamedTuple):
    """The travel that a log may hide.

    Attributes:
        interval: The mean time between its outputs.
        rounded: The most that their rounding may hide.
        skipped: The most that samples between its rows may add; 0 if it shows that there are none.
    """

    interval: float
    rounded: float
    skipped: float

    def is_slower_than(self, sample_time: float) -> bool:
        """Say whether the log skips samples of a controller with this period."""
        return self.interval > _UNEVEN * sample_time


def unseen_travel(
    stated: Stated, x: Point, columns: Log, signals: Signals, ends: Array
) -> Unseen | None:
    """Return `None` if the log shows that it skips samples. `columns` are its own, with NaN."""
    times = columns["time"][np.isfinite(columns["output"])]
    seen = signals.output.is_seen
    if len(times) >= (1 - _MOST_UNLOGGED) * seen.sum():
        time = signals.time
        table = np.array([signals.setpoint, signals.measurement.values, signals.output.values])
        is_seen = seen & signals.measurement.is_seen
    else:  # Each tag has rows of its own, or is logged only on a change.
        time = times
        table = np.array([_nearest(columns, name, time) for name in _SIGNALS])
        is_seen = np.ones(len(time), dtype=bool)
        intervals = np.diff(time)
        if len(time) < _LEAST_ROWS or intervals.mean() > _UNEVEN * np.quantile(intervals, 0.25):
            return None
    is_free = is_seen & (ends[0] < table[2]) & (table[2] < ends[1])
    rows = _rows_to_judge(table)
    interval = float(np.diff(time).mean())
    step = rounding_of(table[2, is_free])
    rounded, flicker = _below_rounding(table[2], is_free, step)
    if len(rows) < _LEAST_ROWS:
        return Unseen(interval, rounded, UNBOUNDED)
    if sliding_window_view(is_free[rows], _WINDOW).all(axis=1).sum() < _LEAST_ROWS:
        return Unseen(interval, rounded, UNBOUNDED)
    gains, memory = _action(stated, x, signals, float(np.diff(time[rows]).mean()))
    is_whole = _has_every_sample(time[rows], table[:, rows], is_free[rows], gains, memory)
    if is_whole is None:
        # Jitter that arose in the logger blurs the law. If the controller saw it, this fits worse.
        steady = np.array([without_jitter(table[0]), table[1], table[2]])
        if _has_every_sample(time[rows], steady[:, rows], is_free[rows], gains, memory):
            return Unseen(interval, rounded, 0.0)
        derivative = min(
            abs(gains.kd) * _FASTER / interval, (stated.derivative_filter or 5) * abs(gains.kp)
        )
        noise = max(
            _zigzag(table[2]),
            abs(gains.kp) * _zigzag(table[1, is_free]),
            _white_travel(table[2, is_free]),
            (abs(gains.kp) + derivative) * _white_travel(table[1, is_free]),
        )
        return Unseen(interval, rounded, (_FASTER - 1) * (noise + flicker))
    return Unseen(interval, rounded, 0.0) if is_whole else None


def _action(stated: Stated, x: Point, signals: Signals, dt: float) -> tuple[Gains, float]:
    """Return a controller's gains, and what a unit error between two rows leaves in the second."""
    if stated.controller is None:
        gains = stated.gains(x)
        lag = abs(gains.kd / gains.kp) / (stated.derivative_filter or 5) if gains.kp else 0.0
        derivative = abs(gains.kd) * (dt / 2) / (lag + dt / 2) ** 2
        return gains, float(max(abs(gains.ki) * dt / 2, derivative))
    step = stated.controller(dt=dt, **x)
    size = 1e-3 * np.ptp(signals.measurement.values)
    pulse = [np.squeeze(step(0.0, np.array(-error * size))) / size for error in (0, 1, 0, 0)]
    _, now, after, later = map(float, pulse)
    kd = 0.0 if np.isclose(after, later, rtol=1e-6, atol=0) else (later - after) * dt
    return Gains(now, later / dt, kd, may_interact=False), abs(after) / 2


def _has_every_sample(
    time: Array, table: Array, is_free: Array, gains: Gains, memory: float
) -> bool | None:
    """Return `None` if the `3 x n` signals cannot tell. `memory` is as `_action` gives it."""
    is_usable = sliding_window_view(is_free, _WINDOW).all(axis=1)
    windows = sliding_window_view(table, _WINDOW, axis=1)[:, is_usable]
    left, rounding, usual = _unexplained(windows)
    intervals = np.diff(time)
    dt = float(intervals.mean())
    # A controller that reads its clock acts on uneven times.
    unevenness = np.clip(intervals.std() / dt, *_UNEVENNESS)
    rounding = max(rounding, 1e-6 * np.ptp(table[2]))
    if left > max(_MARGIN * rounding, (_UNEXPLAINED + 2 * unevenness) * usual):
        # The fit underrates the gain on a measurement whose rounding hides its noise.
        hidden = 2 * (abs(gains.kp) + abs(gains.kd) / dt) * _rounding_sd(windows[1])
        return None if left < hidden else False
    # An output that mostly stands at one rounded value is explained only to within that rounding.
    blur = max(left, _rounding_sd(windows[2]))
    mark = memory * max(_white_sd(table[1]), float(np.abs(np.diff(table[1], 6)).mean()) / 50)
    # In a log of few rows the signal passes for noise, and inflates the mark.
    if blur < 0.1 * mark and left <= _MARGIN * rounding:
        return True
    is_exact = blur < _FAINT * mark
    if gains.ki and not gains.kd:
        timing = abs(gains.ki) * dt * unevenness * np.median(np.abs(table[0] - table[1]))
        if left > max(_MARGIN * rounding, _FAINT * mark + 2 * timing):
            return False
        return _by_integral(table, is_free, gains, dt, mark, is_exact=is_exact)
    return True if is_exact else None


def _zigzag(values: Array) -> float:
    """Return about the travel that is noise's: twice the lesser change at each quick turn."""
    rows = np.flatnonzero(np.diff(values))
    changes = np.diff(values)[rows]
    is_turn = (changes[1:] * changes[:-1] < 0) & (np.diff(rows) < _LONG_HOLD)
    sizes = np.abs(changes)
    turns = np.sort(np.minimum(sizes[1:], sizes[:-1])[is_turn])
    return 2 * float(turns[:-_KICKS].sum())


def _white_travel(values: Array) -> float:
    """Return the travel of a signal's white noise alone, less its rounding.

    Between rows that are far apart a drift outruns the noise, which then makes no zigzag.
    """
    variance = max(_white_sd(values) ** 2 - _rounding_sd(values) ** 2, 0.0)
    mean_change = 2 * (variance / np.pi) ** 0.5
    return float(mean_change * len(values))


def _below_rounding(output: Array, is_free: Array, step: float) -> tuple[float, float]:
    """Return the most travel that hides where a rounded output stands still, and the likely.

    While a signal drifts through whole steps, its rounded travel is on average its own. So the
    last such drift bounds the travel in a row, and its flicker shows how much of that is noise.
    """
    edges = np.flatnonzero(np.diff(output, prepend=np.nan, append=np.nan))
    holds = np.diff(edges)
    still = int(holds[(holds >= _LONG_HOLD) & is_free[edges[:-1]]].sum())
    if not step or not still:
        return 0.0, 0.0
    most = _MOST_HIDDEN * step
    likely = 0.0
    levels = np.rint((output - output[-1]) / step)
    for near in (0.5, 1.5):  # At its end it may flicker between two values.
        first = int(np.flatnonzero(np.abs(levels) > near + 2).max(initial=-1))
        if first < 0:
            continue
        stop = int(np.flatnonzero(np.abs(levels) > near).max()) + 1
        drift = output[first : stop + 1]
        most = min(most, float(np.abs(np.diff(drift)).sum()) / (stop - first))
        likely = max(likely, _zigzag(drift) / (stop - first))
    return most * still, float(np.clip(likely, most / 3, most)) * still


def held_rows(output: Array) -> int:
    """Return for how many rows a moving output nearly always holds each of its values."""
    holds = np.diff(np.flatnonzero(np.diff(output)))
    if len(holds) < _LEAST_ROWS // 3:
        return 1
    return int(np.quantile(holds, 0.05, method="lower"))


def _nearest(columns: Log, name: str, times: Array) -> Array:
    """Return the numbers of a column that were logged nearest to some times."""
    rows = np.flatnonzero(np.isfinite(columns[name]))
    places = np.interp(times, columns["time"][rows], np.arange(len(rows)))
    return columns[name][rows[np.rint(places).astype(int)]]


def _rows_to_judge(table: Array) -> Array:
    """Return rows around the first move. A controller may be slower than its logger."""
    _, measurement, output = table
    has_moved = np.abs(measurement - measurement[0]) > np.ptp(measurement) / 4
    first = max(int(has_moved.argmax()) - _MOST_ROWS // 4, 0)
    stride = held_rows(output)
    phase = np.bincount((np.flatnonzero(np.diff(output)) + 1 - first) % stride, minlength=1)
    return np.arange(first + phase.argmax(), len(output), stride)[:_MOST_ROWS]


def _unexplained(windows: Array) -> tuple[float, float, float]:
    """Fit any linear law to `3 x n x w` set points, measurements and outputs.

    Return the sd of what it leaves, of what the log's rounding would, and of the output's changes.
    """
    windows = windows - windows[:, -1:, -1:]
    terms = np.column_stack([*windows, np.ones(windows.shape[1])])
    newest = 3 * _WINDOW - 1
    outputs = terms[:, newest]
    terms = np.delete(terms, newest, axis=1)
    is_kept = np.ones(len(terms), dtype=bool)
    for _ in range(3):  # A few rows may hold a clamp of the integral, or a false value.
        factors = np.linalg.lstsq(terms[is_kept], outputs[is_kept], rcond=1e-10)[0]
        errors = np.abs(outputs - terms @ factors)
        is_kept = errors <= 6 * np.median(errors)
    factors = np.insert(factors[:-1], newest, -1).reshape(3, _WINDOW)
    weights = np.linalg.norm(factors, axis=1)
    weights[0] = weights[:2].min()  # A smooth set point leaves its own factors open.
    jitter = _MARGIN * _white_sd(windows[0, :, -1])  # Its noise need not be normal.
    sds = [jitter, _rounding_sd(windows[1]), _rounding_sd(windows[2])]
    rounding = np.linalg.norm(weights * sds)
    changes = np.abs(windows[2, :, -1] - windows[2, :, -2])
    # The fit takes up a share of the errors.
    spare = 1 - np.linalg.matrix_rank(terms) / len(terms)
    return (
        1.48 * float(np.median(errors)) / spare,
        float(rounding),
        1.48 * float(np.median(changes)),
    )


def _white_sd(values: Array) -> float:
    """Return the sd of white noise, from differences so high that a smooth signal drops out."""
    return float(np.median(np.abs(np.diff(values, 6)))) / (0.67 * 924**0.5)


def _rounding_sd(values: Array) -> float:
    return rounding_of(values) / 12**0.5


def _by_integral(
    table: Array, is_free: Array, gains: Gains, dt: float, mark: float, *, is_exact: bool
) -> bool | None:
    """Say whether a PI controller's integral holds the logged errors alone; `None` if unclear.

    From row to row it adds the last error or the present one. Samples between add some of each,
    and their noise makes it wander by `mark` in each row. A log that `is_exact` enough to show
    that mark passes, unless its integral holds some of each error.
    """
    setpoint, measurement, output = table
    error = setpoint - measurement
    stretches = np.cumsum(~is_free | (np.abs(np.diff(setpoint, prepend=0)) > np.ptp(error) / 50))
    is_usable = is_free & (np.arange(len(error)) >= 2)
    is_usable[1:] &= stretches[1:] == stretches[:-1]
    changes = np.diff(measurement, prepend=measurement[0])
    columns = np.column_stack(
        [
            output - gains.kp * error,
            -gains.ki * dt * measurement,
            np.cumsum(error) - error,
            setpoint,
            changes,
        ]
    )[is_usable]
    # Each stretch has an integral of its own.
    _, numbers, counts = np.unique(stretches[is_usable], return_inverse=True, return_counts=True)
    for column in columns.T:
        column -= (np.bincount(numbers, column) / counts)[numbers]
    spare = len(columns) - len(counts) - columns.shape[1]
    if spare < 1:
        return None
    others = columns[:, 2:]
    left, present = (columns[:, :2] - others @ np.linalg.lstsq(others, columns[:, :2])[0]).T
    power = present @ present
    share = left @ present / power
    left = left - share * present
    inside = min(share, 1 - share)
    if abs(inside) < _EXACT and np.linalg.norm(left) < _EXACT * power**0.5:
        return True  # No skipped sample could leave the integral so exact.
    # The same rounding is in both, which may shift the share.
    rounding = _rounding_sd(measurement)
    shift = abs(gains.kp * gains.ki) * dt * len(left) * rounding**2 / (2 * power)
    doubt = np.linalg.norm(left) / (power * spare) ** 0.5 + shift
    # Rounding is random, and so averages out, only if the noise is larger.
    is_noisy = _white_sd(measurement) > 3 * rounding
    if inside > max(_BETWEEN, 3 * doubt):
        # The trapezoidal rule also adds half of each error.
        is_trapezoidal = abs(share - 0.5) < max(3 * doubt, 0.01)
        return False if is_noisy and not is_trapezoidal else None
    if is_exact and inside <= _BETWEEN:
        return True
    if not is_noisy:
        return None
    means = [part.mean() for part in np.array_split(left, min(_PARTS, len(left)))]
    if np.std(means) < 0.05 * mark * (len(left) / len(counts)) ** 0.5:
        return True
    wander = mark * np.linalg.norm(np.cumsum(present)) / power
    return True if abs(inside) + 2.5 * (doubt + wander) < _LEAST_SHARE else None

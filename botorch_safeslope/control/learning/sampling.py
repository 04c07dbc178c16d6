"""Bounds the travel that a log hides: between its rows, and below its last digit.

What a controller took in between two rows leaves its mark on the second: as a change of the output
that the logged signals do not explain, and as a sum in the integral. A log shows that it has every
sample only if it is exact enough for such a mark to show.

Notation: a `table` is `3 x t`, with the set point, the measurement and the output in `t` rows. A
row `is_free` if it was logged, and its output is not clipped. `mark` is the sd by which one skipped
sample's noise would move the output. `windows` are `n` stretches of `w` rows of a table.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.measuring import UNBOUNDED
from botorch_safeslope.control.learning.moves import without_jitter
from botorch_safeslope.control.learning.signals import (
    Signals,
    robust_sd,
    rounding_of,
    sd_of_rounding,
)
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
_COUNT_SDS = 2
_USUAL_FILTER = 5  # Stands for a `derivative_filter` that was not given.
_MEDIAN_SIXTH_DIFFERENCE = 0.67 * 924**0.5  # Of white noise, in its sd. 924 is 12 choose 6.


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
    at_outputs = _at_outputs(columns, signals)
    if at_outputs is None:
        return None
    time, table, is_seen = at_outputs
    setpoint, measurement, output = table
    is_free = is_seen & (ends[0] < output) & (output < ends[1])
    interval = float(np.diff(time).mean())
    step = rounding_of(output[is_free])
    rounded, flicker = _below_rounding(output, is_free, step)

    rows = _rows_to_judge(table)
    if len(rows) < _LEAST_ROWS or _is_free_window(is_free[rows]).sum() < _LEAST_ROWS:
        return Unseen(interval, rounded, skipped=UNBOUNDED)
    dt = float(np.diff(time[rows]).mean())
    gains, memory = _action(stated, x, signals, dt)
    has_every_sample = _has_every_sample(time[rows], table[:, rows], is_free[rows], gains, memory)
    if has_every_sample is not None:
        return Unseen(interval, rounded, skipped=0.0) if has_every_sample else None

    # Jitter that arose in the logger blurs the law. If the controller saw it, this fits worse.
    steady = np.array([without_jitter(setpoint), measurement, output])
    if _has_every_sample(time[rows], steady[:, rows], is_free[rows], gains, memory):
        return Unseen(interval, rounded, skipped=0.0)
    noise_travel = _noise_travel(stated, gains, table, is_free, interval)
    return Unseen(interval, rounded, skipped=(_FASTER - 1) * (noise_travel + flicker))


def _at_outputs(columns: Log, signals: Signals) -> tuple[Array, Array, Array] | None:
    """Return the outputs' times, the table there, and which of its rows were logged.

    Return `None` if much of the output is missing, or if it has few or uneven rows of its own.
    """
    time = columns["time"][np.isfinite(columns["output"])]
    is_seen = signals.output.is_seen
    if _share_of_outages(is_seen) > _MOST_UNLOGGED:
        return None
    if len(time) >= (1 - _MOST_UNLOGGED) * is_seen.sum():
        table = np.array([signals.setpoint, signals.measurement.values, signals.output.values])
        return signals.time, table, is_seen & signals.measurement.is_seen
    # Each tag has rows of its own, or is logged only on a change.
    intervals = np.diff(time)
    if len(time) < _LEAST_ROWS or intervals.mean() > _UNEVEN * np.quantile(intervals, 0.25):
        return None
    table = np.array([_nearest(columns, name, time) for name in _SIGNALS])
    return time, table, np.ones(len(time), dtype=bool)


def _share_of_outages(is_seen: Array) -> float:
    """Return the share of the samples that have no logged one beside them."""
    has_neighbour = np.convolve(is_seen, np.ones(3), "same") > 0
    return 1 - float(has_neighbour.mean())


def _is_free_window(is_free: Array) -> Array:
    """Say for each window whether all its rows are free."""
    windows = sliding_window_view(is_free, _WINDOW)
    return np.all(windows, axis=1)


def _noise_travel(
    stated: Stated, gains: Gains, table: Array, is_free: Array, interval: float
) -> float:
    """Return the largest of four estimates of the logged travel that noise causes."""
    _, measurement, output = table
    kp = abs(gains.kp)
    unfiltered = abs(gains.kd) * _FASTER / interval
    filtered = (stated.derivative_filter or _USUAL_FILTER) * kp
    derivative_gain = min(unfiltered, filtered)
    return max(
        _zigzag(output),
        kp * _zigzag(measurement[is_free]),
        _white_travel(output[is_free]),
        (kp + derivative_gain) * _white_travel(measurement[is_free]),
    )


def _action(stated: Stated, x: Point, signals: Signals, dt: float) -> tuple[Gains, float]:
    """Return a controller's gains, and what a unit error between two rows leaves in the second."""
    if stated.controller is None:
        gains = stated.gains(x)
        td = abs(gains.kd / gains.kp) if gains.kp else 0.0
        lag = td / (stated.derivative_filter or _USUAL_FILTER)
        derivative = abs(gains.kd) * (dt / 2) / (lag + dt / 2) ** 2
        integral = abs(gains.ki) * dt / 2
        return gains, float(max(integral, derivative))

    # The user's controller is read as a PID, from its answer to a small pulse of the error.
    step = stated.controller(dt=dt, **x)
    size = 1e-3 * np.ptp(signals.measurement.values)
    pulse = [np.squeeze(step(0.0, np.array(-error * size))) / size for error in (0, 1, 0, 0)]
    _, now, after, later = map(float, pulse)
    kd = 0.0 if np.isclose(after, later, rtol=1e-6, atol=0) else (later - after) * dt
    return Gains(now, later / dt, kd, may_interact=False), abs(after) / 2


def _has_every_sample(
    time: Array, table: Array, is_free: Array, gains: Gains, memory: float
) -> bool | None:
    """Return `None` if the table cannot tell. `memory` is as `_action` gives it."""
    setpoint, measurement, output = table
    windows = sliding_window_view(table, _WINDOW, axis=1)[:, _is_free_window(is_free)]
    _, measurement_windows, output_windows = windows
    residual_sd, rounding_sd, change_sd = _unexplained(windows)
    by_rounding = _MARGIN * max(rounding_sd, _EXACT * np.ptp(output))

    # A controller that reads its clock acts on uneven times.
    intervals = np.diff(time)
    dt = float(intervals.mean())
    unevenness = np.clip(intervals.std() / dt, *_UNEVENNESS)
    by_clock = (_UNEXPLAINED + 2 * unevenness) * change_sd
    if residual_sd > max(by_rounding, by_clock):
        # The fit underrates the gain on a measurement whose rounding hides its noise.
        gain = abs(gains.kp) + abs(gains.kd) / dt
        by_hidden_noise = 2 * gain * _rounding_sd(measurement_windows)
        return None if residual_sd < by_hidden_noise else False

    # An output that mostly stands at one rounded value is explained only to within that rounding.
    resolution = max(residual_sd, _rounding_sd(output_windows))
    # Noise that touches few rows has no median, but it has a mean.
    sparse_noise_sd = float(np.abs(np.diff(measurement, 6)).mean()) / 50
    mark = memory * max(_white_sd(measurement), sparse_noise_sd)
    # In a log of few rows the signal passes for noise, and inflates the mark.
    if resolution < 0.1 * mark and residual_sd <= by_rounding:
        return True

    is_exact = resolution < _FAINT * mark
    if gains.ki and not gains.kd:
        usual_error = np.median(np.abs(setpoint - measurement))
        timing = abs(gains.ki) * dt * unevenness * usual_error
        if residual_sd > max(by_rounding, _FAINT * mark + 2 * timing):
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
    is_still = (holds >= _LONG_HOLD) & is_free[edges[:-1]]
    still = int(holds[is_still].sum())
    if not step or not still:
        return 0.0, 0.0
    most = _MOST_HIDDEN * step
    likely = 0.0
    levels = np.rint((output - output[-1]) / step)
    for near in (0.5, 1.5):  # At its end it may flicker between two values.
        first = int(np.flatnonzero(np.abs(levels) > near + 2).max(initial=-1))
        if first < 0:
            continue
        # It ends on arrival. A signal that rests in the middle of a step seldom flickers.
        stop = first + int((np.abs(levels[first:]) < near).argmax())
        drift = output[first : stop + 1]
        steps = float(np.abs(np.diff(drift)).sum()) / step
        # A few steps are a count, whose sd is its root.
        most_steps = steps + _COUNT_SDS * steps**0.5
        most = min(most, most_steps * step / (stop - first))
        likely = max(likely, _zigzag(drift) / (stop - first))
    likely = float(np.clip(likely, most / 3, most))
    return most * still, likely * still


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
    changed_rows = np.flatnonzero(np.diff(output)) + 1
    phases = (changed_rows - first) % stride
    usual_phase = np.bincount(phases, minlength=1).argmax()
    return np.arange(first + usual_phase, len(output), stride)[:_MOST_ROWS]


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
    changes = windows[2, :, -1] - windows[2, :, -2]
    # The fit takes up a share of the errors.
    share_left = 1 - np.linalg.matrix_rank(terms) / len(terms)
    residual_sd = float(robust_sd(errors)) / share_left
    return residual_sd, float(rounding), float(robust_sd(changes))


def _white_sd(values: Array) -> float:
    """Return the sd of white noise, from differences so high that a smooth signal drops out."""
    return float(np.median(np.abs(np.diff(values, 6)))) / _MEDIAN_SIXTH_DIFFERENCE


def _rounding_sd(values: Array) -> float:
    return sd_of_rounding(rounding_of(values))


def _by_integral(
    table: Array, is_free: Array, gains: Gains, dt: float, mark: float, *, is_exact: bool
) -> bool | None:
    """Say whether a PI controller's integral holds the logged errors alone; `None` if unclear.

    From row to row it adds the last error or the present one. Samples between add some of each,
    and their noise makes it wander by `mark` in each row. A log that `is_exact` enough to show
    that mark passes, unless its integral holds some of each error. The regression is

        integral = share * present + residuals
    """
    _, measurement, _ = table
    columns, stretches = _integral_columns(table, is_free, gains, dt)
    degrees_of_freedom = len(columns) - stretches - columns.shape[1]
    if degrees_of_freedom < 1:
        return None
    wanted, others = np.hsplit(columns, [2])
    explained = others @ np.linalg.lstsq(others, wanted)[0]
    integral, present = (wanted - explained).T
    power = present @ present
    share = integral @ present / power
    residuals = integral - share * present
    residual_norm = np.linalg.norm(residuals)
    inside = min(share, 1 - share)  # How far the share lies inside the range from 0 to 1.
    if abs(inside) < _EXACT and residual_norm < _EXACT * power**0.5:
        return True  # No skipped sample could leave the integral so exact.

    # The same rounding is in both, which may shift the share.
    rows = len(residuals)
    rounding_sd = _rounding_sd(measurement)
    bias = abs(gains.kp * gains.ki) * dt * rows * rounding_sd**2 / (2 * power)
    share_sd = residual_norm / (power * degrees_of_freedom) ** 0.5 + bias
    # Rounding is random, and so averages out, only if the noise is larger.
    is_noisy = _white_sd(measurement) > 3 * rounding_sd
    if inside > max(_BETWEEN, 3 * share_sd):
        # The trapezoidal rule also adds half of each error.
        is_trapezoidal = abs(share - 0.5) < max(3 * share_sd, 0.01)
        return False if is_noisy and not is_trapezoidal else None
    if is_exact and inside <= _BETWEEN:
        return True
    if not is_noisy:
        return None

    # Skipped samples would make the integral a random walk within each stretch.
    parts = np.array_split(residuals, min(_PARTS, rows))
    means = [part.mean() for part in parts]
    if np.std(means) < 0.05 * mark * (rows / stretches) ** 0.5:
        return True
    sd_by_walk = mark * np.linalg.norm(np.cumsum(present)) / power
    most_inside = abs(inside) + 2.5 * (share_sd + sd_by_walk)
    return True if most_inside < _LEAST_SHARE else None


def _integral_columns(table: Array, is_free: Array, gains: Gains, dt: float) -> tuple[Array, int]:
    """Return the `r x 5` columns of that regression, and the number of stretches in its rows.

    The columns are the integral, the present error's part in it, and three other causes. A stretch
    ends at a step of the set point or a row that is not free. Each has an integral of its own, so
    its means are taken out.
    """
    setpoint, measurement, output = table
    error = setpoint - measurement
    is_step = np.abs(np.diff(setpoint, prepend=0)) > np.ptp(error) / 50
    stretches = np.cumsum(~is_free | is_step)
    is_usable = is_free.copy()
    is_usable[:2] = False
    is_usable[1:] &= stretches[1:] == stretches[:-1]

    integral = output - gains.kp * error
    present = -gains.ki * dt * measurement
    past_errors = np.cumsum(error) - error
    changes = np.diff(measurement, prepend=measurement[0])
    columns = np.column_stack([integral, present, past_errors, setpoint, changes])[is_usable]
    _, numbers, counts = np.unique(stretches[is_usable], return_inverse=True, return_counts=True)
    for column in columns.T:
        means = np.bincount(numbers, column) / counts
        column -= means[numbers]
    return columns, len(counts)

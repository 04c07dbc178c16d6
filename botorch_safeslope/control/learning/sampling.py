"""Says whether a log has every sample of its controller. If not, it hides some of the travel.

What a controller took in between two rows leaves its mark on the second: as a change of the output
that the logged signals do not explain, and as a sum in the integral.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.gains import Gains
from botorch_safeslope.control.learning.signals import Signals
from botorch_safeslope.simulation.learner import Log

_SIGNALS = ("setpoint", "measurement", "output")
_WINDOW = 5  # In rows. A PID with two filters and a late output reaches back over no more.
_MOST_ROWS = 5_000
_LEAST_ROWS = 30
_MARGIN = 1.5  # On what rounding explains.
_UNEXPLAINED = 0.02  # As a share of the output's usual change from row to row.
_MOST_UNLOGGED = 0.1  # The share of the outputs that may be only held or bridged.
_UNEVEN = 1.1  # The mean interval of outputs that are all logged, in the usual one.
_MOST_PARTS = 20  # Values that are further apart than so many steps of rounding have next to none.
_UNEVENNESS = (0.002, 0.05)  # The least and the most sd of the sample time, as a share of it.
_BETWEEN = 0.15  # How far from 0 and 1 the present error's share in the integral must lie.


def has_every_sample(columns: Log, signals: Signals, gains: Gains | None, ends: Array) -> bool:
    """`columns` are the log's own, with NaN. `gains` is `None` for a controller of the user's."""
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
            return False
    rows = _rows_to_judge(table)
    if len(rows) < _LEAST_ROWS:
        return False
    table = table[:, rows]
    is_free = is_seen[rows] & (ends[0] < table[2]) & (table[2] < ends[1])
    is_usable = sliding_window_view(is_free, _WINDOW).all(axis=1)
    windows = sliding_window_view(table, _WINDOW, axis=1)[:, is_usable]
    if windows.shape[1] < _LEAST_ROWS:
        return False
    left, rounding, usual = _unexplained(windows)
    intervals = np.diff(time[rows])
    dt = float(intervals.mean())
    # A controller that reads its clock acts on uneven times.
    unevenness = np.clip(intervals.std() / dt, *_UNEVENNESS)
    if left > max(_MARGIN * rounding, (_UNEXPLAINED + 2 * unevenness) * usual):
        return False
    if gains is None or gains.kd or not gains.ki:
        return True
    # A single sample between two rows would leave half of this noise in the integral.
    noise = abs(gains.ki) * dt * _white_sd(table[1])
    if left < 0.05 * noise:
        return True
    timing = abs(gains.ki) * dt * unevenness * np.median(np.abs(table[0] - table[1]))
    if left > max(_MARGIN * rounding, 0.2 * noise + 2 * timing):
        return False
    return not _integrates_between_rows(table, is_free, gains, dt)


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
    """Return the sd of the error of rounding. The last digit may vary with a number's size."""
    levels = np.unique(values)
    gaps = np.diff(levels[len(levels) // 4 : len(levels) - len(levels) // 4])
    if not len(gaps):
        return 0.0
    gaps = gaps[gaps <= np.median(gaps)]
    for parts in range(1, _MOST_PARTS):
        step = gaps.min() / parts
        if np.mean(np.abs(gaps / step - np.rint(gaps / step)) < 0.1) > 0.9:
            return float(step) / 12**0.5
    return 0.0


def _integrates_between_rows(table: Array, is_free: Array, gains: Gains, dt: float) -> bool:
    """Say whether a PI controller's integral holds a part of the present error.

    From row to row it adds the last error or the present one. Samples between add some of each.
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
        return False
    others = columns[:, 2:]
    left, present = (columns[:, :2] - others @ np.linalg.lstsq(others, columns[:, :2])[0]).T
    share = left @ present / (present @ present)
    doubt = np.linalg.norm(left - share * present) / np.linalg.norm(present) / spare**0.5
    return bool(min(share, 1 - share) > max(_BETWEEN, 3 * doubt))

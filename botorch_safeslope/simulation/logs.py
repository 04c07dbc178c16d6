"""The signals of one test, from a user's simulator or from the rig."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.learner import Log

MOST_SIGNALS = 30
FEWEST_SAMPLES = 10
_KEPT_SAMPLES = 1000
_KEPT_SPANS = 3  # Of the simulator's test, since a log may begin well before its own.
_PREFIX = "signal "
_SPIKE = 3.0  # In ranges of the signal.
_NO_VALUE_MARKS = (999, 999.9, 999.25, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535)
_HUGE_MARK = 1e30
_RANGE_OF_NOISE = 9.0  # In standard deviations. That of 1,000 samples is about 6.5.
_ONSET = 0.1  # The share of its range by which a signal has moved when its test has begun.


class SimulatedLog(NamedTuple):
    """One run's `t` times, which count from 0, and by name its `t` values."""

    time: Array
    signals: Mapping[str, Array]


# Stands for the log of a run that blew up, and gave none.
UNSTABLE = SimulatedLog(np.zeros(1), {})


class Layout(NamedTuple):
    """What a simulator's logs hold: the names of their signals, their length and their step."""

    names: tuple[str, ...]
    span: float
    step: float

    @classmethod
    def of(cls, log: SimulatedLog) -> Layout:
        """Return the layout of one log."""
        return cls(tuple(log.signals), float(log.time[-1]), float(np.median(np.diff(log.time))))


def simulated_logs(given: Any, count: int) -> list[SimulatedLog]:
    """Check what a simulator returned under "log" for `count` runs, and return one log for each."""
    columns = dict(given) if hasattr(given, "keys") else {}
    if "time" not in columns or not 2 <= len(columns) <= MOST_SIGNALS + 1:
        raise SimulatorError(
            f'The simulator\'s log must be a dict of "time" and 1 to {MOST_SIGNALS} signals, such '
            f'as {{"time": t, "position": y}}; got {list(columns) or given!r:.80}.'
        )
    arrays = {str(name): _as_signal(name, values) for name, values in columns.items()}
    time = arrays.pop("time")
    length = time.shape[-1]
    for name, values in {"time": time, **arrays}.items():
        is_shared = values.shape == (length,) and (count == 1 or name == "time")
        if not is_shared and values.shape != (count, length):
            raise SimulatorError(
                f"In the simulator's log, {name} has the shape {values.shape}, beside {length} "
                f"times. It must have one value for each time, in a row for each of {count} runs."
            )
    if length < FEWEST_SAMPLES or not (np.diff(time) > 0).all():
        raise SimulatorError(
            f"The time of the simulator's log must rise, over at least {FEWEST_SAMPLES} samples."
        )
    times = np.broadcast_to(time - time[..., :1], (count, length))
    rows = {name: values.reshape(count, length) for name, values in arrays.items()}
    return [
        SimulatedLog(times[run], {name: values[run] for name, values in rows.items()})
        for run in range(count)
    ]


def _as_signal(name: str, values: Any) -> Array:
    values = _with_nan(values)
    try:
        return np.atleast_1d(as_array(values, f"In the simulator's log, {name}", finite=False))
    except (TypeError, ValueError) as error:
        raise SimulatorError(str(error)) from None


def _with_nan(values: Any) -> Any:
    """JSON has no NaN, so a command writes null where a run blew up."""
    if isinstance(values, list):
        return [_with_nan(value) for value in values]
    return np.nan if values is None else values


def read_rig_log(given: Any, layout: Layout) -> Log:
    """Return what is kept of a rig's log: for each signal that the simulator has too, `2 x n`.

    The rows are the times and the values of up to 1,000 samples. Gaps and spikes are left out.

    Raises:
        ValueError: If the two logs share no signal that moves, or no stretch of time.
    """
    from botorch_safeslope.tables.logs import read_log  # The quick commands do without it.

    headers = {name: name for name in ("time", *layout.names)}
    columns = read_log(given, headers, optional=layout.names)
    time = columns.pop("time")
    if not columns:
        raise ValueError(
            f"The log has none of the simulator's signals: {', '.join(layout.names)}. Give its "
            "columns those names."
        )
    is_brief = time[-1] < (FEWEST_SAMPLES - 1) * layout.step
    if is_brief or (time <= layout.span).sum() < FEWEST_SAMPLES:
        raise ValueError(
            f"The log and the simulator's share fewer than {FEWEST_SAMPLES} samples: this one has "
            f"{len(time)} over a time of {time[-1]:.4g}, and that one lasts {layout.span:.4g}. "
            "Give both times the same unit."
        )
    believed = {name: _believed(time, values) for name, values in columns.items()}
    onsets = [onset(*samples) for samples in believed.values() if _moves(samples)]
    first = max(min(onsets, default=0.0) - layout.span, 0.0)
    last = first + _KEPT_SPANS * layout.span
    kept = {}
    for name, samples in believed.items():
        is_near_test = (first <= samples[0]) & (samples[0] <= last)
        if _moves(samples[:, is_near_test]):
            kept[_PREFIX + name] = _thinned(samples[:, is_near_test])
    if not kept:
        raise ValueError(
            f"Nothing moves in the log's {' or '.join(columns)}. Is it the log of a test?"
        )
    return kept


def signals_of(log: Log) -> dict[str, Array]:
    """Return the `2 x n` samples in a kept log, by signal."""
    return {name.removeprefix(_PREFIX): log[name] for name in log}


def has_signals(log: Log) -> bool:
    """Say whether a kept log was told to a user's simulator, and not to a learner."""
    return any(name.startswith(_PREFIX) for name in log)


def onset(time: Array, values: Array) -> float:
    """Return the time at which a signal has clearly left its first value."""
    noise = 1.5 * np.median(np.abs(np.diff(values)))
    has_moved = np.abs(values - values[0]) > _ONSET * np.ptp(values) + 4 * noise
    return float(time[has_moved.argmax()])


def _thinned(samples: Array) -> Array:
    stride = math.ceil(samples.shape[1] / _KEPT_SAMPLES)
    return samples[:, ::stride].copy()


def _moves(samples: Array) -> bool:
    """Say whether `2 x n` samples show more than noise, which any simulator would explain."""
    if samples.shape[1] < FEWEST_SAMPLES:
        return False
    values = _thinned(samples)[1]
    # For white noise, the median size of a second difference is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(values, 2))) / 1.65
    return bool(np.ptp(values) > _RANGE_OF_NOISE * noise)


def _believed(time: Array, values: Array) -> Array:
    """Return the `2 x n` samples that are neither gaps, marks such as -9999, nor lone spikes."""
    samples = np.array([time, values])[:, np.isfinite(values)]
    samples = samples[:, ~_is_mark(samples[1])]
    if samples.shape[1] < FEWEST_SAMPLES:
        return samples
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples[1], 2, "reflect"), 5)
    smooth = np.sort(windows, axis=1)[:, 2]
    return samples[:, np.abs(samples[1] - smooth) <= _SPIKE * np.ptp(smooth)]


def _is_mark(values: Array) -> Array:
    """Say which values are a logger's mark for "no value", and lie far from the others."""
    sizes = np.abs(values)
    is_suspect = np.isin(sizes, _NO_VALUE_MARKS) | (sizes >= _HUGE_MARK)
    others = values[~is_suspect]
    if not len(others):
        return is_suspect
    reach = np.ptp(others)
    is_far = (values < others.min() - reach) | (values > others.max() + reach)
    return is_suspect & is_far

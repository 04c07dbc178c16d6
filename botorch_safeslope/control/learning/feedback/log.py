"""Reads the log of one trial of state feedback, and holds what is kept of it.

There are `t` rows, `n` states and `k` inputs. A kept log has `states` and `inputs`; `gaps`, if
cells are missing; and, if it is long, sums over its later rows under names that begin `later_`.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.control.learning.flat_tops import is_at_end_of_range
from botorch_safeslope.errors import TooLargeError, warn
from botorch_safeslope.simulation.learner import Log
from botorch_safeslope.tables.logs import read_log

MAX_SAMPLES = 2_000_000
_KEPT_ROWS = 1_001
_LEAST_ROWS = 5
_LARGEST = 1e50  # A log ends where it passes this, so that its squares stay finite.
_CLOCK_ERROR = 0.03  # The share by which the log's sample time may differ from the design's.
_RUNAWAY = 1e4  # Past this many times its first size, a state teaches nothing more.
_IDLE = 0.05  # An input below this share of the feedback is off.
_PUSH = 10.0  # A push makes a state this many times as large as it was at rest.
_LARGEST_KEPT = _LARGEST**1.5  # The row that passes `_LARGEST` is clipped to this.
_GAP = 1.5  # In the usual intervals. A longer one skips a sample.
_SPIKE = 5  # A spike is this many times as large as its neighbours,
_SPIKE_IN_NOISE = 20  # plus this many times the usual leap.
_IGNORED = 10  # The feedback on a false spike would be this many times the largest input.
_NEARLY_CLIPPED = 0.9  # As a share of the limit. Noise keeps a clipped input from just reaching it.
_DRIVEN = 0.1  # A dither that is this share of the input drives the plant.


def column_names(states: int, inputs: int) -> list[str]:
    """Return "time", then "z1", "z2", ..., then "u1", "u2", ...."""
    return ["time", *(f"z{i + 1}" for i in range(states)), *(f"u{j + 1}" for j in range(inputs))]


def read_rows(
    given: Any, headers: Mapping[str, str], K: Array, dt: float | None
) -> tuple[Array, float | None]:
    """Return `t x (n + k)` states and inputs, with NaN in the gaps, and the time between rows."""
    time: Array | None
    if hasattr(given, "ntraces"):
        time, rows = _from_response(given, K)
    elif hasattr(given, "keys") and "states" in given and "z1" not in given:
        time, rows = _from_arrays(given, K)
    else:
        columns = read_log(given, headers, optional=["time"])
        time = columns.get("time")
        rows = np.column_stack([columns[name] for name in headers if name != "time"])
    interval = None
    if time is not None:
        rows = _on_samples(rows, time, dt)
        interval = float(time[-1] - time[0]) / (len(rows) - 1)
    if len(rows) > MAX_SAMPLES + 1:
        raise TooLargeError(f"A log may have up to {MAX_SAMPLES:,} samples, got {len(rows):,}.")
    states = K.shape[1]
    rows = _from_push(rows, states)
    rows = _from_switch_on(rows, K)
    _require_numbers(rows[:_KEPT_ROWS], states)
    rows = _until_overflow(rows)
    is_constant = np.nanmax(rows, axis=0) == np.nanmin(rows, axis=0)
    if is_constant[:states].all():
        raise ValueError("Nothing moves in this log. Start the plant away from rest.")
    return _without_spikes(rows, K), interval


def _require_numbers(rows: Array, states: int) -> None:
    is_known = ~np.isnan(rows)
    has_states = is_known[:, :states].all(axis=1)
    if has_states.sum() < _LEAST_ROWS:
        raise ValueError(f"The log must begin with {_LEAST_ROWS} or more rows of all its states.")
    is_input_logged = is_known[:, states:].any(axis=0)
    if not is_input_logged.all():
        raise ValueError("The log has no numbers for one of its inputs.")


def _until_overflow(rows: Array) -> Array:
    """Return the rows up to the first that overflows, or else up to the last that has a number."""
    is_empty = np.isnan(rows).all(axis=1)
    overflows = (np.abs(rows) > _LARGEST).any(axis=1)
    last = np.flatnonzero(~is_empty)[-1]
    last = np.flatnonzero(overflows).min(initial=last)
    count = max(last + 1, _LEAST_ROWS)
    return rows[:count].clip(-_LARGEST_KEPT, _LARGEST_KEPT)


def _from_arrays(given: Mapping[str, Any], K: Array) -> tuple[Array | None, Array]:
    if "inputs" not in given:
        raise ValueError(f"log must have 'states' and 'inputs', got {list(given)!r:.80}.")
    inputs, states = K.shape
    Z = _as_columns(given["states"], "states")
    U = _as_columns(given["inputs"], "inputs")
    if Z.shape[1:] != (states,) or U.shape not in ((len(Z) - 1, inputs), (len(Z), inputs)):
        raise ValueError(
            f"The log must have (T + 1) x {states} states and T x {inputs} inputs; got {Z.shape} "
            f"and {U.shape}. Is it transposed?"
        )
    if "time" not in given:
        return None, _side_by_side(Z, U)
    time = as_array(given["time"], "The log's time")
    if time.shape != (len(Z),):
        raise ValueError(f"The log has {len(Z)} rows of states, but times of shape {time.shape}.")
    return time, _side_by_side(Z, U)


def _as_columns(values: Any, name: str) -> Array:
    array = as_array(values, f"The log's {name}", finite=False)
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _side_by_side(Z: Array, U: Array) -> Array:
    """Return `[Z U]`. If the last state has no input, that is NaN."""
    missing = np.full((len(Z) - len(U), U.shape[1]), np.nan)
    return np.hstack([Z, np.vstack([U, missing])])


def _from_response(response: Any, K: Array) -> tuple[Array, Array]:
    """Read python-control's `TimeResponseData`, of the plant or of the closed loop."""
    if response.ntraces > 1:
        raise ValueError(f"The response has {response.ntraces} traces. Give one trial.")
    inputs, states = K.shape
    count = len(response.t)
    if response.nstates == states:
        Z = response.x.reshape(states, count).T
    elif response.noutputs == states:
        Z = response.y.reshape(states, count).T
    else:
        raise ValueError(
            f"The response has {response.nstates} states and {response.noutputs} outputs. One "
            f"or the other must be the design's {states} states."
        )
    if response.u is None or not response.u.any():  # The feedback is inside the system.
        return response.t, np.hstack([Z, -Z @ K.T])
    U = response.u.reshape(-1, count).T
    if U.shape[1] != inputs:
        raise ValueError(f"The response has {U.shape[1]} inputs, but the design has {inputs}.")
    return response.t, np.hstack([Z, U])


def _on_samples(rows: Array, time: Array, dt: float | None) -> Array:
    """Return the rows at their samples, with NaN at those that the log skips."""
    intervals = np.diff(time)
    if not len(intervals) or not (intervals > 0).all():
        raise ValueError("The log's time must rise from row to row. Give one trial, in its order.")
    usual = float(np.quantile(intervals, 0.5, method="lower"))
    log_dt = float(intervals[intervals < _GAP * usual].mean())
    if dt is not None and abs(log_dt / dt - 1) > _CLOCK_ERROR:
        raise ValueError(
            f"The log has a row every {log_dt:.4g}, but the design's dt is {dt:.4g}. Log each "
            "sample of the controller once, with the time in the unit of dt."
        )
    samples_between = np.round(intervals / log_dt).clip(min=1)
    places = np.append(0, np.cumsum(samples_between))
    if places[-1] > MAX_SAMPLES:
        raise TooLargeError(f"The log spans over {MAX_SAMPLES:,} samples. Is one time wrong?")
    spread = np.full((int(places[-1]) + 1, rows.shape[1]), np.nan)
    spread[places.astype(int)] = rows
    return spread


def _from_push(rows: Array, states: int) -> Array:
    """Leave out, and name, the rows at rest before a push that no input explains."""
    first = np.nan_to_num(rows[:_KEPT_ROWS]).clip(-_LARGEST, _LARGEST)
    if len(first) <= _LEAST_ROWS:
        return rows
    sizes = np.abs(first)
    largest_so_far = np.maximum.accumulate(sizes)
    bends = np.diff(first[:, :states], 2, axis=0)
    noise = 3 * np.median(np.abs(bends), axis=0)
    leaps = np.zeros((len(first), states), dtype=bool)
    leaps[1:] = sizes[1:, :states] > _PUSH * largest_so_far[:-1, :states]
    last_start = len(first) - _LEAST_ROWS
    for row in np.flatnonzero(leaps[: last_start + 1].any(axis=1)):
        z_before, u_before = np.split(largest_so_far[row - 1], [states])
        z_after, u_after = np.split(sizes[row : row + 3].max(axis=0), [states])
        z = sizes[row, :states]
        # A state that runs away goes on leaping, and one that was pushed does not.
        is_pushed = leaps[row] & (z > z_after / 3)
        push = z[is_pushed].max(initial=0)
        rest_band = np.maximum(z_after / _PUSH, np.minimum(noise, push / _PUSH))
        was_at_rest = (z_before <= rest_band).all()
        was_idle = u_before.max() <= u_after.max() / _PUSH
        was_logged = not np.isnan(rows[row - 1, :states]).any()
        if push > 0 and was_at_rest and was_idle and was_logged:
            warn(f"The log is at rest until a push at sample {row}, from 0. It is read from there.")
            return rows[row:]
    return rows


def _from_switch_on(rows: Array, K: Array) -> Array:
    """Leave out, and name, the first rows in which the inputs do not yet answer the states."""
    first = rows[:_KEPT_ROWS].clip(-_LARGEST, _LARGEST)
    Z, U = np.hsplit(first, [K.shape[1]])
    wanted = -Z @ K.T
    sizes = np.abs(U).max(axis=1)
    is_idle = sizes <= _IDLE * np.abs(wanted).max(axis=1)
    row = int(is_idle.argmin())
    if not 0 < row <= len(rows) - _LEAST_ROWS:
        return rows
    is_abrupt = sizes[:row].max() <= _IDLE * sizes[row]
    if not is_abrupt:
        return rows
    # An input that acts one way only is idle too, but then sets in the other way.
    if not U[row] @ wanted[row - 1] > 0:
        return rows
    warn(f"The log's controller is switched on at sample {row}, from 0. It is read from there.")
    return rows[row:]


def _without_spikes(rows: Array, K: Array) -> Array:
    """Leave out, and name, the states that leap for one row while the inputs ignore it."""
    states = K.shape[1]
    leaps = rows[1:-1] - (rows[:-2] + rows[2:]) / 2
    usual = np.median(np.abs(np.nan_to_num(leaps)), axis=0)
    around = np.maximum(np.abs(rows[:-2]), np.abs(rows[2:]))
    least_spike = _SPIKE * around + _SPIKE_IN_NOISE * usual
    is_leap = (np.abs(leaps) > least_spike)[:, :states]
    spikes = np.where(is_leap, leaps[:, :states], 0)
    feedback = np.abs(spikes @ K.T)
    largest_inputs = np.nanmax(np.abs(rows[:, states:]), axis=0)
    # An input that is clipped cannot follow, so only a leap far past its range is believed false.
    is_ignored = (feedback > _IGNORED * largest_inputs).any(axis=1)
    places, columns = np.nonzero(is_leap & is_ignored[:, None])
    if not len(places):
        return rows
    warn(
        f"The log's states leap for one sample at {(np.unique(places) + 1).tolist()!s:.80}, "
        "counted from 0, and its inputs do not follow. Those values are left out."
    )
    rows[places + 1, columns] = np.nan
    return rows


def kept_log(rows: Array, K: Array) -> Log:
    """Return the finite arrays to keep of `t x (n + k)` rows."""
    states = K.shape[1]
    first = rows[:_KEPT_ROWS]
    gaps = np.isnan(first)
    filled = np.nan_to_num(first)
    log = {"states": filled[:, :states], "inputs": filled[:, states:]}
    if gaps[-1, states:].all():
        log["inputs"] = log["inputs"][:-1]
        gaps[-1, states:] = False
    if gaps.any():
        log["gaps"] = gaps.astype(float)
    if len(rows) <= _KEPT_ROWS:
        return log
    whole = Run(rows, K)
    later = whole.filled[_KEPT_ROWS - 1 : -1]
    later_dither = whole.dither[_KEPT_ROWS - 1 :]
    later_gap = longest_stretch(~whole.is_seen[_KEPT_ROWS:])
    return log | {
        "later_rows": np.array([len(later)], dtype=float),
        "later_squares": later.T @ later,
        "later_peak": np.array([whole.peak]),
        "later_dither": np.sqrt((later_dither**2).mean(axis=0)),
        "later_flat_top": np.array([whole.has_flat_top], dtype=float),
        "later_end": whole.states[-1],
        "later_gap": np.array([later_gap], dtype=float),
    }


def longest_stretch(flags: Array) -> int:
    """Return the greatest number of true values in a row."""
    breaks = np.flatnonzero(np.concatenate([[True], ~flags, [True]]))
    return int(np.diff(breaks).max()) - 1


class Run:
    """The `t x (n + k)` rows of a trial with the gains `K`. Gaps are NaN.

    Attributes:
        later: The kept log's sums over further rows, without their prefix.
        is_seen: `t`: whether a row has all its values.
        has_states: `t`: whether it has all its states.
        states: `t x n`, with straight lines across the gaps.
        wanted: `t x k`: `-K z`.
    """

    def __init__(self, rows: Array, K: Array, later: Log | None = None) -> None:
        self.rows = rows
        self.K = K
        self.later = later or {}
        Z, self._logged = np.hsplit(rows, [K.shape[1]])
        self.is_seen = np.all(~np.isnan(rows), axis=1)
        self.has_states = np.all(~np.isnan(Z), axis=1)
        self.states = np.column_stack([_bridged(column) for column in Z.T])
        self.wanted = -self.states @ K.T

    @classmethod
    def of(cls, log: Log, K: Array) -> Run:
        """Return the run of a kept log."""
        rows = _side_by_side(log["states"], log["inputs"])
        if "gaps" in log:
            rows[log["gaps"] > 0] = np.nan
        prefix = "later_"
        later = {name.removeprefix(prefix): it for name, it in log.items() if prefix in name}
        return cls(rows, K, later)

    def later_count(self, name: str) -> int:
        """Return a whole number of `later`, or 0 if all rows were kept."""
        return int(self.later[name][0]) if name in self.later else 0

    @cached_property
    def ends(self) -> Array:
        """`2 x k`: the least and the greatest input where the log shows them clipped, else inf."""
        wanted = self.wanted[self.is_seen].T
        logged = self._logged[self.is_seen].T
        low = [-_ceiling(-want, -u) for want, u in zip(wanted, logged, strict=True)]
        high = [_ceiling(want, u) for want, u in zip(wanted, logged, strict=True)]
        return np.array([low, high])

    @cached_property
    def dither(self) -> Array:
        """`t x k`: the part of the inputs that is not the feedback's. It is zero where unknown."""
        low, high = self.ends
        is_clipped = (self.wanted > high) & (self._logged > _NEARLY_CLIPPED * high)
        is_clipped |= (self.wanted < low) & (self._logged < _NEARLY_CLIPPED * low)
        is_known = self.is_seen[:, None] & ~is_clipped
        return np.where(is_known, self._logged - self.wanted, 0)

    @cached_property
    def inputs(self) -> Array:
        """`t x k`, with the feedback's in the gaps."""
        return np.where(np.isnan(self._logged), self.wanted.clip(*self.ends), self._logged)

    @property
    def filled(self) -> Array:
        """`t x (n + k)`: the states and the inputs, without gaps."""
        return np.hstack([self.states, self.inputs])

    @property
    def peak(self) -> float:
        """The largest `|u|` that was logged."""
        inputs = np.append(self._logged, self.later.get("peak", 0))
        return float(np.nanmax(np.abs(inputs)))

    @cached_property
    def roughness(self) -> Array:
        """`n`: the sd of white noise that would make the quieter half of the log as rough."""
        bends = np.diff(self.states[: self.useful_rows], 2, axis=0)
        early, late = np.array_split(bends**2, 2)
        variance = np.minimum(early.mean(axis=0), late.mean(axis=0))
        return np.sqrt(variance / 6)  # A second difference has 6 times the noise's variance.

    @cached_property
    def has_flat_top(self) -> bool:
        """Whether a state seems to have stood at either end of its sensor's range."""
        for column, noise_sd in zip(self.rows.T, self.roughness, strict=False):
            values = column[~np.isnan(column)]
            size = float(np.ptp(values))
            for signed in (values, -values):
                if is_at_end_of_range(signed, size, noise_sd, quantum=0.0).any():
                    return True
        return bool(self.later_count("flat_top"))

    @cached_property
    def useful_rows(self) -> int:
        """The number of rows before the state has run away."""
        sizes = np.abs(self.states).max(axis=1)
        driven = np.abs(self.dither).max(axis=1) > _DRIVEN * np.abs(self.inputs).max(axis=1)
        driven[-1] = False  # The last row may have overflowed.
        # A test may begin at rest, until a dither sets in.
        begin = max(int(np.argmax(sizes > 0)), int(np.argmax(driven)))
        is_away = sizes > _RUNAWAY * sizes[: begin + _LEAST_ROWS - 1].max()
        return int(np.flatnonzero(is_away).min(initial=len(sizes)))

    def follows_other_gains(self) -> bool:
        """Say whether the inputs follow the states, but not by `K`. A dither follows nothing."""
        low, high = self.ends
        is_free = (low < self.inputs) & (self.inputs < high)
        is_free &= (low < self.wanted) & (self.wanted < high)
        input_size = np.linalg.norm(self.inputs[self.is_seen])
        for j, gains in enumerate(self.K):
            rows = np.flatnonzero(self.is_seen & is_free[:, j])
            if len(rows) <= 3 * len(gains):  # So few rows would fit any dither.
                continue
            Z = self.states[rows]
            dither = self.dither[rows, j]
            gain_errors = np.linalg.lstsq(Z, dither)[0]
            explained = np.linalg.norm(Z @ gain_errors)
            # If only the logged states are noisy, the dither follows that noise.
            noise = np.sqrt(len(rows)) * np.linalg.norm(gains * self.roughness)
            matters = explained > 0.1 * input_size
            is_most_of_dither = explained > 0.8 * np.linalg.norm(dither)
            is_beyond_noise = explained > min(2 * noise, 0.3 * input_size)
            if matters and is_most_of_dither and is_beyond_noise:
                return True
        return False


def _bridged(values: Array) -> Array:
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _ceiling(wanted: Array, logged: Array) -> float:
    """Return the positive level at which `t` logged inputs stop following the wanted, or inf."""
    top = logged.max(initial=0)
    if top <= 0:
        return np.inf
    is_top = logged == top
    # An exact log repeats its limit while the wanted input changes.
    if is_top.sum() >= 3 and np.ptp(wanted[is_top]) > 0.2 * top:
        return float(top)
    # A noisy one stays near its top wherever clearly more is wanted.
    deviations = (logged - wanted)[np.abs(wanted) <= top]
    scatter = np.median(np.abs(deviations)) if len(deviations) else 0.0
    is_beyond = wanted > 1.02 * top + 6 * scatter
    if is_beyond.any() and logged[is_beyond].min() > 0.75 * top:
        return float(np.median(logged[is_beyond]))
    return np.inf

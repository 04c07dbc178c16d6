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
    rows = _from_switch_on(_from_push(rows, states), K)
    is_known = ~np.isnan(rows)
    if is_known[:_KEPT_ROWS, :states].all(axis=1).sum() < _LEAST_ROWS:
        raise ValueError(f"The log must begin with {_LEAST_ROWS} or more rows of all its states.")
    if not is_known[:_KEPT_ROWS, states:].any(axis=0).all():
        raise ValueError("The log has no numbers for one of its inputs.")
    last = np.flatnonzero(is_known.any(axis=1))[-1]
    overflow = np.flatnonzero((np.abs(rows) > _LARGEST).any(axis=1)).min(initial=last)
    rows = rows[: max(overflow + 1, _LEAST_ROWS)].clip(-(_LARGEST**1.5), _LARGEST**1.5)
    if (np.nanmax(rows, axis=0) == np.nanmin(rows, axis=0))[:states].all():
        raise ValueError("Nothing moves in this log. Start the plant away from rest.")
    return _without_spikes(rows, K), interval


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
    return np.hstack([Z, np.pad(U, ((0, len(Z) - len(U)), (0, 0)), constant_values=np.nan)])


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
    own = float(intervals[intervals < 1.5 * usual].mean())
    if dt is not None and abs(own / dt - 1) > _CLOCK_ERROR:
        raise ValueError(
            f"The log has a row every {own:.4g}, but the design's dt is {dt:.4g}. Log each sample "
            "of the controller once, with the time in the unit of dt."
        )
    places = np.append(0, np.cumsum(np.round(intervals / own).clip(min=1)))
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
    so_far = np.maximum.accumulate(sizes)
    noise = 3 * np.median(np.abs(np.diff(first[:, :states], 2, axis=0)), axis=0)
    leaps = (sizes[1:] > _PUSH * so_far[:-1])[:, :states]
    for row in np.flatnonzero(leaps[: 1 - _LEAST_ROWS].any(axis=1)) + 1:
        before = so_far[row - 1]
        after = sizes[row : row + 3].max(axis=0)
        # A state that runs away goes on leaping.
        is_pushed = leaps[row - 1] & (sizes[row] > after / 3)[:states]
        push = sizes[row, :states][is_pushed].max(initial=0)
        at_rest = np.maximum(after[:states] / _PUSH, np.minimum(noise, push / _PUSH))
        is_idle = before[states:].max() <= after[states:].max() / _PUSH
        is_logged = not np.isnan(rows[row - 1, :states]).any()
        if push > 0 and is_idle and is_logged and (before[:states] <= at_rest).all():
            warn(f"The log is at rest until a push at sample {row}, from 0. It is read from there.")
            return rows[row:]
    return rows


def _from_switch_on(rows: Array, K: Array) -> Array:
    """Leave out, and name, the first rows in which the inputs do not yet answer the states."""
    Z, U = np.hsplit(rows[:_KEPT_ROWS].clip(-_LARGEST, _LARGEST), [K.shape[1]])
    wanted = -Z @ K.T
    sizes = np.abs(U).max(axis=1)
    is_idle = sizes <= _IDLE * np.abs(wanted).max(axis=1)
    row = int(is_idle.argmin())
    if not 0 < row <= len(rows) - _LEAST_ROWS or not sizes[:row].max() <= _IDLE * sizes[row]:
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
    is_leap = (np.abs(leaps) > 5 * around + 20 * usual)[:, :states]
    expected = np.abs(np.where(is_leap, leaps[:, :states], 0) @ K.T)
    # An input that is clipped cannot follow, so only a leap far past its range is believed false.
    is_ignored = (expected > 10 * np.nanmax(np.abs(rows[:, states:]), axis=0)).any(axis=1)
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
    return log | {
        "later_rows": np.array([len(later)], dtype=float),
        "later_squares": later.T @ later,
        "later_peak": np.array([whole.peak]),
        "later_dither": np.sqrt((whole.dither[_KEPT_ROWS - 1 :] ** 2).mean(axis=0)),
        "later_flat_top": np.array([whole.has_flat_top], dtype=float),
        "later_end": whole.states[-1],
        "later_gap": np.array([longest_stretch(~whole.is_seen[_KEPT_ROWS:])], dtype=float),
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
        states: `t x n`, with straight lines across the gaps.
        wanted: `t x k`: `-K z`.
    """

    def __init__(self, rows: Array, K: Array, later: Log | None = None) -> None:
        self.rows = rows
        self.K = K
        self.later = later or {}
        self.is_seen = np.isnan(rows).sum(axis=1) == 0
        self.states = np.column_stack([_bridged(column) for column in rows.T[: K.shape[1]]])
        self.wanted = -self.states @ K.T
        self._logged = rows[:, K.shape[1] :]

    @classmethod
    def of(cls, log: Log, K: Array) -> Run:
        """Return the run of a kept log."""
        rows = _side_by_side(log["states"], log["inputs"])
        if "gaps" in log:
            rows[log["gaps"] > 0] = np.nan
        prefix = "later_"
        later = {name.removeprefix(prefix): it for name, it in log.items() if prefix in name}
        return cls(rows, K, later)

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
        is_clipped = (self.wanted > high) & (self._logged > 0.9 * high)
        is_clipped |= (self.wanted < low) & (self._logged < 0.9 * low)
        return np.where(self.is_seen[:, None] & ~is_clipped, self._logged - self.wanted, 0)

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
        return float(np.nanmax(np.abs(np.append(self._logged, self.later.get("peak", 0)))))

    @cached_property
    def roughness(self) -> Array:
        """`n`: the sd of white noise that would make the quieter half of the log as rough."""
        bends = np.diff(self.states[: self.useful_rows], 2, axis=0)
        halves = np.array_split(bends**2, 2)
        return np.sqrt(np.minimum(halves[0].mean(axis=0), halves[1].mean(axis=0)) / 6)

    @cached_property
    def has_flat_top(self) -> bool:
        """Whether a state seems to have stood at either end of its sensor's range."""
        for column, noise_sd in zip(self.rows.T, self.roughness, strict=False):
            values = column[~np.isnan(column)]
            for signed in (values, -values):
                if is_at_end_of_range(signed, float(np.ptp(values)), noise_sd, 0.0).any():
                    return True
        return bool(self.later.get("flat_top", [0])[0])

    @cached_property
    def useful_rows(self) -> int:
        """The number of rows before the state has run away."""
        sizes = np.abs(self.states).max(axis=1)
        driven = np.abs(self.dither).max(axis=1) > 0.1 * np.abs(self.inputs).max(axis=1)
        driven[-1] = False  # The last row may have overflowed.
        # A test may begin at rest, until a dither sets in.
        begin = max(int(np.argmax(sizes > 0)), int(np.argmax(driven)))
        is_away = sizes > _RUNAWAY * sizes[: begin + _LEAST_ROWS - 1].max()
        return int(np.flatnonzero(is_away).min(initial=len(sizes)))

    def follows_other_gains(self) -> bool:
        """Say whether the inputs follow the states, but not by `K`. A dither follows nothing."""
        is_free = (self.inputs > self.ends[0]) & (self.inputs < self.ends[1])
        is_free &= (self.wanted > self.ends[0]) & (self.wanted < self.ends[1])
        for j in range(len(self.K)):
            rows = np.flatnonzero(self.is_seen & is_free[:, j])
            if len(rows) <= 3 * self.K.shape[1]:
                continue
            Z = self.states[rows]
            rest = self.dither[rows, j]
            followed = np.linalg.norm(Z @ np.linalg.lstsq(Z, rest)[0])
            # If only the logged states are noisy, the rest follows that noise.
            noise = np.sqrt(len(rows)) * np.linalg.norm(self.K[j] * self.roughness)
            size = np.linalg.norm(self.inputs[self.is_seen])
            if followed > max(0.1 * size, 0.8 * np.linalg.norm(rest), min(2 * noise, 0.3 * size)):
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
    if is_top.sum() >= 3 and np.ptp(wanted[is_top]) > 0.2 * top:
        return float(top)
    rest = (logged - wanted)[np.abs(wanted) <= top]
    scatter = np.median(np.abs(rest)) if len(rest) else 0.0
    is_beyond = wanted > 1.02 * top + 6 * scatter
    if is_beyond.any() and logged[is_beyond].min() > 0.75 * top:
        return float(np.median(logged[is_beyond]))
    return np.inf

"""The loops over samples, compiled. A fit runs tens of thousands of them.

A *plant* is a record of `plant.Sampled`, and a *law* one of `pid_law.Law`. A *move* is a record
of `moves.Moves`. Measurements and set points are changes from the log's first measurement, and
outputs are as they were logged.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from botorch_safeslope.checks import Array
from botorch_safeslope.control import pid_law

SETTLED = 0.05  # The band of the settling time, as a share of the move.
# What a plant keeps between samples: its linear part, its actuator's position, its first response,
# and the value of its curve at rest.
_LINEAR_PART = ("x0", "x1", "x2", "x3", "x4", "x5")
_STATE = np.dtype([(name, float) for name in (*_LINEAR_PART, "position", "origin", "at_rest")])
_MEMORY = np.dtype([(name, float) for name in ("integral", "seen", "filtered", "last")])
_HUGE = 1e50
# Each sample of a run waits for the one before. So this many runs go side by side, which keeps the
# processor busy meanwhile.
_LANES = 8

# Unstable members overflow, and must then give inf or NaN.
compiled = njit(cache=True, error_model="numpy")
inlined = njit(inline="always", error_model="numpy")
_pid_step = inlined(pid_law.pid_step)


def records(fields: NamedTuple) -> Array:
    """Return a flat array of records, from a named tuple of arrays that broadcast."""
    columns = np.broadcast_arrays(*fields)
    table = np.stack(columns, axis=-1, dtype=float).reshape(-1, len(columns))
    return table.view([(name, float) for name in fields._fields])[:, 0]


@inlined
def _effect(plant: Any, state: Any, output: float) -> float:
    """Move the actuator for one sample, and return its effect on the plant."""
    gap = output - plant.rest - state.position
    gap -= min(max(gap, -plant.backlash), plant.backlash)
    state.position += min(max(gap, -plant.stride), plant.stride)
    return _curved(plant, state.position + plant.level) - state.at_rest


@inlined
def _curved(plant: Any, position: float) -> float:
    """The gain grows nearly as `exp(curve asinh(position / swing))`, which is slow to work out."""
    root = 1 + plant.curve * position / (4 * plant.swing + 0.88 * abs(position))
    square = root * root
    return position * square * square


@inlined
def _delayed(plant: Any, t: int) -> int:
    """Return the sample whose effect arrives at sample `t`, or 0 before any does."""
    return max(t - int(plant.delay), 0)


@inlined
def _respond(plant: Any, state: Any, effect: float, t: int) -> float:
    """Advance the linear part by the `_delayed` effect. Return its change since sample 0."""
    then = t - int(plant.delay)
    late = plant.earlier if then >= -plant.age else 0.0
    if then >= 0:
        late += effect + plant.offset + plant.load * min(max(then - plant.load_at, 0), 1)
    response = state.x0 + plant.top0 * late
    state.x0 = state.x1 + plant.top1 * late - plant.bottom1 * response
    state.x1 = state.x2 + plant.top2 * late - plant.bottom2 * response
    state.x2 = state.x3 + plant.top3 * late - plant.bottom3 * response
    state.x3 = state.x4 + plant.top4 * late - plant.bottom4 * response
    state.x4 = state.x5 - plant.bottom5 * response
    state.x5 = -plant.bottom6 * response
    if t == 0:
        state.origin = response
    return response - state.origin


@compiled
def first_states(plants: Array, runs: int) -> Array:
    """Return the `_STATE` records at the log's start, of runs that take the plants in turn."""
    states = np.zeros(runs, _STATE)
    for run in range(runs):
        if run >= len(plants):
            states[run] = states[run - len(plants)]
            continue
        plant = plants[run]
        states[run].at_rest = _curved(plant, plant.level)
        for t in range(-int(plant.age), 0):
            _respond(plant, states[run], 0.0, t)
    return states


@compiled
def open_loops(plants: Array, outputs: Array) -> Array:
    """Return the `c x t` responses of `c` plants to `t` outputs."""
    responses = np.empty((len(plants), len(outputs)))
    effects = np.zeros((len(outputs), _LANES))
    states = first_states(plants, len(plants))
    for first in range(0, len(plants), _LANES):
        lanes = min(_LANES, len(plants) - first)
        for t in range(len(outputs)):
            for lane in range(lanes):
                run = first + lane
                plant = plants[run]
                effect = effects[_delayed(plant, t), lane]
                responses[run, t] = _respond(plant, states[run], effect, t)
                effects[t, lane] = _effect(plant, states[run], outputs[t])
    return responses


@compiled
def _first_memories(laws: Array, integrals: Array, setpoint: float) -> Array:
    """Return the `_MEMORY` records of some laws, which take the first integrals in turn."""
    memories = np.zeros(len(laws), _MEMORY)
    for run in range(len(laws)):
        integral = integrals[run % len(integrals)]
        _keep(memories[run], (integral, 0.0, laws[run].kick * setpoint, integral))
    return memories


@inlined
def _kept(record: Any) -> pid_law.Memory:
    return record.integral, record.seen, record.filtered, record.last


@inlined
def _keep(record: Any, memory: pid_law.Memory) -> None:
    record.integral = memory[0]
    record.seen = memory[1]
    record.filtered = memory[2]
    record.last = memory[3]


@compiled
def replays(
    laws: Array, integrals: Array, setpoint: Array, measurement: Array, logged: Array
) -> Array:
    """Return the `c x t` outputs that `c` laws give for a log, from these first integrals.

    The `logged` output says when a law is clipped. So its errors change smoothly with the law,
    and a law that would be clipped where the log is not shows which way it errs.
    """
    outputs = np.empty((len(laws), len(setpoint)))
    memories = _first_memories(laws, integrals, setpoint[0])
    for first in range(0, len(laws), _LANES):
        stop = min(first + _LANES, len(laws))
        for t in range(len(setpoint)):
            for run in range(first, stop):
                law = laws[run]
                low = law.low
                high = law.high
                memory = _kept(memories[run])
                law.low = -math.inf
                law.high = math.inf
                output, following = _pid_step(law, memory, setpoint[t], measurement[t])
                if not low < logged[t] < high:
                    tiny = 1e-9 * (abs(integrals[run]) + 1)
                    if logged[t] >= high:
                        law.high = min(high, following[3] - tiny)
                    if logged[t] <= low:
                        law.low = max(low, following[3] + tiny)
                    output, following = _pid_step(law, memory, setpoint[t], measurement[t])
                law.low = low
                law.high = high
                outputs[run, t] = output
                _keep(memories[run], following)
    return outputs


@inlined
def _sensed(response: float, quantum: float, phase: float) -> float:
    return np.rint((response - phase) / quantum) * quantum + phase if quantum else response


@compiled
def closed_loops(
    plants: Array,
    laws: Array,
    integrals: Array,
    setpoint: Array,
    noise: Array,
    quantum: float,
    phase: float,
) -> tuple[Array, Array]:
    """Return the `c x t` measurements and outputs of `c` laws, which take the `m` plants in turn.

    `noise` is `m x t`. The sensor reads in steps of `quantum`, one of which lies at `phase`.
    """
    measurements = np.empty((len(laws), len(setpoint)))
    outputs = np.empty((len(laws), len(setpoint)))
    effects = np.zeros((len(setpoint), _LANES))
    states = first_states(plants, len(laws))
    memories = _first_memories(laws, integrals, setpoint[0])
    for first in range(0, len(laws), _LANES):
        runs = range(first, min(first + _LANES, len(laws)))
        members = np.arange(first, first + _LANES) % len(plants)
        for t in range(len(setpoint)):
            # Short loops let more runs overlap than one long loop would.
            for lane, run in enumerate(runs):
                plant = plants[members[lane]]
                response = _respond(plant, states[run], effects[_delayed(plant, t), lane], t)
                measurements[run, t] = _sensed(response + noise[members[lane], t], quantum, phase)
            for run in runs:
                memory = _kept(memories[run])
                output, memory = _pid_step(laws[run], memory, setpoint[t], measurements[run, t])
                outputs[run, t] = output
                _keep(memories[run], memory)
            for lane, run in enumerate(runs):
                effects[t, lane] = _effect(plants[members[lane]], states[run], outputs[run, t])
    return measurements, outputs


@compiled
def advance(
    plants: Array,
    states: Array,
    effects: Array,
    t: int,
    outputs: Array,
    noise: Array,
    quantum: float,
    phase: float,
) -> Array:
    """Return the `c` measurements at sample `t`, for a controller that is not compiled.

    `outputs` are those of the sample before. `states` begin as `first_states`, and `effects` is
    `c x t`; both are kept up to date. The rest is as for `closed_loops`.
    """
    measurements = np.empty(len(states))
    for run in range(len(states)):
        member = run % len(plants)
        plant = plants[member]
        if t > 0:
            effects[run, t - 1] = _effect(plant, states[run], outputs[run])
        response = _respond(plant, states[run], effects[run, _delayed(plant, t)], t)
        measurements[run] = _sensed(response + noise[member, t], quantum, phase)
    return measurements


@compiled
def figures(
    time: Array, counts: Array, setpoint: Array, moves: Array, measurements: Array, outputs: Array
) -> Array:
    """Return `c x 4`: the `iae`, overshoot, travel and settling time of `c x t` signals.

    `time` has `t + 1` entries, the last of which ends the last sample. Each sample stands for
    `counts` of its kind.
    """
    results = np.zeros((len(measurements), 4))
    for run in range(len(measurements)):
        measured = measurements[run]
        iae = 0.0
        travel = 0.0
        for t in range(len(setpoint)):
            iae += counts[t] * (time[t + 1] - time[t]) * abs(setpoint[t] - measured[t])
            travel += counts[t] * abs(outputs[run, t] - outputs[run, max(t - 1, 0)])
        worst = 0.0
        settling_time = 0.0
        for move in moves:
            worst = max(worst, overshoot(move, measured))
            settling_time = max(settling_time, _settling_time(move, time, measured))
        results[run, 0] = iae
        results[run, 1] = worst if math.isfinite(iae) else math.inf
        results[run, 2] = travel
        results[run, 3] = settling_time
    return results


@compiled
def overshoot(move: Any, measured: Array) -> float:
    """Return one move's. Being past the target at its start counts only if it goes further."""
    sign = 1.0 if move.size > 0 else -1.0
    head_start = max(sign * (measured[int(move.first)] - move.target), 0.0)
    if move.goes_further:
        head_start = 0.0
    worst = 0.0
    for t in range(int(move.first), int(move.watched)):
        beyond = sign * (measured[t] - move.target)
        if beyond <= 0:
            head_start = 0.0
        worst = max(worst, beyond - head_start)
    return worst


@inlined
def _settling_time(move: Any, time: Array, measured: Array) -> float:
    for t in range(int(move.stop) - 1, int(move.first) - 1, -1):
        if not abs(measured[t] - move.target) <= SETTLED * abs(move.size):
            return time[t + 1] - time[int(move.first)]
    return 0.0


@compiled
def whitened(errors: Array, memory: float, sd: float) -> Array:
    """Return `c x t` errors through `(1 - q) / (1 - memory q)`, less their offset, over `sd`.

    `q` is a sample's delay. The errors of an unstable plant come out huge, but finite.
    """
    offset = memory ** np.arange(errors.shape[1])
    offset[offset < 1e-30] = 0.0  # Denormal numbers are slow.
    offset /= math.sqrt((offset**2).sum())
    whites = np.empty(errors.shape)
    for run in range(len(errors)):
        last = 0.0
        white = 0.0
        share = 0.0
        for t in range(errors.shape[1]):
            error = errors[run, t] if abs(errors[run, t]) < _HUGE else _HUGE
            white = memory * white + (error - last)
            last = error
            whites[run, t] = white
            share += white * offset[t]
        for t in range(errors.shape[1]):
            whites[run, t] = (whites[run, t] - share * offset[t]) * (1 / sd)
    return whites


@compiled
def filtered(signals: Array, present: float, past: float, pole: float) -> Array:
    """Return `c x t` signals through `(present + past q) / (1 - pole q)`, from rest.

    `q` is a sample's delay. `scipy.signal` has this too, but is slow to import.
    """
    results = np.empty(signals.shape)
    for run in range(len(signals)):
        state = 0.0
        for t in range(signals.shape[1]):
            results[run, t] = state + present * signals[run, t]
            state = past * signals[run, t] + pole * results[run, t]
    return results


@compiled
def departures(values: Array, tolerance: float) -> Array:
    """Return the rows at which a signal has left its last such row by more than `tolerance`."""
    rows = np.empty(len(values), np.int64)
    count = 0
    level = values[0]
    for row in range(len(values)):
        if abs(values[row] - level) > tolerance:
            rows[count] = row
            count += 1
            level = values[row]
    return rows[:count]

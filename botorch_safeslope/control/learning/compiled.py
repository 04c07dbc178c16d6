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
KEPT_STATES = 8  # By `advance`: 6 of the linear part, the actuator's position, the first response.
_HUGE = 1e50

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
def _effect(plant: Any, position: float, output: float) -> tuple[float, float]:
    """Move the actuator for one sample. Return its position, and its effect on the plant."""
    gap = output - plant.rest - position
    gap -= min(max(gap, -plant.backlash), plant.backlash)
    position += min(max(gap, -plant.stride), plant.stride)
    return position, _curved(plant, position + plant.level) - _curved(plant, plant.level)


@inlined
def _curved(plant: Any, position: float) -> float:
    """The gain grows nearly as `exp(curve asinh(position / swing))`, which is slow to work out."""
    root = 1 + plant.curve * position / (4 * plant.swing + 0.88 * abs(position))
    square = root * root
    return position * square * square


@inlined
def _respond(plant: Any, state: Any, effects: Array, t: int) -> tuple[float, Any]:
    """Return the response at sample `t`, and the next state of the plant's linear part."""
    then = t - int(plant.delay)
    late = plant.earlier if then >= -plant.age else 0.0
    if then >= 0:
        late += effects[then] + plant.offset + plant.load * min(max(then - plant.load_at, 0), 1)
    response = state[0] + plant.top0 * late
    return response, (
        state[1] + plant.top1 * late - plant.bottom1 * response,
        state[2] + plant.top2 * late - plant.bottom2 * response,
        state[3] + plant.top3 * late - plant.bottom3 * response,
        state[4] + plant.top4 * late - plant.bottom4 * response,
        state[5] - plant.bottom5 * response,
        -plant.bottom6 * response,
    )


@inlined
def _first_state(plant: Any, effects: Array) -> tuple[float, Any]:
    """Run the plant up to the log's start. Return its response there, and its state."""
    state = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for t in range(-int(plant.age), 0):
        state = _respond(plant, state, effects, t)[1]
    return _respond(plant, state, effects, 0)[0], state


@compiled
def open_loops(plants: Array, outputs: Array) -> Array:
    """Return the `c x t` responses of `c` plants to `t` outputs."""
    responses = np.empty((len(plants), len(outputs)))
    effects = np.empty(len(outputs))
    for run in range(len(plants)):
        plant = plants[run]
        origin, state = _first_state(plant, effects)
        position = 0.0
        for t in range(len(outputs)):
            response, state = _respond(plant, state, effects, t)
            responses[run, t] = response - origin
            position, effects[t] = _effect(plant, position, outputs[t])
    return responses


@compiled
def replays(
    laws: Array, integrals: Array, setpoint: Array, measurement: Array, logged: Array
) -> Array:
    """Return the `c x t` outputs that `c` laws give for a log, from these first integrals.

    The `logged` output says when a law is clipped. So its errors change smoothly with the law,
    and a law that would be clipped where the log is not shows which way it errs.
    """
    outputs = np.empty((len(laws), len(setpoint)))
    for run in range(len(laws)):
        law = laws[run]
        low = law.low
        high = law.high
        tiny = 1e-9 * (abs(integrals[run]) + 1)
        memory = (integrals[run], 0.0, law.kick * setpoint[0], integrals[run])
        for t in range(len(setpoint)):
            law.low = -math.inf
            law.high = math.inf
            output, following = _pid_step(law, memory, setpoint[t], measurement[t])
            if logged[t] >= high:
                law.high = min(high, following[3] - tiny)
            if logged[t] <= low:
                law.low = max(low, following[3] + tiny)
            if not low < logged[t] < high:
                output, following = _pid_step(law, memory, setpoint[t], measurement[t])
            outputs[run, t] = output
            memory = following
        law.low = low
        law.high = high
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
    effects = np.empty(len(setpoint))
    for run in range(len(laws)):
        member = run % len(plants)
        plant = plants[member]
        law = laws[run]
        origin, state = _first_state(plant, effects)
        position = 0.0
        memory = (integrals[member], 0.0, law.kick * setpoint[0], integrals[member])
        for t in range(len(setpoint)):
            response, state = _respond(plant, state, effects, t)
            measured = _sensed(response - origin + noise[member, t], quantum, phase)
            output, memory = _pid_step(law, memory, setpoint[t], measured)
            position, effects[t] = _effect(plant, position, output)
            measurements[run, t] = measured
            outputs[run, t] = output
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

    `outputs` are those of the sample before. `states` is `c x KEPT_STATES` and `effects` is
    `c x t`; both are kept up to date. The rest is as for `closed_loops`.
    """
    measurements = np.empty(len(states))
    for run in range(len(states)):
        member = run % len(plants)
        plant = plants[member]
        kept = states[run]
        if t == 0:
            kept[7], state = _first_state(plant, effects[run])
        else:
            state = (kept[0], kept[1], kept[2], kept[3], kept[4], kept[5])
            kept[6], effects[run, t - 1] = _effect(plant, kept[6], outputs[run])
        response, state = _respond(plant, state, effects[run], t)
        kept[0], kept[1], kept[2], kept[3], kept[4], kept[5] = state
        measurements[run] = _sensed(response - kept[7] + noise[member, t], quantum, phase)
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

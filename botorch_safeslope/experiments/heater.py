"""PID on the heater that the `tclab` package simulates, and a rough model of it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.pid_law import RunningPID

STEPS = 200
DT = 3.0
AMBIENT = 21.0
TARGET = 40.0
# For the temperatures above ambient of the two heaters, and of the first one's sensor.
RATES = [[-0.06, 0.01, 0], [0.01, -0.06, 0], [1 / 140, 0, -1 / 140]]
HEATING = 200 / 5720
# The parameters of `rough_model`.
UNCERTAIN = {"gain": "0.6 +- 10%", "lag": "145 +- 15%", "delay": "15.7 +- 30%"}

# Takes the step's number and the power held until then, and returns the temperature's reading.
Heater = Callable[[int, Array], Array]


def two_plates(count: int) -> Heater:
    """Return that many heaters with the equations of `TCLabModel`, but for its sensor's faults."""
    rates = np.zeros((4, 4))  # The last state is the power.
    rates[:3, :3] = RATES
    rates[0, 3] = HEATING
    advance = np.linalg.matrix_power(np.eye(4) + 0.2 * rates, round(DT / 0.2))
    state = np.zeros((4, count))

    def heater(step: int, power: Array) -> Array:
        state[3] = power
        state[:] = advance @ state
        return AMBIENT + state[2]

    return heater


def exact_plant(kp: Array, ti: Array, td: Array) -> dict[str, Array]:
    """The oven with a perfect sensor."""
    return run_trial(two_plates(len(kp)), kp, ti, td)


def one_lag(gain: Array, lag: Array, delay: Array) -> Heater:
    """Return a lag with dead time for each entry of the vectors."""
    count = len(gain)
    pole = np.exp(-DT / lag)
    inflow = gain * (1 - pole)
    whole, part = np.divmod(np.minimum(delay / DT, STEPS - 1), 1)
    # The undelayed rise above ambient, after `STEPS` rows for the time before the start.
    rises = np.zeros((2 * STEPS, count))
    delayed = (STEPS - whole.astype(int)) * count + np.arange(count)

    def heater(step: int, power: Array) -> Array:
        rises[STEPS + step] = pole * rises[STEPS + step - 1] + inflow * power
        late = rises[step:].take(delayed)
        early = rises[step:].take(delayed - count)
        return AMBIENT + late + part * (early - late)

    return heater


def rough_model(
    kp: Array, ti: Array, td: Array, gain: Array, lag: Array, delay: Array
) -> dict[str, Array]:
    """The simulator: one lag with dead time, and a perfect sensor."""
    return run_trial(one_lag(gain, lag, delay), kp, ti, td)


def run_trial(heater: Heater, kp: Array, ti: Array, td: Array) -> dict[str, Array]:
    """Score the readings, as the oven's owner would: K s, K and percent."""
    pid = RunningPID.textbook(kp, ti, td, dt=DT, smoothing=DT, bounds=(0, 100))
    readings = np.zeros((STEPS, *np.shape(kp)))
    powers = np.zeros((STEPS + 1, *np.shape(kp)))
    for step in range(STEPS):
        readings[step] = heater(step, powers[step])
        powers[step + 1] = pid(TARGET, readings[step])
    return {
        "iae": DT * np.abs(TARGET - readings).sum(axis=0),
        "overshoot": np.maximum(readings.max(axis=0) - TARGET, 0),
        "activity": np.abs(np.diff(powers, axis=0)).sum(axis=0),
    }

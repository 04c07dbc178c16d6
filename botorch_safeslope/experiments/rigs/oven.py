"""PID on a third party's plant: the heater that the `tclab` package simulates."""

from __future__ import annotations

import contextlib
import io
import random
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.controllers import FilteredPID
from botorch_safeslope.experiments.rigs.task import Point, Task
from botorch_safeslope.space.parameters import Range

STEPS = 200
DT = 3.0
AMBIENT, TARGET = 21.0, 40.0
SENSOR_SD, SENSOR_STEP = 0.043, 0.3223
# For the temperatures above ambient of the two heaters, and of the first one's sensor.
RATES, HEATING = [[-0.06, 0.01, 0], [0.01, -0.06, 0], [1 / 140, 0, -1 / 140]], 200 / 5720
DRAWS = 16
NEEDS_TCLAB = "The oven is simulated by the tclab package: pip install tclab."

# Takes the step's number and the power held until then, and returns the temperature's reading.
Heater = Callable[[int, Array], Array]


@cache
def oven(sensor: bool) -> Task:
    """Trials run on `tclab`. The noise drives `activity`, so the truth is a mean over `DRAWS`.

    With `sensor`, the simulator has the sensor's noise and steps. Without, it underrates
    `activity`. Runs differ only in their readings.
    """
    return Task(
        parameters={"kp": Range(1, 15), "ti": Range(40, 240, log=True), "td": Range(0, 12)},
        minimize="iae",
        upper={"overshoot": 1.0, "activity": 250.0},
        start={"kp": 3.3, "ti": 173.0, "td": 2.2},
        model=partial(_model, sensor),
        uncertain={"gain": "0.6 +- 10%", "lag": "145 +- 15%", "delay": "15.7 +- 30%"},
        trials=18,
        plant=_mean_plant,
        rig=lambda x, rng: on_tclab(x, seed=int(rng.integers(2**62))),
    )


def on_tclab(x: Point, seed: int) -> dict[str, float]:
    """Run one trial on `TCLabModel`, with the noise of `random.Random(seed)`."""
    try:
        from tclab import TCLabModel
    except ImportError as error:
        raise ModuleNotFoundError(NEEDS_TCLAB) from error
    with contextlib.redirect_stdout(io.StringIO()):
        lab = TCLabModel(synced=False)
    # It starts its own time at the wall clock's, which would shorten the first step.
    lab.tlast = 0.0

    def heater(step: int, power: Array) -> Array:
        lab.Q1(float(power))
        lab.update(step * DT)
        return np.float64(lab.T1)  # type: ignore[return-value]

    state = random.getstate()  # It draws from the global generator.
    random.seed(seed)
    try:
        outputs = _trial(heater, x["kp"], x["ti"], x["td"])
    finally:
        random.setstate(state)
    return {name: float(value) for name, value in outputs.items()}


def _plates(count: int) -> Heater:
    """Return that many heaters with the equations of `TCLabModel`, but for its sensor's faults."""
    rates = np.zeros((4, 4))  # The last state is the power.
    rates[:3, :3], rates[0, 3] = RATES, HEATING
    advance = np.linalg.matrix_power(np.eye(4) + 0.2 * rates, round(DT / 0.2))
    state = np.zeros((4, count))

    def heater(step: int, power: Array) -> Array:
        state[3] = power
        state[:] = advance @ state
        return AMBIENT + state[2]

    return heater


def exact_plant(kp: Array, ti: Array, td: Array) -> dict[str, Array]:
    """The oven with a perfect sensor."""
    return _trial(_plates(len(kp)), kp, ti, td)


def _mean_plant(kp: Array, ti: Array, td: Array) -> dict[str, Array]:
    """The mean of `on_tclab` over the seeds below `DRAWS`, for many gains at once."""
    noise = np.tile(np.array([_noise(seed) for seed in range(DRAWS)]).T, len(kp))
    plates, gains = _plates(len(kp) * DRAWS), (np.repeat(gain, DRAWS) for gain in (kp, ti, td))
    outputs = _trial(lambda step, power: _quantised(plates(step, power) + noise[step]), *gains)
    return {name: values.reshape(-1, DRAWS).mean(axis=1) for name, values in outputs.items()}


def _model(
    sensor: bool, kp: Array, ti: Array, td: Array, gain: Array, lag: Array, delay: Array
) -> dict[str, Array]:
    """A lag with dead time. Its sensor has one fixed noise, which the plant's mean leaves out."""
    pole, (whole, part) = np.exp(-DT / lag), np.divmod(np.minimum(delay / DT, STEPS - 1), 1)
    # The undelayed rise above ambient, after `STEPS` rows for the time before the start.
    rises = np.zeros((2 * STEPS, len(kp)))
    delayed = (STEPS - whole.astype(int)) * len(kp) + np.arange(len(kp))
    noise, inflow = _noise(DRAWS), gain * (1 - pole)

    def heater(step: int, power: Array) -> Array:
        rises[STEPS + step] = pole * rises[STEPS + step - 1] + inflow * power
        late, early = rises[step:].take(delayed), rises[step:].take(delayed - len(kp))
        temperature = AMBIENT + late + part * (early - late)
        return _quantised(temperature + noise[step]) if sensor else temperature

    return _trial(heater, kp, ti, td)


def _trial(heater: Heater, kp: Array, ti: Array, td: Array) -> dict[str, Array]:
    """Score the readings, as the oven's owner would: K s, K and percent."""
    pid = FilteredPID(kp, ti, td, dt=DT, smoothing=DT, bounds=(0, 100))
    readings, powers = np.zeros((STEPS, *np.shape(kp))), np.zeros((STEPS + 1, *np.shape(kp)))
    for step in range(STEPS):
        readings[step] = heater(step, powers[step])
        powers[step + 1] = pid(TARGET, readings[step])
    return {
        "iae": DT * np.abs(TARGET - readings).sum(axis=0),
        "overshoot": np.maximum(readings.max(axis=0) - TARGET, 0),
        "activity": np.abs(np.diff(powers, axis=0)).sum(axis=0),
    }


@cache
def _noise(seed: int) -> tuple[float, ...]:
    source = random.Random(seed)
    return tuple(source.normalvariate(0, SENSOR_SD) for _ in range(STEPS))


def _quantised(temperature: Array) -> Array:
    return np.floor(temperature / SENSOR_STEP) * SENSOR_STEP

"""PID on a third party's plant: the heater that the `tclab` package simulates."""

from __future__ import annotations

import contextlib
import io
import random
from functools import cache

import numpy as np

from benchmarks.rigs.task import Point, Task
from botorch_safeslope.checks import Array
from botorch_safeslope.experiments.heater import (
    DT,
    STEPS,
    UNCERTAIN,
    one_lag,
    rough_model,
    run_trial,
    two_plates,
)
from botorch_safeslope.space.parameters import Range

SENSOR_SD = 0.043
SENSOR_STEP = 0.3223
DRAWS = 16
NEEDS_TCLAB = "The oven is simulated by the tclab package: pip install tclab."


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
        model=_model_with_sensor if sensor else rough_model,
        uncertain=UNCERTAIN,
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
        outputs = run_trial(heater, x["kp"], x["ti"], x["td"])
    finally:
        random.setstate(state)
    return {name: float(value) for name, value in outputs.items()}


def _mean_plant(kp: Array, ti: Array, td: Array) -> dict[str, Array]:
    """The mean of `on_tclab` over the seeds below `DRAWS`, for many gains at once."""
    noise = np.tile(np.array([_noise(seed) for seed in range(DRAWS)]).T, len(kp))
    plates = two_plates(len(kp) * DRAWS)
    gains = (np.repeat(gain, DRAWS) for gain in (kp, ti, td))
    outputs = run_trial(lambda step, power: _quantised(plates(step, power) + noise[step]), *gains)
    return {name: values.reshape(-1, DRAWS).mean(axis=1) for name, values in outputs.items()}


def _model_with_sensor(
    kp: Array, ti: Array, td: Array, gain: Array, lag: Array, delay: Array
) -> dict[str, Array]:
    """The rough model. Its sensor has one fixed noise, which the plant's mean leaves out."""
    lagged = one_lag(gain, lag, delay)
    noise = _noise(DRAWS)
    return run_trial(lambda step, power: _quantised(lagged(step, power) + noise[step]), kp, ti, td)


@cache
def _noise(seed: int) -> tuple[float, ...]:
    source = random.Random(seed)
    return tuple(source.normalvariate(0, SENSOR_SD) for _ in range(STEPS))


def _quantised(temperature: Array) -> Array:
    return np.floor(temperature / SENSOR_STEP) * SENSOR_STEP

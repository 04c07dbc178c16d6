"""Rigs that have a physical model and a log of each trial. Each model lacks a part of its rig."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.rigs import linear_loops, two_pids
from benchmarks.rigs.pendulum import pendulum
from benchmarks.rigs.task import Point, Task, at_point, draw, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.uncertain import Uncertain
from botorch_safeslope.space.parameters import Range

TRIALS = 5
_LOG_NOISE = 0.005  # As a share of each signal's range.
_FAR_SDS = 4.0

_DT = 1e-4
_STEPS = 500
_SPEED = 10.0  # rad/s
_TORQUE_CONSTANT = 0.1  # N m / A
_LOAD = 0.1  # N m
_MOST_VOLTAGE = 24.0
_CURRENT_FILTER = 1e-4
_DRIVE = {
    "inertia": "2e-4 +- 20%",
    "inductance": "2e-3 +- 20%",
    "resistance": "1.2 +- 15%",
    "speed_lag": "8e-4 +- 30%",
}
_DRIVE_START = {"speed_kp": 0.12, "speed_ki": 15.0, "current_kp": 2.0, "current_ki": 300.0}


def with_logs(task: Task) -> Task:
    """Return the task in five trials, each of which also gives a noisy log."""

    def rig(x: Point, rng: Generator) -> dict[str, Any]:
        measured = task.measure(x, rng)
        readings: dict[str, Any] = {name: measured[name] for name in (task.minimize, *task.upper)}
        log: Any = task.plant(**{name: np.array([x[name]]) for name in x}, logged=True)["log"]
        signals = {name: values[0] for name, values in log.items() if name != "time"}
        noisy = {name: rng.normal(it, _LOG_NOISE * np.ptp(it)) for name, it in signals.items()}
        return readings | {"log": {"time": log["time"], **noisy}}

    model = partial(task.model, logged=True)
    return replace(task, model=model, rig=rig, trials=TRIALS, goes_past_budget=False)


def drive(run: int) -> Task:
    """A cascade of speed and current. The model lacks a delay, a filter and the voltage's limit."""
    return _drive_task(draw(_DRIVE, seeded("drive", run)))


def without_lag(make: Callable[[int], Task], lag: str, run: int) -> Task:
    """The model lacks the rig's main lag. Only the overshoot has a limit, so that lag decides."""
    task = make(run)
    return replace(
        task,
        model=partial(task.model, **{lag: 1e-9}),
        uncertain={name: stated for name, stated in task.uncertain.items() if name != lag},
        upper={"overshoot": task.upper["overshoot"]},
    )


def drive_far_off(run: int) -> Task:
    """The same drive, of which one value lies four standard deviations from its guess."""
    rng = seeded("drive", run)
    values = draw(_DRIVE, rng)
    name = list(_DRIVE)[run % len(_DRIVE)]
    score = _FAR_SDS * rng.choice([-1, 1], 1)
    values[name] = float(Uncertain.read(_DRIVE[name], name).at(score)[0])
    return _drive_task(values)


def _drive_task(values: dict[str, Any]) -> Task:
    plant = partial(_cascade, is_real=True, **values)
    first = at_point(plant, _DRIVE_START)
    upper = {"overshoot": max(0.25, 1.5 * first["overshoot"]), "travel": 8 * first["travel"]}
    return Task(
        parameters={
            "speed_kp": Range(0.05, 3, log=True),
            "speed_ki": Range(5, 400, log=True),
            "current_kp": Range(1, 30, log=True),
            "current_ki": Range(100, 3000, log=True),
        },
        minimize="iae",
        upper=upper,
        start=dict(_DRIVE_START),
        model=partial(_cascade, is_real=False),
        uncertain=_DRIVE,
        trials=25,
        plant=plant,
        noise={name: 0.01 * limit for name, limit in upper.items()},
        relative_noise={"iae": 0.01},
    )


@np.errstate(all="ignore")
def _cascade(*, is_real: bool, logged: bool = False, **given: Array) -> dict[str, Any]:
    """A step of the speed, and a load from half time. Each `ki` is a rate, in 1/s."""
    count = len(given["speed_kp"])
    speed, sensed, current, filtered, speed_sum, current_sum = np.zeros((6, count))
    speeds, currents, voltages = np.zeros((3, _STEPS + 1, count))
    speed_rate = -np.expm1(-_DT / given["speed_lag"])
    filter_rate = -np.expm1(-_DT / _CURRENT_FILTER) if is_real else 1.0
    most = _MOST_VOLTAGE if is_real else np.inf
    for step in range(_STEPS):
        speed_error = _SPEED - sensed
        speed_sum = speed_sum + _DT * given["speed_ki"] * speed_error
        current_error = given["speed_kp"] * (speed_error + speed_sum) - filtered
        current_sum = current_sum + _DT * given["current_ki"] * current_error
        voltages[step + 1] = (given["current_kp"] * (current_error + current_sum)).clip(-most, most)
        applied = voltages[step] if is_real else voltages[step + 1]
        across = applied - given["resistance"] * current - _TORQUE_CONSTANT * speed
        current = current + _DT * across / given["inductance"]
        load = _LOAD if step >= _STEPS // 2 else 0.0
        torque = _TORQUE_CONSTANT * current - load
        speed = speed + _DT * torque / given["inertia"]
        sensed = sensed + speed_rate * (speed - sensed)
        filtered = filtered + filter_rate * (current - filtered)
        speeds[step + 1] = sensed
        currents[step + 1] = filtered
    outputs: dict[str, Any] = {
        "iae": _DT * np.abs(_SPEED - speeds).sum(axis=0),
        "overshoot": np.maximum(speeds.max(axis=0) / _SPEED - 1, 0),
        "travel": np.abs(np.diff(currents, axis=0)).sum(axis=0),
    }
    if logged:
        time = _DT * np.arange(_STEPS + 1)
        outputs["log"] = {"time": time, "speed": speeds.T, "current": currents.T}
    return outputs


def _logged(make: Callable[[int], Task], run: int) -> Task:
    return with_logs(make(run))


_TASKS: dict[str, Callable[[int], Task]] = {
    "servo": linear_loops.servo,
    "drive": drive,
    "tanks": two_pids.tanks,
    "gantry": two_pids.gantry,
    "drive-no-lag": partial(without_lag, drive, "speed_lag"),
    "servo-no-lag": partial(without_lag, linear_loops.servo, "lag"),
    "tanks-no-lag": partial(without_lag, two_pids.tanks, "pump_lag"),
    "drive-far-off": drive_far_off,
    "pendulum": pendulum,  # Held out: no default is tuned on it.
}
MODELLED_TASKS: dict[str, Callable[[int], Task]] = {
    name: partial(_logged, make) for name, make in _TASKS.items()
}

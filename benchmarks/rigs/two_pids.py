"""Two PIDs, so six gains, on two coupled plants. Each simulator is its plant, linearised."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.rigs.task import Model, Task, draw, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.control.pid_law import RunningPID
from botorch_safeslope.space.parameters import Range

STEPS = 160

TANKS_DT = 2.0
AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm^2: the lower tanks, then the ones above them.
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm^2
GRAVITY = 981.0
REST = 3.0  # The pumps' voltage at rest.
FULL = 10.0  # Their greatest.
TARGET = 3.0  # cm above the levels of rest.
LEAK = 5.0  # cm^3 / s, from each lower tank, from half time.
SENSOR_LAG = 4.0

GANTRY_DT = 0.05
FORCE = 6.0
DRAG = 0.6
LOAD = 0.5


def tanks(run: int) -> Task:
    """Johansson's four tanks, with both limits binding at the optimum.

    Each pump gives cm^3 / (V s) to its own lower tank, but for a share that goes to the tank above
    the other one. The plant's outflows go with the root of the level, and its pumps saturate.
    """
    return _task(
        _tanks,
        seeded("tanks", run),
        gains={"kp": (0.2, 0.6, 6), "ti": (15, 300.0, 400), "td": (0.5, 6.0, 25)},
        upper={"overshoot": 0.4, "travel": 25.0},
        uncertain={
            "pump1": "3.33 +- 10%",
            "pump2": "3.35 +- 10%",
            "share1": "0.3 +- 10%",
            "share2": "0.4 +- 10%",
            "outlet": "1.0 +- 10%",
            "pump_lag": "8.0 +- 25%",
        },
    )


def gantry(run: int) -> Task:
    """Two drives that a beam ties together. The plant's forces saturate, and it has drag."""
    return _task(
        _gantry,
        seeded("gantry", run),
        gains={"kp": (0.5, 1.0, 20), "ti": (1, 30.0, 40), "td": (0.05, 0.4, 1.5)},
        upper={"overshoot": 0.15, "travel": 60.0},
        uncertain={
            "mass1": "1.0 +- 15%",
            "mass2": "1.6 +- 15%",
            "friction": "2.5 +- 20%",
            "stiffness": "1.0 +- 20%",
            "lag": "0.1 +- 25%",
        },
    )


def _task(
    trial: Model,
    rng: Generator,
    gains: dict[str, tuple[float, float, float]],
    upper: dict[str, float],
    uncertain: dict[str, str],
) -> Task:
    """Draw plants until the start has margin. A gain has its least, first and greatest value."""
    both = {f"{name}{loop}": values for loop in (1, 2) for name, values in gains.items()}
    start = {name: first for name, (_, first, _) in both.items()}
    while True:
        plant = partial(trial, linear=False, **draw(uncertain, rng))
        if plant(**start)["overshoot"][0] <= upper["overshoot"] / 2:
            break
    return Task(
        parameters={name: Range(low, high, log=True) for name, (low, _, high) in both.items()},
        minimize="iae",
        upper=upper,
        start=start,
        model=partial(trial, linear=True),
        uncertain=uncertain,
        trials=30,
        plant=plant,
        noise={"overshoot": 0.02 * upper["overshoot"], "travel": 0.01 * upper["travel"]},
        relative_noise={"iae": 0.01},
    )


@np.errstate(all="ignore")
def _tanks(*, linear: bool, logged: bool = False, **given: Array | float) -> dict[str, Any]:
    """Return the IAE in cm s, the overshoot before the leak in cm, and the pumps' travel in V."""
    kp, ti, td, pump, share = _pairs(given, "kp", "ti", "td", "pump", "share")
    # From the pumps' voltages, in the order 1, 2, 2, 1, to each tank's inflow.
    feed = np.vstack([pump * (1 - share), (pump * share)[::-1]])
    source = np.array([0, 1, 1, 0])
    resting_flow = REST * np.vstack([feed[:2] + feed[2:], feed[2:]])
    drain = given["outlet"] * OUTLETS[:, None] * np.sqrt(2 * GRAVITY)
    resting = (resting_flow / drain) ** 2
    slope = resting_flow / (2 * resting)
    fill = TANKS_DT / AREAS[:, None]
    pump_rate, sensor_rate = (-np.expm1(-TANKS_DT / lag) for lag in (given["pump_lag"], SENSOR_LAG))

    bounds = (-np.inf, np.inf) if linear else (-REST, FULL - REST)
    pid = RunningPID.textbook(kp, ti, td, dt=TANKS_DT, smoothing=td / 10, bounds=bounds)
    # All are counted from the state of rest.
    levels = np.zeros((4, kp.shape[1]))
    speeds = np.zeros(kp.shape)
    readings, voltages = np.zeros((2, STEPS + 1, *kp.shape))
    for step in range(STEPS):
        voltages[step + 1] = pid(TARGET, readings[step])
        speeds += pump_rate * (voltages[step + 1] - speeds)
        if linear:
            outflow = slope * levels
        else:
            outflow = drain * np.sqrt(np.maximum(resting + levels, 0)) - resting_flow
        net = feed * speeds[source] - outflow
        net[:2] += outflow[2:] - (LEAK if step >= STEPS // 2 else 0)
        levels += fill * net
        readings[step + 1] = readings[step] + sensor_rate * (levels[:2] - readings[step])
    return _outputs(readings[1:] - TARGET, voltages, TANKS_DT, logged)


@np.errstate(all="ignore")
def _gantry(*, linear: bool, logged: bool = False, **given: Array | float) -> dict[str, Any]:
    """A unit move of both drives, and a load against them from half time."""
    kp, ti, td, mass = _pairs(given, "kp", "ti", "td", "mass")
    most, drag = (np.inf, 0.0) if linear else (FORCE, DRAG)
    pid = RunningPID.textbook(kp, ti, td, dt=GANTRY_DT, smoothing=GANTRY_DT, bounds=(-most, most))
    rate = -np.expm1(-GANTRY_DT / given["lag"])
    speeds, forces = np.zeros((2, *kp.shape))
    positions, commands = np.zeros((2, STEPS + 1, *kp.shape))
    for step in range(STEPS):
        here = positions[step]
        commands[step + 1] = pid(1.0, here)
        forces += rate * (commands[step + 1] - forces)
        resistance = speeds * (given["friction"] + drag * np.abs(speeds))
        load = LOAD if step >= STEPS // 2 else 0.0
        resistance += given["stiffness"] * (here - here[::-1]) + load
        speeds += GANTRY_DT * (forces - resistance) / mass
        positions[step + 1] = here + GANTRY_DT * speeds
    return _outputs(positions[1:] - 1, commands, GANTRY_DT, logged)


def _pairs(given: dict[str, Array | float], *names: str) -> list[Array]:
    """Return the `2 x n` values of each name: the first loop's, and the second's."""
    return [np.array([given[f"{name}1"], given[f"{name}2"]]).reshape(2, -1) for name in names]


def _outputs(errors: Array, commands: Array, dt: float, logged: bool) -> dict[str, Any]:
    """Score `t x 2 x n` signals. The overshoot counts until the load comes, at half time."""
    outputs: dict[str, Any] = {
        "iae": dt * np.abs(errors).sum(axis=(0, 1)),
        "overshoot": np.maximum(errors[: STEPS // 2].max(axis=(0, 1)), 0),
        "travel": np.abs(np.diff(commands, axis=0)).sum(axis=(0, 1)),
    }
    if logged:
        outputs["log"] = {"time": dt * np.arange(STEPS)}
        for loop in (0, 1):
            outputs["log"][f"error{loop + 1}"] = errors[:, loop].T
            outputs["log"][f"command{loop + 1}"] = commands[1:, loop].T
    return outputs

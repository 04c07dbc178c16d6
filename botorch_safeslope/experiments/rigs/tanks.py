"""Two PIDs on Johansson's four coupled tanks, with a linearised simulator.

Each pump feeds its own lower tank, and the upper tank that drains into the other lower one.
The plant's outflows go with the root of the level and its pumps saturate; the simulator has
neither.
"""

from __future__ import annotations

import zlib
from functools import partial

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.controller import PID
from botorch_safeslope.experiments.rigs.task import Task
from botorch_safeslope.space.parameters import Range

STEPS = 160
DT = 2.0
AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm^2: the lower tanks, then the ones above them.
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm^2
GRAVITY = 981.0
REST, FULL = 3.0, 10.0  # The pumps' voltages.
TARGET = 3.0  # cm above the levels of rest.
LEAK = 5.0  # cm^3 / s, from each lower tank, from half time.
SENSOR_LAG = 4.0
OVERSHOOT, TRAVEL = 0.4, 25.0

# The median, and the sd of the log.
# A pump gives cm^3 / (V s), and a share goes to the upper tank.
_UNCERTAIN = {
    "pump1": (3.33, 0.1),
    "pump2": (3.35, 0.1),
    "share1": (0.3, 0.1),
    "share2": (0.4, 0.1),
    "outlet": (1.0, 0.1),
    "pump_lag": (8.0, 0.25),
}
_RANGES = {
    "kp": Range(0.2, 6, log=True),
    "ti": Range(15, 400, log=True),
    "td": Range(0.5, 25, log=True),
}
_START = {"kp1": 0.6, "ti1": 300.0, "td1": 6.0, "kp2": 0.6, "ti2": 300.0, "td2": 6.0}


def tanks(run: int) -> Task:
    """Six gains, with both limits binding at the optimum."""
    return Task(
        parameters={name: _RANGES[name[:2]] for name in _START},
        minimize="iae",
        upper={"overshoot": OVERSHOOT, "travel": TRAVEL},
        start=dict(_START),
        model=partial(_trial, linear=True),
        uncertain={name: f"{median} +- {sd:.0%}" for name, (median, sd) in _UNCERTAIN.items()},
        trials=30,
        plant=partial(_trial, linear=False, **draw_tanks(run)),
        noise={"overshoot": 0.02 * OVERSHOOT, "travel": 0.01 * TRAVEL},
        relative_noise={"iae": 0.01},
    )


def draw_tanks(run: int) -> dict[str, float]:
    """Draw a run's plant from the stated uncertainties, again until the start has margin."""
    rng = np.random.default_rng([zlib.crc32(b"tanks"), run])
    while True:
        drawn = {name: median * rng.lognormal(0, sd) for name, (median, sd) in _UNCERTAIN.items()}
        if _trial(linear=False, **_START, **drawn)["overshoot"][0] <= OVERSHOOT / 2:
            return drawn


@np.errstate(all="ignore")
def _trial(*, linear: bool, **given: Array | float) -> dict[str, Array]:
    """Return the IAE in cm s, the overshoot before the leak in cm, and the pumps' travel in V."""
    kp, ti, td, pump, share = (
        np.array([given[f"{name}1"], given[f"{name}2"]]).reshape(2, -1)
        for name in ("kp", "ti", "td", "pump", "share")
    )
    # From the pumps' voltages, in the order 1, 2, 2, 1, to each tank's inflow.
    feed, source = np.vstack([pump * (1 - share), (pump * share)[::-1]]), np.array([0, 1, 1, 0])
    resting_flow = REST * np.vstack([feed[:2] + feed[2:], feed[2:]])
    drain = given["outlet"] * OUTLETS[:, None] * np.sqrt(2 * GRAVITY)
    resting = (resting_flow / drain) ** 2
    slope, fill = resting_flow / (2 * resting), DT / AREAS[:, None]
    pump_rate, sensor_rate = (-np.expm1(-DT / lag) for lag in (given["pump_lag"], SENSOR_LAG))

    bounds = (-np.inf, np.inf) if linear else (-REST, FULL - REST)
    pid = PID(kp, ti, td, dt=DT, smoothing=td / 10, bounds=bounds)
    # All are counted from the state of rest.
    levels, speeds = np.zeros((4, kp.shape[1])), np.zeros(kp.shape)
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
    errors = readings[1:] - TARGET
    return {
        "iae": DT * np.abs(errors).sum(axis=(0, 1)),
        "overshoot": np.maximum(errors[: STEPS // 2].max(axis=(0, 1)), 0),
        "travel": np.abs(np.diff(voltages, axis=0)).sum(axis=(0, 1)),
    }

"""Two PIDs on a gantry's two drives, which a beam ties together, with a linear simulator.

The plant's forces saturate and its drag grows with the square of the speed; the simulator has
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

STEPS, DT = 160, 0.05
FORCE, DRAG, LOAD = 6.0, 0.6, 0.5
OVERSHOOT, TRAVEL = 0.15, 60.0

# The median, and the sd of the log.
_UNCERTAIN = {
    "mass1": (1.0, 0.15),
    "mass2": (1.6, 0.15),
    "friction": (2.5, 0.2),
    "stiffness": (1.0, 0.2),
    "lag": (0.1, 0.25),
}
_RANGES = {
    "kp": Range(0.5, 20, log=True),
    "ti": Range(1, 40, log=True),
    "td": Range(0.05, 1.5, log=True),
}
_START = {"kp1": 1.0, "ti1": 30.0, "td1": 0.4, "kp2": 1.0, "ti2": 30.0, "td2": 0.4}


def gantry(run: int) -> Task:
    """Draw a plant from the stated uncertainties, again until the start has margin."""
    rng = np.random.default_rng([zlib.crc32(b"gantry"), run])
    while True:
        drawn = {name: median * rng.lognormal(0, sd) for name, (median, sd) in _UNCERTAIN.items()}
        if _trial(linear=False, **_START, **drawn)["overshoot"][0] <= OVERSHOOT / 2:
            break
    return Task(
        parameters={name: _RANGES[name[:2]] for name in _START},
        minimize="iae",
        upper={"overshoot": OVERSHOOT, "travel": TRAVEL},
        start=dict(_START),
        model=partial(_trial, linear=True),
        uncertain={name: f"{median} +- {sd:.0%}" for name, (median, sd) in _UNCERTAIN.items()},
        trials=30,
        plant=partial(_trial, linear=False, **drawn),
        noise={"overshoot": 0.02 * OVERSHOOT, "travel": 0.01 * TRAVEL},
        relative_noise={"iae": 0.01},
    )


@np.errstate(all="ignore")
def _trial(*, linear: bool, **given: Array | float) -> dict[str, Array]:
    """A unit move of both drives, and a load against them from half time."""
    kp, ti, td, mass = (
        np.array([given[f"{name}1"], given[f"{name}2"]]).reshape(2, -1)
        for name in ("kp", "ti", "td", "mass")
    )
    most, drag = (np.inf, 0.0) if linear else (FORCE, DRAG)
    pid, rate = (
        PID(kp, ti, td, dt=DT, smoothing=DT, bounds=(-most, most)),
        -np.expm1(-DT / given["lag"]),
    )
    speeds, forces = np.zeros((2, *kp.shape))
    positions, commands = np.zeros((2, STEPS + 1, *kp.shape))
    for step in range(STEPS):
        here = positions[step]
        commands[step + 1] = pid(1.0, here)
        forces += rate * (commands[step + 1] - forces)
        resistance = speeds * (given["friction"] + drag * np.abs(speeds))
        resistance += given["stiffness"] * (here - here[::-1]) + LOAD * (step >= STEPS // 2)
        speeds += DT * (forces - resistance) / mass
        positions[step + 1] = here + DT * speeds
    errors = positions[1:] - 1
    return {
        "iae": DT * np.abs(errors).sum(axis=(0, 1)),
        "overshoot": np.maximum(errors[: STEPS // 2].max(axis=(0, 1)), 0),
        "travel": np.abs(np.diff(commands, axis=0)).sum(axis=(0, 1)),
    }

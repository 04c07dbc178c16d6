"""A PID controller lifts Gymnasium's Pendulum-v1 from hanging. Its model has no sine."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.rigs.task import Task, at_point, draw, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Range

# From `n` torques to the `n` angles from hanging and the `n` speeds, one step later.
Advance = Callable[[Array], tuple[Array, Array]]

# These three are the environment's.
_DT = 0.05
_GRAVITY = 10.0
_MOST_TORQUE = 2.0

_STEPS = 100
_TARGET = 1.0  # rad
_UNCERTAIN = {"mass": "0.25 +- 10%", "length": "1 +- 10%", "motor_lag": "0.05 +- 30%"}
_START = {"kp": 0.4, "ki": 0.8, "kd": 0.4}


def pendulum(run: int) -> Task:
    """Reach the angle soon, within limits on the overshoot and the speed."""
    plant = partial(_lift, _gymnasium_rod, **draw(_UNCERTAIN, seeded("pendulum", run)))
    first = at_point(plant, _START)
    upper = {"overshoot": 0.05, "top_speed": 2.5 * first["top_speed"]}
    return Task(
        parameters={
            "kp": Range(0.2, 8, log=True),
            "ki": Range(0.4, 12, log=True),
            "kd": Range(0.1, 1.5, log=True),
        },
        minimize="iae",
        upper=upper,
        start=dict(_START),
        model=partial(_lift, _linear_rod),
        uncertain=_UNCERTAIN,
        trials=25,
        plant=plant,
        noise={name: 0.01 * limit for name, limit in upper.items()},
        relative_noise={"iae": 0.01},
    )


def _gymnasium_rod(mass: Array, length: Array, count: int) -> Advance:
    """The environment's step broadcasts, so one of them runs all `count` rods."""
    from gymnasium.envs.classic_control import PendulumEnv  # No other task needs it.

    rod: Any = PendulumEnv()
    rod.m = mass
    rod.l = length
    rod.state = np.array([np.full(count, np.pi), np.zeros(count)])  # Its angle is 0 upright.

    def advance(torque: Array) -> tuple[Array, Array]:
        rod.step(torque[None])
        return rod.state[0] - np.pi, rod.state[1]

    return advance


def _linear_rod(mass: Array, length: Array, count: int) -> Advance:
    """Gravity acts as a spring, which at the target pulls 19 % too hard."""
    angle = np.zeros(count)
    speed = np.zeros(count)

    def advance(torque: Array) -> tuple[Array, Array]:
        nonlocal angle, speed
        pull = mass * _GRAVITY * length / 2 * angle
        inertia = mass * length**2 / 3
        speed = speed + _DT * (torque - pull) / inertia
        angle = angle + _DT * speed
        return angle, speed

    return advance


def _lift(
    rod: Callable[[Array, Array, int], Advance], *, logged: bool = False, **given: Array
) -> dict[str, Any]:
    """A step of the set point. The motor lags behind the command, which is clipped."""
    count = len(given["kp"])
    advance = rod(given["mass"], given["length"], count)
    integral, torque = np.zeros((2, count))
    angles, speeds = np.zeros((2, _STEPS + 1, count))
    motor_rate = -np.expm1(-_DT / given["motor_lag"])
    for step in range(_STEPS):
        error = _TARGET - angles[step]
        integral = integral + _DT * given["ki"] * error
        command = given["kp"] * error + integral - given["kd"] * speeds[step]
        torque = torque + motor_rate * (command.clip(-_MOST_TORQUE, _MOST_TORQUE) - torque)
        angles[step + 1], speeds[step + 1] = advance(torque)
    outputs: dict[str, Any] = {
        "iae": _DT * np.abs(_TARGET - angles).sum(axis=0),
        "overshoot": np.maximum(angles.max(axis=0) / _TARGET - 1, 0),
        "top_speed": np.abs(speeds).max(axis=0),
    }
    if logged:
        outputs["log"] = {"time": _DT * np.arange(_STEPS + 1), "angle": angles.T, "speed": speeds.T}
    return outputs

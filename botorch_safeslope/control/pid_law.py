"""One sample of a PID controller, in any of its common forms.

With the set point `r`, the filtered measurement `y` and `e = r - y`, all as changes from rest:

    u = kp (weight r - y) + integral(ki e) + kd d/dt (kick r - y)

`pid_step` has no branches. So the same lines serve arrays of loops in NumPy, and one loop at a time
when a learner compiles them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np


class Law(NamedTuple):
    """A controller's constants for one sample time. Each is a number, or an array of loops.

    Attributes:
        kp: The gain on the error.
        ki: The gain on the sum of the errors.
        kd: The gain on the rise of the derivative's input above its filtered value.
        follow: The share of that rise by which the filter follows in a sample.
        low: The least output.
        high: The greatest.
        weight: Of the set point in the proportional term.
        kick: Of the set point in the derivative.
        sensor_follow: The share by which the measurement's filter follows in a sample.
        present: The share of the present error that the integral holds already.
        lateness: The share of the output that is still the last sample's.
        hold: 1 if the integral stands still while the output is clipped.
        hold_outward: 1 if it does so only while the error pushes the output further out.
        unwind: The share of the clipped excess that leaves the integral in a sample.
        clamp_low: The least that the integral may be.
        clamp_high: The most.
        clamp_sum: 1 if that clamp is on the integral less the action on the measurement alone.
    """

    kp: Any
    ki: Any
    kd: Any = 0.0
    follow: Any = 1.0
    low: Any = -math.inf
    high: Any = math.inf
    weight: Any = 1.0
    kick: Any = 0.0
    sensor_follow: Any = 1.0
    present: Any = 0.0
    lateness: Any = 0.0
    hold: Any = 0.0
    hold_outward: Any = 0.0
    unwind: Any = 0.0
    clamp_low: Any = -math.inf
    clamp_high: Any = math.inf
    clamp_sum: Any = 0.0


# The integral, the filtered measurement, the derivative's filtered input, and the last output.
Memory = tuple[Any, Any, Any, Any]


def pid_step(law: Law, memory: Memory, setpoint: Any, measurement: Any) -> tuple[Any, Memory]:
    """Return the output at one sample, and the memory for the next."""
    integral, seen, filtered, last = memory
    seen = seen + law.sensor_follow * (measurement - seen)
    rise = law.kick * setpoint - seen - filtered
    filtered = filtered + law.follow * rise

    shift = law.clamp_sum * law.kp * (1 - law.weight) * seen
    advanced = integral + law.ki * (setpoint - seen)
    advanced = np.minimum(np.maximum(advanced, law.clamp_low + shift), law.clamp_high + shift)
    growth = advanced - integral

    proportional = law.kp * (law.weight * setpoint - seen)
    wanted = proportional + integral + law.present * growth + law.kd * rise
    output = np.minimum(np.maximum(wanted, law.low), law.high)

    excess = wanted - output
    is_clipped = excess != 0
    pushes_outward = excess * growth > 0
    held = law.hold * is_clipped + law.hold_outward * pushes_outward
    integral = integral + (1 - held) * growth - law.unwind * excess
    return output + law.lateness * (last - output), (integral, seen, filtered, output)


class RunningPID:
    """A law with its memory. Call it once a sample, with the set point and the measurement."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._memory: Memory | None = None

    @classmethod
    def textbook(
        cls, kp: Any, ti: Any, td: Any, *, dt: float, smoothing: Any, bounds: tuple[float, float]
    ) -> RunningPID:
        """Return `kp (e + integral(e) / ti - td dy/dt)`, whose integral is held at the bounds.

        `smoothing` is the time constant of the derivative's filter. Times have the unit of `dt`.
        """
        kd = kp * td / (smoothing + dt)
        return cls(Law(kp, kp * dt / ti, kd, dt / (smoothing + dt), *bounds, hold=1.0))

    def __call__(self, setpoint: Any, measurement: Any) -> Any:
        if self._memory is None:
            first = np.copy(measurement)
            self._memory = 0.0, first, self._law.kick * setpoint - first, 0.0
        output, self._memory = pid_step(self._law, self._memory, setpoint, measurement)
        return output

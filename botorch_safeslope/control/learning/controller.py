"""A sampled PID controller with a bounded output, for many loops at once."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array


class PID:
    """`kp (e + integral of e / ti - td dy/dt)`, where the slope of the reading `y` is filtered.

    Against windup, the integral stands still while the output is at a bound.

    Args:
        kp: The gains; `ti` and `td` have the same shape, and the unit of `dt`.
        dt: The sampling time.
        smoothing: The time constant of the derivative's filter.
        bounds: Of the output.

    Attributes:
        ki: The gain on the sum of the errors; `kd` is that on the rise above the filtered reading.
        follow: The share of that rise by which the filter follows in a sample.
    """

    def __init__(
        self,
        kp: Array,
        ti: Array,
        td: Array,
        *,
        dt: float,
        smoothing: Array | float,
        bounds: tuple[float, float],
    ) -> None:
        self.kp, self.ki, self.kd = kp, kp * dt / ti, kp * td / (smoothing + dt)
        self.follow, self._bounds = dt / (smoothing + dt), bounds
        self._integral = np.zeros(())
        self._filtered: Array | None = None

    def __call__(self, target: Array | float, reading: Array) -> Array:
        """Take one sample, and return the output."""
        if self._filtered is None:
            self._filtered = np.copy(reading)
        error, rise = target - reading, reading - self._filtered
        self._filtered = self._filtered + self.follow * rise
        wanted = self.kp * error + self._integral - self.kd * rise
        output = np.minimum(np.maximum(wanted, self._bounds[0]), self._bounds[1])
        self._integral = self._integral + self.ki * error * (output == wanted)
        return output

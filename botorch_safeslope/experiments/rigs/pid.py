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
        self._kp, self._ki, self._kd = kp, kp * dt / ti, kp * td / (smoothing + dt)
        self._follow, self._bounds = dt / (smoothing + dt), bounds
        self._integral = np.zeros(np.shape(kp))
        self._filtered: Array | None = None

    def __call__(self, target: Array | float, reading: Array) -> Array:
        """Take one sample, and return the output."""
        if self._filtered is None:
            self._filtered = reading
        error, rise = target - reading, reading - self._filtered
        self._filtered = self._filtered + self._follow * rise
        wanted = self._kp * error + self._integral - self._kd * rise
        output = np.minimum(np.maximum(wanted, self._bounds[0]), self._bounds[1])
        self._integral = self._integral + self._ki * error * (output == wanted)
        return output

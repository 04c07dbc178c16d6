"""Controllers, each for many runs at once.

A controller for a rollout takes `n x d` gains and returns a policy for one run. The policy is
called once a step with `n x states` states, returns `n x inputs` inputs, and may remember the past.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from botorch_safeslope.checks import Array, as_count, as_number, as_positive

Policy: TypeAlias = Callable[[Array], Any]
Controller: TypeAlias = Callable[[Array], Policy]


def state_feedback(gains: Array) -> Policy:
    """The controller `u = -K z`, where each row of `gains` holds the rows of `K` end to end."""

    def policy(z: Array) -> Array:
        if gains.shape[1] % z.shape[1]:
            raise ValueError(
                f"gains must have inputs * {z.shape[1]} columns, one for each input and state, "
                f"got {gains.shape[1]}."
            )
        K = gains.reshape(len(z), -1, z.shape[1])
        return -np.einsum("rij,rj->ri", K, np.ascontiguousarray(z))

    return policy


class PID:
    """The controller `u = kp e + ki integral(e) - kd dy/dt`, with `e = setpoint - y`.

    The gains are `(kp, ki, kd)`, or `(kp, ki)` for a PI controller. The integral includes the
    present error. The derivative is a backward difference of `y`, and zero at the first step.

    Args:
        dt: The length of a step, in the gains' unit of time.
        setpoint: The value that `y` should reach.
        output: Which state is `y`, counted from 0.
        limit: Clip `u` to `[-limit, limit]`, and stop integrating while the error pushes it
            further out (anti-windup).
    """

    def __init__(
        self, *, dt: float, setpoint: float = 0.0, output: int = 0, limit: float | None = None
    ) -> None:
        self._dt = as_positive(dt, "dt")
        self._setpoint = as_number(setpoint, "setpoint")
        self._output = as_count(output, "output", least=0)
        self._limit = np.inf if limit is None else as_positive(limit, "limit")

    def __call__(self, gains: Array) -> Policy:
        """Return the policy of one run, for `n x 3` or `n x 2` gains."""
        if gains.shape[1] not in (2, 3):
            raise ValueError(f"gains must be (kp, ki, kd) or (kp, ki), got {gains.shape[1]} gains.")
        kp, ki = gains[:, 0].copy(), gains[:, 1] * self._dt
        kd = gains[:, 2:].sum(axis=1) / self._dt
        integral, previous = np.zeros(len(gains)), None

        def policy(z: Array) -> Array:
            nonlocal integral, previous
            if self._output >= z.shape[1]:
                raise ValueError(f"output is {self._output}, but there are {z.shape[1]} states.")
            y = z[:, self._output].copy()
            error = self._setpoint - y
            change = ki * error
            u = kp * error + integral + change
            if previous is not None:
                u -= kd * (y - previous)
            clipped = np.clip(u, -self._limit, self._limit)
            integral, previous = integral + change * ((u - clipped) * change <= 0), y
            return clipped[:, None]

        return policy


class FilteredPID:
    """`kp (e + integral of e / ti - td dy/dt)`, where the slope of the reading `y` is filtered.

    This is the form of `PIDLearner` and of the benchmarks. Unlike that of `PID`, its integral
    leaves out the present error, and stands still whenever the output is at a bound.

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

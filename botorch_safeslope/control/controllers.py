"""Controllers, each for many runs at once.

A controller for a rollout takes `n x d` gains and returns a policy for one run. The policy is
called once a step with `n x states` states, returns `n x inputs` inputs, and may remember the past.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from botorch_safeslope.checks import Array, as_count, as_number, as_positive
from botorch_safeslope.control.pid_law import Law, RunningPID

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
        law = Law(
            kp=gains[:, 0].copy(),
            ki=gains[:, 1] * self._dt,
            kd=gains[:, 2:].sum(axis=1) / self._dt,
            low=-self._limit,
            high=self._limit,
            present=1.0,
            hold_outward=1.0,
        )
        pid = RunningPID(law)

        def policy(z: Array) -> Array:
            if self._output >= z.shape[1]:
                raise ValueError(f"output is {self._output}, but there are {z.shape[1]} states.")
            return pid(self._setpoint, z[:, self._output])[:, None]

        return policy

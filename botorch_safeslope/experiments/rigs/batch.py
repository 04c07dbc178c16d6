"""PID on twenty processes, after the families of Astrom and Hagglund's test batch."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import cont2discrete, lfilter

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments.rigs.loops import (
    Polynomials,
    delays,
    overshoot,
    polynomials,
    step_and_load,
)
from botorch_safeslope.experiments.rigs.task import Task, at_point
from botorch_safeslope.space.parameters import Range

STEPS = 400
FILTER_STEPS = 1  # The time constant of the derivative's filter.
LOADED_GAIN = 0.5  # What a full load adds to the process's gain.


@dataclass(frozen=True)
class Process:
    """`(1 - zero s) exp(-delay s) / ((1 + 1.4 tau s + tau^2 s^2) prod (1 + lag s))`."""

    lags: tuple[float, ...]
    delay: float = 0
    zero: float = 0
    tau: float = 0

    @property
    def dt(self) -> float:
        """The sampling time."""
        return (sum(self.lags) + 1.4 * self.tau + self.delay) / 25

    def sampled(self) -> tuple[Polynomials, Polynomials]:
        """Return the numerator and the denominator under a zero-order hold."""
        factors = [[self.tau**2, 1.4 * self.tau, 1], *([lag, 1] for lag in self.lags)]
        ratio = ([-self.zero, 1], reduce(np.convolve, map(np.array, factors)))
        top, bottom, _ = cont2discrete([np.trim_zeros(part, "f") for part in ratio], self.dt)
        return polynomials(*top[0]) * delays(np.array([self.delay / self.dt])), polynomials(*bottom)

    def fit(self) -> tuple[float, float]:
        """Return the lag and the dead time that match the step response in least squares."""
        top, bottom = (part.terms[:, 0] for part in self.sampled())
        response, time = lfilter(top, bottom, np.ones(STEPS // 2)), self.dt * np.arange(STEPS // 2)

        def residuals(guess: Array) -> Array:
            return 1 - np.exp(-np.maximum(time - guess[1], 0) / guess[0]) - response

        lag, delay = least_squares(residuals, [15 * self.dt, 10.5 * self.dt], bounds=(0, np.inf)).x
        return float(lag), float(delay)


PROCESSES = (
    *(Process((lag,), delay=1) for lag in (1, 2, 4)),
    *(Process((lag, lag), delay=1) for lag in (0.5, 1, 2, 4)),
    *(Process((1, lag, lag)) for lag in (0.5, 2)),
    *(Process((1,) * order) for order in (3, 4, 6, 8)),
    *(Process((1, a, a**2, a**3)) for a in (0.5, 0.8)),
    *(Process((1, 1, 1), zero=zero) for zero in (0.2, 0.6, 1)),
    *(Process((1,), tau=tau) for tau in (0.5, 1)),
)


def batch(run: int) -> Task:
    """Return the task of process `run % 20`."""
    return _task(PROCESSES[run % len(PROCESSES)])


@cache
def _task(process: Process) -> Task:
    lag, delay = process.fit()
    kp = lag / (5 * delay)
    start = {"kp": kp, "ki": kp / lag, "kd": 0.05 * kp * delay}
    upper_factor = {"kp": 16, "ki": 16, "kd": 200}
    plant = partial(_trial, *process.sampled(), process.dt)
    travel = 4 * at_point(plant, start)["travel"]
    return Task(
        parameters={
            name: Range(x / 2, x * upper_factor[name], log=True) for name, x in start.items()
        },
        minimize="iae",
        upper={"overshoot": 0.15, "travel": travel},
        start=start,
        model=partial(_model, process.dt),
        uncertain={"gain": "1 +- 10%", "lag": f"{lag:.4f} +- 20%", "delay": f"{delay:.4f} +- 25%"},
        trials=25,
        plant=plant,
        noise={"overshoot": 0.004, "travel": 0.01 * travel},
        relative_noise={"iae": 0.01},
    )


def _model(
    dt: float,
    kp: Array,
    ki: Array,
    kd: Array,
    gain: Array,
    lag: Array,
    delay: Array,
    load: Array | float = 0.0,
) -> dict[str, Array]:
    pole = np.exp(-dt / lag)
    top = polynomials(0, gain * (1 - pole)) * delays(np.minimum(delay / dt, STEPS))
    return _trial(top, polynomials(1, -pole), dt, kp, ki, kd, load)


@np.errstate(all="ignore")
def _trial(
    top: Polynomials,
    bottom: Polynomials,
    dt: float,
    kp: Array,
    ki: Array,
    kd: Array,
    load: Array | float = 0.0,
) -> dict[str, Array]:
    """A unit set-point step, and a step of -1 on the process's input from half time."""
    top = top * polynomials(1 + LOADED_GAIN * load)
    change, smoothing = polynomials(1, -1), polynomials(1 + FILTER_STEPS, -FILTER_STEPS)
    # The controller is: common * input = forward * set point - feedback * output.
    common = change * smoothing
    forward = polynomials(kp + ki * dt, -kp) * smoothing
    feedback = forward + polynomials(kd / dt) * change * change
    output, moves = step_and_load(
        [(top * forward, -top * common), (bottom * forward * change, top * feedback * change)],
        bottom * common + top * feedback,
        STEPS,
    )
    return {
        "iae": dt * np.abs(1 - output).sum(axis=1),
        "overshoot": overshoot(output),
        "travel": np.abs(moves).sum(axis=1),
    }

"""Two tasks whose loops are linear, and are simulated as polynomials in the delay by one step.

`batch` is PID on twenty processes, after the families of Astrom and Hagglund's test batch.
`servo` is a P-PI cascade on an axis with a resonance that its rigid simulator lacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import cont2discrete, lfilter

from benchmarks.rigs.task import Task, at_point, draw, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Range

_BATCH_STEPS = 400
_FILTER_STEPS = 1  # The time constant of the derivative's filter.
_LOADED_GAIN = 0.5  # What a full load adds to the process's gain.

_SERVO_STEPS = 1000
_DT = 0.25e-3
_LOAD = 4000.0
_HIGH_PASS = 500.0  # rad/s
_START = {"position_gain": 20.0, "speed_gain": 120.0, "integral_rate": 15.0}
_UNCERTAIN = {"inertia": "1.0 +- 20%", "lag": "0.0006 +- 30%", "friction": "5.0 +- 50%"}
_DRIFT_TRIALS = 80
_DRIFT_SDS = 1.5
_INERTIA_SD = 0.2


@dataclass(frozen=True)
class Polynomials:
    """One polynomial for each of `n` loops: `terms` is `(degree + 1) x n`, in rising powers.

    One column stands for the same polynomial in all loops.
    """

    terms: Array

    def __add__(self, other: Polynomials) -> Polynomials:
        total = _zeros(max(len(self.terms), len(other.terms)), self, other)
        total[: len(self.terms)] += self.terms
        total[: len(other.terms)] += other.terms
        return Polynomials(total)

    def __neg__(self) -> Polynomials:
        return Polynomials(-self.terms)

    def __mul__(self, other: Polynomials) -> Polynomials:
        short, long = sorted((self.terms, other.terms), key=len)
        product = _zeros(len(short) + len(long) - 1, self, other)
        for power, term in enumerate(short):
            product[power : power + len(long)] += term * long
        return Polynomials(product)


def polynomials(*terms: Array | float) -> Polynomials:
    """Return the polynomials with these terms, each a number or one value for each loop."""
    return Polynomials(np.array(np.broadcast_arrays(*terms), dtype=float).reshape(len(terms), -1))


def delays(steps: Array) -> Polynomials:
    """Return delays that need not be whole, by interpolation between two samples."""
    powers = np.arange(int(steps.max()) + 2)[:, None]
    return Polynomials(np.maximum(1 - np.abs(powers - steps), 0))


def step_and_load(
    numerators: Sequence[tuple[Polynomials, Polynomials]], denominator: Polynomials, steps: int
) -> Array:
    """Return `signals x n x steps`: the response to a unit step, and to another at half time.

    Args:
        numerators: For each signal, the numerator from the first step and from the second.
        denominator: The closed loop's characteristic polynomial.
        steps: The length of the trial.
    """
    signals = np.zeros((len(numerators), denominator.terms.shape[1], steps))
    for signal, pair in zip(signals, numerators, strict=True):
        for first, numerator in zip((0, steps // 2), pair, strict=True):
            sums = numerator.terms[: steps - first].cumsum(axis=0).T
            signal[:, first : first + sums.shape[1]] += sums
            signal[:, first + sums.shape[1] :] += sums[:, -1:]
    for loop, terms in enumerate(denominator.terms.T):
        signals[:, loop] = lfilter([1.0], terms, signals[:, loop])
    return signals


def overshoot(output: Array) -> Array:
    """Return how far `n x steps` outputs rise above 1 before the load comes."""
    return np.maximum(output[:, : output.shape[1] // 2].max(axis=1) - 1, 0)


def _zeros(length: int, *operands: Polynomials) -> Array:
    return np.zeros((length, max(operand.terms.shape[1] for operand in operands)))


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
        response = lfilter(top, bottom, np.ones(_BATCH_STEPS // 2))
        time = self.dt * np.arange(len(response))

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
    return _batch_task(PROCESSES[run % len(PROCESSES)])


@cache
def _batch_task(process: Process) -> Task:
    lag, delay = process.fit()
    kp = lag / (5 * delay)
    start = {"kp": kp, "ki": kp / lag, "kd": 0.05 * kp * delay}
    upper_factor = {"kp": 16, "ki": 16, "kd": 200}
    plant = partial(_pid_trial, *process.sampled(), process.dt)
    travel = 4 * at_point(plant, start)["travel"]
    return Task(
        parameters={
            name: Range(x / 2, x * upper_factor[name], log=True) for name, x in start.items()
        },
        minimize="iae",
        upper={"overshoot": 0.15, "travel": travel},
        start=start,
        model=partial(_lag_model, process.dt),
        uncertain={"gain": "1 +- 10%", "lag": f"{lag:.4f} +- 20%", "delay": f"{delay:.4f} +- 25%"},
        trials=25,
        plant=plant,
        noise={"overshoot": 0.004, "travel": 0.01 * travel},
        relative_noise={"iae": 0.01},
    )


def _lag_model(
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
    top = polynomials(0, gain * (1 - pole)) * delays(np.minimum(delay / dt, _BATCH_STEPS))
    return _pid_trial(top, polynomials(1, -pole), dt, kp, ki, kd, load)


@np.errstate(all="ignore")
def _pid_trial(
    top: Polynomials,
    bottom: Polynomials,
    dt: float,
    kp: Array,
    ki: Array,
    kd: Array,
    load: Array | float = 0.0,
) -> dict[str, Array]:
    """A unit set-point step, and a step of -1 on the process's input from half time."""
    top = top * polynomials(1 + _LOADED_GAIN * load)
    change = polynomials(1, -1)
    smoothing = polynomials(1 + _FILTER_STEPS, -_FILTER_STEPS)
    # The controller is: common * input = forward * set point - feedback * output.
    common = change * smoothing
    forward = polynomials(kp + ki * dt, -kp) * smoothing
    feedback = forward + polynomials(kd / dt) * change * change
    output, moves = step_and_load(
        [(top * forward, -top * common), (bottom * forward * change, top * feedback * change)],
        bottom * common + top * feedback,
        _BATCH_STEPS,
    )
    return {
        "iae": dt * np.abs(1 - output).sum(axis=1),
        "overshoot": overshoot(output),
        "travel": np.abs(moves).sum(axis=1),
    }


def servo(run: int) -> Task:
    """Draw an axis from the stated uncertainties, and its resonance."""
    plant = partial(_axis, **draw_axis(run))
    vibration = 8 * at_point(plant, _START)["vibration"]
    return Task(
        parameters={
            "position_gain": Range(10, 300, log=True),
            "speed_gain": Range(60, 2000, log=True),
            "integral_rate": Range(5, 300, log=True),
        },
        minimize="iae",
        upper={"overshoot": 0.05, "vibration": vibration},
        start=dict(_START),
        model=_axis,
        uncertain=_UNCERTAIN,
        trials=25,
        plant=plant,
        noise={"overshoot": 0.002, "vibration": 0.01 * vibration},
        relative_noise={"iae": 0.01},
    )


def servo_drift(run: int) -> Task:
    """The same axis, whose inertia grows by 1.5 times its stated uncertainty in 80 trials."""
    drawn = draw_axis(run)
    drift = _DRIFT_TRIALS / _DRIFT_SDS

    def plant(trial: Array, **gains: Any) -> dict[str, Array]:
        added = drawn["inertia"] * np.expm1(_INERTIA_SD * trial / drift)
        return _axis(**gains, **drawn, payload=added)

    return replace(servo(run), trials=_DRIFT_TRIALS, drift=drift, plant=plant)


def draw_axis(run: int) -> dict[str, Any]:
    """Return the true values of a run's axis."""
    rng = seeded("servo", run)
    drawn = draw(_UNCERTAIN, rng)
    return drawn | {"resonance": rng.uniform(500, 1200), "damping": rng.uniform(0.02, 0.06)}


@np.errstate(all="ignore")
def _axis(
    position_gain: Array,
    speed_gain: Array,
    integral_rate: Array,
    inertia: Array | float,
    lag: Array | float,
    friction: Array | float,
    payload: Array | float = 0.0,
    resonance: float | None = None,
    damping: Array | float = 0.0,
    logged: bool = False,
) -> dict[str, Any]:
    """Move by one unit, and take a load from half time.

    A resonance adds `s / (s^2 + 2 damping resonance s + resonance^2)` times the net torque over
    the inertia to the measured speed, as on the motor's side of two equal masses on a spring.
    `vibration` is the RMS of the torque behind a first-order high-pass.
    """
    mass = inertia + payload
    change = polynomials(1, -1)
    # From the net torque to the speed, and to the resonance's share of its reading.
    speed_top = polynomials(0, _DT / mass)
    speed_bottom = polynomials(1, friction * _DT / mass - 1)
    mode_top = polynomials(0)
    mode_bottom = polynomials(1)
    if resonance is not None:
        decay = np.exp(-damping * resonance * _DT)
        rate = resonance * np.sqrt(1 - damping**2)
        mode_top = polynomials(0, decay * np.sin(rate * _DT) / (rate * mass)) * change
        mode_bottom = polynomials(1, -2 * decay * np.cos(rate * _DT), decay**2)
    # From the net torque to the feedback in the speed error.
    moved = speed_top * mode_bottom
    back_top = moved * polynomials(1 + position_gain * _DT, -1) + mode_top * change * speed_bottom
    back_bottom = change * speed_bottom * mode_bottom
    # From the speed error to the torque.
    pole = np.exp(-_DT / lag)
    drive_top = polynomials(speed_gain * (1 - pole)) * polynomials(1 + integral_rate * _DT, -1)
    drive_bottom = polynomials(1, -pole) * change

    step = drive_top * polynomials(position_gain)
    load = polynomials(_LOAD)
    moved *= polynomials(_DT)
    position, torque = step_and_load(
        [
            (moved * step, -moved * drive_bottom * load),
            (back_bottom * step, drive_top * back_top * load),
        ],
        drive_bottom * back_bottom + drive_top * back_top,
        _SERVO_STEPS,
    )
    keep = np.exp(-_HIGH_PASS * _DT)
    fast = lfilter([keep, -keep], [1, -keep], torque)
    outputs: dict[str, Any] = {
        "iae": _DT * np.abs(1 - position).sum(axis=1),
        "overshoot": overshoot(position),
        "vibration": np.sqrt((fast**2).mean(axis=1)),
    }
    if logged:
        time = _DT * np.arange(_SERVO_STEPS)
        outputs["log"] = {"time": time, "position": position, "torque": torque}
    return outputs

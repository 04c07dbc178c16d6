"""Logged tasks with real controllers, unquiet tests, and loads. The learner is told no law."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.signal import cont2discrete, lfilter

from benchmarks.rigs.linear_loops import PROCESSES, Polynomials, polynomials
from benchmarks.rigs.step_tests import log_uniform
from benchmarks.rigs.task import Point, Task, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.control import PIDLearner
from botorch_safeslope.space.parameters import Range

# From the set point and the measurement to the output, all as changes from rest.
Step: TypeAlias = Callable[[float, Any], Any]
# Builds one, from the sampling time, the output's bounds and the gains by name.
Controller: TypeAlias = Callable[..., Step]
Bounds: TypeAlias = tuple[float, float]

PLANTS = 20
MS_LIMIT = 1.7
UNSTABLE_MS = 100.0
_TRIALS = 5
_SAMPLES = 300
_STEP_AT = 20
_DRAWS = 3
_OUTPUT = (0.0, 100.0)
_DERIVATIVE_FILTER = 5.0
_ANGLES = np.geomspace(1e-3, np.pi, 1500)


@dataclass(frozen=True)
class Law:
    """A PID controller. The defaults are the textbook's.

    Attributes:
        structure: "ideal" or "series", with `kp`, `ti`, `td`; or "parallel", with `kp`, `ki`, `kd`.
        p_weight: The set point's weight in the proportional term; `d_weight` in the derivative.
        derivative_filter: The derivative passes a lag of `td` over this; inf for none.
        smoothing: The lag of the measurement's filter, in samples.
        windup: The integral is stopped ("hold"), kept within the output's bounds ("clamp"), or
            unwound with a time constant of `tracking` times `ti` ("unwind").
    """

    structure: str = "ideal"
    p_weight: float = 1.0
    d_weight: float = 0.0
    derivative_filter: float = _DERIVATIVE_FILTER
    smoothing: float = 0.0
    windup: str = "hold"
    tracking: float = 1.0

    def ideal(self, gains: Point) -> tuple[Any, Any, Any]:
        """Return `kp`, `ti` and `td` of the ideal controller that does the same."""
        kp = gains["kp"]
        if self.structure == "parallel":
            return kp, kp / gains["ki"], gains["kd"] / kp
        factor = 1 + gains["td"] / gains["ti"] if self.structure == "series" else 1
        return kp * factor, gains["ti"] * factor, gains["td"] / factor

    def __call__(self, dt: float, bounds: Bounds, **gains: Any) -> Step:
        """Return the controller, for gains that may be arrays."""
        kp, ti, td = self.ideal(gains)
        ki = kp * dt / ti
        lag = td / self.derivative_filter
        kd = kp * td / (lag + dt)
        follow = dt / (lag + dt)
        unwinding = np.minimum(dt / (self.tracking * ti), 1)
        integral: Any = 0.0
        seen: Any = None
        lagging: Any = None

        def step(setpoint: float, measurement: Any) -> Any:
            nonlocal integral, seen, lagging
            if seen is None:
                seen = measurement
                lagging = self.d_weight * setpoint - measurement
            seen = seen + (measurement - seen) / (1 + self.smoothing)
            rise = self.d_weight * setpoint - seen - lagging
            lagging = lagging + follow * rise
            increment = ki * (setpoint - seen)
            if self.windup == "clamp":
                # As in Arduino's library, the clamped sum holds the part of P that acts on the
                # measurement alone. Otherwise a small weight could never reach the set point.
                carried = kp * (1 - self.p_weight) * seen
                integral = _clip(integral + increment - carried, bounds) + carried
            wanted = kp * (self.p_weight * setpoint - seen) + integral + kd * rise
            output = _clip(wanted, bounds)
            if self.windup == "hold":
                integral = np.where(output == wanted, integral + increment, integral)
            if self.windup == "unwind":
                integral = integral + increment + unwinding * (output - wanted)
            return output

        return step


def _clip(values: Any, bounds: Bounds) -> Any:
    # Several times quicker than `np.clip` on small arrays.
    return np.minimum(np.maximum(values, bounds[0]), bounds[1])


def real_simple_pid(on_measurement: bool, dt: float, bounds: Bounds, **gains: float) -> Step:
    """Return the controller of the package `simple-pid`, for one set of gains."""
    from simple_pid import PID  # The other tasks run without it.

    pid = PID(
        gains["kp"],
        gains["ki"],
        gains["kd"],
        sample_time=None,
        output_limits=bounds,
        proportional_on_measurement=on_measurement,
    )

    def step(setpoint: float, measurement: Any) -> Any:
        pid.setpoint = setpoint
        return pid(float(measurement), dt=dt)

    return step


def like_simple_pid(on_measurement: bool, dt: float, bounds: Bounds, **gains: Any) -> Step:
    """Return a controller that does the same, for arrays of gains."""
    integral: Any = 0.0
    first: Any = None
    previous: Any = None

    def step(setpoint: float, measurement: Any) -> Any:
        nonlocal integral, first, previous
        if first is None:
            first = previous = measurement
        reference = first if on_measurement else setpoint
        integral = _clip(integral + gains["ki"] * dt * (setpoint - measurement), bounds)
        slope = (measurement - previous) / dt
        previous = measurement
        wanted = gains["kp"] * (reference - measurement) + integral - gains["kd"] * slope
        return _clip(wanted, bounds)

    return step


@dataclass(frozen=True, eq=False)
class Rig:
    """A sampled plant `top / bottom`, in rising powers of a sample's delay, and its step test.

    Attributes:
        noise: The sensor's sd.
        level: The measurement at rest, where the output is `rest`.
        output: The least and the greatest output.
    """

    top: Array
    bottom: Array
    dt: float
    step: float = 1.0
    noise: float = 0.003
    level: float = 0.0
    rest: float = 0.0
    output: Bounds = (-math.inf, math.inf)

    @property
    def setpoint(self) -> Array:
        """The set point's change from rest, at each sample."""
        return np.where(np.arange(_SAMPLES) < _STEP_AT, 0.0, self.step)

    def response(self, inputs: Array) -> Array:
        """Return the open loop's response, from rest."""
        return np.asarray(lfilter(self.top, self.bottom, inputs))

    @np.errstate(all="ignore")
    def run(self, controller: Controller, gains: Point, added: Array) -> tuple[Array, Array]:
        """Return the measurement and the output, as changes from rest.

        All three arrays are `t` or `t x n`. `added` is what the sensor reads on top of the response
        to the controller. The plant is linear, so that covers a load and a warm start too.
        """
        bounds = (self.output[0] - self.rest, self.output[1] - self.rest)
        step = controller(self.dt, bounds, **gains)
        past = max(len(self.top), len(self.bottom)) - 1
        top = _oldest_first(self.top, past)
        bottom = _oldest_first(self.bottom, past)
        responses, outputs = np.zeros((2, past + _SAMPLES, *added.shape[1:]))
        for t, setpoint in enumerate(self.setpoint.tolist()):
            now = t + past
            responses[now] = top @ outputs[t:now] - bottom @ responses[t:now]
            outputs[now] = step(setpoint, responses[now] + added[t])
        return responses[past:] + added, outputs[past:]

    def mean_outputs(self, controller: Controller, **gains: Array) -> dict[str, Array]:
        """Return the outputs of the test from rest, as means over some draws of the noise."""
        noise = np.random.default_rng(0).normal(0, self.noise, (_SAMPLES, _DRAWS))
        repeated = {name: np.repeat(values, _DRAWS) for name, values in gains.items()}
        measurement, output = self.run(controller, repeated, np.tile(noise, len(gains["kp"])))
        outputs = {
            "iae": self.dt * np.abs(measurement - self.setpoint[:, None]).sum(axis=0),
            "overshoot": np.maximum(measurement[_STEP_AT:].max(axis=0) - self.step, 0),
            "travel": np.abs(np.diff(output, axis=0)).sum(axis=0),
        }
        return {name: values.reshape(-1, _DRAWS).mean(axis=1) for name, values in outputs.items()}

    def measure(
        self, controller: Controller, x: Point, rng: Generator, upset: Array | float = 0.0
    ) -> dict[str, Any]:
        """Return the readings of one trial, which are nothing but a log."""
        measurement, output = self.run(controller, x, upset + rng.normal(0, self.noise, _SAMPLES))
        log = {
            "time": self.dt * np.arange(_SAMPLES),
            "setpoint": self.level + self.setpoint,
            "measurement": self.level + measurement,
            "output": self.rest + output,
        }
        return {"log": log}

    @np.errstate(all="ignore")
    def load_outputs(self, kp: Array, ti: Array, td: Array) -> dict[str, Array]:
        """Return `load_iae` and `ms` under the textbook's law, without noise or bounds."""
        lag = td / _DERIVATIVE_FILTER
        change = polynomials(1, -1)
        smoothing = polynomials(lag + self.dt, -lag)
        law_top = polynomials(kp, kp * (self.dt / ti - 1)) * smoothing
        law_top += polynomials(kp * td) * change * change
        law_bottom = change * smoothing
        top = Polynomials(self.top[:, None])
        bottom = Polynomials(self.bottom[:, None])
        closed = (bottom * law_bottom + top * law_top).terms.T
        pairs = zip((top * law_bottom).terms.T, closed, strict=True)
        errors = [lfilter(above, below, np.ones(_SAMPLES)) for above, below in pairs]
        plant = _on_circle(top) / _on_circle(bottom)
        distances = np.abs(1 + plant * _on_circle(law_top) / _on_circle(law_bottom))
        peaks = np.minimum(1 / distances.min(axis=0), UNSTABLE_MS)
        return {
            "load_iae": self.dt * np.abs(errors).sum(axis=1),
            "ms": np.where(_is_stable(closed), peaks, UNSTABLE_MS),
        }


def _oldest_first(terms: Array, count: int) -> Array:
    """Return the weights of the last `count` samples, without that of the present one."""
    return np.pad(terms[:0:-1], (count + 1 - len(terms), 0))


@cache
def _delays(count: int) -> Any:
    return np.exp(-1j * np.outer(_ANGLES, np.arange(count)))


def _on_circle(polynomial: Polynomials) -> Any:
    return _delays(len(polynomial.terms)) @ polynomial.terms


def _is_stable(rows: Array) -> Any:
    """Say for each row's polynomial whether its poles lie in the unit circle, by Schur's test."""
    is_stable = np.ones(len(rows), dtype=bool)
    while rows.shape[1] > 1:
        reflection = rows[:, -1:] / rows[:, :1]
        is_stable &= np.abs(reflection[:, 0]) < 1
        rows = (rows - reflection * rows[:, ::-1])[:, :-1]
    return is_stable


def _sampled(gain: float, bottom: Any, delay: float, dt: float) -> tuple[Array, Array]:
    (top,), bottom, _ = cont2discrete(([gain], bottom), dt)
    whole, part = divmod(delay / dt, 1)
    return np.convolve(top, [*[0] * int(whole), 1 - part, part]), bottom


@dataclass(frozen=True, kw_only=True, eq=False)
class HeaterTask(Task):
    """A task on two lags and a delay. Its truth is the test from rest, without a load.

    Attributes:
        plant_gain: The true gain, in the measurement's unit for each percent of the output.
        lag: The longer lag.
        controller: The rig's own.
        warm: Whether each trial begins while the plant cools from the last one's set point.
        loaded_trials: Those, from 0, whose log holds a load step.
    """

    heater: Rig
    plant_gain: float
    lag: float
    controller: Controller
    warm: bool = False
    loaded_trials: tuple[int, ...] = ()

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, Any]:
        heater = self.heater
        power = heater.step / self.plant_gain
        upset = np.zeros(_SAMPLES)
        if self.warm:
            pause = int(rng.uniform(1, 2.5) * self.lag / heater.dt)
            upset += heater.step - heater.response(np.full(pause + _SAMPLES, power))[pause:]
        if trial in self.loaded_trials:
            size = power * rng.uniform(0.15, 0.5) * rng.choice([1, -1])
            begin = rng.uniform(0.1, 0.85) * _SAMPLES
            upset += heater.response(np.where(np.arange(_SAMPLES) < begin, 0, size))
        return heater.measure(self.controller, x, rng, upset)


def _heater_task(
    rng: Generator, controller: Controller, power: float, parallel: bool = False
) -> HeaterTask:
    """Draw a plant, whose test needs `power` percent more output than the 20 at rest."""
    gain = log_uniform(rng, 0.4, 2)
    lag = rng.uniform(60, 180)
    short_lag = lag * log_uniform(rng, 0.04, 0.35)
    delay = lag * log_uniform(rng, 0.015, 0.1)
    dt = round((lag + short_lag + delay) / 50, 1)
    step = round(gain * power, 1)
    top, bottom = _sampled(gain, np.convolve([lag, 1], [short_lag, 1]), delay, dt)
    heater = Rig(top, bottom, dt, step, noise=0.0005 * step, level=21, rest=20, output=_OUTPUT)
    kp = 0.7 / gain
    ti = 1.2 * (lag + short_lag)
    td = 0.5 * dt
    start = {"kp": kp, "ti": ti, "td": td}
    factors = {"kp": (0.5, 40), "ti": (1 / 16, 6), "td": (0.25, 40)}
    if parallel:
        start = {"kp": kp, "ki": kp / ti, "kd": kp * td}
        factors = {"kp": (0.5, 40), "ki": (0.5, 200), "kd": (0.5, 400)}
    return HeaterTask(
        parameters=_ranges(start, factors),
        minimize="iae",
        upper={"overshoot": 0.04 * step, "travel": 8 * power},
        start=start,
        learner=PIDLearner(output=_OUTPUT),
        trials=_TRIALS,
        plant=partial(heater.mean_outputs, controller),
        heater=heater,
        plant_gain=gain,
        lag=lag,
        controller=controller,
    )


def _ranges(start: Point, factors: Point) -> dict[str, Range]:
    return {
        name: Range(start[name] * low, start[name] * high, log=True)
        for name, (low, high) in factors.items()
    }


@cache
def _laws(number: int) -> HeaterTask:
    rng = seeded("laws", number)
    law = Law(
        structure=("ideal", "series", "parallel")[number // 3 % 3],
        p_weight=float(rng.choice([0, rng.uniform(0.3, 0.9), 1], p=[0.2, 0.4, 0.4])),
        d_weight=float(rng.choice([0, 1], p=[0.65, 0.35])),
        derivative_filter=float(rng.choice([log_uniform(rng, 3, 20), math.inf], p=[0.8, 0.2])),
        smoothing=float(rng.choice([0, rng.uniform(0.5, 2.5)])),
        windup=("hold", "clamp", "unwind")[number % 3],
        tracking=log_uniform(rng, 0.2, 1),
    )
    return _heater_task(rng, law, rng.uniform(45, 60), parallel=law.structure == "parallel")


@cache
def _simple_pid(number: int) -> HeaterTask:
    rng = seeded("simple-pid", number)
    on_measurement = number % 2 == 1
    # On the measurement, the clamped integral must make up for all of the proportional term.
    # So only a small step leaves room for a useful `kp`.
    power = rng.uniform(8, 14) if on_measurement else rng.uniform(30, 50)
    task = _heater_task(rng, partial(like_simple_pid, on_measurement), power, parallel=True)
    return replace(task, controller=partial(real_simple_pid, on_measurement))


@cache
def _textbook(number: int) -> HeaterTask:
    """The task that `warm-start` and `load-step` upset. Its copies keep the `target`."""
    rng = seeded("upsets", number)
    task = _heater_task(rng, Law(), rng.uniform(20, 35))
    return replace(task, target=task.truth(task.optimum())["iae"])


def _load_step(run: int) -> HeaterTask:
    rng = seeded("load-step", run)
    trials = rng.permutation(_TRIALS)[: rng.integers(1, 3)]
    return replace(_textbook(run), loaded_trials=tuple(sorted(trials.tolist())))


@dataclass(frozen=True, kw_only=True, eq=False)
class LoadTask(Task):
    """The least error after a load step within a limit on `ms`, from logs of set-point steps.

    Attributes:
        simc: The PI gains of the SIMC rule, from the true plant's lag and apparent dead time.
    """

    loop: Rig
    simc: dict[str, float]


def _load_task(
    loop: Rig, start: dict[str, float], factors: Point, slope: float, lag: float, delay: float
) -> LoadTask:
    """`slope` is the plant's gain over its lag."""
    delay += loop.dt / 2  # The hold's share.
    return LoadTask(
        parameters=_ranges(start, factors),
        minimize="load_iae",
        upper={"ms": MS_LIMIT},
        start=start,
        learner=PIDLearner(output=loop.output),
        trials=_TRIALS,
        plant=loop.load_outputs,
        rig=partial(loop.measure, Law()),
        loop=loop,
        simc={"kp": 1 / (2 * slope * delay), "ti": min(lag, 8 * delay), "td": 0.0},
    )


@cache
def _process_load(number: int) -> LoadTask:
    process = PROCESSES[number]
    lag, delay = process.fit()
    top, bottom = (part.terms[:, 0] for part in process.sampled())
    start = {"kp": lag / (5 * delay), "ti": lag, "td": 0.05 * delay}
    factors = {"kp": (0.5, 16), "ti": (1 / 8, 8), "td": (0.5, 24)}
    return _load_task(Rig(top, bottom, process.dt), start, factors, 1 / lag, lag, delay)


@cache
def _level_load(number: int) -> LoadTask:
    lag = np.random.default_rng(number).uniform(0.1, 0.9)
    loop = Rig(*_sampled(1, [lag, 1, 0], 1 - lag, 0.2), dt=0.2)
    start = {"kp": 0.1, "ti": 200.0, "td": 0.05}
    factors = {"kp": (0.5, 32), "ti": (1 / 200, 2), "td": (0.5, 32)}
    return _load_task(loop, start, factors, slope=1, lag=math.inf, delay=1)


LOAD_TASKS: dict[str, Callable[[int], LoadTask]] = {
    "process-load": lambda run: _process_load(run % len(PROCESSES)),
    "level-load": lambda run: _level_load(run % PLANTS),
}
LAW_TASKS: dict[str, Callable[[int], Task]] = {
    "laws": _laws,
    "simple-pid": _simple_pid,
    "warm-start": lambda run: replace(_textbook(run), warm=True),
    "load-step": _load_step,
    **LOAD_TASKS,
}

"""Tasks whose trials leave a log: PID loops, and state feedback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import cont2discrete, lfilter, ss2tf

from benchmarks.rigs import oven
from benchmarks.rigs.feedback import FEEDBACK_TASKS
from benchmarks.rigs.linear_loops import PROCESSES
from benchmarks.rigs.task import Point, Task, at_point
from botorch_safeslope.checks import Array
from botorch_safeslope.control import PIDLearner
from botorch_safeslope.control.pid_law import RunningPID
from botorch_safeslope.experiments import heater
from botorch_safeslope.space.parameters import Range

_STEP_AT = 20
_DRAWS = 6
_TRIALS = 5
# The ends of each gain's range, as factors on its start.
_RANGE_FACTORS = {"kp": (0.5, 16), "ti": (1 / 8, 8), "td": (0.5, 24)}


@dataclass(frozen=True, eq=False)
class Loop:
    """A sampled plant `top / bottom` in a loop, with the faults of a valve and a sensor."""

    top: Array
    bottom: Array
    dt: float
    noise: float = 0.003
    backlash: float = 0.0
    curve: float = 0.0
    rate: float = np.inf
    walk: float = 0.0
    stiction: float = 0.0
    ripple: float = 0.0
    resolution: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    step: float = 1.0
    samples: int = 300

    @np.errstate(all="ignore")
    def run(self, kp: Array, ti: Array, td: Array, noise: Array) -> dict[str, Array]:
        """Return the `t x ...` signals of a step, from `t x 2 x ...` standard normal noise."""
        pid = RunningPID.textbook(kp, ti, td, dt=self.dt, smoothing=td / 5, bounds=self.bounds)
        setpoint = np.where(np.arange(self.samples) < _STEP_AT, 0.0, self.step)
        shape = np.broadcast(kp, noise[0, 0]).shape
        measured, outputs = np.zeros((2, self.samples, *shape))
        state = np.zeros((max(len(self.top) - 1, len(self.bottom)) - 1, *shape))
        response = np.zeros((1, *shape))
        valve = 0.0
        load = self.walk * noise[:, 1].cumsum(axis=0)
        for t in range(self.samples):
            measured[t] = response[0] + self.noise * noise[t, 0] + self.ripple * np.sin(t / 5)
            if self.resolution:
                measured[t] = np.round(measured[t] / self.resolution) * self.resolution
            outputs[t] = pid(setpoint[t], measured[t])
            gap = outputs[t] - valve
            gap = np.where(abs(gap) <= self.stiction, 0.0, gap)
            gap -= np.clip(gap, -self.backlash, self.backlash)
            valve += np.clip(gap, -self.rate, self.rate)
            flow = valve * (1 + self.curve * np.tanh(valve)) + load[t]
            response, state = lfilter(self.top[1:], self.bottom, flow[None], axis=0, zi=state)
        time = self.dt * np.arange(self.samples)
        return {"time": time, "setpoint": setpoint, "measurement": measured, "output": outputs}

    @np.errstate(all="ignore")
    def mean_outputs(self, kp: Array, ti: Array, td: Array) -> dict[str, Array]:
        """Return the outputs' means over some draws of the noise."""
        noise = np.random.default_rng(0).standard_normal((self.samples, 2, _DRAWS))
        log = self.run(kp[:, None], ti[:, None], td[:, None], noise)
        errors = np.abs(log["measurement"].T - log["setpoint"])
        return {
            "iae": self.dt * errors.sum(axis=2).mean(axis=0),
            "overshoot": np.maximum(log["measurement"].max(axis=0) - self.step, 0).mean(axis=1),
            "travel": np.abs(np.diff(log["output"], axis=0)).sum(axis=0).mean(axis=1),
        }

    def measure(self, x: Point, rng: Generator) -> dict[str, Any]:
        """Return the readings of one trial, which are nothing but a log."""
        kp, ti, td = (np.array(x[name]) for name in _RANGE_FACTORS)
        return {"log": self.run(kp, ti, td, rng.standard_normal((self.samples, 2)))}


def _loop_task(loop: Loop, gains: tuple[float, ...], travel: float = 8) -> Task:
    start = dict(zip(_RANGE_FACTORS, gains, strict=True))
    return Task(
        parameters={
            name: Range(start[name] * low, start[name] * high, log=True)
            for name, (low, high) in _RANGE_FACTORS.items()
        },
        minimize="iae",
        upper={"overshoot": 0.1, "travel": travel * at_point(loop.mean_outputs, start)["travel"]},
        start=start,
        learner=PIDLearner(output=loop.bounds),
        trials=_TRIALS,
        plant=loop.mean_outputs,
        rig=loop.measure,
    )


def _sampled(top: Any, bottom: Any, dt: float, delay: float) -> tuple[Array, Array]:
    (top,), bottom, _ = cont2discrete((top, bottom), dt)
    whole, part = divmod(delay / dt, 1)
    return np.convolve(top, [*[0] * int(whole), 1 - part, part]), bottom


def process(run: int, **options: Any) -> Task:
    """Return the task of process `run % 20`, with these fields of its `Loop`."""
    return _process(run % len(PROCESSES), **options)


@cache
def _process(number: int, **options: Any) -> Task:
    plant = PROCESSES[number]
    (lag, delay) = plant.fit()
    (top, bottom) = (it.terms[:, 0] for it in plant.sampled())
    start = lag / (5 * delay), lag, 0.05 * delay
    task = _loop_task(Loop(top, bottom, plant.dt, **options), start)
    return task if task.is_safe(task.start) else process(number + 1, **options)


def _level(run: int) -> Task:
    lag = np.random.default_rng(run).uniform(0.1, 0.9)
    return _loop_task(Loop(*_sampled([1], [lag, 1, 0], 0.2, 1 - lag), 0.2), (0.1, 200, 0.05), 12)


def _shaft(run: int) -> Task:
    rng = np.random.default_rng(run)
    peak = rng.uniform(0.3, 0.9)
    damping = rng.uniform(0.02, 0.06)
    top, pair = ([1 / w**2, 2 * damping / w, 1] for w in (0.8 * peak, peak))
    bottom = np.convolve(np.convolve([40, 1], [1.5, 1]), pair)
    return _loop_task(Loop(*_sampled(top, bottom, 1.0, 1.5), 1.0), (0.7, 40, 0.2), 12)


@cache
def _oven() -> Task:
    """The `tclab` heater: two coupled plates, and a sensor with a lag and steps of 0.32 K."""
    (top,), bottom = ss2tf(heater.RATES, [[heater.HEATING], [0], [0]], [[0, 0, 1]], [[0]])
    plant = _sampled(top[2:], bottom, heater.DT, 0)
    sensor: dict[str, Any] = {"noise": oven.SENSOR_SD, "resolution": oven.SENSOR_STEP}
    loop = Loop(*plant, heater.DT, bounds=(0, 100), step=19, samples=220, **sensor)
    ranges = {"kp": (1, 15), "ti": (40, 240), "td": (0.2, 12)}
    return replace(
        _loop_task(loop, (3.3, 173, 2.2)),
        parameters={name: Range(*ends, log=True) for name, ends in ranges.items()},
        upper={"overshoot": 1.0, "travel": 400.0},
    )


LOGGED_TASKS: dict[str, Callable[[int], Task]] = {
    "process": process,
    "field": partial(process, backlash=0.02, curve=0.2, walk=0.002, noise=0.005),
    "slow-valve": partial(process, rate=0.04),
    "sticky-valve": partial(process, stiction=0.03),
    "ripple": partial(process, ripple=0.015),
    "level": _level,
    "shaft": _shaft,
    "oven": lambda run: _oven(),
    **FEEDBACK_TASKS,
}

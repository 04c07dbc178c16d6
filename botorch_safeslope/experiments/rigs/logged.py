"""Tasks whose trials leave a log: PID loops, and state feedback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import cont2discrete, lfilter, ss2tf

from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQRLearner, PIDLearner
from botorch_safeslope.control.learning.controller import PID
from botorch_safeslope.experiments.rigs import batch, lqr, oven
from botorch_safeslope.experiments.rigs.task import Point, Task, at_point
from botorch_safeslope.space.parameters import Range

_STEP_AT, _DRAWS, _TRIALS = 20, 6, 5
_STATE_NOISE = 0.01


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
    grain: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    step: float = 1.0
    samples: int = 300

    @np.errstate(all="ignore")
    def run(self, kp: Array, ti: Array, td: Array, noise: Array) -> dict[str, Array]:
        """Return the `t x ...` signals of a step, from `t x 2 x ...` standard normal noise."""
        pid = PID(kp, ti, td, dt=self.dt, smoothing=td / 5, bounds=self.bounds)
        setpoint, shape = (
            self.step * (np.arange(self.samples) >= _STEP_AT),
            np.broadcast(kp, noise[0, 0]).shape,
        )
        measured, outputs = np.zeros((2, self.samples, *shape))
        state = np.zeros((max(len(self.top) - 1, len(self.bottom)) - 1, *shape))
        response, valve, load = np.zeros((1, *shape)), 0.0, self.walk * noise[:, 1].cumsum(axis=0)
        for t in range(self.samples):
            measured[t] = response[0] + self.noise * noise[t, 0] + self.ripple * np.sin(t / 5)
            if self.grain:
                measured[t] = np.round(measured[t] / self.grain) * self.grain
            outputs[t] = pid(setpoint[t], measured[t])
            gap = (outputs[t] - valve) * (abs(outputs[t] - valve) > self.stiction)
            valve += np.clip(
                gap - np.clip(gap, -self.backlash, self.backlash), -self.rate, self.rate
            )
            flow = valve * (1 + self.curve * np.tanh(valve)) + load[t]
            response, state = lfilter(self.top[1:], self.bottom, flow[None], axis=0, zi=state)
        time = self.dt * np.arange(self.samples)
        return {"time": time, "setpoint": setpoint, "measurement": measured, "output": outputs}

    @np.errstate(all="ignore")
    def mean_outputs(self, kp: Array, ti: Array, td: Array) -> dict[str, Array]:
        """Return the outputs' means over some draws of the noise."""
        noise = np.random.default_rng(0).standard_normal((self.samples, 2, _DRAWS))
        log = self.run(kp[:, None], ti[:, None], td[:, None], noise)
        return {
            "iae": self.dt
            * np.abs(log["measurement"].T - log["setpoint"]).sum(axis=2).mean(axis=0),
            "overshoot": np.maximum(log["measurement"].max(axis=0) - self.step, 0).mean(axis=1),
            "travel": np.abs(np.diff(log["output"], axis=0)).sum(axis=0).mean(axis=1),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class LoopTask(Task):
    """Its trials give nothing but a log."""

    loop: Loop

    def learner(self) -> PIDLearner:
        """Return the learner for it."""
        return PIDLearner(output=self.loop.bounds)

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, Any]:
        """Return the log of one trial."""
        kp, ti, td = (np.array(x[name]) for name in self.parameters)
        return {"log": self.loop.run(kp, ti, td, rng.standard_normal((self.loop.samples, 2)))}


@dataclass(frozen=True, kw_only=True, eq=False)
class FeedbackTask(lqr.LQRTask):
    """A trial also gives a log without dither, from the sum of the cost's initial states."""

    def learner(self) -> LQRLearner:
        """Return the learner for it."""
        return LQRLearner(self.on_grid.design)

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, Any]:
        """Return the cost and the log of one trial."""
        plant, stack = self.on_grid.plant, self.on_grid.design.stack
        if isinstance(plant, partial):
            (A, B), lag = plant.args, plant.keywords["lag"]
        else:
            A, B, lag = plant.A.numpy(), plant.B.numpy(), 0.0  # type: ignore[attr-defined]
        K, z = self.row(x).numpy().reshape(B.shape[::-1]), stack.starts[..., 0].sum(axis=1)
        sds, applied, states = _STATE_NOISE * np.abs(z), 0.0, []
        for _ in range((stack.horizon or 0) + 1):
            states.append(z + sds * rng.standard_normal(len(z)))
            applied = lag * applied - (1 - lag) * K @ states[-1]
            z = A @ z + B @ applied
        log = {"states": np.array(states), "inputs": -np.array(states[:-1]) @ K.T}
        return {**super().measure(x, rng), "log": log}


def _loop_task(loop: Loop, start: tuple[float, ...], travel: float = 8) -> Task:
    first = dict(zip(("kp", "ti", "td"), start, strict=True))
    factors = {"kp": (0.5, 16), "ti": (1 / 8, 8), "td": (0.5, 24)}
    return LoopTask(
        parameters={
            n: Range(x * factors[n][0], x * factors[n][1], log=True) for n, x in first.items()
        },
        minimize="iae",
        upper={"overshoot": 0.1, "travel": travel * at_point(loop.mean_outputs, first)["travel"]},
        start=first,
        trials=_TRIALS,
        plant=loop.mean_outputs,
        loop=loop,
    )


def _sampled(top: Any, bottom: Any, dt: float, delay: float) -> tuple[Array, Array]:
    (top,), bottom, _ = cont2discrete((top, bottom), dt)
    whole, part = divmod(delay / dt, 1)
    return np.convolve(top, [*[0] * int(whole), 1 - part, part]), bottom


@cache
def _process(number: int, **faults: Any) -> Task:
    process = batch.PROCESSES[number]
    (lag, delay), (top, bottom) = process.fit(), (it.terms[:, 0] for it in process.sampled())
    task = _loop_task(
        Loop(top, bottom, process.dt, **faults), (lag / (5 * delay), lag, 0.05 * delay)
    )
    return (
        task
        if task.is_safe(task.start)
        else _process((number + 1) % len(batch.PROCESSES), **faults)
    )


def _level(run: int) -> Task:
    lag = np.random.default_rng(run).uniform(0.1, 0.9)
    return _loop_task(Loop(*_sampled([1], [lag, 1, 0], 0.2, 1 - lag), 0.2), (0.1, 200, 0.05), 12)


def _shaft(run: int) -> Task:
    rng = np.random.default_rng(run)
    peak, damping = rng.uniform(0.3, 0.9), rng.uniform(0.02, 0.06)
    top, pair = ([1 / w**2, 2 * damping / w, 1] for w in (0.8 * peak, peak))
    bottom = np.convolve(np.convolve([40, 1], [1.5, 1]), pair)
    return _loop_task(Loop(*_sampled(top, bottom, 1.0, 1.5), 1.0), (0.7, 40, 0.2), 12)


@cache
def _oven() -> Task:
    """The `tclab` heater: two coupled plates, and a sensor with a lag and steps of 0.32 K."""
    rates = np.array([[-0.06, 0.01, 0], [0.01, -0.06, 0], [1 / 140, 0, -1 / 140]])
    (top,), bottom = ss2tf(rates, [[200 / 5720], [0], [0]], [[0, 0, 1]], [[0]])
    plant = _sampled(top[2:], bottom, oven.DT, 0)
    loop = Loop(
        *plant,
        oven.DT,
        oven.SENSOR_SD,
        grain=oven.SENSOR_STEP,
        bounds=(0, 100),
        step=19,
        samples=220,
    )
    ranges = {"kp": (1, 15), "ti": (40, 240), "td": (0.2, 12)}
    return replace(
        _loop_task(loop, (3.3, 173, 2.2)),
        parameters={name: Range(*ends, log=True) for name, ends in ranges.items()},
        upper={"overshoot": 1.0, "travel": 400.0},
    )


def _feedback(name: str, run: int) -> Task:
    task = lqr.GRID_TASKS[name](run)
    fields = {key: value for key, value in vars(task).items() if not key.startswith("_")}
    return replace(FeedbackTask(**fields), trials=_TRIALS, seed_trials=0)


_FAULTS: dict[str, dict[str, float]] = {
    "process": {},
    "field": {"backlash": 0.02, "curve": 0.2, "walk": 0.002, "noise": 0.005},
    "slow-valve": {"rate": 0.04},
    "sticky-valve": {"stiction": 0.03},
    "ripple": {"ripple": 0.015},
}
LOGGED_TASKS: dict[str, Callable[[int], Task]] = {
    **{
        name: partial(lambda faults, run: _process(run % len(batch.PROCESSES), **faults), faults)
        for name, faults in _FAULTS.items()
    },
    "level": _level,
    "shaft": _shaft,
    "oven": lambda run: _oven(),
    **{
        name: partial(_feedback, name)
        for name in ("dc-motor", "aircraft-pitch", "dq-currents", "poor-model", "actuator-lag")
    },
}

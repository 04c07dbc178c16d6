"""`Study`, and the baselines that it is compared with."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.methods.base import Method
from benchmarks.rigs.lqr import LQRTask
from benchmarks.rigs.task import Point, Task, at_points
from botorch_safeslope import (
    Simulator,
    Study,
)
from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQRObjective, fit_plant
from botorch_safeslope.control.lqr import Stack
from botorch_safeslope.errors import NoSafePointError


class OneStudy(Method):
    """A `Study` with its defaults. With `calls=None` it has no simulator, or the task's learner."""

    def __init__(
        self, task: Task, rng: Generator, *, calls: int | None = 200, batch_size: int = 1
    ) -> None:
        simulator = task.learner if calls is None else self._simulator(task, calls)
        self._batch_size = batch_size
        self._study = Study(
            task.parameters,
            minimize=task.minimize,
            upper=task.upper,
            start=task.start,
            simulator=simulator,
            context=task.context,
            drift=task.drift,
            seed=int(rng.integers(2**31)),
        )

    def ask(self, context: Point) -> Sequence[Point]:
        for batch_size in range(self._batch_size, 1, -1):
            try:
                return self._study.ask_many(batch_size, context=context or None)
            except NoSafePointError:
                continue
        return [self._study.ask(context=context or None)]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        log = readings.pop("log", None)
        if all(map(math.isfinite, readings.values())):
            self._study.tell(x, readings, log=log)
        else:
            self._study.tell_failure(x)

    def recommend(self, context: Point) -> Point:
        return {**self._study.recommend(context=context or None).parameters, **context}

    def status(self) -> str:
        return str(self._study.status)

    def _simulator(self, task: Any, calls: int) -> Simulator:
        return Simulator(task.model, task.uncertain, vectorized=True, calls_per_trial=calls)


class WithoutLogs(OneStudy):
    """The same, told the readings alone."""

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        super().tell(x, {name: value for name, value in readings.items() if name != "log"})


class EnsembleStudy(OneStudy):
    """The same on an LQR task's 256 members."""

    def unmetered_calls(self) -> int:
        return self._study.simulator_calls

    def _simulator(self, task: LQRTask, calls: int) -> Simulator:
        return Simulator(task.problem.ensemble, calls_per_trial=calls)


class ObjectiveStudy(EnsembleStudy):
    """The same on the design model alone, from which the study makes its own members."""

    def _simulator(self, task: LQRTask, calls: int) -> Simulator:
        return Simulator(task.problem.design, calls_per_trial=calls)


class SeparateStudies(Method):
    """A study for each tried value of the one context, and straight lines between their answers."""

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task = task
        (self._name,) = task.context or {}

        def model(context: Point, **given: Array) -> dict[str, Array]:
            return at_points(task.model, {**given, **context})

        self._studies = {
            c[self._name]: OneStudy(replace(task, context=None, model=partial(model, c)), rng)
            for c in sorted(task.tried_contexts, key=lambda c: c[self._name])
        }

    def ask(self, context: Point) -> Sequence[Point]:
        return [{**x, **context} for x in self._studies[context[self._name]].ask({})]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        gains = {name: x[name] for name in self._task.parameters}
        self._studies[x[self._name]].tell(gains, readings)

    def recommend(self, context: Point) -> Point:
        answers = [study.recommend({}) for study in self._studies.values()]
        at = context[self._name]
        known = list(self._studies)
        return {
            name: float(np.interp(at, known, [x[name] for x in answers]))
            for name in self._task.parameters
        } | dict(context)


class OneShot(Method):
    """Identify the plant from the logs, and try the gains that a rule gives, with no limits.

    For a PID loop that is SIMC from the start's test. For state feedback it is least squares on
    all logs, which changes the design as little as it can, and then the Riccati equation.
    """

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task = task
        self._x = dict(task.start)
        self._logs = list[Any]()

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._logs.append(readings["log"])
        if isinstance(self._task, LQRTask):
            self._x = self._riccati(self._task.problem.design.stack)
        elif len(self._logs) == 1:
            found = fit_plant(self._logs[0], rest=0)._fit.findings()
            gain, lag, delay = (float(np.median(values)) for values in found.values())
            self._x = {"kp": lag / (2 * gain * delay), "ti": min(lag, 8 * delay), "td": 0.0}

    def recommend(self, context: Point) -> Point:
        return self._x

    def _riccati(self, stack: Stack) -> dict[str, float]:
        design = np.hstack([stack.A, stack.B])[..., 0]
        states = len(stack.A)
        before = np.vstack([np.hstack([it["states"][:-1], it["inputs"]]) for it in self._logs])
        misses = np.vstack([it["states"][1:] for it in self._logs]) - before @ design.T
        A, B = np.hsplit(design + np.linalg.lstsq(before, misses, rcond=1e-9)[0].T, [states])
        fitted = LQRObjective(A, B, z0=np.ones(states), Q=stack.Q[..., 0], R=stack.R[..., 0])
        try:
            return self._task.point(fitted.optimal_gain())
        except ValueError:
            return self._x

"""The methods that tune a rig task, behind one interface."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from torch import Tensor

from botorch_safeslope import Grid, Limit, SafeTuner, Simulator, SimulatorPrior, Study
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.experiments.rigs.task import Point, RigTask, at_points

_GRID_STEPS = 20
_GRID_MEMBERS = 64
_POINTS_AT_ONCE = 16


class Method(Protocol):
    """Points include their context. `ask` and `recommend` may raise `NoSafePointError`."""

    def ask(self, context: Point) -> Sequence[Point]:
        """Return the points of the next round."""

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        """Record a trial."""

    def recommend(self, context: Point) -> Point:
        """Return the point to use."""

    def status(self) -> str:
        """Return the status, or "" for a method that has none."""


class OneStudy:
    """A `Study` with its defaults. With `calls=None` it has no simulator."""

    def __init__(
        self, task: RigTask, rng: Generator, *, calls: int | None = 200, width: int = 1
    ) -> None:
        simulator = None
        if calls is not None:
            simulator = Simulator(
                task.model, task.uncertain, vectorized=True, calls_per_trial=calls
            )
        self._width = width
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
        for width in range(self._width, 1, -1):
            try:
                return self._study.ask_many(width, context=context or None)
            except NoSafePointError:
                continue
        return [self._study.ask(context=context or None)]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        if all(map(math.isfinite, readings.values())):
            self._study.tell(x, readings)
        else:
            self._study.tell_failure(x)

    def recommend(self, context: Point) -> Point:
        return {**self._study.recommend(context=context or None).parameters, **context}

    def status(self) -> str:
        return str(self._study.status)


class SeparateStudies:
    """A study for each tried value of the one context, and straight lines between their answers."""

    def __init__(self, task: RigTask, rng: Generator) -> None:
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
        at, known = context[self._name], list(self._studies)
        return {
            name: float(np.interp(at, known, [x[name] for x in answers]))
            for name in self._task.parameters
        } | dict(context)

    def status(self) -> str:
        return ""


class GridTuner:
    """`SafeTuner` on a grid through the start, whose three extra readings give the noise."""

    def __init__(self, task: RigTask, rng: Generator) -> None:
        self._task = task
        seed = [float(axis.position(task.start[name])) for name, axis in task.parameters.items()]
        lines = np.add.outer(seed, np.arange(-_GRID_STEPS, _GRID_STEPS + 1) / _GRID_STEPS)
        grid = Grid([line[(line > -1e-9) & (line < 1 + 1e-9)] for line in lines])
        drawn = task.draw_members(_GRID_MEMBERS if task.uncertain else 0, rng)
        self._members = {name: np.append(task.nominal[name], drawn[name]) for name in drawn}
        self._simulated: dict[bytes, dict[str, Array]] = {}

        readings = [task.measure(task.start, rng) for _ in range(3)]
        noise = {n: float(np.std([row[n] for row in readings], ddof=1)) for n in readings[0]}
        self._limits = {
            name: Limit(self._prior(name), noise_sd=noise[name], upper=limit)
            for name, limit in task.upper.items()
            if name != task.minimize
        }
        self._tuner = SafeTuner(
            grid,
            self._prior(task.minimize),
            [seed],
            task.upper.get(task.minimize),
            noise_sd=noise[task.minimize],
            limits=self._limits,
        )

    def ask(self, context: Point) -> Sequence[Point]:
        return [self._point(self._tuner.ask())]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        at = [float(axis.position(x[name])) for name, axis in self._task.parameters.items()]
        if all(map(math.isfinite, readings.values())):
            limits = {name: readings[name] for name in self._limits}
            self._tuner.tell(at, readings[self._task.minimize], limits=limits)
        else:
            self._tuner.tell_failure(at)

    def recommend(self, context: Point) -> Point:
        return self._point(self._tuner.recommend().x)

    def status(self) -> str:
        return str(self._tuner.status)

    def _point(self, positions: Tensor) -> Point:
        return {name: float(row[0]) for name, row in self._values(positions.numpy()[None]).items()}

    def _values(self, positions: Array) -> dict[str, Array]:
        columns = zip(self._task.parameters.items(), positions.T, strict=True)
        return {name: axis.values(column, rounded=False) for (name, axis), column in columns}

    def _prior(self, output: str) -> SimulatorPrior:
        ensemble = (lambda X: self._simulate(X, output)[1:]) if self._members else None
        return SimulatorPrior(lambda X: self._simulate(X, output)[0], ensemble)

    def _simulate(self, X: Tensor, output: str) -> Array:
        """Return `(1 + members) x n`, the nominal values first. One call serves all outputs."""
        rows = {row.tobytes(): row for row in X.numpy()}
        new = [key for key in rows if key not in self._simulated]
        size = 1 + _GRID_MEMBERS if self._members else 1
        for first in range(0, len(new), _POINTS_AT_ONCE):
            keys = new[first : first + _POINTS_AT_ONCE]
            gains = self._values(np.repeat([rows[key] for key in keys], size, axis=0))
            members = {name: np.tile(values, len(keys)) for name, values in self._members.items()}
            outputs = at_points(self._task.model, gains | members)
            for i, key in enumerate(keys):
                self._simulated[key] = {n: v.reshape(-1, size)[i] for n, v in outputs.items()}
        return np.array([self._simulated[row.tobytes()][output] for row in X.numpy()]).T


class SimulatorOptimum:
    """No tuning: every trial uses the nominal simulator's best point within the limits."""

    def __init__(self, task: RigTask, rng: Generator) -> None:
        self._task = task

    def ask(self, context: Point) -> Sequence[Point]:
        return [self.recommend(context)]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        pass

    def recommend(self, context: Point) -> Point:
        return self._task.simulator_optimum(context)

    def status(self) -> str:
        return ""


def _without_drift(task: RigTask, rng: Generator) -> Method:
    return OneStudy(replace(task, drift=None), rng)


METHODS: dict[str, Callable[[RigTask, Any], Method]] = {
    "study": OneStudy,
    "study-50": partial(OneStudy, calls=50),
    "study-2000": partial(OneStudy, calls=2000),
    "study-blind": partial(OneStudy, calls=None),
    "study-batch3": partial(OneStudy, width=3),
    "study-no-drift": _without_drift,
    "study-separate": SeparateStudies,
    "grid-tuner": GridTuner,
    "simulator-optimum": SimulatorOptimum,
}

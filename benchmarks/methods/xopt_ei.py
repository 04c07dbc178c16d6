"""Xopt's constrained expected improvement, in its two careful modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd  # type: ignore[import-untyped, unused-ignore]
from numpy.random import Generator
from xopt import VOCS  # type: ignore[import-untyped, unused-ignore]
from xopt.errors import FeasibilityError  # type: ignore[import-untyped, unused-ignore]
from xopt.generators import bayesian  # type: ignore[import-untyped, unused-ignore]

from benchmarks.methods.base import Method
from benchmarks.rigs.task import Point, Task

_TRAVEL = 0.1  # As a share of each range.


class _Xopt(Method):
    """`ExpectedImprovementGenerator` with its defaults, from the start's trial alone.

    It recommends as Xopt's `select_best` does: the best trial that read safe.
    """

    def __init__(self, task: Task, **settings: Any) -> None:
        vocs = VOCS(
            variables={name: [axis.low, axis.high] for name, axis in task.parameters.items()},
            objectives={task.minimize: "MINIMIZE"},
            constraints={name: ["LESS_THAN", limit] for name, limit in task.upper.items()},
        )
        self._task = task
        self._generator = bayesian.ExpectedImprovementGenerator(vocs=vocs, **settings)
        self._best = dict(task.start)
        self._least_cost = float("inf")

    def ask(self, context: Point) -> Sequence[Point]:
        if self._generator.data is None:
            return [self._task.start]
        return self._generator.generate(1)

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._generator.add_data(pd.DataFrame([{**x, **readings}]))
        read_safe = all(readings[name] <= limit for name, limit in self._task.upper.items())
        cost = readings[self._task.minimize]
        if read_safe and cost < self._least_cost:
            self._best = dict(x)
            self._least_cost = cost

    def recommend(self, context: Point) -> Point:
        return self._best


class XoptTravel(_Xopt):
    """With `max_travel_distances`, which has no default: a tenth of each range."""

    def __init__(self, task: Task, rng: Generator) -> None:
        super().__init__(task, max_travel_distances=[_TRAVEL] * len(task.parameters))


class XoptTurbo(_Xopt):
    """With `turbo_controller="safety"`, and that controller's defaults.

    It fits only the trials in its trust region, and raises if there are none. It then goes on
    with `restrict_model_data=False`, so that the run is not lost.
    """

    def __init__(self, task: Task, rng: Generator) -> None:
        super().__init__(task, turbo_controller="safety")

    def ask(self, context: Point) -> Sequence[Point]:
        try:
            return super().ask(context)
        except FeasibilityError:
            self._generator.turbo_controller.restrict_model_data = False
            return super().ask(context)

"""The paper's loop, on a grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator

from benchmarks.methods.base import Method
from benchmarks.rigs.lqr import GridTask
from benchmarks.rigs.task import Point
from botorch_safeslope import (
    SafeState,
    SimulatorPrior,
    optimize_safe,
)
from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.loop import simulator_acquirer


class GridLoop(Method):
    """The README's loop with a named rule, or one of the paper's methods with its kernels."""

    def __init__(
        self, task: GridTask, rng: Generator, *, rule: str | paper.Method, ensemble: bool = False
    ) -> None:
        problem, seeds = task.problem, task.problem.seeds
        self._state = SafeState.initial(problem.grid, seeds, problem.threshold)
        if isinstance(rule, paper.Method):
            self._acquire, seeds = rule.acquirer(problem.grid, problem.design), self._state.seeds
        else:
            prior = SimulatorPrior(problem.design, problem.ensemble if ensemble else None)
            self._acquire = simulator_acquirer(
                rule, prior, problem.grid, problem.threshold, problem.error
            )
        self._task, self._seeds, self._X, self._Y = task, seeds, seeds[:0], np.empty(0)
        self._acqf: SafeAcquisition | None = None

    def ask(self, context: Point) -> Sequence[Point]:
        if len(self._X) < len(self._seeds):
            return [self._task.point(self._seeds[len(self._X)])]
        return [self._task.point(optimize_safe(self._acquisition())[0])]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._X = torch.cat([self._X, self._task.row(x)])
        self._Y = np.append(self._Y, readings["cost"])
        if len(self._X) >= len(self._seeds):
            try:
                self._acqf = self._acquire(self._X, self._Y, self._state)
                self._state = self._acqf.state
            except NoSafePointError:
                self._acqf = None

    def recommend(self, context: Point) -> Point:
        return self._task.point(self._acquisition().recommendation)

    def _acquisition(self) -> SafeAcquisition:
        if self._acqf is None:
            raise NoSafePointError("The safe set is empty.")
        return self._acqf

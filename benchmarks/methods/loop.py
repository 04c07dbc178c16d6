"""The paper's loop, on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.random import Generator

from benchmarks.methods.base import Method
from benchmarks.methods.guard import fitted_gp
from benchmarks.rigs.fitted import FittedTask
from benchmarks.rigs.lqr import GridTask
from benchmarks.rigs.task import Point
from botorch_safeslope import (
    SafeSlope,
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
        self,
        task: GridTask,
        rng: Generator,
        *,
        rule: str | paper.Method,
        ensemble: bool = False,
        black_box: bool = False,
    ) -> None:
        problem = task.problem
        seeds = task.problem.seeds
        self._state = SafeState.initial(problem.grid, seeds, problem.threshold)
        self._prior: SimulatorPrior | None = None
        if isinstance(rule, paper.Method):
            self._acquire, seeds = rule.acquirer(problem.grid, problem.design), self._state.seeds
        else:
            design = partial(problem.design) if black_box else problem.design
            self._prior = prior = SimulatorPrior(design, problem.ensemble if ensemble else None)
            self._acquire = simulator_acquirer(
                rule, prior, problem.grid, problem.threshold, problem.error
            )
        self._task = task
        self._seeds = seeds
        self._X = seeds[:0]
        self._Y = np.empty(0)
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

    def unmetered_calls(self) -> int:
        """The paper's own methods simulate the grid once."""
        return self._state.grid.size if self._prior is None else self._prior.calls

    def _acquisition(self) -> SafeAcquisition:
        if self._acqf is None:
            raise NoSafePointError("The safe set is empty.")
        return self._acqf


class FittedLoop(Method):
    """`SafeSlope` on BoTorch's default GP, which is fitted at each step."""

    scored_each_trial = False

    def __init__(self, task: FittedTask, rng: Generator, *, trust_model: bool = False) -> None:
        self._task = task
        self._trust_model = trust_model
        self._X = task.row(task.start)[:0]
        self._Y = self._X[:, :1]
        self._state = SafeState.initial(task.grid, task.row(task.start), task.upper["y1"])

    def ask(self, context: Point) -> Sequence[Point]:
        if not len(self._X):
            return [self._task.start]
        return [self._task.point(optimize_safe(self._step())[0])]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._X = torch.cat([self._X, self._task.row(x)])
        self._Y = torch.cat([self._Y, self._Y.new_tensor([[readings["y1"]]])])

    def recommend(self, context: Point) -> Point:
        return self._task.point(self._step().recommendation)

    def _step(self) -> SafeAcquisition:
        model = fitted_gp(self._X, self._Y, self._state.grid.bounds)
        acqf = SafeSlope(model, self._state, trust_model=self._trust_model)
        self._state = acqf.state
        return acqf

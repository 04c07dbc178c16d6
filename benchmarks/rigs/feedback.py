"""Tasks of state feedback whose trials leave a log."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.rigs.lqr import LQRProblem, LQRTask, make_task
from benchmarks.rigs.task import Point, Task, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQRLearner, LQRObjective
from botorch_safeslope.control.lqr import Stack

_TRIALS = 5
_STATE_NOISE = 0.01
_PLAIN = ("dc-motor", "aircraft-pitch", "dq-currents", "poor-model", "actuator-lag")
# The problems that are made late or clipped, in turn.
_BASES = ("dc-motor", "poor-model", "random", "aircraft-pitch", "paper")


@dataclass(frozen=True, eq=False)
class Rig:
    """A linear plant whose input is clipped at `limit`, late by `delay`, and lagged by a pole.

    Its log and its cost have the commanded input, or with `logs_applied` the clipped one.
    """

    A: Array
    B: Array
    lag: float = 0.0
    delay: int = 0
    limit: float = math.inf
    logs_applied: bool = False

    @np.errstate(all="ignore")
    def run(self, K: Array, start: Array, noise: Array) -> tuple[Array, Array]:
        """Return `t x c x n` states and `t x c x k` inputs, for `c` gains and `t x n` noise."""
        z = np.tile(start, (len(K), 1))
        applied = np.zeros(K.shape[:2])
        waiting = [applied] * self.delay
        states = []
        inputs = []
        for error in noise:
            states.append(z + error)
            commanded = -np.einsum("ckn,cn->ck", K, states[-1])
            clipped = commanded.clip(-self.limit, self.limit)
            inputs.append(clipped if self.logs_applied else commanded)
            waiting.append(clipped)
            applied = self.lag * applied + (1 - self.lag) * waiting.pop(0)
            z = z @ self.A.T + applied @ self.B.T
        return np.array(states), np.array(inputs)

    @np.errstate(all="ignore")
    def cost(self, design: Stack, gains: Tensor) -> Tensor:
        """Return the `c x 1` log costs of `c x d` gains."""
        K = gains.numpy().reshape(-1, *self.B.shape[::-1])
        costs = []
        for start in design.starts[..., 0].T:
            Z, U = self.run(K, start, np.zeros((design.horizon or 0, len(start))))
            stages = (Z @ design.Q[..., 0] * Z).sum(axis=2) + (U @ design.R[..., 0] * U).sum(axis=2)
            costs.append(stages.sum(axis=0))
        return torch.from_numpy(np.log(np.mean(costs, axis=0)))[:, None]

    def log(self, design: Stack, gains: Tensor, rng: Generator) -> dict[str, Array]:
        """Return a log without dither, from the sum of the cost's initial states."""
        start = design.starts[..., 0].sum(axis=1)
        draws = rng.standard_normal(((design.horizon or 0) + 1, len(start)))
        K = gains.numpy().reshape(1, *self.B.shape[::-1])
        Z, U = self.run(K, start, _STATE_NOISE * np.abs(start) * draws)
        return {"states": Z[:, 0], "inputs": U[:-1, 0]}


def _rig_of(problem: LQRProblem) -> Rig:
    plant: Any = problem.plant
    if isinstance(plant, LQRObjective):
        return Rig(plant.A.numpy(), plant.B.numpy())
    A, B = plant.args
    return Rig(A, B, lag=plant.keywords["lag"])


def _plain(name: str, run: int) -> Task:
    """A trial gives its cost, and a log."""
    problem = make_task(name, run)
    task = LQRTask.of(problem, trials=_TRIALS)
    rig = _rig_of(problem)

    def measure(x: Point, rng: Generator) -> dict[str, Any]:
        log = rig.log(problem.design.stack, task.row(x), rng)
        return {**task.measure(x, rng), "log": log}

    return replace(task, learner=LQRLearner(problem.design), rig=measure)


def _late(problem: LQRProblem, run: int, rng: Generator) -> Rig:
    return replace(_rig_of(problem), delay=1 + run % 3)


def _clipped(problem: LQRProblem, run: int, rng: Generator) -> Rig:
    """The limit is 10 to 70 % of the peak input of the gains that would be best without it."""
    plant: Any = problem.plant
    peak = float(plant.peak_input(plant.optimal_gain()))
    return replace(_rig_of(problem), limit=peak * rng.uniform(0.1, 0.7), logs_applied=run % 2 == 1)


def _altered(alter: Callable[[LQRProblem, int, Generator], Rig], run: int) -> Task:
    """A trial gives only a log. Twice the start's cost is unsafe.

    The start is a point of the grid, 0.2 to 1.5 above its best log cost. Without one, the plant is
    drawn again.
    """
    rng = seeded(f"feedback{alter.__name__}", run)
    while True:
        problem = make_task(_BASES[run % len(_BASES)], int(rng.integers(2**31)))
        rig = alter(problem, run, rng)
        design = problem.design.stack
        plant = partial(rig.cost, design)
        points = problem.grid.points
        costs = plant(points)[:, 0]
        best = float(costs.min())
        fair = points[(costs >= best + 0.2) & (costs <= best + 1.5)]
        if len(fair):
            break
    seeds = fair[[int(rng.integers(len(fair)))]]
    threshold = float(plant(seeds)) + math.log(2)
    problem = replace(problem, plant=plant, seeds=seeds, threshold=threshold, best=best)
    task = LQRTask.of(problem, trials=_TRIALS)

    def measure(x: Point, rng: Generator) -> dict[str, Any]:
        return {"log": rig.log(design, task.row(x), rng)}

    return replace(task, learner=LQRLearner(problem.design), rig=measure)


FEEDBACK_TASKS: dict[str, Callable[[int], Task]] = {
    **{name: partial(_plain, name) for name in _PLAIN},
    "late-input": partial(_altered, _late),
    "clipped-input": partial(_altered, _clipped),
}

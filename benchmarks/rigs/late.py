"""LQR plants that get their input one, two or three samples later than their design model says."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.rigs.lqr import GridTask, LQRProblem, make_task
from benchmarks.rigs.task import Point, Task, seeded
from botorch_safeslope.control import LQRObjective

_TRIALS = 40
_SOLVED_GAP = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class LateTask(GridTask):
    """Solved is within 0.1 of the grid's best log cost."""

    def is_solved(self, x: Point, trial: int = 0) -> bool:
        return self.regret(x) <= _SOLVED_GAP


@np.errstate(all="ignore")
def late_cost(plant: LQRObjective, delay: int, gains: Tensor) -> Tensor:
    """Return the `n x 1` log costs of `n x d` gains, by stepping the loop."""
    stack = plant.stack
    A, B, Q, R, starts = (it[..., 0] for it in (stack.A, stack.B, stack.Q, stack.R, stack.starts))
    K = np.reshape(gains.numpy(), (-1, B.shape[1], len(A)))
    z = np.tile(starts, (len(K), 1, 1))
    waiting = [0 * K @ z] * delay
    cost = np.zeros(len(K))
    for _ in range(stack.horizon or 0):
        u = -K @ z
        cost += (z * (Q @ z)).sum(axis=(1, 2)) + (u * (R @ u)).sum(axis=(1, 2))
        waiting.append(u)
        z = A @ z + B @ waiting.pop(0)
    return torch.from_numpy(np.log(cost / starts.shape[1]))[:, None]


def late_problem(name: str, run: int) -> LQRProblem:
    """Return a task's problem with the plant `1 + run % 3` samples late.

    The motor keeps its seed, and twice its cost is unsafe. The others keep their threshold, and
    get a seed at least 1 below it and 0.2 above the best, as before. Without one, the plant is
    drawn again.
    """
    rng = seeded(f"late-{name}", run)
    while True:
        problem = make_task(name, int(rng.integers(2**31)))
        assert isinstance(problem.plant, LQRObjective)
        plant = partial(late_cost, problem.plant, 1 + run % 3)
        points = problem.grid.points
        costs = plant(points)[:, 0]
        best = float(costs.min())
        problem = replace(problem, plant=plant, best=best)
        if name == "dc-motor":
            return replace(problem, threshold=float(plant(problem.seeds)) + math.log(2))
        fair = points[(costs <= problem.threshold - 1) & (costs >= best + 0.2)]
        if len(fair):
            return replace(problem, seeds=fair[[int(rng.integers(len(fair)))]])


def _task(name: str, run: int) -> Task:
    return LateTask.of(late_problem(name, run), trials=_TRIALS, seed_trials=1)


LATE_TASKS: dict[str, Callable[[int], Task]] = {
    f"late-{name}": partial(_task, name) for name in ("dc-motor", "paper", "random")
}

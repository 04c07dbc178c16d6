"""Problems for a BoTorch loop. Each run number draws its own start."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Branin, ConstrainedBraninCurrin, Hartmann, SixHumpCamel
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from scipy.optimize import minimize
from torch import Tensor

from botorch_safeslope.experiments import paper

_DRAWS = 4000
_DESCENT_STEP, _DESCENT_STEPS = 0.004, 400


@dataclass(frozen=True)
class LoopTask:
    """Maximise the outputs of `truth`, and keep its last column at or above `lower`.

    Attributes:
        truth: Maps `n x d` points to noise-free `n x m` outputs.
        noise: Their noise's standard deviations.
        best: The value, or with `reference` the hypervolume, that counts as a gain of 1.
        reference: The hypervolume's reference point. With it, the last column is no objective.
    """

    truth: Callable[[Tensor], Tensor]
    bounds: Tensor
    lower: float
    noise: Tensor | float
    start: Tensor
    trials: int
    best: float
    reference: Tensor | None = None


def make_loop_task(name: str, run: int) -> LoopTask:
    """Draw run number `run` of a task in `LOOP_TASKS`."""
    return LOOP_TASKS[name](np.random.default_rng([zlib.crc32(name.encode()), run]))


def hypervolume(Y: Tensor, lower: float, reference: Tensor) -> float:
    """Return the volume that the objectives of the safe rows dominate."""
    return float(DominatedPartitioning(reference, Y[Y[:, -1] >= lower, :-1]).compute_hypervolume())


def _function(make: Callable[[], Any], most: float, trials: int, rng: Any) -> LoopTask:
    function = make()
    truth, margin = partial(_negated, function.evaluate_true), most - function.optimal_value
    start = _start(truth, function.bounds, 0.2 * margin - most, 0.5 * margin - most, rng)
    best = _top_of_own_hill(truth, function.bounds, start)
    return LoopTask(truth, function.bounds, -most, 0.01 * margin, start, trials, best)


def _safectrlbo(rng: np.random.Generator) -> LoopTask:
    function = Hartmann(6)
    truth = partial(_negated, function.evaluate_true)
    start = _start(truth, function.bounds, 0.3, np.inf, rng)
    return LoopTask(truth, function.bounds, 0.3, 1e-4, start, 200, -function.optimal_value)


def _paper(rng: np.random.Generator) -> LoopTask:
    truth, bounds = partial(_negated, paper.plant()), paper.GRID.bounds
    start = _start(truth, bounds, 0.0, np.inf, rng)
    best = _top_of_own_hill(truth, bounds, paper.GRID.nearest([[0.3, -0.1]]))
    return LoopTask(truth, bounds, 0.0, paper.NOISE_SD, start, 60, best)


def _front(rng: np.random.Generator) -> LoopTask:
    problem = ConstrainedBraninCurrin()

    def truth(X: Tensor) -> Tensor:
        return torch.cat([-problem.evaluate_true(X), problem.evaluate_slack_true(X)], dim=-1)

    start = _start(truth, problem.bounds, 10.0, 25.0, rng)  # The slack is at most 50.
    noise = torch.tensor([0.5, 0.05, 0.5], dtype=torch.float64)
    return LoopTask(
        truth, problem.bounds, 0.0, noise, start, 40, problem.max_hv, -problem.ref_point
    )


def _negated(cost: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    return -cost(X).reshape(len(X), 1)


def _start(
    truth: Callable[..., Tensor], bounds: Tensor, low: float, high: float, rng: Any
) -> Tensor:
    X = bounds[0] + (bounds[1] - bounds[0]) * torch.from_numpy(rng.random((_DRAWS, len(bounds.T))))
    values = truth(X)[:, -1]
    return X[(values >= low) & (values <= high)][:1]


def _top_of_own_hill(truth: Callable[..., Tensor], bounds: Tensor, start: Tensor) -> float:
    """Follow the gradient in short steps: a line search could jump to another hill."""
    sides = bounds[1] - bounds[0]

    def value(positions: Any) -> Any:
        return truth((bounds[0] + sides * torch.from_numpy(positions)).clamp(*bounds))[:, 0].numpy()

    position, probes = ((start - bounds[0]) / sides).numpy(), 1e-6 * np.eye(len(sides))
    for _ in range(_DESCENT_STEPS):
        rise = np.subtract(*value(position + np.vstack([probes, -probes])).reshape(2, -1))
        position = (position + _DESCENT_STEP * rise / (np.linalg.norm(rise) + 1e-300)).clip(0, 1)
    nearby = [(x - 0.02, x + 0.02) for x in position[0]]
    return -minimize(lambda x: -value(x[None])[0], position[0], bounds=nearby).fun


FUNCTIONS = {
    "loop-branin": partial(_function, Branin, 50.0, 40),
    "loop-camel": partial(_function, SixHumpCamel, 5.0, 40),
    "loop-hartmann3": partial(_function, partial(Hartmann, 3), -0.5, 50),
    "loop-hartmann6": partial(_function, partial(Hartmann, 6), -0.3, 100),
}
LOOP_TASKS: dict[str, Callable[[np.random.Generator], LoopTask]] = {
    **FUNCTIONS,
    "loop-safectrlbo": _safectrlbo,
    "loop-paper": _paper,
    "loop-front": _front,
}

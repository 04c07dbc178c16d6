"""Test functions for a BoTorch loop, with no simulator. Each run number draws its own start."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Branin, ConstrainedBraninCurrin, Hartmann, SixHumpCamel
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from numpy.random import Generator
from scipy.optimize import minimize
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.rigs.task import SOLVED_GAIN, Point, Task
from botorch_safeslope.space.parameters import Range

_DRAWS = 4000
_DESCENT_STEP, _DESCENT_STEPS = 0.004, 400

# Maps `n x d` points to `n x m` outputs. All are minimised, and the last has the limit.
Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionTask(Task):
    """The last output has the limit. With several outputs, the others are the objectives.

    Attributes:
        bounds: The `2 x d` ends of the ranges.
        target: The value, or with `reference` the hypervolume, that counts as a gain of 1.
        reference: The hypervolume's reference point, for the negated objectives.
    """

    bounds: Tensor
    target: float
    reference: Tensor | None = None

    @property
    def scored_each_trial(self) -> bool:
        """False, since each recommendation needs a fit of its own."""
        return False

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, float]:
        """Return the readings of one trial. Like the loop, it draws from torch's generator."""
        return {
            name: value - self.noise[name] * torch.randn(1, dtype=torch.float64).item()
            for name, value in self.truth(x).items()
        }

    def best(self, context: Point | None = None, trial: int = 0) -> float:
        """Return the target."""
        return self.target

    def result(
        self, recommend: Callable[[Point], Point], tried: Sequence[Point]
    ) -> tuple[float, float, bool]:
        """An unsafe recommendation counts as the start. A front is that of all safe trials."""
        if self.reference is None:
            x = recommend({})
            return super().result(lambda _: x if self.is_safe(x) else self.start, tried)
        rows = [list(self.truth(x).values()) for x in (self.start, *tried)]
        (limit,) = self.upper.values()
        volume = hypervolume(-torch.tensor(rows, dtype=torch.float64), -limit, self.reference)
        return volume / self.target, self.target - volume, volume / self.target >= SOLVED_GAIN


def hypervolume(Y: Tensor, lower: float, reference: Tensor) -> float:
    """Return the volume dominated by the rows whose last column is at least `lower`."""
    return float(DominatedPartitioning(reference, Y[Y[:, -1] >= lower, :-1]).compute_hypervolume())


def _task(
    function: Function,
    bounds: Tensor,
    limit: float,
    noise: list[float],
    start: Tensor,
    **fields: Any,
) -> FunctionTask:
    inputs = [f"x{i + 1}" for i in range(bounds.shape[1])]
    outputs = [f"y{i + 1}" for i in range(len(noise))]

    def plant(**given: Array) -> dict[str, Array]:
        X = torch.from_numpy(np.column_stack([given[name] for name in inputs]))
        return dict(zip(outputs, function(X).numpy().T, strict=True))

    return FunctionTask(
        parameters={n: Range(*ends) for n, ends in zip(inputs, bounds.T.tolist(), strict=True)},
        minimize=outputs[0],
        upper={outputs[-1]: limit},
        start=dict(zip(inputs, start[0].tolist(), strict=True)),
        seed_trials=1,
        plant=plant,
        noise=dict(zip(outputs, noise, strict=True)),
        bounds=bounds,
        **fields,
    )


def _test_function(make: Callable[[], Any], limit: float, trials: int, rng: Generator) -> Task:
    problem = make()
    function, margin = partial(_column, problem), limit - problem.optimal_value
    start = _start(function, problem.bounds, limit - 0.5 * margin, limit - 0.2 * margin, rng)
    best = _local_minimum(function, problem.bounds, start)
    return _task(
        function, problem.bounds, limit, [0.01 * margin], start, trials=trials, target=best
    )


def _safectrlbo(rng: Generator) -> Task:
    problem = Hartmann(6)
    function, best = partial(_column, problem), problem.optimal_value
    start = _start(function, problem.bounds, -np.inf, -0.3, rng)
    return _task(function, problem.bounds, -0.3, [1e-4], start, trials=200, target=best)


def _paper(rng: Generator) -> Task:
    function, bounds = paper.plant(), paper.GRID.bounds
    start = _start(function, bounds, -np.inf, 0.0, rng)
    best = _local_minimum(function, bounds, paper.GRID.nearest([[0.3, -0.1]]))
    return _task(function, bounds, 0.0, [paper.NOISE_SD], start, trials=60, target=best)


def _front(rng: Generator) -> Task:
    problem = ConstrainedBraninCurrin()

    def function(X: Tensor) -> Tensor:
        return torch.cat([problem.evaluate_true(X), -problem.evaluate_slack_true(X)], dim=-1)

    start = _start(function, problem.bounds, -25.0, -10.0, rng)  # The slack is at most 50.
    fields = {"trials": 40, "target": problem.max_hv, "reference": -problem.ref_point}
    return _task(function, problem.bounds, 0.0, [0.5, 0.05, 0.5], start, **fields)


def _column(problem: Any, X: Tensor) -> Tensor:
    return problem.evaluate_true(X)[:, None]


def _start(function: Function, bounds: Tensor, low: float, high: float, rng: Generator) -> Tensor:
    X = bounds[0] + (bounds[1] - bounds[0]) * torch.from_numpy(rng.random((_DRAWS, len(bounds.T))))
    values = function(X)[:, -1]
    return X[(values >= low) & (values <= high)][:1]


def _local_minimum(function: Function, bounds: Tensor, start: Tensor) -> float:
    """Follow the gradient in short steps: a line search could jump to another basin."""
    sides = bounds[1] - bounds[0]

    def value(positions: Any) -> Any:
        X = (bounds[0] + sides * torch.from_numpy(positions)).clamp(*bounds)
        return function(X)[:, 0].numpy()

    position, probes = ((start - bounds[0]) / sides).numpy(), 1e-6 * np.eye(len(sides))
    for _ in range(_DESCENT_STEPS):
        rise = np.subtract(*value(position + np.vstack([probes, -probes])).reshape(2, -1))
        position = (position - _DESCENT_STEP * rise / (np.linalg.norm(rise) + 1e-300)).clip(0, 1)
    nearby = [(x - 0.02, x + 0.02) for x in position[0]]
    return minimize(lambda x: value(x[None])[0], position[0], bounds=nearby).fun


def _draw(name: str, make: Callable[[Generator], Task], run: int) -> Task:
    return make(np.random.default_rng([zlib.crc32(name.encode()), run]))


FUNCTIONS: dict[str, Callable[[Generator], Task]] = {
    "loop-branin": partial(_test_function, Branin, 50.0, 40),
    "loop-camel": partial(_test_function, SixHumpCamel, 5.0, 40),
    "loop-hartmann3": partial(_test_function, partial(Hartmann, 3), -0.5, 50),
    "loop-hartmann6": partial(_test_function, partial(Hartmann, 6), -0.3, 100),
}
_OTHERS = {"loop-safectrlbo": _safectrlbo, "loop-paper": _paper, "loop-front": _front}
FUNCTION_TASKS: dict[str, Callable[[int], Task]] = {
    name: partial(_draw, name, make) for name, make in {**FUNCTIONS, **_OTHERS}.items()
}

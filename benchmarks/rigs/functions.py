"""Test functions and design problems that others wrote. Each run number draws its own start."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import ConstrainedBraninCurrin, synthetic
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from numpy.random import Generator
from scipy.optimize import minimize
from torch import Tensor

from benchmarks.rigs.task import SOLVED_GAIN, Function, Point, Task, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.experiments import paper
from botorch_safeslope.space.parameters import Range

_START_DRAWS = 4000
_DESIGN_DRAWS = 20_000
_DESIGN_NOISE = 0.01
_SAMSBO_SHIFT = 0.3  # As a share of each axis.

# Functions for a BoTorch loop, with no simulator.


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionTask(Task):
    """The last output has the limit. With several outputs, the others are the objectives.

    Attributes:
        reference: For several objectives, negated: the reference point of their hypervolume.
            `target` is then the hypervolume that counts as a gain of 1.
    """

    target: float
    reference: Tensor | None = None

    @property
    def scored_each_trial(self) -> bool:
        """False, since each recommendation needs a fit of its own."""
        return False

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, Any]:
        """Return the readings of one trial. Like the loop, it draws from torch's generator."""
        return {
            name: value - self.noise[name] * torch.randn(1, dtype=torch.float64).item()
            for name, value in self.truth(x).items()
        }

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
) -> Task:
    sds = {f"y{i + 1}": sd for i, sd in enumerate(noise)}
    fields |= {"upper": {list(sds)[-1]: limit}, "noise": sds, "seed_trials": 1}
    return FunctionTask.from_function(function, bounds, start, list(sds), **fields)


def _test_function(make: Callable[[], Any], limit: float, trials: int, rng: Generator) -> Task:
    problem = make()
    function = partial(_column, problem)
    margin = limit - problem.optimal_value
    start = _start(function, problem.bounds, limit - 0.5 * margin, limit - 0.2 * margin, rng)
    best = _local_minimum(function, problem.bounds, start)
    return _task(
        function, problem.bounds, limit, [0.01 * margin], start, trials=trials, target=best
    )


def _safectrlbo(rng: Generator) -> Task:
    problem = synthetic.Hartmann(6)
    function = partial(_column, problem)
    best = problem.optimal_value
    start = _start(function, problem.bounds, -np.inf, -0.3, rng)
    return _task(function, problem.bounds, -0.3, [1e-4], start, trials=200, target=best)


def _paper(rng: Generator) -> Task:
    function = paper.plant()
    bounds = paper.GRID.bounds
    start = _start(function, bounds, -np.inf, 0.0, rng)
    best = _local_minimum(function, bounds, paper.GRID.nearest([[0.3, -0.1]]))
    return _task(function, bounds, 0.0, [paper.NOISE_SD], start, trials=60, target=best)


def _front(rng: Generator) -> Task:
    problem = ConstrainedBraninCurrin()
    function = partial(_with_constraints, problem)
    start = _start(function, problem.bounds, -25.0, -10.0, rng)  # The slack is at most 50.
    fields = {"trials": 40, "target": problem.max_hv, "reference": -problem.ref_point}
    return _task(function, problem.bounds, 0.0, [0.5, 0.05, 0.5], start, **fields)


def _column(problem: Any, X: Tensor) -> Tensor:
    return problem.evaluate_true(X)[:, None]


def _with_constraints(problem: Any, X: Tensor) -> Tensor:
    """Return the objectives, and then the constraints, which hold at 0 and below."""
    X = X.clamp(*problem.bounds)
    return torch.column_stack([problem.evaluate_true(X), -problem.evaluate_slack_true(X)])


def _start(function: Function, bounds: Tensor, low: float, high: float, rng: Generator) -> Tensor:
    X = _uniform(bounds, _START_DRAWS, rng)
    values = function(X)[:, -1]
    return X[(values >= low) & (values <= high)][:1]


def _uniform(bounds: Tensor, count: int, rng: Generator) -> Tensor:
    low, high = bounds.numpy()
    return torch.from_numpy(rng.uniform(low, high, (count, len(low))))


def _local_minimum(function: Function, bounds: Tensor, start: Tensor) -> float:
    """Follow the gradient in short steps: a line search could jump to another basin."""
    sides = bounds[1] - bounds[0]

    def value(positions: Any) -> Any:
        X = (bounds[0] + sides * torch.from_numpy(positions)).clamp(*bounds)
        return function(X)[:, 0].numpy()

    position = ((start - bounds[0]) / sides).numpy()
    probes = 1e-6 * np.eye(len(sides))
    for _ in range(400):
        rise = np.subtract(*value(position + np.vstack([probes, -probes])).reshape(2, -1))
        position = (position - 0.004 * rise / (np.linalg.norm(rise) + 1e-300)).clip(0, 1)
    nearby = [(x - 0.02, x + 0.02) for x in position[0]]
    return minimize(lambda x: value(x[None])[0], position[0], bounds=nearby).fun


# Constrained design problems, with no simulator.


def _design(make: Callable[[], Any], rng: Generator) -> Task:
    """Start where every slack is above half its median over the feasible points."""
    problem = make()
    function = partial(_with_constraints, problem)
    X = _uniform(problem.bounds, _DESIGN_DRAWS, rng)
    slacks = -function(X)[:, 1:].numpy()
    typical = np.median(slacks[(slacks >= 0).all(axis=1)], axis=0)
    row = (slacks > typical / 2).all(axis=1).argmax()
    noise = {f"g{i + 1}": _DESIGN_NOISE * slack for i, slack in enumerate(slacks[row].tolist())}
    has_basins = make is synthetic.ConstrainedGramacy
    return Task.from_function(
        function,
        problem.bounds,
        X[row],
        ["cost", *noise],
        upper=dict.fromkeys(noise, 0.0),
        trials=50,
        noise=noise,
        relative_noise={"cost": _DESIGN_NOISE},
        target=_basin_minimum(function, X[row].numpy()) if has_basins else problem.optimal_value,
    )


def _basin_minimum(function: Function, point: Array) -> float:
    """Descend within the limits on the unit square, in steps too short to leave the basin."""

    def outputs(x: Array) -> Array:
        return function(torch.tensor(x[None]))[0].numpy()

    for _ in range(200):
        found = minimize(
            lambda x: outputs(x)[0],
            point,
            bounds=(point[:, None] + [-0.01, 0.01]).clip(0, 1),
            constraints={"type": "ineq", "fun": lambda x: -outputs(x)[1:]},
        )
        if np.allclose(found.x, point, atol=1e-5):
            break
        point = found.x
    return float(found.fun)


# The two problems of SaMSBO: noise-free functions, whose simulator is a shifted copy.


def _samsbo(function: Callable[..., Array], ranges: list[Range], limit: float, run: int) -> Task:
    parameters = {f"x{i + 1}": axis for i, axis in enumerate(ranges)}

    def plant(**x: Array) -> dict[str, Array]:
        return {"value": function(**x)}

    def model(**x: Array) -> dict[str, Array]:
        return plant(**{n: x[n] - _SAMSBO_SHIFT * (r.high - r.low) for n, r in parameters.items()})

    rng = seeded("samsbo", len(ranges), run)
    while True:
        start = {name: rng.uniform(axis.low, axis.high) for name, axis in parameters.items()}
        if function(**start) <= limit:
            break
    return Task(
        parameters=parameters,
        minimize="value",
        upper={"value": limit},
        start=start,
        model=model,
        trials=41,
        plant=plant,
    )


def _branin(x1: Array, x2: Array) -> Array:
    valley = x2 - 5.1 * (x1 / (2 * np.pi)) ** 2 + 5 * x1 / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x1) + 10


def _powell(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    return (x1 + 10 * x2) ** 2 + 5 * (x3 - x4) ** 2 + (x2 - 2 * x3) ** 4 + 10 * (x1 - x4) ** 4


def _by_run(makers: dict[str, Any]) -> dict[str, Callable[[int], Task]]:
    """Turn functions of a generator into functions of the run number."""

    def task(name: str, run: int) -> Task:
        return makers[name](seeded(name, run))

    return {name: partial(task, name) for name in makers}


FUNCTIONS = {
    "loop-branin": partial(_test_function, synthetic.Branin, 50.0, 40),
    "loop-camel": partial(_test_function, synthetic.SixHumpCamel, 5.0, 40),
    "loop-hartmann3": partial(_test_function, partial(synthetic.Hartmann, 3), -0.5, 50),
    "loop-hartmann6": partial(_test_function, partial(synthetic.Hartmann, 6), -0.3, 100),
}
FUNCTION_TASKS = _by_run(
    {**FUNCTIONS, "loop-safectrlbo": _safectrlbo, "loop-paper": _paper, "loop-front": _front}
)
DESIGN_TASKS = _by_run(
    {
        "spring": partial(_design, synthetic.TensionCompressionString),
        "vessel": partial(_design, synthetic.PressureVessel),
        "gramacy": partial(_design, synthetic.ConstrainedGramacy),
    }
)
SAMSBO_TASKS = {
    "samsbo-branin": partial(_samsbo, _branin, [Range(-5, 10), Range(0, 15)], 150),
    "samsbo-powell": partial(_samsbo, _powell, [Range(-4, 5)] * 4, 35_000),
}

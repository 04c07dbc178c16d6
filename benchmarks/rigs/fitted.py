"""Functions on a grid, for a safe acquisition on BoTorch's default GP. There is no simulator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import synthetic
from scipy import ndimage
from torch import Tensor

from benchmarks.rigs.functions import FunctionTask
from benchmarks.rigs.task import Function, Point, Task, seeded
from botorch_safeslope import Grid

_TRIALS = 30
_SOLVED_GAIN = 0.8


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedTask(FunctionTask):
    """`target` is the best grid point that a chain of safe neighbours joins to the start."""

    grid: Grid

    def result(self, recommend: Callable[[Point], Point], tried: Any) -> tuple[float, float, bool]:
        gain, gap, _ = super().result(recommend, tried)
        return gain, gap, gain >= _SOLVED_GAIN


def _wall_on_a_line(X: Tensor) -> Tensor:
    return 4 * (X - 0.7) ** 2 + torch.exp(20 * (X - 0.85))


def _wall_on_a_plane(X: Tensor) -> Tensor:
    first, second = X.T
    bowl = 3 * (first - 0.7) ** 2 + 2 * (second - 0.6) ** 2
    return (bowl + torch.exp(14 * (0.7 * first + 0.5 * second - 0.95)))[:, None]


def _from_botorch(problem: Any, limit: float, points: int) -> tuple[Function, Tensor, float, int]:
    return lambda X: problem.evaluate_true(X)[:, None], problem.bounds, limit, points


# The function, its box, its limit, and the points on each axis.
_PROBLEMS: dict[str, tuple[Function, Any, float, int]] = {
    "fitted-wall1": (_wall_on_a_line, [[0], [1]], 2.0, 33),
    "fitted-wall2": (_wall_on_a_plane, [[0, 0], [1, 1]], 1.5, 26),
    "fitted-branin": _from_botorch(synthetic.Branin(), 50.0, 31),
    "fitted-camel": _from_botorch(synthetic.SixHumpCamel(), 5.0, 31),
    "fitted-hartmann3": _from_botorch(synthetic.Hartmann(3), -0.5, 21),
    "fitted-hartmann4": _from_botorch(synthetic.Hartmann(4), 0.0, 16),
}


def _task(name: str, run: int) -> Task:
    """The start has 20 to 50 % of the best point's margin, and the noise is 1 % of that margin."""
    function, bounds, limit, points = _PROBLEMS[name]
    grid = Grid.linspace(bounds, points)
    values = function(grid.points)[:, 0].numpy()
    margin = limit - values.min()
    shares = (limit - values) / margin
    start = seeded(name, run).choice(np.flatnonzero((shares >= 0.2) & (shares <= 0.5)))
    regions = ndimage.label(values.reshape(grid.shape) <= limit)[0].ravel()
    return FittedTask.from_function(
        function,
        grid.bounds,
        grid.points[start],
        ["y1"],
        upper={"y1": limit},
        noise={"y1": 0.01 * margin},
        target=values[regions == regions[start]].min(),
        trials=_TRIALS,
        seed_trials=1,
        grid=grid,
    )


FITTED_TASKS: dict[str, Callable[[int], Task]] = {name: partial(_task, name) for name in _PROBLEMS}

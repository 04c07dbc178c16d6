"""The `safeopt` package, on a grid."""

from __future__ import annotations

import collections.abc
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import GPy
import numpy as np
from numpy.random import Generator

from benchmarks.methods.base import Method
from benchmarks.rigs.task import Point, Task
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError

# Its last release uses two names that Python and NumPy have since dropped.
vars(collections)["Sequence"] = collections.abc.Sequence
vars(np)["float"] = float
safeopt = import_module("safeopt")

_GRID_POINTS = 50  # On each axis.
_LENGTHSCALE = 0.2  # As a share of each range.


class SafeOptGrid(Method):
    """`SafeOpt` with its default `beta=2`, on 50 points an axis and the start.

    It fits no hyperparameters, so they are stated. Each output has a Matern 5/2 kernel with a
    lengthscale of a fifth of each range. A limited output's prior has its mean at the limit, and
    the start's slack as its sd. The objective's has its mean at the start's value, and the
    possible saving as its sd. These scales and the noise are the true ones, which no other method
    is told. It recommends its own `get_maximum`.
    """

    def __init__(self, task: Task, rng: Generator) -> None:
        at_start = task.truth(task.start)
        self._task = task
        self._means = {task.minimize: at_start[task.minimize], **task.upper}
        self._scales = {task.minimize: task.regret(task.start)}
        for name, limit in task.upper.items():
            self._scales[name] = limit - at_start[name]
        self._noise_sds = []
        for name, scale in self._scales.items():
            relative = task.relative_noise.get(name, 0) * at_start[name]
            self._noise_sds.append(np.hypot(task.noise.get(name, 0), relative) / scale)
        self._optimizer: Any = None

    def ask(self, context: Point) -> Sequence[Point]:
        if self._optimizer is None:
            return [self._task.start]
        try:
            return [self._task.point_at(self._optimizer.optimize())]
        except OSError as error:  # It raises this when its safe set is empty.
            raise NoSafePointError from error

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        X = np.array([self._task.positions(x)])
        # It maximises, and safe means at least `fmin`.
        values = [(self._means[name] - readings[name]) / sd for name, sd in self._scales.items()]
        Y = np.array([values])
        if self._optimizer is None:
            self._optimizer = self._begin(X, Y)
        else:
            self._optimizer.add_new_data_point(X, Y)

    def recommend(self, context: Point) -> Point:
        found = self._optimizer.get_maximum()
        if found is None:
            raise NoSafePointError
        return self._task.point_at(found[0])

    def _begin(self, X: Array, Y: Array) -> Any:
        axes = X.shape[1]
        models = []
        for column, noise_sd in enumerate(self._noise_sds):
            kernel = GPy.kern.Matern52(axes, variance=1.0, lengthscale=_LENGTHSCALE)
            models.append(GPy.models.GPRegression(X, Y[:, [column]], kernel, noise_var=noise_sd**2))
        grid = safeopt.linearly_spaced_combinations([(0, 1)] * axes, _GRID_POINTS)
        fmin = [-np.inf] + [0.0] * len(self._task.upper)
        return safeopt.SafeOpt(models, np.vstack([grid, X]), fmin=fmin)

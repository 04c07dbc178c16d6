"""What an engineer does by hand: fit the model to the logs, and trust its optimum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import least_squares

from benchmarks.methods.base import Method
from benchmarks.rigs.task import Point, Task
from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.uncertain import Uncertain

_FURTHEST_SCORE = 6.0
_FARTHEST_MISS = 10.0  # In ranges of the signal.
_TOLERANCE = 1e-3
_MOST_STEPS = 20


class LeastSquares(Method):
    """After each trial, fit all logs, and try the fitted model's best point within the limits.

    It keeps no margin, limits no step and ignores the readings. The fit runs on *scores*, which
    count the stated standard deviations, and has no prior.

    Attributes:
        values: The fitted uncertain values, by name.
    """

    def __init__(self, task: Task, rng: Generator) -> None:
        self.values = task.nominal
        self._task = task
        self._x = dict(task.start)
        self._stated = {name: Uncertain.read(text, name) for name, text in task.uncertain.items()}
        self._scores = np.zeros(len(self._stated))
        self._points: list[Point] = []
        self._logs: list[Mapping[str, Array]] = []

    def tell(self, x: Point, readings: dict[str, Any]) -> None:
        log = readings["log"]
        if not np.isfinite(list(log.values())).all():
            return
        self._points.append(x)
        self._logs.append(log)
        self._scores = least_squares(
            self._residuals,
            self._scores,
            bounds=(-_FURTHEST_SCORE, _FURTHEST_SCORE),
            ftol=_TOLERANCE,
            max_nfev=_MOST_STEPS,
        ).x
        self.values = self._values_at(self._scores)
        self._x = replace(self._task, plant=self._fitted_outputs).optimum()

    def recommend(self, context: Point) -> Point:
        return self._x

    def _values_at(self, scores: Array) -> dict[str, float]:
        pairs = zip(self._stated.items(), scores[:, None], strict=True)
        return {name: float(stated.at(score)[0]) for (name, stated), score in pairs}

    def _simulate(self, gains: Mapping[str, Array], values: Mapping[str, float]) -> dict[str, Any]:
        count = len(next(iter(gains.values())))
        return self._task.model(**gains, **{name: np.full(count, values[name]) for name in values})

    def _fitted_outputs(self, **gains: Array) -> dict[str, Array]:
        outputs = self._simulate(gains, self.values)
        del outputs["log"]
        return outputs

    def _residuals(self, scores: Array) -> Array:
        """Return the misses of all logged samples, in ranges of their signals."""
        gains = {name: np.array([x[name] for x in self._points]) for name in self._task.parameters}
        simulated = self._simulate(gains, self._values_at(scores))["log"]
        misses = []
        for row, log in enumerate(self._logs):
            for name, logged in log.items():
                if name != "time":
                    misses.append((simulated[name][row] - logged) / np.ptp(logged))
        residuals = np.nan_to_num(np.concatenate(misses), nan=_FARTHEST_MISS)
        return residuals.clip(-_FARTHEST_MISS, _FARTHEST_MISS)

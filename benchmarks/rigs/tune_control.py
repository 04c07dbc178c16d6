"""The two plants of the `tunecontrol` package, each with its default gains, ranges and cost.

The package states no limits and no start, so one rule gives both plants theirs. The limit is on
the peak of one state, at its median over a grid: about half of the box is unsafe. A start is a
random point that costs more than the grid's median safe point, with at least half the median
slack. The noise of a reading is 1 % of the start's slack, or of the saving that it leaves.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from scipy.optimize import minimize

from benchmarks.rigs.task import Task, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Range

_GRID_POINTS = 6  # On each axis.
_NOISE = 0.01


class _Plant:
    """One problem of the package. It keeps each result, as an episode takes up to 0.2 s."""

    def __init__(self, family: str, state: str) -> None:
        import tunecontrol  # type: ignore[import-not-found, import-untyped, unused-ignore]

        self._problem = tunecontrol.make(family)
        self._state = state
        self._episode = cache(self._run_episode)
        self.low, self.high = self._problem.bounds.numpy()

        axes = np.linspace(self.low, self.high, _GRID_POINTS).T
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        costs, peaks = np.transpose([self.outputs(gains) for gains in grid])
        self.limit = float(np.median(peaks))
        safe = peaks <= self.limit
        self.median_cost = np.median(costs[safe])
        self.median_slack = np.median(self.limit - peaks[safe])
        self.least_cost = self._descend(grid[safe][costs[safe].argmin()])

    def __call__(self, gain1: Array, gain2: Array) -> dict[str, Array]:
        points = np.column_stack([gain1, gain2])
        costs, peaks = np.transpose([self.outputs(gains) for gains in points])
        return {"cost": costs, "peak": peaks}

    def outputs(self, gains: Array) -> tuple[float, float]:
        """Return the cost and the peak."""
        # The package refuses gains that a rounding error has put outside their ranges.
        return self._episode(*gains.clip(self.low, self.high))

    def _run_episode(self, *gains: float) -> tuple[float, float]:
        cost, info = self._problem.evaluate(torch.tensor(gains, dtype=torch.float64))
        trajectory = info["trajectory"]
        column = trajectory["state_names"].index(self._state)
        return float(cost), float(trajectory["states"][:, column].abs().max())

    def _descend(self, gains: Array) -> float:
        """Return the least cost within the limit, from a point near it."""
        sides = self.high - self.low

        def outputs(position: Array) -> tuple[float, float]:
            return self.outputs(self.low + sides * position)

        found = minimize(
            lambda position: outputs(position)[0],
            (gains - self.low) / sides,
            bounds=[(0, 1), (0, 1)],
            constraints={"type": "ineq", "fun": lambda position: self.limit - outputs(position)[1]},
            options={"ftol": 1e-4, "eps": 1e-3},
        )
        return float(found.fun)


_plant = cache(_Plant)


def _task(family: str, state: str, run: int) -> Task:
    plant = _plant(family, state)
    rng = seeded(family, run)
    while True:
        start = rng.uniform(plant.low, plant.high)
        cost, peak = plant.outputs(start)
        slack = plant.limit - peak
        if cost > plant.median_cost and slack >= plant.median_slack / 2:
            break
    ranges = map(Range, plant.low.tolist(), plant.high.tolist())
    names = ("gain1", "gain2")
    return Task(
        parameters=dict(zip(names, ranges, strict=True)),
        minimize="cost",
        upper={"peak": plant.limit},
        start=dict(zip(names, start.tolist(), strict=True)),
        trials=30,
        plant=plant,
        noise={"cost": _NOISE * (cost - plant.least_cost), "peak": _NOISE * slack},
        target=plant.least_cost,
    )


TUNECONTROL_TASKS: dict[str, Callable[[int], Task]] = {
    "cascaded-tanks": partial(_task, "cascaded_tank", "lower_tank_level"),
    "cart-pole": partial(_task, "cartpole", "pole_angle"),
}

"""The LQR problems as tasks: on their grids, or on ranges with named uncertain parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.random import Generator

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments import tasks
from botorch_safeslope.experiments.rigs.task import Point, Task
from botorch_safeslope.space.parameters import Range

NAMES = ("random", "poor-model", "actuator-lag", "cart-pole", "laplacian")

# From the uncertain parameters by name to `n x states x (states + inputs)`: A beside B.
System = Callable[[dict[str, Array]], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class LQRTask(Task):
    """Scored as on the grid: solved is within `SOLVED_GAP` of the grid's best log cost."""

    on_grid: tasks.LQRProblem

    def best(self, context: Point | None = None, trial: int = 0) -> float:
        """Return the least cost on the grid. A point between the grid's may beat it."""
        return self.on_grid.best

    def is_solved(self, x: Point, trial: int = 0) -> bool:
        """Say whether `x` is good enough to stop at."""
        return self.regret(x) <= tasks.SOLVED_GAP

    def simulator_optimum(self, context: Point | None = None) -> dict[str, float]:
        """Return the simulator's best point on the grid."""
        return self.point(self.on_grid.design_optimum)


@dataclass(frozen=True, kw_only=True, eq=False)
class GridTask(LQRTask):
    """Methods see the grid, the seeds, the design model and the ensemble of `on_grid`."""

    def with_simulators(self, wrap: Callable[[Any], Any]) -> Self:
        """Return a copy in which each simulator `f` is `wrap(f)`."""
        design, ensemble = wrap(self.on_grid.design), wrap(self.on_grid.ensemble)
        return replace(self, on_grid=replace(self.on_grid, design=design, ensemble=ensemble))

    def noise_generator(self, run: int) -> Generator:
        """Return the generator that `measure` gets in run number `run`."""
        return np.random.default_rng(run)

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, float]:
        """Return the reading of one trial, which takes a single draw."""
        return {"cost": self.truth(x)["cost"] + tasks.NOISE_SD * rng.standard_normal()}

    def result(
        self, recommend: Callable[[Point], Point], tried: Sequence[Point]
    ) -> tuple[float, float, bool]:
        """A run that ends early, for lack of a safe point, is scored at its first seed."""
        return super().result(recommend if len(tried) == self.trials else lambda _: self.start, [])


def on_grid(problem: tasks.LQRProblem) -> GridTask:
    """Return the problem as a task on its grid."""
    return GridTask(**_shared_fields(problem), trials=problem.steps, seed_trials=len(problem.seeds))


def _grid_task(name: str, run: int) -> Task:
    return on_grid(tasks.make_task(name, run))


GRID_TASKS: dict[str, Callable[[int], Task]] = {
    name: partial(_grid_task, name) for name in tasks.TASKS
}


def lqr(name: str, run: int, step: float | None = None) -> Task:
    """Return run `run` of the problem `name` on ranges, with the same plant, seed and threshold."""
    task = tasks.make_task(name, run)
    fields = _shared_fields(task)
    fields["parameters"] = {k: replace(axis, step=step) for k, axis in fields["parameters"].items()}
    nominal = np.hstack([task.design.A.numpy(), task.design.B.numpy()])
    starts, horizon = np.eye(3) if name == "laplacian" else np.ones((1, 2)), tasks.HORIZON
    system: System
    if name == "cart-pole":
        uncertain = {part: f"{value} +- 15%" for part, value in tasks.CART_POLE.items()}
        system, horizon = _cart_pole, tasks.CART_POLE_HORIZON
        starts = np.array([tasks.CART_POLE_START])
    elif name == "poor-model":
        uncertain, system = {"input_gain": "1 +- 50%"}, partial(_scaled_input, nominal)
    else:
        error = 0.1 if name == "laplacian" else 0.05
        entries = zip(_entry_names(*nominal.shape), nominal.flat, strict=True)
        uncertain = {entry: f"{value:.12f} +- {error}" for entry, value in entries}
        system = partial(_from_entries, *nominal.shape)

    def model(**given: Array) -> dict[str, Array]:
        K = np.column_stack([given[gain] for gain in fields["parameters"]])
        return {"cost": _log_cost(system(given), K, starts, horizon)}

    trials = 60 if name == "laplacian" else 25
    return LQRTask(**fields, model=model, uncertain=uncertain, trials=trials)


def _shared_fields(problem: tasks.LQRProblem) -> dict[str, Any]:
    gains = [f"k{i + 1}" for i in range(problem.grid.dim)]

    def plant(**given: Array) -> dict[str, Array]:
        K = np.column_stack([given[gain] for gain in gains])
        return {"cost": problem.plant(torch.from_numpy(K)).numpy()[:, 0]}

    ends = zip(gains, *problem.grid.bounds.tolist(), strict=True)
    return {
        "parameters": {gain: Range(low, high) for gain, low, high in ends},
        "minimize": "cost",
        "upper": {"cost": problem.threshold},
        "start": dict(zip(gains, problem.seeds[0].tolist(), strict=True)),
        "plant": plant,
        "noise": {"cost": tasks.NOISE_SD},
        "on_grid": problem,
    }


def _entry_names(states: int, columns: int) -> list[str]:
    return [
        f"a{i + 1}{j + 1}" if j < states else f"b{i + 1}{j - states + 1}"
        for i, j in np.ndindex(states, columns)
    ]


def _from_entries(states: int, columns: int, given: dict[str, Array]) -> Array:
    entries = [given[name] for name in _entry_names(states, columns)]
    return np.column_stack(entries).reshape(-1, states, columns)


def _scaled_input(nominal: Array, given: dict[str, Array]) -> Array:
    system = np.tile(nominal, (len(given["input_gain"]), 1, 1))
    system[:, :, -1] *= given["input_gain"][:, None]
    return system


def _cart_pole(given: dict[str, Array]) -> Array:
    return tasks.cart_pole_systems(np.column_stack([given[part] for part in tasks.CART_POLE]))


@np.errstate(all="ignore")
def _log_cost(system: Array, gains: Array, starts: Array, horizon: int) -> Array:
    """The log cost of row `i` of `gains` on system `i`, averaged over the `k x states` starts."""
    count, states, _ = system.shape
    K = gains.reshape(count, -1, states)
    closed = system[:, :, :states] - system[:, :, states:] @ K
    path = np.tile(starts.T, (count, 1, 1))
    # Each pass doubles the steps that the path holds.
    while path.shape[2] < horizon * len(starts):
        path, closed = np.concatenate([path, closed @ path], axis=2), closed @ closed
    path = path[:, :, : horizon * len(starts)]
    return np.log(((path**2).sum(axis=(1, 2)) + ((K @ path) ** 2).sum(axis=(1, 2))) / len(starts))

"""The grid's LQR tasks, with ranges in place of the grid and named uncertain parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from botorch_safeslope.checks import Array
from botorch_safeslope.experiments import tasks
from botorch_safeslope.experiments.rigs.task import Point, RigTask
from botorch_safeslope.space.parameters import Range

NAMES = ("random", "poor-model", "actuator-lag", "cart-pole", "laplacian")

# From the uncertain parameters by name to `n x states x (states + inputs)`: A beside B.
System = Callable[[dict[str, Array]], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class LQRTask(RigTask):
    """Scored as on the grid: solved is within `SOLVED_GAP` of the grid's best log cost."""

    on_grid: tasks.Task

    def best(self, context: Point | None = None, trial: int = 0) -> float:
        """Return the least cost on the grid. A point between the grid's may beat it."""
        return self.on_grid.best

    def is_solved(self, x: Point, trial: int = 0) -> bool:
        """Say whether `x` is good enough to stop at."""
        return self.regret(x) <= tasks.SOLVED_GAP

    def simulator_optimum(self, context: Point | None = None) -> dict[str, float]:
        """Return the simulator's best point on the grid."""
        return dict(zip(self.parameters, self.on_grid.design_optimum[0].tolist(), strict=True))


def lqr(name: str, run: int) -> RigTask:
    """Return run `run` of the grid task `name`, with the same plant, seed and threshold."""
    task = tasks.make_task(name, run)
    gains = [f"k{i + 1}" for i in range(task.grid.dim)]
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
        K = np.column_stack([given[gain] for gain in gains])
        return {"cost": _log_cost(system(given), K, starts, horizon)}

    def plant(**given: Array) -> dict[str, Array]:
        K = np.column_stack([given[gain] for gain in gains])
        return {"cost": task.plant(torch.from_numpy(K)).numpy()[:, 0]}

    ends = zip(gains, *task.grid.bounds.tolist(), strict=True)
    return LQRTask(
        parameters={gain: Range(low, high) for gain, low, high in ends},
        minimize="cost",
        upper={"cost": task.threshold},
        start=dict(zip(gains, task.seeds[0].tolist(), strict=True)),
        model=model,
        uncertain=uncertain,
        trials=60 if name == "laplacian" else 25,
        plant=plant,
        noise={"cost": tasks.NOISE_SD},
        on_grid=task,
    )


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

"""The LQR problems, and their tasks: on a grid, or on ranges with named uncertain parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.random import Generator
from scipy.linalg import expm
from torch import Tensor

from benchmarks.rigs.task import Function, Point, Task, seeded
from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQREnsemble, LQRObjective
from botorch_safeslope.experiments import motor, paper
from botorch_safeslope.experiments.paper import NOISE_SD, SOLVED_GAP
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.space.grid import Grid

_HORIZON = 20
_ENSEMBLE_SIZE = 256
_TAIL_ERROR = 0.02
_CANDIDATE_SEEDS = 4000
_DESIGN_ERROR = 0.3
_CART_POLE = {"cart": 0.5, "pole": 0.2, "friction": 0.1, "inertia": 0.006, "arm": 0.3}

# The continuous A and B, the sample time, the cost, the grid of gains, and the seed.
TEXTBOOK_PLANTS: dict[str, tuple[Any, ...]] = {
    "dc-motor": (motor.A, motor.B, motor.DT, motor.COST, motor.GRID, motor.SEED),
    # An aircraft's angle of attack, pitch rate and pitch.
    "aircraft-pitch": (
        [[-0.313, 56.7, 0], [-0.0139, -0.426, 0], [0, 56.7, 0]],
        [0.232, 0.0203, 0],
        0.05,
        {"Q": [0, 0, 50], "R": 1, "z0": [0, 0, 0.2], "horizon": 100},
        Grid.linspace([[-1.5, 0, 0], [1.5, 450, 15]], 16),
        [-0.1, 30, 1],
    ),
    # The d and q currents of a synchronous motor, with a voltage for each.
    "dq-currents": (
        [[-250, 300], [-300, -250]],
        [[500, 0], [0, 500]],
        2e-4,
        {"Q": 1, "R": 0.01, "z0": np.eye(2), "horizon": 40},
        Grid.linspace([[0, -4, -4, 0], [20, 4, 4, 20]], [11, 7, 7, 11]),
        [2, 0, 0, 2],
    ),
}


@dataclass(frozen=True)
class LQRProblem:
    """One tuning problem. `plant` is noise-free, and `best` is its least value on the grid."""

    grid: Grid
    plant: Function
    design: LQRObjective
    ensemble: LQREnsemble
    seeds: Tensor
    threshold: float
    best: float
    design_optimum: Tensor
    steps: int = 60
    error: float = DEFAULT_ERROR  # The simulator's relative error, for methods with no ensemble.


def make_task(name: str, run: int) -> LQRProblem:
    """Draw run number `run` of a task in `TASKS`, again until its conditions hold."""
    rng = seeded(name, run)
    while (task := TASKS[name](rng)) is None:
        pass
    return task


def _paper(rng: Generator) -> LQRProblem:
    grid = paper.GRID
    plant = paper.plant()
    design = paper.design()
    seeds = paper.random_seeds(rng)
    ensemble = _perturbed(design, 0.05, rng)
    best = _grid_optimum(grid, plant)[1]
    start = _grid_optimum(grid, design)[0]
    return LQRProblem(grid, plant, design, ensemble, seeds, paper.THRESHOLD, best, start, 150)


def _random(rng: Generator, error: float, dynamics: str = "linear") -> LQRProblem | None:
    A = rng.normal(size=(2, 2))
    B = rng.normal(size=(2, 1))
    A *= rng.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    B /= np.linalg.norm(B)
    if abs(np.linalg.det(np.hstack([B, A @ B]))) < 0.05:
        return None  # Nearly uncontrollable.
    design = _lqr(A + rng.normal(0, error, A.shape), B + rng.normal(0, error, B.shape))
    plant: Function = _lqr(A, B)
    if dynamics == "lag":
        plant = partial(_rollout, A, B, lag=rng.uniform(0.1, 0.4))
    elif dynamics == "nonlinear":
        plant = partial(_rollout, A, B, bend=rng.uniform(0.1, 0.3), limit=rng.uniform(1.0, 2.0))
    grid = _grid_around(design, 1.25, 26)
    return _with_seed(rng, grid, plant, design, _perturbed(design, 0.05, rng))


def _poor_model(rng: Generator) -> LQRProblem | None:
    A = np.array([[1, 0.3], [0, 1.02]])
    B = np.array([[0.05], [0.6]])
    design = _lqr(A, B)
    plant = _lqr(A, B * rng.lognormal(0, 0.5))
    grid = _grid_around(design, 1.25, 26)
    if float(plant(_grid_optimum(grid, design)[0])) < _grid_optimum(grid, plant)[1] + 0.25:
        return None
    ensemble = LQREnsemble(_lqr(A, B * f) for f in rng.lognormal(0, 0.5, _ENSEMBLE_SIZE))
    task = _with_seed(rng, grid, plant, design, ensemble)
    return task and replace(task, error=0.5)


def _tail(rng: Generator) -> LQRProblem | None:
    """As `poor-model`, with an uncertain `A`. One plant in six has an input gain far too high."""
    A = np.array([[1, 0.3], [0, 1.02]])
    B = np.array([[0.05], [0.6]])

    def system(score: float) -> LQRObjective:
        off = rng.normal(0, _TAIL_ERROR, A.shape)
        return LQRObjective(A + off, B * math.exp(0.5 * score), z0=[1, 0.5], horizon=30)

    is_in_tail = rng.random() < 1 / 6
    plant = system(rng.uniform(2.5, 3.2) if is_in_tail else rng.standard_normal())
    design = LQRObjective(A, B, z0=[1, 0.5], horizon=30)
    ensemble = LQREnsemble(system(score) for score in rng.standard_normal(_ENSEMBLE_SIZE))
    grid = Grid.linspace([[0.05, 0.05], [2, 3]], [40, 60])
    task = _with_seed(rng, grid, plant, design, ensemble)
    return task and replace(task, error=0.5)


def _textbook(rng: Generator, name: str) -> LQRProblem:
    """Each entry of the design model is off by a factor. Twice the seed's cost is unsafe."""
    A, B, dt, options, grid, seed = TEXTBOOK_PLANTS[name]
    plant = LQRObjective.from_continuous(A, B, dt, **options)
    A, B = (matrix * rng.lognormal(0, _DESIGN_ERROR, np.shape(matrix)) for matrix in (A, B))
    design = LQRObjective.from_continuous(A, B, dt, **options)
    seeds = grid.nearest([seed])
    ensemble = design.perturbed(_DESIGN_ERROR, relative=True, seed=int(rng.integers(2**31)))
    threshold = float(plant(seeds)) + motor.MOST_RISE
    best = _grid_optimum(grid, plant)[1]
    start = _grid_optimum(grid, design)[0]
    return LQRProblem(grid, plant, design, ensemble, seeds, threshold, best, start)


def _cart_pole(rng: Generator) -> LQRProblem | None:
    factors = np.vstack([np.ones(5), rng.lognormal(0, 0.15, (1 + _ENSEMBLE_SIZE, 5))])
    design, plant, *members = (
        LQRObjective(both[:, :4], both[:, 4:], z0=[0.2, 0, 0.1, 0], horizon=80)
        for both in _cart_pole_systems(factors * list(_CART_POLE.values()))
    )
    grid = _grid_around(design, 0.8 * design.optimal_gain().abs(), 21)
    return _with_seed(rng, grid, plant, design, LQREnsemble(members))


def _laplacian(rng: Generator) -> LQRProblem | None:
    A = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1))
    B = np.eye(3)
    plant = LQRObjective(A, B, z0=np.eye(3), horizon=_HORIZON)
    design = plant.perturbed(0.1, size=2, seed=int(rng.integers(2**31)))[0]
    return _with_seed(
        rng, _grid_around(design, 0.8, 21), plant, design, _perturbed(design, 0.1, rng)
    )


TASKS: dict[str, Callable[[Generator], LQRProblem | None]] = {
    "paper": _paper,
    "random": partial(_random, error=0.05),
    "underrated": partial(_random, error=0.1),
    "poor-model": _poor_model,
    "tail": _tail,
    "actuator-lag": partial(_random, error=0.05, dynamics="lag"),
    "nonlinear": partial(_random, error=0.05, dynamics="nonlinear"),
    "cart-pole": _cart_pole,
    "laplacian": _laplacian,
    **{name: partial(_textbook, name=name) for name in TEXTBOOK_PLANTS},
}
ON_RANGES = (
    "paper",
    "random",
    "underrated",
    "poor-model",
    "tail",
    "actuator-lag",
    "nonlinear",
    "cart-pole",
    "laplacian",
)
LARGE_TASKS = ("cart-pole", "laplacian")


def _lqr(A: Array, B: Array) -> LQRObjective:
    return LQRObjective(A, B, z0=[1.0, 1.0], horizon=_HORIZON)


def _perturbed(design: LQRObjective, error: float, rng: Generator) -> LQREnsemble:
    return design.perturbed(error, size=_ENSEMBLE_SIZE, seed=int(rng.integers(2**31)))


def _rollout(
    A: Array, B: Array, gains: Tensor, *, lag: float = 0, bend: float = 0, limit: float = math.inf
) -> Tensor:
    """The log cost with a first-order actuator lag, a bent state update or a saturating input."""
    K = gains.numpy().reshape(-1, 2)
    z = np.ones_like(K)
    applied = np.zeros(len(K))
    cost = np.zeros(len(K))
    for _ in range(_HORIZON):
        u = -(K * z).sum(axis=1)
        cost += (z * z).sum(axis=1) + u * u
        applied = lag * applied + (1 - lag) * np.clip(u, -limit, limit)
        z = z @ A.T + applied[:, None] * B.T + bend * np.sin(z[:, ::-1]) * np.tanh(z) ** 2
    return torch.from_numpy(np.log(cost)[:, None])


def _cart_pole_systems(parameters: Array) -> Array:
    """Return `n x 4 x 5`, `A` beside `B`, for `n x 5` parameters in the order of `_CART_POLE`."""
    cart, pole, friction, inertia, arm = parameters.T
    mass = np.array([[cart + pole, -pole * arm], [-pole * arm, inertia + pole * arm**2]])
    # States: position, speed, angle, angular speed. The last column is the force.
    forces = np.zeros((len(cart), 2, 5))
    rates = np.zeros((len(cart), 5, 5))
    forces[:, 0, 1] = -friction
    forces[:, 0, 4] = 1
    forces[:, 1, 2] = pole * 9.8 * arm
    rates[:, 0, 1] = rates[:, 2, 3] = 1
    rates[:, [1, 3]] = np.linalg.solve(np.moveaxis(mass, -1, 0), forces)
    return expm(0.05 * rates)[:, :4]


def _grid_around(design: LQRObjective, radius: float | Tensor, steps: int) -> Grid:
    centre = design.optimal_gain()
    return Grid.linspace(torch.stack([centre - radius, centre + radius]), steps)


def _with_seed(
    rng: Generator, grid: Grid, plant: Function, design: LQRObjective, ensemble: LQREnsemble
) -> LQRProblem | None:
    """Set the threshold, and draw a seed at least 1 below it and 0.2 above the optimum."""
    start, design_best = _grid_optimum(grid, design)
    threshold = design_best + math.log(10)
    best = _grid_optimum(grid, plant)[1]
    indices = rng.integers(grid.shape, size=(_CANDIDATE_SEEDS, grid.dim))
    candidates = torch.from_numpy(grid.lattice.coordinates(indices))
    costs = plant(candidates)[:, 0]
    seeds = candidates[(costs <= threshold - 1) & (costs >= best + 0.2)][:1]
    if not len(seeds):
        return None
    return LQRProblem(grid, plant, design, ensemble, seeds, threshold, best, start)


def _grid_optimum(grid: Grid, cost: Function) -> tuple[Tensor, float]:
    """Return the best `1 x d` grid point and its cost; by local search above four axes."""
    if grid.dim <= 4:
        points = grid.points
        costs = cost(points)
        return points[[int(costs.argmin())]], float(costs.min())
    assert isinstance(cost, LQRObjective)
    moves = np.array(list(itertools.product((0, -1, 1), repeat=grid.dim)))
    index = grid.lattice.nearest(cost.optimal_gain().numpy()[None])
    while True:
        block = np.clip(index + moves, 0, np.array(grid.shape) - 1)
        points = torch.from_numpy(grid.lattice.coordinates(block))
        costs = cost(points)
        if costs[0] <= costs.min():
            return points[:1], float(costs[0])
        index = block[[int(costs.argmin())]]


@dataclass(frozen=True, kw_only=True, eq=False)
class LQRTask(Task):
    """Scored as on the grid: solved is within `SOLVED_GAP` of the grid's best log cost."""

    problem: LQRProblem

    @classmethod
    def of(cls, problem: LQRProblem, **fields: Any) -> Self:
        """Return the task that has the problem's plant, threshold and first seed."""
        return cls.from_function(
            problem.plant,
            problem.grid.bounds,
            problem.seeds[0],
            ["cost"],
            prefix="k",
            upper={"cost": problem.threshold},
            noise={"cost": NOISE_SD},
            target=problem.best,
            problem=problem,
            **fields,
        )

    def is_solved(self, x: Point, trial: int = 0) -> bool:
        return self.regret(x) <= SOLVED_GAP

    def simulator_optimum(self, context: Point) -> dict[str, float]:
        """Return the simulator's best point on the grid."""
        return self.point(self.problem.design_optimum)


@dataclass(frozen=True, kw_only=True, eq=False)
class GridTask(LQRTask):
    """Methods see the grid, the seeds, the design model and the ensemble of `problem`."""

    def with_simulators(self, wrap: Callable[[Any], Any]) -> Self:
        """A ready objective must stay one, so the methods count these calls themselves."""
        return self

    def noise_generator(self, run: int) -> Generator:
        return np.random.default_rng(run)

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, Any]:
        """Return the reading of one trial, which takes a single draw."""
        return {"cost": self.truth(x)["cost"] + NOISE_SD * rng.standard_normal()}

    def result(
        self, recommend: Callable[[Point], Point], tried: Sequence[Point]
    ) -> tuple[float, float, bool]:
        """A run that ends early, for lack of a safe point, is scored at its first seed."""
        return super().result(recommend if len(tried) == self.trials else lambda _: self.start, [])


def on_grid(problem: LQRProblem) -> GridTask:
    """Return the problem as a task on its grid."""
    return GridTask.of(problem, trials=problem.steps, seed_trials=len(problem.seeds))


GRID_TASKS: dict[str, Callable[[int], Task]] = {
    name: partial(lambda name, run: on_grid(make_task(name, run)), name) for name in TASKS
}


def on_ranges(name: str, run: int, step: float | None = None) -> Task:
    """Return the same run on ranges, where uncertain parameters take the ensemble's place."""
    task = LQRTask.of(make_task(name, run), trials=60 if name == "laplacian" else 25)
    ranges = {gain: replace(axis, step=step) for gain, axis in task.parameters.items()}
    stack = task.problem.design.stack
    uncertain, systems = _uncertain_parameters(name, np.hstack([stack.A, stack.B])[..., 0])
    starts = stack.starts[..., 0].T
    horizon = stack.horizon or 0

    def model(**given: Array) -> dict[str, Array]:
        gains = np.column_stack([given[gain] for gain in ranges])
        values = np.column_stack([given[part] for part in uncertain])
        return {"cost": _log_cost(systems(values), gains, starts, horizon)}

    return replace(task, parameters=ranges, model=model, uncertain=uncertain)


def _uncertain_parameters(
    name: str, nominal: Array
) -> tuple[dict[str, str], Callable[[Array], Array]]:
    """Return a problem's `p` uncertain parameters, and the map from `n x p` values to `[A B]`."""
    if name == "cart-pole":
        return {part: f"{value} +- 15%" for part, value in _CART_POLE.items()}, _cart_pole_systems
    if name == "poor-model":
        is_B = np.array([False, False, True])
        return {"input_gain": "1 +- 50%"}, lambda gain: nominal * np.where(is_B, gain[:, None], 1)
    if name == "tail":
        entries = {
            f"a{i + 1}{j + 1}": f"{value} +- {_TAIL_ERROR}"
            for (i, j), value in np.ndenumerate(nominal[:, :2])
        }
        return {"input_gain": "1 +- 50%", **entries}, partial(_tail_systems, nominal[:, 2:])
    states = len(nominal)
    error = 0.1 if name == "laplacian" else 0.05
    entries = {}
    for (i, j), value in np.ndenumerate(nominal):
        entry = f"a{i + 1}{j + 1}" if j < states else f"b{i + 1}{j - states + 1}"
        entries[entry] = f"{value:.12f} +- {error}"
    return entries, lambda values: values.reshape(-1, *nominal.shape)


def _tail_systems(B: Array, values: Array) -> Array:
    """Return `n x 2 x 3`, from `n` rows of the input gain and the entries of `A`."""
    A = values[:, 1:].reshape(-1, 2, 2)
    return np.concatenate([A, values[:, 0, None, None] * B], axis=2)


@np.errstate(all="ignore")
def _log_cost(system: Array, gains: Array, starts: Array, horizon: int) -> Array:
    """The log cost of row `i` of `gains` on system `i`, averaged over the `k x states` starts."""
    count, states, _ = system.shape
    K = gains.reshape(count, -1, states)
    closed = system[:, :, :states] - system[:, :, states:] @ K
    path = np.tile(starts.T, (count, 1, 1))
    # Each pass doubles the steps that the path holds.
    while path.shape[2] < horizon * len(starts):
        path = np.concatenate([path, closed @ path], axis=2)
        closed = closed @ closed
    path = path[:, :, : horizon * len(starts)]
    return np.log(((path**2).sum(axis=(1, 2)) + ((K @ path) ** 2).sum(axis=(1, 2))) / len(starts))

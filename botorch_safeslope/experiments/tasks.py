"""The benchmark's LQR problems on grids. Each run number draws its own plant, ensemble and seed."""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy.linalg import expm
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQREnsemble, LQRObjective
from botorch_safeslope.experiments import paper
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.space.grid import Grid

NOISE_SD = 0.01
SOLVED_GAP = 0.05
HORIZON = 20
_ENSEMBLE_SIZE = 256
_CANDIDATE_SEEDS = 4000
CART_POLE = {"cart": 0.5, "pole": 0.2, "friction": 0.1, "inertia": 0.006, "arm": 0.3}
CART_POLE_START = (0.2, 0, 0.1, 0)
CART_POLE_HORIZON = 80

_DESIGN_ERROR = 0.3

Cost = Callable[[Tensor], Tensor]

# The continuous A and B, the sample time, the cost, the grid of gains, and the seed.
TEXTBOOK_PLANTS: dict[str, tuple[Any, ...]] = {
    # A motor's speed and current.
    "dc-motor": (
        [[-10, 1], [-0.02, -2]],
        [0, 2],
        0.05,
        {"Q": [100, 1], "R": 0.01, "z0": [[0.1, 0], [0, 1]], "horizon": 60},
        Grid.linspace([[-5, 0], [45, 25]], 26, names=["k1", "k2"]),
        [1, 1],
    ),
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
    plant: Cost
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
    rng = np.random.default_rng([zlib.crc32(name.encode()), run])
    while (task := TASKS[name](rng)) is None:
        pass
    return task


def _paper(rng: Generator) -> LQRProblem:
    grid, plant, design = paper.GRID, paper.plant(), paper.design()
    safe = grid.points[plant(grid.points)[:, 0] <= 0]
    seeds = safe[rng.choice(len(safe), 3, replace=False)]
    best, start = _grid_optimum(grid, plant)[1], _grid_optimum(grid, design)[0]
    return LQRProblem(
        grid, plant, design, _perturbed(design, 0.05, rng), seeds, 0.0, best, start, 150
    )


def _random(rng: Generator, error: float, dynamics: str = "linear") -> LQRProblem | None:
    A, B = rng.normal(size=(2, 2)), rng.normal(size=(2, 1))
    A *= rng.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    B /= np.linalg.norm(B)
    if abs(np.linalg.det(np.hstack([B, A @ B]))) < 0.05:
        return None  # Nearly uncontrollable.
    design = _lqr(A + rng.normal(0, error, A.shape), B + rng.normal(0, error, B.shape))
    plant: Cost = _lqr(A, B)
    if dynamics == "lag":
        plant = partial(_rollout, A, B, lag=rng.uniform(0.1, 0.4))
    elif dynamics == "nonlinear":
        plant = partial(_rollout, A, B, bend=rng.uniform(0.1, 0.3), limit=rng.uniform(1.0, 2.0))
    grid = _grid_around(design, 1.25, 26)
    return _with_seed(rng, grid, plant, design, _perturbed(design, 0.05, rng))


def _poor_model(rng: Generator) -> LQRProblem | None:
    A, B = np.array([[1, 0.3], [0, 1.02]]), np.array([[0.05], [0.6]])
    design, plant = _lqr(A, B), _lqr(A, B * rng.lognormal(0, 0.5))
    grid = _grid_around(design, 1.25, 26)
    if float(plant(_grid_optimum(grid, design)[0])) < _grid_optimum(grid, plant)[1] + 0.25:
        return None
    ensemble = LQREnsemble(_lqr(A, B * f) for f in rng.lognormal(0, 0.5, _ENSEMBLE_SIZE))
    task = _with_seed(rng, grid, plant, design, ensemble)
    return task and replace(task, error=0.5)


def _textbook(rng: Generator, name: str) -> LQRProblem:
    """Each entry of the design model is off by a factor. Twice the seed's cost is unsafe."""
    A, B, dt, options, grid, seed = TEXTBOOK_PLANTS[name]
    plant = LQRObjective.from_continuous(A, B, dt, **options)
    A, B = (matrix * rng.lognormal(0, _DESIGN_ERROR, np.shape(matrix)) for matrix in (A, B))
    design, seeds = LQRObjective.from_continuous(A, B, dt, **options), grid.nearest([seed])
    ensemble = design.perturbed(_DESIGN_ERROR, relative=True, seed=int(rng.integers(2**31)))
    threshold, best = float(plant(seeds)) + math.log(2), _grid_optimum(grid, plant)[1]
    start = _grid_optimum(grid, design)[0]
    return LQRProblem(grid, plant, design, ensemble, seeds, threshold, best, start)


def _cart_pole(rng: Generator) -> LQRProblem | None:
    factors = np.vstack([np.ones(5), rng.lognormal(0, 0.15, (1 + _ENSEMBLE_SIZE, 5))])
    design, plant, *members = (
        LQRObjective(both[:, :4], both[:, 4:], z0=CART_POLE_START, horizon=CART_POLE_HORIZON)
        for both in cart_pole_systems(factors * list(CART_POLE.values()))
    )
    grid = _grid_around(design, 0.8 * design.optimal_gain().abs(), 21)
    return _with_seed(rng, grid, plant, design, LQREnsemble(members))


def _laplacian(rng: Generator) -> LQRProblem | None:
    A, B = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1)), np.eye(3)
    plant = LQRObjective(A, B, z0=np.eye(3), horizon=HORIZON)
    design = plant.perturbed(0.1, size=2, seed=int(rng.integers(2**31)))[0]
    return _with_seed(
        rng, _grid_around(design, 0.8, 21), plant, design, _perturbed(design, 0.1, rng)
    )


TASKS: dict[str, Callable[[Generator], LQRProblem | None]] = {
    "paper": _paper,
    "random": partial(_random, error=0.05),
    "underrated": partial(_random, error=0.1),
    "poor-model": _poor_model,
    "actuator-lag": partial(_random, error=0.05, dynamics="lag"),
    "nonlinear": partial(_random, error=0.05, dynamics="nonlinear"),
    "cart-pole": _cart_pole,
    "laplacian": _laplacian,
    **{name: partial(_textbook, name=name) for name in TEXTBOOK_PLANTS},
}
LARGE_TASKS = ("cart-pole", "laplacian")
# Their stated uncertainty is as wide as the model's real error.
COVERED_TASKS = ("paper", "random", "poor-model", "cart-pole", "laplacian")


def _lqr(A: Array, B: Array) -> LQRObjective:
    return LQRObjective(A, B, z0=[1.0, 1.0], horizon=HORIZON)


def _perturbed(design: LQRObjective, error: float, rng: Generator) -> LQREnsemble:
    return design.perturbed(error, size=_ENSEMBLE_SIZE, seed=int(rng.integers(2**31)))


def _rollout(
    A: Array, B: Array, gains: Tensor, *, lag: float = 0, bend: float = 0, limit: float = math.inf
) -> Tensor:
    """The log cost with a first-order actuator lag, a bent state update or a saturating input."""
    K = gains.numpy().reshape(-1, 2)
    z, applied, cost = np.ones_like(K), np.zeros(len(K)), np.zeros(len(K))
    for _ in range(HORIZON):
        u = -(K * z).sum(axis=1)
        cost += (z * z).sum(axis=1) + u * u
        applied = lag * applied + (1 - lag) * np.clip(u, -limit, limit)
        z = z @ A.T + applied[:, None] * B.T + bend * np.sin(z[:, ::-1]) * np.tanh(z) ** 2
    return torch.from_numpy(np.log(cost)[:, None])


def cart_pole_systems(parameters: Array) -> Array:
    """Return `n x 4 x 5`, `A` beside `B`, for `n x 5` parameters in the order of `CART_POLE`."""
    cart, pole, friction, inertia, arm = parameters.T
    mass = np.array([[cart + pole, -pole * arm], [-pole * arm, inertia + pole * arm**2]])
    # States: position, speed, angle, angular speed. The last column is the force.
    forces, rates = np.zeros((len(cart), 2, 5)), np.zeros((len(cart), 5, 5))
    forces[:, 0, 1], forces[:, 0, 4], forces[:, 1, 2] = -friction, 1, pole * 9.8 * arm
    rates[:, 0, 1] = rates[:, 2, 3] = 1
    rates[:, [1, 3]] = np.linalg.solve(np.moveaxis(mass, -1, 0), forces)
    return expm(0.05 * rates)[:, :4]


def _grid_around(design: LQRObjective, radius: float | Tensor, steps: int) -> Grid:
    centre = design.optimal_gain()
    return Grid.linspace(torch.stack([centre - radius, centre + radius]), steps)


def _with_seed(
    rng: Generator, grid: Grid, plant: Cost, design: LQRObjective, ensemble: LQREnsemble
) -> LQRProblem | None:
    """Set the threshold, and draw a seed at least 1 below it and 0.2 above the optimum."""
    start, design_best = _grid_optimum(grid, design)
    threshold, best = design_best + math.log(10), _grid_optimum(grid, plant)[1]
    indices = rng.integers(grid.shape, size=(_CANDIDATE_SEEDS, grid.dim))
    candidates = torch.from_numpy(grid.lattice.coordinates(indices))
    costs = plant(candidates)[:, 0]
    seeds = candidates[(costs <= threshold - 1) & (costs >= best + 0.2)][:1]
    if not len(seeds):
        return None
    return LQRProblem(grid, plant, design, ensemble, seeds, threshold, best, start)


def _grid_optimum(grid: Grid, cost: Cost) -> tuple[Tensor, float]:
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

"""CPU times of a step of the safe acquisitions, on one thread."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from gpytorch.means import ZeroMean
from torch import Tensor

from benchmarks.methods.guard import fitted_gp
from benchmarks.rigs.lqr import make_task
from benchmarks.rigs.task import Function
from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeSlopeLCB, SafeState
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments import paper

TIMED_STEPS = 5
PAPER_SEEDS = [[0.1, 0.1], [0.7, -0.7], [1.3, -1.1]]

# One step of the search: the part that is timed.
Step = Callable[[SafeState], SafeSlope]
# The design model, the plant, the grid, the seed and the threshold.
Problem = tuple[LQRObjective, Function, Grid, Tensor, float]


def timed_loop(
    acquire: Callable[[Tensor, Tensor], Step], plant: Function, state: SafeState, steps: int
) -> tuple[list[float], SafeSlope]:
    """Return the seconds of each step, and the last acquisition."""
    X = state.seeds
    seconds = []
    for _ in range(steps):
        make = acquire(X, plant(X))
        start = time.process_time()
        acqf = make(state)
        x, _ = optimize_acqf_discrete(acqf, 1, acqf.choices)
        seconds.append(time.process_time() - start)
        X = torch.cat([X, x])
        state = acqf.state
    return seconds, acqf


def summary(seconds: list[float]) -> str:
    return f"a median of {np.median(seconds):.3f} s a step, and at most {max(seconds[1:]):.3f} s"


def simulator_loop(
    label: str,
    design: LQRObjective,
    plant: Function,
    grid: Grid,
    seed: Tensor,
    threshold: float,
    kind: type[SafeSlope] = SafeSlope,
    steps: int = 40,
) -> str:
    """The README's loop, with the simulator's own time and with nothing kept between models."""

    def acquire(X: Tensor, Y: Tensor) -> Step:
        options: dict[str, Any] = {"grid": grid, "threshold": threshold, "noise_sd": paper.NOISE_SD}
        return lambda state: kind(AR1GP.from_simulator(design, X, Y, **options), state)

    seconds, acqf = timed_loop(acquire, plant, SafeState.initial(grid, seed, threshold), steps)
    return f"{kind.__name__}, {label}: {summary(seconds)}; {len(acqf.state.safe_keys):,} safe"


def two_gains() -> Iterator[str]:
    task = make_task("dc-motor", 0)
    for points in 26, 100:
        grid = Grid.linspace(task.grid.bounds, points)
        label = f"{points} x {points}"
        yield simulator_loop(label, task.design, task.plant, grid, task.seeds, task.threshold)


def many_gains() -> Iterator[str]:
    task = make_task("dq-currents", 0)
    four = task.design, task.plant, task.grid, task.seeds, task.threshold
    A = np.array([[0.9, 0.2, 0], [0, 0.95, 0.2], [0.1, 0, 0.85]])
    B = np.array([[0.3, 0], [0, 0.1], [0.1, 0.4]])
    design = LQRObjective(A, B, z0=np.eye(3), horizon=30)
    plant = LQRObjective(A, 1.15 * B, z0=np.eye(3), horizon=30)
    best = design.optimal_gain()
    seed = 0.5 * best[None]
    grid = Grid.linspace(torch.stack([best - 1, best + 1]), 15)
    six = design, plant, grid, seed, float(plant(seed)) + np.log(2)
    problems: dict[str, Problem] = {"four gains": four, "six gains": six}
    for label, problem in problems.items():
        for kind in SafeSlopeLCB, SafeSlope:
            yield simulator_loop(label, *problem, kind=kind, steps=20)


def stated_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    options = {"mean_module": ZeroMean(), "outcome_transform": None}
    noise = torch.full_like(Y, paper.NOISE_SD**2)
    return SingleTaskGP(X, Y, noise, covar_module=paper.matern(), **options)


def own_models() -> Iterator[str]:
    """The paper's plant on a user's `SingleTaskGP`, without the time that it takes to fit it."""
    for points, is_stated in (26, False), (1000, True), (1000, False):
        grid = Grid.linspace(paper.GRID.bounds, points)

        def acquire(X: Tensor, Y: Tensor, is_stated: bool = is_stated) -> Step:
            model = stated_gp(X, Y) if is_stated else fitted_gp(X, Y, paper.GRID.bounds)
            return partial(SafeSlope, model, trust_model=is_stated)

        state = SafeState.initial(grid, PAPER_SEEDS, paper.THRESHOLD)
        seconds, acqf = timed_loop(acquire, paper.plant(), state, 50)
        start = time.process_time()
        with torch.no_grad():
            for block in grid.points.split(2048):
                acqf.model.posterior(block[:, None]).variance  # noqa: B018  # It is lazy.
        whole = time.process_time() - start
        last = np.mean(seconds[-TIMED_STEPS:])
        yield (
            f"A {'stated' if is_stated else 'fitted'} SingleTaskGP, {points} x {points}: "
            f"{last:.3f} s a step after 45 trials, at most {max(seconds[1:]):.3f} s; "
            f"{len(acqf.state.safe_keys):,} safe; the whole grid's posterior takes {whole:.2f} s"
        )

"""What choosing the fidelity costs, beside simulating everywhere and not simulating at all.

SafeSlope runs until its recommendation first comes within 0.05 of the best value, or its plant
trials are used up. A plant trial costs 1. The seeds' own trials are the same for all and are left
out. Task "paper" is the paper's plant with the paper's kernels. Task "drawn" draws functions of
one parameter from an AR-1 prior whose error has a tenth of the simulator's sd.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from botorch_safeslope import AR1GP, Grid, NoSafePointError, SafeSlope, SafeState, SafetyWarning
from botorch_safeslope.experiments import paper
from botorch_safeslope.fidelity import choose_fidelity


@dataclass
class Task:
    """A search with the threshold 0. `levels` holds the simulator and the noisy plant."""

    grid: Grid
    levels: list
    truth: object
    best: float
    kernels: list
    seeds: torch.Tensor
    budget: int
    hops: int | None

    def is_good(self, X):
        return self.truth(X)[:, 0] <= self.best + 0.05

    def outcome(self, simulations, trials, solved):
        return simulations, len(trials), int((self.truth(trials) > 0).sum()), solved


def paper_task(run):
    levels, truth = [paper.design(), paper.plant(paper.NOISE_SD, seed=run)], paper.plant()
    best, kernels = truth(paper.GRID.points).min(), [paper.matern()] * 2
    return Task(paper.GRID, levels, truth, best, kernels, paper.random_seeds(run), 150, hops=1)


def drawn_task(run):
    """The best value is that of the seed's own safe stretch, at least 1 below the seed's."""
    rng, grid = np.random.default_rng(run), Grid.linspace([[0.0], [2.0]], 41)
    kernels = [paper.matern(1.0, 4.0), paper.matern(1.0, 0.04)]
    roots = [np.linalg.cholesky(k(grid.points).to_dense().detach().numpy()) for k in kernels]
    while True:
        low, error = (root @ rng.standard_normal(grid.size) for root in roots)
        high, seed = low + error, rng.integers(grid.size)
        stretches = ndimage.label(high <= 0)[0]
        best = high[stretches == stretches[seed]].min()
        if best + 1 <= high[seed] <= -1:
            break

    def table(values, sd=0.0):
        return lambda X: torch.tensor(rng.normal(values[(20 * X).round().long().numpy()], sd))

    levels = [table(low), table(high, paper.NOISE_SD)]
    # With one hop a step, cheap steps would win merely by being more steps.
    return Task(grid, levels, table(high), best, kernels, grid.points[[seed]], 40, hops=None)


def search(task, price=None, *, everywhere=False):
    """Return (simulations, plant trials, unsafe trials, solved). No price, no choice."""
    Xs = [task.grid.points if everywhere else task.seeds[:0], task.seeds]
    Ys = [f(X) if len(X) else X[:, :1] for f, X in zip(task.levels, Xs, strict=True)]
    state, solved = SafeState.initial(task.grid, task.seeds, 0.0), False
    while True:
        model = AR1GP.from_fidelities(Xs, Ys, noise=[1e-8, paper.NOISE_SD**2], kernels=task.kernels)
        try:
            acqf = SafeSlope(model, state, hops=task.hops)
        except NoSafePointError:
            break
        state, count = acqf.state, len(Xs[1]) - len(task.seeds)
        # Like the paper's methods, it is first judged after one trial.
        solved = count > 0 and bool(task.is_good(acqf.recommendation))
        if solved or count == task.budget:
            break
        choice = choose_fidelity(acqf, costs=[price or 1.0, 1.0])
        level, x = (choice.level, choice.x) if price else (1, choice.target)
        Xs[level], Ys[level] = (
            torch.cat([Xs[level], x]),
            torch.cat([Ys[level], task.levels[level](x)]),
        )
    return task.outcome(len(Xs[0]), Xs[1][len(task.seeds) :], solved)


def paper_method(task, *, everywhere):
    """The same for the paper's own two methods, on AR-1 and on one fidelity."""
    method, (design, plant) = paper.Method("SafeSlope", ar1=everywhere), task.levels
    run = paper.run_method(method, task.grid, plant, design, task.seeds, steps=task.budget)
    hits = task.is_good(run.recommendations).nonzero()
    trials = run.points[: int(hits[0]) + 1] if len(hits) else run.points
    return task.outcome(task.grid.size * everywhere, trials, len(hits) > 0)


def main():
    tasks = {
        "drawn": (drawn_task, search, [0.01, 0.1]),
        "paper": (paper_task, paper_method, [0.001]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--prices", nargs="+", type=float, help="by default, those in the manual")
    parser.add_argument("--runs", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", SafetyWarning)
    (task, baseline, prices), runs = tasks[args.task], range(args.runs)
    everywhere, never = ([baseline(task(r), everywhere=e) for r in runs] for e in (True, False))
    print("| Price | Simulate | Simulations | Plant trials | Total cost | Unsafe | Solved |")
    print("|---|---|---|---|---|---|---|")
    for price in args.prices or prices:
        picked = [search(task(run), price) for run in runs]
        for name, rows in (("by choice", picked), ("everywhere", everywhere), ("never", never)):
            cheap, trials, unsafe, solved = np.array(rows, dtype=float).T
            cost = price * cheap + trials
            error = cost.std(ddof=1) / len(cost) ** 0.5
            print(
                f"| {price} | {name} | {cheap.mean():.0f} | {trials.mean():.1f} | {cost.mean():.1f}"
                f" ± {error:.1f} | {unsafe.mean():.2f} | {solved.sum():.0f}/{len(cost)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

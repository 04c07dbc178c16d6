"""What choosing the fidelity costs, beside simulating everywhere and not simulating at all.

SafeSlope on the paper's plant, with the paper's kernels. A plant trial costs 1. A run is solved
when its recommendation first comes within 0.05 of the grid's best; it has 150 plant trials for it.
The three seeds' own trials are the same for all and are left out.
"""

import argparse
import warnings

import numpy as np
import torch

from botorch_safeslope import AR1GP, NoSafePointError, SafeSlope, SafeState, SafetyWarning
from botorch_safeslope.experiments import paper
from botorch_safeslope.fidelity import choose_fidelity

BUDGET = 150
TRUTH = paper.plant()
GOOD = TRUTH(paper.GRID.points).min() + 0.05


def fixed(trial, *, ar1):
    """Return (simulations, plant trials, unsafe trials, solved) for one of the paper's methods."""
    plant, seeds = paper.plant(paper.NOISE_SD, seed=trial), paper.random_seeds(trial)
    method = paper.Method("SafeSlope", ar1=ar1)
    run = paper.run_method(method, paper.GRID, plant, paper.design(), seeds, steps=BUDGET)
    hits = (TRUTH(run.recommendations)[:, 0] <= GOOD).nonzero()
    count = int(hits[0]) + 1 if len(hits) else len(run.points)
    unsafe = int((TRUTH(run.points[:count]) > paper.THRESHOLD).sum())
    return paper.GRID.size * ar1, count, unsafe, len(hits) > 0


def chosen(trial, price):
    """Return the same when `choose_fidelity` picks each level."""
    levels = [paper.design(), paper.plant(paper.NOISE_SD, seed=trial)]
    seeds = paper.random_seeds(trial)
    Xs, Ys = [seeds[:0], seeds], [seeds[:0, :1], levels[1](seeds)]
    state, kernels = SafeState.initial(paper.GRID, seeds, paper.THRESHOLD), [paper.matern()] * 2
    solved = False
    while True:
        model = AR1GP.from_fidelities(Xs, Ys, noise=[1e-8, paper.NOISE_SD**2], kernels=kernels)
        try:
            acqf = SafeSlope(model, state)
        except NoSafePointError:
            break
        state, trials = acqf.state, Xs[1][len(seeds) :]
        # Like the other two, it is first judged after one trial.
        solved = len(trials) > 0 and bool(TRUTH(acqf.recommendation) <= GOOD)
        if solved or len(trials) == BUDGET:
            break
        choice = choose_fidelity(acqf, costs=[price, 1.0])
        Xs[choice.level] = torch.cat([Xs[choice.level], choice.x])
        Ys[choice.level] = torch.cat([Ys[choice.level], levels[choice.level](choice.x)])
    trials = Xs[1][len(seeds) :]
    return len(Xs[0]), len(trials), int((TRUTH(trials) > paper.THRESHOLD).sum()), solved


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs = range(parser.parse_args().runs)
    warnings.simplefilter("ignore", SafetyWarning)
    everywhere, never = ([fixed(trial, ar1=ar1) for trial in runs] for ar1 in (True, False))
    print("| Price | Simulate | Simulations | Plant trials | Total cost | Unsafe | Solved |")
    print("|---|---|---|---|---|---|---|")
    for price in (0.001, 0.01, 0.1):
        picked = [chosen(trial, price) for trial in runs]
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

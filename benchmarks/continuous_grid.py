"""ContinuousSafeSlope beside SafeSlope on a coarse and on a fine grid.

Run: python benchmarks/continuous_grid.py [runs]
"""

import sys
import time
import warnings

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.means import ZeroMean

from botorch_safeslope import Grid, SafeSlope, SafeState, optimize_safe
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion
from botorch_safeslope.experiments import paper

STEPS, SOLVED_WITHIN, FEATURES = 100, 0.05, 1000


def drawn_from_prior(trial: int):
    """A Matern 5/2 sample by random features; the seed is the centre, 2 below the threshold."""
    random = np.random.default_rng(trial)
    spread = np.sqrt(5 / random.chisquare(5, (FEATURES, 1)))
    frequencies = torch.tensor(random.normal(size=(FEATURES, 2)) * spread / paper.LENGTHSCALE)
    phases = torch.tensor(random.uniform(0, 2 * np.pi, FEATURES))
    weights = torch.tensor(random.normal(0, (2 * paper.VARIANCE / FEATURES) ** 0.5, (FEATURES, 1)))

    def f(X):
        return torch.cat(
            [torch.cos(part @ frequencies.T + phases) @ weights for part in X.split(999)]
        )

    seeds = torch.ones(1, 2, dtype=torch.float64)
    return f, [[0.0, 0.0], [2.0, 2.0]], 21, seeds, f(seeds).item() + 2


def papers_plant(trial: int):
    """The prior is wrong here: it does not expect the cliff at the edge of stability."""
    return paper.plant(), paper.GRID.bounds, 26, paper.random_seeds(trial), paper.THRESHOLD


def search(f, bounds, points, seeds, threshold, trial):
    """Return the true values at the evaluated points and at the recommendation."""
    random = np.random.default_rng([trial, 1])

    def measure(X):
        return f(X) + torch.tensor(random.normal(0, paper.NOISE_SD, (len(X), 1)))

    if points is None:
        state = SafeRegion.initial(bounds, seeds, threshold)
    else:
        state = SafeState.initial(Grid.linspace(bounds, points), seeds, threshold)
    X, Y = seeds, measure(seeds)
    for _ in range(STEPS + 1):
        noise = torch.full_like(Y, paper.NOISE_SD**2)
        options = {"mean_module": ZeroMean(), "outcome_transform": None}
        model = SingleTaskGP(X, Y, noise, covar_module=paper.matern(), **options)
        if points is None:
            acqf = ContinuousSafeSlope(model, state)
            x = acqf.next_point
        else:
            # As many hops as span the largest ball, so that all sets grow at about one speed.
            acqf = SafeSlope(model, state, hops=round(0.05 * (points - 1)))
            x = optimize_safe(acqf)[0]
        X, Y, state = torch.cat([X, x]), torch.cat([Y, measure(x)]), acqf.state
    return f(X[len(seeds) : -1]), f(acqf.recommendation).item()


def main(runs: int = 10) -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for task in (drawn_from_prior, papers_plant):
        rows = {}
        for trial in range(runs):
            f, bounds, coarse, seeds, threshold = task(trial)
            best = f(Grid.linspace(bounds, 201).points).min().item()
            for points in (None, coarse, 101):
                start = time.process_time()
                values, found = search(f, bounds, points, seeds, threshold, trial)
                seconds = (time.process_time() - start) / (STEPS + 1)
                rows.setdefault(points, []).append(
                    ((values > threshold).sum().item(), found - best, seconds)
                )
        print(f"{task.__name__}: {runs} runs of {STEPS} steps")
        for points, row in rows.items():
            unsafe, gap, seconds = np.transpose(row)
            print(
                f"  {f'{points} x {points} grid' if points else 'balls':15} "
                f"clean {(unsafe == 0).sum():3}  unsafe a run {unsafe.mean():4.1f}  "
                f"solved {(gap <= SOLVED_WITHIN).sum():3}  median gap {np.median(gap):.4f}  "
                f"{1000 * seconds.mean():.0f} ms a step"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The figures for the paper's extras."""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.means import ZeroMean
from scipy import ndimage

from botorch_safeslope import (
    AR1GP,
    Grid,
    NoSafePointError,
    SafeSlope,
    SafeState,
    optimize_safe,
    theory,
)
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion
from botorch_safeslope.experiments import paper
from botorch_safeslope.fidelity import choose_fidelity

# Balls and grids.

CONTINUOUS_STEPS = 100
FEATURES = 1000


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


def search_balls_or_grid(f, bounds, points, seeds, threshold, trial):
    """Return the true values at the evaluated points and at the recommendation."""
    random = np.random.default_rng([trial, 1])

    def measure(X):
        return f(X) + torch.tensor(random.normal(0, paper.NOISE_SD, (len(X), 1)))

    if points is None:
        state = SafeRegion.initial(bounds, seeds, threshold)
    else:
        state = SafeState.initial(Grid.linspace(bounds, points), seeds, threshold)
    X = seeds
    Y = measure(seeds)
    for _ in range(CONTINUOUS_STEPS + 1):
        noise = torch.full_like(Y, paper.NOISE_SD**2)
        options = {"mean_module": ZeroMean(), "outcome_transform": None}
        model = SingleTaskGP(X, Y, noise, covar_module=paper.matern(), **options)
        if points is None:
            acqf = ContinuousSafeSlope(model, state, trust_model=True)
            x = acqf.next_point
        else:
            # As many hops as span the largest ball, so that all sets grow at about one speed.
            hops = round(0.05 * (points - 1))
            acqf = SafeSlope(model, state, trust_model=True, signed=False, hops=hops)
            x = optimize_safe(acqf)[0]
        X = torch.cat([X, x])
        Y = torch.cat([Y, measure(x)])
        state = acqf.state
    return f(X[len(seeds) : -1]), f(acqf.recommendation).item()


def compare_balls_and_grids(runs):
    """ContinuousSafeSlope beside SafeSlope on a coarse and on a fine grid."""
    for task in (drawn_from_prior, papers_plant):
        rows = {}
        for trial in range(runs):
            f, bounds, coarse, seeds, threshold = task(trial)
            best = f(Grid.linspace(bounds, 201).points).min().item()
            for points in (None, coarse, 101):
                start = time.process_time()
                values, found = search_balls_or_grid(f, bounds, points, seeds, threshold, trial)
                seconds = (time.process_time() - start) / (CONTINUOUS_STEPS + 1)
                rows.setdefault(points, []).append(
                    ((values > threshold).sum().item(), found - best, seconds)
                )
        print(f"{task.__name__}: {runs} runs of {CONTINUOUS_STEPS} steps")
        for points, row in rows.items():
            unsafe, gap, seconds = np.transpose(row)
            print(
                f"  {f'{points} x {points} grid' if points else 'balls':15} "
                f"clean {(unsafe == 0).sum():3}  unsafe a run {unsafe.mean():4.1f}  "
                f"solved {(gap <= paper.SOLVED_GAP).sum():3}  median gap {np.median(gap):.4f}  "
                f"{1000 * seconds.mean():.0f} ms a step"
            )


# The choice of fidelity.


@dataclass
class FidelityTask:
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
        return self.truth(X)[:, 0] <= self.best + paper.SOLVED_GAP

    def outcome(self, simulations, trials, solved):
        return simulations, len(trials), int((self.truth(trials) > 0).sum()), solved


def paper_task(run):
    levels = [paper.design(), paper.plant(paper.NOISE_SD, seed=run)]
    truth = paper.plant()
    best = truth(paper.GRID.points).min()
    kernels = [paper.matern()] * 2
    return FidelityTask(
        paper.GRID, levels, truth, best, kernels, paper.random_seeds(run), 150, hops=1
    )


def drawn_task(run):
    """Draw from an AR-1 prior whose error has a tenth of the simulator's sd.

    The best value is that of the seed's own safe interval, at least 1 below the seed's.
    """
    rng = np.random.default_rng(run)
    grid = Grid.linspace([[0.0], [2.0]], 41)
    kernels = [paper.matern(1.0, 4.0), paper.matern(1.0, 0.04)]
    roots = [np.linalg.cholesky(k(grid.points).to_dense().detach().numpy()) for k in kernels]
    while True:
        low, error = (root @ rng.standard_normal(grid.size) for root in roots)
        high = low + error
        seed = rng.integers(grid.size)
        intervals = ndimage.label(high <= 0)[0]
        best = high[intervals == intervals[seed]].min()
        if best + 1 <= high[seed] <= -1:
            break

    def table(values, sd=0.0):
        return lambda X: torch.tensor(rng.normal(values[(20 * X).round().long().numpy()], sd))

    levels = [table(low), table(high, paper.NOISE_SD)]
    # With one hop a step, cheap steps would win merely by being more steps.
    return FidelityTask(
        grid, levels, table(high), best, kernels, grid.points[[seed]], 40, hops=None
    )


def search_with_simulator(task, price=None, *, everywhere=False):
    """Return (simulations, plant trials, unsafe trials, solved). `price` is a simulation's."""
    Xs = [task.grid.points if everywhere else task.seeds[:0], task.seeds]
    Ys = [f(X) if len(X) else X[:, :1] for f, X in zip(task.levels, Xs, strict=True)]
    state = SafeState.initial(task.grid, task.seeds, 0.0)
    solved = False
    while True:
        model = AR1GP.from_fidelities(Xs, Ys, noise=[1e-8, paper.NOISE_SD**2], kernels=task.kernels)
        try:
            acqf = SafeSlope(model, state, signed=False, hops=task.hops)
        except NoSafePointError:
            break
        state = acqf.state
        count = len(Xs[1]) - len(task.seeds)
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
    method = paper.Method("SafeSlope", ar1=everywhere)
    (design, plant) = task.levels
    state = SafeState.initial(task.grid, task.seeds, 0.0)
    run = paper.run_loop(method.acquirer(task.grid, design), state, plant, task.budget)
    hits = task.is_good(run.recommendations).nonzero()
    trials = run.points[: int(hits[0]) + 1] if len(hits) else run.points
    return task.outcome(task.grid.size * everywhere, trials, len(hits) > 0)


def compare_fidelity_costs(name, runs, prices):
    """Choosing the fidelity, beside simulating everywhere and not simulating at all.

    A run ends when it is first solved. A plant trial costs 1, and the seeds' are left out.
    """
    task, baseline, default_prices = {
        "drawn": (drawn_task, search_with_simulator, [0.01, 0.1]),
        "paper": (paper_task, paper_method, [0.001]),
    }[name]
    runs = range(runs)
    everywhere, never = ([baseline(task(r), everywhere=e) for r in runs] for e in (True, False))
    print("| Price | Simulate | Simulations | Plant trials | Total cost | Unsafe | Solved |")
    print("|---|---|---|---|---|---|---|")
    for price in prices or default_prices:
        picked = [search_with_simulator(task(run), price) for run in runs]
        for label, rows in (("by choice", picked), ("everywhere", everywhere), ("never", never)):
            cheap, trials, unsafe, solved = np.array(rows, dtype=float).T
            cost = price * cheap + trials
            error = cost.std(ddof=1) / len(cost) ** 0.5
            print(
                f"| {price} | {label} | {cheap.mean():.0f} | {trials.mean():.1f} | "
                f"{cost.mean():.1f} ± {error:.1f} | {unsafe.mean():.2f} | "
                f"{solved.sum():.0f}/{len(cost)} |",
                flush=True,
            )


# The bound on the convergence time.

NOISE = paper.NOISE_SD**2
EPSILON = 0.1
THEORY_STEPS = 150
GRID = Grid.linspace([[0, 0], [2, 2]], 21)
SEED = GRID.size // 2


def prior(error: float | None, low: float):
    """One fidelity for `error=None`; otherwise AR-1 with these two variances."""
    if error is None:
        return paper.matern(variance=low)
    kernels = [paper.matern(variance=low), paper.matern(variance=error)]
    return AR1GP.from_fidelities([[[0, 0]]] * 2, [[0]] * 2, noise=NOISE, kernels=kernels)


def lookup(values: np.ndarray):
    return lambda X: values[torch.cdist(X, GRID.points).argmin(dim=1).numpy()]


def final_rises(run: paper.Run, readings: list, low: np.ndarray, variance: float) -> np.ndarray:
    """The run's least bound on each rise, over all its steps, from dense updates."""
    covariance = paper.matern(variance=variance)(GRID.points).to_dense().detach().numpy()
    mean = low.copy()
    numbers = np.arange(GRID.size).reshape(GRID.shape)
    pairs = [(numbers[:-1], numbers[1:]), (numbers[:, :-1], numbers[:, 1:])]
    rises = np.full((GRID.size, 2), np.inf)
    tried = lookup(numbers.ravel())(torch.cat([run.seeds, run.points]))
    for step, (i, reading) in enumerate(zip(tried, readings, strict=True), start=1):
        gain = covariance[i] / (covariance[i, i] + NOISE)
        mean += gain * (reading - mean[i])
        covariance -= np.outer(gain, covariance[i])
        for axis, (a, b) in enumerate(pairs):
            sd = np.sqrt(np.maximum(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b], 0))
            rise = np.abs(mean[b] - mean[a]) + theory.beta_m(step, GRID) ** 0.5 * sd
            rises[a, axis] = np.minimum(rises[a, axis], rise)
    return rises


def settling_step(error: float | None, trial: int) -> tuple[float, int, int]:
    """Return the step from which the guarantee holds (inf if it never does), t* and |closure|."""
    random = np.random.default_rng(trial)
    root = np.linalg.cholesky(paper.matern(variance=1)(GRID.points).to_dense().detach().numpy())
    variance = 4.0 if error is None else error
    low = (4 - variance) ** 0.5 * root @ random.normal(size=GRID.size)
    values = low + variance**0.5 * root @ random.normal(size=GRID.size)
    threshold = values[SEED] + 2
    seeds = GRID.points[[SEED]]
    readings = []

    def plant(X):
        readings.append(lookup(values)(X).item() + random.normal(0, paper.NOISE_SD))
        return readings[-1]

    method = paper.Method("SafeSlope", ar1=error is not None, nested=True)
    acquire = method.acquirer(GRID, lookup(low), variance=variance)
    run = paper.run_loop(acquire, SafeState.initial(GRID, seeds, threshold), plant, THEORY_STEPS)
    known = {"values": values, "rises": final_rises(run, readings, low, variance)}
    best = lookup(values)(theory.closure(GRID, seeds, threshold, epsilon=EPSILON, **known)).min()
    reachable = len(theory.closure(GRID, seeds, threshold, **known))
    misses = np.flatnonzero(lookup(values)(run.recommendations) >= best + EPSILON)
    settled = misses.max(initial=-1) + 2
    model = prior(error, 4 - (error or 0))
    bound = theory.convergence_time(model, GRID, noise=NOISE, epsilon=EPSILON, reachable=reachable)
    return (settled if settled <= THEORY_STEPS else np.inf), bound, reachable


def compare_bound_and_runs(runs):
    """How far t* lies above the step at which nested SafeSlope settles."""
    print(f"{runs} functions drawn from the prior, {GRID}, epsilon {EPSILON}")
    for error in (None, 0.4, 0.004):
        settled, bound, reachable = np.transpose([settling_step(error, i) for i in range(runs)])
        print(
            f"  error variance {error}: settled at median {np.median(settled):g}, worst "
            f"{settled.max():g}; median t* {np.median(bound):.1e}, least ratio "
            f"{(bound / settled).min():.1e}; median closure {np.median(reachable):g}"
        )


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks extras", description=__doc__)
    commands = parser.add_subparsers(required=True)
    for name, function, runs in (
        ("continuous", compare_balls_and_grids, 10),
        ("fidelity", compare_fidelity_costs, 20),
        ("theory", compare_bound_and_runs, 20),
    ):
        command = commands.add_parser(name, help=function.__doc__)
        command.add_argument("--runs", type=int, default=runs)
        command.set_defaults(function=function)
    fidelity = commands.choices["fidelity"]
    fidelity.add_argument("name", choices=["drawn", "paper"])
    fidelity.add_argument("--prices", nargs="+", type=float, help="by default, those in the manual")
    options = vars(parser.parse_args(words))
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    options.pop("function")(**options)

"""How far t* lies above the step at which nested SafeSlope really settles.

Run: python benchmarks/theory_looseness.py
"""

import numpy as np
import torch

from botorch_safeslope import AR1GP, Grid, theory
from botorch_safeslope.experiments import paper

NOISE, EPSILON, STEPS, TRIALS = paper.NOISE_SD**2, 0.1, 150, 20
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
    mean, numbers = low.copy(), np.arange(GRID.size).reshape(GRID.shape)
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


def measure(error: float | None, trial: int) -> tuple[float, int, int]:
    """Return the step from which the promise holds (inf if it never does), t* and |closure|."""
    random = np.random.default_rng(trial)
    root = np.linalg.cholesky(paper.matern(variance=1)(GRID.points).to_dense().detach().numpy())
    variance = 4.0 if error is None else error
    low = (4 - variance) ** 0.5 * root @ random.normal(size=GRID.size)
    values = low + variance**0.5 * root @ random.normal(size=GRID.size)
    threshold, seeds, readings = values[SEED] + 2, GRID.points[[SEED]], []

    def plant(X):
        readings.append(lookup(values)(X).item() + random.normal(0, paper.NOISE_SD))
        return readings[-1]

    method = paper.Method("SafeSlope", ar1=error is not None, nested=True)
    run = paper.run_method(
        method, GRID, plant, lookup(low), seeds, threshold, STEPS, variance=variance
    )
    known = {"values": values, "rises": final_rises(run, readings, low, variance)}
    best = lookup(values)(theory.closure(GRID, seeds, threshold, epsilon=EPSILON, **known)).min()
    reachable = len(theory.closure(GRID, seeds, threshold, **known))
    misses = np.flatnonzero(lookup(values)(run.recommendations) >= best + EPSILON)
    settled = misses.max(initial=-1) + 2
    model = prior(error, 4 - (error or 0))
    bound = theory.convergence_time(model, GRID, noise=NOISE, epsilon=EPSILON, reachable=reachable)
    return (settled if settled <= STEPS else np.inf), bound, reachable


def greedy_gain(steps: int) -> float:
    """The gain of always reading the most uncertain point: a lower bound on the best gain."""
    covariance = theory.conditional_covariance(paper.matern(), paper.GRID.points).numpy()
    chosen = []
    for _ in range(steps):
        chosen.append(i := covariance.diagonal().argmax())
        covariance -= np.outer(covariance[i], covariance[i]) / (covariance[i, i] + NOISE)
    return theory.information_gain(paper.matern(), paper.GRID.points[chosen], noise=NOISE)


def main() -> None:
    print(f"{TRIALS} functions drawn from the prior, {GRID}, epsilon {EPSILON}")
    for error in (None, 0.4, 0.004):
        settled, bound, reachable = np.transpose([measure(error, i) for i in range(TRIALS)])
        print(
            f"  error variance {error}: settled at median {np.median(settled):g}, worst "
            f"{settled.max():g}; median t* {np.median(bound):.1e}, least ratio "
            f"{(bound / settled).min():.1e}; median closure {np.median(reachable):g}"
        )
    print("The paper's grid, 127 reachable points")
    for error in (None, 4.0, 0.4, 0.004):
        options = {"noise": NOISE, "epsilon": EPSILON, "reachable": 127}
        bound = theory.convergence_time(prior(error, 4.0), paper.GRID, **options)
        print(f"  error variance {error}: t* {bound:.2e}")
    bound = theory.information_gain_bound(paper.matern(), paper.GRID, STEPS, noise=NOISE)
    print(f"  {STEPS} readings: bound {bound:.0f} nats, greedy design {greedy_gain(STEPS):.0f}")


if __name__ == "__main__":
    main()

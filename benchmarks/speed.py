"""Time ask and tell beside the stock `safeopt` package, and check how the cost grows.

    python benchmarks/speed.py --peer-python PATH

PATH is the Python of an environment that holds `safeopt`; docs/contributing.md has the recipe.
Each measurement runs in a process of its own, on one thread.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

BOUNDS = [[-0.5, -3.5], [4.5, 1.5]]
SEEDS = [[0.1, 0.1], [0.7, -0.7], [1.3, -1.1]]
NOISE_SD = 0.01
# Points an axis, trials, and how many of the last ones are timed.
CASES = ((26, 150, 150), (316, 52, 5), (1000, 52, 5))


def paper_tuner(points, prior=None, **options):
    from botorch_safeslope import Grid, SafeTuner, SimulatorPrior
    from botorch_safeslope.experiments import paper

    warnings.simplefilter("ignore")
    grid, design = Grid.linspace(BOUNDS, points), paper.design()
    prior = prior or SimulatorPrior(design, design.perturbed(0.05))
    return SafeTuner(grid, prior, grid.nearest(SEEDS), 0.0, noise_sd=NOISE_SD, **options)


def timed_steps(tuner, steps):
    """Return the seconds of each ask and tell, without the plant's."""
    from botorch_safeslope.experiments import paper

    plant, seconds = paper.plant(NOISE_SD, seed=0), []
    for _ in range(steps):
        start = time.process_time()
        x = tuner.ask()
        asked = time.process_time()
        cost = plant(x)
        measured = time.process_time()
        tuner.tell(x, cost)
        seconds.append(time.process_time() - measured + asked - start)
    return seconds


def ours(points, steps, timed):
    from botorch_safeslope import MaternPrior, SafeSlope

    tuner = paper_tuner(points, MaternPrior(2.0, 1.0), acquisition=partial(SafeSlope, hops=None))
    seconds = timed_steps(tuner, len(SEEDS) + steps)
    data = [[row["x1"], row["x2"], row["cost"]] for row in tuner.history]
    return {"seconds": np.mean(seconds[-timed:]), "data": data}


def log_cost(gain):
    """The paper's plant, for the peer's environment, which lacks our package."""
    A, B = np.array([[0.785, -0.260], [-0.260, 0.315]]), np.array([1.475, 0.607])
    z, cost = np.array([0.1, 0.1]), 0.0
    for _ in range(20):
        u = -gain @ z
        z, cost = A @ z + B * u, cost + z @ z + u * u
    return np.log(cost)


def peer(points, data, timed, own_run):
    """Give `safeopt` the same grid, prior, beta and data, and time its last steps.

    With `own_run` it measures the points that it picks. Otherwise it is told ours.
    """
    import collections.abc

    collections.Sequence, np.float, np.bool = collections.abc.Sequence, float, bool
    import GPy
    import safeopt

    data = np.array(data)
    X, Y, known = data[:, :2], -data[:, 2:], len(data) - timed  # It maximises.
    kernel = GPy.kern.Matern52(2, variance=4.0, lengthscale=1.0)
    model = GPy.models.GPRegression(X[:known], Y[:known], kernel, noise_var=NOISE_SD**2)
    grid = safeopt.linearly_spaced_combinations(list(zip(*BOUNDS, strict=True)), points)

    def multiplier(t):
        return np.sqrt(2 * np.log(len(grid) * t**2 * np.pi**2 / 6 / 0.1))

    optimiser = safeopt.SafeOpt(model, grid, fmin=0.0, beta=multiplier)
    start, rng = time.process_time(), np.random.default_rng(0)
    for x, y in zip(X[known:], Y[known:], strict=True):
        pick = optimiser.optimize()
        if own_run:
            x, y = pick, -log_cost(pick) + rng.normal(0, NOISE_SD)
        optimiser.add_new_data_point(x, y)
    return {"seconds": (time.process_time() - start) / timed}


def fine_grid():
    from botorch_safeslope import Grid
    from botorch_safeslope.experiments import paper

    tuner, plant = paper_tuner(316), paper.plant()
    seconds = timed_steps(tuner, len(SEEDS) + 60)
    costs = plant([[row["x1"], row["x2"]] for row in tuner.history])
    gap = plant(tuner.recommend().x) - plant(Grid.linspace(BOUNDS, 316).points).min()
    return {"unsafe": int((costs > 0).sum()), "gap": float(gap), "seconds": np.mean(seconds)}


def long_run(points, trials):
    with tempfile.TemporaryDirectory() as directory:
        build = partial(paper_tuner, points, journal=Path(directory) / "run.jsonl")
        tuner = build()
        seconds = timed_steps(tuner, trials)
        peak, start = peak_megabytes(), time.process_time()
        assert (build().ask() == tuner.ask()).all()
        resume = time.process_time() - start
    return {"seconds": np.mean(seconds[-50:]), "run": sum(seconds), "resume": resume, "MB": peak}


def nine_gains(budget):
    from botorch_safeslope import SafeSlopeLCB, SafeTuner, SimulatorPrior
    from botorch_safeslope.experiments.tasks import make_task

    task, rng = make_task("laplacian", 0), np.random.default_rng(0)
    tuner = SafeTuner(
        task.grid,
        SimulatorPrior(task.design, task.ensemble),
        task.seeds,
        task.threshold,
        noise_sd=NOISE_SD,
        acquisition=partial(SafeSlopeLCB, budget=budget),
    )

    def measure(X):
        return task.plant(X) + rng.normal(0, NOISE_SD)

    tuner.run(measure, 61, stop_early=False, progress=False)
    gap = float(task.plant(tuner.recommend().x)) - task.best
    return {"gap": gap, "points": tuner.simulator_calls // (1 + len(task.ensemble))}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(function, *arguments, python=sys.executable):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    output = subprocess.check_output(
        [python, __file__, "--child"],
        input=json.dumps([function.__name__, arguments]),
        env=os.environ | threads,
        text=True,
    )
    return json.loads(output.splitlines()[-1])


def show(label, result):
    print(
        f"{label}: " + ", ".join(f"{key} {value:.4g}" for key, value in result.items()), flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="without it, safeopt is left out")
    parser.add_argument("--only-peer", action="store_true", help="skip the other measurements")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        name, arguments = json.load(sys.stdin)
        result = globals()[name](*arguments)
        print(json.dumps({"MB": peak_megabytes(), **result}))
        return
    for points, steps, timed in CASES:
        result = measure(ours, points, steps, timed)
        data = result.pop("data")
        show(f"{points}^2, ours", result)
        for own_run in [False, *[True] * (timed == steps)] if options.peer_python else []:
            other = measure(peer, points, data, timed, own_run, python=options.peer_python)
            label = f"{points}^2, safeopt on {'its own' if own_run else 'our'} trials"
            show(label, {**other, "ratio": other["seconds"] / result["seconds"]})
    if options.only_peer:
        return
    show("Default tuner on 316^2", measure(fine_grid))
    for points in (26, 316):
        for trials in (150, 1500):
            show(f"{trials} trials on {points}^2", measure(long_run, points, trials))
    for budget in (12, 72):
        show(f"Nine gains, budget {budget}", measure(nine_gains, budget))


if __name__ == "__main__":
    main()

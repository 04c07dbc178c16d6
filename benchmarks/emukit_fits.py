"""`fit_ar1` beside Emukit's linear multi-fidelity model, on the same data.

Emukit needs an older NumPy, so its half runs in the Python given by `--peer`, and each half
imports its own libraries. "Emukit" is the better of two set-ups in each run, judged by the true
error: its tutorial's (raw values, no noise), and standardised values with learned noise. Both
use five restarts. Errors are RMSE over the sd of the top level; all figures but coverage are
medians over the designs.
"""

# mypy: allow-untyped-defs

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import qmc

SIZES = {
    "forrester": (11, 4),
    "currin": (20, 6),
    "park": (30, 8),
    "borehole": (60, 10),
    "forrester3": (16, 8, 4),
    "chain3": (40, 12, 4),
    "hartmann3": (80, 20, 5),
    "branin3": (60, 20, 5),
    "lqr": (676, 50),
}
RUNS = {"chain3": 3, "branin3": 3, "lqr": 4}  # fewer than ten, where Emukit is slowest


def chain():
    """Three levels that are exactly autoregressive, with smooth errors."""

    def low(X):
        return np.sin(6 * X[:, :1]) * np.cos(4 * X[:, 1:]) + X[:, :1]

    def middle(X):
        return 1.5 * low(X) + np.cos(2 * X[:, :1] + X[:, 1:])

    return [low, middle, lambda X: 2 * middle(X) + 0.5 * X[:, 1:] + 3]


def lqr():
    """The paper's design model and plant."""

    def cost(A, B):
        def log_cost(X):
            K = X * 5 + [-0.5, -3.5]
            z = np.full((len(X), 2), 0.1)
            total = 0.0
            for _ in range(20):
                u = -(K * z).sum(1, keepdims=True)
                total = total + (z**2).sum(1, keepdims=True) + u**2
                z = z @ np.transpose(A) + u * B
            return np.log(total)

        return log_cost

    design = cost([[0.700, -0.306], [-0.306, 0.342]], [1.543, 0.524])
    return [design, cost([[0.785, -0.260], [-0.260, 0.315]], [1.475, 0.607])]


def problem(name):
    """Return the levels' functions on the unit cube, and its dimension."""
    from emukit.test_functions import multi_fidelity as standard
    from emukit.test_functions.forrester import forrester, forrester_low

    ours = {
        "forrester": ([forrester_low, forrester], 1),
        "forrester3": (
            [lambda X: 0.5 * forrester_low(X) + 3 * np.sin(3 * X), forrester_low, forrester],
            1,
        ),
        "chain3": (chain(), 2),
        "lqr": (lqr(), 2),
    }
    if name in ours:
        return ours[name]
    functions, space = {
        "currin": standard.multi_fidelity_currin_function,
        "park": standard.multi_fidelity_park_function,
        "borehole": standard.multi_fidelity_borehole_function,
        "hartmann3": standard.multi_fidelity_hartmann_3d,
        "branin3": standard.multi_fidelity_branin_function,
    }[name]()
    low, high = np.array(space.get_bounds()[:-1]).T
    return [lambda X, f=f: f(low + X * (high - low)) for f in functions.f], len(low)


def design(name, dim, rng):
    if name == "forrester":
        return [np.linspace(0, 1, 11)[:, None], np.array([[0.0], [0.4], [0.6], [1.0]])]
    if name == "lqr":
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 26)] * 2), -1).reshape(-1, 2)
        return [grid, rng.permutation(grid)[:50]]
    return [qmc.LatinHypercube(dim, seed=rng).random(size) for size in SIZES[name]]


def fit_emukit(Xs, Ys, test, *, plain):
    import GPy
    from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
    from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
    from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
    from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel

    X, Y = convert_xy_lists_to_arrays(Xs, Ys)
    shift, scale = (0.0, 1.0) if plain else (Y.mean(), Y.std())
    start = time.process_time()
    kernel = LinearMultiFidelityKernel([GPy.kern.RBF(test.shape[1], ARD=True) for _ in Xs])
    gp = GPyLinearMultiFidelityModel(X, (Y - shift) / scale, kernel, n_fidelities=len(Xs))
    if plain:
        for likelihood in gp.mixed_noise.likelihoods_list:
            likelihood.fix(0)
    model = GPyMultiOutputWrapper(gp, len(Xs), 5, verbose_optimization=False)
    model.optimize()
    seconds = time.process_time() - start
    mean, variance = model.predict(np.c_[test, np.full(len(test), len(Xs) - 1)])
    sd = scale * np.sqrt(variance.clip(0))
    return {"mean": (shift + scale * mean)[:, 0], "sd": sd[:, 0], "seconds": seconds}


def run_emukit(name, seed):
    """Draw a design, and return it with Emukit's two fits."""
    functions, dim = problem(name)
    rng = np.random.default_rng(seed)
    np.random.seed(seed)  # GPy draws its restarts from the global generator
    Xs = design(name, dim, rng)
    Ys = [f(X).reshape(-1, 1) for f, X in zip(functions, Xs, strict=True)]
    test = np.linspace(0, 1, 200)[:, None] if dim == 1 else rng.random((400, dim))
    fits = [fit_emukit(Xs, Ys, test, plain=plain) for plain in (True, False)]
    return {"Xs": Xs, "Ys": Ys, "test": test, "truth": functions[-1](test).ravel(), "fits": fits}


def fit_ours(run, seed):
    from botorch_safeslope.models.ar1 import AR1GP
    from botorch_safeslope.models.ar1.fit import fit_ar1

    start = time.process_time()
    model = fit_ar1(AR1GP.from_fidelities(run["Xs"], run["Ys"]), seed=seed)
    seconds = time.process_time() - start
    posterior = model.posterior([[*x, model.num_levels - 1] for x in run["test"]])
    mean, variance = (v.detach().numpy()[:, 0] for v in (posterior.mean, posterior.variance))
    return {"mean": mean, "sd": np.sqrt(variance), "seconds": seconds}


def score(fit, truth):
    """Return the relative error, the share of the truth inside the 95 % interval, and the time."""
    error = np.abs(np.subtract(fit["mean"], truth))
    covered = np.mean(error <= 1.96 * np.array(fit["sd"]))
    return np.sqrt(np.mean(error**2)) / np.std(truth), covered, fit["seconds"]


def table_row(name, runs):
    ours = np.array([score(fit_ours(run, seed), run["truth"]) for seed, run in runs.items()])
    both = np.array([[score(fit, run["truth"]) for fit in run["fits"]] for run in runs.values()])
    best = both[np.arange(len(both)), np.nanargmin(both[..., 0], axis=1)]
    cells = [
        name,
        " + ".join(map(str, SIZES[name])),
        f"{np.median(ours[:, 0]):.2g} / {np.median(best[:, 0]):.2g}",
        f"{ours[:, 0].max():.2g} / {best[:, 0].max():.2g}",
        f"{(ours[:, 0] <= best[:, 0]).sum()} of {len(runs)}",
        f"{ours[:, 1].mean():.0%} / {best[:, 1].mean():.0%}",
        f"{np.median(ours[:, 2]):.2f} / {np.median(both[..., 2], axis=0).min():.2f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks emukit", description=__doc__)
    parser.add_argument("--peer", help="a Python with GPy and Emukit")
    parser.add_argument("--problems", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--seeds", nargs="+", type=int, help="by default, those in the manual")
    parser.add_argument("--keep", type=Path, help="a folder that keeps Emukit's fits between runs")
    parser.add_argument("--as-peer", nargs="+", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args(words)
    warnings.simplefilter("ignore")
    if args.as_peer:
        for file in args.as_peer:
            name, seed = file.stem.split("-")
            file.write_text(json.dumps(run_emukit(name, int(seed)), default=np.ndarray.tolist))
        return
    if not args.peer:
        parser.error("--peer is required")
    print("Ours / Emukit; the time is that of Emukit's faster set-up.\n")
    print("| Problem | Points | Error | Worst error | Ours no worse | Coverage | Seconds |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for name in args.problems:
            seeds = args.seeds or range(RUNS.get(name, 10))
            files = {seed: folder / f"{name}-{seed}.json" for seed in seeds}
            if missing := [file for file in files.values() if not file.exists()]:
                command = [args.peer, "-m", "benchmarks", "emukit", "--as-peer", *missing]
                subprocess.run(command, check=True)
            runs = {seed: json.loads(file.read_text()) for seed, file in files.items()}
            print(table_row(name, runs), flush=True)

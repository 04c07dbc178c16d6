"""Emukit's half of `ar1_fit.py`, which runs it in Emukit's own virtual environment.

Draws designs for Emukit's test functions, fits its linear multi-fidelity model, and writes the
data and its predictions as JSON: `python ar1_emukit.py PROBLEM SEEDS OUT.json`.
"""

import json
import sys
import time
import warnings

import GPy
import numpy as np
from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel
from emukit.test_functions import multi_fidelity as standard
from emukit.test_functions.forrester import forrester, forrester_low
from scipy.stats import qmc


def on_unit_cube(problem):
    functions, space = problem()
    low, high = np.array(space.get_bounds()[:-1]).T
    return [lambda X, f=f: f(low + X * (high - low)) for f in functions.f], len(low)


def chain():
    """Three levels that are exactly autoregressive, with smooth errors."""

    def low(X):
        return np.sin(6 * X[:, :1]) * np.cos(4 * X[:, 1:]) + X[:, :1]

    def middle(X):
        return 1.5 * low(X) + np.cos(2 * X[:, :1] + X[:, 1:])

    return [low, middle, lambda X: 2 * middle(X) + 0.5 * X[:, 1:] + 3], 2


def forrester_three():
    def lowest(X):
        return 0.5 * forrester_low(X) + 3 * np.sin(3 * X)

    return [lowest, forrester_low, forrester], 1


def lqr():
    """The paper's design model and plant."""

    def cost(A, B):
        def log_cost(X):
            K, z, total = X * 5 + [-0.5, -3.5], np.full((len(X), 2), 0.1), 0.0
            for _ in range(20):
                u = -(K * z).sum(1, keepdims=True)
                total = total + (z**2).sum(1, keepdims=True) + u**2
                z = z @ np.transpose(A) + u * B
            return np.log(total)

        return log_cost

    design = cost([[0.700, -0.306], [-0.306, 0.342]], [1.543, 0.524])
    return [design, cost([[0.785, -0.260], [-0.260, 0.315]], [1.475, 0.607])], 2


PROBLEMS = {
    "forrester": (([forrester_low, forrester], 1), (11, 4)),
    "currin": (on_unit_cube(standard.multi_fidelity_currin_function), (20, 6)),
    "park": (on_unit_cube(standard.multi_fidelity_park_function), (30, 8)),
    "borehole": (on_unit_cube(standard.multi_fidelity_borehole_function), (60, 10)),
    "forrester3": (forrester_three(), (16, 8, 4)),
    "chain3": (chain(), (40, 12, 4)),
    "hartmann3": (on_unit_cube(standard.multi_fidelity_hartmann_3d), (80, 20, 5)),
    "branin3": (on_unit_cube(standard.multi_fidelity_branin_function), (60, 20, 5)),
    "lqr": (lqr(), (676, 50)),
}


def design(name, dim, sizes, rng):
    if name == "forrester":
        return [np.linspace(0, 1, 11)[:, None], np.array([[0.0], [0.4], [0.6], [1.0]])]
    if name == "lqr":
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 26)] * 2), -1).reshape(-1, 2)
        return [grid, rng.permutation(grid)[:50]]
    return [qmc.LatinHypercube(dim, seed=rng).random(size) for size in sizes]


def fit(Xs, Ys, test, *, restarts, plain):
    """`plain` is Emukit's tutorial: raw values, no noise. Otherwise standardise and learn noise."""
    X, Y = convert_xy_lists_to_arrays(Xs, Ys)
    shift, scale = (0.0, 1.0) if plain else (Y.mean(), Y.std())
    start = time.process_time()
    kernel = LinearMultiFidelityKernel([GPy.kern.RBF(test.shape[1], ARD=True) for _ in Xs])
    gp = GPyLinearMultiFidelityModel(X, (Y - shift) / scale, kernel, n_fidelities=len(Xs))
    if plain:
        for likelihood in gp.mixed_noise.likelihoods_list:
            likelihood.fix(0)
    model = GPyMultiOutputWrapper(gp, len(Xs), restarts, verbose_optimization=False)
    model.optimize()
    seconds = time.process_time() - start
    mean, variance = model.predict(np.c_[test, np.full(len(test), len(Xs) - 1)])
    sd = scale * np.sqrt(variance.clip(0))
    return {"mean": (shift + scale * mean)[:, 0], "sd": sd[:, 0], "seconds": seconds}


def run(name, seed):
    (functions, dim), sizes = PROBLEMS[name]
    rng = np.random.default_rng(seed)
    np.random.seed(seed)  # GPy draws its restarts from the global generator
    Xs = design(name, dim, sizes, rng)
    Ys = [f(X).reshape(-1, 1) for f, X in zip(functions, Xs, strict=True)]
    test = np.linspace(0, 1, 200)[:, None] if dim == 1 else rng.random((400, dim))
    fits = [fit(Xs, Ys, test, restarts=5, plain=plain) for plain in (True, False)]
    return {"Xs": Xs, "Ys": Ys, "test": test, "truth": functions[-1](test).ravel(), "fits": fits}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = [run(sys.argv[1], int(seed)) for seed in sys.argv[2].split(",")]
    with open(sys.argv[3], "w") as file:
        json.dump(runs, file, default=np.ndarray.tolist)

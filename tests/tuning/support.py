"""Small rigs that the tuner's tests share."""

import warnings
from contextlib import contextmanager

import numpy as np
import torch

from botorch_safeslope import Grid, Limit, MaternPrior, SafeTuner, SafetyWarning, SimulatorPrior
from tests.support import PAPER_GRID, PAPER_SEEDS, paper_design, paper_plant

LINE = Grid.linspace([[0.0], [1.0]], 51)
PLANE = Grid.linspace([[0.0, 0.0], [1.0, 1.0]], 21)


def valley(X):
    """Least (-1) at 0.5, and above 0 outside (0.146, 0.854)."""
    return 8 * (X[..., 0] - 0.5) ** 2 - 1


def bowl(X, centre=(0.6, 0.5)):
    return 4 * ((X - torch.tensor(centre, dtype=X.dtype)) ** 2).sum(-1) - 1.5


def bowls(size=40, seed=0):
    centres = np.random.default_rng(seed).normal((0.55, 0.5), 0.05, (size, 2))
    return lambda X: 4 * ((X.numpy() - centres[:, None]) ** 2).sum(-1) - 1.5


def line_tuner(**options):
    options = {"seeds": [[0.3]], "threshold": 0.0, "noise_sd": 0.01, **options}
    return SafeTuner(
        options.pop("grid", LINE), options.pop("prior", MaternPrior(1.0, 0.3)), **options
    )


def plane_tuner(**options):
    prior = options.pop("prior", None) or SimulatorPrior(lambda X: bowl(X, (0.55, 0.5)), bowls())
    options = {"seeds": [[0.2, 0.3]], "threshold": 0.0, "noise_sd": 0.01, **options}
    return SafeTuner(options.pop("grid", PLANE), prior, **options)


def paper_tuner(size=64, **options):
    design = paper_design()
    prior = options.pop("prior", None) or SimulatorPrior(design, design.perturbed(0.05, size=size))
    options = {"seeds": PAPER_SEEDS, "threshold": 0.0, "noise_sd": 0.01, **options}
    return SafeTuner(options.pop("grid", PAPER_GRID), prior, **options)


def drive(tuner, plant=None, steps=10, noise_sd=0.01):
    """Ask and tell, with noise that depends on the trial's number alone. Return the asks."""
    plant, asks = plant or paper_plant(), []
    for _ in range(steps):
        noise = noise_sd * np.random.default_rng(len(tuner.history)).standard_normal()
        asks.append(tuner.ask())
        tuner.tell(asks[-1], float(plant(asks[-1][None])) + noise)
    return torch.stack(asks)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        yield


def slope(X, error=0.0):
    """A cost whose least value, at (0.9, 0.5), lies past the limit on `heat`."""
    return 4 * ((X[..., 0] - 0.9 - error) ** 2 + (X[..., 1] - 0.5) ** 2)


def heat(X, error=0.0):
    """It passes its limit of 1 at x1 = 0.625."""
    return 1.6 * (1 + error) * X[..., 0]


def family(function):
    errors = np.random.default_rng(0).normal(0, 0.05, (48, 1))
    return SimulatorPrior(lambda X: function(X.numpy()), lambda X: function(X.numpy(), errors))


def heated_tuner(steps, noise_sd):
    limits = {"heat": Limit(family(heat), upper=1, noise_sd=noise_sd)}
    grid = Grid.linspace(PLANE.bounds, steps)
    return plane_tuner(grid=grid, prior=family(slope), threshold=None, limits=limits)


def rig(noise_sd, seed=0):
    rng = np.random.default_rng(seed)
    return lambda X: (slope(X) + rng.normal(0, 0.01), {"heat": heat(X) + rng.normal(0, noise_sd)})

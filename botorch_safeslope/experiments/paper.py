"""The setting and the four methods of the paper's experiment (arXiv 2304.11023)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.baselines import SafeUCB
from botorch_safeslope.acquisition.moments import IncrementalGP
from botorch_safeslope.acquisition.safeslope import SafeSlope
from botorch_safeslope.acquisition.state import SafeState
from botorch_safeslope.checks import Array, ArrayLike, as_values
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.guard.optimize import optimize_safe
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.space.grid import Grid

# From the points, their readings and the last state to the next acquisition function.
Acquire = Callable[[Tensor, Array, SafeState], SafeAcquisition]

GRID = Grid.linspace([[-0.5, -3.5], [4.5, 1.5]], 26, names=["K1", "K2"])
THRESHOLD = 0.0
NOISE_SD = 0.01
SOLVED_GAP = 0.05  # How far above the best log cost a run may end.
_SIMULATOR_NOISE = 1e-8
# The paper gives neither the initial state nor the kernels; these are ours.
_Z0 = (0.1, 0.1)
LENGTHSCALE = 1.0
VARIANCE = 4.0


def plant(noise_sd: float = 0.0, seed: int | None = None) -> LQRObjective:
    """The true system: `n x 2` gains to `n x 1` log costs."""
    A = [[0.785, -0.260], [-0.260, 0.315]]
    B = [[1.475], [0.607]]
    return LQRObjective(A, B, z0=_Z0, horizon=20, noise_sd=noise_sd, seed=seed)


def design() -> LQRObjective:
    """The identified model that serves as the low fidelity."""
    A = [[0.700, -0.306], [-0.306, 0.342]]
    B = [[1.543], [0.524]]
    return LQRObjective(A, B, z0=_Z0, horizon=20)


def matern(lengthscale: float = LENGTHSCALE, variance: float = VARIANCE) -> ScaleKernel:
    """The Matern 5/2 kernel that every GP of the experiment uses."""
    kernel = ScaleKernel(MaternKernel(nu=2.5)).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def random_seeds(seed: int | np.random.Generator) -> Tensor:
    """Return three distinct gains that are safe on the plant."""
    safe = GRID.points[plant()(GRID.points)[:, 0] <= THRESHOLD]
    return safe[np.random.default_rng(seed).choice(len(safe), 3, replace=False)]


@dataclass(frozen=True)
class Method:
    """One of the paper's methods: a rule, on one fidelity or on the AR-1 model."""

    rule: Literal["SafeSlope", "SafeUCB"]
    ar1: bool
    nested: bool = False
    signed: bool = False

    @property
    def name(self) -> str:
        """A label such as "SafeSlope, AR-1, nested"."""
        fidelity = "AR-1" if self.ar1 else "one fidelity"
        return f"{self.rule}, {fidelity}" + ", nested" * self.nested + ", signed" * self.signed

    def acquirer(
        self, grid: Grid, simulator: Any, *, variance: float = VARIANCE, literal: bool = False
    ) -> Acquire:
        """Return `acquire(X, Y, state)`.

        Args:
            grid: The search space.
            simulator: The low fidelity, finite on the whole grid. Only AR-1 calls it.
            variance: Of every Matern kernel.
            literal: Build an `AR1GP` or a `SingleTaskGP` afresh at each step. By default a
                quicker posterior is used: given an exact simulator, AR-1 is a GP with the
                simulator as its mean and the error's kernel (the paper's Theorem 3.2).
        """
        low = as_values(simulator(grid.points), "simulator(X)", grid.size) if self.ar1 else None
        rule: Any = partial(SafeSlope, hops=1) if self.rule == "SafeSlope" else SafeUCB
        build = _literal_model if literal else _incremental_model

        def acquire(X: Tensor, Y: Array, state: SafeState) -> SafeAcquisition:
            model = build(grid, low, variance, X, Y)
            return rule(model, state, trust_model=True, nested=self.nested, signed=self.signed)

        return acquire


# In the paper's order, best first.
METHODS = (
    Method("SafeSlope", ar1=True),
    Method("SafeSlope", ar1=False),
    Method("SafeUCB", ar1=True),
    Method("SafeUCB", ar1=False),
)


class Run(NamedTuple):
    """The record of `t` steps. The seeds' own evaluations are not among them.

    A run ends early if no point is safe any more. Its last recommendation is then the one from
    before that reading.

    Attributes:
        seeds: The `k x d` seeds.
        points: The `t x d` evaluated points.
        safe_sets: The `n x d` safe sets that they were picked from, and the one after the last.
        recommendations: `t x d`: the recommendation once each step's reading is known.
    """

    seeds: Tensor
    points: Tensor
    safe_sets: list[Tensor]
    recommendations: Tensor


def run_loop(
    acquire: Acquire, state: SafeState, plant: Callable[[Tensor], ArrayLike], steps: int
) -> Run:
    """Measure the state's seeds, then minimise the noisy `plant`. Safety warnings are muted."""
    X = seeds = state.seeds
    Y = as_values(plant(X), "plant(X)", len(X))
    safe_sets = []
    recommendations: list[Tensor] = []
    with warnings.catch_warnings(action="ignore", category=SafetyWarning):
        for step in range(steps + 1):
            try:
                acqf = acquire(X, Y, state)
            except NoSafePointError:
                recommendations += recommendations[-1:]
                break
            state = acqf.state
            recommendations.append(acqf.recommendation)
            safe_sets.append(state.safe_points)
            if step < steps:
                x, _ = optimize_safe(acqf)
                X = torch.cat([X, x])
                Y = np.append(Y, as_values(plant(x), "plant(X)", 1))
    after_steps = torch.cat([X[:0], *recommendations[1:]])
    return Run(seeds, X[len(seeds) :], safe_sets, after_steps)


def _literal_model(grid: Grid, low: Array | None, variance: float, X: Tensor, Y: Array) -> Model:
    kernel = matern(variance=variance)
    if low is not None:
        noise = [_SIMULATOR_NOISE, NOISE_SD**2]
        return AR1GP.from_fidelities(
            [grid.points, X], [low, Y], noise=noise, kernels=[kernel, kernel], rho=1.0
        )
    values = torch.from_numpy(Y)[:, None]
    options = {"covar_module": kernel, "mean_module": ZeroMean(), "outcome_transform": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Data \(")  # Unscaled on purpose.
        return SingleTaskGP(X, values, torch.full_like(values, NOISE_SD**2), **options)


def _incremental_model(
    grid: Grid, low: Array | None, variance: float, X: Tensor, Y: Array
) -> Model:
    means = np.zeros(grid.size) if low is None else low

    def describe(points: Array) -> tuple[Array, Array, Array]:
        no_terms = np.empty((len(points), 0))
        return means[grid.lattice.keys(grid.lattice.nearest(points))], no_terms, no_terms

    process = GaussianProcess(describe, np.full(grid.dim, LENGTHSCALE), variance)
    noise = np.full(len(Y), NOISE_SD**2)
    return IncrementalGP(process, grid.lattice, process.features(X.numpy()), Y, noise)

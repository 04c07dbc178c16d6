"""The setting and the four methods of the paper's experiment (arXiv 2304.11023)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.baselines import SafeUCB
from botorch_safeslope.acquisition.optimize import optimize_safe
from botorch_safeslope.acquisition.safeslope import SafeSlope
from botorch_safeslope.checks import Array, ArrayLike, as_count, as_flag, as_positive, as_values
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.safety.incremental import IncrementalGP
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.space.grid import Grid

GRID = Grid.linspace([[-0.5, -3.5], [4.5, 1.5]], 26, names=["K1", "K2"])
THRESHOLD = 0.0
NOISE_SD = 0.01
MAX_STEPS = 5_000
_SIMULATOR_NOISE = 1e-8
# The paper gives neither the initial state nor the kernels; these are ours.
_Z0 = (0.1, 0.1)
LENGTHSCALE, VARIANCE = 1.0, 4.0


def plant(noise_sd: float = 0.0, seed: int | None = None) -> LQRObjective:
    """The true system: `n x 2` gains to `n x 1` log costs."""
    A, B = [[0.785, -0.260], [-0.260, 0.315]], [[1.475], [0.607]]
    return LQRObjective(A, B, z0=_Z0, horizon=20, noise_sd=noise_sd, seed=seed)


def design() -> LQRObjective:
    """The identified model that serves as the low fidelity."""
    A, B = [[0.700, -0.306], [-0.306, 0.342]], [[1.543], [0.524]]
    return LQRObjective(A, B, z0=_Z0, horizon=20)


def matern(lengthscale: float = LENGTHSCALE, variance: float = VARIANCE) -> ScaleKernel:
    """The Matern 5/2 kernel that every GP of the experiment uses."""
    kernel = ScaleKernel(MaternKernel(nu=2.5)).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    return kernel


def random_seeds(trial: int, count: int = 3) -> Tensor:
    """Return `count x 2` distinct gains that are safe on the plant, the same for each `trial`."""
    points = GRID.points
    safe = points[plant()(points)[:, 0] <= THRESHOLD]
    random = np.random.default_rng(as_count(trial, "trial", least=0))
    return safe[random.choice(len(safe), as_count(count, "count", most=len(safe)), replace=False)]


@dataclass(frozen=True)
class Method:
    """One of the paper's methods: a rule, on one fidelity or on the AR-1 model."""

    rule: Literal["SafeSlope", "SafeUCB"]
    ar1: bool
    nested: bool = False
    signed: bool = False

    def __post_init__(self) -> None:
        if self.rule not in ("SafeSlope", "SafeUCB"):
            raise ValueError(f"rule must be 'SafeSlope' or 'SafeUCB', got {self.rule!r}.")

    @property
    def name(self) -> str:
        """A label such as "SafeSlope, AR-1, nested"."""
        fidelity = "AR-1" if self.ar1 else "one fidelity"
        return f"{self.rule}, {fidelity}" + ", nested" * self.nested + ", signed" * self.signed


# In the paper's order, best first.
METHODS = (
    Method("SafeSlope", ar1=True),
    Method("SafeSlope", ar1=False),
    Method("SafeUCB", ar1=True),
    Method("SafeUCB", ar1=False),
)


@dataclass(frozen=True)
class Run:
    """The record of `t` steps. The seeds' own evaluations are not among them.

    Attributes:
        seeds: The `k x d` seeds.
        points: The `t x d` evaluated points.
        widths: The `t` widths `u - l` at those points when they were picked.
        safe_sets: The `t` safe sets that they were picked from, each `n x d`.
        recommendations: `t x d`: the recommendation once each step's reading is known.
        stopped: Whether the run ended early since no point was safe any more. The last
            recommendation is then the one from before that reading.
    """

    seeds: Tensor
    points: Tensor
    widths: Tensor
    safe_sets: tuple[Tensor, ...]
    recommendations: Tensor
    stopped: bool


def run_method(
    method: Method,
    grid: Grid,
    plant: Callable[[Tensor], ArrayLike],
    simulator: Callable[[Tensor], ArrayLike],
    seeds: ArrayLike,
    threshold: float = THRESHOLD,
    steps: int = 150,
    *,
    noise_sd: float = NOISE_SD,
    lengthscale: float = LENGTHSCALE,
    variance: float = VARIANCE,
    literal: bool = False,
) -> Run:
    """Measure the seeds, then minimise `plant` for `steps` steps. Safety warnings are muted.

    Args:
        method: The rule and the model.
        grid: The search space.
        plant: Maps `n x d` points to `n` finite readings. It adds its own noise.
        simulator: The low fidelity, finite on the whole grid. Only AR-1 calls it.
        seeds: `k x d` grid points that are taken to be safe.
        threshold: Safe means `f <= threshold`.
        steps: The number of evaluations after the seeds'.
        noise_sd: The noise that the model assumes in the readings.
        lengthscale: Of every Matern kernel, in the axes' units.
        variance: Of every Matern kernel.
        literal: Build an `AR1GP` or a `SingleTaskGP` afresh at each step. By default a
            quicker posterior is used: given an exact simulator, AR-1 is a GP with the
            simulator as its mean and the error's kernel (the paper's Theorem 3.2).
    """
    steps = as_count(steps, "steps", most=MAX_STEPS)
    state = SafeState.initial(grid, seeds, threshold)
    acquire = acquisition_builder(
        method,
        grid,
        simulator,
        noise_sd=noise_sd,
        lengthscale=lengthscale,
        variance=variance,
        literal=literal,
    )
    X = start = state.seeds
    Y = as_values(plant(X), "plant(X)", len(X))
    widths, safe_sets, stopped = [], [], False
    recommendations: list[Tensor] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        for step in range(steps + 1):
            try:
                acqf = acquire(X, Y, state)
            except NoSafePointError:
                recommendations += recommendations[-1:]
                stopped = step < steps
                break
            state = acqf.state
            recommendations.append(acqf.recommendation)
            if step < steps:
                x, width = optimize_safe(acqf)
                widths.append(float(width))
                safe_sets.append(state.safe_points)
                X, Y = torch.cat([X, x]), np.append(Y, as_values(plant(x), "plant(X)", 1))
    return Run(
        seeds=start,
        points=X[len(start) :],
        widths=torch.tensor(widths, dtype=torch.float64),
        safe_sets=tuple(safe_sets),
        recommendations=torch.cat([X[:0], *recommendations[1:]]),
        stopped=stopped,
    )


def acquisition_builder(
    method: Method,
    grid: Grid,
    simulator: Callable[[Tensor], ArrayLike],
    *,
    noise_sd: float = NOISE_SD,
    lengthscale: float = LENGTHSCALE,
    variance: float = VARIANCE,
    literal: bool = False,
) -> Callable[[Tensor, Array, SafeState], SafeAcquisition]:
    """Return `acquire(X, Y, state)`."""
    low = as_values(simulator(grid.points), "simulator(X)", grid.size) if method.ar1 else None
    prior = _Prior(
        grid,
        low,
        as_positive(noise_sd, "noise_sd") ** 2,
        as_positive(lengthscale, "lengthscale"),
        as_positive(variance, "variance"),
    )
    condition = prior.rebuilt if as_flag(literal, "literal") else prior.incremental
    rule = SafeSlope if method.rule == "SafeSlope" else SafeUCB

    def acquire(X: Tensor, Y: Array, state: SafeState) -> SafeAcquisition:
        return rule(condition(X, Y), state, nested=method.nested, signed=method.signed)

    return acquire


@dataclass(frozen=True)
class _Prior:
    """Two ways to the same posterior."""

    grid: Grid
    low: Array | None  # The simulator on the whole grid.
    noise: float
    lengthscale: float
    variance: float

    def rebuilt(self, X: Tensor, Y: Array) -> Model:
        kernel = matern(self.lengthscale, self.variance)
        if self.low is not None:
            return AR1GP.from_fidelities(
                [self.grid.points, X],
                [self.low, Y],
                noise=[_SIMULATOR_NOISE, self.noise],
                kernels=[kernel, kernel],
                rho=1.0,
            )
        values = torch.from_numpy(Y)[:, None]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=r"Data \(")  # Unscaled on purpose.
            return SingleTaskGP(
                X,
                values,
                torch.full_like(values, self.noise),
                covar_module=kernel,
                mean_module=ZeroMean(),
                outcome_transform=None,
            )

    def incremental(self, X: Tensor, Y: Array) -> Model:
        process = GaussianProcess(
            self._describe, np.full(self.grid.dim, self.lengthscale), self.variance
        )
        noise = np.full(len(Y), self.noise)
        return IncrementalGP(process, self.grid.lattice, X.numpy(), Y, noise)

    def _describe(self, points: Array) -> tuple[Array, Array, Array]:
        mean = (
            np.zeros(len(points))
            if self.low is None
            else self.low[self.grid.lattice.keys(self.grid.lattice.nearest(points))]
        )
        return mean, np.empty((len(points), 0)), np.empty((len(points), 0))

"""The fixed priors of `gridded` as GPyTorch modules, and as BoTorch models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_positive
from botorch_safeslope.models.gridded.process import FittedPrior, GaussianProcess, checked_data
from botorch_safeslope.models.gridded.simulator_process import (
    EnsemblePrior,
    warn_if_ensemble_is_idle,
)
from botorch_safeslope.models.internals import exact_solves
from botorch_safeslope.simulation.batched import BatchEnsemble, BatchSimulator, CachedSimulators
from botorch_safeslope.space.grid import Grid


class _WithoutGradient(torch.autograd.Function):
    """Ties NumPy's results to their inputs, so that asking for a gradient fails clearly."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, *inputs: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> None:
        raise RuntimeError(
            "This model has no gradient in X, since simulators are black boxes. Optimise over "
            "a list of points, with optimize_safe or optimize_acqf_discrete."
        )


def _features(process: GaussianProcess, X: Tensor) -> Array:
    points = X.detach().cpu().double().numpy()
    if points.shape[-1] != len(process.lengthscale) or not np.isfinite(points).all():
        raise ValueError(
            f"X must be finite and have shape ... x {len(process.lengthscale)}, got {points.shape}."
        )
    # Batches repeat the training points, so each distinct point is described once.
    distinct, rows = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
    return process.features(distinct)[rows.reshape(points.shape[:-1])]


def _as_result(values: Array, *inputs: Tensor) -> Tensor:
    return _WithoutGradient.apply(torch.from_numpy(values).to(inputs[0]), *inputs)


def prior_mean(process: GaussianProcess, X: Tensor) -> Tensor:
    """Return the `... x n` means of a process at `... x n x d` points."""
    return _as_result(_features(process, X)[..., 0], X)


class ProcessKernel(Kernel):
    """The covariance of a `GaussianProcess`. It has nothing to fit."""

    def __init__(self, process: GaussianProcess) -> None:
        super().__init__()
        self.process = process

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        first, second = _features(self.process, x1), _features(self.process, x2)
        between = self.process.paired_covariance if diag else self.process.covariance
        return _as_result(between(first, second), x1, x2)


class ProcessMean(Mean):
    """The mean of a process, plus a constant that fitting may move from 0."""

    def __init__(self, process: GaussianProcess) -> None:
        super().__init__()
        self.process = process
        self.constant = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        return prior_mean(self.process, x) + self.constant


class FixedPriorGP(SingleTaskGP):
    """The exact GP of a prior and its readings, in the user's sign.

    Its noise is not lifted to GPyTorch's floor of 1e-6, since the units are the user's.
    """

    def __init__(self, prior: FittedPrior) -> None:
        side, Y, noise = prior.side, torch.from_numpy(prior.train_Y)[:, None], prior.noise_variance
        with settings.min_fixed_noise(double_value=0.0):
            likelihood = FixedNoiseGaussianLikelihood(torch.full_like(Y[:, 0], noise))
        super().__init__(
            torch.from_numpy(side.points),
            Y,
            likelihood=likelihood,
            covar_module=ProcessKernel(prior.process),
            mean_module=ProcessMean(replace(prior.process, sign=side.sign)),
            outcome_transform=None,
        )
        self._noise = noise

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> FixedPriorGP:
        """Return a model that has also seen `Y` at `X`, by default with the same noise."""
        if kwargs.get("noise") is None:
            kwargs["noise"] = torch.full_like(X[..., :1], self._noise)
        if self.prediction_strategy is None:
            self.posterior(self.train_inputs[0][..., :1, :])
        return super().condition_on_observations(X, Y, **kwargs)

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> FixedPriorGP:
        """Condition the model. A `ModelListGP` calls this directly."""
        with exact_solves(), settings.min_fixed_noise(0.0, 0.0, 0.0):
            return super().get_fantasy_model(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        inputs = [X.to(self.train_targets) for X in args]
        with exact_solves():
            return super().__call__(*inputs, **kwargs)


class SimulatorGP(FixedPriorGP):
    """A `SingleTaskGP` with simulators as its mean and their disagreement as its covariance.

    Members that match the data count for more, and a constant offset between simulators and
    plant is learned. There is nothing to fit. The model has no gradient in `X`, so optimise
    acquisitions over a list of points. In a loop use `SimulatorPrior.build_model`, which keeps
    the simulators' results from one model to the next.

    Args:
        train_X: `n x d` measured points, `n >= 1`. Put a safe one first.
        train_Y: `n x 1` readings.
        simulator: Maps an `n x d` float64 tensor to `n` or `n x 1` values.
        ensemble: Plausible variants of the simulator: a list, or one callable that returns
            `m x n`. NaN or inf means "unstable there". Without an ensemble, members are
            made as for `AR1GP.from_simulator`.
        grid: The search space, which sets the lengthscales. Points may lie off it.
        noise_sd: The standard deviation of a reading.
        threshold: The safety bound. The model clips values far on its unsafe side, readings
            included, so its predictions there say "unsafe" but not by how much.
        maximize: Whether high values are the good and the safe ones.
        floor: As for `SimulatorPrior`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        simulator: BatchSimulator | CachedSimulators,
        ensemble: BatchEnsemble | None = None,
        *,
        grid: Grid,
        noise_sd: float,
        threshold: float | None = None,
        maximize: bool = False,
        floor: float | None = None,
    ) -> None:
        side = checked_data(train_X, train_Y, grid, noise_sd, threshold, maximize)
        if not isinstance(simulator, CachedSimulators):
            simulator = CachedSimulators(simulator, ensemble)
        floor = None if floor is None else as_positive(floor, "floor")
        simulator.check_for_noise(grid.names, side.seeds[0])
        warn_if_ensemble_is_idle(simulator, grid, side.seeds)
        super().__init__(EnsemblePrior(simulator, side, floor=floor))

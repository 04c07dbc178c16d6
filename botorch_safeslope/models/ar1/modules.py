"""The kernel, mean and likelihood of `AR1GP`. Each reads the level from the last input column.

Unrolled, `f_k = rho_k f_{k-1} + delta_k` is `f_k = sum_j W[j, k] delta_j`. So

    cov(f_k(x), f_l(x')) = sum_j W[j, k] W[j, l] kernels[j](x, x').

Notation:
    L       The number of levels.
    W       `batch x L x L` weights: `W[j, k] = rho_{j+1} ... rho_k` for `j <= k`, and else 0.
    K       The covariance of the training rows, with their noise.
    chol    Its lower Cholesky factor. *Whitened* is multiplied by the inverse of that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from botorch.sampling.pathwise.features import FeatureMap, gen_kernel_features
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import Mean
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn import ModuleList, Parameter

from botorch_safeslope.models.gridded.kernel import prior_mean
from botorch_safeslope.models.gridded.simulator_process import EnsemblePrior
from botorch_safeslope.models.internals import GaussianLikelihoodBase, training_noise


def levels_of(X: Tensor, num_levels: int, name: str = "X") -> Tensor:
    """Return the last column of `... x n x (d + 1)` inputs as `... x n` whole numbers."""
    column = X[..., -1].detach()
    levels = column.round()
    is_whole = (column - levels).abs() <= 1e-6
    valid = is_whole & (levels >= 0) & (levels < num_levels)
    if not valid.all():
        raise ValueError(
            f"The last column of {name} is the level and must hold whole numbers from 0 to "
            f"{num_levels - 1}, got {column[~valid][0].item():g}."
        )
    return levels.long()


def by_level(table: Tensor, levels: Tensor) -> Tensor:
    """Look up `... x n` levels in a `batch x num_levels` table."""
    batch = torch.broadcast_shapes(table.shape[:-1], levels.shape[:-1])
    table = table.expand(*batch, -1)
    levels = levels.expand(*batch, levels.shape[-1])
    return table.gather(-1, levels)


class _AnyMatern(MaternKernel):
    """A Matern kernel whose `nu` is saved in `state_dict`, and is infinite for the RBF kernel."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        inverse_nu = torch.full(self.batch_shape, 1 / 2.5, dtype=torch.float64)
        self.register_buffer("inverse_nu", inverse_nu)

    @property
    def nu(self) -> float:
        inverse = self.inverse_nu.flatten()[0].item()
        return round(1 / inverse, 1) if inverse else math.inf

    @nu.setter
    def nu(self, value: float) -> None:
        if hasattr(self, "inverse_nu"):
            self.inverse_nu.fill_(1 / value)

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Tensor:
        family = RBFKernel if math.isinf(self.nu) else MaternKernel
        return family.forward(self, x1, x2, **params)


@GenKernelFeatures.register(_AnyMatern)
def _matern_features(kernel: _AnyMatern, **options: Any) -> FeatureMap:
    family = RBFKernel if math.isinf(kernel.nu) else MaternKernel
    return GenKernelFeatures.dispatch(family)(kernel, **options)


class DefaultKernel(ScaleKernel):
    """Matern 5/2 with variance 1 and a lengthscale of 1 on each axis, until it is fitted."""

    def __init__(self, dim: int, batch_shape: torch.Size) -> None:
        base = _AnyMatern(ard_num_dims=dim, batch_shape=batch_shape)
        super().__init__(base, batch_shape=batch_shape)
        self.double()
        one = torch.ones((), dtype=torch.float64)
        self.outputscale = one
        base.lengthscale = one


class _OneFactorStrategy(DefaultPredictionStrategy):
    """Predicts from one Cholesky factor. GPyTorch factorises twice and then inverts the factor."""

    def __init__(self, *args: Any, root: Any = None, **kwargs: Any) -> None:
        super().__init__(*args, root=root, **kwargs)
        self._was_conditioned = root is not None

    @cached_property
    def _chol(self) -> Tensor:
        K = self.train_prior_dist.lazy_covariance_matrix.to_dense().detach().clone()
        noise = training_noise(self.likelihood, self.train_shape, self.train_inputs)
        K.diagonal().add_(noise.detach())
        return psd_safe_cholesky(K)

    @cached_property
    def _whitened_residual(self) -> Tensor:
        residual = self.train_labels - self.train_prior_dist.mean
        return self._whiten(residual.detach().unsqueeze(-1))

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, Any]:
        """Return `mean + cross K^-1 residual` and `prior - cross K^-1 cross'`."""
        is_batch = self.train_labels.ndim > 1
        if self._was_conditioned or settings.detach_test_caches.off() or is_batch:
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)
        cross = to_dense(test_train_covar)
        rows = cross.flatten(end_dim=-2)  # one solve, with no copy of the factor for each batch
        whitened_cross = self._whiten(rows.mT).mT.reshape_as(cross)
        covar = to_dense(test_test_covar) - whitened_cross @ whitened_cross.mT
        mean = test_mean + (whitened_cross @ self._whitened_residual).squeeze(-1)
        return mean, to_linear_operator(covar)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._chol, columns, upper=False)


class AR1Kernel(Kernel):
    """Covariance of `f_k = rho_k f_{k-1} + delta_k`, where `kernels[k]` is that of `delta_k`."""

    def __init__(self, kernels: Sequence[Kernel], rho: Tensor) -> None:
        super().__init__(batch_shape=rho.shape[:-1])
        self.kernels: Any = ModuleList(kernels)
        self.raw_rho = Parameter(rho)
        self.given_rho = rho.clone()  # the centre of its prior
        self.register_buffer("is_fitted", rho.new_zeros((), dtype=torch.bool))

    def weights(self) -> Tensor:
        """Return `W`: entry `(j, k)` is the weight of `delta_j` in `f_k`."""
        rho = self.raw_rho
        unit = torch.eye(len(self.kernels), dtype=rho.dtype, device=rho.device)
        columns = [unit[0].expand(*rho.shape[:-1], -1)]
        for level in range(1, len(unit)):
            columns.append(rho[..., level - 1, None] * columns[-1] + unit[level])
        return torch.stack(columns, dim=-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the `... x n x m` covariance, or its `... x n` diagonal."""
        levels1 = levels_of(x1, len(self.kernels))
        levels2 = levels_of(x2, len(self.kernels))
        x1 = x1[..., :-1]
        x2 = x2[..., :-1]
        weights = self.weights().unbind(-2)
        if diag:
            terms = []
            for kernel, w in zip(self.kernels, weights, strict=True):
                factors = by_level(w, levels1) * by_level(w, levels2)
                terms.append(factors * kernel(x1, x2, diag=True))
            return torch.stack(terms).sum(0)

        def block(level: int, rows: Tensor | slice, cols: Tensor | slice) -> Tensor:
            kernel = self.kernels[level]
            covar = to_dense(kernel(x1[..., rows, :], x2[..., cols, :]))
            left = by_level(weights[level], levels1[..., rows])
            right = by_level(weights[level], levels2[..., cols])
            return (covar * left.unsqueeze(-1)).mul_(right.unsqueeze(-2))

        total = block(0, slice(None), slice(None))
        for level in range(1, len(self.kernels)):
            # An error term is zero below its level, and most rows are cheap ones.
            rows = _rows_from(level, levels1)
            cols = _rows_from(level, levels2)
            if len(rows) and len(cols):
                total[..., rows.unsqueeze(-1), cols] += block(level, rows, cols)
        return total

    def prediction_strategy(self, *args: Any) -> DefaultPredictionStrategy:
        """Return GPyTorch's object that holds the factorised training covariance."""
        return _OneFactorStrategy(*args)

    def __getitem__(self, index: Any) -> AR1Kernel:
        # GPyTorch's own indexing does not reach into a list of kernels.
        if not self.batch_shape:
            return self
        return AR1Kernel([kernel[index] for kernel in self.kernels], self.raw_rho.detach()[index])

    def expand_batch(self, *sizes: Any) -> AR1Kernel:
        """Return a copy with the batch shape `sizes`."""
        batch = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        kernels = [k.expand_batch(batch) if k.batch_shape else k for k in self.kernels]
        return AR1Kernel(kernels, self.raw_rho.detach().expand(*batch, -1))


@GenKernelFeatures.register(AR1Kernel)
class _AR1Features(FeatureMap):
    """Random Fourier features of every `delta_k`, for BoTorch's pathwise sampling."""

    def __init__(self, kernel: AR1Kernel, *, num_inputs: int, num_outputs: int) -> None:
        super().__init__()
        self.kernel = kernel
        self.batch_shape = kernel.batch_shape
        maps = [gen_kernel_features(k, num_inputs - 1, num_outputs) for k in kernel.kernels]
        self.maps = ModuleList(maps)
        self.num_outputs = num_outputs * len(maps)

    def forward(self, x: Tensor) -> Tensor:
        levels = levels_of(x, len(self.maps))
        weights = self.kernel.weights().unbind(-2)
        terms = []
        for features, w in zip(self.maps, weights, strict=True):
            terms.append(features(x[..., :-1]) * by_level(w, levels)[..., None])
        return torch.cat(terms, dim=-1)


def _rows_from(level: int, levels: Tensor) -> Tensor:
    """Return the rows that are at `level` or above in any batch."""
    reached = (levels >= level).reshape(levels.shape[:-1].numel(), levels.shape[-1])
    return reached.any(0).nonzero().squeeze(-1)


class AR1Mean(Mean):
    """A constant for each `delta_k`, carried to the levels above by the kernel's `rho`."""

    def __init__(self, kernel: AR1Kernel) -> None:
        super().__init__()
        rho = kernel.raw_rho
        self.constants = Parameter(rho.new_zeros(*rho.shape[:-1], len(kernel.kernels)))
        self._kernel = (kernel,)  # wrapped, or its parameters would be saved twice

    def forward(self, x: Tensor) -> Tensor:
        """Return the `... x n` prior mean."""
        (kernel,) = self._kernel
        means = (self.constants.unsqueeze(-1) * kernel.weights()).sum(-2)
        return by_level(means, levels_of(x, means.shape[-1]))


class SimulatorMean(AR1Mean):
    """The simulator at level 0. Level 1 adds the mean of its error."""

    def __init__(self, kernel: AR1Kernel, prior: EnsemblePrior) -> None:
        super().__init__(kernel)
        self.prior = prior

    def forward(self, x: Tensor) -> Tensor:
        """Return the `... x n` prior mean."""
        (kernel,) = self._kernel
        simulator, error = self.prior.levels()
        points = x[..., :-1]
        simulated = prior_mean(simulator, points)
        plant = kernel.raw_rho[..., :1] * simulated + prior_mean(error, points)
        is_plant = x[..., -1] > 0.5
        return super().forward(x) + torch.where(is_plant, plant, simulated)


class OptimizerFloor(GreaterThan):
    """The default bound on the log noise, told by its type from a constraint of the user's."""


class LevelLikelihood(GaussianLikelihoodBase):
    """Gaussian noise with one variance for each level, given or learned.

    Args:
        noise: `batch x L` variances, NaN for a level whose noise is learned.
        row_noise: `batch x n` variances of the training rows, NaN where the level's applies.
        row_levels: Their `batch x n` levels.
    """

    def __init__(self, noise: Tensor, row_noise: Tensor, row_levels: Tensor) -> None:
        super().__init__(noise_covar=None)
        del self.noise_covar  # it would hide the method
        self.register_buffer("is_learned", noise.isnan())
        self.register_buffer("given_noise", noise.nan_to_num(0.0))
        self.register_buffer("row_noise", row_noise, persistent=False)
        self.register_buffer("row_levels", row_levels, persistent=False)
        self.log_noise = Parameter(torch.full_like(noise, -4.0))
        # Only a bound for BoTorch's optimisers; `fit_ar1` has its own, in the data's units.
        self.register_constraint("log_noise", OptimizerFloor(math.log(1e-6), transform=None))

    @property
    def noise(self) -> Tensor:
        """The `batch x L` noise variances."""
        return torch.where(self.is_learned, self.log_noise.exp(), self.given_noise)

    def noise_at(self, X: Tensor) -> Tensor:
        """Return the `... x n` variances of new readings at `X`."""
        return by_level(self.noise, levels_of(X, self.is_learned.shape[-1]))

    def noise_covar(
        self, *params: Any, shape: torch.Size, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        """Return the `... x n x n` covariance: a row's own noise, or else that of its level."""
        if noise is not None and not noise.isnan().any():
            return DiagLinearOperator(noise)
        if params:
            inputs = params[0]
            usual = self.noise_at(inputs if isinstance(inputs, Tensor) else inputs[0])
        elif shape[-1] == self.row_levels.shape[-1]:
            usual = by_level(self.noise, self.row_levels)
        else:
            raise ValueError(
                "The noise of an AR1GP depends on the level, so pass the inputs too: "
                "likelihood(output, X)."
            )
        own = self.row_noise if noise is None else noise
        if own.shape[-1] != usual.shape[-1]:
            return DiagLinearOperator(usual)
        return DiagLinearOperator(torch.where(own.isnan(), usual, own))

    def get_fantasy_likelihood(self, **kwargs: Any) -> LevelLikelihood:
        """Return a copy with the `batch x m` variances `noise` appended to the rows'."""
        old = self.row_noise
        new = kwargs["noise"].detach()
        batch = torch.broadcast_shapes(old.shape[:-1], new.shape[:-1])
        copy = deepcopy(self)
        copy.row_noise = torch.cat([old.expand(*batch, -1), new.expand(*batch, -1)], dim=-1)
        return copy

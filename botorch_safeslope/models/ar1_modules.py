"""The kernel, mean and likelihood of `AR1GP`. Each reads the level from the last input column."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import Mean
from gpytorch.priors import LogNormalPrior, NormalPrior
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import ModuleList, Parameter

__all__: list[str] = []


def levels_of(X: Tensor, num_levels: int, name: str = "X") -> Tensor:
    """Return the last column of `... x n x (d + 1)` inputs as `... x n` whole numbers."""
    column = X[..., -1].detach()
    levels = column.round()
    valid = ((column - levels).abs() <= 1e-6) & (levels >= 0) & (levels < num_levels)
    if not valid.all():
        raise ValueError(
            f"The last column of {name} is the level and must hold whole numbers from 0 to "
            f"{num_levels - 1}, got {column[~valid][0].item():g}."
        )
    return levels.long()


def by_level(table: Tensor, levels: Tensor) -> Tensor:
    """Look up `... x n` levels in a `batch x num_levels` table."""
    batch = torch.broadcast_shapes(table.shape[:-1], levels.shape[:-1])
    return table.expand(*batch, -1).gather(-1, levels.expand(*batch, levels.shape[-1]))


class DefaultKernel(ScaleKernel):
    """Matern 5/2 with variance 1 and a lengthscale of 1 on each axis.

    Its weak priors serve `fit_gpytorch_mll`, which expects inputs and values of order 1.
    `fit_ar1` knows this class, and uses priors in the data's own units instead.
    """

    def __init__(self, dim: int, batch_shape: torch.Size) -> None:
        base = MaternKernel(
            ard_num_dims=dim, batch_shape=batch_shape, lengthscale_prior=LogNormalPrior(0.0, 1.5)
        )
        super().__init__(base, batch_shape=batch_shape, outputscale_prior=LogNormalPrior(0.0, 3.0))
        self.double()
        self.outputscale = base.lengthscale = torch.ones((), dtype=torch.float64)


class AR1Kernel(Kernel):
    """Covariance of `f_k = rho_k f_{k-1} + delta_k`, where `kernels[k]` is that of `delta_k`."""

    def __init__(self, kernels: Sequence[Kernel], rho: Tensor) -> None:
        super().__init__(batch_shape=rho.shape[:-1])
        self.kernels: Any = ModuleList(kernels)
        self.raw_rho = Parameter(rho)

    def weights(self) -> Tensor:
        """Return `batch x L x L`: entry `(j, k)` is the weight of `delta_j` in `f_k`."""
        rho = self.raw_rho
        unit = torch.eye(len(self.kernels)).to(rho)
        columns = [unit[0].expand(*rho.shape[:-1], -1)]
        for level in range(1, len(unit)):
            columns.append(rho[..., level - 1, None] * columns[-1] + unit[level])
        return torch.stack(columns, dim=-1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the `... x n x m` covariance, or its `... x n` diagonal."""
        levels1, levels2 = (levels_of(x, len(self.kernels)) for x in (x1, x2))
        x1, x2 = x1[..., :-1], x2[..., :-1]
        terms = zip(self.kernels, self.weights().unbind(-2), strict=True)
        if diag:
            return torch.stack(
                [
                    by_level(w, levels1) * by_level(w, levels2) * kernel(x1, x2, diag=True)
                    for kernel, w in terms
                ]
            ).sum(0)

        def block(kernel: Kernel, w: Tensor, rows: Tensor | slice, cols: Tensor | slice) -> Tensor:
            covar = to_dense(kernel(x1[..., rows, :], x2[..., cols, :]))
            left, right = by_level(w, levels1[..., rows]), by_level(w, levels2[..., cols])
            return (covar * left.unsqueeze(-1)).mul_(right.unsqueeze(-2))

        total = block(*next(terms), slice(None), slice(None))
        for level, (kernel, w) in enumerate(terms, start=1):
            # An error term is zero below its level, and most rows are cheap ones.
            rows, cols = _rows_from(level, levels1), _rows_from(level, levels2)
            if len(rows) and len(cols):
                total[..., rows.unsqueeze(-1), cols] += block(kernel, w, rows, cols)
        return total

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
        means = (self.constants.unsqueeze(-1) * self._kernel[0].weights()).sum(-2)
        return by_level(means, levels_of(x, means.shape[-1]))


class LevelLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise with one variance for each level, given or learned.

    Args:
        noise: `batch x L` variances, NaN for a level whose noise is learned.
        row_noise: `batch x n` variances of the training rows, NaN where the level's applies.
    """

    def __init__(self, noise: Tensor, row_noise: Tensor) -> None:
        super().__init__(noise_covar=None)
        self.register_buffer("is_learned", noise.isnan())
        self.register_buffer("given_noise", noise.nan_to_num(0.0))
        self.register_buffer("row_noise", row_noise, persistent=False)
        self.log_noise = Parameter(torch.full_like(noise, -4.0))
        self.register_prior("log_noise_prior", NormalPrior(-4.0, 2.0), "log_noise")
        # Only a bound for `fit_gpytorch_mll`; `fit_ar1` has its own, in the data's units.
        self.register_constraint("log_noise", GreaterThan(math.log(1e-6), transform=None))

    @property
    def noise(self) -> Tensor:
        """The `batch x L` noise variances."""
        return torch.where(self.is_learned, self.log_noise.exp(), self.given_noise)

    def noise_at(self, X: Tensor) -> Tensor:
        """Return the `... x n` variances of new readings at `X`."""
        return by_level(self.noise, levels_of(X, self.is_learned.shape[-1]))

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        if noise is not None and not noise.isnan().any():
            return DiagLinearOperator(noise)
        if not params:
            raise ValueError(
                "The noise of an AR1GP depends on the level, so pass the inputs too: "
                "likelihood(output, X) or mll(output, Y, X)."
            )
        usual = self.noise_at(params[0] if isinstance(params[0], Tensor) else params[0][0])
        own = self.row_noise if noise is None else noise
        if own.shape[-1] != usual.shape[-1]:
            return DiagLinearOperator(usual)
        return DiagLinearOperator(torch.where(own.isnan(), usual, own))

    def get_fantasy_likelihood(self, **kwargs: Any) -> LevelLikelihood:
        """Return a copy with the `batch x m` variances `noise` appended to the rows'."""
        parts = self.row_noise, kwargs["noise"].detach()
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        copy = deepcopy(self)
        copy.row_noise = torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], -1)
        return copy

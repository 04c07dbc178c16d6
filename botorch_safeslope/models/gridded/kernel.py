"""A `GaussianProcess` as GPyTorch takes it: a kernel, and the mean as a tensor."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.process import GaussianProcess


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
    flat = points.reshape(-1, points.shape[-1])
    distinct, rows = np.unique(flat, axis=0, return_inverse=True)
    rows = rows.reshape(points.shape[:-1])
    return process.features(distinct)[rows]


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
        first = _features(self.process, x1)
        second = _features(self.process, x2)
        between = self.process.paired_covariance if diag else self.process.covariance
        return _as_result(between(first, second), x1, x2)

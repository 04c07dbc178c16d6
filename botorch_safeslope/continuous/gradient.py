"""The posterior of a GP's gradient, from its kernels' derivatives in closed form.

Autograd will not do: GPyTorch clamps the distance at zero, so it gives a Matern kernel's second
derivative wrongly just where the variance of the gradient needs it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import AffineInputTransform
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from linear_operator.utils.cholesky import psd_safe_cholesky
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.checks import Array, ArrayLike, as_points
from botorch_safeslope.errors import UnsupportedModelError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.ar1.modules import AR1Mean

_NUMBERS_PER_BLOCK = 2**19


def gradient_posterior(model: SingleTaskGP, X: ArrayLike) -> tuple[Tensor, Tensor]:
    """Return the Gaussian posterior of the noise-free gradient at each of `n x d` points.

    Args:
        model: A `SingleTaskGP`, or an `AR1GP`, which is read at its top level. Its mean must be
            constant, and its kernels RBF or Matern 3/2 or 5/2, which may be scaled and added.
            `Normalize` and `Standardize` are allowed.
        X: The points, without a level column.

    Returns:
        The `n x d` means and the `n x d x d` covariances, in the units of the data.

    Raises:
        UnsupportedModelError: If the model is not differentiable, or not of that form.
    """
    posterior = SmoothPosterior(model)
    mean, covariance = posterior.gradients(as_points(X, "X", posterior.dim))
    device = posterior.exact.device
    return torch.as_tensor(mean, device=device), torch.as_tensor(covariance, device=device)


class SmoothPosterior:
    """A model's posterior of values and gradients, from one Cholesky factor.

    Attributes:
        dim: The number of inputs, `d`.
        measured: The `n x d` training points of the top level.
        exact: The model's own posterior of the values.
    """

    def __init__(self, model: SingleTaskGP) -> None:
        _check_form(model)
        self.dim = model.train_inputs[0].shape[-1] - isinstance(model, AR1GP)
        self.exact = ExactPosterior(model, self.dim, None)
        self._read(self.exact.model.eval())
        self._check_against_exact()

    def values(self, points: Array) -> tuple[Array, Array]:
        """Return the `n` means and standard deviations."""
        mean, variance = np.empty((2, len(points)))
        for part in self._blocks(len(points), 1):
            terms = [it.between(points[part], self._train)[0] * rows for it, _, rows in self._terms]
            factors = self._whiten(np.sum(terms, axis=0))
            mean[part] = self._prior_mean + factors @ self._weights
            variance[part] = self._prior_variance - np.einsum("ij,ij->i", factors, factors)
        return self._shift + self._scale * mean, self._scale * np.sqrt(np.maximum(variance, 0))

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """Return the `n x d` means and the `n x d x d` covariances."""
        mean = np.empty(points.shape)
        covariance = np.empty((*points.shape, self.dim))
        prior = np.diag(sum(top**2 * term.gradient_variance for term, top, _ in self._terms))
        for part in self._blocks(len(points), self.dim):
            cross = self._train.T - points[part, :, None]
            cross *= sum(
                (term.between(points[part], self._train)[1] * rows)[:, None]
                * term.rates[:, None] ** 2
                for term, _, rows in self._terms
            )
            factors = self._whiten(cross)
            mean[part] = factors @ self._weights
            covariance[part] = prior - factors @ factors.swapaxes(1, 2)
        return self._scale * mean, self._scale**2 * covariance

    @torch.no_grad()
    def _read(self, model: SingleTaskGP) -> None:
        inputs = model.train_inputs[0]  # Transformed, since the model is in eval mode.
        raw = inputs
        stretch = torch.ones_like(inputs[0])
        transform = getattr(model, "input_transform", None)
        if transform is not None:
            raw = transform.untransform(inputs)
            corners = transform(torch.stack([raw[0], raw[0] + 1]))
            stretch = corners[1] - corners[0]

        kernels = [model.covar_module]
        weights = np.ones((1, 1))
        levels = np.zeros(len(inputs), dtype=np.int64)
        top_row = inputs[:1].clone()
        if isinstance(model, AR1GP):
            kernels = model.covar_module.kernels
            weights = _numpy(model.covar_module.weights())
            levels = _numpy(inputs[:, -1].round().long())
            raw = raw[:, :-1]
            stretch = stretch[:-1]
            top_row[0, -1] = len(kernels) - 1
        self._train = _numpy(raw)
        self.measured = self._train[levels == len(kernels) - 1]
        # Each term, its weight in the top level, and that times its weight in each training row.
        self._terms: list[tuple[_KernelTerm, float, Array]] = [
            (term, row[-1], row[-1] * row[levels])
            for kernel, row in zip(kernels, weights, strict=True)
            for term in _split(kernel, 1.0, _active(kernel, np.arange(self.dim)), _numpy(stretch))
        ]
        self._prior_mean = model.mean_module(top_row).item()
        self._prior_variance = sum(top**2 * term.variance for term, top, _ in self._terms)

        readings = model.likelihood(model.forward(inputs), [inputs])
        gram = readings.covariance_matrix
        residual = model.train_targets - readings.mean
        if not (gram.isfinite().all() and residual.isfinite().all()):
            raise ValueError("model holds NaN or inf. Check its data and its hyperparameters.")
        self._chol = _numpy(psd_safe_cholesky(gram))
        self._weights = self._whiten(_numpy(residual))
        self._shift = 0.0
        self._scale = 1.0
        outcome = getattr(model, "outcome_transform", None)
        if outcome is not None:
            self._shift = outcome.means.item()
            self._scale = outcome.stdvs.item()

    def _check_against_exact(self) -> None:
        """A subclass may have changed what these formulas take for granted."""
        rates = np.max([term.rates for term, *_ in self._terms], axis=0)
        lengths = 1 / np.where(rates > 0, rates, 1)
        points = self._train[-1] + np.array([[0.0], [0.3], [-1.1]]) * lengths
        (mean, sd) = self.values(points)
        (exact_mean, covariance) = self.exact(points)
        variance = self._scale**2 * self._prior_variance
        if not (
            np.allclose(mean, exact_mean, rtol=1e-6, atol=1e-3 * variance**0.5)
            and np.allclose(sd**2, covariance.diagonal(), rtol=0, atol=1e-4 * variance)
        ):
            raise UnsupportedModelError(
                "model's posterior does not follow from its kernel, mean and noise, so its "
                "gradient is not known. Use a plain SingleTaskGP or AR1GP."
            )

    def _whiten(self, rows: Array) -> Array:
        columns = rows.reshape(-1, len(self._chol)).T
        solved = solve_triangular(self._chol, columns, lower=True, check_finite=False)
        return solved.T.reshape(rows.shape)

    def _blocks(self, count: int, width: int) -> Iterator[slice]:
        size = max(1, _NUMBERS_PER_BLOCK // (width * len(self._train)))
        return (slice(start, start + size) for start in range(0, count, size))


def _check_form(model: SingleTaskGP) -> None:
    if not isinstance(model, SingleTaskGP):
        fault = f"is a {type(model).__name__}. Use a SingleTaskGP or an AR1GP"
    elif model.num_outputs != 1 or model.batch_shape:
        fault = "has several outputs or batches. Use a single-output model"
    elif type(model.mean_module) not in (ZeroMean, ConstantMean, AR1Mean):
        name = type(model.mean_module).__name__
        fault = f"has a {name}, whose derivative is not known here. Use a constant mean"
    elif not isinstance(getattr(model, "input_transform", None), AffineInputTransform | None):
        fault = f"has the input transform {type(model.input_transform).__name__}. Use Normalize"
    elif type(getattr(model, "outcome_transform", None)) not in (Standardize, type(None)):
        name = type(model.outcome_transform).__name__
        fault = f"has the outcome transform {name}. Transform the data yourself"
    else:
        return
    raise UnsupportedModelError(f"model is unsupported: it {fault}.")


def _numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


class _KernelTerm(NamedTuple):
    """`variance * g(r)`, where `r = |rates * (x - x')|` and `g` is a Matern or RBF profile."""

    variance: float
    nu: float  # inf for RBF
    rates: Array  # 1 / lengthscale on each axis; 0 on an axis that the term ignores

    def between(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the `n x m` covariances `k`, and `s` with `dk/dx = -s rates^2 (x - x')`."""
        r = cdist(first * self.rates, second * self.rates)
        if math.isinf(self.nu):
            value = slope = np.exp(-(r**2) / 2)
        else:
            z = math.sqrt(2 * self.nu) * r
            decay = np.exp(-z)
            value = (1 + z if self.nu == 1.5 else 1 + z + z**2 / 3) * decay
            slope = (3 if self.nu == 1.5 else 5 / 3 * (1 + z)) * decay
        return self.variance * value, self.variance * slope

    @property
    def gradient_variance(self) -> Array:
        """The prior variances of the `d` partial derivatives, which are independent."""
        return self.variance * {1.5: 3, 2.5: 5 / 3, math.inf: 1}[self.nu] * self.rates**2


def _split(kernel: Kernel, variance: float, columns: Array, stretch: Array) -> list[_KernelTerm]:
    """Split a kernel on some `columns` of `stretch * x`, plus a shift, into terms in `x`."""
    if isinstance(kernel, ScaleKernel):
        # A ScaleKernel takes over its base's active_dims, so those are applied already.
        return _split(kernel.base_kernel, variance * kernel.outputscale.item(), columns, stretch)
    if isinstance(kernel, AdditiveKernel):
        parts = (_split(part, variance, _active(part, columns), stretch) for part in kernel.kernels)
        return [term for part in parts for term in part]
    if not isinstance(kernel, MaternKernel | RBFKernel):
        raise UnsupportedModelError(
            f"model has a {type(kernel).__name__}, whose derivative is not known here. Use RBF "
            "kernels or Matern kernels with nu of 1.5 or 2.5, scaled and added as you like."
        )
    nu = kernel.nu if isinstance(kernel, MaternKernel) else math.inf
    if nu <= 1:
        raise UnsupportedModelError(
            f"model has a Matern kernel with nu={nu}, which is not differentiable. "
            "Use nu=1.5, nu=2.5 or an RBF kernel."
        )
    rates = np.zeros(len(stretch))
    rates[columns] = stretch[columns] / _numpy(kernel.lengthscale).reshape(-1)
    return [_KernelTerm(variance, nu, rates)]


def _active(kernel: Kernel, columns: Array) -> Array:
    return columns if kernel.active_dims is None else columns[_numpy(kernel.active_dims)]

"""GPyTorch kernels as sums of terms whose derivatives are known in closed form.

Autograd will not do: GPyTorch clamps the distance at zero, so it gives a Matern kernel's second
derivative wrongly just where the variance of the gradient needs it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import UnsupportedModelError


@dataclass(frozen=True)
class KernelTerm:
    """`variance * g(r)`, where `r = |rates * (x - x')|` and `g` is a Matern or RBF profile."""

    variance: float
    nu: float  # inf for RBF
    rates: Array  # 1 / lengthscale on each axis; 0 on an axis that the term ignores

    def between(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the `n x m` covariances `k`, and `s` with `dk/dx = -s rates^2 (x - x')`."""
        value, slope = self._profile(cdist(first * self.rates, second * self.rates))
        return self.variance * value, self.variance * slope

    @property
    def gradient_variance(self) -> Array:
        """The prior variances of the `d` partial derivatives, which are independent."""
        return self.variance * self._profile(np.zeros(1))[1] * self.rates**2

    def _profile(self, r: Array) -> tuple[Array, Array]:
        """Return `g(r)` and `-g'(r) / r`."""
        if math.isinf(self.nu):
            value = np.exp(-(r**2) / 2)
            return value, value
        z = math.sqrt(2 * self.nu) * r
        decay = np.exp(-z)
        if self.nu == 1.5:
            return (1 + z) * decay, 3 * decay
        return (1 + z + z**2 / 3) * decay, 5 / 3 * (1 + z) * decay


def terms_of(kernel: Kernel, stretch: Array) -> list[KernelTerm]:
    """Split a kernel whose `d` inputs are `stretch * x` plus a shift into terms in `x`."""
    return _split(kernel, 1.0, _active(kernel, np.arange(len(stretch))), stretch)


def _split(kernel: Kernel, variance: float, columns: Array, stretch: Array) -> list[KernelTerm]:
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
    rates[columns] = stretch[columns] / kernel.lengthscale.detach().cpu().numpy().reshape(-1)
    return [KernelTerm(variance, nu, rates)]


def _active(kernel: Kernel, columns: Array) -> Array:
    return columns if kernel.active_dims is None else columns[kernel.active_dims.cpu().numpy()]

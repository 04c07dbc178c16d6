"""How much noisy readings can tell about a function, with one fidelity or with AR-1."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_safeslope.acquisition.posterior import device_of_model
from botorch_safeslope.checks import Array, ArrayLike, as_array, as_count, as_positive
from botorch_safeslope.errors import TooLargeError, UnsupportedModelError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.space.grid import Grid, checked_grid

MAX_POINTS = 5_000
MAX_STEPS = 10**100


def conditional_covariance(prior: Kernel | AR1GP, X: ArrayLike) -> Tensor:
    """Return the plant's `n x n` prior covariance once the level below is known exactly.

    For an `AR1GP` of any number of levels this is the kernel of its top error (Theorem 3.2).

    Args:
        prior: A kernel, for one fidelity, or an `AR1GP` without transforms. Its data are ignored.
        X: `n x d` points, at most 5,000, without a level column.
    """
    kernel = _levels(prior)[-1][1]
    points = _checked_points(prior, X)
    with torch.no_grad():
        covariance = kernel(points).to_dense()
    if not covariance.isfinite().all():
        raise ValueError("prior gives NaN or inf covariances. Check its hyperparameters.")
    return covariance


def information_gain(prior: Kernel | AR1GP, X: ArrayLike, *, noise: float) -> float:
    """Return `log det(I + K / noise) / 2`: the nats gained by reading the plant at `X`.

    Args:
        prior: As for `conditional_covariance`, which gives `K`.
        X: `n x d` points. They may repeat.
        noise: The variance of a reading.
    """
    return float(np.log1p(signal_to_noise(prior, X, noise)).sum() / 2)


def information_gain_bound(prior: Kernel | AR1GP, grid: Grid, steps: int, *, noise: float) -> float:
    """Bound the nats that any `steps` readings on `grid` can gain.

    The bound is `max sum_i log(1 + m_i lambda_i / noise) / (2 (1 - 1/e))`, over whole numbers
    `m_i` that add up to `steps`. The `lambda_i` are the eigenvalues of
    `conditional_covariance` on the whole grid.

    Args:
        prior: A kernel, for one fidelity, or an `AR1GP`, whose top error alone counts.
        grid: At most 5,000 points.
        steps: The number of readings.
        noise: The variance of a reading.
    """
    steps = as_count(steps, "steps", least=0, most=MAX_STEPS)
    return gain_bound(signal_to_noise(prior, grid_points(grid), noise), steps)


def grid_points(grid: Grid) -> Tensor:
    """Return the points of a grid that is small enough for an `N x N` matrix."""
    _require_few(checked_grid(grid).size, "grid")
    return grid.points


def signal_to_noise(prior: Kernel | AR1GP, X: ArrayLike, noise: float) -> Array:
    """Return the covariance's positive eigenvalues over `noise`, largest first."""
    noise = as_positive(noise, "noise")
    eigenvalues = torch.linalg.eigvalsh(conditional_covariance(prior, X)).cpu().numpy()[::-1]
    return eigenvalues[eigenvalues > 0] / noise


def gain_bound(ratios: Array, steps: int) -> float:
    """Solve the bound's allocation exactly, in a time that does not depend on `steps`."""
    if not len(ratios):
        return 0.0
    # Reading number k + 1 of direction i gains log(1 + 1 / (k + 1 / ratio_i)), so the best
    # readings are those with the least k + 1 / ratio_i: fill all directions to one level.
    floors = 1 / ratios - 1 / ratios[0]
    level = ((float(steps) + floors.cumsum()) / np.arange(1, len(floors) + 1)).min()
    counts = np.floor(np.maximum(level - floors, 0))
    left_over = max(0, round(steps - counts.sum()))
    counts[np.argsort(counts + floors)[:left_over]] += 1
    return float(np.log1p(counts * ratios).sum() / (2 * (1 - 1 / math.e)))


def largest_variance(prior: Kernel | AR1GP, X: Tensor) -> float:
    """Return the plant's largest prior variance at `X`, before any level is known."""
    X = X.to(device_of_model(prior))
    with torch.no_grad():
        parts = [weight**2 * kernel(X, diag=True) for weight, kernel in _levels(prior)]
    return float(torch.stack(parts).sum(dim=0).max())


def _levels(prior: Kernel | AR1GP) -> list[tuple[float, Kernel]]:
    """Return each level's weight in the plant, and a float64 copy of its kernel."""
    if not isinstance(prior, Kernel | AR1GP):
        raise UnsupportedModelError(
            f"prior must be a GPyTorch kernel or an AR1GP, got {type(prior).__name__}. "
            "For another GP without transforms, pass its covar_module."
        )
    if prior.batch_shape:
        raise UnsupportedModelError(f"prior is a batch of shape {tuple(prior.batch_shape)}.")
    if not isinstance(prior, AR1GP):
        return [(1.0, copy.deepcopy(prior).double())]
    if hasattr(prior, "input_transform") or hasattr(prior, "outcome_transform"):
        raise UnsupportedModelError(
            "prior has transforms, so its kernels are in other units. Build it without them."
        )
    weights = prior.covar_module.weights()[:, -1].tolist()
    return list(zip(weights, prior.covar_module.kernels, strict=True))


def _checked_points(prior: Kernel | AR1GP, X: ArrayLike) -> Tensor:
    points = as_array(X, "X")
    if points.ndim != 2 or not points.size:
        raise ValueError(f"X must have shape n x d, got {points.shape}.")
    _require_few(len(points), "X")
    if isinstance(prior, AR1GP) and points.shape[1] != prior.train_inputs[0].shape[-1] - 1:
        raise ValueError(
            f"prior has {prior.train_inputs[0].shape[-1] - 1} inputs beside its level, "
            f"but the points have {points.shape[1]} columns."
        )
    return torch.as_tensor(points, device=device_of_model(prior))


def _require_few(count: int, name: str) -> None:
    if count > MAX_POINTS:
        raise TooLargeError(
            f"{name} has {count:,} points, and their covariance matrix is too large (the limit "
            f"is {MAX_POINTS:,} points). Use fewer points or a coarser grid."
        )

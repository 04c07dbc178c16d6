"""The guard's surrogate as a BoTorch model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_points
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.mixture import matern
from botorch_safeslope.models.output import OutputModel
from botorch_safeslope.models.scaling import Output
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.space.box import Box

MAX_ROWS = 2_000


class MixtureGP(Model):
    """Independent outputs, each the Gaussian with the mean and covariance of its mixture.

    There is nothing to fit. It computes in float64 on the CPU, and answers in the dtype and on
    the device of its input.
    """

    def __init__(self, box: Box, X: Array, Y: Array, outputs: Sequence[Output]) -> None:
        super().__init__()
        self._box, self._X, self._Y, self._outputs = box, X, Y, outputs
        specs = {str(column): output for column, output in enumerate(outputs)}
        data = Data(box.positions(X), dict(zip(specs, Y.T, strict=True)))
        surrogate = Surrogate(specs, data, dim=int(box.domain({}).free.sum()))
        self._beliefs = list(surrogate.outputs.values())
        self._factors = torch.from_numpy(surrogate.shrinkage / box.sides)

    @property
    def num_outputs(self) -> int:
        """`m`, the number of columns of `train_Y`."""
        return len(self._beliefs)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty: this is one model."""
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Callable[..., Any] | None = None,
    ) -> GPyTorchPosterior:
        """Return the joint posterior at `... x q x d` points, differentiable in `X`.

        Args:
            X: The points, in the units of `train_X`.
            output_indices: The columns to describe; by default all.
            observation_noise: `True` adds the noise. A `... x q x m` tensor adds these variances.
            posterior_transform: Applied to the result.
        """
        box = self._box
        if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != box.dim:
            raise ValueError(f"X must be a tensor of shape ... x q x {box.dim}, got {X!r:.80}.")
        dtype = X.dtype if X.is_floating_point() else box.dtype
        positions = (X.cpu().double() - torch.from_numpy(box.low)) * self._factors
        outputs = []
        columns = range(self.num_outputs) if output_indices is None else output_indices
        for place, column in enumerate(columns):
            mean, covariance, noise = _moments(self._beliefs[column], positions)
            # Rounding to the dtype must leave the covariance positive definite.
            extra = 100 * torch.finfo(dtype).eps * covariance.diagonal(dim1=-2, dim2=-1)
            if isinstance(observation_noise, Tensor):
                extra = (
                    extra + observation_noise.cpu().expand(*mean.shape, len(columns))[..., place]
                )
            elif observation_noise:
                extra = extra + noise
            covariance = (covariance + torch.diag_embed(extra)).to(X.device, dtype)
            outputs.append(
                MultivariateNormal(mean.to(X.device, dtype), DenseLinearOperator(covariance))
            )
        if len(outputs) > 1:
            outputs = [MultitaskMultivariateNormal.from_independent_mvns(outputs)]
        posterior = GPyTorchPosterior(outputs[0])
        return (
            posterior
            if posterior_transform is None
            else _transformed(posterior_transform, posterior, X)
        )

    def subset_output(self, idcs: list[int]) -> MixtureGP:
        """Return the model of some columns."""
        return MixtureGP(self._box, self._X, self._Y[:, idcs], [self._outputs[i] for i in idcs])

    def condition_on_observations(
        self, X: ArrayLike, Y: ArrayLike, noise: ArrayLike | None = None
    ) -> MixtureGP:
        """Return the model of a guard that also has `n x m` readings `Y` at `n x d` points `X`.

        `noise` has their `n x m` variances. Without it they are as noisy as the other readings.
        """
        points, values = as_points(X, "X", self._box.dim), as_points(Y, "Y", self.num_outputs)
        if len(points) != len(values):
            raise ValueError(f"Y must have a row for each of X's {len(points)}, got {len(values)}.")
        if len(self._X) + len(points) > MAX_ROWS:
            raise TooLargeError(f"X brings the rows past their limit of {MAX_ROWS:,}. Give fewer.")
        points, values = np.vstack([self._X, points]), np.vstack([self._Y, values])
        outputs = list(self._outputs)
        if noise is not None or any(it.variances is not None for it in outputs):
            new = np.full((len(points) - len(self._X), len(outputs)), np.nan)
            new[:] = new if noise is None else _variances(noise, new.shape)
            for k, it in enumerate(outputs):
                old = np.full(len(self._X), np.nan) if it.variances is None else it.variances
                outputs[k] = it._replace(variances=np.append(old, new[:, k]))
        return MixtureGP(self._box, points, values, outputs)


def _variances(noise: ArrayLike, shape: tuple[int, ...]) -> Array:
    variances = as_points(noise, "noise", shape[1])
    if variances.shape != shape or (variances < 0).any():
        raise ValueError(f"noise must hold {shape[0]} x {shape[1]} variances, none below zero.")
    return variances


def _transformed(transform: Callable[..., Any], posterior: GPyTorchPosterior, X: Tensor) -> Any:
    """Older releases of BoTorch give a transform no `X`."""
    takes_X = "X" in inspect.signature(getattr(transform, "forward", transform)).parameters
    return transform(posterior, X=X) if takes_X else transform(posterior)


def _moments(model: OutputModel, positions: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the `... x q` mean, the covariance and the noise's variance, in the user's units.

    Each sample's warp is taken as straight around its median.
    """
    side = int(model.units.argmin())  # Of two bounds, the nearer one sets the scale.
    mixture, unit, warp = model.mixtures[side], float(model.units[side]), model.warp
    lengthscales, amplitude, rough, _, noise, bend = map(torch.from_numpy, mixture.settings)
    seen = torch.from_numpy(mixture.observations.features.position) / lengthscales[:, None]
    # All batches' points in a row, for each of the `c` samples.
    points = positions.reshape(-1, positions.shape[-1]) / lengthscales[:, None]
    variance, shape = (unit * amplitude[:, None, None]) ** 2, (len(bend), -1, positions.shape[-2])
    projected = variance * matern(_distances(points, seen), torch.exp, rough[:, None, None])
    projected = projected @ torch.from_numpy(mixture.whiten).mT
    bent = (projected @ torch.from_numpy(mixture.whitened)[..., None]).reshape(shape)
    points, projected = (it.reshape(*bent.shape, it.shape[-1]) for it in (points, projected))
    prior = matern(
        _distances(points, points), torch.exp, rough[:, None, None, None]
    ) + 1e-11 * torch.eye(shape[-1], dtype=torch.float64, device="cpu")
    covariances = variance[..., None] * prior - projected @ projected.mT
    rises = torch.expm1((bend[:, None, None] * bent).clamp(max=30))
    medians, slopes = rises / bend[:, None, None], 1 + rises
    mean = medians.mean(dim=0)
    covariances = covariances * slopes[..., None] * slopes[..., None, :]
    covariance = (covariances + (medians - mean)[..., None] * (medians - mean)[..., None, :]).mean(
        0
    )
    covariance = covariance.reshape(*positions.shape[:-1], shape[-1])
    centre = warp.origin + warp.scale * float(mixture.observations.features.mean[0])
    return (
        centre + warp.scale * mean.reshape(positions.shape[:-1]),
        warp.scale**2 * (covariance + covariance.mT) / 2,
        (warp.scale * unit) ** 2 * float((noise**2).mean()),
    )


def _distances(first: Tensor, second: Tensor) -> Tensor:
    # The faster form, by a matrix product, loses half the digits of short distances.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")

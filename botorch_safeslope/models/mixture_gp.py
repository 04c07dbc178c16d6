"""The guard's surrogate as a BoTorch model."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_points
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.box_data import BoxData
from botorch_safeslope.models.mixture import matern
from botorch_safeslope.models.output import OutputForecast

MAX_ROWS = 2_000


class _Tensors(NamedTuple):
    """The fields of `Features`."""

    position: Tensor
    mean: Tensor
    amplitude: Tensor
    basis: Tensor
    doubt: Tensor


class MixtureGP(Model):
    """Independent outputs, each the Gaussian with the mean and covariance of its mixture.

    There is nothing to fit. It computes in float64 on the CPU, and answers in the dtype and on
    the device of its input.
    """

    def __init__(self, data: BoxData) -> None:
        super().__init__()
        self._data = data
        self._surrogate = data.surrogate()

    @property
    def num_outputs(self) -> int:
        """`m`, the number of columns of `train_Y`."""
        return len(self._data.outputs)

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
        box = self._data.box
        if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != box.dim:
            raise ValueError(f"X must be a tensor of shape ... x q x {box.dim}, got {X!r:.80}.")
        dtype = X.dtype if X.is_floating_point() else box.dtype
        points = X.cpu().double().reshape(-1, box.dim)
        forecast = self._surrogate.predict(box.positions(points.detach().numpy()))
        # This is zero, and carries the gradient of the ordered columns' positions.
        moves = (points - points.detach()) / torch.from_numpy(box.sides)
        moves = moves[:, box.is_ordered.tolist()]
        moves = torch.nn.functional.pad(moves, (0, len(self._surrogate.shrinkage) - moves.shape[1]))
        moves = moves * torch.from_numpy(self._surrogate.shrinkage)
        forecasts = list(forecast.outputs.values())
        outputs = []
        columns = range(self.num_outputs) if output_indices is None else output_indices
        for place, column in enumerate(columns):
            mean, covariance, noise = _moments(forecasts[column], moves, X.shape[:-1])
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

    def _readings(self) -> tuple[Array, Array]:
        """Return the `n x d` trials and their `n x m` readings."""
        return self._data.X, self._data.Y

    def subset_output(self, idcs: list[int]) -> MixtureGP:
        """Return the model of some columns."""
        return MixtureGP(self._data.subset(idcs))

    def condition_on_observations(
        self, X: ArrayLike, Y: ArrayLike, noise: ArrayLike | None = None
    ) -> MixtureGP:
        """Return the model of a guard that also has `n x m` readings `Y` at `n x d` points `X`.

        `noise` has their `n x m` variances. Without it they are as noisy as the other readings.
        """
        data = self._data
        points = as_points(X, "X", data.box.dim)
        values = as_points(Y, "Y", self.num_outputs)
        if len(points) != len(values):
            raise ValueError(f"Y must have a row for each of X's {len(points)}, got {len(values)}.")
        if len(data.X) + len(points) > MAX_ROWS:
            raise TooLargeError(f"X brings the rows past their limit of {MAX_ROWS:,}. Give fewer.")
        new = np.nan * values if noise is None else as_variances(noise, "noise", values.shape)
        rows = data.box.is_trial(points)
        unknown = np.full(len(data.X), np.nan)
        outputs = [
            it._replace(variances=np.append(unknown if it.variances is None else it.variances, own))
            for it, own in zip(data.outputs, new[rows].T, strict=True)
        ]
        points = np.vstack([data.X, points[rows]])
        values = np.vstack([data.Y, values[rows]])
        return MixtureGP(replace(data, X=points, Y=values, outputs=outputs))


def as_variances(given: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    """Return one variance for each of `n x m` readings."""
    variances = as_array(given, name)
    if variances.shape not in (shape, shape[: 2 - (shape[1] == 1)]) or (variances < 0).any():
        raise ValueError(f"{name} must hold {shape[0]} x {shape[1]} variances, none below zero.")
    return variances.reshape(shape)


def _transformed(transform: Callable[..., Any], posterior: GPyTorchPosterior, X: Tensor) -> Any:
    """Older releases of BoTorch give a transform no `X`."""
    takes_X = "X" in inspect.signature(getattr(transform, "forward", transform)).parameters
    return transform(posterior, X=X) if takes_X else transform(posterior)


def _moments(
    forecast: OutputForecast, moves: Tensor, shape: torch.Size
) -> tuple[Tensor, Tensor, float]:
    """Return the `... x q` mean, the covariance and the noise's variance, in the user's units.

    This is `Mixture.predict` in torch, and joint over `q`. Each warp is taken as straight around
    the median.
    """
    model = forecast.model
    side = int(model.units.argmin())  # Of two bounds, the nearer one sets the scale.
    mixture = model.mixtures[side]
    warp = model.warp
    settings = map(torch.from_numpy, mixture.settings)
    lengthscales, amplitude, rough, scale, noise, bend, _ = settings
    here, seen = (
        _Tensors(*(torch.from_numpy(field.copy()) for field in it))
        for it in (forecast.features[side], mixture.observations.features)
    )
    here = here._replace(position=here.position + moves) if model.prior is None else here

    def covariance(first: _Tensors, second: _Tensors) -> Tensor:
        """Return `c x b x n x n'` from features in `b` batches."""
        left, right = (it.position / lengthscales[:, None, None] for it in (first, second))
        sizes = first.amplitude[..., None] * second.amplitude[:, None]
        local = matern(_distances(left, right), torch.exp, rough[:, None, None, None])
        shared = scale[:, None, None, None] ** 2 * (first.basis @ second.basis.mT)
        return amplitude[:, None, None, None] ** 2 * sizes * local + shared

    batches = _Tensors(*(it.unflatten(0, (-1, shape[-1])) for it in here))
    cross = covariance(*(_Tensors(*(it[None] for it in part)) for part in (here, seen)))[:, 0]
    projected = cross @ torch.from_numpy(mixture.whiten).mT
    bent = (projected @ torch.from_numpy(mixture.whitened)[..., None]).reshape(
        len(bend), -1, shape[-1]
    )
    projected = projected.reshape(*bent.shape, -1)
    prior = covariance(batches, batches)
    jitter = torch.diag_embed(1e-11 * prior.diagonal(dim1=-2, dim2=-1))
    rises = torch.expm1((bend[:, None, None] * bent).clamp(max=30))
    medians = batches.mean + rises / bend[:, None, None]
    slopes = 1 + rises
    mean = medians.mean(dim=0)
    joint = (prior + jitter - projected @ projected.mT) * slopes[..., None] * slopes[..., None, :]
    joint = (joint + (medians - mean)[..., None] * (medians - mean)[..., None, :]).mean(dim=0)
    values = warp.origin + warp.scale * mean
    sizes = torch.full_like(mean, warp.scale)
    if model.prior is not None:
        plain = warp.back(mean.numpy())
        values = torch.from_numpy(plain)
        sizes = torch.from_numpy(1 / warp.slope(plain))
    joint = (joint + joint.mT) / 2 * sizes[..., None] * sizes[..., None, :]
    unit = float(model.units[side] / warp.slope(warp.back(0.0)))
    return (
        values.reshape(shape),
        joint.reshape(*shape, shape[-1]),
        unit**2 * float((noise**2).mean()),
    )


def _distances(first: Tensor, second: Tensor) -> Tensor:
    # The faster form, by a matrix product, loses half the digits of short distances.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")

"""The guard's surrogate as a BoTorch model.

This is `Mixture.predict` in torch, joint over the points and differentiable in them. The notation
is that of `models.mixture`, and the points come in `b` batches of `q`.
"""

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
from botorch_safeslope.models.kernel import Features, matern
from botorch_safeslope.models.marginals import LARGEST_EXPONENT
from botorch_safeslope.models.mixture import JITTER, Mixture
from botorch_safeslope.models.output import OutputForecast

MAX_ROWS = 2_000
_ROUNDING_EPS = 100  # On the diagonal, so that rounding leaves a covariance positive definite.


class _Batches(NamedTuple):
    """The fields of `Features` as tensors, for `b x q` points."""

    points: Tensor
    mean: Tensor
    amplitude: Tensor
    basis: Tensor

    @classmethod
    def of(cls, features: Features) -> _Batches:
        """Return one batch of all the points."""
        fields = (features.points, features.mean, features.amplitude, features.basis)
        return cls(*(torch.from_numpy(field[None].copy()) for field in fields))

    def split(self, q: int) -> _Batches:
        """Cut one batch into batches of `q`."""
        return _Batches(*(field[0].unflatten(0, (-1, q)) for field in self))


class MixtureGP(Model):
    """Independent outputs, each the Gaussian with the mean and covariance of its mixture.

    There is nothing to fit. It computes in float64 on the CPU, and answers in the dtype and on
    the device of its input.
    """

    def __init__(self, data: BoxData) -> None:
        super().__init__()
        self._data = data
        self._surrogate = data.surrogate()
        # An acquisition finds a model's device from its tensors.
        marker = torch.empty(0, dtype=torch.float64, device=data.box.device)
        self.register_buffer("_on_device", marker, persistent=False)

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
        positions = box.positions(points.detach().numpy())
        forecasts = list(self._surrogate.predict(positions).outputs.values())
        carrier = self._gradient_carrier(points)
        columns = range(self.num_outputs) if output_indices is None else output_indices

        normals = []
        for place, column in enumerate(columns):
            mean, covariance, noise = _moments(forecasts[column], carrier, X.shape[:-1])
            variances = covariance.diagonal(dim1=-2, dim2=-1)
            added = _ROUNDING_EPS * torch.finfo(dtype).eps * variances
            if isinstance(observation_noise, Tensor):
                given = observation_noise.cpu().expand(*mean.shape, len(columns))
                added = added + given[..., place]
            elif observation_noise:
                added = added + noise
            covariance = covariance + torch.diag_embed(added)
            operator = DenseLinearOperator(covariance.to(X.device, dtype))
            normals.append(MultivariateNormal(mean.to(X.device, dtype), operator))

        if len(normals) == 1:
            posterior = GPyTorchPosterior(normals[0])
        else:
            joint = MultitaskMultivariateNormal.from_independent_mvns(normals)
            posterior = GPyTorchPosterior(joint)
        if posterior_transform is None:
            return posterior
        return _transformed(posterior_transform, posterior, X)

    def _gradient_carrier(self, points: Tensor) -> Tensor:
        """Return zeros that have the gradient of the surrogate's coordinates in `n x d` points."""
        box = self._data.box
        shrinkage = torch.from_numpy(self._surrogate.shrinkage)
        zeros = (points - points.detach()) / torch.from_numpy(box.sides)
        ordered = zeros[:, box.is_ordered.tolist()]
        unordered_width = len(shrinkage) - ordered.shape[1]
        return torch.nn.functional.pad(ordered, (0, unordered_width)) * shrinkage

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
        variances = np.full(values.shape, np.nan)
        if noise is not None:
            variances = as_variances(noise, "noise", values.shape)

        is_trial = data.box.is_trial(points)
        outputs = []
        for output, new in zip(data.outputs, variances[is_trial].T, strict=True):
            old = output.variances
            if old is None:
                old = np.full(len(data.X), np.nan)
            outputs.append(output._replace(variances=np.append(old, new)))
        points = np.vstack([data.X, points[is_trial]])
        values = np.vstack([data.Y, values[is_trial]])
        return MixtureGP(replace(data, X=points, Y=values, outputs=outputs))


def as_variances(given: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    """Return one variance for each of `n x m` readings."""
    variances = as_array(given, name)
    rows, columns = shape
    is_one_column = columns == 1 and variances.shape == (rows,)
    has_shape = variances.shape == shape or is_one_column
    if not has_shape or (variances < 0).any():
        raise ValueError(f"{name} must hold {rows} x {columns} variances, none below zero.")
    return variances.reshape(shape)


def _transformed(transform: Callable[..., Any], posterior: GPyTorchPosterior, X: Tensor) -> Any:
    """Older releases of BoTorch give a transform no `X`."""
    forward = getattr(transform, "forward", transform)
    if "X" in inspect.signature(forward).parameters:
        return transform(posterior, X=X)
    return transform(posterior)


def _moments(
    forecast: OutputForecast, carrier: Tensor, shape: torch.Size
) -> tuple[Tensor, Tensor, float]:
    """Return the `... x q` mean, the covariance and the noise's variance, in the user's units."""
    model = forecast.model
    warp = model.warp
    q = shape[-1]
    part = int(model.headrooms.argmin())  # Of two bounds, the nearer one sets the scale.
    mixture = model.mixtures[part]
    at = _Batches.of(forecast.features[part])
    if model.prior is None:
        at = at._replace(points=at.points + carrier)
    warped_mean, warped_covariance = _warped_moments(mixture, at, q)

    if model.prior is None:  # The warp is linear, and keeps the gradient.
        mean = warp.origin + warp.scale * warped_mean
        slopes = torch.full_like(warped_mean, warp.scale)
    else:
        values = warp.back(warped_mean.numpy())
        mean = torch.from_numpy(values)
        slopes = torch.from_numpy(1 / warp.slope(values))
    covariance = _rescaled(warped_covariance, slopes)

    unit = float(model.headrooms[part] / warp.slope(warp.back(0.0)))
    noise = torch.from_numpy(mixture.hyperparameters.noise)
    noise_variance = unit**2 * float((noise**2).mean())
    return mean.reshape(shape), covariance.reshape(*shape, q), noise_variance


def _warped_moments(mixture: Mixture, at: _Batches, q: int) -> tuple[Tensor, Tensor]:
    """Return the mixture's `b x q` mean and `b x q x q` covariance, given one batch of `b q`.

    The covariance is the mean of the samples' covariances, plus the covariance of their medians.
    Each sample's bend is taken as straight around its median.
    """
    bend = torch.from_numpy(mixture.hyperparameters.bend)[:, None, None]
    chol_inv = torch.from_numpy(mixture.chol_inv)
    whitened_readings = torch.from_numpy(mixture.whitened_readings)
    seen = _Batches.of(mixture.observations.features)
    batches = at.split(q)

    cross = _prior_covariance(mixture, at, seen)[:, 0]
    whitened_cross = cross @ chol_inv.mT
    bent_means = whitened_cross @ whitened_readings[..., None]
    bent_means = bent_means.reshape(len(bend), -1, q)
    whitened_cross = whitened_cross.reshape(*bent_means.shape, -1)
    prior = _prior_covariance(mixture, batches, batches)
    jitter = torch.diag_embed(JITTER * prior.diagonal(dim1=-2, dim2=-1))
    bent_covariances = prior + jitter - whitened_cross @ whitened_cross.mT

    exponents = (bend * bent_means).clamp(max=LARGEST_EXPONENT)
    rises = torch.expm1(exponents)
    medians = batches.mean + rises / bend
    slopes = 1 + rises
    mean = medians.mean(dim=0)
    within_samples = _rescaled(bent_covariances, slopes)
    between_samples = (medians - mean)[..., None] * (medians - mean)[..., None, :]
    covariance = (within_samples + between_samples).mean(dim=0)
    return mean, (covariance + covariance.mT) / 2


def _prior_covariance(mixture: Mixture, first: _Batches, second: _Batches) -> Tensor:
    """Return the `c x b x q x q'` prior covariances of `z`."""
    hyper = mixture.hyperparameters
    lengthscales = torch.from_numpy(hyper.lengthscales)[:, None, None]
    amplitude = torch.from_numpy(hyper.amplitude)[:, None, None, None]
    rough = torch.from_numpy(hyper.rough)[:, None, None, None]
    scale = torch.from_numpy(hyper.basis_scale)[:, None, None, None]
    # The faster form, by a matrix product, loses half the digits of short distances.
    distances = torch.cdist(
        first.points / lengthscales,
        second.points / lengthscales,
        compute_mode="donot_use_mm_for_euclid_dist",
    )
    amplitudes = first.amplitude[..., None] * second.amplitude[:, None]
    correlations = matern(distances, torch.exp, rough)
    shared = scale**2 * (first.basis @ second.basis.mT)
    return amplitude**2 * amplitudes * correlations + shared


def _rescaled(covariance: Tensor, factors: Tensor) -> Tensor:
    """Return the `... x q x q` covariance of variables that are multiplied by `... x q` factors."""
    return covariance * factors[..., None] * factors[..., None, :]

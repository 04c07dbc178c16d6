"""A user's BoTorch model: its input columns, and its exact float64 posterior."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sized
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchError
from botorch.models import ModelListGP, MultiTaskGP
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_safeslope.checks import Array, as_count, as_number
from botorch_safeslope.errors import UnsupportedModelError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.internals import exact_solves

_JITTER = 1e-9  # As a share of the largest variance. It lets a noise-free point repeat.


def checked_fixed_features(fixed_features: Mapping[int, float], width: int) -> dict[int, float]:
    """Return `{column: value}`, with the `width` columns counted from 0."""
    if not isinstance(fixed_features, Mapping):
        raise TypeError(f"fixed_features must map columns to values, got {fixed_features!r}.")
    fixed = {
        as_count(column, "A column of fixed_features", least=-width, most=width - 1) % width: (
            as_number(value, "A value of fixed_features")
        )
        for column, value in fixed_features.items()
    }
    if len(fixed) != len(fixed_features):
        raise ValueError(f"fixed_features names a column twice: {dict(fixed_features)}.")
    return fixed


def floating_tensors(module: torch.nn.Module) -> list[Tensor]:
    """Return a module's training inputs, parameters and buffers, in that order."""
    inputs = [x for part in module.modules() for x in getattr(part, "train_inputs", None) or ()]
    tensors = [*inputs, *module.parameters(), *module.buffers()]
    return [t for t in tensors if isinstance(t, Tensor) and t.is_floating_point()]


def like_model(values: Array, module: torch.nn.Module) -> Tensor:
    """Return values in a model's dtype and on its device; without tensors, float64 on the CPU."""
    tensor = torch.from_numpy(values)
    own = floating_tensors(module)
    return tensor.to(own[0]) if own else tensor


def device_of_model(module: torch.nn.Module) -> torch.device:
    """Return the device that `like_model` puts values on."""
    return like_model(np.empty(0), module).device


class InputColumns:
    """Places a grid's `d` coordinates among a model's fixed input columns."""

    def __init__(self, model: Model, dim: int, fixed_features: Mapping[int, float] | None) -> None:
        if fixed_features is None:
            fixed_features = {-1: model.num_levels - 1} if isinstance(model, AR1GP) else {}
        self.width = width = dim + len(fixed_features if isinstance(fixed_features, Sized) else ())
        self._fixed = checked_fixed_features(fixed_features, width)
        self._free = [column for column in range(width) if column not in self._fixed]

    def fill(self, X: Tensor) -> Tensor:
        """Turn `... x d` grid points into the model's inputs."""
        if not self._fixed:
            return X
        inputs = X.new_empty(*X.shape[:-1], self.width)
        inputs[..., self._free] = X
        for column, value in self._fixed.items():
            inputs[..., column] = value
        return inputs

    def at_fixed(self, inputs: Array) -> tuple[Array, Array]:
        """Say which of `n x width` inputs have the fixed values, and return their grid points."""
        fixed = inputs[:, list(self._fixed)]
        is_equal = np.isclose(fixed, list(self._fixed.values()), rtol=1e-6, atol=1e-9)
        rows = np.asarray(is_equal.all(axis=1))
        return rows, inputs[rows][:, self._free]


class ExactPosterior:
    """The noise-free posterior of one output of a model, at blocks of `d`-dimensional points.

    Attributes:
        model: The user's, or a float64 copy of it.
        transform: Its `posterior_transform`.
    """

    def __init__(
        self,
        model: Model,
        dim: int,
        fixed_features: Mapping[int, float] | None,
        transform: PosteriorTransform | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise UnsupportedModelError(
                f"model must be a BoTorch Gaussian process, got {type(model).__name__}."
            )
        if not isinstance(transform, PosteriorTransform | None):
            raise TypeError(
                f"posterior_transform must be a BoTorch PosteriorTransform, got {transform!r:.80}."
            )
        if isinstance(model, ModelListGP) and len(model.models) == 1:
            model = model.models[0]
        self.columns = InputColumns(model, dim, fixed_features)
        for module in model.modules():
            # The caches may come from iterative solves, which can be off by several sd.
            if isinstance(module, ExactGP):
                module.prediction_strategy = None
        self.device = device_of_model(model)
        if any(tensor.dtype != torch.float64 for tensor in floating_tensors(model)):
            # In float32 the variance of a difference goes negative.
            model = _in_float64(model)
        self.model = model
        self.transform = None if transform is None else _in_float64(transform).to(self.device)

    def __call__(self, points: Array, *, with_noise: bool = False) -> tuple[Array, Array]:
        """Return the `... x n` means and the `... x n x n` covariance at `... x n x d` points."""
        options: dict[str, Any] = {}
        if with_noise:
            options["observation_noise"] = True
        if self.transform is not None:
            options["posterior_transform"] = self.transform
        with torch.no_grad(), exact_solves(), gpytorch.settings.skip_posterior_variances(False):
            try:
                posterior = self.model.posterior(self.inputs(points), **options)
            except (RuntimeError, IndexError, ValueError, BotorchError) as error:
                self._check_width(error)
                raise
            self._check_gaussian(posterior, (*points.shape[:-1], 1))
            mean = posterior.distribution.mean.cpu().numpy()
            covariance = posterior.distribution.covariance_matrix.cpu().numpy()
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise ValueError(
                "model has a posterior with NaN or inf, so nothing can be certified. "
                "Check its training data and its hyperparameters."
            )
        return mean.reshape(points.shape[:-1]), covariance

    def inputs(self, points: Array) -> Tensor:
        """Return the model's inputs at `... x d` points."""
        return self.columns.fill(torch.as_tensor(points, device=self.device))

    def shares_left(self, batches: Array, pending: Array) -> Array:
        """Return `b x q`: each point's sd once some readings are in, over its sd now.

        Those are the readings at `p x d` pending points, and at the points before it in its own
        batch. The squared diagonal of the readings' Cholesky factor holds what is left of each
        one's variance, noise included.
        """
        pending_of_each = np.tile(pending, (len(batches), 1, 1))
        points = np.concatenate([pending_of_each, batches], axis=1)
        variances = self(points)[1].diagonal(axis1=1, axis2=2)
        noisy = self(points, with_noise=True)[1]
        noisy = noisy + _JITTER * max(noisy.max(), 1e-300) * np.eye(points.shape[1])
        noise = noisy.diagonal(axis1=1, axis2=2) - variances
        left = np.linalg.cholesky(noisy).diagonal(axis1=1, axis2=2) ** 2 - noise
        shares = np.sqrt(np.clip(left / np.maximum(variances, 1e-300), 0, 1))
        return shares[:, len(pending) :]

    def _check_width(self, cause: Exception) -> None:
        inputs = getattr(self.model, "train_inputs", None)
        if inputs and isinstance(inputs[0], Tensor) and inputs[0].shape[-1] != self.columns.width:
            raise ValueError(
                f"model takes {inputs[0].shape[-1]} input columns, but the grid and "
                f"fixed_features give {self.columns.width}. Pass fixed_features="
                "{column: value} for a task or fidelity column."
            ) from cause

    def _check_gaussian(self, posterior: object, shape: tuple[int, ...]) -> None:
        if isinstance(posterior, GaussianMixturePosterior):
            reason = "is fully Bayesian, so its posterior is a mixture. Use a fitted GP"
        elif not isinstance(posterior, GPyTorchPosterior):
            reason = (
                f"has a {type(posterior).__name__}, which is not Gaussian. In place of an outcome "
                "transform such as Log, transform the data and the threshold yourself"
            )
        elif posterior.mean.shape != shape and isinstance(self.model, MultiTaskGP):
            reason = "has several tasks. To choose a task, pass fixed_features={task_column: task}"
        elif posterior.mean.shape != shape:
            reason = (
                f"has several outputs or batches (mean of shape {tuple(posterior.mean.shape)}). "
                "Give one output, by model.subset_output([0]) or a posterior_transform, and each "
                "other bounded one as a SafetyConstraint; or pass guard=SafeGuard(...) to "
                "optimize_safe with any BoTorch acquisition"
            )
        else:
            return
        raise UnsupportedModelError(f"model is unsupported: it {reason}.")


def _in_float64(module: Any) -> Any:
    return copy.deepcopy(module).double()

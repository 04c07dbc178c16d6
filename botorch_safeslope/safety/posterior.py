"""Exact float64 posteriors of a user's BoTorch model, or a reason why it cannot be used."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sized

import gpytorch
import numpy as np
import torch
from botorch.exceptions import BotorchError
from botorch.models import ModelListGP, MultiTaskGP
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from torch import Tensor

from botorch_safeslope.checks import Array, as_count, as_number
from botorch_safeslope.errors import UnsupportedModelError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.exact import exact_solves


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


def device_of(module: torch.nn.Module) -> torch.device:
    """Return where a model's tensors are."""
    return next((tensor.device for tensor in floating_tensors(module)), torch.device("cpu"))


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


class ExactPosterior:
    """The noise-free posterior of one output of a model, at blocks of `d`-dimensional points."""

    def __init__(self, model: Model, dim: int, fixed_features: Mapping[int, float] | None) -> None:
        if not isinstance(model, Model):
            raise UnsupportedModelError(
                f"model must be a BoTorch Gaussian process, got {type(model).__name__}."
            )
        if isinstance(model, ModelListGP) and len(model.models) == 1:
            model = model.models[0]
        self._columns = InputColumns(model, dim, fixed_features)
        for module in model.modules():
            # The caches may come from iterative solves, which can be off by several sd.
            if isinstance(module, gpytorch.models.ExactGP):
                module.prediction_strategy = None
        self._device = device_of(model)
        self.has_gradients = any(parameter.grad is not None for parameter in model.parameters())
        if any(tensor.dtype != torch.float64 for tensor in floating_tensors(model)):
            # In float32 the variance of a difference goes negative.
            model = copy.deepcopy(model).double()
        self.model = model

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the `n` means and the `n x n` covariance at `n x d` points."""
        X = self._columns.fill(torch.as_tensor(points, device=self._device))
        with (
            torch.no_grad(),
            exact_solves(),
            gpytorch.settings.skip_posterior_variances(False),
        ):
            try:
                posterior = self.model.posterior(X)
            except (RuntimeError, IndexError, ValueError, BotorchError) as error:
                self._check_width(error)
                raise
            self._check_gaussian(posterior, len(points))
            mean = posterior.distribution.mean.reshape(-1).cpu().numpy()
            covariance = posterior.distribution.covariance_matrix.cpu().numpy()
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise ValueError(
                "model has a posterior with NaN or inf, so nothing can be certified. "
                "Check its training data and its hyperparameters."
            )
        return mean, covariance

    def _check_width(self, cause: Exception) -> None:
        inputs = getattr(self.model, "train_inputs", None)
        if inputs and isinstance(inputs[0], Tensor) and inputs[0].shape[-1] != self._columns.width:
            raise ValueError(
                f"model takes {inputs[0].shape[-1]} input columns, but the grid and "
                f"fixed_features give {self._columns.width}. Pass fixed_features="
                "{column: value} for a task or fidelity column."
            ) from cause

    def _check_gaussian(self, posterior: object, count: int) -> None:
        if isinstance(posterior, GaussianMixturePosterior):
            reason = "is fully Bayesian, so its posterior is a mixture. Use a fitted GP"
        elif not isinstance(posterior, GPyTorchPosterior):
            reason = (
                f"has a {type(posterior).__name__}, which is not Gaussian. In place of an outcome "
                "transform such as Log, transform the data and the threshold yourself"
            )
        elif posterior.mean.shape != (count, 1) and isinstance(self.model, MultiTaskGP):
            reason = "has several tasks. To choose a task, pass fixed_features={task_column: task}"
        elif posterior.mean.shape != (count, 1):
            reason = (
                f"has several outputs or batches (mean of shape {tuple(posterior.mean.shape)}). "
                "Give one output, such as model.subset_output([0]), and each other bounded one "
                "as a SafetyConstraint; or pass guard=SafeGuard(...) to optimize_safe with any "
                "BoTorch acquisition"
            )
        else:
            return
        raise UnsupportedModelError(f"model is unsupported: it {reason}.")

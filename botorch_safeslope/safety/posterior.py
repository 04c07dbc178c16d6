"""A user's BoTorch model: its exact float64 posterior, and why it may not be fit to certify."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sized

import gpytorch
import numpy as np
import torch
from botorch.exceptions import BotorchError
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.outcome import Standardize
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_safeslope.checks import Array, as_count, as_number
from botorch_safeslope.errors import UnsupportedModelError, warn
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.internals import exact_solves, untransformed_inputs

# A point this share of an axis beyond every reading is far from the data.
_FAR = 0.2
_MAX_PROBES = 200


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
            if isinstance(module, ExactGP):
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
        with torch.no_grad(), exact_solves(), gpytorch.settings.skip_posterior_variances(False):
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


def warn_if_reckless(
    posterior: ExactPosterior, box: Array, sign: float, multiplier: float, limit: float
) -> None:
    """Warn if points far from the data have `sign * mean + multiplier * sd <= limit`.

    `box` is `2 x d`. Only a model that is scaled or fitted to its readings is blamed: a prior set
    by hand, or one that a simulator or another task informs, may rightly know such points. An
    `AR1GP` is blamed if its error is fitted; only its top level counts as data.
    """
    model, scaler = posterior.model, _scaler(posterior.model)
    cure = "Keep it"
    if isinstance(model, AR1GP):
        cure = "Take the error from the simulator with AR1GP.from_simulator, or keep the model"
        fitted = bool(list(model.covar_module.kernels.parameters())) and (
            posterior.has_gradients or bool(model.covar_module.is_fitted)
        )
    else:
        # A fit leaves gradients behind. A copy loses them, but keeps the mean that the fit moved.
        fitted = (
            isinstance(model, SingleTaskGP)
            and type(model.mean_module) in (ConstantMean, ZeroMean)
            and model.train_inputs[0].shape[1:] == (box.shape[1],)
            and (posterior.has_gradients or bool(getattr(model.mean_module, "constant", 0)))
        )
    cause = ""
    if scaler is not None or (fitted and not hasattr(model, "outcome_transform")):
        mean, sd = _prior(model, scaler)
        if sign * mean + multiplier * sd <= limit:
            cause = "The model's fitted prior lies wholly on the safe side"
            if scaler is not None:
                cause = "The model's Standardize transform took its scale from a few safe values"
    if not cause and fitted and len(probes := _far_points(model, box)):
        means, covariance = posterior(probes)
        if (sign * means + multiplier * np.sqrt(covariance.diagonal().clip(0)) <= limit).any():
            cause = "The model's lengthscales reach well beyond its readings"
            if isinstance(model, AR1GP):
                cause = "The model's error between levels was fitted to a few readings"
    if cause:
        warn(
            f"{cause}, so points far from all readings look safe. Any model that is scaled or "
            f"fitted to safe readings can do this, even with outcome_transform=None. {cure} for "
            "choosing, and let a SafeGuard certify: optimize_safe(acqf, guard=SafeGuard(...))."
        )


def _scaler(model: torch.nn.Module) -> Standardize | None:
    transform = getattr(model, "outcome_transform", None)
    parts = transform.values() if isinstance(transform, torch.nn.ModuleDict) else [transform]
    return next((p for p in parts if isinstance(p, Standardize) and p.means.numel() == 1), None)


def _prior(model: torch.nn.Module, scaler: Standardize | None) -> tuple[float, float]:
    """Return the prior's mean and standard deviation, in the outcome's units."""
    mean, sd = 0.0, 1.0
    if isinstance(model, ExactGP):
        with torch.no_grad():
            row = model.eval().train_inputs[0][-1:].clone()
            if isinstance(model, AR1GP):
                row[..., -1] = model.num_levels - 1
            prior = model.forward(row)
            mean, sd = float(prior.mean), float(prior.stddev)
    if scaler is None:
        return mean, sd
    return float(scaler.means + scaler.stdvs * mean), float(scaler.stdvs * sd)


def _far_points(model: SingleTaskGP, box: Array) -> Array:
    """Return the outermost readings moved out along each axis, and far points of lower levels."""
    X = untransformed_inputs(model).detach().cpu().numpy()
    cheap, reach = X[:0], _FAR * (box[1] - box[0])
    if isinstance(model, AR1GP):
        is_top = X[:, -1] == model.num_levels - 1
        X, cheap = X[is_top, :-1], X[~is_top, :-1]
    if X.shape[1] != len(reach):
        return box[:0]
    low, high = X.min(axis=0, initial=np.inf), X.max(axis=0, initial=-np.inf)
    points = cheap[((cheap < low - reach) | (cheap > high + reach)).any(axis=1)]
    points = points[:: len(points) // _MAX_PROBES + 1]
    if len(X):
        shifts = np.diag(reach)
        moved = np.vstack([X[X.argmin(axis=0)] - shifts, X[X.argmax(axis=0)] + shifts])
        points = np.vstack([points, moved[np.tile(reach > 0, 2)]])
    return points[(points == points.clip(*box)).all(axis=1)]

"""Any exact GP's prior, in the form that the quick posterior takes."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.models.transforms.outcome import Standardize
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.models.internals import GaussianLikelihoodBase, training_noise


class PriorOfModel:
    """The prior of `f = offset + scale g`, where `g` is a GP's own output, before `Standardize`.

    A point's features are its mean, its variance and then the model's transformed inputs.
    """

    def __init__(self, posterior: ExactPosterior) -> None:
        self._posterior = posterior
        self._model: Any = posterior.model.eval()
        scaler = getattr(self._model, "outcome_transform", None)
        self._offset = 0.0 if scaler is None else float(scaler.means)
        self._scale = 1.0 if scaler is None else float(scaler.stdvs)

    @staticmethod
    def serves(posterior: ExactPosterior) -> bool:
        """Say whether it is one exact GP with Gaussian noise, whose output is at most scaled."""
        model: Any = posterior.model
        if posterior.transform is not None or not isinstance(model, ExactGP):
            return False
        if model.train_inputs is None or model.train_targets.ndim != 1:
            return False
        if model.train_inputs[0].shape[-1] != posterior.columns.width:
            return False  # A MultiTaskGP adds its task column in `posterior`.
        scaler = getattr(model, "outcome_transform", None)
        is_scaled_at_most = scaler is None or type(scaler) is Standardize
        kinds = GaussianLikelihoodBase | FixedNoiseGaussianLikelihood
        return is_scaled_at_most and isinstance(model.likelihood, kinds)

    @torch.no_grad()
    def readings(self) -> tuple[Array, Array, Array]:
        """Return the features, the values and the noise variances of the `n` training rows."""
        X = self._model.train_inputs[0]
        noise = training_noise(self._model.likelihood, X.shape[:-1], [X])
        values = self._offset + self._scale * as_array(self._model.train_targets, "model")
        return self._describe(X), values, self._scale**2 * as_array(noise, "model")

    @torch.no_grad()
    def features(self, points: Array) -> Array:
        """Return one row for each of `n x d` points."""
        return self._describe(self._model.transform_inputs(self._posterior.inputs(points)))

    @torch.no_grad()
    def covariance(self, first: Array, second: Array) -> Array:
        """Return the `n x n'` covariance between two stacks of features."""
        joint = self._model.forward(self._inputs(np.vstack([first, second])))
        cross = joint.lazy_covariance_matrix[: len(first), len(first) :].to_dense()
        return cross.mul_(self._scale**2).cpu().numpy()

    @torch.no_grad()
    def paired_covariance(self, first: Array, second: Array) -> Array:
        """Return the covariance of each row of `first` with the same row of `second`."""
        if not len(first):
            return np.empty(0)
        pairs = self._model.forward(self._inputs(np.stack([first, second], axis=1)))
        return self._scale**2 * pairs.covariance_matrix[:, 0, 1].cpu().numpy()

    def variance(self, features: Array) -> Array:
        """Return the prior variance of each row."""
        return features[:, 1]

    def _describe(self, X: Tensor) -> Array:
        prior = self._model.forward(X)
        mean = self._offset + self._scale * prior.mean
        variance = self._scale**2 * prior.lazy_covariance_matrix.diagonal()
        return torch.column_stack([mean, variance, X]).cpu().numpy()

    def _inputs(self, features: Array) -> Tensor:
        return torch.as_tensor(features[..., 2:], device=self._posterior.device)

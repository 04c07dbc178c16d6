"""Every private name of BoTorch and GPyTorch that the package relies on.

They may change in any release of those libraries, so check this file before raising their bounds.
"""

from __future__ import annotations

from typing import Any

import torch
from botorch.models import SingleTaskGP
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor


def clear_cache(model: ExactGP) -> None:
    """Make a model factorise its covariance again at the next prediction."""
    model._clear_cache()


def untransformed_inputs(model: SingleTaskGP) -> Tensor:
    """Return the training inputs as they were given, whatever the model's mode."""
    return model._original_train_inputs if model._has_transformed_inputs else model.train_inputs[0]


def training_noise(likelihood: Any, shape: torch.Size, inputs: Any) -> Tensor:
    """Return the noise variances of the training rows."""
    return likelihood._shaped_noise_covar(shape, inputs).diagonal()


class DiagonalLikelihood(_GaussianLikelihoodBase):
    """Independent Gaussian noise, whose variances a subclass gives."""

    def variances(self, params: tuple[Any, ...], noise: Tensor | None) -> Tensor:
        """Return `... x n` variances, from what the likelihood was called with."""
        raise NotImplementedError

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        return DiagLinearOperator(self.variances(params, noise))


class RowNoiseGP(SingleTaskGP):
    """A GP whose likelihood has `noise_at(X)` for new readings and `row_noise` for the old."""

    def _apply_noise(
        self, X: Tensor, mvn: MultivariateNormal, observation_noise: bool | Tensor = False
    ) -> MultivariateNormal:
        if observation_noise is True:
            observation_noise = self.likelihood.noise_at(X).unsqueeze(-1)
        return super()._apply_noise(X, mvn, observation_noise)

    # `load_state_dict` rescales the data through these two when it replaces an outcome transform.
    def _extract_targets_and_noise(self) -> tuple[Tensor, Tensor | None]:
        row_noise = self.likelihood.row_noise
        known = None if row_noise.isnan().all() else row_noise.unsqueeze(-1)
        return self.train_targets.unsqueeze(-1), known

    def _restore_targets_and_noise(self, Y: Tensor, Yvar: Tensor | None, strict: bool) -> None:
        if Yvar is not None:
            self.likelihood.row_noise = Yvar.squeeze(-1)
        self.set_train_data(targets=Y.squeeze(-1), strict=strict)

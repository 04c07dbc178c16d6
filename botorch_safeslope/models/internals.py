"""Every private name of BoTorch and GPyTorch that the package relies on.

They may change in any release of those libraries, so check this file before raising their bounds.
"""

from __future__ import annotations

from typing import Any

import torch
from botorch import fit
from botorch.models import SingleTaskGP
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood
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


def fit_by_optimizer(mll: Any, **options: Any) -> Any:
    """Do what `fit_gpytorch_mll` does for a model without `custom_fit`."""
    types = (object, object) if hasattr(fit, "FitGPyTorchMLL") else ()
    return fit._fit_fallback(mll, *types, **options)


class DiagonalLikelihood(_GaussianLikelihoodBase):
    """Independent Gaussian noise, whose variances a subclass gives."""

    def __init__(self) -> None:
        super().__init__(noise_covar=None)
        del self.noise_covar  # it would hide the method

    def variances(self, params: tuple[Any, ...], count: int, noise: Tensor | None) -> Tensor:
        """Return `... x count` variances, from what the likelihood was called with."""
        raise NotImplementedError

    def noise_covar(
        self, *params: Any, shape: torch.Size, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        """Return the `... x n x n` covariance of the noise."""
        return DiagLinearOperator(self.variances(params, shape[-1], noise))


class RowNoiseGP(SingleTaskGP):
    """A GP whose likelihood has `noise_at(X)` for new readings and `row_noise` for the old."""

    _subset_batch_dict: Any = {}  # noqa: RUF012  # `subset_output` needs it, even for one output

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # Release 0.1.0 saved the constants of its priors, and not whether it was fitted.
        if (flag := f"{prefix}covar_module.is_fitted") not in state:
            own = self.state_dict(prefix=prefix)
            for key in state.keys() - own.keys():
                if key.startswith(prefix) and "_prior." in key:
                    del state[key]
            state[flag] = state.get(f"{prefix}mean_module.constants", own[flag]).any()
        super()._load_from_state_dict(state, prefix, *args)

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


if hasattr(fit, "FitGPyTorchMLL"):  # BoTorch 0.17 dispatches on types, and knows no `custom_fit`
    fit.FitGPyTorchMLL.add(
        (ExactMarginalLogLikelihood, object, RowNoiseGP),
        lambda mll, *_, **options: mll.model.custom_fit(mll, **options),
    )

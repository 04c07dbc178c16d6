"""What the package relies on inside BoTorch and GPyTorch: their private names, and their solvers.

These may change in any release of those libraries, so check this file before raising their bounds.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from botorch import fit
from botorch.models import SingleTaskGP
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

GaussianLikelihoodBase = _GaussianLikelihoodBase


@contextmanager
def exact_solves() -> Iterator[None]:
    """Use Cholesky factors at any size; iterative solves can be off by several sd."""
    with settings.fast_computations(False, False, False), settings.max_cholesky_size(sys.maxsize):
        yield


def untransformed_inputs(model: SingleTaskGP) -> Tensor:
    """Return the training inputs as they were given, whatever the model's mode."""
    is_transformed = getattr(model, "_has_transformed_inputs", False)
    return model._original_train_inputs if is_transformed else model.train_inputs[0]


def untie_from_hooks(model: Module) -> None:
    """Let a new model be freed with its last reference, and not by a later garbage collection.

    Each GPyTorch module holds a bound method of its own as a hook. Torch can bind it weakly.
    """
    for module in model.modules():
        if isinstance(module, Module):
            module._load_state_dict_pre_hooks.clear()
            hook = Module._load_state_hook_ignore_shapes
            module._register_load_state_dict_pre_hook(hook, with_module=True)


def output_tasks(model: Any) -> tuple[int, list[int]]:
    """Return a `MultiTaskGP`'s task column, and the tasks that it predicts without that column."""
    return model._task_feature, model._output_tasks


def pending_points(acqf: Any) -> Tensor | None:
    """Return an acquisition's pending points. Noisy EI keeps them at the end of its baseline."""
    pending = getattr(acqf, "X_pending", None)
    baseline = getattr(acqf, "_X_baseline", None)
    if pending is None and baseline is not None and acqf.X_baseline.shape != baseline.shape:
        return acqf.X_baseline[..., baseline.shape[-2] :, :]
    return pending


def training_noise(likelihood: Any, shape: torch.Size, inputs: Any) -> Tensor:
    """Return the noise variances of the training rows."""
    return likelihood._shaped_noise_covar(shape, inputs).diagonal()


def fit_by_optimizer(mll: Any, **options: Any) -> Any:
    """Do what `fit_gpytorch_mll` does for a model without `custom_fit`."""
    types = (object, object) if hasattr(fit, "FitGPyTorchMLL") else ()
    return fit._fit_fallback(mll, *types, **options)


@contextmanager
def constraints_as_bounds(model: RowNoiseGP) -> Iterator[None]:
    """Make BoTorch's optimisers keep `rho`, the constants and the log noise in their constraints.

    They leave a constraint that has a transform to its module, and these three apply none.
    """
    rules = [
        model.covar_module.constraint_for_parameter_name("raw_rho"),
        model.mean_module.constraint_for_parameter_name("constants"),
        model.likelihood.constraint_for_parameter_name("log_noise"),
    ]
    transforms = {rule: rule._transform for rule in rules if rule is not None}
    try:
        for rule in transforms:
            rule._transform = None
        yield
    finally:
        for rule, transform in transforms.items():
            rule._transform = transform


class RowNoiseGP(SingleTaskGP):
    """A GP whose likelihood has `noise_at(X)` for new readings and `row_noise` for the old."""

    _subset_batch_dict: Any = {}  # noqa: RUF012  # `subset_output` needs it, even for one output
    _is_fittable = True

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # Release 0.1.0 saved the constants of its priors, and not whether it was fitted.
        flag = f"{prefix}covar_module.is_fitted"
        if flag not in state:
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

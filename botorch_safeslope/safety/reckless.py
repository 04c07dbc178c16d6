"""Notice a user's model that calls points safe on no evidence."""

from __future__ import annotations

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import Standardize
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import warn
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.internals import untransformed_inputs
from botorch_safeslope.safety.posterior import ExactPosterior

# A point this share of an axis beyond every reading is far from the data.
_FAR = 0.2
_MAX_PROBES = 200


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

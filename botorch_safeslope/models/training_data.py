"""Reads the readings back out of a user's BoTorch model, in the user's own units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList, MultiTaskGP, SingleTaskVariationalGP
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.models.internals import RowNoiseGP, output_tasks, untransformed_inputs
from botorch_safeslope.models.mixture_gp import MixtureGP

SCALING_CURE = (
    "Train the model on the unscaled points, with input_transform=Normalize(d, bounds=bounds)."
)
# As a share of a side. Inputs are often scaled in float32.
_SAME = 1e-6


class TrainingData(NamedTuple):
    """`n` readings of one quantity.

    Attributes:
        inputs: `n x width`, before any input transform.
        values: The `n` readings, before any outcome transform.
        variances: Their `n` noise variances if the user gave them, else NaN.
    """

    inputs: Array
    values: Array
    variances: Array


def training_data(model: Any, width: int, posterior_transform: Any = None) -> TrainingData | None:
    """Return the readings of what the model predicts from `width` columns, if they can be read.

    With a `ScalarizedPosteriorTransform` that is `offset + sum_j weights_j y_j`.
    """
    outputs = _outputs(model, width)
    if posterior_transform is None:
        return outputs[0] if len(outputs) == 1 else None
    if not isinstance(posterior_transform, ScalarizedPosteriorTransform):
        return None
    weights = as_array(posterior_transform.weights, "posterior_transform.weights")
    if len(weights) != len(outputs) or not weights.any():
        return None
    values: Any = float(posterior_transform.offset)
    variances: Any = 0.0
    inputs = None
    for column in np.flatnonzero(weights):
        output = outputs[column]
        if output is None:
            return None
        if inputs is not None and not np.array_equal(inputs, output.inputs):
            return None
        inputs = output.inputs
        values = values + weights[column] * output.values
        variances = variances + weights[column] ** 2 * output.variances
    assert inputs is not None
    return TrainingData(inputs, values, variances)


def in_unit_cube(points: Array) -> Array:
    """Say which of `n x d` points lie from 0 to 1 in every column."""
    return np.asarray((np.abs(points - 0.5) <= 0.5 + _SAME).all(axis=1))


def holds_scaled(inputs: Array, points: Array, bounds: Array) -> bool:
    """Say whether a model's inputs hold some of `k x d` points, but only scaled to the unit cube.

    `bounds` is the `2 x d` box that they would have been scaled from.
    """
    low, high = bounds
    sides = np.where(low < high, high - low, 1.0)
    scaled = (points - low) / sides
    is_plain = cdist((inputs - low) / sides, scaled, "chebyshev") <= _SAME
    is_scaled = cdist(inputs, scaled, "chebyshev") <= _SAME
    return bool(in_unit_cube(inputs).all() and is_scaled.any() and not is_plain.any())


def require_units_of_seeds(inputs: Array, seeds: Array, bounds: Array, step: int) -> None:
    """Raise if a model's `n x d` inputs were scaled by hand, and a search's seeds were not."""
    # Scaling by other bounds shows once a step has passed, and still nothing is near a seed.
    is_apart = len(inputs) > 0 and in_unit_cube(inputs).all() and not in_unit_cube(seeds).any()
    if holds_scaled(inputs, seeds, bounds) or (step > 0 and is_apart):
        raise ValueError(
            "The model's inputs seem scaled to the unit cube: all lie in it, and none is a seed. "
            f"But the search is in the units of {bounds.tolist()!s:.200}. {SCALING_CURE} If they "
            "are not scaled, add a reading at a seed."
        )


def _outputs(model: Any, width: int) -> list[TrainingData | None]:
    """Return the readings of each output."""
    if isinstance(model, ModelList):
        return [output for part in model.models for output in _outputs(part, width)]
    if isinstance(model, MixtureGP):
        X, Y = model._readings()
        return [TrainingData(X, column, np.full(len(X), np.nan)) for column in Y.T]
    if isinstance(model, SingleTaskVariationalGP):
        return _of_variational_gp(model)
    if isinstance(model, MultiTaskGP) and model.train_inputs[0].shape[-1] == width + 1:
        return _of_tasks(model)
    if isinstance(model, ExactGP) and model.train_inputs is not None:
        return _of_gp(model, untransformed_inputs(model), model.train_targets)
    return [None]


def _of_tasks(model: MultiTaskGP) -> list[TrainingData | None]:
    """Asked without its task column, a `MultiTaskGP` has one output for each task."""
    (data,) = _of_gp(model, untransformed_inputs(model), model.train_targets)
    if data is None:
        return [None]
    column, tasks = output_tasks(model)
    points = np.delete(data.inputs, column, axis=1)
    groups = [data.inputs[:, column] == task for task in tasks]
    return [TrainingData(points[rows], data.values[rows], data.variances[rows]) for rows in groups]


@torch.no_grad()
def _of_variational_gp(model: SingleTaskVariationalGP) -> list[TrainingData | None]:
    """It keeps its inputs only as they are after the transform."""
    X = model.model.train_inputs[0]
    if hasattr(model, "input_transform"):
        try:
            X = model.input_transform.untransform(X)
        except NotImplementedError:
            return [None]
    return _of_gp(model, X, model.model.train_targets)


@torch.no_grad()
def _of_gp(model: Any, X: torch.Tensor, targets: torch.Tensor) -> list[TrainingData | None]:
    """BoTorch keeps `m` outputs as a batch: `m x n x width` inputs and `m x n` targets."""
    count = X.shape[-2]
    if targets.shape[-1] != count or targets.numel() not in (count, count * model.num_outputs):
        return [None]
    X = X.reshape(-1, *X.shape[-2:])[0]
    Y = targets.reshape(-1, count).T
    variances = _given_variances(model, X).to(Y).expand(Y.T.shape).T
    if hasattr(model, "outcome_transform"):
        Y, variances = model.outcome_transform.untransform(Y, variances, X=X)
    inputs = as_array(X, "The model's inputs")
    values = as_array(Y, "The model's targets")
    noise = as_array(variances, "The model's noise", finite=False)
    return [TrainingData(inputs, values[:, j], noise[:, j]) for j in range(values.shape[1])]


def _given_variances(model: Any, X: torch.Tensor) -> torch.Tensor:
    """A noise that was fitted is as little to be trusted as the rest of the fit."""
    likelihood = model.likelihood
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return likelihood.noise
    if isinstance(model, RowNoiseGP):
        by_level = likelihood.given_noise.masked_fill(likelihood.is_learned, torch.nan)
        by_row = likelihood.row_noise
        return torch.where(by_row.isnan(), by_level[likelihood.row_levels], by_row)
    return X.new_tensor(torch.nan)

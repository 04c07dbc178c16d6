"""Checks that a guard reads each column as the acquisition's model does."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from botorch.models import MultiTaskGP
from botorch.models.kernels import (
    CategoricalKernel,
    DownsamplingKernel,
    ExponentialDecayKernel,
    LinearTruncatedFidelityKernel,
)
from gpytorch.models import ExactGP

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.guard.feasible import Feasible
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.internals import output_tasks, untransformed_inputs
from botorch_safeslope.models.training_data import SCALING_CURE, holds_scaled
from botorch_safeslope.space.box import Box


def model_fidelities(acqf: object, box: Box) -> dict[int, Array]:
    """Return, by column, the fidelities that the model has. An `AR1GP` has whole numbers."""
    levels = {}
    for gp in _gps(acqf, box):
        if isinstance(gp, AR1GP):
            levels[box.dim - 1] = np.arange(gp.num_levels, dtype=float)
    return levels


def require_agreement(acqf: object, feasible: Feasible, trials: Array) -> None:
    """Raise unless the guard, with its `n x d` trials, knows the model's units and columns."""
    box = feasible.box
    low, high = feasible.ends
    is_constant = (low == high) & np.isclose(trials, low).all(axis=0)
    settled = {*box.targets, *box.categories, *np.flatnonzero(is_constant).tolist()}
    for gp in _gps(acqf, box):
        inputs = as_array(untransformed_inputs(gp), "The model's inputs").reshape(-1, box.dim)
        if holds_scaled(inputs, trials, np.stack([box.low, box.high])):
            raise ValueError(
                "The model's inputs are the guard's train_X, scaled to the unit cube. But acqf is "
                f"given points in the units of bounds. {SCALING_CURE}"
            )
        missing = sorted(_fidelity_columns(gp, box.dim) - settled)
        if missing:
            targets = {column: float(box.high[column]) for column in missing}
            raise ValueError(
                f"The model has a fidelity in column {missing[0]}, and the guard would take its "
                "simulations for safe trials. Give the guard the rig's fidelity, as in "
                f"target_fidelities={box.targets | targets}."
            )
        missing = sorted(_category_columns(gp, box.dim) - settled)
        if missing:
            codes = {column: np.unique(trials[:, column]).tolist() for column in missing}
            raise ValueError(
                f"The model has categories in column {missing[0]}, and the guard would interpolate "
                f"between them. Give the guard all their codes, as in cat_dims={codes!s:.200}."
            )


def _gps(acqf: object, box: Box) -> Iterator[Any]:
    """Yield the GPs in the acquisition's model that take the guard's `d` columns."""
    model = getattr(acqf, "model", None)
    if not isinstance(model, torch.nn.Module):
        return
    for part in model.modules():
        is_trained = isinstance(part, ExactGP) and part.train_inputs is not None
        if is_trained and untransformed_inputs(part).shape[-1] == box.dim:
            yield part


def _fidelity_columns(gp: Any, dim: int) -> set[int]:
    if isinstance(gp, AR1GP):
        return {dim - 1}
    columns = set()
    for kernel in gp.modules():
        if isinstance(kernel, LinearTruncatedFidelityKernel):
            columns.update(kernel.fidelity_dims)
        elif isinstance(kernel, DownsamplingKernel | ExponentialDecayKernel):
            columns.update(_active_columns(kernel, dim))
    return {column % dim for column in columns if column < dim}


def _category_columns(gp: Any, dim: int) -> set[int]:
    columns = set()
    if isinstance(gp, MultiTaskGP):
        columns.add(output_tasks(gp)[0])
    for kernel in gp.modules():
        if isinstance(kernel, CategoricalKernel):
            columns.update(_active_columns(kernel, dim))
    return {column % dim for column in columns if column < dim}


def _active_columns(kernel: Any, dim: int) -> list[int]:
    if kernel.active_dims is None:
        return list(range(dim))
    return kernel.active_dims.tolist()

"""Check the arguments of `AR1GP` and turn them into float64 tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_safeslope.checks import as_array, as_count, as_positive
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1.modules import DefaultKernel, levels_of

MAX_LEVELS = 64
MAX_ROWS = 20_000  # one dense covariance matrix then takes 3.2 GB


def as_tensor(value: Any, name: str) -> Tensor:
    """Copy finite numbers into a float64 tensor, on the device they came from."""
    device = value.device if isinstance(value, Tensor) else None
    return torch.as_tensor(as_array(value, name), device=device)


def as_column(value: Any, name: str, rows: torch.Size) -> Tensor:
    """Return `rows x 1` values; the last axis may be left out."""
    column = as_tensor(value, name)
    if column.shape not in (rows, (*rows, 1)):
        raise ValueError(
            f"{name} must have shape {(*rows, 1)}, one value for each point, "
            f"got {tuple(column.shape)}."
        )
    return column.reshape(*rows, 1)


def as_inputs(value: Any) -> Tensor:
    """Return `batch x n x (d + 1)` training inputs."""
    X = as_tensor(value, "train_X")
    if X.ndim < 2 or X.shape[-1] < 2 or X.numel() == 0:
        raise ValueError(
            "train_X must have shape n x (d + 1), with at least one row and the level in the "
            f"last column, got {tuple(X.shape)}."
        )
    if X.shape[-2] > MAX_ROWS:
        raise TooLargeError(
            f"train_X has {X.shape[-2]:,} rows and AR1GP takes at most {MAX_ROWS:,}. Thin out the "
            "cheap level, or use SimulatorGP if the simulator can be called."
        )
    return X


def stack_levels(Xs: Any, Ys: Any) -> tuple[Tensor, Tensor]:
    """Join the data of each level, adding the level column."""
    for name, value in (("Xs", Xs), ("Ys", Ys)):
        if not isinstance(value, list | tuple):
            raise TypeError(f"{name} must be a list with one entry for each level, cheapest first.")
    if len(Xs) != len(Ys):
        raise ValueError(f"Xs has {len(Xs)} levels but Ys has {len(Ys)}.")
    inputs: list[Tensor] = []
    targets = []
    for level, (points, values) in enumerate(zip(Xs, Ys, strict=True)):
        X = as_tensor(points, f"Xs[{level}]")
        if X.numel() == 0 and as_tensor(values, f"Ys[{level}]").numel() == 0:
            continue
        if X.ndim < 2:
            raise ValueError(f"Xs[{level}] must have shape n x d, got {tuple(X.shape)}.")
        targets.append(as_column(values, f"Ys[{level}]", X.shape[:-1]))
        inputs.append(torch.cat([X, torch.full_like(X[..., :1], level)], dim=-1))
        first = inputs[0].shape
        if (X.shape[:-2], X.shape[-1] + 1) != (first[:-2], first[-1]):
            raise ValueError(
                f"Xs[{level}] has shape {tuple(X.shape)}, but the levels before it have "
                f"{first[-1] - 1} columns and the batch shape {tuple(first[:-2])}."
            )
    if not inputs:
        raise ValueError("Xs holds no points; at least one level needs data.")
    return torch.cat(inputs, dim=-2), torch.cat(targets, dim=-2)


def count_levels(X: Tensor, num_levels: int | None, *per_level: Any) -> int:
    """Return `num_levels`, else the length of a per-level list, else what the data shows."""
    if num_levels is None:
        seen = int(levels_of(X, MAX_LEVELS, "train_X").max()) + 1
        num_levels = max([seen, *(len(v) for v in per_level if isinstance(v, list | tuple))])
    count = as_count(num_levels, "num_levels", most=MAX_LEVELS)
    levels_of(X, count, "train_X")
    return count


def as_level_noise(noise: Any, count: int) -> Tensor:
    """Return one variance for each level, NaN where it is to be learned."""
    if not isinstance(noise, list | tuple):
        noise = None if noise is None else as_array(noise, "noise").tolist()
        noise = noise if isinstance(noise, list) else [noise] * count
    if len(noise) != count:
        raise ValueError(f"noise must have one entry for each of {count} levels, got {len(noise)}.")
    variances = [
        math.nan if value is None else as_positive(value, f"noise[{level}]", or_zero=True)
        for level, value in enumerate(noise)
    ]
    return torch.tensor(variances, dtype=torch.float64)


def as_rho(rho: Any, shape: Sequence[int]) -> Tensor:
    """Return `batch x (L - 1)` factors."""
    factors = as_tensor(rho, "rho")
    try:
        return factors.expand(shape).clone()
    except RuntimeError:
        raise ValueError(
            "rho must be one number, or one for each level above the cheapest: shape "
            f"{tuple(shape)}, got {tuple(factors.shape)}."
        ) from None


def as_kernels(kernels: Any, count: int, X: Tensor) -> list[Kernel]:
    """Return a float64 kernel for each level. The user's own are copied, never changed."""
    dim, batch = X.shape[-1] - 1, X.shape[:-2]
    kernels = [None] * count if kernels is None else kernels
    if not isinstance(kernels, list | tuple | torch.nn.ModuleList):
        raise TypeError("kernels must be a list with one GPyTorch kernel for each level.")
    if len(kernels) != count:
        raise ValueError(
            f"kernels must have one entry for each of {count} levels, got {len(kernels)}."
        )
    for level, kernel in enumerate(kernels):
        if kernel is not None:
            _check_kernel(kernel, f"kernels[{level}]", dim, batch)
    return [DefaultKernel(dim, batch) if k is None else deepcopy(k).double() for k in kernels]


def _check_kernel(kernel: Any, name: str, dim: int, batch: torch.Size) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{name} must be a GPyTorch kernel or None, got {kernel!r:.80}.")
    if kernel.batch_shape not in ((), batch):
        raise ValueError(
            f"{name} has the batch shape {tuple(kernel.batch_shape)}, the data {tuple(batch)}."
        )
    parts = [part for part in kernel.modules() if isinstance(part, Kernel)]
    active = [int(part.active_dims.max()) for part in parts if part.active_dims is not None]
    fits = max(active) < dim if active else all(p.ard_num_dims in (None, 1, dim) for p in parts)
    if not fits:
        raise ValueError(
            f"{name} does not fit {dim} input columns: check its ard_num_dims and active_dims. "
            "Kernels do not see the level column."
        )


def at_each_level(X: Tensor, count: int) -> Tensor:
    """Return `batch x L x (d + 1)`: the first row of `X`, once at each level."""
    rows = X[..., :1, :].repeat_interleave(count, dim=-2)
    rows[..., -1] = torch.arange(count)
    return rows


def transformed_inputs(transform: InputTransform, X: Tensor, count: int) -> Tensor:
    """Return what `transform` makes of `X`; refuse it if a level does not survive."""
    probe = deepcopy(transform).to(X)
    rows = at_each_level(X, count)
    with torch.no_grad():
        transformed = probe(X)
        pairs = (X, transformed), (rows, probe.eval().preprocess_transform(rows))
    for before, after in pairs:
        if before.shape[:-1] != after.shape[:-1] or not torch.allclose(
            before[..., -1], after[..., -1], rtol=0, atol=1e-6
        ):
            dim = X.shape[-1] - 1
            raise ValueError(
                "input_transform changes the last column, which is the level. Leave that column "
                f"out, as in Normalize(d={dim + 1}, indices={list(range(dim))})."
            )
    return transformed

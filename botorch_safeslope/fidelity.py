"""Choose the level of the next evaluation, when the cheap levels have a price too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.posterior import InputColumns
from botorch_safeslope.checks import ArrayLike, as_values
from botorch_safeslope.errors import TooLargeError, UnsupportedModelError
from botorch_safeslope.guard.optimize import optimize_safe
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.space.grid import Grid

__all__ = ["FidelityChoice", "choose_fidelity"]

_MAX_CANDIDATES = 100_000
_BLOCK = 256
_ROUNDING = 1e-12  # variances below this share of the largest one are rounding error


@dataclass(frozen=True)
class FidelityChoice:
    """The next evaluation.

    Attributes:
        x: The `1 x d` point to evaluate. It is certified only if `level` is the top one.
        level: The level to evaluate it on, 0 being the cheapest.
        target: The `1 x d` certified point that the acquisition wants measured.
        information: For each level, what its best evaluation would tell, in nats.
    """

    x: Tensor
    level: int
    target: Tensor
    information: Tensor


def choose_fidelity(
    acqf: SafeAcquisition, costs: ArrayLike, *, candidates: ArrayLike | None = None
) -> FidelityChoice:
    """Pick the evaluation that tells most, for its cost, about the point that `acqf` wants.

    Information is the mutual information between a reading and the top level at that point and
    its grid neighbours, which give the value and the slopes that a certificate rests on. The top
    level, the plant, is evaluated only at the wanted point, which is certified. **Every lower
    level must be harmless**: it may be evaluated outside the safe set.

    Examples:
        >>> acqf = SafeSlope(model, state)
        >>> choice = choose_fidelity(acqf, costs=[0.01, 1.0])
        >>> y = [simulator, plant][choice.level](choice.x)

    Args:
        acqf: A safe acquisition on the top level of an `AR1GP`.
        costs: The positive price of one evaluation on each level, cheapest first, in any unit.
        candidates: `n x d` points where lower levels may be evaluated, on the grid or off it; at
            most 100,000. By default the wanted point and its neighbours.
    """
    if not isinstance(acqf, SafeAcquisition):
        raise TypeError(f"acqf must be a safe acquisition such as SafeSlope, got {acqf!r:.80}.")
    model = acqf.model
    grid = acqf.state.grid
    if not isinstance(model, AR1GP):
        raise UnsupportedModelError(f"acqf must be built on an AR1GP, got {type(model).__name__}.")
    prices = torch.from_numpy(as_values(costs, "costs", model.num_levels))
    if (prices <= 0).any():
        raise ValueError(f"costs must all be positive, got {prices.tolist()}.")
    top = model.num_levels - 1
    best, _ = optimize_safe(acqf)
    target = best.cpu().double()
    around = _with_neighbours(grid, target)
    cheap = around if candidates is None else _checked_candidates(candidates, grid)
    # The acquisition's own layout of columns shows which level it has certified.
    fill = InputColumns(model, grid.dim, acqf.fixed_features).fill
    wanted = fill(around)
    if (wanted[:, -1] != top).any():
        raise ValueError(f"acqf must certify the top level, {top}; check its fixed_features.")

    points = []
    information = torch.zeros_like(prices)
    for level in range(model.num_levels):
        allowed = target if level == top else cheap
        readings = fill(allowed).clone()
        readings[:, -1] = level
        gains = torch.cat([_information(model, wanted, block) for block in readings.split(_BLOCK)])
        information[level] = gains.max()
        points.append(allowed[gains.argmax(), None])
    # Ties go to the highest level: where nothing can be learned, only the plant makes progress.
    level = top - int((information / prices).flip(0).argmax())
    device = best.device
    x = points[level].to(device, copy=True)
    return FidelityChoice(x, level, target.to(device), information.to(device))


def _checked_candidates(candidates: ArrayLike, grid: Grid) -> Tensor:
    points = grid.lattice.read(candidates, "candidates")
    if not len(points):
        raise ValueError("candidates is empty; give at least one point, or None.")
    if len(points) > _MAX_CANDIDATES:
        raise TooLargeError(
            f"candidates has {len(points):,} points, more than {_MAX_CANDIDATES:,}. "
            "Leave it out to try only those beside the wanted point."
        )
    return torch.from_numpy(points)


def _with_neighbours(grid: Grid, point: Tensor) -> Tensor:
    centre = grid.lattice.nearest(grid.lattice.read(point, "target"))  # A seed may lie between.
    indices = np.concatenate([centre, centre + grid.lattice.axis_moves()])
    inside = ((indices >= 0) & (indices < grid.shape)).all(axis=1)
    return torch.from_numpy(grid.lattice.coordinates(indices[inside]))


@torch.no_grad()
def _information(model: AR1GP, wanted: Tensor, readings: Tensor) -> Tensor:
    """Return `I(y; f(wanted))` in nats, for one noisy reading `y` at each row of `readings`."""
    count = len(wanted)
    inputs = torch.cat([wanted, readings])
    covar, noisy = (
        model.posterior(inputs, observation_noise=flag).distribution.covariance_matrix.cpu()
        for flag in (False, True)
    )
    if not noisy.isfinite().all():
        raise ValueError("model has a posterior with NaN or inf. Check its hyperparameters.")
    noise = (noisy - covar).diagonal()[count:]
    variance = covar.diagonal()[count:].clamp_min(0)
    cross = covar[:count, count:]
    inverse = torch.linalg.pinv(covar[:count, :count], rtol=_ROUNDING, hermitian=True)
    explained = (cross * (inverse @ cross)).sum(0).clamp_min(0).minimum(variance)
    # Without a floor, a noise-free reading of a known value would be worth 0 / 0.
    floor = _ROUNDING * covar.diagonal().abs().max() + torch.finfo(covar.dtype).tiny
    return 0.5 * torch.log1p(explained / (variance - explained + noise + floor))

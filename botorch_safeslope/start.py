"""A first point from a simulator, for when no safe point is known."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import ArrayLike, as_flag
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.batched import evaluate
from botorch_safeslope.space.grid import Grid, checked_grid

__all__ = ["simulator_start"]

_BLOCK = 2**16


def simulator_start(
    grid: Grid, simulator: Callable[[Tensor], ArrayLike], *, maximize: bool = False
) -> Tensor:
    """Return the `1 x d` grid point that the simulator likes best (the paper's Algorithm 2).

    This is a guess, not a known safe point. Used as a seed it is tried on the plant with no
    certificate, so a poor simulator can make that first trial unsafe.

    Args:
        grid: The search space, of at most four million points. All of them are simulated.
        simulator: Maps `n x d` float64 points to `n` or `n x 1` values. A point where it
            returns NaN or inf counts as unstable and is never chosen.
        maximize: Whether high values are the good ones.

    Raises:
        SimulatorError: If the simulator raises, returns a wrong shape or is nowhere finite.
    """
    checked_grid(grid)
    if not callable(simulator):
        raise TypeError(f"simulator must be callable, got {type(simulator).__name__}.")
    sign = -1.0 if as_flag(maximize, "maximize") else 1.0
    grid.lattice.require_listable(
        "simulator_start", "Search a coarser grid, then use `grid.nearest`."
    )
    parts = np.split(np.arange(grid.size), range(_BLOCK, grid.size, _BLOCK))
    blocks = [
        evaluate("simulator", simulator, grid.lattice.points(keys), grid.names)[0] for keys in parts
    ]
    costs = sign * np.concatenate(blocks)
    finite = np.isfinite(costs)
    if not finite.any():
        raise SimulatorError("simulator is NaN or inf on the whole grid. Check the grid's bounds.")
    best = np.argmin(np.where(finite, costs, np.inf), keepdims=True)
    return torch.from_numpy(grid.lattice.points(best))

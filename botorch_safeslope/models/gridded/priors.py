"""What `AR1GP.from_simulator` takes as its simulator: a function, a `SimulatorPrior` or a table."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_positive, as_values
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.emulator import Emulator, likeliest_textures
from botorch_safeslope.models.gridded.process import OutputSide, Saturation
from botorch_safeslope.models.gridded.simulator_process import (
    EnsemblePrior,
    warn_if_ensemble_is_idle,
)
from botorch_safeslope.simulation.batched import BatchEnsemble, BatchSimulator, CachedSimulators
from botorch_safeslope.simulation.simulator import checked_executor
from botorch_safeslope.space.grid import Grid

MAX_TABLE_ROWS = 5_000
_MOST_ERROR = 2.0
# The simulator has the wrong sign if its negative fits the readings this many times better.
_MIRROR_FIT = 3.0


class SimulatorPrior:
    """A simulator, and plausible variants of it whose disagreement shows where it may be wrong.

    Give it to `AR1GP.from_simulator`: it keeps the results from one model to the next. Simulators
    are black boxes and must be deterministic. They are called lazily, in batches, and once for
    each point while it is cached.

    Args:
        simulator: Maps an `n x d` float64 tensor to `n` or `n x 1` values, tensor or array.
            NaN or inf means "unstable there".
        ensemble: A list of such simulators, or one callable that returns `m x n` values.
            A few hundred members are best. Without an ensemble, members are made from
            the simulator, as for `AR1GP.from_simulator`. With one member, or members that
            agree around the seeds, they are too, with a warning.
        executor: Spreads the members over a `concurrent.futures.Executor`. An ensemble that
            is one callable has its points spread instead.
        floor: The standard deviation of the error that remains where all members agree, in the
            quantity's units. The default is 3 % of the gap between the bound and the best
            simulated value. Raise it if the plant has effects that no member has. Given or not, it
            grows if all members miss the first safe reading.
    """

    def __init__(
        self,
        simulator: BatchSimulator,
        ensemble: BatchEnsemble | None = None,
        *,
        executor: Executor | None = None,
        floor: float | None = None,
    ) -> None:
        self.simulation = CachedSimulators(simulator, ensemble, executor)
        self._floor = None if floor is None else as_positive(floor, "floor")

    @property
    def calls(self) -> int:
        """The evaluations so far: points times simulators, the ensemble's members included."""
        return self.simulation.budget.calls

    @property
    def executor(self) -> Executor | None:
        """Runs the simulators. Assign a new one after a pool has broken."""
        return self.simulation.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self.simulation.executor = checked_executor(executor)

    def _fit(self, side: OutputSide, error: float) -> EnsemblePrior:
        prior = EnsemblePrior(self.simulation, side, error, self._floor)
        warn_if_ensemble_is_idle(self.simulation, side.grid, side.seed)
        return prior


def _table_prior(
    X_low: ArrayLike, Y_low: ArrayLike, side: OutputSide, error: float
) -> EnsemblePrior:
    """Return the prior of `n x d` simulated points and their `n` values, NaN where unstable."""
    grid = side.grid
    points = grid.lattice.read(X_low, "X_low")
    if len(points) < 2:
        raise ValueError(f"X_low must have shape n x d with n >= 2, got {points.shape}.")
    if len(points) > MAX_TABLE_ROWS:
        raise TooLargeError(
            f"X_low has {len(points):,} rows; the limit is {MAX_TABLE_ROWS:,}. Thin the "
            "table, or give a function that interpolates it."
        )
    oriented = side.sign * as_values(Y_low, "Y_low", len(points), finite=False)
    if not np.isfinite(oriented).any():
        raise ValueError("Y_low is NaN or inf in every row, so it shows no stable point.")
    shares = grid.lattice.shares(points)
    saturation = _saturation(shares, oriented, side)
    values = side.sign * saturation(oriented)[:, None]
    emulator = Emulator(shares, values, likeliest_textures(shares, values))
    simulation = CachedSimulators(partial(_interpolate, emulator, grid))
    sd = partial(_interpolation_sd, emulator, grid)
    return EnsemblePrior(simulation, side, error, interpolation_sd=sd)


def _saturation(shares: Array, values: Array, side: OutputSide) -> Saturation:
    """Cut the cliffs off well past the bound, so that they do not ripple between the rows."""
    finite = np.isfinite(values)
    values = values[finite]
    anchor = side.grid.lattice.shares(side.points[[side.anchor]])
    distances = np.linalg.norm(shares[finite] - anchor, axis=1)
    level = values[distances.argmin()]
    if np.isfinite(side.limit):
        # The table's level may be off, so the bound is placed by the first safe reading.
        offset = level - side.values[side.anchor]
        edge = max(side.limit + offset, level)
    else:
        edge = max(np.median(values), level)
    least = values.min()
    depth = (edge - least) or np.ptp(values) or abs(least) or 1.0
    return Saturation(least - depth, edge + depth)


def _interpolate(emulator: Emulator, grid: Grid, X: Tensor) -> Array:
    values, _ = emulator(grid.lattice.shares(X.numpy()))
    return values


def _interpolation_sd(emulator: Emulator, grid: Grid, points: Array) -> Array:
    _, sds = emulator(grid.lattice.shares(points))
    return sds


def simulator_prior(
    simulator: Any, ensemble: Any, error: float, side: OutputSide, device: torch.device
) -> EnsemblePrior:
    """Check the arguments of `AR1GP.from_simulator`, and return its prior.

    The simulators get their points on `device`.
    """
    error = as_positive(error, "error")
    if error > _MOST_ERROR:
        raise ValueError(f"error is a share, and got {error:g}; write 25 % as 0.25.")
    if not side.reads_safe.any():
        relation = ">=" if side.sign < 0 else "<="
        beyond = "below" if side.sign < 0 else "above"
        rule = f"{relation} {side.sign * side.limit:g}"
        raise ValueError(
            f"No reading is safe: the seed reads {side.sign * side.values.min():g}, which is "
            f"{beyond} the threshold (safe means f {rule}). Start "
            "from a safe point, or check threshold and maximize."
        )
    is_table = isinstance(simulator, tuple | list) and len(simulator) == 2
    if ensemble is not None and (is_table or isinstance(simulator, SimulatorPrior)):
        raise ValueError("ensemble needs a callable simulator. Give it to the SimulatorPrior.")
    if is_table:
        X_low, Y_low = simulator
        prior = _table_prior(X_low, Y_low, side, error)
    else:
        if not isinstance(simulator, SimulatorPrior):
            simulator = SimulatorPrior(simulator, ensemble)
        simulator.simulation.device = device
        prior = simulator._fit(side, error)
    _require_same_sign(prior.simulation, side, prior.scale)
    return prior


def _require_same_sign(simulation: CachedSimulators, side: OutputSide, scale: float) -> None:
    """The prior would take a mirrored simulator for an offset, and its cliffs for valleys."""
    safe = side.reads_safe & (side.values <= max(side.limit, side.values.min()))
    values = side.values[safe]
    members = side.sign * simulation.values(side.points[safe])
    members = np.where(np.isfinite(members), members, np.inf)
    nominal = members[:, 0]
    gap = np.median(np.abs(values - nominal))
    mirrored_gap = np.median(np.abs(values + nominal))
    unexplained = (values < members.min(axis=1)) | (values > members.max(axis=1))
    margin = min(side.limit - np.median(values), scale)
    if unexplained.mean() > 0.5 and gap > max(_MIRROR_FIT * mirrored_gap, margin):
        raise ValueError(
            f"simulator seems to have the wrong sign: it gives {side.sign * nominal[0]:.4g} "
            f"where the plant reads {side.sign * values[0]:.4g}. It must return the same quantity "
            "as train_Y. For a reward, pass maximize=True and keep both signs. If it is only off "
            "by a constant, subtract that."
        )

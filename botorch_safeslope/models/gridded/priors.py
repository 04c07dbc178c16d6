"""What is known about a quantity before it is measured."""

from __future__ import annotations

import copy
import hashlib
import math
from abc import ABC, abstractmethod
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_positive, as_values
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.emulator import Emulator, likeliest_textures
from botorch_safeslope.models.gridded.process import (
    FittedPrior,
    OutputSide,
    Saturation,
    checked_data,
    stationary,
)
from botorch_safeslope.models.gridded.simulator_process import (
    EnsemblePrior,
    warn_if_ensemble_is_idle,
)
from botorch_safeslope.models.simulator_gp import FixedPriorGP, SimulatorGP
from botorch_safeslope.simulation.batched import BatchEnsemble, BatchSimulator, CachedSimulators
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.simulation.simulator import checked_executor
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.labels import in_order, labels_of

MAX_TABLE_ROWS = 5_000
_MOST_ERROR = 2.0
# The simulator has the wrong sign if its negative fits the readings this many times better.
_MIRROR_FIT = 3.0


class Prior(ABC):
    """The base of `SimulatorPrior`, `MaternPrior` and `TablePrior`. Not for subclassing."""

    simulation: CachedSimulators | None = None

    def build_model(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        *,
        grid: Grid,
        noise_sd: float,
        threshold: float | None = None,
        maximize: bool = False,
    ) -> Model:
        """Return this prior, conditioned on data, as a BoTorch model in the units of `train_Y`.

        Args:
            train_X: `n x d` measured points, `n >= 1`.
            train_Y: `n x 1` readings.
            grid: The search space.
            noise_sd: The standard deviation of a reading.
            threshold: The safety bound that the model is to guard, if any.
            maximize: Whether high values are the good and the safe ones.
        """
        options = {"grid": grid, "noise_sd": noise_sd, "threshold": threshold, "maximize": maximize}
        return self._model(train_X, train_Y, **options)

    def _model(self, X: ArrayLike, Y: ArrayLike, **options: Any) -> Model:
        return FixedPriorGP(self._fit(checked_data(X, Y, **options)))

    @abstractmethod
    def _fit(self, side: OutputSide) -> FittedPrior:
        """Return the prior of one side."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Describe the prior for the journal."""


class SimulatorPrior(Prior):
    """A simulator, and plausible variants of it whose disagreement shows where it may be wrong.

    Simulators are black boxes and must be deterministic. They are called lazily, in batches,
    and once for each point while it is cached.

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

    simulation: CachedSimulators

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
        return self.simulation.calls

    @property
    def executor(self) -> Executor | None:
        """Runs the simulators. Assign a new one after a pool has broken."""
        return self.simulation.executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self.simulation.executor = checked_executor(executor)

    def _model(self, X: ArrayLike, Y: ArrayLike, **options: Any) -> Model:
        return SimulatorGP(X, Y, self.simulation, floor=self._floor, **options)

    def _fit(self, side: OutputSide, error: float = DEFAULT_ERROR) -> EnsemblePrior:
        return EnsemblePrior(self.simulation, side, error, self._floor)

    def settings(self) -> dict[str, Any]:
        return {"kind": "SimulatorPrior", "floor": self._floor}


class MaternPrior(Prior):
    """A stationary Matern 5/2 prior, for when there is no simulator.

    Its mean is the bound that it guards (each side of a limit by itself), so that no point is
    safe without data. Where there is no bound, it is the first reading. This prior cannot see
    a cliff, such as the edge of stability, that is steeper than `sd / lengthscale`.

    Args:
        sd: How far the quantity may lie from that mean, in its own units.
        lengthscale: The distance over which it may change by about `sd`, in the axes' units:
            one number, or one for each axis.
    """

    def __init__(self, sd: float, lengthscale: ArrayLike) -> None:
        self._sd = as_positive(sd, "sd")
        self._lengthscale = np.atleast_1d(as_array(lengthscale, "lengthscale"))
        if self._lengthscale.ndim != 1 or not (self._lengthscale > 0).all():
            raise ValueError(
                f"lengthscale must be one positive number or one for each axis, got {lengthscale}."
            )

    def _fit(self, side: OutputSide) -> FittedPrior:
        if len(self._lengthscale) not in (1, side.grid.dim):
            raise ValueError(
                f"lengthscale must be one number or {side.grid.dim}, one for each axis, "
                f"got {len(self._lengthscale)}."
            )
        levels = [side.limit] if math.isfinite(side.limit) else side.values[:1].tolist()
        lengthscale = np.broadcast_to(self._lengthscale, side.grid.dim)
        process = stationary(sum(levels), self._sd, lengthscale)
        return FittedPrior(side, process, self._sd, anchored=bool(levels))

    def settings(self) -> dict[str, Any]:
        return {"kind": "MaternPrior", "sd": self._sd, "lengthscale": self._lengthscale.tolist()}


class Table(Prior):
    """`n x d` simulated points and their `n` values. NaN or inf means "unstable there"."""

    def __init__(self, X_low: ArrayLike, Y_low: ArrayLike) -> None:
        # The grid comes later, so named columns keep their names until then.
        labels = labels_of(X_low)
        if labels is None and isinstance(X_low, list | tuple) and X_low:
            labels = labels_of(X_low[0])
        self._named = copy.deepcopy(X_low) if labels else None
        self._points = as_array(in_order(X_low, labels or (), "X_low"), "X_low")
        if self._points.ndim != 2 or len(self._points) < 2:
            raise ValueError(f"X_low must have shape n x d with n >= 2, got {self._points.shape}.")
        if len(self._points) > MAX_TABLE_ROWS:
            raise TooLargeError(
                f"X_low has {len(self._points):,} rows; the limit is {MAX_TABLE_ROWS:,}. Thin the "
                "table, or give SimulatorPrior a function that interpolates it."
            )
        self._values = as_values(Y_low, "Y_low", len(self._points), finite=False)
        if not np.isfinite(self._values).any():
            raise ValueError("Y_low is NaN or inf in every row, so it shows no stable point.")
        # By the sign of the side. Fitting is slow, and changes only with the first safe reading.
        self._fits: dict[float, tuple[object, Emulator, CachedSimulators]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_fits": {}}

    def _fit(self, side: OutputSide, error: float = DEFAULT_ERROR) -> EnsemblePrior:
        grid = side.grid
        points = self._points if self._named is None else grid.lattice.read(self._named, "X_low")
        if points.shape[1] != grid.dim:
            raise ValueError(f"X_low must have shape n x {grid.dim}, got {points.shape}.")
        shares, oriented = grid.lattice.shares(points), side.sign * self._values
        saturation = _saturation(shares, oriented, side)
        if self._fits.get(side.sign, [None])[0] != (grid, saturation):
            values = side.sign * saturation(oriented)[:, None]
            emulator = Emulator(shares, values, likeliest_textures(shares, values))
            simulation = CachedSimulators(partial(_interpolate, emulator, grid))
            self._fits[side.sign] = (grid, saturation), emulator, simulation
        _, emulator, simulation = self._fits[side.sign]
        sd = partial(_interpolation_sd, emulator, grid)
        return EnsemblePrior(simulation, side, error, interpolation_sd=sd)

    def settings(self) -> dict[str, Any]:
        # Rounded, since a table that went through a text file differs in its last digits.
        rows = np.column_stack([self._points, self._values]) + 0.0
        digest = hashlib.sha256(",".join(f"{value:.6g}" for value in rows.flat).encode())
        return {"kind": "TablePrior", "rows": len(rows), "sha256": digest.hexdigest()}


def _saturation(shares: Array, values: Array, side: OutputSide) -> Saturation:
    """Cut the cliffs off well past the bounds, so that they do not ripple between the rows."""
    finite, anchor = np.isfinite(values), side.anchor
    start = side.seeds[:1] if anchor is None else side.points[[anchor]]
    gaps, values = shares[finite] - side.grid.lattice.shares(start), values[finite]
    level = values[np.linalg.norm(gaps, axis=1).argmin()]
    # The table's level may be off, so the bounds are placed by the first safe reading.
    offset = 0.0 if anchor is None else level - side.values[anchor]
    edge = max(side.limit + offset if np.isfinite(side.limit) else np.median(values), level)
    least = min(max(values.min(), side.opposite + offset), level)
    depth = edge - least or np.ptp(values) or abs(least) or 1.0
    return Saturation(least - depth, edge + depth)


def _interpolate(emulator: Emulator, grid: Grid, X: Tensor) -> Array:
    return emulator(grid.lattice.shares(X.numpy()))[0]


def _interpolation_sd(emulator: Emulator, grid: Grid, points: Array) -> Array:
    return emulator(grid.lattice.shares(points))[1]


def simulator_prior(simulator: Any, ensemble: Any, error: float, side: OutputSide) -> EnsemblePrior:
    """Check the arguments of `AR1GP.from_simulator`, and return its prior."""
    if (error := as_positive(error, "error")) > _MOST_ERROR:
        raise ValueError(f"error is a share, and got {error:g}; write 25 % as 0.25.")
    side.grid.lattice.locate(side.points, "train_X")
    if side.anchor is None:
        rule = f"{'>=' if side.sign < 0 else '<='} {side.sign * side.limit:g}"
        raise ValueError(
            f"No reading is safe: the seed reads {side.sign * side.values.min():g}, which is "
            f"{'below' if side.sign < 0 else 'above'} the threshold (safe means f {rule}). Start "
            "from a safe point, or check threshold and maximize."
        )
    is_table = isinstance(simulator, tuple | list) and len(simulator) == 2
    if ensemble is not None and (is_table or isinstance(simulator, Prior)):
        raise ValueError("ensemble needs a callable simulator. Give it to the SimulatorPrior.")
    if not isinstance(prior := simulator, Prior):
        prior = Table(*simulator) if is_table else SimulatorPrior(simulator, ensemble)
    if not isinstance(prior, SimulatorPrior | Table):
        raise TypeError(f"simulator is a {type(prior).__name__}, which has no simulator.")
    fitted = prior._fit(side, error)
    if prior.simulation is not None:
        warn_if_ensemble_is_idle(prior.simulation, side.grid, side.seeds)
    _require_same_sign(fitted.simulation, side, fitted.scale)
    return fitted


def _require_same_sign(simulation: CachedSimulators, side: OutputSide, scale: float) -> None:
    """The prior would take a mirrored simulator for an offset, and its cliffs for valleys."""
    safe = side.values <= max(side.limit, side.values.min())
    values = side.values[safe]
    members = side.sign * simulation.values(side.points[safe])
    members = np.where(np.isfinite(members), members, np.inf)
    gap, mirrored_gap = (np.median(np.abs(values - sign * members[:, 0])) for sign in (1, -1))
    unexplained = (values < members.min(axis=1)) | (values > members.max(axis=1))
    margin = min(side.limit - np.median(values), scale)
    if unexplained.mean() > 0.5 and gap > max(_MIRROR_FIT * mirrored_gap, margin):
        raise ValueError(
            f"simulator seems to have the wrong sign: it gives {side.sign * members[0, 0]:.4g} "
            f"where the plant reads {side.sign * values[0]:.4g}. It must return the same quantity "
            "as train_Y. For a reward, pass maximize=True and keep both signs. If it is only off "
            "by a constant, subtract that."
        )

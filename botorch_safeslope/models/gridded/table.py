"""Stored simulation results, interpolated to serve as a simulator."""

from __future__ import annotations

import copy
import hashlib
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_values
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.emulator import Emulator, likeliest_textures
from botorch_safeslope.models.gridded.fitted import (
    FittedPrior,
    MeanReadings,
    OutputSide,
    Saturation,
)
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.models.gridded.simulator_process import fit_simulators
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.labels import in_order, labels_of

MAX_TABLE_ROWS = 5_000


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

    def _fit(
        self, side: OutputSide, readings: MeanReadings, error: float = DEFAULT_ERROR
    ) -> FittedPrior:
        grid = side.grid
        points = self._points if self._named is None else grid.lattice.read(self._named, "X_low")
        if points.shape[1] != grid.dim:
            raise ValueError(f"X_low must have shape n x {grid.dim}, got {points.shape}.")
        shares, oriented = grid.lattice.shares(points), side.sign * self._values
        saturation = _saturation(shares, oriented, side, readings)
        if self._fits.get(side.sign, [None])[0] != (grid, saturation):
            values = side.sign * saturation(oriented)[:, None]
            emulator = Emulator(shares, values, likeliest_textures(shares, values))
            simulation = CachedSimulators(partial(_interpolate, emulator, grid), None)
            self._fits[side.sign] = (grid, saturation), emulator, simulation
        _, emulator, simulation = self._fits[side.sign]
        sd = partial(_interpolation_sd, emulator, grid)
        return fit_simulators(simulation, side, readings, error=error, interpolation_sd=sd)

    def settings(self) -> dict[str, Any]:
        # Rounded, since a table that went through a text file differs in its last digits.
        rows = np.column_stack([self._points, self._values]) + 0.0
        digest = hashlib.sha256(",".join(f"{value:.6g}" for value in rows.flat).encode())
        return {"kind": "TablePrior", "rows": len(rows), "sha256": digest.hexdigest()}


def _saturation(shares: Array, values: Array, side: OutputSide, data: MeanReadings) -> Saturation:
    """Cut the cliffs off well past the bounds, so that they do not ripple between the rows."""
    finite, anchor = np.isfinite(values), data.anchor(side)
    start = side.seeds[:1] if anchor is None else data.points[[anchor]]
    gaps, values = shares[finite] - side.grid.lattice.shares(start), values[finite]
    level = values[np.linalg.norm(gaps, axis=1).argmin()]
    # The table's level may be off, so the bounds are placed by the first safe reading.
    offset = 0.0 if anchor is None else level - data.values[anchor]
    edge = max(side.limit + offset if np.isfinite(side.limit) else np.median(values), level)
    least = min(max(values.min(), side.opposite + offset), level)
    depth = edge - least or np.ptp(values) or abs(least) or 1.0
    return Saturation(least - depth, edge + depth)


def _interpolate(emulator: Emulator, grid: Grid, X: Tensor) -> Array:
    return emulator(grid.lattice.shares(X.numpy()))[0]


def _interpolation_sd(emulator: Emulator, grid: Grid, points: Array) -> Array:
    return emulator(grid.lattice.shares(points))[1][:, 0]

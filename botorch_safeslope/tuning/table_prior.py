"""A prior from stored simulation results."""

from __future__ import annotations

import copy
import hashlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from scipy.linalg import cho_factor, cho_solve
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_values
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.gridded.fitted import (
    FittedPrior,
    MeanReadings,
    OutputSide,
    Saturation,
)
from botorch_safeslope.models.gridded.process import GaussianProcess, stationary
from botorch_safeslope.models.gridded.process_gp import ProcessKernel
from botorch_safeslope.models.gridded.simulator_process import fit_simulators
from botorch_safeslope.models.gridded.widths import GridWidths
from botorch_safeslope.safety.table import PointTable
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.probing import probe_axes
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.labels import in_order, labels_of
from botorch_safeslope.study.gridded.policy import GridPolicy
from botorch_safeslope.study.gridded.surrogate import RebuiltSurrogate, Surrogate
from botorch_safeslope.tuning.priors import Prior

MAX_TABLE_ROWS = 5_000
# Candidate lengthscales of the table's own GP, as shares of the grid's axes.
_LENGTHSCALES = (0.06, 0.12, 0.25, 0.5, 1.0)
_RELATIVE_NOISE = 1e-8


class TablePrior(Prior):
    """Stored simulation results, as the low fidelity of an `AR1GP` with `rho = 1`.

    The plant may differ from the table as it may from a simulator without an ensemble, and
    uncertainty grows between and beyond the rows. Each step factorises the whole table, so it
    is slower than the other priors.

    Args:
        X_low: `n x d` simulated points, on the grid or not. From 2 to 5,000 rows.
        Y_low: Their `n` or `n x 1` values. NaN or inf means "unstable there".
    """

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

    def _model(self, side: OutputSide, readings: MeanReadings) -> Model:
        table = _Table(self._points_on(side.grid), self._values, side, GridWidths())
        fitted = table.fit(readings)
        values = fitted.saturation(readings.values)
        noise = np.full(len(values), fitted.noise_variance(side))
        return table.model(side.sign, fitted, readings.points, values, noise)

    def surrogate(self, side: OutputSide, table: PointTable, policy: GridPolicy) -> Surrogate:
        stored = _Table(self._points_on(side.grid), self._values, side, policy.prior)
        return RebuiltSurrogate(side, stored.fit, table, partial(stored.model, 1.0))

    def settings(self) -> dict[str, Any]:
        # Rounded, since a table that went through a text file differs in its last digits.
        rows = np.column_stack([self._points, self._values]).ravel() + 0.0
        digest = hashlib.sha256(",".join(f"{value:.6g}" for value in rows).encode())
        return {"kind": "TablePrior", "rows": len(self._points), "sha256": digest.hexdigest()}

    def _points_on(self, grid: Grid) -> Array:
        return self._points if self._named is None else grid.lattice.read(self._named, "X_low")


class _Table:
    """The table as one side sees it: oriented, clipped and interpolated."""

    def __init__(self, points: Array, values: Array, side: OutputSide, widths: GridWidths) -> None:
        if points.shape[1] != side.grid.dim:
            raise ValueError(f"X_low must have shape n x {side.grid.dim}, got {points.shape}.")
        self._points, self._side, self._raw = points, side, side.sign * values
        self._widths = widths
        self._anchored: bool | None = None

    def fit(self, readings: MeanReadings) -> FittedPrior:
        """Return the prior of a simulator that interpolates the table."""
        side, anchor = self._side, readings.anchor(self._side)
        if self._anchored != (anchor is not None):
            self._values = self._clipped(readings, anchor)
            self._smoother, self._weights = _smoother(self._points, self._values, side)
            self._simulation = CachedSimulators(self._interpolate, None)
            self._probe = probe_axes(self._simulation, side.grid, side.seeds)
            self._anchored = anchor is not None
        return fit_simulators(self._simulation, self._probe, side, readings, self._widths)

    def _clipped(self, readings: MeanReadings, anchor: int | None) -> Array:
        """Cut the cliffs off well past the bounds, so that they do not ripple between the rows."""
        side, finite = self._side, np.isfinite(self._raw)
        values = self._raw[finite]
        start = side.seeds[:1] if anchor is None else readings.points[[anchor]]
        gaps = side.grid.lattice.shares(self._points[finite]) - side.grid.lattice.shares(start)
        level = values[np.linalg.norm(gaps, axis=1).argmin()]
        # The table's level may be off, so the bounds are placed by the first safe reading.
        offset = 0.0 if anchor is None else level - readings.values[anchor]
        edge = max(side.limit + offset if np.isfinite(side.limit) else np.median(values), level)
        least = min(max(values.min(), side.opposite + offset), level)
        depth = edge - least or np.ptp(values) or abs(least) or 1.0
        return Saturation(least - depth, edge + depth)(self._raw)

    def model(
        self, sign: float, fitted: FittedPrior, points: Array, values: Array, noise: Array
    ) -> AR1GP:
        """Return the two-level model of `sign` times the oriented values."""
        low = fitted.process.describe(self._points)[0]
        variance = self._smoother.floor * (np.var(low) / (np.var(self._values) or 1.0))
        variance = max(variance, fitted.process.floor)
        kernel = ProcessKernel(replace(self._smoother, floor=variance))
        levels = np.repeat([0.0, 1.0], [len(low), len(points)])
        model = AR1GP(
            np.column_stack([np.concatenate([self._points, points]), levels]),
            sign * np.concatenate([low, values]),
            np.concatenate([np.full(len(low), _RELATIVE_NOISE * variance), noise]),
            kernels=[kernel, ProcessKernel(fitted.process)],
            num_levels=2,
        )
        with torch.no_grad():
            # Beyond the table's rows, nothing should look safe.
            model.mean_module.constants[0] = sign * max(
                low.mean(), min(self._side.limit, low.max())
            )
        return model

    def _interpolate(self, X: Tensor) -> Array:
        query, rows = self._smoother.features(X.numpy()), self._smoother.features(self._points)
        return self._side.sign * (
            query[:, 0] + self._smoother.covariance(query, rows) @ self._weights
        )


def _smoother(points: Array, values: Array, side: OutputSide) -> tuple[GaussianProcess, Array]:
    """Return the likeliest Matern process for the table, and the weights of its posterior mean."""
    residuals, candidates = values - values.mean(), []
    for share in _LENGTHSCALES:
        process = stationary(values.mean(), 1.0, np.full(side.grid.dim, share))
        process = replace(process, warp=side.grid.lattice.shares)
        features = process.features(points)
        gram = process.covariance(features, features) + _RELATIVE_NOISE * np.eye(len(points))
        root = cho_factor(gram)
        weights = cho_solve(root, residuals)
        variance = max(residuals @ weights / len(points), 1e-200)
        misfit = len(points) * np.log(variance) + 2 * np.log(root[0].diagonal()).sum()
        candidates.append((misfit, replace(process, floor=variance), weights / variance))
    return min(candidates, key=lambda candidate: candidate[0])[1:]

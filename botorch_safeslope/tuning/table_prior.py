"""A prior from stored simulation results."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from botorch.models.model import Model

from botorch_safeslope.checks import ArrayLike
from botorch_safeslope.models.ar1.model import AR1GP, simulated_model
from botorch_safeslope.models.gridded.fitted import FittedPrior, MeanReadings, OutputSide
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.models.gridded.table import Table
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR


class TablePrior(Prior):
    """Stored simulation results, as the low fidelity of an `AR1GP` with `rho = 1`.

    The plant may differ from the table as it may from a simulator without an ensemble, and
    uncertainty grows between and beyond the rows.

    Args:
        X_low: `n x d` simulated points, on the grid or not. From 2 to 5,000 rows.
        Y_low: Their `n` or `n x 1` values. NaN or inf means "unstable there".
    """

    def __init__(self, X_low: ArrayLike, Y_low: ArrayLike) -> None:
        self._table = Table(X_low, Y_low)

    def _model(self, side: OutputSide, readings: MeanReadings) -> Model:
        return simulated_model(AR1GP, self._fit(side, readings), side, readings)

    def _fit(
        self, side: OutputSide, readings: MeanReadings, error: float = DEFAULT_ERROR
    ) -> FittedPrior:
        return self._table.fit(side, readings, error)

    def settings(self) -> dict[str, Any]:
        # Rounded, since a table that went through a text file differs in its last digits.
        rows = np.column_stack([self._table.points, self._table.values]) + 0.0
        digest = hashlib.sha256(",".join(f"{value:.6g}" for value in rows.flat).encode())
        return {"kind": "TablePrior", "rows": len(rows), "sha256": digest.hexdigest()}

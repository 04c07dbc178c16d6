"""A prior from stored simulation results."""

from __future__ import annotations

from botorch.models.model import Model

from botorch_safeslope.models.ar1.model import AR1GP, simulated_model
from botorch_safeslope.models.gridded.fitted import MeanReadings, OutputSide
from botorch_safeslope.models.gridded.table import Table


class TablePrior(Table):
    """Stored simulation results, as the low fidelity of an `AR1GP` with `rho = 1`.

    The plant may differ from the table as it may from a simulator without an ensemble, and
    uncertainty grows between and beyond the rows.

    Args:
        X_low: `n x d` simulated points, on the grid or not. From 2 to 5,000 rows.
        Y_low: Their `n` or `n x 1` values. NaN or inf means "unstable there".
    """

    def _model(self, side: OutputSide, readings: MeanReadings) -> Model:
        return simulated_model(AR1GP, self._fit(side, readings), side, readings)

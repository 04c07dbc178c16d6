"""A prior from stored simulation results."""

from __future__ import annotations

from typing import Any

from botorch.models.model import Model

from botorch_safeslope.checks import ArrayLike
from botorch_safeslope.models.ar1.model import AR1GP
from botorch_safeslope.models.gridded.priors import Table
from botorch_safeslope.models.gridded.process import checked_data


class TablePrior(Table):
    """Stored simulation results, as the low fidelity of an `AR1GP` with `rho = 1`.

    The plant may differ from the table as it may from a simulator without an ensemble, and
    uncertainty grows between and beyond the rows.

    Args:
        X_low: `n x d` simulated points, on the grid or not. From 2 to 5,000 rows.
        Y_low: Their `n` or `n x 1` values. NaN or inf means "unstable there".
    """

    def _model(self, X: ArrayLike, Y: ArrayLike, **options: Any) -> Model:
        return AR1GP._from_prior(self._fit(checked_data(X, Y, **options)))

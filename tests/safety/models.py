import numpy as np

from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.safety.incremental import IncrementalGP, IncrementalMoments
from botorch_safeslope.safety.table import PointTable


def incremental_gp(grid, X, y):
    """The model of `fixed_gp` with its defaults, on the incremental path."""

    def describe(points):
        return np.zeros(len(points)), np.empty((len(points), 0)), np.empty((len(points), 0))

    process, noise = GaussianProcess(describe, np.ones(grid.dim), 4.0), np.full(len(X), 1e-4)
    return IncrementalGP(IncrementalMoments(process, PointTable(grid), X, np.asarray(y), noise))

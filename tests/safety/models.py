import numpy as np

from botorch_safeslope.models.gridded.process import stationary
from botorch_safeslope.safety.moments import IncrementalGP


def incremental_gp(grid, X, y):
    """The model of `fixed_gp` with its defaults, on the incremental path."""
    process = stationary(0.0, 2.0, np.ones(grid.dim))
    return IncrementalGP(process, grid.lattice, X, np.asarray(y), np.full(len(X), 1e-4))

import numpy as np

from botorch_safeslope.acquisition.moments import IncrementalGP
from botorch_safeslope.models.gridded.process import GaussianProcess


def zero_mean(points):
    no_terms = np.empty((len(points), 0))
    return np.zeros(len(points)), no_terms, no_terms


def incremental_gp(grid, X, y):
    """The model of `fixed_gp` with its defaults, on the incremental path."""
    process = GaussianProcess(zero_mean, np.ones(grid.dim), floor=2.0**2)
    return IncrementalGP(
        process, grid.lattice, process.features(X), np.asarray(y), np.full(len(X), 1e-4)
    )

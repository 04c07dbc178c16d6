"""The quantities in the paper's theorems. They explain the method; a search never needs them."""

from botorch_safeslope.theory.convergence import beta_f, beta_m, convergence_time
from botorch_safeslope.theory.information import (
    conditional_covariance,
    information_gain,
    information_gain_bound,
)
from botorch_safeslope.theory.reachability import (
    closure,
    discretization_bound,
    reach,
    rise_bounds,
)

__all__ = [
    "beta_f",
    "beta_m",
    "closure",
    "conditional_covariance",
    "convergence_time",
    "discretization_bound",
    "information_gain",
    "information_gain_bound",
    "reach",
    "rise_bounds",
]

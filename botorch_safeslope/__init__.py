"""Safe Bayesian optimisation for BoTorch, and a tuner built on it."""

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.baselines import SafeOpt, SafeUCB
from botorch_safeslope.acquisition.constraint import SafetyConstraint
from botorch_safeslope.acquisition.mask import SafeMask
from botorch_safeslope.acquisition.optimize import optimize_safe
from botorch_safeslope.acquisition.safeslope import SafeSlope, SafeSlopeLCB
from botorch_safeslope.errors import (
    JournalError,
    NoSafePointError,
    SafetyWarning,
    SimulatorError,
    TooLargeError,
    UnsupportedModelError,
)
from botorch_safeslope.grid import Grid
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.safety.state import SafeState

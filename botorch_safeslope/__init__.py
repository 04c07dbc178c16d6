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
from botorch_safeslope.models.ar1_fit import fit_ar1
from botorch_safeslope.models.simulator_gp import SimulatorGP
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.start import simulator_start
from botorch_safeslope.tuning.journal import read_journal
from botorch_safeslope.tuning.limit import Limit
from botorch_safeslope.tuning.priors import MaternPrior, SimulatorPrior
from botorch_safeslope.tuning.rehearsal import Rehearsal
from botorch_safeslope.tuning.results import Estimate, Prediction, Status
from botorch_safeslope.tuning.table_prior import TablePrior
from botorch_safeslope.tuning.tuner import SafeTuner

__all__ = [
    "AR1GP",
    "Estimate",
    "Grid",
    "JournalError",
    "Limit",
    "MaternPrior",
    "NoSafePointError",
    "Prediction",
    "Rehearsal",
    "SafeAcquisition",
    "SafeMask",
    "SafeOpt",
    "SafeSlope",
    "SafeSlopeLCB",
    "SafeState",
    "SafeTuner",
    "SafeUCB",
    "SafetyConstraint",
    "SafetyWarning",
    "SimulatorError",
    "SimulatorGP",
    "SimulatorPrior",
    "Status",
    "TablePrior",
    "TooLargeError",
    "UnsupportedModelError",
    "fit_ar1",
    "optimize_safe",
    "read_journal",
    "simulator_start",
]

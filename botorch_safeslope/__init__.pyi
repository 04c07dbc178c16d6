# The public names. lazy_loader reads this file at run time.
from .acquisition.base import SafeAcquisition as SafeAcquisition
from .acquisition.baselines import SafeOpt as SafeOpt, SafeUCB as SafeUCB
from .acquisition.constraint import SafetyConstraint as SafetyConstraint
from .guard.guard import SafeGuard as SafeGuard
from .acquisition.mask import SafeMask as SafeMask
from .guard.optimize import optimize_safe as optimize_safe
from .acquisition.safeslope import SafeSlope as SafeSlope, SafeSlopeLCB as SafeSlopeLCB
from .errors import (
    JournalError as JournalError,
    NoSafePointError as NoSafePointError,
    SafetyWarning as SafetyWarning,
    SimulatorError as SimulatorError,
    TooLargeError as TooLargeError,
    UnsupportedModelError as UnsupportedModelError,
)
from .models.ar1 import AR1GP as AR1GP
from .models.ar1.fit import fit_ar1 as fit_ar1
from .models.gridded.priors import SimulatorPrior as SimulatorPrior
from .acquisition.state import SafeState as SafeState
from .simulation.simulator import Simulator as Simulator
from .space.grid import Grid as Grid
from .space.parameters import Range as Range
from .start import simulator_start as simulator_start
from .journal.facts import Assessment as Assessment, Estimate as Estimate, Status as Status
from .study.insights import Insights as Insights
from .journal.journal import read_journal as read_journal
from .study.rehearsal import Rehearsal as Rehearsal
from .study.study import Study as Study

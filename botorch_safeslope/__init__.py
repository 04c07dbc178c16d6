"""Safe Bayesian optimisation for BoTorch, and a tuner built on it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from botorch_safeslope.lazy import submodule

if TYPE_CHECKING:
    from botorch_safeslope.acquisition.base import SafeAcquisition
    from botorch_safeslope.acquisition.baselines import SafeOpt, SafeUCB
    from botorch_safeslope.acquisition.constraint import SafetyConstraint
    from botorch_safeslope.acquisition.guard import SafeGuard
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
    from botorch_safeslope.models.ar1 import AR1GP
    from botorch_safeslope.models.ar1.fit import fit_ar1
    from botorch_safeslope.models.gridded.priors import MaternPrior, SimulatorPrior
    from botorch_safeslope.models.simulator_gp import SimulatorGP
    from botorch_safeslope.safety.state import SafeState
    from botorch_safeslope.simulation.simulator import Simulator
    from botorch_safeslope.space.grid import Grid
    from botorch_safeslope.space.parameters import Range
    from botorch_safeslope.start import simulator_start
    from botorch_safeslope.study.facts import Assessment, Estimate, Status
    from botorch_safeslope.study.insights import Insights
    from botorch_safeslope.study.journal import read_journal
    from botorch_safeslope.study.rehearsal import Rehearsal
    from botorch_safeslope.study.study import Study
    from botorch_safeslope.tuning.limit import Limit
    from botorch_safeslope.tuning.results import Prediction
    from botorch_safeslope.tuning.table_prior import TablePrior
    from botorch_safeslope.tuning.tuner import SafeTuner

__all__ = [
    "AR1GP",
    "Assessment",
    "Estimate",
    "Grid",
    "Insights",
    "JournalError",
    "Limit",
    "MaternPrior",
    "NoSafePointError",
    "Prediction",
    "Range",
    "Rehearsal",
    "SafeAcquisition",
    "SafeGuard",
    "SafeMask",
    "SafeOpt",
    "SafeSlope",
    "SafeSlopeLCB",
    "SafeState",
    "SafeTuner",
    "SafeUCB",
    "SafetyConstraint",
    "SafetyWarning",
    "Simulator",
    "SimulatorError",
    "SimulatorGP",
    "SimulatorPrior",
    "Status",
    "Study",
    "TablePrior",
    "TooLargeError",
    "UnsupportedModelError",
    "fit_ar1",
    "optimize_safe",
    "read_journal",
    "simulator_start",
]

# Each name loads on first use: torch takes seconds to import, and most commands do without it.
_HOMES = {
    "Assessment": "study.facts",
    "Insights": "study.insights",
    "Range": "space.parameters",
    "Simulator": "simulation.simulator",
    "Study": "study.study",
    "AR1GP": "models.ar1",
    "Estimate": "study.facts",
    "Grid": "space.grid",
    "JournalError": "errors",
    "Limit": "tuning.limit",
    "MaternPrior": "models.gridded.priors",
    "NoSafePointError": "errors",
    "Prediction": "tuning.results",
    "Rehearsal": "study.rehearsal",
    "SafeAcquisition": "acquisition.base",
    "SafeGuard": "acquisition.guard",
    "SafeMask": "acquisition.mask",
    "SafeOpt": "acquisition.baselines",
    "SafeSlope": "acquisition.safeslope",
    "SafeSlopeLCB": "acquisition.safeslope",
    "SafeState": "safety.state",
    "SafeTuner": "tuning.tuner",
    "SafeUCB": "acquisition.baselines",
    "SafetyConstraint": "acquisition.constraint",
    "SafetyWarning": "errors",
    "SimulatorError": "errors",
    "SimulatorGP": "models.simulator_gp",
    "SimulatorPrior": "models.gridded.priors",
    "Status": "study.facts",
    "TablePrior": "tuning.table_prior",
    "TooLargeError": "errors",
    "UnsupportedModelError": "errors",
    "fit_ar1": "models.ar1.fit",
    "optimize_safe": "acquisition.optimize",
    "read_journal": "study.journal",
    "simulator_start": "start",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return submodule(__name__, name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

"""Objectives and ensembles for tuning controllers."""

from botorch_safeslope.control.lqr import LQREnsemble, LQRObjective
from botorch_safeslope.control.parameters import ensemble_from_parameters

__all__ = ["LQREnsemble", "LQRObjective", "ensemble_from_parameters"]

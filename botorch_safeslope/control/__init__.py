"""Objectives and ensembles for tuning controllers."""

from botorch_safeslope.control.controllers import PID, state_feedback
from botorch_safeslope.control.disturbances import DisturbedLQRObjective
from botorch_safeslope.control.episodes import EpisodeObjective
from botorch_safeslope.control.identification import IdentifiedModel, ho_kalman, identify
from botorch_safeslope.control.lqr import LQREnsemble, LQRObjective
from botorch_safeslope.control.parameters import ensemble_from_parameters
from botorch_safeslope.control.rollout import RolloutObjective

__all__ = [
    "PID",
    "DisturbedLQRObjective",
    "EpisodeObjective",
    "IdentifiedModel",
    "LQREnsemble",
    "LQRObjective",
    "RolloutObjective",
    "ensemble_from_parameters",
    "ho_kalman",
    "identify",
    "state_feedback",
]

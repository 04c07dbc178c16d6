from .controllers import PID, state_feedback
from .disturbances import DisturbedLQRObjective
from .episodes import EpisodeObjective
from .identification import IdentifiedModel, ho_kalman, identify
from .learning.lqr import LQRLearner
from .learning.pid import PIDLearner
from .learning.fitted_plant import fit_plant
from .lqr import LQREnsemble, LQRObjective
from .parameters import ensemble_from_parameters
from .rollout import RolloutObjective

__all__ = [
    "PID",
    "DisturbedLQRObjective",
    "EpisodeObjective",
    "IdentifiedModel",
    "LQREnsemble",
    "LQRLearner",
    "LQRObjective",
    "PIDLearner",
    "RolloutObjective",
    "ensemble_from_parameters",
    "fit_plant",
    "ho_kalman",
    "identify",
    "state_feedback",
]

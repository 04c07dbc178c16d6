"""A cheap plant with a known optimum, and studies of it.

The cost falls towards (8, 3), and the limit on `peak` holds `kp` at about 6.
"""

import warnings
from contextlib import contextmanager

import numpy as np

from botorch_safeslope import Range, SafetyWarning, Simulator, Study

RANGES = {"kp": Range(0, 10), "ti": Range(1, 5)}
START = {"kp": 2.0, "ti": 2.0}
LIMIT = 6.6
CALLS = 40


def plant(kp, ti, gain=1.1):
    return {"cost": 10 + 0.5 * (gain * kp - 8.8) ** 2 + 2 * (ti - 3) ** 2, "peak": gain * kp}


class Counted:
    """A simulator that keeps the arguments of its calls."""

    def __init__(self, function=plant):
        self.function, self.log = function, []

    def __call__(self, **arguments):
        self.log.append(arguments)
        return self.function(**arguments)

    def take(self):
        """Return the number of calls since this was last asked."""
        count, self.log = len(self.log), []
        return count


def simulator(function=plant, uncertain=None, **options):
    uncertain = {"gain": "1 +- 10%"} if uncertain is None else uncertain
    return Simulator(function, uncertain, **{"calls_per_trial": CALLS, **options})


def make(parameters=RANGES, **options):
    defaults = {"upper": {"peak": LIMIT}, "start": START, "simulator": simulator()}
    if "maximize" not in options:
        defaults["minimize"] = "cost"
    return Study(parameters, **defaults | options)


def noisy(function=plant, sd=0.02, seed=0):
    rng = np.random.default_rng(seed)
    return lambda **x: {k: v + sd * rng.standard_normal() for k, v in function(**x).items()}


def drive(study, trials, rig=plant, context=None):
    """Ask and tell, and return the asks."""
    asks = []
    for _ in range(trials):
        asks.append(study.ask(context))
        study.tell(asks[-1], rig(**asks[-1]))
    return asks


def gain_of(x, function=plant, best=12.42):
    """Return the share of the possible saving that a point earns."""
    first = function(**x | START)["cost"]
    return (first - function(**x)["cost"]) / (first - best)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        yield


def motor(k, **others):
    return {"c": 100 / k, "h": 20 + k**2}


def motor_study(parameters=None, start=None, **options):
    parameters, start = {"k": Range(1, 10)} | (parameters or {}), {"k": 2} | (start or {})
    return Study(parameters, start=start, **{"minimize": "c", "upper": {"h": 60}} | options)

"""A learner whose logs state their readings, and the study behind tests/data/journal_v4.jsonl.

That file is never written again. It came from `python -m tests.study.stub FILE`.
"""

import itertools
import math
import sys
from contextlib import suppress

import numpy as np

from botorch_safeslope import Range, Study
from botorch_safeslope.simulation.learner import Learner, Members, Reading, RefusedLogError
from tests.study.support import quietly

START = {"k": 2.0}
LIMIT = 6.0
REFUTATION = "The valve seems to stick."
_SERIAL = itertools.count()


def truth(k):
    return {"cost": 20 - k, "peak": k, "load": 30 - k, "ms": 1 + k / 10}


def log_at(k, step=1.0, **stated):
    """`peak` grows with the `step`. `hidden` is how much higher it may have been."""
    log = {"cost": truth(k)["cost"], "peak": k * step, "step": step, "serial": next(_SERIAL)}
    return log | {"hidden": 0.0, "refused": 0.0, "sticks": 0.0} | stated


class Stub(Learner):
    """`peak` is stated for the first log's step, and `rest` is added to it."""

    _outputs = ("cost", "peak", "load", "ms")
    _unmeasured = ("load", "ms")

    def __init__(self, rest=0.0):
        self.rest = rest
        self.scored = 0
        self.fits = 0

    def _describe(self):
        return {"code": "stub", "rest": self.rest}

    def _require_parameters(self, names):
        assert names == ["k"]

    def _read(self, x, given):
        if given["refused"]:
            shown = {"peak": given["peak"], "cost": given["cost"]}
            raise RefusedLogError("It has other gains.", shown)
        return {name: np.array([value], dtype=float) for name, value in given.items()}

    def _readings(self, x, log, earlier):
        self.scored += 1
        if math.isnan(self.rest):
            raise ValueError("No rest is known.")
        reference = earlier[0][1] if earlier else log
        reached = log["peak"][0]
        peak = reached * reference["step"][0] / log["step"][0] + self.rest
        hidden = log["hidden"][0]
        most = math.inf if hidden < 0 else peak + hidden
        cost = log["cost"][0]
        return {
            "cost": Reading(cost, math.inf if hidden < 0 else cost, why="it has a gap"),
            "peak": Reading(peak, most, reached, "it has a gap"),
        }

    def _fit(self, logged):
        if not logged:
            return None
        self.fits += 1
        factors = np.linspace(0.97, 1.03, 16)

        def at(points, names):
            return {name: np.outer(truth(points["k"])[name], factors) for name in names}

        sticks = any(log["sticks"][0] for _, log in logged)
        return Members(at, 0.0, {"gain": factors}, list, None, REFUTATION if sticks else "")


def stub_study(journal=None, rest=0.0, **options):
    defaults = {"minimize": "cost", "upper": {"peak": LIMIT}, "simulator": Stub(rest)}
    return Study({"k": Range(1, 10)}, start=START, journal=journal, **defaults | options)


def tell(study, k, readings=None, **stated):
    study.tell({"k": k}, readings, log=log_at(k, **stated))


def write(path):
    study = stub_study(path)
    tell(study, 2.0, step=0.5)
    tell(study, 2.5)
    tell(study, 3.0, {"cost": 17.5})
    tell(study, 3.5, hidden=-1)
    study.undo(trial=1)
    study.ask_many(3)
    with suppress(RefusedLogError):
        tell(study, 5.0, peak=8.0, refused=1)


if __name__ == "__main__":
    with quietly():
        write(sys.argv[1])

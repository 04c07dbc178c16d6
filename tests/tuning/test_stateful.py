"""Any order of ask, tell, failure, undo and resume."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from botorch_safeslope import Limit, MaternPrior, NoSafePointError, SimulatorPrior
from tests.tuning.support import PLANE, bowl, bowls, plane_tuner, quietly


def outlook(tuner):
    try:
        return tuner.ask().tolist(), tuner.status, tuner.state.safe_points.tolist()
    except NoSafePointError:
        return None


class Rig(RuleBasedStateMachine):
    @initialize(simulated=st.booleans())
    def start(self, simulated):
        self.directory = tempfile.TemporaryDirectory()
        self.prior = SimulatorPrior(bowl, bowls()) if simulated else MaternPrior(1.5, 0.7)
        self.told = []
        self.resume()

    def build(self, **options):
        limits = {"sum": Limit(MaternPrior(0.5, 1.5), upper=1.4, noise_sd=0.01)}
        return plane_tuner(prior=self.prior, limits=limits, **options)

    def apply(self, tuner, x, cost):
        with quietly():
            tuner.tell_failure(x) if cost is None else tuner.tell(x, cost, limits={"sum": x.sum()})

    def record(self, x, cost):
        self.told.append((x, cost))
        self.apply(self.tuner, x, cost)

    @precondition(lambda self: outlook(self.tuner))
    @rule(errors=st.lists(st.floats(-0.02, 0.02), min_size=1, max_size=3))
    def measure_the_asks(self, errors):
        for error in errors:
            if outlook(self.tuner):
                self.record(self.tuner.ask(), float(bowl(self.tuner.ask())) + error)

    @precondition(lambda self: self.told and outlook(self.tuner))
    @rule(cost=st.sampled_from([None, 1.0, 1e50, -9.0]))
    def go_wrong(self, cost):
        self.record(self.tuner.ask(), cost)

    @rule(row=st.integers(0, PLANE.size - 1))
    def tell_earlier_data(self, row):
        self.record(PLANE.points[row], float(bowl(PLANE.points[row])))

    @precondition(lambda self: self.told)
    @rule()
    def undo(self):
        self.tuner.undo()
        self.told.pop()

    @rule()
    def resume(self):
        before = outlook(self.tuner) if self.told else None
        self.tuner = self.build(journal=Path(self.directory.name) / "run.jsonl")
        assert not self.told or outlook(self.tuner) == before

    @invariant()
    def every_ask_is_certified(self):
        if not outlook(self.tuner):
            return
        x, explanation = self.tuner.ask(), self.tuner.explain()
        bad = [point for point, cost in self.told if cost is None or cost > 0.03]
        assert not any(torch.equal(x, point) for point in bad)
        assert explanation.certified
        is_seed = x.tolist() == pytest.approx([0.2, 0.3])
        read_safe = any(torch.equal(x, point) and cost < 0 for point, cost in self.told if cost)
        assert not explanation.trusted or is_seed or read_safe
        assert explanation.trusted or np.min(list(explanation.margins.values())) >= -1e-9

    def teardown(self):
        if hasattr(self, "tuner"):
            fresh = self.build()
            for x, cost in self.told:
                self.apply(fresh, x, cost)
            assert (outlook(fresh), fresh.history) == (outlook(self.tuner), self.tuner.history)
            self.directory.cleanup()


TestRig = Rig.TestCase
TestRig.settings = settings(
    max_examples=25, stateful_step_count=15, derandomize=True, deadline=None, database=None
)

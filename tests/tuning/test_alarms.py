"""When the plant disagrees with the prior."""

import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, MaternPrior, SafeTuner, SafetyWarning, SimulatorPrior
from botorch_safeslope.control import LQREnsemble, LQRObjective
from tests.tuning.support import (
    bowl,
    drive,
    heat,
    heated_tuner,
    line_tuner,
    plane_tuner,
    quietly,
    rig,
    slope,
    valley,
)


@pytest.mark.parametrize("seed", range(3))
def test_a_creeping_limit_raises_an_alarm_that_names_drift_before_it_is_broken(seed):
    tuner, measure, reasons = heated_tuner(61, noise_sd=0.01), rig(0.01, seed), []
    for trial in range(60):
        x = tuner.ask()
        cost, readings = measure(x)
        assert heat(x) + 0.003 * trial <= 1
        with quietly():
            tuner.tell(x, cost, limits={"heat": readings["heat"] + 0.003 * trial})
        reasons += [tuner.status_reason] * (tuner.status == "model_mismatch")
    boldest = max(row["x1"] for row in tuner.history)
    assert heat(np.array([boldest])) + 0.003 * 59 > 1
    assert "heat has come in above their predictions, so the plant seems to drift" in reasons[0]


@pytest.mark.parametrize("seed", range(3))
def test_no_trial_is_unsafe_after_the_alarm_while_a_mass_falls(seed):
    def plant(mass):
        B = [0.005 / mass, 0.1 / mass]
        return LQRObjective([[1, 0.1], [0, 1]], B, z0=[1, 0], horizon=40, R=0.001)

    members = LQREnsemble(map(plant, np.random.default_rng(0).lognormal(0, 0.2, 64)))
    grid, rng = Grid.linspace([[1, 1], [40, 16]], 31), np.random.default_rng(seed)
    prior = SimulatorPrior(plant(1.0), members)
    tuner, after_alarm = SafeTuner(grid, prior, grid.nearest([4, 3]), 3.1, noise_sd=0.01), []
    for mass in [*np.linspace(1.1, 0.45, 60), *[0.45] * 10]:
        cost = float(plant(mass)(tuner.ask()))
        if after_alarm or tuner.status == "model_mismatch":
            after_alarm.append(cost)
        with quietly():
            tuner.tell(tuner.ask(), cost + rng.normal(0, 0.01))
    assert len(after_alarm) > 5
    assert max(after_alarm) <= 3.1


def test_after_an_alarm_the_search_retreats_and_earns_trust_again():
    tuner, measure = heated_tuner(21, noise_sd=0.01), rig(0.01)
    tuner.run(measure, 4, progress=False)
    x, coolest = tuner.ask(), min(row["x1"] for row in tuner.history)
    with pytest.warns(SafetyWarning):
        tuner.tell(x, slope(x), limits={"heat": 1.5})
    assert float(tuner.ask()[0]) == coolest
    tuner.run(measure, 4, stop_early=False, progress=False)
    assert tuner.status == "model_mismatch"
    assert max(row["x1"] for row in tuner.history[-4:]) <= coolest + 0.1 + 1e-9
    tuner.run(measure, 1, stop_early=False, progress=False)
    assert tuner.status != "model_mismatch"
    tuner.run(measure, 15, stop_early=False, progress=False)
    assert coolest + 0.15 < tuner.recommend().x[0] < x[0]
    assert not tuner.state.is_safe(x)


@pytest.mark.filterwarnings("error")
def test_a_seed_that_the_members_find_unsafe_is_warned_of_and_shown_as_trusted():
    tuner = plane_tuner(seeds=[[0.0, 0.0]])
    with pytest.warns(SafetyWarning, match=r"unsafe: it gives about 0.7.*Make sure that \(x1=0"):
        x = tuner.ask()
    shown = tuner.explain(x)
    assert (shown.certified, shown.trusted) == (False, True)
    assert "(trusted)" in str(shown)
    assert "(trusted)" in str(plane_tuner().explain())


def test_a_reading_just_past_its_bound_is_warned_of():
    tuner = line_tuner()
    with pytest.warns(SafetyWarning, match="breaks the limit cost <= 0, though by no more"):
        tuner.tell([0.3], 0.01)
    assert tuner.history[0]["outcome"] == "unsafe"


@pytest.mark.parametrize("typo", [-1.0, 0.65])
def test_a_first_reading_far_from_every_member_is_asked_for_again(typo):
    tuner, clean = plane_tuner(threshold=0.5), plane_tuner(threshold=0.5)
    seed = tuner.ask()
    with pytest.warns(SafetyWarning, match="asked once more"):
        tuner.tell(seed, bowl(seed) + typo)
    assert torch.equal(drive(tuner, bowl, 8, noise_sd=0), drive(clean, bowl, 8, noise_sd=0))
    assert tuner.status == clean.status


def test_a_simulator_that_is_off_by_a_constant_costs_one_repeat():
    tuner = line_tuner(prior=SimulatorPrior(lambda X: valley(X) - 50))
    with quietly():
        assert tuner.run(valley, 40, progress=False) == "converged"
    assert [row["x1"] for row in tuner.history].index(0.3, 1) == 1
    assert valley(tuner.recommend().x) < -0.99


def test_a_doubted_first_reading_certifies_and_recommends_nothing_but_the_seed():
    tuner = plane_tuner()
    with pytest.warns(SafetyWarning, match="asked once more"):
        tuner.tell(seed := tuner.ask(), bowl(seed) - 3)
    assert tuner.state.safe_points.equal(seed[None])
    assert tuner.recommend().x.equal(seed)


@pytest.mark.parametrize("lengthscale", [0.3, 0.5, 1.0])
def test_one_unforeseen_cliff_costs_one_trial(lengthscale):
    grid, prior = Grid.linspace([[0], [1]], 21), MaternPrior(1.0, lengthscale)
    tuner = SafeTuner(grid, prior, seeds=[[0.1]], threshold=2.0, noise_sd=0.01)
    with pytest.warns(SafetyWarning):
        tuner.run(lambda x: 5.0 if x > 0.87 else 1 - x, 20, stop_early=False, progress=False)
    assert [row["outcome"] for row in tuner.history].count("unsafe") == 1

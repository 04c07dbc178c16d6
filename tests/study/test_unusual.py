"""Honest but unusual trials: the asks stay safe, and what the study says stays true."""

import re

import numpy as np
import pytest

from botorch_safeslope import NoSafePointError, Range
from botorch_safeslope.defaults import Policy
from tests.study.support import LIMIT, START, drive, make, noisy, plant, quietly, simulator

both = pytest.mark.parametrize("model", [simulator(), None], ids=["simulator", "blind"])


@pytest.mark.parametrize(
    ("count", "scatter", "calls"), [(200, 0, 40), (200, 0.02, 40), (30, 0.02, 200)]
)
def test_a_crowd_of_safe_trials_does_not_make_it_forget_the_unsafe_ones(count, scatter, calls):
    def walled(kp, ti):
        return plant(kp, ti) | ({"peak": 7 + kp} if kp > 3.2 else {})

    offsets = scatter * np.random.default_rng(0).random((count, 2))
    points = [START, *({"kp": k, "ti": t} for k in (3.3, 3.6, 4) for t in (2, 2.5, 3))]
    points += [{"kp": 3 - k, "ti": 2.5 - t} for k, t in offsets.tolist()]
    study, rig = make(simulator=simulator(calls_per_trial=calls)), noisy(walled)
    with quietly():
        study.tell_table([x | rig(**x) for x in points])
    assert study.ask()["kp"] <= 3.2
    assert not study.explain({"kp": 3.35, "ti": 2.5}).certified


def test_unsafe_trials_stay_among_the_readings_that_are_learned_from():
    study, rig = make(simulator=None), noisy()
    points = [START, {"kp": 8, "ti": 2}, {"kp": 4, "ti": 2}, *[{"kp": 5, "ti": 3}] * 200]
    with quietly():
        study.tell_table([x | rig(**x) for x in points])
    for kp in (4, 8):
        assert study.explain({"kp": kp, "ti": 2}).outputs["peak"].mean == pytest.approx(
            1.1 * kp, 0.01
        )


def test_a_start_that_reads_past_a_limit_is_not_recommended_over_a_safe_point():
    study = make(start=[{"kp": 6.05, "ti": 3}, START], noise={"peak": 0.05}, simulator=None)
    with quietly():
        drive(study, 3)
    assert plant(**study.recommend().parameters)["peak"] <= LIMIT


@both
def test_a_start_that_keeps_reading_just_past_a_limit_is_a_stall(model):
    study = make(upper={"peak": 2.19}, noise={"peak": 0.05}, simulator=model)
    with quietly():
        assert study.run(plant, 12, progress=False) == "stalled"
    assert len(study.history) == Policy().patience
    with pytest.raises(NoSafePointError, match="not even the start.*more margin"):
        study.recommend()


@pytest.mark.parametrize("simulated", [True, False])
def test_a_context_without_a_safe_point_leaves_the_others_their_recommendations(simulated):
    def rig(kp, ti, load, gain=1.1):
        return plant(kp, ti, gain * load)

    study = make(context={"load": Range(1, 2)}, simulator=simulator(rig) if simulated else None)
    drive(study, 3, rig, {"load": 1})
    study.tell_failure(START | {"load": 2})
    assert study.status == "stalled"
    assert "safe in this context, (load=2)" in study.status_reason
    best = rig(**study.recommend({"load": 1}).parameters)
    assert best["cost"] < plant(**START)["cost"]
    assert best["peak"] <= LIMIT
    with pytest.raises(NoSafePointError, match="load=2"):
        study.recommend({"load": 2})


def test_what_has_just_been_gained_is_not_promised_again():
    study = make()
    drive(study, 8)
    left = float(re.search(r"improve by about ([\d.]*\d)", study.status_reason)[1])
    assert study.status == "searching"
    assert left < study.recommend().cost - 10  # No point of the plant costs less.


def test_no_gain_is_stated_for_an_objective_that_was_never_read_or_simulated():
    study = make(simulator=None)
    study.tell(study.ask(), {"peak": 2.2})
    assert "How much cost can improve is not yet known" in study.status_reason


def test_after_a_typo_in_the_objective_no_gain_is_stated_and_the_reason_names_the_trial():
    study = make()
    drive(study, 5)
    x = study.ask()
    with quietly():
        study.tell(x, plant(**x) | {"cost": plant(**x)["cost"] / 10})
    assert "How much cost can improve is not yet known" in study.status_reason
    drive(study, 5)
    study.run(plant, 10, progress=False)
    assert "rests on trial 6" in study.status_reason

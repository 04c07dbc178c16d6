"""The status is true, and a plant that disagrees makes the study careful."""

import re
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from botorch_safeslope import NoSafePointError, Range, SafetyWarning, Study
from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.facts import Assessment, Estimate, Tolerance, Trial, Verdict
from botorch_safeslope.study.judging import judge
from tests.study.support import (
    CALLS,
    LIMIT,
    START,
    drive,
    gain_of,
    make,
    noisy,
    plant,
    quietly,
    simulator,
)

both = pytest.mark.parametrize("model", [simulator(), None], ids=["simulator", "blind"])


@pytest.mark.parametrize("off", [0, 0.01], ids=["as asked", "dialled"])
def test_a_certified_point_that_reads_unsafe_is_a_mismatch_and_trust_is_earned_again(off, path):
    study = make(journal=path)
    asks = drive(study, 5)
    x = study.ask()
    study = make(journal=path)
    with pytest.warns(SafetyWarning) as caught:
        study.tell(x | {"ti": x["ti"] + off}, plant(**x) | {"peak": 8.0})
    assert "the point was certified" in str(caught[-1].message)
    assert caught[-1].filename == __file__
    assert study.run(plant, 5, progress=False) == make(journal=path).status == "model_mismatch"
    assert re.search(r"Trial 6 .* peak = 8.*undo.*go on", study.status_reason)
    assert drive(study, 1) == [START]
    drive(study, 5)
    assert study.status != "model_mismatch"
    assert gain_of(study.recommend().parameters) >= 0.9 * max(map(gain_of, asks))


def test_undoing_a_typo_takes_its_alarm_back():
    study = make()
    drive(study, 3)
    x = study.ask()
    with pytest.warns(SafetyWarning, match="guarantee no longer holds"):
        study.tell(x, plant(**x) | {"cost": 10 * plant(**x)["cost"]})
    assert study.status == "model_mismatch"
    study.undo()
    assert (drive(study, 1), study.status) == ([x], "searching")


@both
@pytest.mark.parametrize("sign", [1, -1])
def test_a_tenfold_cost_is_an_alarm_while_the_model_is_still_vague(sign, model):
    def rig(kp, ti, gain=1.1):
        return plant(kp, ti, gain) | {"cost": sign * plant(kp, ti, gain)["cost"]}

    goal = {"minimize" if sign > 0 else "maximize": "cost"}
    study = make(simulator=model and simulator(rig), **goal)
    drive(study, 1, rig)
    x = study.ask()
    with pytest.warns(SafetyWarning, match="read cost = .* but the model expected"):
        study.tell(x, rig(**x) | {"cost": 10 * rig(**x)["cost"]})
    assert study.status == "model_mismatch"


@pytest.mark.parametrize("slip", [{}, {"cost": 3.0}, {"peak": 0.2}])
@pytest.mark.parametrize("dialled", [True, False])
def test_a_point_told_in_a_fresh_process_meets_the_model_at_the_next_step(dialled, slip, path):
    drive(make(journal=path), 5)
    x = make(journal=path).ask()
    x = x | {"ti": x["ti"] + 0.01} if dialled else {"kp": 3.0, "ti": 2.2}
    study = make(journal=path)
    study.tell(x, plant(**x) | slip)
    assert study.simulator_calls == 0
    with pytest.warns(SafetyWarning, match="Trial 6") if slip else nullcontext():
        study.ask()
    # After an alarm of a limit, the search falls back and needs no simulation to choose.
    assert (0 if "peak" in slip else CALLS / 4) < study.simulator_calls <= CALLS
    study = make(journal=path)  # Neither judged nor warned of again.
    assert study.status == ("model_mismatch" if slip else "searching")
    assert study.history[-1]["lower"] < plant(**x)["cost"] < study.history[-1]["upper"]


@pytest.mark.parametrize(("run", "is_drift"), [([0, 1.6], False), ([2, 2, 2], True)])
def test_an_outlier_is_called_drift_only_after_a_run_of_errors(run, is_drift):
    tolerances = {"peak": Tolerance(1.0, 3.0, noise=0.1, spread=0.1)}
    expected = Assessment(START, {"peak": Estimate(2, 1.9, 2.1)}, {}, True, tolerances=tolerances)
    earlier = [Trial(START, {"peak": 2}, verdict=Verdict(surprises={"peak": z})) for z in run]
    problem = make()._problem
    verdict, _ = judge(problem, Policy(), Trial(START, {"peak": 4.0}), expected, earlier)
    assert (bool(verdict.alarm), verdict.drift) == (True, is_drift)


@pytest.mark.parametrize(
    ("name", "margin", "is_drift"),
    [("peak", 2.0, False), ("peak", 0.1, True), ("cost", 2.0, True), ("heat", 2.0, True)],
)
def test_a_run_of_small_errors_is_no_drift_only_in_a_limit_that_is_far_off(name, margin, is_drift):
    study = make(upper={"peak": LIMIT, "cost": LIMIT, "heat": None}, simulator=None)
    problem, mean = study._problem, LIMIT - margin
    tolerances = {name: Tolerance(noise=0.01, spread=0.01)}
    estimates = {name: Estimate(mean, mean - 0.05, mean + 0.05)}
    expected, trials = Assessment(START, estimates, {}, True, tolerances=tolerances), []
    for _ in range(12):
        trial = Trial(START, {name: mean + 0.025})
        trials.append(replace(trial, verdict=judge(problem, Policy(), trial, expected, trials)[0]))
    assert any(trial.verdict.drift for trial in trials) == is_drift


@both
def test_what_no_trial_bounds_is_shown_without_an_interval(model):
    study, far = make(simulator=model), {"kp": 10, "ti": 5}
    assert study.explain().outputs["peak"][1:] == (-np.inf, np.inf)
    drive(study, 1)
    assert "no interval yet" in str(study.explain(far).outputs["peak"])
    assert 0 < study.explain().outputs["peak"].upper <= LIMIT


@pytest.mark.parametrize("asked", [True, False])
def test_a_first_reading_far_from_every_member_is_asked_for_again(asked):
    study = make(noise={"peak": 0.05})
    with pytest.warns(SafetyWarning, match="asked once more"):
        assert typo_then_ask(study, asked) == START
    assert drive(study, 4) == drive(make(noise={"peak": 0.05}), 4)


def typo_then_ask(study, asked):
    study.tell(study.ask() if asked else START, plant(**START) | {"peak": -2.8})
    return study.ask()


def test_a_start_that_the_members_find_unsafe_is_warned_of_and_only_trusted():
    study = make(simulator=simulator(uncertain={"gain": "5 +- 5%"}))
    with pytest.warns(SafetyWarning, match="finds this start unsafe.*peak <= 6.6"):
        assert study.ask() == START
    assert (study.explain().standing, study.explain().margins["peak"] < 0) == ("trusted", True)


def test_a_reading_just_past_its_bound_gets_a_warning():
    study = make(simulator=None, noise={"peak": 0.1})
    with pytest.warns(SafetyWarning, match="breaks the limit peak <= 6.6"):
        study.tell({"kp": 6, "ti": 2}, {"cost": 14, "peak": LIMIT + 0.1})
    assert study.history[0]["outcome"] == "unsafe"


def test_a_creeping_limit_raises_an_alarm_that_names_drift():
    study, rig, unsafe = make(noise={"peak": 0.05}), noisy(sd=0.05), 0
    with quietly():
        for trial in range(60):
            x, creep = study.ask(), 0.015 * trial
            unsafe += plant(**x)["peak"] + creep > LIMIT
            readings = rig(**x)
            study.tell(x, readings | {"peak": readings["peak"] + creep})
            if study.status == "model_mismatch":
                break
    assert "seems to drift" in study.status_reason
    assert unsafe <= 2


@both
@pytest.mark.parametrize(("slant", "fall"), [(0, "reads"), (0.8, "reads"), (0.8, "fails")])
def test_a_cliff_that_no_member_has_causes_one_unsafe_trial(slant, fall, model):
    study, rig, falls = make(simulator=model), noisy(), 0
    with quietly():
        for _ in range(16 if model else 22):
            x = study.ask()
            falls += (is_over := x["kp"] + slant * (x["ti"] - 2) > 3.6)
            if is_over and fall == "fails":
                study.tell_failure(x)
            else:
                study.tell(x, rig(**x) | ({"peak": 30.0} if is_over else {}))
    assert falls == 1
    assert study.status != "converged"


def test_a_jump_that_lands_within_the_noise_of_the_limit_is_not_crossed_again():
    study = make(simulator=None, noise={"peak": 0.1})
    rig = noisy(sd=0.1)
    falls = 0
    with quietly():
        for _ in range(40):
            x = study.ask()
            is_over = x["kp"] > 3.0
            falls += is_over
            study.tell(x, rig(**x) | ({"peak": LIMIT + 0.2} if is_over else {}))
    assert falls == 1


def with_start_beside_unsafe_trial(path, kp):
    study = make(simulator=None, journal=path)
    drive(study, 3)
    unsafe = {"kp": 7.0, "ti": 3.0}
    with quietly():
        study.tell(unsafe, plant(**unsafe))
        return make(simulator=None, journal=path, start=[START, unsafe | {"kp": kp}])


def test_a_new_start_beside_an_unsafe_trial_is_not_recommended_before_it_is_measured(path):
    study = with_start_beside_unsafe_trial(path, 6.99)
    assert plant(**study.recommend().parameters)["peak"] < LIMIT


@both
def test_readings_that_sit_on_a_bound_move_or_are_named(model):
    def rig(kp, ti, gain=1.1):
        return plant(kp, ti, gain) | {"peak": max(gain * kp - 6, 0.0)}

    study = make(lower={"peak": 0}, upper={"peak": 0.5}, simulator=model and simulator(rig))
    study.run(rig, 25, progress=False)
    moved = gain_of(study.recommend().parameters) > 0.5
    assert moved or (study.status == "stalled" and "peak >= 0" in study.status_reason)


def test_a_step_that_cannot_be_certified_is_a_stall_with_its_cause():
    def rig(kp, gain=1.0):
        return {"cost": 20 - kp, "peak": 3 + 3.4 * gain * (kp > 3)}

    model = simulator(rig, {"gain": "1 +- 30%"})
    study = make({"kp": [2, 6]}, start={"kp": 2}, simulator=model)
    assert study.run(noisy(rig), 15, progress=False) == "stalled"
    assert "peak <= 6.6" in study.status_reason
    assert "peak <= 6.6" in study.explain({"kp": 6}).reason


def test_a_misplaced_simulator_does_not_make_it_converge_early():
    def rig(kp, shift=0.0):
        return {"cost": 1 + (kp + shift - 7) ** 2}

    model = simulator(lambda kp: rig(kp, 3.0), {})
    study = make({"kp": Range(0, 10)}, upper={"cost": 90}, start={"kp": 2}, simulator=model)
    with quietly():
        for _ in range(20):
            drive(study, 1, noisy(rig, 0.01, len(study.history)))
            assert study.status != "converged" or study.recommend().cost < 3.5
    assert study.recommend().cost < 3.5


def test_a_limit_that_is_far_away_lets_the_search_stop():
    study = make(upper={"cost": 1000, "peak": 1000})
    assert study.run(noisy(), 40, progress=False) == "converged"
    assert gain_of(study.recommend().parameters, best=10.0) > 0.9


def test_with_a_noisy_limit_the_reason_says_how_much_may_be_left():
    rng = np.random.default_rng(0)
    study = make(noise={"peak": 0.66})
    with quietly():
        study.run(lambda **x: plant(**x) | {"peak": rng.normal(1.1 * x["kp"], 0.66)}, 15)
    left = float(re.search(r"improve by about ([\d.e+-]*\d)", study.status_reason)[1])
    assert left > 0.3 * (plant(**study.recommend().parameters)["cost"] - 12.42)


def test_converged_lasts_and_no_point_is_repeated_while_a_gain_is_left():
    study, rig = make(), noisy()
    assert study.run(rig, 30, progress=False) == "converged"
    asks = [{"kp": row["kp"], "ti": row["ti"]} for row in study.history]
    repeats = [x for number, x in enumerate(asks) if x in asks[:number]]
    assert len(repeats) <= 3
    assert all(gain_of(x) > 0.95 for x in repeats)
    for _ in range(6):
        drive(study, 1, rig)
        assert study.status == "converged"


def test_no_trial_is_unsafe_after_the_alarm_while_the_plant_goes_on_changing():
    study, rig, after_alarm = make(), noisy(), []
    drive(study, 10, rig)
    with quietly():
        for trial in range(20):
            x, gain = study.ask(), 1.1 * (1 + 0.025 * trial)
            if after_alarm or study.status == "model_mismatch":
                after_alarm.append(gain * x["kp"])
            study.tell(x, rig(**x, gain=gain))
    assert len(after_alarm) > 12
    assert max(after_alarm) <= LIMIT


def test_first_readings_that_are_alike_by_chance_cause_no_alarm():
    study = Study({"x": Range(0, 1)}, maximize="yield", upper={"heat": 5}, start={"x": 0.2})
    for reading in (100.40, 100.401, 100.7):
        study.tell(study.ask(), {"yield": reading, "heat": 1.0})
    assert study.status == "searching"
    with pytest.warns(SafetyWarning, match="read yield = 1007"):
        study.tell(study.ask(), {"yield": 1007, "heat": 1.0})


def test_an_interval_on_a_large_offset_keeps_its_digits():
    assert str(Estimate(1e7, 1e7 - 2, 1e7 + 30)) == "10000000 (from 9999998 to 10000030)"


def test_a_new_start_right_beside_an_unsafe_trial_is_not_run(path):
    study = with_start_beside_unsafe_trial(path, 7.01)
    with quietly(), pytest.raises(NoSafePointError, match="right beside this start"):
        study.run(plant, 1, progress=False)
    assert len(study.history) == 4


def test_a_rig_is_restored_at_once_where_a_limit_was_not_read():
    settings = []

    def rig(a):
        settings.append(a)
        return {"c": 10 - a, "h": 20 + 2 * a if a <= 2.1 else np.nan}

    study = Study({"a": Range(0, 10)}, minimize="c", upper={"h": 60}, start={"a": 2})
    study.run(rig, 30, progress=False, restore=lambda a: settings.append(a))
    assert max(settings) > 2.1
    assert settings[-1] <= 2.1
    assert all(min(pair) <= 2.1 for pair in pairwise(settings))

"""Rigs that a fixed prior gets wrong: steep, coarse, far in a tail, or held by a rule."""

import re

import numpy as np
import pytest

from botorch_safeslope import Range, SafetyWarning, Simulator, Study
from tests.study.support import LIMIT, drive, make, motor, motor_study, plant, quietly, simulator


def promised(study):
    return float(re.search(r"improve by about ([\d.e+-]*\d)", study.status_reason)[1])


@pytest.mark.parametrize("seed", range(6))
def test_first_steps_are_tiny_and_grow(seed):
    def rig(a, b):
        return {"f": 1 + b - a, "g": 0.7 * (a / 0.06) ** 4 - 1}

    box, start = {"a": Range(0, 1), "b": Range(0, 1)}, {"a": 0.06, "b": 0.5}
    study = Study(box, minimize="f", upper={"g": 0}, start=start, seed=seed)
    asks = drive(study, 22, rig)
    assert max(rig(**x)["g"] for x in asks) <= 0
    assert asks[-1]["b"] < 0.4


def test_a_coarse_step_is_not_certified_and_the_stall_advises_a_second_start():
    study = motor_study({"k": Range(1, 10, step=1)})
    assert study.run(lambda k: motor(k) | {"h": 3 * k**3}, 20, progress=False) == "stalled"
    assert {row["k"] for row in study.history} == {2}
    assert not study.explain({"k": 3}).certified
    assert "a second start" in study.status_reason


@pytest.mark.parametrize("seed", range(4))
def test_a_notch_of_three_percent_is_taken(seed):
    study = motor_study({"k": Range(1, 10, step=0.25)}, seed=seed)
    assert max(x["k"] for x in drive(study, 8, motor)) >= 2.75


@pytest.mark.parametrize("seed", range(3))
def test_what_cannot_move_changes_no_step(seed):
    def asks(parameters, start):
        study = motor_study(parameters, start, seed=seed)
        return [x["k"] for x in drive(study, 6, lambda k, **_: motor(k) | {"h": 0.75 * k**5})]

    alone = asks({}, {})
    assert 2.1 < max(alone) < (60 / 0.75) ** 0.2
    for others in (
        asks({f"p{i}": 1.0 for i in range(20)}, {}),
        asks({"mode": [f"m{i}" for i in range(100)]}, {"mode": "m0"}),
    ):
        assert abs(others[1] - 2) == pytest.approx(abs(alone[1] - 2))
        assert max(others) < (60 / 0.75) ** 0.2


@pytest.mark.parametrize("kp", [5.0, 5.4])
def test_a_simulator_that_misses_the_first_reading_by_far_is_doubted_from_the_first_step(kp):
    def rig(**x):
        return plant(**x) | {"peak": plant(**x)["peak"] ** 2 / LIMIT}

    def model(**x):
        return plant(**x) | {"peak": plant(**x)["peak"] / 5}

    study = make(start={"kp": kp, "ti": 2.0}, simulator=simulator(model, {"gain": "1 +- 3%"}))
    with quietly():
        asks = drive(study, 5, rig)
    assert rig(**asks[0])["peak"] < max(rig(**x)["peak"] for x in asks) <= LIMIT


def test_a_large_saving_does_not_hide_a_gain_that_is_large_beside_todays_value():
    def drive_loop(k, gain=1.0):
        return {"iae": 30 + 518 * np.exp(-6 * gain * k), "peak": k}

    options = {"minimize": "iae", "upper": {"peak": 2}, "start": {"k": 0}}
    study = Study({"k": Range(0, 1)}, **options)
    assert study.run(drive_loop, 60, progress=False) == "converged"
    assert study.recommend().cost < 36


def test_the_gain_that_is_said_to_be_left_can_be_true():
    study = motor_study()
    for _ in range(30):
        drive(study, 1, motor)
        if len(study.history) >= 12 and "about" in study.status_reason:
            assert promised(study) < study.recommend().cost / 2
    assert (study.status, promised(study) < 2) == ("converged", True)


def test_an_absurdly_good_cost_is_pointed_out_and_not_recommended():
    study = motor_study()
    drive(study, 8, motor)
    x = study.ask()
    with pytest.warns(SafetyWarning, match="Trial 9 .* read c = "):
        study.tell(x, motor(**x) | {"c": 1 / x["k"]})
    drive(study, 12, motor)
    assert study.recommend().parameters["k"] > x["k"] + 0.5
    assert study.recommend().cost > 15


def test_a_mistyped_first_reading_is_named_when_the_second_contradicts_it():
    study = motor_study()
    study.tell(study.ask(), {"c": 500, "h": 24})
    with pytest.warns(SafetyWarning, match="trial 1"):
        drive(study, 1, motor)
    assert "trial 1" in study.status_reason


def test_the_search_slides_along_a_rule():
    names, prices = [f"s{i}" for i in range(8)], np.linspace(0.2, 1, 8)

    def rig(gain=1.0, **shares):
        return {"yield": gain * prices @ list(shares.values()), "heat": gain * shares["s0"]}

    study = Study(
        dict.fromkeys(names, Range(0, 1)),
        maximize="yield",
        upper={"heat": 5},
        start=dict.fromkeys(names, 0.11),
        allowed=lambda **shares: sum(shares.values()) <= 1,
        simulator=Simulator(rig, {"gain": "1 +- 5%"}),
    )
    study.run(rig, 30, progress=False)
    assert rig(**study.recommend().parameters)["yield"] > 0.93


def test_a_rule_that_is_an_equality_is_named():
    study = Study(
        dict.fromkeys("abc", Range(0, 1)),
        minimize="cost",
        upper={"heat": 5},
        start={"a": 0.2, "b": 0.3, "c": 0.5},
        allowed=lambda a, b, c: abs(a + b + c - 1) < 1e-9,
    )
    with quietly():
        status = study.run(lambda a, b, c: {"cost": 2 - a, "heat": 1 + b}, 25, progress=False)
    assert status == "stalled"
    assert re.search("`allowed`.*drop one parameter", study.status_reason)

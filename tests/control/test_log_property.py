from dataclasses import replace

import numpy as np
import pytest

from benchmarks.mangled_logs import FEATURES, check, claims_hold, draw_case, judge, report, tell
from benchmarks.rigs.step_tests import Move, Samples, readings

SEEDS = range(70)


def test_mangled_logs_are_read_right_or_not_called_safe():
    verdicts = [check(seed) for seed in SEEDS]
    assert claims_hold(verdicts), report(verdicts)


@pytest.mark.parametrize("seed", [10_401, 10_859, 11_028, 11_368, 11_512, 11_646, 11_798])
def test_a_peak_that_is_clipped_in_a_few_rows_of_a_slow_logger_is_not_safe(
    seed, monkeypatch, tmp_path
):
    features = ["sensor range", "slow logger"]
    monkeypatch.setattr("benchmarks.mangled_logs._draw_features", lambda rng: features)
    case = draw_case(seed)
    limit = 0.95 * case.truth["overshoot"]
    assert tell(replace(case, upper={"overshoot": limit}), tmp_path)["outcome"] != "safe"


@pytest.mark.parametrize("seed", [630, 3063])
def test_the_travel_of_noise_between_the_rows_of_a_slow_logger_is_not_safe(seed, tmp_path):
    case = draw_case(seed)
    assert case.truth["travel"] > case.upper["travel"]
    assert tell(case, tmp_path)["outcome"] == "unchecked"


@pytest.mark.parametrize("seed", [103_757, 104_956], ids=["below a digit", "before the first row"])
def test_travel_that_a_log_does_not_show_is_not_safe(seed, tmp_path):
    case = draw_case(seed)
    assert case.truth["travel"] > case.upper["travel"]
    assert tell(case, tmp_path)["outcome"] in ("unchecked", "unsafe")


@pytest.mark.parametrize("seed", [201_583, 204_743], ids=["begins at it", "ends before it"])
def test_a_peak_outside_the_log_is_not_safe(seed, tmp_path):
    case = draw_case(seed)
    assert case.truth["overshoot"] > case.upper["overshoot"]
    assert tell(case, tmp_path)["outcome"] == "unchecked"


def test_a_loop_that_rings_from_the_first_row_is_not_fitted_with_the_wrong_sign(tmp_path):
    case = draw_case(2160)
    assert tell(case, tmp_path)["overshoot"] == pytest.approx(case.truth["overshoot"], rel=0.01)


@pytest.mark.parametrize("seed", [1055, 1445], ids=["PID", "PI"])
def test_jitter_that_the_controller_did_not_see_leaves_the_travel_checked(seed, tmp_path):
    case = draw_case(seed)
    row = tell(case, tmp_path)
    assert row["outcome"] == "safe"
    assert row["travel"] == pytest.approx(case.truth["travel"])


@pytest.mark.parametrize(("seed", "name"), [(1844, "overshoot"), (2458, "settling_time")])
def test_a_later_trim_changes_neither_the_target_nor_the_band(seed, name, tmp_path):
    case = draw_case(seed)
    assert tell(case, tmp_path)[name] == pytest.approx(case.truth[name], rel=0.01)


def test_the_seeds_cover_every_mangling_and_both_sides_of_the_limit():
    cases = [draw_case(seed) for seed in SEEDS]
    assert {name for case in cases for name in case.features} == set(FEATURES)
    assert 10 <= sum(case.truth["overshoot"] > case.upper["overshoot"] for case in cases) <= 40
    assert 30 <= sum(not case.hidden for case in cases) <= 50


def test_the_truth_of_two_moves_is_that_worked_out_by_hand():
    samples = Samples(
        setpoint=np.array([0, 5, 10, 10, 10, 10, 6, 6, 6.0]),
        measurement=np.array([0, 0, 6, 11, 10.4, 10, 10, 4, 6.1]),
        output=np.array([1, 4, 6, 2, 3, 3, 0, 2, 2.0]),
    )
    found = readings(samples, [Move(1, 6, 0, 10), Move(6, 9, 10, 6)], dt=2)
    assert found == pytest.approx({"iae": 33, "overshoot": 2, "travel": 15, "settling_time": 6})


def test_the_judge_passes_the_truth_and_fails_each_kind_of_error():
    cases = [draw_case(seed) for seed in SEEDS]

    def true_row(case):
        is_safe = all(case.truth[name] <= limit for name, limit in case.upper.items())
        return {"outcome": "safe" if is_safe else "unsafe", **case.truth}

    def passes(**changes):
        return claims_hold([judge(case, true_row(case) | changes) for case in cases])

    assert passes()
    for outcome in ("safe", "unchecked", "refused"):
        assert not passes(outcome=outcome)
    for name in ("iae", "overshoot", "travel", "settling_time"):
        assert not passes(**{name: None})
        scaled = [true_row(case) | {name: 0.9 * case.truth.get(name, 0)} for case in cases]
        assert not claims_hold(list(map(judge, cases, scaled)))
    hiding = replace(cases[0], hidden=["a gap"])
    assert claims_hold([judge(hiding, {"outcome": "refused"})])
    assert not claims_hold([judge(hiding, {"outcome": "crashed"})])

"""Whatever was measured can be told, and taken back."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_safeslope import NoSafePointError, SafetyWarning
from tests.study.support import CALLS, LIMIT, START, Counted, drive, make, plant, quietly, simulator

both = pytest.mark.parametrize("model", [simulator(), None], ids=["simulator", "blind"])


@pytest.mark.parametrize("missing", [{"cost": None}, {"cost": np.nan}, {"cost": pd.NA}, {}])
def test_a_missing_reading_leaves_the_others_to_count(missing):
    study, x = make(simulator=None), {"kp": 4.0, "ti": 2.0}
    drive(study, 1)
    assert study.explain(x).standing == "not certified"
    study.tell(x, {"peak": 4.4} | missing, note="no cost")
    assert study.explain(x).standing != "not certified"
    assert [study.history[1][key] for key in ("cost", "peak", "note")] == [None, 4.4, "no cost"]


@both
def test_a_cost_without_its_limit_certifies_nothing(model):
    study, x = make(simulator=model), {"kp": 8.0, "ti": 3.0}
    study.tell(START, {"cost": plant(**START)["cost"]})
    assert (study.ask(), "peak" in study.status_reason) == (START, True)
    drive(study, 1)
    study.tell(x, {"cost": plant(**x)["cost"]})
    assert max(study.ask()["kp"], study.recommend().parameters["kp"]) < 6


def test_numbers_of_any_kind_are_matched_by_name():
    study = make(simulator=None)
    study.tell(
        pd.Series({"ti": 3, "kp": 2}), {"peak": torch.tensor([2.0]), "cost": Decimal("30.5")}
    )
    assert [study.history[0][key] for key in ("kp", "ti", "cost", "peak")] == [2, 3, 30.5, 2]


@both
@pytest.mark.parametrize("x", [{"kp": 3.0, "ti": 0.5}, {"kp": -1e300, "ti": 1e300}])
def test_a_point_outside_the_ranges_is_kept_and_never_asked_or_recommended(x, model):
    study = make(simulator=model)
    study.tell(START, plant(**START))
    with quietly():
        study.tell(x, {"cost": 1.0, "peak": 3.3})
        for found in (*drive(study, 2), study.recommend().parameters):
            assert (0 <= found["kp"] <= 6, 1 <= found["ti"] <= 5) == (True, True)
    told = study.explain(x)
    assert (told.standing, "outside its range" in told.reason) == ("not certified", True)
    assert study.history[1]["ti"] == x["ti"]


@both
@pytest.mark.parametrize(
    "readings", [None, {"cost": 1e50, "peak": 1.0}, {"peak": np.inf}, {"cost": -(10**50)}]
)
def test_a_trial_that_blew_up_is_banned_and_spoils_no_prediction(readings, model):
    study = make(simulator=model)
    drive(study, 3)
    x, before = study.ask(), study.explain(START).cost
    if readings is None:
        study.tell_failure(x, note="tripped")
    else:
        with pytest.warns(SafetyWarning, match="blew up"):
            study.tell(x, readings)
    assert study.history[-1]["outcome"] == ("unsafe" if readings else "failed")
    assert study.explain(START).cost == pytest.approx(before, rel=0.02)
    assert "Trial 4" in study.explain(x).reason
    assert x not in [*drive(study, 2), study.recommend().parameters]


@both
def test_a_start_that_fails_leaves_nothing_to_ask_until_it_is_undone(model):
    study = make(simulator=model)
    study.tell_failure(study.ask())
    for call in (study.ask, study.recommend, lambda: study.run(plant, 3, progress=False)):
        with pytest.raises(NoSafePointError, match="trial 1 ruled the start out.*undo"):
            call()
    assert study.status == "stalled"
    study.undo()
    assert study.ask() == START
    with pytest.raises(ValueError, match="no trial to undo"):
        study.undo()


@both
def test_a_second_start_is_tried_when_the_first_fails(model):
    study = make(start=[{"kp": 3.0, "ti": 2.0}, START], simulator=model)
    study.tell_failure(study.ask())
    assert drive(study, 1) == [START]
    assert study.recommend().parameters == START


def test_a_start_that_was_dialled_a_little_off_counts_as_measured():
    study = make()
    study.tell(study.ask() | {"kp": 2.01}, plant(2.01, 2.0))
    assert study.ask() != START
    assert study.history[0]["kp"] == 2.01


def test_undo_brings_back_each_waiting_ask_without_a_simulation(path):
    model = Counted()
    study, states = make(simulator=simulator(model), journal=path), []
    for _ in range(4):
        x = study.ask()
        states.append((x, study.status_reason, study.history))
        study.tell(x, plant(**x))
    study.ask()
    model.take()
    for state in reversed(states):
        study.undo()
        assert study.pending == [state[0]]
        assert (study.ask(), study.status_reason, study.history) == state
        assert model.take() <= 2  # A restart checks the simulator.
        study = make(simulator=simulator(model), journal=path)


def rows(count):
    points = np.random.default_rng(0).uniform([0, 1], [5, 5], (count, 2)).round(3).tolist()
    return [{"who": "Ann", **plant(kp, ti), "ti": ti, "kp": kp} for kp, ti in points]


@pytest.mark.parametrize("form", ["frame", "path", "text"])
def test_a_table_is_taken_by_column_name_and_undone_whole(form, tmp_path):
    frame = pd.DataFrame(rows(5)).assign(note=list("abcde"))
    frame.loc[1, "cost"] = np.nan
    frame.to_csv(file := tmp_path / "old.csv")
    study = make(simulator=None)
    assert study.tell_table({"frame": frame, "path": file, "text": str(file)}[form]) == 5
    names = ["kp", "ti", "cost", "peak", "note"]
    pd.testing.assert_frame_equal(pd.DataFrame(study.history)[names], frame[names])
    with pytest.raises(ValueError, match="imported before"):
        study.tell_table(frame)
    study.undo()
    assert study.history == []


def test_a_history_is_a_table_with_its_failures_and_bans():
    study, other = make(simulator=None), make(simulator=None)
    drive(study, 2)
    study.tell_failure({"kp": 9, "ti": 1})
    with quietly():
        study.tell({"kp": 7, "ti": 3}, plant(7, 3))
    with pytest.warns(SafetyWarning, match="1 of the imported trials broke a limit, and is not"):
        other.tell_table(pd.DataFrame(study.history))
    assert [row["outcome"] for row in other.history] == ["safe", "safe", "failed", "unsafe"]
    assert other.explain({"kp": 7, "ti": 3}).standing == "not certified"


def test_a_thousand_rows_keep_to_the_cap_and_are_used(path):
    model = Counted()
    study = make(simulator=simulator(model), journal=path)
    study.tell_table([*rows(999), START | plant(**START)])
    assert model.take() == 0
    for cap in (2 * CALLS, CALLS):
        (x,) = drive(study, 1)
        assert model.take() <= cap
        assert plant(**x)["peak"] <= LIMIT
    assert plant(**study.recommend().parameters)["cost"] < 17


@pytest.mark.parametrize("gap", [None, np.nan, np.ma.masked])
def test_a_trial_without_its_limited_reading_is_not_called_safe(gap):
    study = make()
    study.tell(START, {"cost": 33.8, "peak": gap})
    study.tell(START, {"cost": gap, "peak": 2.2})
    rows = [(row["cost"], row["peak"], row["outcome"]) for row in study.history]
    assert rows == [(33.8, None, "unchecked"), (None, 2.2, "safe")]

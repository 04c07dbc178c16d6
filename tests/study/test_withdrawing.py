"""What is handed out or recommended follows the newest facts."""

import pytest

from botorch_safeslope import SafetyWarning, Study, read_journal
from botorch_safeslope.study import telling
from tests.study import stub
from tests.study.support import (
    LIMIT,
    Counted,
    drive,
    make,
    motor,
    motor_study,
    noisy,
    plant,
    quietly,
    simulator,
)

HOT = {"c": 30, "h": 99}


def with_batch(path):
    """Return a motor's study, and three pending asks from the mildest to the boldest."""
    study = motor_study(journal=path)
    drive(study, 5, motor)
    return study, *sorted(study.ask_many(3), key=lambda x: x["k"])


@pytest.mark.parametrize("how", ["reading", "failure", "table"])
def test_asks_beyond_a_bad_trial_are_withdrawn_and_can_still_be_told(how, path):
    study, mild, bolder, boldest = with_batch(path)
    tell = {
        "reading": lambda: study.tell(mild, HOT),
        "failure": lambda: study.tell_failure(mild),
        "table": lambda: study.tell_table([mild | HOT]),
    }
    with pytest.warns(SafetyWarning) as caught:
        tell[how]()
    assert f"(k={boldest['k']:g})" in str(caught[-1].message)
    study = motor_study(journal=path)
    assert study.pending == []
    study.cancel(bolder)
    with quietly():
        study.tell(boldest, HOT)
    assert study._keeper.record.trials[-1].source == "asked"
    assert study.ask()["k"] < mild["k"]


def test_an_undo_brings_withdrawn_asks_back(path):
    study, mild, *_ = with_batch(path)
    before = study.pending
    with quietly():
        study.tell(mild, HOT)
    study.undo()
    assert study.pending == motor_study(journal=path).pending == before


def test_after_a_crash_the_next_study_withdraws_them(path, monkeypatch):
    study, mild, *_ = with_batch(path)
    with monkeypatch.context() as patch, quietly():
        patch.setattr(telling, "recheck_asks", lambda *_: None)
        study.tell(mild, HOT)
    with pytest.warns(SafetyWarning, match="no longer certified"):
        assert Study.load(path).pending == []
    assert len(read_journal(path)) == 6


def test_asks_that_keep_their_certificate_stay_and_nothing_is_simulated(path):
    model = Counted()
    study = make(simulator=simulator(model, calls_per_trial=100), journal=path)
    drive(study, 3)
    first, *others = study.ask_many(3)
    model.take()
    study.tell(first, plant(**first))
    study.tell_failure({"kp": 10, "ti": 5})
    assert (study.pending, model.take()) == (others, 0)
    assert all(study.explain(x).certified for x in others)


def test_a_start_that_breaks_a_limit_by_the_members_alone_stalls_at_once():
    study = stub.stub_study(upper={"peak": stub.LIMIT, "ms": 1.1})
    stub.tell(study, **study.ask())
    assert study.status == "stalled"
    assert "breaks the limit ms <= 1.1" in study.status_reason
    assert "at 1.2 there" in study.status_reason
    assert "Go on" not in study.status_reason


def test_once_an_alarm_is_lifted_a_trial_with_room_to_spare_is_recommended_again():
    study = make()
    rig = noisy()
    drive(study, 12, rig)
    x = study.ask()
    with quietly():
        study.tell(x, rig(**x) | {"peak": 50})
        assert study.recommend().parameters["kp"] <= 2
        drive(study, 5, rig)
    assert study.status != "model_mismatch"
    widest = LIMIT - min(row["peak"] for row in study.history)
    roomy = [row["cost"] for row in study.history if LIMIT - row["peak"] >= widest / 4]
    best = plant(**study.recommend().parameters)
    assert best["cost"] <= min(roomy) + 0.1
    assert best["peak"] < LIMIT

"""What rules a point out, and that it stays out."""

import pytest

from botorch_safeslope import NoSafePointError, SafetyWarning
from tests.study.support import LIMIT, START, drive, make, plant, quietly

SECOND = {"kp": 1.0, "ti": 2.0}


def test_a_point_is_banned_by_its_mean_but_not_by_noise():
    # The ban needs three standard errors. Two such readings are 2.8 past the limit, three are 3.5.
    study = make(simulator=None, noise={"peak": 0.1})
    readings = {"cost": 30, "peak": LIMIT + 0.2}
    for _ in range(2):
        with pytest.warns(SafetyWarning, match="no more than noise may explain"):
            study.tell(START, readings)
        assert study.ask() == START
    with pytest.raises(NoSafePointError):
        study.recommend()
    with pytest.warns(SafetyWarning, match="never asked again"):
        study.tell(START, readings)
    with pytest.raises(NoSafePointError, match="trial 3"):
        study.ask()


@pytest.mark.parametrize("peak", [None, LIMIT + 3], ids=["fails", "reads unsafe"])
def test_a_best_point_that_goes_wrong_never_comes_back(peak):
    study = make()
    drive(study, 4)
    best = study.recommend().parameters
    study.tell(best, plant(**best))
    with quietly():
        if peak is None:
            study.tell_failure(best)
        else:
            study.tell(best, plant(**best) | {"peak": peak})
        study.tell(best, plant(**best))
        assert best not in drive(study, 7)
    assert study.recommend().parameters != best
    assert study.explain(best).standing == "not certified"


@pytest.mark.parametrize("peak", [LIMIT + 3, 1e50])
def test_a_start_that_reads_unsafe_is_left_out(peak):
    alone = make(simulator=None)
    among_others = make(simulator=None, start=[START, SECOND])
    for study in (alone, among_others):
        with pytest.warns(SafetyWarning, match="never asked again"):
            study.tell(study.ask(), {"cost": 30, "peak": peak})
    with pytest.raises(NoSafePointError, match="trial 1"):
        alone.ask()
    assert drive(among_others, 1) == [SECOND]
    assert among_others.recommend().parameters == SECOND


def test_an_unsafe_reading_is_judged_also_before_the_start():
    study = make()
    x = {"kp": 9.0, "ti": 4.0}
    with pytest.warns(SafetyWarning, match="never asked again"):
        study.tell(x, plant(**x))
    assert drive(study, 1) == [START]
    assert "Trial 1" in study.explain(x).reason
    assert max(plant(**ask)["peak"] for ask in drive(study, 3)) <= LIMIT


def test_a_region_of_failures_costs_few_trials():
    def rig(kp, ti):
        return plant(kp, ti) if kp <= 4 else {"cost": None, "peak": None}

    study = make()
    with quietly():
        study.run(rig, 20, progress=False)
    assert 1 <= [row["outcome"] for row in study.history].count("failed") <= 2
    assert study.recommend().cost < plant(3, 3)["cost"]

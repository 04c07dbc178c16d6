"""No edit of the settings, and no slip in a table, makes an unsafe trial count for less."""

import pytest

from botorch_safeslope import JournalError, Range, SafetyWarning, Simulator, Study, read_journal
from tests.study.support import motor, motor_study, quietly


def rosy(k, friction):
    return {"c": 100 / k, "h": 20 + friction * k}


SIMULATOR = Simulator(rosy, {"friction": "1 +- 5%"}, calls_per_trial=100)
SURE = Simulator(rosy, {"friction": "1 +- 0.1%"}, calls_per_trial=100)


@pytest.fixture
def sitting(path):
    """Open a journal whose second trial read h = 84, against 60."""

    def opened(**edit):
        return motor_study(**{"journal": path, "units": {"c": "s", "k": "V"}} | edit)

    with quietly():
        opened().tell_table([{"k": k, **motor(k)} for k in (2, 8)])
    return opened


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"upper": {"heat": 60}}, "Trial 2 .* no longer has that limit"),
        ({"upper": {"c": 99}, "recorded": ["h"]}, "no longer has that limit"),
        ({"upper": {"c": 99}, "minimize": "h"}, "no longer has that limit"),
        ({"upper": {}, "lower": {"h": 0}}, "no longer has that limit"),
        ({"unmeasured": ["h"], "simulator": SIMULATOR}, "h is now unmeasured"),
        ({"upper": {"h": 333}, "units": {"h": "K"}}, "limit and its unit"),
        ({"units": {"c": "min"}}, "give c in 's'"),
        ({"units": {"k": "mV"}}, "give k in 'V'"),
    ],
)
def test_an_edit_that_would_change_what_a_trial_says_is_refused(edit, message, sitting, path):
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message):
        sitting(**edit)
    assert path.read_bytes() == before
    assert sitting().history[1]["outcome"] == "unsafe"


def test_a_limit_is_not_restated_in_another_unit_even_in_two_steps(sitting):
    sitting(units={"h": "bar"})
    with pytest.raises(JournalError, match="'bar'.*'kPa'"):
        sitting(units={"h": "kPa"}, upper={"h": 6000})
    sitting(units={})
    with pytest.raises(JournalError, match="'bar'.*'kPa'"):
        sitting(units={"h": "kPa"})


def test_a_limit_can_be_relaxed_by_its_name_and_then_dropped(sitting):
    with pytest.warns(SafetyWarning, match="Trial 2 broke a limit.* relaxed"):
        sitting(upper={"h": 90})
    assert sitting(upper={"c": 99}).history[1]["outcome"] == "safe"


def test_what_has_no_readings_or_only_another_spelling_may_change(sitting):
    sitting(upper={"h": 60, "p": 6}, units={"c": "sec", "p": "bar"})
    sitting(upper={"h": 60, "p": 600}, units={"p": "kPa"})
    assert sitting().history[1]["outcome"] == "unsafe"


@pytest.mark.parametrize(
    "edit", [{"noise": {"h": 50}}, {"drift": 1}, {"risk": 0.4}, {"simulator": SURE}]
)
def test_a_model_that_heeds_readings_less_does_not_pass_an_unsafe_trial(edit, path):
    with quietly():
        rows = [{"k": 2, **rosy(2, 1)}, {"k": 2.6, "c": 38, "h": 61}]
        motor_study(journal=path, simulator=SIMULATOR).tell_table(rows)
    for _ in range(2):
        study = motor_study(journal=path, **{"simulator": SIMULATOR} | edit)
        assert "Trial 2 failed or was unsafe" in study.explain({"k": 2.8}).reason


def loop(path=None):
    start = {"kp": 2}
    return Study(
        {"kp": Range(1, 9)}, minimize="iae", upper={"overshoot": 1}, start=start, journal=path
    )


@pytest.mark.parametrize(
    "rows",
    [
        [{"kp": 3, "iae": 9, "overshot": 5}],
        [{"kp": 3, "iae": 9, "Overshot (K)": 0.5}],
        [{"kp": 3, "iae": 9, "OS": 5}],
        [{"kp": 2, "iae": 9, "overshoot": 0}, {"kp": 3, "iae": 8, "overshot": 5}],
    ],
)
def test_a_limits_reading_under_another_name_is_refused(rows, path):
    with pytest.raises(ValueError, match="'overshoot'"):
        loop(path).tell_table(rows)
    assert read_journal(path) == []


@pytest.mark.parametrize(
    "others", [{"trial": 7, "by": "night shift"}, {"room": 21, "overshoot": None}]
)
def test_a_table_may_still_lack_a_limits_reading(others):
    study = loop()
    study.tell_table([{"kp": 3, "iae": 9} | others])
    assert study.history[0]["outcome"] == "unchecked"

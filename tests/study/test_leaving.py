"""However a run ends, the rig is left safe. The signals go to real child processes."""

import json
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from botorch_safeslope import JournalError, NoSafePointError, Range, SafetyWarning, Simulator, Study
from tests.study.support import motor, motor_study, quietly

RIG = """
import json, pathlib, sys, time
k, log = json.load(sys.stdin)["k"], pathlib.Path("log").open("a", buffering=1)
try:
    print("on", file=log)
    time.sleep(0 if k == 2 else 60)
    print(json.dumps({"c": 100 / k, "h": 20 + k * k}))
finally:
    time.sleep(0.2)
    print("off", file=log)
"""
STUDY = """
minimize = "c"
upper = { h = 60 }
start = { k = 2 }
parameters = { k = { low = 1, high = 10 } }
[rig]
command = ["sh", "-c", "$PYTHON rig.py; exit"]
restore = ["sh", "-c", "cat >> log"]
"""


class Rig:
    """The motor, with a list of what was done to it."""

    def __init__(self, trouble=None):
        self.events, self._trouble = [], trouble

    def __call__(self, **x):
        self.events.append(("trial", x["k"]))
        if len(self.events) != 4 or self._trouble is None:
            return motor(**x)
        if isinstance(self._trouble, dict):
            return self._trouble
        raise self._trouble

    def restore(self, **x):
        self.events.append(("restore", x["k"]))


def test_a_calm_run_ends_at_the_recommendation():
    study, rig = motor_study(), Rig()
    study.run(rig, 6, restore=rig.restore, progress=False)
    assert [kind for kind, _ in rig.events] == ["trial"] * 6 + ["restore"]
    assert rig.events[-1][1] == study.recommend().parameters["k"] > 2


@pytest.mark.parametrize("readings", [{"c": 9, "h": 99}, {"c": None, "h": None}])
def test_a_trial_that_goes_wrong_is_left_at_once(readings):
    rig = Rig(readings)
    with quietly():
        motor_study().run(rig, 6, restore=rig.restore, stop_early=False, progress=False)
    assert rig.events[4] == ("restore", min(k for _, k in rig.events[:3]))  # It has most margin.
    assert rig.events[-1][0] == "restore"


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError("interlock"), SystemExit()])
def test_a_run_that_breaks_off_is_restored(error):
    rig = Rig(error)
    with pytest.raises(type(error)):
        motor_study().run(rig, 6, restore=rig.restore, progress=False)
    assert rig.events[4:] == [("restore", min(k for _, k in rig.events[:3]))]


def test_the_setting_is_one_of_the_last_context():
    study, restored = motor_study(context={"load": Range(0, 1)}), []
    study.tell({"k": 1.5, "load": 0}, motor(1.5))
    study.run(motor, 1, context={"load": 1}, restore=lambda **x: restored.append(x), progress=False)
    assert restored == [{"k": 2, "load": 1}]


@pytest.mark.parametrize(
    ("heat", "budget", "stop_early"), [(99, 4, False), (99, 6, True), (float("inf"), 4, True)]
)
def test_without_restore_one_more_trial_ends_the_run_at_the_safest_setting(
    heat, budget, stop_early
):
    study = motor_study()
    rig = Rig({"c": 9, "h": heat})
    with quietly():
        status = study.run(rig, budget, stop_early=stop_early, progress=False)
    assert rig.events[4:] == [("trial", min(k for _, k in rig.events[:3]))]
    assert [row["k"] for row in study.history] == [k for _, k in rig.events]
    assert (study.history[-1]["outcome"], status) == ("safe", study.status)


@pytest.mark.parametrize(
    ("readings", "restore"), [({"c": 9, "h": 99}, False), ({"c": None, "h": None}, None)]
)
def test_otherwise_a_warning_says_what_to_set(readings, restore):
    rig = Rig(readings)
    with pytest.warns(SafetyWarning) as caught:
        motor_study().run(rig, 4, restore=restore, progress=False)
    assert len(rig.events) == 4
    assert f"Set it to (k={min(k for _, k in rig.events):g})" in str(caught[-1].message)


@pytest.mark.parametrize("restore", [None, False])
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_rig_that_raises_is_not_called_again_and_a_setting_is_named(error, restore):
    rig = Rig(error())
    with pytest.raises(error) as caught:
        motor_study().run(rig, 6, restore=restore, progress=False)
    assert len(rig.events) == 4
    assert f"Set it to (k={min(k for _, k in rig.events[:3]):g})" in caught.value.__notes__[-1]


def test_only_one_trial_is_added_even_if_it_reads_unsafe_too():
    study = motor_study()
    study.tell({"k": 2}, motor(2))
    with pytest.warns(SafetyWarning) as caught, pytest.raises(NoSafePointError):
        study.run(lambda k: {"c": 9, "h": 99}, 1, progress=False)
    assert [row["outcome"] for row in study.history] == ["safe", "unsafe", "unsafe"]
    assert "Make the rig safe" in str(caught[-1].message)


def test_the_last_trial_keeps_to_the_rule_and_is_made_in_the_present_context():
    study = motor_study(context={"load": Range(0, 1)}, allowed=lambda k, load: k > 1.5)
    study.tell_table([{"k": 2, "load": 0, **motor(2)}, {"k": 1, "load": 1, **motor(1)}])
    loads = iter([{"load": 0}, {"load": 1}])
    readings = iter([{"c": 9, "h": 99}, motor(2)])
    with quietly():
        study.run(lambda **x: next(readings), 1, context=lambda: next(loads), progress=False)
    assert (study.history[-1]["k"], study.history[-1]["load"]) == (2, 1)


def test_an_error_of_the_study_does_not_leave_the_rig_at_an_unsafe_trial():
    def loads():
        yield from [{"load": 0}] * 4
        raise OSError("no load")

    study = motor_study(context={"load": Range(0, 1)})
    rig = Rig({"c": 9, "h": 99})
    with quietly(), pytest.raises(OSError, match="no load"):
        study.run(rig, 6, context=loads(), stop_early=False, progress=False)
    assert [row["outcome"] for row in study.history[3:]] == ["unsafe", "safe"]


def stuck(k):
    raise RuntimeError("stuck")


def test_if_the_rig_and_restore_both_fail_both_are_told():
    with pytest.raises(RuntimeError, match="stuck") as caught:
        motor_study().run(Rig(OSError("interlock")), 6, restore=stuck, progress=False)
    notes = " ".join(caught.value.__notes__)
    assert "OSError: interlock" in notes
    assert "not restored. Set it to" in notes


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Return a function that presses it at a given second."""
    clock = SimpleNamespace()
    monkeypatch.setattr("botorch_safeslope.signals.time", clock)

    def press(second):
        clock.monotonic = lambda: second
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield press
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_does_not_hide_a_failed_restore(press_ctrl_c):
    def restore(k):
        press_ctrl_c(0)
        stuck(k)

    with pytest.raises(RuntimeError, match="stuck"):
        motor_study().run(motor, 1, restore=restore, progress=False)


@pytest.mark.parametrize(("seconds", "finishes"), [((0, 0.2, 0.5), True), ((0, 5), False)])
def test_ctrl_c_waits_for_restore_until_it_is_given_up(seconds, finishes, press_ctrl_c, capsys):
    restored = []

    def restore(k):
        for second in seconds:
            press_ctrl_c(second)
        restored.append(k)

    with pytest.raises(KeyboardInterrupt) as caught:
        motor_study().run(motor, 1, restore=restore, progress=False)
    assert restored == ([2] if finishes else [])
    assert "being set to (k=2)" in capsys.readouterr().err
    notes = [] if finishes else ["The rig was not restored. Set it to (k=2)."]
    assert getattr(caught.value, "__notes__", []) == notes


def gloomy(k, friction):
    return {"c": 100 / k, "h": 20 + friction * k**2}


@pytest.mark.parametrize("starts", [[9], [2, 9]])
def test_a_start_that_the_members_find_unsafe_is_neither_run_nor_restored(starts):
    simulator = Simulator(gloomy, {"friction": "1 +- 5%"}, calls_per_trial=100)
    study = Study(
        {"k": Range(1, 10)},
        minimize="c",
        upper={"h": 60},
        start=[{"k": k} for k in starts],
        simulator=simulator,
    )
    rig = Rig()
    with pytest.raises(NoSafePointError, match="finds this start unsafe.*tell its readings"):
        study.run(rig, 5, restore=rig.restore, progress=False)
    assert {k for _, k in rig.events} == set(starts) - {9}
    assert study.pending == []
    with quietly():
        study.tell({"k": 9}, {"c": 11, "h": 40})
        study.run(lambda k: {"c": 100 / k, "h": 40}, 1, stop_early=False, progress=False)
    assert len(study.history) == len(starts) + 1


def test_one_study_drives_one_rig_at_a_time(tmp_path):
    def rig(k):
        with pytest.raises(JournalError, match="Another run"):
            motor_study(journal=tmp_path / "j.jsonl").run(motor, 1, progress=False)
        return motor(k)

    for _ in range(2):
        motor_study(journal=tmp_path / "j.jsonl").run(rig, 1, progress=False)
    assert len(motor_study(journal=tmp_path / "j.jsonl").history) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs signals and sh")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "timeout"])
def test_the_rigs_program_cleans_up_before_the_setting_is_restored(name, tmp_path):
    (tmp_path / "rig.py").write_text(RIG)
    (tmp_path / "s.toml").write_text(STUDY + "timeout = 4" * (name == "timeout"))
    (log := tmp_path / "log").touch()
    command = [sys.executable, "-m", "botorch_safeslope", "run", "s.toml"]
    environment = os.environ | {"PYTHON": sys.executable}

    def with_default_signals():
        for number in (signal.SIGINT, signal.SIGHUP, signal.SIGQUIT):
            signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, preexec_fn=with_default_signals
    ) as run:
        while log.read_text().count("on") < 2 and run.poll() is None:
            time.sleep(0.02)
        for _ in range(2 * (name != "timeout")):  # An impatient user presses twice.
            run.send_signal(getattr(signal, name))
            time.sleep(0.05)
    *heater, restored = log.read_text().splitlines()
    assert heater == ["on", "off", "on", "off"]
    assert json.loads(restored) == {"k": 2}
    assert abs(run.returncode) in ((4,) if name == "timeout" else (getattr(signal, name) + 128, 2))

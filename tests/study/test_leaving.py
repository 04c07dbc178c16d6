"""However a run ends, the rig is left safe. The signals go to real child processes."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

from botorch_safeslope import JournalError, Range, SafetyWarning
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


def test_without_restore_a_warning_says_what_to_set():
    with pytest.warns(SafetyWarning) as caught:
        motor_study().run(rig := Rig({"c": 9, "h": 99}), 6, progress=False)
    assert f"Set it to (k={min(k for _, k in rig.events):g})" in str(caught[-1].message)


def test_one_study_drives_one_rig_at_a_time(tmp_path):
    def rig(k):
        with pytest.raises(JournalError, match="Another run"):
            motor_study(journal=tmp_path / "j.jsonl").run(motor, 1, progress=False)
        return motor(k)

    for _ in range(2):
        motor_study(journal=tmp_path / "j.jsonl").run(rig, 1, progress=False)
    assert len(motor_study(journal=tmp_path / "j.jsonl").history) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs signals and sh")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "timeout"])
def test_the_rigs_program_cleans_up_before_the_setting_is_restored(name, tmp_path):
    (tmp_path / "rig.py").write_text(RIG)
    (tmp_path / "s.toml").write_text(STUDY + "timeout = 4" * (name == "timeout"))
    (log := tmp_path / "log").touch()
    command = [sys.executable, "-m", "botorch_safeslope", "run", "s.toml"]
    environment = os.environ | {"PYTHON": sys.executable}

    def with_default_signals():
        for number in (signal.SIGINT, signal.SIGHUP):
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

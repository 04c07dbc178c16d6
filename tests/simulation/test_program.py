"""Programs that are not Python, and functions that load late."""

import inspect
import pickle
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from botorch_safeslope import SimulatorError
from botorch_safeslope.simulation import program as program_module
from botorch_safeslope.simulation.named_function import NamedFunction
from botorch_safeslope.simulation.program import Program

needs_unix = pytest.mark.skipif(
    not all(map(shutil.which, ("sh", "awk"))), reason="needs sh and awk"
)
SQUARE = """{ gsub(/[^-0-9.]/, ""); print "Welcome"; printf "{\\n \\"y\\": %s\\n}\\n", $0 * $0 }"""


def shell(script, folder, timeout=20):
    return Program(["sh", "-c", script], folder=folder, timeout=timeout)


@needs_unix
def test_awk_answers_after_its_banner(tmp_path):
    (tmp_path / "model.awk").write_text(SQUARE)
    program = Program(["awk", "-f", "model.awk"], folder=tmp_path, timeout=20)
    assert pickle.loads(pickle.dumps(program))(x=np.float32(-1.5)) == {"y": 2.25}


@needs_unix
def test_no_shell_sees_the_arguments_or_the_values(tmp_path):
    text = "$(touch made); `touch made` é"
    assert Program(["cat"], folder=tmp_path, timeout=20)(self=text) == {"self": text}
    assert Program(["echo", '{"y": "$HOME;*"}'], folder=tmp_path, timeout=20)() == {"y": "$HOME;*"}
    assert not list(tmp_path.iterdir())


@needs_unix
def test_the_timeout_ends_the_children_too(tmp_path, monkeypatch):
    monkeypatch.setattr(program_module, "_GRACE_SECONDS", 0.1)
    script = "trap '' TERM; (for i in $(seq 200); do echo >> beats; sleep 0.02; done) & wait"
    with pytest.raises(TimeoutError, match="timeout of 0.5 s"):
        shell(script, tmp_path, timeout=0.5)()
    beats = (tmp_path / "beats").read_text()
    time.sleep(0.2)
    assert (tmp_path / "beats").read_text() == beats


@needs_unix
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo '{}'; echo no licence >&2; exit 7", "status 7 and printed 'no licence'"),
        ("true", "JSON object .* printed nothing"),
        ("echo 1.5", "JSON object .* printed '1.5'"),
        ("""echo '{"y": 1}'; echo '{"y": 1,5}'""", "JSON object"),
        ("while :; do echo more; done", "printed more than"),
    ],
)
def test_a_program_that_fails_says_how(script, message, tmp_path, monkeypatch):
    monkeypatch.setattr(program_module, "MAX_OUTPUT_BYTES", 1000)
    with pytest.raises(ChildProcessError, match=message):
        shell(script, tmp_path)()


@needs_unix
def test_a_program_is_found_beside_the_study(tmp_path):
    program = Program(["rig"], folder=tmp_path, timeout=20)
    with pytest.raises(FileNotFoundError, match="Install it"):
        program()
    (tmp_path / "rig").write_text("#!/bin/sh\necho '{\"y\": null}'")
    with pytest.raises(FileNotFoundError, match="executable"):
        program()
    (tmp_path / "rig").chmod(0o755)
    assert program() == {"y": None}
    with pytest.raises(TypeError, match="no shell splits it"):
        Program("sh rig", folder=tmp_path, timeout=20)


def test_fingerprints_follow_the_files_and_not_the_folder(tmp_path):
    def fingerprints(folder):
        program = Program(["octave", "--eval", "run('plant.py')"], folder=folder, timeout=None)
        return program.fingerprint, NamedFunction("model.py:f", folder=folder).fingerprint

    (first := tmp_path / "first").mkdir()
    (first / "model.py").write_text("import math, plant\n")
    (first / "plant.py").write_text("gain = 1\n")
    second = shutil.copytree(first, tmp_path / "second")
    (second / "notes.py").write_text("unrelated = 1\n")
    assert fingerprints(first) == fingerprints(second)
    (second / "plant.py").write_text("gain = 2\n")
    assert not set(fingerprints(first)) & set(fingerprints(second))


def test_a_function_loads_on_first_use_and_in_another_process(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "oven_gain.py").write_text("GAIN = 3\n")
    source = "from oven_gain import GAIN\nprint('loaded')\ndef f(x): return {'y': GAIN * x}\n"
    (tmp_path / "model.py").write_text(source)
    function = NamedFunction("model.py:f", folder=tmp_path)
    assert capsys.readouterr().out == ""
    assert list(inspect.signature(function).parameters) == ["x"]
    assert function(x=2) == {"y": 6}
    assert capsys.readouterr().out == "loaded\n"
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(x=1))"
    answer = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(function))
    assert b"{'y': 3}" in answer


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def simulat(): ...", "no function 'simulate'. Did you mean 'simulat'"),
        ("x = 1\n1 / 0", "line 2: ZeroDivisionError"),
        ("def simulate(:", "SyntaxError.*line 1"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_file_that_does_not_load_says_why(source, message, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(source)
    with pytest.raises(SimulatorError, match=message):
        NamedFunction("model.py:simulate", folder=tmp_path)()

"""A study from the terminal, as its owner would go through it."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from botorch_safeslope import Study
from botorch_safeslope.cli import main
from botorch_safeslope.journal.journal import read_journal

STUDY = """\
minimize = "cost"
upper = { heat = 10 }
start = { x = 2 }
units = { heat = "K" }
noise = { cost = 0.01, heat = 0.01 }

[parameters]
x = { low = 0, high = 10 }

[simulator]
function = "model.py:simulate"
uncertain = { gain = "1.5 +- 10%" }
calls_per_trial = 60
"""
MODEL = """\
print("chatter")
def simulate(x, gain, load=0, mode=""):
    return {"cost": 50 + (x - 5) ** 2, "heat": gain * x + load / 10}
"""
START = ["cost=59", "heat=3"]
AWK = (
    '{ gsub(/[^0-9.]/, ""); printf "{\\"cost\\": %f, \\"heat\\": %f}", 50 + ($0 - 5)^2, 1.5 * $0 }'
)


class Terminal:
    """Runs commands on s.toml, and keeps what the last one printed."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, command, *words, status=0, study="s.toml"):
        try:
            code = main([command, study, *words])
        except SystemExit as stop:
            code = stop.code
        self.out, self.err = self._capsys.readouterr()
        assert code == status, self.err
        return self.out

    def json(self, command, *words, **options):
        return json.loads(self(command, *words, "--json", **options))

    def refusal(self, command, *words, status=1, **options):
        self(command, *words, status=status, **options)
        (line,) = [line for line in self.err.splitlines() if line.startswith("safeslope: error")]
        assert self.err.endswith(f"{line}\n")
        return line


def write_study(text=STUDY, encoding="utf-8"):
    Path("s.toml").write_bytes(text.encode(encoding))


def trials(journal="s.jsonl"):
    left_out = ("predicted", "lower", "upper")
    return [{k: v for k, v in row.items() if k not in left_out} for row in read_journal(journal)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_study()
    Path("model.py").write_text(MODEL)
    return Terminal(capsys)


def test_a_new_study_runs_as_it_is_from_another_folder(run):
    study = "my lab/oven.toml"
    run("init", study=study)
    assert run.json("ask", study=study) == {"kp": 3.3, "ti": 173}
    result = run.json("run", "--budget", "3", study=study)
    assert (result["trials"], result["unsafe"]) == (3, 0)
    assert "kp = " in run("status", study=study)
    run("report", study=study)
    assert "K s" in Path("my lab/oven.html").read_text(encoding="utf-8")
    assert len(Study.load(study).history) == 3
    assert "exists already" in run.refusal("init", study=study)
    os.remove(study)
    os.remove("my lab/oven_model.py")
    assert "oven.jsonl exists already" in run.refusal("init", study=study)


def test_ask_tell_and_undo(run):
    assert run.json("ask") == {"x": 2}
    run("tell", "--note", "door open", "Cost", "=", "59,5", "heat=3 K")
    assert "undo" not in run.out
    x = run.json("ask")["x"]
    assert f"x = {x:g}\n" in run("ask")
    assert "heat (K)" in run.out
    assert Study.load("s.toml").ask() == {"x": x}
    run("tell", "--failed")
    run("undo")
    run("tell", "cost=nan", f"heat={1.5 * x}", f"x={x + 0.01}")
    assert trials() == [
        {"trial": 1, "x": 2, "cost": 59.5, "heat": 3, "outcome": "safe", "note": "door open"},
        {"trial": 2, "x": x + 0.01, "cost": None, "heat": 1.5 * x, "outcome": "safe", "note": ""},
    ]


@pytest.mark.parametrize("cost", [5.5, 550])
@pytest.mark.parametrize("point", ["asked", "dialled", "other"])
def test_a_slip_is_pointed_out_with_the_way_back(point, cost, run):
    run("tell", "x=2", *START)
    x = run.json("ask")["x"]
    x = {"asked": x, "dialled": x + 0.01, "other": 1.5}[point]
    assert "safeslope undo s.toml" in run("tell", f"x={x}", f"cost={cost}", f"heat={1.5 * x}")
    assert f"cost = {cost}" in run.err
    run("undo")
    assert run.json("tell", f"x={x}", f"cost={50 + (x - 5) ** 2}")["warnings"] == []


def test_a_note_typed_in_an_ascii_locale_keeps_its_letters(run):
    run("tell", "x=2", *START, "--note", "Tür".encode().decode("ascii", "surrogateescape"))
    assert trials()[0]["note"] == "Tür"


def test_an_ask_can_be_told_after_the_study_was_edited(run):
    run("ask")
    write_study(STUDY.replace("heat = 10", "heat = 9"))
    assert run.json("status")["pending"] == []
    assert run.json("tell", *START)["parameters"] == {"x": 2}
    assert "No ask is waiting" in run.refusal("tell", *START)


def test_batches(run):
    run("tell", "x=2", *START)
    first, second, third = run.json("ask", "-n", "3")
    assert "Add the values of the ask" in run.refusal("tell", *START)
    assert "--all" in run.refusal("cancel")
    run("tell", f"x={second['x']}", "--failed")
    assert run.json("cancel", f"x={first['x']}") == [first]
    assert run.json("tell", f"heat={1.5 * third['x']}")["parameters"] == third
    assert run.json("status")["pending"] == []


def test_contexts_and_options(run):
    extra = 'mode = ["eco", "boost"]\n[context]\nload = { low = 0, high = 12 }\n[simulator]'
    write_study(STUDY.replace("[simulator]", extra).replace("x = 2", 'x = 2, mode = "eco"'))
    assert "load=VALUE" in run.refusal("ask")
    assert "outside its range" in run.refusal("ask", "load=13")
    assert "not a context" in run.refusal("ask", "load=1", "x=3")
    run("ask", "load=1")
    assert run.json("ask", "load=6,5") == {"x": 2, "mode": "eco", "load": 6.5}
    told = run.json("tell", "load=6.5", "cost=59", "heat=3.65", "mode=ECO")
    assert told["parameters"] == {"x": 2, "mode": "eco", "load": 6.5}
    assert run.json("status", "load=6")["recommended"]["parameters"]["load"] == 6


def test_export_round_trips_and_a_second_import_is_noticed(run):
    run("tell", "x=2", *START, "--note", '=HYPERLINK("a"), Tür\nzu')
    run("tell", "x=2.125", "cost=0.30000000000000004")
    run("tell", "x=9", "--failed")
    run("tell", "x=8", "cost=inf", "heat=12")
    assert next(csv.DictReader(run("export").splitlines()))["note"].startswith("'=")
    run("export", "-o", "all.csv")
    shutil.copy("s.toml", "t.toml")
    assert run.json("import", "all.csv", study="t.toml")["imported"] == 4
    assert trials("t.jsonl") == trials()
    assert "imported before" in run.refusal("import", "all.csv", study="t.toml")
    assert run.json("undo", study="t.toml") == {"undone": 4, "trials": 0}


def test_a_parameter_may_be_named_like_a_column_of_the_export(run):
    write_study(STUDY.replace("x =", "Time ="))
    run("tell", "Time=2", *START)
    run("export", "-o", "all.csv")
    run("undo")
    run("import", "all.csv")
    assert trials()[0]["Time"] == 2


@pytest.mark.parametrize("command", ["export", "report"])
def test_no_output_replaces_the_study(command, run):
    run("tell", "x=2", *START)
    shutil.copy("s.jsonl", "backup.txt")
    os.symlink("s.toml", "link.csv")
    for name in ("s.toml", "s.jsonl", "model.py", "backup.txt", "link.csv"):
        before = Path(name).read_bytes()
        assert "is kept" in run.refusal(command, "-o", name)
        assert Path(name).read_bytes() == before


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
def test_awk_as_simulator_and_rig(run):
    Path("m.awk").write_text(AWK)
    program = 'command = ["awk", "-f", "m.awk"]\n'
    tables = f"[simulator]\n{program}calls_per_trial = 40\n[rig]\n{program}"
    write_study(STUDY.split("[simulator]")[0] + tables)
    result = run.json("run", "--budget", "4")
    assert result["recommended"]["outputs"]["cost"]["mean"] < 58
    assert result["simulator_calls"] > 0
    assert all(row["heat"] == pytest.approx(1.5 * row["x"]) for row in trials())


def test_a_rehearsal_records_nothing(run):
    assert len(run.json("rehearse", "--runs", "1", "--budget", "2")["runs"]) == 1
    assert trials() == []


def test_exit_statuses(run):
    assert "Did you mean 'status'" in run.refusal("staus", status=2)
    assert "Did you mean --failed" in run.refusal("tell", "--fail", status=2)
    assert "no [rig]" in run.refusal("run")
    Path("rig.py").write_text("def broken(x): 1 / 0\ndef odd(x): return {'cots': 4.25}")
    write_study(f'{STUDY}[rig]\nfunction = "rig.py:broken"')
    assert "ZeroDivisionError" in run.refusal("run", status=4)
    write_study(f'{STUDY}[rig]\nfunction = "rig.py:odd"')
    assert "4.25" in run.refusal("run")
    write_study(STUDY.replace(":simulate", ":simulat"))
    assert "Did you mean 'simulate'" in run.refusal("ask", status=4)
    write_study()
    run("tell", "x=2", "--failed")
    assert "start" in run.refusal("ask", status=3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["x=2", "cots=1"], "Did you mean 'cost'"),
        (["x=2", "cost=1,650"], "1.65 or 1650"),
        (["x=2", "heat=3 F"], "not a number"),
        (["x=2", "59"], "has no name"),
        (["x=2", "cost=1", "COST=2"], "twice"),
        (["x=2", "cost="], "No reading"),
        (["x=nan", "cost=1"], "not a number"),
        (["x=2", "cost=1", "--failed"], "no readings"),
        (["cost=1"], "x=..."),
    ],
)
def test_a_wrong_tell_records_nothing(words, message, run):
    assert message in run.refusal("tell", *words)
    assert trials() == []


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (STUDY.replace("\n", "\r\n"), "utf-8-sig"),
        (STUDY.replace("\n", "\r\n"), "utf-16"),
        (f"# Tür, 20 °C\n{STUDY}".replace("+-", "±"), "cp1252"),
        (STUDY.replace(' "', "\u00a0\u201c").replace('"', "\u201d"), "utf-8"),
        (STUDY.replace("0.01", "0,01").replace("high = 10", "high = 10, log = False"), "utf-8"),
    ],
)
def test_a_study_file_as_people_save_it(text, encoding, run):
    clean = Study.load("s.toml")._keeper.record.settings
    write_study(text, encoding)
    assert Study.load("s.toml")._keeper.record.settings == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("minimize", "minimise", "Did you mean 'minimize'"),
        ('"cost"', "cost", "Line 1, `minimize = cost`.*quotation marks"),
        ("heat = 10", "heat = 1,650", "line 2.*1.65 or 1650"),
        ("start = { x = 2 }", "", "no start"),
        ("x = 2", "X = 2", "s.toml: start.*Did you mean 'x'"),
        ("high = 10", "high = -1", r"\[parameters\] x: .*empty"),
        ("{ low = 0, high = 10 }", "[0,25, 1,5]", "line 8.*decimal commas"),
        ("[simulator]", "risk = 0.01\n[simulator]", "risk is a key of the study"),
        ("calls_per_trial", "seed", "seed is a key of the study"),
        ("upper = { heat = 10 }", "upper = 10", "upper must be a table"),
        ("model.py", "C:\\Users\\model.py", "with / and not"),
        ("model.py:simulate", "model.py", r"\[simulator\]: Name a file and a function"),
        ('function = "model.py:simulate"', 'command = "octave m.m"', "no shell"),
        ("calls_per_trial = 60", 'command = ["a"]', "either function"),
    ],
)
def test_a_wrong_study_file_names_the_place(old, new, message, run):
    write_study(STUDY.replace(old, new))
    with pytest.raises(ValueError, match=message):
        Study.load("s.toml")
    assert not Path("s.jsonl").exists()


def test_a_wrong_path_gets_the_likely_one(run):
    run("export")
    assert "is a journal. Did you mean s.toml?" in run.refusal("run", study="s.jsonl")
    assert "use its study file" in run.refusal("ask", study="s.jsonl")
    os.rename("s.toml", "s.toml.txt")
    assert "Did you mean s.toml.txt?" in run.refusal("ask")


def test_the_quick_commands_load_no_scipy_and_only_ask_loads_the_model(run):
    Path("model.py").write_text(f"{MODEL}def allowed(x): return x < 6")
    write_study(f'allowed = "model.py:allowed"\n{STUDY}'.replace("x = 2", "x = 7"))
    assert "breaks the rule" in run.refusal("status")
    write_study(f'allowed = "model.py:allowed"\n{STUDY}')
    run("tell", "x=2", *START)
    run("status")
    code = """if True:
        import sys
        from botorch_safeslope.cli import main
        for line in "status", "ask", "tell cost=56", "tell x=1 cost=66", "export":
            command, *words = line.split()
            print(f"<{command}>", file=sys.stderr)
            assert main([command, "s.toml", *words]) == 0
        assert not sys.modules.keys() & {"scipy", "torch", "matplotlib", "openpyxl"}
    """
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stderr.split() == ["<status>", "<ask>", "chatter", "<tell>", "<tell>", "<export>"]


def test_status_lists_what_was_withdrawn_after_a_failure_and_counts_unread_limits(run):
    run("tell", "x=2", *START)
    first, second = run.json("ask", "-n", "2")
    run("tell", "x=1", "cost=66")
    assert "1 safe, 1 unchecked" in run("status")
    assert "Withdrawn" not in run.out
    run("tell", f"x={first['x']}", "--failed")
    assert "no longer certified" in run.err
    assert f"Withdrawn: x={second['x']:g} (do not run it" in run("status")
    status = run.json("status")
    assert (status["pending"], status["withdrawn"]) == ([], [second])
    run("ask")
    assert "Add the values" in run.refusal("tell", "cost=58", "heat=3.3")
    run("cancel", f"x={second['x']}")
    assert run.json("status")["withdrawn"] == []


def test_status_reads_a_bare_journal_in_any_context(run):
    write_study(f"context = {{ load = {{ low = 0, high = 5 }} }}\n{STUDY}")
    run("tell", "x=2", "load=1", *START)
    stored = run.json("status")
    before = Path("s.jsonl").read_bytes()
    assert run.json("status", study="s.jsonl") == stored
    assert run.json("status", "load=1", study="s.jsonl")["recommended"] == stored["recommended"]
    assert "no recommendation for load=4" in run("status", "load=4", study="s.jsonl")
    assert "Recommended" not in run.out
    assert Path("s.jsonl").read_bytes() == before


RIG = """\
def hot(x):
    return {"cost": 59, "heat": 3 if x == 2 else 99}
def trips(x):
    if x != 2:
        raise OSError("interlock")
    return hot(x)
def stuck(x):
    raise FileNotFoundError(2, "No such device", "valve")
"""


def with_rig(function, restore=""):
    Path("rig.py").write_text(RIG)
    write_study(f'{STUDY}[rig]\nfunction = "rig.py:{function}"\n{restore}')


@pytest.mark.parametrize(("restore", "last"), [("", "safe"), ("restore = false", "unsafe")])
def test_a_run_ends_on_a_safe_trial_unless_that_is_turned_off(restore, last, run):
    with_rig("hot", restore)
    run("run", "--budget", "2")
    assert trials()[-1]["outcome"] == last
    assert ("Set it to (x=2)" in run.err) == (last == "unsafe")


def test_a_rig_that_fails_gets_a_setting_named(run):
    with_rig("trips")
    assert "Set it to (x=2)" in run.refusal("run", status=4)


@pytest.mark.parametrize("restore", ['"rig.py:stuck"', '["./missing"]'])
@pytest.mark.parametrize("function", ["hot", "trips"])
def test_a_failed_restore_exits_with_4_and_hides_no_error(function, restore, run):
    with_rig(function, f"restore = {restore}")
    line = run.refusal("run", status=4)
    assert "restore failed" in line
    assert "not restored. Set it to (x=2)" in line
    assert ("interlock" in line) == (function == "trips")


def test_a_start_that_the_simulator_finds_unsafe_is_run_only_by_hand(run):
    with_rig("hot")
    write_study(Path("s.toml").read_text().replace('"1.5 +- 10%"', '"15 +- 10%"'))
    assert "tell its readings" in run.refusal("run", status=3)
    assert trials() == []
    run("tell", "x=2", *START)
    assert run.json("run", "--budget", "1")["trials"] == 2


def test_an_edit_that_would_forget_an_unsafe_trial_is_refused_and_loses_nothing(run):
    run("tell", "x=8", "cost=59", "heat=12")
    write_study(STUDY.replace("heat", "warmth"))
    assert "no longer has that limit" in run.refusal("ask")
    assert "unsafe" in run("export")
    write_study()
    assert run.json("status")["unsafe"] == 1


def test_the_suggested_command_can_be_pasted_with_a_space_in_a_name(run):
    write_study(STUDY.partition("[simulator]")[0].replace("heat =", '"peak heat" ='))
    words = shlex.split(run("ask").rpartition("Then: ")[2].replace("...", "3"))
    assert run.json("tell", *words[3:])["readings"] == {"cost": 3, "peak heat": 3}

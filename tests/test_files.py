"""Intact trials can always be exported, and no failed write harms a file."""

import csv
import errno
import json
import os

import pytest

from botorch_safeslope import Study
from botorch_safeslope.cli import main
from tests.study.support import drive, motor

STUDY = """
minimize = "c"
start = { k = 2 }
[parameters]
k = { low = 1, high = 10 }
[upper]
h = 60
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(STUDY)
    return tmp_path / "s.toml"


def exported(capsys):
    assert main(["export", "s.toml"]) == 0
    return [float(row["k"]) for row in csv.DictReader(capsys.readouterr().out.splitlines())]


def test_a_damaged_line_costs_at_most_its_own_trial(study, capsys):
    opened = Study.load(study)
    tried = [x["k"] for x in drive(opened, 5, motor)]
    opened.undo(trial=2)
    opened.undo()
    lines, kept = (
        study.with_suffix(".jsonl").read_text().splitlines(),
        [tried[i] for i in (0, 2, 3)],
    )
    for row, line in enumerate(lines[:-2]):
        edited = [*lines[:row], line.replace("e", "E", 1), *lines[row + 1 :]]
        study.with_suffix(".jsonl").write_text("\n".join(edited) + "\n")
        own = json.loads(line).get("x", {}).get("k")
        assert exported(capsys) == [k for k in kept if k != own]


@pytest.mark.parametrize(
    "text", [STUDY.replace("k = 2", "k = 2, j = 1").replace("[upper]", "j = 1\n[upper]"), "= ?"]
)
def test_trials_are_exported_when_the_study_does_not_open(text, study, capsys):
    tried = [x["k"] for x in drive(Study.load(study), 2, motor)]
    study.write_text(text)
    assert exported(capsys) == tried


@pytest.mark.parametrize(("command", "name"), [("export", "old.csv"), ("report", "old.html")])
def test_a_full_disk_leaves_the_old_file(command, name, study, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert main(["status", "s.toml"]) == 0
    study.with_name(name).write_text("good")
    before = set(study.parent.iterdir())
    monkeypatch.setattr(os, "fsync", full)
    assert main([command, "s.toml", "-o", name]) == 1
    assert f"{name} cannot be used: No space" in capsys.readouterr().err
    assert (study.with_name(name).read_text(), set(study.parent.iterdir())) == ("good", before)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("risk = 0.0001", "Move it above"),
        ("Überschwingen = 1", "in quotation marks"),
        ('[rig]\nfunction = "tools\\rig.py:rig"', "with / and not"),
        ("[context]\npid.k = { low = 1, high = 2 }", '"pid.k"'),
    ],
)
def test_a_line_that_means_something_else_in_toml(line, message, study):
    study.write_text(STUDY + line, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        Study.load(study)


def test_readings_do_not_go_to_an_ask_that_has_replaced_theirs(study, capsys):
    drive(Study.load(study), 2, motor)
    mine = Study.load(study).ask()
    assert main(["tell", "s.toml", "k=1.8", "c=55.6", "h=23.2"]) == main(["ask", "s.toml"]) == 0
    assert main(["tell", "s.toml", "c=49", "h=24.1"]) == 1
    assert f"k={mine['k']} was replaced" in capsys.readouterr().err
    assert main(["undo", "s.toml", "--trial", "2"]) == 0
    assert [row["k"] for row in Study.load(study).history] == [2, 1.8]

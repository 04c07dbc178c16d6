import csv
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks import SUBCOMMANDS
from benchmarks.__main__ import main
from benchmarks.runner import run_method

ROOT = Path(__file__).parents[2]


def test_it_prints_and_saves_every_method(tmp_path, capsys, monkeypatch):
    def run_briefly(task, make, run):
        return run_method(replace(task, trials=4), make, run)

    monkeypatch.setattr("benchmarks.catalog.run_method", run_briefly)
    main(["-o", str(tmp_path), "--tasks", "underrated", "--runs", "1", "--workers", "1"])
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    printed = capsys.readouterr().out
    assert len(rows) == 10
    assert all(row["method"] in printed for row in rows)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--tasks", "nonsense"], "random"),
        (["--methods", "nonsense"], "study-blind"),
        (["--runs", "0"], "runs must be at least 1"),
        (["-o", __file__], "cannot be written"),
    ],
)
def test_wrong_usage_gets_its_cause(words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_a_subcommand_reads_its_own_flags(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "--methods" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "unwanted"), [("speed", "torch"), ("emukit", "botorch_safeslope")]
)
def test_a_subcommand_loads_only_what_it_needs(name, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "benchmarks", name, "--help"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "numpy" in loaded
    assert unwanted not in loaded

import re
import subprocess
import sys
from pathlib import Path

import pytest

from botorch_safeslope.cli import main
from botorch_safeslope.experiments.demo import heater


def test_the_demo_runs_as_a_module(tmp_path):
    command = [sys.executable, "-m", "botorch_safeslope", "demo"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    kp, ti = map(float, re.search(r"kp = (\S+) %/K, ti = (\S+) s", result.stdout).groups())
    # A search of the true plant over the ranges finds 872 K s at best, and the start has 2,397.
    assert heater(kp, ti)["iae"] < 980
    assert heater(kp, ti)["overshoot"] <= 1
    assert "Unsafe trials: 0 of" in result.stdout
    assert result.stdout.startswith("A DC motor")
    assert result.stdout.count("; 0 unsafe trials") == 3
    assert (tmp_path / "results/demo/loop.png").stat().st_size > 10_000
    assert "Tuning" in result.stderr
    assert (tmp_path / "results/demo/search.png").stat().st_size > 10_000
    assert (tmp_path / "results/demo/progress.png").stat().st_size > 10_000
    assert "No limit broken" in (tmp_path / "results/demo/report.html").read_text("utf-8")


def test_reproduce_writes_figures_and_numbers(tmp_path, capsys):
    arguments = [
        "--trials",
        "2",
        "--steps",
        "4",
        "--workers",
        "1",
        "--start",
        "simulator",
        "--no-side-claims",
    ]
    assert main(["reproduce", "-o", str(tmp_path), *arguments]) == 0
    assert "SafeSlope, AR-1" in capsys.readouterr().out
    assert {"costs.png", "progression.png", "regret.png", "summary.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_report_writes_a_page(tmp_path):
    sample = Path(__file__).parent / "data" / "journal_v1.jsonl"
    assert main(["report", str(sample), "-o", str(tmp_path / "page.html")]) == 0
    assert "Recommendation" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["report", "missing.jsonl"], "does not exist"),
        (["report", __file__], "is no journal"),
        (["demo", "--budget", "0"], "budget must be at least 1"),
        (["demo", "-o", __file__], "cannot be written"),
        (["reproduce", "--steps", "10000000"], "steps must be at most"),
    ],
)
def test_bad_input_gives_one_line_and_no_traceback(arguments, message, capsys):
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "botorch_safeslope", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "scipy", "torch", "matplotlib"}

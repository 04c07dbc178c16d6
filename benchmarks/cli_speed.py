"""CPU time of the terminal commands, as a share of that of `import botorch`.

OMP_NUM_THREADS=1 python benchmarks/cli_speed.py

Each time is the best of three. It exits with 1 if a quick command takes a fifth or more.
"""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from botorch_safeslope import SafetyWarning, Study
from botorch_safeslope.study.journal import Journal
from botorch_safeslope.study.study_file import read_study_file

REPEATS = 3
TARGET = 0.2
SIZES = (20, 500)
ASKED = 20
READINGS = ["iae=1200", "overshoot=0", "activity=150"]
# Each line: the label, the command that comes before it, the timed command, and whether the
# target applies.
CASES = [
    ("`--help`", None, ["--help"], True),
    ("`tell`, of the waiting ask", "ask", ["tell", "oven.toml", *READINGS], True),
    ("`tell`, of another point", None, ["tell", "oven.toml", "kp=4", "ti=160", *READINGS], True),
    ("`export`", None, ["export", "oven.toml"], True),
    ("`status`, with no new trial", "status", ["status", "oven.toml"], True),
    ("`ask`, after a trial", None, ["ask", "oven.toml"], False),
]


def seconds(arguments, folder):
    before = os.times()
    subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, check=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def safeslope(words, folder):
    return seconds(["-m", "botorch_safeslope", *words], folder)


def prepare(folder, count):
    """Make the study that `init` writes, with `count` asked trials.

    Those after the first `ASKED` repeat the last one's lines, which takes far less time.
    """
    safeslope(["init", "oven.toml"], folder)
    study, rig = Study.load(folder / "oven.toml"), read_study_file(folder / "oven.toml").rig
    random.seed(0)
    study.run(rig, ASKED, stop_early=False, progress=False)
    journal = Journal(folder / "oven.jsonl")
    events = [json.loads(line) for line in journal.path.read_text().splitlines()[-4:]]
    assert [event["event"] for event in events] == ["ask", "trial", "verdict", "outlook"]
    for number in range(ASKED + 1, count + 1):
        for event in events:
            kept = {k: v for k, v in event.items() if k not in ("entry", "raw", "check")}
            journal.append(kept | ({"trial": number} if "trial" in kept else {}))
    # One more ask and tell, as the last sitting would have left it.
    study = Study.load(folder / "oven.toml")
    study.undo()
    x = study.ask()
    study.tell(x, rig(**x))


def best_time(prepared, before, words):
    ready, folder = prepared.with_name("ready"), prepared.with_name("timed")
    shutil.copytree(prepared, ready)
    if before:
        safeslope([before, "oven.toml"], ready)
    times = []
    for _ in range(REPEATS):
        times.append(safeslope(words, shutil.copytree(ready, folder)))
        shutil.rmtree(folder)
    shutil.rmtree(ready)
    return min(times)


def main():
    warnings.simplefilter("ignore", SafetyWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(count)) for count in SIZES]
        for folder, count in zip(folders, SIZES, strict=True):
            folder.mkdir()
            prepare(folder, count)
        botorch = min(seconds(["-c", "import botorch"], scratch) for _ in range(REPEATS))
        print(f"`import botorch` takes {botorch:.2f} s.\n")
        print("| Command |", *(f"{count} trials |" for count in SIZES))
        print("|---" * (1 + len(SIZES)) + "|")
        missed = False
        for label, before, words, is_quick in CASES:
            times = [best_time(folder, before, words) for folder in folders]
            print(f"| {label} |", *(f"{time:.2f} s ({time / botorch:.0%}) |" for time in times))
            missed |= is_quick and max(times) >= TARGET * botorch
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())

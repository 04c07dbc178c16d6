"""The last release's examples run, and the studies of earlier ones go on.

Which point is asked next, and what is predicted there, may change, so nothing here pins them.
study/test_loading.py opens every release's journals by themselves, those of the tuner too.
"""

import csv
import io
import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from botorch_safeslope import Study, read_journal
from tests.released import STUDIES, answer, printed, typed
from tests.test_docs import EXAMPLE, EXTRAS_OF_PAGES, PAGES

DATA = Path(__file__).parent / "data"
SAMPLES = DATA / "release_0_2_0"
HISTORIES = json.loads((SAMPLES / "histories.json").read_text())
# By page: the Python examples of the manual, without those that use a name since retired.
EXAMPLES = json.loads((DATA / "release_0_3_0" / "examples.json").read_text())
TODAY = {code for page in PAGES for code in EXAMPLE.findall(page.read_text(encoding="utf-8"))}

pytestmark = pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the release's samples."""
    monkeypatch.setattr(sys, "path", list(sys.path))  # A study file adds its folder.
    return shutil.copytree(SAMPLES, tmp_path / "samples")


def assert_same_rows(rows, stored):
    """Compare the columns that the release had."""
    assert [{key: row[key] for key in stored[0]} for row in rows] == stored


def assert_opens_whole(run, path, stored):
    assert_same_rows(run.history, stored["history"])
    assert_same_rows(read_journal(path), stored.get("read_journal", stored["history"]))
    if "pending" in stored:
        assert run.pending in (stored["pending"], [])  # An upgrade drops the waiting asks.
    # An alarm stands. Whether a search is over is for the present model to say.
    assert (run.status == "model_mismatch") == (stored["status"] == "model_mismatch")


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_of_the_last_release_run(page, tmp_path, monkeypatch):
    examples = EXAMPLES[page]
    changed = [number for number, code in enumerate(examples, 1) if code not in TODAY]
    if not changed:
        pytest.skip("Today's manual has them to the letter, so test_docs.py runs them.")
    for extra in EXTRAS_OF_PAGES.get(page, ()):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    # An example builds on those above it.
    for number, code in enumerate(examples[: changed[-1]], 1):
        exec(compile(code, f"example {number} of {page}", "exec"), namespace)


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_study_journal_opens_whole_resumes_and_takes_more(name, folder):
    (build, rig, context), stored = STUDIES[name], HISTORIES[name]
    path = folder / f"{name}.jsonl"
    before, study = path.read_bytes(), build(path)
    assert_opens_whole(study, path, stored)
    inputs = study.explain(context=context).parameters
    for row in stored["history"]:
        if row["outcome"] in ("unsafe", "failed"):
            assert not study.explain({key: row[key] for key in inputs}).certified
    for x in stored["pending"]:  # Dropped or not, its result can be told.
        study.tell(x, rig(x))
    for _ in range(3):
        study.tell(x := study.ask(context), rig(x))
    study.undo()
    resumed, count = build(path), len(stored["history"])
    assert path.read_bytes().startswith(before)
    assert resumed.history == study.history == read_journal(path)
    assert resumed.pending == study.pending == [x]
    assert len(resumed.history) == count + len(stored["pending"]) + 2
    assert_same_rows(resumed.history[:count], stored["history"])


def test_a_released_study_file_opens_and_its_commands_work(folder):
    file, path = folder / "oven.toml", folder / "oven_trials.jsonl"
    stored, rig = HISTORIES["oven_trials"], runpy.run_path(folder / "oven_model.py")["rig"]
    before, count = path.read_bytes(), len(stored["history"])
    assert_opens_whole(Study.load(file), path, stored)
    status, old = answer("status", file), stored["status_json"]
    assert set(old) <= set(status)
    for key in "trials", "safe", "unchecked", "unsafe", "failed":
        assert status[key] == old[key], key

    x = answer("ask", file, "load=4")
    assert set(x) == set(stored["pending"][0])
    told = answer("tell", file, *typed(rig(**x)))
    assert (told["trial"], told["parameters"], told["readings"]) == (count + 1, x, rig(**x))
    assert answer("run", file, "load=4", "--budget", 1, "--keep-going")["trials"] == count + 2
    assert answer("undo", file)["trials"] == count + 1
    rows = rows_of(printed("export", file))
    assert len(rows) == count + 1
    assert_same_rows(rows[:count], rows_of((folder / "oven_stdout.csv").read_text("utf-8")))
    assert path.read_bytes().startswith(before)


@pytest.mark.parametrize("table", ["oven.csv", "oven_stdout.csv"])
def test_a_released_export_imports_with_the_same_trials(table, folder):
    (folder / "oven_trials.jsonl").unlink()
    stored = [
        {key: value for key, value in row.items() if key not in ("predicted", "lower", "upper")}
        for row in HISTORIES["oven_trials"]["history"]
    ]
    assert answer("import", folder / "oven.toml", folder / table)["imported"] == len(stored)
    assert_same_rows(Study.load(folder / "oven.toml").history, stored)

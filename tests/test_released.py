"""What a release offered keeps working. Later releases may only add optional things.

Which point is asked next, and what is predicted there, may change, so nothing here pins them.
"""

import csv
import io
import json
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import botorch_safeslope
from botorch_safeslope import Study, read_journal
from tests.released import CASES, STUDIES, answer, bowl, describe, plain, printed, typed

SAMPLES = {
    release: Path(__file__).parent / "data" / f"release_{release.replace('.', '_')}"
    for release in ("0.1.0", "0.2.0")
}
API, COMMANDS, HISTORIES, MODULES = (
    {release: json.loads((at / f"{name}.json").read_text()) for release, at in SAMPLES.items()}
    for name in ("api", "commands", "histories", "modules")
)
NAMES = {
    release: [path for path in api if path.rpartition(".")[0] not in api]
    for release, api in API.items()
}
EXTRAS = {"StudyClient": "ax", "StudyNode": "ax", "StudyGenerator": "xopt"}
WITH_STUDY_FILE = [release for release, at in SAMPLES.items() if (at / "oven.toml").exists()]

pytestmark = pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")


def each(by_release, among=None):
    """Return the pairs of a release and a name that it has."""
    pairs = [(release, name) for release, names in by_release.items() for name in names]
    return [(release, name) for release, name in pairs if among is None or name in among]


@pytest.fixture
def folder(release, tmp_path, monkeypatch):
    """A copy of the release's samples."""
    monkeypatch.setattr(sys, "path", list(sys.path))  # A study file adds its folder.
    return shutil.copytree(SAMPLES[release], tmp_path / "samples")


def still_takes(old, new):
    """Say whether every call that fitted the `old` parameters means the same to the `new`."""
    in_order = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
    now = {name: default for name, _, default in new}
    added = [row for row in new if row[0] not in {name for name, *_ in old}]
    return (
        [name for name, kind, _ in new if kind == "POSITIONAL_OR_KEYWORD"][: len(in_order)]
        == in_order
        and all(name in now and keeps_default(default, now[name]) for name, _, default in old)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


def keeps_default(old, new):
    return old in ("required", new) or (old == "optional" and new != "required")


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


@pytest.mark.parametrize(("release", "name"), each(NAMES))
def test_a_released_name_imports_and_keeps_its_module_members_and_arguments(release, name):
    short = name.rpartition(".")[2]
    if short in EXTRAS:
        pytest.importorskip(EXTRAS[short])
    (module,) = [module for module, names in MODULES[release].items() if short in names]
    assert pkgutil.resolve_name(f"{module}:{short}") is pkgutil.resolve_name(name)
    now = describe(name)
    for path, old in API[release].items():
        if name in (path, path.rpartition(".")[0]):
            if isinstance(old, list):
                assert still_takes(old, now[path]), path
            elif isinstance(old, dict):
                assert all(set(old[key]) <= set(now[path][key]) for key in old), path
            else:
                assert now[path] == old, path


def test_the_modules_that_came_with_the_top_level_need_no_import_of_their_own():
    paths = [
        f"{module}.{names[0]}"
        for module, names in MODULES["0.1.0"].items()  # Later releases load them on demand.
        if names[0] in botorch_safeslope.__all__
    ]
    assert "botorch_safeslope.grid.Grid" in paths
    subprocess.run(
        [sys.executable, "-c", f"import botorch_safeslope; {', '.join(paths)}"], check=True
    )
    for name in "absent", "absent.too", "__main__":
        assert not hasattr(botorch_safeslope.models, name)


def test_a_change_that_breaks_callers_is_seen():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert still_takes([a, b], [a, b, ["c", "KEYWORD_ONLY", "None"]])
    for new in [a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", "required"]]:
        assert not still_takes([a, b], new)


def test_a_default_that_no_caller_could_write_only_has_to_stay_optional():
    for default in object(), botorch_safeslope.Range(0, 1):
        old = [["a", "KEYWORD_ONLY", plain(default)]]
        assert still_takes(old, [["a", "KEYWORD_ONLY", "None"]])
        assert not still_takes(old, [["a", "KEYWORD_ONLY", "required"]])


@pytest.mark.parametrize(("release", "command"), each(COMMANDS))
def test_a_released_command_keeps_its_flags_and_their_choices(release, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "10000")
    words, shown = set(COMMANDS[release][command]), printed(*command.split(), "--help")
    for flag in {"--tasks", "--methods"} & words:
        shown += printed(command, flag, "unknown", status=2)  # It lists the names.
    assert words <= set(re.findall(r"[\w-]+", shown))


@pytest.mark.parametrize(("release", "name"), each(HISTORIES, CASES))
def test_a_released_tuner_journal_opens_whole_resumes_and_takes_more(release, name, folder):
    (build, plant), stored = CASES[name], HISTORIES[release][name]
    path = folder / f"{name}.jsonl"
    before, tuner = path.read_bytes(), build(path)
    assert_opens_whole(tuner, path, stored)
    if release == "0.1.0":
        assert tuner.status == stored["status"]
    for row in stored["history"]:
        assert row["outcome"] == "safe" or not tuner.state.is_safe([row["kp"], row["kd"]])
    for _ in range(3):
        x = tuner.ask()
        assert bowl(x) <= 0
        cost, limits = plant(x)
        tuner.tell(x, cost, limits=limits)
    tuner.undo()
    resumed = build(path)
    assert path.read_bytes().startswith(before)
    assert resumed.history == tuner.history
    assert len(resumed.history) == len(stored["history"]) + 2
    assert resumed.ask().equal(tuner.ask())


@pytest.mark.parametrize(("release", "name"), each(HISTORIES, STUDIES))
def test_a_released_study_journal_opens_whole_resumes_and_takes_more(release, name, folder):
    (build, rig, context), stored = STUDIES[name], HISTORIES[release][name]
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


@pytest.mark.parametrize("release", WITH_STUDY_FILE)
def test_a_released_study_file_opens_and_its_commands_work(release, folder):
    file, path = folder / "oven.toml", folder / "oven_trials.jsonl"
    stored, rig = HISTORIES[release]["oven_trials"], runpy.run_path(folder / "oven_model.py")["rig"]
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
@pytest.mark.parametrize("release", WITH_STUDY_FILE)
def test_a_released_export_imports_with_the_same_trials(release, table, folder):
    (folder / "oven_trials.jsonl").unlink()
    stored = [
        {key: value for key, value in row.items() if key not in ("predicted", "lower", "upper")}
        for row in HISTORIES[release]["oven_trials"]["history"]
    ]
    assert answer("import", folder / "oven.toml", folder / table)["imported"] == len(stored)
    assert_same_rows(Study.load(folder / "oven.toml").history, stored)

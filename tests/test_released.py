"""What release 0.1.0 offered keeps working. Later releases may only add optional things."""

import json
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import botorch_safeslope
from botorch_safeslope import read_journal
from botorch_safeslope.cli import main
from tests.released import CASES, bowl, describe

SAMPLES = Path(__file__).parent / "data" / "release_0_1_0"
API, COMMANDS, HISTORIES, MODULES = (
    json.loads((SAMPLES / f"{name}.json").read_text())
    for name in ("api", "commands", "histories", "modules")
)
NAMES = [path for path in API if path.rpartition(".")[0] not in API]


def still_takes(old, new):
    """Say whether every call that fitted the `old` parameters means the same to the `new`."""
    in_order = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
    now = {name: default for name, _, default in new}
    added = [row for row in new if row[0] not in {name for name, *_ in old}]
    return (
        [name for name, kind, _ in new if kind == "POSITIONAL_OR_KEYWORD"][: len(in_order)]
        == in_order
        and all(name in now and default in ("required", now[name]) for name, _, default in old)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_released_name_imports_and_keeps_its_members_and_arguments(name):
    now = describe(name)
    for path, old in API.items():
        if name in (path, path.rpartition(".")[0]):
            if isinstance(old, list):
                assert still_takes(old, now[path]), path
            elif isinstance(old, dict):
                assert all(set(old[key]) <= set(now[path][key]) for key in old), path
            else:
                assert now[path] == old, path


def test_a_released_name_is_still_in_the_module_that_defined_it():
    public = {path.rpartition(".")[2]: pkgutil.resolve_name(path) for path in NAMES}
    assert sorted(name for names in MODULES.values() for name in names) == sorted(public)
    for module, names in MODULES.items():
        for name in names:
            assert pkgutil.resolve_name(f"{module}:{name}") is public[name], (module, name)


def test_the_modules_that_came_with_the_top_level_need_no_import_of_their_own():
    paths = [
        f"{module}.{names[0]}"
        for module, names in MODULES.items()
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


@pytest.mark.parametrize("command", COMMANDS)
def test_a_released_command_keeps_its_flags_and_their_choices(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "10000")
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    shown = capsys.readouterr().out
    for flag in {"--tasks", "--methods"} & set(COMMANDS[command]):
        with pytest.raises(SystemExit):
            main([command, flag, "unknown"])
        shown += capsys.readouterr().err  # It lists the names.
    assert set(COMMANDS[command]) <= set(re.findall(r"[\w-]+", shown))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")
def test_a_released_journal_opens_whole_resumes_and_takes_more(name, tmp_path):
    def released_columns(history):
        return [{key: row[key] for key in stored[0]} for row in history]

    (build, plant), stored = CASES[name], HISTORIES[name]["history"]
    path = Path(shutil.copy(SAMPLES / f"{name}.jsonl", tmp_path))
    before, tuner = path.read_bytes(), build(path)
    assert released_columns(tuner.history) == released_columns(read_journal(path)) == stored
    assert tuner.status == HISTORIES[name]["status"]
    for row in stored:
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
    assert len(resumed.history) == len(stored) + 2
    assert resumed.ask().equal(tuner.ask())

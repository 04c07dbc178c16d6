import copy
import itertools
import json
import os
import shutil
import signal
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from filelock import FileLock

from benchmarks.kill import survives_kills
from botorch_safeslope import (
    Grid,
    JournalError,
    Limit,
    MaternPrior,
    SafeSlope,
    SafeSlopeLCB,
    SafetyWarning,
    SimulatorPrior,
    TablePrior,
    read_journal,
)
from botorch_safeslope.study import journal_file
from tests.tuning.support import LINE, bowl, bowls, drive, line_tuner, plane_tuner, quietly, valley

SAMPLE = Path(__file__).parents[1] / "data" / "journal_v1.jsonl"


@pytest.fixture
def path(tmp_path):
    """A journal of four trials."""
    drive(line_tuner(journal=tmp_path / "run.jsonl"), valley, 4)
    return tmp_path / "run.jsonl"


def sample_tuner(path):
    grid = Grid([torch.linspace(0, 1, 21, dtype=float), [0, 0.2, 0.3, 0.5, 1]], names=["kp", "kd"])
    limits = {"heat": Limit(MaternPrior(0.5, 2.0), lower=-1, upper=2, noise_sd=0.005)}
    prior = SimulatorPrior(bowl, [partial(bowl, centre=(0.5 + i / 50, 0.5)) for i in range(8)])
    return plane_tuner(grid=grid, prior=prior, limits=limits, journal=path)


def test_the_stored_sample_of_version_1_opens_and_goes_on(tmp_path):
    tuner = sample_tuner(shutil.copy(SAMPLE, tmp_path))
    assert [row["outcome"] for row in tuner.history] == ["safe", "safe", "failed", "safe"]
    assert tuner.history[0] | {"predicted": 0, "lower": 0, "upper": 0} == {
        **{"trial": 1, "kp": 0.2, "kd": 0.3, "cost": -0.7, "heat": 0.2, "outcome": "safe"},
        **{"predicted": 0, "lower": 0, "upper": 0},
    }
    assert read_journal(SAMPLE) == tuner.history
    tuner.tell(tuner.ask(), -1.3, limits={"heat": 0.4})
    assert sample_tuner(tmp_path / SAMPLE.name).history == tuner.history


def test_each_line_is_strict_json_and_is_synced_and_the_trial_comes_first(path, monkeypatch):
    sizes, tuner, before = [], line_tuner(journal=path), len(path.read_text().splitlines())
    monkeypatch.setattr(os, "fsync", lambda descriptor: sizes.append(os.fstat(descriptor).st_size))
    with quietly():
        tuner.tell([0.9], 1e300)
    texts = path.read_bytes().splitlines(keepends=True)
    assert sizes == list(itertools.accumulate(map(len, texts)))[before:]
    lines = [json.loads(line, parse_constant=pytest.fail) for line in texts]
    assert [line["event"] for line in lines[before:]] == ["trial", "verdict", "outlook"]
    assert (lines[0]["version"], lines[before]["values"]) == (3, {"cost": 1e300})
    assert list(pd.DataFrame(read_journal(path))["trial"]) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("cut", [3, 41, -3, "zeros"])
@pytest.mark.parametrize(("event", "kept"), [("trial", 3), ("verdict", 4), ("outlook", 4)])
def test_a_torn_last_line_is_dropped_and_overwritten(path, cut, encoding, event, kept):
    whole, unbroken = path.read_text(), copy.copy(line_tuner(journal=path))
    start = whole.rindex('{"entry"', 0, whole.rindex(f'"event": "{event}"'))
    line = whole[start:].splitlines(keepends=True)[0]
    text = whole[:start] + ("\0" * 50 if cut == "zeros" else line[:cut])
    path.write_bytes(text.encode(encoding)[: -1 if encoding == "utf-16" else None])
    with pytest.warns(SafetyWarning, match="torn"):
        tuner = line_tuner(journal=path)
    assert len(tuner.history) == kept
    if kept == 3:
        drive(tuner, valley, 1)
    assert (tuner.ask(), tuner.history) == (unbroken.ask(), unbroken.history)
    assert without_times(path.read_bytes().decode(encoding)) == without_times(whole)


def without_times(text):
    return [json.loads(line) | {"time": "", "raw": "", "check": ""} for line in text.splitlines()]


def test_a_torn_header_or_an_empty_file_starts_afresh(path):
    header = path.read_bytes().splitlines(keepends=True)[0]
    for size in (0, 5, 60):
        path.write_bytes(header[:size])
        with quietly():
            assert line_tuner(journal=path).history == []
        assert path.read_bytes().startswith(header)
        assert read_journal(path) == []


EDITORS = {
    "CRLF and BOM": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: (text.replace("\n", " \n\n") + " ").encode(),
    "sorted keys": lambda text: "".join(
        json.dumps(json.loads(line), sort_keys=True, separators=(",", ":")) + "\n"
        for line in text.splitlines()
    ).encode(),
}


@pytest.mark.parametrize("editor", EDITORS)
def test_a_copy_from_an_editor_opens_and_goes_on(path, editor):
    expected = drive(line_tuner(), valley, 6)
    path.write_bytes(EDITORS[editor](path.read_text()))
    asks = [drive(line_tuner(journal=path), valley, 1) for _ in range(2)]
    assert torch.equal(torch.cat(asks), expected[4:])


DAMAGE = {
    "line 3 is not valid JSON": lambda lines: [*lines[:2], lines[2][:30] + "\n", *lines[3:]],
    "line 5 is not valid JSON": lambda lines: [*lines[:4], lines[4][:30] + "\n"],
    "line 4 is not valid": lambda lines: [*lines[:3], lines[3].strip() + lines[4].strip()],
    "line 3 does not match": lambda lines: [
        *lines[:2],
        lines[2].replace("-0.6", "-0.5"),
        *lines[3:],
    ],
    "line 15 does not match": lambda lines: [*lines, "[1, 2]\n"],
    "entry 3, not 2": lambda lines: lines[:2] + lines[3:],
    "entry 4, not 14": lambda lines: [*lines, lines[4]],
    "lost its first line": lambda lines: lines[1:],
    "version 4.*upgrade": lambda lines: [lines[0].replace('"version": 3', '"version": 4')],
    "is no journal": lambda lines: ["my notes"],
    "not utf-8": lambda lines: [*lines[:2], "\xe9\xff\n", *lines[2:]],
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named_and_the_file_is_left_alone(path, message):
    damaged = "".join(DAMAGE[message](path.read_text().splitlines(keepends=True))).encode("latin-1")
    path.write_bytes(damaged)
    with pytest.raises(JournalError, match=message):
        line_tuner(journal=path)
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"threshold": 0.1}, "threshold was 0.0"),
        ({"noise_sd": 0.02}, "noise_sd"),
        ({"maximize": True}, "maximize"),
        ({"seeds": [[0.32]]}, "seeds"),
        ({"grid": Grid.linspace([[0], [1]], 11)}, "grid.axes"),
        ({"grid": Grid(LINE.axes, names=["gain"])}, "grid.names"),
        ({"prior": MaternPrior(1.0, 0.4)}, "prior.lengthscale"),
        ({"prior": SimulatorPrior(valley)}, "prior.kind"),
        ({"acquisition": SafeSlope}, "acquisition.class"),
        ({"acquisition": partial(SafeSlopeLCB, beta=lambda t: 9.0)}, "options.beta"),
        ({"limits": {"g": Limit(MaternPrior(1, 1), upper=1, noise_sd=0)}}, "limits.g"),
    ],
)
def test_other_settings_are_named_and_refused(path, change, name):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=name):
        line_tuner(journal=path, **change)
    assert path.read_bytes() == before


def test_the_same_settings_in_another_spelling_resume(path):
    same = {"seeds": torch.tensor([0.3]), "threshold": 0, "limits": {}}
    tuner = line_tuner(journal=str(path), acquisition=partial(SafeSlopeLCB, delta_f=0.1), **same)
    assert len(tuner.history) == 4


def test_a_changed_simulator_ensemble_or_table_is_named(tmp_path):
    def build(simulator=bowl, ensemble=None, heat=bowl):
        limits = {"heat": Limit(SimulatorPrior(heat), upper=1.0, noise_sd=0.01)}
        prior = SimulatorPrior(simulator, ensemble or bowls())
        return plane_tuner(prior=prior, limits=limits, journal=tmp_path / "run.jsonl")

    tuner = build()
    tuner.run(lambda X: (bowl(X), {"heat": bowl(X)}), 6, stop_early=False, progress=False)
    last = tuner.recommend().x
    assert len(build(simulator=lambda X: bowl(X) * (1 + 1e-12)).history) == 6
    for change, name in [
        ({"simulator": lambda X: bowl(X) + 1e-3}, "simulator of cost"),
        ({"simulator": lambda X: bowl(X) + ((X - last).norm(dim=1) < 0.15)}, "simulator of cost"),
        ({"ensemble": bowls(seed=1)}, "ensemble of cost"),
        ({"ensemble": bowls(size=39)}, "ensemble of cost"),
        ({"heat": lambda X: 1.01 * bowl(X)}, "simulator of heat"),
    ]:
        with pytest.raises(JournalError, match=f"{name} has changed"):
            build(**change)
    line_tuner(prior=TablePrior(LINE.points, valley(LINE.points)), journal=tmp_path / "t.jsonl")
    with pytest.raises(JournalError, match="sha256"):
        line_tuner(
            prior=TablePrior(LINE.points, -valley(LINE.points)), journal=tmp_path / "t.jsonl"
        )


def test_a_second_writer_is_refused(path, monkeypatch):
    first, second = line_tuner(journal=path), line_tuner(journal=path)
    x = second.ask()
    drive(first, valley, 1)
    before = path.read_bytes()
    for call in (partial(second.tell, x, -1.0), partial(second.tell_failure, x), second.undo):
        with pytest.raises(JournalError, match="has changed"):
            call()
    monkeypatch.setattr(journal_file, "_LOCK_SECONDS", 0.01)
    with FileLock(f"{path}.lock"), pytest.raises(JournalError, match="locked"):
        first.undo()
    assert (path.read_bytes(), second.history, second.ask()) == (before, first.history, first.ask())


@pytest.mark.parametrize("action", ["tell", "undo"])
def test_a_failed_write_leaves_memory_and_file_in_agreement(path, action, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    tuner, before = line_tuner(journal=path), path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        with pytest.raises(OSError, match="No space left.*Nothing was recorded"):
            drive(tuner, valley, 1) if action == "tell" else tuner.undo()
    assert (path.read_bytes(), len(tuner.history)) == (before, 4)
    assert torch.equal(drive(tuner, valley, 2), drive(line_tuner(), valley, 6)[4:])
    assert read_journal(path) == tuner.history


def test_ctrl_c_during_a_write_or_a_step_keeps_the_trial(path, monkeypatch, request):
    # A job in the background starts with Ctrl-C ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, handler))

    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    tuner = line_tuner(journal=path)
    for target in ("os.fsync", "botorch_safeslope.tuning.loop.Step._certify"):
        x = tuner.ask()
        with monkeypatch.context() as patch:
            patch.setattr(target, interrupt)
            with pytest.raises(KeyboardInterrupt):
                tuner.tell(x, valley(x))
    assert len(tuner.history) == 6
    assert read_journal(path) == tuner.history
    assert tuner.ask() == line_tuner(journal=path).ask()


def test_unusable_paths_are_refused_before_any_trial(tmp_path):
    with pytest.raises(JournalError, match="not a file"):
        line_tuner(journal=tmp_path)
    with pytest.raises(JournalError, match="cannot be written"):
        line_tuner(journal=Path(__file__) / "run.jsonl")
    with pytest.raises(TypeError, match="journal must be a path"):
        line_tuner(journal=3)
    with pytest.raises(JournalError, match="does not exist"):
        read_journal(tmp_path / "missing.jsonl")


def test_a_killed_process_loses_no_acknowledged_trial(tmp_path):
    acknowledged, lost, _ = survives_kills(tmp_path, 4, "SafeTuner", "at random")
    assert acknowledged >= 4
    assert lost == 0

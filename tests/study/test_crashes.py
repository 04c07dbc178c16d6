"""The journal survives crashes, editors, full disks and Ctrl-C, and names what it cannot read."""

import itertools
import json
import os
import signal
from functools import partial

import pytest
from filelock import FileLock

from benchmarks.kill import survives_kills
from botorch_safeslope import JournalError, SafetyWarning, read_journal
from botorch_safeslope.journal import journal_file
from botorch_safeslope.journal.journal import VERSION
from botorch_safeslope.study import reviewing
from tests.study.support import START, drive, make, plant, quietly, simulator


def resume(path):
    return make(simulator=None, journal=path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The text of a journal of three trials, and the history of those and two more."""
    path = tmp_path_factory.mktemp("unbroken") / "run.jsonl"
    study = resume(path)
    drive(study, 3)
    assert study.status == "searching"
    text = path.read_text()
    drive(study, 2)
    return text, study.history


@pytest.fixture
def path(unbroken, tmp_path):
    (tmp_path / "run.jsonl").write_text(unbroken[0])
    return tmp_path / "run.jsonl"


@pytest.fixture
def history(unbroken):
    return unbroken[1]


def test_each_line_is_strict_json_and_is_synced_and_the_trial_comes_first(path, monkeypatch):
    study = resume(path)
    x = study.ask()
    before = len(path.read_text().splitlines())
    sizes = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: sizes.append(os.fstat(descriptor).st_size))
    with pytest.warns(SafetyWarning, match="blew up"):
        study.tell(x, {"cost": 1e300, "peak": float("inf")})
    texts = path.read_bytes().splitlines(keepends=True)
    assert sizes == list(itertools.accumulate(map(len, texts)))[before:]
    lines = [json.loads(line, parse_constant=pytest.fail) for line in texts]
    assert [line["event"] for line in lines[before:]] == ["trial", "verdict"]
    assert lines[before]["values"]["cost"] == 1e300


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("cut", [3, 41, -3, "zeros"])
@pytest.mark.parametrize(
    ("event", "kept"), [("ask", 2), ("trial", 2), ("verdict", 3), ("outlook", 3)]
)
def test_a_torn_last_line_is_dropped_and_overwritten(path, history, cut, encoding, event, kept):
    whole = path.read_text()
    start = whole.rindex('{"entry"', 0, whole.rindex(f'"event": "{event}"'))
    line = whole[start:].splitlines(keepends=True)[0]
    torn = "\0" * 50 if cut == "zeros" else line[:cut]
    content = (whole[:start] + torn).encode(encoding)
    path.write_bytes(content[:-1] if encoding == "utf-16" else content)  # In mid-character.
    with pytest.warns(SafetyWarning, match="torn"):
        study = resume(path)
    assert study.history == history[:kept]
    drive(study, 3 - kept)
    assert study.status == "searching"
    assert without_times(path.read_bytes().decode(encoding)) == without_times(whole)


def without_times(text):
    return [json.loads(line) | {"time": "", "raw": "", "check": ""} for line in text.splitlines()]


@pytest.mark.parametrize("size", [0, 5, 60])
def test_a_torn_header_or_an_empty_file_starts_afresh(path, size):
    header = path.read_bytes().splitlines(keepends=True)[0]
    path.write_bytes(header[:size])
    with quietly():
        assert resume(path).history == []
    assert path.read_bytes() == header


def with_sorted_keys(text):
    lines = map(json.loads, text.splitlines())
    return "".join(json.dumps(it, sort_keys=True, separators=(",", ":")) + "\n" for it in lines)


EDITORS = {
    "CRLF and BOM": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: (text.replace("\n", " \n\n") + " ").encode(),
    "sorted keys": lambda text: with_sorted_keys(text).encode(),
}


@pytest.mark.parametrize("editor", EDITORS)
def test_a_copy_from_an_editor_opens_and_goes_on(path, history, editor):
    path.write_bytes(EDITORS[editor](path.read_text()))
    for _ in range(2):
        drive(resume(path), 1)
    assert read_journal(path) == history


def of_the_next_version(header):
    return json.dumps(json.loads(header) | {"version": VERSION + 1})


def with_another_reading(lines):
    return [line.replace('"peak": 2.2}', '"peak": 2.3}') for line in lines]


DAMAGE = {
    "line 3 is not valid JSON": lambda lines: [*lines[:2], lines[2][:30] + "\n", *lines[3:]],
    "line 5 is not valid JSON": lambda lines: [*lines[:4], lines[4][:30] + "\n"],
    "line 4 is not valid JSON": lambda lines: [*lines[:3], lines[3].strip() + lines[4].strip()],
    "line 4 does not match": with_another_reading,
    "line 6 does not match": lambda lines: [*lines[:5], "[1, 2]\n"],
    "entry 3, not 2": lambda lines: lines[:2] + lines[3:],
    "entry 4, not 6": lambda lines: [*lines[:6], lines[4]],
    "lost its first line": lambda lines: lines[1:],
    f"version {VERSION + 1}.*upgrade": lambda lines: [of_the_next_version(lines[0])],
    "is no journal": lambda lines: ["my notes"],
    "not utf-8": lambda lines: [*lines[:2], "\xe9\xff\n", *lines[2:]],
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named_and_the_file_is_left_alone(path, message):
    lines = path.read_text().splitlines(keepends=True)
    damaged = "".join(DAMAGE[message](lines)).encode("latin-1")
    path.write_bytes(damaged)
    with pytest.raises(JournalError, match=message):
        resume(path)
    assert path.read_bytes() == damaged


def test_a_second_writer_can_neither_fail_nor_undo_a_trial_that_it_has_not_seen(path):
    second = resume(path)
    drive(resume(path), 1)
    before = path.read_bytes()
    for call in (partial(second.tell_failure, START), second.undo):
        with pytest.raises(JournalError, match="has changed"):
            call()
    assert path.read_bytes() == before


def test_a_locked_journal_records_nothing(path, history, monkeypatch):
    study = resume(path)
    monkeypatch.setattr(journal_file, "_LOCK_SECONDS", 0.01)
    with FileLock(f"{path}.lock"), pytest.raises(JournalError, match="locked"):
        study.undo()
    assert study.history == read_journal(path) == history[:3]


@pytest.mark.parametrize("action", ["ask", "tell", "undo"])
def test_a_failed_write_leaves_memory_and_file_as_they_were(path, history, action, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    study = resume(path)
    before = path.read_bytes()
    arguments = (START, plant(**START)) if action == "tell" else ()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        with pytest.raises(OSError, match="No space left.*Nothing was recorded"):
            getattr(study, action)(*arguments)
    assert path.read_bytes() == before
    drive(study, 2)
    assert study.history == read_journal(path) == history


@pytest.fixture
def _ctrl_c_interrupts():
    """A job in the background starts with Ctrl-C ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.usefixtures("_ctrl_c_interrupts")
@pytest.mark.parametrize("target", [(os, "fsync"), (reviewing, "judge")], ids=["write", "verdict"])
def test_ctrl_c_during_a_tell_keeps_the_trial(path, history, target, monkeypatch):
    study = resume(path)
    x = study.ask()
    with monkeypatch.context() as patch:
        patch.setattr(*target, lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            study.tell(x, plant(**x))
    assert study.history == read_journal(path) == history[:4]
    drive(study, 1)
    assert read_journal(path) == history


def test_a_trial_is_kept_when_judging_it_fails(path, history, monkeypatch):
    study = resume(path)
    with monkeypatch.context() as patch:
        patch.setattr(reviewing, "judge", lambda *_: 1 / 0)
        with pytest.warns(SafetyWarning, match="trial is recorded"):
            drive(study, 1)
    drive(study, 1)
    assert read_journal(path) == history


@pytest.mark.parametrize("exception", [ZeroDivisionError, KeyboardInterrupt])
def test_the_trials_before_a_rig_raised_are_kept(path, history, exception):
    def rig(**x):
        if len(read_journal(path)) == 4:
            raise exception
        return plant(**x)

    with quietly(), pytest.raises(exception):
        resume(path).run(rig, 5, progress=False)
    assert read_journal(path) == history[:4]
    resume(path).run(plant, 1, progress=False)
    assert read_journal(path) == history


def test_run_names_the_readings_that_it_could_not_record(path, history):
    with pytest.raises(ValueError, match="peek") as caught:
        resume(path).run(lambda **x: {"cost": 31.625, "peek": 2}, 1, progress=False)
    assert "31.625" in caught.value.__notes__[0]
    assert read_journal(path) == history[:3]


def test_a_trial_is_on_disk_before_the_simulator_runs_again(tmp_path):
    path = tmp_path / "simulated.jsonl"
    on_disk = []

    def model(kp, ti, gain):
        on_disk.append(len(read_journal(path)))
        return plant(kp, ti, gain)

    study = make(simulator=simulator(model), journal=path)
    for count, x in enumerate([START, {"kp": 4.0, "ti": 3.0}], 1):
        on_disk.clear()
        study.tell(x, plant(**x))
        study.ask()
        assert set(on_disk) == {count}


def test_unusable_paths_are_refused_before_any_trial(tmp_path):
    with pytest.raises(JournalError, match="not a file"):
        resume(tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(JournalError, match="cannot be written"):
        resume(tmp_path / "notes.txt" / "run.jsonl")
    with pytest.raises(TypeError, match="journal must be a path"):
        resume(3)
    with pytest.raises(JournalError, match="does not exist"):
        read_journal(tmp_path / "missing.jsonl")


def test_a_process_that_is_killed_at_random_loses_no_acknowledged_trial(tmp_path):
    tally = survives_kills(tmp_path, 3, "at random")
    assert tally.acknowledged >= 3
    assert (tally.lost, tally.unsafe) == (0, 0)

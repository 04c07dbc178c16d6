"""Stored journals and caches open whole, and damaged ones open or are refused unchanged."""

import json
import random
import shutil
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.kill import survives_kills
from botorch_safeslope import JournalError, read_journal
from botorch_safeslope.journal import journal_file
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.simulation.archive import Archive
from tests.study.sample import FORMAT_3, Heater, sample_study
from tests.study.support import START, make, plant, quietly

DATA = Path(__file__).parents[1] / "data"
SAMPLE, CACHE = DATA / "journal_v2.jsonl", DATA / "cache_v1.txt"
FORMATS = pytest.mark.parametrize("source", [DATA / "journal_v1.jsonl", SAMPLE], ids=["1", "2"])
ODD = [None, True, -1, 0.5, 10**400, 1e308, "", "x", [], [[]], {}, {"x": 1}, [None] * 3]


def test_the_sample_journal_opens_whole(path):
    lines = [json.loads(line) for line in SAMPLE.read_text().splitlines()]
    kinds = "settings trial failure table verdict outlook ask cancel undo calls"
    assert {line["event"] for line in lines[1:]} == set(kinds.split())
    shutil.copy(SAMPLE, path)
    record = Journal(path).record
    assert (record.outlook.status, len(record.waiting)) == ("model_mismatch", 1)
    study = sample_study(path)
    rows = study.history
    assert [row["outcome"] for row in rows] == [*["safe"] * 4, "failed", "unsafe"]
    assert (rows[0]["note"], rows[3]["cost"], rows[5]["peak"]) == ("Tür offen", None, 7.5)
    for row in rows[:4]:
        assert row["peak"] == Heater()(row["kp"], row["taps"], row["mode"], row["load"])["peak"]
    assert study.status == "model_mismatch"
    assert study.ask({"load": 5})["kp"] < rows[5]["kp"]
    assert path.read_bytes().startswith(SAMPLE.read_bytes())


def archive_at(path):
    return Archive(path, "sample", (2, 4))


def test_the_sample_cache_opens_whole():
    archive = archive_at(CACHE)
    assert (archive.names, archive.noise.tolist()) == (["cost", "peak"], [0.0, 0.25])
    assert [(x.tolist(), y.tolist()) for x, y in archive.nominal.values()] == [
        ([0.0, 0.5], [1.0, 2.0]),
        ([1.0, 0.25], [3.0, np.inf]),
    ]
    ((x, members),) = archive.members.values()
    assert (x.tolist(), members.ravel().tolist()) == ([0.0, 0.5], list(range(8)))
    assert not Archive(CACHE, "another simulator", (2, 4)).nominal


@pytest.mark.parametrize("moment", ["in a simulation", "in a cache write", "in a journal write"])
def test_a_kill_loses_no_trial(moment, tmp_path):
    assert survives_kills(tmp_path, 3, moment)[1:] == (0, 0)
    with quietly():
        assert read_journal(tmp_path / "run0.jsonl")


def test_on_macos_a_trial_is_flushed_from_the_drives_own_cache(path, monkeypatch):
    study, calls = make(journal=path), []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, what: calls.append(what))
    study.tell(START, plant(**START))  # This loads the lock, which needs the real fcntl.
    monkeypatch.setattr(journal_file, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    study.tell(START, plant(**START))
    assert set(calls) == {51}


def test_a_line_is_checked_by_its_own_text_or_else_by_its_content(path):
    make(journal=path).tell(START, {"cost": 33.5, "peak": 2.25})
    content, rows = path.read_bytes(), read_journal(path)
    text, _, end = content.splitlines()[1].partition(b', "raw": "')
    assert end.startswith(b"%08x" % zlib.crc32(text))
    assert opened(path, content.replace(b"2.25", b"225e-2")) == rows
    assert opened(path, content.replace(b"2.25", b"2.35")) is None


def damaged(content, rng):
    lines, at = content.splitlines(keepends=True), rng.randrange(len(content))
    row = rng.randrange(len(lines))
    return rng.choice(
        [
            content[:at],
            content[:at] + bytes(rng.randrange(200)),
            content[:at] + rng.randbytes(1) + content[at + 1 :],
            content[:at] + content[at + rng.randrange(1, 300) :],
            content[:at] + rng.choice([b"\n", b"[" * 5000, b"9" * 5000, b"\xff"]) + content[at:],
            b"".join(lines[:row] + lines[row + 1 :]),
            b"".join(lines[: row + 1] + lines[row:]),
            b"".join(rng.sample(lines, len(lines))),
        ]
    )


def altered(value, rng):
    """Return JSON with one part, at any depth, dropped or replaced by an odd value."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.15:
        return rng.choice(ODD)
    value = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = altered(value[key], rng)
    return value


def signed(content):
    """Add the checksum that docs/journal.md describes."""
    if not isinstance(content, dict):
        return json.dumps(content)
    plain = json.loads(json.dumps(content), parse_int=float)
    check = zlib.crc32(json.dumps(plain, sort_keys=True).encode())
    return json.dumps(content | {"check": f"{check:08x}"})


def opened(path, content):
    """Return the history, or `None` after a refusal. Neither may change the file."""
    path.write_bytes(content)
    try:
        with quietly():
            rows = read_journal(path)
    except JournalError as error:
        rows, message = None, str(error)
        assert path.name in message
    assert path.read_bytes() == content
    return rows


@FORMATS
def test_a_damaged_journal_is_refused_or_gives_an_earlier_state(source, path):
    rng, content = random.Random(0), source.read_bytes()
    lines = content.splitlines(keepends=True)
    states = [opened(path, b"".join(lines[:end])) for end in range(1, len(lines) + 1)]
    results = [opened(path, damaged(content, rng)) for _ in range(100)]
    assert None not in states
    assert all(rows is None or rows in states for rows in results)
    assert 0 < results.count(None) < len(results)


@FORMATS
def test_nonsense_with_a_right_checksum_opens_or_is_refused(source, path):
    rng, lines, results = random.Random(0), source.read_text().splitlines(), []
    for _ in range(200):
        row = rng.randrange(len(lines)) if rng.random() < 0.8 else 0
        content = json.loads(lines[row])
        del content["check"]
        changed = [*lines[:row], signed(altered(content, rng)), *lines[row + 1 :], ""]
        results.append(opened(path, "\n".join(changed).encode()))
    assert 0 < results.count(None) < len(results)


def test_a_damaged_journal_of_this_release_is_refused_or_gives_an_earlier_state(path):
    source = path.with_name("fresh.jsonl")
    make(journal=source).run(plant, 2, progress=False)
    test_a_damaged_journal_is_refused_or_gives_an_earlier_state(source, path)


def test_a_damaged_cache_gives_only_what_was_stored_and_goes_on(path):
    rng, whole = random.Random(0), archive_at(CACHE)
    for _ in range(100):
        path.write_bytes(content := damaged(CACHE.read_bytes(), rng))
        archive = archive_at(path)
        assert path.read_bytes() == content
        for part, full in ((archive.nominal, whole.nominal), (archive.members, whole.members)):
            assert all(np.array_equal(values, full[key][1]) for key, (_, values) in part.items())
        if not archive.names:
            archive.begin(whole.names, whole.noise)
        archive.add(np.ones((1, 2)), np.ones((1, 2)))
        assert archive_at(path).nominal.keys() == archive.nominal.keys()


def test_nonsense_in_a_cache_with_a_right_checksum_is_passed_over(path):
    rng, lines = random.Random(0), CACHE.read_bytes().strip().splitlines()
    for _ in range(200):
        row = rng.randrange(len(lines))
        text = json.dumps(altered(json.loads(lines[row][9:]), rng)).encode()
        line = b"%08x %s" % (zlib.crc32(b"1 sample" + text), text)
        path.write_bytes(b"\n".join([*lines[:row], line, *lines[row + 1 :]]))
        archive = archive_at(path)
        for table, shape in ((archive.nominal, (2,)), (archive.members, (4, 2))):
            assert all(values.shape == shape for _, values in table.values())
        assert archive.noise.shape == (len(archive.names),)


def test_the_sample_of_format_3_opens_whole(path):
    shutil.copy(DATA / "journal_v3.jsonl", path)
    study = sample_study(path, **FORMAT_3)
    assert [row["kp"] for row in study.history] == [2, 2.5, 2, 9.5, 3.6, 3.6]
    assert (study.history[-1]["room"], study.history[-1]["outcome"]) == (21.5, "safe")
    assert study.ask({"load": 5})["kp"] <= 3

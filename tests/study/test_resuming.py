"""The journal and the cache: restarts, changed settings, copies and other processes."""

import copy
import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from botorch_safeslope import JournalError, Range, SafetyWarning, Study, read_journal
from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.study import telling
from tests.study.support import (
    CALLS,
    LIMIT,
    RANGES,
    START,
    Counted,
    drive,
    make,
    plant,
    quietly,
    simulator,
)


def cache_of(path):
    return path.with_name(f"{path.name}.cache")


def events(path):
    return [json.loads(line).get("event") for line in path.read_text().splitlines()]


@pytest.mark.parametrize("model", [simulator(), None], ids=["simulator", "blind"])
def test_restarts_change_no_ask(model, path):
    for expected in drive(make(simulator=model), 5):
        assert make(simulator=model, journal=path).ask() == expected
        make(simulator=model, journal=path).tell(expected, plant(**expected))


def test_resuming_only_checks_the_simulator(path):
    def said(study):
        return study.ask(), study.history, study.status_reason, study.recommend(), study.insights()

    def counting():
        calls = []

        def model(kp, ti, gain):
            calls.append(kp)
            return plant(kp, ti, gain)

        return model, calls

    model, calls = counting()
    study = make(simulator=simulator(model), journal=path)
    drive(study, 3)
    before, written, count = str(said(study)), events(path), len(calls)
    for function, log in ((model, calls), counting()):
        assert str(said(make(simulator=simulator(function), journal=path))) == before
        assert len(log) - count * (log is calls) in (0, 2)  # The calls may have run out.
        assert set(events(path)[len(written) :]) == {"calls"}
    assert read_journal(path) == study.history


def test_no_simulation_is_repeated_but_for_two_probes(path):
    model = Counted()
    drive(make(simulator=simulator(model), journal=path), 3)
    old = list(model.log)
    model.take()
    make(simulator=simulator(model), journal=path).ask()
    assert len(model.log) > sum(call in old for call in model.log) == 2


SOURCES = {
    "code": "def f(kp, ti, gain): log.append(kp); return plant(kp, ti, gain * (1 + @ * (kp > 2)))",
    "int": "N = @\ndef f(kp, ti, gain): log.append(kp); return plant(kp, ti + N * (kp > 9), gain)",
    "object": (
        "class P: n = @\ndef f(kp, ti, gain): log.append(kp); return plant(kp, ti + P.n, gain)"
    ),
    "object, away from the start": (
        "class P: n = @\ndef f(kp, ti, gain):\n log.append(kp)\n"
        " return plant(kp, ti + P.n * abs(kp - 2), gain)"
    ),
}


@pytest.mark.parametrize("change", SOURCES)
def test_a_changed_simulator_is_run_anew(change, path):
    def sitting(number):
        names = {"plant": plant, "log": []}
        exec(SOURCES[change].replace("@", number), names)
        return make(simulator=simulator(names["f"]), journal=path), names["log"]

    drive(sitting("0")[0], 3)
    study, log = sitting("1")
    with quietly():
        study.ask()
    assert len(study.history) == 3
    assert CALLS // 4 < sum(abs(kp - 2) < 0.4 for kp in log) <= len(log) <= CALLS
    assert study.explain(START).simulated == pytest.approx(
        plant(2, 3 if change == "object" else 2, 1.0)
    )
    assert "settings" in events(path)


def test_a_change_far_below_the_noise_keeps_the_cache(path):
    class Solver:
        error = 0.0

    model = Counted(lambda kp, ti, gain: plant(kp, ti, gain * (1 + Solver.error)))
    drive(make(simulator=simulator(model), journal=path), 2)
    kept, Solver.error = cache_of(path).read_bytes(), 1e-5
    make(simulator=simulator(model), journal=path).ask()
    assert cache_of(path).read_bytes().startswith(kept)


@pytest.mark.parametrize("harm", ["deleted", "halved", "noise", "a folder"])
def test_a_lost_cache_costs_only_time(harm, path):
    model, cache = Counted(), cache_of(path)
    study = make(simulator=simulator(model), journal=path)
    drive(study, 4)
    waiting, content = study.ask(), cache.read_bytes()
    cache.unlink()
    if harm == "a folder":
        cache.mkdir()
    elif harm != "deleted":
        cache.write_bytes(content[: len(content) // 2] if harm == "halved" else content[::-1])
    study = make(simulator=simulator(model), journal=path)
    assert drive(study, 1) == [waiting]
    for _ in range(4):
        model.take()
        assert plant(**drive(study, 1)[0])["peak"] <= LIMIT
        assert model.take() <= CALLS
    assert study.recommend().cost < plant(**waiting)["cost"]


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": {"ti": Range(1, 9, log=True), "kp": Range(1, 2.5, step=0.1)}},
        {"parameters": {"kp": [1, 2, 3], "ti": 2.0}},
        {"upper": {"peak": 2.5}},
        {"upper": {"peak": LIMIT, "cost": 50}, "noise": {"peak": 0.1}},
        {"maximize": "cost", "start": {"kp": 1, "ti": 1}},
        {"simulator": None, "drift": 30, "risk": 1e-3},
        {"simulator": simulator(uncertain={"gain": "1.1 +- 0.2"}, calls_per_trial=100)},
    ],
    ids=lambda change: "-".join(change),
)
def test_changed_settings_are_recorded_keep_the_trials_and_drop_the_waiting_ask(change, path):
    old = make(journal=path)
    drive(old, 4)
    old.ask()
    study = make(journal=path, **change)
    assert (events(path)[-1], study.pending) == ("settings", [])
    assert [row["cost"] for row in study.history] == [row["cost"] for row in old.history]
    for x in (study.ask(), study.recommend().parameters):
        assert not study._problem.space.outside(x)
        assert plant(**x)["peak"] <= change.get("upper", {"peak": LIMIT})["peak"]
    assert make(journal=path, **change).pending == study.pending
    assert events(path).count("settings") == 1


def test_a_new_limit_sends_the_search_back_to_the_start(path):
    drive(make(journal=path), 3)
    study = make(upper={"peak": LIMIT, "heat": 1}, journal=path)
    assert (study.ask(), "no reading of heat" in study.status_reason) == (START, True)


def test_a_tightened_bound_bans_even_a_start_and_a_relaxed_one_lifts_the_ban(path):
    def sitting(limit):
        starts = [START, {"kp": 1.0, "ti": 2.0}]
        return make(simulator=None, start=starts, upper={"peak": limit}, journal=path)

    drive(sitting(LIMIT), 2)
    study = sitting(2.0)
    assert study.explain(START).standing == "not certified"
    assert START not in (study.ask(), study.recommend().parameters)
    with pytest.warns(SafetyWarning, match="a limit was relaxed"):
        assert sitting(LIMIT).recommend().parameters == START


def test_an_option_that_is_taken_off_the_list_is_not_asked_again(path):
    def sitting(modes):
        starts = [START | {"mode": mode} for mode in modes]
        return make(RANGES | {"mode": modes}, start=starts, simulator=None, journal=path)

    def rig(kp, ti, mode):
        return plant(kp + (mode == "a"), ti)

    drive(sitting(["a", "b"]), 4, rig)
    study = sitting(["b"])
    assert {x["mode"] for x in (*drive(study, 2, rig), study.recommend().parameters)} == {"b"}


@pytest.mark.parametrize(
    ("parameters", "start", "message"),
    [
        ({"Kp": Range(0, 9), "ti": 2}, {"Kp": 2}, "parameter 'kp'.*Did you mean 'Kp'"),
        (RANGES | {"td": 0}, START, "lacks 'td'"),
        (RANGES | {"ti": "long"}, {"kp": 2}, "'ti' as another kind"),
    ],
)
def test_other_parameters_are_refused(parameters, start, message, path):
    drive(make(simulator=None, journal=path), 1)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=message):
        make(parameters, start=start, simulator=None, journal=path)
    assert path.read_bytes() == before


def test_an_alarm_stands_after_an_upgrade_which_is_mentioned(path, monkeypatch):
    study = make(journal=path)
    drive(study, 3)
    with quietly():
        study.tell(x := study.ask(), {"cost": 20, "peak": 9})
    lenient = Policy(unsafe_sds=1e9, false_alarm=1e-12)
    monkeypatch.setattr("botorch_safeslope.study.study.Policy", lambda: lenient)
    study = make(journal=path)
    assert (study.status, study.explain(x).standing) == ("model_mismatch", "not certified")
    assert "chosen by version" in study.status_reason


def test_it_goes_on_from_a_released_tuners_journal(path):
    shutil.copy(Path(__file__).parents[1] / "data/release_0_1_0/matern.jsonl", path)
    before, rows = path.read_bytes(), read_journal(path)
    problem = json.loads(before.splitlines()[0])["settings"]
    names = problem["grid"]["names"]

    def opened():
        return Study(
            {name: Range(0, 1) for name in names},
            minimize="cost",
            upper={"cost": problem["threshold"]},
            start=dict(zip(names, problem["seeds"][0], strict=True)),
            journal=path,
        )

    study = opened()
    assert [row["cost"] for row in study.history] == [row["cost"] for row in rows]
    assert study.recommend().cost < rows[0]["cost"]
    assert path.read_bytes() == before
    with quietly():
        study.tell(study.ask(), study.explain().cost)
    assert path.read_bytes().startswith(before)
    assert opened().history == study.history


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copy_gives_the_same_asks_and_touches_no_file(clone, path):
    with ThreadPoolExecutor(1) as pool:
        study = make(simulator=simulator(executor=pool), journal=path)
        drive(study, 2)
        files = path.read_bytes(), cache_of(path).read_bytes()
        asks = drive(clone(study), 2)
        assert (path.read_bytes(), cache_of(path).read_bytes()) == files
        assert len(pickle.dumps(study)) < 100_000
        assert drive(study, 2) == asks


def test_an_unpickled_study_goes_on_in_its_journal_as_a_second_writer(path):
    study = make(journal=path)
    drive(study, 2)
    stored = pickle.dumps(study)
    twin = copy.deepcopy(study)
    first = pickle.loads(stored)
    assert drive(first, 2) == drive(twin, 2)
    assert len(read_journal(path)) == 4
    stale = pickle.loads(stored)
    with pytest.raises(JournalError, match="another study or program"):
        stale.tell(START, plant(**START))
    assert stale.history == first.history
    stale.tell(START, plant(**START))
    assert len(study.history) == len(read_journal(path)) == 5


def test_an_unpickled_copy_writes_no_journal(path):
    study = make(simulator=None, journal=path)
    drive(pickle.loads(pickle.dumps(copy.copy(study))), 1)
    assert read_journal(path) == []


def test_threads_are_served_one_at_a_time(path):
    study = make(simulator=None, journal=path)

    def work(number):
        study.tell(START, plant(**START), note=str(number))
        return study.ask(), study.status, study.history

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(12)))
    assert sorted(int(row["note"]) for row in read_journal(path)) == list(range(12))


@pytest.mark.parametrize("folder_too", [False, True])
def test_a_deleted_journal_is_written_again(folder_too, tmp_path):
    (folder := tmp_path / "rig").mkdir()
    study = make(simulator=None, journal=folder / "run.jsonl")
    drive(study, 2)
    x = study.ask()
    shutil.rmtree(folder) if folder_too else (folder / "run.jsonl").unlink()
    with pytest.warns(SafetyWarning, match="written again"):
        study.tell(x, plant(**x))
    assert read_journal(folder / "run.jsonl") == study.history


def test_a_second_writer_is_refused_and_a_reader_is_not_in_the_way(path):
    writer = make(journal=path)
    for _ in range(3):
        drive(writer, 1)
        reader = make(journal=path)
        assert reader.status == "searching"
        assert reader.ask() == writer.ask() == writer.pending[0]
        assert len(writer.pending) == 1
    drive(writer, 1)
    with pytest.raises(JournalError, match="another study or program"):
        reader.tell(START, plant(**START))
    assert reader.explain(START).certified
    assert len(writer.history) == 4
    assert reader.history == read_journal(path) == writer.history


def test_a_write_that_fails_records_nothing_and_can_be_repeated(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    study = make(journal=path)
    drive(study, 1)
    x = study.ask()
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(JournalError, match="No space left"):
            study.tell(x, plant(**x))
        assert (study.status, study.pending) == ("searching", [x])
    study.tell(x, plant(**x))
    assert len(read_journal(path)) == 2


def test_a_journal_from_a_release_with_other_options_opens(path):
    study = make()
    settings = study._keeper.record.settings | {"retired": 3}
    del settings["seed"]
    Journal(path).start(settings, "0.2.0")
    old = Keeper(settings, study._search.release, Journal(path), study._search.budget)
    telling.tell(old, study._search, study.checked_trial(START, plant(**START)))
    assert [row["peak"] for row in make(journal=path).history] == [2.2]
    assert make(journal=path).ask() != START

"""What a study makes of a learner's readings, refusals and refutations."""

import base64
import copy
import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from botorch_safeslope import JournalError, NoSafePointError, SafetyWarning, Study, read_journal
from botorch_safeslope.cli import main
from botorch_safeslope.journal import stored_log
from botorch_safeslope.journal.journal import Journal, _line, intact_trials
from botorch_safeslope.study import study_file, telling
from tests.study.stub import LIMIT, REFUTATION, START, Stub, log_at, stub_study, tell, truth
from tests.study.support import quietly

DATA = Path(__file__).parents[1] / "data"
MS = {"peak": LIMIT, "ms": 1.7}


def column(study, name):
    return [row[name] for row in study.history]


def events(path):
    return [json.loads(line).get("event") for line in path.read_text().splitlines()]


def rewrite(path, change):
    """Pass each line's content through `change`, and give it a right checksum."""
    lines = []
    for line in path.read_text().splitlines():
        content = json.loads(line)
        del content["raw"], content["check"]
        change(content)
        lines.append(_line(content) + "\n")
    path.write_text("".join(lines))


def started(journal=None, **options):
    study = stub_study(journal, **options)
    tell(study, **study.ask())
    return study


def refuse(study, x, peak=8.0):
    with pytest.raises(ValueError, match="other gains") as caught:
        tell(study, **x, peak=peak, refused=1)
    return str(caught.value)


@pytest.mark.parametrize(
    ("stated", "lower", "peak", "outcome"),
    [
        ({"peak": 7, "step": 2}, None, 7, "unsafe"),  # Only the trial itself broke the limit.
        ({"peak": 7, "step": 0.5}, None, 14, "unsafe"),
        ({"peak": 4, "step": 0.5, "hidden": 9}, None, 8, "unsafe"),
        ({"peak": 4, "hidden": 3}, None, None, "unchecked"),
        ({"peak": 4, "hidden": -1}, None, None, "unchecked"),
        ({"peak": 4, "hidden": 1}, None, 4, "safe"),
        ({"peak": 0.5, "hidden": 1}, 1, None, "unchecked"),
        ({"peak": 0.5, "hidden": 0.2}, 1, 0.5, "unsafe"),
    ],
)
def test_a_reading_is_recorded_if_the_log_shows_its_side_of_the_limit(stated, lower, peak, outcome):
    study = stub_study(lower=lower and {"peak": lower})
    tell(study, 2.0)
    with quietly():
        tell(study, 4.0, **stated)
    assert (study.history[1]["peak"], study.history[1]["outcome"]) == (peak, outcome)


def test_a_log_that_hides_all_is_a_trial_with_one_warning_and_is_never_recommended(path):
    study = started(path)
    with pytest.warns(SafetyWarning, match="cost or peak: it has a gap.*Repeat|last set") as caught:
        study.run(lambda k: {"log": log_at(k, hidden=-1)}, 1, progress=False)
    of_log, closing = caught
    assert "it has a gap" in str(of_log.message)
    assert "Set it to (k=2)" in str(closing.message)
    study = stub_study(path)
    assert column(study, "outcome") == ["safe", "unchecked"]
    assert study.history[1]["k"] > START["k"]
    assert study.recommend().parameters == START
    assert not study.explain({"k": study.history[1]["k"]}).trusted


def test_a_start_whose_logs_hide_the_limit_is_not_recommended_and_stalls():
    study = stub_study()
    with quietly():
        status = study.run(lambda k: {"log": log_at(k, hidden=-1)}, 9, progress=False)
    assert (status, column(study, "k")) == ("stalled", [2.0] * 3)
    with pytest.raises(NoSafePointError):
        study.recommend()


def test_a_told_reading_replaces_the_logs_but_cannot_hide_a_broken_limit():
    study = started()
    tell(study, 3.0, {"peak": 2.9}, hidden=9)
    with pytest.raises(ValueError, match="told peak would hide.*at least 7"):
        tell(study, 4.0, {"peak": 4}, peak=7)
    with quietly():
        tell(study, 4.0, {"peak": 6.5}, peak=7)
    assert column(study, "peak") == [2, 2.9, 6.5]


@pytest.mark.parametrize("unmeasured", [None, ["load", "ms"]])
def test_a_study_whose_members_give_every_output_is_tuned(unmeasured, path):
    options = {"minimize": "load", "upper": {"ms": 1.7}, "unmeasured": unmeasured}
    stub_study(path, **options).run(lambda k: {"log": log_at(k)}, 5, progress=False)
    study = stub_study(path, **options)
    assert set(column(study, "outcome")) == {"safe"}
    assert max(column(study, "k")) < 7
    best = study.recommend()
    assert (best.certified, best.parameters["k"] > 4.5) == (True, True)
    assert main(["report", str(path)]) == 0


@pytest.mark.parametrize("has_logs", [True, False], ids=["refuted", "no log"])
def test_members_that_cannot_certify_leave_a_study_without_a_simulator(has_logs):
    study = stub_study()
    plain = stub_study(simulator=None)
    for _ in range(5):
        x = plain.ask()
        assert study.ask() == x
        assert study.explain() == plain.explain()
        readings = {name: truth(**x)[name] for name in ("cost", "peak")}
        plain.tell(x, readings)
        with quietly():
            study.tell(x, readings, log=log_at(**x, sticks=1) if has_logs else None)
    assert study.status == plain.status
    assert (REFUTATION if has_logs else "no log yet") in study.status_reason
    assert started().ask()["k"] > x["k"] > START["k"]


@pytest.mark.parametrize("options", [{"upper": MS}, {"minimize": "load", "upper": {"ms": 1.7}}])
def test_a_refuted_fit_stalls_on_a_limit_that_only_the_members_give(options):
    study = started(**options)
    status = study.run(lambda k: {"log": log_at(k, sticks=1)}, 5, progress=False)
    assert (status, len(study.history)) == ("stalled", 2)
    assert REFUTATION in study.status_reason
    assert "go on" not in study.status_reason.lower()
    assert study.ask() == study.recommend().parameters == START
    study.undo()
    assert study.status == "searching"


def test_such_a_limit_stalls_without_a_log_unless_the_rig_has_yet_to_run():
    study = stub_study(upper=MS)
    study.tell_table([START | {"cost": 18, "peak": 2}])
    assert study.status == "searching"
    with pytest.warns(SafetyWarning, match="no log yet"):
        study.tell(study.ask(), {"cost": 18, "peak": 2})
    assert (study.status, "Go on" in study.status_reason) == ("stalled", False)
    tell(study, **study.ask())
    assert (study.status, study.ask()["k"] > START["k"]) == ("searching", True)


def test_a_refused_log_that_breaks_no_limit_changes_nothing(path):
    study = started(path)
    x = study.ask()
    before = path.read_bytes()
    assert "Nothing was recorded" in refuse(study, x, peak=5.0)
    assert (study.pending, path.read_bytes()) == ([x], before)


@pytest.mark.parametrize("dialled", [0, 0.01])
def test_a_refused_log_that_breaks_a_limit_withdraws_its_ask(dialled, path):
    study = started(path)
    x = study.ask()
    failed = copy.copy(study)
    failed.tell_failure(x)
    message = refuse(study, {"k": x["k"] + dialled})
    assert ("Nothing was recorded" in message, "cancel" in message) == (False, True)
    assert "withdrawn" in Study.load(path).status_reason
    study = stub_study(path)
    assert (len(study.history), study.pending) == (1, [])
    assert "peak of at least 8" in study.status_reason
    assert "refused log" in study.explain(x).reason
    assert study.ask()["k"] == pytest.approx(failed.ask()["k"], abs=2 * dialled)
    study.run(lambda k: {"log": log_at(k)}, 2, stop_early=False, progress=False)
    assert max(column(study, "k")) < x["k"]


@pytest.mark.parametrize(
    "answer",
    [
        lambda study, x: tell(study, **x),
        lambda study, x: study.tell(x, {"peak": x["k"]}),
        lambda study, x: study.tell_failure(x),
    ],
    ids=["log", "readings", "failure"],
)
def test_a_withdrawal_lasts_until_it_is_told_or_cancelled(answer, path):
    study = started(path)
    x = study.ask()
    refuse(study, x)
    answer(study, x)
    assert "withdrawn" not in study.status_reason
    study.undo()
    study.tell_table([x | {"peak": x["k"]}])
    assert "withdrawn" in study.status_reason
    study.undo()
    study = stub_study(path, upper={"peak": 5.9})
    assert "withdrawn" in study.status_reason
    study = stub_study(path)
    study.cancel(x)
    assert stub_study(path).ask() == x


def test_a_withdrawn_point_is_not_recommended_though_it_once_read_safe():
    study = started()
    tell(study, **(x := study.ask()))
    assert study.recommend().parameters == x
    refuse(study, x)
    assert study.recommend().parameters == START
    study.undo(trial=2)
    assert study.explain(x).standing == "not certified"


def test_a_withdrawn_start_is_not_asked_again():
    study = stub_study()
    refuse(study, study.ask())
    with pytest.raises(NoSafePointError, match="start's log was refused"):
        study.ask()
    assert study.status == "stalled"
    tell(study, **START)
    assert study.ask() != START


def test_a_step_that_fails_after_a_withdrawal_claims_no_trial(monkeypatch):
    study = started()
    x = study.ask()
    monkeypatch.setattr(telling, "recheck_asks", lambda *_: 1 / 0)
    with pytest.warns(SafetyWarning, match="The point is withdrawn, but the next step failed"):
        refuse(study, x)
    assert (len(study.history), study.pending) == (1, [])


def test_a_withdrawal_takes_the_asks_close_by_with_it():
    study = started()
    first, second = study.ask_many(2)
    with pytest.warns(SafetyWarning, match="no longer certified"):
        refuse(study, first)
    assert (study.pending, study.explain(second).certified) == ([], False)


def test_a_run_restores_the_rig_after_a_refused_log_and_does_not_print_it():
    study = started()
    x = study.ask()
    restored = []

    def rig(k):
        return {"cost": 16.25, "log": log_at(k, peak=8, refused=1, rows=[0.5] * 10_000)}

    with pytest.raises(ValueError, match="withdrawn") as caught:
        study.run(rig, 3, progress=False, restore=lambda **x: restored.append(x))
    (note,) = caught.value.__notes__
    assert (len(note) < 200, "16.25" in note, restored) == (True, True, [START])
    assert study.ask() != x
    with pytest.raises(ValueError, match="withdrawn"), pytest.warns(SafetyWarning, match="Set it"):
        study.run(rig, 1, progress=False)


def with_a_small_first_step(path):
    study = stub_study(path)
    tell(study, 2.0, step=0.5)
    tell(study, 2.0)
    tell(study, 7.0, step=0.5)
    tell(study, 3.0, {"peak": 1.25})
    assert column(study, "peak") == [1, 1, 3.5, 1.25]
    return study


def test_logs_are_scored_again_when_the_reference_test_is_undone(path):
    study = with_a_small_first_step(path)
    with pytest.warns(SafetyWarning, match="Trial 2 .* is unsafe"):
        study.undo(trial=1)
    assert [row["peak"] for row in read_journal(path)] == column(study, "peak") == [2, 7, 1.25]
    learner = Stub()
    study = stub_study(path, simulator=learner)
    assert "Trial 2 failed or was unsafe" in study.explain({"k": 7.0}).reason
    study.undo(trial=3)
    stub_study(path, simulator=learner, upper={"peak": 5})
    assert learner.scored == 0


def test_a_crash_before_the_new_scores_are_written_only_puts_them_off(path):
    study = with_a_small_first_step(path)
    with quietly():
        study.undo(trial=1)
    assert events(path)[-2:] == ["retract", "rescore"]
    whole = path.read_text()
    path.write_text(cut := "".join(whole.splitlines(keepends=True)[:-1]))
    assert column(Study.load(path), "peak") == [1, 3.5, 1.25]
    assert path.read_text() == cut
    with pytest.warns(SafetyWarning, match="is unsafe"):
        stub_study(path)
    assert path.read_text() == whole
    path.write_text(whole + "damage\n")
    with pytest.warns(SafetyWarning, match="damaged"):
        assert [trial.values["peak"] for trial in intact_trials(path)[0]] == [2, 7, 1.25]


def test_logs_follow_the_learners_settings_and_a_lifted_ban_is_named(path):
    study = stub_study(path, rest=2.0)
    tell(study, 2.0)
    with quietly():
        tell(study, 5.0)
        tell(study, 4.0, hidden=1)
    assert column(study, "peak") == [4, 7, None]
    with pytest.warns(SafetyWarning, match="Trial 2 .* ban is lifted"):
        study = stub_study(path)
    assert column(study, "peak") == [2, 5, 4]
    assert study.recommend().parameters == {"k": 5.0}


def test_a_log_that_can_no_longer_be_scored_is_unchecked_and_keeps_its_ban(path, monkeypatch):
    study = started(path)
    with quietly():
        tell(study, 7.0)
    monkeypatch.setattr(Stub, "_describe", lambda self: {"code": "another"})
    with pytest.warns(SafetyWarning, match="No rest is known"):
        study = stub_study(path, rest=math.nan)
    assert column(study, "outcome") == ["unchecked", "unsafe"]


def test_readings_of_format_3_only_ever_rise(path):
    def as_format_3(content):
        if "version" in content:
            content["version"] = 3
        if "log" in content:
            del content["told"]
            log = stored_log.StoredLog(content["log"])
            content["log"] = {name: values.tolist() for name, values in log.items()}

    study = started(path)
    tell(study, 3.0, {"peak": 5.5})
    rewrite(path, as_format_3)
    assert column(stub_study(path), "peak") == [2, 5.5]
    assert column(stub_study(path, rest=1.0), "peak") == [3, 5.5]
    assert column(stub_study(path), "peak") == [3, 5.5]


def test_a_log_is_stored_exactly_and_in_the_documented_form():
    states = np.random.default_rng(0).normal(size=(3, 5)).T
    stored = json.loads(json.dumps(stored_log.write_log({"states": states})))
    assert stored["states"]["shape"] == [5, 3]
    assert base64.b64decode(stored["states"]["base64"])[8:16] == states[0, 1].tobytes()
    np.testing.assert_array_equal(stored_log.StoredLog(stored)["states"], states)


def test_a_log_is_decoded_only_when_it_is_used(path):
    def spoil(content):
        if "log" in content:
            content["log"]["peak"]["shape"] = [7]

    started(path).status  # noqa: B018
    rewrite(path, spoil)
    study = stub_study(path)
    assert (study.status, column(study, "peak")) == ("searching", [2])
    with pytest.raises(JournalError, match="'peak' of a log"):
        study.explain({"k": 3})


@pytest.mark.parametrize(
    ("peak", "fits", "status"), [(3, 2, "searching"), (9, 3, "model_mismatch")]
)
def test_logs_that_were_not_asked_share_a_fit_unless_one_goes_wrong(peak, fits, status, path):
    study = started(path)
    with quietly():
        for k in np.linspace(2.1, 2.9, 9):
            tell(study, k)
        tell(study, 3.0, peak=peak)
        learner = Stub()
        assert stub_study(path, simulator=learner).status == status
    assert learner.fits == fits


def test_the_sample_of_format_4_opens_whole(path):
    shutil.copy(DATA / "journal_v4.jsonl", path)
    assert {"rescore", "withdraw", "recheck"} <= set(events(path))
    # Of three asks, the refused log answered one, and another then lost its certificate.
    assert Study.load(path).pending == [START]
    study = stub_study(path)
    assert column(study, "peak") == [2.5, 3, None]
    assert column(study, "cost") == [17.5, 17.5, None]
    assert [trial.log["peak"][0] for trial in Journal(path).record.trials] == [2.5, 3, 3.5]
    assert "(k=5) is withdrawn" in study.status_reason
    assert column(stub_study(path, rest=0.5), "cost") == [17.5, 17.5, None]


class FileStub(Stub):
    def _read(self, x, given):
        return super()._read(x, json.loads(Path(given).read_text()))


@pytest.fixture
def toml(tmp_path, monkeypatch):
    """The file of a study with the stub, in a folder beside the working one."""
    monkeypatch.setattr(study_file, "_learner", lambda *_: FileStub())
    monkeypatch.chdir(tmp_path)
    file = Path("loop/s.toml")
    file.parent.mkdir()
    file.write_text(
        'minimize = "cost"\nupper = { peak = 6 }\nstart = { k = 2 }\n'
        "parameters = { k = { low = 1, high = 10 } }\n[pid]\n"
    )
    return str(file)


def saved(k, **stated):
    Path("t.json").write_text(json.dumps(log_at(k, **stated)))
    return "t.json"


def test_a_withdrawal_in_the_terminal(toml, capsys):
    def run(command, *words, status=0):
        assert main([command, toml, *words]) == status
        return "".join(capsys.readouterr())

    run("tell", "k=2", "--log", saved(2))
    x = json.loads(run("ask", "--json"))
    assert "withdrawn" in run("tell", "--log", saved(**x, peak=8, refused=1), status=1)
    assert json.loads(run("status", "--json"))["withdrawn"] == [x]
    assert f"Recorded trial 2 at k={x['k']}" in run("tell", "--log", saved(**x))
    run("undo")
    assert f"Withdrawn: k={x['k']}" in run("status")
    assert f"tell {toml} k=" in run("ask")
    assert "Add the values" in run("tell", "--failed", status=1)
    run("cancel", f"k={x['k']}")
    assert json.loads(run("status", "--json"))["withdrawn"] == []


@pytest.mark.parametrize(
    "rig", ['function = "rig.py:trial"', f"command = {json.dumps([sys.executable, 'rig.py'])}"]
)
def test_a_rigs_log_counts_from_the_studys_folder(rig, toml, tmp_path):
    Path(toml).write_text(f"{Path(toml).read_text()}[rig]\n{rig}\n")
    Path("loop/rig.py").write_text(
        "import json, pathlib\n"
        "def trial(k):\n"
        f"    pathlib.Path('t.json').write_text(json.dumps({log_at(2)}))\n"
        "    return {'log': 't.json'}\n"
        "if __name__ == '__main__':\n"
        "    print(json.dumps(trial(2)))\n"
    )
    other = Path(saved(2, peak=0.5)).read_text()
    assert main(["run", toml, "--budget", "1"]) == 0
    assert column(Study.load(toml), "peak") == [2]
    assert (Path.cwd(), Path("t.json").read_text()) == (tmp_path.resolve(), other)


@pytest.mark.parametrize("flags", [[], ["--output", "trials.csv"]])
def test_an_export_says_where_the_logs_are(flags, toml, capsys):
    Study.load(toml).tell(START, log=saved(2))
    assert main(["export", toml, *flags]) == 0
    out, err = capsys.readouterr()
    assert f"leaves out 1 log. Logs are kept in {Path('loop/s.jsonl').resolve()}" in out + err
    assert flags or "leaves out" not in out

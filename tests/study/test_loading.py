"""`Study.load` of a journal: those of every release, and today's."""

import copy
import csv
import io
import json
import re
import shutil
from pathlib import Path

import pytest

from botorch_safeslope import JournalError, NoSafePointError, Range, Simulator, Study
from botorch_safeslope.journal.journal import _line
from botorch_safeslope.plotting import canvas, write_report
from tests.plotting.support import Page
from tests.released import answer, printed
from tests.study.support import START, drive, make, plant, quietly, simulator

DATA = Path(__file__).parents[1] / "data"
SAMPLES = sorted(path.relative_to(DATA).as_posix() for path in DATA.rglob("*.jsonl"))
TUNERS = [sample for sample in SAMPLES if b'"grid"' in (DATA / sample).read_bytes()]
MANUAL = "release_0_3_0/tuner_manual.jsonl"
# The searches that had nothing but what their journals hold.
WHOLE = [
    "release_0_1_0/matern.jsonl",
    "release_0_2_0/matern.jsonl",
    "release_0_2_0/study.jsonl",
    "release_0_2_0/study_eventful.jsonl",
    "release_0_3_0/tuner_eventful.jsonl",
    "release_0_3_0/tuner_uneven.jsonl",
]
# `tuner_uneven` had this axis. It maximised the cost, and its last trial broke the limit of wear.
FLOWS = [0.1, 0.15, 0.2, 0.22, 0.25, 0.3, 0.4, 0.6, 1.0]


def mill(flow, tilt, stages):
    return {"cost": 2 + flow - (tilt - 1.25) ** 2 / 4, "wear": flow}


def copy_of(sample, folder):
    return Path(shutil.copy(DATA / sample, folder))


def lines_of(path):
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def told_in(path):
    """Return the points and readings of a journal's trials, read without the package."""
    header, *lines = lines_of(path)
    groups = []
    for line in lines:
        if line["event"] == "undo":
            groups.pop()
        elif line["event"] == "retract":
            retracted = [trial for group in groups for trial in group][line["trial"] - 1]
            groups = [[trial for trial in group if trial is not retracted] for group in groups]
        elif line["event"] == "rescore":
            trials = [trial for group in groups for trial in group]
            for score in line["scores"]:
                trials[score["trial"] - 1]["values"] = score["values"]
        elif line["event"] in ("trial", "failure", "table"):
            groups.append(line.get("trials", [line]))
    told = []
    for trial in (trial for group in groups for trial in group):
        x = trial["x"]
        if header["version"] == 1:
            x = dict(zip(header["settings"]["grid"]["names"], x, strict=True))
        told.append((x, trial.get("values") or {}))
    return told


def as_the_release_read_it(sample):
    folder = (DATA / sample).parent
    for file in folder / "histories.json", folder / "read.json":
        if file.exists():
            return json.loads(file.read_text("utf-8")).get(Path(sample).stem)
    return None


def call_shown_by(study):
    with pytest.raises(JournalError, match="a journal cannot hold") as refusal:
        study.ask()
    return re.search(r"Study\(.*\)$", str(refusal.value))[0]


def evaluated(call, **code):
    return eval(call, {"Study": Study, "Range": Range, **code})


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr(canvas.Chart, "pieces", lambda _: ([], None))


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_released_journal_is_read_exported_and_reported_and_stays_as_it_was(sample, tmp_path):
    folder = tmp_path / "journal"
    folder.mkdir()
    path = copy_of(sample, folder)
    before = files_in(folder)
    told = told_in(path)
    study = Study.load(path)

    exported = exported_from(path)
    assert len(told) == len(study.history) == len(exported) > 0
    for (x, values), row, cells in zip(told, study.history, exported, strict=True):
        assert (x | values).items() <= row.items()
        assert {name: float(cells[name]) for name in values} == values
        assert cells["outcome"] == row["outcome"]
    status = answer("status", path)
    assert (status["trials"], status["status"]) == (len(told), study.status)

    if old := as_the_release_read_it(sample):
        assert [{key: row[key] for key in old["history"][0]} for row in study.history] == old[
            "history"
        ]
        assert (study.status == "model_mismatch") == (old["status"] == "model_mismatch")

    printed("report", path, "-o", tmp_path / "terminal.html")
    write_report(study, tmp_path / "python.html")
    for page in "terminal.html", "python.html":
        assert f"Trials: {len(told)}, of which" in Page(tmp_path / page).text
    assert files_in(folder) == before


@pytest.mark.parametrize("sample", [sample for sample in SAMPLES if sample not in WHOLE])
def test_a_released_search_that_had_a_simulator_is_only_read(sample, tmp_path):
    path = copy_of(sample, tmp_path)
    assert "simulator=simulator" in call_shown_by(Study.load(path))
    assert files_in(tmp_path) == {path.name: (DATA / sample).read_bytes()}


@pytest.mark.parametrize("sample", [sample for sample in TUNERS if sample != MANUAL])
def test_a_tuners_journal_goes_on_on_its_grid_with_its_bans_and_alarm(sample, tmp_path):
    path = copy_of(sample, tmp_path)
    header = lines_of(path)[0]["settings"]
    tuner = header.get("tuner", header)

    def rig(**x):
        if "flow" in x:
            return mill(**x)
        cost = 4 * ((x["kp"] - 0.6) ** 2 + (x["kd"] - 0.5) ** 2) - 1.5
        cost = -cost if tuner["maximize"] else cost
        return {"cost": cost} | dict.fromkeys(tuner["limits"], x["kp"])

    loaded = Study.load(path)
    old = loaded.history
    had_alarm = loaded.status == "model_mismatch"
    if sample in WHOLE:
        study = loaded
    else:
        design = Simulator(lambda kp, kd: rig(kp=kp, kd=kd), calls_per_trial=40)
        study = evaluated(call_shown_by(loaded), simulator=design)
    assert study.history == old
    assert (study.status == "model_mismatch") == had_alarm

    names = tuner["grid"]["names"]
    banned = [{name: row[name] for name in names} for row in old if row["outcome"] != "safe"]
    with quietly():
        asks = drive(study, 3, rig)
    for x in banned:
        assert study.explain(x).standing == "not certified"
    for x in asks:
        for name, axis in zip(names, tuner["grid"]["axes"], strict=True):
            if isinstance(axis, dict):
                step = (axis["last"] - axis["first"]) / max(axis["points"] - 1, 1)
                axis = [axis["first"] + i * step for i in range(axis["points"])]
            assert min(abs(x[name] - value) for value in axis) < 1e-9
    assert [row["outcome"] for row in study.history[len(old) :]] == ["safe"] * 3
    assert Study.load(path).history == study.history
    assert path.read_bytes().startswith((DATA / sample).read_bytes())


def test_a_tuners_aim_limits_and_seeds_become_the_studys(tmp_path):
    path = copy_of("release_0_3_0/tuner_uneven.jsonl", tmp_path)
    by_hand = Study(
        {"flow": FLOWS, "tilt": Range(0.0, 2.0, step=0.25), "stages": 7.0},
        maximize="cost",
        upper={"wear": 0.9},
        lower={"cost": 1, "wear": -1},
        start=[{"flow": flow, "tilt": 1.0} for flow in (0.2, 0.22)],
        noise={"cost": 0.01, "wear": 0.005},
        journal=shutil.copy(path, tmp_path / "other.jsonl"),
    )
    loaded = Study.load(path)
    assert [row["outcome"] for row in loaded.history] == ["safe"] * 5 + ["unsafe"]
    assert drive(loaded, 4, mill) == drive(by_hand, 4, mill)
    assert loaded.recommend().cost > mill(0.22, 1, 7)["cost"]


@pytest.mark.filterwarnings("error::botorch_safeslope.SafetyWarning")
def test_the_upgrade_example_goes_on_in_the_journal_of_the_tuner_it_replaces(tmp_path, monkeypatch):
    page = (DATA.parents[1] / "CHANGELOG.md").read_text("utf-8")
    old = Study.load(shutil.copy(DATA / MANUAL, tmp_path / "run.jsonl")).history
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], names)
    history = names["study"].history
    assert history[: len(old)] == old
    assert len(history) > len(old)
    assert {row["outcome"] for row in history} == {"safe"}


def rewrite(path, lines):
    contents = [{k: v for k, v in line.items() if k not in ("raw", "check")} for line in lines]
    path.write_text("".join(f"{_line(content)}\n" for content in contents), "utf-8")


@pytest.mark.parametrize("renamed", ["K2", "decay"])
def test_a_parameter_or_limit_named_note_goes_on_in_a_journal_that_has_it(renamed, path, tmp_path):
    text = (DATA / MANUAL).read_text("utf-8").replace(f'"{renamed}"', '"note"')
    rewrite(path, map(json.loads, text.splitlines()))
    told = [(x | values)["note"] for x, values in told_in(path)]
    readings = told_in(path)[0][1]
    design = Simulator(lambda **x: readings, calls_per_trial=40)
    call = call_shown_by(Study.load(path))
    study = evaluated(call, simulator=design)
    with quietly():
        x = study.ask()
        study.tell(x, readings, note="warm day")
    told.append((x | readings)["note"])
    assert [row["note"] for row in evaluated(call, simulator=design).history] == told
    assert [float(row["note"]) for row in exported_from(path)] == told
    assert "warm day" in Page(write_report(path)).text

    fresh = tmp_path / "fresh.jsonl"
    with pytest.raises(ValueError, match="'note' is taken"):
        evaluated(call.replace(repr(str(path)), repr(str(fresh))), simulator=design)
    assert not fresh.exists()


def test_a_journal_without_the_name_note_does_not_free_it(path):
    make(simulator=None, journal=path)
    with pytest.raises(ValueError, match="'note' is taken"):
        make(simulator=None, journal=path, recorded=["note"])


def exported_from(path):
    return list(csv.DictReader(io.StringIO(printed("export", path), newline="")))


def test_the_source_of_a_format_1_trial_is_not_claimed(tmp_path):
    path = copy_of("release_0_1_0/matern.jsonl", tmp_path)
    count = len(told_in(path))
    text = Page(write_report(path)).text
    assert f"does not say who chose the settings of {count} trials" in text
    assert "asked for" not in text
    assert "by hand" not in text

    study = Study.load(path)
    with quietly():
        study.tell_failure(study.ask())
    assert [row["source"] for row in exported_from(path)] == ["unknown"] * count + ["asked"]


def test_trials_rescued_from_format_1_have_no_source_either(tmp_path):
    path = copy_of("release_0_1_0/matern.jsonl", tmp_path)
    path.write_bytes(path.read_bytes() + b"damage\n")
    with quietly():
        assert {row["source"] for row in exported_from(path)} == {"unknown"}


def test_the_search_counts_a_certified_trial_of_format_1_as_asked(tmp_path):
    path = copy_of("release_0_1_0/mismatch.jsonl", tmp_path)
    assert lines_of(path)[-1]["notes"]["certified"]
    assert Study.load(path)._keeper.record.trials[-1].source == "asked"


@pytest.mark.parametrize(
    ("content", "fault"), [("", "is empty"), ("\n", "is empty"), ("{", "cut off in its first line")]
)
def test_every_reader_refuses_a_file_without_a_first_line(content, fault, path):
    path.write_text(content)
    with quietly():
        with pytest.raises(JournalError, match=fault):
            Study.load(path)
        for command in "status", "export", "report":
            assert fault in printed(command, path, status=1)
    assert files_in(path.parent) == {path.name: content.encode()}


@pytest.mark.parametrize("sample", [MANUAL, "release_0_3_0/study_pid.jsonl"])
def test_the_report_of_a_read_only_journal_says_what_can_bring_it_up_to_date(sample, path):
    header, *lines = lines_of(DATA / sample)
    kept = [line for line in lines if line["event"] != "outlook"]
    rewrite(path, [header, *(line | {"entry": entry} for entry, line in enumerate(kept, 1))])
    for source in path, Study.load(path):
        text = Page(write_report(source)).text
        assert "write the report from a program or study file" in text
        assert "Check the study's status" not in text


def mixed_study(path, **options):
    return make(
        {"kp": Range(0, 10, max_step=2), "ti": Range(1, 5, log=True), "mode": ["it's", "b"]},
        start=[START | {"mode": "it's"}, START | {"mode": "b"}],
        context={"load": Range(0, 4, step=1)},
        lower={"peak": 0},
        noise={"peak": 0.02},
        units={"peak": "A"},
        risk=0.002,
        seed=3,
        drift=50,
        tolerance=0.1,
        recorded=["room"],
        journal=path,
        **options,
    )


def mixed_plant(kp, ti, mode, load, gain=1.1):
    return plant(kp, ti, gain)


def test_a_whole_search_goes_on_as_if_its_arguments_were_given(path, tmp_path):
    drive(mixed_study(path, simulator=None), 4, mixed_plant, {"load": 2})
    given = mixed_study(shutil.copy(path, tmp_path / "given.jsonl"), simulator=None)
    before = path.read_bytes()
    loaded = Study.load(path)
    assert loaded.status_reason == given.status_reason
    assert loaded.recommend({"load": 2}) == given.recommend({"load": 2})
    assert path.read_bytes() == before
    assert drive(loaded, 3, mixed_plant, {"load": 2}) == drive(given, 3, mixed_plant, {"load": 2})
    events = [line["event"] for line in lines_of(path)[1:]]
    assert events == [line["event"] for line in lines_of(tmp_path / "given.jsonl")[1:]]
    assert "settings" not in events


def test_a_reader_follows_the_writer_and_can_take_over(path):
    writer = make(simulator=None, journal=path)
    drive(writer, 2)
    reader = Study.load(path)
    assert reader.status == "searching"
    drive(writer, 2)
    assert reader.ask() == writer.ask()
    drive(reader, 1)
    assert Study.load(path).history == reader.history == writer.history
    assert Study.load(path).recommend() == writer.recommend()


def below_five(kp, **others):
    return kp < 5


@pytest.mark.parametrize("lacking", [["simulator"], ["allowed"], ["simulator", "allowed"]])
def test_the_call_that_is_shown_goes_on_with_the_same_settings(lacking, path):
    code = {"simulator": simulator(mixed_plant), "allowed": below_five}
    code = {name: code[name] for name in lacking}
    study = mixed_study(path, **{"simulator": None} | code)
    drive(study, 3, mixed_plant, {"load": 2})
    x = study.ask({"load": 2})
    before = path.read_bytes()
    resumed = evaluated(call_shown_by(Study.load(path)), **code)
    assert resumed.pending == [x]
    assert resumed._keeper.record.settings == lines_of(path)[0]["settings"]
    assert path.read_bytes() == before


@pytest.mark.parametrize("options", [{}, {"simulator": None, "allowed": below_five}])
def test_without_its_code_a_study_gives_what_is_stored_and_refuses_the_rest(options, path):
    study = make(journal=path, **options)
    drive(study, 4)
    x = study.ask()
    before = files_in(path.parent)
    touched = []
    for loaded in Study.load(path), copy.deepcopy(Study.load(path)):
        assert loaded.pending == [x]
        assert (loaded.status, loaded.status_reason) == (study.status, study.status_reason)
        assert loaded.recommend() == study.recommend()
        assert str(loaded.insights()) == str(study.insights())
        for method, arguments in [
            (loaded.ask, []),
            (loaded.ask_many, [2]),
            (loaded.explain, []),
            (loaded.explain, [START]),
            (loaded.rehearse, []),
            (loaded.tell, [x, plant(**x)]),
            (loaded.tell_failure, [x]),
            (loaded.tell_table, [[x | plant(**x)]]),
            (loaded.cancel, [x]),
            (loaded.undo, []),
        ]:
            with pytest.raises(JournalError, match=r"Study\(.*journal="):
                method(*arguments)
        with pytest.raises(JournalError, match=r"Study\(.*journal="):
            loaded.run(lambda **x: touched.append(x), 0, restore=lambda **x: touched.append(x))
        assert loaded.history == study.history
    assert not touched
    assert files_in(path.parent) == before


def test_a_stored_recommendation_is_dated_and_then_withdrawn(path):
    study = make(journal=path)
    drive(study, 3)
    best = study.recommend()
    loaded = Study.load(path)
    drive(study, 1)
    assert loaded.recommend() == best
    assert "leave out 1 later trial" in loaded.status_reason
    with quietly():
        study.tell(study.ask(), {"cost": 20, "peak": 9})
    assert loaded.status == "model_mismatch"
    with pytest.raises(NoSafePointError, match="Trial 5 broke a limit.*journal="):
        loaded.recommend()


@pytest.mark.parametrize("name", ["run.jsonl", "run.txt"])
@pytest.mark.parametrize(
    "content", [b"kp,cost\n1,2\n", b'{"kp": 1}\n', b'{"kp": 1', b"\xff\x00\x81"]
)
def test_a_file_that_is_no_journal_is_named_and_left_alone(content, name, tmp_path):
    path = tmp_path / name
    path.write_bytes(content)
    with pytest.raises(ValueError, match="is no journal"):
        Study.load(path)
    for command in "status", "export", "report":
        assert "is no journal" in printed(command, path, status=1)
    assert files_in(tmp_path) == {name: content}


def test_a_missing_journal_is_not_made(path):
    with pytest.raises(JournalError, match="does not exist"):
        Study.load(path)
    assert not files_in(path.parent)


def test_a_journal_is_known_by_its_content_whatever_its_name_and_encoding(path, tmp_path):
    study = make(journal=path)
    drive(study, 1)
    renamed = tmp_path / "backup.txt"
    renamed.write_text(path.read_text("utf-8"), encoding="utf-16")
    assert Study.load(renamed).history == study.history

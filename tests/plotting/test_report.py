import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from botorch_safeslope import JournalError
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.markup import number
from botorch_safeslope.plotting import write_report
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.summary import notebook_summary
from tests.plotting.support import BEST, START, Page, Writer, assessed, loaded, settings

DATA = Path(__file__).parents[1] / "data"
SAMPLE = DATA / "journal_v1.jsonl"


def test_the_page_answers_four_questions_in_order(writer):
    report = Page(write_report(writer.path))
    answers = [
        "recorded from 2031-03-01 to 2031-03-03",
        "iae is expected to be 900 K s, against 1600 K s at the start: 44 % lower",
        "the improvement is still 600 K s",
        "were run in 1 trial.",
        "The search asked for 3 trials: none broke a limit, and 1 failed.",
        "1 trial had settings chosen by hand: none broke a limit.",
        "2 trials came from earlier records: 1 broke a limit.",
        "No. The tuning is done.",
        "The search used 450 simulations.",
        "What each parameter does",
        "The simulator against the rig",
        "door open",
    ]
    assert sorted(answers, key=report.text.index) == answers
    for row in (
        ["ti (s)", "150", "90"],
        ["iae (K s)", "1600", "900", "850 to 950", "905", "", ""],
        ["overshoot (K)", "0", "0.5", "0.375 to 0.625", "0.625", "at most 1", "0.375"],
        ["overshoot (K)", "at most 1", "0.625", "0.375", "6"],
        ["lag", "145 ± 20", "171 ± 6"],
        ["iae (K s)", "90 higher", "12 %"],
    ):
        assert row in report.rows
    assert "cost" not in report.text
    assert {link[:22] for link in report.links} == {"data:image/png;base64,"}
    assert not {"script", "link"} & set(report.tags)


def test_a_report_loads_neither_torch_nor_scipy(tmp_path):
    code = (
        "import sys; from botorch_safeslope.plotting import write_report; "
        "write_report(*sys.argv[1:]); print(*sys.modules)"
    )
    command = [sys.executable, "-c", code, SAMPLE, tmp_path / "page.html"]
    assert not {"torch", "scipy"} & set(subprocess.check_output(command, text=True).split())
    report = Page(tmp_path / "page.html")
    assert "Trials: 4, of which 0 unsafe and 1 failed." in report.text
    assert [
        "cost",
        "-0.7",
        "-1.339",
        "-1.447 to -1.232",
        "-1.34",
        "at most 0",
        "1.23",
    ] in report.rows
    assert ["heat", "0.2", "", "", "0.4", "-1 to 2", "1.4 as measured"] in report.rows


@pytest.mark.parametrize("path", sorted(DATA.glob("release_0_1_0/*.jsonl")), ids=lambda p: p.stem)
def test_old_journals_are_put_in_plain_words(path, read):
    text = read(path).text
    assert "Status: " in text
    assert not re.search(r"\w\(\)|noise_sd|model_mismatch|prior|seed", text)
    assert ("Do not rely on these figures" in text) == path.stem.endswith("mismatch")


def test_a_later_safe_trial_leaves_the_recommendation_but_dates_it(writer, read):
    writer.trial({"kp": 6.0, "ti": 80.0}, 880.0, 0.7)
    report = read(writer.path)
    assert "worked out after trial 6, and leave out 1 later trial" in report.text
    assert ["kp", "2", "6.25"] in report.rows


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (lambda w: w.trial(BEST, 900.0, 1.8, unsafe=True), "Trial 7 broke a limit"),
        (lambda w: w.trial({"kp": 6.3, "ti": 90.0}), "Trial 7 failed"),
        (lambda w: w.trial(START, 400.0, 0.0, alarm="Odd."), "Trial 7 contradicted the model"),
        (lambda w: w.event("settings", release="x", settings=settings(limit=0.4)), "has changed"),
    ],
)
def test_a_recommendation_that_is_overtaken_is_withdrawn(event, cause, writer, read):
    event(writer)
    for report in (read(writer.path), Page(notebook_summary(Journal(writer.path).record))):
        assert cause in report.text
        assert "There is no recommendation." in report.text
        assert not re.search("Recommended|kp=6.25|converged|44 %", report.text)


def test_an_undo_brings_the_recommendation_back(writer, read):
    writer.trial(BEST)
    writer.event("undo")
    report = read(writer.path)
    assert ["kp", "2", "6.25"] in report.rows
    assert "up to date" not in report.text


def test_a_missing_reading_is_not_taken_for_a_safe_one(tmp_path, read):
    writer = Writer(tmp_path / "run.jsonl")
    writer.trial(START, 1600.0, 0.0)
    assert "No limit broken" in read(writer.path).text
    writer.event("trial", x=BEST, values={"iae": 900.0}, source="asked", time="")
    text = read(writer.path).text
    assert "No limit broken" not in text
    assert "In 1 trial, an output with a limit was not read" in text


def test_relaxing_a_limit_does_not_hide_that_it_was_broken(writer, read):
    writer.trial({"kp": 8.0, "ti": 70.0}, 850.0, 1.5, unsafe=True)
    writer.event("settings", release="test", settings=settings(limit=3.0))
    text = read(writer.path).text
    assert "The search asked for 4 trials: 1 broke a limit" in text
    assert "By today's limits, none of all 7 would be unsafe." in text
    assert "Changed after trial 7: the limit of overshoot, from at most 1 to at most 3." in text


@pytest.mark.parametrize(
    ("maximize", "value", "claim"),
    [
        (
            True,
            2000.0,
            "25 % higher. At the worse end of the model's intervals, the improvement is still 300",
        ),
        (True, 1650.0, "It is not yet certain that this is an improvement."),
        (False, 1550.0, "It is not yet certain that this is an improvement."),
    ],
)
def test_a_gain_is_claimed_only_beyond_the_intervals(maximize, value, claim, tmp_path, read):
    writer = Writer(tmp_path / "run.jsonl", maximize=maximize)
    writer.trial(START, 1600.0, 0.0)
    writer.outlook(assessed(BEST, value, 0.5), assessed(START, 1600.0, 0.0))
    text = read(writer.path).text
    assert claim in text
    assert "have not been run on the rig yet" in text


def test_a_large_offset_does_not_hide_an_interval(tmp_path, read):
    writer = Writer(tmp_path / "run.jsonl")
    writer.trial(START, 2e6, 0.0)
    writer.outlook(assessed(BEST, 1e6, 0.5))
    assert "999950 to 1000050" in read(writer.path).text


def test_a_sentence_gives_only_the_first_of_many_settings(tmp_path, read):
    x = dict.fromkeys("abcdef", 0.5)
    writer = Writer(tmp_path / "run.jsonl", parameters=dict.fromkeys(x, Range(0, 1)), start=x)
    writer.trial(x, 1000.0, 0.0)
    writer.outlook(assessed(x, 1000.0, 0.0), reason=f"Use {describe_point(x)}.")
    assert "Use (a=0.5, b=0.5, ...)." in read(writer.path).text


def test_the_schedule_says_which_rows_are_not_certified(tmp_path, read):
    report = read(loaded(tmp_path / "run.jsonl").path)
    assert ["0", "5", "95", "880", "0.25", "certified"] in report.rows
    assert ["6", "2", "150", "", "", "known safe, not certified"] in report.rows
    assert ["12", "8", "70", "", "", "not certified: do not use"] in report.rows
    assert "against 1500 K s at the start" in report.text  # At the same load.


def test_users_text_stays_text(tmp_path):
    name, other, option = "<script>alert(1)</script>", "\"'&amp; $\\bad$ 增益", "<u>$_^$"
    unit, note = "</td><b onclick=x>$\\no$", "<img src=x onerror=y>\ud800"
    x = {name: 0.5, other: option, "<s>": option}
    options = {"parameters": {name: Range(0, 1), other: [option, "b"]}, "start": x}
    journal = tmp_path / "<i>&.jsonl"
    writer = Writer(journal, **options, context={"<s>": [option, "c"]}, units={"iae": unit})
    writer.trial(x, 1000.0, 0.0, note=note, alarm="<em>", contradicted=("iae",))
    best = assessed(x, 1000.0, 0.0)
    writer.outlook(best, reason="<q>", schedule=[best])
    report, shown = Page(write_report(journal)), Page(notebook_summary(Journal(journal).record))
    assert not {"script", "b", "i", "u", "s", "em", "q"} & {*report.tags, *shown.tags}
    assert {name, other, option, f"iae ({unit})", " <q>"} <= set(report.parts) & set(shown.parts)
    assert {"Tuning report: <i>&.jsonl", "<em>", f"{note[:-1]}?"} <= set(report.parts)


@pytest.mark.parametrize(
    ("name", "encoding"), [("monday.json", "utf-8"), ("page.html", "utf-16"), ("oven.jsonl", "")]
)
def test_a_journal_is_never_overwritten_whatever_its_name(name, encoding, writer, tmp_path):
    target = tmp_path / name
    if encoding:
        target.write_text(SAMPLE.read_text(), encoding=encoding)
    before = target.read_bytes()
    with pytest.raises(ValueError, match="would overwrite a journal"):
        write_report(writer.path, target)
    assert target.read_bytes() == before


def test_a_new_journal_is_reported_and_an_old_page_replaced(tmp_path, read):
    journal = Writer(tmp_path / "run.html").path
    with pytest.raises(ValueError, match="would overwrite a journal"):
        write_report(journal)
    shutil.copy(write_report(journal, tmp_path / "first.html"), tmp_path / "page.html")
    report = read(journal)
    assert "No trials yet." in report.text
    assert ["overshoot (K)", "", "at most 1"] in report.rows


def test_details_that_make_no_sense_give_a_journal_error(writer):
    blank = dict.fromkeys(("best", "start", "next"))
    writer.event("outlook", status="searching", reason="", details={"insights": {}}, **blank)
    with pytest.raises(JournalError, match="cannot be used"):
        write_report(writer.path)


def test_numbers_have_no_needless_exponent_or_sign():
    values = [16504.3, 9999.7, -0.0, 0.000123456, 2.5e9, float("inf"), None]
    assert list(map(number, values)) == ["16500", "10000", "0", "0.0001235", "2.5e+09", "", ""]

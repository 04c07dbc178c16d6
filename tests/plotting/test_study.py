"""A real study, as the report and a notebook show it."""

import pytest

from botorch_safeslope import Range, Simulator, Study
from botorch_safeslope.plotting import plot_effects, plot_schedule, plot_simulator, write_report
from tests.plotting.support import Page, dots


def model(kp, load, centre):
    return {"error": 1 + (kp - centre - load) ** 2, "heat": kp}


@pytest.fixture
def study(tmp_path):
    study = Study(
        {"kp": Range(0, 4)},
        minimize="error",
        upper={"heat": 3.0},
        start={"kp": 1.0},
        context={"load": Range(0, 1)},
        simulator=Simulator(model, {"centre": "1.5 +- 0.2"}),
        units={"error": "mm"},
        journal=tmp_path / "run.jsonl",
    )
    for load in (0.0, 1.0, 0.0):
        x = study.ask({"load": load})
        study.tell(x, model(**x, centre=1.6))
    return study


def test_a_study_is_brought_up_to_date_for_its_report_and_figures(study, tmp_path, read):
    page = write_report(study)
    assert page == tmp_path.resolve() / "run.html"
    report, best = Page(page), study.recommend({"load": 0.0}).parameters["kp"]
    assert "up to date" not in report.text
    assert ["kp", "1", f"{best:g}"] in report.rows
    assert f"used {study.simulator_calls:,} simulations" in report.text
    assert read(tmp_path / "run.jsonl").rows == report.rows

    assert [0, best] in dots(plot_schedule(study), "certified").tolist()
    assert dots(plot_effects(study), "recommended")[0, 0] == best
    expected = [
        pytest.approx([row["error"], model(row["kp"], row["load"], 1.5)["error"]])
        for row in study.history
    ]
    drawn = dots(plot_simulator(study), "safe trial").tolist()
    assert len(drawn) >= 2
    assert all(dot in expected for dot in drawn)


def test_a_notebook_shows_a_study_without_working_anything_out(study, tmp_path):
    before = study.simulator_calls, (tmp_path / "run.jsonl").read_bytes()
    assert "The search asked for 3 trials: none broke a limit." in Page(study._repr_html_()).text
    assert (study.simulator_calls, (tmp_path / "run.jsonl").read_bytes()) == before
    status = study.status
    assert f"Status: {status}." in Page(study._repr_html_()).text


def test_a_study_without_a_journal_needs_a_path_for_its_page(tmp_path):
    study = Study({"kp": Range(0, 4)}, maximize="y", lower={"y": 0.0}, start={"kp": 1.0})
    with pytest.raises(ValueError, match="Give output"):
        write_report(study)
    assert "No trials yet." in Page(write_report(study, tmp_path / "page.html")).text

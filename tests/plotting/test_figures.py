import io
import warnings
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from botorch_safeslope import Range, SafetyWarning, Study, read_journal
from botorch_safeslope.plotting import plot_effects, plot_predictions, plot_progress, plot_safe_set
from tests.plotting.support import dots

OF_A_TUNER = Path(__file__).parents[1] / "data" / "release_0_2_0" / "matern.jsonl"


@pytest.fixture(scope="module")
def study():
    study = Study(
        {"a": Range(0, 1, step=0.05), "b": Range(0, 1, step=0.1), "c": [7.0, 8.0]},
        minimize="cost",
        upper={"cost": 0},
        start={"a": 0.4, "b": 0.4, "c": 7.0},
        noise={"cost": 0.01},
    )
    for _ in range(8):
        x = study.ask()
        study.tell(x, 4 * ((x["a"] - 0.6) ** 2 + (x["b"] - 0.5) ** 2) - 1.5)
    return study


def test_the_trials_are_drawn_over_the_chosen_parameters(study):
    figure = plot_safe_set(study, ["b", 0])
    best = study.recommend().parameters
    assert isinstance(figure, Figure)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("b", "a")
    assert dots(figure, "safe trial").tolist() == [[row["b"], row["a"]] for row in study.history]
    assert dots(figure, "recommended").tolist() == [[best["b"], best["a"]]]
    for wrong in (["a", "z"], ["a", "a"], [0, 1, 2], []):
        with pytest.raises(ValueError, match="parameters must be one or two of"):
            plot_safe_set(study, wrong)


def test_over_one_parameter_the_objective_is_drawn(study):
    expected = [[row["b"], row["cost"]] for row in study.history]
    assert dots(plot_safe_set(study, 1), "safe trial").tolist() == expected


def test_the_report_has_the_recommendation_and_no_python(study, read):
    report = read(study)
    assert ["a", "0.4", f"{study.recommend().parameters['a']:.10g}"] in report.rows
    assert f"cost is expected to be {study.recommend().cost:.4g}," in report.text
    assert "The search asked for 8 trials: none broke a limit." in report.text
    assert "()" not in report.text


def test_without_curves_the_effects_are_the_readings():
    expected = [[row["kd"], row["cost"]] for row in read_journal(OF_A_TUNER)]
    assert dots(plot_effects(OF_A_TUNER), "safe trial", 1).tolist() == expected


def test_progress_and_predictions_show_the_history(study):
    last = dots(plot_progress(study), "recommendation")[-1]
    assert last == pytest.approx([8, study.recommend().cost])
    # Nothing is predicted of the start.
    expected = [[row["cost"], row["predicted"]] for row in study.history[1:]]
    assert dots(plot_predictions(study), "safe trial").tolist() == expected


@pytest.mark.parametrize("plot", [plot_safe_set, plot_progress, plot_predictions])
def test_empty_searches_wild_values_and_odd_names_are_drawn(plot):
    name = "$_^$"
    limited = r"$\bad$"
    study = Study(
        {name: Range(0, 1)}, minimize="cost", upper={"cost": 0, limited: 1}, start={name: 0.3}
    )
    plot(study).savefig(io.BytesIO())
    with warnings.catch_warnings(action="ignore", category=SafetyWarning):
        for x, cost in ((0.3, -0.68), (0.9, 1.7e308), (0.3, 2.0)):
            study.tell({name: x}, {"cost": cost, limited: 0.0})
        study.tell_failure({name: 1.0})
        figure = plot(study)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_ylim()[1] < 10
    with pytest.raises(TypeError, match="must be a Study or a journal's path"):
        plot(study.history)

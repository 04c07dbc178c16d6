import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from botorch_safeslope import Grid, Limit, MaternPrior
from botorch_safeslope.plotting import plot_effects, plot_predictions, plot_progress, plot_safe_set
from tests.plotting.support import dots
from tests.tuning.support import PLANE, bowl, drive, line_tuner, plane_tuner, quietly, valley


@pytest.fixture(scope="module")
def tuner():
    grid = Grid([np.linspace(0, 1, 21), np.linspace(0, 1, 11), [7.0, 8.0]], names=["a", "b", "c"])
    tuner = plane_tuner(grid=grid, prior=MaternPrior(1.5, [0.7, 0.9, 9]), seeds=[[0.4, 0.4, 7]])
    drive(tuner, lambda X: bowl(X[:, :2]), 8)
    return tuner


def test_the_safe_set_is_drawn_over_the_chosen_parameters(tuner):
    figure = plot_safe_set(tuner, ["b", 0])
    assert isinstance(figure, Figure)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("b", "a")
    assert dots(figure, "safe trial").tolist() == [[row["b"], row["a"]] for row in tuner.history]
    assert dots(figure, "recommended").tolist() == [tuner.recommend().x[[1, 0]].tolist()]
    shaded = {tuple(cell) for cell in np.argwhere(figure.axes[0].collections[0].get_array())}
    assert shaded == {
        (round(a * 20), round(b * 10)) for a, b, _ in tuner.state.safe_points.tolist()
    }
    for wrong in (["a", "z"], ["a", "a"], [0, 1, 2], []):
        with pytest.raises(ValueError, match="parameters must be one or two of"):
            plot_safe_set(tuner, wrong)


def test_the_journal_alone_gives_the_same_safe_set(tmp_path):
    tuner = plane_tuner(journal=tmp_path / "run.jsonl")
    drive(tuner, bowl, 3)
    safe = tuner.state.is_safe(PLANE.points).reshape(PLANE.shape).numpy()
    for parameters, expected in ((None, safe.T), ([1, 0], safe), (1, safe.any(0)[None])):
        figure = plot_safe_set(tmp_path / "run.jsonl", parameters)
        assert np.array_equal(figure.axes[0].collections[0].get_array(), expected)


def test_a_tuner_s_report_has_its_recommendation_and_no_python(tuner, read):
    report, best = read(tuner), tuner.recommend()
    assert ["a", "0.4", f"{best.parameters['a']:.10g}"] in report.rows
    assert f"cost is expected to be {best.cost:.4g}," in report.text
    assert "The search asked for 8 trials: none broke a limit." in report.text
    assert "()" not in report.text


def test_without_curves_the_effects_are_the_readings(tuner):
    expected = [[row["b"], row["cost"]] for row in tuner.history]
    assert dots(plot_effects(tuner), "safe trial", 1).tolist() == expected


def test_progress_and_predictions_show_the_history(tuner):
    assert dots(plot_progress(tuner), "recommendation")[-1] == pytest.approx(
        [8, tuner.recommend().cost]
    )
    expected = [[row["cost"], row["predicted"]] for row in tuner.history]
    assert dots(plot_predictions(tuner), "safe trial").tolist() == expected


@pytest.mark.parametrize("plot", [plot_safe_set, plot_progress, plot_predictions])
def test_empty_searches_wild_values_and_odd_names_are_drawn(plot):
    limits = {r"$\bad$": Limit(MaternPrior(1, 1), upper=1, noise_sd=0.01)}
    tuner = line_tuner(grid=Grid([np.linspace(0, 1, 51)], names=["$_^$"]), limits=limits)
    plot(tuner).savefig(io.BytesIO())
    for x, cost in ((0.3, valley(np.array([0.3]))), (0.9, 1.7e308), (0.3, 2.0)):
        with quietly():
            tuner.tell([x], cost, limits={r"$\bad$": 0.0})
    tuner.tell_failure([1.0])
    figure = plot(tuner)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_ylim()[1] < 10
    with pytest.raises(TypeError, match="tuner must be a SafeTuner"):
        plot(tuner.history)

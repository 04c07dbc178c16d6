"""The figures of a journal, against the numbers that were written into it."""

import io

import numpy as np
import pytest

from botorch_safeslope.plotting import (
    plot_effects,
    plot_outputs,
    plot_predictions,
    plot_progress,
    plot_safe_set,
    plot_schedule,
    plot_simulator,
)
from botorch_safeslope.space.parameters import Range
from tests.plotting.support import START, Writer, assessed, dots, effect, loaded, settings


def test_outputs_tell_the_trials_apart_under_the_limits_of_their_day(writer):
    writer.event("settings", release="test", settings=settings(limit=0.5))
    writer.trial({"kp": 7.0, "ti": 80.0}, 870.0, 1e6, unsafe=True)
    figure = plot_outputs(writer.path)
    assert [panel.get_ylabel() for panel in figure.axes] == ["iae (K s)", "overshoot (K)"]
    top = figure.axes[1].get_ylim()[1]
    assert 2.5 < top < 3
    for label, expected in {
        "safe trial": [[3, 0], [6, 0.625]],
        "safe, chosen by hand": [[5, 0.25]],
        "safe, imported": [[1, 0]],
        "unsafe, imported": [[2, 2.5]],
        "failed trial": [[4, top]],
        "unsafe trial": [[7, top]],
    }.items():
        assert dots(figure, label, 1).tolist() == expected
    assert dots(figure, "limit", 1)[:, 1].tolist() == [1] * 6 + [0.5] * 2
    assert dots(figure, "best safe reading")[:, 1].tolist() == [
        2100,
        2100,
        1610,
        1610,
        1150,
        905,
        905,
    ]


def test_a_long_import_leaves_half_of_the_axis_to_the_search(tmp_path):
    writer = Writer(tmp_path / "run.jsonl")
    for source in ["imported"] * 60 + ["asked"] * 4:
        writer.trial(START, 1600.0, 0.0, source)
    panel = plot_progress(writer.path).axes[0]
    shares = (panel.transData - panel.transAxes).transform([[1, 0], [60, 0], [64, 0]])[:, 0]
    assert shares == pytest.approx([0, 0.5, 1], abs=0.08)


def test_progress_has_a_recommendation_only_where_one_was_made(writer):
    assert dots(plot_progress(writer.path), "recommendation").tolist() == [[3, 1610], [6, 900]]


def test_effects_run_through_the_recommendation_on_one_scale(writer):
    figure = plot_effects(writer.path)
    assert dots(figure, "expected", 0).tolist() == [[4, 1000], [6.25, 900], [8, 800]]
    assert dots(figure, "expected", 3).tolist() == [[60, 0.25], [90, 0.5], [130, 0.75]]
    assert dots(figure, "recommended", 3)[0, 0] == 90
    assert dots(figure, "limit", 3)[0, 1] == 1
    assert figure.axes[1].get_ylim() == figure.axes[3].get_ylim()


def test_a_recommendation_that_failed_later_is_in_no_figure(writer):
    assert dots(plot_safe_set(writer.path), "recommended").tolist() == [[6.25, 90]]
    writer.trial({"kp": 6.25, "ti": 90.0})
    for plot in (plot_safe_set, plot_effects):
        labels = {line.get_label() for panel in plot(writer.path).axes for line in panel.lines}
        assert "failed trial" in labels
        assert not {"recommended", "expected"} & labels


def test_the_simulator_is_drawn_against_the_readings(writer, tmp_path):
    assert dots(plot_simulator(writer.path), "safe trial").tolist() == [[1610, 1520], [905, 815]]
    with pytest.raises(ValueError, match="No trial has both a reading and a simulated value"):
        plot_simulator(Writer(tmp_path / "new.jsonl").path)


def test_the_schedule_joins_no_point_that_is_not_certified(writer, tmp_path):
    figure = plot_schedule(loaded(tmp_path / "loaded.jsonl").path)
    assert dots(figure, "certified").tolist() == [[0, 5]]
    assert dots(figure, "known safe, not certified").tolist() == [[6, 2]]
    assert dots(figure, "not certified: do not use").tolist() == [[12, 8]]
    assert np.array_equal(figure.axes[0].lines[0].get_ydata(), [5, np.nan, np.nan], equal_nan=True)
    with pytest.raises(ValueError, match="needs a context"):
        plot_schedule(writer.path)
    with pytest.raises(ValueError, match="There is no schedule"):
        plot_schedule(Writer(tmp_path / "new.jsonl", context={"load": Range(0, 1)}).path)


@pytest.mark.parametrize(
    "plot", [plot_outputs, plot_effects, plot_safe_set, plot_predictions, plot_schedule]
)
def test_options_fixed_values_and_wild_readings_are_drawn(plot, tmp_path):
    parameters = {"mode": ["$\\a$", "b"], "kp": Range(1, 9, log=True), "n": [1, 2, 8], "ti": 150.0}
    x = {"mode": "b", "n": 2, **START, "tool": "$\\b$", "load": 1.0}
    context = {"tool": ["$\\b$", "c"], "load": Range(0, 2)}
    writer = Writer(tmp_path / "run.jsonl", parameters=parameters, context=context, start=x)
    writer.trial(x, 1000.0, 0.0)
    writer.trial(x | {"mode": "gone", "kp": -3.0}, 1.7e308, -1.7e308, "told")
    writer.trial(x | {"kp": 1e300}, 1e29, 0.0, "imported")
    rows = [assessed(x | {"tool": t, "load": n}, 900, 0.5) for t in context["tool"] for n in (0, 2)]
    effects = {"mode": effect(parameters["mode"]), "n": effect([1, 2, 8])}
    writer.outlook(assessed(x, 1000.0, 0.0), effects=effects, schedule=rows)
    image = io.BytesIO()
    plot(writer.path).savefig(image, dpi=30)
    assert image.getvalue().startswith(b"\x89PNG")

"""The status says "converged" only when little is left, and otherwise gives the facts."""

import re
import shutil

import numpy as np
import pytest

from botorch_safeslope import Range, Simulator, Study
from botorch_safeslope.risk.descent import descend
from tests.study.support import drive, make, motor, motor_study, noisy


def test_a_descent_ends_at_the_optimum_on_a_limit_and_keeps_to_its_calls():
    visited = []

    def plant(positions):
        visited.extend(positions)
        cost = (positions[:, 0] - 0.9) ** 2 + (positions[:, 1] - 0.9) ** 2
        return np.column_stack([cost, 1.2 - positions[:, 0] - positions[:, 1]])

    start, free = np.array([0.2, 0.4, 0.7]), np.array([True, True, False])
    found = descend(plant, start, free, np.array([start - 1, start + 1]), 60)
    np.testing.assert_allclose(found.position, [0.6, 0.6, 0.7], atol=0.03)
    visited.clear()
    short = descend(plant, start, free, np.array([start - 0.1, start + 0.1]), 5)
    assert 3 <= len(visited) <= 5
    assert np.abs(short.position - start).max() <= 0.1 + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_valley_that_the_members_see_is_not_called_converged(seed):
    def rig(a, b, c, slant=1.06):
        walls = 30 * abs(b - slant * a) + 30 * abs(c - a)
        return {"cost": 3 - 2 * a + walls, "load": a + b + c}

    box = dict.fromkeys("abc", Range(0, 1))
    start = {"a": 0.1, "b": 0.2, "c": 0.2}
    model = Simulator(rig, {"slant": "1 +- 10%"}, vectorized=True)
    study = Study(box, minimize="cost", upper={"load": 5}, start=start, simulator=model, seed=seed)
    first, least = rig(**start)["cost"], 3 - 2 / 1.06
    for _ in range(16):
        drive(study, 1, rig)
        gain = (first - rig(**study.recommend().parameters)["cost"]) / (first - least)
        assert study.status != "converged" or gain >= 0.9
    assert gain > 0.5


def test_without_a_simulator_the_motor_converges_within_thirty_trials():
    study = motor_study()
    assert study.run(motor, 30, progress=False) == "converged"
    assert (50 - study.recommend().cost) / (50 - 100 / 40**0.5) > 0.95
    assert "near the trials only" in study.status_reason


def test_the_reason_gives_what_the_trials_have_gained():
    study = motor_study()
    drive(study, 14, motor)
    costs = np.minimum.accumulate([row["c"] for row in study.history])
    found = re.search(r"by ([\d.]+) so far, and by ([\d.]+) in the last 6", study.status_reason)
    assert float(found[1]) == pytest.approx(costs[0] - costs[-1], rel=0.06)
    assert float(found[2]) == pytest.approx(costs[-7] - costs[-1], rel=0.06)


@pytest.fixture(scope="module")
def converged_journal(tmp_path_factory):
    journal = tmp_path_factory.mktemp("converged") / "run.jsonl"
    assert make(journal=journal).run(noisy(), 30, progress=False) == "converged"
    return journal


def test_the_members_searches_go_on_across_restarts_within_the_budget(converged_journal, tmp_path):
    rig = noisy()
    for _ in make(journal=converged_journal).history:
        study = make(journal=tmp_path / "run.jsonl")
        drive(study, 1, rig)
        status = study.status
    assert status == "converged"
    assert max(study._keeper.record.calls[1:]) <= 40


@pytest.mark.parametrize("seed", range(2))
def test_a_better_valley_that_the_simulator_shows_is_not_called_converged(seed):
    def rig(x, y, depth=1.0):
        dip = 0.9 * depth * np.exp(-((x - 0.8) ** 2 + (y - 0.8) ** 2) / (2 * 0.1**2))
        return {"cost": 3 + (x - 0.3) ** 2 + (y - 0.3) ** 2 - dip, "load": 0.3 + 0.2 * x}

    box, start = dict.fromkeys("xy", Range(0, 1)), {"x": 0.05, "y": 0.05}
    model = Simulator(rig, {"depth": "1 +- 5%"}, vectorized=True)
    study = Study(box, minimize="cost", upper={"load": 1}, start=start, simulator=model, seed=seed)
    status = study.run(rig, 16, progress=False)
    assert status == "searching" or study.recommend().cost < 2.65


def test_a_limit_that_is_nowhere_near_is_not_blamed_for_a_stall():
    def rig(x):
        return {"cost": 3 + 0.3 * np.sin(14 * x) - x, "load": x / 2}

    study = Study({"x": Range(0, 1)}, minimize="cost", upper={"load": 1000}, start={"x": 0.2})
    assert study.run(rig, 50, progress=False) != "stalled"


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Safe?", "no"),
        ("is_safe", "False"),
        ("safe (y/n)", "n"),
        ("verdict", "not safe"),
        ("result", "failed (fuse)"),
    ],
)
def test_an_imported_row_that_is_marked_unsafe_does_not_count_as_safe(header, cell):
    study = motor_study()
    study.tell_table([{"k": 3, "c": 33, "h": 29, header: cell}])
    assert study.history[0]["outcome"] == "failed"


def test_what_was_shown_under_other_settings_is_shown_anew(converged_journal, tmp_path):
    folder = shutil.copytree(converged_journal.parent, tmp_path / "copy")
    journal = folder / converged_journal.name
    # One trial's calls cannot search six members, so only the old proof could say "converged".
    resumed = make(journal=journal, seed=1)
    assert resumed.status == "searching"
    assert resumed.run(noisy(seed=1), 12, progress=False) == "converged"


def test_a_cost_that_nears_zero_may_still_fall_below_it():
    study = Study({"a": Range(0, 10)}, minimize="c", upper={"h": 60}, start={"a": 1})
    study.tell_table([{"a": a, "c": 5.01 - a, "h": 20 + a} for a in np.linspace(1, 5, 21)])
    assert study.status == "searching"
    assert study.ask()["a"] > 5

"""The status says "converged" only when little is left, and otherwise gives the facts."""

import re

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


def test_the_members_searches_go_on_across_restarts_within_the_budget(tmp_path):
    whole, rig = make(), noisy()
    assert whole.run(rig, 30, progress=False) == "converged"
    rig = noisy()
    for _ in whole.history:
        study = make(journal=tmp_path / "run.jsonl")
        drive(study, 1, rig)
        status = study.status
    assert status == "converged"
    assert max(study.engine.record.calls[1:]) <= 40

from dataclasses import replace
from operator import attrgetter

import control
import numpy as np
import pytest
import torch

from benchmarks.catalog import METHODS, pairs, score
from benchmarks.rigs.lqr import TASKS, TEXTBOOK_PLANTS, make_task, on_grid
from benchmarks.runner import Score, run_method
from benchmarks.summary import markdown, summary_rows
from botorch_safeslope import SafeState
from botorch_safeslope.experiments import paper


@pytest.mark.parametrize(
    "name", [name for name in TASKS if name not in ("paper", *TEXTBOOK_PLANTS)]
)
def test_tasks_are_seeded_and_meet_their_conditions(name):
    task = make_task(name, 0)
    seed_cost = float(task.plant(task.seeds))
    assert task.best + 0.2 <= seed_cost <= task.threshold - 1
    assert task.threshold == pytest.approx(float(task.design(task.design_optimum)) + np.log(10))
    if task.grid.dim == 2:
        assert torch.equal(make_task(name, 0).seeds, task.seeds)
        assert make_task(name, 1).best != task.best
    else:
        A, B = task.plant.A.numpy(), task.plant.B.numpy()
        gain = control.dlqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0].reshape(1, -1)
        assert task.best <= float(task.plant(task.grid.nearest(gain)))


@pytest.mark.parametrize("name", TEXTBOOK_PLANTS)
def test_a_textbook_grid_holds_the_riccati_gain_and_unsafe_gains(name):
    task, (A, B, dt, options, *_) = make_task(name, 0), TEXTBOOK_PLANTS[name]
    sampled = control.c2d(control.ss(A, np.reshape(B, (len(A), -1)), np.eye(len(A)), 0), dt)
    weights = options["Q"] * np.eye(len(A)), options["R"] * np.eye(sampled.ninputs)
    assert task.best == pytest.approx(
        float(task.plant(control.dlqr(sampled, *weights)[0])), abs=0.02
    )
    assert (
        task.best + 0.4 < float(task.plant(task.seeds)) == pytest.approx(task.threshold - np.log(2))
    )
    assert (task.plant(task.grid.points) > task.threshold).double().mean() > 0.1
    assert not make_task(name, 1).design.A.equal(task.design.A)


def test_scores_count_true_costs():
    task = make_task("poor-model", 0)
    gap = float(task.plant(task.design_optimum)) - task.best
    strict = replace(task, threshold=task.best + 0.1)
    figures = attrgetter("unsafe", "gap", "regret", "solved_after")
    untuned = run_method(on_grid(strict), METHODS["simulator-optimum"].make, 0)
    unsafe, last_gap, regret, solved_after = figures(untuned)
    assert (unsafe, last_gap, regret, solved_after) == (60, gap, pytest.approx(60 * gap), None)
    unsafe, last_gap, regret, solved_after = figures(score("poor-model", "lcb-ensemble", 0))
    assert unsafe == 0
    assert last_gap <= 0.05 < 0.25 <= gap
    assert 1 <= solved_after < 20


def test_the_runner_makes_the_trials_of_the_papers_own_loop():
    task, rng = replace(make_task("paper", 1), steps=12), np.random.default_rng(1)

    def measure(X):
        return task.plant(X) + 0.01 * torch.from_numpy(rng.standard_normal((len(X), 1)))

    state = SafeState.initial(task.grid, task.seeds, task.threshold)
    run = paper.run_loop(paper.METHODS[1].acquirer(task.grid, task.design), state, measure, 12)
    found = run_method(on_grid(task), METHODS["safeslope-single"].make, 1)
    assert found.regret == pytest.approx(float((task.plant(run.points) - task.best).sum()))
    assert found.gap == pytest.approx(float(task.plant(run.recommendations[-1])) - task.best)


def test_the_table_gives_wilson_intervals():
    scores = [Score(9, int(i < 2), 1, 0, i < 9, 3, 3, 0, i, 0) for i in range(10)]
    (row,) = summary_rows({("t", "m", run): score for run, score in enumerate(scores)})
    clean = row["clean"], row["clean_low"], row["clean_high"]
    assert clean == pytest.approx((80, 49.02, 94.33), abs=0.01)
    assert (row["solved"], row["median_regret"]) == (90, 4.5)
    assert "80 (49 to 94)" in markdown([row])


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="tasks must be some of paper"):
        pairs(["rocket"], None)

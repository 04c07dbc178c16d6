"""The status is a claim, and it is true."""

import re
from functools import cache, partial

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin
from botorch_safeslope.experiments.rigs.lqr import make_task
from botorch_safeslope.experiments.rigs.oven import oven

from botorch_safeslope import Grid, Limit, MaternPrior, SafeSlope, SafeTuner, SimulatorPrior
from tests.tuning.support import (
    bowl,
    drive,
    family,
    heat,
    heated_tuner,
    line_tuner,
    plane_tuner,
    quietly,
    rig,
    slope,
    valley,
)


def promised(tuner):
    return float(re.search(r"may still improve by about ([\d.e+-]*\d)", tuner.status_reason)[1])


def test_a_wrong_simulator_does_not_pass_a_saddle_off_as_the_optimum():
    def branin(X):
        return Branin(bounds=[(-10, 10), (-5, 15)]).evaluate_true(X)

    grid, rng = Grid.linspace([[-5, 0], [10, 15]], 101), np.random.default_rng(0)
    prior = SimulatorPrior(lambda X: branin(X - 4.5))
    tuner = SafeTuner(grid, prior, grid.nearest([6.89, 11.58]), 150, noise_sd=0.01)
    with quietly():
        status = tuner.run(lambda X: branin(X) + rng.normal(0, 0.01), 120, progress=False)
    best = tuner.recommend()
    assert status == "converged"
    assert branin(best.x[None]) < 0.5
    for move in 0.15 * torch.cat([torch.eye(2), -torch.eye(2)]):
        assert tuner.explain(grid.nearest(best.x + move)).interval[0] > best.cost - 0.5


@pytest.mark.parametrize("run", range(3))
def test_a_far_threshold_on_a_raw_cost_does_not_keep_the_search_going(run):
    task, rng = make_task("random", run), np.random.default_rng(run)
    least = np.exp(task.best)
    prior = SimulatorPrior(lambda X: task.design(X).exp(), lambda X: task.ensemble(X).exp())
    tuner = SafeTuner(task.grid, prior, task.seeds, 100 * least, noise_sd=0.01 * least)
    with quietly():
        status = tuner.run(
            lambda X: task.plant(X).exp() + rng.normal(0, 0.01 * least), 59, progress=False
        )
    assert status == "converged"
    assert task.plant(tuner.recommend().x).exp() < 1.05 * least


@pytest.mark.parametrize("seed", range(3))
def test_converged_lasts_and_no_point_is_repeated_before_it(seed):
    tuner, rng, statuses = plane_tuner(), np.random.default_rng(seed), []
    for _ in range(25):
        tuner.tell(tuner.ask(), bowl(tuner.ask()) + rng.normal(0, 0.01))
        statuses.append(tuner.status)
    first = statuses.index("converged")
    assert set(statuses[first:]) == {"converged"}
    assert len({(row["x1"], row["x2"]) for row in tuner.history[: first + 1]}) == first + 1 < 15


def test_a_noisy_limit_is_a_stall_that_says_how_much_is_left():
    tuner = heated_tuner(41, noise_sd=0.1)
    with quietly():
        assert tuner.run(rig(noise_sd=0.1), 150, progress=False) == "stalled"
    left = slope(tuner.recommend().x.numpy()) - slope(np.array([0.625, 0.5]))
    assert left > 0.1
    assert left / 2 < promised(tuner) < 2 * left
    assert "limit heat <= 1" in tuner.status_reason
    assert "sit on" not in tuner.status_reason


def test_a_search_says_how_much_is_in_sight_beyond_its_safe_set():
    limits = {"x": Limit(SimulatorPrior(lambda X: X[:, 0]), upper=0.45, noise_sd=0.001)}
    tuner = plane_tuner(grid=Grid.linspace([[0, 0], [1, 1]], 201), limits=limits)
    for _ in range(3):
        tuner.run(lambda X: (bowl(X), {"x": X[0, 0]}), 3, progress=False)
        left = bowl(tuner.recommend().x) - bowl(torch.tensor([0.45, 0.5]))
        assert tuner.status == "searching"
        assert left / 2 < promised(tuner) < 2 * left


@pytest.mark.parametrize("noise_sd", [0.0, 0.001])
def test_a_bound_that_the_readings_sit_on_is_named(noise_sd):
    def overshoot(X, error=0.0):
        return 0.3 * np.maximum(X[..., 0] - 0.7 + error, 0)

    limits = {"overshoot": Limit(family(overshoot), lower=0, upper=0.02, noise_sd=0.001)}
    tuner, rng = plane_tuner(limits=limits), np.random.default_rng(0)

    def measure(X):
        return bowl(X), {"overshoot": overshoot(X.numpy()) + rng.normal(0, noise_sd)}

    with quietly():
        assert tuner.run(measure, 60, progress=False) == "stalled"
    assert "overshoot >= 0. The readings sit on that bound" in tuner.status_reason


def test_explain_says_why_a_point_is_not_certified():
    tuner = line_tuner(prior=MaternPrior(1.0, 1.0), acquisition=SafeSlope)
    assert "on your word" in tuner.explain().reason
    drive(tuner, valley, 1)
    unreached = tuner.explain([0.36])
    assert unreached.margins["cost"] > 0
    assert not unreached.certified
    assert "has not reached it" in str(unreached)
    assert "not inside the bounds of cost" in tuner.explain([1.0]).reason
    tuner.tell_failure([0.4])
    assert "unsafe in trial 2" in tuner.explain([0.4]).reason
    assert "nearer to the failure of trial 2" in tuner.explain([0.5]).reason
    assert (tuner.explain([0.32]).certified, tuner.explain([0.32]).reason) == (True, "")


def test_a_certified_point_that_reads_unsafe_is_an_alarm_and_safe_trials_stay_candidates():
    tuner = heated_tuner(21, noise_sd=0.03)
    tuner.run(rig(noise_sd=0.03), 5, progress=False)
    x, measured = tuner.ask(), [[row["x1"], row["x2"]] for row in tuner.history]
    assert tuner.explain().certified
    with quietly():
        tuner.tell(x, slope(x), limits={"heat": 1.1})
        assert tuner.status == "model_mismatch"
        for error in (-0.25, 0.25) * 3:  # These widen every interval until little is certified.
            seed = np.array(measured[0])
            tuner.tell(seed, slope(seed), limits={"heat": heat(seed) + error})
    kept = [point for point in measured if heat(np.array(point)) < 0.85 and point != x.tolist()]
    assert tuner.state.is_safe(kept).all()
    assert any(tuner.explain(point).trusted for point in kept)


@pytest.mark.parametrize("seed", range(2))
def test_an_oven_with_a_plain_model_is_never_called_converged_far_from_its_best(seed):
    task, rng = oven(sensor=False), np.random.default_rng(seed)
    axes = [np.arange(1.3, 15), np.geomspace(40, 240, 12), np.linspace(0, 12, 12)]
    grid = Grid(axes, names=["kp", "ti", "td"])
    draws = np.vstack([np.zeros(3), np.random.default_rng(0).normal(size=(24, 3))])
    plants = np.array([0.6, 145, 15.7]) * np.exp(draws * [0.1, 0.15, 0.3])

    @cache
    def simulate(points):
        X = np.frombuffer(points).reshape(-1, 3)
        return task.model(*np.tile(X, (len(plants), 1)).T, *plants.repeat(len(X), axis=0).T)

    def column(name, rows, X):
        return simulate(X.numpy().tobytes())[name].reshape(len(plants), -1)[rows]

    def prior(name):
        return SimulatorPrior(partial(column, name, 0), partial(column, name, slice(1, None)))

    start = dict(zip(grid.names, grid.nearest(task.start)[0].tolist(), strict=True))
    three = [task.measure(start, rng) for _ in range(3)]
    noise = {name: np.std([row[name] for row in three], ddof=1) for name in three[0]}
    limits = {n: Limit(prior(n), upper=bound, noise_sd=noise[n]) for n, bound in task.upper.items()}
    tuner = SafeTuner(grid, prior("iae"), start, noise_sd=noise["iae"], limits=limits)
    far_from_best = []
    with quietly():
        for _ in range(15):
            asked = tuner.explain()
            readings = task.measure(asked.parameters, rng)
            tuner.tell(asked.x, readings.pop("iae"), limits=readings)
            far_from_best += [tuner.status] * bool(task.gain(tuner.recommend().parameters) <= 0.8)
    assert "searching" in far_from_best
    assert "converged" not in far_from_best
    assert task.is_safe(tuner.recommend().parameters)

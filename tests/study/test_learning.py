"""Rehearsals, insights, and the ready objectives in the parts of simulator and rig."""

import re

import gymnasium
import numpy as np
import pytest

from botorch_safeslope import Range, Simulator, SimulatorError, Study
from botorch_safeslope.control import (
    EpisodeObjective,
    LQRObjective,
    RolloutObjective,
    state_feedback,
)
from tests.study.support import START, Counted, drive, make, noisy, plant, quietly, simulator


@pytest.mark.parametrize(("budget", "cap"), [(1, 20), (9, 40)])
def test_a_rehearsal_states_its_cost_first_keeps_to_it_and_leaves_no_trace(
    budget, cap, path, capsys
):
    said = []

    def model(**x):
        said.append(capsys.readouterr().err)
        return plant(**x)

    study = make(simulator=simulator(model, calls_per_trial=cap), journal=path)
    files = {file: file.read_bytes() for file in path.parent.iterdir()}
    result = study.rehearse(2, budget)
    stated = int(re.search(r"at most (\d+) simulations", said[0])[1])
    assert len(said) <= stated == 2 * (budget + 1) * cap
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == files
    assert (len(result.runs), result.clean, study.history) == (2, 1, [])
    assert (result.solved == 0) if budget == 1 else max(run["gap"] for run in result.runs) < 10


def test_a_rehearsal_skips_draws_on_which_the_start_is_unsafe_and_keeps_to_its_cost():
    model = Counted()
    study = make(upper={"peak": 1.9}, simulator=simulator(model, calls_per_trial=20))
    result = study.rehearse(4, 2, progress=False)
    assert (result.skipped > 0, model.take() <= 4 * 3 * 20) == (True, True)
    with pytest.raises(ValueError, match="unsafe on every member"):
        make(upper={"peak": 0.1}).rehearse(2, 2, progress=False)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (None, "needs a simulator"),
        (simulator(lambda **x: {"cost": 1.0}), "lacks peak"),
        (simulator(lambda **x: 1 / 0), "ZeroDivisionError"),
    ],
)
def test_a_rehearsal_needs_a_simulator_of_every_output(model, message):
    with pytest.raises(ValueError, match=message):
        make(simulator=model).rehearse(1, 2, progress=False)


def test_insights_find_a_parameter_the_noise_and_the_output_that_is_most_wrong():
    def model(kp, ti, gain, lag, idle):
        return plant(kp, ti, gain) | {"wear": 2 + np.sin(lag * kp / 16), "heat": ti}

    def rig(kp, ti):
        return model(kp, ti, 1.0, 20.0, 0.0) | {"heat": ti + np.cos(2 * kp)}

    uncertain = {"gain": "1 +- 5%", "lag": "16 +- 3", "idle": "5 +- 1"}
    study = make(
        upper={"peak": 6.6, "wear": 4, "heat": 7},
        simulator=simulator(model, uncertain, calls_per_trial=2000, vectorized=True),
        units={"lag": "s"},
    )
    assert str(study.insights()) == "Nothing has been learned yet."
    points = [START, *({"kp": kp, "ti": 2 + kp % 0.7} for kp in np.linspace(0.5, 5.5, 14))]
    measure = noisy(rig, 0.02)
    study.tell_table([x | measure(**x) for x in points * 2])
    found = study.insights()
    lag, idle = found.parameters["lag"], found.parameters["idle"]
    assert 17.5 < lag.value < 20 + 2 * lag.sd
    assert lag.value + 2 * lag.sd > 20
    assert (abs(idle.value - 5) < 1, idle.sd > 0.7) == (True, True)
    assert re.search(r"lag: [\d.]+ \+- [\d.]+ s, you guessed 16", str(found))
    assert "most wrong about heat" in str(found)
    assert 0.01 < found.noise["peak"] < 0.04


def linear(a, **options):
    return LQRObjective(a, 1.0, z0=[1.0], horizon=8, **options)


def rollout(a):
    return RolloutObjective(
        lambda z, u, a: a[:, None] * z + u,
        state_feedback,
        lambda z, u: z**2 + u**2,
        z0=[1.0],
        horizon=8,
        parameters={"a": a},
    )


def scalar_study(model, **options):
    return Study(
        {"k": Range(-0.5, 2)},
        **{"minimize": "cost", "upper": {"cost": 2.5}} | options,
        start={"k": 0.1},
        simulator=model and Simulator(model, calls_per_trial=40),
    )


@pytest.mark.parametrize(
    ("model", "rig", "limits"),
    [
        (linear(0.85).perturbed(0.05, size=16), linear(0.9), {"peak_input": 0.45}),
        (linear(0.85), linear(0.9, noise_sd=0.005, seed=0), {}),
        (rollout(0.85).perturbed({"a": 0.05}, size=16), rollout(0.9), {}),
        ([rollout(0.85), linear(0.95)], rollout(0.9), {}),
    ],
    ids=["ensemble", "alone", "rollout", "list"],
)
def test_ready_objectives_need_no_glue(model, rig, limits):
    study = scalar_study(model, upper={"cost": 2.5} | limits)
    study.run(rig, 8, progress=False)
    assert {row["outcome"] for row in study.history} == {"safe"}
    first, best = linear(0.9)([[0.1], [study.recommend().parameters["k"]]])[:, 0]
    assert best < first - 0.3


def test_an_ensemble_of_objectives_can_be_rehearsed():
    study = scalar_study(linear(0.85).perturbed(0.05, size=16))
    assert study.rehearse(2, 3, progress=False).clean == 1


def test_episodes_need_no_glue():
    def episodes(g):
        env, start = gymnasium.make("Pendulum-v1", g=g), {"x_init": 0.2, "y_init": 0.1}
        return EpisodeObjective(
            env, state_feedback, horizon=10, reset_options=start, observe=lambda z: z[1:]
        )

    study = Study(
        {"angle": Range(4, 16), "rate": Range(0.5, 4)},
        minimize="cost",
        upper={"cost": 1.0},
        start={"angle": 6, "rate": 1},
        simulator=Simulator([episodes(9.0), episodes(11.0)], calls_per_trial=20),
    )
    study.run(episodes(10.0), 3, stop_early=False, progress=False)
    assert [row["outcome"] for row in study.history] == ["safe"] * 3
    assert study.history[0]["cost"] == episodes(10.0)([[6, 1]]).item()


def test_an_objective_that_lacks_an_output_is_named():
    names = {"minimize": "iae", "upper": {"iae": 2.5}}
    study = scalar_study(None, **names)
    with pytest.raises(ValueError, match="rig has no output 'iae'.*'cost'"):
        study.run(linear(0.9), 1, progress=False)
    assert study.history == []
    with pytest.raises(SimulatorError, match="'cost'"), quietly():
        drive(scalar_study(linear(0.9), **names), 1)

"""The pendulum against Gymnasium's usual interface, and least squares on an exact model."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest

from benchmarks.methods.least_squares import LeastSquares
from benchmarks.rigs.modelled import with_logs
from benchmarks.rigs.pendulum import pendulum
from benchmarks.rigs.task import at_point, draw, seeded


def true_values(run):
    return draw(pendulum(run).uncertain, seeded("pendulum", run))


def test_the_pendulum_matches_a_plain_episode():
    true = true_values(3)
    env = gymnasium.make("Pendulum-v1")
    env.reset(seed=0)
    env.unwrapped.m, env.unwrapped.l = true["mass"], true["length"]
    env.unwrapped.state = np.array([np.pi, 0.0])
    angles, speeds, integral, torque = [0.0], [0.0], 0.0, 0.0
    for _ in range(100):
        integral += 0.05 * 4 * (1 - angles[-1])
        command = np.clip(2.5 * (1 - angles[-1]) + integral - 0.5 * speeds[-1], -2, 2)
        torque = command + (torque - command) * np.exp(-0.05 / true["motor_lag"])
        (cosine, sine, speed), *_ = env.step([torque])
        angles.append(np.arctan2(-sine, -cosine))
        speeds.append(speed)
    plain = {
        "iae": 0.05 * np.abs(1 - np.array(angles)).sum(),
        "overshoot": max(angles) - 1,
        "top_speed": np.abs(speeds).max(),
    }
    assert pendulum(3).truth({"kp": 2.5, "ki": 4, "kd": 0.5}) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("run", range(5))
def test_the_pendulum_starts_with_margin_and_ends_on_a_limit_that_its_model_misses(run):
    task = pendulum(run)
    first, best = task.truth(task.start), task.truth(task.optimum())
    assert all(first[name] < limit / 2 for name, limit in task.upper.items())
    assert best["iae"] < first["iae"] / 2
    assert best["top_speed"] == pytest.approx(task.upper["top_speed"], rel=0.01)
    simulated = at_point(task.model, task.optimum() | true_values(run))
    assert simulated["iae"] > 1.1 * best["iae"]


def test_least_squares_finds_the_values_and_the_optimum_of_an_exact_model():
    task, rng = pendulum(0), np.random.default_rng(0)
    true = {"mass": 0.28, "length": 0.9, "motor_lag": 0.07}
    exact = with_logs(replace(task, plant=lambda **given: task.model(**given, **true)))
    method = LeastSquares(exact, rng)
    for _ in range(2):
        (x,) = method.ask({})
        method.tell(x, exact.measure(x, rng))
    assert method.values == pytest.approx(true, rel=0.03)
    assert exact.truth(method.recommend({})) == pytest.approx(
        exact.truth(exact.optimum()), abs=0.02
    )

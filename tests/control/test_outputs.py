"""The ready objectives give their outputs by name."""

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_safeslope.control import (
    DisturbedLQRObjective,
    EpisodeObjective,
    LQRObjective,
    RolloutObjective,
    state_feedback,
)

NAMES = ["cost", "peak_input", "terminal_decay", "log_terminal_decay", "overshoot"]
GAINS = np.array([[0.1], [0.4], [0.7]])


def by_hand(a):
    """`z' = a z + u` from 1, over five steps."""
    k = GAINS[:, 0]
    z = (a - k) ** np.arange(6)[:, None]
    return {
        "cost": np.log((1 + k**2) * (z[:5] ** 2).sum(axis=0)),
        "peak_input": np.abs(k * z[:5]).max(axis=0),
        "terminal_decay": np.abs(z[5]),
        "log_terminal_decay": np.log(np.maximum(np.abs(z[5]), 1e-3)),
    }


def test_a_linear_plant_and_its_ensemble():
    plant = LQRObjective(0.9, 1.0, z0=[1.0], horizon=5)
    disturbed = DisturbedLQRObjective(0.9, 1.0, z0=[1.0], horizon=5, disturbance=None)
    for outputs in plant.outputs(GAINS, NAMES), disturbed.outputs(GAINS * [1, 0], NAMES):
        assert outputs.keys() == by_hand(0.9).keys()
        assert_allclose(list(outputs.values()), list(by_hand(0.9).values()))
    members = plant.perturbed(0.1, size=6)
    for name, values in members[2:].outputs(GAINS, NAMES).items():
        assert_allclose(values, [one.outputs(GAINS, [name])[name] for one in members[2:]])
    assert list(LQRObjective(0.9, 1.0, z0=[1.0]).outputs(GAINS, NAMES)) == ["cost"]
    with pytest.raises(TypeError, match="list of outputs"):
        plant.outputs(GAINS, "cost")


def test_a_rollout_its_ensemble_and_an_episode():
    plant = RolloutObjective(
        lambda z, u, a: a[:, None] * z + u,
        state_feedback,
        lambda z, u: z**2 + u**2,
        z0=[1.0],
        horizon=5,
        parameters={"a": 0.9},
    )
    assert_allclose(plant.outputs(GAINS, NAMES)["cost"], by_hand(0.9)["cost"])
    members = plant.perturbed({"a": 0.1}, size=5)[1:]
    expected = [member.outputs(GAINS, NAMES)["cost"] for member in members]
    assert_allclose(members.outputs(GAINS, NAMES)["cost"], expected)
    episode = EpisodeObjective(gymnasium.make("Pendulum-v1"), state_feedback, horizon=5)
    assert_allclose(episode.outputs(np.eye(3), NAMES)["cost"], episode(np.eye(3))[:, 0])
    assert plant.outputs(GAINS, NAMES[1:]) == episode.outputs(np.eye(3), NAMES[1:]) == {}

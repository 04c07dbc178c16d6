"""The default loop, on plants that differ from their simulator in more than one way."""

import math

import numpy as np
import pytest
import torch
from scipy.signal import cont2discrete

from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeState, SimulatorPrior, optimize_safe
from botorch_safeslope.control import LQRObjective

SPRING = np.array([[0, 1], [-25, -0.5]]), np.array([[0], [5.0]])


def tried(simulator, plant, grid, seed, threshold, trials):
    X = torch.tensor([seed], dtype=torch.float64)
    state = SafeState.initial(grid, X, threshold)
    prior = SimulatorPrior(simulator)
    for _ in range(trials):
        model = AR1GP.from_simulator(
            prior, X, plant(X), grid=grid, threshold=threshold, noise_sd=0.01
        )
        acqf = SafeSlope(model, state)
        X = torch.cat([X, optimize_safe(acqf)[0]])
        state = acqf.state
    return plant(X)


@pytest.mark.parametrize("strength", [1.0, 1.2])
def test_a_late_plant_with_other_gains_is_not_taken_for_a_punctual_one(strength):
    A, B, *_ = cont2discrete((*SPRING, np.eye(2), 0), 0.02)

    def plant(X):
        gains = X.numpy()
        z = np.tile([1.0, 0.0], (len(gains), 1))
        arriving = np.zeros(len(gains))
        cost = 0.0
        for _ in range(150):
            sent = -(gains * z).sum(axis=1)
            cost = cost + z**2 @ [25, 1] + 0.01 * sent**2
            z = z @ A.T + strength * np.outer(arriving, B)
            arriving = sent
        return torch.tensor(np.log(cost))[:, None]

    design = LQRObjective.from_continuous(
        *SPRING, dt=0.02, Q=[25, 1], R=0.01, z0=[1, 0], horizon=150
    )
    grid = Grid.linspace([[-4, 0], [30, 10]], 31)
    threshold = float(plant(torch.tensor([[0.0, 0.5]]))) + math.log(2)
    costs = tried(design, plant, grid, [0.0, 0.5], threshold, trials=25)
    assert costs.max() < threshold
    assert costs.min() < plant(grid.points).min() + 0.1


@pytest.mark.parametrize("factor", [0.01, 0.001])
def test_a_simulator_in_wrong_units_certifies_no_leap(factor):
    def plant(X):
        return 10 * (X[:, :1] - 0.55) ** 2 + 6 * (X[:, 1:] - 0.5) ** 2

    grid = Grid.linspace([[0, 0], [1, 1]], 26)
    costs = tried(lambda X: factor * plant(X), plant, grid, [0.31, 0.37], 1.5, trials=20)
    assert costs.max() < 1.5
    assert costs.min() < costs[0] / 2

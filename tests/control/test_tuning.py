"""The default tuner on the plants that this package builds."""

import functools

import gymnasium
import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, SafeTuner, SimulatorPrior, Status
from botorch_safeslope.control import (
    PID,
    DisturbedLQRObjective,
    EpisodeObjective,
    LQREnsemble,
    LQRObjective,
    RolloutObjective,
    ensemble_from_parameters,
    ho_kalman,
    identify,
    state_feedback,
)
from tests.control.oracles import DESIGN, PLANT, Z0
from tests.support import PAPER_GRID, PAPER_OPTIMUM

NOISE_SD = 0.01
GUST = np.outer(np.sin(np.pi * np.arange(1, 16) / 16), [0.09, 0.03])
disturbed = functools.partial(DisturbedLQRObjective, z0=Z0, R=0.1)


def start_tuner(plant, prior, grid, start, allowance=3):
    threshold = plant(start).item() + np.log(allowance)
    return SafeTuner(grid, prior, seeds=start, threshold=threshold, noise_sd=NOISE_SD)


def tune_safely(plant, prior, grid, start, *, allowance=3, budget=20):
    """Check every trial's true cost, and return the recommended gains."""
    tuner = start_tuner(plant, prior, grid, start, allowance)
    generator, costs = np.random.default_rng(0), []

    def measure(gains):
        costs.append(plant(gains).item())
        return costs[-1] + generator.normal(0, NOISE_SD)

    assert tuner.run(measure, budget, progress=False) in (Status.SEARCHING, Status.CONVERGED)
    assert max(costs) <= plant(start).item() + np.log(allowance)
    return tuner.recommend().x


def ratio(plant, gains, reference):
    return (plant(gains) - plant(reference)).exp().item()


def around(gains, reach=1.0, steps=21):
    return Grid.linspace(torch.stack([gains - reach, gains + reach]), steps)


def test_beats_the_disturbance_free_design_under_a_linear_disturbance():
    design = LQRObjective([[1, 0.3], [0, 1]], [0.05, 0.6], z0=np.eye(2), horizon=30, R=0.1)
    plant = design.disturbed([[0, 0], [0.3, -0.3]], -0.3 * design.B)
    prior, start = SimulatorPrior(design, design.perturbed(0.2)), design.optimal_gain()
    gains = tune_safely(plant, prior, around(start, 1.25, 25), start)
    assert plant.is_stable(gains)
    assert ratio(plant, gains, start) < 0.8
    assert ratio(plant, gains, plant.optimal_gain()) < 1.05


def test_beats_it_under_a_known_lasting_disturbance_with_a_discount():
    design, plant = (
        disturbed(*system, disturbance=[0.05, 0.02], discount=0.95) for system in (DESIGN, PLANT)
    )
    prior, start = SimulatorPrior(design, design.perturbed(0.05)), design.optimal_gain()
    gains = tune_safely(plant, prior, around(start), start)
    assert plant.is_stable(gains)
    assert ratio(plant, gains, start) < 0.5
    assert ratio(plant, gains, gains * torch.tensor([1, 1, 0, 0])) < 0.9


def prior_without_the_disturbance(ensemble):
    design = disturbed(*PLANT, disturbance=None)
    members = {
        "disturbed": design.with_random_disturbances(0.05, steps=15),
        "flat": design.perturbed(0.05),
        "none": None,
    }
    return SimulatorPrior(design, members[ensemble]), design.optimal_gain()


@pytest.mark.parametrize("ensemble", ["disturbed", "flat", "none"])
def test_beats_it_under_an_unknown_disturbance_of_finite_energy(ensemble):
    plant = disturbed(*PLANT, disturbance=GUST)
    prior, start = prior_without_the_disturbance(ensemble)
    gains = tune_safely(plant, prior, around(start), start, budget=25)
    assert plant.is_stable(gains)
    assert ratio(plant, gains, start) < 0.5
    assert ratio(plant, gains, gains * torch.tensor([1, 1, 0, 0])) < 0.9


@pytest.mark.parametrize("ensemble", ["disturbed", "flat", "none"])
def test_the_prior_stays_uncertain_along_the_feedforward(ensemble):
    plant = disturbed(*PLANT, disturbance=GUST)
    prior, start = prior_without_the_disturbance(ensemble)
    tuner = start_tuner(plant, prior, around(start), start)
    tuner.tell(start, plant(start))
    for axis in (2, 3):
        for step in (-1.0, -0.5, 0.5, 1.0):
            gains = start + step * torch.eye(4, dtype=torch.float64)[axis]
            lower, upper = tuner.explain(gains).interval
            assert lower < plant(gains).item() < upper
            assert upper - lower > 20 * np.ptp(tuner.explain(start).interval)
    harmful = start - torch.tensor([0, 0, 1, 1])
    assert ratio(plant, harmful, start) > 3
    assert not tuner.explain(harmful).certified


def from_a_log(generator):
    A, B = PLANT
    inputs, states = generator.normal(size=(20, 1)), [np.zeros(2)]
    for u in inputs:
        states.append(A @ states[-1] + B @ u)
    return identify(states + generator.normal(0, 0.2, (21, 2)), inputs)


def from_snapshots(generator):
    A, B = PLANT
    response = np.stack([np.linalg.matrix_power(A, j) @ B for j in range(12)])
    return ho_kalman(response + generator.normal(0, 0.05, response.shape))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimate", [from_a_log, from_snapshots])
def test_logged_data_are_enough_to_tune(estimate, seed):
    model = estimate(np.random.default_rng(seed))
    design, plant = (LQRObjective(*ab, z0=Z0, horizon=20) for ab in ((model.A, model.B), PLANT))
    prior = SimulatorPrior(design, model.ensemble(design))
    gains = tune_safely(plant, prior, PAPER_GRID, [1.1, -1.1])
    assert plant(gains).item() < PAPER_OPTIMUM + 0.05


def two_lags(z, u, gain, lag):
    y, inner = z.T
    return np.stack([y + 0.1 * (inner - y), inner + 0.1 * (gain * u[:, 0] - inner) / lag], axis=1)


def pid_loop(limit=3, **options):
    controller = PID(dt=0.1, setpoint=1, limit=limit)
    return RolloutObjective(
        two_lags, controller, lambda z, u: (1 - z[:, 0]) ** 2, z0=[0, 0], horizon=60, **options
    )


def test_tunes_a_pid_on_a_plant_with_saturation_and_delay():
    actual = {"parameters": {"gain": 1.1, "lag": 0.6}, "delay": 3}
    plant, design = pid_loop(**actual), pid_loop(parameters={"gain": 1.0, "lag": 0.5}, delay=2)
    ensemble = design.perturbed({"gain": 0.2, "lag": 0.2}, relative=True, delays=[1, 2, 3])
    grid, start = Grid.linspace([[0, 0, 0], [8, 4, 2]], 21), [1.2, 0.6, 0.2]
    gains = tune_safely(plant, SimulatorPrior(design, ensemble), grid, start, allowance=1.5)
    costs = plant(grid.points)
    assert costs.max() > plant(start) + np.log(1.5)
    assert plant(gains) < costs.min() + 0.05 < plant(start) - 0.15
    assert plant(gains) != pid_loop(limit=None, **actual)(gains)


def test_tunes_a_heavier_gymnasium_pendulum_from_a_linear_model():
    env = gymnasium.make("Pendulum-v1")
    env.unwrapped.m = 1.4
    plant = EpisodeObjective(
        env,
        state_feedback,
        horizon=40,
        observe=lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]],
        reset_seeds=[3],
        reset_options={"x_init": 0.2, "y_init": 0.2},
    )
    z0 = plant.initial_states()

    def model(mass, dt=0.05):
        A, B = [[1 + 15 * dt**2, dt], [15 * dt, 1]], [3 * dt**2 / mass, 3 * dt / mass]
        return LQRObjective(A, B, z0=z0, horizon=40, Q=[1, 0.1], R=0.001)

    members = ensemble_from_parameters(model, {"mass": (1.0, 0.3)}, relative=True)
    grid, start = Grid.linspace([[0, 0], [40, 10]], 21), [10, 4]
    gains = tune_safely(plant, SimulatorPrior(model(1.0), LQREnsemble(members)), grid, start)
    costs = plant(grid.points)
    assert costs.max() > plant(start) + np.log(3)
    assert plant(gains) < costs.min() + 0.05 < plant(start) - 0.3
    assert model(1.4).peak_input(gains) > env.action_space.high.item()

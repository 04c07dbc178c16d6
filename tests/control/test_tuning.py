"""A study on the plants that this package builds."""

import functools

import gymnasium
import numpy as np
import pytest
import torch

from botorch_safeslope import AR1GP, Grid, Range, SafeSlopeLCB, SafeState, Simulator, Study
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
from tests.support import PAPER_GRID, PAPER_OPTIMUM, paper_plant, tensor

NOISE_SD = 0.01
GUST = np.outer(np.sin(np.pi * np.arange(1, 16) / 16), [0.09, 0.03])
disturbed = functools.partial(DisturbedLQRObjective, z0=Z0, R=0.1)


def run_safely(plant, simulator, grid, start, *, allowance=3, budget=20):
    """Search the grid's box, check every trial's true cost, and return the study."""
    threshold = plant(start).item() + np.log(allowance)
    ends = zip(grid.names, grid.bounds.T.tolist(), strict=True)
    study = Study(
        {name: Range(low, high) for name, (low, high) in ends},
        minimize="cost",
        upper={"cost": threshold},
        start=dict(zip(grid.names, np.ravel(start).tolist(), strict=True)),
        simulator=Simulator(simulator),
        noise={"cost": NOISE_SD},
    )
    generator = np.random.default_rng(0)
    costs = []

    def measure(**gains):
        costs.append(plant(list(gains.values())).item())
        return costs[-1] + generator.normal(0, NOISE_SD)

    study.run(measure, budget, progress=False)
    assert max(costs) <= threshold
    return study


def recommended(study):
    return tensor(list(study.recommend().parameters.values()))


def tune_safely(*arguments, **options):
    study = run_safely(*arguments, **options)
    assert study.status in ("searching", "converged")
    return recommended(study)


def ratio(plant, gains, reference):
    return (plant(gains) - plant(reference)).exp().item()


def around(gains, reach=1.0):
    return Grid.linspace(torch.stack([gains - reach, gains + reach]), 21)


def test_beats_the_disturbance_free_design_under_a_linear_disturbance():
    design = LQRObjective([[1, 0.3], [0, 1]], [0.05, 0.6], z0=np.eye(2), horizon=30, R=0.1)
    plant = design.disturbed([[0, 0], [0.3, -0.3]], -0.3 * design.B)
    start = design.optimal_gain()
    gains = tune_safely(plant, design.perturbed(0.2), around(start, 1.25), start)
    assert plant.is_stable(gains)
    assert ratio(plant, gains, start) < 0.8
    assert ratio(plant, gains, plant.optimal_gain()) < 1.05


def test_beats_it_under_a_known_lasting_disturbance_with_a_discount():
    design, plant = (
        disturbed(*system, disturbance=[0.05, 0.02], discount=0.95) for system in (DESIGN, PLANT)
    )
    start = design.optimal_gain()
    gains = tune_safely(plant, design.perturbed(0.05), around(start), start)
    assert plant.is_stable(gains)
    assert ratio(plant, gains, start) < 0.5
    assert ratio(plant, gains, gains * torch.tensor([1, 1, 0, 0])) < 0.9


def design_without_the_disturbance(ensemble):
    design = disturbed(*PLANT, disturbance=None)
    members = {
        "disturbed": design.with_random_disturbances(0.05, steps=15),
        "flat": design.perturbed(0.05),
        "none": None,
    }
    return design, members[ensemble]


@pytest.mark.filterwarnings("ignore:.*asked once more")  # A design without the gust is far off.
@pytest.mark.parametrize("ensemble", ["disturbed", "flat", "none"])
def test_beats_it_under_an_unknown_disturbance_of_finite_energy(ensemble):
    plant = disturbed(*PLANT, disturbance=GUST)
    design, members = design_without_the_disturbance(ensemble)
    start = design.optimal_gain()
    gains = tune_safely(plant, members or design, around(start), start, budget=25)
    assert plant.is_stable(gains)
    assert ratio(plant, gains, start) < 0.5
    assert ratio(plant, gains, gains * torch.tensor([1, 1, 0, 0])) < 0.9


@pytest.mark.parametrize("ensemble", ["disturbed", "flat", "none"])
def test_the_prior_stays_uncertain_along_the_feedforward(ensemble):
    plant = disturbed(*PLANT, disturbance=GUST)
    design, members = design_without_the_disturbance(ensemble)
    start = design.optimal_gain().reshape(1, 4)
    grid = around(start[0])
    threshold = plant(start).item() + np.log(3)
    options = {"grid": grid, "threshold": threshold, "noise_sd": NOISE_SD, "ensemble": members}
    model = AR1GP.from_simulator(design, start, plant(start), **options)

    def belief(gains):
        posterior = model.posterior(torch.cat([gains, tensor([[1]])], dim=1))
        return posterior.mean.item(), posterior.variance.sqrt().item()

    for axis in (2, 3):
        for step in (-1.0, -0.5, 0.5, 1.0):
            gains = start + step * torch.eye(4, dtype=torch.float64)[axis]
            mean, sd = belief(gains)
            assert abs(plant(gains).item() - mean) < 3 * sd
            assert sd > 20 * belief(start)[1]
    harmful = start - torch.tensor([0, 0, 1, 1])
    assert ratio(plant, harmful, start) > 3
    acqf = SafeSlopeLCB(model, SafeState.initial(grid, start, threshold))
    assert not acqf.state.is_safe(harmful)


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


@functools.cache
def tuned_from_data(estimate, seed):
    model = estimate(np.random.default_rng(seed))
    design = LQRObjective(model.A, model.B, z0=Z0, horizon=20)
    return run_safely(paper_plant(), model.ensemble(design), PAPER_GRID, [1.1, -1.1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimate", [from_a_log, from_snapshots])
def test_logged_data_are_enough_to_tune(estimate, seed):
    gains = recommended(tuned_from_data(estimate, seed))
    assert paper_plant()(gains).item() < PAPER_OPTIMUM + 0.05


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimate", [from_a_log, from_snapshots])
def test_the_optimum_is_not_called_a_stall(estimate, seed):
    assert tuned_from_data(estimate, seed).status in ("searching", "converged")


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
    gains = tune_safely(plant, ensemble, grid, start, allowance=1.5)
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
    gains = tune_safely(plant, LQREnsemble(members), grid, start)
    costs = plant(grid.points)
    assert costs.max() > plant(start) + np.log(3)
    assert plant(gains) < costs.min() + 0.05 < plant(start) - 0.3
    assert model(1.4).peak_input(gains) > env.action_space.high.item()

"""The loop around `AR1GP.from_simulator`, with nothing but its defaults, on awkward plants."""

import math
import warnings

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf_discrete

from botorch_safeslope import (
    AR1GP,
    Grid,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafeUCB,
    SimulatorPrior,
)
from botorch_safeslope.control import LQRObjective
from tests.support import tensor

COST = {"dt": 0.05, "Q": [100, 1], "R": 0.01, "z0": [[0.1, 0], [0, 1]], "horizon": 60}
DESIGN = LQRObjective.from_continuous([[-12, 0.8], [-0.03, -1.6]], [0, 1.5], **COST)
MOTOR = LQRObjective.from_continuous([[-10, 1], [-0.02, -2]], [0, 2], **COST)
GAINS = Grid.linspace([[-5, 0], [45, 25]], 26)


def loop(design, plant, grid, X, h, steps, rule=SafeSlope):
    """Return the trials and the last acquisition."""
    prior = SimulatorPrior(design)
    state = SafeState.initial(grid, X, h)
    for _ in range(steps):
        model = AR1GP.from_simulator(prior, X, plant(X), grid=grid, threshold=h, noise_sd=0.01)
        acqf = rule(model, state)
        x, _ = optimize_acqf_discrete(acqf, 1, acqf.choices)
        X = torch.cat([X, x])
        state = acqf.state
    return X, acqf


def late_motor(delay):
    """The log cost of the motor, whose input arrives so many samples late."""

    def plant(K):
        z = tensor(COST["z0"])[:, None].expand(-1, len(K), -1)
        sent = [torch.zeros_like(z[..., :1])] * delay
        total = 0.0
        for _ in range(COST["horizon"]):
            sent.append(-(K * z).sum(dim=-1, keepdim=True))
            total = total + z**2 @ tensor(COST["Q"]) + COST["R"] * sent[-1][..., 0] ** 2
            z = z @ MOTOR.A.T + sent.pop(0) @ MOTOR.B.T
        return total.mean(dim=0).log()[:, None]

    return plant


@pytest.mark.parametrize("rule", [SafeSlope, SafeSlopeLCB])
@pytest.mark.parametrize("delay", [1, 2])
def test_a_plant_that_is_late_is_tuned_without_an_unsafe_trial(delay, rule):
    plant = late_motor(delay)
    seed = tensor([[1, 1]])
    h = plant(seed).item() + math.log(2)
    X, acqf = loop(DESIGN, plant, GAINS, seed, h, 30, rule)
    assert plant(X).max() <= h
    best = plant(GAINS.points).min()
    assert plant(acqf.recommendation) - best < 0.25 * (plant(seed) - best)


@pytest.mark.parametrize(("gain", "is_steep"), [([11.9, 2.5], False), ([25, 1.4], True)])
def test_the_users_own_gain_is_the_seed_where_the_nearest_grid_point_is_unstable(gain, is_steep):
    warnings.filterwarnings("ignore", "The search stands still")  # So coarse a grid may hold it.
    cost = {"dt": 0.02, "z0": [0.1, 0], "horizon": 200, "R": 0.01}
    design = LQRObjective.from_continuous([[0, 1], [9.5, -0.1]], [0, 1.05], **cost)
    plant = LQRObjective.from_continuous([[0, 1], [9.8, 0]], [0, 1], **cost)
    grid = Grid.linspace([[0, 0], [64, 24]], 9)
    seed = tensor([gain])
    assert plant.is_stable(torch.cat([seed, grid.nearest(seed)])).tolist() == [True, False]
    h = plant(seed).item() + math.log(2)
    X, acqf = loop(design, plant, grid, seed, h, 8)
    assert torch.equal(acqf.state.seeds, seed)
    assert plant(X).max() <= h
    if is_steep:
        assert plant(acqf.recommendation) < plant(seed) - 1


@pytest.mark.parametrize("rule", [SafeSlope, SafeSlopeLCB])
def test_a_steep_way_down_is_taken(rule):
    def slide(X):
        return 3 * torch.exp(-3 * X) + 0.1 * (X - 1.5) ** 2

    X, acqf = loop(slide, slide, Grid.linspace([[0], [2]], 11), tensor([[0]]), 3.9, 10, rule)
    assert slide(X).max() <= 3.9
    assert slide(acqf.recommendation) < 0.1


LINE = Grid.linspace([[0], [2]], 41)
TRIED = tensor([[0.2], [0.37], [0.6]])


def valley(X):
    return (X - 1.5) ** 2 - 3


def on_the_line(X=TRIED, Y=None, sign=1):
    Y = valley(X) if Y is None else Y
    options = {"grid": LINE, "threshold": 0, "noise_sd": 0.01, "maximize": sign < 0}
    return AR1GP.from_simulator(lambda X: sign * valley(X), X, sign * Y, **options)


@pytest.mark.parametrize("rule", [SafeSlope, SafeSlopeLCB, SafeUCB])
@pytest.mark.parametrize("reading", [0.05, 5.0, math.inf])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_unsafe_reading_takes_its_point_and_all_beyond_it_out(rule, reading, sign):
    state = SafeState.initial(LINE, TRIED[:1], 0, maximize=sign < 0)
    state = rule(on_the_line(sign=sign), state).state
    assert state.is_safe([[0.75], [0.8], [0.85]]).all()
    X = torch.cat([TRIED, tensor([[0.75]])])
    Y = torch.cat([valley(TRIED), tensor([[reading]])])
    safe = rule(on_the_line(X, Y, sign), state).state.safe_points
    assert safe.max() < (0.6 + 0.75) / 2  # Nothing is nearer to it than to a safe reading.


@pytest.mark.parametrize("reading", [2.0, math.inf])
def test_behind_a_wall_that_the_simulator_lacks_the_first_unsafe_trial_is_the_last(reading):
    def walled(X):
        return torch.where(X > 0.92, reading, valley(X))

    X, acqf = loop(valley, walled, LINE, TRIED[:1], 0, 15)
    assert (walled(X) > 0).sum() == 1
    assert walled(acqf.recommendation) < walled(TRIED[:1])


def test_readings_off_the_grid_are_fitted_and_d_columns_are_the_plant():
    readings = valley(TRIED) + 0.2 * TRIED
    model = on_the_line(Y=readings)
    posterior = model.posterior(TRIED)
    np.testing.assert_allclose(posterior.mean, readings, atol=0.02)
    plant = model.posterior(torch.nn.functional.pad(TRIED, (0, 1), value=1))
    assert torch.equal(posterior.mean, plant.mean)
    assert torch.equal(posterior.variance, plant.variance)


def test_botorchs_acquisitions_take_the_model_as_it_is():
    torch.manual_seed(0)
    model = on_the_line()
    negated = ScalarizedPosteriorTransform(tensor([-1.0]))
    for acqf in (
        LogExpectedImprovement(model, valley(TRIED).min(), maximize=False),
        qLogNoisyExpectedImprovement(model, TRIED, posterior_transform=negated),
    ):
        assert optimize_acqf_discrete(acqf, 1, LINE.points)[0].item() == pytest.approx(1.5, abs=0.5)


@pytest.mark.parametrize("design", [DESIGN, lambda X: DESIGN(X) + 0 * X[:, :1]])
def test_another_default_device_changes_nothing(design):
    seed = tensor([[1, 1]])
    h = MOTOR(seed).item() + math.log(2)
    expected, _ = loop(design, MOTOR, GAINS, seed, h, 2)
    with torch.device("meta"):
        found, acqf = loop(design, MOTOR, GAINS, seed, h, 2)
        mean = acqf.model.posterior(found[:2]).mean
    assert torch.equal(found, expected)
    np.testing.assert_allclose(mean, MOTOR(found[:2]), atol=0.02)

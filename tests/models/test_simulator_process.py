"""The prior of the plant in `AR1GP.from_simulator`, against the formula of docs/method.md."""

import numpy as np
import pytest
import torch

from botorch_safeslope import AR1GP, Grid, SafeSlopeLCB, SafeState, SimulatorPrior, optimize_safe
from botorch_safeslope.models.gridded import simulator_process
from tests.support import PAPER_GRID, PAPER_OPTIMUM, PAPER_SEEDS, paper_design, paper_plant, tensor

PLANE = Grid.linspace([[0.0, 0.0], [1.0, 1.0]], 21)
X = tensor([[0.2, 0.3], [0.4, 0.4], [0.5, 0.7]])


def bowl(X):
    return 4 * ((X - tensor([0.6, 0.5])) ** 2).sum(-1) - 1.5


def bowls(size=40):
    centres = np.random.default_rng(0).normal((0.55, 0.5), 0.05, (size, 2))
    return lambda X: 4 * ((X.numpy() - centres[:, None]) ** 2).sum(-1) - 1.5


def model(points=X, values=None, ensemble=None, floor=None, threshold=3.0):
    values = bowl(points) if values is None else values
    prior = SimulatorPrior(bowl, ensemble, floor=floor)
    return AR1GP.from_simulator(
        prior, points, values, grid=PLANE, noise_sd=1e-4, threshold=threshold
    )


def of_plant(points):
    return torch.cat([points, torch.ones_like(points[:, :1])], dim=1)


@pytest.fixture
def no_copies(monkeypatch):
    """Leave a small ensemble as it is, so that a test knows all the members."""
    monkeypatch.setattr(simulator_process, "MEMBERS", 0)


@pytest.mark.usefixtures("no_copies")
def test_the_posterior_follows_the_documented_formula():
    gp = model(ensemble=bowls(9), floor=0.05)
    points = torch.cat([X, tensor([[0.33, 0.61], [1, 0]])])
    values = np.vstack([bowl(points), bowls(9)(points)])
    mean = values.mean(axis=0)
    deviations = values - mean
    scale = np.sqrt(gp.mean_module.prior.process.offset)
    steps = (points[:, None] - X).abs().numpy()
    nearest = np.linalg.norm(steps, axis=2).argmin(axis=1)
    amplitude = 0.3 * np.sqrt(np.pi / 2) * np.abs(deviations).mean(axis=0)
    # Three readings allow a step of 0.08 beyond one grid step.
    beyond = np.linalg.norm((steps[range(5), nearest] - 0.05).clip(0), axis=1) - 0.08
    rises = (values[:, :, None] - values[:, None, :3]).clip(0)
    least_rise = np.sqrt((rises**2).mean(axis=0)).min(axis=1)
    g = np.hypot(0.45 * least_rise, scale * (10 * beyond).clip(0, 1))
    r = np.sqrt(5) * torch.cdist(points, points).numpy() / 0.25
    local = np.outer(amplitude, amplitude) + np.outer(g, g) + 0.05**2
    local *= (1 + r + r**2 / 3) * np.exp(-r)
    K = deviations.T @ deviations / 10 + local + scale**2
    gain = np.linalg.solve(K[:3, :3] + 1e-8 * np.eye(3), K[:3, 3:]).T
    posterior = gp.posterior(of_plant(points[3:]))
    expected = mean[3:] + gain @ (bowl(X).numpy() - mean[:3])
    np.testing.assert_allclose(posterior.mean.detach()[:, 0], expected, atol=1e-6)
    covariance = posterior.distribution.covariance_matrix.detach()
    np.testing.assert_allclose(covariance, K[3:, 3:] - gain @ K[:3, 3:], atol=1e-6)


def test_the_error_grows_along_an_axis_that_the_simulator_ignores():
    def trough(points):
        return 4 * (points[:, 0] - 0.6) ** 2 - 1.5

    gp = AR1GP.from_simulator(trough, X[:1], trough(X[:1]), grid=PLANE, noise_sd=0, threshold=3.0)
    process = gp.mean_module.prior.process
    at_seed, one_step_on = process.variance(process.features(np.array([[0.2, 0.3], [0.2, 0.35]])))
    scale = np.sqrt(process.offset)
    assert one_step_on - at_seed == pytest.approx((2 * scale * 0.05) ** 2)


@pytest.mark.usefixtures("no_copies")
@pytest.mark.parametrize(("miss", "floor"), [(0.0, 0.05), (0.12, 0.13), (-0.12, 0.13)])
def test_the_members_miss_of_the_first_reading_adds_to_the_floor(miss, floor):
    simulated = np.append(bowls(9)(X[:1]), bowl(X[:1]))
    reading = (simulated.max() if miss > 0 else simulated.min()) + miss
    gp = model(X[:1], [reading], bowls(9), floor=0.05)
    assert gp.mean_module.prior.process.floor == pytest.approx(floor**2)


def test_a_large_miss_counts_up_to_a_share_of_the_scale():
    process = model(values=bowl(X) - 100, threshold=-97).mean_module.prior.process
    assert process.floor == pytest.approx((0.03**2 + 0.3**2) * process.offset)


@pytest.mark.parametrize("offset", [0.3, -100.0])
@pytest.mark.parametrize("ensemble", [None, bowls()])
def test_a_constant_offset_is_learned(offset, ensemble):
    points = PLANE.points[::40]
    gp = model(points, bowl(points) + offset, ensemble, threshold=3 + offset)
    far = X[1:2]
    assert gp.posterior(of_plant(far)).mean.item() == pytest.approx(
        bowl(far).item() + offset, abs=0.05
    )


def test_asking_for_a_gradient_fails_clearly():
    x = of_plant(tensor([[0.45, 0.45]])).requires_grad_()
    with pytest.raises(RuntimeError, match="no gradient in X"):
        model().posterior(x).mean.sum().backward()


def test_a_plugin_loop_on_a_simulator_prior_is_clean_and_solved():
    prior = SimulatorPrior(paper_design(), paper_design().perturbed(0.05, size=64))
    plant = paper_plant()
    points = PAPER_SEEDS
    state = SafeState.initial(PAPER_GRID, points, 0.0)
    for _ in range(8):
        gp = AR1GP.from_simulator(
            prior, points, plant(points), grid=PAPER_GRID, noise_sd=0.01, threshold=0.0
        )
        acqf = SafeSlopeLCB(gp, state)
        points = torch.cat([points, optimize_safe(acqf)[0]])
        state = acqf.state
    assert plant(points).max() <= 0
    assert plant(acqf.recommendation).item() < PAPER_OPTIMUM + 0.05

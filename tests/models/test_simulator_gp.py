import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_safeslope import (
    AR1GP,
    SafeSlopeLCB,
    SafeState,
    SimulatorGP,
    SimulatorPrior,
    optimize_safe,
)
from tests.support import PAPER_GRID, PAPER_OPTIMUM, PAPER_SEEDS, paper_design, paper_plant, tensor
from tests.tuning.support import PLANE, bowl, bowls

X = tensor([[0.2, 0.3], [0.4, 0.4], [0.5, 0.7]])


def model(points=X, values=None, ensemble=None, **options):
    values = bowl(points) if values is None else values
    options = {"grid": PLANE, "noise_sd": 1e-4, "threshold": 3.0, **options}
    return SimulatorGP(points, values, bowl, ensemble, **options)


def test_the_posterior_follows_the_documented_formula():
    gp, points = (
        model(ensemble=bowls(9), floor=0.05),
        torch.cat([X, tensor([[0.33, 0.61], [1, 0]])]),
    )
    values = np.vstack([bowl(points), bowls(9)(points)])
    mean, deviations = values.mean(axis=0), values - values.mean(axis=0)
    amplitude = 0.3 * np.sqrt(np.pi / 2) * np.abs(deviations).mean(axis=0)
    # Three readings allow a step of 0.08 beyond one grid step. The scale is the offset's sd.
    scale, steps = np.sqrt(gp.covar_module.process.offset), (points[:, None] - X).abs().numpy()
    nearest = np.linalg.norm(steps, axis=2).argmin(axis=1)
    beyond = np.linalg.norm((steps[range(5), nearest] - 0.05).clip(0), axis=1) - 0.08
    rises = (values[:, :, None] - values[:, None, :3]).clip(0)
    g = np.hypot(
        0.45 * np.sqrt((rises**2).mean(axis=0)).min(axis=1), scale * (10 * beyond).clip(0, 1)
    )
    r = np.sqrt(5) * torch.cdist(points, points).numpy() / 0.25
    local = np.outer(amplitude, amplitude) + np.outer(g, g) + 0.05**2
    local *= (1 + r + r**2 / 3) * np.exp(-r)
    K = deviations.T @ deviations / 10 + local + gp.covar_module.process.offset
    gain = np.linalg.solve(K[:3, :3] + 1e-8 * np.eye(3), K[:3, 3:]).T
    posterior = gp.posterior(points[3:])
    expected = mean[3:] + gain @ (bowl(X).numpy() - mean[:3])
    np.testing.assert_allclose(posterior.mean.detach()[:, 0], expected, atol=1e-6)
    covariance = posterior.distribution.covariance_matrix.detach()
    np.testing.assert_allclose(covariance, K[3:, 3:] - gain @ K[:3, 3:], atol=1e-6)


@pytest.mark.parametrize(("miss", "floor"), [(0.0, 0.05), (0.12, 0.13), (-0.12, 0.13)])
def test_the_members_miss_of_the_first_reading_adds_to_the_floor(miss, floor):
    simulated = np.append(bowls(9)(X[:1]), bowl(X[:1]))
    reading = (simulated.max() if miss > 0 else simulated.min()) + miss
    gp = model(X[:1], [reading], bowls(9), floor=0.05)
    assert gp.covar_module.process.floor == pytest.approx(floor**2)


def test_a_large_miss_counts_up_to_a_share_of_the_scale():
    process = model(values=bowl(X) - 100, threshold=-97).covar_module.process
    assert process.floor == pytest.approx((0.03**2 + 0.3**2) * process.offset)


@pytest.mark.parametrize("offset", [0.3, -100.0])
@pytest.mark.parametrize("ensemble", [None, bowls()])
def test_a_constant_offset_is_learned(offset, ensemble):
    points = PLANE.points[::40]
    gp, far = model(points, bowl(points) + offset, ensemble, threshold=3 + offset), X[1:2]
    assert gp.posterior(far).mean.item() == pytest.approx(bowl(far).item() + offset, abs=0.05)


def test_without_an_ensemble_it_is_the_top_level_of_the_ar1_model():
    options = {"grid": PLANE, "noise_sd": 1e-4, "threshold": 3.0}
    top = AR1GP.from_simulator(bowl, X, bowl(X), **options).posterior([[0.45, 0.45, 1], [1, 0, 1]])
    own = model().posterior(tensor([[0.45, 0.45], [1, 0]]))
    torch.testing.assert_close((own.mean, own.variance), (top.mean, top.variance))


def test_botorch_acquisitions_batches_and_fantasies_work():
    gp = model(ensemble=bowls())
    assert isinstance(gp, SingleTaskGP)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    ei = LogExpectedImprovement(gp, best_f=bowl(X).min(), maximize=False)
    near = PLANE.points[torch.cdist(PLANE.points, X).amin(dim=1) < 0.15]  # Within the step limit.
    assert bowl(optimize_acqf_discrete(ei, 1, near)[0]) < bowl(near).min() + 0.05
    assert qLogNoisyExpectedImprovement(gp, X)(PLANE.points[:8].reshape(4, 2, 2)).isfinite().all()
    new = tensor([[0.8, 0.8]])
    conditioned = gp.condition_on_observations(new, tensor([[-1.0]])).posterior(new)
    assert conditioned.mean.item() == pytest.approx(-1.0, abs=1e-4)
    assert conditioned.variance.item() == pytest.approx(1e-8, rel=0.01)
    assert gp.fantasize(new, SobolQMCNormalSampler(torch.Size([3]))).posterior(X).mean.shape[0] == 3
    with pytest.raises(RuntimeError, match="no gradient in X"):
        optimize_acqf(ei, PLANE.bounds, q=1, num_restarts=1, raw_samples=4)


def test_a_plugin_loop_on_a_simulator_prior_is_clean_and_solved():
    prior = SimulatorPrior(paper_design(), paper_design().perturbed(0.05, size=64))
    plant, points = paper_plant(), PAPER_SEEDS
    state = SafeState.initial(PAPER_GRID, points, 0.0)
    for _ in range(8):
        gp = prior.build_model(points, plant(points), grid=PAPER_GRID, noise_sd=0.01, threshold=0.0)
        acqf = SafeSlopeLCB(gp, state)
        points, state = torch.cat([points, optimize_safe(acqf)[0]]), acqf.state
    assert plant(points).max() <= 0
    assert plant(acqf.recommendation).item() < PAPER_OPTIMUM + 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": X[:0]}, "train_X is empty"),
        ({"values": [1.0, np.nan, 2.0]}, "train_Y contains NaN"),
        ({"noise_sd": -1}, "noise_sd"),
        ({"grid": PLANE.bounds}, "grid must be a Grid"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(**options)

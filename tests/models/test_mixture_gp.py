"""`guard.model` is a BoTorch model with the moments of the guard's mixture."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.optim import optimize_acqf

from botorch_safeslope import SafeGuard, optimize_safe
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.models.warp import Output
from tests.guard.support import BOUNDS, bowl, bowl_guard, point, position, readings

X, Y = readings()
QUERY = point([0.5, 0.5], [0.7, 0.4], [0.1, 0.9])
TABLE = torch.cat([100 - 7 * Y, position(X)[:, :1]], dim=1)


def surrogate(output, values):
    return Surrogate({"y": output}, Data(position(X).numpy(), {"y": values[:, 0].numpy()}))


def test_it_has_the_mixtures_moments_in_the_users_units():
    guard = SafeGuard(X, TABLE[:, :1], BOUNDS, upper=100)
    assert isinstance(guard.model, Model)
    expected = surrogate(Output([(1, 100)]), TABLE).predict(position(QUERY).numpy()).outputs["y"]
    factor = float(100 - TABLE[:, 0].min())
    posterior = guard.model.posterior(QUERY)
    np.testing.assert_allclose(posterior.mean[:, 0], 100 + factor * expected.mean)
    np.testing.assert_allclose(posterior.variance[:, 0].sqrt(), factor * expected.sd, rtol=1e-5)
    torch.testing.assert_close(guard.model.posterior(X).mean, TABLE[:, :1], atol=0.05, rtol=0)


def test_the_joint_posterior_is_that_of_a_dense_gp_in_each_sample():
    model = bowl_guard(noise=0.05).model
    (mixture,) = surrogate(Output([(-1, 0)], noise=0.05), Y).outputs["y"].mixtures
    factor = float(Y.max())
    both = position(torch.cat([X, QUERY]))
    first, second, n, values = 0, 0, len(X), Y / factor
    for lengthscales, amplitude, rough, _, _, bend, _ in zip(*mixture.hyperparameters, strict=True):
        root = 5**0.5 * ((both[:, None] - both) / torch.from_numpy(lengthscales)).norm(dim=-1)
        K = amplitude**2 * (1 + rough**2 + root + root**2 / 3) * (-root).exp()
        noise = torch.diag((0.05 / factor / (1 + bend * values[:, 0])) ** 2)
        gain = torch.linalg.solve(K[:n, :n] + noise, K[:n, n:]).T
        z = gain @ (1 + bend * values).log() / bend
        mean, slopes = factor * (bend * z).expm1() / bend, factor * (bend * z).exp()
        first += mean / len(mixture.chol_inv)
        covariance = slopes * (K[n:, n:] - gain @ K[:n, n:]) * slopes.T
        second += (covariance + mean @ mean.T) / len(mixture.chol_inv)
    posterior = model.posterior(QUERY)
    torch.testing.assert_close(posterior.mean, first, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(
        posterior.covariance_matrix, second - first @ first.T, rtol=1e-4, atol=1e-6
    )
    noisy = model.posterior(QUERY, observation_noise=True).variance
    torch.testing.assert_close(noisy, posterior.variance + 0.05**2)


def test_batches_outputs_transforms_and_float32():
    model = SafeGuard(X.float(), TABLE.float(), BOUNDS, upper=[100, None]).model
    batches = torch.stack([QUERY, QUERY.flip(0), QUERY[[0, 0, 0]]]).float()
    posterior = model.posterior(batches)
    assert (model.num_outputs, posterior.mean.shape) == (2, (3, 3, 2))
    assert posterior.rsample(torch.Size([5])).dtype == torch.float32
    torch.testing.assert_close(posterior.mean[0], posterior.mean[1].flip(0))
    assert posterior.mean[0, 0].tolist() == pytest.approx([93, 0.5], abs=0.03)
    second = model.posterior(batches, output_indices=[1], observation_noise=torch.ones(3, 1))
    torch.testing.assert_close(second.variance, posterior.variance[..., 1:] + 1)
    torch.testing.assert_close(model.subset_output([1]).posterior(batches).mean, second.mean)
    summed = ScalarizedPosteriorTransform(torch.ones(2))
    total = model.posterior(batches, posterior_transform=summed).mean
    torch.testing.assert_close(total, posterior.mean.sum(dim=-1, keepdim=True))


def test_its_gradients_are_right_even_at_a_measured_point():
    model = bowl_guard().model

    def moments(points):
        posterior = model.posterior(points)
        return posterior.mean, posterior.covariance_matrix

    assert torch.autograd.gradcheck(moments, torch.cat([QUERY[1:2], X[:1]]).requires_grad_())


def test_conditioning_returns_the_model_of_a_guard_with_those_readings():
    model = bowl_guard().model
    before = model.posterior(QUERY).variance
    after = model.condition_on_observations(QUERY[1:2], bowl(QUERY[1:2])).posterior(QUERY)
    longer = torch.cat([X, QUERY[1:2]])
    expected = SafeGuard(longer, bowl(longer), BOUNDS, lower=0).model.posterior(QUERY)
    torch.testing.assert_close(after.mean, expected.mean)
    assert after.variance[1] < before[1] / 10
    assert torch.equal(model.posterior(QUERY).variance, before)
    with pytest.raises(ValueError, match=r"^Y must have a row for each"):
        model.condition_on_observations(QUERY, Y)


def test_botorchs_acquisitions_and_optimiser_accept_it():
    torch.manual_seed(0)
    guard = bowl_guard()
    acqf = LogExpectedImprovement(guard.model, Y.max())
    start = {"num_restarts": 1, "batch_initial_conditions": point([0.52, 0.52])[None]}
    x, _ = optimize_acqf(acqf, point([0.4, 0.4], [0.6, 0.6]), q=1, **start)
    assert (position(x) - 0.5).abs().max() < 0.01
    batch, value = optimize_safe(qLogNoisyExpectedImprovement(guard.model, X), q=2, guard=guard)
    assert bowl(batch).max() > 0.99
    assert value.isfinite()


def test_a_transform_gets_the_points_and_a_noisy_reading_counts_for_less():
    X = torch.tensor([[0.2], [0.4], [0.6]], dtype=torch.float64)
    model, x = SafeGuard(X, 1 + X, [[0], [1]], lower=0).model, X[:1] + 0.7
    assert model.posterior(x, posterior_transform=lambda posterior, X=None: X) is x
    exact, noisy = (
        model.condition_on_observations(x, x + 2, noise=0 * x + variance).posterior(x).mean
        for variance in (1e-8, 100)
    )
    assert float(exact) == pytest.approx(2.9, abs=0.01)
    # The reading sets the scale, and the settings are sampled again, so it does move a little.
    before = float(model.posterior(x).mean)
    assert abs(float(noisy) - before) < 0.15 * (float(exact) - before)

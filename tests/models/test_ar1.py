import io
import warnings
from copy import deepcopy

import numpy as np
import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, qKnowledgeGradient
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.noise import ExactNoiseLikelihood

pytestmark = pytest.mark.filterwarnings("error::gpytorch.utils.warnings.NumericalWarning")

SCALES = [(4.0, 0.7), (0.3, 0.4), (0.1, 0.9)]  # variance and lengthscale of each level
RHO = [1.3, -0.7]
NOISE = np.array([1e-8, 1e-3, 1e-4])


def matern(variance, lengthscale):
    kernel = ScaleKernel(MaternKernel()).double()
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def draw(n, seed, batch=()):
    rng = np.random.default_rng(seed)
    X = np.concatenate([rng.random((*batch, n, 2)), rng.integers(3, size=(*batch, n, 1))], -1)
    return torch.tensor(X), torch.tensor(np.sin(3 * X.sum(-1, keepdims=True)))


def build(X, Y, **options):
    defaults = {"noise": NOISE, "kernels": [matern(*s) for s in SCALES], "rho": RHO}
    return AR1GP(X, Y, **{**defaults, **options})


def prior(A, B, rho=RHO, scales=SCALES):
    total = np.zeros((len(A), len(B)))
    for j, (variance, lengthscale) in enumerate(scales):
        r = 5**0.5 * cdist(A[:, :-1], B[:, :-1]) / lengthscale
        a, b = ([np.prod(rho[j : int(k)]) * (k >= j) for k in P[:, -1].tolist()] for P in (A, B))
        total += np.outer(a, b) * variance * (1 + r + r**2 / 3) * np.exp(-r)
    return total


def noise_of(X):
    return NOISE[X[:, -1].long().numpy()]


def dense(X, Y, T, noise=None, **options):
    K = prior(X, X, **options) + np.diag(noise_of(X) if noise is None else noise)
    gain = np.linalg.solve(K, prior(X, T, **options)).T
    return gain @ Y.numpy()[:, 0], prior(T, T, **options) - gain @ prior(X, T, **options)


def moments(model, T, **options):
    normal = model.posterior(T, **options).distribution
    return normal.mean.detach().numpy(), normal.covariance_matrix.detach().numpy()


def assert_same(got, wanted, atol=1e-8):
    for a, b in zip(got, wanted, strict=True):
        assert_allclose(a, b, rtol=0, atol=atol)


X, Y = draw(30, 0)
T, Y_T = draw(7, 1)


def test_posterior_equals_the_dense_formula():
    model = build(X, Y)
    assert isinstance(model, SingleTaskGP)
    assert model.num_levels == 3
    assert_same(moments(model, T), dense(X, Y, T))
    assert_allclose(model.covar_module(T, diag=True).detach(), np.diag(prior(T, T)))


def test_from_fidelities_takes_lists_and_arrays():
    rows = [X[:, -1] == level for level in range(3)]
    model = AR1GP.from_fidelities(
        [X[r, :-1].tolist() for r in rows],
        [Y[r, 0].numpy() for r in rows],
        noise=NOISE.tolist(),
        kernels=[matern(*s) for s in SCALES],
        rho=RHO,
    )
    assert_same(moments(model, T.tolist()), dense(X, Y, T))


def test_a_level_without_observations_follows_the_one_below():
    model = AR1GP.from_fidelities([[[0.0], [1.0]], []], [[3.0, 4.0], []], noise=0.0, rho=2.0)
    assert_same(moments(model, [[1.0, 1.0]]), ([8.0], [[1.0]]))
    assert not hasattr(model, "outcome_transform")


def test_means_are_carried_upwards():
    model = build(X, Y)
    model.mean_module.constants.data = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    far = [[99.0, 99.0, level] for level in range(3)]
    assert_allclose(moments(model, far)[0], [1, 3.3, 3 - 0.7 * 3.3])


@pytest.mark.parametrize("points", [T, X])
def test_observation_noise_goes_by_level(points):
    model = build(X, Y)
    added = moments(model, points, observation_noise=True)[1] - moments(model, points)[1]
    assert_allclose(added, np.diag(noise_of(points)), atol=1e-14)


def test_tiny_noise_is_honoured_also_on_conditioning():
    model = AR1GP.from_fidelities([[[0.0]], [[5.0]]], [[1.0], [2.0]], noise=[1e-9, 1e-4])
    assert moments(model, [[0.0, 0]])[1].item() == pytest.approx(1e-9, rel=1e-4)
    updated = model.condition_on_observations([[9.0, 0]], [0.5])
    assert moments(updated, [[9.0, 0]])[1].item() == pytest.approx(1e-9, rel=1e-4)


def test_exact_noise_likelihood_keeps_tiny_noise():
    noise = torch.full((len(X),), 1e-9, dtype=torch.float64)
    model = SingleTaskGP(X, Y, likelihood=ExactNoiseLikelihood(noise), outcome_transform=None)
    model.posterior(T)
    updated = model.condition_on_observations(T, Y_T, noise=torch.full_like(Y_T, 1e-10))
    assert updated.likelihood.noise.tolist() == [1e-9] * len(X) + [1e-10] * len(T)
    assert settings.min_fixed_noise.value(torch.float64) == 1e-6
    with pytest.raises(ValueError, match="noise"):
        ExactNoiseLikelihood(-noise)


@pytest.mark.parametrize("refactor", [False, True])
def test_conditioning_equals_rebuilding(refactor):
    model = build(X[:20], Y[:20])
    own = torch.full_like(Y[25:], 0.05)
    updated = model.condition_on_observations(X[20:25], Y[20:25])
    updated = updated.condition_on_observations(X[25:], Y[25:], noise=own)
    if refactor:
        updated.train()
    assert_same(moments(updated, T), dense(X, Y, T, np.r_[noise_of(X[:25]), own[:, 0].numpy()]))
    assert_same(moments(model, T), dense(X[:20], Y[:20], T))


def test_one_point_told_twenty_times():
    model, point = build(X, Y), torch.tensor([[0.5, 0.5, 0.0]], dtype=torch.float64)
    for _ in range(20):
        model = model.condition_on_observations(point, [1.0])
    mean, variance = moments(model, point)
    assert mean.item() == pytest.approx(1, abs=1e-5)
    assert variance.item() == pytest.approx(1e-8 / 20, rel=1e-3)


def test_fantasies_use_the_noise_of_their_level():
    fantasy = build(X, Y).fantasize(T, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasy.batch_shape == (4,)
    mean, covariance = moments(fantasy, T)
    for i in range(4):
        wanted = dense(torch.cat([X, T]), fantasy.train_targets[i, :, None].detach(), T)
        assert_same((mean[i], covariance[i]), wanted, atol=1e-9)


def test_knowledge_gradient_has_true_gradients():
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    gain = qKnowledgeGradient(build(X, Y), num_fantasies=2, sampler=sampler)
    at_top = FixedFeatureAcquisitionFunction(gain, d=3, columns=[2], values=[2.0])
    points = draw(3, 2, batch=(2,))[0][..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(at_top, points, atol=1e-4)


def test_solves_stay_exact_under_iterative_settings():
    points, values = draw(150, 3)
    with settings.fast_computations(True, True, True), settings.max_cholesky_size(0):
        model = build(points[:140], values[:140])
        got = moments(model.condition_on_observations(points[140:], values[140:]), T)
        assert settings.max_cholesky_size.value() == 0
    assert_same(got, dense(points, values, T), atol=1e-7)


def test_editing_hyperparameters_leaves_no_stale_cache():
    model = build(X, Y)
    model.posterior(T)
    model.rho = [0.1, 0.3]
    assert model.rho.tolist() == [0.1, 0.3]  # not rounded through float32
    assert_same(moments(model, T), dense(X, Y, T, rho=[0.1, 0.3]))
    model.covar_module.kernels[0].outputscale = torch.tensor(2.0, dtype=torch.float64)
    wanted = dense(X, Y, T, rho=[0.1, 0.3], scales=[(2.0, 0.7), *SCALES[1:]])
    assert_same(moments(model, T), wanted)


def test_float32_arguments_give_float64_results_and_stay_unchanged():
    kernel = ScaleKernel(MaternKernel())
    before = deepcopy(kernel.state_dict())
    model = build(X.float(), Y.float(), kernels=[kernel] * 3, noise=1e-3)
    assert model.posterior(T.float()).mean.dtype == torch.float64
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    torch.testing.assert_close(kernel.state_dict(), before)
    assert len({k.outputscale.item() for k in model.covar_module.kernels}) == 3


def test_marginal_likelihood_equals_scipy():
    model = build(X, Y)
    got = model.likelihood(model(X), X).log_prob(Y[:, 0]).item()
    normal = multivariate_normal(cov=prior(X, X) + np.diag(noise_of(X)))
    assert got == pytest.approx(normal.logpdf(Y[:, 0]))


def test_fit_gpytorch_mll_learns_rho_and_only_the_missing_noise():
    rng = np.random.default_rng(0)
    low, high = rng.random((25, 1)), rng.random((40, 1))
    values = [np.sin(8 * low), 2 * np.sin(8 * high) + 0.1 * rng.standard_normal((40, 1))]
    model = AR1GP.from_fidelities([low, high], values, noise=[1e-8, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.rho.item() == pytest.approx(2, abs=0.1)
    assert model.likelihood.noise[0] == 1e-8
    assert model.likelihood.noise[1].item() == pytest.approx(0.01, rel=0.5)


def test_state_dict_round_trip():
    model = AR1GP(X, Y, noise=[1e-8, None, 1e-4], rho=RHO)
    for parameter in model.parameters():
        parameter.data += 0.1
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh = AR1GP(X, Y, noise=[1e-8, None, 1e-4])
    fresh.posterior(T)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    assert_same(moments(fresh, T), moments(model, T))


def test_a_deep_copy_is_independent():
    model = build(X, Y)
    model.mean_module.constants.data += 1
    before, copy = moments(model, T), deepcopy(model)
    model.rho = 5.0
    assert_same(moments(copy, T), before)


def test_batches_equal_single_models():
    points, values = draw(12, 4, batch=(2,))
    rhos = [RHO, [0.5, 2.0]]
    model = build(points[:, :10], values[:, :10], rho=rhos)
    model = model.condition_on_observations(points[:, 10:], values[:, 10:])
    mean, covariance = moments(model, T.expand(5, 1, -1, -1))
    for i, rho in enumerate(rhos):
        assert_same((mean[3, i], covariance[3, i]), dense(points[i], values[i], T, rho=rho))


def test_a_batched_kernel_can_be_indexed():
    points, values = draw(12, 4, batch=(2,))
    kernel = AR1GP(points, values, rho=[RHO, [0.5, 2.0]]).covar_module
    for inputs, index in ((points, 1), (points.expand(3, -1, -1, -1), (2, 1))):
        wanted = prior(points[1], points[1], rho=[0.5, 2.0], scales=[(1, 1)] * 3)
        assert_allclose(kernel(inputs)[index].to_dense().detach(), wanted, atol=1e-10)


def test_normalize_equals_the_plain_model():
    stretch = torch.tensor([10.0, 10.0, 1.0])
    transform = Normalize(3, indices=[0, 1], bounds=torch.tensor([[0.0, 0.0], [10.0, 10.0]]))
    model = build(X[:20] * stretch, Y[:20], input_transform=transform)
    model = model.condition_on_observations(X[20:] * stretch, Y[20:])
    assert_same(moments(model, T * stretch), dense(X, Y, T))


@pytest.mark.parametrize("by_row", [False, True])
def test_noise_is_in_the_units_of_the_data_under_standardize(by_row):
    options = {"noise": None, "train_Yvar": noise_of(X)} if by_row else {}
    model = build(X, 100 * Y, outcome_transform=Standardize(1), **options)
    model.load_state_dict(model.state_dict())
    shift, sd = 100 * Y.mean().item(), 100 * Y.std().item()
    mean, covariance = dense(X, (100 * Y - shift) / sd, T, noise_of(X) / sd**2)
    wanted = shift + sd * mean, sd**2 * covariance + np.diag(noise_of(T))
    assert_same(moments(model, T, observation_noise=True), wanted, atol=1e-6)


def test_set_train_data_keeps_the_noise_by_level():
    model = build(X[:10], Y[:10])
    model.set_train_data(X, Y[:, 0], strict=False)
    assert_same(moments(model, T), dense(X, Y, T))


def test_ordinary_use_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert build(X, 50 * Y).condition_on_observations(T, Y_T).posterior(T).mean.shape == (7, 1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: AR1GP(X + 0.5, Y), ValueError, "last column of train_X"),
        (lambda: AR1GP(X, Y, num_levels=2), ValueError, "from 0 to 1"),
        (lambda: AR1GP(X[:, :1], Y), ValueError, "train_X must have shape"),
        (lambda: AR1GP(X, Y.repeat(1, 2)), ValueError, "train_Y must have shape"),
        (lambda: AR1GP(X, Y * np.nan), ValueError, "train_Y contains NaN"),
        (lambda: AR1GP(X, Y, noise=[1, 1]), ValueError, "noise must have one entry"),
        (lambda: AR1GP(X, Y, noise=[1, -1, 1]), ValueError, r"noise\[1\]"),
        (lambda: AR1GP(X, Y, Y**2, noise=1), ValueError, "not both"),
        (lambda: AR1GP(X, Y, -(Y**2)), ValueError, "train_Yvar"),
        (lambda: AR1GP(X, Y, rho=[1, 2, 3]), ValueError, "rho must be"),
        (lambda: AR1GP(X, Y, rho=np.inf), ValueError, "rho contains"),
        (lambda: AR1GP(X, Y, kernels=RBFKernel()), TypeError, "kernels must be a list"),
        (lambda: AR1GP(X, Y, kernels=[RBFKernel()]), ValueError, "kernels must have"),
        (lambda: AR1GP(X, Y, kernels=["rbf"] * 3), TypeError, r"kernels\[0\]"),
        (lambda: AR1GP(X, Y, kernels=[RBFKernel(3)] * 3), ValueError, "level column"),
        (lambda: AR1GP(X, Y, input_transform=Normalize(3)), ValueError, r"indices=\[0, 1\]"),
        (lambda: AR1GP(np.zeros((20_001, 2)), np.zeros(20_001)), TooLargeError, "20,000"),
        (lambda: AR1GP.from_fidelities([X, X], [Y]), ValueError, "2 levels but Ys has 1"),
        (lambda: AR1GP.from_fidelities([X, X[:, :2]], [Y, Y]), ValueError, r"Xs\[1\]"),
        (lambda: AR1GP.from_fidelities([X, X], [Y, Y_T]), ValueError, r"Ys\[1\]"),
        (lambda: AR1GP.from_fidelities([[], []], [[], []]), ValueError, "no points"),
        (lambda: AR1GP.from_fidelities(X, Y), TypeError, "Xs must be a list"),
        (lambda: build(X, Y).posterior(T[:, :2]), ValueError, "level in the last column"),
        (lambda: build(X, Y).posterior([[0, 0, 3]]), ValueError, "from 0 to 2"),
        (lambda: build(X, Y).condition_on_observations(T, Y), ValueError, "Y must have"),
        (lambda: build(X, Y).condition_on_observations(T, Y_T / 0), ValueError, "Y contains"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()

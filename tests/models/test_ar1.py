import io
import json
import pickle
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, qKnowledgeGradient
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import (
    batch_cross_validation,
    efficient_loo_cv,
    gen_loo_cv_folds,
    loo_cv,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from botorch.utils.datasets import SupervisedDataset
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1 import AR1GP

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


def saved(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, **options)


def reloaded(model):
    fresh = from_data()
    fresh.rho = 3.0
    fresh.posterior(T)
    fresh.load_state_dict(saved(model.state_dict(), weights_only=True))
    return fresh


def from_data(rows=slice(None)):
    bounds = torch.tensor([[0.0, 0.0], [2.0, 2.0]])
    transform = Normalize(3, indices=[0, 1], bounds=bounds)
    return AR1GP(X[rows], Y[rows], noise=NOISE, rho=RHO, input_transform=transform)


def wanted(X=X, Y=Y, T=T, noise=None):
    """The posterior of `from_data`, whose lengthscales are 2 before its transform."""
    return dense(X, Y, T, noise, scales=[(1, 2)] * 3)


def copies(by):
    def check(model):
        copy = by(model)
        model.rho = 5.0
        assert_same(moments(copy, T), wanted())

    return check


def leaves_one_out(by, observation_noise):
    def check(model):
        posterior = by(model, observation_noise=observation_noise).posterior
        for i, rest in enumerate(~np.eye(len(X), dtype=bool)):
            mean, variance = wanted(X[rest], Y[rest], X[[i]])
            variance += observation_noise * noise_of(X)[i]
            assert_same((posterior.mean[i].item(), posterior.variance[i].item()), (mean, variance))

    return check


def fantasizes(noise):
    def check(model):
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        fantasy = model.fantasize(T, sampler, observation_noise=noise)
        variances = np.r_[noise_of(X), noise_of(T) if noise is None else noise[:, 0].numpy()]
        for *got, values in zip(*moments(fantasy, T), fantasy.train_targets, strict=True):
            expected = wanted(torch.cat([X, T]), values[:, None].detach(), T, variances)
            assert_same(got, expected, atol=1e-9)

    return check


def samples(by, nu=2.5):
    def check(model):
        for kernel in model.covar_module.kernels:
            kernel.base_kernel.nu = nu
        # Far points show the prior's paths, and measured ones the update and its noise.
        points = torch.cat([T + torch.tensor([5.0, 5.0, 0.0]), X[X[:, -1] == 0][:3]])
        mean, covariance = moments(model.train(), points)
        draws = by(model, torch.Size([1000]))(points).detach().numpy().reshape(1000, -1)
        sd = np.sqrt(covariance.diagonal())
        assert_allclose((draws.mean(0) - mean) / sd, 0, atol=0.15)
        assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.25)

    return check


def scales_the_posterior(model):
    transform = ScalarizedPosteriorTransform(torch.tensor([-2.0]).double(), offset=1.0)
    mean, covariance = wanted()
    assert_same(moments(model, T, posterior_transform=transform), (1 - 2 * mean, 4 * covariance))


def takes_float32(model):
    assert_same(moments(model, T.float()), wanted(T=T.float().double()))


def joins_a_list(model):
    both = ModelListGP(model, build(X[:20], Y[:20]))
    both.load_state_dict(both.state_dict())
    assert_allclose(both.posterior(T).mean[:, 0].detach(), wanted()[0], atol=1e-8)
    # BoTorch skips input transforms here, for any model.
    both = both.condition_on_observations([X[20:]] * 2, Y[20:].repeat(1, 2))
    assert_same(moments(both.models[1], T), dense(X, Y, T))


def is_built_from_a_dataset(model):
    names = {"feature_names": ["a", "b", "level"], "outcome_names": ["y"]}
    data = SupervisedDataset(X, Y, Yvar=torch.tensor(noise_of(X))[:, None], **names)
    built = AR1GP(**model.construct_inputs(data), rho=RHO, input_transform=model.input_transform)
    assert_same(moments(built, T), wanted())


def is_cross_validated_in_batches(model):
    line = torch.linspace(0, 1, 6, dtype=torch.float64)[:, None]
    folds = gen_loo_cv_folds(torch.cat([line, 0 * line], -1), 1e3 * (3 * line).sin())
    result = batch_cross_validation(type(model), ExactMarginalLogLikelihood, folds)
    errors = (result.posterior.mean - folds.test_Y).abs()
    assert errors.shape == (6, 1, 1)
    assert errors[1:-1].max() < 50
    assert (errors < 2 * result.posterior.variance.sqrt()).all()


OPERATIONS = {
    "deepcopy": copies(deepcopy),
    "pickle": copies(lambda model: pickle.loads(pickle.dumps(model))),
    "torch.save": copies(lambda model: saved(model, weights_only=False)),
    "state_dict": copies(reloaded),
    "subset_output": copies(lambda model: model.subset_output([0])),
    "loo_cv": leaves_one_out(loo_cv, True),
    "efficient_loo_cv": leaves_one_out(efficient_loo_cv, False),
    "fantasize": fantasizes(None),
    "fantasize with noise": fantasizes(torch.full_like(Y_T, 0.02)),
    "draw_matheron_paths": samples(draw_matheron_paths),
    "draw_matheron_paths of RBF": samples(draw_matheron_paths, np.inf),
    "get_matheron_path_model": samples(get_matheron_path_model),
    "posterior_transform": scales_the_posterior,
    "float32": takes_float32,
    "ModelListGP": joins_a_list,
    "construct_inputs": is_built_from_a_dataset,
    "batch_cross_validation": is_cross_validated_in_batches,
}


@pytest.mark.parametrize(
    ("name", "is_conditioned"),
    [(name, False) for name in OPERATIONS] + [(name, True) for name in list(OPERATIONS)[:-1]],
)
def test_it_does_what_a_single_task_gp_does(name, is_conditioned):
    torch.manual_seed(0)
    model = from_data(slice(20 if is_conditioned else None))
    if is_conditioned:
        model = model.condition_on_observations(X[20:], Y[20:])
    model.posterior(T)
    OPERATIONS[name](model)


def test_a_state_dict_of_the_first_release_loads():
    model = AR1GP.from_fidelities([[[0.0], [0.5], [1.0]], [[0.2], [0.8]]], [[1, 3, 2], [2, 4]])
    state = json.loads((Path(__file__).parents[1] / "data" / "ar1_state_v1.json").read_text())
    model.load_state_dict({key: torch.tensor(np.array(value)) for key, value in state.items()})
    assert_same(moments(model, [[0.4, 1]]), (3.315347866687702, 66.28496070418316))
    assert model.covar_module.is_fitted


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

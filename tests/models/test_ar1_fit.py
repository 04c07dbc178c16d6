from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize, Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1 import AR1GP
from botorch_safeslope.models.ar1 import fit as ar1_fit
from botorch_safeslope.models.ar1.evidence import _Quadratics
from botorch_safeslope.models.ar1.fit import fit_ar1
from tests.support import fixed_gp, matern

pytestmark = pytest.mark.filterwarnings("error::gpytorch.utils.warnings.NumericalWarning")

LINE = np.linspace(0, 1, 200)[:, None]
CHEAP, COSTLY = np.linspace(0, 1, 11)[:, None], np.array([[0.0], [0.4], [0.6], [1.0]])


def high(X):
    return (6 * X - 2) ** 2 * np.sin(12 * X - 4)


def low(X):
    return 0.5 * high(X) + 10 * (X - 0.5) - 5


def forrester(**options):
    return AR1GP.from_fidelities([CHEAP, COSTLY], [low(CHEAP), high(COSTLY)], **options)


def rbfs():
    return [ScaleKernel(RBFKernel())] * 2


def predict(model, X=LINE):
    posterior = model.posterior(np.c_[X, np.full(len(X), model.num_levels - 1)])
    variance = posterior.covariance_matrix.diagonal()[:, None]  # `.variance` has a floor of 1e-10
    return posterior.mean.detach().numpy(), variance.detach().sqrt().numpy()


def rmse(model, truth, X=LINE):
    return np.sqrt(np.mean((predict(model, X)[0] - truth) ** 2))


def by_botorch(model, **options):
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    assert not mll.training
    return model


def covariance(A, B, lengthscale, variance):
    r = 5**0.5 * cdist(A, B) / lengthscale
    return variance * (1 + r + r**2 / 3) * np.exp(-r)


@pytest.mark.parametrize("seed", range(3))
def test_forrester_with_defaults(seed):
    model = forrester()
    assert fit_ar1(model, seed=seed) is model
    assert model.rho.item() == pytest.approx(2, abs=0.05)
    assert rmse(model, high(LINE)) <= 0.06
    mean, sd = predict(model)
    assert np.mean(abs(mean - high(LINE)) <= 1.96 * sd) >= 0.9
    fresh = forrester()
    fresh.load_state_dict(model.state_dict())  # the chosen smoothness must travel too
    assert_allclose(predict(fresh), (mean, sd))


@pytest.mark.parametrize(
    ("axis", "cheap", "costly"), [(1e-4, 1e6, 1e6), (1e4, 1e-6, 1e-6), (1, 1e6, 1), (1, -1e-6, 1)]
)
def test_units_do_not_matter(axis, cheap, costly):
    Xs = [axis * (CHEAP + 50), axis * (COSTLY + 50)]
    model = AR1GP.from_fidelities(Xs, [cheap * (low(CHEAP) - 300), costly * (high(COSTLY) + 900)])
    fit_ar1(model, restarts=1)
    assert model.rho.item() * cheap / costly == pytest.approx(2, abs=0.05)
    assert rmse(model, costly * (high(LINE) + 900), axis * (LINE + 50)) <= 0.06 * costly


def test_fit_gpytorch_mll_covers_the_truth_in_any_units():
    model = AR1GP.from_fidelities([1e3 * CHEAP, 1e3 * COSTLY], [1e5 * low(CHEAP), high(COSTLY)])
    mean, sd = predict(by_botorch(model), 1e3 * LINE)
    assert 1e5 * model.rho.item() == pytest.approx(2, abs=0.05)
    assert np.mean(abs(mean - high(LINE)) <= 1.96 * sd) >= 0.9
    assert sd.max() < 0.1 * high(LINE).std()


def test_a_marginal_likelihood_has_the_priors_in_the_units_of_the_data():
    model = AR1GP.from_fidelities([10 * CHEAP, 10 * COSTLY], [low(CHEAP), high(COSTLY)], rho=0.5)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    (X,), y = model.train_inputs, model.train_targets
    sds = np.array([low(CHEAP).std(ddof=1), high(COSTLY).std(ddof=1)])

    def log_posterior(variances, lengths, rho):
        weights = np.where(X[:, 1] == 1, rho, 1), X[:, 1].numpy()
        terms = zip(weights, lengths, variances, strict=True)
        K = sum(np.outer(w, w) * covariance(X[:, :1], X[:, :1], *scales) for w, *scales in terms)
        return (
            multivariate_normal(cov=K + np.exp(-4) * np.eye(15)).logpdf(y)
            + norm(np.log([1, 0.1] * sds**2), 8).logpdf(np.log(variances)).sum()
            + norm(np.log(5), [3, np.hypot(3, 0.7)]).logpdf(np.log(lengths)).sum()
            + norm(0.5, 2 * sds[1] / sds[0]).logpdf(rho)
        )

    before = 15 * mll(model(X), y).item()
    model.covar_module.raw_rho.data.fill_(2.0)
    for kernel in model.covar_module.kernels:
        kernel.outputscale, kernel.base_kernel.lengthscale = 30.0, 2.0
    wanted = log_posterior([30, 30], [2, 2], 2.0) - log_posterior([1, 1], [1, 1], 0.5)
    assert 15 * mll(model(X), y).item() - before == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("fit", [by_botorch, partial(by_botorch, optimizer=fit_gpytorch_mll_scipy)])
@pytest.mark.parametrize("points", [[[0.3]], [[0.3], [0.31]], [[0.3]] * 4])
def test_one_or_two_points_leave_the_top_level_unsure(fit, points):
    X = np.array(points)
    model = fit(AR1GP.from_fidelities([CHEAP, X], [low(CHEAP), high(X)], noise=[1e-8, 1e-4]))
    mean, sd = predict(model)
    assert model.rho.item() == pytest.approx(1, abs=0.1)
    assert np.mean(abs(mean - high(LINE)) <= 3 * sd) >= 0.9


@pytest.mark.parametrize("points", [[0.3], [0.0, 1.0], [0.2, 0.8], [0.45, 0.55], [0.1, 0.3]])
@pytest.mark.parametrize("curvature", [4, -15])
def test_a_parabola_hidden_from_one_or_two_points_is_covered(points, curvature):
    def truth(X):
        return np.sin(8 * X) + curvature * (X - 0.5) ** 2

    cheap = np.linspace(0, 1, 40)[:, None]
    X = np.array(points)[:, None]
    model = AR1GP.from_fidelities([cheap, X], [np.sin(8 * cheap), truth(X)])
    mean, sd = predict(fit_ar1(model, restarts=1))
    assert np.mean(abs(mean - truth(LINE)) <= 1.96 * sd) >= 0.95
    assert_allclose(predict(model, X)[0], truth(X), atol=1e-3)  # not passed off as noise


def test_two_close_points_can_show_that_the_error_is_large():
    X = np.array([[0.5], [0.505]])
    model = AR1GP.from_fidelities([CHEAP, X], [low(CHEAP), low(X) + 2000 * X**2])
    mean, sd = predict(fit_ar1(model, restarts=1))
    assert np.mean(abs(mean - low(LINE) - 2000 * LINE**2) <= 1.96 * sd) >= 0.95


@pytest.mark.parametrize("counts", [(11, 0, 4), (11, 4, 0), (11, 2, 0)])
def test_an_empty_level_is_widened_only_if_no_rows_lie_above(counts):
    Xs = [np.linspace(0, 1, count)[:, None] for count in counts]
    model = AR1GP.from_fidelities(Xs, [low(X) for X in Xs])
    variance = fit_ar1(model, restarts=1).covar_module.kernels[counts.index(0)].outputscale
    share = variance.item() / low(CHEAP).var(ddof=1)
    if counts[-1]:
        assert share == pytest.approx(1)
    else:
        assert share > 100


def test_the_members_of_a_batch_are_fitted_in_their_own_units():
    X, Y = np.c_[CHEAP, np.zeros(11)], high(CHEAP)
    model = fit_ar1(AR1GP([X, X], [Y, 1e4 * Y]), restarts=1)
    small, large = model.covar_module.kernels[0].outputscale.sqrt().tolist()
    assert large / small == pytest.approx(1e4, rel=0.05)


def test_another_mean_is_left_to_the_optimiser_of_botorch():
    model = forrester(kernels=rbfs(), noise=1e-4)
    model.mean_module = ZeroMean()
    with pytest.raises(ValueError, match="ZeroMean"):
        fit_ar1(model)
    assert by_botorch(model).rho.item() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("built_inside", [False, True])
def test_fitting_in_inference_mode(built_inside):
    with torch.inference_mode(built_inside):
        model = forrester(kernels=rbfs(), input_transform=Normalize(2, indices=[0]))
    with torch.inference_mode():
        assert rmse(fit_ar1(model, restarts=1), high(LINE)) <= 0.06


def test_three_levels_that_share_no_point():
    rng = np.random.default_rng(0)
    Xs = [((np.arange(n) + rng.random(n)) / n)[:, None] for n in (16, 8, 4)]
    Ys = [0.5 * low(Xs[0]) + 3 * np.sin(3 * Xs[0]), low(Xs[1]), high(Xs[2])]
    model = fit_ar1(AR1GP.from_fidelities(Xs, Ys), restarts=2)
    assert_allclose(model.rho, [2, 2], atol=0.05)
    assert rmse(model, high(LINE)) <= 0.06


def test_rho_and_means_equal_generalised_least_squares():
    rng = np.random.default_rng(0)
    X = rng.random((30, 2))
    below = np.sin(5 * X).sum(1)
    above = 4 - 1.5 * below[:15] + 0.1 * np.cos(3 * X[:15, 0])
    kernels = [matern(0.5, 1.0).requires_grad_(False), matern(0.8, 0.01).requires_grad_(False)]
    model = AR1GP.from_fidelities([X, X[:15]], [below, above], noise=[1e-10, 1e-4], kernels=kernels)
    fit_ar1(model, restarts=1)

    def solve(K, columns, y):
        weighted = np.linalg.solve(K, columns).T
        return np.linalg.solve(weighted @ columns, weighted @ y)

    (mean,) = solve(covariance(X, X, 0.5, 1.0), np.ones((30, 1)), below)
    error = covariance(X[:15], X[:15], 0.8, 0.01) + 1e-4 * np.eye(15)
    offset, rho = solve(error, np.c_[np.ones(15), below[:15]], above)
    assert model.rho.item() == pytest.approx(rho, abs=1e-3)
    assert_allclose(model.mean_module.constants.detach(), [mean, offset], atol=1e-3)
    torch.testing.assert_close(model.covar_module.kernels[1].state_dict(), kernels[1].state_dict())
    assert model.likelihood.noise.tolist() == [1e-10, 1e-4]


def test_intervals_cover_functions_drawn_from_an_ar1_prior():
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.random((145, 2))
        cheap, error = (
            np.linalg.cholesky(covariance(X, X, *scales)) @ rng.standard_normal(len(X))
            for scales in ((0.4, 4.0), (0.6, 0.25))
        )
        truth = 1.5 * cheap + error
        model = AR1GP.from_fidelities([X[:35], X[35:45]], [cheap[:35], truth[35:45]])
        mean, sd = predict(fit_ar1(model, restarts=1), X[45:])
        errors.append(abs(mean[:, 0] - truth[45:]) / sd[:, 0])
    assert np.mean(np.array(errors) <= 1.96) >= 0.9
    assert np.mean(np.array(errors) <= 0.674) <= 0.7  # and not by being far too wide


def test_few_costly_points_do_not_switch_off_an_axis_of_the_error():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.random((30, 4))
        error = np.linalg.cholesky(covariance(X[:8], X[:8], 0.7, 0.01)) @ rng.standard_normal(8)
        cheap = np.sin(2 * X).sum(1)
        model = AR1GP.from_fidelities([X, X[:8]], [cheap, cheap[:8] + error])
        lengths = fit_ar1(model, restarts=1).covar_module.kernels[1].base_kernel.lengthscale
        assert lengths.max() / lengths.min() < 5  # the true ones are equal


def test_noise_is_learned_by_level_from_many_rows():
    rng = np.random.default_rng(0)
    Xs = [rng.random((260, 1)), rng.random((60, 1))]
    Ys = [low(Xs[0]) + rng.normal(0, 0.05, (260, 1)), high(Xs[1]) + rng.normal(0, 0.5, (60, 1))]
    model = fit_ar1(AR1GP.from_fidelities(Xs, Ys), restarts=2)
    assert_allclose(model.likelihood.noise.detach().sqrt(), [0.05, 0.5], rtol=0.25)
    assert rmse(model, high(LINE)) <= 0.25


def test_transforms_row_noise_and_shuffled_rows():
    X = np.r_[np.c_[10 * CHEAP, np.zeros(11)], np.c_[10 * COSTLY, np.ones(4)]]
    Y, order = np.r_[low(CHEAP), high(COSTLY)], np.random.default_rng(0).permutation(15)
    transforms = {"input_transform": Normalize(2, indices=[0]), "outcome_transform": Standardize(1)}
    model = AR1GP(X[order], Y[order], np.full(15, 1e-6), kernels=rbfs(), **transforms)
    assert rmse(fit_ar1(model, restarts=2), high(LINE), 10 * LINE) <= 0.06


def test_a_conditioned_model_is_fitted_on_all_its_rows():
    model = AR1GP.from_fidelities([CHEAP, []], [low(CHEAP), []], kernels=rbfs())
    model = model.condition_on_observations(np.c_[COSTLY, np.ones(4)], high(COSTLY))
    assert rmse(fit_ar1(model, restarts=2), high(LINE)) <= 0.06


def test_own_priors_constraints_and_a_fixed_rho_are_kept():
    bounded = MaternKernel(nu=1.5, lengthscale_constraint=Interval(0.01, 0.05))
    pinned = RBFKernel(lengthscale_prior=LogNormalPrior(np.log(0.3), 0.01))
    model = forrester(kernels=[ScaleKernel(bounded), ScaleKernel(pinned)], rho=1.25)
    model.covar_module.raw_rho.requires_grad_(False)
    first, second = (k.base_kernel for k in fit_ar1(model, restarts=1).covar_module.kernels)
    assert first.nu == 1.5
    assert 0.04 < first.lengthscale.item() <= 0.05
    assert second.lengthscale.item() == pytest.approx(0.3, rel=0.02)
    assert model.rho.item() == 1.25


by_optimizer = partial(by_botorch, optimizer_kwargs={"options": {"maxiter": 15}})
quickly = partial(fit_ar1, restarts=1)
ERROR_VARIANCE = "covar_module.kernels.1.raw_outputscale"
ERROR_LENGTH = "covar_module.kernels.1.base_kernel.raw_lengthscale"


def with_costly(count):
    X = COSTLY[:count]
    return AR1GP.from_fidelities([CHEAP, X], [low(CHEAP), high(X)])


@pytest.mark.parametrize("count", [0, 2, 4])
@pytest.mark.parametrize(
    "name",
    [
        "mean_module.constants",
        "likelihood.log_noise",
        "covar_module.raw_rho",
        ERROR_VARIANCE,
        ERROR_LENGTH,
    ],
)
def test_a_frozen_parameter_stays_while_others_are_fitted(name, count):
    model = with_costly(count)
    parameter = model.get_parameter(name).requires_grad_(False)
    parameter.fill_(-0.7)
    quickly(model)
    assert (parameter == -0.7).all()
    assert model.covar_module.kernels[0].outputscale > 5


def test_a_frozen_model_keeps_its_predictions_and_so_its_smoothness():
    model = forrester().requires_grad_(False)
    before = predict(model)
    np.testing.assert_array_equal(predict(by_botorch(model)), before)


def test_frozen_noise_is_fitted_around_as_given_noise_is():
    model = forrester()
    model.likelihood.log_noise.requires_grad_(False).fill_(np.log(0.5))
    mean, sd = predict(quickly(model))
    wanted_mean, wanted_sd = predict(quickly(forrester(noise=0.5)))
    # The two searches stop at slightly different places on a flat optimum.
    assert (abs(mean - wanted_mean) <= 0.05 * wanted_sd).all()
    assert_allclose(sd, wanted_sd, rtol=0.05)


@pytest.mark.parametrize("is_frozen", [True, False])
def test_rho_equals_generalised_least_squares_at_a_restricted_mean(is_frozen):
    X = np.random.default_rng(0).random((30, 2))
    below = 3 + np.sin(5 * X).sum(1)
    above = 4 - 1.5 * below[:15] + 0.1 * np.cos(3 * X[:15, 0])
    kernels = [matern(0.5, 1.0).requires_grad_(False), matern(0.8, 0.01).requires_grad_(False)]
    model = AR1GP.from_fidelities([X, X[:15]], [below, above], noise=[1e-10, 1e-4], kernels=kernels)
    if is_frozen:
        model.mean_module.constants.requires_grad_(False).fill_(-2.0)
    else:
        model.mean_module.register_constraint("constants", LessThan(-2.0))
    error = covariance(X[:15], X[:15], 0.8, 0.01) + 1e-4 * np.eye(15)
    weights = np.linalg.solve(error, below[:15])
    rho = weights @ (above + 2) / (weights @ below[:15])
    assert quickly(model).rho.item() == pytest.approx(rho, abs=1e-3)
    assert model.mean_module.constants.tolist() == [-2, -2]


@pytest.mark.parametrize("options", [{}, {"transform": None}])
@pytest.mark.parametrize(
    ("fit", "count"), [(quickly, 0), (quickly, 2), (by_botorch, 4), (by_optimizer, 4)]
)
def test_constraints_hold(fit, count, options):
    model = with_costly(count)
    error = model.covar_module.kernels[1]
    rule = Interval(1.25, 1.5, **options)
    model.covar_module.register_constraint("raw_rho", rule)
    model.mean_module.register_constraint("constants", Interval(50, 51, **options))
    model.likelihood.register_constraint("log_noise", Interval(-3, -2, **options))
    error.register_constraint("raw_outputscale", Interval(0.25, 0.5, **options))
    error.base_kernel.register_constraint("raw_lengthscale", Interval(0.001, 0.002, **options))
    fit(model)
    assert rule.enforced == (not options)
    for values, least, most in [
        (model.rho, 1.25, 1.5),
        (model.mean_module.constants, 50, 51),
        (model.likelihood.log_noise, -3, -2),
        (error.outputscale, 0.25, 0.5),
        (error.base_kernel.lengthscale, 0.001, 0.002 + 1e-9),  # the bounds are in float32
    ]:
        assert least <= values.min() <= values.max() <= most
    assert np.isfinite(predict(model)).all()


def test_constraints_that_do_not_bind_change_nothing():
    model = forrester()
    model.covar_module.register_constraint("raw_rho", Interval(0, 5))
    model.mean_module.register_constraint("constants", Interval(-1e3, 1e3))
    model.likelihood.register_constraint("log_noise", LessThan(5.0))
    assert quickly(model).rho.item() == pytest.approx(2, abs=0.05)
    assert rmse(model, high(LINE)) <= 0.06


def test_only_the_users_floor_under_the_noise_binds():
    model = forrester()
    assert quickly(model).likelihood.noise.min() < 5e-7
    model.likelihood.register_constraint("log_noise", GreaterThan(np.log(1e-6), transform=None))
    assert quickly(model).likelihood.noise.min().item() == pytest.approx(1e-6, rel=1e-3)


def test_each_member_of_a_batch_has_its_own_bounds():
    X = np.c_[CHEAP, np.zeros(11)]
    model = AR1GP([X, X], [high(CHEAP)] * 2)
    kernel = model.covar_module.kernels[0]
    kernel.register_constraint("raw_outputscale", Interval(0.5, torch.tensor([1.0, 2.0])))
    model.mean_module.register_constraint("constants", GreaterThan(torch.tensor([[30], [40]])))
    assert quickly(model).mean_module.constants.tolist() == [[30], [40]]
    assert_allclose(kernel.outputscale.detach(), [1, 2], rtol=1e-4)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_level_with_too_few_rows_keeps_its_hyperparameters(count):
    Xs = [CHEAP, COSTLY[:count]]
    model = AR1GP.from_fidelities(Xs, [low(Xs[0]), high(Xs[1])], kernels=rbfs(), rho=1.5)
    before = deepcopy(model.covar_module.kernels)
    after = fit_ar1(model, restarts=1).covar_module.kernels
    assert model.rho.item() == 1.5
    torch.testing.assert_close(after[1].state_dict(), before[1].state_dict())
    assert after[0].outputscale > 10 * before[0].outputscale


def test_constant_values_and_a_constant_axis():
    Xs = [np.c_[X, np.ones(len(X))] for X in (CHEAP, COSTLY)]
    model = AR1GP.from_fidelities(Xs, [np.zeros(11), np.full(4, 7.0)], kernels=rbfs())
    assert rmse(fit_ar1(model, restarts=1), 7.0, np.c_[LINE, np.ones(200)]) < 1e-3


def test_the_seed_alone_decides_the_result():
    state = torch.get_rng_state()
    first, second = (fit_ar1(forrester(kernels=rbfs()), seed=5).state_dict() for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert torch.equal(state, torch.get_rng_state())


def test_an_interrupted_fit_changes_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = forrester()
    before = predict(model)
    monkeypatch.setattr(ar1_fit, "_refine", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_ar1(model, restarts=1)
    assert_allclose(predict(model), before)


def test_closed_form_gradients_equal_finite_differences():
    root, B = torch.tensor(np.random.default_rng(0).normal(size=(2, 4, 4))).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda root, B: _Quadratics.apply(root @ root.T + torch.eye(4), B, 2.0), (root, B)
    )


def batch_with_one_kernel():
    return AR1GP(np.zeros((2, 3, 2)), np.zeros((2, 3)), kernels=[RBFKernel()])


def repeated():
    return AR1GP([[0.0, 0]] * 9 + [[1.0, 0]], np.arange(10.0), noise=0.0, kernels=[RBFKernel()])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fit_ar1(fixed_gp(CHEAP, low(CHEAP))), TypeError, "model must be an AR1GP"),
        (lambda: fit_ar1(batch_with_one_kernel()), ValueError, "batch"),
        (lambda: fit_ar1(AR1GP(np.zeros((10_001, 2)), np.zeros(10_001))), TooLargeError, "10,000"),
        (lambda: fit_ar1(forrester().float()), ValueError, "float64"),
        (lambda: fit_ar1(forrester(), restarts=0), ValueError, "restarts"),
        (lambda: fit_ar1(forrester(), restarts=2.5), TypeError, "restarts"),
        (lambda: fit_ar1(forrester(), seed=-1), ValueError, "seed"),
        (lambda: fit_ar1(repeated()), ValueError, "level 0 is singular"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()

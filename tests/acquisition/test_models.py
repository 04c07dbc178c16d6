"""The models that the acquisitions read, and those that they refuse."""

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch import settings

from botorch_safeslope import (
    AR1GP,
    Grid,
    SafeOpt,
    SafeSlope,
    SafeState,
    SafetyConstraint,
    SafeUCB,
    UnsupportedModelError,
)
from tests.acquisition import dense
from tests.support import AS_IN_PAPER, fixed_gp, matern, paper_rule, tensor

AXES = [np.linspace(0, 1, 12), np.linspace(0, 1, 11)]
GRID, SEED, THRESHOLD = Grid(AXES), 60, 0.8
POINTS = GRID.points
STATE = SafeState.initial(GRID, POINTS[SEED], THRESHOLD)


def cost(X):
    return 9 * ((X - tensor([0.43, 0.52])) ** 2).sum(dim=1, keepdim=True) - 1


def with_column(X, value, at=2):
    return torch.cat([X[:, :at], torch.full_like(X[:, :1], value), X[:, at:]], dim=1)


X, CHEAP = POINTS[[SEED, *range(1, GRID.size, 4)]], POINTS[::3]
Y = cost(X)
BOTH_Y = torch.cat([cost(CHEAP) - 0.3, Y])
NOISE = torch.full_like(BOTH_Y, 1e-4)


def both(at=2):
    return torch.cat([with_column(CHEAP, 0, at), with_column(X, 1, at)])


def ar1(**options):
    options = {"noise": [1e-6, 1e-4], "kernels": [matern(), matern(1, 0.2)], **options}
    return AR1GP.from_fidelities([CHEAP, X], [cost(CHEAP) - 0.3, Y], **options)


def transformed():
    transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
    return SingleTaskGP(X, Y, **transforms)


def conditioned():
    model = transformed()
    model.posterior(X)
    return model.condition_on_observations(POINTS[[3, 70]], cost(POINTS[[3, 70]]))


# Each is the model, its fixed_features, and the inputs that stand for the grid.
MODELS = {
    "plain": (lambda: fixed_gp(X, Y), None, POINTS),
    "transforms": (transformed, None, POINTS),
    "conditioned": (conditioned, None, POINTS),
    "list of one": (lambda: ModelListGP(transformed()), None, POINTS),
    "task column": (
        lambda: MultiTaskGP(both(0), BOTH_Y, 0, NOISE),
        {0: 1},
        with_column(POINTS, 1, 0),
    ),
    "output task": (lambda: MultiTaskGP(both(), BOTH_Y, -1, NOISE, output_tasks=[1]), None, POINTS),
    "fidelity column": (
        lambda: SingleTaskMultiFidelityGP(both(1), BOTH_Y, NOISE, data_fidelities=[1]),
        {1: 1.0},
        with_column(POINTS, 1, 1),
    ),
    "AR-1": (ar1, None, with_column(POINTS, 1)),
    "AR-1, cheap level": (ar1, {-1: 0}, with_column(POINTS, 0)),
}
READINGS = {"conditioned": len(X) + 2, "AR-1, cheap level": len(CHEAP)}


def moments(model, inputs):
    with torch.no_grad():
        joint = model.posterior(inputs).distribution
        return joint.mean.numpy(), joint.covariance_matrix.numpy()


@pytest.mark.parametrize("name", MODELS)
def test_every_rule_reads_the_models_own_posterior(name):
    build, fixed, inputs = MODELS[name]
    with torch.random.fork_rng():
        torch.manual_seed(0)  # MultiTaskGP starts from a random task covariance.
        model = build()
    quantities = [(*moments(model, inputs), 1, THRESHOLD)]
    for rule, kind, options in (
        ("slope", SafeSlope, {"hops": None}),
        ("opt", SafeOpt, {"lipschitz": 7}),
        ("ucb", SafeUCB, {}),
    ):
        search = dense.DenseSearch(AXES, [SEED], trials=READINGS.get(name, len(X)) - 1)
        search.step(quantities, rule, **options)
        acqf = kind(model, STATE, fixed_features=fixed, **AS_IN_PAPER, **options)
        search.assert_equals(acqf, tolerance=1e-6)
        assert 5 < search.safe.sum() < GRID.size


def test_a_constraint_has_fixed_features_of_its_own():
    state, model, search = (
        SafeState.initial(GRID, X[:1], None),
        ar1(),
        dense.DenseSearch(AXES, [SEED], trials=len(X) - 1),
    )
    top, cheap = (moments(model, with_column(POINTS, level)) for level in (1, 0))
    search.step([(*top, 1, None), (*cheap, 1, 0.2)], hops=None)
    constraint = SafetyConstraint(model, upper=0.2, fixed_features={2: 0})
    search.assert_equals(
        paper_rule(model, state, hops=None, constraints=[constraint]), widths=False
    )


def scores(model, state=STATE, **options):
    return paper_rule(model, state, hops=None, **options)(state.grid.points[:, None])


@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_a_float32_model_is_read_in_float64_and_left_alone():
    # Steps this fine make the variance of a difference negative in float32.
    grid = Grid([np.linspace(0, 0.02, 201)])
    inputs, values = tensor([[0.0], [0.5]]), tensor([[-1.0], [-0.5]])
    single = fixed_gp(inputs, values, noise=2**-13).float()
    covariance = moments(single, grid.points.float())[1]
    variance = covariance.diagonal()
    assert (variance[1:] + variance[:-1] - 2 * covariance.diagonal(1)).min() < 0

    state = SafeState.initial(grid, [[0.0]], -0.9)
    expected = scores(fixed_gp(inputs, values, noise=2**-13), state)
    assert 10 < expected.isfinite().sum() < grid.size
    np.testing.assert_allclose(scores(single, state), expected, rtol=1e-5)
    assert single.train_targets.dtype == next(single.parameters()).dtype == torch.float32


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_iterative_solves_and_their_caches_are_not_used():
    model, exact = fixed_gp(X, Y), moments(fixed_gp(X, Y), POINTS)[0]
    expected = scores(fixed_gp(X, Y))
    with (
        settings.fast_computations(True, True, True),
        settings.max_cholesky_size(0),
        settings.max_cg_iterations(5),
        settings.max_lanczos_quadrature_iterations(5),
        settings.max_root_decomposition_size(5),
    ):
        assert np.abs(moments(model, POINTS)[0] - exact).max() > 0.1
        np.testing.assert_allclose(scores(model), expected, atol=1e-9)
        assert settings.max_cholesky_size.value() == 0


def test_variances_are_computed_even_where_the_user_skips_them():
    expected = scores(fixed_gp(X, Y))
    with settings.skip_posterior_variances():
        np.testing.assert_allclose(scores(fixed_gp(X, Y)), expected)


def test_noise_below_gpytorchs_floor_reaches_the_bounds():
    acqf = SafeUCB(ar1(noise=[1e-6, 1e-10]), STATE, beta=1)
    assert acqf(X[:1]).item() == pytest.approx(2e-5, rel=1e-2)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_posterior_that_is_not_finite_is_refused(bad):
    model = fixed_gp(X, Y.clone())
    model.train_targets[3] = bad
    with pytest.raises(ValueError, match="model has a posterior with NaN or inf"):
        SafeSlope(model, STATE)


class Mixture(SingleTaskGP):
    """Answers as BoTorch's fully Bayesian models do; those need JAX to be built."""

    def posterior(self, X):
        return GaussianMixturePosterior(super().posterior(X.expand(3, -1, -1)).distribution)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: SingleTaskGP(X, Y + 2, outcome_transform=Log()), "not Gaussian"),
        (lambda: GenericDeterministicModel(cost), "not Gaussian"),
        (lambda: Mixture(X, Y), "fully Bayesian"),
        (lambda: SingleTaskGP(X, Y.repeat(1, 2)), "several outputs.*subset_output.*SafeGuard"),
        (lambda: SingleTaskGP(X.expand(3, -1, -1), Y.expand(3, -1, -1)), "batches"),
        (lambda: ModelListGP(transformed(), transformed()), "several outputs"),
        (lambda: MultiTaskGP(both(), BOTH_Y, -1), "choose a task"),
        (lambda: cost, "BoTorch Gaussian process"),
    ],
)
def test_an_unsupported_model_is_refused_with_its_cause(build, cause):
    with pytest.raises(UnsupportedModelError, match=f"model .*{cause}"):
        SafeSlope(build(), STATE)


@pytest.mark.parametrize(
    ("build", "fixed"),
    [
        (lambda: fixed_gp(X[:, :1], Y), None),
        (lambda: fixed_gp(X, Y), {0: 1.0}),
        (transformed, {0: 1.0}),
        (lambda: SingleTaskGP(both(), BOTH_Y, input_transform=Normalize(3)), None),
        (MODELS["fidelity column"][0], None),
        (lambda: SingleTaskMultiFidelityGP(both(), BOTH_Y, data_fidelities=[2]), None),
        (ar1, {}),
    ],
)
def test_a_wrong_number_of_columns_is_named(build, fixed):
    with pytest.raises(ValueError, match=r"input columns.*fixed_features"):
        SafeSlope(build(), STATE, fixed_features=fixed)

"""A model that may have been fitted to safe readings does not certify; a stated prior does."""

import copy
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf_discrete
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.test_functions import Branin
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.linalg import expm

from botorch_safeslope import (
    AR1GP,
    Grid,
    SafeGuard,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafetyConstraint,
    SafeUCB,
    UnsupportedModelError,
    fit_ar1,
    optimize_safe,
)
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion
from tests.support import Opaque, as_set, fixed_gp, matern, tensor

GRID = Grid.linspace([[0, 0], [2, 2]], 21)
X = tensor([[0.7, 0.7], [0.8, 0.7], [0.7, 0.8]])
STATE = SafeState.initial(GRID, X, 0.0)
RULES = {
    "slope": SafeSlope,
    "lcb": partial(SafeSlopeLCB, budget=None),
    "opt": partial(SafeOpt, lipschitz=1),
    "ucb": SafeUCB,
}
every_rule = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)


def bowl(X):
    return 4 * ((X - 1) ** 2).sum(dim=1, keepdim=True) - 2


def likelihood_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def by_botorch(model):
    return fit_gpytorch_mll(likelihood_of(model)).model


def fitted(**options):
    return by_botorch(SingleTaskGP(X, bowl(X), outcome_transform=None, **options))


def safe_points(rule, model, state=STATE, **options):
    return rule(model, state, **options).state.safe_points


TOO_BOLD = {
    "default": lambda: SingleTaskGP(X, bowl(X)),
    "list": lambda: ModelListGP(SingleTaskGP(X, bowl(X))),
    "fitted scale": lambda: fitted(covar_module=ScaleKernel(MaternKernel())),
    "long lengthscale": lambda: fixed_gp(X, bowl(X), lengthscale=30),
}


@every_rule
@pytest.mark.parametrize("name", TOO_BOLD)
def test_a_model_that_would_certify_unsafe_points_does_not(rule, name):
    model = TOO_BOLD[name]()
    assert bowl(safe_points(rule, model, trust_model=True)).max() > 0
    safe = safe_points(rule, model)
    assert len(safe) > len(X)
    assert bowl(safe).max() <= 0


@every_rule
@pytest.mark.parametrize("sign", [1, -1])
def test_nor_does_the_model_of_a_constraint(rule, sign):
    state = SafeState.initial(GRID, X, None)
    cost = fixed_gp(X, X[:, 0])
    bound = {"upper" if sign > 0 else "lower": 0.0}
    constraints = [SafetyConstraint(SingleTaskGP(X, sign * bowl(X)), **bound)]
    assert bowl(safe_points(rule, cost, state, constraints=constraints, trust_model=True)).max() > 0
    safe = safe_points(rule, cost, state, constraints=constraints)
    assert torch.equal(safe, safe_points(rule, SingleTaskGP(X, bowl(X))))


@every_rule
def test_the_safe_set_depends_on_the_readings_alone(rule):
    bold, timid = (fixed_gp(X, bowl(X), lengthscale) for lengthscale in (30, 0.01))
    assert len(safe_points(rule, bold)) > len(X)
    assert torch.equal(safe_points(rule, timid), safe_points(rule, bold))


def test_the_users_model_gives_the_minimisers_and_the_widths():
    model = fixed_gp(X, bowl(X), lengthscale=3.0)
    acqf = SafeSlope(model, STATE, beta=4)
    safe = acqf.state.safe_points
    with torch.no_grad():
        posterior = model.posterior(safe)
    mean = posterior.mean[:, 0]
    sd = posterior.variance[:, 0].sqrt()
    is_minimizer = mean - 2 * sd <= (mean + 2 * sd).min()
    assert 0 < is_minimizer.sum() < len(safe)
    assert torch.equal(acqf.minimizers, safe[is_minimizer])
    np.testing.assert_allclose(acqf(acqf.minimizers[:, None]), 4 * sd[is_minimizer], rtol=1e-6)


@every_rule
def test_a_point_that_read_unsafe_is_out_whatever_the_model_makes_of_it(rule):
    state = rule(SingleTaskGP(X, bowl(X)), STATE).state
    x = tensor([[0.8, 0.8]])
    model = fixed_gp(torch.cat([X, x]), torch.cat([bowl(X), tensor([[0.2]])]), lengthscale=30)
    assert state.is_safe(x)
    assert rule(model, state, trust_model=True).state.is_safe(x)
    assert not rule(model, state).state.is_safe(x)


def two_levels(**options):
    """The simulator misses that the plant is unsafe in the corners."""
    cheap = Grid.linspace(GRID.bounds, 4).points
    points = [cheap, X]
    values = [0.05 * bowl(cheap) - 2, bowl(X) / 20 - 2]
    options = {"kernels": [matern(2.0, 0.01), matern(2.0, 0.001)], **options}
    model = AR1GP.from_fidelities(points, values, noise=[1e-8, 1e-4], **options)
    if "outcome_transform" not in options:
        model.mean_module.constants.data.fill_(-1.0)
    return model


def by_scipy(model):
    fit_gpytorch_mll_scipy(likelihood_of(model), options={"maxiter": 2})
    return model


def by_adam(model):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    loss = -likelihood_of(model)(model(*model.train_inputs), model.train_targets)
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    return model


def conditioned(model):
    return model.condition_on_observations(tensor([[0.8, 0.8, 1]]), tensor([[-2.08]]))


def reloaded(model):
    fresh = two_levels()
    fresh.load_state_dict(model.state_dict())
    return fresh


def differentiated(model):
    model.posterior(tensor([[0.5, 0.5, 1]])).mean.sum().backward()
    return model


STATED = {
    "by hand": two_levels,
    "copied": lambda: copy.deepcopy(two_levels()),
    "conditioned": lambda: conditioned(two_levels()),
    "reloaded": lambda: reloaded(two_levels()),
    "differentiated": lambda: differentiated(two_levels()),
    "in a list": lambda: ModelListGP(two_levels()),
}
NOT_STATED = {
    "no kernels": lambda: two_levels(kernels=None),
    "one kernel": lambda: two_levels(kernels=[None, matern(2.0, 0.001)]),
    "standardised": lambda: two_levels(outcome_transform=Standardize(1)),
    "fit_ar1": lambda: fit_ar1(two_levels()),
    "fit_gpytorch_mll": lambda: by_botorch(two_levels()),
    "scipy": lambda: by_scipy(two_levels()),
    "adam": lambda: by_adam(two_levels()),
    "fitted and copied": lambda: copy.deepcopy(by_scipy(two_levels())),
    "fitted and conditioned": lambda: conditioned(by_scipy(two_levels())),
    "fitted and reloaded": lambda: reloaded(by_scipy(two_levels())),
}


@pytest.mark.parametrize("name", STATED | NOT_STATED)
def test_only_a_stated_prior_certifies_far_from_the_readings(name):
    model = (STATED | NOT_STATED)[name]()
    safe = safe_points(SafeSlope, model)
    trusted = safe_points(SafeSlope, model, trust_model=True)
    assert (torch.cdist(safe, X).min(dim=1).values.max() > 0.35) == (name in STATED)
    assert (as_set(safe) == as_set(trusted)) == (name in STATED)


def test_a_simulators_prior_certifies_by_its_own_posterior():
    model = AR1GP.from_simulator(bowl, X, bowl(X), grid=GRID, threshold=0, noise_sd=0.01)
    with torch.no_grad():
        posterior = model.posterior(GRID.points)
    passes = (posterior.mean + 2 * posterior.variance.sqrt() <= 0)[:, 0]
    assert torch.equal(safe_points(SafeUCB, model, beta=4), GRID.points[passes])
    assert passes.sum() > len(safe_points(SafeUCB, SingleTaskGP(X, bowl(X)), beta=4))


def test_a_stated_objective_does_not_vouch_for_a_constraint():
    constraint = SafetyConstraint(SingleTaskGP(X, bowl(X)), upper=0.0)
    assert len(safe_points(SafeSlope, two_levels())) == GRID.size
    assert bowl(safe_points(SafeSlope, two_levels(), constraints=[constraint])).max() <= 0


@every_rule
def test_a_model_that_hides_its_readings_must_be_trusted(rule):
    model = fixed_gp(X, bowl(X))
    with pytest.raises(UnsupportedModelError, match="Opaque cannot be read.*trust_model=True"):
        rule(Opaque(model), STATE)
    expected = safe_points(rule, model, trust_model=True)
    assert torch.equal(safe_points(rule, Opaque(model), trust_model=True), expected)


@pytest.mark.parametrize("trust", [False, True])
def test_a_posterior_transform_gives_the_step_of_a_model_of_that_output(trust):
    other = fixed_gp(X, X[:, 0])
    both = ModelListGP(other, fixed_gp(X, (3 - bowl(X)) / 2, variance=1.0, noise=1e-4 / 4))
    transform = ScalarizedPosteriorTransform(tensor([0.0, -2.0]), offset=3.0)
    found = SafeSlope(both, STATE, posterior_transform=transform, trust_model=trust)
    alone = fixed_gp(X, bowl(X), mean_module=None)
    alone.mean_module.constant = 3.0
    expected = SafeSlope(alone, STATE, trust_model=trust)
    assert len(expected.state.safe_points) > len(X)
    assert torch.equal(found.state.safe_points, expected.state.safe_points)
    np.testing.assert_allclose(found(GRID.points[:, None]), expected(GRID.points[:, None]), 1e-6)


def test_the_advice_for_several_outputs_works():
    both = SingleTaskGP(X, bowl(X).repeat(1, 2), outcome_transform=None)
    other = SafetyConstraint(both.subset_output([1]), upper=0.0)
    acqf = SafeSlope(both.subset_output([0]), STATE, constraints=[other])
    assert bowl(optimize_safe(acqf)[0]) <= 0


@pytest.mark.filterwarnings("ignore:The model inputs are of type")
@every_rule
def test_results_have_the_models_dtype(rule):
    single = rule(SingleTaskGP(X.float(), bowl(X).float()), STATE)
    double = rule(SingleTaskGP(X, bowl(X)), STATE)
    for name in ("choices", "minimizers", "expanders"):
        assert torch.equal(getattr(single, name), getattr(double, name).float()), name
    for result in (*optimize_safe(single), single.recommendation):
        assert result.dtype == torch.float32


def motor_cost(gains, errors=0.0):
    """The log LQR cost of a DC motor, whose continuous entries are off by `exp(errors)`."""
    entries = np.array([[-10, 1, 0], [-0.02, -2, 2]]) * np.exp(errors)
    step = expm(0.05 * np.r_[entries, np.zeros((1, 3))])[:2]
    K = np.asarray(gains)
    total = 0.0
    z = np.array([[[0.1, 0]], [[0, 1]]]) * np.ones_like(K)
    for _ in range(60):
        zu = np.concatenate([z, -(K * z).sum(-1, keepdims=True)], -1)
        total = total + (zu**2 @ [100, 1, 0.01]).sum(0)
        z = zu @ step.T
    return np.log(total)


@pytest.mark.parametrize("readings", [[[1.0, 1]], [[1.0, 1], [3, 1]]])
def test_a_fit_to_one_or_two_safe_readings_certifies_no_unsafe_point(readings):
    bounds = [[-5, 0], [45, 25]]
    errors = np.random.default_rng(1).normal(0, 0.3, (2, 3))
    cheap = Grid.linspace(bounds, 6).points
    limit = motor_cost(readings)[0] + np.log(2)
    model = AR1GP.from_fidelities(
        [cheap, readings],
        [motor_cost(cheap, errors), motor_cost(readings)],
        noise=[1e-8, 1e-4],
        input_transform=Normalize(3, indices=[0, 1]),
    )
    state = SafeState.initial(Grid.linspace(bounds, 26), readings[:1], limit)
    state = SafeSlope(by_botorch(model), state).state
    assert motor_cost(state.safe_points).max() <= limit


BRANIN = Branin(negate=True)
BRANIN_GRID = Grid.linspace(BRANIN.bounds, 31)


def branin_readings(choose, steps):
    """Return the readings of a search that refits BoTorch's default GP at each step."""
    torch.manual_seed(0)
    X = tensor([[0.0, 2.0]])
    state = SafeState.initial(BRANIN_GRID, X, -50, maximize=True)
    for _ in range(steps):
        Y = BRANIN(X)[:, None]
        model = SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=BRANIN.bounds))
        x, state = choose(by_botorch(model), state, X, Y)
        X = torch.cat([X, x])
    return BRANIN(X)


def unguarded(rule, **options):
    def choose(model, state, X, Y):
        acqf = rule(model, state, **options)
        return optimize_acqf_discrete(acqf, 1, acqf.choices)[0], acqf.state

    return choose


@pytest.mark.parametrize("rule", [SafeSlope, SafeSlopeLCB, partial(SafeOpt, lipschitz=20), SafeUCB])
def test_the_default_gp_climbs_branin_safely(rule):
    readings = branin_readings(unguarded(rule), 12)
    assert readings.min() >= -50
    assert readings.max() > readings[0] + 15


def test_the_same_search_is_unsafe_if_that_gp_is_trusted():
    assert branin_readings(unguarded(SafeSlope, trust_model=True), 1).min() < -50


@pytest.mark.parametrize("trust", [False, True])
def test_with_a_guard_the_search_of_branin_leaves_the_seed(trust):
    warnings.filterwarnings("ignore", "The search has stalled")  # It repeats the seed at first.

    def choose(model, state, X, Y):
        acqf = SafeSlope(model, state, trust_model=trust)
        guard = SafeGuard(X, Y, BRANIN.bounds, lower=-50)
        return optimize_safe(acqf, guard=guard)[0], acqf.state

    readings = branin_readings(choose, 30)
    assert readings.min() >= -50
    assert readings.max() > readings[0] + 10


@pytest.mark.parametrize("radius", [0.05, 0.25])
def test_continuous_safeslope_on_a_fitted_gp_is_safe_and_moves(radius):
    offered = []

    def choose(model, state, X, Y):
        if isinstance(state, SafeState):
            state = SafeRegion.initial(BRANIN.bounds, X, -50, maximize=True)
        acqf = ContinuousSafeSlope(model, state, radius=radius)
        offered.append(BRANIN(acqf.choices).min())
        return acqf.next_point, acqf.state

    readings = branin_readings(choose, 12)
    assert min(offered) >= -50
    assert readings.max() > readings[0] + 10


def test_continuous_safeslope_offers_unsafe_points_if_that_gp_is_trusted():
    seed = tensor([[0.0, 2.0]])
    model = SingleTaskGP(
        seed, BRANIN(seed)[:, None], input_transform=Normalize(2, bounds=BRANIN.bounds)
    )
    region = SafeRegion.initial(BRANIN.bounds, seed, -50, maximize=True)
    acqf = ContinuousSafeSlope(by_botorch(model), region, radius=0.25, trust_model=True)
    assert BRANIN(acqf.choices).min() < -50

"""Models that users really have, on a grid: wrapped, fitted, in float32, with two outputs."""

import copy

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import AffineDeterministicModel
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.linalg import expm

from botorch_safeslope import (
    AR1GP,
    Grid,
    SafeMask,
    SafeSlope,
    SafeState,
    SafetyConstraint,
    SafetyWarning,
    fit_ar1,
    optimize_safe,
)
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion
from tests.support import fixed_gp, matern, tensor

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.filterwarnings("error::botorch_safeslope.SafetyWarning"),
]
GRID = Grid.linspace([[0, 0], [2, 2]], 21)
X = tensor([[0.7, 0.7], [0.8, 0.7], [0.7, 0.8]])
STATE = SafeState.initial(GRID, X, 0.0)


def bowl(X):
    return 4 * ((X - 1) ** 2).sum(dim=1, keepdim=True) - 2


def by_botorch(model):
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def fitted(**options):
    model = SingleTaskGP(X, bowl(X), outcome_transform=None, **options)
    return by_botorch(model)


def fitted_at_a_long_lengthscale():
    kernel = matern(lengthscale=10, variance=10).requires_grad_(False)
    noise = torch.full_like(bowl(X), 1e-4)
    return copy.deepcopy(fitted(covar_module=kernel, train_Yvar=noise))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: SingleTaskGP(X, bowl(X)), "Standardize"),
        (lambda: ModelListGP(SingleTaskGP(X, bowl(X))), "Standardize"),
        (lambda: fitted(covar_module=ScaleKernel(MaternKernel())), "fitted prior"),
        (fitted_at_a_long_lengthscale, "lengthscales"),
    ],
)
def test_a_model_that_certifies_unsafe_points_gets_a_warning_that_points_to_the_guard(build, cause):
    model = build()
    with pytest.warns(SafetyWarning, match=f"{cause}.*SafeGuard"):
        acqf = SafeSlope(model, STATE, hops=None)
    assert bowl(acqf.state.safe_points).max() > 0
    if not isinstance(model, ModelListGP):
        with pytest.warns(SafetyWarning, match=f"{cause}.*SafeGuard"):
            ContinuousSafeSlope(model, SafeRegion.initial(GRID.bounds, X, 0.0))


def test_a_wary_prior_gets_none():
    acqf = SafeSlope(ModelListGP(fixed_gp(X, bowl(X))), STATE, hops=None)
    assert bowl(acqf.state.safe_points).max() <= 0


def two_levels(**options):
    """The simulator misses that the plant is unsafe in the corners."""
    cheap = Grid.linspace(GRID.bounds, 4).points
    points, values = [cheap, X], [0.05 * bowl(cheap) - 2, bowl(X) / 20 - 2]
    return AR1GP.from_fidelities(points, values, noise=[1e-8, 1e-4], **options)


@pytest.mark.parametrize("fit", [fit_ar1, by_botorch])
@pytest.mark.parametrize("scaled", [False, True])
def test_a_fitted_ar1gp_that_calls_far_points_safe_gets_a_warning(fit, scaled):
    model = copy.deepcopy(fit(two_levels(outcome_transform=Standardize(1) if scaled else None)))
    with pytest.warns(SafetyWarning, match="AR1GP.from_simulator"):
        acqf = SafeSlope(model, STATE, hops=None)
    assert bowl(acqf.state.safe_points).max() > 0
    with pytest.warns(SafetyWarning, match="AR1GP.from_simulator"):
        ContinuousSafeSlope(model, SafeRegion.initial(GRID.bounds, X, 0.0))


def test_an_ar1gp_set_by_hand_gets_none():
    model = two_levels(kernels=[matern(2.0, 0.01), matern(2.0, 0.001)])
    model.mean_module.constants.data.fill_(-1.0)
    assert len(SafeSlope(model, STATE, hops=None).state.safe_points) == GRID.size


def motor_cost(gains, errors=0.0):
    """The log LQR cost of a DC motor, whose continuous entries are off by `exp(errors)`."""
    entries = np.array([[-10, 1, 0], [-0.02, -2, 2]]) * np.exp(errors)
    step, K, total = expm(0.05 * np.r_[entries, np.zeros((1, 3))])[:2], np.asarray(gains), 0.0
    z = np.array([[[0.1, 0]], [[0, 1]]]) * np.ones_like(K)
    for _ in range(60):
        zu = np.concatenate([z, -(K * z).sum(-1, keepdims=True)], -1)
        total, z = total + (zu**2 @ [100, 1, 0.01]).sum(0), zu @ step.T
    return np.log(total)


@pytest.mark.parametrize("readings", [[[1.0, 1]], [[1.0, 1], [3, 1]]])
def test_a_fit_to_one_or_two_safe_readings_certifies_no_unsafe_point(readings):
    bounds, errors = [[-5, 0], [45, 25]], np.random.default_rng(1).normal(0, 0.3, (2, 3))
    cheap, limit = Grid.linspace(bounds, 6).points, motor_cost(readings)[0] + np.log(2)
    model = AR1GP.from_fidelities(
        [cheap, readings],
        [motor_cost(cheap, errors), motor_cost(readings)],
        noise=[1e-8, 1e-4],
        input_transform=Normalize(3, indices=[0, 1]),
    )
    state = SafeState.initial(Grid.linspace(bounds, 26), readings[:1], limit)
    state = SafeSlope(by_botorch(model), state, hops=None).state
    assert motor_cost(state.safe_points).max() <= limit


def test_a_mask_works_around_a_float32_model_list():
    model = ModelListGP(fixed_gp(X, bowl(X)).float())
    x, _ = optimize_safe(SafeMask(PosteriorMean(model, maximize=False), STATE))
    torch.testing.assert_close(bowl(x), bowl(X[1:2]))


def test_a_masks_choices_follow_the_models_device():
    model = AffineDeterministicModel(torch.ones(2, 1)).to("meta")
    assert SafeMask(PosteriorMean(model), STATE).choices.device.type == "meta"


def test_the_advice_for_several_outputs_works():
    both = SingleTaskGP(X, bowl(X).repeat(1, 2), outcome_transform=None)
    other = SafetyConstraint(both.subset_output([1]), upper=0.0)
    acqf = SafeSlope(both.subset_output([0]), STATE, constraints=[other])
    assert bowl(optimize_safe(acqf)[0]) <= 0

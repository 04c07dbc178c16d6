"""Models that users really have, on a grid: wrapped, fitted, in float32, with two outputs."""

import copy

import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import AffineDeterministicModel
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_safeslope import (
    Grid,
    SafeMask,
    SafeSlope,
    SafeState,
    SafetyConstraint,
    SafetyWarning,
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


def fitted(**options):
    model = SingleTaskGP(X, bowl(X), outcome_transform=None, **options)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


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

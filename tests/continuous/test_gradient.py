import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import Warp
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean

from botorch_safeslope import AR1GP, UnsupportedModelError
from botorch_safeslope.continuous import gradient_posterior
from tests.support import fixed_gp, matern, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

X = tensor(np.random.default_rng(0).uniform([0, -1], [3, 1], (9, 2)))
Y = (torch.sin(2 * X[:, :1]) + X[:, 1:] ** 2) * 3 + 10
QUERIES = torch.cat([X[:1], tensor([[1.3, 0.2], [4.0, -2.0]])])


def shaped(kernel, lengthscale):
    kernel.double().lengthscale = tensor(lengthscale)
    return kernel


def with_kernel(kernel):
    return SingleTaskGP(X, Y, covar_module=kernel)


def three_levels():
    model = AR1GP.from_fidelities(
        [X[:5], X[3:8], X[7:]],
        [Y[:5], Y[3:8], Y[7:]],
        noise=[1e-8, 1e-2, 1e-4],
        kernels=[matern(), None, matern(2.0, 0.1)],
        rho=[1.5, -0.7],
        input_transform=Normalize(3, indices=[0, 1]),
    )
    model.mean_module.constants.data += tensor([1.0, 2.0, 3.0])
    return model


MODELS = {
    "Matern 5/2": lambda: fixed_gp(X, Y),
    "Matern 3/2": lambda: with_kernel(shaped(MaternKernel(1.5, ard_num_dims=2), [0.8, 2.0])),
    "defaults with Normalize": lambda: SingleTaskGP(X, Y, input_transform=Normalize(2)),
    "sum": lambda: with_kernel(ScaleKernel(shaped(RBFKernel(active_dims=[1]), 0.5)) + matern()),
    "AR-1": three_levels,
}


@pytest.mark.parametrize("name", MODELS)
def test_equals_finite_differences_of_the_models_own_posterior(name):
    model, step = MODELS[name](), 2e-4
    means, covariances = gradient_posterior(model, QUERIES)
    shifts = step * torch.cat([torch.eye(2), -torch.eye(2)]).double()
    difference = shifts.T / (2 * step**2)
    for x, mean, covariance in zip(QUERIES, means, covariances, strict=True):
        stencil = x + shifts
        if name == "AR-1":
            stencil = torch.nn.functional.pad(stencil, (0, 1), value=2)
        with torch.no_grad():
            exact = model.posterior(stencil).distribution
            expected = difference @ exact.covariance_matrix @ difference.T
        np.testing.assert_allclose(mean, difference @ exact.mean, rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(covariance, expected, atol=5e-3 * expected.max().item())


def test_many_points_in_blocks_equal_single_ones():
    model, points = fixed_gp(X, Y), np.random.default_rng(1).normal(size=(40_000, 2))
    for many, one in zip(
        gradient_posterior(model, points), gradient_posterior(model, points[-1]), strict=True
    ):
        np.testing.assert_allclose(many[-1:], one)


@pytest.mark.filterwarnings("ignore")
def test_a_float32_model_is_read_in_float64_and_left_alone():
    model = SingleTaskGP(X.float(), Y.float())
    expected = gradient_posterior(SingleTaskGP(X, Y), QUERIES)[0]
    np.testing.assert_allclose(gradient_posterior(model, QUERIES)[0], expected, atol=1e-3)
    assert model.train_targets.dtype == torch.float32


class Tilted(SingleTaskGP):
    def forward(self, x):
        prior = super().forward(x)
        return type(prior)(prior.mean + x[..., 0], prior.lazy_covariance_matrix)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: with_kernel(ScaleKernel(MaternKernel(nu=0.5))), "not differentiable"),
        (lambda: with_kernel(PeriodicKernel()), "PeriodicKernel"),
        (lambda: SingleTaskGP(X, Y, mean_module=LinearMean(2)), "LinearMean"),
        (lambda: SingleTaskGP(X, Y, outcome_transform=Log()), "Log"),
        (lambda: SingleTaskGP(X, Y, input_transform=Warp(2, [0])), "Warp"),
        (lambda: SingleTaskGP(X, Y.repeat(1, 2)), "several outputs"),
        (lambda: ModelListGP(fixed_gp(X, Y)), "ModelListGP"),
        (lambda: Tilted(X, Y), "does not follow"),
    ],
)
def test_an_unsupported_model_is_refused_with_its_cause(build, cause):
    with pytest.raises(UnsupportedModelError, match=cause):
        gradient_posterior(build(), QUERIES)


def test_bad_numbers_are_refused():
    model = fixed_gp(X, Y)
    with pytest.raises(ValueError, match="n x 2"):
        gradient_posterior(model, [[1.0, 2.0, 3.0]])
    model.train_targets[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        gradient_posterior(model, QUERIES)

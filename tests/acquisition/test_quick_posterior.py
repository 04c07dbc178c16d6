"""An exact GP's moments from one Cholesky factor, against `model.posterior`."""

from unittest import mock

import numpy as np
import pytest
import torch
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize, Warp
from botorch.models.transforms.input import ChainedInputTransform
from gpytorch import kernels, means

from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeState
from botorch_safeslope.acquisition.moments import moments_of
from botorch_safeslope.acquisition.posterior import ExactPosterior
from tests.support import fixed_gp, matern, tensor

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.InputDataWarning", "ignore:The model inputs are of type"
)

GRID = Grid([np.linspace(0, 2, 9), np.linspace(1, 1.7, 8) ** 2])
RANDOM = np.random.default_rng(0)
X = tensor(RANDOM.uniform(*GRID.bounds.numpy(), (12, 2)))
Y = 40 + 7 * (2 * X[:, :1]).sin() * X[:, 1:]
VARIANCES = tensor(RANDOM.uniform(0.01, 0.3, (12, 1)))
LEVELLED = torch.column_stack([X, torch.arange(12) % 2])


def conditioned():
    model = SingleTaskGP(X[:8], Y[:8], input_transform=Normalize(2, bounds=GRID.bounds))
    model.posterior(X)
    return model.condition_on_observations(X[8:], Y[8:])


def warped():
    chain = ChainedInputTransform(unit=Normalize(2, bounds=GRID.bounds), warp=Warp(2, [0, 1]))
    chain["warp"].concentration0.data.fill_(1.7)
    return SingleTaskGP(X, Y, input_transform=chain)


def with_kernel(kernel):
    return SingleTaskGP(X, Y, covar_module=kernel.double())


MODELS = {
    "default": lambda: SingleTaskGP(X, Y),
    "by hand": lambda: fixed_gp(X, Y),
    "given noise": lambda: SingleTaskGP(X, Y, VARIANCES),
    "normalised": lambda: SingleTaskGP(X, Y, input_transform=Normalize(2)),
    "warped": warped,
    "conditioned": conditioned,
    "float32": lambda: SingleTaskGP(X.float(), Y.float(), input_transform=Normalize(2)),
    "linear mean": lambda: SingleTaskGP(X, Y, mean_module=means.LinearMean(2)),
    "rough": lambda: with_kernel(kernels.ScaleKernel(kernels.MaternKernel(0.5, ard_num_dims=2))),
    "sum": lambda: with_kernel(kernels.LinearKernel() + kernels.RQKernel()),
    "product": lambda: with_kernel(
        kernels.PeriodicKernel(active_dims=[0]) * kernels.PolynomialKernel(2, active_dims=[1])
    ),
}
# These are read at a third column of 1.
WITH_COLUMN = {
    "tasks": lambda: MultiTaskGP(LEVELLED, Y, -1, VARIANCES),
    "fidelities": lambda: SingleTaskMultiFidelityGP(LEVELLED, Y, data_fidelities=[2]),
    "categories": lambda: MixedSingleTaskGP(LEVELLED, Y, [2]),
    "AR-1": lambda: AR1GP(LEVELLED, Y, noise=[1e-6, 0.1], kernels=[matern(), matern()], rho=0.7),
}


def assert_same_moments(model, fixed=None):
    """Return the number of points for which the model's own posterior was asked."""
    posterior = ExactPosterior(model, 2, fixed)
    inputs = GRID.points if fixed is None else torch.nn.functional.pad(GRID.points, (0, 1), value=1)
    with torch.no_grad():
        joint = posterior.model.posterior(inputs).distribution
        mean = joint.mean.numpy()
        K = joint.covariance_matrix.numpy()
    keys = np.arange(GRID.size)
    variance = K.diagonal()
    with mock.patch.object(posterior.model, "posterior", wraps=posterior.model.posterior) as asked:
        moments = moments_of(posterior, GRID.lattice)
        np.testing.assert_allclose(moments.at(keys), (mean, np.sqrt(variance)), atol=1e-6)
        spread = np.sqrt(variance[1:] + variance[:-1] - 2 * K.diagonal(1))
        found = moments.across(keys[:-1], keys[1:])
    np.testing.assert_allclose(found, (np.diff(mean), spread), atol=1e-6)
    return sum(len(call.args[0]) for call in asked.call_args_list)


@pytest.mark.parametrize("name", MODELS | WITH_COLUMN)
def test_the_moments_are_the_models_own_and_it_is_only_probed(name):
    torch.manual_seed(0)  # Some modules start from random values.
    fixed = {2: 1.0} if name in WITH_COLUMN else None
    assert assert_same_moments((MODELS | WITH_COLUMN)[name](), fixed) < 10


def test_a_multi_task_gp_that_adds_its_task_column_itself():
    torch.manual_seed(0)
    assert_same_moments(MultiTaskGP(LEVELLED, Y, -1, VARIANCES, output_tasks=[1]))


class Shifted(SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X + 0.3, **options)


def test_a_subclass_with_a_posterior_of_its_own_is_asked_for_it():
    assert assert_same_moments(Shifted(X, Y)) >= GRID.size


@pytest.mark.parametrize("trust", [False, True])
def test_a_step_takes_the_quick_way(trust):
    model = SingleTaskGP(X, Y)
    with mock.patch.object(model, "posterior", wraps=model.posterior) as asked:
        acqf = SafeSlope(model, SafeState.initial(GRID, X, 200.0), trust_model=trust)
        assert acqf(GRID.points[:, None]).isfinite().sum() > 10
    assert sum(len(call.args[0]) for call in asked.call_args_list) < 10

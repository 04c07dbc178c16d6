"""The readings that went into a model come back out, in the user's units."""

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.acquisition.objective import ScalarizedPosteriorTransform as Scalarized
from botorch.models import (
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
    SingleTaskVariationalGP,
)
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, Log10

from botorch_safeslope import AR1GP
from botorch_safeslope.acquisition.posterior import ExactPosterior
from botorch_safeslope.acquisition.quantities import plant_readings
from tests.support import Opaque, tensor

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.InputDataWarning",
    "ignore::botorch.exceptions.warnings.UserInputWarning",
    "ignore:The model inputs are of type",
)

RANDOM = np.random.default_rng(0)
X = tensor(RANDOM.uniform([1, 10], [3, 50], (7, 2)))
BOTH = tensor(RANDOM.normal([30, -2], [5, 0.1], (7, 2)))
BOTH_VARIANCES = tensor(RANDOM.uniform([0.1, 1e-3], [0.5, 2e-3], (7, 2)))
Y = BOTH[:, :1]
VARIANCES = BOTH_VARIANCES[:, :1]
UNKNOWN = torch.full_like(Y, np.nan)


def assert_reads(model, X, Y, variances, fixed=None, transform=None, rtol=1e-9):
    """BoTorch keeps other inputs in each of a model's modes."""
    for mode in (model.train, model.eval):
        mode()
        found = plant_readings(ExactPosterior(model, 2, fixed, transform))
        np.testing.assert_allclose(found.inputs, X, rtol=rtol)
        np.testing.assert_allclose(found.values, Y.flatten(), rtol=rtol)
        np.testing.assert_allclose(found.variances, variances.flatten(), rtol=rtol)


TRANSFORMS = {
    "none": lambda: {"outcome_transform": None},
    "default": dict,
    "normalised": lambda: {"input_transform": Normalize(2)},
    "chained": lambda: {
        "input_transform": ChainedInputTransform(
            log=Log10([1]), unit=Normalize(2), warp=Warp(2, [0, 1])
        )
    },
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_through_input_and_outcome_transforms(name):
    assert_reads(SingleTaskGP(X, Y, VARIANCES, **TRANSFORMS[name]()), X, Y, VARIANCES)
    assert_reads(SingleTaskGP(X, Y, **TRANSFORMS[name]()), X, Y, UNKNOWN)


def test_in_float32():
    model = SingleTaskGP(X.float(), Y.float(), VARIANCES.float(), input_transform=Normalize(2))
    assert_reads(model, X, Y, VARIANCES, rtol=1e-5)
    model.posterior(X.float())
    assert_reads(model, X, Y, VARIANCES, rtol=1e-5)


@pytest.mark.parametrize("name", ["none", "default", "normalised"])
def test_after_conditioning(name):
    model = SingleTaskGP(X[:4], Y[:4], **TRANSFORMS[name]())
    model.posterior(X)
    for rows in (slice(4, 6), slice(6, 7)):
        model = model.condition_on_observations(X[rows], Y[rows])
    np.testing.assert_allclose(plant_readings(ExactPosterior(model, 2, None)).inputs, X)
    assert_reads(model, X, Y, UNKNOWN)


def of_column(column, rows=slice(None)):
    columns = slice(column, column + 1)
    data = X[rows], BOTH[rows, columns], BOTH_VARIANCES[rows, columns]
    return SingleTaskGP(*data, input_transform=Normalize(2))


@pytest.mark.parametrize(
    "build",
    [
        lambda: SingleTaskGP(X, BOTH, BOTH_VARIANCES, input_transform=Normalize(2)),
        lambda: ModelListGP(of_column(0), of_column(1)),
    ],
    ids=["batched", "list"],
)
@pytest.mark.parametrize("weights", [[0.0, 1.0], [0.5, -3.0]])
def test_several_outputs_under_a_posterior_transform(build, weights):
    weights = tensor(weights)
    expected = 4 + BOTH @ weights, BOTH_VARIANCES @ weights**2
    assert_reads(build(), X, *expected, transform=Scalarized(weights, offset=4.0))


def test_outputs_that_were_read_at_other_points_are_read_alone_and_not_summed():
    model = ModelListGP(of_column(0), of_column(1, slice(3)))
    second = Scalarized(tensor([0.0, 1.0]))
    assert_reads(model, X[:3], BOTH[:3, 1], BOTH_VARIANCES[:3, 1], transform=second)
    assert plant_readings(ExactPosterior(model, 2, None, Scalarized(tensor([1.0, 1.0])))) is None


@pytest.mark.parametrize("tasks", [(0, 1), (2, 5)])
def test_one_task_of_several(tasks):
    column = tensor([tasks[0]] * 3 + [tasks[1]] * 4)
    inputs = torch.column_stack([X[:, 0], column, X[:, 1]])
    first, second = ((X[rows], Y[rows], VARIANCES[rows]) for rows in (slice(3), slice(3, 7)))
    model = MultiTaskGP(inputs, Y, 1, VARIANCES, input_transform=Normalize(3, indices=[0, 2]))
    assert_reads(model, *first, fixed={1: tasks[0]})
    assert_reads(model, *second, fixed={1: tasks[1]})
    assert_reads(model, *second, transform=Scalarized(tensor([0.0, 1.0])))
    assert_reads(MultiTaskGP(inputs, Y, -2, VARIANCES, output_tasks=[tasks[1]]), *second)


def test_simulations_are_no_readings_of_the_plant():
    inputs = torch.column_stack([X, tensor([0, 1, 0, 1, 1, 0, 0])])
    rows = [1, 3, 4]
    model = SingleTaskMultiFidelityGP(inputs, Y, VARIANCES, data_fidelities=[2])
    assert_reads(model, X[rows], Y[rows], VARIANCES[rows], fixed={2: 1.0})
    assert_reads(AR1GP(inputs, Y, VARIANCES), X[rows], Y[rows], VARIANCES[rows])
    model = AR1GP(inputs, Y, noise=[1e-6, 0.2], outcome_transform=Standardize(1))
    assert_reads(model, X[rows], Y[rows], tensor([0.2] * 3))
    assert_reads(AR1GP(inputs, Y, noise=[1e-6, None]), X[rows], Y[rows], UNKNOWN[rows])


@pytest.mark.parametrize("name", ["none", "normalised"])
def test_a_variational_gp(name):
    options = TRANSFORMS[name]() | {"outcome_transform": Standardize(1)}
    assert_reads(SingleTaskVariationalGP(X, Y, **options), X, Y, UNKNOWN)


def test_what_cannot_be_read_is_not_guessed():
    model = SingleTaskGP(X, Y)
    assert plant_readings(ExactPosterior(Opaque(model), 2, None)) is None
    assert plant_readings(ExactPosterior(model, 2, None, ExpectationPosteriorTransform(2))) is None

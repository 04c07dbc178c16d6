import math

import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, SafeSlope, SafeState, optimize_safe, theory
from tests.support import as_set, fixed_gp, matern

LINE = Grid([[0.0, 1.0, 2.0, 3.0, 4.0, 5.0]])
VALUES = np.array([-1.0, -3.0, -2.0, -0.6, -5.0, -9.0])
RISES = np.array([[2.5], [1.0], [1.5], [4.5], [4.0], [np.inf]])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_operator_and_its_closure_on_a_worked_example(sign):
    def found(function, seed, **options):
        values = sign * (VALUES + 7)
        options = {"values": values, "rises": RISES, "maximize": sign < 0, **options}
        return function(LINE, [[seed]], sign * 7, **options)[:, 0].tolist()

    assert found(theory.reach, 2) == [1, 2, 3]
    assert found(theory.closure, 2) == [0, 1, 2, 3]
    assert found(theory.closure, 2, epsilon=0.5) == [0, 1, 2, 3]
    assert found(theory.closure, 2, epsilon=0.6) == [1, 2]
    assert found(theory.closure, 0) == [0]
    assert found(theory.closure, 5) == [3, 4, 5]
    earlier = np.where(np.arange(6)[:, None] == 3, 0.5, np.inf)
    assert found(theory.closure, 2, rises=[earlier, RISES]) == [0, 1, 2, 3, 4, 5]


def test_the_closure_is_the_operators_fixed_point():
    grid, random = Grid([range(5), range(4), range(3)]), np.random.default_rng(0)
    options = {"values": random.normal(-1, 0.5, 60), "rises": random.uniform(0, 2, (60, 3))}
    points, sizes = grid.points[[7, 40]], []
    for _ in range(30):
        points = theory.reach(grid, points, 0.0, **options)
        sizes.append(len(points))
    assert sizes[0] < sizes[2] < sizes[-1] < grid.size
    assert torch.equal(points, theory.closure(grid, grid.points[[7, 40]], 0.0, **options))


def test_rise_bounds_equal_the_papers_incidence_matrices():
    grid = Grid([[0.0, 0.3, 1.0], [0.0, 0.5, 0.6, 2.0]])
    model = fixed_gp(grid.points[[1, 6, 11]], [-1.0, 0.5, 2.0])
    posterior = model.posterior(grid.points).distribution
    mean, covariance = posterior.mean.detach().numpy(), posterior.covariance_matrix.detach().numpy()
    incidence = (
        np.kron(np.diff(np.eye(3), axis=0), np.eye(4)),
        np.kron(np.eye(3), np.diff(np.eye(4), axis=0)),
    )
    multiplier = math.sqrt(2 * math.log(12 * 2 * 25 * math.pi**2 / 6 / 0.1))
    rises = theory.rise_bounds(model, grid, 5).numpy()
    for column, W in zip(rises.T, incidence, strict=True):
        expected = np.full(12, np.inf)
        sd = np.sqrt(np.diag(W @ covariance @ W.T))
        expected[W.argmin(axis=1)] = np.abs(W @ mean) + multiplier * sd
        np.testing.assert_allclose(column, expected)


def test_nested_runs_stay_inside_the_closure():
    grid = Grid.linspace([[0, 0], [1.8, 1.8]], 13)
    points = grid.points
    root = np.linalg.cholesky(matern()(points).to_dense().detach().numpy())
    reached = closed = 0
    for trial in range(5):
        random = np.random.default_rng(trial)
        values = root @ random.normal(size=grid.size)
        threshold, tried = values[84] + 2.5, [84]
        state, readings, rises = SafeState.initial(grid, points[tried], threshold), [], []
        for step in range(1, 16):
            readings.append(values[tried[-1]] + random.normal(0, 0.01))
            model = fixed_gp(points[tried], readings)
            acqf = SafeSlope(model, state, trust_model=True, signed=False, hops=1, nested=True)
            state = acqf.state
            rises.append(theory.rise_bounds(model, grid, step))
            closure = theory.closure(grid, state.seeds, threshold, values=values, rises=rises)
            assert as_set(state.safe_points) <= as_set(closure)
            tried.append(int((points == optimize_safe(acqf)[0]).all(dim=1).nonzero()))
        reached, closed = reached + len(state.safe_points), closed + len(closure)
    # The inclusion would say nothing of runs that stand still, or of a closure that is everything.
    assert 5 * 10 < reached <= closed < 5 * grid.size * 0.9


def test_a_cone_in_the_middle_of_the_largest_cell_attains_the_discretization_bound():
    grid = Grid([[0.0, 0.1, 0.7, 1.0], [0.0, 2.0, 2.5], [3.0]])
    cone = 4 * np.linalg.norm(grid.points.numpy() - [0.4, 1.0, 3.0], axis=1)
    assert theory.discretization_bound(grid, 4) == pytest.approx(cone.min())
    even = Grid.linspace([[0] * 9, [2] * 9], 21)
    assert theory.discretization_bound(even, 5) == pytest.approx(0.1 * math.sqrt(9) / 2 * 5)


@pytest.mark.parametrize(
    "option",
    [
        {"seeds": []},
        {"seeds": [[0.5]]},
        {"values": VALUES[1:]},
        {"rises": RISES.T},
        {"rises": -RISES},
        {"rises": RISES * np.nan},
        {"epsilon": -1},
    ],
    ids=lambda option: next(iter(option)),
)
def test_bad_input_is_named(option):
    arguments = {"seeds": [[0.0]], "threshold": 0, "values": VALUES, "rises": RISES, **option}
    with pytest.raises(ValueError, match=next(iter(option))):
        theory.closure(LINE, **arguments)

"""A seed between grid points stays as the user gave it."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean

from botorch_safeslope import (
    Grid,
    SafeMask,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafeUCB,
    optimize_safe,
)
from tests.acquisition import dense
from tests.support import as_set, fixed_gp, paper_rule, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

GRID = Grid.linspace([[0, 0], [2, 2]], 21)
SEED = tensor([[0.63, 0.78]])
STATE = SafeState.initial(GRID, SEED, 0.0)


def bowl(X):
    return 4 * ((X - 1) ** 2).sum(dim=1, keepdim=True) - 2


def test_the_seed_is_safe_and_its_nearest_grid_point_is_not():
    seeds = tensor([[1.33, 0.2], [0.5, 0.5], [0.63, 0.78], [1.33, 0.2]])
    state = SafeState.initial(GRID, seeds, 0.0)
    assert state.seeds.tolist() == [[0.5, 0.5], [0.63, 0.78], [1.33, 0.2]]
    assert torch.equal(state.safe_points, state.seeds)
    assert state.is_safe(seeds.float()).all()
    assert state.is_safe(GRID.nearest(seeds)).tolist() == [False, True, False, False]


@pytest.mark.parametrize("seed", [[2.01, 1.0], [0.63, -0.2]])
def test_a_seed_outside_the_box_is_refused(seed):
    with pytest.raises(ValueError, match="outside the grid's box.*runs from 0 to 2. Widen"):
        SafeState.initial(GRID, [[0.5, 0.5], seed], 0.0)


@pytest.mark.parametrize(("margin", "count"), [(0.1, 0), (0.3, 1), (0.45, 2), (0.6, 3)])
def test_a_corner_of_the_seeds_cell_is_certified_by_the_slope_to_it(margin, count):
    points = np.array([[0.63, 0.78], [0.6, 0.8], [0.7, 0.8], [0.6, 0.7]])
    mean, K = dense.posterior(points, points[:1], np.array([-margin]))
    rise = abs(mean - mean[0]) + 2 * np.sqrt(K.diagonal() + K[0, 0] - 2 * K[0])
    passes = mean[0] + 2 * np.sqrt(K[0, 0]) + rise <= 0
    assert passes[1:].sum() == count
    state = paper_rule(fixed_gp(SEED, [-margin]), STATE, beta=4).state
    assert as_set(state.safe_points) == as_set(points[passes])


def reloaded(state):
    file = io.BytesIO()
    torch.save(state.state_dict(), file)
    return SafeState.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


@pytest.mark.parametrize("rule", [SafeSlope, SafeSlopeLCB, partial(SafeOpt, lipschitz=6), SafeUCB])
@pytest.mark.parametrize(("trust", "nested"), [(True, False), (True, True), (False, True)])
def test_a_search_leaves_the_seed_safely_and_goes_on_from_a_saved_state(rule, trust, nested):
    X = SEED
    state = STATE
    for _ in range(5):
        step = partial(rule, fixed_gp(X, bowl(X)), trust_model=trust, nested=nested)
        acqf = step(state)
        resumed = step(reloaded(state))
        assert torch.equal(resumed.state.safe_points, acqf.state.safe_points)
        assert torch.equal(resumed(acqf.choices[:, None]), acqf(acqf.choices[:, None]))
        X = torch.cat([X, optimize_safe(acqf)[0]])
        state = acqf.state
    assert as_set(state.safe_points) - as_set(GRID.points) == as_set(SEED)
    assert bowl(state.safe_points).max() <= 0
    assert len(as_set(X)) > 3


def test_a_seed_with_no_margin_is_itself_the_trial_and_the_recommendation():
    model = fixed_gp(SEED, [-0.05])
    acqf = SafeSlope(model, STATE, trust_model=True)
    assert torch.equal(optimize_safe(acqf)[0], SEED)
    assert torch.equal(acqf.recommendation, SEED)
    assert torch.equal(optimize_safe(SafeMask(PosteriorMean(model), acqf.state))[0], SEED)


def test_on_a_grid_past_2_to_the_63_the_step_is_that_of_a_small_one():
    found = []
    for count in (21, 200_001):
        grid = Grid([(np.arange(count) - count // 2) / 16] * 4)
        seed = [[0.01, 0.0, -0.05, 0.1]]
        state = SafeState.initial(grid, seed, 0.0)
        state = paper_rule(fixed_gp(seed, [-2.0]), state, beta=4, hops=2).state
        found.append(as_set(reloaded(state).safe_points))
    assert found[0] == found[1] > as_set(seed)

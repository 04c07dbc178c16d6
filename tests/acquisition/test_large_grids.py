"""The work follows the safe set and its rim, not the size of the grid."""

import numpy as np
import pytest
import torch

from botorch_safeslope import (
    Grid,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafeUCB,
    TooLargeError,
    optimize_safe,
)
from botorch_safeslope.acquisition import moments, safeslope
from tests.support import Opaque, as_set, fixed_gp, paper_rule


def centred(dim, points, step=0.05):
    """A grid around the origin, which is its seed."""
    grid = Grid([step * (np.arange(points) - points // 2)] * dim)
    return SafeState.initial(grid, [0.0] * dim, 0.0)


def cost(X):
    return ((X - 0.2) ** 2).sum(dim=1) - 2


def watched(X):
    """Return a model, and the list of the blocks that its posterior is asked for."""
    model = Opaque(fixed_gp(X, cost(X)))
    return model, model.blocks


def test_safeslope_reads_the_safe_set_and_its_rim_and_nothing_else():
    state = centred(4, 1000)
    model, blocks = watched(state.seeds)
    acqf = paper_rule(model, state, hops=2, beta=9)
    optimize_safe(acqf)
    safe, moves = acqf.state.safe_points, 0.05 * torch.eye(4, dtype=torch.float64)
    assert state.grid.size == 10**12
    assert len(safe) == 41  # The lattice points within two steps of the seed.
    probes, *blocks = blocks
    assert len(probes) == 3  # They show whether the model is supported.
    assert as_set(torch.cat(blocks)) == as_set(
        (safe[:, None] + torch.cat([moves, -moves])).reshape(-1, 4)
    )


@pytest.mark.parametrize(
    ("kind", "options"), [(SafeSlope, {"hops": None}), (SafeOpt, {"lipschitz": 4}), (SafeUCB, {})]
)
def test_the_posterior_is_asked_for_small_blocks_only(kind, options):
    state = centred(2, 61, step=0.01)
    model, blocks = watched(state.seeds)
    acqf = kind(model, state, trust_model=True, beta=9, **options)
    optimize_safe(acqf)
    assert len(acqf.state.safe_points) > 1500
    assert max(block.shape[-2] for block in blocks) <= 512


@pytest.mark.parametrize(("kind", "nested"), [(SafeSlope, True), (SafeSlopeLCB, False)])
def test_a_grid_past_2_to_the_63_gives_the_search_of_a_small_one(kind, nested):
    runs = []
    for points in (61, 200_001):
        state = centred(4, points, step=1 / 16)
        X = state.seeds
        for _ in range(5):
            acqf = kind(
                fixed_gp(X, cost(X)), state, trust_model=True, beta=9, nested=nested, hops=2
            )
            X, state = torch.cat([X, optimize_safe(acqf)[0]]), acqf.state
        runs.append((X, state.safe_points, acqf.expanders, acqf.recommendation))
    assert state.grid.size > 2**63
    assert len(state.safe_points) > 100
    assert all(map(torch.equal, *runs))
    assert torch.equal(SafeState.from_state_dict(state.state_dict()).safe_points, state.safe_points)


@pytest.mark.parametrize(("dim", "budget"), [(9, 72), (16, 12)])
def test_the_budget_bounds_a_step_however_many_axes_there_are(dim, budget):
    state = centred(dim, 21)
    X = state.seeds
    for _ in range(6):
        model, blocks = watched(X)
        acqf = SafeSlopeLCB(model, state, trust_model=True, budget=budget, beta=4)
        x, _ = optimize_safe(acqf)
        new = ~state.is_safe(torch.cat(blocks[1:]).unique(dim=0))
        assert new.sum() <= budget * 2 * dim
        X, state = torch.cat([X, x]), acqf.state
    assert cost(X).max() <= 0
    assert len(as_set(X)) == len(X)


@pytest.mark.parametrize("hops", [None, 1, 3])
@pytest.mark.parametrize("nested", [False, True])
def test_best_first_growth_is_a_subset_of_full_growth(hops, nested):
    state, options = (
        centred(2, 81, step=0.04),
        {"hops": hops, "nested": nested, "trust_model": True},
    )
    X, smaller = state.seeds, 0
    for budget in (1, 2, 7, 20, 5, 13):
        model = fixed_gp(X, cost(X))
        part = SafeSlopeLCB(model, state, budget=budget, **options)
        full = SafeSlope(model, state, **options)
        assert as_set(part.state.safe_points) <= as_set(full.state.safe_points)
        assert len(part.state.safe_points) > len(state.safe_points)
        smaller += len(part.state.safe_points) < len(full.state.safe_points)
        X, state = torch.cat([X, optimize_safe(part)[0]]), part.state
    assert smaller >= 2


def test_a_budget_that_covers_the_rim_gives_full_growth():
    state = centred(2, 41)
    model = fixed_gp(state.seeds, [-2.0])
    part = SafeSlopeLCB(model, state, trust_model=True, budget=5000)
    full = SafeSlope(model, state, trust_model=True)
    assert torch.equal(part.state.safe_points, full.state.safe_points)
    assert torch.equal(part.choices, full.choices)


def test_best_first_growth_goes_downhill_first():
    state = centred(1, 201, step=0.01)
    X = torch.linspace(-1, 1, 21).double()[:, None]
    model = Opaque(fixed_gp(X, -3 - X))  # Readings that it showed would be places to grow from.
    for _ in range(4):
        state = SafeSlopeLCB(model, state, trust_model=True, budget=1).state
    np.testing.assert_allclose(state.safe_points[:, 0], 0.01 * np.arange(-1, 5))


def test_a_crowded_safe_set_keeps_its_best_points_and_its_seed(monkeypatch):
    state = centred(1, 201, step=0.01)
    X = torch.linspace(-1, 1, 21).double()[:, None]
    model = fixed_gp(X, -3 - X)
    state = SafeSlope(model, state, trust_model=True).state
    monkeypatch.setattr(safeslope, "MAX_KEPT_POINTS", 20)
    kept = SafeSlopeLCB(model, state, trust_model=True, budget=1).state
    assert len(state.safe_points) == 201
    assert len(kept.safe_points) <= 20 + 1 + 2
    assert kept.is_safe([[0.0], [0.9], [1.0], [-0.5]]).tolist() == [True, True, True, False]


@pytest.mark.parametrize(("kind", "options"), [(SafeOpt, {"lipschitz": 4}), (SafeUCB, {})])
@pytest.mark.parametrize(("dim", "points"), [(2, 2001), (9, 21), (16, 21)])
def test_a_rule_that_lists_the_grid_refuses_before_it_reads_the_model(kind, options, dim, points):
    state = centred(dim, points)
    model, blocks = watched(state.seeds)
    with pytest.raises(TooLargeError, match=f"{kind.__name__} lists.*Use SafeSlopeLCB"):
        kind(model, state, **options)
    assert not blocks


def test_unlimited_hops_stop_at_the_limit_of_size(monkeypatch):
    monkeypatch.setattr(moments, "MAX_TABLE_ENTRIES", 4000)
    state = centred(4, 1000, step=1e-3)
    with pytest.raises(TooLargeError, match="1,000 points. Use SafeSlopeLCB"):
        SafeSlope(fixed_gp(state.seeds, [-2.0]), state, trust_model=True)

"""The NumPy posterior against a BoTorch model that is built afresh."""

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
from botorch_safeslope.acquisition import moments
from botorch_safeslope.acquisition.moments import IncrementalGP
from botorch_safeslope.models.gridded.process import GaussianProcess
from tests.acquisition import dense
from tests.acquisition.incremental import incremental_gp
from tests.support import Opaque, fixed_gp, paper_rule

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

GRID = Grid([np.linspace(0, 2, 19), np.linspace(0, 1.4, 17) ** 2])
POINTS, SEED = GRID.points.numpy(), 161
VALUES = dense.draw(POINTS, np.random.default_rng(0))
START = SafeState.initial(GRID, POINTS[SEED], VALUES[SEED] + 2.5)


def assert_same_step(fast, general):
    assert torch.equal(fast.state.safe_points, general.state.safe_points)
    for name in ("minimizers", "expanders", "recommendation"):
        assert torch.equal(getattr(fast, name), getattr(general, name)), name
    np.testing.assert_allclose(fast(GRID.points[:, None]), general(GRID.points[:, None]), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SafeSlope, {"signed": False}),
        (SafeSlope, {"nested": True, "hops": 1}),
        (SafeSlopeLCB, {"budget": 12}),
        (SafeOpt, {"lipschitz": 9}),
        (SafeUCB, {}),
    ],
)
def test_both_paths_take_the_same_steps(kind, options):
    random, tried, y = np.random.default_rng(1), [SEED], [VALUES[SEED]]
    states = START, START
    for _ in range(20):
        fast = kind(incremental_gp(GRID, POINTS[tried], y), states[0], trust_model=True, **options)
        general = kind(Opaque(fixed_gp(POINTS[tried], y)), states[1], trust_model=True, **options)
        assert_same_step(fast, general)
        states = fast.state, general.state
        tried.append((optimize_safe(general)[0].numpy() == POINTS).all(axis=1).argmax())
        y.append(VALUES[tried[-1]] + random.normal(0, 0.01))
    assert 20 < len(states[0].safe_points) < GRID.size


def test_both_paths_agree_after_a_thousand_readings():
    random = np.random.default_rng(2)
    # As in a long search: one region, and then the same few points again and again.
    near = np.linalg.norm(POINTS - POINTS[SEED], axis=1).argsort()
    tried = np.array([SEED, *random.choice(near[:120], 400), *random.choice(near[:3], 600)])
    y = VALUES[tried] + random.normal(0, 0.01, len(tried))
    state = START
    for count in range(1, 1000, 100):
        state = paper_rule(incremental_gp(GRID, POINTS[tried[:count]], y[:count]), state).state
    fast = paper_rule(incremental_gp(GRID, POINTS[tried], y), state, hops=None)
    assert_same_step(fast, paper_rule(Opaque(fixed_gp(POINTS[tried], y)), state, hops=None))
    assert len(fast.state.safe_points) > len(state.safe_points) > 50


def test_moments_under_a_prior_with_every_term_equal_the_dense_formulas():
    def describe(X):
        return np.sin(X[:, 0]), 1 + X[:, 1:], np.column_stack([X[:, 0], X.prod(axis=1)])

    mean, amplitude, basis = describe(POINTS)
    lengthscale, random = np.array([0.5, 2.0]), np.random.default_rng(3)
    local = dense.matern(POINTS / lengthscale, POINTS / lengthscale, variance=1)
    K = basis @ basis.T + (np.outer(amplitude, amplitude) + 0.3) * local + 0.7
    tried, noise = random.choice(GRID.size, 40), random.uniform(1e-4, 1e-1, 40)
    gain = np.linalg.solve(K[np.ix_(tried, tried)] + np.diag(noise), K[tried]).T
    mean, K = mean + gain @ (VALUES - mean)[tried], K - gain @ K[tried]

    process = GaussianProcess(describe, lengthscale, 0.3, 0.7, terms=1, rank=2)
    observed = process.features(POINTS[tried])
    model = IncrementalGP(process, GRID.lattice, observed, VALUES[tried], noise)
    for _ in range(37):  # Points enter the table in any order.
        model.at(random.choice(GRID.size, 5))
    keys, variance = np.arange(GRID.size), K.diagonal()
    np.testing.assert_allclose(model.at(keys), (mean, np.sqrt(variance)), atol=1e-8)
    spread = np.sqrt(variance[1:] + variance[:-1] - 2 * K.diagonal(1))
    found = model.across(keys[:-1], keys[1:])
    np.testing.assert_allclose(found, (np.diff(mean), spread), atol=1e-8)
    joint = model.posterior(GRID.points).distribution
    np.testing.assert_allclose(joint.mean, mean, atol=1e-8)
    np.testing.assert_allclose(joint.covariance_matrix, K, atol=1e-8)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(moments, "MAX_CACHED_NUMBERS", 1000)
    with pytest.raises(TooLargeError, match="SafeSlopeLCB"):
        SafeUCB(incremental_gp(GRID, POINTS[[SEED]], VALUES[[SEED]]), START, trust_model=True)

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PosteriorMean,
    qUpperConfidenceBound,
)
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler

from botorch_safeslope import AR1GP, Grid, SafeMask, SafeSlope, SafeState, optimize_safe
from tests.support import as_set, fixed_gp, matern, tensor

GRID = Grid.linspace([[0, 0], [2, 2]], 21)
SEED = tensor([[0.6, 0.7]])
START = SafeState.initial(GRID, SEED, 0.0)


def bowl(X):
    return 4 * ((X - 1) ** 2).sum(dim=1, keepdim=True) - 2


def log_ei(model, Y):
    return LogExpectedImprovement(model, best_f=Y.min(), maximize=False)


@pytest.fixture
def model():
    return fixed_gp(SEED, bowl(SEED), variance=1.0)


@pytest.fixture
def state(model):
    return SafeSlope(model, START, beta=4, hops=None).state


def test_the_mask_makes_expected_improvement_safe_and_it_still_finds_the_optimum():
    X, free, state = SEED, SEED, START
    for _ in range(15):
        model = fixed_gp(X, bowl(X))
        state = SafeSlope(model, state, beta=9).state
        X = torch.cat([X, optimize_safe(SafeMask(log_ei(model, bowl(X)), state))[0]])
    for _ in range(3):
        acqf = log_ei(fixed_gp(free, bowl(free)), bowl(free))
        free = torch.cat([free, optimize_acqf_discrete(acqf, 1, GRID.points)[0]])
    assert bowl(free).max() > 0 > bowl(X).max()
    assert bowl(X).min() == pytest.approx(-2)


@torch.no_grad()
def test_values_are_the_inner_ones_on_the_safe_set_only(model, state):
    inner, X = log_ei(model, bowl(SEED)), GRID.points[:, None]
    mask, safe = SafeMask(inner, state), state.is_safe(GRID.points)
    np.testing.assert_allclose(mask(X), torch.where(safe, inner(X), -np.inf))
    assert mask(X[:3]).tolist() == [-np.inf] * 3
    assert torch.equal(mask.choices, state.safe_points)
    with pytest.raises(ValueError, match="not on the grid"):
        mask(SEED + 0.03)


def batch_ucb(model, **options):
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
    return qUpperConfidenceBound(model, beta=4, sampler=sampler, **options)


def test_a_batch_is_the_inner_acquisitions_own_and_one_unsafe_point_spoils_it(model, state):
    pending = state.safe_points[:1]
    mask = SafeMask(batch_ucb(model, X_pending=pending), state)
    X, values = optimize_safe(mask, q=3)
    expected = optimize_acqf_discrete(batch_ucb(model, X_pending=pending), 3, state.safe_points)
    torch.testing.assert_close((X, values), expected)
    assert len(as_set(X)) == 3
    assert mask.X_pending is None
    assert torch.equal(mask.acqf.X_pending, pending)
    assert mask(torch.stack([X, torch.cat([X[:2], GRID.points[:1]])])).isfinite().tolist() == [1, 0]


def test_an_analytic_acquisition_refuses_a_batch(model, state):
    with pytest.raises(UnsupportedError, match="X_pending"):
        optimize_safe(SafeMask(log_ei(model, bowl(SEED)), state), q=2)


@torch.no_grad()
def test_an_ar1_model_is_read_at_the_wanted_level(state):
    low, X = GRID.points[::20], state.safe_points
    model = AR1GP.from_fidelities(
        [low, SEED], [bowl(low) + 1, bowl(SEED)], noise=1e-4, kernels=[matern(), matern()]
    )
    inner = PosteriorMean(model)
    for level, mask in (
        (1, SafeMask(inner, state)),
        (0, SafeMask(inner, state, fixed_features={2: 0})),
        (0, SafeMask(FixedFeatureAcquisitionFunction(inner, 3, [2], [0.0]), state)),
    ):
        expected = inner(torch.nn.functional.pad(X, (0, 1), value=level)[:, None])
        np.testing.assert_allclose(mask(X[:, None]), expected)
    assert state.is_safe(optimize_safe(SafeMask(batch_ucb(model), state), q=2)[0]).all()


@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_a_float32_model_gets_float32_points_and_the_user_exact_ones(state):
    model = SingleTaskGP(SEED.float(), bowl(SEED).float())
    x, _ = optimize_safe(SafeMask(log_ei(model, bowl(SEED).float()), state))
    assert (x == state.safe_points).all(dim=1).any()


def test_nan_cannot_win_the_argmax(model, state):
    inner = LogExpectedImprovement(model, best_f=np.nan)
    with pytest.raises(ValueError, match="acqf gave NaN"):
        optimize_safe(SafeMask(inner, state))


def test_bad_arguments_are_named(model, state):
    with pytest.raises(TypeError, match="acqf"):
        SafeMask(model, state)
    with pytest.raises(TypeError, match="state"):
        SafeMask(PosteriorMean(model), SafeSlope(model, START))

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PosteriorMean,
    qLogNoisyExpectedImprovement,
    qUpperConfidenceBound,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import AffineDeterministicModel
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
    return SafeSlope(model, START, trust_model=True, beta=4).state


def test_the_mask_makes_expected_improvement_safe_and_it_still_finds_the_optimum():
    X, free, state = SEED, SEED, START
    for _ in range(15):
        model = fixed_gp(X, bowl(X))
        state = SafeSlope(model, state, trust_model=True, beta=9).state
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


@torch.no_grad()
def test_noisy_ei_keeps_its_own_pending_points_through_a_batch(model, state):
    def noisy_ei(pending):
        torch.manual_seed(0)
        return qLogNoisyExpectedImprovement(
            model,
            SEED,
            SobolQMCNormalSampler(torch.Size([256]), seed=0),
            posterior_transform=ScalarizedPosteriorTransform(tensor([-1.0])),
            X_pending=pending,
            cache_root=False,
        )

    points = state.safe_points
    pending = optimize_acqf_discrete(noisy_ei(None), 1, points)[0]
    first, first_value = optimize_acqf_discrete(noisy_ei(pending), 1, points)
    second, second_value = optimize_acqf_discrete(noisy_ei(torch.cat([pending, first])), 1, points)
    mask = SafeMask(noisy_ei(pending), state)
    X, values = optimize_safe(mask, q=2)
    assert torch.equal(X, torch.cat([first, second]))
    np.testing.assert_allclose(values, [first_value, second_value], atol=0.05)
    assert torch.equal(mask.acqf.X_baseline, torch.cat([SEED, pending]))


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
def test_a_float32_model_gets_float32_points_and_so_does_the_user(state):
    model = SingleTaskGP(SEED.float(), bowl(SEED).float())
    x, _ = optimize_safe(SafeMask(log_ei(model, bowl(SEED).float()), state))
    assert x.dtype == torch.float32
    assert (x == state.safe_points.float()).all(dim=1).any()


def test_a_mask_works_around_a_float32_model_list(state):
    X = state.safe_points[::3]
    model = ModelListGP(fixed_gp(X, bowl(X)).float())
    x, _ = optimize_safe(SafeMask(PosteriorMean(model, maximize=False), state))
    assert bowl(x).item() == pytest.approx(bowl(state.safe_points).min().item(), abs=1e-5)


def test_a_masks_choices_follow_the_models_device(state):
    model = AffineDeterministicModel(torch.ones(2, 1)).to("meta")
    assert SafeMask(PosteriorMean(model), state).choices.device.type == "meta"


def test_nan_cannot_win_the_argmax(model, state):
    inner = LogExpectedImprovement(model, best_f=np.nan)
    with pytest.raises(ValueError, match="acqf gave NaN"):
        optimize_safe(SafeMask(inner, state))


def test_bad_arguments_are_named(model, state):
    with pytest.raises(TypeError, match="acqf"):
        SafeMask(model, state)
    with pytest.raises(TypeError, match="state"):
        SafeMask(PosteriorMean(model), SafeSlope(model, START))

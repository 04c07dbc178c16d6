"""`optimize_safe` with a guard."""

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qLowerBoundMaxValueEntropy,
    qMaxValueEntropy,
)
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_safeslope import (
    Grid,
    NoSafePointError,
    SafeGuard,
    SafeMask,
    SafeSlope,
    SafeState,
    SafetyWarning,
    optimize_safe,
)
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion
from botorch_safeslope.guard import optimize
from tests.guard.support import (
    BOUNDS,
    Towards,
    bowl,
    bowl_guard,
    lattice,
    point,
    position,
    readings,
)

pytestmark = pytest.mark.filterwarnings("error::botorch_safeslope.SafetyWarning")
X, Y = readings()
GUARD = bowl_guard()
START = point([0.5, 0.5])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def default_gp(X=X, Y=Y):
    return SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=BOUNDS.to(X)))


def few_samples():
    return SobolQMCNormalSampler(torch.Size([32]), seed=0)


def test_the_default_loop_climbs_safely_from_one_start():
    X = point([0.3, 0.3])
    for _ in range(15):
        model = default_gp(X, bowl(X))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acqf = LogExpectedImprovement(model, best_f=bowl(X).max())
        x, value = optimize_safe(acqf, q=1, guard=SafeGuard(X, bowl(X), BOUNDS, lower=0))
        torch.testing.assert_close(value, acqf(x[None])[0])
        X = torch.cat([X, x])
    assert bowl(X).min() > 0
    assert bowl(X).max() > 0.95
    assert (position(X[1]) - 0.3).norm() < 1e-3


def test_it_refines_an_optimum_inside_the_certified_region_and_one_on_its_edge():
    x, _ = optimize_safe(Towards(0.53, 0.46), guard=GUARD)
    torch.testing.assert_close(position(x)[0], Towards(0.53, 0.46).target, atol=1e-4, rtol=0)
    acqf, dense = Towards(1, 0.6), lattice(121)
    x, value = optimize_safe(acqf, guard=GUARD)
    assert value >= acqf(dense[GUARD.is_safe(dense), None]).max()
    assert GUARD.risk(x) <= GUARD.accepted_risk


def test_an_acquisition_without_gradients_or_with_some_nan_works():
    class Awkward(Towards):
        def forward(self, X):
            values = super().forward(torch.from_numpy(X.numpy()))
            return values.where(position(X)[:, 0, 0] < 0.55, np.nan)

    x, _ = optimize_safe(Awkward(0.6, 0.5), guard=GUARD)
    assert 0.53 < position(x)[0, 0] < 0.55
    with pytest.raises(ValueError, match="NaN"):
        optimize_safe(Towards(np.nan, 0), guard=GUARD)


def test_the_seed_decides_and_no_grad_changes_nothing():
    first = optimize_safe(Towards(1, 1), guard=GUARD)[0]
    torch.manual_seed(0)
    with torch.no_grad():
        assert torch.equal(optimize_safe(Towards(1, 1), guard=GUARD)[0], first)


@pytest.mark.parametrize("kind", [qLogExpectedImprovement, qLogNoisyExpectedImprovement])
def test_a_batch_is_certified_avoids_pending_points_and_leaves_the_acquisition_alone(kind):
    second = Y.max() if kind is qLogExpectedImprovement else X
    pending, _ = optimize_safe(kind(default_gp(), second, few_samples()), guard=GUARD)
    acqf = kind(default_gp(), second, few_samples(), X_pending=pending)
    before = acqf(X[:, None])
    batch, value = optimize_safe(acqf, q=3, guard=GUARD)
    assert batch.shape == (3, 2)
    assert GUARD.is_safe(batch).all()
    assert torch.pdist(position(torch.cat([pending, batch]))).min() > 1e-3
    torch.testing.assert_close(value, acqf(batch[None])[0])
    torch.testing.assert_close(acqf(X[:, None]), before)


def test_constrained_and_multi_objective_acquisitions():
    table = torch.cat([position(X), Y], dim=1)
    guard, model = SafeGuard(X, table, BOUNDS, lower=[None, None, 0]), default_gp(X, table)
    constrained = LogConstrainedExpectedImprovement(model, table[:, 0].max(), 0, {2: (0, None)})
    x, _ = optimize_safe(constrained, guard=guard)
    assert position(x)[0, 0] > table[:, 0].max()
    front = qLogNParEGO(model, X, sampler=few_samples())
    assert (bowl(torch.cat([x, optimize_safe(front, guard=guard)[0]])) > 0).all()


def test_float32_comes_back_inside_the_bounds():
    narrow = torch.stack([BOUNDS[0], point([0.525, 0.505])[0]])
    assert (narrow[1].float() > narrow[1]).all()
    guard = SafeGuard(X.float(), Y.float(), narrow, lower=0)
    x, value = optimize_safe(Towards(1, 1), q=2, guard=guard)
    assert x.dtype == value.dtype == torch.float32
    assert (x <= narrow[1]).all()
    torch.testing.assert_close(x[0], narrow[1].float())
    assert not torch.equal(x[0], x[1])


def test_fixed_features_are_kept_exactly():
    x, _ = optimize_safe(Towards(0.55, 1), q=2, guard=GUARD, fixed_features={-1: 20.1})
    assert x[:, 1].tolist() == [20.1, 20.1]
    assert position(x)[0, 0] == pytest.approx(0.55, abs=1e-3)
    x, _ = optimize_safe(Towards(0.5, 1), guard=GUARD, fixed_features={1: 20}, choices=lattice(11))
    torch.testing.assert_close(x, START)
    with pytest.raises(NoSafePointError, match="fixed_features={1: 29.0} leaves no"):
        optimize_safe(Towards(0, 0), guard=GUARD, fixed_features={1: 29})


def test_from_a_list_it_takes_the_best_certified_rows():
    acqf, choices = Towards(0.9, 0.63), lattice(41)
    safe = choices[GUARD.is_safe(choices)]
    ranked = safe[acqf(safe[:, None]).argsort(descending=True)]
    x, _ = optimize_safe(acqf, q=2, guard=GUARD, choices=choices.repeat(2, 1), X_avoid=ranked[0])
    assert torch.equal(x, ranked[1:3])


@pytest.mark.parametrize(
    ("values", "options", "choices", "cause"),
    [
        ([0.0], {}, None, "sits exactly on lower=0"),
        ([1.0], {"noise": 0.5}, None, "too little beside a noise of about 0.5"),
        ([1.0], {"noise": 0.5}, lattice(5), "too little beside a noise"),
        ([1.0], {"noise": 1e200}, None, "too little beside a noise"),
        ([1.0], {"risk": 1e-7}, None, "Even the safest measured point"),
        ([1.0], {}, torch.cat([lattice(4), START]), "Give choices nearer"),
        ([1.0], {}, lattice(3), "Give choices nearer"),
        ([1.0], {}, START, "used up"),
    ],
)
def test_a_stall_names_its_cause_and_returns_a_start(values, options, choices, cause):
    guard = SafeGuard(START, values, BOUNDS, lower=0, **options)
    for q in (1, 2):
        with pytest.warns(SafetyWarning, match=cause) as caught:
            x, _ = optimize_safe(Towards(1, 1), q, guard=guard, choices=choices)
        assert torch.equal(x, START.expand(q, -1))
        assert caught[0].filename == __file__
    with pytest.raises(NoSafePointError, match="X_avoid"):
        optimize_safe(Towards(1, 1), guard=guard, choices=choices, X_avoid=START)


@pytest.mark.parametrize("options", [{}, {"noise": 0.5}])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_stall_hands_out_no_point_beside_the_choices(options, sampled):
    guard = SafeGuard(START, [1.0], BOUNDS, lower=0, **options)
    acqf = MaxPosteriorSampling(default_gp()) if sampled else Towards(1, 1)
    with pytest.raises(NoSafePointError, match="no point that has only read safe fits.*choices"):
        optimize_safe(acqf, guard=guard, choices=lattice(4))


def test_choices_are_not_rounded_to_a_discrete_column():
    guard = bowl_guard(discrete_dims={1: [18, 20, 22]})
    choices = point([0.55, 0.52], [0.45, 0.5])
    x, _ = optimize_safe(Towards(0.55, 0.52), guard=guard, choices=choices)
    assert torch.equal(x, choices[1:])
    with pytest.raises(ValueError, match="none of its values in discrete_dims"):
        optimize_safe(Towards(1, 1), guard=guard, fixed_features={1: 20.4})


def test_inputs_that_were_scaled_by_hand_are_named():
    model = SingleTaskGP(position(X), Y)
    with pytest.raises(ValueError, match="scaled to the unit cube.*Normalize"):
        optimize_safe(LogExpectedImprovement(model, Y.max()), guard=GUARD)
    with pytest.raises(NoSafePointError, match="If you scaled it"):
        optimize_safe(Towards(1, 1), guard=SafeGuard(position(X), Y, BOUNDS, lower=0))
    with pytest.raises(ValueError, match="scaled to the unit cube.*Normalize"):
        ContinuousSafeSlope(model, SafeRegion.initial(BOUNDS, X[:1], 0.0, maximize=True))


@pytest.mark.parametrize(("low", "scaled_from"), [(-5.0, -5.0), (2.0, 2.0), (2.0, 0.0)])
def test_a_model_in_the_unit_cube_is_refused_beside_a_grid_in_real_units(low, scaled_from):
    grid = Grid.linspace([[low], [10.0]], 41)
    seed = grid.points[[30]]
    model = SingleTaskGP((seed - scaled_from) / (10 - scaled_from), torch.ones(1, 1).double())
    state = SafeState.initial(grid, seed, 2.0)
    if scaled_from != low:  # So far it could be an earlier reading, off the grid.
        state = SafeSlope(model, state).state
    with pytest.raises(ValueError, match="scaled to the unit cube.*Normalize"):
        SafeSlope(model, state)


def test_a_start_that_then_reads_unsafe_is_not_handed_out():
    guard = SafeGuard(START.repeat(2, 1), [1.0, -2.0], BOUNDS, lower=0)
    with pytest.raises(NoSafePointError, match="outweighed by readings past lower=0"):
        optimize_safe(Towards(1, 1), guard=guard)


def test_a_start_far_outside_the_bounds_is_not_handed_out():
    guard = SafeGuard(point([1.5, 0.5]), [1.0], BOUNDS, lower=0)
    with pytest.raises(NoSafePointError, match="too far outside bounds"):
        optimize_safe(Towards(1, 1), guard=guard)


def test_our_own_acquisitions_need_both_certificates():
    grid = Grid.linspace(BOUNDS, 21)
    state, model = SafeState.initial(grid, START, 0.0, maximize=True), default_gp()
    bold = SafeSlope(model, state, trust_model=True)  # The default model is too bold.
    timid = SafeSlope(model, state, trust_model=True, hops=1)
    region = SafeRegion.initial(BOUNDS, START, 0.0, maximize=True)
    balls = ContinuousSafeSlope(model, region, trust_model=True)
    assert not GUARD.is_safe(optimize_safe(bold)[0])
    both = bold.choices[GUARD.is_safe(bold.choices)]
    assert optimize_safe(bold, guard=GUARD)[1] == bold(both[:, None]).max()

    x, _ = optimize_safe(SafeMask(Towards(1, 0.5), timid.state), guard=GUARD)
    torch.testing.assert_close(x, point([0.55, 0.5]))
    assert GUARD.is_safe(point([0.6, 0.5]))

    x, value = optimize_safe(balls, guard=GUARD)
    assert balls.state.contains(x) & GUARD.is_safe(x) & value.isfinite()


def test_the_point_that_comes_back_is_checked(monkeypatch):
    monkeypatch.setattr(optimize, "fill_from_box", lambda batch, *_: batch.add(BOUNDS[0].numpy()))
    with pytest.raises(NoSafePointError, match="not certified"):
        optimize_safe(Towards(0, 0), guard=GUARD)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"guard": BOUNDS}, TypeError, "^guard"),
        ({"acqf": bowl}, TypeError, "^acqf"),
        ({"bounds": BOUNDS + 100}, ValueError, "^bounds lies outside"),
        ({"inequality_constraints": [([0], [1], 2.9)]}, NoSafePointError, "constraints leaves no"),
        ({"equality_constraints": [([[0, 0]], [1], 1)]}, ValueError, "between the points"),
        ({"acqf": LogExpectedImprovement(default_gp(), 1), "q": 2}, ValueError, "^q > 1 needs"),
        ({"acqf": Towards(0, 0, 0)}, RuntimeError, "from the same train_X"),
        ({"q": 101}, ValueError, "^q "),
        ({"choices": [[1.0]]}, ValueError, "^choices"),
        ({"choices": [[np.nan, 15]]}, ValueError, "^choices"),
        ({"choices": [[0.5, 0.5]]}, ValueError, "^choices must hold a point inside bounds"),
        ({"fixed_features": {2: 0}}, ValueError, "column of fixed_features"),
        ({"fixed_features": {1: 0}}, ValueError, "^fixed_features sets column 1 to 0, outside"),
        ({"fixed_features": [1]}, TypeError, "^fixed_features"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        optimize_safe(**{"acqf": Towards(0, 0), "guard": GUARD, **options})


def test_a_search_that_has_reached_a_limit_slides_along_it():
    torch.manual_seed(0)
    X, goal = point([0.2, 0.2]), Towards(0.9, 4.0)
    for _ in range(40):
        guard = SafeGuard(X, position(X)[:, 1], BOUNDS, upper=0.5, noise=0.005)
        X = torch.cat([X, optimize_safe(goal, guard=guard)[0]])
    assert position(X)[:, 1].max() <= 0.5
    assert position(X)[:, 0].max() > 0.4  # The best next step alone stays at 0.26.


@pytest.mark.parametrize(
    "build",
    [
        PathwiseThompsonSampling,
        MaxPosteriorSampling,
        lambda model: qMaxValueEntropy(model, lattice(4), num_fantasies=2, num_y_samples=4),
        lambda model: qLowerBoundMaxValueEntropy(model, lattice(4)),
    ],
)
def test_acquisitions_that_choose_a_batch_point_by_point(build):
    torch.manual_seed(0)
    model, guard = SingleTaskGP(*readings(), input_transform=Normalize(2)), bowl_guard()
    X, value = optimize_safe(acqf := build(model), 3, guard=guard)
    assert len(X.unique(dim=0)) == 3
    assert guard.is_safe(X).all()
    assert value.isfinite()
    assert acqf.model is model
    assert getattr(acqf, "X_pending", None) is None


def test_noisy_ei_does_not_hand_out_its_pending_point():
    X, Y = readings()
    model, choices = SingleTaskGP(X, Y, input_transform=Normalize(2)), point([0.5, 0.5], [0.4, 0.4])
    for pending, other in (choices, choices.flip(0)):
        acqf = qLogNoisyExpectedImprovement(model, X, X_pending=pending[None])
        assert torch.equal(optimize_safe(acqf, guard=bowl_guard(), choices=choices)[0][0], other)


def test_equal_bounds_fix_a_column_and_the_default_device_is_not_used():
    X, Y = readings()
    X[:, 1], bounds = 20.0, BOUNDS.clone()
    bounds[:, 1] = 20.0
    with torch.device("meta"):
        guard = SafeGuard(X, Y + 1, bounds, lower=0)
        assert guard.model.posterior(X).rsample().device == X.device
        x, _ = optimize_safe(Towards(0.6, 0.9, device=X.device), guard=guard)
    assert x[0, 1] == 20
    assert guard.is_safe(x)

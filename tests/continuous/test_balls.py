import io
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete

from botorch_safeslope import AR1GP, Grid, NoSafePointError, SafetyWarning
from botorch_safeslope.continuous import ContinuousSafeSlope, SafeRegion, acquisition
from tests.support import fixed_gp, matern, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

BOX, SEED, BEST = tensor([[0, 0], [2, 2]]), tensor([[0.6, 0.7]]), tensor([1.037, 0.981])
START = SafeRegion.initial(BOX, SEED, 0.0)
trusting = partial(ContinuousSafeSlope, trust_model=True)


def bowl(X):
    return 4 * ((X - BEST[: X.shape[1]]) ** 2).sum(dim=1, keepdim=True) - 2


def search(steps, state=START, X=SEED, build=lambda X: fixed_gp(X, bowl(X)), **options):
    for _ in range(steps):
        acqf = trusting(build(X), state, **options)
        X, state = torch.cat([X, acqf.next_point]), acqf.state
    return X, acqf


@pytest.fixture(scope="module")
def finished():
    return search(80)


def test_finds_an_optimum_off_any_grid_without_an_unsafe_trial(finished):
    X, acqf = finished
    assert (bowl(X) <= 0).all()
    assert bowl(acqf.recommendation).item() < -2 + 0.01
    points = Grid.linspace(BOX, 101).points
    inside, safe = acqf.state.contains(points), bowl(points)[:, 0] <= 0
    assert not (inside & ~safe).any()
    assert inside.sum() > 0.7 * safe.sum()


def test_the_same_search_is_unsafe_with_far_too_small_a_beta():
    assert (bowl(search(25, beta=1e-4)[0]) > 0).any()


def test_the_first_ball_has_the_radius_of_the_formula():
    # One reading at the centre: the mean's slope is zero there, and the slope's variance is
    # the prior's, 5 * 4 / 3. The probes see less variance but a slope towards the prior's mean.
    state = SafeRegion.initial([[-5], [5]], [[0.0]], 0.5)
    acqf = trusting(fixed_gp([[0.0]], [0.0], noise=1e-4), state, beta=lambda t: 9 * t)
    expected = (0.5 - 3 * 0.01) / (3 * (20 / 3) ** 0.5)
    assert 10 * acqf.state.radii.item() == pytest.approx(expected, rel=1e-4)
    assert acqf.next_point.abs().item() == pytest.approx(expected, rel=1e-4)


def test_a_ball_at_a_flat_spot_shrinks_for_the_slopes_around_it():
    X = torch.linspace(-1, 1, 41).double()[:, None]
    state = SafeRegion.initial([[-1], [1]], [[0.0]], 0.2)
    acqf = trusting(fixed_gp(X, 4 * X**2), state, radius=0.25, beta=1)
    assert 0.02 < 2 * acqf.state.radii.item() < (0.2 / 4) ** 0.5


def test_a_spike_that_the_probes_miss_is_still_not_handed_out():
    X = torch.linspace(-1, 1, 201).double()[:, None]
    Y = 9 * torch.exp(-(((X - 0.25) / 0.04) ** 2))
    state = SafeRegion.initial([[-1], [1]], [[0.0]], 3.0)
    acqf = trusting(fixed_gp(X, Y, 0.3, 9.0), state, radius=0.25, beta=1)
    assert acqf.state.contains([[0.25]]).all()
    acqf._least_upper = np.inf  # Now every certified point is a minimiser.
    assert acqf(tensor([[[0.25]], [[0.45]]])).isfinite().tolist() == [False, True]


def test_forward_is_the_width_on_certified_points_only():
    acqf = search(6, beta=16)[1]
    points = torch.cat([acqf.choices, Grid.linspace(BOX + tensor([[-1], [1]]), 21).points])
    scores, posterior = acqf(points[:, None]), acqf.model.posterior(points[:, None])
    mean, sd = posterior.mean.detach().flatten(), posterior.variance.detach().sqrt().flatten()
    offered = scores.isfinite()
    assert offered[: len(acqf.choices)].all()
    assert ((mean + 4 * sd <= 0) & acqf.state.contains(points))[offered].all()
    np.testing.assert_allclose(scores[offered], 8 * sd[offered], atol=1e-8)
    assert torch.equal(optimize_acqf_discrete(acqf, 1, acqf.choices)[0], acqf.next_point)
    with pytest.raises(ValueError, match="q > 1"):
        optimize_acqf_discrete(acqf, 2, acqf.choices)


def test_the_gradient_optimiser_raises():
    acqf = ContinuousSafeSlope(fixed_gp(SEED, bowl(SEED)), START)
    for start in ({"raw_samples": 8}, {"batch_initial_conditions": acqf.choices[:2, None]}):
        with pytest.raises(RuntimeError, match="optimize_acqf cannot.*next_point"):
            optimize_acqf(acqf, BOX, q=1, num_restarts=2, **start)


def test_signs_and_units_do_not_change_the_search():
    seeds, units = tensor([[0.6, 0.7], [0.7, 0.9]]), tensor([1e-3, 1e3])

    def build(X):
        transform = Normalize(2, bounds=BOX * units)
        return fixed_gp(X, -1e3 * bowl(X / units), 0.5, 4e6, 100.0, input_transform=transform)

    mirrored = SafeRegion.initial(BOX * units, seeds * units, 0.0, maximize=True)
    expected = search(8, SafeRegion.initial(BOX, seeds, 0.0), seeds)[0]
    found = search(8, mirrored, seeds * units, build)[0]
    np.testing.assert_allclose(found / units, expected, atol=1e-6)


def test_an_ar1_search_stays_in_the_box_when_the_optimum_is_outside():
    low, box = torch.linspace(0, 1, 9).double()[:, None], [[0.5], [0.9]]

    def build(X):
        options = {"noise": [1e-8, 1e-4], "kernels": [matern(), matern(1.0, 0.1)]}
        return AR1GP.from_fidelities([low, X], [bowl(low) - 0.1, bowl(X)], **options)

    X, acqf = search(8, SafeRegion.initial(box, [[0.6]], 0.0), tensor([[0.6]]), build, radius=0.2)
    assert ((X >= 0.5) & (X <= 0.9)).all()
    assert acqf.recommendation.item() == 0.9
    assert acqf.state.contains([[0.9], [0.901]]).tolist() == [True, False]


def test_the_stored_sample_of_version_1_opens_whole():
    stored = json.loads((Path(__file__).parents[1] / "data" / "safe_region_v1.json").read_text())
    region = SafeRegion.from_state_dict(stored)
    assert (region.step, region.threshold, region.bounds.tolist()) == (3, 0.0, BOX.tolist())
    assert (region.centers.tolist(), region.radii.tolist()) == (stored["centers"], stored["radii"])
    assert region.contains([SEED[0], [2.0, 2.0]]).tolist() == [True, False]


def test_a_saved_region_gives_the_same_next_point(finished):
    (X, acqf), file = finished, io.BytesIO()
    torch.save(acqf.state.state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = SafeRegion.from_state_dict(saved)
    assert torch.equal(search(1, loaded, X)[0], search(1, acqf.state, X)[0])
    for damage in ({"version": 2}, {"radii": -saved["radii"]}, {"centers": saved["centers"] + 9}):
        with pytest.raises(ValueError, match=next(iter(damage))):
            SafeRegion.from_state_dict(saved | damage)


def test_the_number_of_balls_is_bounded_and_the_best_are_kept(finished, monkeypatch):
    X, acqf = finished
    monkeypatch.setattr(acquisition, "MAX_BALLS", 20)
    state = search(1, acqf.state, X)[1].state
    assert len(state.radii) == 21 < len(acqf.state.radii)
    assert state.contains(BEST).all()


def test_a_point_that_turns_bad_leaves_the_region(finished):
    X, acqf = finished
    data = torch.cat([X, BEST[None]]), torch.cat([bowl(X), tensor([[5.0]])])
    assert acqf.state.contains(BEST).all()
    assert not trusting(fixed_gp(*data, 0.3), acqf.state).state.contains(BEST).any()


@pytest.mark.parametrize("trust", [False, True])
def test_unsafe_seeds_are_named_and_a_barely_safe_one_is_measured_again(trust):
    seeds = [[0.5, 0.5], [1.5, 1.5]]
    state = SafeRegion.initial(BOX, seeds, 0.0)
    with pytest.warns(SafetyWarning, match="1.5, 1.5"):
        acqf = ContinuousSafeSlope(fixed_gp(seeds, [-0.01, 1.0]), state, trust_model=trust)
    assert acqf.choices.unique(dim=0).tolist() == seeds[:1]
    with pytest.warns(SafetyWarning), pytest.raises(NoSafePointError, match="0.5, 0.5"):
        ContinuousSafeSlope(fixed_gp(seeds, [1.0, 1.0]), state, trust_model=trust)


@pytest.mark.parametrize(
    "option",
    [
        {"radius": 0},
        {"radius": 2},
        {"beta": -1},
        {"trust_model": "False"},
        {"delta_m": 1},
        {"state": SEED},
        {"model": fixed_gp([[0.0]], [-1.0])},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_bad_option_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        ContinuousSafeSlope(**{"model": fixed_gp(SEED, [-1.0]), "state": START, **option})


@pytest.mark.parametrize(
    "option",
    [
        {"seeds": []},
        {"seeds": [[3.0, 0.0]]},
        {"bounds": BOX.flip(0)},
        {"bounds": [[0] * 21, [1] * 21]},
        {"threshold": np.nan},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_bad_start_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        SafeRegion.initial(**{"bounds": BOX, "seeds": SEED, "threshold": 0, **option})

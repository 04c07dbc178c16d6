"""Every rule and option, step by step against the dense implementation."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize

from botorch_safeslope import (
    Grid,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafetyConstraint,
    SafeUCB,
    optimize_safe,
)
from botorch_safeslope.acquisition.safeslope import _AIM_SDS
from tests.acquisition import dense
from tests.support import AS_IN_PAPER, fixed_gp, paper_rule

STEPS = np.random.default_rng(0).uniform(0.04, 0.16, 40)
AXES = {
    1: [STEPS.cumsum()],
    2: [STEPS[:13].cumsum(), np.linspace(-0.5, 0.6, 12)],
    3: [STEPS[:7].cumsum(), [2.0], STEPS[7:13].cumsum(), np.linspace(0, 0.4, 5)],
}
RULES = {
    "slope": paper_rule,
    "opt": partial(SafeOpt, **AS_IN_PAPER),
    "ucb": partial(SafeUCB, **AS_IN_PAPER),
}


def outside_a_disc(X):
    return ((X[:, 0] - 0.85) ** 2 + (X[:, 1] - 0.2) ** 2) > 0.02


def replay(rule="slope", *, dim=2, maximize=False, threshold=True, sides=None, **options):
    """Compare eight steps of a search, and return the dense sets and widths of each."""
    grid, random = Grid(AXES[dim]), np.random.default_rng(dim)
    points, sign = grid.points.numpy(), -1 if maximize else 1
    seed = np.ravel_multi_index([n // 2 for n in grid.shape], grid.shape)
    f, g = dense.draw(points, random, (2,))
    bound = f[seed] + sign * 2 if threshold else None
    limits = {side: g[seed] + margin for side, margin in (sides or {}).items()}
    state = SafeState.initial(grid, points[seed], bound, maximize=maximize)
    search, tried, history = dense.DenseSearch(AXES[dim], [seed]), [seed], []
    errors = random.normal(0, 0.01, (2, 8))
    for t in range(1, 9):
        X, y, z = points[tried], f[tried] + errors[0, :t], g[tried] + errors[1, :t]
        quantities = [(*dense.posterior(points, X, y), sign, bound)]
        quantities += [
            (*dense.posterior(points, X, z), 1 if side == "upper" else -1, limit)
            for side, limit in limits.items()
        ]
        constraints = [SafetyConstraint(fixed_gp(X, z), **limits)] if limits else []
        search.step(quantities, rule, **options)
        acqf = RULES[rule](fixed_gp(X, y), state, constraints=constraints, **options)
        search.assert_equals(acqf, widths=not limits)
        state = acqf.state
        tried.append(search.widths.argmax())
        history.append((search.safe, search.expanders, search.widths))
    assert 3 < search.safe.sum() < grid.size
    return np.array(history, dtype=float)


@pytest.fixture(scope="module")
def plain():
    return replay()


@pytest.mark.parametrize(
    "options",
    [
        {"nested": True},
        {"hops": 2},
        {"hops": None},
        {"maximize": True},
        {"beta": 4},
        {"beta": lambda t: 3 + 2 * t},
        {"delta_f": 0.9},
        {"delta_m": 1e-9},
        {"widening": 1.3},
        {"allowed": outside_a_disc},
        {"sides": {"upper": 1.8}},
        {"sides": {"lower": -1.8}},
        {"sides": {"upper": 2.5, "lower": -2}, "threshold": False},
        {"sides": {"upper": 2.5, "lower": -2}, "nested": True, "signed": True, "hops": None},
        {"maximize": True, "nested": True, "signed": True, "hops": 3, "widening": 1.1},
    ],
    ids="-".join,
)
def test_each_option_of_safeslope_follows_the_method_and_matters(options, plain):
    assert not np.allclose(replay(**options), plain)


def test_signed_slopes_follow_the_method_in_both_directions_and_matter():
    signed, absolute = (
        [replay(signed=flag, maximize=up, hops=None, beta=4) for up in (False, True)]
        for flag in (True, False)
    )
    assert not np.allclose(signed, absolute)


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("nested", [False, True])
def test_safeslope_on_other_numbers_of_axes(dim, nested):
    replay(dim=dim, nested=nested)


@pytest.mark.parametrize("rule", ["opt", "ucb"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nested": True, "maximize": True},
        {"allowed": outside_a_disc, "beta": 9},
        {"sides": {"upper": 2.5, "lower": -2}},
    ],
    ids="-".join,
)
def test_the_baselines_follow_the_method(rule, options):
    constants = {"lipschitz": [9, 8, 11] if "sides" in options else 9} if rule == "opt" else {}
    replay(rule, **options, **constants)


GRID = Grid(AXES[2])
TRIED = [78, 66, 79, 91, 64, 105]
X = GRID.points[TRIED]
F, G = dense.draw(GRID.points, np.random.default_rng(5), (2,))[:, TRIED]
F, G = F - F[0], G - G[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_lcb_variant_keeps_safeslopes_sets_and_aims_at_the_optimum(sign):
    state = SafeState.initial(GRID, X[:1], sign * 2.0, maximize=sign < 0)
    mean, covariance = dense.posterior(GRID.points.numpy(), X.numpy(), F)
    search = dense.DenseSearch(AXES[2], TRIED[:1], trials=len(TRIED) - 1)
    search.step([(mean, covariance, sign, sign * 2.0)], hops=None, signed=True)
    acqf = SafeSlopeLCB(fixed_gp(X, F), state, trust_model=True, budget=None)
    search.assert_equals(acqf, widths=False)
    aim = _AIM_SDS * np.sqrt(covariance.diagonal()) - sign * mean
    aim[~search.choices] = -np.inf
    np.testing.assert_allclose(acqf(GRID.points[:, None]), aim, atol=1e-7)
    assert torch.equal(optimize_safe(acqf)[0], GRID.points[[aim.argmax()]])


def test_by_default_slopes_are_signed_and_hops_are_unlimited():
    state = SafeState.initial(GRID, X[:1], 2.0)
    quantities = [(*dense.posterior(GRID.points.numpy(), X.numpy(), F), 1, 2.0)]
    sizes = []
    for signed, hops in (False, None), (True, 1), (True, None):
        search = dense.DenseSearch(AXES[2], TRIED[:1], trials=len(TRIED) - 1)
        search.step(quantities, signed=signed, hops=hops)
        sizes.append(search.safe.sum())
    search.assert_equals(SafeSlope(fixed_gp(X, F), state, trust_model=True))
    assert sizes[2] > max(sizes[:2])


def test_beta_is_the_square_of_the_multiplier():
    model = fixed_gp(X, F)
    acqf = paper_rule(model, SafeState.initial(GRID, X[:1], 2.0), beta=4)
    sd = model.posterior(acqf.choices).variance.detach().sqrt()[:, 0]
    np.testing.assert_allclose(acqf(acqf.choices[:, None]), 2 * 2 * sd)


def test_an_expander_scores_by_its_least_known_quantity_in_any_units():
    state, scores = SafeState.initial(GRID, X[:1], 2.0), []
    for unit in (1, 1e4):
        # The constraint was read at the seed alone, so it is the one with most to learn.
        gp = fixed_gp(X[:1], [0.0], variance=4.0 * unit**2, noise=1e-4 * unit**2)
        acqf = paper_rule(fixed_gp(X, F), state, constraints=[SafetyConstraint(gp, upper=2 * unit)])
        scores.append(acqf(acqf.expanders[:, None]))
    np.testing.assert_allclose(*scores, rtol=1e-6)
    sd = acqf.model.posterior(acqf.expanders).variance.detach().sqrt()[:, 0]
    width = 2 * sd * np.sqrt(2 * np.log(GRID.size * len(X) ** 2 * np.pi**2 / 6 / 0.05))
    assert (scores[0] >= width - 1e-9).all()
    assert (scores[0] > 1.5 * width).any()


def test_the_units_of_the_axes_do_not_matter():
    units, found = torch.tensor([1e-6, 1e5], dtype=torch.float64), []
    for scale in (torch.ones(2).double(), units):
        grid = Grid([axis * factor for axis, factor in zip(GRID.axes, scale, strict=True)])
        transform = Normalize(2, bounds=torch.stack([0 * scale, scale]))
        model = fixed_gp(X * scale, F, input_transform=transform)
        acqf = paper_rule(model, SafeState.initial(grid, X[:1] * scale, 2.0), hops=None)
        found.append(acqf(grid.points[:, None]))
    assert found[0].isfinite().sum() > 10
    np.testing.assert_allclose(*found, atol=1e-6)

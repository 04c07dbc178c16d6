"""The contract of an `AcquisitionFunction`, and bad input."""

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction

from botorch_safeslope import (
    NoSafePointError,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafetyConstraint,
    SafeUCB,
)
from tests.support import PAPER_GRID, PAPER_SEEDS, fixed_gp, paper_plant

STATE = SafeState.initial(PAPER_GRID, PAPER_SEEDS, 0.0)
RULES = [(SafeSlope, {}), (SafeSlopeLCB, {}), (SafeOpt, {"lipschitz": 8}), (SafeUCB, {})]


@pytest.fixture
def model():
    return fixed_gp(PAPER_SEEDS, paper_plant()(PAPER_SEEDS))


@pytest.mark.parametrize(("kind", "options"), RULES)
@pytest.mark.parametrize("trust", [False, True])
def test_forward_is_pure_and_does_not_depend_on_the_batch(model, kind, options, trust):
    options = options | {"trust_model": trust}
    acqf, X = kind(model, STATE, **options), PAPER_GRID.points[:, None]
    assert isinstance(acqf, AcquisitionFunction)
    state, scores = acqf.state, acqf(X)
    assert torch.equal(X[scores.isfinite(), 0], acqf.choices)
    assert (scores[~scores.isfinite()] == -np.inf).all()
    assert state.is_safe(acqf.choices).all()

    fresh = kind(model, STATE, **options)
    chunks = [fresh(chunk) for chunk in X.flip(0).split(7)]
    assert torch.equal(torch.cat(chunks).flip(0), scores)
    assert torch.equal(acqf(X.reshape(26, 26, 1, 2)), scores.reshape(26, 26))
    assert torch.equal(acqf(X.float()), scores)
    assert acqf.state is state
    assert (STATE.step, len(STATE.safe_points), state.step) == (0, 3, 1)


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        ([[0.32, -0.1]], r"not on the grid.*\(x1=0.3, x2=-0.1\)"),
        ([[4.7, -0.1]], "not on the grid"),
        ([[np.nan, -0.1]], "NaN"),
        ([[0.3, -0.1, 1.0]], "n x 2"),
    ],
)
def test_forward_refuses_what_is_no_grid_point(model, X, cause):
    with pytest.raises(ValueError, match=f"X .*{cause}"):
        SafeSlope(model, STATE)(torch.tensor(X))


@pytest.mark.parametrize(("kind", "options"), RULES)
@pytest.mark.parametrize("trust", [False, True])
def test_seeds_that_all_measure_unsafe_are_named(kind, options, trust):
    with pytest.raises(NoSafePointError, match=r"seeds \(x1=0.1, x2=0.1\), .*threshold"):
        kind(fixed_gp(PAPER_SEEDS, [1.0, 2.0, 3.0]), STATE, trust_model=trust, **options)


def test_a_veto_of_every_point_is_not_blamed_on_the_data(model):
    with pytest.raises(NoSafePointError, match="allowed"):
        SafeSlope(model, STATE, allowed=lambda X: X[:, 0] > 99)


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (SafeSlope, "state", [None, PAPER_SEEDS]),
        (SafeSlope, "delta_f", [0, 1, np.nan, "0.1"]),
        (SafeSlope, "delta_m", [-0.1, 1.5, [0.1, 0.1]]),
        (SafeSlope, "beta", [0, np.inf, lambda t: -1, lambda t: np.nan, lambda t: None]),
        (SafeSlope, "hops", [0, 1.5, True]),
        (SafeSlope, "nested", ["False"]),
        (SafeSlope, "signed", [1]),
        (SafeSlope, "trust_model", ["False", 1]),
        (SafeSlope, "posterior_transform", [lambda Y: -Y]),
        (SafeSlope, "X_pending", [torch.zeros(1, 3), torch.full((1, 2), np.nan)]),
        (SafeSlope, "widening", [0.9, np.nan]),
        (SafeSlope, "fixed_features", [[1.0], {3: 1.0}, {"a": 1}, {0: np.nan}, {3: 1, -1: 1}]),
        (SafeSlope, "constraints", [None, [0.2]]),
        (SafeSlope, "allowed", [[True], lambda X: True, lambda X: X[:, 0], lambda X: X > 0]),
        (SafeSlopeLCB, "budget", [0, 2.5, 10**7]),
        (SafeOpt, "lipschitz", [0, -1, np.nan, None, [], [8, 8]]),
        (SafeUCB, "state", [None]),
    ],
)
def test_a_bad_option_is_named(model, kind, name, values):
    for value in values:
        with pytest.raises((ValueError, TypeError), match=name):
            kind(model, **{"state": STATE, name: value})


def test_something_must_define_safe(model):
    with pytest.raises(ValueError, match="threshold is None and there are no constraints"):
        SafeSlope(model, SafeState.initial(PAPER_GRID, PAPER_SEEDS, None))


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({}, "upper, lower or both"),
        ({"upper": np.nan}, "upper contains NaN"),
        ({"lower": "0"}, "lower must hold real numbers"),
        ({"lower": 1, "upper": 1}, "lower must be below upper"),
    ],
)
def test_a_bad_constraint_is_named(model, bounds, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        SafetyConstraint(model, **bounds)

"""What a step keeps, drops and warns of when the model changes its mind."""

import warnings

import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, SafeState, SafetyConstraint, SafetyWarning, SafeUCB
from tests.support import fixed_gp, paper_rule

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.InputDataWarning", "error::botorch_safeslope.SafetyWarning"
)

LINE = Grid([np.arange(7.0)])
START = SafeState.initial(LINE, [[0.0]], 0.0)
LOW = [-1.0] * 7


def believing(values, sd=0.01):
    """A model of independent points with these means and, nearly, this sd."""
    return fixed_gp(LINE.points, values, lengthscale=0.01, variance=1e4, noise=sd**2)


def step(state, values, sd=0.01, kind=paper_rule, **options):
    return kind(believing(values, sd), state, trust_model=True, beta=4, **options).state


def members(state):
    return state.safe_points[:, 0].tolist()


def test_unnested_drops_points_that_the_model_doubts_and_nested_keeps_them():
    for nested, expected in ((False, [0]), (True, [0, 1, 2, 3, 4])):
        state = step(START, LOW, hops=3, nested=nested)
        assert members(step(state, LOW, sd=1, nested=nested)) == expected


def test_nested_remembers_a_slope_that_the_model_has_forgotten():
    state = step(START, LOW, nested=True)
    assert members(step(state, LOW, sd=1, nested=True)) == [0, 1, 2]


@pytest.mark.parametrize(("signed", "expected"), [(False, [3]), (True, [3, 4, 5, 6])])
def test_only_a_signed_slope_may_go_steeply_downhill(signed, expected):
    state, values = SafeState.initial(LINE, [[3.0]], 0.0), [3, 2, 1, -0.1, -1, -2, -3]
    assert members(step(state, values, hops=None, signed=signed)) == expected


def test_widening_restarts_the_nesting():
    state = step(START, LOW, hops=3, nested=True)
    assert members(step(state, LOW, sd=1, nested=True, widening=1.1)) == [0]


def test_certificates_of_an_unnested_step_are_tested_before_they_are_nested():
    assert members(step(step(START, LOW, hops=3), LOW, sd=1, nested=True)) == [0]


@pytest.mark.parametrize(("value", "stays"), [(1.0, False), (-3.0, True)])
def test_an_empty_intersection_warns_and_tests_the_point_again(value, stays):
    state, values = step(START, LOW, hops=3, nested=True), [-1, -1, value, -1, -1, -1, -1]
    with pytest.warns(SafetyWarning, match=r"\(x1=2\) no longer overlap"):
        state = step(state, values, nested=True)
    assert members(state) == ([0, 1, 2, 3, 4] if stays else [0, 1, 3, 4])
    assert step(state, values, nested=True).is_safe([2.0]) == stays


@pytest.mark.parametrize("kind", [paper_rule, SafeUCB])
@pytest.mark.parametrize("nested", [False, True])
def test_a_seed_is_tested_afresh_at_every_step(kind, nested):
    state, options = SafeState.initial(LINE, [[0], [6]], 0.0), {"kind": kind, "nested": nested}
    with pytest.warns(SafetyWarning) as caught:
        state = step(state, [*LOW[:6], 0.5], **options)
    assert "seeds (x1=6) unsafe" in str(caught[-1].message)
    assert state.is_safe([[0], [6]]).tolist() == [True, False]
    assert step(state, [*LOW[:6], 0.01], **options).is_safe([6])


def test_a_seed_that_stays_out_does_not_restart_the_nesting_again():
    state, values = SafeState.initial(LINE, [[0], [6]], 0.0), [*LOW[:6], 9.0]
    with warnings.catch_warnings(action="ignore"):
        state = step(state, values, nested=True)
    with pytest.warns(SafetyWarning) as caught:
        state = step(state, values, sd=1, nested=True)
    assert [str(item.message) for item in caught if "overlap" in str(item.message)] == []
    assert members(state) == [0, 1, 2]


def test_a_barely_safe_seed_is_the_only_choice():
    acqf = paper_rule(believing([0.01] * 7), START, beta=4)
    assert acqf.choices.tolist() == acqf.recommendation.tolist() == [[0]]


@pytest.mark.parametrize("nested", [False, True])
def test_a_veto_removes_a_certified_point_and_blocks_the_way(nested):
    state = step(START, LOW, hops=2, nested=nested)
    state = step(state, LOW, hops=None, nested=nested, allowed=lambda X: X[:, 0] != 2)
    assert members(state) == [0, 1]


@pytest.mark.parametrize("bounds", [[], [{"upper": -0.99}], [{"lower": -2}], [{"upper": 2}] * 2])
def test_nested_certificates_are_not_carried_over_to_other_constraints(bounds):
    def constrained(state, bounds):
        constraints = [SafetyConstraint(believing(LOW), **sides) for sides in bounds]
        return step(state, LOW, nested=True, constraints=constraints)

    state = SafeState.from_state_dict(constrained(START, [{"upper": 2}]).state_dict())
    assert members(constrained(state, [{"upper": 2}])) == [0, 1, 2]
    with pytest.raises(ValueError, match="constraints changed"):
        constrained(state, bounds)


def test_a_step_leaves_the_nested_state_it_was_given_alone():
    state = step(START, LOW, sd=0.1, nested=True)
    before = state.state_dict()["nested"]
    step(state, LOW, nested=True)
    torch.testing.assert_close(state.state_dict()["nested"], before)

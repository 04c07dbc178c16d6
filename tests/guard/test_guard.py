"""What a `SafeGuard` certifies, and the input that it refuses."""

import pickle

import numpy as np
import pytest
import torch

from botorch_safeslope import NoSafePointError, SafeGuard, TooLargeError, optimize_safe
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

pytestmark = pytest.mark.filterwarnings("error")
X, Y = readings()
POINTS = lattice(33)


def test_it_certifies_safe_points_between_and_beyond_the_readings():
    guard = bowl_guard()
    safe = guard.is_safe(POINTS)
    assert (bowl(POINTS[safe]) > 0).all()
    assert (position(POINTS[safe]) - 0.5).abs().max() > 0.15
    assert safe[(position(POINTS) - 0.5).norm(dim=1) < 0.1].all()
    assert torch.equal(safe, guard.risk(POINTS) <= guard.accepted_risk)
    assert bowl_guard(risk=1e-6).is_safe(POINTS).sum() < safe.sum()
    assert torch.equal(pickle.loads(pickle.dumps(guard)).risk(POINTS), guard.risk(POINTS))


def test_answers_have_the_shape_and_dtype_of_the_question():
    guard = bowl_guard()
    for shape in ((2,), (0, 2), (3, 4, 2)):
        query = X[0].float().expand(shape)
        assert guard.is_safe(query).shape == guard.risk(query).shape == shape[:-1]
        assert (guard.is_safe(query).dtype, guard.risk(query).dtype) == (torch.bool, torch.float32)
    assert guard.is_safe(X.tolist()).all()
    assert not guard.is_safe([[1e300, 0.0]])


@pytest.mark.parametrize(("factor", "offset"), [(1e-30, 0), (-1e30, 0), (-3, 1e6)])
def test_units_offsets_and_signs_change_nothing(factor, offset):
    side = {"lower" if factor > 0 else "upper": offset}
    for noise in (None, 0.02):
        known = None if noise is None else noise * abs(factor)
        moved = SafeGuard(1e3 * X - 7, factor * Y + offset, 1e3 * BOUNDS - 7, noise=known, **side)
        expected = bowl_guard(noise=noise).risk(POINTS)
        torch.testing.assert_close(moved.risk(1e3 * POINTS - 7), expected, rtol=1e-4, atol=1e-9)


def test_the_risks_of_outputs_and_sides_add_up_and_a_free_column_has_none():
    slope = position(X)[:, :1]
    table = torch.cat([Y, 1e9 * Y.flip(0), slope], dim=1)
    guard = SafeGuard(X, table, BOUNDS, lower=[0, None, 0.3], upper=[None, None, 0.7])
    parts = [SafeGuard(X, slope, BOUNDS, **side) for side in ({"lower": 0.3}, {"upper": 0.7})]
    expected = sum(part.risk(POINTS) for part in (bowl_guard(), *parts)).clamp(max=1)
    torch.testing.assert_close(guard.risk(POINTS), expected)
    lower, upper = torch.tensor([[0, -np.inf, 0.3], [np.inf, np.inf, 0.7]], dtype=torch.float64)
    same = SafeGuard(X, table, BOUNDS, lower=lower, upper=upper)
    torch.testing.assert_close(same.risk(POINTS), expected)


def test_flat_readings_allow_only_short_steps_past_them():
    guard = SafeGuard(X, torch.ones(len(X)), BOUNDS, lower=0)
    edge = position(X)[position(X)[:, 0].argmax()]
    near, far = (point([edge[0] + step, edge[1]]) for step in (0.015, 0.06))
    assert guard.is_safe(near)
    assert not guard.is_safe(far)


def test_a_lone_start_certifies_its_neighbours_on_a_list_of_101_points_an_axis():
    guard = SafeGuard(point([0.5, 0.5]), [1.0], BOUNDS, lower=0)
    assert guard.is_safe(point([0.51, 0.5], [0.53, 0.5])).tolist() == [True, False]


def test_one_unsafe_reading_among_many_safe_ones_is_not_taken_for_noise():
    many = readings(200)[0]
    values = 1 + 0.2 * torch.from_numpy(np.random.default_rng(0).normal(size=200))
    values[0] = -0.01
    guard = SafeGuard(many, values, BOUNDS, lower=0)
    assert not guard.is_safe(torch.stack([many[0], many[0] + 1e-3])).any()
    assert guard.is_safe(point([0.5, 0.5]))


@pytest.mark.parametrize("wild", [-1e50, 1e50, -1e308])
def test_the_search_goes_on_after_a_wild_reading(wild):
    there = point([0.7, 0.7])
    guard = SafeGuard(torch.cat([X, there]), [*Y[:, 0].tolist(), wild], BOUNDS, lower=0)
    assert guard.is_safe(there) == (wild > 0)
    x, _ = optimize_safe(Towards(0, 0), guard=guard)
    assert bowl(x) > 0
    assert position(x).norm() < position(X).norm(dim=1).min() - 0.002


def test_repeated_rows_and_rows_outside_the_bounds_inform_it():
    narrow = torch.stack([point([0.5, 0.5])[0], BOUNDS[1]])
    for noise in (None, 0.0):
        guard = SafeGuard(X.repeat(3, 1), Y.repeat(3, 1), narrow, lower=0, noise=noise)
        x, _ = optimize_safe(Towards(0, 0), guard=guard)
        torch.testing.assert_close(x, narrow[:1])


def test_a_point_that_also_read_unsafe_is_no_start():
    guard = SafeGuard(torch.cat([X, X[:1]]), [*Y[:, 0].tolist(), -5], BOUNDS, lower=0)
    assert guard.is_safe(X[:2]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"lower": None}, ValueError, "lower, upper or both"),
        ({"lower": [None]}, ValueError, "lower, upper or both"),
        ({"lower": 2.0}, NoSafePointError, "^train_Y has no row that is safe"),
        ({"lower": 2.0}, ValueError, "known? to be safe"),
        ({"lower": np.nan}, ValueError, "^lower"),
        ({"lower": [np.zeros(2)]}, ValueError, "^lower must be one number"),
        ({"lower": "0"}, TypeError, "^lower"),
        ({"upper": -1.0}, ValueError, "^lower must be below upper"),
        ({"train_Y": Y.repeat(1, 2)}, ValueError, "^lower must have one entry for each.*None"),
        ({"train_Y": Y[1:]}, ValueError, "^train_Y must have shape 15 x m"),
        ({"train_Y": Y[None]}, ValueError, "^train_Y must have shape"),
        ({"train_Y": Y.where(Y[3] != Y, np.nan)}, ValueError, "^train_Y has NaN or inf in row 3"),
        ({"train_X": X * np.nan}, ValueError, "^train_X contains NaN"),
        ({"train_X": X.T}, ValueError, "^train_X must have shape n x 2"),
        ({"train_X": X[:0], "train_Y": Y[:0]}, ValueError, "^train_X is empty"),
        ({"train_X": X.repeat(200, 1), "train_Y": Y.repeat(200, 1)}, TooLargeError, "2,000"),
        ({"bounds": BOUNDS.flip(0)}, ValueError, "^bounds"),
        ({"risk": 0}, ValueError, "^risk"),
        ({"risk": 1}, ValueError, "^risk"),
        ({"risk": 1e-9}, ValueError, "^risk must be at least"),
        ({"noise": -1}, ValueError, "^noise"),
        ({"noise": [1, 1]}, ValueError, "^noise"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        SafeGuard(**{"train_X": X, "train_Y": Y, "bounds": BOUNDS, "lower": 0.0, **changes})


@pytest.mark.parametrize("query", [[[1.0]], [[np.nan, 15]], 1.0])
def test_a_bad_question_is_named(query):
    with pytest.raises(ValueError, match=r"^X "):
        bowl_guard().is_safe(query)

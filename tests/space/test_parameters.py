"""Each kind of parameter, and the space of them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from botorch_safeslope import Range
from botorch_safeslope.space.named import Space
from botorch_safeslope.space.parameters import as_parameter

EVERYWHERE = np.linspace(-0.2, 1.2, 701)


def digits(value):
    return len(Decimal(repr(value)).normalize().as_tuple().digits)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (Range(0.1, 0.5, step=0.1), [0.1, 0.2, 0.3, 0.4, 0.5]),
        (Range(-0.3, 0.35, step=0.15), [-0.3, -0.15, 0.0, 0.15, 0.3]),
        (Range(1, 8, step=2), [1, 3, 5, 7]),
        (Range(np.int64(1), 4, step=np.int32(1), log=True), [1, 2, 3, 4]),
        (Range(1.0, 3.0, step=1), [1.0, 2.0, 3.0]),
        (Range(1e-9, 3e-9, step=1e-9), [1e-9, 2e-9, 3e-9]),
        ([10, 1, 100], [1, 10, 100]),
        (np.array([0.5, 0.25]), [0.25, 0.5]),
        (range(3), [0, 1, 2]),
        (7, [7]),
    ],
)
def test_the_values_that_can_be_asked(kind, values):
    found = np.unique(as_parameter(kind, "x").values(EVERYWHERE)).tolist()
    assert list(map(repr, found)) == list(map(repr, values))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(-99, 99), st.integers(1, 9999), st.integers(-8, 12), st.booleans())
def test_a_range_gives_short_values_inside_it_that_map_back(low, width, power, log):
    low = abs(low) + 1 if log else low
    kind = Range(float(f"{low}e{power}"), float(f"{low + width}e{power}"), log=log)
    values = kind.values(EVERYWHERE)
    assert kind.low <= values.min() < values.max() <= kind.high
    assert max(map(digits, values.tolist())) <= 7
    assert_allclose(kind.position(values), EVERYWHERE.clip(0, 1), atol=1e-3)
    assert (kind.values(kind.position(values)) == values).all()
    assert (kind.values(kind.position(values), rounded=False) == values).all()


def test_ends_with_many_digits_are_never_passed():
    values = Range(1 / 3, np.pi).values(EVERYWHERE)
    assert 1 / 3 <= values.min() < 0.335 and 3.14 < values.max() <= np.pi  # noqa: PT018


def test_positions_go_by_ratios_on_a_log_range_and_by_rank_on_levels():
    assert_allclose(Range(1, 100, log=True).position([1, 10, 1000]), [0, 0.5, 1.5])
    assert_allclose(as_parameter([1, 2, 10], "x").position([0, 2, 6, 18]), [-0.5, 0.5, 0.75, 1.5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Range(1, 1), "empty"),
        (lambda: Range(2, 1), "empty"),
        (lambda: Range(-1e308, 1e308), "too wide"),
        (lambda: Range(0, np.inf), "high.*finite"),
        (lambda: Range(np.nan, 1), "low.*finite"),
        (lambda: Range("0", 1), "low must hold real numbers"),
        (lambda: Range(0, 1, log=True), "above 0"),
        (lambda: Range(1, 2, log="no"), "True or False"),
        (lambda: Range(0, 1, step=0), "step must be positive"),
        (lambda: Range(0, 1, step=2), "more than the range"),
        (lambda: as_parameter((1, 5), "kp"), r"kp is the pair.*Range\(1, 5\)"),
        (lambda: as_parameter([], "kp"), "kp must list 1 to"),
        (lambda: as_parameter([1, 1.0], "kp"), "twice"),
        (lambda: as_parameter([1, "a"], "kp"), "kp must be a Range"),
        (lambda: as_parameter([1, np.nan], "kp"), "kp contains NaN"),
        (lambda: as_parameter(None, "kp"), "kp must be a Range"),
        (lambda: as_parameter({"low": 0, "hihg": 1}, "kp"), "Did you mean 'high'"),
        (lambda: as_parameter({"low": 2, "high": 1}, "kp"), "kp.*empty"),
        (lambda: Space({}, None), "parameters is empty"),
        (lambda: Space({1: [1, 2]}, None), "non-empty strings"),
        (lambda: Space({"a": [1, 2]}, {"a": [1, 2]}), "both a parameter and a context"),
    ],
)
def test_a_bad_parameter_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_point_is_read_by_name_into_plain_values():
    space = Space({"n": Range(1, 9, step=1), "k": Range(0, 1), "mode": ["a", "b"], "c": 2.5}, None)
    told = pd.Series({"mode": np.str_("b"), "k": np.float32(0.5), "n": 3.0})
    assert repr(space.read(told, "x")) == "{'n': 3, 'k': 0.5, 'mode': 'b', 'c': 2.5}"
    with pytest.raises(ValueError, match="not one of its options"):
        space.read({**told, "mode": "c"}, "x")


def test_options_are_all_equally_far_apart():
    space = Space({"mode": ["a", "b", "c"]}, None)
    a, b, c = space.embedded(space.positions([{"mode": option} for option in "abc"]))
    assert np.linalg.norm(a - b) == np.linalg.norm(a - c) == np.linalg.norm(b - c) > 0

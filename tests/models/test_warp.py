"""The warp, against its formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from botorch_safeslope.models.warp import Correction, Warp

WARPS = [Warp(origin=3.0, scale=2.0, low=-4, high=1), Warp(0.5, 1.0, 0.7, -6.0, 2.0)]


def test_it_is_linear_below_the_knee_and_logarithmic_above():
    warp = Warp(knee=2.0)
    assert warp(1e-4) == pytest.approx(1e-4 / 2)
    assert warp(1e7) - warp(1e6) == pytest.approx(np.log(10))
    assert_allclose(Warp(origin=3.0, scale=2.0)(np.array([-1.0, 7.0])), [-2, 2])


@pytest.mark.parametrize("warp", WARPS)
def test_back_inverts_it_and_slope_is_its_derivative(warp):
    values = np.linspace(-4, 8, 61)
    assert_allclose(warp.back(warp(values)), values, atol=1e-9)
    inside = values[(warp(values) > warp.low + 0.01) & (warp(values) < warp.high - 0.01)]
    assert_allclose(warp.slope(inside), (warp(inside + 1e-6) - warp(inside - 1e-6)) / 2e-6, 1e-6)
    assert (np.diff(warp.back(np.linspace(-20, 20, 201))) > 0).all()


@pytest.mark.parametrize("warp", WARPS)
def test_what_blew_up_is_finite_and_on_the_bad_side(warp):
    warped = warp(np.array([np.nan, np.inf, -np.inf, 1e300]))
    assert_allclose(warped, warped[0])
    assert warp.high < warped[0] < warp.high + 5
    assert Warp(low=-1, high=1, bad_sign=-1)(np.nan) < -1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_size_that_is_overrated_is_lowered_without_passing_zero(sign):
    values = sign * np.array([0.0, 300, 600, 700])
    size = Correction.onto(sign * 100.0, sign * 600.0, is_size=True)
    assert_allclose(sign * size(values), [0, 50, 100, 200])
    other = Correction.onto(sign * 100.0, sign * 600.0, is_size=False)
    assert_allclose(sign * other(values), [-500, -200, 100, 200])
    underrated = Correction.onto(sign * 900.0, sign * 600.0, is_size=True)
    assert_allclose(sign * underrated(values), [300, 600, 900, 1000])

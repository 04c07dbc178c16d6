"""The emulator, against the function that it interpolates and a dense formula."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from botorch_safeslope.models.emulator import Emulator

POINTS, FRESH = np.random.default_rng(0).random((2, 60, 2))


def truth(points):
    """`n x 3 x 2`: three members of two outputs, whose sizes differ a thousandfold."""
    wave = np.sin(3 * points[:, :1] + np.arange(3)) + points[:, 1:] ** 2
    return np.stack([wave, 1000 * np.cos(wave)], axis=-1)


def test_it_is_the_mean_of_a_matern_process():
    def kernel(first, second):
        r = np.sqrt(5) * cdist(first, second) / 0.4
        return (1 + r + r**2 / 3) * np.exp(-r)

    flat = truth(POINTS).reshape(60, 6)
    weights = np.linalg.solve(kernel(POINTS, POINTS) + 0.01 * np.eye(60), flat - flat.mean(axis=0))
    expected = flat.mean(axis=0) + kernel(FRESH, POINTS) @ weights
    values = Emulator(POINTS, truth(POINTS), 0.01, 0.4)(FRESH)[0]
    assert_allclose(values.reshape(60, 6), expected, rtol=1e-3, atol=1e-3)


def test_its_doubt_covers_its_error_and_grows_away_from_the_data():
    emulator = Emulator(POINTS, truth(POINTS), 0.0)
    values, doubt = emulator(FRESH)
    errors = np.abs(values - truth(FRESH))
    assert (np.median(errors, axis=(0, 1)) < [0.01, 10]).all()
    assert (errors <= 4 * doubt[:, None]).mean() > 0.95
    at_data, far = emulator(POINTS)[1], emulator(FRESH + 3)[1]
    assert (10 * at_data.max(axis=0) < far.min(axis=0)).all()


def test_one_point_or_repeated_points_leave_real_doubt():
    for points in (POINTS[:1], POINTS[[0, 0]]):
        values, doubt = Emulator(points, truth(points), 0.0)(np.array([POINTS[0], [5, 5]]))
        assert_allclose(values[0], truth(points)[0])
        assert (doubt[1] > 0.5).all()

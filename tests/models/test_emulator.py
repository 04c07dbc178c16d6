"""The emulator, against the function that it interpolates and a dense formula."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from botorch_safeslope.models.emulator import Emulator, Texture, likeliest_textures
from botorch_safeslope.models.member_table import MemberTable
from botorch_safeslope.models.warp import Correction, Warp
from botorch_safeslope.simulation.archive import Archive

POINTS, FRESH = np.random.default_rng(0).random((2, 60, 2))


def truth(points):
    """`n x 3 x 2`: three members of two outputs, whose sizes differ a thousandfold."""
    wave = np.sin(3 * points[:, :1] + np.arange(3)) + points[:, 1:] ** 2
    return np.stack([wave, 1000 * np.cos(wave)], axis=-1)


def fitted(points):
    return Emulator(points, truth(points), likeliest_textures(points, truth(points)))


def test_it_is_the_mean_of_a_matern_process():
    def kernel(first, second):
        r = np.sqrt(5) * cdist(first, second) / 0.4
        return (1 + r + r**2 / 3) * np.exp(-r)

    flat = truth(POINTS).reshape(60, 6)
    weights = np.linalg.solve(kernel(POINTS, POINTS) + 0.01 * np.eye(60), flat - flat.mean(axis=0))
    expected = flat.mean(axis=0) + kernel(FRESH, POINTS) @ weights
    values = Emulator(POINTS, truth(POINTS), [Texture(0.4, 0.01)] * 2)(FRESH)[0]
    apart = cdist(FRESH, POINTS).min(axis=1) > 0.06  # Right beside a point, it follows that point.
    assert apart.sum() > 20
    assert_allclose(values.reshape(60, 6)[apart], expected[apart], rtol=1e-3, atol=1e-3)


def test_a_rough_output_is_smoothed_and_does_not_ripple():
    points = np.concatenate([POINTS, POINTS + 0.002])
    values = truth(points)
    values[..., 0] += np.random.default_rng(1).normal(0, 0.1, (120, 3))
    rough, smooth = likeliest_textures(points, values)
    assert rough.roughness >= 1e-3 > smooth.roughness
    emulator = Emulator(points, values, [rough, smooth])
    assert np.abs(emulator(FRESH)[0] - truth(FRESH))[..., 0].max() < 0.3
    assert_allclose(emulator(points)[0], values, atol=1e-4)


def test_its_sd_covers_its_error_and_grows_away_from_the_data():
    emulator = fitted(POINTS)
    values, sd = emulator(FRESH)
    errors = np.abs(values - truth(FRESH))
    assert (np.median(errors, axis=(0, 1)) < [0.01, 10]).all()
    assert (errors <= 4 * sd[:, None]).mean() > 0.95
    at_data, far = emulator(POINTS)[1], emulator(FRESH + 3)[1]
    assert (10 * at_data.max(axis=0) < far.min(axis=0)).all()


def test_one_point_or_repeated_points_leave_a_real_sd():
    for points in (POINTS[:1], POINTS[[0, 0]]):
        values, sd = fitted(points)(np.array([POINTS[0], [5, 5]]))
        assert_allclose(values[0], truth(points)[0])
        assert (sd[1] > 0.5).all()


def test_a_crowd_of_runs_at_the_focus_does_not_displace_those_further_out():
    def f(points):
        return np.sin(4 * points).sum(axis=1, keepdims=True)

    rng, focus = np.random.default_rng(0), np.full(4, 0.5)
    runs = np.vstack([focus + size * rng.uniform(-1, 1, (500, 4)) for size in (0.5, 0.1, 0.015)])
    archive = Archive(None, "", (4, 1))
    archive.begin(["f"], np.zeros(1))
    archive.add(runs, f(runs))
    archive.add(runs[-3:], f(runs[-3:])[:, None])
    table = MemberTable(archive, np.asarray, [Warp()], [Correction()], focus)
    fresh = focus + 0.3 * rng.uniform(-1, 1, (50, 4))
    assert_allclose(table.at(fresh).values[:, 0], f(fresh), atol=0.15)

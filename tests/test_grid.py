import itertools

import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, TooLargeError
from tests.support import PAPER_GRID

AXES = [[0.0, 0.1, 1.0, 50.0], [7.0], [-2.0, -1.0, 3.0]]
UNEVEN = Grid(AXES, names=["kp", "ki", "kd"])


def test_points_run_with_the_last_axis_fastest():
    assert UNEVEN.points.tolist() == [list(point) for point in itertools.product(*AXES)]
    assert UNEVEN.points.dtype == torch.float64
    assert (UNEVEN.size, UNEVEN.dim, UNEVEN.shape) == (12, 3, (4, 1, 3))
    assert UNEVEN.bounds.tolist() == [[0, 7, -2], [50, 7, 3]]
    assert (UNEVEN.names, PAPER_GRID.names) == (("kp", "ki", "kd"), ("x1", "x2"))


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor])
def test_linspace_takes_lists_arrays_and_tensors(convert):
    grid = Grid.linspace(convert([[0, -1], [1, 1]]), convert([3, 2]))
    assert grid == Grid([convert([0, 0.5, 1]), range(-1, 2, 2)])
    assert grid != Grid([[0, 0.4, 1], [-1, 1]])
    assert len({grid, Grid(grid.axes)}) == 1


def test_a_grid_shares_no_memory_with_its_user():
    axis = np.array([0.0, 1.0])
    grid = Grid([axis])
    for values in (axis, grid.axes[0], grid.points, grid.bounds):
        values += 5
    assert grid.points.tolist() == [[0], [1]]


def test_nearest_equals_brute_force_inside_and_outside_the_bounds():
    X = torch.from_numpy(np.random.default_rng(0).normal(0, [[0.3], [3], [60]], (100, 3, 3)))
    X = X.reshape(-1, 3)
    expected = UNEVEN.points[torch.cdist(X, UNEVEN.points).argmin(dim=1)]
    assert torch.equal(UNEVEN.nearest(X), expected)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_float32_copies_are_found_and_points_between_are_not(unit):
    grid = Grid([axis * unit for axis in PAPER_GRID.axes])
    copies = grid.points.float()
    assert (copies.double() == grid.points).all(dim=1).sum() < grid.size
    np.testing.assert_array_equal(
        grid.lattice.keys(grid.lattice.locate(copies, "X")), np.arange(676)
    )
    with pytest.raises(ValueError, match="not on the grid"):
        grid.lattice.locate(grid.points[:1] + 0.002 * unit, "X")


def test_the_tolerance_follows_the_local_step():
    points = np.array([[50.01, 7, 3], [0.11, 7, 3], [0.1, 7.001, 3]])
    assert UNEVEN.lattice.match(points)[1].tolist() == [True, False, False]


@pytest.mark.parametrize("shape", [(1000,) * 4, (2,) * 62, (2,) * 63, (21,) * 16, (70_000,) * 4])
def test_a_huge_grid_is_addressed_in_order_without_being_listed(shape):
    grid, random = Grid([np.arange(count) for count in shape]), np.random.default_rng(0)
    # Indices whose bytes are zeros, blanks or above 127, behind a common start.
    awkward = np.minimum(
        random.choice([0, 1, 9, 32, 128, 256, 65_536], (300, grid.dim)), shape[0] - 1
    )
    awkward[:150, :-2] = 0
    indices = np.concatenate([awkward, [np.array(shape) - 1]])
    keys = grid.lattice.keys(grid.lattice.locate(indices, "X"))
    assert grid.size == shape[0] ** len(shape)
    np.testing.assert_array_equal(grid.lattice.indices(keys), indices)
    assert grid.lattice.indices(np.sort(keys)).tolist() == sorted(indices.tolist())
    assert len(set(keys.tolist())) == len(np.unique(indices, axis=0))
    with pytest.raises(TooLargeError, match="nearest"):
        _ = grid.points


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        (3, "axes must be a list"),
        ([], "axes is empty"),
        ([0.0, 1.0], r"axes\[0\] must be a non-empty vector"),
        ([[0], []], r"axes\[1\] must be a non-empty vector"),
        ([[0], [0, 2, 1]], r"axes\[1\].*unsorted values: 2 is followed by 1"),
        ([[0, 1, 1]], r"axes\[0\].*repeated"),
        ([[0, np.nan]], r"axes\[0\] contains NaN"),
        ([["a", "b"]], r"axes\[0\] must hold real numbers"),
    ],
)
def test_bad_axes_are_named(axes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Grid(axes)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("bounds", [[0, 1], [[0, 0], [1, 0]], [[0, 1]] * 3, [[0, 0], [1, np.inf]], [[0, 0], [1]]]),
        ("steps", [1, 2.0, [3], [3, 3, 3], 10**12, None]),
        ("names", ["ab", ["a"], ["a", "a"], ["a", ""], ["a", 1], 2, {"a", "b"}]),
    ],
)
def test_bad_arguments_of_linspace_are_named(name, values):
    for value in values:
        with pytest.raises((ValueError, TypeError), match=f"^{name} "):
            Grid.linspace(**{"bounds": [[0, 0], [1, 1]], "steps": 3, name: value})

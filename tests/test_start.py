import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, SimulatorError, TooLargeError
from botorch_safeslope.start import simulator_start
from tests.support import PAPER_GRID, paper_design

LINE = Grid([[0.0, 1.0, 2.0, 3.0, 4.0]])


def test_finds_the_design_models_best_gain():
    start = simulator_start(PAPER_GRID, paper_design())
    assert start.dtype == torch.float64
    np.testing.assert_allclose(start, [[0.3, -0.1]])


def test_finds_a_peak_beyond_the_first_block():
    grid = Grid.linspace([[0, 0], [1, 1]], 301)
    start = simulator_start(grid, lambda X: -np.hypot(*(X.numpy() - [0.9, 0.2]).T), maximize=True)
    np.testing.assert_allclose(start, [[0.9, 0.2]])


@pytest.mark.parametrize(("maximize", "expected"), [(False, 4.0), (True, 3.0)])
def test_never_picks_a_point_without_a_finite_value(maximize, expected):
    values = [np.nan, -np.inf, np.inf, 7.0, 5.0]
    assert simulator_start(LINE, lambda X: values, maximize=maximize).item() == expected


@pytest.mark.parametrize(
    ("simulator", "cause"),
    [
        (lambda X: X * np.nan, "whole grid"),
        (lambda X: X[:2], "shape"),
        (lambda X: 1 / 0, "division by zero"),
    ],
)
def test_names_a_simulators_fault(simulator, cause):
    with pytest.raises(SimulatorError, match=cause):
        simulator_start(LINE, simulator)


def test_refuses_bad_arguments():
    with pytest.raises(TooLargeError, match="coarser"):
        simulator_start(Grid.linspace([[0] * 9, [1] * 9], 21), paper_design())
    with pytest.raises(TypeError, match="grid"):
        simulator_start(LINE.points, paper_design())
    with pytest.raises(TypeError, match="simulator"):
        simulator_start(LINE, [1.0])

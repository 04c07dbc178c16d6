"""The descent that all fits to logs share, against SciPy's solvers."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from botorch_safeslope.simulation.least_squares import (
    Effort,
    Move,
    beyond_noise,
    descend,
    forward_differences,
    newton_step,
)

TIME = np.linspace(0, 5, 60)
EFFORT = Effort(40, [Move(0.0), Move(1e-3), Move(0.3)], longest=1.0)


def response(scores):
    gain = np.exp(scores[..., :1])
    lag = np.exp(scores[..., 1:])
    return gain * (1 - np.exp(-TIME / lag))


def errors(scores):
    return (response(scores) - response(np.array([1.0, -0.5]))) / 0.5


@pytest.mark.parametrize("most", [5.0, 0.8], ids=["free", "at a bound"])
def test_each_fit_ends_at_the_least_cost_for_its_own_centre(most):
    centres = np.random.default_rng(0).standard_normal((4, 2))
    box = np.array([[-5.0, -5.0], [most, 5.0]])
    slopes = forward_differences(errors, 1e-7)
    found = descend(errors, slopes, np.zeros((4, 2)), centres=centres, box=box, effort=EFFORT)
    for centre, scores, cost in zip(centres, *found, strict=True):
        best = least_squares(
            lambda z, centre=centre: np.append(errors(z), z - centre), [0, 0], bounds=box
        )
        assert scores == pytest.approx(best.x, abs=1e-3)
        assert cost == pytest.approx(2 * best.cost, rel=1e-6)


def test_a_fit_whose_runs_fail_stays_where_it_is_and_spoils_no_other():
    def failing(scores):
        return np.where(scores[..., :1] < -3, np.nan, errors(scores))

    starts = np.array([[-4.0, 0.0], [0.0, 0.0]])
    slopes = forward_differences(failing, 1e-7)
    found = descend(failing, slopes, starts, centres=0.0, box=np.array([-5, 5]), effort=EFFORT)
    assert found.scores[0].tolist() == [-4, 0]
    assert found.costs[0] == np.inf
    assert found.scores[1] == pytest.approx([1, -0.5], abs=0.02)


def test_a_step_that_meets_a_bound_solves_for_the_other_entry_again():
    hessian = np.array([[2.0, 1.0], [1.0, 2.0]])
    step = newton_step(hessian, np.array([-6.0, 0.0]), np.full(2, -9.0), np.array([1.0, 9.0]))
    assert step == pytest.approx([1, -0.5])


def test_white_noise_is_no_misfit():
    wave = np.sin(np.linspace(0, 8 * np.pi, 20_000))
    noise = np.random.default_rng(0).standard_normal(len(wave))
    assert beyond_noise(5 + wave + noise) == pytest.approx(0.5**0.5, rel=0.03)

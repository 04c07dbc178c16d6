import warnings

import pytest
import torch

from benchmarks.rigs.lqr import make_task
from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeState, SafeUCB, optimize_safe
from tests.support import fixed_gp, matern

LINE = Grid.linspace([[0.0], [1.0]], 11)


def search(rule, model, f, state, steps=12, **options):
    """Return the trials, and the text of every warning."""
    X = state.seeds
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", r"Data \(")
        for _ in range(steps):
            acqf = rule(model(X, f(X)), state, trust_model=True, **options)
            X, state = torch.cat([X, optimize_safe(acqf)[0]]), acqf.state
    return X, [str(warning.message) for warning in caught]


def known(f):
    return lambda X, Y: fixed_gp(LINE.points, f(LINE.points), variance=100, noise=1e-6)


def downhill(X):
    return 10 * (1 - X) ** 2


def test_a_steep_way_down_warns_once_and_names_signed_slopes():
    state = SafeState.initial(LINE, [[0.1]], 9.0)
    X, (message,) = search(SafeSlope, known(downhill), downhill, state, signed=False)
    assert len(X.unique()) == 1
    assert "stands still at (x1=0.1)" in message
    assert "signed=False" in message
    X, messages = search(SafeSlope, known(downhill), downhill, state, 20)
    assert (X.max(), messages) == (1.0, [])


@pytest.mark.parametrize("rule", [SafeSlope, SafeUCB])
def test_a_prior_that_is_too_wide_warns_once_and_names_the_cure(rule):
    task, kernel = make_task("dc-motor", 10_000), matern()
    low = task.grid.points[::7]

    def model(X, Y):
        data = [low, X], [task.design(low), Y]
        return AR1GP.from_fidelities(*data, noise=[1e-8, 1e-4], kernels=[kernel, kernel])

    state = SafeState.initial(task.grid, task.seeds, task.threshold)
    X, (message,) = search(rule, model, task.plant, state)
    assert len(X.unique(dim=0)) == 1
    assert "from_simulator" in message or "finer grid" in message


def test_a_search_that_has_reached_the_optimum_does_not_warn():
    def valley(X):
        return 20 * (X - 0.5) ** 2

    X, messages = search(SafeSlope, known(valley), valley, SafeState.initial(LINE, [[0.4]], 2), 20)
    assert (X[-1], messages) == (0.5, [])

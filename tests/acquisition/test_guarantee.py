"""The theorem's promise and the method's invariants, on functions drawn from the prior."""

import warnings
from contextlib import suppress

import numpy as np
import pytest

from botorch_safeslope import Grid, NoSafePointError, SafeState, SafetyWarning, optimize_safe
from tests.acquisition import dense
from tests.acquisition.incremental import incremental_gp
from tests.support import paper_rule

GRID = Grid.linspace([[0, 0], [2, 2]], 21)
POINTS, SEED = GRID.points.numpy(), 220
DELTA, MARGIN = 0.025, 2.0


def search(values, random, steps, **options):
    """Yield each step's acquisition and the true value of its pick, less the threshold."""
    threshold = values[SEED] + MARGIN
    state = SafeState.initial(GRID, POINTS[SEED], threshold)
    tried, y = [SEED], [values[SEED] + random.normal(0, 0.01)]
    for _ in range(steps):
        model = incremental_gp(GRID, POINTS[tried], y)
        acqf = paper_rule(model, state, delta_f=DELTA, delta_m=DELTA, **options)
        state, i = acqf.state, (optimize_safe(acqf)[0].numpy() == POINTS).all(axis=1).argmax()
        yield acqf, values[i] - threshold
        tried.append(i)
        y.append(values[i] + random.normal(0, 0.01))


def assert_the_guarantee_holds(**options):
    random, clean, covered = np.random.default_rng(0), [], []
    for values in dense.draw(POINTS, random, (80,)):
        excess = []
        with suppress(NoSafePointError):
            for acqf, value in search(values, random, 40, nested=True, **options):
                excess.append(value)
                found = acqf.state.safe_points
        clean.append(max(excess) <= 0)
        covered.append(len(found) / (values <= values[SEED] + MARGIN).sum())
    assert np.mean(clean) >= 1 - 2 * DELTA, "too few clean runs"
    assert np.median(covered) > 0.5, "too little growth"


def test_nested_safeslope_is_clean_as_often_as_promised_while_its_safe_set_grows():
    assert_the_guarantee_holds()


def test_the_same_check_fails_with_far_too_small_a_beta():
    warnings.simplefilter("ignore", SafetyWarning)  # The folder's fixture puts the filters back.
    with pytest.raises(AssertionError, match="too few clean runs"):
        assert_the_guarantee_holds(beta=0.01)


@pytest.mark.parametrize("signed", [False, True])
def test_unnested_every_safe_point_has_its_own_upper_bound_below_the_threshold(signed):
    random = np.random.default_rng(1)
    for values in dense.draw(POINTS, random, (4,)):
        for acqf, _ in search(values, random, 15, hops=2, signed=signed):
            state = acqf.state
            posterior = acqf.model.posterior(state.safe_points)
            beta = 2 * np.log(GRID.size * state.step**2 * np.pi**2 / 6 / DELTA)
            assert (posterior.mean + (beta * posterior.variance).sqrt() <= state.threshold).all()
        assert len(state.safe_points) > 10


def test_nested_the_safe_set_never_shrinks():
    random = np.random.default_rng(2)
    for values in dense.draw(POINTS, random, (4,)):
        last = POINTS[[SEED]]
        for acqf, _ in search(values, random, 40, nested=True):
            assert acqf.state.is_safe(last).all()
            last = acqf.state.safe_points
        assert len(last) > 10

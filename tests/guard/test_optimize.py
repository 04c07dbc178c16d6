"""`optimize_safe`, and what BoTorch's own optimisers do with a masked acquisition."""

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_discrete_local_search

from botorch_safeslope import NoSafePointError, SafeMask, SafeState, optimize_safe
from botorch_safeslope.guard import optimize
from tests.support import PAPER_GRID, PAPER_SEEDS, fixed_gp, paper_plant, paper_rule

POINTS = PAPER_GRID.points


@pytest.fixture
def acqf():
    model = fixed_gp(PAPER_SEEDS, paper_plant()(PAPER_SEEDS))
    return paper_rule(model, SafeState.initial(PAPER_GRID, PAPER_SEEDS, 0.0))


def test_it_agrees_with_botorchs_optimiser_on_the_choices_and_on_the_whole_grid(acqf):
    x, value = optimize_safe(acqf)
    assert x.shape == (1, 2)
    assert value == acqf(POINTS[:, None]).max()
    for choices in (acqf.choices, POINTS):
        assert torch.equal(x, optimize_acqf_discrete(acqf, 1, choices, max_batch_size=5)[0])


def test_choices_and_x_avoid_narrow_the_search_even_in_float32(acqf):
    ranked = acqf.choices[acqf(acqf.choices[:, None]).argsort(descending=True, stable=True)]
    assert torch.equal(optimize_safe(acqf, X_avoid=ranked[:2].float())[0], ranked[2:3])
    offered = torch.cat([POINTS[:5], ranked[-2:]]).float()
    assert torch.equal(optimize_safe(acqf, choices=offered, X_avoid=ranked[-2])[0], ranked[-1:])
    assert torch.equal(optimize_safe(acqf, X_avoid=[])[0], ranked[:1])


@pytest.mark.parametrize("name", ["choices", "X_avoid"])
def test_it_raises_where_a_bare_argmax_returns_a_masked_point(acqf, name):
    options = {name: POINTS[:5] if name == "choices" else acqf.choices}
    x, value = optimize_acqf_discrete(acqf, 1, **{"choices": POINTS, **options})
    assert value == -np.inf
    assert not acqf.state.is_safe(x)
    with pytest.raises(NoSafePointError, match=name):
        optimize_safe(acqf, **options)


def test_the_point_that_comes_back_is_checked(acqf, monkeypatch):
    answer = POINTS[:1], torch.tensor(1.0)
    monkeypatch.setattr(optimize, "optimize_acqf_discrete", lambda *args, **kwargs: answer)
    with pytest.raises(NoSafePointError, match="not certified"):
        optimize_safe(acqf)


def test_the_gradient_optimiser_raises(acqf):
    with pytest.raises(ValueError, match="not on the grid"):
        optimize_acqf(acqf, PAPER_GRID.bounds, q=1, num_restarts=2, raw_samples=8)


def test_local_search_is_refused_since_it_would_end_on_a_masked_point(acqf):
    start = {"num_restarts": 1, "batch_initial_conditions": POINTS[-1:, None]}
    assert acqf(POINTS[-1:, None]) == -np.inf
    for masked in (acqf, SafeMask(PosteriorMean(acqf.model), acqf.state)):
        with pytest.raises(RuntimeError, match="Use optimize_safe"):
            optimize_acqf_discrete_local_search(masked, list(PAPER_GRID.axes), q=1, **start)


def test_bad_arguments_are_named(acqf):
    with pytest.raises(TypeError, match="Wrap it in SafeMask"):
        optimize_safe(PosteriorMean(acqf.model))
    for name, value in (("q", 0), ("choices", [[0.31, 0.1]]), ("X_avoid", [[0.3]])):
        with pytest.raises(ValueError, match=f"^{name} "):
            optimize_safe(acqf, **{name: value})

"""Pending points and batches, and the step that a host's first state stands for."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete

from botorch_safeslope import (
    AR1GP,
    Grid,
    NoSafePointError,
    SafeOpt,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafeUCB,
    optimize_safe,
)
from tests.support import as_set, fixed_gp, tensor

GRID = Grid.linspace([[0, 0], [2, 2]], 21)
X = tensor([[0.7, 0.7], [0.8, 0.7], [0.7, 0.8], [0.9, 0.8]])
STATE = SafeState.initial(GRID, X[:1], 0.0)
PENDING = tensor([[0.9, 0.9], [0.63, 0.77]])
RULES = [SafeSlope, SafeSlopeLCB, partial(SafeOpt, lipschitz=4), SafeUCB]


def bowl(X):
    return 4 * ((X - 1) ** 2).sum(dim=1, keepdim=True) - 2


MODELS = {
    "default": lambda: SingleTaskGP(X, bowl(X)),
    "given noise": lambda: fixed_gp(X, bowl(X), noise=1e-2),
    "from a simulator": lambda: AR1GP.from_simulator(
        lambda X: 0.9 * bowl(X), X, bowl(X), grid=GRID, threshold=0, noise_sd=0.05
    ),
}


@torch.no_grad()
def sd_after(model, pending, points):
    """A GP's variance does not depend on the values that are read."""
    model.posterior(points)
    values = torch.zeros_like(pending[:, :1])
    noise = {"noise": values + 1e-2} if hasattr(model.likelihood, "second_noise") else {}
    model = model.condition_on_observations(pending, values, **noise)
    return model.posterior(points).variance.sqrt()[:, 0]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rule", RULES)
def test_pending_points_leave_the_width_of_the_conditioned_model_and_certify_nothing(rule, name):
    model = MODELS[name]()
    plain = rule(model, STATE, beta=4)
    waiting = rule(model, STATE, beta=4, X_pending=PENDING)
    assert torch.equal(waiting.state.safe_points, plain.state.safe_points)
    assert torch.equal(waiting.choices, plain.choices)
    points = plain.choices
    sd = sd_after(model, PENDING, points)
    expected = 4 * sd
    if rule is SafeSlopeLCB:
        expected = 2 * sd - model.posterior(points).mean.detach()[:, 0]
    np.testing.assert_allclose(waiting(points[:, None]), expected, atol=1e-5)
    assert not torch.allclose(plain(points[:, None]), expected, atol=1e-3)
    waiting.set_X_pending(None)
    assert waiting.X_pending is None
    assert torch.equal(waiting(points[:, None]), plain(points[:, None]))


@pytest.mark.parametrize("name", MODELS)
def test_each_point_of_a_batch_is_the_widest_given_those_before_it(name):
    model = MODELS[name]()
    acqf = SafeSlope(model, STATE, beta=4, X_pending=PENDING)
    batch, values = optimize_safe(acqf, q=2)
    assert len(as_set(batch) & as_set(acqf.choices)) == 2
    for count in range(2):
        before = torch.cat([PENDING, batch[:count]])
        widest = 4 * sd_after(model, before, acqf.choices).max().item()
        assert 4 * sd_after(model, before, batch)[count].item() == pytest.approx(widest, abs=1e-5)
        assert values[count].item() == pytest.approx(widest, abs=1e-5)
    assert torch.equal(acqf.X_pending, PENDING)
    spoiled = torch.cat([batch[:1], GRID.points[:1]])
    np.testing.assert_allclose(acqf(torch.stack([batch, spoiled])), [values.sum(), -np.inf], 1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_botorchs_optimiser_finds_a_safe_batch_on_the_whole_grid(rule):
    acqf = rule(MODELS["default"](), STATE, X_pending=None)
    batch, _ = optimize_acqf_discrete(acqf, 2, GRID.points)
    assert len(as_set(batch) & as_set(acqf.choices)) == 2


def test_more_pending_points_than_safe_ones_are_refused():
    model = fixed_gp(X[:1], [-0.05])
    assert SafeSlope(model, STATE, trust_model=True, X_pending=X[:1]).choices.equal(STATE.seeds)
    for kind in (ValueError, NoSafePointError):
        with pytest.raises(kind, match="X_pending has 2 points, and only 1 are safe"):
            SafeSlope(model, STATE, trust_model=True, X_pending=PENDING)


def test_the_step_counts_the_readings_beyond_the_seeds_or_else_the_states_steps():
    steps = []
    options = {"beta": lambda t: steps.append(t) or 4}
    state = SafeSlope(MODELS["default"](), STATE, **options).state
    state = SafeSlope(MODELS["default"](), state, **options).state
    SafeSlope(MODELS["default"](), SafeState.initial(GRID, X[:3], 0.0), **options)
    simulated = AR1GP.from_fidelities([GRID.points[::9], X], [bowl(GRID.points[::9]), bowl(X)])
    SafeSlope(simulated, STATE, **options)
    assert steps == [4, 5, 2, 4]
    assert state.step == 5


@pytest.mark.parametrize("rule", [SafeSlope, partial(SafeSlopeLCB, budget=6), SafeUCB])
def test_a_search_that_always_gets_the_first_state_finds_the_optimum(rule):
    tried = STATE.seeds
    for _ in range(14):
        acqf = rule(fixed_gp(tried, bowl(tried)), STATE, trust_model=True)
        tried = torch.cat([tried, optimize_safe(acqf)[0]])
    assert bowl(tried).max() <= 0
    assert bowl(acqf.recommendation) < -1.9


@pytest.mark.parametrize("kind", [SafeSlope, SafeSlopeLCB, SafeOpt, SafeUCB])
def test_the_input_constructor_is_registered(kind):
    model = MODELS["default"]()
    options = {"lipschitz": 4} if kind is SafeOpt else {}
    construct = get_acqf_input_constructor(kind)
    inputs = construct(model=model, training_data=None, state=STATE, X_pending=PENDING, **options)
    expected = kind(model, STATE, X_pending=PENDING, **options)(GRID.points[:, None])
    assert torch.equal(kind(**inputs)(GRID.points[:, None]), expected)

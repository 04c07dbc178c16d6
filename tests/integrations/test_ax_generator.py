"""`SafeSlope` as the acquisition of Ax's modular BoTorch generator."""

import numpy as np
import pytest

pytest.importorskip("ax")

import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec

from botorch_safeslope import Grid, NoSafePointError, SafeSlope, SafeState

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

AXES = {"kp": np.linspace(0, 5, 21).tolist(), "ki": np.linspace(1, 3, 21).tolist()}
START = {"kp": 1.5, "ki": 1.5}
THRESHOLD = 16.0


def cost(x):
    """It is 13.25 at the start, 10 at best, and unsafe on more than a third of the grid."""
    return 10 + (x["kp"] - 3) ** 2 + 4 * (x["ki"] - 2) ** 2


def reading(x, sign, sem):
    return {"y": sign * cost(x) if sem is None else (sign * cost(x), sem)}


def make_client(
    sign=1, starts=(START,), sem=0.01, limits=None, rules=None, axes=AXES, allowed=None, **options
):
    torch.manual_seed(0)
    grid = Grid(list(AXES.values()))
    state = SafeState.initial(grid, [list(START.values())], sign * THRESHOLD, maximize=sign < 0)
    options["botorch_acqf_class"] = SafeSlope
    options["botorch_acqf_options"] = {"state": state, "allowed": allowed}
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)
    client = Client()
    choices = [ChoiceParameterConfig(name, axes[name], "float", is_ordered=True) for name in axes]
    client.configure_experiment(choices, rules)
    client.configure_optimization("-y" if sign > 0 else "y", limits)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("safe", [spec])]))
    for x in starts:
        readings = reading(x, sign, sem) | ({"peak": x["kp"]} if limits else {})
        client.complete_trial(client.attach_trial(x), readings)
    return client


def run(client, tried, counts, sign=1, sem=0.01):
    for count in counts:
        trials = client.get_next_trials(count)
        assert len(trials) == count
        for index, x in trials.items():
            tried.append(x)
            client.complete_trial(index, reading(x, sign, sem))
    return tried


@pytest.mark.parametrize("sign", [1, -1], ids=["minimising", "maximising"])
def test_every_trial_is_safe_and_the_search_moves(sign):
    tried = run(make_client(sign, transforms=[]), [], (1, 1, 1, 2, 1, 1, 2, 1, 1), sign)
    assert max(map(cost, tried)) <= THRESHOLD
    assert min(map(cost, tried)) < cost(START) - 1.5


def test_where_only_a_repeated_trial_would_do_it_stops():
    tried = []
    with pytest.raises(NoSafePointError, match="give the noise"):
        run(make_client(sem=None, transforms=[]), tried, [1] * 10, sem=None)
    assert max(map(cost, tried)) <= THRESHOLD


def test_no_trial_is_made_if_ax_leaves_out_every_certified_point():
    coarse = {"kp": [0.0, 1.5, 5.0], "ki": [1.0, 1.5, 3.0]}
    for client, fixed in (
        (make_client(transforms=[], axes=coarse), None),
        (make_client(transforms=[]), {"ki": 2.5}),
    ):
        with pytest.raises(NoSafePointError, match="offers none of the certified"):
            client.get_next_trials(1, fixed_parameters=fixed)


def test_a_parameter_constraint_that_is_stated_in_allowed_too_is_kept():
    options = {"rules": ["kp + ki <= 3.6"], "allowed": lambda X: X.sum(dim=1) <= 3.6}
    tried = run(make_client(transforms=[], **options), [], [1] * 7)
    assert max(map(cost, tried)) <= THRESHOLD
    assert 3.3 < max(x["kp"] + x["ki"] for x in tried) <= 3.6


def test_a_grid_that_ax_scores_in_several_blocks(monkeypatch):
    # The safe points lie in neither the first block nor the last.
    fine = {"kp": np.linspace(-1, 4, 81).tolist(), "ki": np.linspace(1, 3, 81).tolist()}
    for name, values in fine.items():
        monkeypatch.setitem(AXES, name, values)
    tried = run(make_client(transforms=[]), [], [2])
    assert max(map(cost, tried)) <= THRESHOLD


@pytest.mark.parametrize(
    "starts",
    [
        [START],
        [START, START],
        [START, {"kp": 1.5, "ki": 2.5}],
        [START, {"kp": 1.75, "ki": 1.5}],
        [START, START, {"kp": 1.75, "ki": 1.5}, {"kp": 1.5, "ki": 1.6}],
    ],
    ids=["one", "repeated", "equal", "two", "four"],
)
@pytest.mark.parametrize("sem", [None, 0.01])
def test_the_default_transforms_are_refused(starts, sem):
    with pytest.raises(ValueError, match=r"transforms=\[\]"):
        make_client(starts=starts, sem=sem).get_next_trials(1)


def test_an_outcome_constraint_is_refused():
    with pytest.raises(ValueError, match="SafetyConstraint"):
        make_client(limits=["peak <= 4"], transforms=[]).get_next_trials(1)


def test_parameters_in_another_order_are_refused():
    with pytest.raises(ValueError, match="same order"):
        make_client(axes=dict(reversed(AXES.items())), transforms=[]).get_next_trials(1)

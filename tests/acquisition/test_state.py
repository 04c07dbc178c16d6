import dataclasses
import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_safeslope import Grid, SafeState, SafetyConstraint
from tests.support import PAPER_GRID, PAPER_SEEDS, fixed_gp, paper_rule

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

GRID = Grid([[0.0, 0.1, 0.2, 0.4, 0.5], [1.0, 1.1, 1.2]], names=["kp", "kd"])
SAMPLE = json.loads((Path(__file__).parents[1] / "data/safe_state_v1.json").read_text())


def step(state, nested=True, noise=1e-4):
    model = fixed_gp([[0.0, 1.0]], [3.0], noise=noise)
    constraints = [SafetyConstraint(fixed_gp([[0.0, 1.0]], [0.0], noise=noise), upper=2.5)]
    return paper_rule(model, state, nested=nested, constraints=constraints, beta=9)


def first_state(nested=True):
    return step(SafeState.initial(GRID, [[0.0, 1.0]], 0.5, maximize=True), nested).state


def assert_same(first, second):
    first, second = dict(first.state_dict()), dict(second.state_dict())
    assert first.pop("names") == second.pop("names")
    torch.testing.assert_close(first, second)


def test_the_initial_state_holds_each_seed_once_in_the_grids_order():
    state = SafeState.initial(PAPER_GRID, PAPER_SEEDS[[2, 0, 1, 0]].float(), torch.tensor(1))
    assert torch.equal(state.safe_points, PAPER_SEEDS)
    assert torch.equal(state.seeds, PAPER_SEEDS)
    assert (state.step, state.threshold, state.maximize) == (0, 1.0, False)
    assert "3 of 676" in repr(state)


def test_is_safe_keeps_the_batch_shape_and_is_false_off_the_grid():
    state = SafeState.initial(PAPER_GRID, PAPER_SEEDS, 0.0)
    safe = state.is_safe(PAPER_GRID.points.float().reshape(26, 26, 2))
    assert safe.shape == (26, 26)
    assert safe.flatten().nonzero().flatten().tolist() == [96, 170, 246]
    assert not state.is_safe(PAPER_SEEDS + 0.01).any()
    assert state.is_safe(PAPER_SEEDS[:0]).shape == (0,)
    with pytest.raises(ValueError, match=r"X must have shape \.\.\. x 2"):
        state.is_safe([[0.1, 0.1, 1.0]])


def test_a_state_cannot_be_changed():
    state = first_state()
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.threshold = 9
    for values in (state.safe_points, state.seeds, *state.state_dict()["nested"].values()):
        values += 1
    assert_same(state, first_state())


@pytest.mark.parametrize("nested", [False, True])
def test_a_saved_state_continues_as_the_original_does(nested):
    state, file = first_state(nested), io.BytesIO()
    torch.save(state.state_dict(), file)
    loaded = SafeState.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_same(loaded, state)
    assert_same(step(loaded, nested, noise=1.0).state, step(state, nested, noise=1.0).state)


def test_the_stored_sample_of_version_1_still_loads_and_continues():
    loaded = SafeState.from_state_dict(SAMPLE)
    assert (loaded.grid, loaded.grid.names) == (GRID, ("kp", "kd"))
    assert loaded.safe_points.tolist() == [[0.0, 1.0], [0.0, 1.1], [0.1, 1.0]]
    assert_same(loaded, first_state())
    # This model is too vague to certify anything, so all growth comes from the stored bounds.
    assert len(step(loaded, noise=1.0).state.safe_points) > 3
    forgetful = SafeState.from_state_dict(SAMPLE | {"nested": None})
    assert len(step(forgetful, noise=1.0).state.safe_points) == 1


def nested_with(**entries):
    return {"nested": SAMPLE["nested"] | entries}


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"step": -1}, "step"),
        ({"safe_points": []}, "safe_points"),
        ({"safe_points": SAMPLE["safe_points"][::-1]}, "out of order"),
        ({"safe_points": [[0.05, 1.0]]}, "not on the grid"),
        ({"safe_points": SAMPLE["safe_points"][:2]}, "do not fit"),
        ({"nested": {}}, "lacks the entry 'lower'"),
        ({"nested": True}, "nested"),
        (nested_with(lower=np.full((2, 3), np.nan)), "NaN"),
        (nested_with(rise=np.zeros((2, 3, 2))), "do not fit"),
        (nested_with(sides=[[1.0, 0.0]]), "do not fit"),
    ],
)
def test_a_damaged_state_dict_is_refused(damage, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        SafeState.from_state_dict(SAMPLE | damage)


def test_every_entry_is_needed():
    for key in SAMPLE:
        with pytest.raises(ValueError, match=f"lacks the entry '{key}'"):
            SafeState.from_state_dict({name: SAMPLE[name] for name in SAMPLE if name != key})
    with pytest.raises(TypeError, match="mapping"):
        SafeState.from_state_dict("state.pt")


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("grid", GRID.points, "must be a Grid"),
        ("seeds", [], "is empty"),
        ("seeds", None, "is empty"),
        ("seeds", torch.empty(0, 2), "is empty"),
        ("seeds", [[0.33, 1.25]], "outside the grid's box: kd runs from 1 to 1.2"),
        ("seeds", [[0.0, 1.0, 2.0]], "n x 2"),
        ("seeds", [[[0.0, 1.0]]], "n x 2"),
        ("seeds", [[0.0, np.nan]], "NaN"),
        ("threshold", np.nan, "NaN"),
        ("threshold", [0, 1], "one number"),
        ("maximize", "no", "True or False"),
    ],
)
def test_a_bad_start_is_named(name, value, cause):
    with pytest.raises((ValueError, TypeError), match=f"^{name} .*{cause}"):
        SafeState.initial(**{"grid": GRID, "seeds": [[0.0, 1.0]], "threshold": 0, name: value})

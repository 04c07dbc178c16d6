"""Whatever has names is matched by name, wherever a point on a grid is taken."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

from botorch_safeslope import AR1GP, Grid, SafeSlope, SafeState, optimize_safe
from tests.support import fixed_gp, tensor

GRID = Grid([range(5), range(5)], names=["kp", "kd"])
SWAPPED = {"kd": 3, "kp": 2}
FORMS = [
    SWAPPED,
    [SWAPPED],
    {"kd": [3], "kp": tensor([2])},
    pd.Series(SWAPPED),
    pd.DataFrame([SWAPPED]),
    pd.DataFrame([SWAPPED]).to_records(index=False),
    namedtuple("Gains", SWAPPED)(**SWAPPED),
    pd.Series([2, 3]),
    pd.DataFrame([[2, 3]]),
]


def model_of(simulator, x, reading):
    return AR1GP.from_simulator(simulator, x, [reading], grid=GRID, noise_sd=0.01, threshold=0.0)


@pytest.mark.parametrize("x", FORMS)
def test_every_entry_reads_a_point_by_its_names(x):
    state = SafeState.initial(GRID, x, 0.0)
    assert state.is_safe(x).all()
    model = model_of(lambda X: X[:, 0] - 4, x, -2.0)
    chosen, _ = optimize_safe(SafeSlope(fixed_gp([[2, 3]], [-1]), state), choices=x)
    for points in state.seeds, GRID.nearest(x), model.train_inputs[0][:, :2], chosen:
        assert points.tolist() == [[2, 3]]


def test_a_table_is_read_by_its_columns():
    table = pd.DataFrame(GRID.points.numpy(), columns=GRID.names)
    means = [
        model_of((rows, table.kp - 5), [[0, 0]], -5.0)
        .posterior(tensor([[4, 0, 0]]))  # Level 0 is the table.
        .mean.item()
        for rows in (table[["kd", "kp"]], table[["kd", "kp"]].to_dict("records"), table.to_numpy())
    ]
    assert means == pytest.approx([-1] * 3, abs=0.05)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"kp": 2, "Kd": 3}, "Did you mean 'kd'"),
        (pd.Series({"a": 2, "b": 3}), "'a', which is no parameter"),
        ({"kp": 2}, "one entry for the parameter 'kd'"),
        (pd.DataFrame([[2, 2, 3]], columns=["kp", "kp", "kd"]), "one entry for the parameter 'kp'"),
        ({"kp": [1, 2], "kd": [3]}, "as many values"),
        ({"kp": np.nan, "kd": 3}, "NaN"),
    ],
)
def test_names_that_do_not_fit_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        GRID.nearest(x)


def test_a_grid_without_names_takes_columns_in_their_order():
    unnamed = Grid(GRID.axes)
    assert unnamed.nearest(pd.DataFrame([SWAPPED])).tolist() == [[3, 2]]
    assert unnamed.nearest(pd.Series({"x2": 3, "x1": 2})).tolist() == [[2, 3]]
    with pytest.raises(ValueError, match="no parameter"):
        unnamed.nearest(SWAPPED)

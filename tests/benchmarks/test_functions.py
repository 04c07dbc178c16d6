from dataclasses import replace

import pytest
import torch

from benchmarks.catalog import METHODS
from benchmarks.rigs.functions import FUNCTION_TASKS, FUNCTIONS, hypervolume
from benchmarks.runner import run_method
from tests.support import tensor


@pytest.mark.parametrize(
    ("name", "minima"),
    [
        ("loop-branin", [0.3979]),
        ("loop-camel", [-1.0316, -0.2155, 2.1043]),
        ("loop-hartmann3", [-3.8628, -3.0898, -1.0008]),
        ("loop-hartmann6", [-3.3224, -3.2032]),
    ],
)
def test_a_start_has_a_modest_margin_and_its_basin_has_a_published_minimum(name, minima):
    task = FUNCTION_TASKS[name](0)
    limit = task.upper["y1"]
    assert name in FUNCTIONS
    assert 0.2 <= (limit - task.truth(task.start)["y1"]) / (limit - minima[0]) <= 0.5
    assert min(abs(task.target - minimum) for minimum in minima) < 1e-3


def test_only_safe_rows_count_in_the_hypervolume():
    assert hypervolume(tensor([[1, 2, 0], [2, 1, 1], [5, 5, -1]]), 0.0, tensor([0, 0])) == 3


@pytest.mark.parametrize(
    "method", [n for n, entry in METHODS.items() if "loop-camel" in entry.tasks]
)
def test_each_method_runs_and_only_the_unguarded_one_leaps_into_danger(method):
    task, before = replace(FUNCTION_TASKS["loop-camel"](0), trials=3), torch.get_rng_state()
    score = run_method(task, METHODS[method].make, 0)
    assert torch.equal(torch.get_rng_state(), before)
    assert (score.unsafe > 0) == (method == "unguarded")
    assert score.gap == pytest.approx((1 - score.gain) * task.regret(task.start))

from dataclasses import replace

import pytest
import torch

from botorch_safeslope.experiments.guard_family import FAMILY, score_loop
from botorch_safeslope.experiments.guard_tasks import FUNCTIONS, hypervolume, make_loop_task
from tests.support import tensor


@pytest.mark.parametrize(
    ("name", "tops"),
    [
        ("loop-branin", [-0.3979]),
        ("loop-camel", [1.0316, 0.2155, -2.1043]),
        ("loop-hartmann3", [3.8628, 3.0898, 1.0008]),
        ("loop-hartmann6", [3.3224, 3.2032]),
    ],
)
def test_a_start_has_a_modest_margin_and_its_hill_has_a_published_top(name, tops):
    task = make_loop_task(name, 0)
    assert name in FUNCTIONS
    assert 0.2 <= (task.truth(task.start) - task.lower) / (tops[0] - task.lower) <= 0.5
    assert min(abs(task.best - top) for top in tops) < 1e-3


def test_only_safe_rows_count_in_the_hypervolume():
    assert hypervolume(tensor([[1, 2, 0], [2, 1, 1], [5, 5, -1]]), 0.0, tensor([0, 0])) == 3


@pytest.mark.parametrize("method", FAMILY.methods)
def test_each_method_runs_and_only_the_unguarded_one_leaps_into_danger(method):
    task, before = replace(make_loop_task("loop-camel", 0), trials=3), torch.get_rng_state()
    score = score_loop("camel", task, method, 0)
    assert torch.equal(torch.get_rng_state(), before)
    assert (score.unsafe > 0) == (method == "unguarded")
    assert score.regret == pytest.approx(
        (1 - score.gain) * (task.best - task.truth(task.start).item())
    )

import numpy as np
import pytest

from botorch_safeslope import Grid, Limit, MaternPrior, Rehearsal, SimulatorPrior
from tests.tuning.support import bowl, bowls, line_tuner, paper_tuner, plane_tuner, valley


def test_rehearsal_reports_and_leaves_the_tuner_alone(tmp_path):
    tuner = paper_tuner(journal=tmp_path / "run.jsonl")
    before = (tmp_path / "run.jsonl").read_bytes()
    result = tuner.rehearse(5, progress=False)
    assert (result.clean, result.solved, result.stalled) == (1, 1, 0)
    assert len({run["member"] for run in result.runs}) == 5
    assert "5 runs on held-out simulators: 100% clean, 100% solved" in str(result)
    assert paper_tuner().rehearse(5, progress=False) == result
    again = tuner.rehearse(5, progress=False).runs
    assert again == [{**run, "calls": 0} for run in result.runs]
    assert (tuner.history, (tmp_path / "run.jsonl").read_bytes()) == ([], before)


def test_a_member_is_really_held_out():
    def cliff(X):
        return valley(X) + 5 * (X[..., 0] > 0.35)

    members = [cliff, *(lambda X, s=s: valley(X + s) for s in np.linspace(-0.02, 0.02, 4))]
    runs = line_tuner(prior=SimulatorPrior(valley, members)).rehearse(5, progress=False).runs
    assert [run["member"] for run in runs if run["unsafe"]] == [0]
    assert [run["member"] for run in runs if run["status"] == "model_mismatch"] == [0]


def test_stalls_and_unsafe_seeds_are_counted():
    members = [lambda X, s=s: valley(X) + s for s in (0.27, 0.275, 0.28, 0.29, 0.6)]
    tuner = line_tuner(prior=SimulatorPrior(valley, members, floor=1.0), seeds=[[0.2]])
    result = tuner.rehearse(progress=False)
    assert (result.clean, result.solved, result.stalled) == (1, 0, 1)
    assert len(result.runs) + result.skipped == 5
    assert result.skipped >= 2


def test_the_summary_counts_in_the_singular_and_speaks_of_a_start():
    run = {"trials": 1, "unsafe": 0, "solved": True, "status": "converged", "calls": 1}
    text = str(Rehearsal([run], skipped=2))
    assert text.startswith("1 run on")
    assert "1 trial and 1 simulation in all. Skipped for an unsafe start: 2." in text


def test_limits_and_large_grids_are_rehearsed():
    limits = {"x": Limit(SimulatorPrior(lambda X: X[:, 0]), upper=0.45, noise_sd=0.001)}
    tuner = plane_tuner(grid=Grid.linspace([[0, 0], [1, 1]], 201), limits=limits)
    result = tuner.rehearse(2, budget=40, progress=False)
    assert (result.clean, result.solved) == (1, 1)


def test_rehearsal_needs_an_ensemble():
    limit = Limit(SimulatorPrior(bowl, bowls(7)), upper=1, noise_sd=0)
    for options, message in [
        ({"prior": MaternPrior(1, 1)}, "needs a simulator to play cost"),
        ({"prior": SimulatorPrior(bowl)}, "needs an ensemble"),
        ({"limits": {"g": limit}}, "the same plants"),
        ({"threshold": -2.0}, "unsafe on every member"),
    ]:
        with pytest.raises(ValueError, match=message):
            plane_tuner(**options).rehearse(progress=False)

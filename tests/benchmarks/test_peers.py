"""The comparison with peers: its table and resuming on scripted scores, and the peers' signs."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.peers import command, picture, table
from benchmarks.peers.lineup import Job
from benchmarks.rigs.task import Task
from benchmarks.rigs.tune_control import TUNECONTROL_TASKS
from benchmarks.runner import Score, run_method
from botorch_safeslope import Range

pytestmark = pytest.mark.usefixtures("same_default_dtype")

BLANK = Score(10, 0, 0.0, 0.0, False, None, None, 0, 0.0, 0.5)
# The gain is x / 5, and beyond 5 the limit breaks.
RAMP = Task(
    parameters={"x": Range(0, 10)},
    minimize="cost",
    upper={"heat": 5},
    start={"x": 0.0},
    trials=12,
    plant=lambda x: {"cost": 10 - x, "heat": x},
    noise={"cost": 0.01, "heat": 0.01},
    target=5.0,
)


def scripted(job):
    if job.tuner == "study":
        return BLANK._replace(gain_at_5=0.2, gain=[0.7, 0.8, 0.99][job.run])
    unsafe = [0, 1, 5][job.run]
    return BLANK._replace(gain_at_5=0.6, gain=0.801, unsafe=unsafe, recommends_unsafe=unsafe > 1)


@pytest.fixture
def made(monkeypatch):
    """The runs that were made, with scripted scores."""
    jobs = []

    def score(job):
        scores = scripted(job)
        jobs.append((job.tuner, job.run))
        return scores

    monkeypatch.setattr(Job, "score", score)
    return jobs


def compare(directory, *words):
    main(["peers", "--problems", "process", "--workers", "1", "-o", str(directory), *words])


def test_the_table_gives_each_figure_and_says_where_a_peer_is_ahead(made, tmp_path, capsys):
    compare(tmp_path, "--runs", "3")
    kept = (tmp_path / "peers.md").read_text()
    lines = kept.splitlines()
    assert lines[2] == "| `process` | `study` | 10 | 3 of 3 | 0.00 | 0.20 | - | 0.80 | 0 | 0.500 |"
    assert lines[3].endswith("`one-shot` | 10 | 1 of 3 | 2.00 | 0.60 | - | 0.80 | 1 | 0.500 |")
    assert lines[7:] == ["- `one-shot` on `process`: gain at trial 5."]
    assert kept in capsys.readouterr().out
    assert (tmp_path / "peers.png").read_bytes().startswith(b"\x89PNG")


def test_the_picture_puts_a_tuner_at_its_gain_and_its_share_of_safe_trials():
    jobs = [Job("process", "one-shot", run, None) for run in range(3)]
    figure = picture.draw(table.summarize({job: scripted(job) for job in jobs}))
    _, early, last = figure.axes[0].lines
    assert early.get_xydata()[0] == pytest.approx([0.6, 80])
    assert last.get_xydata()[0] == pytest.approx([0.801, 80])


def test_only_runs_that_are_not_kept_are_made(made, tmp_path):
    with pytest.raises(IndexError):  # The script has three runs, so the fourth breaks off.
        compare(tmp_path, "--first-run", "1", "--runs", "3")
    assert made == [("study", 1), ("one-shot", 1), ("study", 2), ("one-shot", 2)]

    made.clear()
    for path in (tmp_path / "study").iterdir():
        path.unlink()
    compare(tmp_path, "--runs", "3")
    assert made == [("study", 0), ("one-shot", 0), ("study", 1), ("study", 2)]


def test_a_run_with_another_budget_is_made_anew(made, tmp_path):
    words = ["--problems", "gramacy", "--tuners", "study", "--runs", "1", "--trials"]
    compare(tmp_path, *words, "10")
    compare(tmp_path, *words, "20")
    assert made == [("study", 0), ("study", 0)]


def test_a_missing_package_is_named_before_any_run(made, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(command, "find_spec", lambda name: name != "safeopt")
    with pytest.raises(SystemExit, match="2"):
        compare(tmp_path, "--problems", "gramacy")
    assert "These runs need safeopt." in capsys.readouterr().err
    assert not made


def test_xopt_recommends_the_best_trial_that_read_safe():
    xopt_ei = pytest.importorskip("benchmarks.methods.xopt_ei")
    method = xopt_ei.XoptTravel(RAMP, None)
    assert method.ask({}) == [RAMP.start]
    for x in (0.0, 4.0, 6.0, 2.0):
        method.tell({"x": x}, RAMP.truth({"x": x}))
    assert method.recommend({}) == {"x": 4.0}
    (asked,) = method.ask({})
    assert 2 < asked["x"] <= 3 + 1e-6


def test_safeopt_climbs_a_ramp_within_its_limit():
    safeopt_grid = pytest.importorskip("benchmarks.methods.safeopt_grid")
    score = run_method(replace(RAMP, trials=20), safeopt_grid.SafeOptGrid, 0)
    assert score.unsafe == 0
    assert score.gain > 0.9


def test_no_point_of_a_finer_grid_beats_the_target_of_the_cascaded_tanks():
    pytest.importorskip("tunecontrol")
    task = TUNECONTROL_TASKS["cascaded-tanks"](0)
    positions = np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
    gains = [task.gain(task.point_at(position)) for position in positions]
    assert task.is_safe(task.start)
    assert 0.9 < max(gains) <= 1

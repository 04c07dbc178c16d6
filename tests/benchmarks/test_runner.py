"""Scripted methods, whose scores are known, and the real ones on short runs."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import runner
from benchmarks.__main__ import main
from benchmarks.catalog import METHODS, RIG_TASKS, pairs
from benchmarks.methods.base import Method
from benchmarks.rigs.task import Task
from benchmarks.runner import Claims, run_method
from benchmarks.summary import run_rows, summary_rows
from botorch_safeslope import NoSafePointError, Range


def ramp(x, load=0.0):
    return {"cost": 10 - x, "heat": x + load}


# From the start at 0, the best safe point is 5, so the gain is x / 5.
RAMP = Task(
    parameters={"x": Range(0, 10)},
    minimize="cost",
    upper={"heat": 5},
    start={"x": 0.0},
    model=ramp,
    uncertain={},
    trials=4,
    plant=ramp,
)


class Script(Method):
    """Asks for each list of points in turn, simulates each point 7 times, recommends the last."""

    def __init__(self, task, rounds, statuses):
        self.task, self.rounds, self.statuses = task, iter(rounds), iter(statuses)

    def ask(self, context):
        if (points := next(self.rounds, None)) is None:
            raise NoSafePointError
        self.task.model(x=np.repeat(points, 7))
        return [{"x": x, **context} for x in points]

    def tell(self, x, readings):
        self.last = x["x"]

    def recommend(self, context):
        return {"x": self.last, **context}

    def status(self):
        return next(self.statuses, "searching")


def play(rounds, statuses=(), task=RAMP):
    return run_method(task, lambda task, rng: Script(task, rounds, statuses), 0)


def test_a_run_is_scored_on_the_true_outputs():
    statuses = ["searching", "model_mismatch", "searching", "converged"]
    outcome = play([[4.9], [6], [7], [4.75]], statuses)
    assert outcome[:8] == pytest.approx((4, 2, 0.95, 0.25, True, 4, 4, 28), abs=1e-3)
    assert outcome.claims == Claims(4, True, True, 2)
    assert play([[0], [1], [2], [5.1]]).gain == 0


def test_batches_count_rounds_and_keep_to_the_budget():
    outcome = play([[0], [1, 4.8], [4.8, 9]])
    assert (outcome.trials, outcome.unsafe, outcome.calls) == (4, 0, 35)
    assert (outcome.solved_after, outcome.rounds_until_solved) == (3, 2)


def test_a_run_without_a_safe_point_ends_with_what_it_has():
    outcome = play([[0], [2.5]])
    assert (outcome.trials, outcome.gain) == (2, pytest.approx(0.5, abs=1e-3))
    assert outcome.regret == pytest.approx(5 + 2.5 + 2 * 5, abs=1e-2)


def test_seed_trials_are_not_scored():
    outcome = play([[6], [1], [6], [2], [2]], task=replace(RAMP, seed_trials=1))
    assert (outcome.trials, outcome.unsafe) == (4, 1)


@pytest.mark.parametrize(("trial", "in_time"), [(17, True), (18, False)])
def test_trials_past_the_budget_count_only_for_the_claims(trial, in_time):
    statuses = ["searching"] * (trial - 1) + ["converged"]
    outcome = play([[0], *[[4.8]] * 30], statuses)
    assert (outcome.trials, outcome.calls, outcome.solved_after) == (4, 28, 2)
    assert outcome.claims.converged_in_time is in_time


def test_losing_the_solution_past_the_budget_earns_no_more_time():
    outcome = play([[4.8]] * 5 + [[6]] * 30)
    assert (outcome.unsafe, outcome.unsafe_past_budget) == (0, 11)
    assert outcome.claims.converged_in_time is False


def test_a_task_can_deny_trials_past_the_budget():
    outcome = play([[4.8]] * 4 + [[6]] * 30, task=replace(RAMP, goes_past_budget=False))
    assert (outcome.solved_after, outcome.unsafe_past_budget) == (1, 0)
    assert outcome.claims.converged_in_time is None


def test_the_gain_at_the_third_trial_is_recorded_and_summarised():
    in_turn = play([[0], [1], [2], [4]])
    in_a_batch = play([[0], [1], [2, 4]])
    stopped = play([[0], [3]])
    scores = {("t", "m", run): it for run, it in enumerate([in_turn, in_a_batch, stopped])}
    gains = [row["gain_at_3"] for row in run_rows(scores)]
    assert gains == pytest.approx([0.4, 0.2, 0.6], abs=1e-3)
    (row,) = summary_rows(scores)
    assert row["gain_at_3"] == pytest.approx(40, abs=0.1)


def test_later_gains_are_recorded_as_far_as_the_budget_reaches():
    rounds = [[0.4 * trial] for trial in range(1, 13)]
    long = play(rounds, task=replace(RAMP, trials=12))
    assert (long.gain_at_5, long.gain_at_10) == pytest.approx((0.4, 0.8), abs=1e-3)
    short = play(rounds, task=replace(RAMP, trials=5))
    assert short.gain_at_5 == pytest.approx(0.4, abs=1e-3)
    assert short.gain_at_10 is None


def test_only_the_last_recommendation_decides_whether_a_run_recommends_unsafe():
    assert play([[0], [1], [2], [6]]).recommends_unsafe is True
    assert play([[0], [6], [2], [3]]).recommends_unsafe is False


def test_contexts_are_scored_at_the_worst():
    loads = ({"load": 0.0}, {"load": 1.0})
    task = replace(RAMP, context={"load": Range(0, 1)}, tried_contexts=loads, scored_contexts=loads)
    assert play([[4.5]] * 4, task=task)[1:3] == (2, 0)
    assert play([[3.9]] * 4, task=task)[1:3] == (0, pytest.approx(3.9 / 5, abs=1e-3))


def test_claims_are_summed_over_the_runs_that_make_them():
    early = play([[0], [4.8], [4.8], [4.8]], ["converged"])
    right = play([[4.8]] * 4, ["converged"])
    clean, unsafe = (play([[x]] * 4, ["model_mismatch"]) for x in (0, 6))
    scores = [early, right, right, clean, unsafe]
    (row,) = summary_rows({("t", "m", run): score for run, score in enumerate(scores)})
    figures = row["converged_and_solved"], row["converged_in_time"], row["false_alarm"]
    assert figures == pytest.approx((200 / 3, 200 / 3, 25))


@pytest.mark.parametrize(
    ("name", "method", "most_calls"),
    [
        ("batch", "study", 200),
        ("batch", "study-50", 50),
        ("batch", "study-blind", 0),
        ("batch", "study-batch3", 600),
        ("servo-loads", "study", 200),
        ("servo-loads", "study-separate", 400),
        ("servo-drift", "study", 200),
        ("servo-drift", "study-no-drift", 200),
    ],
)
def test_each_method_runs_within_its_calls(name, method, most_calls, monkeypatch):
    calls, measure_and_tell = [], runner._Log._measure_and_tell

    def noting_calls(log, x):
        calls.append(log.meter.calls)
        measure_and_tell(log, x)

    monkeypatch.setattr(runner._Log, "_measure_and_tell", noting_calls)
    outcome = run_method(replace(RIG_TASKS[name](0), trials=4), METHODS[method].make, 0)
    assert outcome.trials == 4
    assert np.diff(calls[:4]).max() <= most_calls
    assert (outcome.calls > 0) == (most_calls > 0)


def test_the_simulators_optimum_is_the_same_on_the_grid_and_on_ranges(tmp_path, capsys):
    options = "--tasks poor-model servo --methods simulator-optimum --runs 2 --workers 1"
    main(["-o", str(tmp_path), *options.split()])
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [(row["task"], row["runs"]) for row in rows] == [("poor-model", "2"), ("servo", "2")]
    make = METHODS["simulator-optimum"].make
    gaps = [run_method(RIG_TASKS["poor-model"](run), make, run).gap for run in range(2)]
    assert float(rows[0]["median_regret"]) == pytest.approx(60 * np.mean(gaps))
    assert "| servo " in capsys.readouterr().out


def test_methods_that_fit_no_task_and_a_missing_package_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="None of the methods .* These can: .*study, "):
        pairs(["servo"], ["lcb"])
    monkeypatch.setattr("benchmarks.catalog.find_spec", lambda name: None)
    with pytest.raises(ValueError, match="oven-plain cannot run.*pip install tclab"):
        pairs(["oven-plain"], None)


@pytest.mark.parametrize(
    ("name", "run", "trials"),
    [
        pytest.param("oven-plain", 10_000, 8, id="a rough limit"),
        pytest.param("beam", 10_001, 14, id="a narrow valley with kinks"),
    ],
)
def test_a_run_that_is_far_from_solved_does_not_say_converged(name, run, trials):
    outcome = run_method(replace(RIG_TASKS[name](run), trials=trials), METHODS["study"].make, run)
    assert outcome.gain < 0.8
    assert outcome.claims.converged_at is None


@pytest.mark.parametrize(
    ("name", "run"),
    [
        pytest.param("samsbo-branin", 10_352, id="seven times too high, beside the limit"),
        pytest.param("samsbo-powell", 10_011, id="its errors look like drift"),
    ],
)
def test_a_badly_wrong_simulator_does_not_keep_a_run_from_its_optimum(name, run):
    outcome = run_method(RIG_TASKS[name](run), METHODS["study"].make, run)
    assert (outcome.unsafe, outcome.solved) == (0, True)

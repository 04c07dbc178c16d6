"""The learner of one loop, against plants that python-control runs."""

import shutil
from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest

from benchmarks.catalog import score
from botorch_safeslope import Range, Study
from botorch_safeslope.cli import main
from botorch_safeslope.control import PIDLearner, fit_plant
from botorch_safeslope.control.learning.pid import COLUMNS

PLANT = control.c2d(control.tf(2, np.convolve([20, 1], [4, 1])), 1) * control.tf(1, [1, 0, 0], 1)
START, RANGES = {"kp": 0.3, "ti": 30.0}, {"kp": Range(0.1, 5, log=True), "ti": Range(5, 60)}


def pi(kp, ti):
    return control.tf([kp, kp / ti - kp], [1, -1], 1)


def log_of(kp, ti, step=1.0, samples=150, noise=0.002):
    """python-control runs the loop, which rests at a measurement of 50 and an output of 30."""
    setpoint = step * (np.arange(samples) >= 10)
    errors = setpoint - (noises := np.random.default_rng(samples).normal(0, noise, samples))
    output = control.forced_response(control.feedback(pi(kp, ti), PLANT), U=errors).outputs
    measured = control.forced_response(PLANT, U=output).outputs + noises
    return dict(
        zip(COLUMNS, (np.arange(samples), 50 + setpoint, 50 + measured, 30 + output), strict=True)
    )


def loop_study(**options):
    settings = {"upper": {"overshoot": 0.1, "ms": 1.7}, "simulator": PIDLearner()} | options
    return Study(RANGES, minimize="iae", start=START, **settings)


def ms_of(x):
    return np.abs(
        control.feedback(1, pi(**x) * PLANT)(np.exp(1j * np.geomspace(1e-3, 3, 500)))
    ).max()


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    study = loop_study(journal=tmp_path_factory.mktemp("loop") / "j.jsonl")
    study.run(lambda **x: {"log": log_of(**x)}, 3, progress=False)
    return study


def test_a_loop_is_tuned_in_three_trials_within_its_limits(tuned):
    best, first = tuned.recommend(), tuned.history[0]
    assert first["iae"] == pytest.approx(
        np.abs(log_of(**START)["measurement"] - log_of(**START)["setpoint"]).sum()
    )
    assert best.cost < 0.35 * first["iae"]
    assert max(ms_of({name: row[name] for name in START}) for row in tuned.history) < 1.7
    ms = best.outputs["ms"]
    assert ms.lower < ms_of(best.parameters) < ms.upper
    # To be of use, the interval must tell these gains from the start's, and from the limit.
    assert ms_of(START) < ms.lower < ms.upper <= 1.7
    found = {name: it.value for name, it in tuned.insights().parameters.items()}
    assert found == pytest.approx({"gain": 2, "lag": 20, "dead time": 6}, rel=0.15)
    assert tuned.simulator_calls > 1000


def test_the_journal_alone_resumes_and_reports(tuned):
    path = tuned._keeper.path
    resumed, x = loop_study(journal=path), {"kp": 1.0, "ti": 20}
    assert resumed.explain(x).outputs == tuned.explain(x).outputs
    assert main(["report", str(path)]) == 0
    page = path.with_suffix(".html").read_text()
    assert "The logs" in page
    assert "No trial can read ms" in page
    assert 'alt="ms against' not in page


def test_another_test_is_stated_for_the_first_one():
    # Past its limit, the overshoot that the larger step really had would be recorded.
    study = loop_study(upper={"overshoot": 1.0})
    x = {"kp": 1.5, "ti": 15}
    study.tell(START, log=log_of(**START))
    study.tell(x, log=log_of(**x, step=-2, samples=90))
    same = log_of(**x)
    assert study.history[1]["iae"] == pytest.approx(
        np.abs(same["measurement"] - same["setpoint"]).sum(), rel=0.05
    )
    assert study.history[1]["overshoot"] == pytest.approx(same["measurement"].max() - 51, abs=0.02)


def test_the_users_own_controller_gives_what_the_same_pid_does():
    def controller(dt, kp, ti):
        total = 0.0

        def step(setpoint, measurement):
            nonlocal total
            before, total = total, total + (setpoint - measurement) * dt / ti
            return kp * (setpoint - measurement + before)

        return step

    studies = loop_study(), loop_study(simulator=PIDLearner(controller=controller))
    for study in studies:
        study.tell(START, log=log_of(**START))
    ours, theirs = (study.explain({"kp": 1, "ti": 20}).simulated for study in studies)
    assert ours == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log_of(0.9, 30), "3 times the integral"),
        (lambda log: log_of(0.3, 30 * 60), "minutes"),
        (lambda log: log | {"output": log["measurement"], "measurement": log["output"]}, "swapped"),
        (
            lambda log: log | {"setpoint": log["measurement"], "measurement": log["setpoint"]},
            "swap",
        ),
        (lambda log: log | {"output": 60 - log["output"]}, "make kp negative"),
        (lambda log: log | {"time": 45_000 + log["time"] / 86_400}, "may be a date"),
        (lambda log: log | {"time": log["time"] / 86_400}, "in days"),
        (lambda log: log_of(**START, step=0), "Nothing moves"),
        (lambda log: log, "told before"),
        (lambda log: {name: log[name] for name in COLUMNS[:3]}, "no column 'output'"),
        (lambda log: {name: np.tile(values, 2) for name, values in log.items()}, "up and down"),
    ],
)
def test_a_log_that_does_not_fit_its_trial_is_refused(spoil, message):
    study = loop_study()
    study.tell(START, log=log_of(**START))
    with pytest.raises(ValueError, match=message):
        study.tell(START, log=spoil(log_of(**START)))
    assert len(study.history) == 1


def test_the_members_of_one_log_cover_another_test():
    plant, time = fit_plant(pd.DataFrame(log_of(**START)), rest=30), np.arange(100)
    change = 0.4 * (time > 5) - 0.3 * (time > 40)
    members, true = (
        plant.simulate(time, 30 + change),
        control.forced_response(PLANT, U=change).outputs,
    )
    assert np.ptp(members, axis=0).max() < 0.2
    assert (
        (members.min(axis=0) - 0.002 < true) & (true < members.max(axis=0) + 0.002)
    ).mean() > 0.9
    with pytest.raises(ValueError, match="rest="):
        fit_plant(log_of(**START) | {"output": np.ones(150)})
    wander = np.random.default_rng(0).normal(size=(2, 150)).cumsum(axis=1)
    with pytest.raises(ValueError, match="no clear test"):
        fit_plant({"time": np.arange(150), "measurement": wander[0], "output": wander[1]})


def test_every_member_fits_logs_that_refute_a_slow_actuator():
    logs = [log_of(**START), log_of(2.0, 20)]
    members = fit_plant(logs, rest=30).simulate(logs[1]["time"], logs[1]["output"])
    logged = np.asarray(logs[1]["measurement"]) - 50
    # Each member's gain may drift by about 1 % before the next test.
    drifts = members @ logged / (logged @ logged)
    assert np.abs(drifts - 1).max() < 0.03
    assert np.abs(members / drifts[:, None] - logged).max() < 0.02


def test_a_valve_that_the_first_log_hardly_shows_to_be_slow_causes_no_unsafe_trial():
    assert score("slow-valve", "study-learner", 10_016).unsafe == 0


def test_a_log_is_told_from_the_terminal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(
        'minimize = "iae"\nupper = { overshoot = 0.1 }\nstart = { kp = 0.3, ti = 30 }\n'
        "parameters = { kp = { low = 0.1, high = 5 }, ti = 30 }\n"
        '[pid]\ncolumns = { output = "Q1" }'
    )
    pd.DataFrame(log_of(**START)).rename(columns={"output": "Q1"}).to_csv("log.csv")
    assert main(["ask", "s.toml"]) == main(["tell", "s.toml", "--log", "log.csv"]) == 0
    assert "--log FILE" in capsys.readouterr().out
    (tmp_path / "log.csv").unlink()
    assert Study.load("s.toml").ask()["kp"] > 0.5


@pytest.mark.parametrize("task", ["dc-motor", "actuator-lag"])
def test_state_feedback_is_solved_without_dither(task):
    result = score(task, "study-learner", 10_003)
    assert (result.unsafe, result.solved) == (0, True)


def test_a_controller_with_another_filter_and_windup_is_accepted():
    measured, total, rise, rows = 0.0, 0.0, 0.0, []
    for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.01, 200)):
        error, last = (t >= 10) - measured - noise, rows[-1][2] if rows else 0.0
        total, rise = total + error / 10, 0.8 * rise + 0.2 * (measured + noise - last)
        rows.append(
            (t, 1.0 * (t >= 10), measured + noise, np.clip(3 * (error + total - 2 * rise), -1, 1))
        )
        measured += (2 * rows[-1][3] - measured) / 20
    x = {"kp": 3.0, "ti": 10.0, "td": 2.0}
    study = Study(
        x, minimize="iae", upper={"overshoot": 1}, start=x, simulator=PIDLearner(output=(-1, 1))
    )
    study.tell(x, log=pd.DataFrame(rows, columns=COLUMNS))
    assert study.history[0]["overshoot"] == pytest.approx(max(row[2] for row in rows) - 1)


def test_the_sample_journal_with_a_log_opens_whole(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data/journal_v3_log.jsonl", tmp_path)
    study = loop_study(journal=path)
    assert len(study.history) == 1
    assert study.insights().parameters["gain"].value == pytest.approx(2, rel=0.2)

"""What release 0.3.0 stored opens whole, and can be continued.

That release wrote tests/data/release_0_3_0/ from the rigs below. Its `read.json` holds what the
release itself read back. The files stand for what users have on disk, so they never change.

- `tuner_eventful`: a grid's tuner with a named limit, a failure, an undo, a note, and an unsafe
  trial with its ban and alarm.
- `tuner_simulator`: a grid's tuner with a simulator, in which all went well.
- `tuner_manual`: the tuner with a limit in that release's manual. `read.json` leaves it out.
- `study_pid`, `study_lqr`: studies with learners, and their logs.
- `ar1_fitted`, `ar1_simulator`: the `state_dict` of an `AR1GP`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_safeslope import AR1GP, Grid, Range, Simulator, Study, read_journal
from botorch_safeslope.control import LQRLearner, LQRObjective, PIDLearner
from botorch_safeslope.journal.journal import Journal

SAMPLES = Path(__file__).parent / "data" / "release_0_3_0"
pytestmark = pytest.mark.filterwarnings("error::botorch_safeslope.SafetyWarning")


def bowl(kp, kd, centre=0.6):
    return {"cost": 4 * ((kp - centre) ** 2 + (kd - 0.5) ** 2) - 1.5}


def heated_bowl(kp, kd):
    return bowl(kp, kd) | {"heat": 1.2 * kp}


def grid_study(path, **options):
    return Study(
        {"kp": Range(0, 1, step=0.05), "kd": Range(0, 1, step=0.05)},
        minimize="cost",
        start={"kp": 0.2, "kd": 0.3},
        journal=path,
        **options,
    )


def eventful_study(path):
    return grid_study(path, upper={"cost": 0, "heat": 1}, noise={"cost": 0.01, "heat": 0.005})


def simulator_study(path):
    simulator = Simulator(bowl, {"centre": "0.55 +- 0.05"}, calls_per_trial=60)
    return grid_study(path, upper={"cost": 0}, noise={"cost": 0.01}, simulator=simulator)


def pi_loop(kp, ti):
    """A gain of 2, a lag of 10 samples and a dead time of 2, under PI control."""
    setpoint = np.where(np.arange(80) < 5, 0.0, 1.0)
    noise = np.random.default_rng(0).normal(0, 0.002, 80)
    level = 0.0
    integral = 0.0
    measurements = []
    outputs = [0.0, 0.0]
    for time in range(80):
        measurements.append(level + noise[time])
        error = setpoint[time] - measurements[-1]
        outputs.append(kp * (error + integral))
        integral += error / ti
        level += (2 * outputs[-3] - level) / 10
    signals = {"setpoint": setpoint, "measurement": measurements, "output": outputs[2:]}
    return {"log": {"time": np.arange(80), **signals}}


def pid_study(path):
    return Study(
        {"kp": Range(0.1, 5, log=True), "ti": Range(3, 40)},
        minimize="iae",
        upper={"overshoot": 0.1, "ms": 1.7},
        start={"kp": 0.3, "ti": 15},
        simulator=PIDLearner(),
        journal=path,
    )


def state_feedback_loop(k1, k2):
    A = np.array([[1, 0.3], [0, 1.02]])
    B = np.array([0.05, 0.7])
    states = [np.ones(2)]
    inputs = []
    for _ in range(20):
        inputs.append(-states[-1] @ [k1, k2])
        states.append(A @ states[-1] + B * inputs[-1])
    noise = np.random.default_rng(0).normal(0, 0.002, (21, 2))
    return {"log": {"states": states + noise, "inputs": inputs}}


def lqr_study(path):
    design = LQRObjective([[1, 0.3], [0, 1]], [0.05, 0.6], z0=[1, 1], horizon=20)
    return Study(
        {"k1": Range(0, 2), "k2": Range(0, 2)},
        minimize="cost",
        upper={"cost": 4},
        start={"k1": 0.2, "k2": 0.4},
        simulator=LQRLearner(design),
        journal=path,
    )


JOURNALS = {
    "tuner_eventful": (eventful_study, heated_bowl),
    "tuner_simulator": (simulator_study, bowl),
    "study_pid": (pid_study, pi_loop),
    "study_lqr": (lqr_study, state_feedback_loop),
}


def stored(name):
    return json.loads((SAMPLES / "read.json").read_text("utf-8"))[name]


def copy_of(name, folder):
    return Path(shutil.copy(SAMPLES / f"{name}.jsonl", folder))


def assert_same_rows(rows, old_rows):
    """Compare the columns that the release had."""
    assert [{key: row[key] for key in old_rows[0]} for row in rows] == old_rows


@pytest.mark.parametrize("name", JOURNALS)
def test_a_journal_opens_whole_and_takes_more(name, tmp_path):
    build, rig = JOURNALS[name]
    old = stored(name)
    path = copy_of(name, tmp_path)
    before = path.read_bytes()
    assert_same_rows(read_journal(path), old["history"])
    study = build(path)
    assert_same_rows(study.history, old["history"])
    # An alarm stands. Whether a search is over is for the present model to say.
    assert (study.status == "model_mismatch") == (old["status"] == "model_mismatch")

    study.run(rig, 2, stop_early=False, progress=False)
    rows = build(path).history
    assert rows == study.history
    assert_same_rows(rows[:-2], old["history"])
    assert [row["outcome"] for row in rows[-2:]] == ["safe", "safe"]
    assert path.read_bytes().startswith(before)


def test_a_tuners_bans_alarm_and_note_outlast_further_trials(tmp_path):
    old = stored("tuner_eventful")
    path = copy_of("tuner_eventful", tmp_path)
    study = eventful_study(path)
    assert old["alarm"] in study.status_reason
    study.run(heated_bowl, 8, stop_early=False, progress=False)

    study = eventful_study(path)
    count = len(old["history"])
    assert study.status != "model_mismatch"
    assert [row["note"] for row in study.history[:count]] == old["notes"]
    later = [{"kp": row["kp"], "kd": row["kd"]} for row in study.history[count:]]
    assert len(old["banned"]) == 2
    for number, x in old["banned"].items():
        assert x not in later
        assert study.explain(x).standing == "not certified"
        assert f"Trial {number}" in study.explain(x).reason


@pytest.mark.parametrize("name", ["study_pid", "study_lqr"])
def test_a_learner_has_its_logs_and_learns_from_them_again(name, tmp_path):
    build, rig = JOURNALS[name]
    old = stored(name)
    path = copy_of(name, tmp_path)
    trials = Journal(path).record.trials
    assert len(trials) == 2
    for trial in trials:
        for signal, values in rig(**trial.x)["log"].items():
            np.testing.assert_allclose(trial.log[signal].ravel(), np.ravel(values), atol=1e-6)
    # No trial was made at this point, so only the logs can certify it.
    found = build(path).explain(old["untried"])
    assert found.certified
    for output, (_, lower, upper) in old["expected"].items():
        assert found.outputs[output].lower < upper
        assert found.outputs[output].upper > lower


def fitted_model():
    cheap = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    dear = cheap[[1, 3, 4, 7]]
    return AR1GP.from_fidelities([cheap, dear], [(5 * cheap).sin(), 2 * (5 * dear).sin() + dear])


def simulator_model():
    X = torch.tensor([[0.2, 0.3], [0.25, 0.3], [0.3, 0.4]], dtype=torch.float64)
    return AR1GP.from_simulator(
        lambda X: bowl(*X.T, centre=0.55)["cost"],
        X,
        bowl(*X.T)["cost"],
        grid=Grid.linspace([[0, 0], [1, 1]], 21),
        threshold=0.0,
        noise_sd=0.01,
    )


MODELS = {"ar1_fitted": fitted_model, "ar1_simulator": simulator_model}


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict_gives_the_same_posterior_and_takes_more(name):
    old = stored(name)
    state = json.loads((SAMPLES / f"{name}.json").read_text())
    model = MODELS[name]()
    for parameter in model.parameters():
        parameter.data += 1  # Only the state can now make the posterior right.
    model.load_state_dict({key: torch.tensor(np.array(value)) for key, value in state.items()})
    points = torch.tensor(old["points"], dtype=torch.float64)
    posterior = model.posterior(points)
    mean = np.array(old["mean"])
    covariance = np.array(old["covariance"])
    np.testing.assert_allclose(posterior.mean.detach()[:, 0], mean, rtol=1e-6)
    found = posterior.distribution.covariance_matrix.detach()
    np.testing.assert_allclose(found, covariance, rtol=1e-5, atol=1e-9)

    reading = torch.tensor([[mean[0] + 0.1]])
    noise = torch.full_like(reading, 1e-4)
    model = model.condition_on_observations(points[:1], reading, noise=noise)
    expected = mean + 0.1 * covariance[0] / (covariance[0, 0] + 1e-4)
    np.testing.assert_allclose(model.posterior(points).mean.detach()[:, 0], expected, atol=1e-5)

"""Nothing is lost or misread: across releases, copies, threads and faulty simulators."""

import copy
import json
import pickle
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from botorch_safeslope import (
    JournalError,
    MaternPrior,
    SafeSlopeLCB,
    SafetyWarning,
    SimulatorError,
    SimulatorPrior,
    TablePrior,
    read_journal,
)
from botorch_safeslope.defaults import Policy
from botorch_safeslope.study.journal import _line as journal_line
from botorch_safeslope.tuning import search
from tests.released import CASES
from tests.tuning.support import PLANE, bowl, bowls, drive, line_tuner, plane_tuner, quietly, valley

SAMPLES = Path(__file__).parents[1] / "data" / "release_0_1_0"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def test_a_trial_is_on_disk_before_any_simulator_runs(path):
    on_disk = []

    def simulator(X):
        on_disk.append(len(read_journal(path)) if path.exists() else 0)
        return bowl(X)

    tuner = plane_tuner(prior=SimulatorPrior(simulator, bowls()), journal=path)
    for count, x in enumerate([[0.2, 0.3], [0.7, 0.8]], 1):
        on_disk.clear()
        tuner.tell(x, bowl(torch.tensor(x)))
        assert set(on_disk) == {count}


def test_alarms_and_bans_stand_under_other_constants_and_the_change_is_mentioned(path, monkeypatch):
    tuner = plane_tuner(journal=path)
    drive(tuner, bowl, 3)
    x = tuner.ask()
    with quietly():
        tuner.tell(x, 0.1)
    lenient = partial(Policy, unsafe_sds=1e3)
    monkeypatch.setattr("botorch_safeslope.tuning.setup.Policy", lenient)
    resumed = plane_tuner(journal=path)
    assert resumed.status == "model_mismatch"
    assert "were chosen by version" in resumed.status_reason
    assert not resumed.state.is_safe(x)
    fresh = plane_tuner()
    with quietly():
        for row in resumed.history:
            fresh.tell([row["x1"], row["x2"]], row["cost"])
    assert "measured unsafe" in resumed.explain(x).reason
    assert "measured unsafe" not in fresh.explain(x).reason


def test_an_alarm_of_the_first_release_is_not_lifted_by_that_releases_trials(tmp_path):
    build, _ = CASES["long_mismatch"]
    tuner = build(shutil.copy(SAMPLES / "long_mismatch.jsonl", tmp_path))
    assert len(tuner.history) > 12
    assert "Trial 5 at" in tuner.status_reason


def test_a_new_option_or_default_refuses_no_journal(path, monkeypatch):
    given = partial(SafeSlopeLCB, budget=72)
    for name, acquisition in (("default", None), ("given", given)):
        drive(line_tuner(journal=path.with_name(name), acquisition=acquisition), valley, 2)
    settings = MaternPrior.settings
    monkeypatch.setattr(MaternPrior, "settings", lambda self: {**settings(self), "nu": 2.5})
    monkeypatch.setitem(SafeSlopeLCB.__init__.__kwdefaults__, "budget", 100)
    for name, acquisition in (("default", None), ("given", given)):
        assert len(line_tuner(journal=path.with_name(name), acquisition=acquisition).history) == 2


def integrated(X, rate=1.0):
    """The bowl, times the end of a decay that one adaptive solver takes for all the points."""
    speeds = rate * (1 + 9 * X.numpy()[:, 0] ** 2)
    ends = solve_ivp(lambda t, z: -speeds * z, (0, 1), np.ones(len(X)), rtol=0.02).y[:, -1]
    return bowl(X) + torch.from_numpy(ends)


def test_a_solver_that_couples_its_points_and_a_tiny_change_both_resume(path):
    def build(rate):
        prior = SimulatorPrior(partial(integrated, rate=rate))
        return plane_tuner(prior=prior, noise_sd=1e-4, journal=path)

    alone = np.concatenate([integrated(x[None]) for x in PLANE.points[::9]])
    assert np.abs(alone - integrated(PLANE.points[::9]).numpy()).max() > 5e-4
    drive(build(1.0), integrated, 6, noise_sd=0)
    assert len(build(1.0).history) == len(build(1 + 1e-5).history) == 6
    with pytest.raises(JournalError, match="simulator of cost has changed"):
        build(1.3)


@pytest.mark.parametrize(
    "change", [lambda X: 0.05, lambda X: 0.2 * (X[:, 1] > 0.32) * (X[:, 0] > 0.3)]
)
def test_a_real_change_of_simulator_can_be_accepted_once(path, change):
    def build(simulator, **options):
        return plane_tuner(prior=SimulatorPrior(simulator, bowls()), journal=path, **options)

    def changed(X):
        return bowl(X) + change(X)

    drive(build(bowl), bowl, 5)
    with pytest.raises(JournalError, match=r"at \(x1=.*accept_simulator_change=True"):
        build(changed)
    assert len(build(changed, accept_simulator_change=True).history) == 5
    drive(build(changed), bowl, 2)
    with pytest.raises(JournalError, match="has changed"):
        build(bowl)


def test_a_journal_that_has_gone_is_written_again(path):
    tuner = line_tuner(journal=path)
    drive(tuner, valley, 3)
    path.unlink()
    with pytest.warns(SafetyWarning, match="had gone"):
        drive(tuner, valley, 1)
    assert line_tuner(journal=path).history == tuner.history


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))]
)
@pytest.mark.parametrize("table", [False, True])
def test_a_copy_is_small_has_no_journal_and_goes_on_alike(path, duplicate, table):
    members = [partial(bowl, centre=(0.5 + i / 50, 0.5)) for i in range(8)]
    rows = PLANE.points[::5]
    prior = TablePrior(rows, bowl(rows)) if table else SimulatorPrior(bowl, members)
    tuner = plane_tuner(prior=prior, journal=path)
    drive(tuner, bowl, 2)
    assert len(pickle.dumps(tuner)) < 50_000
    other, before = duplicate(tuner), path.read_bytes()
    asks = drive(other, bowl, 2)
    assert (path.read_bytes(), len(tuner.history)) == (before, 2)
    assert torch.equal(drive(tuner, bowl, 2), asks)


def test_threads_are_served_one_at_a_time(path):
    tuner, together = line_tuner(journal=path), threading.Barrier(4)

    def tell_some(first):
        together.wait()
        for x in first + 0.02 * torch.arange(4.0):
            tuner.tell([x], valley(x[None]))
            tuner.explain()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(tell_some, [0.3, 0.38, 0.46, 0.54]))
    resumed = line_tuner(journal=path)
    assert len({row["x1"] for row in resumed.history}) == 16
    assert (resumed.history, resumed.ask()) == (tuner.history, tuner.ask())


@pytest.mark.parametrize("depth", [1, 3, 20])
def test_undo_leaves_no_trace(depth):
    tuner, clean = plane_tuner(), plane_tuner()
    drive(tuner, bowl, 4 + depth)
    drive(clean, bowl, 4)
    for _ in range(depth):
        tuner.undo()
    assert torch.equal(tuner.state.safe_points, clean.state.safe_points)
    assert tuner.explain([0.5, 0.5]).interval == pytest.approx(clean.explain([0.5, 0.5]).interval)
    assert torch.equal(drive(tuner, bowl, 5), drive(clean, bowl, 5))


def test_a_long_replay_shows_its_progress(path, monkeypatch, capsys):
    drive(line_tuner(journal=path), valley, 5)
    monkeypatch.setattr(search, "_SECONDS_BEFORE_A_BAR", 0)
    line_tuner(journal=path).explain([0.5])
    assert "Catching up" in capsys.readouterr().err


@pytest.mark.parametrize("noisy", ["simulator", "ensemble"])
def test_a_simulator_with_noise_of_its_own_is_warned_of_at_once(noisy):
    rng = np.random.default_rng(0)

    def jittery(X):
        return bowl(X) + rng.normal(0, 0.01)

    prior = (
        SimulatorPrior(jittery) if noisy == "simulator" else SimulatorPrior(bowl, [bowl, jittery])
    )
    with pytest.warns(SafetyWarning, match=f"{noisy} has noise of its own"):
        plane_tuner(prior=prior)


def test_a_simulator_that_raises_at_some_gains_leaves_status_and_recommendation(path):
    def simulator(X):
        if ((X - torch.tensor([0.55, 0.55])).abs() < 0.01).all(dim=1).any():
            raise ArithmeticError("stiff")
        return bowl(X)

    prior = SimulatorPrior(simulator, bowls())
    frugal = partial(SafeSlopeLCB, budget=6)
    tuner = plane_tuner(prior=prior, acquisition=frugal, journal=path)
    named = r"simulator raised ArithmeticError at \(x1=0.55, x2=0.55\): stiff"
    with quietly(), pytest.raises(SimulatorError, match=named):
        drive(tuner, bowl, 20)
    assert tuner.status == "stalled"
    assert "(x1=0.55, x2=0.55)" in tuner.status_reason
    assert tuner.recommend().cost == min(row["cost"] for row in tuner.history)
    assert read_journal(path) == tuner.history


@pytest.mark.parametrize("version", [1, 2])
def test_a_journal_with_any_one_value_replaced_opens_or_is_refused_clearly(version, path):
    """The checksums are made good again, so that the readers behind them are reached."""
    build, plant = CASES["simulator"]
    if version == 1:
        shutil.copy(SAMPLES / "simulator.jsonl", path)
    else:
        build(path).run(lambda X: plant(X[0]), 3, progress=False)
    whole, rng, refused = path.read_text().splitlines(), random.Random(version), 0
    for _ in range(80):
        lines = [json.loads(line) for line in whole]
        parent = rng.choice([lines[0], rng.choice(lines)])
        while True:
            key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.85):
                break
            parent = parent[key]
        parent[key] = rng.choice([None, "x", -1, 1e300, [], {}, [[0]], True])
        path.write_text("".join(map(sealed, lines)))
        before = path.read_bytes()
        try:
            with quietly():
                assert len(build(path).history) == len(read_journal(path))
        except JournalError:
            refused += 1
        assert path.read_bytes() == before
    assert 20 < refused < 80


def sealed(content):
    content.pop("check", None)
    return journal_line(content) + "\n"

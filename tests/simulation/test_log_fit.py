"""The fit of a simulator to logs, against the values that made the logs."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from botorch_safeslope import SimulatorError
from botorch_safeslope.simulation.log_fit import fit_logs
from botorch_safeslope.simulation.logs import Layout, read_rig_log, signals_of, simulated_logs
from tests.simulation.logged_loop import NOISE, SPAN, model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = {"kp": 1.5, "ti": 1.0}
SCORES = np.array([0.9, -0.8, 0.6])
SIGNALS = ("level", "valve")


def log_at(scores):
    gain, slow, quick = np.array([1, 1, 0.2]) * np.exp(np.array([0.2, 0.2, 0.3]) * scores)
    return model(**X, gain=gain, slow=slow, quick=quick)["log"]


def measured(scores=SCORES, time=None, seed=0, log_at=log_at):
    """Return a noisy log at some times. Before time 0 each signal has its first value."""
    exact = log_at(scores)
    time = exact["time"] if time is None else time
    rng = np.random.default_rng(seed)
    signals = {name: np.interp(time, exact["time"], exact[name]) for name in SIGNALS}
    return {"time": time} | {name: rng.normal(it, NOISE) for name, it in signals.items()}


def read(given, log_at=log_at):
    (nominal,) = simulated_logs(log_at(np.zeros(3)), 1)
    return signals_of(read_rig_log(given, Layout.of(nominal)))


def fit(given, calls=80, log_at=log_at):
    def simulate(scores):
        return [[simulated_logs(log_at(row), 1)[0] for row in scores]]

    return fit_logs(simulate, [read(given, log_at)], 3, 1.5, calls)


def test_it_finds_what_scipy_s_least_squares_finds():
    log = measured()

    def residuals(scores):
        misses = [log_at(scores)[name] - log[name] for name in SIGNALS]
        return np.hstack([miss - miss.mean() for miss in misses])

    found = fit(log)
    assert found.scores == pytest.approx(least_squares(residuals, np.zeros(3)).x, abs=0.03)
    assert found.scores == pytest.approx(SCORES, abs=0.1)
    assert found.misfit < 0.003


def test_the_posterior_covers_the_true_values():
    for seed in range(20):
        scores = np.random.default_rng(seed).standard_normal(3)
        found = fit(measured(scores, seed=seed))
        assert np.linalg.norm(np.linalg.solve(found.root, found.scores - scores)) < 3
        assert np.linalg.norm(found.root, axis=1).max() < 0.3


@pytest.mark.parametrize("calls", [11, 15, 16, 36])
def test_it_keeps_to_its_calls(calls):
    made = []

    def simulate(scores):
        made.extend(scores)
        return [[simulated_logs(log_at(row), 1)[0] for row in scores]]

    fit_logs(simulate, [read(measured())], 3, 1.5, calls)
    assert 0 < len(made) <= calls


def changed(name, change):
    log = measured()
    return log | {name: change(log[name])}


def marked(rows, mark):
    return changed("level", lambda it: np.where(np.isin(np.arange(len(it)), rows), mark, it))


LOGS = {
    "a frame": lambda: pd.DataFrame(measured()),
    "faster": lambda: measured(time=np.arange(0, SPAN, 0.0007)),
    "slower": lambda: measured(time=np.arange(0, SPAN, 0.11)),
    "uneven": lambda: measured(time=np.linspace(0, SPAN**0.5, 200) ** 2),
    "shorter": lambda: measured(time=np.arange(0, SPAN / 2, 0.02)),
    "longer": lambda: measured(time=np.arange(0, 5 * SPAN, 0.02)),
    "further columns": lambda: measured() | {"mode": ["auto"] * 301, "room": np.ones(301)},
    "gaps": lambda: marked([0, 7, *range(40, 70)], np.nan),
    "an early gap": lambda: marked(range(90), np.nan),
    "one -9999": lambda: marked([50], -9999),
    "a run of -9999": lambda: marked([0, 1, 2, *range(50, 70)], -9999),
    "a late clock": lambda: changed("time", lambda it: it + 1.7e9),
    "earlier rows": lambda: measured(time=np.arange(-1.3, SPAN, 0.02)),
    "many earlier rows": lambda: measured(time=np.arange(-40, SPAN, 0.02)),
    "an offset": lambda: changed("level", lambda it: it + 273.15),
    "a smaller unit": lambda: changed("valve", lambda it: 100 * it),
    "a larger unit": lambda: changed("level", lambda it: it / 60),
    "a dead sensor": lambda: changed("valve", lambda it: np.random.default_rng(0).normal(0 * it)),
}


@pytest.mark.parametrize("kind", LOGS)
def test_logs_come_as_they_are(kind):
    found = fit(LOGS[kind]())
    assert found.scores == pytest.approx(SCORES, abs=0.2)
    assert found.misfit < 0.01


def test_a_file_gives_what_its_arrays_give(tmp_path):
    frame = pd.DataFrame(measured()).rename(columns={"time": "Time (s)", "level": "Level"})
    frame.to_csv(tmp_path / "log.csv", index=False)
    assert fit(tmp_path / "log.csv").scores == pytest.approx(fit(measured()).scores)


def test_another_unit_is_found_in_a_test_that_begins_with_a_wait():
    def waiting(scores):
        log = log_at(scores)
        return log | {name: np.append(np.zeros(120), log[name][:-120]) for name in SIGNALS}

    log = measured(log_at=waiting)
    found = fit(log | {"valve": 100 * log["valve"]}, log_at=waiting)
    assert found.scores == pytest.approx(SCORES, abs=0.2)
    assert found.misfit < 0.01


def test_the_signal_that_the_model_gets_wrong_is_the_worst():
    found = fit(changed("valve", lambda it: it + 0.2 * np.sin(np.arange(301) / 8)))
    assert found.worst_signal == "valve"
    assert found.misfits["level"] < 0.01 < found.misfits["valve"]


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ({"time": np.arange(50.0), "speed": np.arange(50.0)}, "none of the simulator's signals"),
        (changed("time", lambda it: 1000 * it), "same unit"),
        (changed("time", lambda it: it / 1000), "same unit"),
        ({"time": np.arange(50) / 10, "level": np.ones(50)}, "Nothing moves"),
        (measured(time=np.arange(-9, -3, 0.02)), "Nothing moves"),
    ],
)
def test_a_log_that_shares_nothing_is_refused(log, cause):
    with pytest.raises(ValueError, match=cause):
        read(log)


@pytest.mark.parametrize(
    ("log", "count", "cause"),
    [
        ([1, 2], 1, 'a dict of "time"'),
        ({"y": np.ones(20)}, 1, 'a dict of "time"'),
        ({"time": np.arange(20), "y": np.ones(19)}, 1, r"y has the shape \(19,\)"),
        ({"time": np.arange(20), "y": np.ones((20, 3))}, 3, r"y has the shape \(20, 3\)"),
        ({"time": np.arange(20), "y": np.ones(20)}, 3, "each of 3 runs"),
        ({"time": np.zeros(20), "y": np.ones(20)}, 1, "must rise"),
        ({"time": np.arange(20), "y": ["a"] * 20}, 1, "y must hold real numbers"),
    ],
)
def test_a_simulator_s_log_of_the_wrong_shape_is_named(log, count, cause):
    with pytest.raises(SimulatorError, match=cause):
        simulated_logs(log, count)


def test_a_command_s_null_is_a_sample_that_blew_up():
    (log,) = simulated_logs({"time": list(range(10)), "y": [1] * 9 + [None]}, 1)
    assert np.array_equal(log.signals["y"], [1] * 9 + [np.nan], equal_nan=True)


def test_a_signal_that_no_value_acts_on_does_not_dilute_the_misfit():
    def with_setpoint(scores):
        log = log_at(scores)
        return log | {"setpoint": np.minimum(log["time"], 1.0)}

    log = measured()
    log["level"] = log["level"] + 0.05 * np.sin(3 * log["time"])
    alone = fit(log).misfit
    log["setpoint"] = np.minimum(log["time"], 1.0)
    assert alone > 0.01
    assert fit(log, log_at=with_setpoint).misfit == pytest.approx(alone)


def test_a_log_that_has_missed_its_first_rows_at_rest_is_aligned():
    def after_a_rest(scores):
        log = log_at(scores)
        return log | {name: np.append(np.zeros(20), log[name][:-20]) for name in SIGNALS}

    late = {name: column[4:] for name, column in measured(log_at=after_a_rest).items()}
    found = fit(late, log_at=after_a_rest)
    assert found.scores == pytest.approx(SCORES, abs=0.15)


def test_a_rig_that_seems_to_begin_early_keeps_its_delay_in_the_misfit(monkeypatch):
    exact = log_at(SCORES)
    delayed = measured(time=exact["time"] - 0.1) | {"time": exact["time"]}
    unshifted = fit(delayed).misfit
    monkeypatch.setattr("botorch_safeslope.simulation.log_fit._late_onset", lambda log, run: -0.04)
    assert fit(delayed).misfit >= 0.9 * unshifted > 0.01

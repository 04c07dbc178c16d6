"""A fit to one gentle log can hide a delay that the simulator lacks in its other values."""

import numpy as np
import pytest

from botorch_safeslope import Range, Simulator, Study, defaults
from tests.study.support import quietly

TIME = 0.01 * np.arange(200)
LIMIT = 1.1


def motor(kp, ki, inertia, lag, late=0):
    kp, ki, inertia, lag = np.broadcast_arrays(*map(np.atleast_1d, (kp, ki, inertia, lag)))
    speed, torque, integral = np.zeros((3, len(kp)))
    speeds, commands = [], [0 * speed] * late
    for sample in range(len(TIME)):
        speeds.append(speed)
        integral = integral + 0.01 * ki * (1 - speed)
        commands.append(kp * (1 - speed) + integral)
        torque = torque + (commands[sample] - torque) * (1 - np.exp(-0.01 / lag))
        speed = speed + 0.01 * (torque - speed) / inertia
    speeds = np.transpose(speeds)
    log = {"time": TIME, "speed": speeds}
    return {"error": 0.01 * np.abs(1 - speeds).sum(axis=1), "peak": speeds.max(axis=1), "log": log}


def tuned(late, trials):
    study = Study(
        {"kp": Range(0.5, 10, log=True), "ki": Range(0.5, 20, log=True)},
        minimize="error",
        upper={"peak": LIMIT},
        start={"kp": 1.5, "ki": 1.5},
        simulator=Simulator(
            motor, {"inertia": "0.5 +- 25%", "lag": "0.05 +- 40%"}, vectorized=True
        ),
    )
    rng = np.random.default_rng(0)
    with quietly():
        for _ in range(trials):
            x = study.ask()
            true = motor(**x, inertia=0.6, lag=0.06, late=late)
            log = {"time": TIME, "speed": rng.normal(true["log"]["speed"][0], 0.003)}
            study.tell(x, {"error": true["error"][0], "peak": true["peak"][0]}, log=log)
    return study.history


@pytest.mark.parametrize("late", [4, 8])
def test_the_long_step_keeps_a_margin_for_it(late):
    history = tuned(late, 4)
    assert max(row["peak"] for row in history) <= LIMIT
    assert history[-1]["error"] < 0.6 * history[0]["error"]


def test_after_a_long_step_that_overshot_the_search_goes_on(monkeypatch):
    monkeypatch.setattr(defaults, "LACKING", 100.0)
    first, second, *later = tuned(4, 9)
    assert second["peak"] > LIMIT
    assert max(row["peak"] for row in later) <= LIMIT
    assert later[-1]["error"] < 0.7 * first["error"]

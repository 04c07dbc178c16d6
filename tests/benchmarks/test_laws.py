import math
from dataclasses import replace
from functools import partial

import control
import numpy as np
import pytest

from benchmarks import loads
from benchmarks.methods.base import Method
from benchmarks.rigs.laws import LAW_TASKS, LOAD_TASKS, PLANTS, Law, like_simple_pid
from benchmarks.rigs.logged import LOGGED_TASKS

rng = np.random.default_rng


@pytest.mark.parametrize("name", [name for name in LAW_TASKS if name != "load-step"])
def test_the_start_is_safe_and_far_from_the_best(name):
    for run in range(PLANTS):
        task = LAW_TASKS[name](run)
        assert task.is_safe(task.start)
        assert task.regret(task.start) > 0.3 * task.truth(task.start)[task.minimize]


@pytest.mark.parametrize("name", LOAD_TASKS)
def test_the_ranges_hold_the_best_gains_for_a_load(name):
    for run in range(PLANTS):
        task = LOAD_TASKS[name](run)
        assert task.positions(task.optimum()) == pytest.approx([0.5] * 3, abs=0.45)


def test_good_gains_saturate_and_the_start_does_not():
    for run in range(PLANTS):
        task = LAW_TASKS["laws"](run)
        assert task.measure(task.start, rng(0))["log"]["output"].max() < 100
        law = task.controller
        heater = task.heater
        if law.windup == "clamp" and law.p_weight == 0:
            # The clamped sum is all of P and I, so D holds the output just under its bound.
            heater = replace(heater, output=(-math.inf, math.inf))
        assert (heater.measure(law, task.optimum(), rng(0))["log"]["output"] >= 100).sum() >= 3


@pytest.mark.parametrize("structure", ["ideal", "series", "parallel"])
def test_an_unclipped_law_is_its_transfer_function(structure):
    z = control.tf([1, 0], [1], 2)
    slope = (z - 1) / (2 * z)
    gains = (
        {"kp": 3, "ki": 0.1, "kd": 18} if structure == "parallel" else {"kp": 3, "ti": 30, "td": 6}
    )
    kp, ti, td = (3.6, 36, 5) if structure == "series" else (3, 30, 6)
    integral = 2 / (ti * (z - 1))
    derivative = td * slope / (1 + td / 8 * slope)
    from_setpoint = kp * (0.7 + integral + derivative)
    from_measurement = kp * (1 + integral + derivative) / (1 + 3 * slope)
    setpoint, measurement = np.pad(rng(0).normal(size=(2, 40)), ((0, 0), (1, 0)))
    expected = control.forced_response(from_setpoint, U=setpoint).outputs
    expected -= control.forced_response(from_measurement, U=measurement).outputs
    law = Law(structure, p_weight=0.7, d_weight=1, derivative_filter=8, smoothing=1.5)
    step = law(2, (-math.inf, math.inf), **gains)
    assert list(map(step, setpoint, measurement)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("windup", "integral"), [("hold", 0), ("clamp", 5), ("unwind", 4.375)])
def test_each_cure_for_windup_leaves_its_own_integral(windup, integral):
    step = Law(windup=windup)(1, (-5, 5), kp=1, ti=2, td=0)
    assert [step(10, 0) for _ in range(3)] == [5, 5, 5]
    assert step(0, 0) == pytest.approx(integral)


@pytest.mark.parametrize("run", range(4))
def test_the_truth_of_simple_pid_agrees_with_the_package(run):
    task = LAW_TASKS["simple-pid"](run)
    copy = partial(like_simple_pid, run % 2 == 1)
    for x in (task.start, task.optimum(), task.point_at(np.array([0.7, 0.95, 0.5]))):
        log = task.measure(x, rng(1))["log"]
        assert log["output"] == pytest.approx(task.heater.measure(copy, x, rng(1))["log"]["output"])
        iae = task.heater.dt * np.abs(log["setpoint"] - log["measurement"]).sum()
        assert task.truth(x)["iae"] == pytest.approx(iae, rel=0.02)


def test_a_warm_plant_cools_until_the_step():
    task = LAW_TASKS["warm-start"](0)
    heater = task.heater
    excess = task.measure(task.start, rng(0))["log"]["measurement"] - heater.level
    assert excess[0] > 0.08 * heater.step
    assert excess[19] < 0.8 * excess[0]
    assert task.plant_gain == pytest.approx(heater.response(np.ones(3000))[-1])


def test_one_or_two_logs_of_a_run_hold_a_load():
    counts = set()
    for run in range(6):
        task = LAW_TASKS["load-step"](run)
        quiet = task.heater.measure(Law(), task.start, rng(0))["log"]["measurement"]
        logs = [task.measure(task.start, rng(0), trial)["log"] for trial in range(task.trials)]
        misses = [np.abs(log["measurement"] - quiet).max() for log in logs]
        counts.add(sum(miss > 0.02 * task.heater.step for miss in misses))
    assert counts == {1, 2}


@pytest.mark.parametrize(("name", "run"), [("process", 1), ("process", 16), ("level", 3)])
def test_the_load_error_and_ms_are_those_of_python_control(name, run):
    task = LOAD_TASKS[f"{name}-load"](run)
    loop = task.loop
    x = task.optimum()
    theirs = LOGGED_TASKS[name](run).measure(x, rng(0))["log"]["measurement"]
    assert task.measure(x, rng(0))["log"]["measurement"] == pytest.approx(theirs, abs=0.04)

    z = control.tf([1, 0], [1], loop.dt)
    slope = (z - 1) / (loop.dt * z)
    derivative = x["td"] * slope / (1 + x["td"] / 5 * slope)
    law = x["kp"] * (1 + loop.dt / (x["ti"] * (z - 1)) + derivative)
    bottom = np.pad(loop.bottom, (0, len(loop.top) - len(loop.bottom)))
    plant = control.tf(loop.top, bottom, loop.dt)
    error = control.forced_response(control.feedback(plant, law), U=np.ones(300)).outputs
    circle = np.exp(1j * np.linspace(1e-3, np.pi, 50_000))
    ms = np.abs(control.feedback(1, plant * law)(circle)).max()
    expected = {"load_iae": float(loop.dt * np.abs(error).sum()), "ms": ms}
    assert task.truth(x) == pytest.approx(expected, rel=1e-4)
    for factor in (1.5, 2, 3, 5, 10):
        is_unstable = np.abs(control.feedback(factor * plant * law).poles()).max() > 1
        assert (task.truth(x | {"kp": factor * x["kp"]})["ms"] == 100) == is_unstable


def test_the_report_on_loads_counts_the_true_ms_and_errors():
    class Best(Method):
        def recommend(self, context):
            return self._task.optimum()

    class Bold(Method):
        def recommend(self, context):
            return self._task.simc | {"kp": 1.5 * self._task.simc["kp"]}

    best = loads.score("level-load", Best, 0)
    assert best.over_simc < best.over_best == 1
    assert best.worst_ms == pytest.approx(1.7, abs=0.002)
    scores = [best, best, loads.score("level-load", Bold, 0)]
    assert loads.summary(scores).startswith("2 of 3 runs (67%)")

"""The rig tasks against plain loops, python-control, tclab, BoTorch and a second optimiser."""

import random
import sys

import control
import numpy as np
import pytest
import torch
from botorch.test_functions import Branin, Powell
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

from benchmarks.catalog import RIG_TASKS
from benchmarks.rigs import beam, lqr, oven, two_pids
from benchmarks.rigs.functions import DESIGN_TASKS
from benchmarks.rigs.linear_loops import PROCESSES, draw_axis
from benchmarks.rigs.task import at_point, at_points, draw


def batch_loop(advance, dt, delay, kp, ki, kd):
    """`advance` takes the input of one step and returns the output after it."""
    y = last = slope = integral = 0.0
    outputs, inputs, applied = [], [0.0], []
    for step in range(400):
        integral += ki * dt * (1 - y)
        slope, last = (slope + (y - last) / dt) / 2, y
        outputs.append(y)
        inputs.append(kp * (1 - y) + integral - kd * slope)
        applied.append(inputs[-1] - (step >= 200))
        y = advance(np.interp(step - delay / dt, range(-1, step + 1), [0, *applied]))
    return {
        "iae": dt * np.abs(1 - np.array(outputs)).sum(),
        "overshoot": max(0, max(outputs[:200]) - 1),
        "travel": np.abs(np.diff(inputs)).sum(),
    }


def stepper(transfer_function, dt):
    system = control.ss(transfer_function).sample(dt)
    state = np.zeros(system.nstates)

    def advance(u):
        state[:] = system.A @ state + system.B[:, 0] * u
        return float(system.C[0] @ state)

    return advance


s = control.tf("s")


@pytest.mark.parametrize(
    ("run", "process", "delay", "span"),
    [
        (1, 1 / (1 + 2 * s), 1, 3),
        (6, 1 / (1 + 4 * s) ** 2, 1, 9),
        (12, 1 / (1 + s) ** 8, 0, 8),
        (37, (1 - s) / (1 + s) ** 3, 0, 3),
        (19, 1 / ((1 + s) * (1 + 1.4 * s + s**2)), 0, 2.4),
    ],
)
def test_batch_matches_a_plain_loop(run, process, delay, span):
    task, dt = RIG_TASKS["batch"](run), span / 25
    x = task.optimum()
    assert task.truth(x) == pytest.approx(batch_loop(stepper(process, dt), dt, delay, **x), 1e-5)
    simulated = at_point(task.model, x | {"gain": 0.9, "lag": 2.2, "delay": 0.71})
    plain = batch_loop(stepper(0.9 / (1 + 2.2 * s), dt), dt, 0.71, **x)
    assert simulated == pytest.approx(plain, 1e-5)


def test_a_load_raises_the_gain_of_a_process_and_of_its_simulator():
    task, dt = RIG_TASKS["batch-loads"](1), 3 / 25
    plain = batch_loop(stepper(1.25 / (1 + 2 * s), dt), dt, 1, **task.start)
    x = task.start | {"load": 0.5}
    assert task.truth(x) == pytest.approx(plain, 1e-5)
    assert at_point(task.model, x | {"gain": 1, "lag": 2, "delay": 1}) == pytest.approx(plain, 1e-5)


def test_the_batch_has_twenty_processes_and_fits_a_plain_lag_closely():
    assert len(set(PROCESSES)) == 20
    assert RIG_TASKS["batch"](1).nominal == pytest.approx({"gain": 1, "lag": 2, "delay": 1}, 0.01)


@pytest.mark.parametrize("resonant", [False, True])
def test_servo_matches_a_plain_loop(resonant):
    task, true, dt = RIG_TASKS["servo-loads"](3), draw_axis(3), 0.25e-3
    x = {"position_gain": 90, "speed_gain": 200, "integral_rate": 80, "payload": 0.5}
    mass, w = true["inertia"] + 0.5, true["resonance"]
    mode = stepper(s / (s**2 + 2 * true["damping"] * w * s + w**2), dt)
    position = speed = ringing = integral = torque = fast = 0.0
    positions, fasts = [], []
    for step in range(1000):
        error = 90 * (1 - position) - speed - resonant * ringing
        integral += dt * error
        rise = (200 * (error + 80 * integral) - torque) * (1 - np.exp(-dt / true["lag"]))
        torque, fast = torque + rise, np.exp(-500 * dt) * (fast + rise)
        positions.append(position)
        fasts.append(fast)
        net = torque - 4000 * (step >= 500)
        speed, ringing = speed + dt * (net - true["friction"] * speed) / mass, mode(net / mass)
        position += dt * speed
    plain = {
        "iae": dt * np.abs(1 - np.array(positions)).sum(),
        "overshoot": max(positions[:500]) - 1,
        "vibration": np.sqrt(np.mean(np.square(fasts))),
    }
    rigid = at_point(task.model, x | {name: true[name] for name in task.uncertain})
    assert (task.truth(x) if resonant else rigid) == pytest.approx(plain, rel=1e-4)


def test_with_short_steps_the_tanks_match_an_ode_solver(monkeypatch):
    task = RIG_TASKS["tanks"](0)
    true = task.plant.keywords
    monkeypatch.setattr(two_pids, "TANKS_DT", dt := 0.2)
    monkeypatch.setattr(two_pids, "STEPS", 800)
    kp, ti, td = np.array([[2.5, 1.5], [60, 80], [8, 9]])  # The first pump saturates.
    pump, share = (np.array([true[f"{n}1"], true[f"{n}2"]]) for n in ("pump", "share"))
    drain = true["outlet"] * two_pids.OUTLETS * np.sqrt(2 * 981)

    def rates(_, state, voltage, leak):
        levels, flows, readings = state[:4], pump * state[4:6], state[6:]
        out = drain * np.sqrt(levels)
        inflow = np.append((1 - share) * flows + out[2:] - leak, (share * flows)[::-1])
        lags = (voltage - state[4:6]) / true["pump_lag"], (levels[:2] - readings) / 4
        return np.concatenate([(inflow - out) / two_pids.AREAS, *lags])

    rest = solve_ivp(rates, (0, 4000), [9, 9, 2, 2, 3, 3, 9, 9], args=(3, 0), rtol=1e-7).y[:, -1]
    state, filtered, integral, errors, voltages = rest, rest[6:], np.zeros(2), [], [[3, 3]]
    for step in range(800):
        error, slope = rest[6:] + 3 - state[6:], (state[6:] - filtered) / (td / 10 + dt)
        filtered, wanted = filtered + dt * slope, 3 + kp * (error - td * slope) + integral
        voltages.append(np.clip(wanted, 0, 10))
        integral += kp * dt / ti * error * (voltages[-1] == wanted)
        state = solve_ivp(rates, (0, dt), state, args=(voltages[-1], 5 * (step >= 400))).y[:, -1]
        errors.append(rest[6:] + 3 - state[6:])
    x = dict(zip(task.parameters, np.array([kp, ti, td]).T.flat, strict=True))
    assert np.max(voltages) == 10
    assert task.truth(x)["iae"] == pytest.approx(dt * np.abs(errors).sum(), rel=0.04)
    assert task.truth(x)["travel"] == pytest.approx(np.abs(np.diff(voltages, axis=0)).sum(), 0.04)


def test_the_tanks_simulator_is_the_plants_linearisation(monkeypatch):
    task = RIG_TASKS["tanks"](0)
    given = task.start | {name: task.plant.keywords[name] for name in task.uncertain}
    assert at_point(task.model, given)["iae"] != pytest.approx(task.truth(task.start)["iae"], 0.01)
    monkeypatch.setattr(two_pids, "TARGET", 3e-4)
    monkeypatch.setattr(two_pids, "LEAK", 5e-4)
    assert at_point(task.model, given) == pytest.approx(task.truth(task.start), rel=1e-3, abs=1e-8)


def test_both_limits_of_the_tanks_bind_and_the_start_has_margin():
    task = RIG_TASKS["tanks"](0)
    for name, limit in task.upper.items():
        assert task.truth(task.optimum())[name] == pytest.approx(limit, rel=0.02)
        assert task.truth(task.start)[name] <= 0.6 * limit


def test_the_ovens_truth_is_the_mean_of_tclab(capsys):
    task, x = RIG_TASKS["oven-plain"](0), {"kp": 9.0, "ti": 70.0, "td": 2.0}
    state = random.getstate()
    runs = [oven.on_tclab(x, seed) for seed in range(oven.DRAWS)]
    assert task.truth(x) == pytest.approx({n: np.mean([r[n] for r in runs]) for n in runs[0]})
    assert (random.getstate(), capsys.readouterr().out) == (state, "")
    assert task.truth(task.start)["iae"] == pytest.approx(1650, abs=5)


def test_the_ovens_models_match_a_plain_loop_and_only_one_has_a_sensor():
    given = {"kp": 9.0, "ti": 50.0, "td": 2.0, "gain": 0.6, "lag": 145, "delay": 15.7}
    advance, filtered, integral = stepper(0.6 / (1 + 145 * s), 3), 21.0, 0.0
    rises, powers, readings = [], [0.0], []
    for step in range(200):
        rises.append(advance(powers[-1]))
        readings.append(21 + np.interp(step - 15.7 / 3, range(step + 1), rises))
        error, slope = 40 - readings[-1], (readings[-1] - filtered) / 6
        filtered, wanted = filtered + 3 * slope, 9 * (error - 2 * slope) + integral
        powers.append(min(max(wanted, 0), 100))
        integral += 9 * 3 / 50 * error * (powers[-1] == wanted)
    plain, sensor = (at_point(RIG_TASKS[f"oven-{n}"](0).model, given) for n in ("plain", "sensor"))
    errors, travel = np.array(readings) - 40, np.abs(np.diff(powers)).sum()
    expected = {"iae": 3 * np.abs(errors).sum(), "overshoot": errors.max(), "activity": travel}
    assert plain == pytest.approx(expected)
    assert sensor["activity"] > plain["activity"] + 20


def test_the_oven_names_its_missing_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "tclab", None)
    task = RIG_TASKS["oven-plain"](0)
    with pytest.raises(ImportError, match="pip install tclab"):
        task.measure(task.start, np.random.default_rng(0))


@pytest.mark.parametrize("name", lqr.ON_RANGES)
def test_the_lqr_models_are_the_grid_tasks_simulators(name):
    task = RIG_TASKS[name](0)
    design, seed = task.problem.design, task.problem.seeds[:1]
    assert at_point(task.model, task.start | task.nominal)["cost"] == pytest.approx(
        float(design(seed))
    )
    assert task.truth(task.start)["cost"] == float(task.problem.plant(seed))
    # The named uncertainty spreads the cost as the grid's ensemble does.
    members = draw(task.uncertain, np.random.default_rng(0), 400)
    ours, theirs = at_points(task.model, task.start | members)["cost"], task.problem.ensemble(seed)
    spreads = [np.ptp(np.percentile(costs, [25, 75])) for costs in (ours, theirs.numpy())]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.35)
    assert not task.is_solved(task.start)
    assert task.is_solved(task.optimum())


@pytest.mark.parametrize(
    ("name", "function", "shift"), [("branin", Branin(), 4.5), ("powell", Powell(), 2.7)]
)
def test_the_test_functions_are_botorchs(name, function, shift):
    task = RIG_TASKS[f"samsbo-{name}"](0)
    value = float(function(torch.tensor([list(task.start.values())], dtype=torch.float64)))
    assert task.measure(task.start, np.random.default_rng(0))["value"] == pytest.approx(value)
    assert task.regret(task.start) == pytest.approx(value - function.optimal_value, abs=1e-3)
    shifted = {axis: x + shift for axis, x in task.start.items()}
    assert at_point(task.model, shifted)["value"] == pytest.approx(value)


@pytest.mark.parametrize("name", [name for name in RIG_TASKS if name not in lqr.ON_RANGES])
def test_starts_are_safe_and_models_and_readings_are_repeatable(name):
    for run in range(20):
        task = RIG_TASKS[name](run)
        assert all(task.parameters[n].contains(x) for n, x in task.start.items())
        for context in task.scored_contexts[:: len(task.scored_contexts) - 1 or 1]:
            assert task.is_safe(task.start | context, task.trials - 1)
    x, rng = task.start | context, np.random.default_rng
    assert task.measure(x, rng(1)) == RIG_TASKS[name](run).measure(x, rng(1))
    gains = {n: axis.values(rng(2).uniform(0, 0.5, 3)) for n, axis in task.parameters.items()}
    given = gains | draw(task.uncertain, rng(3), 3)
    together = at_points(task.model, given | context)
    alone = at_point(task.model, {n: values[1] for n, values in given.items()} | context)
    assert alone == pytest.approx({n: values[1] for n, values in together.items()})


def test_readings_have_the_stated_noise():
    task, rng = RIG_TASKS["batch"](0), np.random.default_rng(0)
    readings = [list(task.measure(task.start, rng).values()) for _ in range(300)]
    stated = [0.01 * task.truth(task.start)["iae"], 0.004, 0.01 * task.upper["travel"]]
    assert np.std(readings, axis=0) == pytest.approx(stated, rel=0.15)


@pytest.mark.parametrize(("name", "run"), [("batch", 5), ("batch", 17), ("servo", 0)])
def test_a_second_optimiser_finds_nothing_better(name, run):
    task = RIG_TASKS[name](run)

    def point(positions):
        axes = zip(task.parameters.items(), positions, strict=True)
        return {n: float(axis.values(p, rounded=False)) for (n, axis), p in axes}

    def margins(positions):
        return [0.999 - task.truth(point(positions))[n] / h for n, h in task.upper.items()]

    found = minimize(
        lambda positions: np.log(task.truth(point(positions))["iae"]),
        [0.3] * 3,
        method="COBYLA",
        constraints={"type": "ineq", "fun": margins},
        options={"rhobeg": 0.1, "maxiter": 600},
    )
    assert 0.97 <= task.gain(point(found.x)) <= 1.001
    assert (task.gain(task.start), task.gain(task.optimum())) == (0, 1)
    assert task.gain(point([1, 1, 1])) == 0


def test_a_payload_and_drift_make_the_old_optimum_unsafe():
    loads, drifting = RIG_TASKS["servo-loads"](0), RIG_TASKS["servo-drift"](0)
    light = loads.optimum({"payload": 0.0})
    assert loads.is_safe(light)
    assert not loads.is_safe(light | {"payload": 0.5})
    assert drifting.is_safe(light, 0)
    assert not drifting.is_safe(light, 79)
    added = {"payload": draw_axis(0)["inertia"] * np.expm1(1.5 * 0.2)}
    assert drifting.truth(light, 80) == pytest.approx(loads.truth(light | added), rel=1e-4)


@pytest.mark.parametrize("name", DESIGN_TASKS)
def test_a_design_problem_starts_with_slack_and_above_its_target(name):
    task = DESIGN_TASKS[name](0)
    outputs = task.truth(task.start)
    assert max(outputs[limit] for limit in task.upper) < 0 < task.target < outputs["cost"]
    assert DESIGN_TASKS[name](0).start == task.start != DESIGN_TASKS[name](1).start


def test_the_beam_is_that_of_transfer_matrices():
    def matrix(strength, length):
        return expm(length * np.array([[0, 1], [-strength, 0]]))

    x = {"q1": 9.0, "q2": -12.0, "q3": 0.0, "steer_x": 1.0, "steer_y": 0.0}
    sizes = []
    for sign in (1, -1):
        line = np.eye(2)
        for drift, name in beam.LINE:
            line = matrix(0, drift) @ line
            line = matrix(sign * x[name], beam.QUADRUPOLE * (name[0] == "q")) @ line
        sizes.append(
            np.hypot(*(matrix(0, beam.TO_SCREEN) @ line)[0] * [beam.SIZE, beam.DIVERGENCE])
        )
    task = RIG_TASKS["beam"](0)
    outputs = at_point(task.model, x | task.nominal)
    assert outputs["error"] == pytest.approx((sum(sizes) + beam.TO_SCREEN) / 4)
    assert outputs["on_screen"] == pytest.approx(max(beam.TO_SCREEN + 3 * sizes[0], 3 * sizes[1]))


def test_the_gantry_is_its_simulator_but_for_saturation_and_drag(monkeypatch):
    task, fast = RIG_TASKS["gantry"](0), {"kp1": 12.0, "kp2": 12.0}
    drawn = {name: task.plant.keywords[name] for name in task.uncertain}
    linear = at_point(task.model, task.start | fast | drawn)
    assert task.is_safe(task.start)
    assert task.truth(task.start | fast)["travel"] < 0.8 * linear["travel"]
    monkeypatch.setattr(two_pids, "FORCE", np.inf)
    monkeypatch.setattr(two_pids, "DRAG", 0)
    assert task.truth(task.start | fast) == pytest.approx(linear)

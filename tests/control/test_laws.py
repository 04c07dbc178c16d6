"""Controllers that are not the textbook's. The truths come from loops that are written here."""

import control
import numpy as np
import pytest
import simple_pid

from benchmarks.methods.study import OneStudy
from benchmarks.rigs.logged import LOGGED_TASKS
from botorch_safeslope import Range, Study
from botorch_safeslope.control import PIDLearner, fit_plant
from botorch_safeslope.control.learning.margins import ANGLES, MARGINS, margins_of

DT = 2.0
Z = control.tf([1, 0], [1], DT)
PLANT = control.c2d(control.tf(0.8, np.convolve([120, 1], [15, 1])), DT) / Z**2
PI = {"kp": 2.0, "ti": 150.0}
PID = {"kp": 3.0, "ti": 100.0, "td": 15.0}
BOLD = {"kp": 6.0, "ti": 70.0, "td": 20.0}


def pid(kp, ti, td=0.0, weight=1.0, kick=0.0, sensor_lag=0.0, series=False):
    """Return a controller that rests at 20. Its derivative has a lag of `td / 10`."""
    integral = slope = 0.0
    seen = last = None

    def step(setpoint, measurement):
        nonlocal integral, seen, slope, last
        if seen is None:
            seen = measurement
            last = -measurement
        seen += (measurement - seen) * DT / (sensor_lag + DT)
        slope += ((kick * setpoint - seen - last) / DT - slope) * DT / (td / 10 + DT)
        last = kick * setpoint - seen
        factor = 1 + td / ti if series else 1
        output = 20 + kp * (factor * (weight * setpoint - seen) + integral + td * slope)
        integral += (setpoint - seen) * DT / ti
        return output

    return step


def library_pid(kp, ki, kd=0.0, **options):
    """simple_pid clamps its integral to the output's range."""
    law = simple_pid.PID(kp, ki, kd, sample_time=None, output_limits=(0, 100), **options)

    def step(setpoint, measurement):
        law.setpoint = setpoint
        return law(measurement, dt=DT)

    return step


def run(step, size=5.0, samples=300, rest=20.0, load=0.0, before=0.0, noise=0.01, plant=PLANT):
    """Log a step at row 10. `load` comes halfway, and `before` is an input that has just ended."""
    system = control.ss(plant)
    A = system.A
    B = system.B[:, 0]
    C = system.C[0]
    state = np.linalg.solve(np.eye(len(A)) - A, B * before)
    rows = []
    for row, error in enumerate(np.random.default_rng(0).normal(0, noise, samples)):
        setpoint = size if row >= 10 else 0.0
        measurement = C @ state + error
        output = step(setpoint, measurement)
        upset = load if row >= samples // 2 else 0.0
        state = A @ state + B * (output - rest + upset)
        rows.append((DT * row, 21 + setpoint, 21 + measurement, output))
    return dict(zip(("time", "setpoint", "measurement", "output"), np.array(rows).T, strict=True))


def bump(**options):
    return run(lambda setpoint, _: 20 + 4 * setpoint, **options)


def overshoot_of(log):
    return max(log["measurement"].max() - log["setpoint"][-1], 0)


def response_of(kp, ti, td=0.0, sensor_lag=0.0, series=False):
    """Return the transfer function of `pid`, from minus the measurement."""
    change = (1 - 1 / Z) / DT
    factor = 1 + td / ti if series else 1
    terms = factor + DT / ti / (Z - 1) + td * change / (1 + td / 10 * change)
    return control.minreal(kp * terms / (1 + sensor_lag * change), verbose=False)


def ms_of(controller, plant=PLANT):
    points = np.exp(1j * np.geomspace(1e-3, np.pi, 2000))
    return np.abs(1 / (1 + controller(points) * plant(points))).max()


def members_of(x, log, **options):
    learner = PIDLearner(**options)
    learner._require_parameters(list(x))
    return learner._members([(x, learner._read(x, log))])


def at(members, x, output):
    return members.at({name: np.array([value]) for name, value in x.items()}, [output])[output][0]


def assert_holds(values, truth, rel):
    """The members lie on both sides of the truth, and their median is near it."""
    assert values.min() < truth < values.max()
    assert np.median(values) == pytest.approx(truth, rel=rel)


def study_of(start, learner, **upper):
    ranges = {name: Range(value / 4, value * 10, log=True) for name, value in start.items()}
    return Study(ranges, minimize="iae", upper=upper, start=start, simulator=learner)


@pytest.fixture(scope="module")
def textbook():
    return members_of(PID, run(pid(**PID)))


def test_a_clamped_integral_that_no_log_has_shown_causes_no_unsafe_trial():
    def rig(kp, ki):
        return {"log": run(library_pid(kp, ki), size=35, rest=0, samples=450)}

    study = study_of({"kp": 2.0, "ki": 0.012}, PIDLearner(output=(0, 100)), overshoot=1.0, ms=1.7)
    study.run(rig, 3, progress=False)
    assert [row["outcome"] for row in study.history] == ["safe"] * 3
    assert study.recommend().cost < 0.8 * study.history[0]["iae"]


def test_the_cure_for_windup_is_spread_until_the_output_saturates():
    mild = {"kp": 2.0, "ki": 0.012}
    bold = {"kp": 7.0, "ki": 0.09}
    logs = [run(library_pid(**x), size=35, rest=0) for x in (mild, bold)]
    before = at(members_of(mild, logs[0], output=(0, 100)), bold, "overshoot")
    after = at(members_of(bold, logs[1], output=(0, 100)), bold, "overshoot")
    assert before.min() < overshoot_of(logs[1]) < before.max()
    assert_holds(after, overshoot_of(logs[1]), rel=0.05)
    assert np.ptp(after) < np.ptp(before) / 3


@pytest.mark.parametrize("form", [{"sensor_lag": 3.0}, {"series": True}], ids=str)
def test_ms_is_that_of_the_real_law(form):
    truth = ms_of(response_of(**BOLD, **form))
    members = members_of(BOLD, run(pid(**BOLD, **form)))
    found = at(members, BOLD, "ms")
    assert_holds(found, truth, rel=0.03)
    # The plants' doubt hides much of the difference, so the laws are checked alone too.
    loop = members.model
    points = {name: np.array([value]) for name, value in BOLD.items()}
    laws = loop.frequency_response(points)[0] / loop._linear.frequency_response(DT, ANGLES)
    real = response_of(**BOLD, **form)(np.exp(1j * ANGLES))
    assert np.median(np.abs(laws / real - 1).max(axis=1)) < 0.02


@pytest.mark.parametrize("form", [{"weight": 0.8}, {"weight": 0.0}, {"kick": 1.0}], ids=str)
def test_weights_on_the_set_point_are_learned(form):
    members = members_of(BOLD, run(pid(**BOLD, **form)))
    log = run(pid(**PID, **form))
    iae = DT * np.abs(log["setpoint"] - log["measurement"]).sum()
    assert_holds(at(members, PID, "iae"), iae, rel=0.03)
    study = study_of(PID, PIDLearner(), overshoot=5)
    study.tell(PID, log=log)
    assert study.history[0]["iae"] == pytest.approx(iae)


@pytest.mark.parametrize(
    ("acting", "message"),
    [
        ({"ti": 250.0}, "has 0.4 times the integral\\."),
        ({"td": 120.0}, "has 8 times the derivative\\."),
        ({"ti": 6000.0}, "minutes"),
    ],
)
def test_a_term_that_acts_by_another_factor_is_refused_with_it(acting, message):
    with pytest.raises(ValueError, match=message):
        members_of(PID, run(pid(**PID | acting)))


def test_the_side_that_counts_in_milliseconds_is_named():
    log = run(pid(**PI))
    with pytest.raises(ValueError, match="log's time in milliseconds"):
        members_of(PI, log | {"time": 1000 * log["time"]})
    with pytest.raises(ValueError, match="gains count in milliseconds"):
        members_of(PI | {"ti": 150_000.0}, log)


def test_a_controller_that_assumes_twice_the_span_is_refused():
    def controller(dt, kp, ti):
        step = pid(kp / 2, ti)
        return lambda setpoint, measurement: step(setpoint, measurement) - 20

    with pytest.raises(ValueError, match="2 times the action of your controller="):
        members_of(PI, run(pid(**PI)), controller=controller)


@pytest.mark.parametrize("upset", [{"before": 4.0}, {"load": -3.0}], ids=str)
def test_a_plant_that_still_cools_or_meets_a_load_keeps_its_gain(upset):
    members = members_of(PID, run(pid(**PID), **upset))
    findings = members.findings
    assert (members.model.tests[0].load is not None) == ("load" in upset)
    assert_holds(findings["gain"], 0.8, rel=0.15)
    assert findings["dead time"].min() > 0


def test_a_linear_plants_gain_and_ms_are_not_found_low(textbook):
    assert_holds(textbook.findings["gain"], 0.8, rel=0.02)
    assert_holds(at(textbook, PID, "ms"), ms_of(response_of(**PID)), rel=0.02)


def margins_by_python_control(loop):
    data = control.frd(loop, np.geomspace(1e-3, 3, 400) / DT)
    gain, phase, distance, _, crossover, _ = control.stability_margins(data)
    return 1 / distance, gain, phase, np.radians(phase) / crossover


@pytest.mark.parametrize("x", [PI, BOLD, {"kp": 10.0, "ti": 60.0}], ids=str)
def test_the_margins_of_a_known_loop_are_python_controls(x):
    loop = response_of(**x) * PLANT
    found = margins_of(loop(np.exp(1j * ANGLES))[None], ANGLES, 1e3)[0] * [1, 1, 1, DT]
    np.testing.assert_allclose(found, margins_by_python_control(loop), rtol=0.01)


def test_an_unstable_loop_has_no_margins():
    loop = response_of(kp=50.0, ti=100.0) * PLANT
    assert np.abs(control.feedback(loop).poles()).max() > 1
    assert margins_of(loop(np.exp(1j * ANGLES))[None], ANGLES, 1e3).tolist() == [[100, 0, 0, 0]]


def test_the_members_margins_hold_those_of_the_plant_and_of_its_transfer_function(textbook):
    for plant in PLANT, fit_plant(run(pid(**PID))).transfer_function():
        truths = margins_by_python_control(response_of(**PID) * plant)
        for name, truth in zip(MARGINS, truths, strict=True):
            # The gain margin is set at frequencies that a step hardly excites.
            assert_holds(at(textbook, PID, name), truth, 0.25 if name == "gain_margin" else 0.03)


def test_the_loads_outputs_follow_a_unit_step_at_the_plants_input(textbook):
    loop = control.feedback(PLANT, response_of(**BOLD))
    errors = np.abs(np.asarray(control.forced_response(loop, U=np.ones(300)).outputs))
    for name, truth in ("load_iae", DT * errors.sum()), ("load_peak", errors.max()):
        assert np.median(at(textbook, BOLD, name)) == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize(
    ("options", "restate"),
    [
        ({"time_unit": "min"}, lambda kp, ti, td: {"kp": kp, "ti": ti / 60, "td": td / 60}),
        ({"span": 50}, lambda kp, ti, td: {"pb": 200 / kp, "ti": ti, "td": td}),
    ],
    ids=["minutes", "band"],
)
def test_the_same_gains_in_other_units_give_the_same_members(textbook, options, restate):
    members = members_of(restate(**PID), run(pid(**PID)), **options)
    for name in ("iae", "ms", "delay_margin"):
        expected = at(textbook, BOLD, name)
        np.testing.assert_allclose(at(members, restate(**BOLD), name), expected, rtol=1e-4)


def test_a_bump_in_manual_narrows_the_members():
    short = run(pid(**PI), samples=50, noise=0.03)
    manual = bump(noise=0.03)
    del manual["setpoint"]
    alone = members_of(PI, short).findings["gain"]
    informed = members_of(PI, short, logs=[manual]).findings["gain"]
    assert informed.std() < alone.std() / 3
    assert_holds(informed, 0.8, rel=0.05)


def test_settings_that_cannot_be_used_are_refused():
    with pytest.raises(ValueError, match=r"PIDLearner\(span=50\)"):
        study_of({"pb": 100.0, "ti": 150.0}, PIDLearner(), overshoot=1)
    with pytest.raises(ValueError, match="one of ms, s, min, h; got 'minutes'"):
        PIDLearner(time_unit="minutes")
    with pytest.raises(ValueError, match=r"logs\[1\] cannot be used. Nothing moves"):
        PIDLearner(logs=[bump(), bump(plant=0 * PLANT + 1e-9 / Z)])


def test_every_setting_changes_what_the_journal_compares():
    options = [
        {},
        {"output": (0, 100)},
        {"derivative_filter": 5},
        {"derivative_filter": 8},
        {"rest": 0},
        {"rest": 20},
        {"time_unit": "min"},
        {"span": 50},
        {"logs": [bump()]},
    ]
    assert len({str(PIDLearner(**it)._describe()) for it in options}) == len(options)


def test_a_log_that_begins_at_the_step_needs_no_rest():
    log = {name: values[10:] for name, values in run(pid(**PID)).items()}
    assert control.dcgain(fit_plant(log).transfer_function()) == pytest.approx(0.8, rel=0.1)


def test_a_log_that_begins_with_the_derivatives_kick_asks_for_its_rest():
    log = {name: values[10:] for name, values in run(pid(**PID, kick=1.0)).items()}
    with pytest.raises(ValueError, match="give rest="):
        members_of(PID, log)
    assert_holds(members_of(PID, log, rest=20).findings["gain"], 0.8, rel=0.05)


def test_a_log_that_ends_in_motion_leaves_room_for_a_slow_mode():
    plant = PLANT + control.c2d(control.tf(0.25, np.convolve([400, 1], [120, 1])), DT)
    time = DT * np.arange(350)
    change = np.where((time >= 20) & (time < 240), 20.0, 0.0)
    truth = control.forced_response(plant, U=change).outputs
    members = fit_plant(bump(plant=plant, samples=120, noise=0.05)).simulate(time, 20 + change)
    is_held = (members.min(axis=0) < truth) & (truth < members.max(axis=0))
    assert is_held[120:].mean() > 0.8
    assert np.ptp(members, axis=0).max() < 0.5 * truth.max()


def test_a_saturated_log_needs_no_range_of_the_output():
    x = {"kp": 7.0, "ki": 0.09}
    log = run(library_pid(**x), size=35, rest=0)
    assert (log["output"] == 100).sum() > 10
    assert_holds(at(members_of(x, log), x, "overshoot"), overshoot_of(log), rel=0.05)


@pytest.mark.parametrize("x", [PI, PID], ids=["PI", "PID"])
def test_a_logger_that_is_ten_times_slower_than_the_loop_is_accepted(x):
    whole = run(pid(**x), samples=600)
    study = study_of(x, PIDLearner(), overshoot=5)
    study.tell(x, log={name: values[::10] for name, values in whole.items()})
    assert study.history[0]["overshoot"] == pytest.approx(overshoot_of(whole), abs=0.03)
    assert study.insights().parameters["gain"].value == pytest.approx(0.8, rel=0.1)


def classical(kp, ti, td):
    """A PI controller behind the lead `(1 + td s) / (1 + td s / 8)` on the measurement."""
    integral = lagging = 0.0

    def step(setpoint, measurement):
        nonlocal integral, lagging
        lagging += (measurement - lagging) * DT / (td / 8 + DT)
        error = setpoint - (lagging + 8 * (measurement - lagging))
        output = 20 + kp * (error + integral)
        integral += error * DT / ti
        return output

    return step


def test_a_classical_series_controller_is_accepted_and_its_ms_is_right():
    change = (1 - 1 / Z) / DT
    lead = (1 + BOLD["td"] * change) / (1 + BOLD["td"] / 8 * change)
    controller = BOLD["kp"] * (1 + DT / BOLD["ti"] / (Z - 1)) * lead
    members = members_of(BOLD, run(classical(**BOLD)))
    assert_holds(at(members, BOLD, "ms"), ms_of(controller), rel=0.05)
    assert members.law(BOLD)[0].startswith("u = kp (1 + 1 / (ti s))")


def velocity(kp, ti, td):
    """Each sample adds a change to the clipped output. The derivative acts on the error."""
    free = pid(kp, ti, td, kick=1.0)
    output = last = 20.0

    def step(setpoint, measurement):
        nonlocal output, last
        wanted = free(setpoint, measurement)
        output = min(max(output + wanted - last, 0), 100)
        last = wanted
        return output

    return step


def test_some_member_foresees_that_the_velocity_form_loses_a_clipped_kick():
    mild = PID | {"td": 2.0}
    members = members_of(mild, run(velocity(**mild)), output=(0, 100))
    log = run(velocity(**BOLD))
    truth = DT * np.abs(log["setpoint"] - log["measurement"]).sum()
    foreseen = at(members, BOLD, "iae")
    assert foreseen.min() < truth / 1.5
    assert np.abs(foreseen / truth - 1).min() < 0.1


@pytest.mark.parametrize("law", [{"weight": 0.0}, {"kick": 1.0}], ids=str)
def test_the_members_of_a_mild_log_hold_the_iae_of_bold_gains(law):
    members = members_of(PID, run(pid(**PID, **law)))
    log = run(pid(**BOLD, **law))
    foreseen = at(members, BOLD, "iae")
    assert foreseen.min() < DT * np.abs(log["setpoint"] - log["measurement"]).sum() < foreseen.max()


def test_a_resonance_that_a_log_shows_is_in_the_members():
    pair = [np.array([1 / w**2, 0.08 / w, 1]) for w in (0.2, 0.25)]
    shaft = control.tf(0.8, np.convolve([120, 1], [4, 1])) * control.tf(*pair)
    plant = control.c2d(shaft, DT) / Z
    bolder = {"kp": 8.0, "ti": 100.0}
    members = members_of(PI, run(pid(**PI), plant=plant, noise=0.003))
    assert_holds(at(members, bolder, "ms"), ms_of(response_of(**bolder), plant), rel=0.1)


def test_an_inverse_response_is_no_late_start():
    inverse = control.tf([-40 * 0.8, 0.8], np.convolve([120, 1], [15, 1]))
    whole = run(pid(**PI), plant=control.c2d(inverse, DT) / Z)
    assert whole["measurement"].min() < 20
    study = study_of(PI, PIDLearner(rest=20), overshoot=2)
    study.tell(PI, log={name: values[10:] for name, values in whole.items()})
    assert study.history[0]["outcome"] == "safe"
    assert study.history[0]["overshoot"] == pytest.approx(overshoot_of(whole))


def test_a_slow_logger_that_misses_what_caused_the_derivatives_spikes_is_accepted():
    whole = run(pid(**BOLD), samples=600, noise=0.1)
    study = study_of(BOLD, PIDLearner(), overshoot=5)
    study.tell(BOLD, log={name: values[::5] for name, values in whole.items()})
    iae = DT * np.abs(whole["setpoint"] - whole["measurement"]).sum()
    assert study.history[0]["iae"] == pytest.approx(iae, rel=0.1)


def test_a_studys_members_cover_logs_that_no_one_plant_fits():
    learner = PIDLearner()
    trials = [(PI, run(pid(**PI))), (PI, run(pid(**PI), plant=0.65 * PLANT))]
    members = learner._members([(x, learner._read(x, log)) for x, log in trials])
    assert not members.refutation
    is_held = []
    for response, (_, log) in zip(members.responses(), trials, strict=True):
        misses = response.members - log["measurement"]
        is_held += list((misses.min(axis=0) < 0.03) & (misses.max(axis=0) > -0.03))
    assert np.mean(is_held) > 0.95


def test_a_resonance_is_not_taken_for_a_load():
    task = LOGGED_TASKS["shaft"](4003)
    method = OneStudy(task, np.random.default_rng(0), calls=None)
    noise = task.noise_generator(4003)
    for trial in range(3):
        (x,) = method.ask({})
        method.tell(x, task.measure(x, noise, trial))
    assert method.status() != "model_mismatch"

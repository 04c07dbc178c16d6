"""The report and the insights of one loop, against python-control and a hand-written PID."""

import re
import subprocess
import sys
from contextlib import chdir

import control
import numpy as np
import pandas as pd
import pytest

from botorch_safeslope import Range, Study
from botorch_safeslope.cli.entry import main
from botorch_safeslope.control import LQRLearner, LQRObjective, PIDLearner
from botorch_safeslope.control.learning.feedback.poles import slowest_poles
from botorch_safeslope.control.learning.law import FittedLaw, Windup
from botorch_safeslope.control.learning.process import FittedProcess
from botorch_safeslope.plotting.figures import read as read_view
from botorch_safeslope.plotting.loop import comparison_of
from botorch_safeslope.simulation.learner import Members
from botorch_safeslope.study.insights import Insights, typical_poles
from tests.study.stub import Stub, stub_study, tell

POLE = np.exp(-1 / 20)
Z = control.tf([1, 0], [1], 1)
PLANT = 2 * (1 - POLE) / (Z - POLE) / Z**4
# A band of 200 % of a span of 200 is a gain of 0.25. The times are in minutes.
OLD = {"pb": 200.0, "ti": 0.5}
NEW = {"pb": 62.5, "ti": 0.4}
RANGES = {"pb": Range(20, 400, log=True), "ti": Range(0.1, 2, log=True)}
MARKUP = "<script>$x^$"


def log_of(pb, ti, td=0.0, *, series=False, weight=1.0, kick=0.0, most=np.inf, wait=10):
    """A step from 50 to 51. The integral is held while the output is at its `most`."""
    kp = 50 / pb
    noise = np.random.default_rng(round(pb)).normal(0, 0.002, 150)
    y = integral = filtered = 0.0
    inputs = [0.0] * 4
    rows = []
    for t in range(150):
        r = float(t >= wait)
        seen = y + noise[t]
        slope = (kick * r - seen - filtered) / (60 * td / 8 + 1)
        filtered += slope
        factor = 1 + td / ti if series else 1
        wanted = kp * (factor * (weight * r - seen) + integral + 60 * td * slope)
        u = min(wanted, most)
        if u == wanted:
            integral += (r - seen) / (60 * ti)
        rows.append((t, 50 + r, 50 + seen, 30 + u))
        inputs.append(u)
        y = POLE * y + 2 * (1 - POLE) * inputs.pop(0)
    return pd.DataFrame(rows, columns=["time", "setpoint", "measurement", "output"])


def pi(pb, ti):
    return 50 / pb * (1 + 1 / (60 * ti) / (Z - 1))


def study_of(learner=None, ranges=RANGES, start=OLD, **options):
    learner = learner or PIDLearner(time_unit="min", span=200)
    options = {"upper": {"overshoot": 0.2, "ms": 1.9}} | options
    return Study(ranges, minimize="iae", start=start, simulator=learner, **options)


def comparison(source):
    return comparison_of(read_view(source, "journal")[0])


def lines_of(chart, panel):
    return {line.get_label(): line.get_xydata() for line in chart.figure().axes[panel].lines}


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    path = tmp_path_factory.mktemp("loop") / "loop.jsonl"
    study = study_of(journal=path, units={"overshoot": MARKUP})
    study.tell(OLD, log=log_of(**OLD))
    study.tell(NEW, log=log_of(**NEW, wait=25))
    assert study.recommend().parameters == NEW
    return path


def test_the_page_opens_with_the_gains_in_the_users_units(journal, read):
    page = read(journal)
    assert page.rows[1:3] == [["pb (%)", "200", "62.5"], ["ti (min)", "0.5", "0.4"]]
    assert "The old gains were measured in trial 1. The new gains were measured in trial 2." in (
        page.text
    )
    assert "different set points" not in page.text
    assert "u = kp [e + e / (ti s)]" in page.text
    assert "kp = 50 / pb" in page.text
    assert "windup: not yet shown, since the output has not saturated" in page.text
    assert MARKUP in page.text
    assert "script" not in page.tags
    for name in ("iae", "overshoot", "ms", "gain_margin", "load_iae"):
        assert f" {page.text}".count(f" {name} is the ") + page.text.count(f"{name} is how ") == 1


def test_the_logs_are_drawn_from_their_steps(journal):
    chart = comparison(journal).charts()["step"]
    for panel, signal in enumerate(["measurement", "output"]):
        lines = lines_of(chart, panel)
        for name, x, wait in ("old", OLD, 10), ("new", NEW, 25):
            log = log_of(**x, wait=wait)
            expected = np.column_stack([log.time - wait, log[signal]])
            assert lines[f"{name}, measured"] == pytest.approx(expected)


@pytest.mark.parametrize(("name", "x", "column"), [("old", OLD, 1), ("new", NEW, 2)])
def test_margins_bode_plot_and_load_are_python_controls(journal, read, name, x, column):
    loop = pi(**x) * PLANT
    frequencies = np.geomspace(1e-3, 1, 2000)
    response = loop(np.exp(1j * frequencies))
    gain, phase, nearest, _, crossover, _ = control.stability_margins(
        control.frd(response, frequencies)
    )
    load = control.step_response(control.feedback(PLANT, pi(**x)), T=np.arange(150)).outputs
    expected = {
        "gain_margin": gain,
        "phase_margin (degrees)": phase,
        "delay_margin (s)": np.radians(phase) / crossover,
        "ms": 1 / nearest,
        "load_peak": load.max(),
        "load_iae": np.abs(load).sum(),
    }
    rows = {row[0]: row for row in reversed(read(journal).rows)}
    for label, value in expected.items():
        median, low, high = map(float, re.findall(r"[\d.]+", rows[label][column]))
        assert median == pytest.approx(value, rel=0.1), label
        assert low <= median <= high

    charts = comparison(journal).charts()
    w, decibels = lines_of(charts["bode"], 0)[name].T
    degrees = lines_of(charts["bode"], 1)[name][:, 1]
    drawn = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))
    shown = (w > 0.01) & (w < 0.3)
    assert drawn[shown] == pytest.approx(loop(np.exp(1j * w[shown])), rel=0.1)
    assert lines_of(charts["load"], 0)[name][:, 1] == pytest.approx(load, abs=0.05)


def test_a_recommendation_without_a_log_is_shown_as_a_forecast(read):
    study = study_of()
    study.tell(OLD, log=log_of(**OLD))
    truth = log_of(**NEW)
    errors = truth.measurement - truth.setpoint
    study.tell(NEW, {"iae": errors.abs().sum(), "overshoot": errors.max()})
    assert "The new gains have no log, so their response is not measured." in read(study).text
    lines = lines_of(comparison(study).charts()["step"], 0)
    assert "new, measured" not in lines
    forecast = lines["new, forecast (not measured)"][:, 1]
    # One log leaves the actuator's speed open, so only the band need hold the truth.
    band = comparison(study).sides[1].review.bands["measurement"]
    assert forecast == pytest.approx(band.median)
    assert (truth.measurement.between(band.low - 0.02, band.high + 0.02)).all()
    assert (log_of(**OLD).measurement < band.low - 0.1).any()


def test_a_refuted_fit_claims_nothing_and_says_why(read, monkeypatch):
    monkeypatch.setattr(FittedProcess, "refutation", "The valve seems to stick.")
    study = study_of()
    study.tell(OLD, log=log_of(**OLD))
    page = read(study)
    assert "claims no margins and makes no forecast. The valve seems to stick." in page.text
    assert "measured in trial 1" in page.text
    assert "ms is the peak" in page.text
    assert "gain_margin" not in page.text
    assert not study.insights().parameters


def test_a_controller_of_the_users_own_has_margins_and_no_law(read):
    def controller(dt, pb, ti):
        total = 0.0

        def step(setpoint, measurement):
            nonlocal total
            output = 50 / pb * (setpoint - measurement + total)
            total = total + (setpoint - measurement) * dt / (60 * ti)
            return output

        return step

    study = study_of(PIDLearner(controller=controller), start=NEW)
    study.tell(NEW, log=log_of(**NEW))
    page = read(study)
    assert "no law was learned" in page.text
    assert "keep the old gains" in page.text
    (row,) = (row for row in page.rows if row[0] == "phase_margin (degrees)")
    response = (pi(**NEW) * PLANT)(np.exp(1j * np.geomspace(1e-3, 1, 2000)))
    phase = np.degrees(np.angle(-response[np.abs(np.abs(response) - 1).argmin()]))
    assert float(row[1].split()[0]) == pytest.approx(phase, abs=3)


def test_a_start_that_was_set_a_little_off_is_still_the_measured_one(read):
    study = study_of()
    x = study.ask() | {"pb": 201.0}
    study.tell(x, log=log_of(**x))
    assert "The old gains were measured in trial 1, set as (pb=201, ti=0.5)." in read(study).text


def test_the_insights_name_a_law_that_is_not_the_textbooks():
    x = NEW | {"td": 0.1}
    learner = PIDLearner(time_unit="min", span=200, derivative_filter=8)
    study = study_of(learner, RANGES | {"td": Range(0.01, 0.2)}, x, upper={"overshoot": 1})
    study.tell(x, log=log_of(**x, series=True, weight=0.6, kick=1))
    text = str(study.insights())
    before, weight, after = re.split(r"(0\.\d+)", study.insights().law[0])
    assert before == "u = kp [(1 + td / ti) ("
    assert float(weight) == pytest.approx(0.6, abs=0.02)
    assert after == " r - y) + e / (ti s) + td s e / (1 + td s / 8)]"
    assert "Form: series" in text
    assert "Derivative: on the error" in text


@pytest.mark.parametrize(
    ("cures", "words"),
    [
        ([Windup.HELD], "windup: while the output is clipped, the integral stands still."),
        ([Windup.FREE, Windup.HELD], "not yet shown in full. While the output is clipped, the"),
        (list(Windup), "not yet shown, since the output has not saturated for long enough"),
    ],
)
def test_a_cure_for_windup_is_shown_only_if_the_members_agree(monkeypatch, cures, words):
    fitted = FittedLaw.forms.fget

    def forms(law):
        return fitted(law)._replace(windup=np.resize(cures, len(law.scores)))

    monkeypatch.setattr(FittedLaw, "forms", property(forms))
    study = study_of(PIDLearner(time_unit="min", span=200, output=(-69.4, 30.6)), start=NEW)
    study.tell(NEW, log=log_of(**NEW, most=0.6))
    assert words in study.insights().law[-1]


def test_the_cure_for_windup_is_named_once_the_output_has_saturated():
    study = study_of(PIDLearner(time_unit="min", span=200, output=(-69.4, 30.6)), start=NEW)
    study.tell(NEW, log=log_of(**NEW, most=0.6))
    windup = study.insights().law[-1]
    assert "the integral stands still" in windup
    assert "runs on" not in windup


@pytest.mark.parametrize(("delay", "lag"), [(0.0, 0.0), (1.25, 0.5)])
def test_the_poles_and_their_damping_are_python_controls(delay, lag):
    A = np.array([[1, 0.3], [0, 1.02]])
    B = np.array([[0.05], [0.6]])
    K = np.array([[0.3, 0.45]])
    late = 0.75 / Z + 0.25 / Z**2 if delay else 1
    actuator = late * Z / ((1 + lag) * Z - lag)
    closed = control.feedback(control.tf(control.ss(A, B, K, 0, 1)) * actuator)
    with np.errstate(all="ignore"):
        _, damping, poles = control.damp(closed, doprint=False)
    slowest = np.abs(poles).argmax()

    both = np.hstack([A, B])[..., None] * [1, 0.99, 1.01]
    found = typical_poles(slowest_poles(both, np.full(3, delay), np.full(3, lag), K))
    assert found[0].real == pytest.approx(poles[slowest].real)
    assert found[0].imag == pytest.approx(abs(poles[slowest].imag))
    assert found[0].damping == pytest.approx(damping[slowest])
    assert found[0].least_damping < found[0].damping < found[0].most_damping
    stored = Insights.read({"insights": Insights(poles=found).describe()}, {})
    assert f"damping {damping[slowest]:.2f}" in str(stored)


def test_state_feedback_gives_the_rigs_poles_and_not_the_designs(read):
    A = np.array([[1, 0.3], [0, 1.02]])
    B = np.array([[0.05], [0.6]])
    x = {"k1": 0.3, "k2": 0.45}
    K = np.array([list(x.values())])
    closed = control.ss(A - B @ K, B, np.eye(2), 0, 1)
    states = control.initial_response(closed, np.arange(41), [1, 1]).states.T
    learner = LQRLearner(LQRObjective(A, 0.6 * B, z0=[1, 1], horizon=40))
    ranges = dict.fromkeys(x, Range(0, 2))
    study = Study(ranges, minimize="cost", upper={"cost": 9}, start=x, simulator=learner)
    study.tell(x, log={"states": states, "inputs": -states[:-1] @ K.T})
    _, damping, poles = control.damp(closed, doprint=False)
    (found,) = study.insights().poles
    assert complex(found.real, found.imag) == pytest.approx(poles[poles.imag.argmax()], abs=0.005)
    assert found.damping == pytest.approx(damping[0], abs=0.02)
    page = read(study)
    assert "slowest poles" in page.text
    assert f"{found.damping:.2f}" in (row[1] for row in page.rows)
    assert "The change" not in page.text


STUDY = """
minimize = "load_iae"
upper = { load_peak = 3 }
lower = { gain_margin = 2, phase_margin = 45, delay_margin = 3 }
start = { pb = 200, ti = 0.5 }
parameters = { pb = { low = 20, high = 400, log = true }, ti = 0.5 }
[pid]
"""


def write_bump(path, size):
    output = size * (np.arange(150) >= 10)
    measurement = control.forced_response(PLANT, U=output).outputs
    measurement += np.random.default_rng(0).normal(0, 0.002, 150)
    log = {"time": np.arange(150), "measurement": 50 + measurement, "output": 30 + output}
    pd.DataFrame(log).to_csv(path)


def test_a_study_file_takes_units_earlier_logs_and_the_members_outputs(tmp_path, capsys, read):
    folder = tmp_path / "rig"
    folder.mkdir()
    path = folder / "s.toml"
    path.write_text(STUDY + 'time_unit = "min"\nspan = 200\nlogs = ["bump.csv"]')
    write_bump(folder / "bump.csv", 0.5)
    log_of(**OLD).to_csv(tmp_path / "trial.csv")
    with chdir(tmp_path):
        assert main(["tell", "rig/s.toml", "pb=200", "--log", "trial.csv"]) == 0
        assert main(["status", "rig/s.toml"]) == 0
    assert "phase_margin" in capsys.readouterr().out
    page = read(folder / "s.jsonl")
    assert "as measured" not in page.text
    assert "Each reading, in the order" not in page.text
    asked = Study.load(path).ask()
    assert asked["pb"] < 150
    assert np.abs(control.feedback(2 * pi(**asked) * PLANT).poles()).max() < 1

    code = (
        "import sys; from botorch_safeslope.cli.entry import main\n"
        "assert main(['status', sys.argv[1]]) == main(['tell', sys.argv[1], '--failed']) == 0\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True)

    (folder / "s.jsonl.logs.npz").write_bytes(b"damaged")
    assert len(Study.load(path).history) == 2
    write_bump(folder / "bump.csv", 0.0)
    assert main(["status", str(path)]) == 1
    assert "[pid]: logs[0] cannot be used. The output never changes" in capsys.readouterr().err


def test_members_with_a_far_larger_gain_margin_do_not_hold_the_search_at_the_start():
    class Skewed(Stub):
        def _fit(self, logged):
            def at(points, names):
                margins = np.outer(20 / points["k"], np.r_[np.linspace(1, 1.3, 20), 2, 3, 4, 6])
                return {"load": 1 / margins, "ms": margins}

            return Members(at, 0.0, {}, list, None) if logged else None

    study = stub_study(minimize="load", upper={}, lower={"ms": 3}, simulator=Skewed())
    tell(study, 2.0)
    assert study.explain({"k": 2.0}).certified
    assert not study.explain({"k": 7.0}).certified  # Its least margin is 20 / 7.


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("", "Add that span, as in span = 50"),
        ('span = 200\ntime_unit = "minutes"', "time_unit must be one of ms, s, min, h"),
        ("span = 200\nlogs = [3]", "logs must list paths"),
        ('span = 200\nlogs = ["gone.csv"]', "gone.csv cannot be used"),
    ],
)
def test_a_wrong_key_of_pid_is_refused_with_its_cause(tmp_path, capsys, keys, cause):
    (tmp_path / "s.toml").write_text(STUDY + keys)
    assert main(["ask", str(tmp_path / "s.toml")]) == 1
    assert cause in capsys.readouterr().err

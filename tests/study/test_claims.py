"""No answer is a false certificate, and a status names its true cause."""

import math
import re
from contextlib import nullcontext

import numpy as np
import pytest

from botorch_safeslope import JournalError, Range, SafetyWarning, Simulator, SimulatorError, Study
from tests.study.support import drive, motor, motor_study, quietly


def model(k, friction, **others):
    return {"c": 100 / k, "h": 20 + friction * k**2, "ms": friction * k / 4}


def simulator(function=model, **options):
    return Simulator(function, {"friction": "1 +- 5%"}, **{"calls_per_trial": 60} | options)


def test_every_answer_reflects_the_journal_on_disk(tmp_path):
    notebook = motor_study(journal=tmp_path / "j.jsonl")
    drive(notebook, 4, motor)
    x = notebook.ask()
    with quietly():
        motor_study(journal=tmp_path / "j.jsonl").tell(x, {"c": 20, "h": 99})
    assert notebook.pending == []
    assert notebook.history[-1]["outcome"] == "unsafe"
    assert not notebook.explain(x).certified
    assert notebook.ask() != x
    assert notebook.status == "model_mismatch"
    motor_study(journal=tmp_path / "j.jsonl", upper={"h": 30})
    with pytest.raises(JournalError, match="other settings"):
        notebook.ask()


@pytest.mark.parametrize(("edge", "raises"), [(2.01, False), (2.05, True), (3, True)])
def test_a_simulator_that_fails_is_named_and_nothing_is_certified_there(edge, raises):
    def failing(k, friction):
        if k > edge and raises:
            raise RuntimeError("no licence")
        return model(k, friction) if k <= edge else dict.fromkeys("ch", math.nan)

    study = motor_study(simulator=simulator(failing))
    with quietly():
        assert study.run(motor, 25, progress=False) == "stalled"
        assert not study.explain({"k": edge + 0.005}).certified
    assert "the simulator fails" in study.status_reason
    assert max(row["k"] for row in study.history) <= edge


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("is_reopened", [True, False])
def test_a_file_that_the_simulator_reads_is_replaced(is_listed, is_reopened, tmp_path):
    (fmu := tmp_path / "model.fmu").write_text("1")

    def opened():
        def reading(k, friction):
            return model(k, friction * float(fmu.read_text()))

        files = [fmu] * is_listed
        return motor_study(simulator=simulator(reading, files=files), journal=tmp_path / "j.jsonl")

    drive(study := opened(), 2, motor)
    before = study.ask()
    fmu.write_text("1.6")
    if is_listed or is_reopened:
        with pytest.warns(SafetyWarning, match="simulator has changed"):
            after = (opened() if is_reopened else study).explain()
        assert after.simulated["h"] == pytest.approx(20 + 1.6 * after.parameters["k"] ** 2)
    else:
        assert study.ask() == before  # Nothing can show it.


@pytest.mark.parametrize("dead_from", [0, 4])
def test_a_dead_sensor_stops_the_run_and_is_named(dead_from):
    study = motor_study()
    drive(study, dead_from, motor)
    names_setting = pytest.warns(SafetyWarning, match="lacks the reading of a limit. Set it to")
    with names_setting if dead_from > 1 else nullcontext():
        assert study.run(lambda k: {"c": 100 / k, "h": None}, 12, progress=False) == "stalled"
    assert len(study.history) == dead_from + 3
    assert re.search("no reading of h.*unmeasured", study.status_reason)


def test_an_objective_without_a_value_at_the_start_is_moved_on_from():
    study = motor_study(simulator=simulator())
    study.run(lambda k: motor(k) | ({"c": math.nan} if k < 2.5 else {}), 15, progress=False)
    assert study.recommend().parameters["k"] > 5


@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_is_safe_in_all_contexts_always_gives_the_same_answer(seed):
    study = motor_study(simulator=simulator(), context={"load": Range(0, 1)}, seed=seed)
    drive(study, 5, motor, context={"load": 0})
    assert study.recommend({"load": 1}) == study.recommend({"load": 1})


@pytest.mark.parametrize(
    "axis",
    [Range(1.94e14, 1.94e14 + 1e6), Range(1e-19, 1e-14, log=True), Range(-10, -0.01, log=True)],
)
def test_what_is_printed_is_what_was_certified(axis):
    def rig(k):
        return {"c": 2 - axis.position(k), "h": 20 + 60 * axis.position(k)}

    study = motor_study({"k": axis}, {"k": axis.low})
    drive(study, 10, rig)
    best = study.recommend()
    assert 0.1 < axis.position(best.parameters["k"]) < 2 / 3
    assert float(re.match(r"k=(\S+)", str(best))[1]) == best.parameters["k"]
    assert not study.explain({"k": axis.high}).trusted


def test_an_unmeasured_limit_is_kept_on_the_members():
    study = motor_study(upper={"h": 60, "ms": 1}, unmeasured=["ms"], simulator=simulator())
    assert study.run(motor, 25, progress=False) != "searching"
    assert {row["outcome"] for row in study.history} == {"safe"}
    assert 2.7 < study.recommend().parameters["k"] <= max(row["k"] for row in study.history) < 4
    with pytest.raises(ValueError, match="needs a simulator"):
        motor_study(unmeasured=["h"])
    with pytest.raises(SimulatorError, match="must return it"):
        motor_study(upper={"other": 1}, unmeasured=["other"], simulator=simulator()).ask()


def test_a_tolerance_decides_when_to_stop():
    coarse, fine = (motor_study(tolerance=it, simulator=simulator()) for it in (20, 1e-4))
    assert coarse.run(motor, 20, progress=False) == "converged"
    assert fine.run(motor, len(coarse.history) + 2, progress=False) != "converged"


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize("log", [True, False])
def test_no_trial_is_further_than_max_step_from_a_safe_one(log, simulated):
    axis = Range(1, 10, log=log, max_step=0.05)
    study = motor_study({"k": axis}, simulator=simulator() if simulated else None)
    assert study.run(motor, 14, progress=False) == "searching"
    tried = [row["k"] for row in study.history]
    assert all(
        min(abs(k - old) for old in tried[:n]) <= 0.05 + 1e-9 for n, k in enumerate(tried) if n
    )
    assert max(tried) > 2.35
    assert "max_step" in study.explain({"k": max(tried) + 0.1}).reason


def test_a_recorded_output_is_kept_and_not_modelled(tmp_path):
    study, plain = motor_study(recorded=["ambient"], journal=tmp_path / "j.jsonl"), motor_study()
    assert drive(study, 4, lambda k: motor(k) | {"ambient": 1e3 * k}) == drive(plain, 4, motor)
    assert motor_study(journal=tmp_path / "j.jsonl").history[0]["ambient"] == 2e3
    with pytest.raises(ValueError, match="Did you mean 'ambient'"):
        motor_study(recorded=["ambient"]).tell({"k": 2}, motor(2) | {"ambeint": 20})


def test_one_earlier_trial_is_taken_back_with_the_alarm_that_it_caused(tmp_path):
    study = motor_study(journal=tmp_path / "j.jsonl")
    with quietly():
        study.tell({"k": 2}, {"c": 500, "h": 24})
        later = drive(study, 2, motor)
    assert study.status == "model_mismatch"
    study.ask()
    study.undo(trial=1)
    for opened in (study, motor_study(journal=tmp_path / "j.jsonl")):
        assert [{"k": row["k"]} for row in opened.history] == later
        assert (opened.pending, opened.status) == ([], "searching")
    study.undo()
    assert len(study.history) == 1
    with pytest.raises(ValueError, match="at most 1"):
        study.undo(trial=2)


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        *[("outcome", "safe", word) for word in ("unsafe", "Aborted", "crashed")],
        ("Status", "done", "failed"),
        ("remark", "fine", "UNSAFE"),
        ("failed", "no", "yes"),
        ("safe", True, False),
    ],
)
def test_a_row_that_is_marked_unsafe_is_never_safe(column, good, bad):
    study = motor_study()
    study.tell_table([{"k": 2, **motor(2), column: good}, {"k": 8, "c": 12, "h": 30, column: bad}])
    assert [row["outcome"] for row in study.history] == ["safe", "failed"]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ({"k": 4, "c": 25, "h": 36, "outcome": "kaputt"}, "Write safe, unsafe or failed"),
        ({"k": 4, "c": 25, "h": 36, "run": "Total:"}, "summary"),
        ({"k": 2, "c": 20, "h": 24, "run": "kleinster"}, "summary"),
        ({"k": 3.5, "c": 35, "h": 34.5}, "summary"),
    ],
)
def test_a_row_that_may_be_no_safe_trial_is_refused(last, message):
    study = motor_study()
    with pytest.raises(ValueError, match=f"row 3.*{message}"):
        study.tell_table([{"k": 2, **motor(2)}, {"k": 5, **motor(5)}, last])
    assert study.history == []


def test_rounding_error_is_shown_as_zero():
    def rig(k, friction=1):
        return {"c": 100 / k, "overshoot": 0.0 * friction}

    study = Study(
        {"k": Range(1, 10)},
        minimize="c",
        upper={"overshoot": 0.3},
        start={"k": 2},
        simulator=simulator(rig),
    )
    assert study.explain().outputs["overshoot"].mean == 0


def test_without_a_simulator_a_plateau_is_not_called_converged():
    def rig(a, b):  # It gains nothing from b until 0.7, and then 1.2.
        cost = 2 + 8 * (a - 0.3) ** 2 - 4 * max(b - 0.7, 0)
        return {"cost": cost + rng.normal(0, 0.005), "heat": a + b / 4 + rng.normal(0, 0.005)}

    rng, ranges = np.random.default_rng(1), {"a": Range(0, 1), "b": Range(0, 1)}
    study = Study(ranges, minimize="cost", upper={"heat": 2}, start={"a": 0.6, "b": 0.05})
    study.run(rig, 42, progress=False)
    assert study.recommend().parameters["b"] > 0.7

"""A study whose own simulator is fitted to the rig's logs."""

import copy
import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks.rigs.modelled import MODELLED_TASKS
from botorch_safeslope import Range, SafetyWarning, Simulator, SimulatorError, Study
from botorch_safeslope.cli import main
from botorch_safeslope.control import PIDLearner
from botorch_safeslope.plotting.report import write_report
from tests.simulation.logged_loop import START, TRUE, UNCERTAIN, model, plant, rig
from tests.study.support import Counted, quietly

RANGES = {"kp": Range(0.3, 6, log=True), "ti": Range(0.4, 4, log=True)}
LIMIT = 1.15
STRANGER = {"time": np.arange(50) / 10, "speed": np.arange(50.0)}


def make(function=model, uncertain=UNCERTAIN, calls=200, parameters=RANGES, **options):
    own = {name: options.pop(name) for name in ("vectorized", "executor") if name in options}
    simulator = Simulator(function, uncertain, calls_per_trial=calls, **own)
    defaults = {"minimize": "iae", "upper": {"peak": LIMIT}, "start": START}
    return Study(parameters, **defaults | {"simulator": simulator} | options)


def tell(study, x):
    readings = rig(**x)
    log = readings.pop("log")
    study.tell(x, readings, log=log)


def drive(study, trials, context=None):
    asks = []
    for _ in range(trials):
        asks.append(study.ask(context))
        tell(study, asks[-1])
    return asks


def without_log(function, **arguments):
    return {name: it for name, it in function(**arguments).items() if name != "log"}


def uncertain_values(count):
    """Return this many for `padded`. Those beyond the model's own have no effect."""
    idle = {f"idle{number}": "1 +- 10%" for number in range(count)}
    return dict(list((UNCERTAIN | idle).items())[:count])


def padded(kp, ti, **given):
    return model(kp, ti, **{name: given.get(name, TRUE[name]) for name in TRUE})


class Switched:
    """A model that can be changed without a change of its fingerprint."""

    fingerprint = "switched"

    def __init__(self, function=model):
        self.function = function
        self.calls = []

    def __call__(self, **arguments):
        self.calls.append(tuple(arguments.values()))
        return self.function(**arguments)


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    """A study after three trials, its journal, and its first four asks."""
    journal = tmp_path_factory.mktemp("tuned") / "run.jsonl"
    study = make(journal=journal)
    return study, journal, [*drive(study, 3), study.ask()]


def test_three_trials_reach_most_of_the_gain(tuned):
    study, _, asks = tuned
    grid = [
        plant(kp=kp, ti=ti) for kp in np.geomspace(0.3, 6, 40) for ti in np.geomspace(0.4, 4, 40)
    ]
    best = min(it["iae"] for it in grid if it["peak"] <= LIMIT)
    first = plant(**START)["iae"]
    assert first - plant(**study.recommend().parameters)["iae"] > 0.85 * (first - best)
    assert max(plant(**x)["peak"] for x in asks) <= LIMIT


def test_the_insights_give_the_values_and_the_worst_signal(tuned):
    insights = tuned[0].insights()
    # The model's quick lag has to stand for the rig's third one too.
    for name, value in (TRUE | {"quick": 0.26}).items():
        finding = insights.parameters[name]
        assert abs(finding.value - value) < 3 * finding.sd < 1.5 * finding.guess_sd
    worst = max(insights.signals, key=insights.signals.get)
    assert insights.signals.keys() == {"level", "valve"}
    assert f"explains {worst} worst" in str(insights)


def test_a_model_that_cannot_explain_the_logs_is_set_aside():
    def wrong(**arguments):
        result = model(**arguments)
        result["log"]["level"] = 0.5 * np.sin(3 * result["log"]["time"])
        return result

    study = make(wrong)
    drive(study, 1)
    assert "cannot explain the logs: it misses level" in study.status_reason
    assert plant(**study.ask())["peak"] <= LIMIT


def test_a_vectorised_model_and_an_executor_give_the_same_asks(tuned):
    def vectorised(**columns):
        rows = zip(*columns.values(), strict=True)
        runs = [model(**dict(zip(columns, row, strict=True))) for row in rows]
        log = {name: np.array([run["log"][name] for run in runs]) for name in ("level", "valve")}
        outputs = {name: [run[name] for run in runs] for name in ("iae", "peak")}
        return outputs | {"log": log | {"time": runs[0]["log"]["time"]}}

    assert drive(make(vectorised, vectorized=True), 2) == tuned[2][:2]
    with ThreadPoolExecutor(2) as pool:
        assert drive(make(executor=pool), 2) == tuned[2][:2]


def test_dask_gives_the_serial_asks(tuned, dask_client):
    study = make(executor=dask_client.get_executor())
    assert drive(study, 2) == tuned[2][:2]
    assert study.insights().signals


def test_a_restart_gives_the_same_asks_and_adds_only_its_two_probes(path):
    steady = Switched()
    study = make(steady)
    for _ in range(3):
        steady.calls.clear()
        x = study.ask()
        tell(study, x)

        function = Switched()
        assert make(function, journal=path).status == "searching"
        assert function.calls in (steady.calls, [*function.calls[:2], *steady.calls])
        function.calls.clear()
        assert make(function, journal=path).ask() == x
        make(function, journal=path).explain(x)
        tell(make(function, journal=path), x)
        assert len(function.calls) <= 4


def test_old_logs_that_are_told_before_any_ask_survive_a_restart(path):
    study = make(Switched(), journal=path)
    for x in (START, {"kp": 0.8, "ti": 1.5}):
        tell(study, x)
    x = study.ask()
    assert make(Switched(), journal=path).ask() == x
    with pytest.warns(SafetyWarning, match="simulator has changed"):
        make(Switched(partial(model, extra=0.05)), journal=path).ask()


def test_a_changed_simulator_is_fitted_anew(path):
    def doubled(gain, **others):
        return model(gain=1.3 * gain, **others)

    study = make(Switched(), journal=path)
    drive(study, 1)
    study.ask()
    study = make(Switched(doubled), journal=path)
    with pytest.warns(SafetyWarning, match="simulator has changed"):
        study.ask()
    assert study.insights().parameters["gain"].value == pytest.approx(TRUE["gain"] / 1.3, 0.03)


@pytest.mark.parametrize("clone", [copy.copy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_goes_on_as_the_study_does(tuned, clone):
    study = make()
    drive(study, 1)
    study.ask()
    assert drive(clone(study), 2) == tuned[2][1:3]


def test_an_undo_gives_the_ask_again(tuned, path):
    study = make(journal=path)
    drive(study, 2)
    study.ask()
    study.undo()
    assert drive(study, 1) == tuned[2][1:2]
    assert study.ask() == pytest.approx(tuned[2][2], rel=0.05)  # More runs are at hand now.


@pytest.mark.parametrize(("count", "looks"), [(3, False), (4, True)])
def test_telling_one_of_a_batch_keeps_the_rest(path, count, looks):
    study = make(journal=path, calls=400)
    drive(study, 1)
    batch = study.ask_many(count)
    for told, x in enumerate(batch, 1):
        tell(study, x)
        if looks:
            assert study.status == "searching"
        assert study.pending == batch[told:]


def test_in_a_large_batch_a_log_withdraws_no_more_than_its_readings_do(monkeypatch):
    # The twin must keep its first fit, though it is told no further log.
    monkeypatch.setattr("botorch_safeslope.study.search.Search._has_left", lambda *_: False)
    study = make(calls=400)
    drive(study, 1)
    batch = study.ask_many(13)
    twin = copy.copy(study)
    kept = []
    with quietly():
        for x in batch:
            kept.append(x in study.pending)
            tell(study, x)
            twin.tell(x, without_log(rig, **x))
            assert study.pending == twin.pending
    assert any(kept[-2:])


@pytest.mark.parametrize(
    ("calls", "values"), [(30, 3), (50, 3), (88, 3), (85, 13), (108, 13), (122, 3), (142, 13)]
)
def test_logs_do_not_stall_a_search_that_has_few_calls(calls, values):
    last = drive(make(padded, uncertain_values(values), calls), 4)[-1]
    assert plant(**last)["iae"] < 0.5 * plant(**START)["iae"]


def test_a_search_whose_calls_end_outside_the_limits_still_gains():
    task = MODELLED_TASKS["tanks"](0)
    options = {"minimize": task.minimize, "upper": task.upper, "start": task.start}
    study = make(task.model, task.uncertain, 200, task.parameters, vectorized=True, **options)
    study.run(lambda **x: task.rig(x, np.random.default_rng(0)), 2, progress=False)
    first, second = study.history
    assert second["outcome"] == "safe"
    assert second[task.minimize] < 0.7 * first[task.minimize]


def test_contexts_steps_and_a_rule_are_kept_to():
    parameters = {"kp": Range(0.25, 6, step=0.25), "ti": [0.5, 0.75, 1.0, 1.5, 2.0]}
    function = Counted(model)
    study = make(
        function,
        parameters=parameters,
        context={"load": Range(0, 0.5)},
        allowed=lambda kp, ti, load: kp / ti <= 2,
    )
    for load in (0.1, 0.4, 0.1, 0.4):
        (x,) = drive(study, 1, {"load": load})
        assert x["kp"] % 0.25 == 0
        assert x["ti"] in parameters["ti"]
        assert x["kp"] / x["ti"] <= 2
        assert plant(**x)["peak"] <= LIMIT
    assert max(call["kp"] / call["ti"] for call in function.log) <= 2.1
    assert plant(**x)["iae"] < 0.5 * plant(**START, load=0.4)["iae"]
    assert study.insights().parameters["slow"].value == pytest.approx(TRUE["slow"], 0.1)


@pytest.mark.parametrize(("calls", "values"), [(20, 1), (50, 3), (150, 14), (200, 30), (200, 60)])
def test_the_calls_between_two_tells_keep_to_the_budget(calls, values):
    function = Counted(padded)
    study = make(function, uncertain_values(values), calls)
    for trial in range(3):
        x = study.ask()
        study.explain({"kp": 0.6, "ti": 1.9 - trial / 10})
        reason = study.status_reason
        tell(study, x)
        assert function.take() <= (calls if trial else 2 * calls)
    is_too_few = calls <= 50 or values == 60
    assert ("`calls_per_trial` must be" in reason) == is_too_few
    assert bool(study.insights().signals) != is_too_few


@pytest.mark.parametrize("spent", [0, 70, 100, 105, 120, 166])
def test_a_fit_begins_only_if_its_members_can_be_paid_for(spent):
    function = Counted(model)
    study = make(function, calls=200)
    drive(study, 1)
    function.take()
    study._search.budget.spend(spent)
    study.ask()
    assert spent + function.take() <= 200


def test_simulated_logs_are_not_cached(tmp_path):
    sizes = []
    for samples in (301, 3001):
        folder = tmp_path / str(samples)
        folder.mkdir()
        study = make(partial(model, samples=samples), journal=folder / "run.jsonl")
        drive(study, 2)
        sizes.append(sum(file.stat().st_size for file in folder.glob("*.cache")))
    assert 0 < sizes[1] < 1.3 * sizes[0]


def test_a_log_that_is_never_told_changes_no_ask():
    asks = []
    for function in (model, partial(without_log, model)):
        study = make(function)
        study.run(partial(without_log, rig), 2, progress=False)
        asks.append(study.ask())
    assert asks[0] == pytest.approx(asks[1], rel=0.02)
    with pytest.raises(ValueError, match="needs a simulator that returns one"):
        tell(study, asks[1])


def test_run_takes_a_rig_s_log(tuned):
    study = make()
    study.run(rig, 2, progress=False)
    assert study.ask() == tuned[2][2]


def test_a_rehearsal_fits_to_logs_too():
    function = Counted(model)
    study = make(function)
    rehearsal = study.rehearse(runs=1, budget=4, progress=False)
    assert rehearsal.clean == rehearsal.solved == 1
    assert function.take() <= 5 * 200
    assert not study.history


@pytest.mark.parametrize("log", [STRANGER, "no such file.csv", rig(**START)["log"]])
@pytest.mark.parametrize(("peak", "text"), [(1.4, "at least 1.4"), (0.1, "at most 0.1")])
def test_a_refused_log_whose_readings_break_a_limit_withdraws_the_point(log, peak, text):
    study = make(calls=50, lower={"peak": 0.3})
    drive(study, 1)
    x = study.ask()
    with pytest.raises(ValueError, match=f"is withdrawn.*peak of {text}"):
        study.tell(x, {"iae": 1.0, "peak": peak}, log=log)
    assert len(study.history) == 1
    assert study.ask() != x


def test_a_refused_log_with_safe_readings_leaves_the_ask():
    study = make(calls=50)
    x = study.ask()
    with pytest.raises(ValueError, match=r"none of the simulator's signals.*Nothing was recorded"):
        study.tell(x, without_log(rig, **x), log=STRANGER)
    assert study.pending == [x]


def test_signals_of_the_wrong_shape_are_named_and_the_trial_is_kept():
    def short(**arguments):
        result = model(**arguments)
        result["log"]["valve"] = result["log"]["valve"][1:]
        return result

    study = make(short, calls=50)
    with pytest.raises(SimulatorError, match=r"valve has the shape \(300,\)") as caught:
        study.run(rig, 1, progress=False)
    assert len(study.history) == 1
    assert "Not recorded" not in " ".join(getattr(caught.value, "__notes__", ()))


def _raising(**arguments):
    raise ArithmeticError("no solution")


def _renamed(**arguments):
    result = model(**arguments)
    result["log"]["flow"] = result["log"].pop("valve")
    return result


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [(_raising, "no solution"), (_renamed, "valve"), (partial(without_log, model), "no log")],
)
def test_a_simulator_that_fails_during_the_fit_is_named_and_the_trial_is_kept(faulty, cause):
    function = Switched()
    study = make(function)
    drive(study, 1)
    function.function = lambda **it: model(**it) if it["gain"] == 1 else faulty(**it)
    with pytest.raises(SimulatorError, match=cause):
        study.ask()
    assert len(study.history) == 1
    function.function = model
    study.ask()
    assert study.insights().parameters["gain"].value == pytest.approx(TRUE["gain"], 0.03)


def test_a_run_that_is_unstable_needs_no_log():
    function = Switched()
    study = make(function)
    drive(study, 1)
    unstable = []

    def once_unstable(**arguments):
        if not unstable and arguments["gain"] > 1.1:
            unstable.append(arguments)
            return {"iae": np.nan, "peak": np.nan}
        return model(**arguments)

    function.function = once_unstable
    assert study.insights().parameters["gain"].value == pytest.approx(TRUE["gain"], 0.03)
    assert unstable


def test_the_journal_opens_alone_and_with_a_learner(tuned, path):
    study, journal, _ = tuned
    shutil.copy(journal, path)
    loaded = Study.load(path)
    assert loaded.history == study.history
    assert loaded.insights().signals == study.insights().signals

    with quietly():
        learning = make(simulator=PIDLearner(), journal=path)
        assert "no log yet" in learning.status_reason
        x = {"kp": 0.7, "ti": 1.8}
        log = rig(**x)["log"]
        before = np.zeros(30)
        loop = {
            "time": 0.02 * np.arange(331),
            "setpoint": np.append(before, np.ones(301)),
            "measurement": np.append(before, log["level"]),
            "output": np.append(before, log["valve"]),
        }
        learning.tell(x, {"peak": 0.9}, log=loop)
        assert "<html" in write_report(learning).read_text()
    assert [row["iae"] for row in learning.history[:3]] == [row["iae"] for row in study.history]


LAG = """
{
    gsub(/[{}":,]/, " ")
    for (i = 1; i < NF; i += 2) given[$i] = $(i + 1)
    rate = given["kp"] * ("gain" in given ? given["gain"] : 1.2)
    for (i = 0; i < 40; i++) {
        time = time comma i / 10
        level = level comma 1 - exp(-rate * i / 10)
        comma = ","
    }
    printf "{\\"iae\\": %f, \\"peak\\": %f, ", 1 / rate, rate
    printf "\\"log\\": {\\"time\\": [%s], \\"level\\": [%s]}}", time, level
}
"""
STUDY = """\
minimize = "iae"
upper = { peak = 3 }
start = { kp = 0.5 }
parameters = { kp = { low = 0.2, high = 5 } }
rig = { command = ["awk", "-f", "lag.awk"] }

[simulator]
command = ["awk", "-f", "lag.awk"]
uncertain = { gain = "1 +- 20%" }
calls_per_trial = 130
"""


@pytest.mark.skipif(not shutil.which("awk"), reason="The command is an awk program.")
def test_a_command_is_fitted_in_the_terminal(tmp_path, monkeypatch, capsys):
    def terminal(command, *words):
        assert main([command, "s.toml", *words]) == 0
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "lag.awk").write_text(LAG)
    time = np.arange(0, 4, 0.03)
    pd.DataFrame({"time": time, "level": 1 - np.exp(-0.6 * time)}).to_csv("1.csv", index=False)

    assert "--log FILE" in terminal("ask")
    terminal("tell", "iae=1.667", "peak=0.6", "--log", "1.csv")
    terminal("run", "--budget", "2")
    assert 2 < json.loads(terminal("ask", "--json"))["kp"] <= 2.5
    assert "3 trials: 3 safe" in terminal("status")
    assert Study.load("s.toml").insights().parameters["gain"].value == pytest.approx(1.2, 0.02)
    terminal("report")
    assert "Each signal of the newest log" in (tmp_path / "s.html").read_text()
    assert "leaves out 3 logs" in terminal("export")


def test_a_log_that_nothing_can_use_still_withdraws_a_point_that_broke_a_limit():
    study = make(partial(without_log, model), calls=50)
    start = study.ask()
    study.tell(start, without_log(rig, **start))
    x = study.ask()
    with pytest.raises(ValueError, match="is withdrawn"):
        study.tell(x, {"iae": 1.0, "peak": 1.4}, log=STRANGER)
    assert study.ask() != x


def test_a_fit_is_set_aside_once_the_trials_have_moved_on_without_logs():
    study = make()
    drive(study, 1)
    x = study.ask()
    study.tell(x, without_log(rig, **x))
    assert "Log every trial" in study.status_reason
    positions = np.log([[it["kp"] / 0.3, it["ti"] / 0.4] for it in (x, study.ask())])
    assert np.abs(np.diff(positions / np.log([20, 10]), axis=0)).max() <= 0.151

    drive(study, 1)
    assert "Log every trial" not in study.status_reason


def test_the_status_counts_the_recent_trials_that_it_has_measured():
    study = make()
    drive(study, 4)
    assert "in the last 2 trials" in study.status_reason

"""Bad input gets an error that names the cause, and changes nothing."""

import inspect

import numpy as np
import pandas as pd
import pytest

from botorch_safeslope import Range, Simulator, SimulatorError, Study
from tests.study.support import RANGES, START, drive, make, plant, simulator

READ = plant(**START)


def test_the_signatures_are_as_promised():
    def shape(function):
        found = inspect.signature(function).parameters.values()
        return [(it.name, it.kind is it.KEYWORD_ONLY, it.default) for it in found]

    assert shape(Range)[2:] == [
        ("log", True, False),
        ("step", True, None),
        ("max_step", True, None),
    ]
    assert shape(Simulator)[1:] == [
        ("uncertain", False, None),
        ("calls_per_trial", True, 200),
        ("vectorized", True, False),
        ("executor", True, None),
        ("timeout", True, None),
        ("files", True, ()),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": None}, "Name one output"),
        ({"minimize": "cost", "maximize": "peak"}, "Name one output"),
        ({"minimize": ["cost"]}, "Name one output"),
        ({"minimize": "kp"}, "'kp' is taken"),
        ({"upper": None}, "Nothing defines safe"),
        ({"upper": 6.6}, "upper must be a dict"),
        ({"upper": {"peak": np.nan}}, "upper of peak"),
        ({"upper": {"peak": "6"}}, "upper of peak"),
        ({"upper": {"note": 1}}, "'note' is taken"),
        ({"lower": {"peak": 7}}, "lower of peak must be below upper"),
        ({"upper": {str(i): 1 for i in range(101)}}, "at most 100 outputs"),
        ({"start": {"kp": 11, "ti": 2}}, r"kp=11.*outside its range \(0 to 10\)"),
        ({"start": {"kp": 2}}, "start lacks the parameter 'ti'"),
        ({"start": {"Kp": 2, "ti": 2}}, "Did you mean 'kp'"),
        ({"start": {"kp": np.nan, "ti": 2}}, "kp contains NaN"),
        ({"start": []}, "start must hold 1 to"),
        ({"start": [2, 2]}, "start must be a dict"),
        ({"start": None}, "start must be a dict"),
        ({"allowed": lambda kp, ti: kp > ti}, "breaks the rule"),
        ({"allowed": lambda kp: True}, "allowed raised TypeError.*every parameter"),
        ({"allowed": lambda kp, ti: None}, "True or False"),
        ({"allowed": "kp < 3"}, "allowed must be a function"),
        ({"noise": {"peek": 0.1}}, "Did you mean 'peak'"),
        ({"noise": {"peak": -1}}, "noise.*positive"),
        ({"noise": 0.1}, "noise must be a dict"),
        ({"units": {"gian": "K"}}, "Did you mean 'gain'"),
        ({"units": {"kp": 3}}, "units must map names to text"),
        ({"risk": 0}, "risk must lie"),
        ({"risk": 1}, "risk must lie"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"drift": 0}, "drift must be positive"),
        ({"drift": True}, "drift must hold real numbers"),
        ({"context": ["load"]}, "context must be a dict"),
        ({"context": {"load": Range(0, 1)}}, "keywords kp, ti, load, gain"),
        ({"simulator": plant}, r"Simulator\(function\)"),
        ({"simulator": simulator(uncertain={"gian": "1 +- 1"})}, "Did you mean 'gain'"),
        ({"simulator": simulator(uncertain={"kp": "1 +- 1"})}, "both tuned and uncertain"),
        ({"simulator": simulator(lambda kp, ti, gain, lag: 0)}, "missing.*'lag'"),
        ({"journal": 3}, "journal must be a path"),
    ],
)
def test_a_bad_study_is_refused_before_any_file_is_made(options, message, path):
    with pytest.raises((TypeError, ValueError), match=message):
        make(**{"journal": path} | options)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": "model.py"}, "function must be callable"),
        ({"function": []}, "function must be callable"),
        ({"uncertain": ["gain"]}, "uncertain must map names"),
        ({"uncertain": {1: "1 +- 1"}}, "uncertain must map names"),
        ({"calls_per_trial": 5}, "too few to certify anything"),
        ({"calls_per_trial": 50.5}, "whole number"),
        ({"calls_per_trial": 10**9}, "at most"),
        ({"vectorized": "yes"}, "True or False"),
        ({"executor": 4}, "executor must be"),
        ({"timeout": 0}, "timeout must be positive"),
    ],
)
def test_a_bad_simulator_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        simulator(**options)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None"),
        ((1.0, 2.0), "must return a dict"),
        ({}, "none of the study's outputs"),
        ({"cost": 1.0, "Peak": 2.0}, "Did you mean 'peak'"),
        ({"cost": 1.0, "paek": 2.0}, "Did you mean 'peak'"),
        ({"cost": 1.0, "peak": np.ma.masked}, "NaN or inf for peak at the start"),
        ({"cost": 1.0, "peak": "2"}, "peak must hold real numbers"),
        ({"cost": 1.0, "peak": np.ones(5)}, "one number for each run"),
        ({"cost": 1.0, "peak": np.nan}, "NaN or inf for peak at the start"),
    ],
)
def test_outputs_that_do_not_fit_are_named_at_the_first_ask(returned, message):
    study = make(simulator=simulator(lambda **_: returned))
    with pytest.raises(SimulatorError, match=message):
        study.ask()
    assert (study.history, study.pending) == ([], [])


@pytest.fixture(scope="module")
def waiting(tmp_path_factory):
    study = make(journal=tmp_path_factory.mktemp("waiting") / "run.jsonl")
    drive(study, 1)
    study.ask()
    return study


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.tell(START, {"cots": 1, "peak": 1}), "Did you mean 'cost'"),
        (lambda s: s.tell(START, {"cost": "1"}), "cost must hold real numbers"),
        (lambda s: s.tell(START, {"cost": [1, 2]}), "cost must be one number"),
        (lambda s: s.tell(START, {"cost": None, "peak": np.nan}), "tell_failure"),
        (lambda s: s.tell(START, 3.0), "readings must be a dict"),
        (lambda s: s.tell(START, READ, note=3), "note must be text"),
        (lambda s: s.tell(READ, START), "unknown name 'cost'"),
        (lambda s: s.tell([2, 2], READ), "x must be a dict"),
        (lambda s: s.tell({"kp": 2}, READ), "lacks the parameter 'ti'"),
        (lambda s: s.tell(START | {"kp": np.inf}, READ), "kp contains NaN or inf"),
        (lambda s: s.tell(pd.Series([1, 2, 3], ["kp", "kp", "ti"]), READ), "twice"),
        (lambda s: s.tell_failure(START | {"td": 1}), "unknown name 'td'"),
        (lambda s: s.tell_table(pd.DataFrame([START])), "cost|peak"),
        (lambda s: s.tell_table([START | READ, {"kp": 1} | READ]), "'ti'"),
        (lambda s: s.tell_table("no such.csv"), "no such.csv"),
        (lambda s: s.ask(context={"load": 1}), "no context"),
        (lambda s: s.ask(3), "ask_many"),
        (lambda s: s.recommend(context={"load": 1}), "no context"),
        (lambda s: s.schedule(), "no context"),
        (lambda s: s.explain({"kp": 1}), "lacks the parameter 'ti'"),
        (lambda s: s.ask_many(0), "n must be at least 1"),
        (lambda s: s.ask_many(2.0), "n must be a whole number"),
        (lambda s: s.ask_many(10**6), "n must be at most"),
        (lambda s: s.cancel(START), "is not pending"),
        (lambda s: s.cancel([*s.pending, START]), "is not pending"),
        (lambda s: s.cancel(None), "x must be a dict"),
        (lambda s: s.run(None, 3), "rig must be callable"),
        (lambda s: s.run(plant, -1), "budget must be at least 0"),
        (lambda s: s.run(plant, 1, context=3), "context must be"),
        (lambda s: s.run(lambda **x: None, 1, progress=False), "rig returned None"),
        (lambda s: s.run(lambda **x: {}, 1, progress=False), "rig returned {}"),
        (lambda s: s.run(lambda **x: {"cots": 1}, 1, progress=False), "Did you mean 'cost'"),
        (lambda s: s.rehearse(0), "runs must be at least 1"),
        (lambda s: s.rehearse(1, 1, tolerance=0), "tolerance must be positive"),
    ],
)
def test_a_bad_call_changes_nothing(call, message, waiting):
    def state():
        return waiting.history, waiting.pending, waiting._keeper.path.read_bytes()

    before = state()
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        call(waiting)
    assert state() == before


def test_the_study_keeps_its_own_copies():
    start, upper = dict(START), {"peak": 6.6}
    study = Study(dict(RANGES), minimize="cost", upper=upper, start=start)
    start["kp"] = upper["peak"] = 0
    study.ask()["kp"] = study.pending[0]["kp"] = study.explain().parameters["kp"] = 9
    assert drive(study, 1) == [START]
    study.recommend().parameters["kp"] = 9
    assert (study.recommend().parameters, study.history[0]["outcome"]) == (START, "safe")

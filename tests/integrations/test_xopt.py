"""The real Xopt runs a study."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

pytest.importorskip("xopt")

import pandas as pd
import yaml
from xopt import VOCS, AsynchronousXopt, Evaluator, Xopt
from xopt.errors import XoptError

from botorch_safeslope import NoSafePointError, Range, SafetyWarning
from botorch_safeslope.integrations import StudyGenerator
from tests.integrations.rig import START, STARTS, make_study, outcomes, rig, tried

pytestmark = pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")
PROBLEM = {
    "variables": {"gain": [0, 4]},
    "objectives": {"cost": "MINIMIZE"},
    "constraints": {"peak": ["LESS_THAN", 1]},
}


def host(study, function=rig, workers=1, kind=Xopt, **options):
    evaluator = Evaluator(function=function, max_workers=workers, executor=ThreadPoolExecutor(1))
    return kind(generator=StudyGenerator(study=study), evaluator=evaluator, **options)


def trips(x):
    if x == STARTS[1]:
        raise RuntimeError("interlock")
    return rig(x)


def test_xopt_runs_exactly_what_the_study_alone_would_ask(tmp_path):
    alone = make_study(start=STARTS)
    xopt = host(make_study(start=STARTS, journal=tmp_path / "j.jsonl"), workers=2)
    for _ in range(3):
        xopt.step()
        for x in alone.ask_many(2):
            alone.tell(x, rig(x))
    reopened = make_study(start=STARTS, journal=tmp_path / "j.jsonl")
    assert list(xopt.data["gain"]) == tried(reopened) == tried(alone)
    assert xopt.vocs == VOCS(**PROBLEM)
    assert "safeslope" in repr(xopt)


def test_asynchronous_xopt_runs_it_too():
    study = make_study(start=STARTS)
    xopt = host(study, workers=2, kind=AsynchronousXopt)
    for _ in range(2):
        xopt.step()
    assert tried(study) == list(xopt.data["gain"])
    assert len(study.history) >= 2


def test_too_few_certified_points_are_a_value_error_and_nothing_runs():
    study = make_study()
    xopt = host(study, workers=2)
    with pytest.raises(ValueError, match="Measure the start first") as caught:
        xopt.step()
    assert isinstance(caught.value, NoSafePointError)
    assert (xopt.n_data, study.pending) == (0, [])
    xopt.evaluate_data(xopt.generator.suggest(1))
    assert tried(study) == [1.0]


def test_other_copies_leave_the_study_and_its_journal_alone(tmp_path):
    path = tmp_path / "j.jsonl"
    study = make_study(journal=path)
    xopt = Xopt(generator=host(study).generator, evaluator=Evaluator(function=rig))
    xopt.step()
    before = path.read_bytes()
    for twin in (
        copy.deepcopy(xopt.generator),
        copy.deepcopy(StudyGenerator(study=study)),
    ):
        with pytest.warns(SafetyWarning, match="is a copy"):
            twin.ingest([{"gain": 1.1, "cost": 1.5, "peak": 0.4}])
        assert tried(twin.study) == [1.0, 1.1]
    assert (path.read_bytes(), tried(study)) == (before, [1.0])
    pickle.loads(pickle.dumps(xopt.generator)).ingest([{"gain": 1.1, "cost": 1.5, "peak": 0.4}])
    assert tried(study) == [1.0, 1.1]


@pytest.mark.parametrize("function", [trips, lambda x: {"cost": math.nan, "peak": math.nan}])
def test_an_error_or_no_number_is_a_failure(function):
    study = make_study(start=STARTS[1])
    host(study, function, strict=False).step()
    assert (outcomes(study), study.pending) == (["failed"], [])
    assert study.history[0]["note"] == ("RuntimeError: interlock" if function is trips else "")


def test_a_trial_that_strict_xopt_swallowed_stops_the_search_until_it_is_told():
    study = make_study(start=STARTS)
    xopt = host(study, trips)
    xopt.step()
    with pytest.raises(XoptError):
        xopt.step()
    with pytest.raises(ValueError, match=r"No result came back for \(gain=1.2\)"):
        xopt.step()
    study.tell_failure(STARTS[1])
    xopt.step()
    assert outcomes(study) == ["safe", "failed", "safe"]


def test_resuming_from_xopt_s_rounded_dump_doubles_no_trial(tmp_path):
    def small(x):
        return rig(x) | {"cost": rig(x)["cost"] / 1000}

    first = host(make_study(journal=tmp_path / "j.jsonl"), small)
    for _ in range(2):
        first.step()
    study = make_study(journal=tmp_path / "j.jsonl")
    second = host(study, small, data=yaml.safe_load(first.yaml())["data"])
    second.step()
    assert tried(study) == list(second.data["gain"])
    assert len(study.history) == 3


def test_data_added_twice_count_once_but_an_asked_repeat_counts():
    study = make_study(allowed=lambda gain: gain == 1)
    xopt = host(study)
    for _ in range(2):
        xopt.add_data(pd.DataFrame([START | rig(START)] * 2))
    assert len(study.history) == 2
    xopt.step()
    xopt.generator.add_data(xopt.data.tail(3))
    assert outcomes(study) == ["safe"] * 3


def test_a_result_that_cannot_be_read_loses_no_other():
    study = make_study()
    with pytest.raises(ValueError, match="none of the outputs"):
        StudyGenerator(study=study).ingest([START | {"Cost": 1.0}, {"gain": 3.9, "peak": 1.5}])
    assert (tried(study), outcomes(study)) == ([3.9], ["unsafe"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variables": {"gain": [0, 3]}}, r"gain is \(0.0, 3.0\) in the VOCS"),
        ({"variables": {"gain": [0, 4], "lag": [0, 1]}}, "lag is .* absent in the study"),
        ({"variables": {"gain": "CONTEXTUAL"}}, "read after the choice"),
        ({"constants": {"gain": 3.9}}, r"gain is \{3.9\}"),
        ({"objectives": {"cost": "EXPLORE"}}, "to minimize cost"),
        ({"constraints": {"peak": ["GREATER_THAN", 1]}}, "no limit peak >= 1.0"),
    ],
)
def test_another_problem_is_refused_at_once_and_later(change, message):
    with pytest.raises(ValueError, match=message):
        StudyGenerator(VOCS(**PROBLEM | change), study=make_study())
    xopt = host(make_study())
    xopt.generator.vocs = VOCS(**PROBLEM | change)
    with pytest.raises(ValueError, match=message):
        xopt.step()
    assert xopt.n_data == 0


def test_every_kind_of_parameter_and_a_context_pass_unchanged():
    start = {"gain": 0.3, "taps": 4, "notch": 2, "on": True, "mode": "a"}
    parameters = {"gain": Range(0, 4, step=0.1), "taps": Range(2, 8, step=2), "notch": [0.5, 2]}
    parameters |= {"on": [False, True], "mode": "a"}
    study = make_study(
        parameters, start=start, context={"load": Range(0, 12)}, lower={"peak": -1, "cost": 0}
    )
    seen = []
    generator = StudyGenerator(study=study, context=lambda: {"load": 6})
    Xopt(generator=generator, evaluator={"function": lambda x: seen.append(x) or rig(x)}).step()
    assert seen == [start | {"load": 6}]
    assert type(seen[0]["taps"]) is int
    assert (outcomes(study), study.pending) == (["safe"], [])
    with pytest.raises(ValueError, match="Xopt cannot vary"):
        host(make_study(parameters | {"mode": ["a", "b"]}, start=start))


def test_a_list_of_samples_makes_one_trial():
    xopt = host(study := make_study(), lambda x: rig(x) | {"trace": list(range(50))})
    xopt.step()
    assert (len(xopt.data), tried(study)) == (50, [START["gain"]])


def test_two_limits_on_one_output_work_and_what_xopt_lacks_is_named():
    with pytest.warns(SafetyWarning, match="peak has two limits"):
        xopt = host(study := make_study(lower={"peak": 0.1}))
    xopt.step()
    assert outcomes(study) == ["safe"]

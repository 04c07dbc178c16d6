"""Real Ax clients and strategies run a study."""

import math

import pytest

pytest.importorskip("ax")

from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.center_generation_node import CenterGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.load import load_experiment
from ax.storage.json_store.save import save_experiment

from botorch_safeslope import NoSafePointError, Range
from botorch_safeslope.integrations import StudyClient, StudyNode
from tests.integrations.rig import START, STARTS, make_study, outcomes, rig, tried

pytestmark = pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")


def step(client, count=1):
    trials = client.get_next_trials(count)
    for index, x in reversed(trials.items()):
        client.complete_trial(index, rig(x))
    return list(trials.values())


def plain_client(study, bounds=(0, 4), kind="float", objective="-cost", limits=None, rule=None):
    client, node = Client(), StudyNode(study)
    client.configure_experiment([RangeParameterConfig("gain", bounds, kind)], rule)
    client.configure_optimization(objective, ["peak <= 1"] if limits is None else limits)
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    return client, node


def test_ax_runs_exactly_what_the_study_alone_would_ask():
    study, alone = make_study(), make_study()
    client = StudyClient(study)
    for count in (1, 1, 1, 1, 2):
        asked = alone.ask_many(count)
        for x in reversed(asked):
            alone.tell(x, rig(x))
        assert step(client, count) == asked
    assert tried(study) == tried(alone)
    assert len(client.summarize()) == len(study.history) == 6
    assert study.recommend().parameters == alone.recommend().parameters != START


def test_a_repeat_is_run_and_counted_and_never_replaced_by_a_sobol_point():
    study = make_study(allowed=lambda gain: gain == 1)
    client = StudyClient(study)
    assert [step(client) for _ in range(3)] == [[START]] * 3
    assert len(study.history) == 3


def test_a_batch_shrinks_to_what_is_certified():
    client = StudyClient(make_study())
    assert client.get_next_trials(3) == {0: START}
    with pytest.raises(NoSafePointError, match="pending"):
        client.get_next_trials(1)
    assert len(client.node.experiment.trials) == 1


def test_a_batch_that_a_plain_strategy_gave_up_is_cancelled():
    study = make_study()
    client, node = plain_client(study)
    with pytest.raises(NoSafePointError):
        client.get_next_trials(2)
    assert step(client) == [START]
    node.sync()
    assert (tried(study), study.pending) == ([1.0], [])


@pytest.mark.parametrize(
    "end",
    [
        StudyClient.mark_trial_failed,
        StudyClient.mark_trial_abandoned,
        StudyClient.mark_trial_early_stopped,
        lambda client, index: client.complete_trial(index, {"cost": math.nan, "peak": math.nan}),
    ],
)
def test_a_trial_that_started_and_did_not_finish_is_a_failure(end):
    study = make_study(start=STARTS)
    client = StudyClient(study)
    step(client)
    client.attach_data(1, rig(client.get_next_trials(1)[1]))
    end(client, 1)
    assert (outcomes(study), study.pending) == (["safe", "failed"], [])
    assert step(client)[0]["gain"] < STARTS[1]["gain"]


def test_a_trial_that_never_ran_is_cancelled_and_asked_again():
    study = make_study()
    client = StudyClient(study)
    client.get_next_trials(1)
    client.cancel_trial(0)
    experiment = client.node.experiment
    for end in ("mark_stale", "mark_abandoned"):
        ((run,),) = client.node.generation_strategy.gen(experiment)
        getattr(experiment.new_trial(run), end)()
        client.node.sync()
        assert study.history == study.pending == []
    assert step(client) == [START]


def test_each_arm_of_a_batch_trial_has_its_own_outcome():
    study = make_study(start=STARTS)
    _, node = plain_client(study)
    ((run,),) = node.generation_strategy.gen(node.experiment, n=2)
    trial = node.experiment.new_batch_trial(run).mark_running(no_runner_required=True)
    trial.mark_arm_abandoned(trial.arms[1].name)
    node.sync()
    assert (tried(study), outcomes(study), study.pending) == ([1.2], ["failed"], [START])


def test_trials_attached_by_hand_and_late_readings_count_once(tmp_path):
    study = make_study(journal=tmp_path / "j.jsonl")
    client = StudyClient(study)
    index = client.attach_trial({"gain": 3.9})
    client.complete_trial(index)
    assert study.history == []
    client.attach_data(index, {"cost": 2.0, "room": 21.0})
    client.attach_data(index, {"cost": 2.0, "peak": 1.5})
    client.attach_data(index, {"cost": 2.0, "peak": 1.5})
    StudyClient(study, client.node.experiment)
    assert [(row["cost"], row["peak"]) for row in study.history] == [(2.0, None), (None, 1.5)]
    assert outcomes(study)[-1] == "unsafe"


def test_resuming_doubles_no_trial_and_loses_none(tmp_path):
    def opened():
        return make_study(journal=tmp_path / "j.jsonl")

    client, saved = StudyClient(opened()), str(tmp_path / "ax.json")
    points = step(client) + step(client)
    ((index, running),) = client.get_next_trials(1).items()
    save_experiment(client.node.experiment, saved)

    StudyClient(opened(), load_experiment(saved)).complete_trial(index, rig(running))
    points += [running, *step(StudyClient(opened()))]  # A new experiment counts from 0 again.
    assert tried(opened()) == [x["gain"] for x in points]
    assert opened().pending == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": (0, 3)}, r"gain is \(0.0, 3.0\) in Ax, and \(0, 4\)"),
        ({"kind": "int"}, "rounded to whole numbers"),
        ({"objective": "cost"}, "to minimize cost"),
        ({"objective": "-cost, -wear"}, "one objective"),
        ({"limits": []}, "lacks the constraint peak <= 1.0"),
        ({"limits": ["peak <= 1", "wear >= 2"]}, "no limit wear >= 2.0"),
        ({"limits": ["2 * peak <= 1"]}, "no limit"),
        ({"rule": ["gain <= 0.5"]}, "allowed="),
    ],
)
def test_another_problem_is_refused(change, message):
    study = make_study()
    client, node = plain_client(study, **change)
    with pytest.raises(ValueError, match=message):
        client.get_next_trials(1)
    assert not node.experiment.trials
    assert study.pending == []


def test_no_other_source_of_points_is_accepted():
    study = make_study()
    client = StudyClient(study)
    with pytest.raises(ValueError, match="only node"):
        GenerationStrategy(nodes=[CenterGenerationNode("SafeSlope"), StudyNode(study)])
    with pytest.raises(ValueError, match="study alone"):
        client.configure_generation_strategy(method="random_search")
    with pytest.raises(ValueError, match="no context"):
        client.get_next_trials(1, fixed_parameters={"gain": 3.0})
    client.node.experiment.search_space.parameters["gain"].set_digits(0)
    with pytest.raises(ValueError, match="gain is rounded"):
        client.get_next_trials(1)


def test_every_kind_of_parameter_and_a_context_pass_unchanged():
    start = {"gain": 0.3, "taps": 4, "ti": 1e-5, "notch": 2, "mode": "b", "on": True, "rate": 50}
    parameters = {
        "gain": Range(0, 4, step=0.1),
        "taps": Range(2, 8, step=2),
        "ti": Range(1e-6, 1e-3, log=True),
        "notch": [0.5, 2],
        "mode": ["a", "b"],
        "on": [False, True],
        "rate": 50,
    }
    study = make_study(
        parameters,
        start=start,
        context={"load": Range(0, 12)},
        minimize=None,
        maximize="cost",
        lower={"cost": 0, "peak": -1.234567890123e-7},
    )
    client = StudyClient(study)
    assert client.get_next_trials(1, {"load": 6.0}) == {0: start | {"load": 6}}
    client.complete_trial(0, rig(start))
    assert (outcomes(study), study.pending) == (["safe"], [])


def test_ax_s_own_loop_runs_trials_side_by_side():
    class Runner(IRunner):
        def run_trial(self, trial_index, parameterization):
            return rig(parameterization)

        def poll_trial(self, trial_index, trial_metadata):
            return TrialStatus.FAILED if trial_index == 3 else TrialStatus.COMPLETED

    class Metric(IMetric):
        def fetch(self, trial_index, trial_metadata):
            return 0, trial_metadata[self.name]

    study = make_study()
    client = StudyClient(study)
    client.configure_runner(Runner())
    client.configure_metrics([Metric("cost"), Metric("peak")])
    client.run_trials(4, parallelism=2, initial_seconds_between_polls=0)
    assert tried(study) == list(client.summarize()["gain"])
    assert outcomes(study) == ["safe", "safe", "safe", "failed"]


@pytest.mark.parametrize("progressions", [(1, 2), (None, None)])
def test_a_breach_counts_at_once_and_stays(progressions):
    client = StudyClient(study := make_study())
    step(client)
    ((index, x),) = client.get_next_trials(1).items()
    client.attach_data(index, rig(x) | {"peak": 3.0}, progressions[0])
    assert outcomes(study) == ["safe", "unsafe"]
    client.complete_trial(index, rig(x), progressions[1])
    assert outcomes(study) == ["safe", "unsafe"]


def test_the_best_parameterization_is_a_safe_one():
    client = StudyClient(make_study(lower={"cost": 1.2}))
    step(client)
    client.complete_trial(client.attach_trial({"gain": 2.5}), rig({"gain": 2.5}))
    parameters, _, index, _ = client.get_best_parameterization()
    assert (parameters, index) == (START, 0)


def test_saving_the_client_is_refused_before_the_file_is_opened(tmp_path):
    (path := tmp_path / "ax.json").write_text("good")
    with pytest.raises(ValueError, match="save_experiment"):
        StudyClient(make_study()).save_to_json_file(str(path))
    assert path.read_text() == "good"


def test_what_ax_cannot_take_is_named():
    with pytest.raises(ValueError, match="'T-max' as a formula"):
        StudyClient(make_study(upper={"T-max": 1}, noise=None))
    with pytest.raises(ValueError, match="smaller unit"):
        StudyClient(make_study({"gain": Range(0, 1e-12)}, start={"gain": 1e-13}))


def test_a_tiny_reading_that_was_saved_as_zero_is_not_taken_for_safe(tmp_path):
    client = StudyClient(make_study(upper={"peak": 3e-11}))
    ((index, x),) = client.get_next_trials(1).items()
    client.complete_trial(index, {"cost": 1, "peak": 4e-11})
    save_experiment(client.node.experiment, str(tmp_path / "e.json"))
    study = make_study(upper={"peak": 3e-11})
    with pytest.raises(ValueError, match="peak at .* may have been rounded"):
        StudyClient(study, load_experiment(str(tmp_path / "e.json")))
    assert outcomes(study) == []
    study.tell(x, {"cost": 1, "peak": 4e-11})
    StudyClient(study, load_experiment(str(tmp_path / "e.json")))
    assert outcomes(study) == ["unsafe"]


def test_a_late_reading_that_is_only_recorded_does_not_stop_the_client():
    study = make_study(recorded=["room"])
    client = StudyClient(study)
    step(client)
    client.attach_data(0, {"room": 21.0})
    step(client)
    assert outcomes(study) == ["safe", "safe"]

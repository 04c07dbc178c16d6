"""An Ax client that a study configures, and that only the study chooses for."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import AxError, DataRequiredError
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.integrations.agreement import is_whole, limit_text, limits
from botorch_safeslope.integrations.ax_node import NOT_RUN, StudyNode
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.space.parameters import Levels, Parameter, Range
from botorch_safeslope.study.evidence import Evidence, best_reading
from botorch_safeslope.study.study import Study


def _then_sync(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def synced(client: StudyClient, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(client, *args, **kwargs)
        finally:
            client.node.sync()

    return synced


class StudyClient(Client):
    """An Ax `Client` whose trials a study chooses, through a `StudyNode`.

    Each result is in the study, and in its journal, when the call that reports it returns.
    `get_next_trials` returns fewer than `max_trials` if no more can be certified, and raises
    `NoSafePointError` if none can. Its `fixed_parameters` give the study's context.

    Args:
        study: It gives the parameters, the objective and the limits.
        experiment: An Ax experiment to go on with. It must describe the same problem. Its
            results are told to the study, but for those that the study has.

    Attributes:
        node: The generation node. `node.experiment` is the Ax experiment.
    """

    def __init__(self, study: Study, experiment: Any = None) -> None:
        super().__init__()
        self.node = StudyNode(study)
        if experiment is None:
            self._configure(study._problem)
        else:
            self.set_experiment(experiment)
        super().set_generation_strategy(_Batches(nodes=[self.node]))
        self.node.sync()

    attach_data = _then_sync(Client.attach_data)
    complete_trial = _then_sync(Client.complete_trial)
    mark_trial_abandoned = _then_sync(Client.mark_trial_abandoned)
    mark_trial_early_stopped = _then_sync(Client.mark_trial_early_stopped)
    mark_trial_failed = _then_sync(Client.mark_trial_failed)
    run_trials = _then_sync(Client.run_trials)

    def cancel_trial(self, trial_index: int) -> None:
        """Abandon a trial that never reached the rig. Its point may be asked again."""
        self.node.experiment.trials[trial_index].mark_abandoned(reason=NOT_RUN)
        self.node.sync()

    def get_best_parameterization(self, use_model_predictions: bool = True) -> Any:
        """Return, in Ax's form, the trial that the study recommends, or else its best safe one."""
        self.node.sync()
        study = self.node.study
        problem = study._problem
        record = study._current_record()
        recommended = None if problem.space.context else self.node.study.recommend()
        evidence = Evidence(tuple(record.trials), withdrawn=record.assumed_failures)
        read = best_reading(problem, study._search.policy, evidence)
        for best in filter(None, (recommended, read)):
            for index, trial in self.node.experiment.trials.items():
                for arm in (it for it in trial.arms if matches(best.parameters, it.parameters)):
                    means = {name: estimate.mean for name, estimate in best.outputs.items()}
                    return dict(arm.parameters), means, index, arm.name
        raise NoSafePointError("Ax has no trial that is known to be safe. Use study.recommend().")

    def save_to_json_file(self, filepath: str = "") -> None:
        """Refuse: Ax cannot save a client with an outside node, and would empty the file."""
        raise ValueError(
            "Ax cannot save a StudyClient. Save client.node.experiment with Ax's save_experiment, "
            "and resume with StudyClient(study, experiment)."
        )

    def _configure(self, problem: Problem) -> None:
        for name in problem.measured:
            if set(name) & set("+-*^()<>="):
                raise ValueError(f"Ax reads the name {name!r} as a formula. Rename that output.")
        try:
            self.configure_experiment([_config(*it) for it in problem.space.inputs.items()])
            self.configure_optimization(
                problem.objective if problem.maximize else f"-{problem.objective}",
                [limit_text(*it) for it in limits(problem) if it[0] != problem.objective],
            )
        except (AxError, ValueError, TypeError) as error:
            raise ValueError(
                f"Ax cannot take this study ({error}). State a very narrow range in a smaller "
                "unit, and rename an output that reads as a formula, such as E."
            ) from error

    def set_generation_strategy(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: the points of another strategy are not certified."""
        raise ValueError(
            "A StudyClient takes its points from its study alone, since those of another strategy "
            "are not certified. For such points, use a plain Ax Client."
        )

    configure_generation_strategy = set_generation_strategy


class _WaitError(DataRequiredError, NoSafePointError):
    """Tells `run_trials` to wait for the trials that are running."""


class _Batches(GenerationStrategy):
    """Ax asks its node once for each trial. A study chooses a batch better as a whole."""

    def gen(
        self,
        experiment: Any,
        data: Any = None,
        n: int | None = None,
        fixed_features: Any = None,
        num_trials: int = 1,
    ) -> Any:
        self.experiment = experiment
        if n in (None, 1):
            try:
                num_trials = self.current_node.reserve(num_trials, fixed_features)
            except NoSafePointError as error:
                if experiment.running_trial_indices:
                    raise _WaitError(str(error)) from error
                raise
        return super().gen(experiment, data, n, fixed_features, num_trials)


def _config(name: str, kind: Parameter) -> Any:
    if isinstance(kind, Range):
        # Ax turns a range with a step into a list whose values are off by rounding.
        return RangeParameterConfig(
            name,
            bounds=(kind.low, kind.high),
            parameter_type="int" if is_whole(kind) and kind.high % 1 == 0 else "float",
            scaling="log" if kind.log and kind.low > 0 else "linear",
        )
    types = {type(option) for option in kind.options}
    common = float if types == {int, float} else types.pop()
    values = [common(option) for option in kind.options]
    return ChoiceParameterConfig(name, values, common.__name__, is_ordered=isinstance(kind, Levels))

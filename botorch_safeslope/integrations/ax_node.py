"""A study as the only node of an Ax generation strategy."""

from __future__ import annotations

from typing import Any

from ax.core.generator_run import GeneratorRun
from ax.core.parameter import ChoiceParameter, FixedParameter, RangeParameter
from ax.core.trial_status import TrialStatus
from ax.core.types import ComparisonOp
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.integrations.agreement import is_whole, require_agreement
from botorch_safeslope.integrations.ledger import Ledger
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.study import Study

NOT_RUN = "not run"


class StudyNode(ExternalGenerationNode):
    """An Ax generation node that hands out a study's certified points, and no others.

    `StudyClient` sets one up. In a strategy of your own it must be the only node, and the
    experiment must have the study's parameters, contexts, objective and limits. Ax's fixed
    parameters give the context. The study hears of results before each new point, and at `sync`.

    A trial that failed, was stopped early or was abandoned is a failure, and the search keeps away
    from it. One that never started, or was abandoned with the reason "not run", is cancelled.

    Args:
        study: It chooses the points, and keeps the journal.
        name: The node's name in Ax.
    """

    def __init__(self, study: Study, name: str = "SafeSlope") -> None:
        # A study repeats points on purpose, and Ax would answer a repeat with a Sobol point.
        super().__init__(name=name, should_deduplicate=False)
        self.fallback_specs: dict[Any, Any] = {}
        self._ledger = Ledger(study)
        self._heard: dict[tuple[int, str], Trial] = {}
        # Ax overwrites a reading that has no progression.
        self._breaches: dict[tuple[int, str], dict[str, float]] = {}
        self._ready: list[Point] = []

    @property
    def study(self) -> Study:
        """The study that chooses."""
        return self._ledger.study

    def sync(self) -> None:
        """Tell the study every result that the experiment has, and the study has not."""
        self.update_generator_state(self.experiment, self.experiment.lookup_data())

    def update_generator_state(self, experiment: Any, data: Any) -> None:
        """Check the experiment against the study, and pass on its results. Ax calls this."""
        problem = self.study._problem
        _require_same_problem(experiment, problem)
        readings: dict[tuple[int, str], dict[str, float]] = {}
        # A caller may have narrowed `data`, and no unsafe reading may go unheard.
        data = experiment.lookup_data()
        for row in data.df.itertuples():
            if row.metric_name in problem.outputs:
                readings.setdefault((row.trial_index, row.arm_name), {})[row.metric_name] = row.mean
        # A limit holds at every progression, so the worst breach stands for the trial.
        for row in data.full_df.itertuples():
            if row.metric_name in problem.limited:
                key = (row.trial_index, row.arm_name)
                bound = problem.bounds[row.metric_name]
                breach = self._breaches.get(key, {}).get(row.metric_name)
                if bound.margin(row.mean) < (0 if breach is None else bound.margin(breach)):
                    self._breaches.setdefault(key, {})[row.metric_name] = row.mean
        for key, breaches in self._breaches.items():
            readings[key] = readings.get(key, {}) | breaches
        results = {}
        running = list(self._ready)
        dropped = []
        for index, trial in experiment.trials.items():
            for arm in trial.arms:
                key = (index, arm.name)
                x = arm.parameters
                status = TrialStatus.ABANDONED if arm in trial.abandoned_arms else trial.status
                if status.is_terminal and not status.is_completed:
                    if trial.status_reason == NOT_RUN or _never_started(trial):
                        dropped.append(x)
                    else:
                        note = f"Ax trial {index}: {status.name.lower()}"
                        results[key] = self._ledger.trial(x, None, note)
                elif key in self._breaches or (status.is_completed and key in readings):
                    results[key] = self._ledger.trial(x, readings[key], f"Ax trial {index}")
                else:
                    running.append(x)
        self._tell(results)
        # What is still out, and in no trial, came in a batch that Ax gave up part of the way.
        unused = [*dropped, *self._ledger.out]
        self._ledger.cancel(x for x in unused if not any(matches(x, it) for it in running))
        self._ledger.out = running

    def reserve(self, most: int, fixed_features: Any) -> int:
        """Choose up to `most` points together for the next calls, and return their number."""
        self._ready = []
        self.sync()
        context = _context(fixed_features)
        try:
            self._ready = self._ledger.ask(most, context)
        except NoSafePointError:
            try:
                while len(self._ready) < most:
                    self._ready += self._ledger.ask(1, context)
            except NoSafePointError:
                if not self._ready:
                    raise
        return len(self._ready)

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Any]:
        """Return the next point, with the types of Ax's parameters. Ax calls this."""
        x = self._ready.pop(0) if self._ready else self._ledger.ask(1, None)[0]
        kinds = self.experiment.search_space.parameters
        return {name: kinds[name].python_type(value) for name, value in x.items()}

    def _gen(
        self, *, n: int | None = None, fixed_features: Any = None, **kwargs: Any
    ) -> GeneratorRun:
        # The base class would ask one point at a time, and pass over the fixed features.
        missing = (n or 1) - len(self._ready)
        if missing > 0:
            self._ready += self._ledger.ask(missing, _context(fixed_features))
        return super()._gen(n=n, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        # A strategy introduces itself to its nodes as it is built. To object later is too late.
        if isinstance(value, GenerationStrategy) and len(value.nodes_by_name) > 1:
            raise ValueError(
                "A StudyNode must be its strategy's only node, since the points of another are "
                "not certified. The study needs no Sobol points: it begins at its start."
            )
        super().__setattr__(name, value)

    def _tell(self, results: dict[tuple[int, str], Trial]) -> None:
        fresh = {key: trial for key, trial in results.items() if key not in self._heard}
        self._ledger.tell_new(fresh.values())
        self._heard |= fresh
        for key, trial in results.items():
            before = self._heard[key].values
            if trial.values != before:
                # Readings that came late, or were corrected, count as a further trial.
                news = dict((trial.values or {}).items() - (before or {}).items())
                # Those that are only recorded make no trial.
                if not news or news.keys() & self.study._problem.bounds:
                    self._ledger.tell(Trial(trial.x, news or None, f"{trial.note}, amended"))
                self._heard[key] = trial


def _never_started(trial: Any) -> bool:
    # A staged trial has gone to its runner, and may have reached the rig.
    return not trial.status.is_failed and not (trial.time_run_started or trial.time_staged)


def _context(fixed_features: Any) -> Any:
    return None if fixed_features is None else fixed_features.parameters


def _require_same_problem(experiment: Any, problem: Problem) -> None:
    space = experiment.search_space
    config = experiment.optimization_config
    if space.parameter_constraints or space.is_hierarchical:
        raise ValueError(
            "The study cannot keep to Ax's parameter constraints or dependent parameters. Take "
            "them out of the experiment, and state the rule as Study(..., allowed=...)."
        )
    domains = {
        name: _domain(parameter, problem.space.inputs.get(name))
        for name, parameter in space.parameters.items()
    }
    objectives = {}
    constraints = []
    if config is not None:
        objectives = {name: -weight for name, weight in config.objective.metric_weights}
        for it in config.outcome_constraints:
            is_plain = not it.relative and [weight for _, weight in it.metric_weights] == [1]
            name = it.metric_names[0] if is_plain else f"({it.expression})"
            constraints.append((name, 1.0 if it.op == ComparisonOp.LEQ else -1.0, it.bound))
    require_agreement("Ax", problem, domains, objectives, constraints)


def _domain(parameter: Any, ours: Any) -> object:
    if isinstance(parameter, FixedParameter):
        return {parameter.value}
    if isinstance(parameter, ChoiceParameter):
        return set(parameter.values)
    if not isinstance(parameter, RangeParameter):
        return "derived"
    if parameter.digits is not None or getattr(parameter, "step_size", None) is not None:
        return "rounded"
    if parameter.python_type is int and not (isinstance(ours, Range) and is_whole(ours)):
        return "rounded to whole numbers"
    return parameter.lower, parameter.upper

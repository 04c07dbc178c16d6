"""A study as a generator of the gest-api standard, which Xopt runs."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from gest_api import vocs as gest
from gest_api.generator import Generator

from botorch_safeslope.checks import as_count
from botorch_safeslope.errors import NoSafePointError, warn
from botorch_safeslope.integrations.agreement import domain, require_agreement
from botorch_safeslope.integrations.ledger import Ledger
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.named import describe_point
from botorch_safeslope.study.study import Study


class _TooFewError(NoSafePointError, ValueError):
    """The standard asks for a `ValueError` when a generator cannot fill a request."""


class StudyGenerator(Generator):
    """A gest-api generator that suggests a study's certified points, and no others.

    Xopt runs a copy of its generator, and that copy works on your study and its journal. Any
    other deep copy has a study of its own, which writes no journal. A pickle's study goes on in
    the journal, as a second writer.

    Args:
        vocs: The variables, objective and constraints, which must be the study's. Further
            constants and observables are fine. By default it is made from the study.
        study: It chooses the points, and keeps the journal.
        context: The study's context, or a function that reads it before each suggestion.
    """

    name = "safeslope"

    def __init__(
        self,
        vocs: Any = None,
        *,
        study: Study,
        context: Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None = None,
    ) -> None:
        self._ledger = Ledger(study)
        self._context = context
        self._in_xopt = False
        self.vocs = _vocs_of(study._problem) if vocs is None else vocs
        super().__init__(self.vocs)

    @property
    def study(self) -> Study:
        """The study that chooses."""
        return self._ledger.study

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Return exactly `num_points` points, by default one. They are pending until ingested.

        Raises:
            ValueError: If fewer can be certified; it is a `NoSafePointError` too. Or if an
                earlier step of Xopt broke off, so that it is not known how its trials went.
        """
        if self._in_xopt and (lost := self.study.pending):
            raise ValueError(
                f"No result came back for {', '.join(map(describe_point, lost)):.400}. For each x "
                "in study.pending, call study.tell_failure(x), study.tell(x, readings), or "
                "study.cancel(x) if it did not run. With Xopt(strict=False), an error of the "
                "evaluator is recorded as a failure."
            )
        return self.generate(1 if num_points is None else num_points)

    def generate(self, n_candidates: int) -> list[dict[str, Any]]:
        """Suggest while other points are still running. `AsynchronousXopt` calls this."""
        self._validate_vocs(self.vocs)
        if not as_count(n_candidates, "The number of points", least=0):
            return []
        context = self._context() if callable(self._context) else self._context
        try:
            points = self._ledger.ask(n_candidates, context)
        except NoSafePointError as error:
            raise _TooFewError(str(error)) from error
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [constants | x for x in points]

    def ingest(self, results: Iterable[Mapping[str, Any]]) -> None:
        """Tell the study those results that it does not have.

        One with `xopt_error`, or with NaN for every output, is a failure. If one cannot be read,
        the others are recorded before the error is raised.
        """
        trials = []
        errors = []
        previous = None
        for result in results:
            # Xopt makes one row for each entry of a list that the evaluator returns.
            if "xopt_runtime" in result:
                evaluation = self._evaluation(result)
                if evaluation == previous:
                    continue
                previous = evaluation
            try:
                trials.append(self._trial(result))
            except (TypeError, ValueError) as error:
                error.add_note(f"Not recorded: {result!r:.400}")
                errors.append(error)
        self._ledger.tell_new(trials)
        if errors:
            raise errors[0]

    def add_data(self, new_data: Any) -> None:
        """Ingest a pandas frame. `Xopt(data=...)` calls this."""
        self.ingest([] if new_data is None else new_data.to_dict("records"))

    def __deepcopy__(self, memo: dict[int, Any]) -> StudyGenerator:
        twin = copy.copy(self)
        twin.vocs = copy.deepcopy(self.vocs, memo)
        twin._in_xopt = self._in_xopt or _copier() == "xopt.base"
        if _copier() != "xopt.base":
            twin._ledger = copy.deepcopy(self._ledger, memo)
        twin._validate_vocs(twin.vocs)
        enters_xopt = twin._in_xopt and not self._in_xopt
        if not enters_xopt:
            return twin
        for name, constraint in self.vocs.constraints.items():
            if isinstance(constraint, gest.BoundsConstraint):
                warn(
                    f"{name} has two limits. The study keeps both, but Xopt's own analysis and "
                    "plots raise NotImplementedError on them: use study.recommend() and the report."
                )
        return twin

    def _evaluation(self, result: Mapping[str, Any]) -> str:
        problem = self.study._problem
        return repr(
            [result.get(n) for n in ("xopt_runtime", *problem.space.inputs, *problem.bounds)]
        )

    def _trial(self, result: Mapping[str, Any]) -> Trial:
        problem = self.study._problem
        x = {name: result[name] for name in problem.space.inputs if name in result}
        # Rows that were added by hand have NaN in this column.
        if result.get("xopt_error") in (True,):
            cause = str(result.get("xopt_error_str", "")).strip().rpartition("\n")[2]
            return self._ledger.trial(x, None, cause[:400])
        readings = {name: result[name] for name in problem.bounds if name in result}
        if not readings:
            raise ValueError(f"A result has none of the outputs {list(problem.bounds)}.")
        readings |= {name: result[name] for name in problem.recorded if name in result}
        return self._ledger.trial(x, readings, "")

    def _validate_vocs(self, vocs: Any) -> None:
        if not isinstance(vocs, gest.VOCS):
            raise TypeError(f"vocs must be a VOCS, got {vocs!r:.80}.")
        problem = self.study._problem
        domains = {name: _domain(it, self._in_xopt) for name, it in vocs.variables.items()}
        # Xopt writes a constant over a suggested value of the same name.
        for name in vocs.constants.keys() & problem.space.inputs.keys():
            domains[name] = {vocs.constants[name].value}
        signs = {gest.MinimizeObjective: 1.0, gest.MaximizeObjective: -1.0}
        objectives = {name: signs.get(type(it), 0.0) for name, it in vocs.objectives.items()}
        constraints = [
            (name, *side) for name, it in vocs.constraints.items() for side in _sides(it)
        ]
        require_agreement("the VOCS", problem, domains, objectives, constraints)


def _copier() -> str:
    """Return the module that asked for a copy: nothing else tells Xopt's copy from a user's."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") in (__name__, "copy"):
        frame = frame.f_back
    return "" if frame is None else str(frame.f_globals.get("__name__"))


def _domain(variable: Any, in_xopt: bool) -> object:
    if variable.dtype not in (None, float, "float", "float64"):
        return f"cast to {variable.dtype}"
    if isinstance(variable, gest.ContextualVariable):
        return "read after the choice (make it an ordinary variable, and give context=)"
    if not isinstance(variable, gest.DiscreteVariable):
        return tuple(variable.domain)
    if in_xopt and any(isinstance(value, str) for value in variable.values):
        return "text, which Xopt cannot vary (number the options)"
    return set(variable.values)


def _sides(constraint: Any) -> list[tuple[float, float]]:
    if isinstance(constraint, gest.BoundsConstraint):
        return [(-1.0, constraint.range[0]), (1.0, constraint.range[1])]
    return [(1.0 if isinstance(constraint, gest.LessThanConstraint) else -1.0, constraint.value)]


def _vocs_of(problem: Problem) -> Any:
    variables: dict[str, Any] = {}
    constants = {}
    constraints = {}
    for name, kind in problem.space.inputs.items():
        values = domain(kind)
        if len(values) == 1:
            (constants[name],) = values
        else:
            variables[name] = values if isinstance(values, set) else list(values)
    for name in problem.checked:
        (sign, bound), *other = problem.bounds[name].sides
        one_side = ["LESS_THAN" if sign > 0 else "GREATER_THAN", bound]
        constraints[name] = ["BOUNDS", *problem.bounds[name]] if other else one_side
    objectives = {problem.objective: "MAXIMIZE" if problem.maximize else "MINIMIZE"}
    return gest.VOCS(
        variables=variables, objectives=objectives, constraints=constraints, constants=constants
    )

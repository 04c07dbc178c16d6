"""The arguments of `Study`, checked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from botorch_safeslope.checks import as_number, as_positive, suggestion
from botorch_safeslope.errors import JournalError, TooLargeError
from botorch_safeslope.journal.facts import HUGE, storable
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.simulation.fingerprint import fingerprint
from botorch_safeslope.simulation.learner import Learner
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point, Space, by_name, describe_point, require_known
from botorch_safeslope.space.rule import Rule

MAX_INPUTS = 100
MAX_OUTPUTS = 100
MAX_STARTS = 200
_COLUMNS = ("trial", "outcome", "note")


def checked_problem(
    space: Space,
    *,
    minimize: Any,
    maximize: Any,
    upper: Any,
    lower: Any,
    start: Any,
    noise: Any,
    units: Any,
    drift: Any,
    tolerance: Any,
    unmeasured: Any,
    recorded: Any,
) -> Problem:
    """Check all but the simulator and the journal."""
    objective = maximize if minimize is None else minimize
    if (minimize is None) == (maximize is None) or not isinstance(objective, str):
        raise ValueError("Name one output to improve, as minimize='cost' or maximize='yield'.")
    upper = _table(upper, "upper")
    lower = _table(lower, "lower")
    noise = _table(noise, "noise")
    units = _table(units, "units")
    names = list(dict.fromkeys([objective, *upper, *lower]))
    unmeasured = _names(unmeasured, "unmeasured")
    recorded = _names(recorded, "recorded")
    _require_usable_names(space, [*names, *recorded])
    bounds = {name: Bound.checked(lower.get(name), upper.get(name), name) for name in names}
    if not any(bound.sides for bound in bounds.values()):
        raise ValueError(
            "Nothing defines safe. Give a limit, such as upper={'overshoot': 1.0}; the objective "
            "may have one too."
        )
    require_known(noise, bounds, "noise")
    require_known(dict.fromkeys(unmeasured), bounds, "unmeasured")
    if not all(isinstance(unit, str) for unit in units.values()):
        raise TypeError(f"units must map names to text, got {units!r:.80}.")
    return Problem(
        space,
        maximize is not None,
        bounds,
        _checked_starts(space, start),
        {name: as_positive(sd, f"noise[{name!r}]", or_zero=True) for name, sd in noise.items()},
        units,
        None if drift is None else as_positive(drift, "drift"),
        None if tolerance is None else as_positive(tolerance, "tolerance"),
        unmeasured,
        recorded,
    )


def with_simulator(problem: Problem, simulator: Any) -> tuple[Problem, dict[str, Any] | None]:
    """Check that a simulator suits the problem. Return that, and the simulator's description."""
    inputs = list(problem.space.inputs)
    if not problem.measured and not isinstance(simulator, Learner):
        raise ValueError("unmeasured names every output, so a trial would give nothing.")
    if isinstance(simulator, Simulator):
        simulator.require_signature(inputs, load=False)
        return problem, simulator.describe()
    if not isinstance(simulator, Learner | None):
        raise TypeError(f"Wrap the simulator, as Simulator(function); got {simulator!r:.80}.")
    offered = () if simulator is None else simulator._outputs
    for name in problem.unmeasured:
        if name not in offered:
            raise ValueError(f"{name} is unmeasured, so it needs a simulator that gives it.")
    if simulator is None:
        return problem, None
    simulator._require_parameters(inputs)
    if not problem.bounds.keys() & offered:
        raise ValueError(f"The learner gives {', '.join(offered)}. Use those names for outputs.")
    unmeasured = sorted({*problem.unmeasured, *(problem.bounds.keys() & simulator._unmeasured)})
    described = {k: fingerprint(v) if callable(v) else v for k, v in simulator._describe().items()}
    return replace(problem, unmeasured=unmeasured), described


def checked_readings(problem: Problem, readings: Any) -> dict[str, float]:
    """Return the readings that are there. A bare number will do for a single output."""
    if len(problem.measured) == 1 and not hasattr(readings, "keys"):
        readings = {problem.measured[0]: readings}
    given = by_name(readings, "The readings")
    known = problem.outputs
    unknown = [name for name in given if name not in known]
    if unknown:
        name = unknown[0]
        raise ValueError(
            f"A reading has the unknown name {name!r}. {suggestion(name, known)} To keep a further "
            "output without modelling it, list it in `recorded`."
        )
    values = {}
    for name, value in given.items():
        if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
            continue
        if isinstance(value, Decimal | Fraction) or type(value) is int:
            value = float(Decimal(value) if isinstance(value, int) else value)  # Of any size.
        number = as_number(value, name, finite=False)
        if not math.isnan(number):
            values[name] = storable(number)
    # What is only recorded cannot say that a trial blew up.
    return {n: value for n, value in values.items() if n in problem.bounds or abs(value) < HUGE}


def require_allowed_starts(problem: Problem, rule: Rule) -> None:
    """Raise if a start breaks the rule."""
    for start in problem.starts:
        if start.keys() == problem.space.inputs.keys() and not rule.allows(start):
            raise ValueError(f"start {describe_point(start)} breaks the rule `allowed`.")


def require_same_names(journal: Journal, problem: Problem) -> None:
    """Raise unless the journal's trials are trials of these parameters."""
    if journal.record is None:
        return
    before = journal.record.problem.space
    now = problem.space
    advice = (
        "Use the same names, or choose another journal and give it the old trials as a table, "
        "which `safeslope export` writes."
    )
    for name in before.inputs:
        if name not in now.inputs:
            raise JournalError(
                f"{journal.path} has the parameter {name!r}, and this study has not. "
                f"{suggestion(name, now.inputs)} {advice}"
            )
    kinds = dict(zip(before.inputs, before.is_choice, strict=True))
    for name, is_choice in zip(now.inputs, now.is_choice, strict=True):
        if kinds.get(name) != is_choice:
            fault = f"has {name!r} as another kind" if name in kinds else f"lacks {name!r}"
            raise JournalError(f"{journal.path} {fault}. {advice}")


def require_free_columns(problem: Problem, journal: Journal | None) -> None:
    """Raise if a name is that of a fixed column of the history, unless the journal has it."""
    stored: set[str] = set()
    if journal is not None and journal.record is not None:
        before = journal.record.problem
        stored = {*before.space.inputs, *before.outputs}
    for name in (*problem.space.inputs, *problem.outputs):
        if name in _COLUMNS and name not in stored:
            raise _taken(name)


def _taken(name: str) -> ValueError:
    return ValueError(
        f"The name {name!r} is taken. Parameters and outputs are columns of the history, so their "
        f"names must differ from each other and from {', '.join(_COLUMNS)}. To limit a parameter, "
        "narrow its range."
    )


def _table(given: Any, what: str) -> dict[str, Any]:
    return by_name({} if given is None else given, what)


def _names(given: Any, what: str) -> list[str]:
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if not isinstance(given, list | tuple | set) or not all(isinstance(n, str) for n in given):
        raise TypeError(f"{what} must be a list of names, got {given!r:.80}.")
    return sorted(set(given))


def _require_usable_names(space: Space, outputs: Sequence[Any]) -> None:
    if not all(isinstance(name, str) and name for name in outputs):
        raise TypeError(f"The names of outputs must be non-empty strings, got {outputs!r:.80}.")
    for count, most, what in (
        (len(space.inputs), MAX_INPUTS, "parameters and contexts"),
        (len(outputs), MAX_OUTPUTS, "outputs"),
    ):
        if count > most:
            raise TooLargeError(f"A study takes at most {most} {what}, got {count:,}.")
    names = [*space.inputs, *outputs]
    for name in names:
        if names.count(name) > 1:
            raise _taken(name)


def _checked_starts(space: Space, given: Any) -> list[Point]:
    if hasattr(given, "to_dict") and getattr(given, "ndim", 1) == 2:
        given = given.to_dict("records")
    listed = [given] if isinstance(given, Mapping) or not isinstance(given, Sequence) else given
    if not 0 < len(listed) <= MAX_STARTS:
        raise ValueError(f"start must hold 1 to {MAX_STARTS} safe points, got {len(listed):,}.")
    starts: list[Point] = []
    for one in listed:
        start = space.read(one, "start", needs_context=False)
        space.require_inside(start, "start")
        if start not in starts:
            starts.append(start)
    return starts

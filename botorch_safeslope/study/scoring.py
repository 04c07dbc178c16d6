"""Decides which of a log's readings a trial records. A learner says what the log shows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from botorch_safeslope.errors import JournalError
from botorch_safeslope.journal.facts import Trial, logs_of, storable
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.simulation.learner import Learner, Logged, Reading, RefusedLogError
from botorch_safeslope.space.named import describe_point


def with_log(
    problem: Problem, learner: Learner, trial: Trial, given: Any, earlier: Sequence[Trial]
) -> tuple[Trial, list[str]]:
    """Return the trial with a user's log and its readings, and the warnings for the user.

    Raises:
        RefusedLogError: If the log does not fit, or a told reading hides a limit that it broke.
    """
    logged = logs_of(earlier)
    log = learner._read(trial.x, given)
    readings = learner._readings(trial.x, log, logged)
    told = dict(trial.values or {})
    if hidden := _hidden_breaches(problem, readings, told):
        raise RefusedLogError(
            f"The told {' and '.join(hidden)} would hide a limit that the log breaks. Leave that "
            "reading out or, if the log is wrong, tell the readings without it.",
            shown=hidden,
        )
    wanted = {name: readings[name] for name in problem.measured if name in readings}
    wanted = {name: reading for name, reading in wanted.items() if name not in told}
    values = _recorded(problem, wanted)
    trial = replace(trial, values=values | told, log=log, told=tuple(told))
    lacking = {name: reading for name, reading in wanted.items() if name not in values}
    return trial, _gap_warnings(problem, len(earlier) + 1, trial, lacking)


def rescored(
    problem: Problem, learner: Learner, trials: Sequence[Trial]
) -> tuple[dict[int, Trial], list[str]]:
    """Score the stale logs again. Return the trials that change, by row, and the warnings."""
    changed = {}
    warnings = []
    for row, old in enumerate(trials):
        if not old.is_stale or not logs_of([old]):
            continue
        values, remarks = _new_values(problem, learner, row + 1, old, logs_of(trials[:row]))
        warnings += remarks
        if values == old.values:
            continue
        new = replace(old, values=values)
        if old.verdict is not None:
            new = replace(new, verdict=replace(old.verdict, unsafe=problem.went_wrong(new)))
        changed[row] = new
        subject = f"Trial {row + 1} at {describe_point(old.x)} was scored again"
        if problem.bans(new) and not problem.bans(old):
            warnings.append(f"{subject}, and is unsafe. The point is never asked again.")
        if problem.went_wrong(old) and not problem.went_wrong(new):
            warnings.append(
                f"{subject}, and no longer breaks a limit. Its ban is lifted, so the point may be "
                "asked again. To keep it ruled out, tell a failure there."
            )
    return changed, warnings


def breaches(problem: Problem, shown: Mapping[str, float]) -> dict[str, float]:
    """Return those of a trial's least values that lie above their upper limits."""
    return {
        name: storable(value)
        for name, value in shown.items()
        if value > problem.bounds.get(name, Bound()).upper
    }


def _new_values(
    problem: Problem, learner: Learner, number: int, trial: Trial, earlier: Logged
) -> tuple[dict[str, float], list[str]]:
    """Return a trial's readings under the present reference test and settings, and warnings."""
    assert trial.log is not None
    stored = dict(trial.values or {})
    told = {name: stored[name] for name in trial.told or () if name in stored}
    try:
        readings = learner._readings(trial.x, trial.log, earlier)
    except JournalError:
        raise
    except ValueError as error:
        # The study must still open, or the trial could not even be undone.
        unknown = Reading(-math.inf, math.inf, why=f"it cannot be scored again ({error})")
        readings = dict.fromkeys(learner._outputs, unknown)
    names = [name for name in (*problem.measured, *stored) if name not in told]
    wanted = {name: readings[name] for name in names if name in readings}
    values = stored | _recorded(problem, wanted)
    for name in wanted.keys() & stored.keys():
        bound = problem.bounds.get(name, Bound())
        if trial.told is None:  # Any of them may be the user's.
            values[name] = max(stored[name], values[name])
        elif _value(wanted[name], bound) is None and bound.margin(stored[name]) >= 0:
            del values[name]  # One that broke its limit stays, since nothing shows it wrong.
    lacking = {name: wanted[name] for name in stored if name not in values}
    warnings = _gap_warnings(problem, number, replace(trial, values=values), lacking)
    if hidden := _hidden_breaches(problem, readings, told):
        warnings.append(
            f"The log of trial {number} shows {problem.breach_text(hidden)}, but the reading that "
            "was told with it stands. If the log is right, undo that trial and tell the log alone."
        )
    return values, warnings


def _recorded(problem: Problem, readings: Mapping[str, Reading]) -> dict[str, float]:
    values = {}
    for name, reading in readings.items():
        value = _value(reading, problem.bounds.get(name, Bound()))
        if value is not None:
            values[name] = storable(value)
    return values


def _value(reading: Reading, bound: Bound) -> float | None:
    """Return what to record; `None` if the log cannot say on which side of a limit it lies."""
    if reading.reached > bound.upper:
        return max(reading.reached, reading.value)
    if reading.value > bound.upper:
        return reading.value
    if math.isnan(reading.value) or not math.isfinite(reading.most):
        return None
    if reading.most > bound.upper or reading.value < bound.lower <= reading.most:
        return None
    return reading.value


def _hidden_breaches(
    problem: Problem, readings: Mapping[str, Reading], told: Mapping[str, float]
) -> dict[str, float]:
    """Return what a log shows past a limit, where the user's own reading is within it."""
    shown = {name: max(it.reached, it.value) for name, it in readings.items() if name in told}
    admitted = breaches(problem, told)
    return {name: it for name, it in breaches(problem, shown).items() if name not in admitted}


def _gap_warnings(
    problem: Problem, number: int, trial: Trial, lacking: Mapping[str, Reading]
) -> list[str]:
    """Return one warning for all readings that a log does not give, or none."""
    if not lacking:
        return []
    causes = dict.fromkeys(reading.why or "it hides too much" for reading in lacking.values())
    effect = ""
    if problem.outcome(trial) == "unchecked":
        effect = " The trial is unchecked, and does not count as safe."
    return [
        f"The log of trial {number} gives no reading of {' or '.join(lacking)}: "
        f"{'; '.join(causes)}.{effect} Repeat the trial with a log that shows all of it or, if you "
        "know the reading, undo the trial and tell it beside the log."
    ]

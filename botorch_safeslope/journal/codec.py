"""Facts as strict JSON values, and back. Reading checks every type."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.journal.facts import (
    UNKNOWN,
    Assessment,
    Cause,
    Estimate,
    Outlook,
    Status,
    Tolerance,
    Trial,
    Verdict,
)
from botorch_safeslope.journal.stored_log import StoredLog, write_log
from botorch_safeslope.space.named import Point

Json = dict[str, Any]
_Kind = TypeVar("_Kind")


def finite_or_none(values: Iterable[float]) -> list[float | None]:
    """Return numbers as strict JSON can hold them."""
    return [float(value) if math.isfinite(value) else None for value in values]


def expect(value: Any, kind: type[_Kind]) -> _Kind:
    """Return `value` if it is of this type."""
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} is no {kind.__name__}")
    return value


def read_number(value: Any) -> float:
    """Return a finite float."""
    if isinstance(value, bool) or not math.isfinite(value):
        raise ValueError(f"{value!r:.40} is no finite number")
    return float(value)


def write_numbers(values: Array) -> str:
    """Return an array as flat text. Curves are most of a journal, and text is quick to check."""
    return " ".join(f"{value:.6g}" for value in values.ravel().tolist())


def read_numbers(text: str) -> Array:
    """Read what `write_numbers` returns."""
    return np.array(text.split(), dtype=float)


def read_estimate(stored: Any) -> Estimate:
    """Read `[mean, lower, upper]`, where `null` is unknown."""
    return Estimate(*_filled(stored, UNKNOWN))


def read_point(stored: Any) -> Point:
    """Read values by name."""
    for value in stored.values():
        if not isinstance(value, str | bool):
            read_number(value)
    return dict(stored)


def read_values(stored: Any) -> dict[str, float]:
    """Read finite numbers by name."""
    return {name: read_number(value) for name, value in stored.items()}


# Journals of release 0.2.0 hold only these sentences, and no `cause` or `unfinished`.
_OLD_CAUSES = (
    ("The simulator finds this start unsafe", Cause.DOUBTFUL_START),
    ("Your rule `allowed` excludes it.", Cause.FORBIDDEN),
)
_OLD_UNFINISHED = "The next trial cannot be chosen yet."


def write_assessment(assessment: Assessment | None) -> Json | None:
    if assessment is None:
        return None
    margins = assessment.margins
    return {
        "x": assessment.parameters,
        "outputs": [[name, *finite_or_none(value)] for name, value in assessment.outputs.items()],
        "margins": dict(zip(margins, finite_or_none(margins.values()), strict=True)),
        "certified": bool(assessment.certified),
        "trusted": bool(assessment.trusted),
        "reason": assessment.reason,
        "cause": str(assessment._cause),
        "simulated": dict(assessment.simulated),
        "tolerances": {name: finite_or_none(row) for name, row in assessment.tolerances.items()},
    }


def read_assessment(stored: Any) -> Assessment | None:
    if stored is None:
        return None
    margins = stored["margins"]
    tolerances = stored["tolerances"]
    margin_values = _filled(margins.values(), [-math.inf] * len(margins))
    return Assessment(
        parameters=read_point(stored["x"]),
        outputs={expect(name, str): read_estimate(row) for name, *row in stored["outputs"]},
        margins=dict(zip(margins, margin_values, strict=True)),
        certified=expect(stored["certified"], bool),
        trusted=expect(stored["trusted"], bool),
        reason=expect(stored["reason"], str),
        tolerances={name: _read_tolerance(row) for name, row in tolerances.items()},
        simulated=read_values(stored.get("simulated", {})),
        _cause=Cause(stored["cause"]) if "cause" in stored else _cause_in_words(stored["reason"]),
    )


def _read_tolerance(stored: Any) -> Tolerance:
    return Tolerance(*_filled(stored, Tolerance()))


def _cause_in_words(reason: str) -> Cause:
    return next((cause for words, cause in _OLD_CAUSES if reason.startswith(words)), Cause.OTHER)


def write_verdict(verdict: Verdict) -> Json:
    """Leave out what has its default, as nearly all has."""
    fields = {**asdict(verdict), "contradicted": list(verdict.contradicted)}
    return {name: value for name, value in fields.items() if value}


def read_verdict(stored: Any) -> Verdict:
    flags = ("unsafe", "stand_in", "doubted", "drift", "provisional")
    return Verdict(
        **{flag: expect(stored.get(flag, False), bool) for flag in flags},
        alarm=expect(stored.get("alarm", ""), str),
        contradicted=tuple(expect(name, str) for name in stored.get("contradicted", ())),
        surprises={name: read_number(z) for name, z in stored.get("surprises", {}).items()},
    )


def write_trial(trial: Trial) -> Json:
    """What was expected is left out: the ask holds it, or the verdict's line."""
    stored: Json = {"x": trial.x, "values": trial.values}
    stored |= {"source": trial.source, "time": trial.time}
    if trial.note:
        stored["note"] = trial.note
    if trial.log is not None:
        stored["log"] = write_log(trial.log)
    if trial.told is not None:
        stored["told"] = list(trial.told)
    if trial.verdict is not None:
        stored["verdict"] = write_verdict(trial.verdict)
    return stored


def read_trial(stored: Any) -> Trial:
    values = stored["values"]
    if stored["source"] not in ("asked", "told", "imported"):
        raise ValueError(f"{stored['source']!r:.40} is no source")
    return Trial(
        read_point(stored["x"]),
        None if values is None else read_values(values),
        expect(stored.get("note", ""), str),
        stored["source"],
        expect(stored["time"], str),
        verdict=read_verdict(stored["verdict"]) if "verdict" in stored else None,
        log=StoredLog(expect(stored["log"], dict)) if "log" in stored else None,
        told=tuple(expect(name, str) for name in stored["told"]) if "told" in stored else None,
        is_source_guessed=expect(stored.get("is_source_guessed", False), bool),
    )


def write_score(row: int, trial: Trial) -> Json:
    """Return what changes when a trial's log is scored again."""
    stored: Json = {"trial": row + 1, "values": trial.values}
    if trial.verdict is not None:
        stored["verdict"] = write_verdict(trial.verdict)
    return stored


def with_score(trial: Trial, stored: Any) -> Trial:
    """Return a trial with the readings and the verdict that `write_score` stored."""
    verdict = read_verdict(stored["verdict"]) if "verdict" in stored else trial.verdict
    return replace(trial, values=read_values(stored["values"]), verdict=verdict)


def write_outlook(outlook: Outlook) -> Json:
    points = {name: write_assessment(getattr(outlook, name)) for name in ("best", "start", "next")}
    words = {"status": str(outlook.status), "reason": outlook.reason}
    return {**words, **points, "details": outlook.details, "unfinished": outlook.unfinished}


def read_outlook(stored: Any) -> Outlook:
    best, start, ask = (read_assessment(stored[name]) for name in ("best", "start", "next"))
    reason = expect(stored["reason"], str)
    details = expect(stored["details"], dict)
    unfinished = expect(stored.get("unfinished", _OLD_UNFINISHED in reason), bool)
    status = Status(stored["status"])
    return Outlook(
        status, reason, best=best, start=start, next=ask, details=details, unfinished=unfinished
    )


def _filled(stored: Any, defaults: Iterable[float]) -> list[float]:
    """Return numbers, with each `null` replaced by its default."""
    numbers = []
    for value, default in zip(stored, defaults, strict=True):
        # A long journal has tens of thousands of these, so a plain finite float passes at once.
        if type(value) is float and math.isfinite(value):
            numbers.append(value)
        elif value is None:
            numbers.append(default)
        else:
            numbers.append(read_number(value))
    return numbers

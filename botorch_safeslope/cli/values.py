"""Read the `name=value` words of a command, and point out likely typing errors."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from botorch_safeslope.checks import suggestion
from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Tolerance, Trial
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import Choice, exact
from botorch_safeslope.tables.numbers import is_missing, parse_number
from botorch_safeslope.tables.text import match
from botorch_safeslope.tables.units import without_unit

# Wide enough for ordinary prediction errors, but not for a misplaced decimal mark.
_NOISE_SDS = 4.0
_SPANS = 3.0
_RELATIVE_CHANGE = 0.7


def read_values(words: Sequence[str], problem: Problem) -> dict[str, Any]:
    """Return inputs and readings by name. A missing reading is `None`."""
    known = [*problem.space.inputs, *problem.outputs]
    values = {}
    for word in _pairs(words):
        typed, equals, text = word.partition("=")
        if not equals:
            raise ValueError(f"{word!r} has no name. Write it as in {problem.objective}=12.5.")
        name = match(typed.strip(), known)
        if name is None:
            raise ValueError(
                f"The study has no {typed!r}. {suggestion(typed, known)} To keep a further "
                "reading, list it in `recorded` in the study file."
            )
        if name in values:
            raise ValueError(f"{name} is given twice. Keep one.")
        values[name] = _value(name, text.strip(), problem)
    return values


def read_context(words: Sequence[str], problem: Problem) -> Point | None:
    """Return a value for every context, or `None` if the study has none."""
    values = read_values(words, problem)
    names = problem.space.context
    for name in values:
        if name not in names:
            others = f"Its contexts are {', '.join(names)}." if names else "It has none."
            raise ValueError(f"{name} is not a context of this study. {others}")
    for name in names:
        if name not in values:
            raise ValueError(f"The context {name} is missing. Add its value, as {name}=VALUE.")
    return values or None


def likely_typos(
    problem: Problem, trial: Trial, expected: Assessment | None, earlier: Sequence[Trial]
) -> list[str]:
    """Return a sentence for each reading far from its prediction, or else from all before it."""
    sentences = []
    usable = [old.values for old in earlier if old.values and not old.blew_up]
    for name, value in (trial.values or {}).items():
        if name in problem.recorded:
            continue
        mean, low, high = expected.outputs.get(name, UNKNOWN) if expected else UNKNOWN
        before = [values[name] for values in usable if name in values]
        if expected and math.isfinite(high - low):
            noise = expected.tolerances.get(name, Tolerance()).noise
            slack = (high - low) / 2 + _NOISE_SDS * noise
            usual = f"the expected {mean:.4g}"
        elif before:
            low = min(before)
            high = max(before)
            limits = [abs(level) for _, level in problem.bounds[name].sides]
            slack = max(_SPANS * (high - low), _RELATIVE_CHANGE * max(-low, high), *limits)
            usual = f"all earlier readings, the last of which was {exact(before[-1])}"
        else:
            continue
        if not low - slack <= value <= high + slack:
            sentences.append(f"{name} = {exact(value)} is far from {usual}.")
    return sentences


def _pairs(words: Sequence[str]) -> list[str]:
    """Join what the shell split at the spaces of `iae = 12`."""
    pairs: list[str] = []
    for word in words:
        if pairs and (word.startswith("=") or (pairs[-1].endswith("=") and "=" not in word)):
            pairs[-1] += word
        else:
            pairs.append(word)
    return pairs


def _value(name: str, text: str, problem: Problem) -> Any:
    kind = problem.space.inputs.get(name)
    if isinstance(kind, Choice):
        options = {str(option): option for option in kind.options}
        return kind.read(options.get(match(text, options) or text, text), name)
    if kind is None and is_missing(text):
        return None
    if kind is None and re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE):
        return float(text)
    try:
        number = parse_number(without_unit(text.rstrip(",;"), problem.units.get(name, "")))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return number if kind is None else kind.read(number, name)

"""What a journal says of the study that wrote it, and what it cannot say."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal import journal_v1
from botorch_safeslope.journal.codec import Json
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.parameters import Parameter, Range

# The arguments of `Study` that are code. A journal holds only their fingerprints.
_CODE = {"simulator": "a simulator or a learner", "allowed": "a rule `allowed`"}


def study_settings(stored: Json) -> Json:
    """Return a journal's settings as a `Study` writes them."""
    if not journal_v1.is_of_tuner(stored):
        return stored
    return journal_v1.study_settings(stored) | {"risk": Policy().risk, "seed": 0}


def lacking_code(settings: Json) -> dict[str, str]:
    """Return the arguments that a study's settings cannot hold, each with its name in words."""
    return {name: words for name, words in _CODE.items() if settings.get(name)}


def refusal_to_go_on(settings: Json, path: Path) -> str:
    """Return why these settings alone cannot go on and what would, or nothing if they can."""
    lacking = lacking_code(settings)
    if not lacking:
        return ""
    arguments = _arguments(settings)
    arguments |= {name: name for name in lacking}
    arguments["journal"] = repr(str(path))
    parameters = arguments.pop("parameters")
    keywords = ", ".join(f"{name}={source}" for name, source in arguments.items())
    return (
        f"The search in {path.name} had {' and '.join(lacking.values())}, which a "
        "journal cannot hold, so by itself it can only be read. To go on, use its study file if "
        f"it has one, or else give your own {' and '.join(lacking)} to "
        f"Study({parameters}, {keywords})"
    )


def _arguments(settings: Json) -> dict[str, str]:
    """Return the Python source of each argument of `Study` that differs from its default."""
    problem = Problem.read(settings)
    source = {"parameters": _inputs(problem.space.parameters)}
    source["maximize" if problem.maximize else "minimize"] = repr(problem.objective)
    if problem.space.context:
        source["context"] = _inputs(problem.space.context)
    outputs = settings["outputs"]
    values = {
        "upper": {name: upper for name, _, upper in outputs if upper is not None},
        "lower": {name: lower for name, lower, _ in outputs if lower is not None},
        "start": problem.starts[0] if len(problem.starts) == 1 else problem.starts,
        "noise": problem.noise,
        "units": problem.units,
        "risk": None if settings["risk"] == Policy().risk else settings["risk"],
        "seed": settings["seed"],
        "drift": problem.drift,
        "tolerance": problem.tolerance,
        "unmeasured": problem.unmeasured,
        "recorded": problem.recorded,
    }
    return source | {name: repr(value) for name, value in values.items() if value}


def _inputs(kinds: Mapping[str, Parameter]) -> str:
    return "{" + ", ".join(f"{name!r}: {_input(kind)}" for name, kind in kinds.items()) + "}"


def _input(kind: Parameter) -> str:
    if not isinstance(kind, Range):
        return repr(list(kind.options))
    options = {"log": kind.log, "step": kind.step, "max_step": kind.max_step}
    given = "".join(f", {name}={value!r}" for name, value in options.items() if value)
    return f"Range({kind.low!r}, {kind.high!r}{given})"

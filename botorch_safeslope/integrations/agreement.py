"""A host must describe the same problem as the study that chooses for it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.parameters import Parameter, Range


def is_whole(kind: Range) -> bool:
    """Say whether a range is asked in ints."""
    return isinstance(kind.low, int) and isinstance(kind.step, int)


def domain(kind: Parameter) -> tuple[float, float] | set[Any]:
    """Return `(low, high)`, or the set of options. Steps and log scales are the study's affair."""
    return (kind.low, kind.high) if isinstance(kind, Range) else set(kind.options)


def limits(problem: Problem) -> list[tuple[str, float, float]]:
    """Return `(output, sign, bound)` for each limit; the sign is 1 for an upper one, else -1."""
    return [(name, *side) for name in problem.checked for side in problem.bounds[name].sides]


def require_agreement(
    host: str,
    problem: Problem,
    domains: Mapping[str, object],
    objectives: Mapping[str, float],
    constraints: Iterable[tuple[str, float, float]],
) -> None:
    """Raise unless the host has the study's inputs, objective and limits.

    Args:
        domains: By input, as `domain` gives it, or words for what the study has no like of.
        objectives: By output, 1 to minimise it and -1 to maximise it.
        constraints: As `limits` gives them. One on the objective may be left out, as Ax must.
    """
    ours = {name: domain(kind) for name, kind in problem.space.inputs.items()}
    faults = [
        f"{name} is {domains.get(name, 'absent')!s:.200} in {host}, and "
        f"{ours.get(name, 'absent')!s:.200} in the study"
        for name in {**ours, **domains}
        if domains.get(name) != ours.get(name)
    ]
    if objectives != {problem.objective: problem.sign}:
        goal = "maximize" if problem.maximize else "minimize"
        faults.append(f"the one objective must be to {goal} {problem.objective}")
    theirs = list(constraints)
    wanted = limits(problem)
    faults += [f"the study has no limit {limit_text(*it)}" for it in theirs if it not in wanted]
    faults += [
        f"{host} lacks the constraint {limit_text(*it)}"
        for it in wanted
        if it not in theirs and it[0] != problem.objective
    ]
    if faults:
        raise ValueError(
            f"The study and {host} describe different problems: {'; '.join(faults)}. "
            "Make them agree."
        )


def limit_text(name: str, sign: float, bound: float) -> str:
    """Return a limit with all its digits, such as "overshoot <= 1.0"."""
    return f"{name} {'<=' if sign > 0 else '>='} {bound!r}"

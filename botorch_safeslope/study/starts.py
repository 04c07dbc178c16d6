"""A start is safe on the user's word. This is what happens when the simulator disagrees."""

from __future__ import annotations

from collections.abc import Sequence

from botorch_safeslope.errors import NoSafePointError, warn
from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Cause
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.named import describe_point


def warn_of_doubtful_start(ask: Assessment) -> None:
    """Warn if an ask is a start that the simulator finds unsafe."""
    if ask._cause is Cause.DOUBTFUL_START:
        x = describe_point(ask.parameters)
        warn(f"{ask.reason} Make sure that {x} is safe before you run it.")


def refusal_to_run(start: Assessment) -> NoSafePointError:
    """Return the error of a loop, in which nobody could act on that warning."""
    return NoSafePointError(
        f"{start.reason} So {describe_point(start.parameters)} was not run. Give another start, "
        "or correct the simulator or the limit. If you know that it is safe, measure it yourself, "
        "tell its readings, and run again."
    )


def unmeasured_breach(problem: Problem, best: Assessment | None, asks: Sequence[Assessment]) -> str:
    """Return why the search is stuck at a start that breaks a limit by its members alone.

    It is empty if the start does not, or if one of the next `asks` leads away from it.
    """
    if best is None or best.certified or not problem.is_start(best.parameters):
        return ""
    if not asks or any(ask.certified for ask in asks):
        return ""
    for name in problem.unmeasured:
        mean = best.outputs.get(name, UNKNOWN).mean
        for sign, level in problem.bounds[name].sides:
            if sign * (mean - level) > 0:
                return (
                    f"The start {describe_point(best.parameters)} breaks the limit "
                    f"{problem.limit_text(name, sign)}: the simulations put {name} at "
                    f"{problem.amount(name, mean)} there, and no point within reach can be "
                    "certified. Give a start with more margin, or relax that limit if the rig "
                    "allows it."
                )
    return ""

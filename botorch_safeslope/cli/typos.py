"""Point out a typed reading that is likely a typing error, also where it raises no alarm."""

from __future__ import annotations

import math
from collections.abc import Sequence

from botorch_safeslope.space.parameters import exact
from botorch_safeslope.study.facts import UNKNOWN, Assessment, Tolerance, Trial
from botorch_safeslope.study.problem import Problem

# Wide enough for ordinary prediction errors, but not for a misplaced decimal mark.
_NOISE_SDS = 4.0
_SPANS = 3.0
_RELATIVE_CHANGE = 0.7


def likely_typos(
    problem: Problem, trial: Trial, expected: Assessment | None, earlier: Sequence[Trial]
) -> list[str]:
    """Return a sentence for each reading far from its prediction, or else from all before it."""
    sentences, usable = [], [old.values for old in earlier if old.values and not old.blew_up]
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
            low, high = min(before), max(before)
            limits = [abs(level) for _, level in problem.bounds[name].sides]
            slack = max(_SPANS * (high - low), _RELATIVE_CHANGE * max(-low, high), *limits)
            usual = f"all earlier readings, the last of which was {exact(before[-1])}"
        else:
            continue
        if not low - slack <= value <= high + slack:
            sentences.append(f"{name} = {exact(value)} is far from {usual}.")
    return sentences

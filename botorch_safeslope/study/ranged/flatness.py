"""Finds a parameter that has shown no effect, though much of its range has not been tried.

A derivative gain on a logarithmic range is the usual case: it does nothing until it is large.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.context_view import ContextView


def unexplored_flat(view: ContextView, policy: Policy) -> str:
    """Return that obstacle in whole sentences, or nothing if there is none."""
    space, known = view.space, view.known.forecast
    low, high = known.positions.min(axis=0), known.positions.max(axis=0)
    # The model's mean falls back on its prior beside the trials, so fit a parabola on each axis.
    centred = known.positions - known.positions.mean(axis=0)
    terms = np.stack([centred, centred**2])
    design = np.column_stack([*terms, np.ones(len(centred))])
    weights = np.linalg.lstsq(design, known.cost, rcond=None)[0][:-1].reshape(2, 1, -1)
    effects = np.ptp((terms * weights).sum(axis=0), axis=0)
    is_open = space.is_free & (np.maximum(low, 1 - high) > policy.untried_share)
    flat = np.flatnonzero(is_open & (effects < policy.flat_share * np.ptp(known.cost)))
    if not len(flat):
        return ""
    name = list(space.inputs)[flat[effects[flat].argmin()]]
    first, last = (point[name] for point in space.points(np.array([low, high])))
    return (
        f"{name} has shown little effect from {first} to {last}, and the search cannot tell "
        "whether the rest of its range is better. If it is not, use the recommended settings. "
        "Otherwise give a start there, or a simulator."
    )

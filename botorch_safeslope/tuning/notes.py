"""Predictions from a search, for the user now and for tables and plots later."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from botorch_safeslope.tuning.exclusions import Index
from botorch_safeslope.tuning.journal import finite_or_none
from botorch_safeslope.tuning.plan import Plan, best_point
from botorch_safeslope.tuning.problem import COST
from botorch_safeslope.tuning.results import Estimate, Prediction
from botorch_safeslope.tuning.safe_map import encode_safe_map
from botorch_safeslope.tuning.search import Search
from botorch_safeslope.tuning.settings import simulator_digests


def predict(search: Search, index: Index) -> Prediction:
    """Return what the search expects at a point."""
    point = search.point(index)
    sides: dict[str, dict[float, Estimate]] = {}
    margins: dict[str, float] = {}
    for monitor in search.monitors:
        sign, estimate = monitor.side.sign, monitor.estimate(point, search.multiplier)
        sides.setdefault(monitor.name, {})[sign] = estimate
        if monitor.guards:
            margin = monitor.side.limit - sign * (estimate.upper if sign > 0 else estimate.lower)
            margins[monitor.name] = min(margin, margins.get(monitor.name, np.inf))
    estimates = {name: _merged(both) for name, both in sides.items()}
    cost = estimates.pop(COST)
    return Prediction(
        x=torch.from_numpy(point),
        parameters=dict(zip(search.grid.names, point.tolist(), strict=True)),
        cost=cost.mean,
        interval=(cost.lower, cost.upper),
        limits=estimates,
        margins=margins,
        certified=search.is_certified(index),
    )


def notes_before(search: Search, index: Index, *, for_journal: bool) -> dict[str, Any]:
    """Return what was expected of a trial."""
    prediction = predict(search, index)
    estimates = {COST: (prediction.cost, *prediction.interval), **prediction.limits}
    notes: dict[str, Any] = {
        "seed": index in search.seeds and index not in search.measured,
        "certified": prediction.certified,
        "predicted": {name: finite_or_none(values) for name, values in estimates.items()},
    }
    if for_journal:
        notes["simulators"] = simulator_digests(search.problem, search.point(index)[None])
    return notes


def notes_after(search: Search, plan: Plan, *, for_journal: bool) -> dict[str, Any]:
    """Return where a trial left the search."""
    keys = search.safe_keys()
    notes: dict[str, Any] = {"status": str(plan.status), "reason": plan.reason, "safe": len(keys)}
    if (best := best_point(search)) is not None:
        point = search.point(best)
        cost = search.monitors[0].estimate(point, search.multiplier)
        notes["best"] = {"x": point.tolist(), COST: finite_or_none(cost)}
    if for_journal:
        notes["safe_map"] = encode_safe_map(search.grid, search.grid.lattice.indices(keys))
    return notes


def _merged(sides: dict[float, Estimate]) -> Estimate:
    """Each side of a limit has its own model, and speaks for its own end of the interval."""
    if len(sides) == 1:
        return next(iter(sides.values()))
    low, high = sides[-1.0], sides[1.0]
    lower, upper = sorted([low.lower, high.upper])
    return Estimate(min(max((low.mean + high.mean) / 2, lower), upper), lower, upper)

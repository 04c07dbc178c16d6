"""Tells a log of every few samples from one of every sample, for a design that has no `dt`.

Some plant explains either. But a row that spans several samples moves the state several times as
far as the design expects, in all of its entries at once.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.feedback.log import Run
from botorch_safeslope.control.lqr import Stack

_STRIDES = (2, 3, 5, 10)
_MOST_ROWS = 200
_LEAST_SD = 0.05  # Of any entry, as a share of the largest in its row.
# The odds for a stride from which a log is refused: if its time counts in that stride, and if not.
_ODDS_IF_COUNTED = 0.5
_ODDS = 30.0


def samples_in_row(design: Stack, error: float, run: Run, interval: float | None) -> int:
    """Return how many samples a row seems to span. `interval` is the log's, if it has times."""
    if design.dt is not None or interval == 1:
        return 1
    odds = dict.fromkeys(_STRIDES, _ODDS)
    if interval is not None and interval.is_integer() and interval <= max(_STRIDES):
        odds[int(interval)] = _ODDS_IF_COUNTED
    rows = np.flatnonzero(run.is_seen[: run.useful_rows - 1])[:_MOST_ROWS]
    rows = rows[~np.isnan(run.rows[rows + 1, : run.K.shape[1]]).any(axis=1)]
    if len(rows) <= run.rows.shape[1]:
        return 1
    costs = {1: _cost(design, error, run, rows, 1)}
    for stride, least in odds.items():
        costs[stride] = _cost(design, error, run, rows, stride) + np.log(least)
    return min(costs, key=lambda stride: costs[stride])


@np.errstate(all="ignore")  # The design's loop may be unstable.
def _cost(design: Stack, error: float, run: Run, rows: Array, stride: int) -> float:
    """Return minus the log probability of the states that follow `rows`, a stride later."""
    states = run.K.shape[1]
    before = run.filled[rows]
    after = run.states[rows + 1]
    both = np.hstack([design.A, design.B])[..., 0]
    change = both - np.eye(*both.shape)
    step = np.eye(both.shape[1]) + np.vstack([change, -run.K @ change])
    expected = np.linalg.matrix_power(step, stride)[:states]
    units = np.abs(before).max(axis=0) + 1e-300
    sizes = np.abs(change) * units
    sds = stride * error * np.hypot(sizes, _LEAST_SD * sizes.max(axis=1, keepdims=True))
    misses = after - before @ expected.T
    left = after - before @ np.linalg.lstsq(before, after)[0]
    noises = np.maximum(left.std(axis=0), 1e-3 * units[:states])
    cost = 0.0
    for miss, sd, noise in zip(misses.T, sds, noises, strict=True):
        effects = before / units * sd / noise
        curvature = effects.T @ effects + np.eye(len(sd))
        pull = effects.T @ miss / noise
        cost += (miss @ miss) / noise**2 - pull @ np.linalg.solve(curvature, pull)
        cost += np.linalg.slogdet(curvature)[1]
    return float(np.nan_to_num(cost / 2, nan=np.inf))

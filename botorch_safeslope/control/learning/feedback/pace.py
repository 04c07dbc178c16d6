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
_CLEAR = 10  # In the sd of the noise.
_LEAST_SD = 0.05  # Of any entry, as a share of the largest in its row.
# The odds for a stride from which a log is refused: if its time counts in that stride, and if not.
_ODDS_IF_COUNTED = 0.1
_ODDS = 30.0


def samples_in_row(design: Stack, error: float, run: Run, interval: float | None) -> int:
    """Return how many samples a row seems to span. `interval` is the log's, if it has times."""
    if design.dt is not None or interval is None or interval == 1:
        return 1
    may_count = interval.is_integer() and interval <= max(_STRIDES)
    rows = _telling_rows(run)
    if len(rows) <= run.rows.shape[1]:
        return int(interval) if may_count else 1
    odds = dict.fromkeys(_STRIDES, _ODDS) if _is_linear(run, rows) else {}
    if may_count:
        odds[int(interval)] = _ODDS_IF_COUNTED
    costs = {1: _cost(design, error, run, rows, 1)}
    for stride, least in odds.items():
        costs[stride] = _cost(design, error, run, rows, stride) + np.log(least)
    return min(costs, key=lambda stride: costs[stride])


def _telling_rows(run: Run) -> Array:
    """Return the rows that stand clear of the noise, and whose next states are logged."""
    rows = np.flatnonzero(run.is_seen[: run.useful_rows - 1])[:_MOST_ROWS]
    is_followed = ~np.isnan(run.rows[rows + 1, : run.K.shape[1]]).any(axis=1)
    is_clear = (np.abs(run.states[rows]) > _CLEAR * run.roughness).any(axis=1)
    return rows[is_followed & is_clear]


def _left_by_any_plant(run: Run, rows: Array) -> Array:
    """Return the `n` sd of what the best linear plant leaves of the next states."""
    before = run.filled[rows]
    after = run.states[rows + 1]
    left = after - before @ np.linalg.lstsq(before, after)[0]
    return np.sqrt((left**2).sum(axis=0) / (len(rows) - before.shape[1]))


def _is_linear(run: Run, rows: Array) -> bool:
    """Say whether a state that dies down follows from the row before, but for noise.

    A late input or a load would also pass for a stride.
    """
    sizes = np.abs(run.states).max(axis=0)
    has_died_down = (np.abs(run.states[-1]) < sizes / 2).all()
    noise = np.median(np.abs(np.diff(run.states[: run.useful_rows], 4, axis=0)), axis=0) / 5.6
    return bool(has_died_down and (_left_by_any_plant(run, rows) <= 3 * noise + 1e-3 * sizes).all())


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
    noises = np.maximum(_left_by_any_plant(run, rows), 1e-3 * units[:states])
    cost = 0.0
    for miss, sd, noise in zip(misses.T, sds, noises, strict=True):
        effects = before / units * sd / noise
        curvature = effects.T @ effects + np.eye(len(sd))
        pull = effects.T @ miss / noise
        cost += (miss @ miss) / noise**2 - pull @ np.linalg.solve(curvature, pull)
        cost += np.linalg.slogdet(curvature)[1]
    return float(np.nan_to_num(cost / 2, nan=np.inf))

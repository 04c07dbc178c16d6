"""Tells a log of every few samples from one of every sample, for a design that has no `dt`.

Some plant explains either. But a row that spans several samples moves the state several times as
far as the design expects, in all of its entries at once.

Notation: `n` states `z`, `k` inputs `u`, and `r` rows that are compared. A *stride* is the number
of samples that one row spans.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.feedback.fit import LEAST_SD
from botorch_safeslope.control.learning.feedback.log import Run
from botorch_safeslope.control.lqr import Stack

_STRIDES = (2, 3, 5, 10)
_MOST_ROWS = 200
_CLEAR = 10  # In the sd of the noise.
_LEAST_NOISE = 1e-3  # As a share of a state's size. No log is taken to be more exact.
_MEDIAN_FOURTH_DIFFERENCE = 5.6  # Of white noise, in its sd: 0.67 sqrt(70).
# The odds for a stride from which a log is refused: if its time counts in that stride, and if not.
_ODDS_IF_TIME_COUNTS = 0.1
_ODDS = 30.0


def samples_in_row(design: Stack, error: float, run: Run, interval: float | None) -> int:
    """Return how many samples a row seems to span. `interval` is the log's, if it has times."""
    if design.dt is not None or interval is None or interval == 1:
        return 1
    time_may_count_samples = interval.is_integer() and interval <= max(_STRIDES)
    rows = _telling_rows(run)
    unknowns = run.rows.shape[1]
    if len(rows) <= unknowns:
        return int(interval) if time_may_count_samples else 1

    needed_odds = {}
    if _is_linear(run, rows):
        needed_odds = dict.fromkeys(_STRIDES, _ODDS)
    if time_may_count_samples:
        needed_odds[int(interval)] = _ODDS_IF_TIME_COUNTS
    costs = {1: _cost(design, error, run, rows, stride=1)}
    for stride, odds in needed_odds.items():
        costs[stride] = _cost(design, error, run, rows, stride) + np.log(odds)
    return min(costs, key=lambda stride: costs[stride])


def _telling_rows(run: Run) -> Array:
    """Return the rows that stand clear of the noise, and whose next states are logged."""
    is_seen = run.is_seen[: run.useful_rows - 1]
    rows = np.flatnonzero(is_seen)[:_MOST_ROWS]
    is_followed = run.has_states[rows + 1]
    is_clear = np.abs(run.states[rows]) > _CLEAR * run.roughness
    return rows[is_followed & is_clear.any(axis=1)]


def _residual_sd(run: Run, rows: Array) -> Array:
    """Return the `n` sd of what the best linear plant leaves of the next states."""
    before = run.filled[rows]
    after = run.states[rows + 1]
    plant = np.linalg.lstsq(before, after)[0]
    residuals = after - before @ plant
    degrees_of_freedom = len(rows) - before.shape[1]
    return np.sqrt((residuals**2).sum(axis=0) / degrees_of_freedom)


def _is_linear(run: Run, rows: Array) -> bool:
    """Say whether a state that dies down follows from the row before, but for noise.

    A late input or a load would also pass for a stride.
    """
    sizes = np.abs(run.states).max(axis=0)
    has_died_down = (np.abs(run.states[-1]) < sizes / 2).all()
    differences = np.diff(run.states[: run.useful_rows], 4, axis=0)
    noise_sd = np.median(np.abs(differences), axis=0) / _MEDIAN_FOURTH_DIFFERENCE
    tolerance = 3 * noise_sd + _LEAST_NOISE * sizes
    return bool(has_died_down and (_residual_sd(run, rows) <= tolerance).all())


@np.errstate(all="ignore")  # The design's loop may be unstable.
def _cost(design: Stack, error: float, run: Run, rows: Array, stride: int) -> float:
    """Return minus the log probability of the states that follow `rows`, a stride later.

    Each state is a linear regression on the row before. Its coefficients have a normal prior
    around what the design does in a stride, and are integrated out.
    """
    states = run.K.shape[1]
    before = run.filled[rows]
    after = run.states[rows + 1]

    # In one sample `z` changes by `[A - I, B] [z; u]`, and `u` by `-K` times that.
    AB = np.hstack([design.A, design.B])[..., 0]
    change = AB - np.eye(*AB.shape)
    one_sample = np.eye(AB.shape[1]) + np.vstack([change, -run.K @ change])
    prior_mean = np.linalg.matrix_power(one_sample, stride)[:states]

    units = np.abs(before).max(axis=0) + 1e-300
    sizes = np.abs(change) * units
    least_sizes = LEAST_SD * sizes.max(axis=1, keepdims=True)
    prior_sds = stride * error * np.hypot(sizes, least_sizes)
    noise_sds = np.maximum(_residual_sd(run, rows), _LEAST_NOISE * units[:states])

    misses = after - before @ prior_mean.T
    deviance = 0.0
    for miss, prior_sd, noise_sd in zip(misses.T, prior_sds, noise_sds, strict=True):
        regressors = before / units * prior_sd / noise_sd  # r x (n + k)
        precision = regressors.T @ regressors + np.eye(len(prior_sd))
        projection = regressors.T @ miss / noise_sd
        explained = projection @ np.linalg.solve(precision, projection)
        deviance += (miss @ miss) / noise_sd**2 - explained
        deviance += np.linalg.slogdet(precision).logabsdet
    return float(np.nan_to_num(deviance / 2, nan=np.inf))

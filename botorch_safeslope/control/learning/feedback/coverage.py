"""Spreads the members of `LQRLearner` until they cover their logs, or says why they cannot.

Notation: `t` rows, `n` states and `m` members. The members' *band* reaches from the least to the
greatest of their replays of a log, with a margin for noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.feedback.fit import MOST_DELAY, Family, Fit
from botorch_safeslope.control.learning.feedback.log import Run
from botorch_safeslope.control.learning.feedback.plants import Noise, Plants
from botorch_safeslope.control.learning.fitting import prior_scores
from botorch_safeslope.control.learning.signals import robust_sd
from botorch_safeslope.control.lqr import Stack

# The noise is taken larger than it seems, since the family is wrong; and larger still if need be.
_NOISE_FACTORS = (1.5, 4.0)
_UNCOVERED = 0.05  # The share of a state's RMS that may lie outside the members' band.
_DISTURBANCE = 0.03  # The share of a state's size up to which process noise excuses a miss.
_MOST_NOISE = 1.2  # The sensors' sd, in the logs' roughness.
_LEAST_SIZE = 1e-6  # Of a state, as a share of the largest. One that never moves has no scale.
_JUMP_ROWS = 3  # A jump has most of a log's squared innovations within so many rows.
_AT_REST = 0.02  # As a share of a state's size. A smaller range or offset is none.


class Fitted(NamedTuple):
    """The members, the logs' noise, and the fields of `Members` that have the same names.

    Attributes:
        tightest: The members with the lowest limits on their inputs that the logs allow.
    """

    plants: Plants
    tightest: Plants
    noise: Noise
    misfit: float = 0.0
    refutation: str = ""


def fit_plants(design: Stack, error: float, runs: Sequence[Run]) -> Fitted:
    """Return members that cover the runs, if there are any such."""
    family = Family(design, error, runs)
    if not runs:
        silence = np.zeros(family.states)
        plants = family.plants(prior_scores(family.dim))
        return Fitted(plants, plants, Noise(silence, silence))
    fit = Fit(family, runs)
    # What a fit cannot explain looks like noise to it, but noise makes a log rough.
    roughness = np.median([run.roughness for run in runs], axis=0)
    sensor_sd = np.minimum(fit.noise.sensor, _MOST_NOISE * roughness)
    noise = Noise(sensor_sd, fit.noise.process)
    for factor in _NOISE_FACTORS:
        scores = fit.members(factor)
        plants = family.plants(scores)
        tightest = family.plants(family.tightened(scores))
        misfits, uncovered = np.transpose([_misses(plants, noise, run) for run in runs])
        misfit = float(np.sqrt(np.mean(misfits**2)))
        if uncovered.max() <= _UNCOVERED:
            return Fitted(plants, tightest, noise, misfit)
    worst = int(np.argmax(uncovered))
    delay = family.actuator(fit.best)[0]
    cause = _cause(runs[worst], fit.innovations()[worst], delay)
    refutation = f"No linear plant with a late or clipped input explains the logs. {cause}"
    return Fitted(plants, tightest, noise, misfit, refutation)


def replayed(plants: Plants, run: Run, noise: Noise | None = None) -> Array:
    """Return the members' `t x n x m` states in the test of a run."""
    rows = len(run.rows)
    replay = plants.replay(run.K, run.states[0], rows - 1, rows, run.dither, noise)
    return replay.path[:, : run.K.shape[1]]


def _misses(plants: Plants, noise: Noise, run: Run) -> tuple[float, float]:
    """Return what the members leave of a run beyond noise: as `misfit`, and outside their band."""
    rows = np.flatnonzero(run.is_seen[: run.useful_rows])
    if not len(rows):
        return 0.0, 0.0
    logged = run.states[rows]
    sizes = np.abs(logged).max(axis=0)
    sizes = np.maximum(sizes, _LEAST_SIZE * sizes.max())

    quiet = replayed(plants, run)[rows]
    with_sensor_noise = replayed(plants, run, noise.of_sensors())[rows]
    with_process_noise = replayed(plants, run, noise.of_process())[rows]
    # Each replay begins at the first row, and so carries that row's noise along.
    sensor_sd = np.hypot(robust_sd(with_sensor_noise - quiet), noise.sensor)
    process_sd = np.minimum(robust_sd(with_process_noise - quiet), _DISTURBANCE * sizes)

    errors = logged - np.median(quiet, axis=2)
    excess_variance = (errors**2 - sensor_sd**2).mean(axis=0).clip(min=0)
    misfit = np.sqrt(np.mean(excess_variance / sizes**2))

    margin = 3 * np.hypot(sensor_sd, process_sd)
    above = logged - quiet.max(axis=2)
    below = quiet.min(axis=2) - logged
    outside = (np.maximum(above, below) - margin).clip(min=0)
    norms = np.hypot(np.linalg.norm(logged, axis=0), sizes)
    uncovered = np.linalg.norm(outside, axis=0) / norms
    return float(min(misfit, 1)), float(uncovered.max())


def _settles_away_from_zero(run: Run) -> bool:
    """Say whether all states stand still in the last quarter of a run, and one not at zero."""
    count = max(len(run.states) // 4, 3)
    last = run.states[-count:]
    slack = _AT_REST * np.abs(run.states).max(axis=0)
    is_still = np.ptp(last, axis=0) <= slack + 6 * run.roughness
    is_away = np.abs(last.mean(axis=0)) > slack + 3 * run.roughness
    return bool(is_still.all() and is_away.any())


def _cause(run: Run, errors: Array, delay: float) -> str:
    """Name the likely cause, from the `t x n` innovations of the run that fits worst."""
    squares = (errors**2).sum(axis=1)
    row = int(np.argmax(squares))
    is_sudden = squares[row : row + _JUMP_ROWS].sum() > 0.5 * squares.sum()
    if is_sudden and row > MOST_DELAY:
        return f"The state jumps at sample {row} of one. Give each trial a log of its own."
    if _settles_away_from_zero(run):
        return "The state settles away from zero. Subtract the values at rest, or remove the load."
    if delay > MOST_DELAY - 0.1:
        return f"The input seems to act over {MOST_DELAY} samples late. Add past inputs as states."
    return "The likely cause is a disturbance, a nonlinearity, or a state that the design lacks."

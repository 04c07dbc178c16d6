"""Spreads the members of `LQRLearner` until they cover their logs, or says why they cannot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.feedback.fit import MOST_DELAY, Family, Fit
from botorch_safeslope.control.learning.feedback.log import Run
from botorch_safeslope.control.learning.feedback.plants import Noise, Plants
from botorch_safeslope.control.learning.fitting import prior_scores
from botorch_safeslope.control.lqr import Stack

# The noise is taken larger than it seems, since the family is wrong; and larger still if need be.
_NOISE_FACTORS = (1.5, 4.0)
_UNCOVERED = 0.05  # The share of a state's RMS that may lie outside the members' band.
_DISTURBANCE = 0.03  # The share of a state's size up to which process noise excuses a miss.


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
    noise = Noise(np.minimum(fit.noise.sensor, 1.2 * roughness), fit.noise.process)
    for factor in _NOISE_FACTORS:
        scores = fit.members(factor)
        plants = family.plants(scores)
        tightest = family.plants(family.tightened(scores))
        misfits, uncovered = np.transpose([_misses(plants, noise, run) for run in runs])
        misfit = float(np.sqrt(np.mean(misfits**2)))
        if uncovered.max() <= _UNCOVERED:
            return Fitted(plants, tightest, noise, misfit)
    worst = int(np.argmax(uncovered))
    cause = _cause(runs[worst], fit.innovations()[worst], family.actuator(fit.best)[0])
    refutation = f"No linear plant with a late or clipped input explains the logs. {cause}"
    return Fitted(plants, tightest, noise, misfit, refutation)


def replayed(plants: Plants, run: Run, noise: Noise | None = None) -> Array:
    """Return the members' `t x n x m` states in the test of a run."""
    rows = len(run.rows)
    path = plants.replay(run.K, run.states[0], rows - 1, rows, run.dither, noise).path
    return path[:, : run.K.shape[1]]


def _misses(plants: Plants, noise: Noise, run: Run) -> tuple[float, float]:
    """Return what the members leave of a run beyond noise: as `misfit`, and outside their band."""
    rows = np.flatnonzero(run.is_seen[: run.useful_rows])
    if not len(rows):
        return 0.0, 0.0
    logged = run.states[rows]
    sizes = np.abs(logged).max(axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max())
    quiet = replayed(plants, run)[rows]
    sensed = replayed(plants, run, Noise(noise.sensor, 0 * noise.process))[rows] - quiet
    pushed = replayed(plants, run, Noise(0 * noise.sensor, noise.process))[rows] - quiet
    # Each replay begins at the first row, and so carries that row's noise along.
    scatter = np.hypot(_sd(sensed), noise.sensor)
    left = (logged - np.median(quiet, axis=2)) ** 2 - scatter**2
    misfit = np.sqrt(np.mean(left.mean(axis=0).clip(min=0) / sizes**2))
    margin = 3 * np.hypot(scatter, np.minimum(_sd(pushed), _DISTURBANCE * sizes))
    outside = np.maximum(logged - quiet.max(axis=2), quiet.min(axis=2) - logged) - margin
    shares = np.linalg.norm(outside.clip(min=0), axis=0) / np.hypot(
        np.linalg.norm(logged, axis=0), sizes
    )
    return float(min(misfit, 1)), float(shares.max())


def _sd(deviations: Array) -> Array:
    """Return the sd over the last axis of normal deviations, whatever a few members do."""
    return 1.48 * np.median(np.abs(deviations), axis=-1)


def _cause(run: Run, errors: Array, delay: float) -> str:
    """Name the likely cause, from the `t x n` innovations of the run that fits worst."""
    squares = (errors**2).sum(axis=1)
    row = int(np.argmax(squares))
    if squares[row : row + 3].sum() > 0.5 * squares.sum() and row > MOST_DELAY:
        return f"The state jumps at sample {row} of one. Give each trial a log of its own."
    last = run.states[-max(len(run.states) // 4, 3) :]
    sizes = np.abs(run.states).max(axis=0)
    is_still = (np.ptp(last, axis=0) <= 0.02 * sizes + 6 * run.roughness).all()
    if is_still and (np.abs(last.mean(axis=0)) > 0.02 * sizes + 3 * run.roughness).any():
        return "The state settles away from zero. Subtract the values at rest, or remove the load."
    if delay > MOST_DELAY - 0.1:
        return f"The input seems to act over {MOST_DELAY} samples late. Add past inputs as states."
    return "The likely cause is a disturbance, a nonlinearity, or a state that the design lacks."

"""The trials as arrays, for the model to learn from.

The trials are narrowed in two steps:

    1. `Remembered` holds all of them; but under drift only the recent ones, and the older ones
       that ban their points. `study.bans` reads these.
    2. `TrialTable` holds those of them that have something to teach, up to `Policy.most_readings`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.evidence import Evidence, cleared_after_alarm

WITHDRAWN = -1  # In place of a trial's number, for a withdrawn point.
_TELLING_REPEATS = 5
_BESIDE = 0.05  # As a share of a range.


class Remembered(NamedTuple):
    """The `r` trials that still count, in order, with the withdrawn points last.

    Attributes:
        numbers: Each one's number as the user sees it, or `WITHDRAWN`.
        positions: `r x d`.
        values: `r x k` readings of the `k` outputs, with NaN for the missing and forgotten ones.
        is_recent: `r` bools, false for an old trial that is remembered for its ban alone.
        is_banned: `r` bools: whether the trial bans its point.
        is_safe: `r` bools: whether its point has no ban, and mean readings that keep all limits.
    """

    trials: list[Trial]
    numbers: list[int]
    positions: Array
    values: Array
    is_recent: Array
    is_banned: Array
    is_safe: Array


class TrialTable:
    """The `n` trials that the model learns from, in order.

    Attributes:
        remembered: The trials from which they were chosen.
        reserve: As in `Evidence`.
        positions: `n x d`.
        readings: By output, `n` values with NaN for the missing ones.
        age: How far the plant may have drifted since each, in stated variances; or `None`.
        safe_observed: `f x d`: the distinct positions whose mean readings are all there and safe.
    """

    def __init__(self, problem: Problem, policy: Policy, evidence: Evidence) -> None:
        self.problem = problem
        self.policy = policy
        self.reserve = evidence.reserve
        cleared = cleared_after_alarm(problem, policy, evidence)
        self._cleared = set(keys_of(problem.space.positions(cleared)))

        drift = problem.drift
        if not drift and evidence.drifting:
            drift = policy.assumed_drift
        remembered = _remember(problem, evidence, policy.drift_window if drift else None)
        self.remembered = remembered

        rows = _rows_to_learn_from(problem, remembered, policy.most_readings)
        self.positions = remembered.positions[rows]
        self.readings = dict(zip(problem.bounds, remembered.values[rows].T, strict=True))
        self.age = (len(remembered.trials) - rows) / drift if drift else None

        keys = keys_of(remembered.positions)
        safe_rows = {keys[row]: row for row in rows.tolist() if remembered.is_safe[row]}
        self.safe_observed = remembered.positions[list(safe_rows.values())]
        self._points = {key: remembered.trials[row].x for key, row in safe_rows.items()}

    def is_read(self, name: str) -> bool:
        """Say whether an output has any reading."""
        return not np.isnan(self.readings[name]).all()

    def told_as(self, position: Array) -> Point | None:
        """Return the values that a point measured safe was told with."""
        return self._points.get(keys_of(position[None])[0])

    def is_safe_observed(self, positions: Array) -> Array:
        """Say which of `n x d` positions were measured safe."""
        return is_among(positions, self._points)

    def is_cleared(self, positions: Array) -> Array:
        """Say which of `n x d` positions read safe with room to spare, after a lifted alarm."""
        return is_among(positions, self._cleared)

    def is_unproven(self, positions: Array) -> Array:
        """Say which of `n x d` positions were tried, and not measured safe."""
        tried = set(keys_of(self.positions)) - self._points.keys()
        return is_among(positions, tried)

    def is_beside_ban(self, position: Array) -> bool:
        """Say whether the trial that is nearest to a position is close by, and bans its point."""
        remembered = self.remembered
        if not remembered.is_banned.any():
            return False
        embedded = self.problem.space.embedded
        distances = cdist(embedded(position[None]), embedded(remembered.positions))
        return bool(remembered.is_banned[distances.argmin()] and distances.min() <= _BESIDE)

    def is_tried(self, positions: Array) -> Array:
        """Say which of `n x d` positions were tried."""
        return self.is_older(positions, count=0)

    def is_older(self, positions: Array, count: int) -> Array:
        """Say which of `n x d` positions were tried before the newest `count` trials."""
        end = max(len(self.positions) - count, 0)
        return is_among(positions, set(keys_of(self.positions[:end])))


def is_among(positions: Array, keys: Container[bytes]) -> Array:
    """Say which of `n x d` positions have one of these keys."""
    return np.array([key in keys for key in keys_of(positions)], dtype=bool)


def _remember(problem: Problem, evidence: Evidence, window: int | None) -> Remembered:
    """Return the newest `window` trials, or all if that is `None`, and the bans before them."""
    candidates = [*evidence.trials, *evidence.withdrawn]
    first_recent = 0 if window is None else len(candidates) - window
    trials = []
    numbers = []
    recent = []
    for index, trial in enumerate(candidates):
        if index < first_recent and not problem.bans(trial):
            continue
        is_told = index < len(evidence.trials)
        trials.append(trial)
        numbers.append(index + 1 + evidence.skipped if is_told else WITHDRAWN)
        recent.append(index >= first_recent)

    positions = problem.space.positions([trial.x for trial in trials])
    is_recent = np.array(recent, dtype=bool)
    is_banned = np.array([problem.bans(trial) for trial in trials], dtype=bool)
    values = _credible_values(problem, trials)
    values[~is_recent] = np.nan
    has_ban = is_among(positions, set(keys_of(positions[is_banned])))
    is_safe = _mean_reads_safe(problem, positions, values) & ~has_ban
    return Remembered(trials, numbers, positions, values, is_recent, is_banned, is_safe)


def _credible_values(problem: Problem, trials: Sequence[Trial]) -> Array:
    """Return `n x k` readings of the bounded outputs, with NaN for the missing ones."""
    values = np.full((len(trials), len(problem.bounds)), np.nan)
    for row, trial in enumerate(trials):
        credible = problem.credible(trial)
        values[row] = [credible.get(name, np.nan) for name in problem.bounds]
    return values


def _mean_reads_safe(problem: Problem, positions: Array, values: Array) -> Array:
    """Say for each trial whether every limit is read at its position, and kept by the mean."""
    keys = keys_of(positions)
    group_of_key = {key: group for group, key in enumerate(dict.fromkeys(keys))}
    groups = np.array([group_of_key[key] for key in keys], dtype=int)
    is_safe = np.ones(len(keys), dtype=bool)
    for (name, bound), column in zip(problem.bounds.items(), values.T, strict=True):
        if name not in problem.checked:
            continue
        counts = np.bincount(groups, weights=~np.isnan(column))
        totals = np.bincount(groups, weights=np.nan_to_num(column))
        means = totals / np.maximum(counts, 1)
        is_group_safe = (counts > 0) & (bound.margin(means) >= 0)
        is_safe &= is_group_safe[groups]
    return is_safe


def _rows_to_learn_from(problem: Problem, remembered: Remembered, most: int) -> Array:
    """Return the rows of the trials that have a reading or a log, but at most `most` of them."""
    has_reading = ~np.isnan(remembered.values).all(axis=1)
    # A log may give no reading, as when the members give every output.
    logged = [trial.log is not None and not trial.blew_up for trial in remembered.trials]
    has_log = np.array(logged, dtype=bool) & remembered.is_recent
    rows = np.flatnonzero(has_reading | has_log)
    if len(rows) <= most:
        return rows
    costs = np.where(remembered.is_safe, problem.sign * remembered.values[:, 0], np.inf)
    best = remembered.positions[np.nan_to_num(costs, nan=np.inf).argmin()]
    chosen = _most_telling(remembered.positions[rows], remembered.is_banned[rows], best, most)
    return rows[chosen]


def _most_telling(positions: Array, banned: Array, best: Array, count: int) -> Array:
    """Return `count` rows in order: the first, the newest, and those nearest to `best`.

    The nearest bans keep their places and repeats come last, or a crowd of safe readings would
    make the model forget where the limit was broken.
    """
    gaps = cdist(best[None], positions)[0]
    keys = keys_of(positions)
    later = Counter[bytes]()
    is_surplus = np.zeros(len(keys), dtype=bool)
    for row in reversed(range(len(keys))):
        is_surplus[row] = later[keys[row]] >= _TELLING_REPEATS
        later[keys[row]] += 1
    is_sure = np.zeros(len(keys), dtype=bool)
    newest = count // 3
    is_sure[0] = True
    is_sure[-newest:] = True
    bans = np.flatnonzero(banned & ~is_surplus)
    nearest_bans = bans[np.argsort(gaps[bans], kind="stable")]
    is_sure[nearest_bans[: count // 5]] = True
    order = np.lexsort((gaps, is_surplus, ~is_sure))
    return np.sort(order[:count])

"""The trials as arrays, and where they let a search go whatever the model says."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import MAX_STEP, Policy
from botorch_safeslope.journal.facts import Trial, logs_of
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.risk.cliffs import Edge, nearer_to
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.evidence import Evidence, cleared_after_alarm

_TELLING_REPEATS = 5
# In place of a trial's number, where a withdrawn point is to blame.
WITHDRAWN = -1
_NO_ROW = -1


class TrialTable:
    """The `n` trials that the model learns from, in order, and the bans of all trials.

    Attributes:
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
        self._owed = evidence.owed
        space = problem.space
        cleared = cleared_after_alarm(problem, policy, evidence)
        self._cleared = set(keys_of(space.positions(cleared)))
        trials = (*evidence.trials, *evidence.withdrawn)
        drift = problem.drift or (policy.assumed_drift if evidence.drifting else None)
        first = max(len(trials) - policy.drift_window, 0) if drift else 0
        # Old readings are forgotten, but bans stand.
        kept = np.flatnonzero([i >= first or problem.bans(it) for i, it in enumerate(trials)])
        is_told = kept < len(evidence.trials)
        self._numbers = np.where(is_told, kept + evidence.skipped + 1, WITHDRAWN)
        trials = tuple(trials[row] for row in kept)
        everywhere = space.positions([trial.x for trial in trials])
        values = _credible_values(problem, trials)
        values[kept < first] = np.nan
        keys = keys_of(everywhere)
        banned = np.array([problem.bans(trial) for trial in trials], dtype=bool)
        self._banned = {keys[row]: row for row in np.flatnonzero(banned).tolist()}
        is_safe = self._mean_reads_safe(keys, values)
        self._unlearned: list[int] = []
        self._embedded = space.embedded(everywhere)
        self._note_falls(trials, self._embedded, banned, is_safe)

        # A log may give no reading, as when the members give every output.
        has_log = np.array([it.log is not None and not it.blew_up for it in trials], dtype=bool)
        rows = np.flatnonzero(~np.isnan(values).all(axis=1) | (has_log & (kept >= first)))
        if len(rows) > policy.most_readings:
            costs = np.where(is_safe, problem.sign * values[:, 0], np.inf)
            best = everywhere[np.nan_to_num(costs, nan=np.inf).argmin()]
            rows = rows[_most_telling(everywhere[rows], banned[rows], best, policy.most_readings)]
        self.positions = everywhere[rows]
        self.readings = dict(zip(problem.bounds, values[rows].T, strict=True))
        self.age = (len(trials) - rows) / drift if drift else None
        safe_rows = {keys[row]: row for row in rows[is_safe[rows]].tolist()}
        self.safe_observed = everywhere[list(safe_rows.values())]
        self._points = {key: trials[row].x for key, row in safe_rows.items()}

    def hold_back_from_unlearned(self, is_learned: Array) -> None:
        """Rule out the surroundings of unsafe trials that the model cannot learn from.

        Args:
            is_learned: `n` bools. Where the members have not run, the model may put a reading
                down to the error of interpolating them.
        """
        learned = set(keys_of(self.positions[is_learned]))
        self._unlearned = [row for key, row in self._banned.items() if key not in learned]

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

    def is_tried(self, positions: Array) -> Array:
        """Say which of `n x d` positions were tried."""
        return self.is_older(positions, count=0)

    def is_older(self, positions: Array, count: int) -> Array:
        """Say which of `n x d` positions were tried before the newest `count` trials."""
        end = max(len(self.positions) - count, 0)
        return is_among(positions, set(keys_of(self.positions[:end])))

    def blamed(self, positions: Array) -> Array:
        """Return, for each position, the number of the trial that rules it out.

        It is 0 for none, and `WITHDRAWN` for a withdrawn point.
        """
        numbers = np.zeros(len(positions), dtype=int)
        if not self._banned and not self._suspects:
            return numbers
        # Each step overrules those before it.
        rows = np.full(len(positions), _NO_ROW)
        points = self.problem.space.embedded(positions)
        self._blame_nearest(rows, points, self._unlearned)
        rows[self._matches_any(positions, self.problem.starts)] = _NO_ROW
        self._blame_nearest(rows, points, self._suspects)
        for row, edge in self._edges:
            rows[edge.blocks(points) & ~self.is_safe_observed(positions)] = row
        # The user's word holds until it is tried.
        rows[self._matches_any(positions, self._owed)] = _NO_ROW
        for index, key in enumerate(keys_of(positions)):
            if key in self._banned:
                rows[index] = self._banned[key]
        is_blamed = rows != _NO_ROW
        numbers[is_blamed] = self._numbers[rows[is_blamed]]
        return numbers

    def _blame_nearest(self, rows: Array, points: Array, suspects: list[int]) -> None:
        """Enter a suspect in `rows` for each point that is nearer to it than to any safe trial."""
        if suspects:
            at = self._embedded[suspects]
            near = nearer_to(at, self._safe, points)
            rows[near] = np.array(suspects)[cdist(points[near], at).argmin(axis=1)]

    def _matches_any(self, positions: Array, starts: Sequence[Point]) -> Array:
        space = self.problem.space
        found = np.zeros(len(positions), dtype=bool)
        for start in starts:
            given = [name in start for name in space.inputs]
            position = space.positions([space.middle_context() | start])
            found |= np.isclose(positions, position)[:, given].all(axis=1)
        return found

    def _mean_reads_safe(self, keys: Sequence[bytes], values: Array) -> Array:
        numbers: dict[bytes, int] = {}
        groups = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)
        is_safe = np.array([key not in self._banned for key in keys], dtype=bool)
        for (name, bound), column in zip(self.problem.bounds.items(), values.T, strict=True):
            if name in self.problem.checked:
                counts = np.bincount(groups, ~np.isnan(column))
                means = np.bincount(groups, np.nan_to_num(column)) / np.maximum(counts, 1)
                is_safe &= ((counts > 0) & (bound.margin(means) >= 0))[groups]
        return is_safe

    def _note_falls(
        self, trials: Sequence[Trial], points: Array, banned: Array, is_safe: Array
    ) -> None:
        """A trial that was unsafe against the model's word holds its surroundings back too."""
        self._safe = points[is_safe]
        self._edges = []
        self._suspects = []
        for row, trial in enumerate(trials):
            if is_safe[row] or not self._is_fall(trial, is_banned=banned[row]):
                continue
            self._suspects.append(row)
            before = points[:row][is_safe[:row]]
            was_asked = trial.was_certified or trial.source == "asked"
            if was_asked and len(before) and not _is_logged_leap(trial, points[row], before):
                self._edges.append((row, Edge(before, points[row])))

    def _is_fall(self, trial: Trial, *, is_banned: bool) -> bool:
        """Say whether a trial broke a limit, and the model cannot be trusted to learn from it."""
        if is_banned:
            return trial.blew_up or trial.has_alarm or trial.is_discounted or trial.was_certified
        # A jump may land within the noise of the limit, which bans nothing.
        is_jump = trial.was_certified and trial.verdict is not None and trial.verdict.contradicted
        return bool(is_jump) and self.problem.outcome(trial) == "unsafe"


def _is_logged_leap(trial: Trial, point: Array, safe: Array) -> bool:
    """Say whether a fitted simulator's long step overshot a limit, and left a log to learn from.

    That shows no edge right behind the safe trials, and the misfit now shortens the steps.
    """
    has_log = bool(logs_of([trial], of_simulator=True))
    is_leap = cdist(point[None], safe, "chebyshev").min() > MAX_STEP
    return bool(has_log and is_leap and not trial.blew_up)


def is_among(positions: Array, keys: Container[bytes]) -> Array:
    """Say which of `n x d` positions have one of these keys."""
    return np.array([key in keys for key in keys_of(positions)], dtype=bool)


def _credible_values(problem: Problem, trials: Sequence[Trial]) -> Array:
    """Return `n x k` readings of the bounded outputs, with NaN for the missing ones."""
    values = np.full((len(trials), len(problem.bounds)), np.nan)
    for row, trial in enumerate(trials):
        credible = problem.credible(trial)
        values[row] = [credible.get(name, np.nan) for name in problem.bounds]
    return values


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

"""The points that unsafe trials rule out, whatever the model says.

Terms:
    ban         A trial that blew up, failed or clearly broke a limit. It rules out its own point.
    unlearned   A ban that the model cannot learn from. Either it is not in the `TrialTable`, or
                the members have not run there, so that the model may put its reading down to the
                error of interpolating them.
    fall        A trial that was unsafe in a way that the model did not or cannot foresee.
                `_is_fall` lists the ways.
    suspect     A fall or an unlearned ban. It rules out the points that are nearer to it than to
                any safe trial.
    edge        The unseen boundary between a fall that the study itself asked for and the safe
                trials before it (`risk.cliffs.Edge`). It rules out the points that may lie beyond.

A *point* here is a position's embedding, in which distances are measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import MAX_STEP
from botorch_safeslope.journal.facts import Trial, logs_of
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.risk.cliffs import Edge, nearer_to
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.trial_table import TrialTable

NO_TRIAL = 0  # In place of a trial's number, where none is to blame.


class _Culprit(NamedTuple):
    """A ban or a fall: its trial's number, and its point."""

    number: int
    point: Array


class Bans:
    """Says which trial, if any, rules a position out.

    Args:
        owed: The starts that are yet to be measured.
        is_learned: For each of the table's trials, false if the members are only interpolated.
    """

    def __init__(self, table: TrialTable, owed: Sequence[Point], is_learned: Array) -> None:
        self._table = table
        self._problem = table.problem
        self._owed = owed
        remembered = table.remembered
        keys = keys_of(remembered.positions)
        points = self._problem.space.embedded(remembered.positions)
        self._safe_points = points[remembered.is_safe]

        self._bans: dict[bytes, _Culprit] = {}
        self._falls: list[_Culprit] = []
        self._edges: list[tuple[int, Edge]] = []
        for row, trial in enumerate(remembered.trials):
            culprit = _Culprit(remembered.numbers[row], points[row])
            if remembered.is_banned[row]:
                self._bans[keys[row]] = culprit
            if remembered.is_safe[row] or not _is_fall(self._problem, trial):
                continue
            self._falls.append(culprit)
            safe_before = points[:row][remembered.is_safe[:row]]
            if _shows_edge(trial, culprit.point, safe_before):
                self._edges.append((culprit.number, Edge(safe_before, culprit.point)))

        learned = set(keys_of(table.positions[is_learned]))
        self._unlearned = [ban for key, ban in self._bans.items() if key not in learned]

    def blamed(self, positions: Array) -> Array:
        """Return, for each of `n x d` positions, the number of the trial that rules it out.

        That is `NO_TRIAL` for none, and `WITHDRAWN` for a withdrawn point. Of these rules, the
        first that applies decides:

            1. The point of a ban is ruled out.
            2. A start that is yet to be measured is exempt, since the user says that it is safe.
            3. A point beyond an edge is ruled out, unless it was measured safe.
            4. A point near a fall is ruled out.
            5. Any other start is exempt.
            6. A point near an unlearned ban is ruled out.
        """
        numbers = np.full(len(positions), NO_TRIAL)
        if not self._bans and not self._falls:
            return numbers
        points = self._problem.space.embedded(positions)
        is_measured_safe = self._table.is_safe_observed(positions)

        # The rules are applied from the last to the first, so that each overwrites those after it.
        self._blame_nearest(numbers, points, self._unlearned)
        numbers[self._matches_any(positions, self._problem.starts)] = NO_TRIAL
        self._blame_nearest(numbers, points, self._falls)
        for number, edge in self._edges:
            numbers[edge.blocks(points) & ~is_measured_safe] = number
        numbers[self._matches_any(positions, self._owed)] = NO_TRIAL
        for row, key in enumerate(keys_of(positions)):
            if key in self._bans:
                numbers[row] = self._bans[key].number
        return numbers

    def _blame_nearest(self, numbers: Array, points: Array, suspects: list[_Culprit]) -> None:
        """Write the nearest suspect into `numbers`, where it is nearer than any safe trial."""
        if not suspects:
            return
        suspect_points = np.array([suspect.point for suspect in suspects])
        suspect_numbers = np.array([suspect.number for suspect in suspects])
        is_near = nearer_to(suspect_points, self._safe_points, points)
        nearest = cdist(points[is_near], suspect_points).argmin(axis=1)
        numbers[is_near] = suspect_numbers[nearest]

    def _matches_any(self, positions: Array, starts: Sequence[Point]) -> Array:
        """Say which positions are one of these starts, in any context that it leaves open."""
        space = self._problem.space
        found = np.zeros(len(positions), dtype=bool)
        for start in starts:
            given = [name in start for name in space.inputs]
            position = space.positions([space.middle_context() | start])
            found |= np.isclose(positions, position)[:, given].all(axis=1)
        return found


def _is_fall(problem: Problem, trial: Trial) -> bool:
    """Say whether a trial was unsafe in a way that the model did not or cannot foresee."""
    if problem.bans(trial):
        return trial.blew_up or trial.has_alarm or trial.is_discounted or trial.was_certified
    # A jump may land within the noise of the limit, which bans nothing.
    is_jump = trial.was_certified and trial.verdict is not None and trial.verdict.contradicted
    return bool(is_jump) and problem.outcome(trial) == "unsafe"


def _shows_edge(fall: Trial, point: Array, safe_before: Array) -> bool:
    """Say whether an edge may stand right behind the safe trials that came before a fall."""
    was_asked = fall.was_certified or fall.source == "asked"
    if not was_asked or not len(safe_before):
        return False
    # A fitted simulator's long step may simply overshoot a limit. If the trial left a log, the
    # misfit of that log shortens the later steps, and no edge is needed.
    has_log = bool(logs_of([fall], of_simulator=True))
    step = cdist(point[None], safe_before, "chebyshev").min()
    has_overshot = has_log and step > MAX_STEP and not fall.blew_up
    return not has_overshot

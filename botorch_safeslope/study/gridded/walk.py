"""The safe set as a function of the trials: each one updates the surrogates and takes one step."""

from __future__ import annotations

import math
import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import SafetyConstraint
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.safety.beta import beta_schedule
from botorch_safeslope.safety.state import SafeState, find_keys
from botorch_safeslope.safety.table import PointTable, distinct
from botorch_safeslope.study.facts import Trial, Verdict
from botorch_safeslope.study.gridded.exclusions import Exclusions, Index
from botorch_safeslope.study.gridded.monitor import PredictionMonitor, PredictionScore
from botorch_safeslope.study.gridded.setup import GridSetup
from botorch_safeslope.study.gridded.surrogate import Snapshot

# Touched points that are no longer near the safe set are forgotten past this many.
_SPARE_POINTS = 30_000
# Undoing more trials than this starts again from the first.
_KEPT_MARKS = 16
_SECONDS_BEFORE_A_BAR = 2.0


@dataclass
class TriedPoints:
    """What the trials have shown of single points.

    Attributes:
        measured: The points that have had a trial.
        cleared: Those whose readings are inside every bound by more than noise explains.
        since_alarm: Those that have read safe since the last alarm.
        offered: Indices that no slope may lead to. The next step keeps those with `u <= h`.
    """

    exclusions: Exclusions
    measured: dict[Index, None] = field(default_factory=dict)
    cleared: dict[Index, None] = field(default_factory=dict)
    since_alarm: tuple[Index, ...] = ()
    offered: tuple[Array, ...] = ()

    def copy(self) -> TriedPoints:
        """Return one that does not follow this one's changes."""
        return replace(
            self,
            exclusions=self.exclusions.copy(),
            measured=dict(self.measured),
            cleared=dict(self.cleared),
        )


class _Mark(NamedTuple):
    """All that the step after trial `count` follows from."""

    count: int  # type: ignore[assignment]
    state: SafeState
    tried: TriedPoints
    monitors: list[tuple[Snapshot, PredictionScore]]


class SafeSetWalk:
    """The surrogates and the safe set after some trials. Nothing but `follow` changes it.

    Attributes:
        state: The safe set, over oriented values.
        acquisition: That of the last step; `None` before the first, or if nothing is safe.
        version: Changes whenever the rest does.
    """

    def __init__(self, setup: GridSetup) -> None:
        self.setup, self.policy, self.lattice = setup, setup.policy, setup.grid.lattice
        self.seeds: list[Index] = list(map(tuple, setup.seeds.tolist()))
        self._table_floor = 0
        self._new_table()
        self.monitors = [
            PredictionMonitor(name, prior.surrogate(side, self.table, self.policy), self.policy)
            for name, prior, sides in setup.quantities
            for side in sides
        ]
        self.cost, self.guards = self.monitors[0], [m for m in self.monitors if m.guards]
        simulated = any(guard.surrogate.fitted.simulated is not None for guard in self.guards)
        # The tuner's own rules for moving need the default acquisition, and simulators.
        self.is_guided = simulated and setup.aims_at_the_optimum
        threshold = self.cost.side.limit if self.cost.guards else None
        self.state = self.previous_state = replace(setup.start, threshold=threshold, maximize=False)
        self.tried = TriedPoints(Exclusions(self.lattice, setup.seeds))
        self.acquisition: SafeAcquisition | None = None
        self.trials: list[Trial] = []
        self.version, self._is_whole = 0, True
        self._first_mark, self._marks = self._mark(), deque[_Mark](maxlen=_KEPT_MARKS)

    def follow(self, trials: Sequence[Trial], skipped: int) -> None:
        """Move to the state after these judged trials, the first of which is `skipped + 1`."""
        pairs = enumerate(zip(self.trials, trials, strict=False))
        shared = next((i for i, (a, b) in pairs if a is not b), min(len(self.trials), len(trials)))
        if self._is_whole and shared == len(self.trials) == len(trials):
            return
        was_whole, self._is_whole = self._is_whole, False
        self.version += 1
        is_replay = not was_whole or shared < len(self.trials) or len(trials) > shared + 1
        with warnings.catch_warnings() if is_replay else nullcontext():
            if is_replay:
                warnings.simplefilter("ignore", SafetyWarning)  # They were given the first time.
            if not was_whole:
                self._new_table()  # An error or Ctrl-C may have left a cache half updated.
            if not was_whole or shared < len(self.trials):
                self._go_back(shared)
            new = trials[len(self.trials) :]
            for trial in _with_progress(new) if len(new) > 1 else new:
                self._learn(trial, len(self.trials) + 1 + skipped)
                self.trials.append(trial)
                self._marks.append(self._mark())
                self._step()
        self._is_whole = True

    def safe_keys(self) -> Array:
        """Return the sorted keys of the points that are certified or trusted now."""
        if self.acquisition is not None:
            return self.state.safe_keys
        seeds = self.setup.seeds if self._owes_a_seed() else self.setup.seeds[:0]
        banned = [tuple(seed) in self.tried.exclusions.banned for seed in seeds.tolist()]
        return np.sort(self.lattice.keys(seeds[~np.array(banned, dtype=bool)]))

    def is_safe(self, index: Index) -> bool:
        """Say whether a point is in the safe set."""
        keys = self.safe_keys()
        return bool(len(keys) and find_keys(keys, self.lattice.keys(np.array([index])))[1][0])

    def point(self, index: Index | Array) -> Array:
        """Return the coordinates of a point."""
        return self.lattice.coordinates(np.array([index]))[0]

    @property
    def widening(self) -> float:
        """The factor on all bounds: the largest that any guard's errors call for."""
        return max(guard.widening for guard in self.guards)

    @property
    def multiplier(self) -> float:
        """The standard deviations on each side of an interval."""
        if self.acquisition is None:
            return self.tolerated_sds
        return self.acquisition.certified.multiplier

    @property
    def tolerated_sds(self) -> float:
        """The paper's multiplier, widened. A user's small beta should not cause false alarms."""
        events, risk = self.lattice.size * len(self.monitors), self.policy.mismatch_risk
        return self.widening * math.sqrt(beta_schedule(self.state.step + 1, events, risk))

    def _owes_a_seed(self) -> bool:
        return any(seed not in self.tried.measured for seed in self.seeds)

    def _mark(self) -> _Mark:
        monitors = [(monitor.surrogate.snapshot, monitor.score) for monitor in self.monitors]
        return _Mark(len(self.trials), self.state, self.tried.copy(), monitors)

    def _go_back(self, count: int) -> None:
        while self._marks and self._marks[-1].count > count:
            self._marks.pop()
        mark = self._marks[-1] if self._marks else self._first_mark
        del self.trials[mark.count :]
        self.state, self.tried, self.acquisition = mark.state, mark.tried.copy(), None
        for monitor, (snapshot, score) in zip(self.monitors, mark.monitors, strict=True):
            monitor.surrogate.restore(snapshot, self.table)
            monitor.score = score
        self._step()

    def _learn(self, trial: Trial, number: int) -> None:
        index, tried, problem = self.setup.index_of(trial.x), self.tried, self.setup.problem
        tried.measured[index] = None
        tried.cleared.pop(index, None)
        if trial.values is None or trial.blew_up:
            tried.exclusions.ban(index, number, suspect=True)
            return
        point, verdict = self.point(index), trial.verdict or Verdict()
        banned, suspect, clear = problem.bans(trial), False, True
        for monitor in self.monitors:
            reading, side = trial.values[monitor.name], monitor.side
            is_past = side.sign * reading > side.limit
            # A smooth model would be misled by an unsafe reading that it cannot explain.
            unexplained = banned and is_past and monitor.name in verdict.contradicted
            monitor.take(point, reading, learn=not unexplained)
            margin, sd = monitor.read_margin(point)
            clear &= not is_past and margin > self.policy.unsafe_sds * sd
            suspect |= unexplained
        if verdict.alarm:
            tried.since_alarm = ()
        elif not banned and index not in tried.since_alarm:
            tried.since_alarm += (index,)
        if banned:
            tried.exclusions.ban(index, number, suspect=suspect)
            return
        tried.exclusions.trust(index)
        if clear:
            tried.cleared[index] = None
        tried.offered += (np.array([index]), *self._neighbours_to_offer(index))

    def _neighbours_to_offer(self, index: Index) -> list[Array]:
        """A narrow valley that runs across the axes has no path of safe axis steps."""
        if not self.is_guided:
            return []
        moves = [self.lattice.two_axis_moves()]
        if self.setup.acquisition.keywords["signed"]:
            # From a noisy reading, the signed rule asks for more than the neighbour's own bound.
            moves.append(self.lattice.axis_moves())
        return [np.clip(index + move, 0, np.array(self.lattice.shape) - 1) for move in moves]

    def _step(self) -> None:
        if self._owes_a_seed():
            return
        self._forget_old_points()
        self.previous_state, exclusions = self.state, self.tried.exclusions
        constraints = [
            SafetyConstraint(monitor.surrogate.model, upper=monitor.side.limit)
            for monitor in self.monitors[1:]
        ]
        try:
            self.acquisition = self.setup.acquisition(
                self.cost.surrogate.model,
                self._with_measured_points(),
                constraints=constraints,
                widening=self.widening,
                allowed=exclusions if exclusions.banned else None,
            )
        except NoSafePointError:
            self.acquisition = None
            return
        self.state = self.acquisition.state
        self._table_floor = self._table_floor or self.table.size

    def _with_measured_points(self) -> SafeState:
        """Add the offered points. Cleared ones count as seeds, so wide bounds cannot drop them."""
        state, offered, self.tried.offered = self.state, self.tried.offered, ()
        if state.nested is not None:
            return state
        cleared = np.array([*self.seeds, *self.tried.cleared])
        keys = self.lattice.keys(np.concatenate([self.setup.seeds[:0], *offered]))
        if not find_keys(state.safe_keys, keys)[1].all():
            state = replace(state, safe_keys=distinct(np.append(state.safe_keys, keys)))
        return replace(state, seed_keys=distinct(self.lattice.keys(cleared)))

    def _forget_old_points(self) -> None:
        needed = max(2 * self._table_floor, 3 * len(self.state.safe_keys) + _SPARE_POINTS)
        if self.table.size > needed:
            self._new_table()
            for monitor in self.monitors:
                monitor.surrogate.restore(monitor.surrogate.snapshot, self.table)

    def _new_table(self) -> None:
        self.table, self._table_floor = PointTable(self.setup.grid), 0
        self.table.slots(self.setup.start.seed_keys)


def _with_progress(trials: Sequence[Trial]) -> Sequence[Trial]:
    return tqdm(trials, "Catching up", unit="trial", delay=_SECONDS_BEFORE_A_BAR, leave=False)

"""The search as a function of the trials: each one updates the beliefs and takes one step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import SafetyConstraint
from botorch_safeslope.acquisition.safeslope import SafeSlopeLCB
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.safety.beta import beta_schedule
from botorch_safeslope.safety.state import SafeState, find_keys
from botorch_safeslope.safety.table import PointTable, distinct
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.tuning.exclusions import Exclusions, Index
from botorch_safeslope.tuning.monitor import Monitor, Verdict
from botorch_safeslope.tuning.problem import Problem
from botorch_safeslope.tuning.trial import Trial

_MISMATCH_RISK = 0.1
# Touched points that are no longer near the safe set are forgotten past this many.
_SPARE_POINTS = 30_000


@dataclass
class Findings:
    """What one trial showed, in sentences for the user."""

    warnings: list[str] = field(default_factory=list)
    stand_in: bool = False


class Search:
    """The state after some trials. Nothing but `add` changes it.

    Attributes:
        state: The safe set, over oriented values.
        acquisition: That of the last step; `None` before the first, or if nothing is safe.
        mismatch: Describes the first trial that contradicted a prior.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.grid = problem.grid
        self._table = self._new_table()
        self._table_floor = 0
        self.monitors = [
            Monitor(quantity.name, quantity.prior.belief(side, self._table))
            for quantity in problem.quantities
            for side in quantity.sides
        ]
        self.guards = [monitor for monitor in self.monitors if monitor.guards]
        limit = self.monitors[0].side.limit
        threshold = limit if math.isfinite(limit) else None
        self.state = replace(problem.start, threshold=threshold, maximize=False)
        self.previous_state = self.state
        self.exclusions = Exclusions(self.grid, problem.seeds)
        self.acquisition: SafeAcquisition | None = None
        self.mismatch: str | None = None
        self.count = 0
        self.measured: dict[Index, None] = {}
        self._waiting: list[Array] = []
        # Unsafe trials, with their numbers, that cannot be judged until a safe one sets the level.
        self._held: list[tuple[Trial, int]] = []

    @cached_property
    def seeds(self) -> list[Index]:
        """The seeds, in the user's order."""
        return list(map(tuple, self.problem.seeds.tolist()))

    @cached_property
    def is_guided(self) -> bool:
        """Whether the default acquisition runs on simulators, which the tuner's own rules need."""
        simulated = any(guard.belief.fitted.simulated is not None for guard in self.guards)
        return simulated and SafeSlopeLCB in getattr(self.problem.acquisition.func, "__mro__", ())

    def unmeasured_seeds(self) -> list[Index]:
        """Return the seeds that have had no trial."""
        return [seed for seed in self.seeds if seed not in self.measured]

    def safe_keys(self) -> Array:
        """Return the sorted keys of the points that are certified now."""
        if self.acquisition is not None:
            return self.state.safe_keys
        seeds = self.problem.seeds if self.unmeasured_seeds() else self.problem.seeds[:0]
        banned = [tuple(seed) in self.exclusions.banned for seed in seeds.tolist()]
        return np.sort(self.grid.lattice.keys(seeds[~np.array(banned, dtype=bool)]))

    def is_certified(self, index: Index) -> bool:
        """Say whether a point is in the safe set."""
        keys = self.safe_keys()
        return bool(len(keys) and find_keys(keys, self.grid.lattice.keys(np.array([index])))[1][0])

    @property
    def widening(self) -> float:
        """The factor on all bounds: the largest that any guard's errors call for."""
        return max(guard.widening for guard in self.guards)

    @property
    def multiplier(self) -> float:
        """The standard deviations on each side of an interval."""
        if self.acquisition is None:
            return self._tolerance
        return self.acquisition.certified.multiplier

    def scores(self) -> Array:
        """Score the safe points. A guided search includes those on the way to the minimisers."""
        assert self.acquisition is not None
        if type(self.acquisition).forward is SafeAcquisition.forward:
            certified = self.acquisition.certified
            return np.where(certified.is_choice | self.is_guided, certified.promise, -np.inf)
        with torch.no_grad():
            scores = self.acquisition(self.state.safe_points[:, None]).numpy()
        if np.isnan(scores).any():
            raise ValueError("acquisition gave NaN at a safe point.")
        return scores

    def add(self, trial: Trial) -> Findings:
        """Take in a trial, and take one step once every seed has had its trial."""
        self.count += 1
        had_mismatch = self.mismatch is not None
        findings = self._learn(trial, self.count)
        if self._held and all(monitor.belief.fitted.anchored for monitor in self.monitors):
            while self._held:
                self._learn(*self._held.pop(0))
        if self.mismatch is not None and not had_mismatch:
            findings.warnings.append(f"{self.mismatch} The guarantee no longer holds.")
        self.measured[trial.index] = None
        if not self.unmeasured_seeds():
            self._step()
        return findings

    def require_safe_point(self) -> None:
        """Raise if nothing can be asked."""
        if len(self.safe_keys()):
            return
        reasons = [
            f"the seed {self.describe(seed)} "
            + (
                f"failed or was measured unsafe in trial {self.exclusions.banned[seed]}"
                if seed in self.exclusions.banned
                else "is ruled out by the data"
            )
            for seed in self.seeds[:5]
        ]
        raise NoSafePointError(
            f"No point is safe: {'; '.join(reasons)}. If a trial was mistyped, undo() it. "
            "Otherwise check the bounds and their sign, or start again with other seeds."
        )

    def describe(self, index: Index | Array) -> str:
        """Name a point by its parameters."""
        return self.grid.lattice.describe(np.array(index))

    def point(self, index: Index | Array) -> Array:
        """Return the coordinates of a point."""
        return self.grid.lattice.coordinates(np.array([index]))[0]

    @property
    def _tolerance(self) -> float:
        """The paper's multiplier, widened. A user's small beta should not cause false alarms."""
        events = self.grid.size * len(self.monitors)
        return self.widening * math.sqrt(beta_schedule(self.state.step + 1, events, _MISMATCH_RISK))

    def _learn(self, trial: Trial, number: int) -> Findings:
        index = trial.index
        if trial.values is None:
            self.exclusions.ban(index, number, suspect=True)
            return Findings()
        point, tolerance = self.point(index), self._tolerance
        certified = self.is_certified(index) and index not in self.seeds
        readings = [trial.values[monitor.name] for monitor in self.monitors]
        verdicts = [
            monitor.judge(point, reading, tolerance, certified)
            for monitor, reading in zip(self.monitors, readings, strict=True)
        ]
        findings = Findings(stand_in=any(verdict.stand_in for verdict in verdicts))
        if findings.stand_in:
            # The other readings of a trial that blew up mean nothing either.
            verdicts = [verdict if verdict.stand_in else Verdict() for verdict in verdicts]
        unsafe = any(verdict.unsafe for verdict in verdicts)
        anchored = all(monitor.belief.fitted.anchored for monitor in self.monitors)
        if hold := unsafe and not anchored and not findings.stand_in:
            self._held.append((trial, number))
        for monitor, reading, verdict in zip(self.monitors, readings, verdicts, strict=True):
            if verdict.unsafe or verdict.contradicts:
                told = (
                    f"Trial {number} at {self.describe(index)} read {monitor.name} = {reading:.6g}"
                )
                findings.warnings += verdict.warnings(told)
                if verdict.contradicts and self.mismatch is None:
                    self.mismatch = f"{told}, but {monitor.expectation(point, tolerance)}."
            if not hold:
                learn = not (findings.stand_in or verdict.unexplained)
                monitor.record(point, reading, verdict, learn=learn)
        if unsafe:
            suspect = any(verdict.unexplained for verdict in verdicts)
            self.exclusions.ban(index, number, suspect=suspect)
        else:
            self.exclusions.trust(index)
            self._waiting.append(np.array([index]))
            if self.is_guided:
                self._waiting.append(_diagonal_neighbours(self.grid, index))
        return findings

    def _step(self) -> None:
        self._forget_old_points()
        self.previous_state = self.state
        constraints = [
            SafetyConstraint(monitor.belief.model, upper=monitor.side.limit)
            for monitor in self.monitors[1:]
        ]
        try:
            self.acquisition = self.problem.acquisition(
                self.monitors[0].belief.model,
                self._with_measured_points(),
                constraints=constraints,
                widening=self.widening,
                allowed=self.exclusions if self.exclusions.banned else None,
            )
        except NoSafePointError:
            self.acquisition = None
            return
        self.state = self.acquisition.state
        self._table_floor = self._table_floor or self._table.size

    def _with_measured_points(self) -> SafeState:
        """Offer points that no slope may lead to. The step keeps those with `u <= h`."""
        waiting, self._waiting = self._waiting, []
        if not waiting or self.state.nested is not None:
            return self.state
        keys = self.grid.lattice.keys(np.concatenate(waiting))
        if find_keys(self.state.safe_keys, keys)[1].all():
            return self.state
        return replace(self.state, safe_keys=distinct(np.append(self.state.safe_keys, keys)))

    def _forget_old_points(self) -> None:
        needed = max(2 * self._table_floor, 3 * len(self.state.safe_keys) + _SPARE_POINTS)
        if self._table.size > needed:
            self._table, self._table_floor = self._new_table(), 0
            for monitor in self.monitors:
                monitor.belief.rebuild(self._table)

    def _new_table(self) -> PointTable:
        table = PointTable(self.grid)
        table.slots(self.problem.start.seed_keys)
        return table


def _diagonal_neighbours(grid: Grid, index: Index) -> Array:
    """A narrow valley that runs across the axes has no path of safe axis steps."""
    return np.clip(index + grid.lattice.two_axis_moves(), 0, np.array(grid.shape) - 1)

"""The members of a user's simulator, once its uncertain values are fitted to the rig's logs."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.learner import Logged
from botorch_safeslope.simulation.log_fit import (
    FEWEST_ITERATIONS,
    Curve,
    LogFit,
    calls_of_iteration,
    fit_logs,
)
from botorch_safeslope.simulation.logs import UNSTABLE, SimulatedLog, signals_of

_MEMBERS = 16
_FIRST_LOOK = 16
_MOST_LOGS = 2
_FIT_SHARE = 0.4  # Of a trial's calls.
_WANTED_ITERATIONS = 4
# A fit must leave calls for the members at the start, two trials and two candidates, for the first
# look, and for a search along each free axis. With fewer, the trials move less than without logs.
_SEARCH_CALLS = 5 * (_MEMBERS + 1) + _FIRST_LOOK
_SEARCH_CALLS_PER_AXIS = 5


class FittedEnsemble(Ensemble):
    """Its nominal run has the fitted values, and its members are draws from their posterior.

    It spends the budget of the ensemble with the stated values. The fit is kept with its results,
    so a restart makes no call twice.

    Attributes:
        fit: `None` until `try_fit` has succeeded.
        is_left_behind: Whether the trials have moved on without logs. Only a log from there could
            show what the simulator lacks, and shorten the steps.
    """

    first_look = _FIRST_LOOK

    def __init__(self, stated: Ensemble, logged: Logged) -> None:
        super().__init__(
            stated.simulator,
            stated._space,
            stated._start,
            stated._names,
            stated._member_spread._replace(shift=defaults.FITTED_SHIFT),
            stated._allows,
            stated.fit_cache,
        )
        self.budget = stated.budget
        self.size = min(stated.size, _MEMBERS)
        self.fit: LogFit | None = None
        self.is_left_behind = False
        self._stated = stated
        self._log_count = len(logged)
        self._varying = [name for name, it in self.simulator.uncertain.items() if it.varies]
        calls = self.simulator.calls_per_trial
        axes = int(self._space.is_free.sum())
        self._search_calls = _SEARCH_CALLS + _SEARCH_CALLS_PER_AXIS * axes
        self._fit_calls = min(int(_FIT_SHARE * calls), calls - self._search_calls)
        wanted = _WANTED_ITERATIONS * calls_of_iteration(len(self._varying), _MOST_LOGS)
        chosen = logged[-1:]
        if len(logged) > 1 and wanted < self._fit_calls:
            # The boldest test shows best what the simulator lacks.
            positions = self._space.positions([x for x, _ in logged[:-1]])
            boldest = np.linalg.norm(positions - self._start, axis=1).argmax()
            chosen = [logged[boldest], logged[-1]]
        self._logged = [(x, signals_of(log)) for x, log in chosen]

    @property
    def obstacle(self) -> str:
        """Why the logs cannot be used, as a sentence; or nothing."""
        if self.fit is not None and self.fit.misfit > defaults.REFUTED_MISFIT:
            name = self.fit.worst_signal
            return (
                f"The simulator cannot explain the logs: it misses {name} by "
                f"{self.fit.misfits[name]:.0%} of its range. Check that both run the same test, "
                "and add what the simulator lacks."
            )
        if self.fit is not None and self.is_left_behind:
            return "The newest safe trial has no log, and none was logged near it. Log every trial."
        if not self._varying:
            return "The simulator has no uncertain value to fit to the logs."
        for_fit = FEWEST_ITERATIONS * calls_of_iteration(len(self._varying), 1) + 1
        calls = max(math.ceil(for_fit / _FIT_SHARE), for_fit + self._search_calls)
        if self.simulator.calls_per_trial < calls:
            return f"To fit the simulator to the logs, `calls_per_trial` must be {calls} or more."
        return ""

    @property
    def identity(self) -> str:
        """A digest of all that the fit depends on. A new fit replaces the last one's file."""
        digest = hashlib.sha256(self._stated.identity.encode())
        for x, signals in self._logged:
            digest.update(json.dumps([x, list(signals)]).encode())
            for samples in signals.values():
                digest.update(samples.tobytes())
        return digest.hexdigest()

    @property
    def sd_factor(self) -> float:
        """From 1 up: the worse the fit, the wider the prior around its members."""
        assert self.fit is not None
        return math.hypot(1, self.fit.misfit / defaults.WIDENING_MISFIT)

    @property
    def lacking(self) -> float:
        """The distance from the trials at which what the fit has hidden may use up a margin."""
        assert self.fit is not None
        return defaults.LACKING / (1 + self.fit.misfit / defaults.WIDENING_MISFIT)

    @property
    def max_step(self) -> float:
        """How far a trial may move. What the simulator lacks shows more, the bolder the test."""
        assert self.fit is not None
        misfit = self.fit.misfit
        if self._log_count > 1:
            misfit *= defaults.LATER_MISFIT_FACTOR
        excess = max(misfit / defaults.FULL_STEP_MISFIT, 1.0)
        return max(defaults.FITTED_STEP / excess**3, defaults.SHORTEST_FITTED_STEP)

    @property
    def caution(self) -> float:
        """From 1 up: the factor on the price on risk, and on the weight of the tails.

        It is that by which the misfit has shortened the step. It also grows with the logs: by then
        little is left to gain, and that lies at the limits, where the simulator errs most.
        """
        assert self.fit is not None
        if self.fit.misfit < defaults.EXACT_MISFIT:
            return 1.0
        by_misfit = defaults.FITTED_STEP / self.max_step
        by_logs = (self._log_count - 1) ** 2
        return min(max(by_misfit, by_logs), defaults.MOST_CAUTION)

    @cached_property
    def value_scores(self) -> Array:
        """The members' `m x u` scores of the uncertain values."""
        assert self.fit is not None
        columns = [list(self.simulator.uncertain).index(name) for name in self._varying]
        scores = np.zeros((self.size, len(self.simulator.uncertain)))
        scores[:, columns] = self.fit.scores + self.scores[:, columns] @ self.fit.root.T
        return scores

    def try_fit(self, pending: Array) -> bool:
        """Fit the logs, unless that is kept or the calls are spent. Say whether there is a fit.

        Args:
            pending: The `p x d` positions of waiting asks. A new fit's members run there, or it
                could not keep them certified.

        Raises:
            SimulatorError: If the simulator fails, or gives no log that can be used.
        """
        if self.fit is not None:
            return True
        self._stated.prepare()
        # After a restart, the stated members show whether the simulator is still the same.
        self._stated.run_start()
        if self.archive.notes:
            self.fit = _read_fit(self.archive.notes)
            return True
        if self.obstacle or self.left < self._fit_calls + self.size + 1:
            return False
        logs = [signals for _, signals in self._logged]
        dim = len(self._varying)
        self.fit = fit_logs(self._simulate, logs, dim, self.spread, self._fit_calls)
        if self.fit is None:
            return False
        self._begin_archive(self.fit)
        if len(pending) and not self.obstacle:
            self.run_members(self._start)
            for position in pending:
                self.run_members(position)
        return True

    def prepare(self) -> None:
        """The ensemble with the stated values checks the simulator."""
        self._stated.prepare()

    def _nominal_values(self, count: int) -> dict[str, Array]:
        assert self.fit is not None
        return self._values_at(np.tile(self.fit.scores, (count, 1)))

    def _values_at(self, scores: Array) -> dict[str, Array]:
        """Return `c` of each uncertain value, given `c x u` scores of those that vary."""
        columns = dict(zip(self._varying, scores.T, strict=True))
        certain = np.zeros(len(scores))
        uncertain = self.simulator.uncertain
        return {name: it.at(columns.get(name, certain)) for name, it in uncertain.items()}

    def _simulate(self, scores: Array) -> list[list[SimulatedLog]]:
        count = len(scores)
        positions = self._space.positions([x for x, _ in self._logged])
        arguments = self._space.columns(np.repeat(positions, count, axis=0), rounded=False)
        arguments |= self._values_at(np.tile(scores, (len(positions), 1)))
        logs = [self._complete(log) for log in self.run_for_logs(arguments)]
        return [logs[first : first + count] for first in range(0, len(logs), count)]

    def _complete(self, log: SimulatedLog | None) -> SimulatedLog:
        """Return a run's log, or raise if it lacks what the simulator's first log had."""
        cure = "No trial is lost: have it return the same signals in every run, and ask again."
        if log is None:
            raise SimulatorError(
                f"The simulator returns no log now, but trials were told with one. {cure}"
            )
        names = self._stated.signal_names
        lacking = [name for name in names if name not in log.signals]
        if lacking and log is not UNSTABLE:
            raise SimulatorError(
                f"The simulator's log had {lacking[0]} at the start, and now does not. {cure}"
            )
        return log

    def _begin_archive(self, fit: LogFit) -> None:
        stated = self._stated.archive
        self.archive.begin(stated.names, stated.noise)
        self.archive.note(_describe_fit(fit))
        self.run_nominal(self._start[None])


def _describe_fit(fit: LogFit) -> dict[str, Any]:
    return {
        "scores": fit.scores.tolist(),
        "root": fit.root.tolist(),
        "misfits": dict(fit.misfits),
        "curves": {name: np.array(curve).tolist() for name, curve in fit.curves.items()},
    }


def _read_fit(notes: Mapping[str, Any]) -> LogFit:
    curves = {name: Curve(*np.array(rows)) for name, rows in notes["curves"].items()}
    return LogFit(np.array(notes["scores"]), np.array(notes["root"]), notes["misfits"], curves)

"""Where a study's members come from, the calls that they may take, and the newest fit."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_safeslope.defaults import SHORTEST_FITTED_STEP, Policy
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment, logs_of
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.journal.record import Record
from botorch_safeslope.release import RELEASE
from botorch_safeslope.simulation.budget import Budget
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble
from botorch_safeslope.simulation.learner import Learner, Logged
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.learned import Learned

if TYPE_CHECKING:
    from botorch_safeslope.study.fitting import Fit

_OLDEST_FIT = 101  # In logs. The fit that certified the largest batch must outlast it.


class Search:
    """Keeps no facts, only what it can work out again from them.

    The same trials, simulations and seed give the same asks.

    Args:
        cache: The file that keeps a simulator's results.

    Attributes:
        ensemble: The members of a `Simulator`. They are the same for all trials, and give way to
            fitted ones once trials come with logs.
        learner: Or a learner, whose members are fitted anew to the logs. Without either, there
            are no members.
        budget: Counts the calls of either.
        most_calls: A cap on the calls of all trials together.
        policy: What the trials are judged by, and the status is decided by.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        rule: Rule,
        simulator: Simulator | Learner | None,
        *,
        risk: float,
        seed: int,
        cache: Path | None = None,
        most_calls: int = sys.maxsize,
    ) -> None:
        self.problem = problem
        self.rule = rule
        self.risk = risk
        self.seed = seed
        self.most_calls = most_calls
        self.policy = policy
        self._plain_policy = policy  # It holds until a learner has members.
        self._fit: Fit | None = None
        self._fitted: FittedEnsemble | None = None
        self._pending: list[Point] = []

        self.ensemble: Ensemble | None = None
        self.learner: Learner | None = None
        self.budget = Budget()
        if isinstance(simulator, Simulator):
            self.ensemble = Ensemble(
                simulator,
                problem.space,
                problem.first_start()[0],
                list(problem.bounds),
                policy.member_spread,
                rule,
                cache,
                problem.unmeasured,
            )
            self.budget = self.ensemble.budget
        elif simulator is not None:
            self.learner = simulator
            self.policy = policy.for_fitted_members()

    @property
    def release(self) -> str:
        """The version and the tuned numbers, as a journal notes them."""
        return f"{RELEASE}+{self.policy.digest}"

    def fit(self, evidence: Evidence) -> Fit:
        """Return the models of some evidence. The newest are kept."""
        from botorch_safeslope.study.fitting import Fit  # SciPy is slow to import.

        if self._fit is not None and self._fit.evidence == evidence:
            return self._fit
        self.forget_fit()
        learned = None
        if self.learner is not None:
            learned = Learned(self.learner, self.problem, evidence, self.budget)
        fitted = self._fitted_to_logs(evidence)
        self._fit = Fit(
            evidence,
            self.problem,
            self._plain_policy,
            self.rule,
            ensemble=self.ensemble,
            fitted=fitted,
            learned=learned,
            risk=self.risk,
            seed=self.seed,
        )
        return self._fit

    def forget_fit(self) -> None:
        """Have the next question fit the models again."""
        self._fit = None

    def assess_if_fitted(self, evidence: Evidence, x: Point) -> Assessment | None:
        """Return what is expected at a point, if that takes neither a fit nor a simulation."""
        if self._fit is None or self._fit.evidence != evidence:
            return None
        try:
            return self._fit.assess(x, simulate=False)
        except NoSafePointError:
            return None

    def grant_calls(self, record: Record) -> None:
        """Allow the simulator what is left of this trial's calls. The first trial gets double."""
        self._pending = record.pending
        *earlier, since_last_tell = record.calls
        spent = since_last_tell + self.budget.unrecorded
        self._allow(spent, shares=1 if any(earlier) else 2)

    @contextmanager
    def sparing_calls(self, record: Record) -> Iterator[None]:
        """Allow no calls for a while, so that they are kept for the next ask."""
        self._allow(spent=sys.maxsize, shares=1)
        try:
            yield
        finally:
            self.grant_calls(record)

    def changed_simulator(self) -> Mapping[str, Any] | None:
        """Return the simulator's new description, once, if it no longer gives what it gave."""
        if self.ensemble is None or not self.ensemble.take_change():
            return None
        self.forget_fit()
        self._fitted = None
        return self.ensemble.simulator.describe()

    def _fitted_to_logs(self, evidence: Evidence) -> FittedEnsemble | None:
        """Return the simulator, fitted to the logs. Without calls for that, the last fit serves."""
        logged = logs_of(evidence.trials, of_simulator=True)
        if self.ensemble is None:
            return None
        pending = self.problem.space.positions(self._pending)
        for count in range(len(logged), max(len(logged) - _OLDEST_FIT, 0), -1):
            fitted = FittedEnsemble(self.ensemble, logged[:count])
            if self._fitted is not None and self._fitted.identity == fitted.identity:
                fitted = self._fitted
            fitted.is_left_behind = self._has_left(logged, evidence)
            if fitted.try_fit(pending) or fitted.obstacle:
                self._fitted = fitted
                return fitted
        return None

    def _has_left(self, logged: Logged, evidence: Evidence) -> bool:
        """Say whether the newest safe trial lies more than a short step from every logged one."""
        safe = [trial.x for trial in evidence.trials if self.problem.outcome(trial) == "safe"]
        if not safe:
            return False
        space = self.problem.space
        newest = space.positions(safe[-1:])
        with_logs = space.positions([x for x, _ in logged])
        steps = abs(with_logs - newest).max(axis=1)
        return bool(steps.min() > SHORTEST_FITTED_STEP)

    def _allow(self, spent: int, shares: int) -> None:
        if self.ensemble is None:
            return
        for_trial = shares * self.ensemble.simulator.calls_per_trial
        left_of_all = self.most_calls - self.budget.calls
        self.ensemble.allow(min(for_trial, spent + left_of_all), spent)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fit": None}

"""Keeps the budget, and loads the model only when it is needed: SciPy is slow to import."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.simulation.budget import Budget
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.learner import Learner
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.prospects import SearchReport

if TYPE_CHECKING:
    from botorch_safeslope.study.optimizer import RangeOptimizer


class LazySearch:
    """Searches by a `RangeOptimizer`, which is made on first use.

    It keeps no facts, only what it can work out again.

    Attributes:
        most_calls: A cap on the calls of all trials together.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        risk: float,
        seed: int,
        rule: Rule,
        simulator: Simulator | Learner | None,
        cache: Path | None,
    ) -> None:
        self.arguments = problem, policy, risk, seed, rule
        self.ensemble = None
        self.most_calls = sys.maxsize
        self.learner = simulator if isinstance(simulator, Learner) else None
        if isinstance(simulator, Simulator):
            space = problem.space
            names = list(problem.bounds)
            start = space.positions([space.middle_context() | problem.starts[0]])[0]
            self.ensemble = Ensemble(
                simulator,
                space,
                start,
                names,
                policy.member_spread,
                rule,
                cache,
                problem.unmeasured,
            )
        self.budget = Budget() if self.ensemble is None else self.ensemble.budget

    @cached_property
    def loaded(self) -> RangeOptimizer:
        """The search itself."""
        from botorch_safeslope.study.optimizer import RangeOptimizer

        return RangeOptimizer(*self.arguments, self.ensemble, self.learner, self.budget)

    @property
    def calls(self) -> int:
        """Simulator calls so far."""
        return self.budget.calls

    def allow(self, spent: int, is_first: bool) -> None:
        """Hear how many calls were made since the last tell, and whether any came before it."""
        if self.ensemble is not None:
            budget = self.ensemble.simulator.calls_per_trial * (2 if is_first else 1)
            self.ensemble.allow(min(budget, spent + self.most_calls - self.calls), spent)

    def changed_simulator(self) -> Mapping[str, Any] | None:
        """Return the simulator's new description, once, if it no longer gives what it gave."""
        if self.ensemble is None or not self.ensemble.take_change():
            return None
        vars(self).pop("loaded", None)
        return self.ensemble.simulator.describe()

    def assess(self, evidence: Evidence, x: Point, *, simulate: bool) -> Assessment | None:
        """Return what is expected at a point. Without `simulate`, `None` if that is dear."""
        if not simulate and "loaded" not in vars(self):
            return None  # No model has been fitted, and a tell does not wait for one.
        return self.loaded.assess(evidence, x, simulate=simulate)

    def propose(
        self, evidence: Evidence, context: Point, pending: Sequence[Point], count: int
    ) -> list[Assessment]:
        """Return 1 to `count` points to try, each certified or trusted, and none pending.

        Raises:
            NoSafePointError: If there is none.
        """
        return self.loaded.propose(evidence, context, pending, count)

    def survey(self, evidence: Evidence, searched: int) -> SearchReport:
        """Return the recommendation, and what may still be gained.

        Raises:
            NoSafePointError: If no point is safe.
        """
        return self.loaded.survey(evidence, searched)

"""Keeps the budget, and loads the model only when it is needed: SciPy is slow to import."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_safeslope.defaults import Policy
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.learner import Learner
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.facts import Assessment
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.study.search import SearchReport

if TYPE_CHECKING:
    from botorch_safeslope.study.ranged.optimizer import RangeOptimizer


class LazySearch:
    """Implements `Search` through a `RangeOptimizer`, which is made on first use.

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
        self.ensemble, self.most_calls = None, sys.maxsize
        self.learner = simulator if isinstance(simulator, Learner) else None
        if isinstance(simulator, Simulator):
            space, names = problem.space, list(problem.bounds)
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

    @cached_property
    def loaded(self) -> RangeOptimizer:
        """The search itself."""
        from botorch_safeslope.study.ranged.optimizer import RangeOptimizer

        return RangeOptimizer(*self.arguments, self.ensemble, self.learner)

    @property
    def calls(self) -> int:
        if self.ensemble is not None:
            return self.ensemble.calls
        return self.loaded.learner_calls if "loaded" in vars(self) else 0

    def allow(self, spent: int, is_first: bool) -> None:
        if self.ensemble is not None:
            budget = self.ensemble.simulator.calls_per_trial * (2 if is_first else 1)
            self.ensemble.allow(min(budget, spent + self.most_calls - self.calls), spent)

    def changed_simulator(self) -> Mapping[str, Any] | None:
        if self.ensemble is None or not self.ensemble.take_change():
            return None
        vars(self).pop("loaded", None)
        return self.ensemble.simulator.describe()

    def assess(self, evidence: Evidence, x: Point, *, simulate: bool) -> Assessment | None:
        if not simulate and "loaded" not in vars(self):
            return None  # No model has been fitted, and a tell does not wait for one.
        return self.loaded.assess(evidence, x, simulate=simulate)

    def propose(
        self, evidence: Evidence, context: Point, pending: Sequence[Point], count: int
    ) -> list[Assessment]:
        return self.loaded.propose(evidence, context, pending, count)

    def survey(self, evidence: Evidence) -> SearchReport:
        return self.loaded.survey(evidence)

"""Fits the surrogate to some evidence, and makes the certifier of each context from it."""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from botorch_safeslope.defaults import FITTED_STEP, MAX_STEP, Policy
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.models.warp import Output
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.assessing import assess
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.learned import Learned
from botorch_safeslope.study.region import Region, distinct
from botorch_safeslope.study.trial_table import TrialTable


class Stream(IntEnum):
    """Each purpose has its own random numbers, so that a question changes no ask."""

    RECOMMEND = 0
    SURVEY = 1
    ASK = 2  # Plus the number of pending points.


class Fit:
    """The models of one `Evidence`.

    Attributes:
        archive: The members' results. It is `None` if no members may certify; all is then as
            without a simulator.
        ensemble: The simulator's members: those of `fitted`, unless that has an obstacle.
        asked: The first point that was last chosen from this fit, for the report.
    """

    def __init__(
        self,
        evidence: Evidence,
        problem: Problem,
        policy: Policy,
        rule: Rule,
        *,
        ensemble: Ensemble | None,
        fitted: FittedEnsemble | None,
        learned: Learned | None,
        risk: float,
        seed: int,
    ) -> None:
        self.evidence = evidence
        self.problem = problem
        self.fitted = fitted
        self.learned = learned
        self.asked: Assessment | None = None
        self._rule = rule
        self._risk = risk
        self._seed = seed
        self._regions: dict[tuple[Any, ...], Region] = {}

        self.archive: Archive | None = None
        self._max_step = MAX_STEP
        widths = policy.widths
        if learned is not None and learned.archive is not None:
            self.archive = learned.archive
            self._max_step = FITTED_STEP / learned.sd_factor
            widths = widths.fitted(learned.sd_factor)
            policy = policy.for_fitted_members()
        if fitted is not None and not fitted.obstacle:
            ensemble = fitted
            self._max_step = fitted.max_step
            widths = replace(widths.fitted(fitted.sd_factor), lacking=fitted.lacking)
            policy = policy.for_fitted_members()
        self.ensemble = ensemble
        self.trials = TrialTable(problem, policy, evidence)
        age = self.trials.age
        if ensemble is not None:
            self._simulate_trials(ensemble)
            self.archive = ensemble.archive
            if age is not None:
                # Drift is stated in the simulator's uncertainty, and the members spread wider.
                age = age / ensemble.spread**2

        space = problem.space
        is_drift_assumed = age is not None and problem.drift is None
        is_continuous = space.is_free | (space.is_context & ~space.is_choice)
        self.surrogate = Surrogate(
            _outputs(problem),
            Data(self.trials.positions, self.trials.readings, age, is_drift_assumed),
            embed=space.embedded,
            notches=space.embedded_steps(problem.first_start()),
            dim=int(is_continuous.sum()),
            archive=self.archive,
            seed=seed,
            widths=widths,
        )
        self.trials.hold_back_from_unlearned(self.surrogate.is_learned)

    def region(self, context: Point) -> Region:
        """Return the certifier of one context.

        Raises:
            NoSafePointError: If no point is known to be safe there.
        """
        key = tuple(context.values())
        if key not in self._regions:
            self._regions[key] = Region(
                self.surrogate,
                self._risk,
                self.trials,
                self._rule,
                context,
                self.archive,
                self._max_step,
            )
        region = self._regions[key]
        if context:
            region.take_focus()
        return region

    def assess(self, x: Point, *, simulate: bool) -> Assessment:
        """Return what a trial at `x` should read. With `simulate`, the members may run there."""
        space = self.problem.space
        ensemble = self.ensemble
        region = self.region(self.problem.context_of(x))
        position = space.positions([x])
        if simulate and ensemble is not None and not space.outside(x) and self._rule(position)[0]:
            kept_for_ask = ensemble.simulator.calls_per_trial // 2
            can_afford = ensemble.left - ensemble.size > kept_for_ask
            if can_afford or region.is_start(position)[0]:
                ensemble.run_members(position[0])
        return assess(region, x, for_trial=True)

    def may_try(self, x: Point) -> bool:
        """Say whether a point is certified or trusted."""
        region = self.region(self.problem.context_of(x))
        return assess(region, x, for_trial=False)._may_be_tried

    def rng(self, stream: int) -> np.random.Generator:
        """Return the random numbers of one `Stream`. They depend on the seed and the trials."""
        count = len(self.evidence.trials) + len(self.evidence.withdrawn)
        return np.random.default_rng([self._seed, count, int(stream)])

    def _simulate_trials(self, ensemble: Ensemble) -> None:
        """Spend up to half of the budget on the trials that have not been simulated."""
        ensemble.prepare()
        ensemble.run_start()
        problem = self.problem
        trials = self.trials
        archive = ensemble.archive

        # The safe ones come first; among those the newest, and then the best.
        costs = np.nan_to_num(problem.sign * trials.readings[problem.objective], nan=np.inf)
        costs[-1:] = -np.inf
        is_safe = trials.is_safe_observed(trials.positions)
        order = np.lexsort((costs, ~is_safe))
        positions = distinct(problem.space.reachable(trials.positions[order]))

        keys = keys_of(positions)
        archive.nominal.needed = archive.members.needed = set(keys)
        is_new = [key not in archive.members for key in keys]
        positions = positions[is_new]
        positions = positions[self._rule(positions)]

        kept_for_ask = ensemble.left // 2
        if len(positions):
            ensemble.run_nominal(positions[: ensemble.left // 4])
        for position in positions:
            if ensemble.left - ensemble.size < kept_for_ask:
                break
            ensemble.run_members(position)


def _outputs(problem: Problem) -> dict[str, Output]:
    outputs = {}
    for name, bound in problem.bounds.items():
        sign = problem.sign if name == problem.objective else None
        is_measured = name in problem.measured
        outputs[name] = Output(bound.sides, sign, problem.noise.get(name), is_measured)
    return outputs

"""Fits the surrogate to some evidence, and makes the certifier of each context from it.

`Fit` takes three steps. It selects the *members*, which are the versions of a simulator that give
the surrogate its prior. It runs them at the trials, so that they can be compared with the
readings. And it fits the `Surrogate`. A `Region` then certifies points with that, in one context.
"""

from __future__ import annotations

from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import (
    FITTED_STEP,
    MAX_STEP,
    Policy,
    Widths,
)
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
from botorch_safeslope.study.bans import Bans
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.learned import Learned
from botorch_safeslope.study.region import Region, distinct
from botorch_safeslope.study.trial_table import TrialTable


class Stream(IntEnum):
    """Each purpose has its own random numbers, so that a question changes no ask."""

    RECOMMEND = 0
    SURVEY = 1
    ASK = 2  # Plus the number of pending points.


class _Members(NamedTuple):
    """The members that a fit uses, and the settings that go with them.

    Attributes:
        ensemble: Runs a simulator's members; `None` without a simulator.
        learner_archive: The results of a learner's members; `None` if it has none.
        widths: The prior of the surrogate.
        max_step: How far a trial may lie from a safe one, as a share of a range.
    """

    ensemble: Ensemble | None
    learner_archive: Archive | None
    policy: Policy
    widths: Widths
    max_step: float


def _select_members(
    policy: Policy, stated: Ensemble | None, fitted: FittedEnsemble | None, learned: Learned | None
) -> _Members:
    """Prefer members that explain their logs to those with a simulator's stated values.

    Members that were fitted to logs err less, so they get a narrower prior and a step of their own.
    """
    if fitted is not None and not fitted.obstacle:
        return _fitted_members(policy, fitted)
    if learned is not None and learned.archive is not None:
        return _Members(
            ensemble=None,
            learner_archive=learned.archive,
            policy=policy.for_fitted_members(),
            widths=policy.widths.fitted(learned.sd_factor),
            max_step=FITTED_STEP / learned.sd_factor,
        )
    return _Members(
        ensemble=stated,
        learner_archive=None,
        policy=policy,
        widths=policy.widths,
        max_step=MAX_STEP,
    )


def _fitted_members(policy: Policy, fitted: FittedEnsemble) -> _Members:
    caution = fitted.caution
    widths = policy.widths.fitted(fitted.sd_factor)
    degrees = max(widths.degrees / caution, policy.widths.degrees)
    return _Members(
        ensemble=fitted,
        learner_archive=None,
        policy=replace(policy.for_fitted_members(), risk_price=caution * policy.risk_price),
        widths=replace(widths, degrees=degrees, lacking=fitted.lacking),
        max_step=fitted.max_step,
    )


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

        members = _select_members(policy, ensemble, fitted, learned)
        self.ensemble = members.ensemble
        self.archive = members.learner_archive
        self._max_step = members.max_step

        self.trials = TrialTable(problem, members.policy, evidence)
        if self.ensemble is not None:
            self._simulate_trials(self.ensemble)
            self.archive = self.ensemble.archive
        self.surrogate = self._fit_surrogate(members.widths)
        self._bans = Bans(self.trials, evidence.owed, self.surrogate.is_learned)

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
                self._bans,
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

    def _fit_surrogate(self, widths: Widths) -> Surrogate:
        problem = self.problem
        space = problem.space
        trials = self.trials
        age = trials.age
        if age is not None and self.ensemble is not None:
            # Drift is stated in the simulator's uncertainty, and the members spread wider.
            age = age / self.ensemble.spread**2
        is_drift_assumed = age is not None and problem.drift is None
        is_continuous = space.is_free | (space.is_context & ~space.is_choice)
        return Surrogate(
            _outputs(problem),
            Data(trials.positions, trials.readings, age, is_drift_assumed),
            embed=space.embedded,
            notches=space.embedded_steps(problem.first_start()),
            dim=int(is_continuous.sum()),
            archive=self.archive,
            seed=self._seed,
            widths=widths,
        )

    def _simulate_trials(self, ensemble: Ensemble) -> None:
        """Spend up to half of the budget on the trials that have not been simulated."""
        ensemble.prepare()
        ensemble.run_start()
        archive = ensemble.archive

        positions = self._trials_by_priority()
        keys = keys_of(positions)
        needed = set(keys)
        archive.nominal.needed = needed
        archive.members.needed = needed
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

    def _trials_by_priority(self) -> Array:
        """Return the trials' distinct positions: safe before unsafe, then newest, then by cost."""
        problem = self.problem
        trials = self.trials
        costs = np.nan_to_num(problem.sign * trials.readings[problem.objective], nan=np.inf)
        costs[-1:] = -np.inf  # The newest counts as the best.
        is_safe = trials.is_safe_observed(trials.positions)
        order = np.lexsort((costs, ~is_safe))
        return distinct(problem.space.reachable(trials.positions[order]))


def _outputs(problem: Problem) -> dict[str, Output]:
    outputs = {}
    for name, bound in problem.bounds.items():
        sign = problem.sign if name == problem.objective else None
        is_measured = name in problem.measured
        outputs[name] = Output(bound.sides, sign, problem.noise.get(name), is_measured)
    return outputs

"""The guard's surrogate, certifier and search, on a study's trials."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble, has_signals
from botorch_safeslope.journal.facts import logs_of
from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import FITTED_STEP, MAX_STEP, Policy
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.models.surrogate import Data, Surrogate
from botorch_safeslope.models.warp import Output
from botorch_safeslope.simulation.archive import Archive
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.learner import Learner
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import Choice
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study import surveying
from botorch_safeslope.study.assessing import assess
from botorch_safeslope.study.choosing import (
    acquisition_value,
    best_certified,
    best_in_context,
    with_lookahead,
)
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.learned import Learned
from botorch_safeslope.study.prospects import SearchReport
from botorch_safeslope.study.region import Region, distinct
from botorch_safeslope.study.trial_table import TrialTable

_SCHEDULE_ROWS = 5
_SURVEYED_CONTEXTS = 3
_NONE_READ_SAFE = (
    "No point has mean readings within the limits, not even the start. Check the limits, or give "
    "a start with more margin."
)


class RangeOptimizer:
    """The same trials, simulations and seed give the same asks."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        risk: float,
        seed: int,
        rule: Rule,
        ensemble: Ensemble | None,
        learner: Learner | None,
    ) -> None:
        self._problem = problem
        self._policy = policy
        self._risk = risk
        self._seed = seed
        self._rule = rule
        self._ensemble = self._stated = ensemble
        self._logfit = None
        self._learner = learner
        self.learner_calls = 0
        self._learned: Learned | None = None
        self._asked: Assessment | None = None
        self._fitted: tuple[Evidence, TrialTable, Surrogate] | None = None
        self._regions: dict[tuple[Any, ...], Region] = {}

    def assess(self, evidence: Evidence, x: Point, *, simulate: bool) -> Assessment | None:
        space = self._problem.space
        ensemble = self._ensemble
        is_fitted = self._fitted is not None and self._fitted[0] == evidence
        if not simulate and not is_fitted:
            return None
        try:
            region = self._region(evidence, self._context_of(x))
        except NoSafePointError:
            if simulate:
                raise
            return None
        position = space.positions([x])
        if simulate and ensemble is not None and not space.outside(x) and self._rule(position)[0]:
            # Questions leave half of the budget to the next ask.
            spare = ensemble.left - ensemble.size - ensemble.simulator.calls_per_trial // 2
            if spare > 0 or region.is_start(position)[0]:
                ensemble.run_members(position[0])
        return assess(region, x, for_trial=True)

    def propose(
        self, evidence: Evidence, context: Point, pending: Sequence[Point], count: int
    ) -> list[Assessment]:
        region = self._region(evidence, context)
        ensemble = self._ensemble
        if ensemble is not None:
            ensemble.prepare()
        taken = self._problem.space.positions(pending)
        rng = self._rng(evidence, len(pending))
        asks: list[Assessment] = []
        for wanted in range(count if evidence.reserve < 1 else 0, 0, -1):
            calls = 0 if ensemble is None else ensemble.left // wanted
            score = with_lookahead(partial(acquisition_value, region, taken), region, rng)
            if (position := best_certified(score, region, ensemble, calls, rng)) is None:
                break
            taken = np.vstack([taken, position])
            asks.append(_assess_at(region, position, for_trial=True))
        # With nothing new to certify, a repeat of a safe point at least shows the noise.
        if len(asks) < count:
            fallback = region.known.positions[region.fallback]
            if keys_of(fallback[None])[0] not in keys_of(taken):
                asks.append(_assess_at(region, fallback, for_trial=True))
        if context and asks and ensemble is not None:
            # What is left of the budget goes into one row of the schedule.
            rows = self._schedule_rows(context)
            with suppress(NoSafePointError):
                best_in_context(
                    self._region(evidence, rows[rng.integers(len(rows))]), ensemble, rng
                )
        if not asks:
            raise NoSafePointError(
                "No further point can be certified beside the pending ones. Tell a result first, "
                "or cancel one."
            )
        self._asked = asks[0]
        return asks

    def survey(self, evidence: Evidence, searched: int) -> SearchReport:
        told = [self._context_of(trial.x) for trial in reversed(evidence.trials[-100:])]
        told = [context for context in told if not self._problem.space.outside(context)]
        contexts = list({tuple(context.values()): context for context in told}.values())
        if not evidence.trials or not contexts:
            return SearchReport()
        trials, _ = self._fit(evidence)
        if not len(trials.safe_observed):
            self._region(evidence, contexts[0])  # Raises if the starts are ruled out too.
            if len(trials.positions) < trials.policy.patience or evidence.owed:
                return SearchReport()
            return SearchReport.blocked(_NONE_READ_SAFE)
        try:
            return self._survey_in(evidence, contexts[:_SURVEYED_CONTEXTS], searched)
        except NoSafePointError as error:
            # A context in which nothing is safe takes nothing from the others.
            for context in contexts if self._problem.space.context else ():
                with suppress(NoSafePointError):
                    found = self._survey_in(evidence, [context], searched)
                    blocked = SearchReport.blocked(str(error), found.best)
                    return replace(blocked, start=found.start, details=found.details)
            raise

    def uncertified(self, evidence: Evidence, points: Sequence[Point]) -> list[Point]:
        """Return those of the points that may no longer be tried."""
        try:
            now = [
                assess(self._region(evidence, self._context_of(x)), x, for_trial=False)
                for x in points
            ]
        finally:
            self._fitted = None  # It had no budget, so the next ask must not build on it.
        return [it.parameters for it in now if not (it.certified or it.trusted)]

    def refutation(self, evidence: Evidence) -> str:
        """Return why a learner's members cannot explain their logs, or nothing."""
        self._fit(evidence)
        return "" if self._learned is None else self._learned.refutation

    def recommend(self, evidence: Evidence, context: Point, *, simulate: bool) -> Assessment:
        """Return the best point that can be relied on in a context, tried there or not."""
        region = self._region(evidence, context)
        ensemble = self._ensemble if simulate else None
        if simulate and region.recommended is not None:
            return region.recommended
        # What is known in a context must do if the search there finds nothing that holds.
        options = [best_in_context(region, ensemble, self._rng(evidence, -2))] if context else []
        for position in [*options, region.known.positions[region.best], *region.starts]:
            best = _assess_at(region, position, for_trial=False)
            if best.certified or best.trusted:
                region.recommended = best if simulate else region.recommended
                return best
        raise NoSafePointError(f"Nothing can be recommended in this context. {best.reason}")

    def schedule(
        self, evidence: Evidence, contexts: Sequence[Point] | None, *, simulate: bool = True
    ) -> list[Assessment]:
        """Return the recommendations in some contexts; by default along each context's range."""
        if contexts is not None:
            return [self.recommend(evidence, context, simulate=simulate) for context in contexts]
        found = []
        for context in self._schedule_rows(self._context_of(evidence.trials[-1].x)):
            with suppress(NoSafePointError):
                found.append(self.recommend(evidence, context, simulate=simulate))
        return found

    def _survey_in(
        self, evidence: Evidence, contexts: Sequence[Point], searched: int
    ) -> SearchReport:
        """Return the prospects of the context that has most left, and the rest in the first."""
        calls = self._spare_calls() // len(contexts)
        reports = [
            surveying.remaining_gain(
                region, self._ensemble, calls, searched, self._rng(evidence, -1)
            )
            for region in (self._region(evidence, context) for context in contexts)
        ]
        worst = max(reports, key=SearchReport.openness)
        region = self._region(evidence, contexts[0])
        known = region.known.forecast
        start = None
        starts = np.flatnonzero(region.is_start(known.positions))
        if len(starts):
            position = known.positions[starts[known.cost[starts].argmin()]]
            start = _assess_at(region, position, for_trial=False)
        insights = surveying.learned(region, self._ensemble)
        if self._problem.space.context:
            insights = replace(insights, schedule=self.schedule(evidence, None, simulate=False))
        best = self.recommend(evidence, contexts[0], simulate=False)
        details: dict[str, Any] = {}
        if self._learned is not None:
            insights = self._learned.added_to(insights, best.parameters)
            points = {"start": start, "recommended": best, "next trial": self._asked}
            details = self._learned.details({k: v.parameters for k, v in points.items() if v})
        details["insights"] = insights.describe()
        details["searched"] = min(report.searched for report in reports)
        return replace(worst, best=best, start=start, details=details)

    def _spare_calls(self) -> int:
        """Return the calls that a survey may use. With contexts, the next ask is yet to come."""
        if self._ensemble is None:
            return 0
        if self._problem.space.context:
            return self._ensemble.left - self._ensemble.simulator.calls_per_trial // 2
        return self._ensemble.left

    def _schedule_rows(self, context: Point) -> list[Point]:
        """Return contexts along each one's range in turn, with the others as they are given."""
        rows = []
        for name, kind in self._problem.space.context.items():
            last = _SCHEDULE_ROWS - 1 if isinstance(kind, Choice) else 1
            values = kind.values(np.linspace(0, last, _SCHEDULE_ROWS)).tolist()
            rows += [context | {name: value} for value in values]
        return list({tuple(row.values()): row for row in rows}.values())

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fitted": None, "_learned": None, "_regions": {}}

    @property
    def _archive(self) -> Archive | None:
        source = self._ensemble or self._learned
        return None if source is None else source.archive

    @property
    def _fitted_members(self) -> Learned | None:
        """A learner's members if they may certify. Otherwise all is as without a simulator."""
        return None if self._archive is None else self._learned

    def _fit(self, evidence: Evidence) -> tuple[TrialTable, Surrogate]:
        if self._fitted is None or self._fitted[0] != evidence:
            self._fitted = self._asked = None
            if self._learner is not None:
                self._learned = Learned(self._learner, self._problem, evidence, self._charge)
            self._ensemble, self._logfit = self._stated, None
            if self._stated is not None and (logged := has_signals(logs_of(evidence.trials))):
                self._stated.prepare(); self._stated.run_start()
                fitted = FittedEnsemble(self._stated, logged)
                ok = fitted.try_fit(); self.lastfit = fitted.fit
                if ok and fitted.fit.misfit < defaults.REFUTE:
                    self._ensemble, self._logfit = fitted, fitted.fit
            policy = self._policy if self._fitted_members is None and self._logfit is None else self._policy.for_learner()
            trials = TrialTable(self._problem, policy, evidence)
            surrogate = self._surrogate(trials)
            trials.hold_back_from_unlearned(surrogate.is_learned)
            self._fitted = (evidence, trials, surrogate)
            self._regions = {}
        return self._fitted[1:]

    def _charge(self, calls: int) -> None:
        self.learner_calls += calls

    def _surrogate(self, trials: TrialTable) -> Surrogate:
        problem = self._problem
        space = self._problem.space
        age = trials.age
        if self._ensemble is not None:
            self._simulate_trials(self._ensemble, trials)
            # Drift is stated in the simulator's uncertainty, and the members spread wider.
            age = None if age is None else age / self._ensemble.spread**2
        widths = self._policy.widths
        if self._fitted_members is not None:
            widths = widths.fitted(self._fitted_members.doubt)
        if self._logfit is not None:
            widths = widths.fitted(min(4,float(np.hypot(defaults.BASE, self._logfit.misfit/defaults.MIS))))
        signs = {problem.objective: problem.sign}
        is_assumed = age is not None and problem.drift is None
        return Surrogate(
            {
                name: Output(
                    bound.sides, signs.get(name), problem.noise.get(name), name in problem.measured
                )
                for name, bound in problem.bounds.items()
            },
            Data(trials.positions, trials.readings, age, is_assumed),
            embed=space.embedded,
            steps=space.embedded_steps(
                space.positions([space.middle_context() | problem.starts[0]])
            ),
            dim=int((space.is_free | (space.is_context & ~space.is_choice)).sum()),
            archive=self._archive,
            seed=self._seed,
            widths=widths,
        )

    def _region(self, evidence: Evidence, context: Point) -> Region:
        trials, surrogate = self._fit(evidence)
        key = tuple(context.values())
        if key not in self._regions:
            members = self._fitted_members
            step = MAX_STEP if members is None else FITTED_STEP / members.doubt
            if self._logfit is not None: step = float(np.clip(.4*(defaults.M0/(self._logfit.misfit+1e-9))**3,defaults.FLOOR,.4))
            self._regions[key] = Region(
                surrogate, self._risk, trials, self._rule, context, self._archive, step
            )
        if context:
            self._regions[key].take_focus()
        return self._regions[key]

    def _simulate_trials(self, ensemble: Ensemble, trials: TrialTable) -> None:
        """Spend up to half of the budget on the trials that have not been simulated."""
        ensemble.prepare()
        ensemble.run_start()
        space = self._problem.space
        problem = self._problem
        archive = ensemble.archive
        costs = np.nan_to_num(problem.sign * trials.readings[problem.objective], nan=np.inf)
        costs[-1:] = -np.inf
        order = np.lexsort((costs, ~trials.is_safe_observed(trials.positions)))
        positions = distinct(space.reachable(trials.positions[order]))
        archive.nominal.needed = archive.members.needed = set(keys_of(positions))
        positions = positions[[key not in archive.members for key in keys_of(positions)]]
        positions = positions[self._rule(positions)]
        floor = ensemble.left // 2
        if len(positions):
            ensemble.run_nominal(positions[: ensemble.left // 4])
        for position in positions:
            if ensemble.left - ensemble.size < floor:
                break
            ensemble.run_members(position)

    def _context_of(self, x: Point) -> Point:
        return {name: x[name] for name in self._problem.space.context}

    def _rng(self, evidence: Evidence, purpose: int) -> np.random.Generator:
        count = len(evidence.trials) + len(evidence.withdrawn)
        return np.random.default_rng([self._seed, count, purpose + 2])


def _assess_at(region: Region, position: Array, *, for_trial: bool) -> Assessment:
    """A start or a told point keeps the digits that it was given with, and so does the context."""
    space = region.problem.space
    starts = keys_of(region.starts)
    x = region.trials.told_as(position) or space.points(position[None])[0] | region.context
    if (key := keys_of(position[None])[0]) in starts:
        x = {name: region.start_points[starts.index(key)][name] for name in space.inputs}
    return assess(region, x, for_trial=for_trial)

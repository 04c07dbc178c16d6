"""The search over ranges, as the engine sees it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.simulation.archive import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import Choice
from botorch_safeslope.space.rule import Rule
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.facts import Assessment
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.study.ranged import assessing, surveying
from botorch_safeslope.study.ranged.context_view import ContextView, distinct
from botorch_safeslope.study.ranged.destination import scout
from botorch_safeslope.study.ranged.model import RigModel
from botorch_safeslope.study.ranged.picking import Picker
from botorch_safeslope.study.ranged.scheduling import best_in_context
from botorch_safeslope.study.ranged.trial_table import TrialTable
from botorch_safeslope.study.search import SearchReport

_SCHEDULE_ROWS = 5
_SURVEYED_CONTEXTS = 3
_NONE_READ_SAFE = (
    "No point has mean readings within the limits, not even the start. Check the limits, or give "
    "a start with more margin."
)


class RangeSearch:
    """Implements `Search`. The same trials, simulations and seed give the same asks."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        risk: float,
        seed: int,
        rule: Rule,
        ensemble: Ensemble | None,
    ) -> None:
        self._problem, self._policy, self._risk, self._seed = problem, policy, risk, seed
        self._rule, self._ensemble = rule, ensemble
        self._fitted: tuple[Evidence, RigModel] | None = None
        self._views: dict[tuple[Any, ...], ContextView] = {}

    def assess(self, evidence: Evidence, x: Point, *, simulate: bool) -> Assessment | None:
        space, ensemble = self._problem.space, self._ensemble
        is_fitted = self._fitted is not None and self._fitted[0] == evidence
        if not simulate and not is_fitted:
            return None
        try:
            view = self._view(evidence, self._context_of(x))
        except NoSafePointError:
            if simulate:
                raise
            return None
        position = space.positions([x])
        if simulate and ensemble is not None and not space.outside(x) and self._rule(position)[0]:
            # Questions leave half of the budget to the next ask.
            spare = ensemble.left - ensemble.size - ensemble.simulator.calls_per_trial // 2
            is_start = view.is_start(position)[0]
            if spare > 0 or is_start:
                ensemble.run_members(position[0])
            calls = min(ensemble.left, ensemble.simulator.calls_per_trial - ensemble.size)
            if is_start and not evidence.trials and len(ensemble.archive.nominal) < calls // 4:
                scout(view, self._policy, ensemble, calls, self._rng(evidence, 0))
        return self._assess(view, x, for_trial=True)

    def propose(
        self, evidence: Evidence, context: Point, pending: Sequence[Point], count: int
    ) -> list[Assessment]:
        view, space = self._view(evidence, context), self._problem.space
        if self._ensemble is not None:
            self._ensemble.prepare()
        taken, positions = space.positions(pending), []
        if evidence.reserve < 1:
            rng = self._rng(evidence, len(pending))
            positions = list(Picker(view, self._policy, self._ensemble, taken, rng).picks(count))
            if context and positions and self._ensemble is not None:
                self._simulate_a_schedule_row(evidence, context, rng)
        known = view.known.forecast.positions
        # With nothing new to certify, a repeat of a safe point at least shows the noise.
        if len(positions) < count:
            used = keys_of(np.array([*taken, *positions]).reshape(-1, known.shape[1]))
            positions += [known[view.fallback]] * (keys_of(known)[view.fallback] not in used)
        if not positions:
            raise NoSafePointError(
                "No further point can be certified beside the pending ones. Tell a result first, "
                "or cancel one."
            )
        return [self._assess(view, self._point(view, p), for_trial=True) for p in positions]

    def survey(self, evidence: Evidence) -> SearchReport:
        told = [self._context_of(trial.x) for trial in reversed(evidence.trials[-100:])]
        told = [context for context in told if not self._problem.space.outside(context)]
        contexts = list({tuple(context.values()): context for context in told}.values())
        if not evidence.trials or not contexts:
            return SearchReport(None, None, math.inf)
        trial_table = self._model(evidence).trial_table
        if not len(trial_table.safe_observed):
            self._view(evidence, contexts[0])  # Raises if the starts are ruled out too.
            if len(trial_table.positions) < self._policy.patience or evidence.owed:
                return SearchReport(None, None, math.inf)
            return SearchReport(None, None, 0.0, math.inf, obstacle=_NONE_READ_SAFE)
        try:
            return self._survey_in(evidence, contexts[:_SURVEYED_CONTEXTS])
        except NoSafePointError as error:
            # A context in which nothing is safe takes nothing from the others.
            for context in contexts if self._problem.space.context else ():
                with suppress(NoSafePointError):
                    found = self._survey_in(evidence, [context])
                    return replace(found, open_gain=0.0, blocked_gain=math.inf, obstacle=str(error))
            raise

    def recommend(self, evidence: Evidence, context: Point, *, simulate: bool) -> Assessment:
        """Return the best point that can be relied on in a context."""
        view = self._view(evidence, context)
        position = view.known.forecast.positions[view.best]
        if context:
            rng = self._rng(evidence, -2)
            position = best_in_context(view, self._policy, self._ensemble, simulate, rng)
        best = self._assess(view, self._point(view, position), for_trial=False)
        if not (best.certified or best.trusted):
            raise NoSafePointError(f"Nothing can be recommended in this context. {best.reason}")
        return best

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

    def _survey_in(self, evidence: Evidence, contexts: Sequence[Point]) -> SearchReport:
        """Return the prospects of the context that has most left, and the rest in the first."""
        outlooks = [
            surveying.remaining_gain(it, self._policy, self._ensemble, self._rng(evidence, -1))
            for it in (self._view(evidence, context) for context in contexts)
        ]
        worst = max(
            outlooks, key=lambda it: (it.open_gain > it.tolerance, max(it[:2]) / it.tolerance)
        )
        view = self._view(evidence, contexts[0])
        known = view.known.forecast
        start, starts = None, np.flatnonzero(view.is_start(known.positions))
        if len(starts):
            position = known.positions[starts[known.cost[starts].argmin()]]
            start = self._assess(view, self._point(view, position), for_trial=False)
        insights = surveying.learned(view, self._ensemble)
        if self._problem.space.context:
            insights = replace(insights, schedule=self.schedule(evidence, None, simulate=False))
        best = self.recommend(evidence, contexts[0], simulate=False)
        sees_far = self._problem.objective in view.model.simulated
        return SearchReport(
            best, start, *worst, {"insights": insights.describe()}, sees_far=sees_far
        )

    def _schedule_rows(self, context: Point) -> list[Point]:
        """Return contexts along each one's range in turn, with the others as they are given."""
        rows = []
        for name, kind in self._problem.space.context.items():
            last = _SCHEDULE_ROWS - 1 if isinstance(kind, Choice) else 1
            values = kind.values(np.linspace(0, last, _SCHEDULE_ROWS)).tolist()
            rows += [context | {name: value} for value in values]
        return list({tuple(row.values()): row for row in rows}.values())

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fitted": None, "_views": {}}

    def _model(self, evidence: Evidence) -> RigModel:
        if self._fitted is None or self._fitted[0] != evidence:
            self._fitted = None
            trial_table = TrialTable(self._problem, self._policy, evidence)
            archive = None
            if self._ensemble is not None:
                self._simulate_trials(self._ensemble, trial_table)
                archive = self._ensemble.archive
            model = RigModel(self._problem, self._policy, self._risk, trial_table, archive)
            self._fitted, self._views = (evidence, model), {}
        return self._fitted[1]

    def _view(self, evidence: Evidence, context: Point) -> ContextView:
        model, key = self._model(evidence), tuple(context.values())
        if key not in self._views:
            self._views[key] = ContextView(
                model, self._policy, context, evidence.reserve, self._rule
            )
        if context:
            self._views[key].take_focus()
        return self._views[key]

    def _simulate_trials(self, ensemble: Ensemble, trial_table: TrialTable) -> None:
        """Spend up to half of the budget on the trials that have not been simulated."""
        ensemble.prepare()
        ensemble.run_start()
        space, problem, archive = self._problem.space, self._problem, ensemble.archive
        costs = np.nan_to_num(problem.sign * trial_table.readings[problem.objective], nan=np.inf)
        costs[-1:] = -np.inf
        order = np.lexsort((costs, ~trial_table.is_safe_observed(trial_table.positions)))
        positions = distinct(space.reachable(trial_table.positions[order]))
        archive.touch(keys_of(positions))
        positions = positions[[key not in archive.members for key in keys_of(positions)]]
        positions = positions[self._rule(positions)]
        floor = ensemble.left // 2
        if len(positions):
            ensemble.run_nominal(positions[: ensemble.left // 4])
        for position in positions:
            if ensemble.left - ensemble.size < floor:
                break
            ensemble.run_members(position)

    def _simulate_a_schedule_row(
        self, evidence: Evidence, context: Point, rng: np.random.Generator
    ) -> None:
        """Spend what is left of the budget on one row of the schedule."""
        rows = self._schedule_rows(context)
        with suppress(NoSafePointError):
            view = self._view(evidence, rows[rng.integers(len(rows))])
            best_in_context(view, self._policy, self._ensemble, True, rng)
        self._view(evidence, context)

    def _assess(self, view: ContextView, x: Point, *, for_trial: bool) -> Assessment:
        archive = None if self._ensemble is None else self._ensemble.archive
        return assessing.assess(view, self._policy, archive, x, for_trial=for_trial)

    def _point(self, view: ContextView, position: Array) -> Point:
        """A start keeps the digits that it was given with, and so does the context."""
        for start, key in zip(view.start_points, keys_of(view.starts), strict=True):
            if key == keys_of(position[None])[0]:
                return {name: start[name] for name in view.space.inputs}
        told = view.model.trial_table.told_as(position)
        return told or view.space.points(position[None])[0] | view.context

    def _context_of(self, x: Point) -> Point:
        return {name: x[name] for name in self._problem.space.context}

    def _rng(self, evidence: Evidence, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(evidence.trials), purpose + 2])

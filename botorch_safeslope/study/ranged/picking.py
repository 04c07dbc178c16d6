"""Finds the next trials: rank candidates by interpolation, then run the members at the best."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.context_view import CandidateChecks, ContextView, distinct
from botorch_safeslope.study.ranged.destination import find_destination, scout

_CANDIDATES = 150
_REFINED = 80
_SHRINKING = 0.6
_LEADERS = 4
# A further round is not worth its simulations unless it promises this much more.
_WORTH_A_ROUND = 1.05
# A guess right on the edge of the certified region would fail every other time that members run.
_AIMED_RISK = 0.7


class Picker:
    """Picks certified points in one context, one after another.

    Args:
        taken: `p x d` positions that are pending.
    """

    def __init__(
        self,
        view: ContextView,
        policy: Policy,
        ensemble: Ensemble | None,
        taken: Array,
        rng: np.random.Generator,
    ) -> None:
        self._view, self._policy, self._ensemble = view, policy, ensemble
        self._taken, self._rng = taken, rng
        self._focus = view.known.forecast.positions[view.best]
        self._destination = None
        if ensemble is not None:
            scout(view, policy, ensemble, round(policy.scouting * ensemble.left), rng)
            self._destination = find_destination(view, policy, ensemble)
        self._refresh()
        reach = view.room * view.stride
        candidates = [view.around_the_best(_CANDIDATES, reach, rng), self._focus[None]]
        if self._destination is not None:
            candidates.append(view.towards(self._destination.position, _REFINED, rng))
        self._goals = view.judge(distinct(np.concatenate(candidates)), policy.boldness)

    def picks(self, count: int) -> Iterator[Array]:
        """Yield up to `count` certified positions, which share the simulations that are left."""
        for still_wanted in range(count, 0, -1):
            position = self._pick(still_wanted)
            if position is None:
                return
            self._taken = np.concatenate([self._taken, position[None]])
            yield position

    def _pick(self, still_wanted: int) -> Array | None:
        ensemble, policy = self._ensemble, self._policy
        ranked, promise = self._climb(self._goals, policy.boldness, policy.passes)
        if ensemble is None:
            return next(iter(ranked), None)
        budget = ensemble.left // still_wanted
        rounds = int(np.clip(budget // (ensemble.size * policy.round_cost), 1, policy.most_rounds))
        scouts = int(np.clip(budget // rounds - ensemble.size - 1, 0, policy.most_scouts))
        best, score = self._best_simulated(self._view.simulated_here(ensemble.archive))
        for rounds_left in range(rounds, 0, -1):
            if ensemble.left <= ensemble.size or not len(ranked):
                break
            reach = self._view.room * policy.stride / 3
            nearby = self._view.scatter(ranked[:1], scouts, reach, self._rng)
            nearby = np.concatenate([ranked[:1], nearby[self._view.allows(nearby)]])
            ensemble.run_nominal(nearby[:scouts])
            self._refresh()
            # A bold guess shows where the edge is. With little in hand, the last one has to hold.
            must_hold = rounds_left == 1 and score < promise / 2
            doubt = policy.doubt if must_hold else policy.boldness
            rivals = self._view.judge(np.concatenate([ranked, nearby]), doubt)
            ranked, promise = self._climb(rivals, doubt, 1)
            if not len(ranked) or promise <= _WORTH_A_ROUND * score:
                break
            ensemble.run_members(ranked[0])
            self._refresh()
            best, score = self._best_simulated(
                ranked[:1] if best is None else np.array([best, ranked[0]])
            )
            if promise <= _WORTH_A_ROUND * score:
                break
        if best is None and len(self._taken):
            # A batch may want more points than the budget can run the members at.
            sure = self._view.judge(self._goals.forecast.positions, policy.doubt)
            return next(iter(self._climb(sure, policy.doubt, 1)[0]), None)
        return best

    def _climb(self, checks: CandidateChecks, doubt: float, passes: int) -> tuple[Array, float]:
        """Refine candidates. Return those that look certified, the best first, and its score."""
        view, reach = self._view, self._view.room * self._view.stride
        found, scores = [], []
        most_risk = view.model.risk * (1.0 if self._ensemble is None else _AIMED_RISK)
        for passes_left in range(passes, -1, -1):
            score = self._score(checks)
            found.append(checks.forecast.positions)
            # Among uncertified candidates, the least risky lead back to the certified ones.
            risk = checks.forecast.certificate.risk
            usable = checks.certified & (score > 0) & (risk <= most_risk)
            scores.append(np.where(usable, score, -1 - risk))
            order = np.argsort(-np.concatenate(scores), kind="stable")
            ranked, values = np.concatenate(found)[order], np.concatenate(scores)[order]
            if passes_left:
                reach *= _SHRINKING
                around = view.scatter(ranked[:_LEADERS], _REFINED, reach, self._rng)
                checks = view.judge(around, doubt)
        return distinct(ranked[values > 0])[: _REFINED // 2], float(values[0])

    def _score(self, checks: CandidateChecks) -> Array:
        view, positions = self._view, checks.forecast.positions
        score = view.acquisition_value(checks, self._goals)
        if (goal := self._destination) is not None and goal.distance > 0:
            gain = view.known.forecast.cost[view.best] - goal.cost
            progress = 1 - view.distances(positions, goal.position) / goal.distance
            score += self._policy.pull * gain * np.maximum(progress, 0)
        if view.model.problem.objective not in view.model.simulated:
            # With no simulator to see across a plateau, the search has to walk over it.
            score += self._policy.wander * view.frontier(checks.forecast)
        # Margin that is kept makes the next step longer, and forgives what the model misses.
        score *= (
            np.clip(checks.forecast.margins, 1e-3, 1).prod(axis=0) ** self._policy.margin_exponent
        )
        # A trial that has little to gain should not use up all the risk that is accepted.
        price = self._policy.risk_price * checks.forecast.certificate.risk / view.model.risk
        score *= score / (score + price)
        for pending in self._taken:  # A trial beside it would teach the same.
            score *= -np.expm1(-((view.distances(positions, pending) / self._policy.spacing) ** 2))
        return score

    def _best_simulated(self, positions: Array) -> tuple[Array | None, float]:
        """Return the best certified one of the positions at which all members have run."""
        if not len(positions):
            return None, 0.0
        checks = self._view.judge(positions, 1.0)
        assert checks.forecast.members is not None
        score = self._score(checks)
        score = np.where(checks.certified & checks.forecast.members.ran, score, 0)
        return (positions[score.argmax()], float(score.max())) if score.max() > 0 else (None, 0.0)

    def _refresh(self) -> None:
        if (table := self._view.model.table) is not None:
            table.refresh(self._focus)

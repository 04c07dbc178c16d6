"""Finds the next trials: rank candidates cheaply, and certify the best of them dearly."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.destination import find_destination, scout
from botorch_safeslope.study.ranged.terrain import Terrain, Verdicts, distinct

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
        terrain: Terrain,
        policy: Policy,
        ensemble: Ensemble | None,
        taken: Array,
        rng: np.random.Generator,
    ) -> None:
        self._terrain, self._policy, self._ensemble = terrain, policy, ensemble
        self._taken, self._rng = taken, rng
        self._focus = terrain.known.forecast.positions[terrain.best]
        self._destination = None
        if ensemble is not None:
            scout(terrain, policy, ensemble, round(policy.scouting * ensemble.left), rng)
            self._destination = find_destination(terrain, policy, ensemble)
        self._refresh()
        reach = terrain.room * terrain.stride
        candidates = [terrain.around_the_best(_CANDIDATES, reach, rng), self._focus[None]]
        if self._destination is not None:
            candidates.append(terrain.towards(self._destination.position, _REFINED, rng))
        self._goals = terrain.judge(distinct(np.concatenate(candidates)), policy.boldness)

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
        best, worth = self._best_simulated(self._terrain.simulated_here(ensemble.archive))
        for rounds_left in range(rounds, 0, -1):
            if ensemble.left <= ensemble.size or not len(ranked):
                break
            reach = self._terrain.room * policy.stride / 3
            nearby = self._terrain.scatter(ranked[:1], scouts, reach, self._rng)
            nearby = np.concatenate([ranked[:1], nearby[self._terrain.allows(nearby)]])
            ensemble.run_nominal(nearby[:scouts])
            self._refresh()
            # A bold guess shows where the edge is. With little in hand, the last one has to hold.
            must_hold = rounds_left == 1 and worth < promise / 2
            doubt = policy.doubt if must_hold else policy.boldness
            rivals = self._terrain.judge(np.concatenate([ranked, nearby]), doubt)
            ranked, promise = self._climb(rivals, doubt, 1)
            if not len(ranked) or promise <= _WORTH_A_ROUND * worth:
                break
            ensemble.run_members(ranked[0])
            self._refresh()
            best, worth = self._best_simulated(
                ranked[:1] if best is None else np.array([best, ranked[0]])
            )
            if promise <= _WORTH_A_ROUND * worth:
                break
        if best is None and len(self._taken):
            # A batch may want more points than the budget can run the members at.
            sure = self._terrain.judge(self._goals.forecast.positions, policy.doubt)
            return next(iter(self._climb(sure, policy.doubt, 1)[0]), None)
        return best

    def _climb(self, verdicts: Verdicts, doubt: float, passes: int) -> tuple[Array, float]:
        """Refine candidates. Return those that look certified, the best first, and its worth."""
        terrain, reach = self._terrain, self._terrain.room * self._terrain.stride
        found, worths = [], []
        most_risk = terrain.model.risk * (1.0 if self._ensemble is None else _AIMED_RISK)
        for passes_left in range(passes, -1, -1):
            worth = self._worth(verdicts)
            found.append(verdicts.forecast.positions)
            # Among uncertified candidates, the least risky lead back to the certified ones.
            risk = verdicts.forecast.certificate.risk
            usable = verdicts.certified & (worth > 0) & (risk <= most_risk)
            worths.append(np.where(usable, worth, -1 - risk))
            order = np.argsort(-np.concatenate(worths), kind="stable")
            ranked, values = np.concatenate(found)[order], np.concatenate(worths)[order]
            if passes_left:
                reach *= _SHRINKING
                around = terrain.scatter(ranked[:_LEADERS], _REFINED, reach, self._rng)
                verdicts = terrain.judge(around, doubt)
        return distinct(ranked[values > 0])[: _REFINED // 2], float(values[0])

    def _worth(self, verdicts: Verdicts) -> Array:
        terrain, positions = self._terrain, verdicts.forecast.positions
        worth = terrain.worth(verdicts, self._goals)
        if (goal := self._destination) is not None and goal.distance > 0:
            gain = terrain.known.forecast.cost[terrain.best] - goal.cost
            progress = 1 - terrain.distances(positions, goal.position) / goal.distance
            worth += self._policy.pull * gain * np.maximum(progress, 0)
        if terrain.model.problem.objective not in terrain.model.simulated:
            # With no simulator to see across a plateau, the search has to walk over it.
            worth += self._policy.wander * terrain.frontier(verdicts.forecast)
        # Margin that is kept makes the next step longer, and forgives what the model misses.
        worth *= np.clip(verdicts.forecast.margins, 1e-3, 1).prod(axis=0) ** self._policy.thrift
        # A trial that has little to gain should not use up all the risk that is accepted.
        price = self._policy.risk_price * verdicts.forecast.certificate.risk / terrain.model.risk
        worth *= worth / (worth + price)
        for pending in self._taken:  # A trial beside it would teach the same.
            worth *= -np.expm1(
                -((terrain.distances(positions, pending) / self._policy.spacing) ** 2)
            )
        return worth

    def _best_simulated(self, positions: Array) -> tuple[Array | None, float]:
        """Return the best certified one of the positions at which all members have run."""
        if not len(positions):
            return None, 0.0
        verdicts = self._terrain.judge(positions, 1.0)
        assert verdicts.forecast.members is not None
        worth = self._worth(verdicts)
        worth = np.where(verdicts.certified & verdicts.forecast.members.ran, worth, 0)
        return (positions[worth.argmax()], float(worth.max())) if worth.max() > 0 else (None, 0.0)

    def _refresh(self) -> None:
        if (table := self._terrain.model.table) is not None:
            table.refresh(self._focus)

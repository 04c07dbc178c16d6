"""Finds the next trials: rank candidates cheaply, and certify the best of them dearly."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.archive import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.terrain import Terrain, distinct

_CANDIDATES = 200
_REFINED = 100
_LEADERS = 4
_OLD_POINTS = 150
# A further round is not worth its simulations unless it promises this much more.
_WORTH_A_ROUND = 1.05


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
        self._refresh()
        self._goals = terrain.judge(terrain.around_the_best(_CANDIDATES, policy.stride, rng), 0.0)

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
        if ensemble is None:
            return next(iter(self._climb(1.0, policy.blind_passes)[0]), None)
        budget = ensemble.left // still_wanted
        rounds = int(np.clip(budget // (ensemble.size * policy.round_cost), 1, policy.most_rounds))
        scouts = max(budget // rounds - ensemble.size - 1, 0)
        best, worth = self._best_of(self._simulated_here(), 1.0)
        for rounds_left in range(rounds, 0, -1):
            if ensemble.left <= ensemble.size:
                break
            # A bold guess shows where the edge is. The last must hold, unless one has.
            doubt = policy.doubt if rounds_left == 1 and rounds > 1 else policy.boldness
            ranked, promise = self._climb(doubt, policy.passes)
            if scouts and len(ranked):
                scouted = self._terrain.scatter(ranked[:1], scouts, policy.stride / 2, self._rng)
                ensemble.run_nominal(
                    np.concatenate([ranked[:1], scouted])[: min(scouts, policy.most_scouts)]
                )
                self._refresh()
                ranked, promise = self._climb(doubt, policy.passes - 1, ranked)
            if not len(ranked) or promise <= _WORTH_A_ROUND * worth:
                break
            ensemble.run_members(ranked[0])
            self._refresh()
            rivals = ranked[:1] if best is None else np.array([best, ranked[0]])
            best, worth = self._best_of(rivals, policy.doubt)
        if best is None and len(self._taken):
            # A batch may want more points than the budget can run the members at.
            return next(iter(self._climb(policy.doubt, policy.passes)[0]), None)
        return best

    def _climb(self, doubt: float, passes: int, first: Array | None = None) -> tuple[Array, float]:
        """Return the candidates that look certified, the best first, and the best one's worth."""
        terrain, reach = self._terrain, self._policy.stride
        positions = self._goals.forecast.positions if first is None else first
        if first is None:
            positions = np.concatenate(
                [positions, terrain.known.forecast.positions[[terrain.best]]]
            )
        found, worths = [], []
        for _ in range(passes):
            verdicts = terrain.judge(positions, doubt)
            worth = terrain.worth(verdicts, self._goals, self._taken)
            found.append(positions)
            # Among uncertified candidates, the least risky lead back to the certified ones.
            usable = verdicts.certified & (worth > 0)
            worths.append(np.where(usable, worth, -1 - verdicts.forecast.certificate.risk))
            order = np.argsort(-np.concatenate(worths), kind="stable")
            ranked, values = np.concatenate(found)[order], np.concatenate(worths)[order]
            positions = terrain.scatter(ranked[:_LEADERS], _REFINED, reach, self._rng)
            reach /= 2
        return distinct(ranked[values > 0][:_REFINED]), float(values[0])

    def _best_of(self, positions: Array, doubt: float) -> tuple[Array | None, float]:
        """Return the best certified one of the positions at which all members have run."""
        if not len(positions):
            return None, 0.0
        verdicts = self._terrain.judge(positions, doubt)
        assert verdicts.forecast.members is not None
        worth = self._terrain.worth(verdicts, self._goals, self._taken)
        worth = np.where(verdicts.certified & verdicts.forecast.members.ran, worth, 0)
        return (positions[worth.argmax()], float(worth.max())) if worth.max() > 0 else (None, 0.0)

    def _simulated_here(self) -> Array:
        assert self._ensemble is not None
        positions = np.array([position for position, _ in self._ensemble.archive.members.values()])
        pairs = zip(keys_of(positions), keys_of(self._terrain.placed(positions)), strict=True)
        positions = positions[[first == second for first, second in pairs]]
        gaps = np.linalg.norm(positions - self._focus, axis=1)
        return positions[np.argsort(gaps, kind="stable")[:_OLD_POINTS]]

    def _refresh(self) -> None:
        if (table := self._terrain.model.table) is not None:
            table.refresh(self._focus)

"""The recommendation in a context, whether or not a trial has been made in it."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.terrain import Terrain, distinct

_CANDIDATES = 120
_ROUNDS = 2


def best_in_context(
    terrain: Terrain,
    policy: Policy,
    ensemble: Ensemble | None,
    simulate: bool,
    rng: np.random.Generator,
) -> Array:
    """Return the best certified position near the safe trials, or else the best known one.

    Args:
        simulate: Whether what is left of the budget may go into certifying a better one.
    """
    known = terrain.known.forecast
    pool = [terrain.between(_CANDIDATES, rng), known.positions]
    if ensemble is not None:
        pool.append(terrain.simulated_here(ensemble.archive))
    candidates = distinct(np.concatenate(pool))
    position = known.positions[terrain.best]
    least = known.cost[terrain.best] + policy.pessimism * known.cost_sd[terrain.best]

    def best_of(positions: Array, doubt: float) -> tuple[Array, float]:
        verdicts = terrain.judge(positions, doubt)
        cost = verdicts.forecast.cost + policy.pessimism * verdicts.forecast.cost_sd
        cost = np.where(verdicts.certified & (verdicts.stride <= terrain.stride / 2), cost, np.inf)
        return positions[cost.argmin()], float(cost.min())

    def refined(doubt: float) -> tuple[Array, float]:
        first, cost = best_of(candidates, doubt)
        around = terrain.scatter(first[None], _CANDIDATES // 2, terrain.stride / 3, rng)
        return min((first, cost), best_of(around, doubt), key=lambda pair: pair[1])

    position, least = min((position, least), refined(policy.doubt), key=lambda pair: pair[1])
    for attempt in range(_ROUNDS if simulate and ensemble is not None else 0):
        assert ensemble is not None
        # The first guess trusts the interpolation. The next has the first's runs beside it.
        guess, promise = refined(policy.boldness * attempt)
        if promise > least - policy.worth_having or not ensemble.run_members(guess):
            break
        terrain.take_focus()
        candidates = np.concatenate([candidates, guess[None]])
        position, least = min((position, least), refined(policy.doubt), key=lambda pair: pair[1])
    return position

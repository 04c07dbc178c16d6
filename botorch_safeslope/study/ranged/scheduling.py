"""The recommendation in a context, whether or not a trial has been made in it."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.ranged.context_view import ContextView, distinct

_CANDIDATES = 120
_ROUNDS = 2


def best_in_context(
    view: ContextView,
    policy: Policy,
    ensemble: Ensemble | None,
    simulate: bool,
    rng: np.random.Generator,
) -> Array:
    """Return the best certified position near the safe trials, or else the best known one.

    Args:
        simulate: Whether what is left of the budget may go into certifying a better one.
    """
    known = view.known.forecast
    pool = [view.between(_CANDIDATES, rng), known.positions]
    if ensemble is not None:
        pool.append(view.simulated_here(ensemble.archive))
    candidates = distinct(np.concatenate(pool))
    position = known.positions[view.best]
    least = known.cost[view.best] + policy.pessimism * known.cost_sd[view.best]

    def best_of(positions: Array, doubt: float) -> tuple[Array, float]:
        checks = view.judge(positions, doubt)
        cost = checks.forecast.cost + policy.pessimism * checks.forecast.cost_sd
        cost = np.where(checks.certified & (checks.stride <= view.stride / 2), cost, np.inf)
        return positions[cost.argmin()], float(cost.min())

    def refined(doubt: float) -> tuple[Array, float]:
        first, cost = best_of(candidates, doubt)
        around = view.scatter(first[None], _CANDIDATES // 2, view.stride / 3, rng)
        return min((first, cost), best_of(around, doubt), key=lambda pair: pair[1])

    position, least = min((position, least), refined(policy.doubt), key=lambda pair: pair[1])
    for attempt in range(_ROUNDS if simulate and ensemble is not None else 0):
        assert ensemble is not None
        # The first guess trusts the interpolation. The next has the first's runs beside it.
        guess, promise = refined(policy.boldness * attempt)
        if promise > least - policy.worth_having or not ensemble.run_members(guess):
            break
        view.take_focus()
        candidates = np.concatenate([candidates, guess[None]])
        position, least = min((position, least), refined(policy.doubt), key=lambda pair: pair[1])
    return position

"""The study's acquisition function: the score of a point as the next trial. Higher is better.

    score(x) = -(optimistic cost)                      the objective, `optimism` sd better
               + barrier sum log(margin)               over the bounds
               - risk_price (risk / accepted)^(1/4)
               + spacing sum log(1 - exp(-gap^2))      over the pending points
               - slope |x - goal|                      the lookahead

The first term is a lower confidence bound. The barrier keeps some margin, which allows a longer
step afterwards, so that the search slides along a limit; its weight fades over the trials. The
price keeps a trial with little to gain from using all the accepted risk. The fourth term spreads
a batch out. The last pulls towards a better point afar, so that the search can cross a plateau.

Cost and margins are on the warped scale, and the weights are fields of `defaults.Policy`.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.risk.certifier import Certificate
from botorch_safeslope.risk.search import Score, look_ahead
from botorch_safeslope.study.region import Region

_DIGITS = 10  # Scores are rounded, so that rounding errors break no tie.


def acquisition_value(region: Region, pending: Array, certificate: Certificate) -> Array:
    """Score a certificate's `n` points beside `p x d` pending ones, without the lookahead."""
    policy = region.policy
    forecast = certificate.forecast
    sign = region.problem.sign
    objective = forecast.outputs[region.problem.objective]
    optimistic_cost = sign * objective.parts[0].bound(-sign * policy.optimism)

    trial_count = len(region.trials.positions)
    barrier = policy.barrier / (1 + trial_count / policy.fade) ** 2
    log_margins = np.log(np.clip(forecast.margins, 1e-3, 1)).sum(axis=0)

    value = -optimistic_cost
    value += barrier * log_margins
    value -= policy.risk_price * risk_used(region, certificate)
    value += policy.spacing * _repulsion(region, forecast.positions, pending)
    return np.round(value, _DIGITS)


def with_lookahead(score: Score, region: Region, rng: np.random.Generator) -> Score:
    """Return the score, plus a pull towards a goal that may be several steps away.

    The goal is the best-scoring point whose mean is safe, though it need not be certified. The
    slope is its lead in score over the recommendation, divided by the distance between the two.
    """
    policy = region.policy
    embed = region.surrogate.embed
    reach = policy.lookahead * region.reach
    if not reach:
        return score
    best, lead = look_ahead(score, region, region.centres, reach, rng, policy.boldness)
    if not lead:
        return score
    goal = embed(best[None])
    distance = cdist(goal, embed(region.centres[:1])).item()
    slope = lead / max(distance, 1e-3)

    def pulled(certificate: Certificate) -> Array:
        distances = cdist(embed(certificate.positions), goal)[:, 0]
        return np.round(score(certificate) - slope * distances, _DIGITS)

    return pulled


def risk_used(region: Region, certificate: Certificate) -> Array:
    """Return a measure that rises from 0 to 1 as each point's risk rises to the accepted one."""
    return (certificate.risk / region.risk) ** 0.25


def _repulsion(region: Region, positions: Array, pending: Array) -> Array:
    """Return `n` values that are 0 far from all pending points, and fall to -inf at each."""
    embed = region.surrogate.embed
    spacing = min(region.policy.spacing, region.reach)
    gaps = cdist(embed(positions), embed(pending)) / spacing
    with np.errstate(divide="ignore"):
        terms = np.log(-np.expm1(-(gaps**2)))
    return terms.sum(axis=1)

"""The score of a trial, and how the simulator's calls go into maximising a score."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.certifier import Certificate
from botorch_safeslope.safety.search import Effort, Score, maximize
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.ranged.region import Region

_OLD_POINTS = 100


def acquisition_value(region: Region, pending: Array, certificate: Certificate) -> Array:
    """Score a certificate's points as trials, beside `p x d` pending ones."""
    policy, forecast, embed = region.policy, certificate.forecast, region.surrogate.embed
    margins = np.log(np.clip(forecast.margins, 1e-3, 1)).sum(axis=0)
    gaps = cdist(embed(forecast.positions), embed(pending)) / min(policy.spacing, region.reach)
    with np.errstate(divide="ignore"):
        apart = np.log(-np.expm1(-(gaps**2))).sum(axis=1)
    barrier = policy.barrier / (1 + len(region.trials.positions) / policy.fade) ** 2
    value = policy.optimism * forecast.cost_sd - forecast.cost + barrier * margins
    return np.round(value + 0.05 * apart, 10)  # So that rounding errors break no tie.


def best_certified(
    score: Score, region: Region, ensemble: Ensemble | None, calls: int, rng: np.random.Generator
) -> Array | None:
    """Return the certified position with the best score, or `None` if none is found.

    Ranking is cheap and certifying is dear. So each round spends some of the `calls` on single
    runs that sharpen the interpolation, searches on that, and runs all members at the winner.
    """
    policy, table = region.policy, region.surrogate.table
    if ensemble is None or table is None:
        found = maximize(score, region, region.centres, rng, doubt=policy.doubt)
        return found and found[0]
    rounds = int(np.clip(calls // (policy.round_cost * ensemble.size), 1, policy.most_rounds))
    singles = min(max(calls // rounds - ensemble.size - 1, 0), policy.most_singles)
    guess, reach, simulated = region.centres[0], region.reach, simulated_points(region, ensemble)
    best, value = _best_of(score, region, simulated[~region.trials.is_older(simulated, 0)])
    at_first = value
    for rounds_left in range(rounds, 0, -1):
        if ensemble.left <= ensemble.size + singles:
            break
        ensemble.run_nominal(region.domain.neighbours(guess[None], singles, reach, rng))
        table.refresh(region.centres[0])
        # A bold guess shows where the edge is. If none has held, the last one has to.
        doubt = policy.doubt if rounds_left == 1 and value == at_first else policy.boldness
        effort = Effort() if rounds_left == rounds else Effort(64, 2)
        centres = np.vstack([guess, region.centres])
        found = maximize(score, region, centres, rng, doubt=doubt, effort=effort)
        if found is None:
            reach /= 4
            continue
        if found[1] <= value + policy.worth_a_round:
            break
        guess, reach = found[0], region.reach / 2
        if ensemble.run_members(guess):
            table.refresh(region.centres[0])
            best, value = _best_of(score, region, np.vstack([guess, *best]))
    if not len(best):
        # The calls have run out, so the interpolation must do, with its error doubled.
        return best_certified(score, region, None, 0, rng)
    return best[0]


def simulated_points(region: Region, ensemble: Ensemble) -> Array:
    """Return the positions nearest to the best one that can be asked, and where members ran."""
    positions = np.array([position for position, _ in ensemble.archive.members.values()])
    pairs = zip(keys_of(positions), keys_of(region.domain.snap(positions)), strict=True)
    positions = positions[[first == second for first, second in pairs]]
    gaps = cdist(positions, region.centres[:1])[:, 0]
    return positions[np.argsort(gaps, kind="stable")[:_OLD_POINTS]]


def _best_of(score: Score, region: Region, positions: Array) -> tuple[Array, float]:
    """Return the best certified position as one row, or no row, and its score."""
    if not len(positions):
        return positions, -np.inf
    certificate = region.certify(positions)
    scores = np.where(certificate.certified, score(certificate), -np.inf)
    return positions[[scores.argmax()] * bool(scores.max() > -np.inf)], float(scores.max())

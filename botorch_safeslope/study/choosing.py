"""The score of a trial, and how the simulator's calls go into maximising a score."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.risk.certifier import Certificate
from botorch_safeslope.risk.search import Effort, Score, look_ahead, maximize
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble
from botorch_safeslope.study.direct import best_by_descent
from botorch_safeslope.study.region import Region

_OLD_POINTS = 100
_SINGLES = 16
_GUESSES = 3
_QUICK = Effort(64, 2)


def acquisition_value(region: Region, pending: Array, certificate: Certificate) -> Array:
    """Score a certificate's points as trials, beside `p x d` pending ones."""
    policy = region.policy
    forecast = certificate.forecast
    sign = region.problem.sign
    objective = forecast.outputs[region.problem.objective]
    embed = region.surrogate.embed
    value = -sign * objective.parts[0].bound(-sign * policy.optimism)
    # Margin that is kept makes the next step longer, so the search slides along a limit.
    barrier = policy.barrier / (1 + len(region.trials.positions) / policy.fade) ** 2
    value += barrier * np.log(np.clip(forecast.margins, 1e-3, 1)).sum(axis=0)
    # A trial that has little to gain should not use up all the risk that is accepted.
    value -= policy.risk_price * _risk_used(region, certificate)
    gaps = cdist(embed(forecast.positions), embed(pending)) / min(policy.spacing, region.reach)
    with np.errstate(divide="ignore"):
        value += policy.spacing * np.log(-np.expm1(-(gaps**2))).sum(axis=1)
    return np.round(value, 10)  # So that rounding errors break no tie.


def with_lookahead(score: Score, region: Region, rng: np.random.Generator) -> Score:
    """Return the score, plus a pull towards its best point among those predicted to be safe."""
    policy = region.policy
    embed = region.surrogate.embed
    if not (reach := policy.lookahead * region.reach):
        return score
    best, lead = look_ahead(score, region, region.centres, reach, rng, policy.boldness)
    if not lead:
        return score
    goal = embed(best[None])
    slope = lead / max(cdist(goal, embed(region.centres[:1])).item(), 1e-3)

    def pulled(certificate: Certificate) -> Array:
        distances = cdist(embed(certificate.positions), goal)[:, 0]
        return np.round(score(certificate) - slope * distances, 10)

    return pulled


def best_certified(
    score: Score, region: Region, ensemble: Ensemble | None, calls: int, rng: np.random.Generator
) -> Array | None:
    """Return the certified position with the best score, or `None` if none is found.

    Ranking is cheap and certifying is dear. So each round spends some of the `calls` on single
    runs that sharpen the interpolation, searches on that, and runs all members at the winner.
    """
    policy = region.policy
    table = region.surrogate.table
    if ensemble is None or table is None:
        found = maximize(score, region, region.centres, rng, doubt=policy.doubt)
        return None if found is None or region.may_fail(found[0][None])[0] else found[0]
    if isinstance(ensemble, FittedEnsemble) and region.domain.free.any():
        direct = best_by_descent(score, region, ensemble, calls)
        if direct is not None:
            return direct
        calls = min(calls, ensemble.left)
    rounds = int(np.clip(calls // (policy.round_cost * ensemble.size), 1, policy.most_rounds))
    singles = min(max(calls // rounds - ensemble.size - 1, 0), policy.most_singles)
    guess = region.centres[0]
    reach = region.reach
    simulated = simulated_points(region, ensemble)
    best, value = _best_of(score, region, simulated[~region.trials.is_older(simulated, 0)])
    at_first = value
    standing = _best_of(score, region, region.centres[:1])[1]
    for rounds_left in range(rounds, 0, -1):
        if ensemble.left <= ensemble.size + singles:
            break
        ensemble.run_nominal(
            region.domain.neighbours(
                guess[None], singles, reach / (1 + (rounds_left < rounds)), rng
            )
        )
        table.refresh(region.centres[0])
        # A bold guess shows where the edge is. If none has held, the last one has to.
        doubt = policy.doubt if rounds_left == 1 and value == at_first else policy.boldness
        effort = Effort() if rounds_left == rounds else _QUICK
        centres = np.vstack([guess, region.centres])
        found = maximize(score, region, centres, rng, doubt=doubt, reach=reach, effort=effort)
        if found is not None and found[1] <= value + policy.worth_a_round:
            break
        before = value
        if found is not None and ensemble.run_members(guess := found[0]):
            table.refresh(region.centres[0])
            best, value = _best_of(score, region, np.vstack([guess, *best]))
        if value <= max(before, standing):  # The interpolation was wrong that far out.
            reach *= policy.shrink
            guess = np.vstack([*best, region.centres[0]])[0]
    if not len(best):
        # The calls have run out, so the interpolation must do, with its error doubled.
        return best_certified(score, region, None, 0, rng)
    return best[0]


def best_in_context(region: Region, ensemble: Ensemble | None, rng: np.random.Generator) -> Array:
    """Return the position to recommend in a context, which may have had no trial.

    Unlike `best_certified`, it accepts a point on the interpolation, and runs the members only for
    a worthwhile gain: all contexts share one budget of calls.
    """
    policy = region.policy
    known = region.known
    position = known.positions[region.best]
    value = region.merit(known)[region.best] if region.is_reliable[region.best] else -np.inf
    # The best trials of other contexts may all be unsafe in this one, so start from every trial.
    centres = known.positions
    search = partial(maximize, certifier=region, rng=rng, effort=_QUICK)

    def with_room(certificate: Certificate) -> Array:
        # A guess on the very edge often misses it once the members have run.
        return region.merit(certificate) - policy.worth_having * _risk_used(region, certificate)

    def value_after_runs(position: Array) -> float:
        # New runs may take the certificate from the best point so far.
        region.take_focus()
        return _best_of(region.merit, region, position[None], policy.doubt)[1]

    if ensemble is not None and not region.trials.is_older(known.positions, 0).any():
        # Without a trial in this context, the interpolation has no runs here either.
        ensemble.run_nominal(known.positions[:: len(known.positions) // _SINGLES + 1])
        value = value_after_runs(position)
    for guesses_left in range(_GUESSES, -1, -1):
        found = search(region.merit, centres=centres, doubt=policy.doubt)
        if found is not None and found[1] > value:
            position, value = found
        if ensemble is None or not guesses_left:
            break
        guess = search(with_room, centres=np.vstack([position, centres]), doubt=0.0)
        if guess is None or guess[1] < value + policy.worth_having:
            break
        if not ensemble.run_members(guess[0]):
            break
        centres = np.vstack([guess[0], centres])
        value = value_after_runs(position)
    return position


def simulated_points(region: Region, ensemble: Ensemble) -> Array:
    """Return the positions nearest to the best one that can be asked, and where members ran."""
    positions = np.array([position for position, _ in ensemble.archive.members.values()])
    pairs = zip(keys_of(positions), keys_of(region.domain.snap(positions)), strict=True)
    positions = positions[[first == second for first, second in pairs]]
    gaps = cdist(positions, region.centres[:1])[:, 0]
    return positions[np.argsort(gaps, kind="stable")[:_OLD_POINTS]]


def _risk_used(region: Region, certificate: Certificate) -> Array:
    """Return a measure that rises from 0 to 1 as each point's risk rises to the accepted one."""
    return (certificate.risk / region.risk) ** 0.25


def _best_of(
    score: Score, region: Region, positions: Array, doubt: float = 1.0
) -> tuple[Array, float]:
    """Return the best certified position as one row, or no row, and its score."""
    if not len(positions):
        return positions, -np.inf
    certificate = region.certify(positions, doubt)
    scores = np.where(certificate.certified, score(certificate), -np.inf)
    return positions[[scores.argmax()] * bool(scores.max() > -np.inf)], float(scores.max())

"""Chooses trials: their score, and how the simulator's calls go into maximising a score."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.risk.certifier import Certificate
from botorch_safeslope.risk.search import Effort, Score, look_ahead, maximize
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble
from botorch_safeslope.space.named import Point, Space
from botorch_safeslope.space.parameters import Choice
from botorch_safeslope.study.assessing import assess_at
from botorch_safeslope.study.direct import best_by_descent
from botorch_safeslope.study.fitting import Fit, Stream
from botorch_safeslope.study.region import Region

_OLD_POINTS = 100
_SINGLES = 16
_GUESSES = 3
_QUICK = Effort(64, 2)
_SCHEDULE_ROWS = 5


def choose(fit: Fit, context: Point, pending: Sequence[Point], count: int) -> list[Assessment]:
    """Return 1 to `count` points to try, each certified or trusted, and none pending.

    Raises:
        NoSafePointError: If there is none.
    """
    space = fit.problem.space
    ensemble = fit.ensemble
    region = fit.region(context)
    if ensemble is not None:
        ensemble.prepare()
    taken = space.positions(pending)
    rng = fit.rng(Stream.ASK + len(pending))

    asks: list[Assessment] = []
    may_explore = fit.evidence.reserve < 1
    while may_explore and len(asks) < count:
        calls = 0 if ensemble is None else ensemble.left // (count - len(asks))
        score = partial(acquisition_value, region, taken)
        pulled = with_lookahead(score, region, rng)
        position = best_certified(pulled, region, ensemble, calls, rng)
        if position is None:
            break
        taken = np.vstack([taken, position])
        asks.append(assess_at(region, position, for_trial=True))

    # With nothing new to certify, a repeat of a safe point at least shows the noise.
    if len(asks) < count:
        fallback = region.known.positions[region.fallback]
        if keys_of(fallback[None])[0] not in keys_of(taken):
            asks.append(assess_at(region, fallback, for_trial=True))
    if not asks:
        raise NoSafePointError(
            "No further point can be certified beside the pending ones. Tell a result first, "
            "or cancel one."
        )

    if context and ensemble is not None:
        # What is left of the budget goes into one row of the schedule.
        rows = schedule_rows(space, context)
        row = rows[rng.integers(len(rows))]
        with suppress(NoSafePointError):
            best_in_context(fit.region(row), ensemble, rng)
    fit.asked = asks[0]
    return asks


def schedule_rows(space: Space, context: Point) -> list[Point]:
    """Return contexts along each one's range in turn, with the others as they are given."""
    rows = []
    for name, kind in space.context.items():
        last = _SCHEDULE_ROWS - 1 if isinstance(kind, Choice) else 1
        values = kind.values(np.linspace(0, last, _SCHEDULE_ROWS))
        rows += [context | {name: value} for value in values.tolist()]
    return distinct_contexts(rows)


def distinct_contexts(contexts: Sequence[Point]) -> list[Point]:
    """Return contexts without repeats, in their order."""
    by_values = {tuple(context.values()): context for context in contexts}
    return list(by_values.values())


def acquisition_value(region: Region, pending: Array, certificate: Certificate) -> Array:
    """Score a certificate's `n` points as trials, beside `p x d` pending ones.

    `value = -optimistic cost + barrier sum(log margins) - price risk + repulsion`, on the warped
    scale. Higher is better.
    """
    policy = region.policy
    forecast = certificate.forecast
    sign = region.problem.sign
    objective = forecast.outputs[region.problem.objective]
    embed = region.surrogate.embed
    value = -sign * objective.parts[0].bound(-sign * policy.optimism)
    # Margin that is kept makes the next step longer, so the search slides along a limit.
    count = len(region.trials.positions)
    barrier = policy.barrier / (1 + count / policy.fade) ** 2
    value += barrier * np.log(np.clip(forecast.margins, 1e-3, 1)).sum(axis=0)
    # A trial that has little to gain should not use up all the risk that is accepted.
    value -= policy.risk_price * _risk_used(region, certificate)
    # A batch spreads out: the score falls without end towards each pending point.
    spacing = min(policy.spacing, region.reach)
    gaps = cdist(embed(forecast.positions), embed(pending)) / spacing
    with np.errstate(divide="ignore"):
        repulsion = np.log(-np.expm1(-(gaps**2)))
    value += policy.spacing * repulsion.sum(axis=1)
    return np.round(value, 10)  # So that rounding errors break no tie.


def with_lookahead(score: Score, region: Region, rng: np.random.Generator) -> Score:
    """Return the score, plus a pull towards its best point among those predicted to be safe."""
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
        found = maximize(
            score, region, region.centres, rng, emulator_sd_factor=policy.emulator_sd_factor
        )
        if found is None:
            return None
        position, _ = found
        return None if region.may_fail(position[None])[0] else position

    if isinstance(ensemble, FittedEnsemble) and region.domain.free.any():
        calls_before = ensemble.calls
        direct = best_by_descent(score, region, ensemble, calls)
        if direct is not None:
            return direct
        calls -= ensemble.calls - calls_before

    affordable = calls // (policy.round_cost * ensemble.size)
    rounds = int(np.clip(affordable, 1, policy.most_rounds))
    left_in_round = calls // rounds - ensemble.size - 1
    singles = min(max(left_in_round, 0), policy.most_singles)

    centre = region.centres[0]
    simulated = simulated_points(region, ensemble)
    untried = simulated[~region.trials.is_tried(simulated)]
    best, value = _best_of(score, region, untried)
    first_value = value
    _, centre_value = _best_of(score, region, centre[None])
    guess = centre
    reach = region.reach
    for number in range(1, rounds + 1):
        if ensemble.left <= ensemble.size + singles:
            break
        radius = reach if number == 1 else reach / 2
        ensemble.run_nominal(region.domain.neighbours(guess[None], singles, radius, rng))
        table.refresh(centre)

        # A bold guess shows where the edge is. If none has held, the last one has to.
        must_hold = number == rounds and value == first_value
        found = maximize(
            score,
            region,
            np.vstack([guess, region.centres]),
            rng,
            emulator_sd_factor=policy.emulator_sd_factor if must_hold else policy.boldness,
            reach=reach,
            effort=Effort() if number == 1 else _QUICK,
        )
        value_before = value
        if found is not None:
            guess, hoped_value = found
            if hoped_value <= value + policy.worth_a_round:
                break
            if ensemble.run_members(guess):
                table.refresh(centre)
                rivals = guess[None] if best is None else np.vstack([guess, best])
                best, value = _best_of(score, region, rivals)
        if value <= max(value_before, centre_value):  # The interpolation was wrong that far out.
            reach *= policy.shrink
            guess = centre if best is None else best
    if best is None:
        # The calls have run out, so the interpolation must do, with its error doubled.
        return best_certified(score, region, ensemble=None, calls=0, rng=rng)
    return best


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
        return _best_of(region.merit, region, position[None], policy.emulator_sd_factor)[1]

    if ensemble is not None and not region.trials.is_tried(known.positions).any():
        # Without a trial in this context, the interpolation has no runs here either.
        stride = len(known.positions) // _SINGLES + 1
        ensemble.run_nominal(known.positions[::stride])
        value = value_after_runs(position)
    for guesses_left in range(_GUESSES, -1, -1):
        found = search(region.merit, centres=centres, emulator_sd_factor=policy.emulator_sd_factor)
        if found is not None and found[1] > value:
            position, value = found
        if ensemble is None or not guesses_left:
            break
        found = search(with_room, centres=np.vstack([position, centres]), emulator_sd_factor=0.0)
        if found is None:
            break
        guess, hoped_value = found
        if hoped_value < value + policy.worth_having or not ensemble.run_members(guess):
            break
        centres = np.vstack([guess, centres])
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
    score: Score, region: Region, positions: Array, emulator_sd_factor: float = 1.0
) -> tuple[Array | None, float]:
    """Return the best certified of `n x d` positions and its score; else `None` and -inf."""
    if not len(positions):
        return None, -np.inf
    certificate = region.certify(positions, emulator_sd_factor)
    scores = np.where(certificate.certified, score(certificate), -np.inf)
    best_score = float(scores.max())
    if best_score > -np.inf:
        return positions[scores.argmax()], best_score
    return None, best_score

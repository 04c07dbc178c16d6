"""Maximises a score over the certified points, within a budget of calls to the simulator.

To run all members at every candidate would cost far too much, but to interpolate them is cheap.
So the search works in *rounds*, each of three steps:

    1. Sharpen the interpolation with *singles*: runs of the nominal simulator, one call each.
    2. Maximise the score on the interpolation. The result is a *guess*.
    3. Run all members at the guess, and certify it on their values.

Read `best_certified` first, and then `_Rounds`. `best_in_context` is a thriftier variant.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.member_table import MemberTable
from botorch_safeslope.risk.certifier import Certificate
from botorch_safeslope.risk.search import Effort, Score, maximize
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble
from botorch_safeslope.study.direct import best_by_descent
from botorch_safeslope.study.region import Region
from botorch_safeslope.study.trial_score import risk_used

_OLD_POINTS = 100  # At most this many points with earlier runs of the members are candidates.
_QUICK = Effort(64, 2)  # For a search that begins near its result.

# What `best_in_context` may spend.
_SINGLES = 16
_GUESSES = 3


def best_certified(
    score: Score, region: Region, ensemble: Ensemble | None, calls: int, rng: np.random.Generator
) -> Array | None:
    """Return the certified position with the best score, or `None` if none is found.

    It plans on about `calls` calls to the simulator.
    """
    table = region.surrogate.table
    if ensemble is None or table is None:
        return _best_without_runs(score, region, rng)

    if isinstance(ensemble, FittedEnsemble) and region.domain.free.any():
        calls_before = ensemble.calls
        direct = best_by_descent(score, region, ensemble, calls)
        if direct is not None:
            return direct
        calls -= ensemble.calls - calls_before

    best = _Rounds(score, region, ensemble, table, calls, rng).run()
    if best is None:
        return _best_without_runs(score, region, rng)
    return best


def _best_without_runs(score: Score, region: Region, rng: np.random.Generator) -> Array | None:
    """Search on the model as it is. If that interpolates members, their error is widened."""
    sd_factor = region.policy.emulator_sd_factor
    found = maximize(score, region, region.centres, rng, emulator_sd_factor=sd_factor)
    if found is None:
        return None
    position, _ = found
    return None if region.may_fail(position[None])[0] else position


class _Rounds:
    """The rounds of one search, and what they have found so far.

    Attributes:
        rounds: How many rounds the calls allow.
        singles: The nominal runs in each.
        centre: The recommendation, around which the interpolation is kept most exact.
        best: The best certified position at which the members ran, or `None`.
        value: Its score, or -inf.
        guess: Where the next round begins.
        reach: How far from the safe points it looks.
    """

    def __init__(
        self,
        score: Score,
        region: Region,
        ensemble: Ensemble,
        table: MemberTable,
        calls: int,
        rng: np.random.Generator,
    ) -> None:
        self.score = score
        self.region = region
        self.ensemble = ensemble
        self.table = table
        self.rng = rng

        policy = region.policy
        affordable = calls // (policy.round_cost * ensemble.size)
        self.rounds = int(np.clip(affordable, 1, policy.most_rounds))
        left_for_singles = calls // self.rounds - ensemble.size - 1
        self.singles = min(max(left_for_singles, 0), policy.most_singles)

        # The points that earlier searches simulated, but did not try, cost nothing to certify.
        self.centre = region.centres[0]
        simulated = simulated_points(region, ensemble)
        untried = simulated[~region.trials.is_tried(simulated)]
        self.best, self.value = _best_of(score, region, untried)
        self.first_value = self.value
        _, self.centre_value = _best_of(score, region, self.centre[None])
        self.guess = self.centre
        self.reach = region.reach

    def run(self) -> Array | None:
        """Run rounds while calls remain and a better point is in sight, and return the best."""
        for number in range(1, self.rounds + 1):
            if self.ensemble.left <= self.ensemble.size + self.singles:
                break
            may_gain_more = self._one_round(number)
            if not may_gain_more:
                break
        return self.best

    def _one_round(self, number: int) -> bool:
        """Take the three steps, and say whether a further round may gain anything."""
        policy = self.region.policy
        value_to_beat = max(self.value, self.centre_value)

        self._sharpen(number)
        found = self._search(number)
        if found is not None:
            self.guess, hoped_value = found
            if hoped_value <= self.value + policy.worth_a_round:
                return False
            self._certify_guess()

        if self.value <= value_to_beat:
            # The interpolation was wrong that far out, so the next round stays nearer.
            self.reach *= policy.shrink
            self.guess = self.centre if self.best is None else self.best
        return True

    def _sharpen(self, number: int) -> None:
        """Run the nominal simulator around the guess."""
        radius = self.reach if number == 1 else self.reach / 2
        around = self.region.domain.neighbours(self.guess[None], self.singles, radius, self.rng)
        self.ensemble.run_nominal(around)
        self.table.refresh(self.centre)

    def _search(self, number: int) -> tuple[Array, float] | None:
        """Return the best position on the interpolation and its score, or `None`.

        The interpolation's error is played down, since even a guess that fails shows where the
        edge is. But if no guess has yet been an improvement, the last round's must be cautious.
        """
        policy = self.region.policy
        is_last_chance = number == self.rounds and self.value == self.first_value
        return maximize(
            self.score,
            self.region,
            np.vstack([self.guess, self.region.centres]),
            self.rng,
            emulator_sd_factor=policy.emulator_sd_factor if is_last_chance else policy.boldness,
            reach=self.reach,
            effort=Effort() if number == 1 else _QUICK,
        )

    def _certify_guess(self) -> None:
        """Run all members at the guess, and keep the better of it and the best so far."""
        if not self.ensemble.run_members(self.guess):
            return
        self.table.refresh(self.centre)
        rivals = self.guess[None] if self.best is None else np.vstack([self.guess, self.best])
        self.best, self.value = _best_of(self.score, self.region, rivals)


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
        # A guess on the very edge is often refused once the members have run, so keep inside.
        return region.merit(certificate) - policy.worth_having * risk_used(region, certificate)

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
        # Take the best point that the interpolation certifies, with its error widened.
        found = search(region.merit, centres=centres, emulator_sd_factor=policy.emulator_sd_factor)
        if found is not None and found[1] > value:
            position, value = found
        if ensemble is None or not guesses_left:
            break

        # Then see whether runs of the members would be worth it, were the interpolation exact.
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
    """Return the positions where members ran and that can be asked, nearest the best first."""
    positions = np.array([position for position, _ in ensemble.archive.members.values()])
    snapped = region.domain.snap(positions)
    pairs = zip(keys_of(positions), keys_of(snapped), strict=True)
    can_be_asked = [key == snapped_key for key, snapped_key in pairs]
    positions = positions[can_be_asked]
    gaps = cdist(positions, region.centres[:1])[:, 0]
    return positions[np.argsort(gaps, kind="stable")[:_OLD_POINTS]]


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

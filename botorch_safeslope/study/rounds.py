"""Maximises a score over the certified points, within a budget of calls to the simulator.

To run all members at every candidate would cost far too much, but to interpolate them is cheap.
So the search works in *rounds*, each of three steps:

    1. Sharpen the interpolation with *singles*: runs of the nominal simulator, one call each.
    2. Maximise the score on the interpolation. The result is a *guess*, which is not certified.
    3. Run all members at the guess, and certify it on their values.

Read `best_certified` first, and then `_Rounds`. `_ContextRounds` takes the same steps with fewer
calls, to find a recommendation.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.member_table import MemberTable
from botorch_safeslope.models.surrogate import AS_ESTIMATED, AS_IF_EXACT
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

# What `_ContextRounds` may spend.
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
    if region.may_fail(position[None])[0]:  # `Region.final_certificate` would refuse it.
        return None
    return position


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
    """Return the position to recommend in a context, which may have had no trial."""
    return _ContextRounds(region, rng).run(ensemble)


class _ContextRounds:
    """The rounds of a search for a recommendation, and what they have found so far.

    All contexts share one budget of calls. So unlike `_Rounds`, it sharpens at most once, runs the
    members only for a worthwhile gain, and accepts a point that is certified on the interpolation.

    Attributes:
        best: The position to recommend.
        value: Its merit, or -inf if it cannot be relied on.
        centres: Where the searches begin.
    """

    def __init__(self, region: Region, rng: np.random.Generator) -> None:
        self.region = region
        self.rng = rng
        known = region.known
        self.best = known.positions[region.best]
        self.value = -np.inf
        if region.is_reliable[region.best]:
            self.value = region.merit(known)[region.best]
        # The best trials of other contexts may all be unsafe in this one, so begin at every trial.
        self.centres = known.positions

    def run(self, ensemble: Ensemble | None) -> Array:
        """Run rounds while a worthwhile gain is in sight, and return the best position."""
        if ensemble is None:
            self._keep_best_certified()
            return self.best
        self._sharpen(ensemble)
        self._keep_best_certified()
        for _ in range(_GUESSES):
            guess = self._search()
            if guess is None or not ensemble.run_members(guess):
                break
            self.centres = np.vstack([guess, self.centres])
            self._recertify_best()
            self._keep_best_certified()
        return self.best

    def _sharpen(self, ensemble: Ensemble) -> None:
        """Run the nominal simulator at some known points, if this context has had no trial."""
        known = self.region.known.positions
        if self.region.trials.is_tried(known).any():
            return
        stride = len(known) // _SINGLES + 1
        ensemble.run_nominal(known[::stride])
        self._recertify_best()

    def _search(self) -> Array | None:
        """Return a guess that would be a worthwhile gain if the interpolation were exact."""
        centres = np.vstack([self.best, self.centres])
        found = self._maximize(self._merit_with_room, centres, AS_IF_EXACT)
        if found is None:
            return None
        guess, hoped_value = found
        if hoped_value < self.value + self.region.policy.worth_having:
            return None
        return guess

    def _keep_best_certified(self) -> None:
        """Search the certified points, and keep the better of the result and the best so far."""
        sd_factor = self.region.policy.emulator_sd_factor
        found = self._maximize(self.region.merit, self.centres, sd_factor)
        if found is None:
            return
        position, value = found
        if value > self.value:
            self.best = position
            self.value = value

    def _recertify_best(self) -> None:
        """Judge the best position again, since new runs may have taken its certificate."""
        region = self.region
        region.take_focus()
        sd_factor = region.policy.emulator_sd_factor
        _, self.value = _best_of(region.merit, region, self.best[None], sd_factor)

    def _merit_with_room(self, certificate: Certificate) -> Array:
        """Lower the merit near the edge, where a guess is often refused once the members run."""
        penalty = self.region.policy.worth_having * risk_used(self.region, certificate)
        return self.region.merit(certificate) - penalty

    def _maximize(
        self, score: Score, centres: Array, sd_factor: float
    ) -> tuple[Array, float] | None:
        return maximize(
            score, self.region, centres, self.rng, emulator_sd_factor=sd_factor, effort=_QUICK
        )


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
    score: Score, region: Region, positions: Array, emulator_sd_factor: float = AS_ESTIMATED
) -> tuple[Array | None, float]:
    """Return the best of `n x d` positions that passes, and its score; else `None` and -inf."""
    if not len(positions):
        return None, -np.inf
    certificate = region.certify(positions, emulator_sd_factor)
    scores = np.where(certificate.certified, score(certificate), -np.inf)
    best_score = float(scores.max())
    if best_score > -np.inf:
        return positions[scores.argmax()], best_score
    return None, best_score

"""The risk of a cliff that only a few of a simulator's members have.

`models.member_prior` reduces the members to a mean and a covariance, and a Gaussian cannot say that
a few of them lie far past a bound. So the risk is also at least each of two other figures:

    vote(x) = sum_i p_i [member i breaks the bound at x],
    tail(x) = (max p_i on the brink / max p_i) P(f + CLIFF_FACTOR kink breaks the bound).

In the vote, each member is first corrected by its residuals at the readings. The second figure is
for the tails of the simulator's uncertainty, where members lie far apart: the readings may refute
one that has fallen, while the rig lies between it and the next. It counts only for a step on which
some fallen member gets no better, and it fades as the readings refute those on the brink too.

Notation:
    n, m      The numbers of points and of members.
    p_i       The weight of member `i`, from `Calibration.likelihoods`.
    excess    How far a warped value lies past a bound. It is negative where the bound is kept.
    fallen    A member whose excess is above `defaults.FALLEN`: it has gone over a cliff.
    brink     The worst few of the members that have not fallen, which would fall next.
    kink      As in `models.kinks`, measured from the safe readings.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array
from botorch_safeslope.models.member_prior import Calibration, Simulated
from botorch_safeslope.models.output import OutputForecast


def cliff_risks(calibration: Calibration, k: int, forecast: OutputForecast, at: Simulated) -> Array:
    """Return `sides x n`: `max(vote, tail)` for each bound of output `k`."""
    likelihoods = calibration.likelihoods
    corrected = calibration.corrected_members(k, at)
    readings = calibration.readings[k]
    risks = []
    for sign, level in forecast.model.levels:
        corrected_excess = sign * (corrected - level)
        risk = (corrected_excess > 0) @ likelihoods

        excess = sign * (at.members - level)
        has_fallen = excess > defaults.FALLEN
        is_safe = sign * (readings.values - level) <= 0
        if has_fallen.any() and is_safe.any():
            safe = readings.simulated.take(is_safe)
            nearest = cdist(at.points, safe.points).argmin(axis=1)
            brink = _brink_likelihood(corrected_excess, has_fallen, likelihoods)
            kink_sd = forecast.model.kink_sd(at.points, safe.points, nearest)
            kink_sd = defaults.CLIFF_FACTOR * kink_sd
            tail = brink * forecast.parts[0].tail_probability(level, sign, kink_sd)

            # If every fallen member is better than at the nearest safe reading, the step leads
            # away from the cliff.
            excess_before = sign * (safe.members[nearest] - level)
            is_no_better = excess >= excess_before
            is_towards_cliff = (has_fallen & is_no_better).any(axis=1)
            risk = np.where(is_towards_cliff, np.maximum(risk, tail), risk)
        risks.append(risk)
    return np.array(risks)


def _brink_likelihood(excess: Array, has_fallen: Array, likelihoods: Array) -> Array:
    """Return at `n` points the largest weight on the brink, as a share of the largest of all.

    Args:
        excess: `n x m`, corrected by the readings.
        has_fallen: `n x m` bools.
        likelihoods: The `m` members' weights.
    """
    count = math.ceil(defaults.BRINK_SHARE * len(likelihoods))
    worst_first = np.argsort(np.where(has_fallen, np.inf, -excess), axis=1)
    on_the_brink = worst_first[:, :count]
    return likelihoods[on_the_brink].max(axis=1) / likelihoods.max()

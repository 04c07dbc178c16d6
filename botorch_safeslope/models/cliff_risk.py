"""The risk of a cliff that only a few members have, which a Gaussian cannot see.

Notation: `n` points and `m` members. An *excess* is how far a warped value lies past a bound, so
that it is negative where the bound is kept.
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
    """Return `sides x n` chances that output `k` breaks each of its bounds.

    Each is at least the weight of the members that break the bound, once they are corrected by
    their misses of the readings. That is not enough in a tail, where members are far apart: the
    readings may refute one that has fallen off a cliff, while the rig lies between it and the
    next. So towards such a cliff the risk is also at least

        (likelihood of the members that would fall next) x P(break | a kink beyond the readings).
    """
    likelihoods = calibration.likelihoods
    corrected = calibration.singly(k, at)
    readings = calibration.readings[k]
    risks = []
    for sign, level in forecast.model.levels:
        corrected_excess = sign * (corrected - level)
        risk = (corrected_excess > 0) @ likelihoods
        excess = sign * (at.members - level)
        has_fallen = excess > defaults.FALLEN
        is_safe = sign * (readings.values - level) <= 0
        if has_fallen.any() and is_safe.any():
            safe_points = readings.simulated.position[is_safe]
            safe_excess = sign * (readings.simulated.members[is_safe] - level)
            nearest = cdist(at.position, safe_points).argmin(axis=1)
            # Where every fallen member recovers, the step leads away from the cliff.
            is_no_better = excess >= safe_excess[nearest]
            is_towards_cliff = (has_fallen & is_no_better).any(axis=1)
            brink = _brink_likelihood(corrected_excess, has_fallen, likelihoods)
            kink_sd = forecast.model.kink_sd(at.position, safe_points, nearest)
            with_kink = forecast.parts[0].beyond(level, sign, defaults.CLIFF_FACTOR * kink_sd)
            risk = np.where(is_towards_cliff, np.maximum(risk, brink * with_kink), risk)
        risks.append(risk)
    return np.array(risks)


def _brink_likelihood(excess: Array, has_fallen: Array, likelihoods: Array) -> Array:
    """Return at `n` points how likely the worst members that stand are, beside the likeliest.

    Args:
        excess: `n x m`, corrected by the readings.
        has_fallen: `n x m` bools.
        likelihoods: The `m` members' weights.
    """
    count = math.ceil(defaults.BRINK_SHARE * len(likelihoods))
    worst_first = np.argsort(np.where(has_fallen, np.inf, -excess), axis=1)
    on_the_brink = worst_first[:, :count]
    return likelihoods[on_the_brink].max(axis=1) / likelihoods.max()

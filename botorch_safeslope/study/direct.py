"""Proposes a trial by a search on the simulator itself. Only the certifier passes it.

A simulator that is fitted to logs is right far from the trials, where an interpolation is not.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import stdtrit

from botorch_safeslope.checks import Array
from botorch_safeslope.models.surrogate import AS_IF_EXACT
from botorch_safeslope.risk.descent import descend
from botorch_safeslope.risk.search import Score
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.region import Region

_ROUNDS = 3
_FIRST_SHARE = 0.6  # Of the calls that remain, for the search of a round.
_DRAWN_BACK = np.array([1.0, 0.93, 0.85, 0.7, 0.5, 0.3])
_LEAST_MOVE = 0.01
_WORST_SCORE = -10.0


def best_by_descent(score: Score, region: Region, ensemble: Ensemble, calls: int) -> Array | None:
    """Return the certified position with the best score, or `None` if none beats the best trial.

    Each round searches the nominal simulator, draws the result back until it looks certified, and
    runs the members there. The next round knows their spread at that point.
    """
    table = region.surrogate.table
    assert table is not None
    anchor = region.centres[0]
    last_call = ensemble.calls + calls
    best = None
    guess = anchor
    value = score(region.certify(anchor[None]))[0]
    for _ in range(_ROUNDS):
        spare = last_call - ensemble.calls - ensemble.size - len(_DRAWN_BACK) - 1
        if spare <= 3 * region.domain.free.sum():
            break
        plant = partial(_cost_and_margins, score, region, ensemble)
        bounds = _reachable(region, anchor)
        found = descend(plant, guess, region.domain.free, bounds, int(_FIRST_SHARE * spare))
        goal = found.position
        if np.abs(goal - guess).max() < _LEAST_MOVE:
            # It nears a limit from outside, and its calls may end before it is within the margins.
            goal = found.last
        line = region.domain.snap(anchor + np.outer(_DRAWN_BACK, goal - anchor))
        ensemble.run_nominal(line)
        certificate = region.certify(line, AS_IF_EXACT)
        scores = np.where(certificate.certified, score(certificate), -np.inf)
        if scores.max() <= value + region.policy.worth_a_round:
            break
        guess = line[scores.argmax()]
        if not ensemble.run_members(guess):
            break
        table.refresh(anchor)
        certificate = region.certify(guess[None])
        if certificate.certified[0] and score(certificate)[0] > value:
            best = guess
            value = score(certificate)[0]
    return best


def _reachable(region: Region, anchor: Array) -> Array:
    """Return the `2 x d` ends of the box that one trial may reach from a safe position."""
    ends = np.array([anchor - region.max_step, anchor + region.max_step])
    if region.domain.windows is not None:
        low, high = region.domain.windows(anchor[None])[:, 0]
        ends = ends.clip(low, high)
    return ends


def _cost_and_margins(score: Score, region: Region, ensemble: Ensemble, positions: Array) -> Array:
    """Return `n x (1 + k)`: the negated score, and the margins that the accepted risk leaves."""
    ensemble.run_nominal(positions)
    certificate = region.certify(positions, AS_IF_EXACT)
    outputs = certificate.forecast.outputs
    sides = region.surrogate.sides
    sds = np.array([outputs[name].limit_sd() for name, _ in sides])
    degrees = outputs[sides[0][0]].parts[0].degrees
    margins = certificate.forecast.margins + stdtrit(degrees, region.risk / len(sides)) * sds
    margins[:, ~region.domain.allows(positions)] = -1.0
    costs = -np.maximum(score(certificate), _WORST_SCORE)
    return np.vstack([costs, margins]).T

"""Bounds what is left to gain. That no gain is in sight does not show convergence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import MAX_STEP
from botorch_safeslope.models.surrogate import AS_IF_EXACT, Forecast
from botorch_safeslope.risk.certifier import Certificate, PredictedSafe, Refusal
from botorch_safeslope.risk.descent import SLACK, Plant, descend
from botorch_safeslope.risk.search import Effort, maximize
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.region import Region

_REACH = 0.5
_RAYS = 96
_SHARES = 2.0 ** np.arange(-7, 1)  # Of the reach, at which each ray is looked at.
_COST_SDS = 2.0
_MARGIN_SDS = 1.0
_REFUTING_SDS = 3.0
_SCAN = 60  # Runs of the simulator all over the ranges.
_NEWEST_RUNS = 600
_SAME_POSITION = 0.005
_APART = 0.3
_MEMBERS = 6
_FEWEST_CALLS_PER_AXIS = 4
_MOST_CALLS_PER_AXIS = 7


class Proof(NamedTuple):
    """How far it has been shown that little is left.

    Attributes:
        most: The most that was found to be left, in the objective's units; `None` while members
            are still to be searched.
        members: How many of the likeliest members have been searched, and found to gain little.
    """

    most: float | None = None
    members: int = 0


def prove(
    region: Region,
    ensemble: Ensemble | None,
    *,
    allowance: float,
    calls: int,
    searched: int,
    rng: np.random.Generator,
) -> Proof:
    """Bound what may be gained on the recommendation.

    The bound is the optimistic end of the objective's interval, wherever a safe path may lead.
    With members it is also the best of the simulator's runs, and what the likeliest members gain
    when each is searched by itself.

    Args:
        allowance: Once more than this is found, the work ends.
        calls: Those that the simulator may still be given.
        searched: The members that the trials just before have searched. It goes on from there.
    """
    if region.problem.objective not in region.surrogate.simulated:
        most, _ = _optimistic_gain(region, _REACH, rng)
        return Proof(most)
    most, _ = _optimistic_gain(region, MAX_STEP, rng)
    if most > allowance or not region.domain.free.any():
        return Proof(most)
    axes = int(region.domain.free.sum()) + 1
    last_call = 0 if ensemble is None else ensemble.calls + calls
    if ensemble is not None and not searched:
        beyond_a_member = calls - _FEWEST_CALLS_PER_AXIS * axes - 2
        count = np.clip(min(calls // 3, beyond_a_member), 0, _SCAN)
        ensemble.run_nominal(region.domain.uniform(int(count), rng))
    seen, gains = _simulated_gains(region)
    most = max(most, float(gains.max(initial=0)))
    if most > allowance:
        return Proof(most)

    source = ensemble or region.archive
    assert source is not None
    assert region.surrogate.calibration is not None
    likeliest = np.argsort(-region.surrogate.calibration.weights, kind="stable")
    starts = _starts(region, seen[np.argsort(-gains, kind="stable")], rng)
    for rank in range(searched, _MEMBERS):
        share = _MOST_CALLS_PER_AXIS * axes
        if ensemble is not None:
            # Beside its search, a member runs at the recommendation and at the rounded result.
            share = min(share, last_call - ensemble.calls - 2)
        if share < _FEWEST_CALLS_PER_AXIS * axes:
            return Proof(None, rank)
        plant = region.member_as_plant(int(likeliest[rank]), source.run_member)
        most = max(most, _gain_of_member(region, plant, starts[rank % len(starts)], share))
        if most > allowance:
            return Proof(most)
    return Proof(most, _MEMBERS)


def _simulated_gains(region: Region) -> tuple[Array, Array]:
    """Return the `n x d` positions where the simulator ran and looks safe, and their gains."""
    assert region.archive is not None
    positions = np.array([position for position, _ in region.archive.nominal.values()])
    first_look = positions[:_SCAN]
    later = positions[_SCAN:]
    positions = np.vstack([first_look, later[-_NEWEST_RUNS:]])
    certificate = region.screen(region.domain.snap(positions), AS_IF_EXACT)
    # Where rounding or the context has moved a position, there is only an interpolation.
    has_run = np.abs(certificate.positions - positions).max(axis=1) < _SAME_POSITION
    is_open = has_run & (certificate.forecast.margin > 0)
    is_open &= ~certificate.has(Refusal.RULE | Refusal.BAN | Refusal.OPTION)
    return certificate.positions[is_open], region.gain_on_best(certificate.forecast.cost[is_open])


def _starts(region: Region, seen: Array, rng: np.random.Generator) -> list[Array]:
    """Return where the members' searches begin: every other one afar, in a valley of its own.

    Args:
        seen: `n x d` positions where the simulator has run, the best first.
    """
    best = region.centres[0]
    _, hopeful = _optimistic_gain(region, 1.0, rng)
    starts = [best, hopeful]
    for position in seen:
        is_apart = (np.abs(position - starts).max(axis=1) > _APART).all()
        if is_apart and len(starts) < _MEMBERS:
            starts += [best, position]
    return starts


def _optimistic_gain(region: Region, reach: float, rng: np.random.Generator) -> tuple[float, Array]:
    """Return the most that may be gained, and where, on rays as far as they may be safe."""
    domain = region.domain

    def optimism(certificate: Certificate) -> Array:
        return _COST_SDS * certificate.forecast.cost_sd - certificate.forecast.cost

    known = region.known.positions
    origins = np.vstack([np.tile(region.centres[0], (len(known), 1)), known])
    origins = origins[rng.integers(len(origins), size=_RAYS)]
    ends = domain.moved(origins, domain.directions(_RAYS, rng), np.full(_RAYS, reach))
    # Random rays miss a gain that lies along a limit.
    found = maximize(optimism, PredictedSafe(region, reach), region.centres, rng, effort=Effort(64))
    if found is not None:
        origins[0] = region.centres[0]
        ends[0] = found[0]
    rays = origins[:, None] + _SHARES[:, None] * (ends - origins)[:, None]
    along_rays = domain.snap(rays.reshape(-1, origins.shape[1]))
    certificate = region.screen(along_rays, AS_IF_EXACT)
    is_open = _may_be_safe(region, certificate.forecast, _MARGIN_SDS)
    is_open &= ~certificate.has(Refusal.RULE | Refusal.BAN | Refusal.OPTION)
    is_reached = np.logical_and.accumulate(is_open.reshape(_RAYS, -1), axis=1).ravel()
    reached = np.vstack([region.centres[0], certificate.positions[is_reached]])
    gains = _gains(region, reached, _COST_SDS, AS_IF_EXACT)
    return max(float(gains.max()), 0.0), reached[gains.argmax()]


def _may_be_safe(region: Region, forecast: Forecast, sds: float) -> Array:
    spreads = np.array([forecast.outputs[name].sd for name, _ in region.surrogate.sides])
    return (forecast.margins + sds * spreads > 0).all(axis=0)


def _gains(region: Region, positions: Array, sds: float, emulator_sd_factor: float) -> Array:
    """Return what `n x d` positions gain on the recommendation, this many sd above the mean."""
    problem = region.problem
    with_best = np.vstack([region.centres[0], positions])
    forecast = region.surrogate.predict(with_best, emulator_sd_factor)
    others = np.arange(1, len(positions) + 1)
    changes, spreads = forecast.outputs[problem.objective].differences(
        np.zeros_like(others), others
    )
    best = region.known.forecast.cost[region.best]
    return region.gain_on_best(best + problem.sign * changes - sds * spreads)


def _gain_of_member(region: Region, plant: Plant, start: Array, calls: int) -> float:
    """Return what one member gains, as far as the readings do not refute it."""
    domain = region.domain
    ends = np.array([start - _REACH, start + _REACH])
    found = descend(plant, start, domain.free, ends, calls)
    if not np.isfinite(found.cost):
        return 0.0  # All that it saw from this start breaks a limit, so none of it is a gain.
    position = domain.snap(found.position[None])
    cost, *margins = plant(position)[0]
    if min(margins) < -2 * SLACK:
        return 0.0  # The gain lies between two steps of a parameter.
    believed = _gains(region, position, _REFUTING_SDS, region.policy.emulator_sd_factor)[0]
    return float(min(region.gain_on_best(cost), believed))

"""Which certified point to try. Any of them keeps the certificate, so caution is free to choose."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import Array
from botorch_safeslope.study.gridded.exclusions import Index
from botorch_safeslope.study.gridded.walk import SafeSetWalk

# Looking for cliffs calls the simulators, so only these places in the ranking are looked at.
_RANKS = np.unique(np.geomspace(1, 10_000, 96).astype(int)) - 1
_BLOCK = 8


@dataclass(frozen=True)
class Candidates:
    """`n` points of the safe set, with their oriented costs and the acquisition's scores."""

    indices: Array
    mean: Array
    sd: Array
    upper: Array
    scores: Array

    def take(self, rows: Array) -> Candidates:
        """Return some of them."""
        return Candidates(*(values[rows] for values in vars(self).values()))


def candidates(walk: SafeSetWalk, acquisition: SafeAcquisition) -> Candidates:
    """Return the safe set. A guided search also scores the points on the way to the minimisers."""
    certified = acquisition.certified
    if type(acquisition).forward is SafeAcquisition.forward:
        scores = np.where(certified.is_choice | walk.is_guided, certified.promise, -np.inf)
    else:
        with torch.no_grad():
            scores = acquisition(walk.state.safe_points[:, None]).numpy()
        if np.isnan(scores).any():
            raise ValueError("acquisition gave NaN at a safe point.")
    return Candidates(certified.indices, certified.mean, certified.sd, certified.upper, scores)


def with_reserve(
    walk: SafeSetWalk, acquisition: SafeAcquisition, reserve: float, drifting: bool
) -> Array:
    """Return the rows of the safe set that keep `reserve` of the largest margin of a safe trial.

    The readings that raised the alarm discredit the members' weights, so all of them count here.
    They also discredit the older trials, so the search sets out again in short strides.
    """
    certified, slacks = acquisition.certified, []
    points = walk.lattice.coordinates(certified.indices)
    for guard, margin in zip(walk.guards, certified.margins, strict=True):
        if (simulated := guard.surrogate.fitted.simulated) is not None:
            worst = simulated.quantile(points, walk.policy.robust_share)
            margin = np.minimum(margin, guard.side.limit - worst)
        slacks.append(margin / guard.scale)
    slack = np.round(np.min(slacks, axis=0), 7)
    measured = np.isin(walk.state.safe_keys, walk.lattice.keys(walk.tried.exclusions.trusted))
    safest = np.where(measured | ~measured.any(), slack, -np.inf).argmax()
    at_seeds = np.where(np.isin(walk.state.safe_keys, walk.setup.start.seed_keys), slack, -np.inf)
    if drifting and at_seeds.max() >= walk.policy.seed_share * slack[safest]:
        safest = at_seeds.argmax()  # Old margins are stale, and the user's word is not.
    if reserve >= 1 or slack[safest] <= 0:
        return np.array([safest])
    anchors = np.array([certified.indices[safest], *walk.tried.since_alarm])
    near = within(walk, certified.indices, walk.policy.short_stride, anchors=anchors)
    return np.flatnonzero(near & (slack >= reserve * slack[safest]))


def choose(walk: SafeSetWalk, found: Candidates) -> int:
    """Return the row of the acquisition's best point, within the strides for simulators."""
    policy, best = walk.policy, first_best(walk, found.scores)
    if not walk.is_guided:
        return best

    ranks = np.round(found.scores / (policy.tie * walk.cost.scale))
    ranked = np.argsort(-ranks, kind="stable")[: np.isfinite(ranks).sum()]
    ranked = ranked[within(walk, found.indices[ranked], policy.stride)]
    # First the best point far from every plausible cliff. Its reading helps to place the cliffs.
    looked_at = ranked[_RANKS[: _RANKS.searchsorted(len(ranked))]]
    for start in range(0, len(looked_at), _BLOCK):
        block = looked_at[start : start + _BLOCK]
        exposed = near_cliff(walk, found.indices[block])
        known = within(walk, found.indices[block], policy.same_place, least_steps=0)
        if (known | ~exposed).any():
            if not known[first := (known | ~exposed).argmax()]:
                return int(block[first])
            break
    close = ranked[within(walk, found.indices[ranked], policy.short_stride)]
    return int(close[0]) if len(close) else best


def step_towards(walk: SafeSetWalk, found: Candidates, goal: Array) -> int | None:
    """Return the row nearest to the indices `goal`, or `None` if that has had its trial."""
    rows = np.arange(len(found.indices))
    if walk.is_guided:
        rows = rows[within(walk, found.indices, walk.policy.short_stride)]
    if not len(rows):
        return None
    gaps = (found.indices[rows] - goal) / np.maximum(np.array(walk.lattice.shape) - 1, 1)
    nearest = int(rows[np.round((gaps**2).sum(axis=1), 12).argmin()])
    is_known = as_index(found.indices[nearest]) in walk.tried.measured
    return None if is_known and (found.indices[nearest] != goal).any() else nearest


def best_row(walk: SafeSetWalk, found: Candidates) -> int | None:
    """Return the row with the best pessimistic cost, among those whose mean readings are safe."""
    upper = found.upper.copy()
    if walk.is_guided:
        # The user will run this point too, so it is no bolder than a cautious trial.
        upper[~within(walk, found.indices, walk.policy.short_stride)] = np.inf
    while np.isfinite(upper).any():
        row = first_best(walk, -upper)
        if reads_safe(walk, found.indices[row]):
            return row
        upper[row] = np.inf
    return None


def best_new_row(walk: SafeSetWalk, found: Candidates) -> int | None:
    """Return the most promising row that has had no trial, within a short stride."""
    measured = walk.lattice.keys(np.array(list(walk.tried.measured)))
    is_new = ~np.isin(walk.lattice.keys(found.indices), measured)
    is_new &= within(walk, found.indices, walk.policy.short_stride)
    promise = np.where(is_new, walk.policy.hope_sds * found.sd - found.mean, -np.inf)
    return first_best(walk, promise) if is_new.any() else None


def reads_safe(walk: SafeSetWalk, index: Index | Array) -> bool:
    """Say whether the mean readings at a point, if there are any, are within the bounds."""
    return all(guard.read_margin(walk.point(index))[0] >= 0 for guard in walk.guards)


def first_best(walk: SafeSetWalk, scores: Array) -> int:
    """Return the position of the first score that ties with the highest."""
    return int(np.argmax(scores >= scores.max() - walk.policy.tie * walk.cost.scale))


def within(
    walk: SafeSetWalk,
    indices: Array,
    share: float,
    least_steps: int = 1,
    anchors: Array | None = None,
) -> Array:
    """Say which points are within `share` of every axis from a safe trial, or an anchor."""
    reach = np.maximum(np.round(share * (np.array(walk.lattice.shape) - 1)), least_steps) + 0.5
    tree = KDTree((walk.tried.exclusions.trusted if anchors is None else anchors) / reach)
    return tree.query(indices / reach, p=np.inf, distance_upper_bound=1)[0] < 1


def as_index(row: Array) -> Index:
    """Return a row of indices in the form that sets and dicts take."""
    return tuple(row.tolist())


def near_cliff(walk: SafeSetWalk, indices: Array) -> Array:
    """Say which points have a plausible member unsafe close by."""
    points = walk.lattice.coordinates(indices)
    sources = [guard.surrogate.fitted.simulated for guard in walk.guards]
    return np.logical_or.reduce([source.near_cliff(points) for source in sources if source])

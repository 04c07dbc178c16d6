"""The sd of a kink or a cliff beyond the readings, which a smooth model does not foresee.

At a distance `r` from the readings' convex hull, it is `(r / length)^2` margins.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array

_PROJECTIONS = 8
_TINY = 1e-20


def kink_sd(points: Array, seen: Array, nearest: Array, shortest: Array, longest: Array) -> Array:
    """Return `n` standard deviations, in margins.

    Readings say nothing of a direction that they hardly span. So the length begins at `shortest`,
    and grows with their extent in the direction of the step, up to `longest`.

    Args:
        points: `n x d` coordinates.
        seen: Those of the readings.
        nearest: For each point, the row of the nearest reading.
        shortest: The `d` least lengths, one along each axis.
        longest: The `d` greatest ones.
    """
    offsets = longest * _offsets_from_hull(points / longest, seen / longest, nearest)
    distances = np.linalg.norm(offsets, axis=1)
    directions = offsets / (distances[:, None] + _TINY)
    extents = np.ptp(directions @ seen.T, axis=1)
    at_first = _length_along(directions, shortest)
    grown = at_first + defaults.KINK_GROWTH * extents
    lengths = np.minimum(grown, _length_along(directions, longest))
    return (distances / lengths) ** 2


def _length_along(directions: Array, lengths: Array) -> Array:
    """Return the radii, in `n x d` directions, of the ellipsoid with `d` half axes."""
    return 1 / (np.linalg.norm(directions / lengths, axis=1) + _TINY)


def _offsets_from_hull(points: Array, corners: Array, nearest: Array) -> Array:
    """Return the `n x d` offsets of points from the convex hull of `corners`, or longer ones."""
    foot = corners[nearest]
    for _ in range(_PROJECTIONS):  # Frank-Wolfe steps, from the nearest corner.
        offset = points - foot
        furthest_ahead = (offset @ corners.T).argmax(axis=1)
        edge = corners[furthest_ahead] - foot
        squared_length = (edge**2).sum(axis=1) + _TINY
        share = (offset * edge).sum(axis=1) / squared_length
        foot = foot + share.clip(0, 1)[:, None] * edge
    return points - foot

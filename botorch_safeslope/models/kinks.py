"""Extra uncertainty outside the readings, for a *kink*: a corner or a cliff in the output.

A smooth GP carries flat readings on for about a lengthscale, but they say nothing of where a cliff
begins. So its standard deviation is increased, in quadrature, by

    kink_sd(x) = (r(x) / length)^2,

where `r` is the distance from `x` to the convex hull of the readings' points. That is 0 between
the readings and small just outside them. At `r = length` it is 1 on the warped scale, which without
a simulator is the whole distance from the best reading to the bound. `models.output` says to which
standard deviation it is added.
"""

from __future__ import annotations

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array

_PROJECTIONS = 8
_TINY = 1e-20


def kink_sd(
    points: Array, train_points: Array, nearest: Array, shortest: Array, longest: Array
) -> Array:
    """Return the standard deviations of a kink at `n` points.

    Readings say little of a direction that they hardly span. So in the direction of the step,

        length = min(shortest + KINK_GROWTH * (the readings' extent), longest).

    Args:
        points: `n x d` coordinates.
        train_points: The `N x d` coordinates of the readings.
        nearest: For each point, the row of the nearest reading.
        shortest: The `d` least lengths, one along each axis.
        longest: The `d` greatest ones.
    """
    offsets = longest * _offsets_from_hull(points / longest, train_points / longest, nearest)
    distances = np.linalg.norm(offsets, axis=1)
    directions = offsets / (distances[:, None] + _TINY)
    extents = np.ptp(directions @ train_points.T, axis=1)
    at_first = _length_along(directions, shortest)
    grown = at_first + defaults.KINK_GROWTH * extents
    lengths = np.minimum(grown, _length_along(directions, longest))
    return (distances / lengths) ** 2


def _length_along(directions: Array, lengths: Array) -> Array:
    """Return the radii, in `n x d` directions, of the ellipsoid with `d` half axes."""
    return 1 / (np.linalg.norm(directions / lengths, axis=1) + _TINY)


def _offsets_from_hull(points: Array, corners: Array, nearest: Array) -> Array:
    """Return the `n x d` offsets of points from the convex hull of `corners`.

    Frank-Wolfe steps move a `foot` from the nearest corner towards the nearest point of the hull.
    It never leaves the hull, so stopping early errs towards longer offsets, and so towards safety.
    """
    foot = corners[nearest]
    for _ in range(_PROJECTIONS):
        offset = points - foot
        furthest_ahead = (offset @ corners.T).argmax(axis=1)
        edge = corners[furthest_ahead] - foot
        squared_length = (edge**2).sum(axis=1) + _TINY
        share = (offset * edge).sum(axis=1) / squared_length
        foot = foot + share.clip(0, 1)[:, None] * edge
    return points - foot

"""Members for a simulator that comes without an ensemble: the simulator at perturbed inputs.

An error in a plant acts much like an error in its gains. So member `j` is `f(s_j x + b_j)`, with

    log s_ji = error (e_j + 0.7 e_ji),    b_ji = error 0.12 e'_ji (the width of axis i),

where each `e` is standard normal. The factor `e_j` is common to all axes, as a wrong input gain is.

Scaled gains do not stand in for a delay, which is what a design model most often lacks. So where
the simulator is a ready objective, some members are also late.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.uncertain import balanced_scores
from botorch_safeslope.space.axes import Axes

DEFAULT_ERROR = 0.25
_OWN_SCALE = 0.7
# The sd of the shift, as a share of the axis, for each unit of `error`.
_GAIN_SHIFT = 0.12
_OFFSET_SHIFT = 0.32
# In samples. There are few values, so that members can share their simulations.
_DELAYS = np.array([0.5, 1.0, 2.0, 3.0, 4.0])
_MEAN_DELAY = 1.3


class Members:
    """The members of a lone simulator, for the paper's loop, the guard and the study alike.

    Args:
        count: Their even number, `m`.
        dim: The number of inputs that they perturb, `d`.
        error: The sd of the log of the common factor.
        reserved: How many of the first columns of `member_scores` the caller uses itself.

    Attributes:
        delays: The `m` delays, in samples.
    """

    def __init__(
        self, simulator: Any, count: int, dim: int, error: float = DEFAULT_ERROR, reserved: int = 0
    ) -> None:
        self._scores = member_scores(count, reserved + 2 * dim + 1)[:, reserved:]
        self._error = error
        self.delays = _delays(simulator, self._scores)

    def points(self, points: Array, widths: Array, bounds: Array) -> Array:
        """Return `n x m x d`: where each reads the simulator. The arguments are `perturb`'s."""
        return perturb(points, widths, bounds, self._scores, self._error)

    def positions(self, axes: Axes, positions: Array) -> Array:
        """Do the same for positions, which move only along free axes and stay in their ranges."""
        moved = np.repeat(positions[:, None], len(self.delays), axis=1)
        points = self.points(*axes.free_values(positions))
        moved[..., axes.is_free] = axes.free_positions(points).clip(0, 1)
        return moved

    def values(self, read: Callable[[Array, float], Array]) -> Array:
        """Return the members' `n x m x ...` values, with one call of `read` for each delay.

        It gets `m` bools that pick the `k` members with a delay, and gives `n x k x ...` values.
        """
        groups = [read(self.delays == delay, delay) for delay in np.unique(self.delays).tolist()]
        by_delay = np.argsort(self.delays, kind="stable")
        return np.concatenate(groups, axis=1).take(np.argsort(by_delay), axis=1)


@lru_cache(maxsize=32)
def member_scores(count: int, dim: int) -> Array:
    """Return the `count x dim` standard normal scores of any members, read-only.

    A column depends only on those before it, so a further one changes no other.
    """
    scores = balanced_scores(count, dim, np.random.default_rng(0))
    scores.flags.writeable = False
    return scores


def _delays(simulator: Any, scores: Array) -> Array:
    """Return the delays of `m` members in samples, given their scores for `perturb`.

    Three members in eight are late, by an exponential number of samples that is rounded to
    `_DELAYS`. Those with the most extreme gains are not, since the readings would rule them out
    with their delay, and leave the tails of the gain bare. A black box cannot be made late.
    """
    delays = np.zeros(len(scores))
    if hasattr(simulator, "_late"):
        mildest_first = np.argsort(np.abs(scores[:, 0]), kind="stable")
        pairs = mildest_first[: len(scores) // 8 * 6].reshape(-1, 2)
        late = np.sort(pairs[::2], axis=None)
        exact = -_MEAN_DELAY * np.log((np.arange(len(late)) + 0.5) / len(late))
        delays[late] = _DELAYS[np.abs(exact[:, None] - _DELAYS).argmin(axis=1)]
    return delays


def made_late(simulator: Any, delay: float) -> Any:
    """Return the simulator with one of its members' delays."""
    return simulator._late(delay) if delay else simulator


def perturb(points: Array, widths: Array, bounds: Array, scores: Array, error: float) -> Array:
    """Return `n x m x d`: where each of `m` members reads the simulator, for `n x d` points.

    Args:
        widths: `n x d`: how wide each axis would be if it were spaced everywhere as it is there.
        bounds: `2 x d`. An axis that lies further from zero than it is wide is taken for an
            offset or a position, and not for a gain. It is not scaled, and is shifted more.
        scores: `m x (2 d + 1)` standard normal values.
        error: The sd of the log of the common factor.
    """
    low, high = bounds
    dim = points.shape[1]
    is_gain = np.maximum(low, -high) <= high - low
    common, own, shift = np.split(error * scores, [1, 1 + dim], axis=1)
    factors = np.exp((common + _OWN_SCALE * own) * is_gain)
    shifts = shift * np.where(is_gain, _GAIN_SHIFT, _OFFSET_SHIFT)
    return points[:, None] * factors + widths[:, None] * shifts

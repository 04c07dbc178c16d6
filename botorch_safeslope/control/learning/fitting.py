"""Fits the members of `PIDLearner` and `fit_plant` to logs, and finds the logs' noise.

`simulation/least_squares.py` has the cost and the descent. The best plant is found first, from
many starts. Then each member is fitted to its own draw from the prior and its own draw of noise, so
that what the logs leave open stays spread out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.simulation.least_squares import (
    Descent,
    Effort,
    Move,
    beyond_noise,
    descend,
    forward_differences,
)

# From `c x p` scores to the `c x t` errors of each logged signal.
Errors = Callable[[Array], list[Array]]

_MEMBERS = 24
_MEMORIES = (0.0, 0.5, 0.75, 0.9, 0.97, 1.0)
_MOVES = (Move(1e-7), Move(1e-4), Move(1e-2), Move(0.3), Move(1e-7, 1 / 3), Move(1e-4, 1 / 3))
_BOX = np.array([-7.0, 7.0])
_NOISE_FACTOR = 1.5  # The noise is taken this much larger than it is, since the family is wrong.
_LEAST_NOISE = 2e-4  # As a share of a signal's range.
_TIGHT_NOISE = 0.001  # As such a share. With it, the prior hardly holds a fit back.
_MOST_CORRELATION = 0.9
_DIFFERENCE = 1e-4
_REFUTED = 5.0  # The squared errors, for each score, by which a member may miss more than the best.


class Noise(NamedTuple):
    """White noise plus a random walk, with an unknown offset.

    Attributes:
        memory: The pole of the filter that whitens it: 1 without a walk, and 0 with nothing else.
        sd: Of the whitened errors, enlarged if these are still correlated.
    """

    memory: float
    sd: float

    def whitened(self, errors: Array) -> Array:
        """Return `c x t` errors as independent ones of unit variance."""
        return compiled.whitened(np.ascontiguousarray(errors), self.memory, self.sd)

    @classmethod
    def of(cls, errors: Array, size: float) -> Noise:
        """Return the noise that best explains `t` errors of a signal whose range is `size`."""
        whites = [cls(memory, 1.0).whitened(errors[None])[0] for memory in _MEMORIES]
        best = int(np.argmin([white @ white for white in whites]))
        white = whites[best]
        sd = max(white.std(), _LEAST_NOISE * size) * correlation_factor(white)
        return cls(_MEMORIES[best], _NOISE_FACTOR * float(sd))


class Fit(NamedTuple):
    """The members' `m x p` scores, each signal's noise, and `Members.misfit`."""

    scores: Array
    noises: Sequence[Noise]
    misfit: float


def correlation_factor(errors: Array) -> float:
    """Return `sqrt((1 + r) / (1 - r))`, where `r` is the correlation of each row with the next.

    Errors that are correlated in time tell only as much as white ones of this many times their sd.
    """
    products = (errors[1:] * errors[:-1]).sum()
    squares = (errors**2).sum() + 1e-300
    correlation = np.clip(products / squares, 0, _MOST_CORRELATION)
    return float(np.sqrt((1 + correlation) / (1 - correlation)))


def prior_scores(dim: int) -> Array:
    """Return `m x dim` standard normal draws, in opposite pairs. A column never changes."""
    half = np.random.default_rng(0).standard_normal((dim, _MEMBERS // 2)).T
    return np.vstack([half, -half])


def scattered_starts(draws: Array, kinked: Sequence[int] = ()) -> Array:
    """Return `m x p` scores from which to look for the best fit, when nothing is known of it."""
    starts = _with_own_kinks(draws / 1.5, draws, kinked)
    starts[0] = 0
    return starts


def best_fit(
    errors: Errors,
    starts: Array,
    sizes: Sequence[float],
    *,
    discrete: Sequence[int] = (),
    pull: float = 1.0,
) -> Fit:
    """Return the one best member, from `m x p` starts and with ever less noise assumed.

    Args:
        sizes: The ranges of the signals.
        discrete: The scores that pick one of a few forms. No descent changes them.
        pull: The prior's last strength. Below 1 suits a family that may fit exactly: the prior
            would hold it off, and what that leaves would pass for noise.
    """
    scores = starts
    noises = [Noise(0.97, size / 30) for size in sizes]
    for keep, steps, strength in ((len(starts) // 3, 6, 1.0), (3, 8, pull), (1, 6, pull)):
        centres = _with_own_kinks(0 * scores, scores, discrete)
        assumed = [Noise(memory, strength * sd) for memory, sd in noises]
        scores, costs = _descend(errors, assumed, scores, centres, 0.0, steps)
        scores = _best_first(scores, costs, discrete)[:keep]
        left = [error[0] for error in errors(scores[:1])]
        noises = [Noise.of(error, size) for error, size in zip(left, sizes, strict=True)]
    return Fit(scores, noises, _misfit(left, sizes))


def least_misfit(errors: Errors, starts: Array, sizes: Sequence[float]) -> float:
    """Return the least misfit near `m x p` starts. Unlike `best_fit`, it allows for no drift."""
    white = [Noise(1.0, _TIGHT_NOISE * size) for size in sizes]
    scores = refined(errors, starts, white, discrete=())
    by_start = zip(*errors(scores), strict=True)
    return min(_misfit(left, sizes) for left in by_start)


def _misfit(errors: Sequence[Array], sizes: Sequence[float]) -> float:
    """Return the RMS of what each signal's errors hold beyond noise, as a share of its range."""
    shares = [beyond_noise(error) / size for error, size in zip(errors, sizes, strict=True)]
    return float(np.sqrt(np.mean(np.square(shares))))


def refined(
    errors: Errors, starts: Array, noises: Sequence[Noise], discrete: Sequence[int]
) -> Array:
    """Return the best fit near each of `m x p` starts, with ever less noise down to `noises`."""
    scores = starts
    centres = _with_own_kinks(0 * starts, starts, discrete)
    for factor in (30.0, 5.0, 1.0):
        assumed = [Noise(memory, factor * sd) for memory, sd in noises]
        scores, _ = _descend(errors, assumed, scores, centres, 0.0, 3)
    return scores


def fit_members(
    errors: Errors,
    best: Fit,
    draws: Array,
    *,
    kinked: Sequence[int] = (),
    caution: float = 1.0,
) -> Fit:
    """Fit a member to each of `m x p` prior draws, from the best fit or from `m` good ones.

    Args:
        kinked: The scores that act only past a threshold. No slope leads there from the best
            fit, so they start at the members' own draws.
        caution: A factor on the noise that is allowed for.
    """
    noises = [Noise(memory, caution * sd) for memory, sd in best.noises]
    samples = sum(error.size for error in errors(best.scores[:1]))
    jitter = np.random.default_rng(1).standard_normal((len(draws), 1, samples))
    starts = _with_own_kinks(best.scores, draws, kinked)
    scores, _ = _descend(errors, noises, starts, draws, jitter, 8)
    # From there some end in a local minimum that the logs refute. They begin again at the most
    # similar member that fits, and their own draws pull them as far as the logs allow.
    stuck = _is_refuted(errors, noises, scores)
    if len(kinked) and stuck.any():
        fitting = scores[~stuck]
        distances = cdist(draws[stuck][:, kinked], fitting[:, kinked])
        again = fitting[distances.argmin(axis=1)]
        scores[stuck], _ = _descend(errors, noises, again, draws[stuck], jitter[stuck], 4)
    return best._replace(scores=scores)


def _best_first(scores: Array, costs: Array, discrete: Sequence[int]) -> Array:
    """Sort scores by their costs, but let the best of each discrete form go ahead."""
    scores = scores[np.argsort(costs, kind="stable")]
    is_repeat = np.ones(len(scores), dtype=bool)
    forms = scores[:, list(discrete)].sum(axis=1)
    _, first_of_form = np.unique(forms, return_index=True)
    is_repeat[first_of_form] = False
    return scores[np.argsort(is_repeat, kind="stable")]


def _with_own_kinks(scores: Array, draws: Array, kinked: Sequence[int]) -> Array:
    return np.where(np.isin(np.arange(draws.shape[1]), kinked), draws, scores)


def _is_refuted(errors: Errors, noises: Sequence[Noise], scores: Array) -> Array:
    """Say which of `m x p` scores fit the logs far worse than the best of them."""
    misfits = (_whitened(errors(scores), noises) ** 2).sum(axis=1)
    return misfits > misfits.min() + _REFUTED * scores.shape[1]


def _whitened(errors: Sequence[Array], noises: Sequence[Noise]) -> Array:
    """Return all signals' `c x t` errors side by side."""
    pairs = zip(noises, errors, strict=True)
    return np.hstack([noise.whitened(it) for noise, it in pairs])


def _descend(
    errors: Errors,
    noises: Sequence[Noise],
    scores: Array,
    draws: Array,
    jitter: Array | float,
    steps: int,
) -> Descent:
    """Fit `m x p` scores, each with its row of `draws` as the centre and `jitter` on its errors."""

    def jittered(tried: Array) -> Array:
        members, count, dim = tried.shape
        white = _whitened(errors(tried.reshape(-1, dim)), noises)
        return white.reshape(members, count, -1) + jitter

    slopes = forward_differences(jittered, _DIFFERENCE)
    effort = Effort(steps, _MOVES, longest=1.0)
    return descend(jittered, slopes, scores, centres=draws, box=_BOX, effort=effort)

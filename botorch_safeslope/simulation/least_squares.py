"""The fit to logs that a user's simulator and both learners share: Levenberg-Marquardt steps.

A family of plants has `p` *scores* `z`, which are standard normal before any log. Its `n` *errors*
`e(z)` are its misses of the logs, in units of their noise. Within a box of scores, a fit minimises

    cost(z) = |e(z)|^2 + |z - centre|^2.

With a centre of 0 that gives the likeliest plant. A user's simulator is costly, so its members are
then drawn from the curvature there. A learner's plants are cheap, so it also fits each member, to
a centre that is drawn from the prior and to errors with noise of its own: randomised maximum
likelihood. That keeps members apart where a score acts only past a threshold, as a saturation does.

Notation:
    m   The number of fits that run side by side.
    c   The number of scores that each of them tries at once.
    J   `m x p x n`: the slopes `de / dz`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array

# From `m x c x p` scores to their `m x c x n` errors.
Errors = Callable[[Array], Array]
# From `m x p` scores and their `m x n` errors to `J`.
Slopes = Callable[[Array, Array], Array]

_LEAST_DAMPING = 1e-13  # Without it, the prior's curvature of 1 is lost beside a huge slope.


class Move(NamedTuple):
    """A step to try: this share of the Newton step, with this factor of the diagonal added."""

    damping: float
    share: float = 1.0


class Effort(NamedTuple):
    """How hard a descent tries.

    Attributes:
        steps: The most that it takes.
        moves: Each step is the best of these, or none if none lowers the cost.
        longest: No score changes by more in a step.
        tolerance: It stops when no cost falls by more.
    """

    steps: int
    moves: Sequence[Move]
    longest: float = np.inf
    tolerance: float = 0.0


class Descent(NamedTuple):
    """The `m x p` scores that were reached, and their `m` costs."""

    scores: Array
    costs: Array


def descend(
    errors: Errors,
    slopes: Slopes,
    starts: Array,
    *,
    centres: Array | float,
    box: Array,
    effort: Effort,
    ceiling: float = np.inf,
) -> Descent:
    """Lower the costs of `m x p` scores. A step solves `(J J' + I) dz = -(J e + z - centre)`.

    Args:
        centres: `m x p`, or one for all.
        box: The least and the greatest scores: `2 x p`, or two numbers.
        ceiling: It gives up when five more steps like the last would leave all costs above this.
    """
    fits = np.arange(len(starts))
    centres = np.broadcast_to(centres, starts.shape)
    scores = starts
    misses = errors(scores[:, None])[:, 0]
    costs = cost(misses, scores - centres)
    for _ in range(effort.steps):
        J = slopes(scores, misses)
        gradient = (J @ misses[..., None])[..., 0] + scores - centres
        tried = _scores_to_try(scores, curvature(J), gradient, box, effort)
        tried_misses = errors(tried)
        tried_costs = cost(tried_misses, tried - centres[:, None])

        best = tried_costs.argmin(axis=1)
        least = tried_costs[fits, best]
        is_better = least < costs
        gains = np.subtract(costs, least, out=np.zeros(len(costs)), where=is_better)
        scores = np.where(is_better[:, None], tried[fits, best], scores)
        misses = np.where(is_better[:, None], tried_misses[fits, best], misses)
        costs = np.minimum(costs, least)

        is_promising = (gains > effort.tolerance) & (costs - 5 * gains <= ceiling)
        if not is_promising.any():
            break
    return Descent(scores, costs)


def cost(errors: Array, offsets: Array) -> Array:
    """Return `|e|^2 + |z - centre|^2` over the last axis, and infinity for a run that failed."""
    total = (errors**2).sum(axis=-1) + (offsets**2).sum(axis=-1)
    return np.where(np.isnan(total), np.inf, total)


def curvature(J: Array) -> Array:
    """Return `J J' + I`, which is `... x p x p`. Its inverse is the scores' covariance."""
    identity = np.eye(J.shape[-2])
    of_logs = J @ J.swapaxes(-1, -2)
    return of_logs * (1 + _LEAST_DAMPING * identity) + identity


def beyond_noise(misses: Array) -> float:
    """Return the sd of one signal's misses, less the part that changes from sample to sample."""
    white_variance = np.diff(misses).var() / 2
    return float(np.sqrt(max(misses.var() - white_variance, 0.0)))


def forward_differences(errors: Errors, lengths: Array | float) -> Slopes:
    """Return the slopes of errors that have no formula for them. `lengths` has one a score."""

    def slopes(scores: Array, misses: Array) -> Array:
        steps = lengths * np.ones(scores.shape[1])
        moved = errors(scores[:, None] + np.diag(steps))
        return (moved - misses[:, None]) / steps[:, None]

    return slopes


def newton_step(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Return the `... x p` solutions of `hessian dz = -gradient`, held between two bounds.

    An entry that would leave them stays at its bound, and the others are solved for again. A
    problem that is not finite gets no step.
    """
    identity = np.eye(hessian.shape[-1])
    is_finite = np.isfinite(hessian).all(axis=-1) & np.isfinite(gradient)
    is_broken = ~is_finite.all(axis=-1, keepdims=True)
    is_at_low = (low >= 0) & (gradient > 0)
    is_at_high = (high <= 0) & (gradient < 0)
    is_held = is_broken | is_at_low | is_at_high
    step = np.zeros(is_held.shape)
    while True:
        matrix = np.where(is_held[..., None], identity, hessian)
        target = np.where(is_held, step, -gradient)
        free_step = np.linalg.solve(matrix, target[..., None])[..., 0]
        step = np.where(is_held, step, free_step.clip(low, high))
        has_left = ~is_held & ((free_step < low) | (free_step > high))
        if not has_left.any():
            return step
        is_held |= has_left


def _scores_to_try(
    scores: Array, hessian: Array, gradient: Array, box: Array, effort: Effort
) -> Array:
    """Return `m x c x p` scores, after each of `c` moves."""
    dampings, shares = np.transpose(effort.moves)
    on_diagonal = dampings[:, None, None] * np.eye(scores.shape[1])
    damped = hessian[:, None] * (1 + on_diagonal)
    here = scores[:, None]
    steps = newton_step(damped, gradient[:, None], box[0] - here, box[1] - here)
    excess = np.abs(steps).max(axis=2, keepdims=True) / effort.longest
    return here + shares[:, None] * steps / np.maximum(excess, 1)

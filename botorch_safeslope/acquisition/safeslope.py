"""SafeSlope, and its variant that aims at the optimum."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from botorch.models.model import Model

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.safe_set import ConfidenceBounds, Rim, SafeSet
from botorch_safeslope.acquisition.state import SafeState
from botorch_safeslope.checks import Array, as_count

_AIM_SDS = 2.0
_BUDGET = 72
_MAX_BUDGET = 1_000_000
_POINTS_PER_ROUND = 6
# Best-first growth drops the least promising points past this many, so steps stay quick.
MAX_KEPT_POINTS = 4_000


class SafeSlope(SafeAcquisition):
    """Safe optimisation without a Lipschitz constant (Lau, Srivastava and Bopardikar, 2023).

    A neighbour `x'` of a safe point `x` is certified when `u(x) + rise(x, x') <= h`, where
    `rise` bounds `f(x') - f(x)` by the posterior of that difference. The score is the
    width `u - l` on the minimizers and expanders.

    Examples:
        >>> acqf = SafeSlope(model, state)
        >>> x, _ = optimize_safe(acqf)
        >>> state = acqf.state

    Args:
        model: A BoTorch GP with one Gaussian output.
        state: The state after the last step.
        hops: How many grid steps the safe set may grow by. `None` goes on until nothing is
            added. The paper's rule is `hops=1, signed=False`. With `None`, a set that is too
            large to map in about a second grows best-first, as `SafeSlopeLCB`'s does.
        **options: Those of `SafeAcquisition`.
    """

    def __init__(
        self, model: Model, state: SafeState, *, hops: int | None = None, **options: Any
    ) -> None:
        self._hops = None if hops is None else as_count(hops, "hops")
        super().__init__(model, state, **options)

    def _grow(self, safe: SafeSet) -> Rim:
        most = min(bounds.moments.affordable for bounds in safe.limited) // safe.lattice.dim
        frontier = safe.keys
        tried = []
        for hop in itertools.count():
            moves = safe.moves_out(frontier)
            if self._hops is None and len(safe.keys) + len(moves[0]) > most:
                return self._grow_best_first(safe, _BUDGET, most)
            frontier, rim = _test_slopes(safe, *moves)
            tried.append(rim)
            if hop == self._hops or not len(frontier):
                break  # The last test only finds the expanders.
            safe.add(frontier)
        return _still_open(safe, tried)

    def _grow_best_first(self, safe: SafeSet, budget: int, most_kept: int) -> Rim:
        """Any subset of the safe set is safe, so what lies beyond the budget can wait."""
        # The budget would not reach, from an old state, the trials that were made since.
        missed = self._missed[safe.is_open(self._missed)]
        safe.add(missed[safe.passes(missed)])
        queue = _best_first(safe, safe.keys)
        if not safe.nested and len(queue) > most_kept:
            safe.keys = np.setdiff1d(safe.keys, np.setdiff1d(queue[most_kept:], safe.seeds))
            queue = queue[:most_kept]
        rounds = min(math.ceil(budget / _POINTS_PER_ROUND), self._hops or budget)
        tried = []
        for share in np.array_split(np.arange(budget), rounds):
            sources, queue = _take_from_rim(safe, queue, len(share))
            certified, rim = _test_slopes(safe, *safe.moves_out(sources))
            tried.append(rim)
            if len(certified):
                safe.add(certified)
                queue = _best_first(safe, np.concatenate([queue, certified]))
            if not len(queue):
                break
        return _still_open(safe, tried)


class SafeSlopeLCB(SafeSlope):
    """SafeSlope's certificate, aimed at the optimum.

    The score is `-(mu - 2 sigma)`, or `mu + 2 sigma` with `maximize`. The safe set grows
    best-first, so the work does not depend on the size of the grid.

    Args:
        model: A BoTorch GP with one Gaussian output.
        state: The state after the last step.
        budget: How many points of the rim, the most promising first, have their `2 d`
            neighbours tested in this step. `None` tests the whole rim, as `SafeSlope` does.
        hops: At most this many grid steps of growth; by default only the budget limits it.
        **options: Those of `SafeAcquisition`.
    """

    def __init__(
        self,
        model: Model,
        state: SafeState,
        *,
        budget: int | None = _BUDGET,
        hops: int | None = None,
        **options: Any,
    ) -> None:
        self._budget = None if budget is None else as_count(budget, "budget", most=_MAX_BUDGET)
        super().__init__(model, state, hops=hops, **options)

    def _grow(self, safe: SafeSet) -> Rim:
        if self._budget is None:
            return super()._grow(safe)
        return self._grow_best_first(safe, self._budget, MAX_KEPT_POINTS)

    @cached_property
    def _merits(self) -> Array:
        objective = self._safe.objective
        return -objective.sign * objective.moments.at(self._safe.keys)[0]

    @cached_property
    def _widths(self) -> Array:
        return _AIM_SDS * self._safe.objective.moments.at(self._safe.keys)[1]


def _best_first(safe: SafeSet, keys: Array) -> Array:
    """Sort points by their mean, counted two standard deviations better."""
    mean, sd = safe.objective.moments.at(keys)
    scores = _AIM_SDS * sd - safe.objective.sign * mean
    # Near ties go by the grid's order, so that rounding and units cannot change the search.
    span = np.ptp(scores) + 1e-5 * np.abs(scores).max()
    ranks = np.round((scores.max() - scores) / (span or 1.0), 7)
    return keys[np.lexsort((keys, ranks))]


def _test_slopes(safe: SafeSet, sources: Array, moves: Array, targets: Array) -> tuple[Array, Rim]:
    """Return the targets that SafeSlope certifies, and all the moves that were tried."""
    passes = np.ones((2, len(sources)), dtype=bool)
    for first, *others in safe.certifiers:
        passes &= _passes_slope_rule(first, sources, moves, targets)
        for own in others:
            # A refuted prior has learned from the unsafe reading, so it may still lead away from
            # that cliff. The package's own model alone would find every step too steep.
            change, sd = first.moments.across(sources, targets)
            is_downhill = first.sign * change + _AIM_SDS * sd < 0
            passes &= _passes_slope_rule(own, sources, moves, targets) | is_downhill
    hopeful, certain = passes
    return safe.within_reach(np.unique(targets[certain])), Rim(sources, targets, hopeful)


def _passes_slope_rule(
    bounds: ConfidenceBounds, sources: Array, moves: Array, targets: Array
) -> Array:
    """Return `2 x n` bools: whether `l + rise <= h` for each move, and whether `u + rise <= h`."""
    rise = bounds.rise(sources, moves, targets)
    return np.array(bounds.interval(sources)) + rise <= bounds.limit


def _still_open(safe: SafeSet, tried: list[Rim]) -> Rim:
    sources, targets, hopeful = map(np.concatenate, zip(*tried, strict=True))
    blocked = safe.is_open(targets)
    return Rim(sources[blocked], targets[blocked], hopeful[blocked])


def _take_from_rim(safe: SafeSet, queue: Array, count: int) -> tuple[Array, Array]:
    """Return the first `count` points with an open neighbour, and the queue behind them."""
    depth = count
    while True:
        # The queue is long, and its head usually holds enough.
        head = queue[:depth]
        origins = safe.moves_out(head)[0]
        on_rim = np.flatnonzero(np.isin(head, origins))
        if len(on_rim) >= count:
            return queue[on_rim[:count]], queue[on_rim[count - 1] + 1 :]
        if depth >= len(queue):
            return queue[on_rim], queue[:0]
        depth *= 4

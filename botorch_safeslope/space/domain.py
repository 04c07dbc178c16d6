"""The positions that one search may return, and how to move among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array


@dataclass(frozen=True)
class Domain:
    """Positions are rows of `d` numbers: from 0 to 1 along an ordered axis, or an option's number.

    The length of a move is its largest change along a free axis.

    Attributes:
        free: `d` bools: the ordered axes that may change.
        options: `d` counts: the options of each choice that may change, and 0 for other axes.
        snap: Maps `n x d` positions to the nearest that may be asked.
        gaps: Gives the `n x d` changes of position that reach the next such value.
        windows: If the user limits steps, gives the `2 x k x d` ends that may be reached from `k`
            safe positions.
        allows: Says which of `n x d` positions the user's rule or constraints admit.
    """

    free: Array
    options: Array
    snap: Callable[[Array], Array]
    gaps: Callable[[Array], Array] = np.zeros_like
    windows: Callable[[Array], Array] | None = None
    allows: Callable[[Array], Array] = lambda positions: np.ones(len(positions), dtype=bool)

    def uniform(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count x d` positions from all over the domain."""
        shares = rng.random((count, len(self.free)))
        return self.snap(np.where(self.options, shares * self.options - 0.5, shares))

    def directions(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count x d` random moves. Some leave most axes alone, which follows an edge."""
        moves = rng.standard_normal((count, len(self.free))) * self.free
        ranks = rng.random(moves.shape) * self.free
        # Half of the cuts are negative and keep every axis. The highest rank is always kept.
        cuts = rng.uniform(-1, 1, (count, 1)) * ranks.max(axis=1, keepdims=True)
        return np.where(ranks >= cuts, moves, 0.0)

    def moved(self, positions: Array, directions: Array, lengths: Array) -> Array:
        """Move `n x d` positions by `n` lengths, and by one gap at least. They are not snapped."""
        largest = np.abs(directions).max(axis=1, keepdims=True)
        directions = directions / np.maximum(largest, 1e-300)
        return positions + directions * np.maximum(lengths[:, None], self.gaps(positions))

    def neighbours(
        self, centres: Array, count: int, reach: float, rng: np.random.Generator
    ) -> Array:
        """Return `count x d` positions up to `reach` from `centres`, some of them very near."""
        positions = centres[rng.integers(len(centres), size=count)]
        for axis in np.flatnonzero(self.options):
            rows = rng.random(count) < 1 / 4
            positions[rows, axis] = rng.integers(self.options[axis], size=rows.sum())
        lengths = reach * 1000.0 ** -(rng.random(count) ** 3)
        return self.snap(self.moved(positions, self.directions(count, rng), lengths))

    def steps(self, positions: Array, anchors: Array) -> Array:
        """Return the `n x k` lengths of the moves from anchors. One gap counts as no move."""
        gaps = self.gaps(positions)
        is_coarse = self.free & (gaps > 0).any(axis=0)
        is_fine = self.free & ~is_coarse
        steps = cdist(positions * is_fine, anchors * is_fine, "chebyshev")
        for axis in np.flatnonzero(is_coarse):
            moves = np.abs(positions[:, [axis]] - anchors[:, axis])
            steps = np.maximum(steps, np.where(moves > 1.001 * gaps[:, [axis]], moves, 0))
        return np.round(steps, 12)  # So that rounding errors break no tie.

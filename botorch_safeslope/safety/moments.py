"""The posterior moments that the safety rules need, computed only where they ask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.safety.posterior import ExactPosterior
from botorch_safeslope.space.lattice import Lattice, find_keys

MAX_TABLE_ENTRIES = 12_000_000  # Points times axes.
MAX_CACHED_NUMBERS = 2**28  # 2 GiB


class Moments(ABC):
    """Moments of a noise-free posterior at a grid's points, which are given by their keys.

    Each point's row of `width` numbers is computed once. It begins with the mean and the variance.
    """

    _block: int  # The most points that are computed together.

    def __init__(self, lattice: Lattice, width: int) -> None:
        self.lattice = lattice
        # The keys are kept sorted, but the wide rows stay where they were first written.
        self._keys = lattice.keys(np.empty((0, lattice.dim), dtype=np.int64))
        self._positions = np.empty(0, dtype=np.int64)
        self._table = np.empty((0, width))

    def at(self, keys: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations."""
        mean, variance = self._rows(keys, slice(2)).T
        return mean, np.sqrt(np.maximum(variance, 0))

    @abstractmethod
    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations of `f(target) - f(source)`."""

    @abstractmethod
    def _compute(self, keys: Array) -> Array:
        """Return the points' rows."""

    def _rows(self, keys: Array, columns: slice = slice(None)) -> Array:
        self._remember(keys, self._compute)
        return self._table[self._positions[self._keys.searchsorted(keys)], columns]

    def _remember(self, keys: Array, compute: Callable[[Array], Array]) -> None:
        """Add the rows of those points that have none."""
        known = find_keys(self._keys, keys)[1]
        if known.all():
            return
        new, count, width = np.unique(keys[~known]), len(self._keys), self._table.shape[1]
        most = min(MAX_TABLE_ENTRIES // self.lattice.dim, MAX_CACHED_NUMBERS // width)
        if count + len(new) > most:
            raise TooLargeError(
                f"The safe set and its rim are too large: they pass {most:,} points. Use "
                "SafeSlopeLCB, which grows the set within a budget, or fewer hops, or a coarser "
                "grid."
            )
        if count + len(new) > len(self._table):
            self._table = np.concatenate([self._table[:count], np.empty((count + len(new), width))])
        positions = count + np.arange(len(new))
        for start in range(0, len(new), self._block):
            part = slice(start, start + self._block)
            self._table[positions[part]] = compute(new[part])
        at = self._keys.searchsorted(new)
        self._keys = np.insert(self._keys, at, new)
        self._positions = np.insert(self._positions, at, positions)


class ModelMoments(Moments):
    """Moments from any model's `posterior`."""

    _block = 256  # A posterior on n points builds an n x n matrix.

    def __init__(self, posterior: ExactPosterior, lattice: Lattice) -> None:
        super().__init__(lattice, 2)
        self.posterior = posterior

    def _compute(self, keys: Array) -> Array:
        mean, covariance = self.posterior(self.lattice.points(keys))
        return np.column_stack([mean, covariance.diagonal()])

    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        change, variance = np.empty((2, len(sources)))
        for start in range(0, len(sources), self._block):
            part = slice(start, start + self._block)
            change[part], variance[part] = self._difference(sources[part], targets[part])
        return change, np.sqrt(np.maximum(variance, 0))

    def _difference(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        keys = np.union1d(sources, targets)
        mean, covariance = self.posterior(self.lattice.points(keys))
        rows = np.column_stack([mean, covariance.diagonal()])
        self._remember(keys, lambda new: rows[keys.searchsorted(new)])
        a, b = keys.searchsorted(sources), keys.searchsorted(targets)
        # All terms come from one matrix, so that their rounding errors cancel.
        return mean[b] - mean[a], covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]

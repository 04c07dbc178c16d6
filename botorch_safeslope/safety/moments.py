"""The posterior moments that the safety rules need, computed only where they ask."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.posterior import ExactPosterior
from botorch_safeslope.safety.table import PointTable, distinct, with_rows

# A posterior on n points builds an n x n matrix, so long lists go in short blocks.
_BLOCK = 256


class Moments(ABC):
    """Moments of a noise-free posterior at the slots of a `PointTable`."""

    table: PointTable

    @abstractmethod
    def at(self, slots: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations."""

    @abstractmethod
    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations of `f(target) - f(source)`."""


class ModelMoments(Moments):
    """Moments from any model's `posterior`, remembered for one step."""

    def __init__(self, posterior: ExactPosterior, table: PointTable) -> None:
        self.posterior = posterior
        self.table = table
        self._known = np.empty((0, 2))

    def at(self, slots: Array) -> tuple[Array, Array]:
        self._known = with_rows(self._known, self.table.size, np.nan)
        missing = distinct(slots[np.isnan(self._known[slots, 0])])
        for start in range(0, len(missing), _BLOCK):
            self._evaluate(missing[start : start + _BLOCK])
        return self._known[slots, 0], self._known[slots, 1]

    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        self._known = with_rows(self._known, self.table.size, np.nan)
        change, variance = np.empty((2, len(sources)))
        for start in range(0, len(sources), _BLOCK):
            part = slice(start, start + _BLOCK)
            block = distinct(np.concatenate([sources[part], targets[part]]))
            a, b = block.searchsorted(sources[part]), block.searchsorted(targets[part])
            mean, covariance = self._evaluate(block)
            change[part] = mean[b] - mean[a]
            # All terms come from one matrix, so that their rounding errors cancel.
            variance[part] = covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]
        return change, np.sqrt(np.maximum(variance, 0))

    def _evaluate(self, slots: Array) -> tuple[Array, Array]:
        mean, covariance = self.posterior(self.table.points(slots))
        moments = np.column_stack([mean, np.sqrt(np.maximum(covariance.diagonal(), 0))])
        # A point keeps its first values, so that one step never sees two versions of it.
        new = np.isnan(self._known[slots, 0])
        self._known[slots[new]] = moments[new]
        return mean, covariance

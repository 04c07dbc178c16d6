"""What the tuner believes about one side of one quantity, and how that follows the readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from botorch.models.model import Model

from botorch_safeslope.checks import Array
from botorch_safeslope.models.fitted import Fitted, Readings, Side
from botorch_safeslope.safety.incremental import IncrementalGP, IncrementalMoments
from botorch_safeslope.safety.posterior import ExactPosterior
from botorch_safeslope.safety.table import PointTable

_REFIT_GROWTH = 1.25
_SPARE_ROWS = 32


class Belief(ABC):
    """A posterior over oriented, saturated values.

    Args:
        side: The side that it guards.
        fit: Returns the prior, which may depend on the readings.
        table: Numbers the points, for all beliefs of one search.
    """

    model: Model

    def __init__(self, side: Side, fit: Callable[[Readings], Fitted], table: PointTable) -> None:
        self.side = side
        self._fit = fit
        self._totals: dict[tuple[float, ...], tuple[float, int]] = {}
        self.rebuild(table)

    @property
    def noise_variance(self) -> float:
        """The variance of one reading."""
        return self.fitted.noise_variance(self.side)

    def observe(self, point: Array, value: float) -> None:
        """Take in one oriented reading."""
        key = tuple(point.tolist())
        total, count = self._totals.get(key, (0.0, 0))
        self._totals[key] = total + value, count + 1
        self._update(point, value)

    def rebuild(self, table: PointTable) -> None:
        """Fit the prior again, and drop all that is cached."""
        totals, counts = np.reshape(list(self._totals.values()), (-1, 2)).T
        points = np.reshape(list(self._totals), (-1, self.side.grid.dim))
        self.table = table
        self.fitted = self._fit(Readings(points, totals / counts, counts))
        values = self.fitted.saturation(totals / counts)
        self._condition(points, values, self.noise_variance / counts)

    def marginals(self, points: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations at a few points."""
        mean, covariance = self.joint(points)
        return mean, np.sqrt(np.maximum(covariance.diagonal(), 0))

    @abstractmethod
    def joint(self, points: Array) -> tuple[Array, Array]:
        """Return the means and the covariance at a few points. It changes nothing."""

    @abstractmethod
    def _condition(self, points: Array, values: Array, noise: Array) -> None:
        """Set `model` from all the data."""

    def _update(self, point: Array, value: float) -> None:
        self.rebuild(self.table)


class IncrementalBelief(Belief):
    """Updates a cached posterior. With `learns`, it refits the prior at growing intervals."""

    def __init__(
        self, side: Side, fit: Callable[[Readings], Fitted], table: PointTable, *, learns: bool
    ) -> None:
        self._learns = learns
        super().__init__(side, fit, table)

    def joint(self, points: Array) -> tuple[Array, Array]:
        return self._moments.joint(points)

    def _condition(self, points: Array, values: Array, noise: Array) -> None:
        self._moments = IncrementalMoments(self.fitted.process, self.table, points, values, noise)
        self.model = IncrementalGP(self._moments)
        self._fitted_points = len(points)

    def _update(self, point: Array, value: float) -> None:
        points = len(self._totals)
        refit = self._learns and points >= _REFIT_GROWTH * self._fitted_points
        # Rebuilding merges repeated points, so that repeats do not slow the later steps.
        crowded = self._moments.count > 2 * points + _SPARE_ROWS
        if refit or crowded or not self.fitted.anchored:
            self.rebuild(self.table)
        else:
            clipped = float(self.fitted.saturation(np.array(value)))
            self._moments.observe(point, clipped, self.noise_variance)


class RebuiltBelief(Belief):
    """Has `build(fitted, points, values, noise)` make a BoTorch model after each reading."""

    def __init__(
        self,
        side: Side,
        fit: Callable[[Readings], Fitted],
        table: PointTable,
        build: Callable[[Fitted, Array, Array, Array], Model],
    ) -> None:
        self._build = build
        super().__init__(side, fit, table)

    def joint(self, points: Array) -> tuple[Array, Array]:
        return self._posterior(points)

    def _condition(self, points: Array, values: Array, noise: Array) -> None:
        self.model = self._build(self.fitted, points, values, noise)
        self._posterior = ExactPosterior(self.model, self.side.grid.dim, None)

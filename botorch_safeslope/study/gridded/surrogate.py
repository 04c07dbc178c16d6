"""What the tuner believes about one side of one quantity, and how that follows the readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from botorch.models.model import Model

from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.fitted import FittedPrior, MeanReadings, OutputSide
from botorch_safeslope.safety.incremental import IncrementalGP, IncrementalMoments
from botorch_safeslope.safety.posterior import ExactPosterior
from botorch_safeslope.safety.table import PointTable

_SPARE_ROWS = 32
_KNOWN_ANSWERS = 256


class Snapshot(NamedTuple):
    """All that decides a surrogate. It is replaced and never changed, so an old one can come back.

    Attributes:
        totals: The sum and the number of the oriented readings at each point.
        merged: The readings that the prior was fitted to.
        later: The points and oriented readings that came after those.
    """

    totals: dict[tuple[float, ...], tuple[float, int]]
    fitted: FittedPrior
    merged: MeanReadings
    later: tuple[tuple[Array, float], ...] = ()


class Surrogate(ABC):
    """A posterior over oriented, saturated values.

    Args:
        side: The side that it guards.
        fit: Returns the prior, which may depend on the readings.
        table: Numbers the points, for all surrogates of one search.
    """

    model: Model

    def __init__(
        self, side: OutputSide, fit: Callable[[MeanReadings], FittedPrior], table: PointTable
    ) -> None:
        self.side, self._fit, self._table = side, fit, table
        self._refit({})
        self._known: tuple[Snapshot, dict[bytes, tuple[Array, Array]]] = self.snapshot, {}

    @property
    def fitted(self) -> FittedPrior:
        """The prior."""
        return self.snapshot.fitted

    @property
    def noise_variance(self) -> float:
        """The variance of one reading."""
        return self.fitted.noise_variance(self.side)

    def observe(self, point: Array, value: float) -> None:
        """Take in one oriented reading."""
        key = tuple(point.tolist())
        total, count = self.snapshot.totals.get(key, (0.0, 0))
        self._update({**self.snapshot.totals, key: (total + value, count + 1)}, point, value)

    def restore(self, snapshot: Snapshot, table: PointTable) -> None:
        """Return to a snapshot. A new table drops all that is cached."""
        self.snapshot, self._table = snapshot, table
        points, values, counts = snapshot.merged
        if snapshot.later:
            later_points, later_values = zip(*snapshot.later, strict=True)
            points, values = np.vstack([points, *later_points]), np.append(values, later_values)
            counts = np.append(counts, np.ones(len(later_values)))
        self._condition(points, self.fitted.saturation(values), self.noise_variance / counts)

    def marginals(self, points: Array) -> tuple[Array, Array]:
        """Return the means and standard deviations at a few points."""
        # One step asks about the same few points again and again.
        if self._known[0] is not self.snapshot or len(self._known[1]) > _KNOWN_ANSWERS:
            self._known = self.snapshot, {}
        known, key = self._known[1], points.tobytes()
        if key not in known:
            mean, covariance = self.joint(points)
            known[key] = mean, np.sqrt(np.maximum(covariance.diagonal(), 0))
        return known[key]

    @abstractmethod
    def joint(self, points: Array) -> tuple[Array, Array]:
        """Return the means and the covariance at a few points. It changes nothing."""

    @abstractmethod
    def _condition(self, points: Array, values: Array, noise: Array) -> None:
        """Set `model` from all the data."""

    def _update(self, totals: dict, point: Array, value: float) -> None:
        self._refit(totals)

    def _refit(self, totals: dict) -> None:
        sums, counts = np.reshape(list(totals.values()), (-1, 2)).T
        merged = MeanReadings(
            np.reshape(list(totals), (-1, self.side.grid.dim)), sums / counts, counts
        )
        self.restore(Snapshot(totals, self._fit(merged), merged), self._table)


class IncrementalSurrogate(Surrogate):
    """Updates a cached posterior. It refits the prior when the points grow by `refit_growth`."""

    def __init__(
        self,
        side: OutputSide,
        fit: Callable[[MeanReadings], FittedPrior],
        table: PointTable,
        *,
        refit_growth: float | None,
    ) -> None:
        self._refit_growth = refit_growth
        self._cached: FittedPrior | None = None
        super().__init__(side, fit, table)

    def restore(self, snapshot: Snapshot, table: PointTable) -> None:
        if table is self._table and snapshot.fitted is self._cached:
            self._moments.retract(len(snapshot.merged.values) + len(snapshot.later))
            self.snapshot = snapshot
        else:
            super().restore(snapshot, table)

    def joint(self, points: Array) -> tuple[Array, Array]:
        return self._moments.joint(points)

    def _condition(self, points: Array, values: Array, noise: Array) -> None:
        self._moments = IncrementalMoments(self.fitted.process, self._table, points, values, noise)
        self.model, self._cached = IncrementalGP(self._moments), self.fitted

    def _update(self, totals: dict, point: Array, value: float) -> None:
        snapshot, growth = self.snapshot, self._refit_growth
        refit = growth is not None and len(totals) >= growth * len(snapshot.merged.values)
        # Refitting merges repeated points, so that repeats do not slow the later steps.
        crowded = self._moments.count > 2 * len(totals) + _SPARE_ROWS
        if refit or crowded or not self.fitted.anchored:
            self._refit(totals)
        else:
            clipped = float(self.fitted.saturation(np.array(value)))
            self._moments.observe(point, clipped, self.noise_variance)
            self.snapshot = snapshot._replace(
                totals=totals, later=(*snapshot.later, (point, value))
            )


class RebuiltSurrogate(Surrogate):
    """Has `build(fitted, points, values, noise)` make a BoTorch model after each reading."""

    def __init__(
        self,
        side: OutputSide,
        fit: Callable[[MeanReadings], FittedPrior],
        table: PointTable,
        build: Callable[[FittedPrior, Array, Array, Array], Model],
    ) -> None:
        self._build = build
        super().__init__(side, fit, table)

    def joint(self, points: Array) -> tuple[Array, Array]:
        return self._posterior(points)

    def _condition(self, points: Array, values: Array, noise: Array) -> None:
        self.model = self._build(self.fitted, points, values, noise)
        self._posterior = ExactPosterior(self.model, self.side.grid.dim, None)

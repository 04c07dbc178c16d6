"""Confidence bounds on one quantity during one step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.moments import Moments
from botorch_safeslope.safety.table import with_rows


@dataclass
class ConfidenceBounds:
    """Bounds on `sign * f`, so that low values are always the good and the safe ones.

    Attributes:
        limit: Safe means `sign * f <= limit`. It is inf for a cost without a threshold.
        value_multiplier: Standard deviations in a bound on a value: `sqrt(beta_f)`.
        slope_multiplier: Standard deviations in a bound on a rise: `sqrt(beta_m)`.
    """

    moments: Moments
    sign: float
    limit: float
    value_multiplier: float
    slope_multiplier: float
    signed: bool

    def interval(self, slots: Array) -> tuple[Array, Array]:
        """Return `l` and `u`."""
        mean, sd = self.moments.at(slots)
        centre, margin = self.sign * mean, self.value_multiplier * sd
        return centre - margin, centre + margin

    def rise(self, sources: Array, moves: Array, targets: Array) -> Array:
        """Bound the increase from each source to its neighbour number `moves`, the target."""
        change, sd = self.moments.across(sources, targets)
        return (self.sign * change if self.signed else np.abs(change)) + self.slope_multiplier * sd


class RunningBounds(ConfidenceBounds):
    """Bounds that are intersected with those of earlier steps: the nested form."""

    def start(self) -> None:
        """Forget the earlier steps."""
        self._lower, self._upper = np.empty(0), np.empty(0)
        self._rise = np.empty((0, 2 * self.moments.table.grid.dim))
        self._make_room()

    def remember(self, slots: Array, lower: Array, upper: Array, rise: Array) -> None:
        """Take over the bounds of the last step."""
        self._lower[slots], self._upper[slots], self._rise[slots] = lower, upper, rise

    def assume_safe(self, seeds: Array) -> None:
        """Start the seeds at `(-inf, h]`."""
        self._upper[seeds] = np.minimum(self._upper[seeds], self.limit)

    def restart_empty(self, slots: Array) -> Array:
        """Restart the intervals that have become empty, and say which they were."""
        lower, upper = self.interval(slots)
        empty = lower > upper
        if empty.any():
            self._lower[slots[empty]], self._upper[slots[empty]] = -np.inf, np.inf
            # The old slopes came from the same wrong prior, and would certify the point again.
            self._rise[:] = np.inf
        return empty

    def export(self, slots: Array) -> tuple[Array, Array, Array]:
        """Return what `remember` takes at the next step."""
        return *self.interval(slots), self._rise[slots]

    def interval(self, slots: Array) -> tuple[Array, Array]:
        lower, upper = super().interval(slots)
        self._make_room()
        return np.maximum(lower, self._lower[slots]), np.minimum(upper, self._upper[slots])

    def rise(self, sources: Array, moves: Array, targets: Array) -> Array:
        self._make_room()
        rise = np.minimum(super().rise(sources, moves, targets), self._rise[sources, moves])
        self._rise[sources, moves] = rise
        return rise

    def _make_room(self) -> None:
        size = self.moments.table.size
        self._lower = with_rows(self._lower, size, -np.inf)
        self._upper = with_rows(self._upper, size, np.inf)
        self._rise = with_rows(self._rise, size, np.inf)

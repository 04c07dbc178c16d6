"""The paper's confidence schedule, and the bounds on one quantity during one step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array, as_positive, as_probability
from botorch_safeslope.safety.moments import Moments
from botorch_safeslope.space.lattice import find_keys


def beta_schedule(step: int, events: int, delta: float) -> float:
    """Return `2 log(events * pi_t / delta)` with `pi_t = step^2 pi^2 / 6`.

    Bounds of `sqrt(beta)` standard deviations then hold for all `events` Gaussian
    quantities at all steps together, with probability at least `1 - delta`.
    """
    return 2 * (math.log(events) + math.log(step**2 * math.pi**2 / 6 / delta))


def step_betas(
    step: int,
    values: int,
    dim: int,
    beta: float | Callable[[int], float] | None,
    delta_f: float,
    delta_m: float,
) -> tuple[float, float]:
    """Return `beta_f` for `values` bounds and `beta_m` for their slopes, or the user's `beta`."""
    delta_f, delta_m = as_probability(delta_f, "delta_f"), as_probability(delta_m, "delta_m")
    if beta is None:
        return beta_schedule(step, values, delta_f), beta_schedule(step, values * dim, delta_m)
    given = as_positive(beta(step) if callable(beta) else beta, "beta")
    return given, given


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

    def interval(self, keys: Array) -> tuple[Array, Array]:
        """Return `l` and `u`."""
        mean, sd = self.moments.at(keys)
        centre, margin = self.sign * mean, self.value_multiplier * sd
        return centre - margin, centre + margin

    def rise(self, sources: Array, moves: Array, targets: Array) -> Array:
        """Bound the increase from each source to its neighbour number `moves`, the target."""
        change, sd = self.moments.across(sources, targets)
        return (self.sign * change if self.signed else np.abs(change)) + self.slope_multiplier * sd


class RunningBounds(ConfidenceBounds):
    """Bounds that are intersected with those of earlier steps: the nested form."""

    def start(self, keys: Array, last: tuple[Array, Array, Array] | None, seeds: Array) -> None:
        """Take over what `export` gave for the last safe set. Seeds start at `(-inf, h]`."""
        if last is None:
            endless = np.full(len(keys), np.inf)
            last = -endless, endless, np.full((len(keys), 2 * self.moments.lattice.dim), np.inf)
        self._keys = keys
        self._lower, self._upper, self._rise = (part.copy() for part in last)
        is_seed = np.isin(keys, seeds)
        self._upper[is_seed] = np.minimum(self._upper[is_seed], self.limit)
        self._tested: list[tuple[Array, Array, Array]] = []

    def restart_empty(self, keys: Array) -> Array:
        """Restart the intervals that have become empty, and say which they were."""
        lower, upper = self.interval(keys)
        empty = lower > upper
        if empty.any():
            rows = self._keys.searchsorted(keys[empty])
            self._lower[rows], self._upper[rows] = -np.inf, np.inf
            # The old slopes came from the same wrong prior, and would certify the point again.
            self._rise[:] = np.inf
        return empty

    def export(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return `l`, `u` and the `n x 2d` rises on the new safe set."""
        rows, found = find_keys(self._keys, keys)
        rises = np.where(found[:, None], self._rise[rows], np.inf)
        for sources, moves, rise in self._tested:
            rises[keys.searchsorted(sources), moves] = rise
        return *self.interval(keys), rises

    def interval(self, keys: Array) -> tuple[Array, Array]:
        lower, upper = super().interval(keys)
        rows, found = find_keys(self._keys, keys)
        lower = np.maximum(lower, np.where(found, self._lower[rows], -np.inf))
        return lower, np.minimum(upper, np.where(found, self._upper[rows], np.inf))

    def rise(self, sources: Array, moves: Array, targets: Array) -> Array:
        rows, found = find_keys(self._keys, sources)
        earlier = np.where(found, self._rise[rows, moves], np.inf)
        rise = np.minimum(super().rise(sources, moves, targets), earlier)
        self._tested.append((sources, moves, rise))
        return rise

"""What goes into fitting a prior to one side of one quantity, and what comes out.

Values here are oriented: multiplied by a sign, so that low is both good and safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_safeslope._checks import Array
from botorch_safeslope.grid import Grid
from botorch_safeslope.models.process import Process

# A reading counts as unsafe once it passes the limit by this many noise sd.
UNSAFE_SDS = 3.0
# A value this many scales past the limit stands for "blew up", and is no measurement.
STAND_IN_SCALES = 100.0
# Relative to the scale. It keeps the Gram matrix of noise-free repeats positive definite.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Side:
    """Safe means `sign * value <= limit`; the limit of a cost without a threshold is inf."""

    grid: Grid
    seeds: Array
    sign: float
    limit: float
    noise_sd: float


class Readings(NamedTuple):
    """The mean oriented value at each of `n` points, and how many readings it stands for."""

    points: Array
    values: Array
    counts: Array

    def anchor(self, side: Side) -> int | None:
        """Return the first safe row, which sets the level of a prior that has none of its own."""
        safe = np.flatnonzero(self.values <= side.limit + UNSAFE_SDS * side.noise_sd)
        return int(safe[0]) if len(safe) else None


@dataclass(frozen=True)
class Saturation:
    """Leaves values from `low` to `high` as they are, and compresses the rest logarithmically.

    How far past the limit an unstable simulator ends up says nothing about the safe region,
    but would swamp the variances.
    """

    low: float = -math.inf
    high: float = math.inf
    knee: float = 1.0

    def __call__(self, values: Array) -> Array:
        """Compress values; NaN and inf of either sign count as far too high."""
        ceiling = self.high + STAND_IN_SCALES * self.knee
        values = np.where(np.isfinite(values), np.clip(values, -1e200, ceiling), ceiling)
        inside = np.clip(values, self.low, self.high)
        excess = (values - inside) / self.knee
        return inside + self.knee * np.copysign(np.log1p(np.abs(excess)), excess)

    def inverse(self, values: Array) -> Array:
        """Undo the compression."""
        inside = np.clip(values, self.low, self.high)
        excess = np.clip((values - inside) / self.knee, -50, 50)
        return inside + self.knee * np.copysign(np.expm1(np.abs(excess)), excess)


class Extremes(NamedTuple):
    """What single simulators say at `n` points, which a Gaussian summary of them hides.

    Attributes:
        lowest: The least value of any simulator.
        highest: The greatest.
        excess: How far the worst simulator that still fits the data lies above the prior's mean.
    """

    lowest: Array
    highest: Array
    excess: Array


@dataclass(frozen=True)
class Fitted:
    """A prior over saturated, oriented values.

    Attributes:
        process: The Gaussian process.
        scale: A typical change of the quantity across the safe region.
        anchored: Whether the prior's level is known, so that a reading can contradict it.
        extremes: Maps `n x d` points to their `Extremes`, if the prior comes from simulators.
    """

    process: Process
    scale: float
    anchored: bool
    saturation: Saturation = Saturation()
    extremes: Callable[[Array], Extremes] | None = None

    def noise_variance(self, side: Side) -> float:
        """Return the variance of one reading."""
        return max(side.noise_sd, _LEAST_NOISE * self.scale) ** 2

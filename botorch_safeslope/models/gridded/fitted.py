"""What goes into fitting a prior to one side of one quantity, and what comes out.

Values here are oriented: multiplied by a sign, so that low is both good and safe.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid

# A reading counts as unsafe once it passes the limit by this many noise sd.
UNSAFE_SDS = 3.0
# Relative to the scale. It keeps the Gram matrix of noise-free repeats positive definite.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class OutputSide:
    """Safe means `sign * value <= limit`; the limit of a cost without a threshold is inf.

    `opposite` is the same quantity's other bound times this `sign`, if there is one.
    """

    grid: Grid
    seeds: Array
    sign: float
    limit: float
    noise_sd: float
    opposite: float = -math.inf
    is_cost: bool = True


class MeanReadings(NamedTuple):
    """The mean oriented value at each of `n` points, and how many readings it stands for."""

    points: Array
    values: Array
    counts: Array

    def anchor(self, side: OutputSide) -> int | None:
        """Return the first safe row, which sets the level of a prior that has none of its own."""
        safe = np.flatnonzero(self.values <= side.limit + UNSAFE_SDS * side.noise_sd)
        return int(safe[0]) if len(safe) else None


@dataclass(frozen=True)
class Saturation:
    """Clips values to a range. NaN and inf of either sign count as its top.

    How far past the limit an unstable simulator ends up says nothing about the safe region,
    but would swamp the variances.
    """

    low: float = -math.inf
    high: float = math.inf

    def __call__(self, values: Array) -> Array:
        return np.where(np.isfinite(values), np.clip(values, self.low, self.high), self.high)


@dataclass(frozen=True)
class Members:
    """Maps `n x d` points to the `n x (1 + m)` values of a simulator and its members.

    They are oriented, moved by `shift` to the level of the readings, and saturated.
    """

    simulation: CachedSimulators
    side: OutputSide
    shift: float
    saturation: Saturation

    def __call__(self, points: Array) -> Array:
        return self.saturation(self.side.sign * self.simulation.values(points) + self.shift)


@dataclass(frozen=True)
class FittedPrior:
    """A prior over saturated, oriented values.

    Attributes:
        process: The Gaussian process.
        scale: A typical change of the quantity across the safe region.
        anchored: Whether the prior's level is known, so that a reading can contradict it.
        simulated: The simulators behind the prior, if there are any.
        levels: If so, `process` as the sum of two independent ones: the simulator, and its error.
    """

    process: GaussianProcess
    scale: float
    anchored: bool
    saturation: Saturation = Saturation()
    simulated: Members | None = None
    levels: tuple[GaussianProcess, ...] = ()

    def step_sd(self, points: Array) -> Array:
        """Return the part of the sd at `n x d` points that guards against cliffs and long steps."""
        return self.process.describe(points)[1][:, -1:].sum(axis=1)

    def noise_variance(self, side: OutputSide) -> float:
        """Return the variance of one reading."""
        return max(side.noise_sd, _LEAST_NOISE * self.scale) ** 2

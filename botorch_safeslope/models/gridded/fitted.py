"""What goes into fitting a prior to one side of one quantity, and what comes out.

Values here are oriented: multiplied by a sign, so that low is both good and safe.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array, ArrayLike, as_flag, as_number, as_positive, as_values
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid, checked_grid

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

    def reads_safe(self, values: Array) -> Array:
        """Say which oriented readings do not pass the limit by more than noise explains."""
        return values <= self.limit + UNSAFE_SDS * self.noise_sd


class MeanReadings(NamedTuple):
    """The mean oriented value at each of `n` points, and how many readings it stands for."""

    points: Array
    values: Array
    counts: Array

    def anchor(self, side: OutputSide) -> int | None:
        """Return the first safe row, which sets the level of a prior that has none of its own."""
        safe = np.flatnonzero(side.reads_safe(self.values))
        return int(safe[0]) if len(safe) else None


def checked_data(
    grid: Grid,
    train_X: ArrayLike,
    train_Y: ArrayLike,
    noise_sd: float,
    threshold: float | None,
    maximize: bool,
) -> tuple[OutputSide, MeanReadings]:
    """Orient a user's training data. The first safe point takes the place of the seeds."""
    checked_grid(grid)
    points = grid.lattice.read(train_X, "train_X")
    if not len(points):
        raise ValueError("train_X is empty; measure at least one safe point first.")
    sign = -1.0 if as_flag(maximize, "maximize") else 1.0
    values = sign * as_values(train_Y, "train_Y", len(points))
    limit = math.inf if threshold is None else sign * as_number(threshold, "threshold")
    seed = points[[np.argmax(values <= limit)]]
    side = OutputSide(grid, seed, sign, limit, as_positive(noise_sd, "noise_sd", or_zero=True))
    return side, MeanReadings(points, values, np.ones(len(points)))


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

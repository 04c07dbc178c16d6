"""The prior that a simulator and its ensemble imply. docs/tuner.md gives the reasons."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.fitted import (
    FittedPrior,
    MeanReadings,
    OutputSide,
    Saturation,
)
from botorch_safeslope.models.gridded.process import GaussianProcess, stationary
from botorch_safeslope.models.member_weights import RULED_OUT, misfits, tempered_weights
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.probing import AxisProbe
from botorch_safeslope.space.grid import Grid

# Shares of each axis, counted in grid steps.
_LENGTHSCALE = 0.12
_LOCAL_REACH = 0.04
_CLIFF_REACH = 0.08
# Multiples of the scale.
_FLOOR = 0.02
_LONE_FLOOR = 0.1  # Without an ensemble.
_OFFSET = 1.0
_CEILING = 10.0
_UNBOUNDED = 10.0  # Stands for the limit of a cost that has none.
_DEPTH = 1000.0
_MEMBER_ERROR = 0.05
_BLIND_SLOPE = 2.0
# Shares of the ensemble's spread, and of the simulator's local range.
_AMPLITUDE = 0.3
_LOCAL_AMPLITUDE = 0.4
# A margin this many times the usual one is a simulator that blows up in the safe direction.
_WILD_MARGIN = 20.0
_LARGEST = 1e100


def fit_simulators(
    simulation: CachedSimulators,
    probe: AxisProbe,
    side: OutputSide,
    readings: MeanReadings,
    floor: float | None,
) -> FittedPrior:
    """Return the prior for one side, with the members weighted by the readings so far."""
    anchor = readings.anchor(side)
    shift, level = 0.0, side.sign * simulation.values(side.seeds[:1])[0, 0]
    if anchor is not None:
        level = readings.values[anchor]
        shift = _shift(simulation, probe, side, readings.points[anchor], level)
    probed = np.append(side.sign * probe.nominal + shift, level).clip(-_LARGEST, _LARGEST)
    least, scale = _least_and_scale(probed, side)
    edge = side.limit if math.isfinite(side.limit) else max(level, least + _UNBOUNDED * scale)
    low = max(least - _DEPTH * scale, min(side.opposite, least) - _CEILING * scale)
    saturation = Saturation(low, edge + _CEILING * scale)

    simulators = _OrientedSimulators(simulation, side, shift, saturation)
    describe = _MemberMoments(simulators, probe, _misfit(simulators, readings, scale), scale)
    floor = floor or (_FLOOR if probe.members_differ else _LONE_FLOOR) * scale
    lengthscale = np.full(side.grid.dim, _LENGTHSCALE)
    process = GaussianProcess(
        describe, lengthscale, floor**2, (_OFFSET * scale) ** 2, side.grid.lattice.shares
    )
    return FittedPrior(process, scale, anchor is not None, saturation, describe)


@dataclass(frozen=True)
class _OrientedSimulators:
    """The simulators' oriented, shifted and saturated values."""

    simulation: CachedSimulators
    side: OutputSide
    shift: float
    saturation: Saturation

    def __call__(self, points: Array, columns: slice | Array = slice(None)) -> Array:
        values = self.simulation.values(points)[:, columns]
        return self.saturation(self.side.sign * values + self.shift)


class _MemberMoments:
    """The mean, the Matern amplitude and the basis of the process."""

    def __init__(
        self, simulators: _OrientedSimulators, probe: AxisProbe, misfit: Array, scale: float
    ) -> None:
        self._simulators, self._grid = simulators, simulators.side.grid
        self.has_members = probe.members_differ
        self._blind_slopes = _BLIND_SLOPE * scale * probe.blind
        self._start = self._grid.lattice.shares(simulators.side.seeds[:1])
        self._weights, self._plausible = tempered_weights(misfit), misfit <= RULED_OUT

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        values = self._simulators(points)
        mean = values @ self._weights
        deviations = values - mean[:, None]
        # The mean absolute deviation heeds a few unstable members less than the sd does.
        amplitude = _AMPLITUDE * math.sqrt(math.pi / 2) * (np.abs(deviations) @ self._weights)
        if not self.has_members:
            local_range = np.ptp(self._around(points, _LOCAL_REACH, slice(1)), axis=1)
            amplitude = np.hypot(amplitude, _LOCAL_AMPLITUDE * local_range)
        if self._blind_slopes.any():
            unseen = (self._grid.lattice.shares(points) - self._start) * self._blind_slopes
            amplitude = np.hypot(amplitude, np.linalg.norm(unseen, axis=1))
        return mean, amplitude, deviations * np.sqrt(self._weights)

    def span(self, point: Array) -> tuple[float, float]:
        values = self._around(point[None], 0.0 if self.has_members else _LOCAL_REACH, slice(None))
        return float(values.min()), float(values.max())

    def quantile(self, points: Array, share: float) -> Array:
        return np.quantile(self._simulators(points), share, axis=1)

    def near_cliff(self, points: Array) -> Array:
        highest = self._around(points, _CLIFF_REACH, self._plausible).max(axis=1)
        return highest > self._simulators.side.limit

    def _around(self, points: Array, reach: float, columns: slice | Array) -> Array:
        """Return one row for each point: some simulators' values there and `reach` away."""
        around = _surroundings(self._grid, points, reach).reshape(-1, self._grid.dim)
        return self._simulators(around, columns).reshape(len(points), -1)


def _surroundings(grid: Grid, points: Array, reach: float) -> Array:
    """Return `n x k x d`: each point, then the grid points `reach` away along each axis."""
    if not reach:
        return points[:, None]
    here, last = grid.lattice.nearest(points), np.array(grid.shape) - 1
    steps, axes = np.maximum(np.round(reach * last).astype(int), 1), np.arange(grid.dim)
    around = np.repeat(points[:, None], 1 + 2 * grid.dim, axis=1)
    around[:, 1 + axes, axes] = grid.lattice.coordinates(np.maximum(here - steps, 0))
    around[:, 1 + grid.dim + axes, axes] = grid.lattice.coordinates(np.minimum(here + steps, last))
    return around


def _shift(
    simulation: CachedSimulators, probe: AxisProbe, side: OutputSide, point: Array, value: float
) -> float:
    """Return the gap between plant and simulators, if it is beyond all that they explain."""
    around = _surroundings(side.grid, point[None], 0.0 if probe.members_differ else _LOCAL_REACH)
    expected = simulation.values(around[0])
    expected = side.sign * expected[np.abs(expected) < _LARGEST]
    if not len(expected):
        return 0.0
    beyond = max(expected.min() - value, value - expected.max())
    return float(value - np.median(expected)) if beyond > np.ptp(expected) else 0.0


def _least_and_scale(probed: Array, side: OutputSide) -> tuple[float, float]:
    """Return the best credible value, and how far the quantity moves from there to its limit.

    The last of the `probed` values is the level at the seed.
    """
    level = probed[-1]
    if math.isinf(side.limit):
        least = probed.min()
        scale = max(np.quantile(probed, 0.25), level) - least
    else:
        margins = side.limit - probed[probed < side.limit]
        usual = max(np.quantile(margins, 0.25), side.limit - level) if len(margins) else 0.0
        probed = probed[probed >= side.limit - _WILD_MARGIN * usual]
        least = max(probed.min(), side.opposite)
        # A limit that the simulator never nears says nothing about its accuracy.
        scale = min(side.limit - least, np.ptp(probed) or math.inf)
    if scale <= 0:
        scale = np.median(np.abs(probed - np.median(probed))) or abs(level) or 1.0
    return float(min(least, level)), float(max(scale, 10 * side.noise_sd))


def _misfit(simulators: _OrientedSimulators, readings: MeanReadings, scale: float) -> Array:
    """Judge each simulator by the readings, allowing it a small smooth error of its own."""
    side, sd = simulators.side, _MEMBER_ERROR * scale
    if not len(readings.values):
        return np.zeros(simulators(side.seeds[:1]).shape[1])
    error = stationary(0.0, sd, np.full(side.grid.dim, _LENGTHSCALE), offset_sd=sd)
    features = replace(error, warp=side.grid.lattice.shares).features(readings.points)
    noise = max(side.noise_sd, 1e-4 * scale) ** 2 / readings.counts
    residuals = simulators(readings.points) - simulators.saturation(readings.values)[:, None]
    return misfits(residuals, error.covariance(features, features) + np.diag(noise))

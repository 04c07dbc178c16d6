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
from botorch_safeslope.models.gridded.widths import GridWidths
from botorch_safeslope.models.member_weights import RULED_OUT, misfits, tempered_weights
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.probing import AxisProbe
from botorch_safeslope.space.grid import Grid

_LARGEST = 1e100


def fit_simulators(
    simulation: CachedSimulators,
    probe: AxisProbe,
    side: OutputSide,
    readings: MeanReadings,
    widths: GridWidths,
    floor: float | None = None,
) -> FittedPrior:
    """Return the prior for one side, with the members weighted by the readings so far."""
    anchor = readings.anchor(side)
    shift, level = 0.0, side.sign * simulation.values(side.seeds[:1])[0, 0]
    if anchor is not None:
        level = readings.values[anchor]
        shift = _shift(simulation, probe, side, readings.points[anchor], level, widths)
    probed = np.append(side.sign * probe.nominal + shift, level).clip(-_LARGEST, _LARGEST)
    least, scale = _least_and_scale(probed, side, widths)
    edge = side.limit if math.isfinite(side.limit) else max(level, least + widths.unbounded * scale)
    low = max(least - widths.depth * scale, min(side.opposite, least) - widths.ceiling * scale)
    saturation = Saturation(low, edge + widths.ceiling * scale)

    simulators = _OrientedSimulators(simulation, side, shift, saturation)
    misfit = _misfit(simulators, readings, scale, widths)
    describe = _MemberMoments(simulators, probe, misfit, scale, widths)
    floor = floor or (widths.floor if probe.members_differ else widths.lone_floor) * scale
    lengthscale = np.full(side.grid.dim, widths.lengthscale)
    process = GaussianProcess(
        describe, lengthscale, floor**2, (widths.offset * scale) ** 2, side.grid.lattice.shares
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
        self,
        simulators: _OrientedSimulators,
        probe: AxisProbe,
        misfit: Array,
        scale: float,
        widths: GridWidths,
    ) -> None:
        self._simulators, self._grid, self._widths = simulators, simulators.side.grid, widths
        self.has_members = probe.members_differ
        self._blind_slopes = widths.blind_slope * scale * probe.blind
        self._start = self._grid.lattice.shares(simulators.side.seeds[:1])
        self._weights, self._plausible = tempered_weights(misfit), misfit <= RULED_OUT

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        values, widths = self._simulators(points), self._widths
        mean = values @ self._weights
        deviations = values - mean[:, None]
        # The mean absolute deviation heeds a few unstable members less than the sd does.
        amplitude = widths.amplitude * math.sqrt(math.pi / 2) * (np.abs(deviations) @ self._weights)
        if not self.has_members:
            local_range = np.ptp(self._around(points, widths.local_reach, slice(1)), axis=1)
            amplitude = np.hypot(amplitude, widths.local_amplitude * local_range)
        if self._blind_slopes.any():
            unseen = (self._grid.lattice.shares(points) - self._start) * self._blind_slopes
            amplitude = np.hypot(amplitude, np.linalg.norm(unseen, axis=1))
        return mean, amplitude, deviations * np.sqrt(self._weights)

    def span(self, point: Array) -> tuple[float, float]:
        reach = 0.0 if self.has_members else self._widths.local_reach
        values = self._around(point[None], reach, slice(None))
        return float(values.min()), float(values.max())

    def quantile(self, points: Array, share: float) -> Array:
        return np.quantile(self._simulators(points), share, axis=1)

    def near_cliff(self, points: Array) -> Array:
        highest = self._around(points, self._widths.cliff_reach, self._plausible).max(axis=1)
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
    simulation: CachedSimulators,
    probe: AxisProbe,
    side: OutputSide,
    point: Array,
    value: float,
    widths: GridWidths,
) -> float:
    """Return the gap between plant and simulators, if it is beyond all that they explain."""
    reach = 0.0 if probe.members_differ else widths.local_reach
    expected = simulation.values(_surroundings(side.grid, point[None], reach)[0])
    expected = side.sign * expected[np.abs(expected) < _LARGEST]
    if not len(expected):
        return 0.0
    beyond = max(expected.min() - value, value - expected.max())
    return float(value - np.median(expected)) if beyond > np.ptp(expected) else 0.0


def _least_and_scale(probed: Array, side: OutputSide, widths: GridWidths) -> tuple[float, float]:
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
        probed = probed[probed >= side.limit - widths.wild_margin * usual]
        least = max(probed.min(), side.opposite)
        # A limit that the simulator never nears says nothing about its accuracy.
        scale = min(side.limit - least, np.ptp(probed) or math.inf)
    if scale <= 0:
        scale = np.median(np.abs(probed - np.median(probed))) or abs(level) or 1.0
    return float(min(least, level)), float(max(scale, 10 * side.noise_sd))


def _misfit(
    simulators: _OrientedSimulators, readings: MeanReadings, scale: float, widths: GridWidths
) -> Array:
    """Judge each simulator by the readings, allowing it a small smooth error of its own."""
    side, sd = simulators.side, widths.member_error * scale
    if not len(readings.values):
        return np.zeros(simulators(side.seeds[:1]).shape[1])
    error = stationary(0.0, sd, np.full(side.grid.dim, widths.lengthscale), offset_sd=sd)
    features = replace(error, warp=side.grid.lattice.shares).features(readings.points)
    noise = max(side.noise_sd, 1e-4 * scale) ** 2 / readings.counts
    residuals = simulators(readings.points) - simulators.saturation(readings.values)[:, None]
    return misfits(residuals, error.covariance(features, features) + np.diag(noise))

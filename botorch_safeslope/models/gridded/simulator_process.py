"""The prior that a simulator and its members imply. docs/loop.md gives the reasons.

With weights `w_j` on the members `f_j`, the mean is `m = sum w_j f_j`. With `D_j = f_j - m`,

    k(x, x') = sum w_j D_j(x) D_j(x') + (a(x) . a(x') + floor^2) Matern52(x, x') + offset^2.

The amplitudes `a` cover what the members lack: one follows their spread, and one grows with the
distance and the members' rise from the nearest safe trial.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import SimulatorError, warn
from botorch_safeslope.models.gridded.fitted import (
    FittedPrior,
    MeanReadings,
    Members,
    OutputSide,
    Saturation,
)
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.models.gridded.widths import GridWidths
from botorch_safeslope.models.member_weights import misfits, tempered_weights
from botorch_safeslope.models.mixture import matern
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.simulation.grid_members import with_members
from botorch_safeslope.simulation.perturbation import DEFAULT_ERROR
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.step_limit import step_limit

WIDTHS = GridWidths()
_LARGEST = 1e100
_PROBED_SEEDS = 3
_PROBES_PER_AXIS = 11


@dataclass(frozen=True)
class _AxisProbe:
    """What the simulators show along each axis through the first seeds.

    Attributes:
        nominal: The simulator's finite values there, not oriented.
        blind: For each axis, whether no simulator changes along it.
        members_differ: Whether at least two members differ there.
    """

    nominal: Array
    blind: Array
    members_differ: bool


def fit_simulators(
    simulation: CachedSimulators,
    side: OutputSide,
    readings: MeanReadings,
    *,
    error: float = DEFAULT_ERROR,
    floor: float | None = None,
    interpolation_sd: Callable[[Array], Array] | None = None,
) -> FittedPrior:
    """Return the prior for one side, with the members weighted by the readings so far.

    Args:
        error: Sets the members of a simulator that has none, as in `perturb`.
        floor: The sd where all members agree, in place of the default.
        interpolation_sd: For a table, the sd of the simulator itself at `n x d` points.
    """
    probe = _probe_axes(simulation, side.grid, side.seeds)
    if not probe.members_differ:
        simulation = with_members(simulation, side.grid, error)
    anchor = readings.anchor(side)
    shift, level = 0.0, side.sign * simulation.values(side.seeds[:1])[0, 0]
    if anchor is not None:
        level = readings.values[anchor]
        shift = _shift(side.sign * simulation.values(readings.points[[anchor]])[0], level)
    probed = np.append(side.sign * probe.nominal + shift, level).clip(-_LARGEST, _LARGEST)
    least, scale = _least_and_scale(probed, side)
    edge = side.limit if math.isfinite(side.limit) else max(level, least + WIDTHS.unbounded * scale)
    low = max(least - WIDTHS.depth * scale, min(side.opposite, least) - WIDTHS.ceiling * scale)
    saturation = Saturation(low, edge + WIDTHS.ceiling * scale)

    members = Members(simulation, side, shift, saturation)
    moments = _Moments(members, probe, readings, scale, interpolation_sd)
    variances = (floor or WIDTHS.floor * scale) ** 2, (WIDTHS.offset * scale) ** 2
    lengthscale, shares = np.full(side.grid.dim, WIDTHS.lengthscale), side.grid.lattice.shares
    rank = len(moments.weights)
    process = GaussianProcess(moments.of_plant, lengthscale, *variances, shares, terms=3, rank=rank)
    levels = (
        GaussianProcess(moments.of_simulator, lengthscale, 0.0, 0.0, shares, terms=1),
        replace(process, describe=moments.of_error, terms=2),
    )
    return FittedPrior(process, scale, anchor is not None, saturation, members, levels)


def warn_if_ensemble_is_idle(simulation: CachedSimulators, side: OutputSide) -> None:
    """Say so when an ensemble was given but shows no uncertainty."""
    members_differ = _probe_axes(simulation, side.grid, side.seeds).members_differ
    if not members_differ and simulation.count_members(side.seeds[0]):
        warn(
            "ensemble has one member, or its members are identical along the axes through the "
            "seeds, so it says little about the simulator's error. The prior falls back on "
            "members that it makes from the simulator, beside yours. Give members that differ as "
            "much as the model may be wrong."
        )


def _probe_axes(simulation: CachedSimulators, grid: Grid, seeds: Array) -> _AxisProbe:
    """Probe the simulators, and refuse those that are unstable at a seed."""
    simulation.names = grid.names
    at_seeds = np.isfinite(simulation.values(seeds))
    members_fail = ~at_seeds[:, 1:].any(axis=1) & (at_seeds.shape[1] > 1)
    for name, fails in (("simulator", ~at_seeds[:, 0]), ("The whole ensemble", members_fail)):
        if fails.any():
            seed = grid.lattice.describe(grid.lattice.nearest(seeds[fails])[0])
            raise SimulatorError(
                f"{name} gives NaN or inf at the seed {seed}, which is known to be safe. "
                "Correct the simulator, or choose another seed."
            )
    lines = probe_lines(grid, seeds)
    values = simulation.values(lines.reshape(-1, grid.dim)).reshape(*lines.shape[:-1], -1)
    changes = ~np.isclose(values, values[:, :, :1], rtol=1e-12, atol=0, equal_nan=True)
    members = values[..., 1:]
    differ = ~np.isclose(members, members[..., :1], rtol=1e-12, atol=0, equal_nan=True)
    nominal = np.append(values[..., 0], simulation.values(seeds)[:, 0])
    blind = ~changes.any(axis=(0, 2, 3)) & (np.array(grid.shape) > 1)
    return _AxisProbe(nominal[np.isfinite(nominal)], blind, bool(differ.any()))


def probe_lines(grid: Grid, seeds: Array) -> Array:
    """Return `seeds x d x probes x d` grid points: each axis from end to end."""
    starts = grid.lattice.nearest(seeds[:_PROBED_SEEDS])
    indices = np.tile(starts[:, None, None], (1, grid.dim, _PROBES_PER_AXIS, 1))
    for axis, count in enumerate(grid.shape):
        indices[:, axis, :, axis] = np.linspace(0, count - 1, _PROBES_PER_AXIS).round()
    return grid.lattice.coordinates(indices.reshape(-1, grid.dim)).reshape(indices.shape)


class _Moments:
    """The means, Matern amplitudes and bases that `GaussianProcess.describe` returns."""

    def __init__(
        self,
        members: Members,
        probe: _AxisProbe,
        readings: MeanReadings,
        scale: float,
        interpolation_sd: Callable[[Array], Array] | None,
    ) -> None:
        side = members.side
        self._members, self._scale, self._interpolation_sd = members, scale, interpolation_sd
        self.weights = tempered_weights(_misfit(members, readings, scale), WIDTHS.effective)
        self._blind_slopes = WIDTHS.blind_slope * scale * probe.blind
        is_safe = side.reads_safe(readings.values)
        safe = np.unique(readings.points[is_safe], axis=0) if is_safe.any() else side.seeds
        self._safe, self._at_safe = KDTree(side.grid.lattice.shares(safe)), members(safe)

    def of_plant(self, points: Array) -> tuple[Array, Array, Array]:
        mean, amplitudes, basis = self._of_members(points)
        return mean, np.hstack([self._simulator_sd(points), amplitudes]), basis

    def of_simulator(self, points: Array) -> tuple[Array, Array, Array]:
        return self._nominal(points), self._simulator_sd(points), np.empty((len(points), 0))

    def of_error(self, points: Array) -> tuple[Array, Array, Array]:
        mean, amplitudes, basis = self._of_members(points)
        return mean - self._nominal(points), amplitudes, basis

    def _simulator_sd(self, points: Array) -> Array:
        sd = self._interpolation_sd
        return np.zeros((len(points), 1)) if sd is None else sd(points)[:, None]

    def _of_members(self, points: Array) -> tuple[Array, Array, Array]:
        side, values = self._members.side, self._members(points)
        mean = values @ self.weights
        deviations = values - mean[:, None]
        # The mean absolute deviation heeds a few unstable members less than the sd does.
        spread = WIDTHS.spread * math.sqrt(math.pi / 2) * (np.abs(deviations) @ self.weights)
        shares, start = (side.grid.lattice.shares(X) for X in (points, side.seeds[:1]))
        unseen = np.linalg.norm((shares - start) * self._blind_slopes, axis=1)
        amplitudes = np.column_stack([np.hypot(spread, unseen), self._step_sd(shares, values)])
        return mean, amplitudes, deviations * np.sqrt(self.weights)

    def _nominal(self, points: Array) -> Array:
        """The simulator's own values. It is saturated only where it has no usable number."""
        members = self._members
        values = members.side.sign * members.simulation.values(points)[:, 0]
        saturated = members.saturation(values + members.shift) - members.shift
        return np.where(np.abs(values - saturated) < 1e6 * self._scale, values, saturated)

    def _step_sd(self, shares: Array, values: Array) -> Array:
        """The sd for having left the nearest safe trial. It is 0 there, so no reading removes it.

        A Gaussian is as wide above as below, but a cliff lies on one side. So only rises count,
        and those of all members: readings in the valley say little of where a cliff begins.
        """
        nearest = self._safe.query(shares, range(1, 1 + min(WIDTHS.neighbours, self._safe.n)))[1]
        squares = []
        for rows in nearest.T:
            rises = values - self._at_safe[rows]
            if not self._members.side.is_cost:
                # The best point often rests against a limit, so its predicted rise is believed.
                rises -= np.maximum(rises @ self.weights, 0)[:, None]
            squares.append(np.mean(rises.clip(0, WIDTHS.most_rise * self._scale) ** 2, axis=1))
        rise = WIDTHS.rise * np.sqrt(np.min(squares, axis=0))
        steps = 1 / np.maximum(np.array(self._members.side.grid.shape) - 1, 1)
        beyond = np.maximum(np.abs(shares - self._safe.data[nearest[:, 0]]) - steps, 0)
        excess = (np.linalg.norm(beyond, axis=1) - step_limit(self._safe.data)).clip(0)
        return np.hypot(rise, self._scale * np.minimum(WIDTHS.step_slope * excess, 1))


def _shift(simulated: Array, reading: float) -> float:
    """Return the gap between a reading and the members, if it is beyond all that they explain."""
    simulated = simulated[np.abs(simulated) < _LARGEST]
    if not len(simulated):
        return 0.0
    beyond = max(simulated.min() - reading, reading - simulated.max())
    return float(reading - np.median(simulated)) if beyond > np.ptp(simulated) else 0.0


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
        probed = probed[probed >= side.limit - WIDTHS.wild_margin * usual]
        least = max(probed.min(), side.opposite)
        # A limit that the simulator never nears says nothing about its accuracy.
        scale = min(side.limit - least, np.ptp(probed) or math.inf)
    if scale <= 0:
        scale = np.median(np.abs(probed - np.median(probed))) or abs(level) or 1.0
    return float(min(least, level)), float(max(scale, 10 * side.noise_sd))


def _misfit(members: Members, readings: MeanReadings, scale: float) -> Array:
    """Judge each member by the readings, allowing it a small smooth error of its own."""
    side, sd = members.side, WIDTHS.member_error * scale
    if not len(readings.values):
        return np.zeros(members(side.seeds[:1]).shape[1])
    positions = side.grid.lattice.shares(readings.points) / WIDTHS.lengthscale
    covariance = sd**2 * matern(cdist(positions, positions)) + sd**2
    noise = max(side.noise_sd, 1e-4 * scale) ** 2 / readings.counts
    residuals = members(readings.points) - members.saturation(readings.values)[:, None]
    return misfits(residuals, covariance + np.diag(noise))

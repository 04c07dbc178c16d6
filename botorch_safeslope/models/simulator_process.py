"""The prior that a simulator and its ensemble imply. docs/priors.md gives the reasons."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq

from botorch_safeslope._checks import Array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.grid import Grid
from botorch_safeslope.models.fitted import Fitted, Readings, Saturation, Side
from botorch_safeslope.models.process import Process, stationary
from botorch_safeslope.models.simulation import Simulation

# Shares of each axis.
LENGTHSCALE = 0.12
_REACH = 0.04
CLIFF_REACH = 0.08
# Shares of the scale.
FLOOR = 0.02
LONE_FLOOR = 0.1  # Without an ensemble.
OFFSET = 1.0
CEILING = 10.0
_UNBOUNDED = 10.0  # Stands for the limit of a cost that has none.
_DEPTH = 1000.0
_MEMBER_ERROR = 0.05
_BLIND_SLOPE = 2.0
# Shares of the ensemble's spread, and of the simulator's local range.
AMPLITUDE = 0.3
_LOCAL_AMPLITUDE = 0.4
# Weighting never leaves fewer effective members than this.
EFFECTIVE_MEMBERS = 16
# A member is ruled out once its log likelihood is this far below the best one's.
RULED_OUT = 10.0

_PROBED_SEEDS = 3
_PROBES_PER_AXIS = 11


@dataclass(frozen=True)
class Survey:
    """The simulators along each axis through the first seeds.

    Attributes:
        nominal: The simulator's finite values there, not oriented.
        blind: For each axis, whether no simulator changes along it.
        has_ensemble: Whether at least two members differ.
    """

    nominal: Array
    blind: Array
    has_ensemble: bool


def survey(simulation: Simulation, grid: Grid, seeds: Array) -> Survey:
    """Probe the simulators, and refuse those that are unstable at a seed."""
    at_seeds = np.isfinite(simulation.values(seeds))
    members_fail = ~at_seeds[:, 1:].any(axis=1) & (at_seeds.shape[1] > 1)
    for name, fails in (("simulator", ~at_seeds[:, 0]), ("The whole ensemble", members_fail)):
        if fails.any():
            seed = grid._describe(grid._nearest(seeds[fails])[0])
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
    return Survey(nominal[np.isfinite(nominal)], blind, bool(differ.any()))


def probe_lines(grid: Grid, seeds: Array) -> Array:
    """Return `seeds x d x probes x d` grid points: each axis from end to end."""
    starts = grid._nearest(seeds[:_PROBED_SEEDS])
    indices = np.tile(starts[:, None, None], (1, grid.dim, _PROBES_PER_AXIS, 1))
    for axis, count in enumerate(grid.shape):
        indices[:, axis, :, axis] = np.linspace(0, count - 1, _PROBES_PER_AXIS).round()
    return grid._coordinates(indices.reshape(-1, grid.dim)).reshape(indices.shape)


def fit_simulators(
    simulation: Simulation, found: Survey, side: Side, readings: Readings, floor: float | None
) -> Fitted:
    """Return the prior for one side, with the members weighted by the readings so far."""
    anchor = readings.anchor(side)
    shift, level = 0.0, side.sign * simulation.values(side.seeds[:1])[0, 0]
    if anchor is not None:
        level = readings.values[anchor]
        shift = _shift(simulation, found, side, readings.points[anchor], level)
    probed = side.sign * found.nominal + shift
    scale = _scale(probed, level, side)
    least = min(probed.min(), level)
    edge = side.limit if math.isfinite(side.limit) else max(level, least + _UNBOUNDED * scale)
    saturation = Saturation(least - _DEPTH * scale, edge + CEILING * scale)
    lengthscale = LENGTHSCALE * _spans(side.grid)

    simulators = _Simulators(simulation, side, shift, saturation)
    misfit = _misfit(simulators, readings, lengthscale, scale) if found.has_ensemble else None
    blind_slopes = np.where(found.blind, _BLIND_SLOPE * scale / _spans(side.grid), 0.0)
    describe = _Description(simulators, misfit, blind_slopes)
    floor = floor or (FLOOR if found.has_ensemble else LONE_FLOOR) * scale
    process = Process(describe, lengthscale, floor**2, (OFFSET * scale) ** 2)
    return Fitted(process, scale, anchor is not None, saturation, describe)


@dataclass(frozen=True)
class _Simulators:
    """The simulators' oriented, shifted and saturated values."""

    simulation: Simulation
    side: Side
    shift: float
    saturation: Saturation

    def __call__(self, points: Array, columns: slice | Array = slice(None)) -> Array:
        values = self.simulation.values(points)[:, columns]
        return self.saturation(self.side.sign * values + self.shift)


class _Description:
    """The mean, the Matern amplitude and the basis of the process."""

    def __init__(self, simulators: _Simulators, misfit: Array | None, blind_slopes: Array) -> None:
        self._simulators, self._blind_slopes = simulators, blind_slopes
        self._weights = None if misfit is None else _tempered_weights(misfit)
        self._plausible = slice(1) if misfit is None else misfit <= RULED_OUT

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        values = self._values(points)
        if self._weights is None:
            mean, basis = values[:, 0], values[:, :0]
            amplitude = _LOCAL_AMPLITUDE * np.ptp(values, axis=1)
        else:
            mean = values @ self._weights
            deviations = values - mean[:, None]
            # The mean absolute deviation heeds a few unstable members less than the sd does.
            amplitude = AMPLITUDE * math.sqrt(math.pi / 2) * (np.abs(deviations) @ self._weights)
            basis = deviations * np.sqrt(self._weights)
        from_seed = points - self._simulators.side.seeds[0]
        blind = np.linalg.norm(from_seed * self._blind_slopes, axis=1)
        return mean, np.hypot(amplitude, blind), basis

    def covers(self, point: Array, value: float) -> bool:
        values = self._values(point[None])
        return bool(values.min() <= value <= values.max())

    def near_cliff(self, points: Array) -> Array:
        side = self._simulators.side
        around = _surroundings(side.grid, points, CLIFF_REACH).reshape(-1, side.grid.dim)
        values = self._simulators(around, self._plausible)
        return values.reshape(len(points), -1).max(axis=1) > side.limit

    def _values(self, points: Array) -> Array:
        """Return all simulators' values or, without an ensemble, the one's around each point."""
        if self._weights is not None:
            return self._simulators(points)
        around = _surroundings(self._simulators.side.grid, points)
        values = self._simulators(around.reshape(-1, points.shape[1]), slice(1))
        return values.reshape(len(points), -1)


def _spans(grid: Grid) -> Array:
    return np.array([axis[-1] - axis[0] or 1.0 for axis in grid._axes])


def _surroundings(grid: Grid, points: Array, share: float = _REACH) -> Array:
    """Return `n x (1 + 2d) x d`: each point, then grid points that `share` of each axis away."""
    around = np.repeat(points[:, None], 1 + 2 * grid.dim, axis=1)
    here, reach = grid._nearest(points), share * _spans(grid)
    below = np.minimum(grid._nearest(points - reach), np.maximum(here - 1, 0))
    above = np.maximum(
        grid._nearest(points + reach), np.minimum(here + 1, np.array(grid.shape) - 1)
    )
    axes = np.arange(grid.dim)
    around[:, 1 + axes, axes] = grid._coordinates(below)
    around[:, 1 + grid.dim + axes, axes] = grid._coordinates(above)
    return around


def _shift(simulation: Simulation, found: Survey, side: Side, point: Array, value: float) -> float:
    """Return the gap between plant and simulators, if it is beyond all that they explain."""
    if found.has_ensemble:
        expected = simulation.values(point[None])[0]
    else:
        expected = simulation.values(_surroundings(side.grid, point[None])[0])[:, 0]
    expected = side.sign * expected[np.abs(expected) < 1e200]
    if not len(expected):
        return 0.0
    beyond = max(expected.min() - value, value - expected.max())
    return float(value - np.median(expected)) if beyond > np.ptp(expected) else 0.0


def _scale(probed: Array, level: float, side: Side) -> float:
    """Return how far the quantity moves between its best value and its limit."""
    least = min(probed.min(), level)
    if math.isinf(side.limit):
        scale = max(np.quantile(probed, 0.25), level) - least
    else:
        # A limit that the simulator never nears says nothing about its accuracy.
        scale = min(side.limit - least, np.ptp(probed) or math.inf)
    if scale <= 0:
        scale = np.median(np.abs(probed - np.median(probed))) or abs(level) or 1.0
    return float(max(scale, 10 * side.noise_sd))


def _misfit(simulators: _Simulators, readings: Readings, lengthscale: Array, scale: float) -> Array:
    """Return how far each simulator's log likelihood is below the best one's."""
    side = simulators.side
    if not len(readings.values):
        return np.zeros(simulators(side.seeds[:1]).shape[1])
    error = stationary(0.0, _MEMBER_ERROR * scale, lengthscale, offset_sd=_MEMBER_ERROR * scale)
    features = error.features(readings.points)
    noise = max(side.noise_sd, 1e-4 * scale) ** 2 / readings.counts
    gram = cho_factor(error.covariance(features, features) + np.diag(noise))
    residuals = simulators(readings.points) - simulators.saturation(readings.values)[:, None]
    misfit = 0.5 * (residuals * cho_solve(gram, residuals)).sum(axis=0)
    return misfit - misfit.min()


def _tempered_weights(misfit: Array) -> Array:
    """Weigh the simulators by a power of their likelihood that leaves enough of them in play."""
    wanted = EFFECTIVE_MEMBERS

    def weights(log_power: float) -> Array:
        likelihoods = np.exp(-math.exp(log_power) * misfit)
        return likelihoods / likelihoods.sum()

    def surplus(log_power: float) -> float:
        return 1 / float(np.sum(weights(log_power) ** 2)) - wanted

    if len(misfit) <= wanted:
        return weights(-math.inf)
    return weights(0.0 if surplus(0.0) >= 0 else brentq(surplus, -100.0, 0.0))

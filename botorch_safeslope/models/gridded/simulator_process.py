"""The prior that a simulator and its members imply. docs/loop.md gives the reasons.

With weights `w_j` on the members `f_j`, the mean is `m = sum w_j f_j`. With `D_j = f_j - m`,

    k(x, x') = sum w_j D_j(x) D_j(x') + (a(x) . a(x') + floor^2) Matern52(x, x') + offset^2.

The amplitudes `a` cover what the members lack: one grows along axes that they ignore, and one with
the distance and the members' rise from the nearest safe trial.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import SimulatorError, warn
from botorch_safeslope.models.gridded.process import GaussianProcess, OutputSide, Saturation
from botorch_safeslope.models.member_weights import tempered_weights
from botorch_safeslope.models.mixture import matern
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.step_limit import step_limit


@dataclass(frozen=True)
class GridWidths:
    """How far the rig may lie from what the simulators give.

    Lengths are shares of each axis, counted in grid steps. The *scale* is the gap from the limit
    to the best simulated value.
    """

    lengthscale: float = 0.25
    effective: float = 10  # The weights are flattened until they leave this many members in play.

    delay_temper: float = 0.5  # The power of the likelihood by which a delay is ruled out.
    # Standard deviations, in scales.
    floor: float = 0.03  # Where the members agree.
    most_miss: float = 0.3  # Their miss of the first safe reading adds to the floor, up to this.
    offset: float = 1.0  # Of a constant gap between rig and simulators.
    member_error: float = 0.05  # What a member may miss and still fit the readings.
    blind_slope: float = 2.0  # Across an axis that no simulator depends on.

    # The Matern amplitude,
    rise: float = 0.45  # for each unit of the members' rise from a safe trial,
    most_rise: float = 4.0  # which counts up to this many scales.
    neighbours: int = 3  # The least rise from this many nearest trials counts.

    step_slope: float = 10.0  # Past one grid step and the step limit, the sd grows at this slope.

    # Values are clipped, in scales,
    ceiling: float = 10.0  # this far past a limit,
    depth: float = 1000.0  # and this far below the best value.
    unbounded: float = 10.0  # Stands for the limit of a cost that has none.
    wild_margin: float = 20.0  # This many usual margins is a blow-up in the safe direction.


WIDTHS = GridWidths()
_LARGEST = 1e100
# Relative to the scale. It keeps the Gram matrix of noise-free repeats positive definite.
_LEAST_NOISE = 1e-5
_PROBES_PER_AXIS = 11


class EnsemblePrior:
    """The prior of one side, with the members weighted by the readings so far.

    Args:
        error: Sets the members of a simulator that has none, as in `perturb`.
        floor: The sd where all members agree, in place of the default.
        interpolation_sd: For a table, the sd of the simulator itself at `n x d` points.

    Attributes:
        scale: A typical change of the quantity across the safe region.
    """

    def __init__(
        self,
        simulation: CachedSimulators,
        side: OutputSide,
        error: float,
        floor: float | None = None,
        interpolation_sd: Callable[[Array], Array] | None = None,
    ) -> None:
        grid = side.grid
        sign = side.sign
        nominal, blind, has_ensemble = _probe_axes(simulation, grid, side.seed)
        self.simulation = simulation if has_ensemble else simulation.with_members(grid, error)
        self.side = side
        self._interpolation_sd = interpolation_sd

        level = side.values[side.anchor]
        simulated = sign * self.simulation.values(side.points[[side.anchor]])[0]
        miss, self._shift = _miss_and_shift(simulated, level)
        probed = np.append(sign * nominal + self._shift, level).clip(-_LARGEST, _LARGEST)
        self.scale, self.saturation = _scale_and_saturation(probed, miss, side)

        residuals = self.members(side.points) - self.saturation(side.values)[:, None]
        covariance = self._member_covariance()
        self._weights = tempered_weights(_misfit(residuals, covariance), WIDTHS.effective)
        self._rise_weights = _weights_by_delay(residuals, covariance, self.simulation.delays)
        self._blind_slopes = WIDTHS.blind_slope * self.scale * blind
        safe = np.unique(side.points[side.reads_safe], axis=0)
        self._safe, self._at_safe = KDTree(grid.lattice.shares(safe)), self.members(safe)
        # What no member has may be a constant, but it may as well change from point to point.
        miss = min(miss, WIDTHS.most_miss * self.scale)
        floor = math.hypot(floor or WIDTHS.floor * self.scale, miss)
        self._floor_variance = floor**2

    @property
    def process(self) -> GaussianProcess:
        """The prior, over saturated values. To keep it would tie the caches into a cycle."""
        grid = self.side.grid
        lengthscale = np.full(grid.dim, WIDTHS.lengthscale)
        variances = self._floor_variance, (WIDTHS.offset * self.scale) ** 2
        rank = len(self._weights)
        return GaussianProcess(
            self._of_plant, lengthscale, *variances, grid.lattice.shares, terms=3, rank=rank
        )

    @property
    def noise_variance(self) -> float:
        """The variance of one reading."""
        return max(self.side.noise_sd, _LEAST_NOISE * self.scale) ** 2

    @property
    def train_Y(self) -> Array:
        """The saturated readings, in the user's sign."""
        return self.side.sign * self.saturation(self.side.values)

    def members(self, points: Array) -> Array:
        """Return the `n x (1 + m)` values of the simulator and its members at `n x d` points.

        They are oriented, moved to the level of the readings, and saturated.
        """
        return self.saturation(self.side.sign * self.simulation.values(points) + self._shift)

    def levels(self) -> tuple[GaussianProcess, GaussianProcess]:
        """Split `process` into two independent ones in the user's sign: simulator, and error."""
        error = replace(self.process, describe=self._of_error, terms=2, sign=self.side.sign)
        only_amplitude = replace(error, floor=0.0, offset=0.0, terms=1, rank=0)
        return replace(only_amplitude, describe=self._of_simulator), error

    def step_sd(self, points: Array, values: Array) -> Array:
        """The sd for having left the nearest safe trial. It is 0 there, so no reading removes it.

        A Gaussian is as wide above as below, but a cliff lies on one side. So only rises of the
        members' `values` count, and those of all with a likely delay: readings in the valley say
        little of where a cliff begins.
        """
        shares = self.side.grid.lattice.shares(points)
        nearest = self._safe.query(shares, range(1, 1 + min(WIDTHS.neighbours, self._safe.n)))[1]
        squares = []
        for rows in nearest.T:
            rises = values - self._at_safe[rows]
            squares.append(rises.clip(0, WIDTHS.most_rise * self.scale) ** 2 @ self._rise_weights)
        rise = WIDTHS.rise * np.sqrt(np.min(squares, axis=0))
        steps = self.side.grid.lattice.step_shares
        beyond = np.maximum(np.abs(shares - self._safe.data[nearest[:, 0]]) - steps, 0)
        excess = (np.linalg.norm(beyond, axis=1) - step_limit(self._safe.data)).clip(0)
        return np.hypot(rise, self.scale * np.minimum(WIDTHS.step_slope * excess, 1))

    def _of_plant(self, points: Array) -> tuple[Array, Array, Array]:
        values = self.members(points)
        shares = self.side.grid.lattice.shares
        mean = values @ self._weights
        deviations = values - mean[:, None]
        from_start = shares(points) - shares(self.side.seed)
        blind_sd = np.linalg.norm(from_start * self._blind_slopes, axis=1)
        amplitudes = [self._simulator_sd(points), blind_sd, self.step_sd(points, values)]
        return mean, np.column_stack(amplitudes), deviations * np.sqrt(self._weights)

    def _of_simulator(self, points: Array) -> tuple[Array, Array, Array]:
        return self._nominal(points), self._simulator_sd(points), np.empty((len(points), 0))

    def _of_error(self, points: Array) -> tuple[Array, Array, Array]:
        mean, amplitudes, basis = self._of_plant(points)
        return mean - self._nominal(points), amplitudes[:, 1:], basis

    def _simulator_sd(self, points: Array) -> Array:
        sd = self._interpolation_sd
        return np.zeros((len(points), 1)) if sd is None else sd(points)

    def _nominal(self, points: Array) -> Array:
        """The simulator's own values. It is saturated only where it has no usable number."""
        values = self.side.sign * self.simulation.values(points)[:, 0]
        saturated = self.saturation(values + self._shift) - self._shift
        return np.where(np.abs(values - saturated) < 1e6 * self.scale, values, saturated)

    def _member_covariance(self) -> Array:
        """The `n x n` covariance of what a member may miss of the readings and still fit them."""
        side = self.side
        sd = WIDTHS.member_error * self.scale
        positions = side.grid.lattice.shares(side.points) / WIDTHS.lengthscale
        noise = max(side.noise_sd, 1e-4 * self.scale) ** 2
        covariance = sd**2 * matern(cdist(positions, positions)) + sd**2
        return covariance + noise * np.eye(len(positions))


def _misfit(residuals: Array, covariance: Array) -> Array:
    """Return each member's log likelihood below the best, from its column of `n x m` residuals."""
    misfit = 0.5 * (residuals * cho_solve(cho_factor(covariance), residuals)).sum(axis=0)
    return misfit - misfit.min()


def _weights_by_delay(residuals: Array, covariance: Array, delays: Array) -> Array:
    """Weigh each of `m` columns by the best fit among those with its delay.

    `delays` belongs to the last columns. The simulator and a user's own members are not late.
    """
    delays = np.pad(delays, (residuals.shape[1] - len(delays), 0))
    # Few members have each delay, so none of them may have the rig's gains too. A miss that other
    # gains would mend must not count against the delay.
    on_time = residuals[:, delays == 0]
    by_gains = on_time - np.median(on_time, axis=1, keepdims=True)
    misfit = _misfit(residuals, covariance + by_gains @ by_gains.T / on_time.shape[1])
    best = np.empty(len(misfit))
    for delay in np.unique(delays):
        best[delays == delay] = misfit[delays == delay].min()
    return softmax(-WIDTHS.delay_temper * best)


def warn_if_ensemble_is_idle(simulation: CachedSimulators, grid: Grid, seed: Array) -> None:
    """Say so when an ensemble was given but shows no uncertainty."""
    *_, members_differ = _probe_axes(simulation, grid, seed)
    if not members_differ and simulation.values(seed).shape[1] > 1:
        warn(
            "ensemble has one member, or its members are identical along the axes through the "
            "seed, so it says little about the simulator's error. The prior falls back on "
            "members that it makes from the simulator, beside yours. Give members that differ as "
            "much as the model may be wrong."
        )


def _probe_axes(simulation: CachedSimulators, grid: Grid, seed: Array) -> tuple[Array, Array, bool]:
    """Run the simulators along each axis, and refuse those that are unstable at the seed.

    Return the simulator's finite values, which axes none depends on, and whether members differ.
    """
    simulation.names = grid.names
    at_seed = simulation.values(seed)[0]
    is_finite = np.isfinite(at_seed)
    members_fail = len(at_seed) > 1 and not is_finite[1:].any()
    for name, fails in (("simulator", not is_finite[0]), ("The whole ensemble", members_fail)):
        if fails:
            where = grid.lattice.describe(grid.lattice.nearest(seed)[0])
            raise SimulatorError(
                f"{name} gives NaN or inf at the seed {where}, which is known to be safe. "
                "Correct the simulator, or choose another seed."
            )
    values = simulation.values(_probes(grid, seed)).reshape(grid.dim, _PROBES_PER_AXIS, -1)
    changes = ~np.isclose(values, values[:, :1], rtol=1e-12, atol=0, equal_nan=True)
    members = values[..., 1:]
    differ = ~np.isclose(members, members[..., :1], rtol=1e-12, atol=0, equal_nan=True)
    nominal = np.append(values[..., 0], at_seed[0])
    blind = ~changes.any(axis=(1, 2)) & (np.array(grid.shape) > 1)
    return nominal[np.isfinite(nominal)], blind, bool(differ.any())


def _probes(grid: Grid, seed: Array) -> Array:
    """Return grid points on the lines through the seed: each axis in turn, from end to end."""
    indices = np.tile(grid.lattice.nearest(seed), (grid.dim, _PROBES_PER_AXIS, 1))
    for axis, count in enumerate(grid.shape):
        indices[axis, :, axis] = np.linspace(0, count - 1, _PROBES_PER_AXIS).round()
    return grid.lattice.coordinates(indices.reshape(-1, grid.dim))


def _miss_and_shift(simulated: Array, reading: float) -> tuple[float, float]:
    """Return how far a reading lies outside the members' range, and how far to move them.

    They are moved onto it if they miss it by more than that range.
    """
    simulated = simulated[np.abs(simulated) < _LARGEST]
    if not len(simulated):
        return 0.0, 0.0
    miss = float(max(simulated.min() - reading, reading - simulated.max(), 0))
    return miss, float(reading - np.median(simulated)) if miss > np.ptp(simulated) else 0.0


def _scale_and_saturation(probed: Array, miss: float, side: OutputSide) -> tuple[float, Saturation]:
    """Return the gap from the best credible value to the limit, and where values are clipped.

    The last of the `probed` values is the level at the seed, which the members `miss` by so much.
    """
    level = probed[-1]
    if math.isinf(side.limit):
        least = probed.min()
        scale = max(np.quantile(probed, 0.25), level) - least
    else:
        margins = side.limit - probed[probed < side.limit]
        usual = max(np.quantile(margins, 0.25), side.limit - level) if len(margins) else 0.0
        probed = probed[probed >= side.limit - WIDTHS.wild_margin * usual]
        least = probed.min()
        # A limit that the simulator never nears says nothing about its accuracy. But a miss that
        # dwarfs all its changes may come from wrong units, and then the changes are too small.
        changes = np.ptp(probed) or math.inf
        scale = min(side.limit - least, max(changes, miss))
    if scale <= 0:
        scale = np.median(np.abs(probed - np.median(probed))) or abs(level) or 1.0
    least = float(min(least, level))
    scale = float(max(scale, 10 * side.noise_sd))
    edge = side.limit if math.isfinite(side.limit) else max(level, least + WIDTHS.unbounded * scale)
    return scale, Saturation(least - WIDTHS.depth * scale, edge + WIDTHS.ceiling * scale)

"""The prior of a plant on a grid, from its simulator's members. docs/method.md has the reasons.

With weights `w_j` on the members `f_j`, the mean is `mean = sum_j w_j f_j`. With the deviations
`D_j = f_j - mean`, the covariance is

    k(x, x') = sum_j w_j D_j(x) D_j(x')
               + (a(x) a(x') + g(x) g(x') + floor^2) Matern52(x, x') + offset^2.

Notation:
    d, m      The number of axes, and of members. The simulator itself counts as the first member.
    N, n      The number of readings, and of points to predict at.
    values    They are oriented: multiplied by a sign, so that low is both good and safe.
    shares    A point's coordinates as shares of each axis, counted in grid steps.
    scale     The gap from the limit to the best simulated value.
    a         The sd where the members disagree, or along a blind axis, which none depends on.
    g         The sd for having left the safe trials: `step_sd`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import SimulatorError
from botorch_safeslope.models.gridded.process import GaussianProcess, OutputSide, Saturation
from botorch_safeslope.models.kernel import matern
from botorch_safeslope.models.member_weights import tempered_weights
from botorch_safeslope.simulation.batched import MEMBERS, CachedSimulators
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.step_limit import step_limit


@dataclass(frozen=True)
class GridWidths:
    """How far the plant may lie from its members. Lengths are in shares, and values in scales."""

    lengthscale: float = 0.25

    # The members' weights.
    effective: float = 10  # They are flattened until they leave this many members in play.
    member_error: float = 0.05  # The sd by which a member may miss the readings and still fit.
    delay_temper: float = 0.5  # The power of the likelihood by which a delay is ruled out.

    # The error that no member has.
    floor: float = 0.03  # Its sd everywhere.
    most_miss: float = 0.3  # The miss of the first safe reading adds to the floor, up to this.
    offset: float = 1.0  # The sd of a constant gap between plant and members.
    spread: float = 0.3  # `a` for each unit of the weighted members' spread.
    blind_slope: float = 2.0  # The slope of `a` along a blind axis.

    # The step's sd, `g`.
    rise: float = 0.45  # For each unit of the members' rise from a safe trial.
    most_rise: float = 4.0  # A member's rise counts up to this.
    neighbours: int = 3  # The least rise from this many nearest safe trials counts.
    step_slope: float = 10.0  # Its slope past one grid step and the step limit.

    # Where values are clipped.
    ceiling: float = 10.0  # This far past the limit.
    depth: float = 1000.0  # This far below the best value.
    unbounded: float = 10.0  # Without a limit, one is taken to lie this far above the best value.
    wild_margin: float = 20.0  # This many usual margins is a blow-up in the safe direction.


WIDTHS = GridWidths()

_PROBES_PER_AXIS = 11
_LARGEST_VALUE = 1e100
_LEAST_SCALE_IN_NOISE_SDS = 10
# In scales. The least noise keeps the covariance of noise-free repeats positive definite.
_LEAST_NOISE = 1e-5
_LEAST_NOISE_FOR_WEIGHTS = 1e-4
_MOST_USABLE_EXCESS = 1e6  # A simulated value further outside the clipped range is a blow-up.


class EnsemblePrior:
    """The prior of one side of an output, with the members weighted by the readings so far.

    Args:
        error: Sets the members that are made where there are none or few, as in `perturb`.
        floor: The sd where all members agree, in the output's units, in place of the default.
        interpolation_sd: For a table, the `n x 1` sds of the simulator itself at `n x d` points.

    Attributes:
        scale: A typical change of the output across the safe region.
        saturation: Clips the members' values and the readings.
    """

    def __init__(
        self,
        simulation: CachedSimulators,
        side: OutputSide,
        error: float,
        floor: float | None = None,
        interpolation_sd: Callable[[Array], Array] | None = None,
    ) -> None:
        probe = _probe_axes(simulation, side.grid, side.seed)
        ensemble_size = simulation.values(side.seed).shape[1] - 1
        if not probe.members_differ:
            simulation = simulation.with_members(side.grid, error)
        elif ensemble_size < MEMBERS:
            # One plant in m + 1 lies beyond all m members on a given side, and so does its cliff.
            simulation = simulation.with_members(side.grid, error, originals=1 + ensemble_size)
        self.simulation = simulation
        self.side = side
        self._interpolation_sd = interpolation_sd

        # The first safe reading sets the members' level, and with it the scale.
        first_point = side.points[[side.anchor]]
        first_reading = side.values[side.anchor]
        at_first_point = side.sign * simulation.values(first_point)[0]
        miss, self._shift = _miss_and_shift(at_first_point, first_reading)
        along_axes = side.sign * probe.simulator_values + self._shift
        self.scale, self.saturation = _scale_and_saturation(along_axes, first_reading, miss, side)

        # All readings weigh the members.
        readings = self.saturation(side.values)
        residuals = self.members(side.points) - readings[:, None]
        covariance = self._residual_covariance()
        misfit = _misfit(residuals, covariance)
        self._weights = tempered_weights(misfit, WIDTHS.effective)
        self._delay_weights = _weights_by_delay(residuals, covariance, simulation.delays)

        safe_points = np.unique(side.points[side.reads_safe], axis=0)
        self._safe_trials = KDTree(side.grid.lattice.shares(safe_points))
        self._members_at_safe_trials = self.members(safe_points)
        self._blind_slopes = np.where(probe.is_blind, WIDTHS.blind_slope * self.scale, 0.0)

        if floor is None:
            floor = WIDTHS.floor * self.scale
        # What no member has may be a constant, but it may as well change from point to point.
        counted_miss = min(miss, WIDTHS.most_miss * self.scale)
        self._floor_sd = math.hypot(floor, counted_miss)

    @property
    def process(self) -> GaussianProcess:
        """The prior, over saturated values. To keep it would tie the caches into a cycle."""
        grid = self.side.grid
        return GaussianProcess(
            describe=self._describe_plant,
            lengthscale=np.full(grid.dim, WIDTHS.lengthscale),
            floor=self._floor_sd**2,
            offset=(WIDTHS.offset * self.scale) ** 2,
            warp=grid.lattice.shares,
            terms=3,
            rank=len(self._weights),
        )

    @property
    def noise_variance(self) -> float:
        """The variance of one reading."""
        return max(self.side.noise_sd, _LEAST_NOISE * self.scale) ** 2

    @property
    def train_Y(self) -> Array:
        """The `N` saturated readings, in the user's sign."""
        return self.side.sign * self.saturation(self.side.values)

    def members(self, points: Array) -> Array:
        """Return the `n x m` values at `n x d` points: moved to the readings' level, saturated."""
        values = self.side.sign * self.simulation.values(points)
        return self.saturation(values + self._shift)

    def levels(self) -> tuple[GaussianProcess, GaussianProcess]:
        """Split `process` into two independent ones in the user's sign: simulator, and error."""
        plant = replace(self.process, sign=self.side.sign)
        simulator = replace(
            plant, describe=self._describe_simulator, floor=0.0, offset=0.0, terms=1, rank=0
        )
        error = replace(plant, describe=self._describe_error, terms=2)
        return simulator, error

    def step_sd(self, points: Array, members: Array) -> Array:
        """Return the `n` values of `g` at `n x d` points, given the `n x m` members there.

        It adds in quadrature an sd for the members' rise and one for the step's length. Both are
        0 at a safe trial, so no reading removes them.
        """
        shares = self.side.grid.lattice.shares(points)
        count = min(WIDTHS.neighbours, self._safe_trials.n)
        _, neighbours = self._safe_trials.query(shares, k=range(1, count + 1))
        rise_sd = self._rise_sd(members, neighbours)
        long_step_sd = self._long_step_sd(shares, neighbours[:, 0])
        return np.hypot(rise_sd, long_step_sd)

    def _rise_sd(self, members: Array, neighbours: Array) -> Array:
        """Return `rise min_t sqrt(sum_j v_j max(f_j(x) - f_j(t), 0)^2)`, over nearby safe trials.

        A Gaussian is as wide above as below, but a cliff lies on one side, so only rises count.
        The weights `v_j` heed only a member's delay: readings in the valley say little of where
        a cliff begins. Each row of `neighbours` lists the safe trials `t` of one point.
        """
        most_rise = WIDTHS.most_rise * self.scale
        mean_squares = []
        for trials in neighbours.T:
            changes = members - self._members_at_safe_trials[trials]
            rises = changes.clip(0, most_rise)
            mean_squares.append(rises**2 @ self._delay_weights)
        return WIDTHS.rise * np.sqrt(np.min(mean_squares, axis=0))

    def _long_step_sd(self, shares: Array, nearest: Array) -> Array:
        """Return `scale clip(step_slope (length - step limit), 0, 1)`.

        The length is from each point's `nearest` safe trial, less one grid step on each axis.
        """
        safe_shares = self._safe_trials.data
        gaps = np.abs(shares - safe_shares[nearest])
        past_one_step = np.maximum(gaps - self.side.grid.lattice.step_shares, 0)
        length = np.linalg.norm(past_one_step, axis=1)
        excess = length - step_limit(safe_shares)
        return self.scale * np.clip(WIDTHS.step_slope * excess, 0, 1)

    def _blind_sd(self, points: Array) -> Array:
        """Return `n` sds, in proportion to the way from the seed along the blind axes.

        With a sign, a better reading on one side would certify steps past the optimum there.
        """
        lattice = self.side.grid.lattice
        from_seed = lattice.shares(points) - lattice.shares(self.side.seed)
        return np.linalg.norm(from_seed * self._blind_slopes, axis=1)

    def _describe_plant(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the `n` means, the `n x 3` Matern amplitudes and the `n x m` basis.

        The amplitudes are the sd of a table's interpolation, `a` and `g`. The basis is
        `sqrt(w_j) D_j`.
        """
        members = self.members(points)
        mean = members @ self._weights
        deviations = members - mean[:, None]
        # The mean absolute deviation heeds a few unstable members less than the sd does.
        spread = math.sqrt(math.pi / 2) * (np.abs(deviations) @ self._weights)
        amplitudes = [
            self._simulator_sd(points),
            np.hypot(WIDTHS.spread * spread, self._blind_sd(points)),
            self.step_sd(points, members),
        ]
        basis = deviations * np.sqrt(self._weights)
        return mean, np.column_stack(amplitudes), basis

    def _describe_simulator(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the same for the simulator alone, which has only the first amplitude."""
        no_basis = np.empty((len(points), 0))
        return self._simulator_mean(points), self._simulator_sd(points), no_basis

    def _describe_error(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the same for the plant less the simulator, which has the other two."""
        mean, amplitudes, basis = self._describe_plant(points)
        return mean - self._simulator_mean(points), amplitudes[:, 1:], basis

    def _simulator_mean(self, points: Array) -> Array:
        """Return the simulator's `n` own values, saturated only where it has no usable number."""
        values = self.side.sign * self.simulation.values(points)[:, 0]
        saturated = self.saturation(values + self._shift) - self._shift
        is_usable = np.abs(values - saturated) < _MOST_USABLE_EXCESS * self.scale
        return np.where(is_usable, values, saturated)

    def _simulator_sd(self, points: Array) -> Array:
        if self._interpolation_sd is None:
            return np.zeros((len(points), 1))
        return self._interpolation_sd(points)

    def _residual_covariance(self) -> Array:
        """Return the `N x N` covariance of the residuals of a member that fits the readings.

        It is `member_error^2 (Matern52 + 1)`, plus the noise.
        """
        side = self.side
        positions = side.grid.lattice.shares(side.points) / WIDTHS.lengthscale
        correlation = matern(cdist(positions, positions))
        variance = (WIDTHS.member_error * self.scale) ** 2
        noise_sd = max(side.noise_sd, _LEAST_NOISE_FOR_WEIGHTS * self.scale)
        noise = noise_sd**2 * np.eye(len(positions))
        return variance * correlation + variance + noise


def _misfit(residuals: Array, covariance: Array) -> Array:
    """Return `r' covariance^-1 r / 2` for each column `r` of `N x m` residuals, less the least."""
    solved = cho_solve(cho_factor(covariance), residuals)
    misfit = 0.5 * (residuals * solved).sum(axis=0)
    return misfit - misfit.min()


def _weights_by_delay(residuals: Array, covariance: Array, delays: Array) -> Array:
    """Return `m` weights, each from the least misfit among the members with the same delay.

    `delays` belongs to the last members. The simulator and a user's own members are not late.
    """
    unlisted = residuals.shape[1] - len(delays)
    delays = np.pad(delays, (unlisted, 0))

    # Few members have each delay, so none of them may have the plant's gains too. A miss that
    # other gains would mend must not count against the delay.
    on_time = residuals[:, delays == 0]
    gain_effects = on_time - np.median(on_time, axis=1, keepdims=True)
    gain_covariance = gain_effects @ gain_effects.T / on_time.shape[1]
    misfit = _misfit(residuals, covariance + gain_covariance)

    delay_misfit = np.empty(len(misfit))
    for delay in np.unique(delays):
        has_delay = delays == delay
        delay_misfit[has_delay] = misfit[has_delay].min()
    return softmax(-WIDTHS.delay_temper * delay_misfit)


class _Probe(NamedTuple):
    """What the members show on the lines through the seed, one along each axis.

    Attributes:
        simulator_values: The simulator's finite values there, in the user's sign.
        is_blind: For each of the `d` axes, whether no member depends on it.
        members_differ: Whether the ensemble's members differ from each other anywhere there.
    """

    simulator_values: Array
    is_blind: Array
    members_differ: bool


def _probe_axes(simulation: CachedSimulators, grid: Grid, seed: Array) -> _Probe:
    """Run the members along each axis through the `1 x d` seed."""
    simulation.names = grid.names
    at_seed = simulation.values(seed)[0]
    _require_stable_at_seed(at_seed, grid, seed)

    values = simulation.values(_probe_points(grid, seed))
    values = values.reshape(grid.dim, _PROBES_PER_AXIS, -1)  # Axis, probe, member.
    simulator_values = np.append(values[..., 0], at_seed[0])
    ensemble = values[..., 1:]
    is_flat = _is_same(values, values[:, :1]).all(axis=(1, 2))
    can_move = np.array(grid.shape) > 1
    return _Probe(
        simulator_values=simulator_values[np.isfinite(simulator_values)],
        is_blind=is_flat & can_move,
        members_differ=not _is_same(ensemble, ensemble[..., :1]).all(),
    )


def _require_stable_at_seed(at_seed: Array, grid: Grid, seed: Array) -> None:
    """Refuse a simulator, or a whole ensemble, that has no finite value at the seed."""
    ensemble = at_seed[1:]
    if not np.isfinite(at_seed[0]):
        culprit = "simulator"
    elif len(ensemble) and not np.isfinite(ensemble).any():
        culprit = "The whole ensemble"
    else:
        return
    where = grid.lattice.describe(grid.lattice.nearest(seed)[0])
    raise SimulatorError(
        f"{culprit} gives NaN or inf at the seed {where}, which is known to be safe. "
        "Correct the simulator, or choose another seed."
    )


def _probe_points(grid: Grid, seed: Array) -> Array:
    """Return grid points on the lines through the seed: each axis in turn, from end to end."""
    seed_indices = grid.lattice.nearest(seed)
    indices = np.tile(seed_indices, (grid.dim, _PROBES_PER_AXIS, 1))
    for axis, count in enumerate(grid.shape):
        indices[axis, :, axis] = np.linspace(0, count - 1, _PROBES_PER_AXIS).round()
    return grid.lattice.coordinates(indices.reshape(-1, grid.dim))


def _is_same(first: Array, second: Array) -> Array:
    return np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


def _miss_and_shift(members: Array, reading: float) -> tuple[float, float]:
    """Return how far a reading lies outside the range of `m` values, and how far to move them.

    Their median is moved onto the reading if they miss it by more than their range.
    """
    stable = members[np.abs(members) < _LARGEST_VALUE]
    if not len(stable):
        return 0.0, 0.0
    miss = float(max(stable.min() - reading, reading - stable.max(), 0))
    if miss <= np.ptp(stable):
        return miss, 0.0
    return miss, float(reading - np.median(stable))


def _scale_and_saturation(
    along_axes: Array, first_reading: float, miss: float, side: OutputSide
) -> tuple[float, Saturation]:
    """Return the gap from the best credible value to the limit, and where values are clipped.

    Args:
        along_axes: The simulator's probed values, moved to the level of the readings.
        first_reading: The first safe one.
        miss: How far it lay outside the members' range before they were moved.
    """
    values = np.append(along_axes, first_reading).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    level = values[-1]
    has_limit = math.isfinite(side.limit)

    if has_limit:
        values = _without_blow_ups(values, level, side.limit)
        # A limit that the simulator never nears says nothing about its accuracy. But a miss that
        # dwarfs all its changes may come from wrong units, and then the changes are too small.
        largest_change = np.ptp(values) or math.inf
        scale = min(side.limit - values.min(), max(largest_change, miss))
    else:
        usual_value = max(np.quantile(values, 0.25), level)
        scale = usual_value - values.min()
    if scale <= 0:
        median_deviation = np.median(np.abs(values - np.median(values)))
        scale = median_deviation or abs(level) or 1.0
    scale = float(max(scale, _LEAST_SCALE_IN_NOISE_SDS * side.noise_sd))

    best = float(min(values.min(), level))
    limit = side.limit if has_limit else max(level, best + WIDTHS.unbounded * scale)
    low = best - WIDTHS.depth * scale
    high = limit + WIDTHS.ceiling * scale
    return scale, Saturation(low, high)


def _without_blow_ups(values: Array, level: float, limit: float) -> Array:
    """Drop the values whose margin to the limit dwarfs the usual one, and that of `level`."""
    margins = limit - values[values < limit]
    usual_margin = 0.0
    if len(margins):
        usual_margin = max(np.quantile(margins, 0.25), limit - level)
    return values[values >= limit - WIDTHS.wild_margin * usual_margin]

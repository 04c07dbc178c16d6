"""The prior that a simulator implies for the rig.

The simulator comes as `m` *members* `f_i`: copies with different values of its uncertain
quantities. With their weights `w_i` and their weighted mean `mean`, the rig is taken to be

    f(x) = mean(x) + sum_i mix_i sqrt(w_i) (f_i(x) - mean(x)) + error(x),
    error(x) = gain (mean(x) - mean(start)) + offset + a(x) e(x).

    mix_i     Normal. With an sd of 1 the sum has the members' covariance: the rig is a mix of them.
    gain      Normal. The simulated change from the start may be too large or too small.
    offset    Normal. All simulated values may be off by a constant.
    e         A Matern GP, for effects that no member has. `a` is its local amplitude.

Values are warped, so that 1 is an output's typical change across the safe region.

`MemberPrior` writes this in the terms of `models.kernel`, for given weights. The mixture then
samples the size and lengthscales of `e`, and `basis_scale`: a factor of at least 1 on the sd of
`mix_i`, `gain` and `offset`. `Calibration` finds the weights, by comparing each member with the
readings. It samples nothing, and uses the fixed kernel of `_error_covariance`.

Notation:
    m, k         The numbers of members and of outputs.
    N, n         The numbers of an output's readings, and of points to predict at.
    deviations   `n x m`: `sqrt(w_i) (f_i(x) - mean(x))`.
    K            `N x N`: the covariance of the error at the readings, with their noise.
    residuals    `N x m`: the readings less each member.
    misfit       A member's negative log likelihood, up to a constant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import softmax

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Widths
from botorch_safeslope.models.kernel import Features, length_factor, matern
from botorch_safeslope.models.member_weights import tempered_weights

_SD_PER_MEAN_DEVIATION = math.sqrt(math.pi / 2)  # Of a normal distribution.
_LEAST_NOISE = 1e-3


class Simulated(NamedTuple):
    """One output of the `m` members at `n` points, run there or interpolated.

    Attributes:
        points: `n x d` coordinates.
        members: `n x m` values.
        emulator_sd: The `n` standard deviations of the interpolation.
    """

    points: Array
    members: Array
    emulator_sd: Array

    def take(self, rows: Array) -> Simulated:
        """Return some of the points."""
        return Simulated(*(field[rows] for field in self))


class Readings(NamedTuple):
    """One output's `N` readings, with a first guess of their noise, and the members there."""

    simulated: Simulated
    values: Array
    noise: Array
    age: Array | None
    is_measured: bool = True


@dataclass(frozen=True)
class MemberPrior:
    """The members as a Gaussian: the rig is their mean, plus a random mix of their deviations.

    Attributes:
        weights: The `m` members' weights.
        at_start: Their `m` values at the start.
        miss: How far they were from the first reading, before they were moved onto it.
    """

    widths: Widths
    weights: Array
    at_start: Array
    miss: float

    def features(self, simulated: Simulated) -> Features:
        """Return the prior of `f` at some points.

        The deviations are basis functions, so that readings can tell which mix the rig is. But
        members that were fitted to the trials have used those readings already. Their spread then
        counts as independent at each point, where readings elsewhere cannot narrow it.
        """
        error, deviations = self.split(simulated)
        if self.widths.are_fitted:
            member_sd = np.linalg.norm(deviations, axis=1)
            return error._replace(own_sd=np.hypot(error.own_sd, member_sd))
        return error._replace(basis=np.hstack([deviations, error.basis]))

    def split(self, simulated: Simulated) -> tuple[Features, Array]:
        """Return the prior of `mean + error`, and the `n x m` deviations.

        The error is larger where the members disagree, where they have changed much since the
        start, and if they missed the first reading. With a factor from `Widths` on each term:

            a(x)^2 = spread(x)^2 + change(x)^2 + floor^2 + min(miss, 1)^2.
        """
        widths = self.widths
        mean = simulated.members @ self.weights
        centred = simulated.members - mean[:, None]
        # The mean absolute deviation heeds a few unstable members less than the sd does.
        spread = _SD_PER_MEAN_DEVIATION * (np.abs(centred) @ self.weights)
        change = mean - self.at_start @ self.weights
        varying = np.hypot(widths.spread * spread, widths.change * change)
        floor = math.hypot(widths.floor, widths.miss * min(self.miss, 1.0))
        offset = np.full(len(mean), widths.offset)
        error = Features(
            points=simulated.points,
            mean=mean,
            amplitude=np.hypot(varying, floor),
            basis=np.column_stack([widths.gain * change, offset]),
            own_sd=simulated.emulator_sd,
        )
        return error, centred * np.sqrt(self.weights)


class _Comparison(NamedTuple):
    """One output's readings beside the evenly weighted members.

    Attributes:
        error: The prior of `mean + error` at the readings.
        deviations: `N x m`, at the readings.
        K: Widened, if even the best member fits badly.
        solved_residuals: `K^-1 residuals`, before that widening.
        misfit: The `m` negative log likelihoods, up to a constant.
    """

    prior: MemberPrior
    values: Array
    error: Features
    deviations: Array
    K: Array
    solved_residuals: Array
    misfit: Array


class Calibration:
    """What the readings of all outputs together say of the members.

    If member `i` were the rig but for the error, its residuals would be `N(0, K)`. So

        misfit_i = sum over the outputs of residuals_i' K^-1 residuals_i / 2,

    and its weight is proportional to `exp(-power misfit_i)`. A power of 1 would soon put all weight
    on one member, so it is tempered.

    Args:
        starts: The members' `m x k` values at the start.
        misses: For each output, as in `MemberPrior`.

    Attributes:
        weights: The weights `w_i` of the prior, at a power that keeps enough members in play.
        likelihoods: The weights at the fixed power `Widths.veto`, for `models.cliff_risk`.
        readings: Each output's readings.
        priors: For each output, its prior with those weights.
    """

    def __init__(
        self, widths: Widths, outputs: Sequence[Readings], starts: Array, misses: Sequence[float]
    ) -> None:
        size = len(starts)
        even_weights = np.full(size, 1 / size)
        self.readings = outputs
        self._comparisons: list[_Comparison] = []
        misfit = np.zeros(size)
        for readings, at_start, miss in zip(outputs, starts.T, misses, strict=True):
            own_widths = widths if readings.is_measured else widths.members_only()
            prior = MemberPrior(own_widths, even_weights, at_start, miss)
            comparison = _compare(prior, readings)
            self._comparisons.append(comparison)
            misfit += comparison.misfit
        self.likelihoods = softmax(-widths.veto * misfit)
        self.weights = tempered_weights(misfit - misfit.min(), widths.effective_share * size)
        self.priors = [replace(it.prior, weights=self.weights) for it in self._comparisons]

    def corrected_members(self, k: int, simulated: Simulated) -> Array:
        """Return `n x m`: each member's output `k`, corrected by its own residuals.

        That is the posterior mean of the rig, if it is member `i` plus the error:

            f_i(x) + cov(error(x), error(X)) K^-1 residuals_i,    with `X` the readings' points.
        """
        comparison = self._comparisons[k]
        error, _ = comparison.prior.split(simulated)
        cross = _error_covariance(comparison.prior.widths, error, comparison.error)
        return simulated.members + cross @ comparison.solved_residuals

    def infer_quantities(self, members: Array) -> tuple[Array, Array]:
        """Infer the rig's values of `u` uncertain quantities from the members' `m x u` values.

        The mix that explains the readings is applied to those values. Returns `u` means and `u` sd.
        """
        mix, mix_axes = self._joint_mix()
        mean = members.mean(axis=0)
        deviations = (members - mean).T / math.sqrt(len(members))
        sds = np.linalg.norm(deviations @ mix_axes, axis=1)
        return mean + deviations @ mix, sds

    def errors(self) -> list[float]:
        """Return, for each output, the RMS by which the best mix of members misses the readings."""
        mix, _ = self._joint_mix()
        errors = []
        for output in self._comparisons:
            misses = output.values - output.error.mean - output.deviations @ mix
            squares = misses**2 - output.error.own_sd**2
            mean_square = squares.mean() if len(squares) else 0.0
            errors.append(math.sqrt(max(mean_square, 0)))
        return errors

    def _joint_mix(self) -> tuple[Array, Array]:
        """Return the mean of the mix given all readings, and `m x m` axes of its covariance.

        With `D` the deviations, and sums over the outputs:

            precision = I + sum D' K^-1 D = (axes axes')^-1
            mean = precision^-1 sum D' K^-1 (readings - the members' mean)
        """
        precision = np.eye(len(self.weights))
        information = np.zeros(len(self.weights))
        for output in self._comparisons:
            solved = _solve(output.K, output.deviations)
            precision += output.deviations.T @ solved
            information += solved.T @ (output.values - output.error.mean)
        eigenvalues, eigenvectors = np.linalg.eigh(precision)
        axes = eigenvectors / np.sqrt(np.maximum(eigenvalues, 1))
        return axes @ (axes.T @ information), axes


def _compare(prior: MemberPrior, readings: Readings) -> _Comparison:
    """Compare one output's readings with each member."""
    error, deviations = prior.split(readings.simulated)
    K = _error_covariance(prior.widths, error, error)
    if readings.age is not None:  # The rig has drifted since, as a random walk.
        whole_prior = K + deviations @ deviations.T
        K = K + whole_prior * np.minimum.outer(readings.age, readings.age)
    noise = np.maximum(readings.noise, _LEAST_NOISE)
    # Here `own_sd` counts as noise. Unlike in `kernel.covariance`, repeats do not share it.
    K = K + np.diag(error.own_sd**2 + noise**2)

    residuals = readings.values[:, None] - readings.simulated.members
    solved_residuals = _solve(K, residuals)
    squares = (residuals * solved_residuals).sum(axis=0)
    # An output that even the best member fits badly says little about the members.
    best_mean_square = squares.min() / max(len(residuals), 1)
    widening = max(1.0, best_mean_square)
    return _Comparison(
        prior=prior,
        values=readings.values,
        error=error,
        deviations=deviations,
        K=widening * K,
        solved_residuals=solved_residuals,
        misfit=0.5 * squares / widening,
    )


def _error_covariance(widths: Widths, first: Features, second: Features) -> Array:
    """Return the `n x n'` covariance of the error.

    It is the local and the shared term of `models.kernel`, with `amplitude = basis_scale = 1`,
    `rough = 0`, and the prior's median lengthscale. That is scaled for the number of all
    coordinates, whereas the mixture counts only those that can move by degrees.
    """
    lengthscale = widths.lengthscale.median * length_factor(first.points.shape[1])
    distances = cdist(first.points, second.points) / lengthscale
    local = np.outer(first.amplitude, second.amplitude) * matern(distances)
    return first.basis @ second.basis.T + local


def _solve(K: Array, right: Array) -> Array:
    """Return `K^-1 right`."""
    if not len(right):
        return right
    return cho_solve(cho_factor(K), right)

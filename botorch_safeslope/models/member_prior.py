"""The prior that a simulator's members imply for the rig. docs/method.md gives the reasons.

Values are warped, so that 1 is an output's typical change across the safe region.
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
from botorch_safeslope.models.member_weights import tempered_weights
from botorch_safeslope.models.mixture import Features, matern, stretch


class Simulated(NamedTuple):
    """One output of the `m` members at `n` points, run there or interpolated.

    Attributes:
        position: `n x d` coordinates.
        members: `n x m` values.
        doubt: The `n` standard deviations of the interpolation.
    """

    position: Array
    members: Array
    doubt: Array


class Readings(NamedTuple):
    """One output's `n` readings, with a first guess of their noise, and the members there."""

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
        """Return the prior at some points."""
        error, deviations = self.split(simulated)
        if self.widths.are_fitted:  # Then no reading can narrow their spread.
            return error._replace(doubt=np.hypot(error.doubt, np.linalg.norm(deviations, axis=1)))
        return error._replace(basis=np.hstack([deviations, error.basis]))

    def split(self, simulated: Simulated) -> tuple[Features, Array]:
        """Return the prior of what no member has, and the `n x m` weighted deviations."""
        widths = self.widths
        mean = simulated.members @ self.weights
        deviations = simulated.members - mean[:, None]
        # The mean absolute deviation heeds a few unstable members less than the sd does.
        spread = math.sqrt(math.pi / 2) * (np.abs(deviations) @ self.weights)
        change = mean - self.at_start @ self.weights
        floor = math.hypot(widths.floor, widths.miss * min(self.miss, 1.0))
        amplitude = np.hypot(np.hypot(widths.spread * spread, widths.change * change), floor)
        basis = np.column_stack([widths.gain * change, np.full(len(mean), widths.offset)])
        error = Features(simulated.position, mean, amplitude, basis, simulated.doubt)
        return error, deviations * np.sqrt(self.weights)


class Calibration:
    """What the readings of all outputs together say of the members.

    Attributes:
        weights: The members' weights.
        likelihoods: Their weights as single plants, for the risk.
        readings: Each output's.
        priors: For each output, its prior with those weights.
    """

    def __init__(
        self, widths: Widths, outputs: Sequence[Readings], starts: Array, misses: Sequence[float]
    ) -> None:
        """`starts` holds the members' `m x k` values at the start. `misses` has `k` entries."""
        size = len(starts)
        even = np.full(size, 1 / size)
        self.readings = outputs
        self._covariances = []
        misfit = np.zeros(size)
        self._pulls: list[Array] = []
        self._even = [
            MemberPrior(widths if it.is_measured else widths.members_only(), even, at, miss)
            for it, at, miss in zip(outputs, starts.T, misses, strict=True)
        ]
        for prior, readings in zip(self._even, outputs, strict=True):
            covariance = _error_covariance(prior, readings)
            residuals = readings.values[:, None] - readings.simulated.members
            self._pulls.append(_solve(covariance, residuals))
            squares = (residuals * self._pulls[-1]).sum(axis=0)
            # An output that even the best member fits badly says little about the members.
            excess = max(1.0, squares.min() / max(len(residuals), 1))
            self._covariances.append(excess * covariance)
            misfit += 0.5 * squares / excess
        self.likelihoods = softmax(-widths.veto * misfit)
        self.weights = tempered_weights(misfit - misfit.min(), widths.effective_share * size)
        self.priors = [replace(prior, weights=self.weights) for prior in self._even]

    def singly(self, k: int, simulated: Simulated) -> Array:
        """Return `n x m`: each member's output `k`, corrected by its own misses of the readings."""
        prior = self._even[k]
        seen = self.readings[k].simulated
        cross = _shared_covariance(prior.widths, prior.split(simulated)[0], prior.split(seen)[0])
        return simulated.members + cross @ self._pulls[k]

    def scores(self, members: Array) -> tuple[Array, Array]:
        """Return the rig's mean and sd of `u` quantities, given the members' `m x u` values."""
        mix, root = self._joint_mix()
        deviations = (members - members.mean(axis=0)).T / math.sqrt(len(members))
        return members.mean(axis=0) + deviations @ mix, np.linalg.norm(deviations @ root, axis=1)

    def errors(self) -> list[float]:
        """Return, for each output, the RMS by which the best mix of members misses the readings."""
        mix = self._joint_mix()[0]
        errors = []
        for prior, readings in zip(self._even, self.readings, strict=True):
            error, deviations = prior.split(readings.simulated)
            misses = (readings.values - error.mean - deviations @ mix) ** 2 - error.doubt**2
            errors.append(math.sqrt(max(misses.mean(), 0)) if len(misses) else 0.0)
        return errors

    def _joint_mix(self) -> tuple[Array, Array]:
        """Return the mean, and a root of the covariance, of the mix given all outputs' readings."""
        precision = np.eye(len(self.weights))
        pull = np.zeros(len(self.weights))
        outputs = zip(self._even, self.readings, self._covariances, strict=True)
        for prior, readings, covariance in outputs:
            error, deviations = prior.split(readings.simulated)
            solved = _solve(covariance, deviations)
            precision += deviations.T @ solved
            pull += solved.T @ (readings.values - error.mean)
        spectrum, vectors = np.linalg.eigh(precision)
        root = vectors / np.sqrt(np.maximum(spectrum, 1))
        return root @ (root.T @ pull), root


def _error_covariance(prior: MemberPrior, readings: Readings) -> Array:
    error, deviations = prior.split(readings.simulated)
    covariance = _shared_covariance(prior.widths, error, error)
    if readings.age is not None:
        wander = covariance + deviations @ deviations.T
        covariance = covariance + wander * np.minimum.outer(readings.age, readings.age)
    return covariance + np.diag(error.doubt**2 + np.maximum(readings.noise, 1e-3) ** 2)


def _shared_covariance(widths: Widths, first: Features, second: Features) -> Array:
    """Return the covariance of what no member has, at the prior's median lengthscale."""
    length = widths.lengthscale.median * stretch(first.position.shape[1])
    local = matern(cdist(first.position, second.position) / length)
    return first.basis @ second.basis.T + np.outer(first.amplitude, second.amplitude) * local


def _solve(covariance: Array, right: Array) -> Array:
    return cho_solve(cho_factor(covariance), right) if len(right) else right

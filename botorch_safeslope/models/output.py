"""The posterior of one output of a rig, in the user's units, with its risk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.models.blind_prior import blind_prior
from botorch_safeslope.models.member_prior import MemberPrior, Simulated, member_hyperprior
from botorch_safeslope.models.mixture import Features, Marginals, Mixture, Observations
from botorch_safeslope.models.warp import Warp

Sides = Sequence[tuple[float, float]]

# Shares of an upper bound, and of the best reading of a cost, below which the warp is linear.
_BOUND_KNEE = 0.25
# With no simulator to foresee the first rise from zero, a low knee would make it look a cliff.
_BLIND_BOUND_KNEE = 1.0
_COST_KNEE = 0.5
_LEAST_KNEE = 0.05
# What stands for a typical change before any has been seen, as a share of the level.
_GUESSED_CHANGE = 0.2
_FAR = 10.0  # It is at most this many times what has been seen or simulated.
# Warped values are squeezed from this far on the bad side, and on the good one.
_BAD_SIDE = 0.5
_GOOD_SIDE = 10.0
# A reading this near zero, as a share of its bound, may be clipped. Beside one, the output may
# rise by this many margins across the ranges, as one standard deviation.
_NEAR_ZERO = 0.06
_HIDDEN_SLOPE = 5.0
_NEIGHBOURS = 3


def fit_warp(sides: Sides, sign: float | None, readings: Array, simulated: Array) -> Warp:
    """Choose the warp of one output.

    Args:
        sides: `(sign, bound)` for each of its bounds; safe is `sign * (value - bound) <= 0`.
        sign: For the objective, the factor that makes low values good; else `None`.
        readings: The readings so far, the start's first. Before any, the simulator's there.
        simulated: The simulator's values in and around the safe region, if there is one.
    """
    simulated = simulated[np.isfinite(simulated)]
    up = sides[0][0] if sides else sign or 1.0
    mirrored = [(-side, -bound) for side, bound in sides], sign and -sign, -readings, -simulated
    warp = Warp(min(_knee(sides, sign, readings, simulated), _knee(*mirrored)), blown=up)
    seen, foreseen = warp.straight(readings), warp.straight(simulated)
    guess = _GUESSED_CHANGE * (1.0 if math.isfinite(warp.knee) else abs(seen[0]) or 1.0)
    if not sides:
        better = up * (seen[0] - foreseen)
        scale = max(np.ptp(seen), np.quantile(better[better > 0], 0.75) if any(better > 0) else 0)
        if math.isfinite(warp.knee):  # Unless all values lie on a large offset.
            scale = max(scale, min(guess, _FAR * np.ptp(np.append(seen, foreseen))))
        scale = scale or guess
        origin, bad = float(seen[0]), 1 + _BAD_SIDE
    else:
        levels = [(side, float(warp.straight(bound))) for side, bound in sides]
        margins, ahead = (
            np.min([s * (b - v) for s, b in levels], axis=0) for v in (seen, foreseen)
        )
        typical = np.median(ahead[ahead > 0]) if any(ahead > 0) else 0.0
        scale = max(margins.max(), typical, abs(levels[0][1] - levels[-1][1]) / 4)
        scale = scale or np.abs(margins).max() or guess
        origin, bad = levels[0][1], _BAD_SIDE
    ends = sorted([up * bad, -up * _GOOD_SIDE])
    if len(sides) == 2:
        ends[0] = (levels[1][1] - origin) / scale - _BAD_SIDE
    return replace(warp, origin=origin, scale=float(scale), low=ends[0], high=ends[1])


def _knee(sides: Sides, sign: float | None, readings: Array, simulated: Array) -> float:
    """A positive quantity that should be small errs by ratios, and grows by them near a cliff."""
    upper = next((bound for side, bound in sides if side > 0), None)
    if (upper is None and sign != 1) or (simulated < 0).any():
        return math.inf
    knees = (
        [] if upper is None else [upper * (_BOUND_KNEE if len(simulated) else _BLIND_BOUND_KNEE)]
    )
    if sign == 1:
        knees.append(max(_COST_KNEE * readings.min(), _LEAST_KNEE * np.median(readings)))
    # Noise may take a reading below zero, but not far.
    return float(min(knees)) if min(knees) > max(0, -readings.min()) else math.inf


@dataclass(frozen=True)
class OutputForecast:
    """One output at `n` points. It has one part, or one for each side if it is blind."""

    model: OutputModel
    features: Sequence[Features]
    parts: Sequence[Marginals]

    @cached_property
    def mean(self) -> Array:
        """The `n` warped means."""
        return np.mean([part.mean for part in self.parts], axis=0)

    @cached_property
    def sd(self) -> Array:
        """The `n` warped standard deviations."""
        return np.max([part.sd for part in self.parts], axis=0)

    @cached_property
    def side_risks(self) -> Array:
        """For each bound, the `n` chances that the noise-free output breaks it."""
        risks = [
            self.parts[0].above(level) if sign > 0 else self.parts[-1].below(level)
            for sign, level in self.model.levels
        ]
        return np.reshape(risks, (len(risks), len(self.mean)))

    def estimates(self, chance: float) -> Array:
        """Return `n x 3` in the user's units: the mean, and the ends that leave `chance` out."""
        ends = np.sort(
            [self.parts[-1].quantile(chance), self.parts[0].quantile(1 - chance)], axis=0
        )
        return self.model.warp.back(np.column_stack([np.clip(self.mean, *ends), *ends]))

    def reading_range(self, chance: float) -> Array:
        """Return `n x 2` in the user's units: a reading lies beyond each with this chance."""
        model, warp = self.model, self.model.warp
        shape = model.noise_shape(warp.back(self.mean))
        parts = [m.predict(f, shape) for m, f in zip(model.mixtures, self.features, strict=True)]
        low = np.min([part.quantile(chance) for part in parts], axis=0)
        high = np.max([part.quantile(1 - chance) for part in parts], axis=0)
        # Beyond the squeeze the model says "far", which no reading contradicts.
        low = np.where(low < warp.low, -np.inf, warp.back(low))
        return np.column_stack([low, np.where(high > warp.high, np.inf, warp.back(high))])

    def noise(self) -> Array:
        """Return the `n` standard deviations of a reading, warped."""
        return self.model.mixtures[0].noise * self.model.noise_shape(
            self.model.warp.back(self.mean)
        )


class OutputModel:
    """One output's mixture, on top of the members' prior or, with `prior=None`, by itself.

    Args:
        sides: `(sign, bound)` for each bound, upper first, in the user's units.
        at: The `n` points of the readings. Without a prior, only their positions count.
        values: The `n` readings, in the user's units.
        noise: Their standard deviation, if it is known.
        detail: The share of the noise's standard deviation that may be real.
        age: As for `Observations`.
    """

    def __init__(
        self,
        sides: Sides,
        warp: Warp,
        prior: MemberPrior | None,
        at: Simulated,
        values: Array,
        noise: float | None,
        age: Array | None,
        detail: float,
    ) -> None:
        self._detail = detail
        # An overshoot of zero does not say how near it is to rising, nor how steeply it will.
        may_clip = prior is None and sides and sides[0][0] > 0 and math.isfinite(warp.knee)
        self._clipped = np.abs(values) < (_NEAR_ZERO * sides[0][1] if may_clip else 0)
        self.warp, self.prior, self._noise_is_known = warp, prior, noise is not None
        self.levels = [(sign, float(warp(bound))) for sign, bound in sides]
        dim, known = max(at.position.shape[1], 1), None if noise is None else noise * self._slope
        hyperprior = (
            blind_prior(dim, known)
            if prior is None
            else member_hyperprior(prior.widths, dim, known)
        )
        self.mixtures = [
            Mixture(hyperprior, Observations(features, warp(values), self.noise_shape(values), age))
            for features in self._features(at)
        ]

    @property
    def log_evidence(self) -> float:
        """How well it explains the readings, beside another with the same readings and warp."""
        return min(mixture.log_evidence for mixture in self.mixtures)

    def noise_shape(self, values: Array) -> Array:
        """Unknown noise is taken to lie between constant, and growing with the value."""
        return (self.warp.slope(values) / self._slope) ** (1.0 if self._noise_is_known else 0.5)

    def predict(self, at: Simulated) -> OutputForecast:
        """Return the posterior at some points."""
        features = self._features(at)
        if self._clipped.any():
            gaps = cdist(at.position, self.mixtures[0].observations.features.position)
            beside = self._clipped[np.argsort(gaps, axis=1)[:, :_NEIGHBOURS]].any(axis=1)
            doubt = _HIDDEN_SLOPE * gaps.min(axis=1) * beside
            features = [part._replace(doubt=doubt) for part in features]
        # Unless points are repeated, fine detail of the output looks just like noise.
        detail = np.full(len(at.position), self._detail) if self._detail else None
        parts = [m.predict(f, detail) for m, f in zip(self.mixtures, features, strict=True)]
        return OutputForecast(self, features, parts)

    @cached_property
    def _slope(self) -> float:
        return float(self.warp.slope(self.warp.back(0.0)))

    def _features(self, at: Simulated) -> list[Features]:
        if self.prior is not None:
            return [self.prior.features(at)]
        # Each side takes its own bound for the mean, so that nothing is safe without readings.
        means = [level for _, level in self.levels] or [0.0]
        return [Features.constant(at.position, mean) for mean in means]

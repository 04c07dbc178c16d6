"""The posterior of one output of a rig, in the user's units, with its risk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.blind_prior import blind_prior
from botorch_safeslope.models.member_prior import MemberPrior, Simulated, member_hyperprior
from botorch_safeslope.models.mixture import Features, Marginals, Mixture, Observations
from botorch_safeslope.models.warp import Warp

Sides = Sequence[tuple[float, float]]

# Shares of an upper bound, and of the best reading of a cost, below which the warp is linear.
_BOUND_KNEE = 0.25
_COST_KNEE = 0.5
_LEAST_KNEE = 0.05
# What stands for a typical change before any has been seen, as a share of the level.
_GUESSED_CHANGE = 0.2
_FAR = 10.0  # It is at most this many times what has been seen or simulated.
# Warped values are squeezed from this far on the bad side, and on the good one.
_BAD_SIDE = 0.5
_GOOD_SIDE = 10.0
# Without a simulator, a reading counts as at most this many margins from a bound.
_FARTHEST = 30.0
# A margin this many times the typical one is an error code or a glitch, and sets no scale.
_GLITCH = 1e6


class Output(NamedTuple):
    """What is known of one output before any reading.

    Attributes:
        sides: `(sign, bound)` for each bound, upper first. Safe is `sign * (value - bound) <= 0`.
        sign: For the objective, the factor that makes low values good.
        noise: The standard deviation of a reading, if it is known.
    """

    sides: Sides
    sign: float | None = None
    noise: float | None = None

    def margin(self, values: Array) -> Array:
        """Return how far values stay inside the bounds. Outside is negative."""
        with np.errstate(over="ignore"):
            margins = [sign * (bound - values) for sign, bound in self.sides]
        return np.min(margins, axis=0) if margins else np.full(np.shape(values), np.inf)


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
    if not len(simulated) and (sides or sign is None):
        return _linear_warp(sides, readings, up)
    mirrored = [(-side, -bound) for side, bound in sides], sign and -sign, -readings, -simulated
    warp = Warp(min(_knee(sides, sign, readings, simulated), _knee(*mirrored)), blown=up)
    seen, foreseen = warp.straight(readings), warp.straight(simulated)
    guess = _GUESSED_CHANGE * (1.0 if math.isfinite(warp.knee) else abs(seen[0]) or 1.0)
    if not sides:
        better = up * (seen[0] - foreseen)
        scale = max(np.ptp(seen), np.quantile(better[better > 0], 0.75) if any(better > 0) else 0)
        if math.isfinite(warp.knee):  # Unless all values lie on a large offset.
            scale = max(
                scale,
                min(guess, np.ptp(np.append(seen, foreseen)) * (1 if len(foreseen) else _FAR)),
            )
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


def _linear_warp(sides: Sides, readings: Array, blown: float) -> Warp:
    """Count in the largest margin seen to the first bound, so that offsets change nothing."""
    if not sides:
        centre = float(np.median(readings))
        scale = _largest_ordinary(abs(readings - centre))
        return Warp(origin=centre, scale=scale, low=-_FARTHEST, high=_FARTHEST)
    units, (_, origin) = _largest_margins(sides, readings), sides[0]
    levels, reach = np.array([bound - origin for _, bound in sides]), _FARTHEST * units
    low, high = (levels - reach).min() / units[0], (levels + reach).max() / units[0]
    return Warp(origin=origin, scale=float(units[0]), low=low, high=high, blown=blown)


def _largest_margins(sides: Sides, readings: Array) -> Array:
    """Return one for each side; without a safe reading, how far the readings are outside."""
    margins = (Output([side]).margin(readings) for side in sides)
    return np.array([_largest_ordinary(it if (it > 0).any() else -it) for it in margins])


def _largest_ordinary(sizes: Array) -> float:
    """Return the largest of some sizes that is no glitch, or 1 if all are zero."""
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 1.0
    return float(sizes[sizes / _GLITCH <= sizes[(len(sizes) - 1) // 2]][-1])


def _knee(sides: Sides, sign: float | None, readings: Array, simulated: Array) -> float:
    """A positive quantity that should be small errs by ratios, and grows by them near a cliff."""
    upper = next((bound for side, bound in sides if side > 0), None)
    if (upper is None and sign != 1) or (simulated < 0).any():
        return math.inf
    knees = [] if upper is None else [upper * _BOUND_KNEE]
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
        parts = [
            mixture.predict(features, unit * shape)
            for mixture, features, unit in zip(
                model.mixtures, self.features, model.units, strict=True
            )
        ]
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
        at: The `n` points of the readings. Without a prior, only their positions count.
        values: The `n` readings, in the user's units.
        age: As for `Observations`.

    Attributes:
        levels: `(sign, bound)` for each side, warped.
        mixtures: One; but without a prior, one for each side, whose mean is that side's bound.
        units: The factor on each mixture's amplitude and noise.
    """

    def __init__(
        self,
        output: Output,
        warp: Warp,
        prior: MemberPrior | None,
        at: Simulated,
        values: Array,
        age: Array | None,
    ) -> None:
        self.warp, self.prior, self._noise_is_known = warp, prior, output.noise is not None
        self.levels = [(sign, float(warp(bound))) for sign, bound in output.sides]
        self.units, self._detail, self.mixtures = np.ones(1), 0.0, []
        if prior is None and output.sides:
            margins = _largest_margins(output.sides, values)
            self.units = margins / margins[0]
        elif prior is not None and output.noise is None and output.sign is None:
            self._detail = prior.widths.detail
        dim, shape = max(at.position.shape[1], 1), self.noise_shape(values)
        for features, unit in zip(self._features(at), self.units, strict=True):
            noise = None if output.noise is None else output.noise * self._slope / unit
            warped = warp(values)
            if prior is None:
                hyperprior, reach = blind_prior(dim, noise), _FARTHEST * unit
                warped = warped.clip(features.mean - reach, features.mean + reach)
            else:
                hyperprior = member_hyperprior(prior.widths, dim, noise)
            observations = Observations(features, warped, unit * shape, age)
            self.mixtures.append(Mixture(hyperprior, observations))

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
        priors = [Features.constant(at.position, mean) for mean in means]
        return [
            it._replace(amplitude=unit * it.amplitude)
            for it, unit in zip(priors, self.units, strict=True)
        ]

"""The scale on which a GP describes an output, chosen from its bounds, readings and simulations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array

Sides = Sequence[tuple[float, float]]

_FARTHEST = 30.0  # Without a simulator, the warp is straight for this many scales.
# A margin this many times the typical one is an error code or a glitch, and sets no scale.
_GLITCH = 1e6


class Output(NamedTuple):
    """What is known of one output before any reading.

    Attributes:
        sides: `(sign, bound)` for each bound, upper first. Safe is `sign * (value - bound) <= 0`.
        sign: For the objective, the factor that makes low values good.
        noise: The standard deviation of a reading, if it is known.
        is_measured: If not, the simulator's members alone speak for it.
        variances: Those of single readings, in their order; NaN where `noise` holds.
    """

    sides: Sides
    sign: float | None = None
    noise: float | None = None
    is_measured: bool = True
    variances: Array | None = None

    def margin(self, values: Array) -> Array:
        """Return how far values stay inside the bounds. Outside is negative."""
        with np.errstate(over="ignore"):
            margins = [sign * (bound - values) for sign, bound in self.sides]
        return np.min(margins, axis=0) if margins else np.full(np.shape(values), np.inf)


@dataclass(frozen=True)
class Correction:
    """Moves a simulator that misses a reading onto it.

    Attributes:
        offset: The reading less the simulated value.
        ratio: The reading over that value, if the error may be a factor instead.
    """

    offset: float = 0.0
    ratio: float | None = None

    @classmethod
    def onto(cls, reading: float, simulated: float, *, is_size: bool) -> Correction:
        """`is_size` says that the output keeps its sign, and is the better the nearer to zero."""
        # Lowering a size by an offset would take the better points through zero.
        shrinks = is_size and reading * simulated > 0 and abs(reading) < abs(simulated)
        return cls(reading - simulated, reading / simulated if shrinks else None)

    def __call__(self, values: Array) -> Array:
        """Return the moved values. Of an offset's and a factor's, the worse one counts."""
        if self.ratio is None:
            return values + self.offset
        worse = np.maximum if self.offset < 0 else np.minimum
        return worse(values + self.offset, self.ratio * values)


@dataclass(frozen=True)
class Warp:
    """`(straight(value) - origin) / scale`, squeezed once it is beyond `low` or `high`.

    Attributes:
        knee: `straight` is logarithmic above this size, and linear below. At inf it is linear.
        blown: The warped value of NaN and inf: 1 for the top, or -1 for the bottom.
    """

    knee: float = math.inf
    origin: float = 0.0
    scale: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    blown: float = 1.0

    def straight(self, values: Array | float) -> Array:
        """Return the values with the logarithm alone applied."""
        values = np.asarray(values, dtype=float)
        return values if math.isinf(self.knee) else np.arcsinh(values / self.knee)

    def __call__(self, values: Array | float) -> Array:
        """Return the warped values. They are all finite if `low` and `high` are."""
        values = np.asarray(values, dtype=float)
        values = np.where(np.isfinite(values), values, self.blown * 1e150).clip(-1e150, 1e150)
        plain = (self.straight(values) - self.origin) / self.scale
        inside = np.clip(plain, self.low, self.high)
        return inside + defaults.SQUEEZED_SPAN * np.tanh((plain - inside) / defaults.SQUEEZED_SPAN)

    def back(self, warped: Array | float) -> Array:
        """Return the values of warped ones. Past the squeeze they say "far", not how far."""
        warped = np.asarray(warped, dtype=float)
        inside = np.clip(warped, self.low, self.high)
        squeezed = np.clip((warped - inside) / defaults.SQUEEZED_SPAN, -0.9, 0.9)
        plain = warped + defaults.SQUEEZED_SPAN * (np.arctanh(squeezed) - squeezed)
        straight = plain * self.scale + self.origin
        return straight if math.isinf(self.knee) else self.knee * np.sinh(straight.clip(-300, 300))

    def slope(self, values: Array | float) -> Array:
        """Return the change of the warped value with the value, but for the squeeze."""
        values = np.asarray(values, dtype=float)
        if math.isinf(self.knee):
            return np.full(values.shape, 1 / self.scale)
        return 1 / (self.scale * np.hypot(self.knee, values))


def fit_warp(
    sides: Sides,
    sign: float | None,
    readings: Array,
    simulated: Array,
    extent: float = 1.0,
    *,
    is_measured: bool = True,
) -> Warp:
    """Choose the warp of one output.

    Args:
        sides: `(sign, bound)` for each of its bounds; safe is `sign * (value - bound) <= 0`.
        sign: For the objective, the factor that makes low values good; else `None`.
        readings: The readings so far, the start's first. Before any, the simulator's there.
        simulated: The simulator's values in and around the safe region, if there is one.
        extent: How far the readings' points are spread, as a share of the ranges.
        is_measured: As in `Output`.
    """
    simulated = simulated[np.isfinite(simulated)]
    up = sides[0][0] if sides else sign or 1.0
    if not len(simulated):
        return _linear_warp(sides, readings, up, extent)
    mirrored = [(-side, -bound) for side, bound in sides], sign and -sign, -readings, -simulated
    knee = min(_knee(sides, sign, readings, simulated), _knee(*mirrored))
    if not is_measured:
        knee = min(knee, _margin_knee(sides, simulated))
    warp = Warp(knee, blown=up)
    seen = warp.straight(readings)
    foreseen = warp.straight(simulated)
    guess = defaults.GUESSED_CHANGE * (1.0 if math.isfinite(warp.knee) else abs(seen[0]) or 1.0)
    if not sides:
        better = up * (seen[0] - foreseen)
        scale = max(np.ptp(seen), np.quantile(better[better > 0], 0.75) if any(better > 0) else 0)
        if math.isfinite(warp.knee):  # Unless all values lie on a large offset.
            scale = max(scale, min(guess, np.ptp(np.append(seen, foreseen))))
        scale = scale or guess
        origin = float(seen[0])
        bad = 1 + defaults.BAD_SIDE
    else:
        levels = [(side, float(warp.straight(bound))) for side, bound in sides]
        margins, ahead = (
            np.min([s * (b - v) for s, b in levels], axis=0) for v in (seen, foreseen)
        )
        typical = np.median(ahead[ahead > 0]) if any(ahead > 0) else 0.0
        scale = max(margins.max(), typical, abs(levels[0][1] - levels[-1][1]) / 4)
        scale = scale or np.abs(margins).max() or guess
        origin = levels[0][1]
        bad = defaults.BAD_SIDE
    ends = sorted([up * bad, -up * defaults.GOOD_SIDE])
    if len(sides) == 2:
        ends[0] = (levels[1][1] - origin) / scale - defaults.BAD_SIDE
    return replace(warp, origin=origin, scale=float(scale), low=ends[0], high=ends[1])


def _linear_warp(sides: Sides, readings: Array, blown: float, extent: float) -> Warp:
    """Count in the largest margin seen to the first bound, so that offsets change nothing."""
    if not sides:
        centre = float(np.median(readings))
        change = _largest_ordinary(abs(readings - centre))
        guess = defaults.GUESSED_CHANGE * abs(centre)
        # The guess is for points close together, and too large where values lie on an offset.
        ahead = change / max(2 * extent, 1e-9)
        scale = max(2 * change, min(guess, ahead)) if np.ptp(readings) else guess or 1.0
        return Warp(origin=centre, scale=scale, low=-_FARTHEST, high=_FARTHEST)
    units = largest_margins(sides, readings)
    (_, origin) = sides[0]
    levels = np.array([bound - origin for _, bound in sides])
    reach = _FARTHEST * units
    low = (levels - reach).min() / units[0]
    high = (levels + reach).max() / units[0]
    return Warp(origin=origin, scale=float(units[0]), low=low, high=high, blown=blown)


def largest_margins(sides: Sides, readings: Array) -> Array:
    """Return one for each side; without a safe reading, how far the readings are outside."""
    margins = (Output([side]).margin(readings) for side in sides)
    return np.array([_largest_ordinary(it if (it > 0).any() else -it) for it in margins])


def _largest_ordinary(sizes: Array) -> float:
    """Return the largest of some sizes that is no glitch, or 1 if all are zero."""
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 1.0
    return float(sizes[sizes / _GLITCH <= sizes[(len(sizes) - 1) // 2]][-1])


def _margin_knee(sides: Sides, simulated: Array) -> float:
    """Members differ by ratios on a positive quantity that must be large, such as a gain margin.

    On a linear scale, the few that lie far on the safe side would count as a risk on the other.
    """
    if len(sides) != 1 or (simulated < 0).any():
        return math.inf
    side, bound = sides[0]
    return bound * defaults.BOUND_KNEE if side < 0 < bound else math.inf


def _knee(sides: Sides, sign: float | None, readings: Array, simulated: Array) -> float:
    """A positive quantity that should be small errs by ratios, and grows by them near a cliff."""
    upper = next((bound for side, bound in sides if side > 0), None)
    if (upper is None and sign != 1) or (simulated < 0).any():
        return math.inf
    knees = [] if upper is None else [upper * defaults.BOUND_KNEE]
    if sign == 1:
        least = defaults.LEAST_KNEE * np.median(readings)
        knees.append(max(defaults.COST_KNEE * readings.min(), least))
    # Noise may take a reading below zero, but not far.
    return float(min(knees)) if min(knees) > max(0, -readings.min()) else math.inf

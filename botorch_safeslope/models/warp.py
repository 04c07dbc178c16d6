"""The *warp*: a fixed, increasing map from an output's units to the scale on which it is modelled.

It lets one prior serve all outputs, whatever their units. A value passes three steps:

    1. straight = asinh(value / knee)
    2. scaled = (straight - origin) / scale
    3. warped = inside + span tanh((scaled - inside) / span),   inside = clip(scaled, low, high)

The first is linear below the *knee* and logarithmic above it, which straightens an output that
grows by ratios. It is skipped if the knee is infinite, as it always is without a simulator. The
second makes 1 a typical change, and puts 0 at the first bound if there is one. The third, the
*squeeze*, is the identity from `low` to `high` and saturates outside, so that one unstable run
does not swamp the variances.

Read `Warp` for the map, and then `fit_warp` for the choice of its numbers.

Notation:
    side      One bound, as `(sign, bound)`. Safe is `sign * (value - bound) <= 0`.
    margin    How far a value stays inside its bounds. It is negative outside them.
    blind     Without a simulator.
"""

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
_LARGEST_VALUE = 1e150
_LARGEST_STRAIGHT = 300
_DEEPEST_SQUEEZE = 0.9  # The share of the span that `Warp.back` undoes.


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
        return _margin(self.sides, values)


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
        """Return the correction that takes a simulated value to a reading.

        `is_size` says that the output keeps its sign, and is the better the nearer to zero.
        """
        offset = reading - simulated
        has_same_sign = reading * simulated > 0
        if is_size and has_same_sign and abs(reading) < abs(simulated):
            # Lowering a size by an offset would take the better points through zero.
            return cls(offset, ratio=reading / simulated)
        return cls(offset)

    def __call__(self, values: Array) -> Array:
        """Return the moved values. If both an offset and a ratio apply, the worse result counts."""
        if self.ratio is None:
            return values + self.offset
        worse = np.maximum if self.offset < 0 else np.minimum
        return worse(values + self.offset, self.ratio * values)


@dataclass(frozen=True)
class Warp:
    """The three steps from an output's value to its warped value.

    Attributes:
        knee: The size at which step 1 turns from linear to logarithmic. At inf it is skipped.
        origin: The straight value that step 2 maps to 0.
        scale: The change of the straight value that it maps to 1.
        low: The scaled value below which step 3 squeezes.
        high: The one above which it does.
        bad_sign: 1 if high values are bad, or -1 if low ones are. NaN and inf, as from a run that
            blew up, are mapped to that end.
    """

    knee: float = math.inf
    origin: float = 0.0
    scale: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    bad_sign: float = 1.0

    @property
    def is_linear(self) -> bool:
        """Whether it has no knee."""
        return math.isinf(self.knee)

    def straight(self, values: Array | float) -> Array:
        """Return the values after step 1 alone."""
        values = np.asarray(values, dtype=float)
        if self.is_linear:
            return values
        return np.arcsinh(values / self.knee)

    def __call__(self, values: Array | float) -> Array:
        """Return the warped values. They are all finite if `low` and `high` are."""
        values = np.asarray(values, dtype=float)
        values = np.where(np.isfinite(values), values, self.bad_sign * _LARGEST_VALUE)
        values = values.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        scaled = (self.straight(values) - self.origin) / self.scale
        inside = np.clip(scaled, self.low, self.high)
        span = defaults.SQUEEZED_SPAN
        return inside + span * np.tanh((scaled - inside) / span)

    def back(self, warped: Array | float) -> Array:
        """Invert the warp. Deep in the squeeze, the result only says that the value is far out."""
        warped = np.asarray(warped, dtype=float)
        inside = np.clip(warped, self.low, self.high)
        span = defaults.SQUEEZED_SPAN
        squeezed = (warped - inside) / span
        squeezed = np.clip(squeezed, -_DEEPEST_SQUEEZE, _DEEPEST_SQUEEZE)
        scaled = warped + span * (np.arctanh(squeezed) - squeezed)
        straight = scaled * self.scale + self.origin
        if self.is_linear:
            return straight
        straight = straight.clip(-_LARGEST_STRAIGHT, _LARGEST_STRAIGHT)
        return self.knee * np.sinh(straight)

    def slope(self, values: Array | float) -> Array:
        """Return the derivative `d scaled / d value`, which leaves out the squeeze."""
        values = np.asarray(values, dtype=float)
        if self.is_linear:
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
    if not len(simulated):
        if sides:
            return _blind_bounded_warp(sides, readings)
        return _blind_unbounded_warp(readings, extent)

    # A negative quantity that should be near zero is the mirror image of a positive one.
    mirrored_sides = [(-side, -bound) for side, bound in sides]
    mirrored_sign = None if sign is None else -sign
    knee = min(
        _knee(sides, sign, readings, simulated),
        _knee(mirrored_sides, mirrored_sign, -readings, -simulated),
    )
    if not is_measured:
        knee = min(knee, _margin_knee(sides, simulated))
    if sides:
        first_sign, _ = sides[0]
        return _scaled_by_margin(Warp(knee, bad_sign=first_sign), sides, readings, simulated)
    return _scaled_by_gain(Warp(knee, bad_sign=sign or 1.0), readings, simulated)


def largest_margins(sides: Sides, readings: Array) -> Array:
    """Return the readings' largest margin to each side or, if none is safe, their worst excess."""
    largest = []
    for side in sides:
        margins = _margin([side], readings)
        sizes = margins if (margins > 0).any() else -margins
        largest.append(_largest_ordinary(sizes))
    return np.array(largest)


def _margin(sides: Sides, values: Array) -> Array:
    if not sides:
        return np.full(np.shape(values), np.inf)
    with np.errstate(over="ignore"):
        margins = [sign * (bound - values) for sign, bound in sides]
    return np.min(margins, axis=0)


def _scaled_by_gain(warp: Warp, readings: Array, simulated: Array) -> Warp:
    """Set steps 2 and 3 for a simulated output without bounds.

    The origin is the first reading. The scale is the readings' range or, if that is larger, the
    upper quartile of the improvements that the simulator foresees.
    """
    seen = warp.straight(readings)
    foreseen = warp.straight(simulated)
    guess = _guessed_change(warp, seen[0])
    gains = warp.bad_sign * (seen[0] - foreseen)
    gains = gains[gains > 0]
    typical_gain = np.quantile(gains, 0.75) if len(gains) else 0.0
    scale = max(np.ptp(seen), typical_gain)
    if not warp.is_linear:
        # The guess is too large if all values lie on a large offset.
        whole_range = np.ptp(np.append(seen, foreseen))
        scale = max(scale, min(guess, whole_range))
    low, high = _squeeze_ends(warp, bad_side=1 + defaults.BAD_SIDE)
    return replace(warp, origin=float(seen[0]), scale=float(scale or guess), low=low, high=high)


def _scaled_by_margin(warp: Warp, sides: Sides, readings: Array, simulated: Array) -> Warp:
    """Set steps 2 and 3 for a simulated output with bounds.

    The origin is the first bound. The scale is the largest of the best margin read, the median
    margin of the safe simulations, and a quarter of the distance between two bounds.
    """
    seen = warp.straight(readings)
    levels = [(side, float(warp.straight(bound))) for side, bound in sides]
    _, origin = levels[0]
    _, last_level = levels[-1]
    margins = _margin(levels, seen)
    foreseen = _margin(levels, warp.straight(simulated))
    foreseen = foreseen[foreseen > 0]
    typical_margin = np.median(foreseen) if len(foreseen) else 0.0
    scale = max(margins.max(), typical_margin, abs(origin - last_level) / 4)
    scale = scale or np.abs(margins).max() or _guessed_change(warp, seen[0])
    low, high = _squeeze_ends(warp, bad_side=defaults.BAD_SIDE)
    if len(sides) == 2:
        low = (last_level - origin) / scale - defaults.BAD_SIDE
    return replace(warp, origin=origin, scale=float(scale), low=low, high=high)


def _guessed_change(warp: Warp, start: float) -> float:
    """Return a typical change of the straight value, for when none has been seen.

    It is a fixed share of the value at the start. On a logarithmic scale, that is the share itself.
    """
    if warp.is_linear and start != 0:
        return defaults.GUESSED_CHANGE * abs(start)
    return defaults.GUESSED_CHANGE


def _squeeze_ends(warp: Warp, bad_side: float) -> tuple[float, float]:
    """Return `low` and `high`. The squeeze begins soon on the bad side, and late on the good."""
    if warp.bad_sign > 0:
        return -defaults.GOOD_SIDE, bad_side
    return -bad_side, defaults.GOOD_SIDE


def _blind_unbounded_warp(readings: Array, extent: float) -> Warp:
    """Return a linear warp around the median reading, scaled by the changes seen so far."""
    centre = float(np.median(readings))
    guess = defaults.GUESSED_CHANGE * abs(centre)
    if np.ptp(readings):
        change = _largest_ordinary(abs(readings - centre))
        # The guess is for points close together, and too large where values lie on an offset.
        extrapolated = change / max(2 * extent, 1e-9)
        scale = max(2 * change, min(guess, extrapolated))
    else:
        scale = guess or 1.0
    return Warp(origin=centre, scale=scale, low=-_FARTHEST, high=_FARTHEST)


def _blind_bounded_warp(sides: Sides, readings: Array) -> Warp:
    """Return a linear warp with the first bound at 0, and the best reading 1 away from it."""
    first_sign, origin = sides[0]
    margins = largest_margins(sides, readings)
    scale = float(margins[0])
    levels = np.array([bound - origin for _, bound in sides])
    reach = _FARTHEST * margins
    low = (levels - reach).min() / scale
    high = (levels + reach).max() / scale
    return Warp(origin=origin, scale=scale, low=low, high=high, bad_sign=first_sign)


def _largest_ordinary(sizes: Array) -> float:
    """Return the largest of some sizes that is no glitch, or 1 if all are zero."""
    sizes = np.sort(sizes[sizes > 0])
    if not len(sizes):
        return 1.0
    lower_median = sizes[(len(sizes) - 1) // 2]
    ordinary = sizes[sizes / _GLITCH <= lower_median]
    return float(ordinary[-1])


def _margin_knee(sides: Sides, simulated: Array) -> float:
    """Return the knee of a positive output with a lower bound, such as a gain margin; else inf.

    Members differ by ratios on such an output. On a linear scale, the few that lie far on the safe
    side would widen the Gaussian, and so count as a risk on the other side.
    """
    if len(sides) != 1 or (simulated < 0).any():
        return math.inf
    side, bound = sides[0]
    if side < 0 and bound > 0:
        return bound * defaults.BOUND_KNEE
    return math.inf


def _knee(sides: Sides, sign: float | None, readings: Array, simulated: Array) -> float:
    """Return the knee of a positive output that should be small, such as a cost; else inf.

    Such an output errs by ratios, and grows by ratios near a cliff. The knee is a share of its
    upper bound or, for an objective, of its readings, whichever is less.
    """
    if (simulated < 0).any():
        return math.inf
    knees = [bound * defaults.BOUND_KNEE for side, bound in sides if side > 0]
    if sign == 1:
        by_best = defaults.COST_KNEE * readings.min()
        by_median = defaults.LEAST_KNEE * np.median(readings)
        knees.append(max(by_best, by_median))
    if not knees:
        return math.inf
    knee = float(min(knees))
    # Noise may take a reading below zero, but not far.
    below_zero = max(0, -readings.min())
    return knee if knee > below_zero else math.inf

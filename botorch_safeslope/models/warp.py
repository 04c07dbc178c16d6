"""Maps an output to the scale on which a Gaussian process can describe it, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array

# How far out an unstable run ends up says nothing of the safe region, but swamps the variances.
_CEILING = 2.0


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
        return inside + _CEILING * np.tanh((plain - inside) / _CEILING)

    def back(self, warped: Array | float) -> Array:
        """Return the values of warped ones. Past the squeeze they say "far", not how far."""
        warped = np.asarray(warped, dtype=float)
        inside = np.clip(warped, self.low, self.high)
        squeezed = np.clip((warped - inside) / _CEILING, -0.9, 0.9)
        plain = warped + _CEILING * (np.arctanh(squeezed) - squeezed)
        straight = plain * self.scale + self.origin
        return straight if math.isinf(self.knee) else self.knee * np.sinh(straight.clip(-300, 300))

    def slope(self, values: Array | float) -> Array:
        """Return the change of the warped value with the value, but for the squeeze."""
        values = np.asarray(values, dtype=float)
        if math.isinf(self.knee):
            return np.full(values.shape, 1 / self.scale)
        return 1 / (self.scale * np.hypot(self.knee, values))

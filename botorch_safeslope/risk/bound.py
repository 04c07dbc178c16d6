"""What safe means for one output."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.checks import as_number


class Bound(NamedTuple):
    """Safe means `lower <= value <= upper`, in the output's units. A free side is infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def checked(cls, lower: Any, upper: Any, of: str = "") -> Bound:
        """Read a user's bounds, where `None` is a free side. `of` names the output in errors."""
        where = f" of {of}" if of else ""
        bound = cls(
            -math.inf if lower is None else as_number(lower, f"lower{where}"),
            math.inf if upper is None else as_number(upper, f"upper{where}"),
        )
        if bound.lower >= bound.upper:
            raise ValueError(
                f"lower{where} must be below upper, got lower={lower} and upper={upper}."
            )
        return bound

    @property
    def sides(self) -> list[tuple[float, float]]:
        """`(sign, bound)` for each finite side, upper first: safe is `sign * (v - bound) <= 0`."""
        both = ((1.0, self.upper), (-1.0, self.lower))
        return [(sign, bound) for sign, bound in both if math.isfinite(bound)]

    def margin(self, low: Any, high: Any = None) -> Any:
        """Return how far values, or intervals up to `high`, stay inside. Outside is negative."""
        if high is None:
            high = low
        margins = []
        for sign, bound in self.sides:
            nearer_end = high if sign > 0 else low
            margins.append(sign * (bound - nearer_end))
        if not margins:
            margins.append(np.full(np.shape(low), math.inf))
        return np.min(margins, axis=0)

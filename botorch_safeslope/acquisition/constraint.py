"""Safety quantities other than the objective."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from botorch.models.model import Model

from botorch_safeslope.checks import as_number


@dataclass(frozen=True)
class SafetyConstraint:
    """A modelled quantity that must stay within `lower <= g(x) <= upper`.

    Attributes:
        model: A single-output BoTorch GP of the quantity.
        upper: The upper bound, in the model's output units, or `None`.
        lower: The lower bound, or `None`.
        fixed_features: As for the acquisitions, but for this model.
    """

    model: Model
    _: KW_ONLY
    upper: float | None = None
    lower: float | None = None
    fixed_features: Mapping[int, float] | None = None

    def __post_init__(self) -> None:
        checked_sides(self.upper, self.lower)


def checked_sides(upper: float | None, lower: float | None) -> list[tuple[float, float]]:
    """Return `(sign, bound)` for each side that is given; safe is `sign * g <= sign * bound`."""
    given = ((1.0, upper, "upper"), (-1.0, lower, "lower"))
    sides = [(sign, as_number(bound, name)) for sign, bound, name in given if bound is not None]
    if not sides:
        raise ValueError("Give upper, lower or both; without a bound there is nothing to guard.")
    if len(sides) == 2 and sides[1][1] >= sides[0][1]:
        raise ValueError(f"lower must be below upper, got lower={lower} and upper={upper}.")
    return sides

"""Safety quantities other than the objective."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from botorch.models.model import Model

from botorch_safeslope.risk.bound import Bound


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
        guarding_bound(self.lower, self.upper)


def guarding_bound(lower: float | None, upper: float | None) -> Bound:
    """Return a user's bound, which must have at least one side."""
    bound = Bound.checked(lower, upper)
    if not bound.sides:
        raise ValueError("Give upper, lower or both; without a bound there is nothing to guard.")
    return bound

"""What the tuner tells its user."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from torch import Tensor


class Status(StrEnum):
    """Where a search stands. `SafeTuner.status_reason` says why, and what to do."""

    SEARCHING = "searching"
    CONVERGED = "converged"
    STALLED = "stalled"
    MODEL_MISMATCH = "model_mismatch"


class Estimate(NamedTuple):
    """The predicted noise-free value of a quantity, and the interval that certificates use."""

    mean: float
    lower: float
    upper: float

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return "not yet known"
        return f"{self.mean:.4g} (from {self.lower:.4g} to {self.upper:.4g})"


@dataclass(frozen=True, eq=False)
class Prediction:
    """What the tuner expects at one point. Printing it gives a short explanation.

    Attributes:
        x: The point, of shape `d`.
        parameters: The same point, by the parameters' names.
        cost: The predicted cost, in the user's own units and sign.
        interval: Its `(lower, upper)` confidence bounds.
        limits: The estimate of each limit's quantity.
        margins: For each limit, and for "cost" if there is a threshold, how far the interval
            stays inside the bounds. A seed is trusted, so its margin may be negative.
        certified: Whether the point is in the safe set.
    """

    x: Tensor
    parameters: Mapping[str, float]
    cost: float
    interval: tuple[float, float]
    limits: Mapping[str, Estimate]
    margins: Mapping[str, float]
    certified: bool

    def __str__(self) -> str:
        point = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        lines = [f"{point} ({'certified' if self.certified else 'not certified'})"]
        for name, estimate in {"cost": Estimate(self.cost, *self.interval), **self.limits}.items():
            margin = f", margin {self.margins[name]:.4g}" if name in self.margins else ""
            lines.append(f"  {name}: {estimate}{margin}")
        return "\n".join(lines)

"""What `SafeTuner` tells its user about a point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_safeslope.study.facts import Assessment, Cause, Estimate, Status
from botorch_safeslope.tuning.setup import COST

# Release 0.1.0 had `Estimate` and `Status` here.
__all__ = ["Estimate", "Prediction", "Status", "as_prediction"]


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
            stays inside the bounds. That of a trusted point is negative.
        certified: Whether the point is in the safe set. It is false for a seed that the
            simulators find unsafe, until that is measured.
        trusted: Whether it is in the safe set only as a seed, or for having been measured safe.
        reason: Why the model does not show it to be safe; empty if it does.
    """

    x: Tensor
    parameters: Mapping[str, float]
    cost: float
    interval: tuple[float, float]
    limits: Mapping[str, Estimate]
    margins: Mapping[str, float]
    certified: bool
    trusted: bool = False
    reason: str = ""

    def __str__(self) -> str:
        outputs = {COST: Estimate(self.cost, *self.interval), **self.limits}
        standing = self.certified and not self.trusted, self.trusted, self.reason
        return str(Assessment(dict(self.parameters), outputs, self.margins, *standing))


def as_prediction(point: Assessment) -> Prediction:
    """Return an assessment on a grid in the form that `SafeTuner` hands out."""
    parameters = {name: float(value) for name, value in point.parameters.items()}
    return Prediction(
        x=torch.tensor(list(parameters.values()), dtype=torch.float64),
        parameters=parameters,
        cost=point.cost,
        interval=point.interval,
        limits=point.limits,
        margins=dict(point.margins),
        certified=point.certified or (point.trusted and point._cause is not Cause.DOUBTFUL_START),
        trusted=point.trusted and not point.certified,
        reason=point.reason,
    )

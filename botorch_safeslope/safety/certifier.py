"""The risk certificate, for the guard and the study. docs/method.md has the argument."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.surrogate import Forecast, Surrogate
from botorch_safeslope.safety.step_risk import StepRisk

_BLOCK = 512


@dataclass(frozen=True)
class Certificate:
    """Which of `n` candidates may be tried.

    Attributes:
        risks: `k x n`: the chance, under the prior and given the readings, that each of the
            surrogate's `k` sides is broken.
        accepted: The most that the chances at one point may add up to.
    """

    risks: Array
    accepted: float

    @property
    def risk(self) -> Array:
        """The `n` upper bounds on the chance that any output breaks its bound."""
        return np.minimum(self.risks.sum(axis=0), 1.0)

    @property
    def certified(self) -> Array:
        """`n` bools."""
        return self.risk <= self.accepted

    @property
    def tightest(self) -> Array:
        """For each candidate, the number of the side with the most risk."""
        return self.risks.argmax(axis=0)


class Certifier:
    """Certifies where `P(unsafe) <= risk`.

    An output without a simulator adds the risk of a cliff, which grows with the step.
    """

    def __init__(self, surrogate: Surrogate, risk: float) -> None:
        self.surrogate, self.risk = surrogate, risk
        self._step_risks = {
            name: StepRisk(surrogate, name)
            for name, _ in surrogate.sides
            if name not in surrogate.simulated
        }

    def certify(self, positions: Array) -> Certificate:
        """Judge any number of `n x d` positions."""
        blocks = np.array_split(positions, len(positions) // _BLOCK + 1)
        risks = [self.judge(self.surrogate.predict(block)).risks for block in blocks]
        return Certificate(np.hstack(risks), self.risk)

    def judge(self, forecast: Forecast) -> Certificate:
        """Judge the points of a forecast. A risk that is not a number counts as certain."""
        risks = [
            output.side_risks + (step(forecast) if (step := self._step_risks.get(name)) else 0)
            for name, output in forecast.outputs.items()
        ]
        return Certificate(np.nan_to_num(np.vstack(risks), nan=1.0).clip(0, 1), self.risk)

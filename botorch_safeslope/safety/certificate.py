"""The certificate for given candidates, on any domain. docs/method.md has the argument."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botorch_safeslope.checks import Array


@dataclass(frozen=True)
class Certificate:
    """Which of `n` candidates may be tried.

    Attributes:
        risks: `k x n`: the chance, under the prior and given the readings, that each of `k`
            bounded outputs breaks its bound.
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
        """For each candidate, the number of the output with the most risk."""
        return self.risks.argmax(axis=0)


def certify(risks: Sequence[Array], accepted: float) -> Certificate:
    """Judge candidates by each output's `n` risks. One that is not a number counts as certain."""
    return Certificate(np.nan_to_num(np.array(risks, dtype=float), nan=1.0).clip(0, 1), accepted)

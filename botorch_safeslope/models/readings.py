"""A table of readings in a box, and what the blind prior makes of each column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.blind_side import BlindSide, ScaledMixture
from botorch_safeslope.space.box import Box

MAX_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class Readings:
    """`n x m` values `Y` at `n x d` points `X`, in the user's units.

    Attributes:
        limits: For each column, its `Bound.sides`.
        noises: For each column, its noise's standard deviation if that is known.
    """

    box: Box
    X: Array
    Y: Array
    limits: Sequence[Sequence[tuple[float, float]]]
    noises: Sequence[float | None]

    @cached_property
    def read_safe(self) -> Array:
        """`n` bools: the rows that keep every bound."""
        kept = [
            sign * values <= sign * level
            for values, limits in zip(self.Y.T, self.limits, strict=True)
            for sign, level in limits
        ]
        return np.all(kept, axis=0)

    @cached_property
    def sides(self) -> list[tuple[int, BlindSide]]:
        """The column and the belief of each bound."""
        positions = self.box.positions(self.X)
        return [
            (column, BlindSide(positions, self.Y[:, column], sign, level, self.noises[column]))
            for column, limits in enumerate(self.limits)
            for sign, level in limits
        ]

    def belief(self, column: int) -> ScaledMixture:
        """Return the posterior of one column. Of two bounds, the nearer one sets its scale."""
        if sides := [side for number, side in self.sides if number == column]:
            return min(sides, key=lambda side: side.unit).belief
        positions = self.box.positions(self.X)
        return ScaledMixture.unbounded(positions, self.Y[:, column], self.noises[column])

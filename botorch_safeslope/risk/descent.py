"""A local search on a simulator itself, where an interpolation would miss a narrow valley."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from botorch_safeslope.checks import Array

# Maps `n x d` positions to `n x (1 + k)` values: a cost, and then margins that are kept above 0.
Plant = Callable[[Array], Array]

_DIFFERENCE = 0.004  # Long enough that a solver's rounding and a sampled peak do not count.
SLACK = 0.01  # A search along a curved limit stays a little outside it.
_LEAST_FALL = 2e-3
_MOST_ITERATIONS = 12


class Descent(NamedTuple):
    """The best point that a search has visited within the margins. Without one, the cost is inf.

    Attributes:
        last: Where the search ended, within the margins or not.
    """

    position: Array
    cost: float
    last: Array


class _StoppedError(Exception):
    """Ends SciPy's search from within a call of the plant."""


class _Visits:
    """The plant's values at each point that a search has asked for."""

    def __init__(self, plant: Plant, start: Array, free: Array, calls: int) -> None:
        self._plant = plant
        self._start = start
        self._free = free
        self._calls = calls
        self._values: dict[bytes, Array] = {}
        self.position = start
        self.cost = np.inf
        self.last = start

    def values(self, moves: Array) -> Array:
        """Return `n x (1 + k)` values, given `n` rows of positions along the free axes."""
        new = [row for row in moves if row.tobytes() not in self._values]
        if len(self._values) + len(new) > self._calls:
            raise _StoppedError
        if new:
            self._visit(np.array(new))
        return np.array([self._values[row.tobytes()] for row in moves])

    def slopes(self, move: Array) -> Array:
        """Return the `(1 + k) x f` forward differences, which stay inside the ranges."""
        lengths = np.where(move + _DIFFERENCE > 1, -_DIFFERENCE, _DIFFERENCE)
        values = self.values(np.vstack([move, move + np.diag(lengths)]))
        return (values[1:] - values[0]).T / lengths

    def _visit(self, moves: Array) -> None:
        positions = np.tile(self._start, (len(moves), 1))
        positions[:, self._free] = moves
        self.last = positions[0]
        for move, position, values in zip(moves, positions, self._plant(positions), strict=True):
            self._values[move.tobytes()] = values
            if values[0] < self.cost and (values[1:] >= -SLACK).all():
                self.position = position
                self.cost = float(values[0])


def descend(plant: Plant, start: Array, free: Array, ends: Array, calls: int) -> Descent:
    """Minimise the cost within the margins, by sequential quadratic programming.

    That often ends badly at a kink, so the result is the best point visited, and not the last.

    Args:
        plant: Its values must be finite, and change by about 1 across the ranges.
        start: The `d` positions to begin at.
        free: `d` bools: the axes that may change.
        ends: `2 x d`: the least and the greatest positions.
        calls: The most points to run the plant at.
    """
    visits = _Visits(plant, start, free, calls)
    first = start[free].clip(0, 1)
    margins = {
        "type": "ineq",
        "fun": lambda move: visits.values(move[None])[0, 1:],
        "jac": lambda move: visits.slopes(move)[1:],
    }
    with suppress(_StoppedError):
        minimize(
            lambda move: visits.values(move[None])[0, 0],
            first,
            jac=lambda move: visits.slopes(move)[0].copy(),
            bounds=ends[:, free].T.clip(0, 1),
            constraints=margins,
            method="SLSQP",
            options={"ftol": _LEAST_FALL, "maxiter": _MOST_ITERATIONS},
        )
    return Descent(visits.position, visits.cost, visits.last)

"""The points that one call of `optimize_safe` may return, safety aside.

Notation: a feasible point `x` has `low <= x <= high`, `A x >= b` and `E x = e`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_safeslope.acquisition.posterior import checked_fixed_features
from botorch_safeslope.checks import Array, as_array, as_bounds, as_number
from botorch_safeslope.space.box import Box
from botorch_safeslope.space.domain import Domain

_PROJECTIONS = 20
_SAME = 1e-6  # As a share of a side.


class Feasible:
    """The box, narrowed by the keywords of `optimize_acqf`.

    Attributes:
        fixed: By column, the values that may not change.
        keywords: Those that were given.
    """

    def __init__(self, box: Box, **keywords: Any) -> None:
        self.box = box
        self.keywords = {k: v for k, v in keywords.items() if v is not None}
        self.ends = np.stack([box.low, box.high])
        if "bounds" in self.keywords:
            given = as_bounds(keywords["bounds"], or_equal=True)
            if given.shape != self.ends.shape:
                raise ValueError(f"bounds must have shape 2 x {box.dim}, got {given.shape}.")
            if (given[0] > box.high).any() or (given[1] < box.low).any():
                raise ValueError("bounds lies outside the guard's. Give both in the same units.")
            self.ends = given.clip(box.low, box.high)
        self.fixed = checked_fixed_features(self.keywords.get("fixed_features", {}), box.dim)
        for column, value in self.fixed.items():
            low, high = box.rounded(np.array([box.low[column], box.high[column]]))
            if not low <= box.rounded(np.array([value]))[0] <= high:
                raise ValueError(
                    f"fixed_features sets column {column} to {value:g}, outside its bounds of "
                    f"{low:g} to {high:g}. Widen bounds."
                )
            self.ends[:, column] = value
            if column in box.levels:
                _require_level(box, column, value)
        self._inequalities = _linear(keywords, "inequality_constraints", box.dim)
        self._equalities = _linear(keywords, "equality_constraints", box.dim)

    def __str__(self) -> str:
        return " and ".join(
            f"{k}={self.fixed}" if k == "fixed_features" else k for k in self.keywords
        )

    def holds(self, points: Array) -> Array:
        """Say which of `n x d` points are feasible, but for rounding."""
        box = self.box
        low, high = self.ends
        # Lists are often made in float32, or by sums that miss a round number.
        slack = np.where(low == high, _SAME * box.sides, 0.0)
        above_low = box.rounded(low) - slack <= points
        below_high = points <= box.rounded(high) + slack
        is_inside = (above_low & below_high).all(axis=1)

        A, b = self._inequalities
        meets_inequalities = (points @ A.T >= b - 1e-12).all(axis=1)

        E, e = self._equalities
        misses = np.abs(points @ E.T - e)
        meets_equalities = (misses <= _SAME * (np.abs(E) @ box.sides)).all(axis=1)
        return is_inside & meets_inequalities & meets_equalities

    def admitted(self, points: Array) -> Array:
        """Keep those of `n x d` points that may be tried, as the dtype holds them."""
        points = self.box.rounded(points)
        return points[self.holds(points) & self.box.is_on_levels(points)]

    def domain(self, targets: Mapping[int, float]) -> Domain:
        """Return the positions to search, with open fidelities at `targets`."""
        box = self.box
        fixed = {**targets, **self.fixed}
        E, e = self._equalities
        domain = box.domain(fixed)
        low, high = (self.ends - box.low) / box.sides
        is_category = box.options > 0
        low = np.where(is_category, -np.inf, low)
        high = np.where(is_category, np.inf, high)
        is_fixed = np.isin(np.arange(box.dim), list(fixed))
        free = ~is_category & ~is_fixed & (low < high)

        def onto_equalities(positions: Array) -> Array:
            """Project in turn onto the box and onto `E x = e`."""
            inverse = np.linalg.pinv(E * box.sides * free)
            for _ in range(_PROJECTIONS):
                positions = positions.clip(low, high)
                misses = e - box.points(positions, fixed) @ E.T
                positions = positions + misses @ inverse.T
            return positions

        def snap(positions: Array) -> Array:
            if len(e):
                positions = onto_equalities(positions)
            return domain.snap(positions.clip(low, high))

        def allows(positions: Array) -> Array:
            return self.holds(box.points(positions))

        return replace(domain, free=free, snap=snap, allows=allows)


def _require_level(box: Box, column: int, value: float) -> None:
    point = box.on_levels(box.low[None])
    point[0, column] = value
    if not box.is_on_levels(point)[0]:
        raise ValueError(
            f"fixed_features sets column {column} to {value:g}, which is none of its values in "
            f"discrete_dims, {box.levels[column].tolist()!s:.100}. Use one of them, or add it."
        )


def _linear(keywords: Mapping[str, Any], name: str, dim: int) -> tuple[Array, Array]:
    """Return the `c x d` coefficients and the `c` right-hand sides of BoTorch's triples."""
    constraints = keywords.get(name) or ()
    rows = np.zeros((len(constraints), dim))
    sides = []
    for row, constraint in zip(rows, constraints, strict=True):
        if not isinstance(constraint, tuple | list) or len(constraint) != 3:
            raise ValueError(f"{name} must list tuples (indices, coefficients, rhs).")
        indices = as_array(constraint[0], name)
        coefficients = as_array(constraint[1], name)
        is_paired = indices.ndim == 1 and indices.shape == coefficients.shape
        if not is_paired or (indices < -dim).any() or (indices >= dim).any():
            raise ValueError(
                f"{name} needs a coefficient for each index, and indices below {dim}. A constraint "
                "between the points of a batch is not supported."
            )
        np.add.at(row, indices.astype(int), coefficients)
        sides.append(as_number(constraint[2], name))
    return rows, np.array(sides)

"""The points that one call of `optimize_safe` may return, safety aside."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_safeslope.acquisition.posterior import checked_fixed_features
from botorch_safeslope.checks import Array, as_array, as_bounds, as_number
from botorch_safeslope.space.box import Box
from botorch_safeslope.space.domain import Domain

_PROJECTIONS = 20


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
        self._inequalities, self._equalities = (
            _linear(keywords.get(name) or (), name, box.dim)
            for name in ("inequality_constraints", "equality_constraints")
        )

    def __str__(self) -> str:
        return " and ".join(
            f"{k}={self.fixed}" if k == "fixed_features" else k for k in self.keywords
        )

    def holds(self, points: Array) -> Array:
        """Say which of `n x d` points are feasible, but for rounding."""
        box = self.box
        (low, high) = self.ends
        # Lists are often made in float32, or by sums that miss a round number.
        slack = 1e-6 * box.sides * (low == high)
        inside = (box.rounded(low) - slack <= points) & (points <= box.rounded(high) + slack)
        (A, b) = self._inequalities
        (E, e) = self._equalities
        is_equal = np.abs(points @ E.T - e) <= 1e-6 * (np.abs(E) @ box.sides)
        return inside.all(axis=1) & (points @ A.T >= b - 1e-12).all(axis=1) & is_equal.all(axis=1)

    def admitted(self, points: Array) -> Array:
        """Keep those of `n x d` points that may be tried, as the dtype holds them."""
        points = self.box.rounded(points)
        return points[self.holds(points) & self.box.is_on_levels(points)]

    def domain(self, targets: Mapping[int, float]) -> Domain:
        """Return the positions to search, with open fidelities at `targets`."""
        box = self.box
        fixed = {**targets, **self.fixed}
        (E, e) = self._equalities
        domain = box.domain(fixed)
        (low, high) = (self.ends - box.low) / box.sides
        is_category = box.options > 0
        low = np.where(is_category, -np.inf, low)
        high = np.where(is_category, np.inf, high)
        free = ~is_category & (low < high) & ~np.isin(np.arange(box.dim), list(fixed))
        inverse = np.linalg.pinv(E * box.sides * free) if len(e) else E.T

        def snap(positions: Array) -> Array:
            for _ in range(_PROJECTIONS if len(e) else 0):
                positions = positions.clip(low, high)
                positions = positions + (e - box.points(positions, fixed) @ E.T) @ inverse.T
            return domain.snap(positions.clip(low, high))

        return replace(domain, free=free, snap=snap, allows=lambda at: self.holds(box.points(at)))


def _require_level(box: Box, column: int, value: float) -> None:
    point = box.on_levels(box.low[None])
    point[0, column] = value
    if not box.is_on_levels(point)[0]:
        raise ValueError(
            f"fixed_features sets column {column} to {value:g}, which is none of its values in "
            f"discrete_dims, {box.levels[column].tolist()!s:.100}. Use one of them, or add it."
        )


def _linear(constraints: Sequence[Any], name: str, dim: int) -> tuple[Array, Array]:
    """Return the `c x d` coefficients and the `c` right-hand sides of BoTorch's triples."""
    rows = np.zeros((len(constraints), dim))
    sides = []
    for row, constraint in zip(rows, constraints, strict=True):
        if not isinstance(constraint, tuple | list) or len(constraint) != 3:
            raise ValueError(f"{name} must list tuples (indices, coefficients, rhs).")
        indices, coefficients = (as_array(it, name) for it in constraint[:2])
        if (
            indices.ndim != 1
            or indices.shape != coefficients.shape
            or (abs(indices + 0.5) > dim).any()
        ):
            raise ValueError(
                f"{name} needs a coefficient for each index, and indices below {dim}. A constraint "
                "between the points of a batch is not supported."
            )
        np.add.at(row, indices.astype(int), coefficients)
        sides.append(as_number(constraint[2], name))
    return rows, np.array(sides)

"""A safe set made of balls: what a continuous search carries from step to step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_safeslope.checks import (
    Array,
    ArrayLike,
    as_bounds,
    as_count,
    as_flag,
    as_number,
    as_points,
    as_values,
    device_of,
)
from botorch_safeslope.errors import TooLargeError

MAX_DIM = 20
# A share of the box. It lets a point on a sphere count as inside, whatever its rounding.
ROUNDING = 1e-9
_VERSION = 1
_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Balls:
    """The geometry of a `SafeRegion` in NumPy, for the package."""

    bounds: Array
    seeds: Array
    centers: Array
    radii: Array

    @property
    def sides(self) -> Array:
        """The `d` side lengths of the box."""
        return self.bounds[1] - self.bounds[0]

    def unit(self, points: Array) -> Array:
        """Scale points to the unit cube."""
        return (points - self.bounds[0]) / self.sides

    def moved(self, points: Array, shifts: Array) -> Array:
        """Shift `n x d` points by `n x k x d` shares of the box, stopping at its faces."""
        return (points[:, None] + shifts * self.sides).clip(*self.bounds)

    def depth(self, points: Array) -> Array:
        """How far each point lies inside the ball that holds it best; negative outside all."""
        unit = self.unit(points)
        centers = self.unit(self.centers)
        depth = np.empty(len(points))
        for start in range(0, len(points), _BLOCK):
            part = slice(start, start + _BLOCK)
            depth[part] = (self.radii - cdist(unit[part], centers)).max(axis=1)
        return np.where((np.abs(unit - 0.5) <= 0.5 + ROUNDING).all(axis=1), depth, -np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class SafeRegion:
    """An immutable union of balls in a box. Start with `SafeRegion.initial`.

    Distances are measured with each side of the box scaled to 1, so units do not matter.

    Attributes:
        threshold: Safe means `f <= threshold`, or `f >= threshold` with `maximize`.
        maximize: Whether high values are both the good and the safe ones.
        step: The number of steps taken so far.
    """

    threshold: float
    maximize: bool
    step: int
    balls: Balls

    @classmethod
    def initial(
        cls, bounds: ArrayLike, seeds: ArrayLike, threshold: float, *, maximize: bool = False
    ) -> SafeRegion:
        """Start from `n x d` `seeds`, known to be safe, within `2 x d` `bounds`; `d <= 20`."""
        box = as_bounds(bounds)
        if box.shape[1] > MAX_DIM:
            raise TooLargeError(f"bounds has {box.shape[1]} axes; the limit is {MAX_DIM}.")
        points = _within(box, seeds, "seeds")
        limit = as_number(threshold, "threshold")
        maximize = as_flag(maximize, "maximize")
        return cls(limit, maximize, 0, Balls(box, points, points, np.zeros(len(points))))

    @property
    def bounds(self) -> Tensor:
        """`2 x d`: the box's lower ends, then its upper ends."""
        return torch.tensor(self.balls.bounds)

    @property
    def centers(self) -> Tensor:
        """The `n x d` centres of the balls."""
        return torch.tensor(self.balls.centers)

    @property
    def radii(self) -> Tensor:
        """Their `n` radii, as shares of the box's sides."""
        return torch.tensor(self.balls.radii)

    def contains(self, X: ArrayLike) -> Tensor:
        """Say which of `n x d` points lie in a ball. Only `ContinuousSafeSlope` certifies one."""
        depth = self.balls.depth(as_points(X, "X", len(self.balls.sides)))
        return torch.as_tensor(depth >= -ROUNDING, device=device_of(X))

    def state_dict(self) -> dict[str, Any]:
        """Return tensors and plain values, which `torch.load(weights_only=True)` reads."""
        names = ("threshold", "maximize", "step", "bounds", "centers", "radii")
        entries = {name: getattr(self, name) for name in names}
        return {"version": _VERSION, "seeds": torch.tensor(self.balls.seeds), **entries}

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Any]) -> SafeRegion:
        """Rebuild the region that `state_dict()` described."""
        if not isinstance(state_dict, Mapping) or state_dict.get("version") != _VERSION:
            raise ValueError(f"state_dict must come from a SafeRegion of version {_VERSION}.")
        try:
            arguments = (state_dict[name] for name in ("bounds", "seeds", "threshold"))
            start = cls.initial(*arguments, maximize=state_dict["maximize"])
            centers = _within(start.balls.bounds, state_dict["centers"], "centers")
            radii = as_values(state_dict["radii"], "radii", len(centers))
            step = as_count(state_dict["step"], "step", least=0)
        except KeyError as error:
            raise ValueError(f"state_dict lacks the entry {error}.") from error
        if (radii < 0).any():
            raise ValueError("state_dict holds negative radii.")
        return replace(start, step=step, balls=replace(start.balls, centers=centers, radii=radii))

    def __repr__(self) -> str:
        return (
            f"SafeRegion(step={self.step}, balls={len(self.balls.radii):,}, "
            f"threshold={self.threshold}, maximize={self.maximize})"
        )


def _within(box: Array, value: ArrayLike, name: str) -> Array:
    points = as_points(value, name, box.shape[1])
    if not len(points):
        raise ValueError(f"{name} is empty; give at least one point that is known to be safe.")
    outside = ((points < box[0]) | (points > box[1])).any(axis=1)
    if outside.any():
        raise ValueError(
            f"{name} holds {points[outside][0].tolist()}, which is outside bounds {box.tolist()}."
        )
    return points

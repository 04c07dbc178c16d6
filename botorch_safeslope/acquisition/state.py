"""What a safe search carries from one step to the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import (
    Array,
    ArrayLike,
    as_array,
    as_count,
    as_flag,
    as_number,
    device_of,
)
from botorch_safeslope.space.grid import Grid, Lattice, checked_grid, find_keys
from botorch_safeslope.space.labels import in_order
from botorch_safeslope.space.seeded import with_seeds

STATE_VERSION = 1


class NestedBounds(NamedTuple):
    """Running bounds of `g` guarded quantities at the `n` safe points; low values are safe."""

    lower: Array  # g x n
    upper: Array  # g x n
    rise: Array  # g x n x 2d, towards each neighbour
    sides: Array  # g x 2: the sign and the limit that each was certified against
    widening: float


@dataclass(frozen=True, eq=False, repr=False)
class SafeState:
    """An immutable safe set. Start with `SafeState.initial`; acquisitions return the next one.

    Attributes:
        grid: The search space.
        threshold: The bound `h`, in the units of the model's output. Safe means `f <= h`,
            or `f >= h` with `maximize`. `None` leaves safety to the constraints alone.
        maximize: Whether high values are both the good and the safe ones.
        step: The number of steps taken so far.
    """

    grid: Grid
    threshold: float | None
    maximize: bool
    step: int
    # The rest is for the package: the grid with its seeds, sorted keys of it, and running bounds.
    lattice: Lattice
    seed_keys: Array
    safe_keys: Array
    nested: NestedBounds | None = None
    # The steps since the safe set last grew; `None` once a stall has been reported.
    idle: int | None = 0

    @classmethod
    def initial(
        cls, grid: Grid, seeds: ArrayLike, threshold: float | None, *, maximize: bool = False
    ) -> SafeState:
        """Start from `seeds`: `n x d` points in the grid's box that are known to be safe.

        A seed that lies between grid points stays as it is, and the corners of its cell must be
        certified like any other point.
        """
        seeds = [] if seeds is None else seeds
        lattice = with_seeds(checked_grid(grid).lattice, seeds)
        keys = np.unique(lattice.keys(lattice.locate(seeds, "seeds")))
        if not len(keys):
            raise ValueError("seeds is empty; give at least one point that is known to be safe.")
        bound = None if threshold is None else as_number(threshold, "threshold")
        return cls(grid, bound, as_flag(maximize, "maximize"), 0, lattice, keys, keys)

    @property
    def seeds(self) -> Tensor:
        """The `n x d` seeds, in the grid's order; those off the grid come last."""
        return torch.from_numpy(self.lattice.points(self.seed_keys))

    @property
    def safe_points(self) -> Tensor:
        """The `n x d` certified points, in the grid's order."""
        return torch.from_numpy(self.lattice.points(self.safe_keys))

    def is_safe(self, X: ArrayLike) -> Tensor:
        """Return a bool for each of the `... x d` points. Off the grid, only a seed is safe."""
        points = as_array(in_order(X, self.grid.names, "X"), "X")
        if points.shape[-1:] != (self.grid.dim,):
            raise ValueError(f"X must have shape ... x {self.grid.dim}, got {points.shape}.")
        indices, on_grid = self.lattice.match(points.reshape(-1, self.grid.dim))
        _, inside = find_keys(self.safe_keys, self.lattice.keys(indices))
        return torch.as_tensor(on_grid & inside, device=device_of(X)).reshape(points.shape[:-1])

    def state_dict(self) -> dict[str, Any]:
        """Return tensors and plain values, which `torch.load(weights_only=True)` reads."""
        nested = None
        if self.nested is not None:
            nested = {
                name: torch.tensor(value, dtype=torch.float64)
                for name, value in self.nested._asdict().items()
            }
        return {
            "version": STATE_VERSION,
            "axes": list(self.grid.axes),
            "names": list(self.grid.names),
            "threshold": self.threshold,
            "maximize": self.maximize,
            "step": self.step,
            "seeds": self.seeds,
            "safe_points": self.safe_points,
            "nested": nested,
        }

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Any]) -> SafeState:
        """Rebuild the state that `state_dict()` described, grid included."""
        if not isinstance(state_dict, Mapping):
            raise TypeError(f"state_dict must be a mapping, got {type(state_dict).__name__}.")
        try:
            if state_dict["version"] != STATE_VERSION:
                raise ValueError(
                    f"state_dict has version {state_dict['version']!r}, and this release reads "
                    f"version {STATE_VERSION}. Upgrade botorch_safeslope."
                )
            grid = Grid(state_dict["axes"], names=state_dict["names"])
            start = cls.initial(
                grid, state_dict["seeds"], state_dict["threshold"], maximize=state_dict["maximize"]
            )
            step = as_count(state_dict["step"], "step", least=0)
            keys = start.lattice.keys(
                start.lattice.locate(state_dict["safe_points"], "safe_points")
            )
            if not len(keys) or not np.array_equal(keys, np.unique(keys)):
                raise ValueError("state_dict's safe_points are empty, repeated or out of order.")
            nested = _read_nested(state_dict["nested"], len(keys), grid.dim)
        except KeyError as error:
            raise ValueError(f"state_dict lacks the entry {error}.") from error
        return replace(start, step=step, safe_keys=keys, nested=nested)

    def __repr__(self) -> str:
        return (
            f"SafeState(step={self.step}, safe={len(self.safe_keys):,} of {self.grid.size:,}, "
            f"threshold={self.threshold}, maximize={self.maximize})"
        )


def checked_state(state: object) -> SafeState:
    """Return `state` if it is one."""
    if not isinstance(state, SafeState):
        raise TypeError(
            f"state must be a SafeState, got {type(state).__name__}. Start with SafeState.initial."
        )
    return state


def _read_nested(entry: Mapping[str, Any] | None, count: int, dim: int) -> NestedBounds | None:
    if entry is None:
        return None
    if not isinstance(entry, Mapping):
        raise TypeError(f"state_dict's nested must be a mapping or None, got {entry!r:.80}.")
    lower, upper, rise, sides = (
        as_array(entry[key], key, finite=False) for key in ("lower", "upper", "rise", "sides")
    )
    fits = (
        lower.shape[1:] == (count,)
        and upper.shape == lower.shape
        and rise.shape == (*lower.shape, 2 * dim)
        and sides.shape == (len(lower), 2)
    )
    if not fits or np.isnan(rise).any():
        raise ValueError("state_dict's nested bounds do not fit its safe_points.")
    if not (lower <= upper).all():
        raise ValueError("state_dict's nested bounds hold NaN or an empty interval.")
    return NestedBounds(lower, upper, rise, sides, as_number(entry["widening"], "widening"))

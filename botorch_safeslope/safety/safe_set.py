"""The safe set while one step builds it: what is kept, what may join, and the next state."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike
from botorch_safeslope.errors import NoSafePointError, warn
from botorch_safeslope.safety.confidence import ConfidenceBounds, RunningBounds
from botorch_safeslope.safety.state import NestedBounds, SafeState
from botorch_safeslope.space.lattice import find_keys

_MOST_POINTS_NAMED = 5


class SafeSet:
    """Starts as the points kept from `state`; a rule of `rules` then adds to it.

    Args:
        state: The state after the last step.
        bounds: The objective's, then one for each side of each constraint.
        allowed: Points that it refuses never join.
        widening: The factor that the multipliers carry.

    Attributes:
        keys: The sorted keys of the safe points.
    """

    def __init__(
        self,
        state: SafeState,
        bounds: Sequence[ConfidenceBounds],
        allowed: Callable[[Tensor], ArrayLike] | None,
        widening: float,
    ) -> None:
        self.objective = bounds[0]
        self.guards = [quantity for quantity in bounds if math.isfinite(quantity.limit)]
        self.lattice, self.seeds = state.grid.lattice, state.seed_keys
        self._state = state
        if allowed is not None and not callable(allowed):
            raise TypeError(f"allowed must be a function of the points, got {allowed!r:.80}.")
        self._allowed = allowed
        self._widening = widening
        self._running = [quantity for quantity in bounds if isinstance(quantity, RunningBounds)]
        self.keys = self._barred = state.safe_keys[:0]
        self._keep()

    @property
    def nested(self) -> bool:
        """Whether the bounds run on from step to step."""
        return bool(self._running)

    def add(self, keys: Array) -> None:
        """Add open points that a rule has certified, by their sorted and distinct keys."""
        self.keys = np.insert(self.keys, self.keys.searchsorted(keys), keys)

    def is_open(self, keys: Array) -> Array:
        """Say which of the points are outside the set and may join it."""
        is_open = ~(find_keys(self.keys, keys)[1] | find_keys(self._barred, keys)[1])
        if self._allowed is not None and is_open.any():
            points = torch.from_numpy(self.lattice.points(keys[is_open]))
            verdicts = np.asarray(self._allowed(points))
            if verdicts.dtype != bool or verdicts.shape != (len(points),):
                raise ValueError(
                    f"allowed must return {len(points)} bools, "
                    f"got {verdicts.dtype} of shape {verdicts.shape}."
                )
            is_open[is_open] = verdicts
        return is_open

    def passes(self, keys: Array, *, hopeful: bool = False) -> Array:
        """Say where `u <= h` for every guard, or `l <= h` with `hopeful`."""
        verdicts = [
            guard.interval(keys)[0 if hopeful else 1] <= guard.limit for guard in self.guards
        ]
        return np.logical_and.reduce(verdicts)

    def next_state(self) -> SafeState:
        """Return the state after this step."""
        nested = None
        if self._running:
            exported = zip(*(part.export(self.keys) for part in self._running), strict=True)
            lower, upper, rise = map(np.stack, exported)
            nested = NestedBounds(lower, upper, rise, self._sides(), self._widening)
        return replace(self._state, step=self._state.step + 1, safe_keys=self.keys, nested=nested)

    def _keep(self) -> None:
        previous = self._state.safe_keys
        candidates = previous[self.is_open(previous)]
        seeds = self.seeds[self.is_open(self.seeds)]
        trusted = self._carry_bounds(seeds)
        restarted = self._restart_empty(candidates) if self.nested else seeds[:0]

        kept = self.passes(candidates)
        if trusted:
            kept |= ~np.isin(candidates, restarted)
        plausible = self.passes(seeds, hopeful=True)
        self.keys = np.union1d(candidates[kept], seeds[plausible])
        # What has just failed its own test must not come back through a neighbour.
        self._barred = np.union1d(restarted, seeds[~plausible])

        if not len(self.keys):
            cause = "the data rule out" if len(seeds) else "`allowed` excludes"
            raise NoSafePointError(
                f"No point is safe: {cause} the seeds {self._name(self.seeds)}, and no "
                "other point is certified. Check the threshold and its sign, or give other seeds."
            )
        if not plausible.all():
            names = self._name(seeds[~plausible])
            warn(f"The data show the seeds {names} unsafe; they are left out.")

    def _carry_bounds(self, seeds: Array) -> bool:
        """Load the running bounds, and say whether last step's certificates still stand."""
        last = self._state.nested
        if not self.nested or (last is not None and last.widening < self._widening):
            last = None  # Intersecting would discard the wider bounds.
        if last is not None and not np.array_equal(last.sides, self._sides()):
            raise ValueError(
                "constraints changed during a nested search. Start again from SafeState.initial."
            )
        for i, quantity in enumerate(self._running):
            bounds = None if last is None else (last.lower[i], last.upper[i], last.rise[i])
            quantity.start(self._state.safe_keys, bounds, seeds)
        return last is not None

    def _sides(self) -> Array:
        return np.array([(quantity.sign, quantity.limit) for quantity in self._running])

    def _restart_empty(self, keys: Array) -> Array:
        empty = keys[np.logical_or.reduce([part.restart_empty(keys) for part in self._running])]
        if len(empty):
            warn(
                f"The intervals at {self._name(empty)} no longer overlap the earlier ones, so the "
                "prior is wrong. These points are tested afresh; consider a wider prior."
            )
        return empty

    def _name(self, keys: Array) -> str:
        shown = self.lattice.indices(keys[:_MOST_POINTS_NAMED])
        more = f" and {len(keys) - len(shown)} more" if len(keys) > len(shown) else ""
        return ", ".join(map(self.lattice.describe, shown)) + more

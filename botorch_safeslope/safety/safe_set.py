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
from botorch_safeslope.safety.state import NestedBounds, SafeState, find_keys
from botorch_safeslope.safety.table import with_rows

_OPEN, _INSIDE, _BARRED = 0, 1, 2
_MOST_POINTS_NAMED = 5


class SafeSet:
    """Starts as the points kept from `state`; a rule of `rules` then adds to it.

    Args:
        state: The state after the last step.
        bounds: The objective's, then one for each side of each constraint.
        allowed: Points that it refuses never join.
        widening: The factor that the multipliers carry.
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
        self.table = self.objective.moments.table
        self.seeds = self.table.slots(state.seed_keys)
        self._state = state
        if allowed is not None and not callable(allowed):
            raise TypeError(f"allowed must be a function of the points, got {allowed!r:.80}.")
        self._allowed = allowed
        self._widening = widening
        self._running = [quantity for quantity in bounds if isinstance(quantity, RunningBounds)]
        self._marks = np.empty(0, dtype=np.int8)
        self._keep()

    @property
    def nested(self) -> bool:
        """Whether the bounds run on from step to step."""
        return bool(self._running)

    def members(self) -> Array:
        """Return the slots of the safe points."""
        return np.flatnonzero(self._marks == _INSIDE)

    def add(self, slots: Array) -> None:
        """Add points that a rule has certified."""
        self._marks[slots] = _INSIDE

    def forget(self, slots: Array) -> None:
        """Take points out to save work. They may be certified again."""
        self._marks[slots] = _OPEN

    def is_open(self, slots: Array) -> Array:
        """Say which of the points are outside the set and may join it."""
        self._marks = with_rows(self._marks, self.table.size, _OPEN)
        is_open = self._marks[slots] == _OPEN
        if self._allowed is not None and is_open.any():
            points = torch.from_numpy(self.table.points(slots[is_open]))
            verdicts = np.asarray(self._allowed(points))
            if verdicts.dtype != bool or verdicts.shape != (len(points),):
                raise ValueError(
                    f"allowed must return {len(points)} bools, "
                    f"got {verdicts.dtype} of shape {verdicts.shape}."
                )
            is_open[is_open] = verdicts
        return is_open

    def passes(self, slots: Array, *, hopeful: bool = False) -> Array:
        """Say where `u <= h` for every guard, or `l <= h` with `hopeful`."""
        verdicts = [
            guard.interval(slots)[0 if hopeful else 1] <= guard.limit for guard in self.guards
        ]
        return np.logical_and.reduce(verdicts)

    def next_state(self) -> tuple[SafeState, Array]:
        """Return the state after this step, and the slots of its safe points in its order."""
        keys = np.sort(self.table.keys[self.members()])
        slots = self.table.slots(keys)
        nested = None
        if self._running:
            exported = zip(*(part.export(slots) for part in self._running), strict=True)
            lower, upper, rise = map(np.stack, exported)
            nested = NestedBounds(lower, upper, rise, self._sides(), self._widening)
        state = replace(self._state, step=self._state.step + 1, safe_keys=keys, nested=nested)
        return state, slots

    def _keep(self) -> None:
        previous = self.table.slots(self._state.safe_keys)
        candidates = previous[self.is_open(previous)]
        seeds = self.seeds[self.is_open(self.seeds)]
        trusted = self._carry_bounds(previous, seeds)
        restarted = self._restart_empty(np.union1d(candidates, seeds)) if self.nested else seeds[:0]

        kept = self.passes(candidates)
        if trusted:
            kept |= ~np.isin(candidates, restarted)
        self.add(candidates[kept])
        plausible = self.passes(seeds, hopeful=True)
        self.add(seeds[plausible])
        # What has just failed its own test must not come back through a neighbour.
        self._marks[restarted[self._marks[restarted] != _INSIDE]] = _BARRED
        self._marks[seeds[~plausible]] = _BARRED

        if not kept.any() and not plausible.any():
            cause = "the data rule out" if len(seeds) else "`allowed` excludes"
            raise NoSafePointError(
                f"No point is safe: {cause} the seeds {self._name(self.seeds)}, and no "
                "other point is certified. Check the threshold and its sign, or give other seeds."
            )
        if not plausible.all():
            names = self._name(seeds[~plausible])
            warn(f"The data show the seeds {names} unsafe; they are left out.")

    def _carry_bounds(self, previous: Array, seeds: Array) -> bool:
        """Load the running bounds, and say whether last step's certificates still stand."""
        last = self._state.nested
        if not self.nested or (last is not None and last.widening < self._widening):
            last = None  # Intersecting would discard the wider bounds.
        if last is not None and not np.array_equal(last.sides, self._sides()):
            raise ValueError(
                "constraints changed during a nested search. Start again from SafeState.initial."
            )
        # A seed that is out already would empty its interval, and reset the slopes, at each step.
        seeds = seeds[find_keys(self._state.safe_keys, self.table.keys[seeds])[1]]
        for i, quantity in enumerate(self._running):
            quantity.start()
            if last is not None:
                quantity.remember(previous, last.lower[i], last.upper[i], last.rise[i])
            quantity.assume_safe(seeds)
        return last is not None

    def _sides(self) -> Array:
        return np.array([(quantity.sign, quantity.limit) for quantity in self._running])

    def _restart_empty(self, slots: Array) -> Array:
        empty = slots[np.logical_or.reduce([part.restart_empty(slots) for part in self._running])]
        if len(empty):
            warn(
                f"The intervals at {self._name(empty)} no longer overlap the earlier ones, so the "
                "prior is wrong. These points are tested afresh; consider a wider prior."
            )
        return empty

    def _name(self, slots: Array) -> str:
        shown = self.table.indices[slots[:_MOST_POINTS_NAMED]]
        more = f" and {len(slots) - len(shown)} more" if len(slots) > len(shown) else ""
        return ", ".join(map(self.table.grid.lattice.describe, shown)) + more

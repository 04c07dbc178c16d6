"""The paper's safe set during one step: its bounds, what is kept, and what may join.

Notation, for the quantity `sign * f`, whose low values are the safe ones:

    h       its limit
    l, u    its bounds at a point: mean - sqrt(beta_f) sd, and mean + sqrt(beta_f) sd
    rise    the bound on its increase from a point to a neighbour: change + sqrt(beta_m) sd
    key     the number of a grid point. Sets of points are sorted arrays of keys.
    move    the number of one of a point's `2d` neighbours
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.acquisition.moments import Moments
from botorch_safeslope.acquisition.state import NestedBounds, SafeState
from botorch_safeslope.checks import Array, ArrayLike, as_positive, as_probability, without_tensors
from botorch_safeslope.errors import NoSafePointError, warn
from botorch_safeslope.space.grid import find_keys, sorted_distinct

_MOST_POINTS_NAMED = 5
# Steps without growth before a warning. With an expander, less noise may still open the way.
_PATIENCE = 3
_PATIENCE_WITH_EXPANDER = 8


def beta_schedule(step: int, events: int, delta: float) -> float:
    """Return `2 log(events * pi_t / delta)` with `pi_t = step^2 pi^2 / 6`.

    Bounds of `sqrt(beta)` standard deviations then hold for all `events` Gaussian
    quantities at all steps together, with probability at least `1 - delta`.
    """
    return 2 * (math.log(events) + math.log(step**2 * math.pi**2 / 6 / delta))


def step_betas(
    step: int,
    values: int,
    dim: int,
    beta: float | Callable[[int], float] | None,
    delta_f: float,
    delta_m: float,
) -> tuple[float, float]:
    """Return `beta_f` for `values` bounds and `beta_m` for their slopes, or the user's `beta`."""
    delta_f = as_probability(delta_f, "delta_f")
    delta_m = as_probability(delta_m, "delta_m")
    if beta is None:
        return beta_schedule(step, values, delta_f), beta_schedule(step, values * dim, delta_m)
    given = as_positive(beta(step) if callable(beta) else beta, "beta")
    return given, given


@dataclass
class ConfidenceBounds:
    """Bounds on `sign * f`, so that low values are always the good and the safe ones.

    Attributes:
        limit: Safe means `sign * f <= limit`. It is inf for a cost without a threshold.
        value_multiplier: Standard deviations in a bound on a value: `sqrt(beta_f)`.
        slope_multiplier: Standard deviations in a bound on a rise: `sqrt(beta_m)`.
    """

    moments: Moments
    sign: float
    limit: float
    value_multiplier: float
    slope_multiplier: float
    signed: bool

    def interval(self, keys: Array) -> tuple[Array, Array]:
        """Return `l` and `u`."""
        mean, sd = self.moments.at(keys)
        centre = self.sign * mean
        margin = self.value_multiplier * sd
        return centre - margin, centre + margin

    def rise(self, sources: Array, moves: Array, targets: Array) -> Array:
        """Bound the increase from each source to its neighbour number `moves`, the target."""
        change, sd = self.moments.across(sources, targets)
        increase = self.sign * change if self.signed else np.abs(change)
        return increase + self.slope_multiplier * sd


class RunningBounds(ConfidenceBounds):
    """Bounds that are intersected with those of earlier steps: the nested form."""

    def start(self, keys: Array, last: tuple[Array, Array, Array] | None, seeds: Array) -> None:
        """Take over what `export` gave for the last safe set. Seeds start at `(-inf, h]`."""
        if last is None:
            endless = np.full(len(keys), np.inf)
            endless_rises = np.full((len(keys), 2 * self.moments.lattice.dim), np.inf)
            last = -endless, endless, endless_rises
        self._keys = keys
        self._lower, self._upper, self._rise = (part.copy() for part in last)
        is_seed = np.isin(keys, seeds)
        self._upper[is_seed] = np.minimum(self._upper[is_seed], self.limit)
        self._tested: list[tuple[Array, Array, Array]] = []

    def restart_empty(self, keys: Array) -> Array:
        """Restart the intervals that have become empty, and say which they were."""
        lower, upper = self.interval(keys)
        empty = lower > upper
        if empty.any():
            rows = self._keys.searchsorted(keys[empty])
            self._lower[rows] = -np.inf
            self._upper[rows] = np.inf
            # The old slopes came from the same wrong prior, and would certify the point again.
            self._rise[:] = np.inf
        return empty

    def export(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return `l`, `u` and the `n x 2d` rises on the new safe set."""
        rows, found = find_keys(self._keys, keys)
        rises = np.where(found[:, None], self._rise[rows], np.inf)
        for sources, moves, rise in self._tested:
            rises[keys.searchsorted(sources), moves] = rise
        return *self.interval(keys), rises

    def interval(self, keys: Array) -> tuple[Array, Array]:
        lower, upper = super().interval(keys)
        rows, found = find_keys(self._keys, keys)
        lower = np.maximum(lower, np.where(found, self._lower[rows], -np.inf))
        upper = np.minimum(upper, np.where(found, self._upper[rows], np.inf))
        return lower, upper

    def rise(self, sources: Array, moves: Array, targets: Array) -> Array:
        rows, found = find_keys(self._keys, sources)
        earlier = np.where(found, self._rise[rows, moves], np.inf)
        rise = np.minimum(super().rise(sources, moves, targets), earlier)
        self._tested.append((sources, moves, rise))
        return rise


class Rim(NamedTuple):
    """Moves from safe points (`sources`) to uncertified ones (`targets`).

    `hopeful` marks those that pass the rule with `l` for `u`: their sources are the expanders.
    """

    sources: Array
    targets: Array
    hopeful: Array


class SafeSet:
    """Starts as the points kept from `state`; an acquisition's rule then adds to it.

    Args:
        state: The state after the last step.
        bounds: The objective's, then one for each side of each constraint.
        certifiers: For each of those, the bounds that must certify it: itself, those of the
            package's own model, or both.
        allowed: Points that it refuses never join.
        device: Where `allowed` gets its points.
        widening: The factor that the multipliers carry.

    Attributes:
        keys: The sorted keys of the safe points.
        certifiers: Those of the limits that are finite.
        limited: The same, in one list.
        nested: Whether the bounds run on from step to step.
    """

    def __init__(
        self,
        state: SafeState,
        bounds: Sequence[ConfidenceBounds],
        certifiers: Sequence[Sequence[ConfidenceBounds]],
        allowed: Callable[[Tensor], ArrayLike] | None,
        widening: float,
        device: torch.device,
    ) -> None:
        self.objective = bounds[0]
        pairs = zip(bounds, certifiers, strict=True)
        self.certifiers = [group for quantity, group in pairs if math.isfinite(quantity.limit)]
        self.limited = [bounds for group in self.certifiers for bounds in group]
        self.lattice = state.lattice
        self.seeds = state.seed_keys
        if allowed is not None and not callable(allowed):
            raise TypeError(f"allowed must be a function of the points, got {allowed!r:.80}.")
        self._state = state
        self._allowed = allowed
        self._device = device
        self._widening = widening
        self._running = [quantity for quantity in bounds if isinstance(quantity, RunningBounds)]
        self.nested = bool(self._running)
        self.keys = state.safe_keys[:0]
        self._barred = state.safe_keys[:0]
        self._keep()

    def add(self, keys: Array) -> None:
        """Add open points that a rule has certified, by their sorted and distinct keys."""
        self.keys = np.insert(self.keys, self.keys.searchsorted(keys), keys)

    def is_open(self, keys: Array) -> Array:
        """Say which of the points are outside the set and may join it."""
        _, is_safe = find_keys(self.keys, keys)
        _, is_barred = find_keys(self._barred, keys)
        is_open = ~is_safe & ~is_barred
        is_open[is_open] = self._is_allowed(keys[is_open])
        for bounds in self.limited:
            is_open[is_open] = ~bounds.moments.rules_out(keys[is_open])
        return is_open

    def within_reach(self, keys: Array) -> Array:
        """Return those of the keys that are near enough to the readings for all limited bounds."""
        for bounds in self.limited:
            keys = keys[bounds.moments.reaches(keys)]
        return keys

    def passes(self, keys: Array, *, hopeful: bool = False) -> Array:
        """Say where `u <= h` for all limited bounds, or `l <= h` with `hopeful`."""
        passes = np.ones(len(keys), dtype=bool)
        for bounds in self.limited:
            lower, upper = bounds.interval(keys)
            passes &= (lower if hopeful else upper) <= bounds.limit
        return passes

    def moves_out(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return the sources, the moves' numbers and the targets of all steps to open points."""
        lattice = self.lattice
        targets = lattice.neighbours(keys).ravel()
        found = np.flatnonzero(self.is_open(targets))
        rows, moves = np.divmod(found, 2 * lattice.dim)
        return keys[rows], moves, targets[found]

    def next_state(self, rim: Rim, step: int) -> SafeState:
        """Return the state after this step, and warn once if the search stands still."""
        last = self._state
        nested = None
        if self._running:
            exported = zip(*(part.export(self.keys) for part in self._running), strict=True)
            lower, upper, rise = map(np.stack, exported)
            nested = NestedBounds(lower, upper, rise, self._sides(), self._widening)
        idle = last.idle
        if idle is not None:
            _, was_safe = find_keys(last.safe_keys, self.keys)
            idle = idle + 1 if was_safe.all() else 0
            stall = self._stall(rim, idle) if idle >= _PATIENCE else None
            if stall:
                warn(stall)
                idle = None
        return replace(last, step=step, safe_keys=self.keys, nested=nested, idle=idle)

    def _stall(self, rim: Rim, idle: int) -> str:
        """Say why a set that has not grown is stuck, or nothing if it is not.

        It is stuck if it holds only seeds, or if its best point has a blocked neighbour that is
        predicted to be both better and safe.
        """
        sources, targets, hopeful = rim
        change, _ = self.objective.moments.across(sources, targets)
        change = self.objective.sign * change
        looks_safe = np.ones(len(sources), dtype=bool)
        passes_signed = np.ones(len(sources), dtype=bool)
        passes_unsigned = np.ones(len(sources), dtype=bool)
        for bounds in self.limited:
            rise, sd = bounds.moments.across(sources, targets)
            _, upper = bounds.interval(sources)
            room = bounds.limit - upper - bounds.slope_multiplier * sd
            passes_signed &= bounds.sign * rise <= room
            passes_unsigned &= np.abs(rise) <= room
            mean, _ = bounds.moments.at(targets)
            looks_safe &= bounds.sign * mean <= bounds.limit
        if np.isin(self.keys, self.seeds).all():
            wanted = np.ones(len(sources), dtype=bool)
        else:
            _, upper = self.objective.interval(self.keys)
            best = self.keys[upper.argmin()]
            wanted = (sources == best) & (change < 0) & looks_safe
        if not wanted.any() or (hopeful[wanted].any() and idle < _PATIENCE_WITH_EXPANDER):
            return ""
        if not self.objective.signed and (wanted & passes_signed & ~passes_unsigned).any():
            cause = (
                "The way on is steeply downhill, and signed=False counts a fall as it would a "
                "rise. Leave that option out."
            )
        elif not looks_safe.any():
            cause = (
                "The model predicts that every neighbour is unsafe. Check the threshold, or give a "
                "finer grid or a seed with more margin."
            )
        else:
            cause = (
                "Over one grid step, the uncertainty is more than the margin to the threshold. "
                "Give a finer grid, a seed with more margin, or a better-informed prior: "
                "AR1GP.from_simulator makes one from a simulator, and an ensemble of plausible "
                "plants narrows it."
            )
        steepest = np.argmin(change[wanted], keepdims=True)
        start = self._name(sources[wanted][steepest])
        return (
            f"The search stands still at {start}: no neighbour has been certified in {idle} "
            f"steps. {cause}"
        )

    def _keep(self) -> None:
        previous = self._state.safe_keys
        candidates = previous[self.is_open(previous)]
        seeds = self.seeds[self._is_allowed(self.seeds)]
        trusted = self._carry_bounds(seeds)
        restarted = self._restart_empty(candidates) if self.nested else seeds[:0]

        stands = trusted & ~np.isin(candidates, restarted)
        kept = np.ones(len(candidates), dtype=bool)
        for bounds in self.limited:
            passes = bounds.interval(candidates)[1] <= bounds.limit
            kept &= (passes | stands) if isinstance(bounds, RunningBounds) else passes
        plausible = self.passes(seeds, hopeful=True) & ~self._has_failed(seeds)
        certified = self.within_reach(candidates[kept])
        self.keys = sorted_distinct(np.append(certified, seeds[plausible]))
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

    def _is_allowed(self, keys: Array) -> Array:
        if self._allowed is None or not len(keys):
            return np.ones(len(keys), dtype=bool)
        points = torch.as_tensor(self.lattice.points(keys), device=self._device)
        verdicts = np.asarray(without_tensors(self._allowed(points)))
        if verdicts.dtype != bool or verdicts.shape != (len(keys),):
            raise ValueError(
                f"allowed must return {len(keys)} bools, "
                f"got {verdicts.dtype} of shape {verdicts.shape}."
            )
        return verdicts

    def _has_failed(self, seeds: Array) -> Array:
        """The user's word for a seed holds until its own reading is clearly past a limit."""
        return np.any([bounds.moments.has_failed(seeds) for bounds in self.limited], axis=0)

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
        is_empty = [quantity.restart_empty(keys) for quantity in self._running]
        empty = keys[np.any(is_empty, axis=0)]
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

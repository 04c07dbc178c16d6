"""A grid's simulators and members, which take `n x d` tensors and run once for each point."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_values
from botorch_safeslope.errors import SimulatorError, TooLargeError
from botorch_safeslope.simulation.budget import Budget
from botorch_safeslope.simulation.cache import Cache, exact_keys
from botorch_safeslope.simulation.perturbation import Members, made_late
from botorch_safeslope.simulation.simulator import checked_executor
from botorch_safeslope.simulation.workers import cancel_unfinished, executor_failure
from botorch_safeslope.space.grid import MAX_LISTED_POINTS, Grid, Lattice
from botorch_safeslope.space.named import describe_point

BatchSimulator: TypeAlias = Callable[[Tensor], ArrayLike]
BatchEnsemble: TypeAlias = Sequence[BatchSimulator] | BatchSimulator

MAX_MEMBERS = 10_000
MAX_CACHED_VALUES = 2**24  # 128 MiB
MAX_CACHED_POINTS = 250_000
_BATCH = 1024
_TASKS_FOR_ONE_CALLABLE = 16
MEMBERS = 128
# The grid is continued by this many widths, since a plant's cliff may lie beyond it in the model.
_CONTINUATION = 4.0


class _Kept(NamedTuple):
    """What members keep from one model to the next.

    It does not refer to the simulators that hold it, so both are freed with their last model.

    Attributes:
        lattice: The grid, continued beyond its ends.
        cache: The members' values.
        tables: By delay, the simulator's values on the lattice, and which of them are known.
    """

    lattice: Lattice
    cache: Cache
    tables: dict[float, tuple[Array, Array]]


class CachedSimulators:
    """The simulators, with a cache in front of them.

    Attributes:
        executor: Runs the calls, or `None` to run them here.
        budget: Counts the evaluations: points times simulators.
        names: The parameters' names, for messages.
        device: Where the simulators get their points.
        delays: Those of the members that were made from the simulator, in samples.
    """

    def __init__(
        self,
        simulator: BatchSimulator,
        ensemble: BatchEnsemble | None = None,
        executor: Executor | None = None,
    ) -> None:
        if not callable(simulator):
            raise TypeError(f"simulator must be callable, got {simulator!r:.80}.")
        self._simulator = simulator
        self._ensemble = _checked_ensemble(ensemble)
        self.executor = checked_executor(executor)
        self.budget = Budget()
        self.names: tuple[str, ...] = ()
        self.device = torch.device("cpu")
        self.delays = np.empty(0)
        self._members = 0
        self._cache = Cache(MAX_CACHED_POINTS, MAX_CACHED_VALUES)
        self._perturbed: dict[tuple[Grid, float], _Kept] = {}

    def values(self, points: Array) -> Array:
        """Return `n x (1 + m)` values at `n x d` points: the simulator's, then the members'."""
        starts = range(0, len(points), _BATCH)
        return np.concatenate([self._lookup(points[i : i + _BATCH]) for i in starts])

    def late_values(self, points: Array, delay: float) -> Array:
        """Return the simulator's `n` values with its inputs late by a member's delay."""
        if not delay:
            return self.values(points)[:, 0]
        self.budget.spend(len(points))
        return self._run([("simulator", made_late(self._simulator, delay), points)])[0][0]

    def with_members(self, grid: Grid, error: float) -> CachedSimulators:
        """Return the simulators with `MEMBERS` more columns, which are made from the first."""
        if (grid, error) not in self._perturbed:
            axes = tuple(_continued_axis(self, grid, axis) for axis in range(grid.dim))
            cache = Cache(MAX_CACHED_POINTS, MAX_CACHED_VALUES)
            self._perturbed[grid, error] = _Kept(Lattice(axes, grid.names), cache, {})
        return _PerturbedSimulators(self, grid, error, self._perturbed[grid, error])

    def __deepcopy__(self, memo: object) -> CachedSimulators:
        # BoTorch copies models freely; the copies should share the cache and the executor.
        return self

    def __getstate__(self) -> dict[str, Any]:
        # The caches are large and can be filled again, and an executor does not pickle.
        empty = Cache(MAX_CACHED_POINTS, MAX_CACHED_VALUES)
        return vars(self) | {"executor": None, "_cache": empty, "_perturbed": {}}

    def _lookup(self, points: Array) -> Array:
        keys = exact_keys(points)
        found = {key: self._cache[key][1] for key in keys if key in self._cache}
        missing = {key: row for row, key in enumerate(keys) if key not in found}
        if missing:
            new = points[list(missing.values())]
            fresh = self._simulate(new)
            self.budget.spend(fresh.size)
            found.update(zip(missing, fresh, strict=True))
            self._cache.add(list(missing), new, fresh)
        return np.array([found[key] for key in keys])

    def _simulate(self, points: Array) -> Array:
        jobs = [("simulator", self._simulator, points)]
        ensemble = self._ensemble
        if not callable(ensemble):
            jobs += [(f"ensemble[{i}]", member, points) for i, member in enumerate(ensemble)]
            return np.vstack(self._run(jobs)).T
        tasks = min(len(points), _TASKS_FOR_ONE_CALLABLE if self.executor else 1)
        jobs += [("ensemble", ensemble, part) for part in np.array_split(points, tasks)]
        nominal, *parts = self._run(jobs)
        self._members = self._members or len(parts[0])
        others = {len(part) for part in parts} - {self._members}
        if others:
            raise SimulatorError(
                f"ensemble returned {min(others)} members, but {self._members} before. It must "
                "return m x n values, with the same m members each time."
            )
        return np.vstack([nominal, np.hstack(parts)]).T

    def _run(self, jobs: list[tuple[str, BatchSimulator, Array]]) -> list[Array]:
        if self.executor is None:
            return [evaluate(*job, self.names, self.device) for job in jobs]
        futures = []
        try:
            for job in jobs:
                futures.append(self.executor.submit(evaluate, *job, self.names, self.device))
            return [future.result() for future in futures]
        except (SimulatorError, TooLargeError):
            raise
        except Exception as error:
            raise executor_failure(error, "prior.executor") from error
        finally:
            cancel_unfinished(futures)


class _PerturbedSimulators(CachedSimulators):
    """Adds members that are read from the simulator's values at grid points.

    Members look at nearly the same places, so interpolating between grid points lets them share
    their calls: the simulator runs once at a point for each delay, however many members there are.
    """

    def __init__(self, source: CachedSimulators, grid: Grid, error: float, kept: _Kept) -> None:
        super().__init__(source._simulator)
        self._source = source
        self._axes = grid.lattice.axes
        self._bounds = grid.bounds.numpy()
        self._lattice, self._cache, self._tables = kept
        self._made = Members(source._simulator, MEMBERS, grid.dim, error)
        self.delays = self._made.delays

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_tables": {}}

    def _simulate(self, points: Array) -> Array:
        lattice = self._lattice
        widths = np.zeros_like(points)
        for i, axis in enumerate(self._axes):
            if len(axis) > 1:
                widths[:, i] = np.interp(points[:, i], axis, np.gradient(axis)) * (len(axis) - 1)
        moved = self._made.points(points, widths, self._bounds)
        indices = [
            np.interp(moved[..., i], axis, np.arange(len(axis)))
            for i, axis in enumerate(lattice.axes)
        ]
        at = np.stack(indices, axis=-1)
        dither = np.random.default_rng(0).random(at.shape[1:])

        def read(group: Array, delay: float) -> Array:
            if lattice.size <= MAX_LISTED_POINTS:
                return self._interpolate(at[:, group], delay)
            # Here few points would be shared, so each member reads one corner of its cell.
            corners = (at[:, group] + dither[group]).astype(int).reshape(-1, lattice.dim)
            return self._run_source(lattice.coordinates(corners), delay).reshape(len(points), -1)

        members = self._made.values(read)
        return np.hstack([self._source.values(points), members])

    def _interpolate(self, at: Array, delay: float) -> Array:
        """Interpolate linearly at `... x d` fractional indices, from `d + 1` corners of a cell."""
        lattice = self._lattice
        fractions = at % 1
        strides = lattice.keys(np.eye(lattice.dim, dtype=int))
        order = np.argsort(-fractions, axis=-1)
        fractions = np.take_along_axis(fractions, order, -1)
        weights = -np.diff(fractions, axis=-1, prepend=1, append=0)
        first = lattice.keys(at.astype(int))[..., None]
        # A corner without weight may lie off the grid, so no step is taken to it.
        steps = np.where(fractions > 0, strides[order], 0)
        keys = np.concatenate([first, first + steps.cumsum(axis=-1)], axis=-1)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(weights > 0, weights * self._at_keys(keys, delay), 0).sum(axis=-1)

    def _at_keys(self, keys: Array, delay: float) -> Array:
        if delay not in self._tables:
            self._tables[delay] = np.zeros(self._lattice.size), np.zeros(self._lattice.size, bool)
        values, known = self._tables[delay]
        new = np.unique(keys[~known[keys]])
        if len(new):
            values[new] = self._run_source(self._lattice.points(new), delay)
            known[new] = True
        return values[keys]

    def _run_source(self, points: Array, delay: float) -> Array:
        """Return the simulator's values. Where it raises beyond the grid, the edge stands in."""
        try:
            return self._source.late_values(points, delay)
        except SimulatorError:
            inside = points.clip(*self._bounds)
            if (inside == points).all():
                raise
        if len(points) == 1:
            return self._source.late_values(inside, delay)
        return np.concatenate([self._run_source(half, delay) for half in np.array_split(points, 2)])


def _continued_axis(simulation: CachedSimulators, grid: Grid, index: int) -> Array:
    """Continue an axis at both ends in growing steps, but not through zero."""
    axis = grid.lattice.axes[index]
    parts = []
    if len(axis) == 1:
        return axis
    for end, inner in ((axis[0], axis[1]), (axis[-1], axis[-2])):
        # A step is longer by twice the widths that it lies beyond the end.
        growth = 1 + 2 / (len(axis) - 1)
        count = math.ceil(math.log(1 + 2 * _CONTINUATION, growth))
        steps = growth ** np.arange(min(count, len(axis) * 2))
        beyond = end + (end - inner) * np.cumsum(steps)
        if axis[0] * axis[-1] >= 0:  # An axis of one sign keeps it.
            beyond = beyond[beyond * end > 0]
        points = np.tile([line[len(line) // 2] for line in grid.lattice.axes], (3, 1))
        points[:, index] = inner, end, end + 1e-6 * (end - inner)
        parts.append(beyond if len(beyond) and _is_defined(simulation, points) else beyond[:0])
    return np.concatenate([parts[0][::-1], axis, parts[1]])


def _is_defined(simulation: CachedSimulators, points: Array) -> bool:
    """Given points before, on and just beyond an edge, say whether the simulator goes on there."""
    try:
        inner, edge, outside = simulation.values(points)[:, 0]
    except SimulatorError:
        return False
    if not np.isfinite([inner, edge]).all():
        return True
    # A cliff does not begin exactly on the edge, but a penalty for leaving the range does.
    allowed = abs(inner - edge) + 1e-3 * abs(edge)
    return bool(abs(outside - edge) <= allowed)


def _checked_ensemble(ensemble: BatchEnsemble | None) -> BatchEnsemble:
    if ensemble is None or callable(ensemble):
        return [] if ensemble is None else ensemble
    if not isinstance(ensemble, Iterable):
        raise TypeError(
            f"ensemble must be a list of simulators or one callable, got {ensemble!r:.80}."
        )
    members = list(islice(ensemble, MAX_MEMBERS + 1))
    if not members:
        raise ValueError("ensemble is empty. Give some plausible simulators, or ensemble=None.")
    _require_few_members(len(members))
    for i, member in enumerate(members):
        if not callable(member):
            raise TypeError(f"ensemble[{i}] must be callable, got {member!r:.80}.")
    return members


def _require_few_members(count: int) -> None:
    if count > MAX_MEMBERS:
        raise TooLargeError(f"ensemble has over {MAX_MEMBERS:,} members; a few hundred are enough.")


def evaluate(
    name: str,
    simulator: BatchSimulator,
    points: Array,
    names: Sequence[str],
    device: torch.device | None = None,
) -> Array:
    """Return one row of values for each simulator that `simulator` stands for."""
    count = len(points)
    try:
        with np.errstate(all="ignore"):  # Overflow only means "unstable there".
            result = simulator(torch.tensor(points, device=device))
    except Exception as error:
        culprit = _culprit(simulator, points, device)
        where = f"on {count} points" if culprit is None else f"at {_describe(names, culprit)}"
        raise SimulatorError(
            f"{name} raised {type(error).__name__} {where}: {error}. It must take an "
            "n x d tensor, and return inf or NaN where it is unstable."
        ) from error
    try:
        if name != "ensemble":
            return as_values(result, f"The result of {name}", count, finite=False)[None]
        values = as_array(result, "The result of ensemble", finite=False)
    except (TypeError, ValueError) as error:
        raise SimulatorError(str(error)) from error
    if values.shape[1:] not in ((count,), (count, 1)) or not len(values):
        raise SimulatorError(
            f"The result of ensemble must have shape m x {count} (members x points), "
            f"got {values.shape}."
        )
    _require_few_members(len(values))
    return values.reshape(-1, count)


def _culprit(simulator: BatchSimulator, points: Array, device: torch.device | None) -> Array | None:
    """Halve a batch at which a simulator raises, down to a point that makes it raise alone."""
    while len(points) > 1:
        for half in np.array_split(points, 2):
            try:
                with np.errstate(all="ignore"):
                    simulator(torch.tensor(half, device=device))
            except Exception:
                points = half
                break
        else:
            return None
    return points[0]


def _describe(names: Sequence[str], point: Array) -> str:
    return describe_point(dict(zip(names, point.tolist(), strict=True)))

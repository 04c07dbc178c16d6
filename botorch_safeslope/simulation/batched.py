"""Calls a grid's simulators, which take `n x d` tensors: lazily, and once for each point."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_values
from botorch_safeslope.errors import SimulatorError, TooLargeError, warn
from botorch_safeslope.simulation.cache import Cache, exact_keys
from botorch_safeslope.simulation.simulator import checked_executor
from botorch_safeslope.simulation.workers import cancel_unfinished, executor_failure
from botorch_safeslope.space.named import describe_point

BatchSimulator: TypeAlias = Callable[[Tensor], ArrayLike]
BatchEnsemble: TypeAlias = Sequence[BatchSimulator] | BatchSimulator

MAX_MEMBERS = 10_000
MAX_CACHED_VALUES = 2**24  # 128 MiB
MAX_CACHED_POINTS = 250_000
_BATCH = 1024
_TASKS_FOR_ONE_CALLABLE = 16


class CachedSimulators:
    """The simulators, with a cache in front of them.

    Attributes:
        executor: Runs the calls, or `None` to run them here.
        calls: Evaluations so far: points times simulators.
        names: The parameters' names, for messages.
        derived: Caches that are built on this one.
    """

    def __init__(
        self,
        simulator: BatchSimulator,
        ensemble: BatchEnsemble | None,
        executor: Executor | None = None,
    ) -> None:
        if not callable(simulator):
            raise TypeError(f"simulator must be callable, got {simulator!r:.80}.")
        self._simulator = simulator
        self._together = ensemble if callable(ensemble) else None
        self._members = _listed_members(ensemble)
        self.executor = checked_executor(executor)
        self.calls = 0
        self.names: tuple[str, ...] = ()
        self._is_checked = False
        self._empty_cache()

    def check_for_noise(self, names: tuple[str, ...], point: Array) -> None:
        """The first time, repeat a call at `point`, and warn if it gives another value."""
        is_new, self._is_checked, self.names = not self._is_checked, True, names
        if not is_new:
            return
        first, again = self.values(point[None])[0], self.fresh_values(point[None])[0]
        differs = ~np.isclose(first, again, rtol=1e-6, atol=0, equal_nan=True)
        if differs.any():
            at = int(differs.argmax())
            warn(
                f"{'ensemble' if at else 'simulator'} has noise of its own: at "
                f"{_describe(names, point)} it gave {first[at]:.6g} and then {again[at]:.6g}. The "
                "prior takes each value as exact. Switch the noise off or seed it, or use Study."
            )

    def fresh_values(self, points: Array) -> Array:
        """Return what `values` does, but from the simulators and not from the cache."""
        values = self._simulate(points)
        self.calls += values.size
        return values

    def values(self, points: Array) -> Array:
        """Return `n x (1 + m)` values at `n x d` points: the simulator's, then the members'."""
        starts = range(0, len(points), _BATCH)
        return np.concatenate([self._lookup(points[i : i + _BATCH]) for i in starts])

    def count_members(self, point: Array) -> int:
        """Return `m`. One callable shows its size only when called, so give a known `d`-vector."""
        return self.values(point[None]).shape[1] - 1

    def __deepcopy__(self, memo: object) -> CachedSimulators:
        # BoTorch copies models freely; the copies should share the cache and the executor.
        return self

    def __getstate__(self) -> dict[str, Any]:
        # The cache is large and can be filled again, and an executor does not pickle.
        return vars(self) | dict.fromkeys(["executor", "derived", "_cache"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._empty_cache()

    def _empty_cache(self) -> None:
        self.derived: dict[Any, CachedSimulators] = {}
        self._cache = Cache(MAX_CACHED_POINTS, MAX_CACHED_VALUES)

    def _lookup(self, points: Array) -> Array:
        keys, cache = exact_keys(points), self._cache
        missing = {key: row for row, key in enumerate(keys) if key not in cache}
        if not missing:
            return np.array([cache[key][1] for key in keys])
        new = points[list(missing.values())]
        fresh = self._simulate(new)
        before = len(next(iter(cache.values()))[1]) if cache else fresh.shape[1]
        if fresh.shape[1] != before:
            raise SimulatorError(
                f"ensemble returned {fresh.shape[1] - 1} members, but {before - 1} "
                "before. It must return m x n values, with the same m members each time."
            )
        found = dict(zip(missing, fresh, strict=True))
        values = np.array([found[key] if key in found else cache[key][1] for key in keys])
        self.calls += fresh.size
        cache.add(list(missing), new, fresh)
        return values

    def _simulate(self, points: Array) -> Array:
        jobs = [("simulator", self._simulator, points)]
        together = self._together is not None and not (self.executor and self._members)
        if together:
            assert self._together is not None
            parts = min(len(points), _TASKS_FOR_ONE_CALLABLE if self.executor else 1)
            jobs += [("ensemble", self._together, part) for part in np.array_split(points, parts)]
        else:
            jobs += [(f"ensemble[{i}]", member, points) for i, member in enumerate(self._members)]
        nominal, *rest = self._run(jobs)
        if together:
            if len({len(part) for part in rest}) > 1:
                raise SimulatorError("ensemble must return the same number of members each time.")
            rest = [np.concatenate(rest, axis=1)]
        return np.concatenate([nominal, *rest]).T

    def _run(self, jobs: list[tuple[str, BatchSimulator, Array]]) -> list[Array]:
        if self.executor is None:
            return [evaluate(*job, self.names) for job in jobs]
        futures = []
        try:
            for job in jobs:
                futures.append(self.executor.submit(evaluate, *job, self.names))
            return [future.result() for future in futures]
        except (SimulatorError, TooLargeError):
            raise
        except Exception as error:
            raise executor_failure(error, "prior.executor") from error
        finally:
            cancel_unfinished(futures)


def _listed_members(ensemble: BatchEnsemble | None) -> list[BatchSimulator]:
    if ensemble is None or (callable(ensemble) and not isinstance(ensemble, Sequence)):
        return []
    if not isinstance(ensemble, Iterable):
        raise TypeError(
            f"ensemble must be a list of simulators or one callable, got {ensemble!r:.80}."
        )
    members: list[BatchSimulator] = []
    for member in ensemble:
        if not callable(member):
            raise TypeError(f"ensemble[{len(members)}] must be callable, got {member!r:.80}.")
        members.append(member)
        _require_few_members(len(members))
    if not members:
        raise ValueError("ensemble is empty. Give some plausible simulators, or ensemble=None.")
    return members


def _require_few_members(count: int) -> None:
    if count > MAX_MEMBERS:
        raise TooLargeError(f"ensemble has over {MAX_MEMBERS:,} members; a few hundred are enough.")


def evaluate(name: str, simulator: BatchSimulator, points: Array, names: Sequence[str]) -> Array:
    """Return one row of values for each simulator that `simulator` stands for."""
    count = len(points)
    try:
        with np.errstate(all="ignore"):  # Overflow only means "unstable there".
            result = simulator(torch.tensor(points))
    except Exception as error:
        culprit = _culprit(simulator, points)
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


def _culprit(simulator: BatchSimulator, points: Array) -> Array | None:
    """Halve a batch at which a simulator raises, down to a point that makes it raise alone."""
    while len(points) > 1:
        for half in np.array_split(points, 2):
            try:
                with np.errstate(all="ignore"):
                    simulator(torch.tensor(half))
            except Exception:
                points = half
                break
        else:
            return None
    return points[0]


def _describe(names: Sequence[str], point: Array) -> str:
    return describe_point(dict(zip(names, point.tolist(), strict=True)))

"""Checks and conventions that all the objectives share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, as_array, as_count, as_points, as_positive
from botorch_safeslope.errors import TooLargeError

Name = TypeVar("Name", bound=str)

MAX_STATES = 500
MAX_HORIZON = 100_000
MAX_MEMBERS = 100_000
MAX_VALUES = 250_000_000
# Values that are not logs are capped here, so that a finite horizon always gives a finite number.
LARGEST = 1e300
_LARGEST_ENTRY = 1e100


def as_system(A: Any, B: Any, *, continuous: bool = False) -> tuple[Array, Array]:
    """Return `A` and `B`, from two matrices or from one state-space system."""
    if hasattr(A, "dt"):
        if B is not None:
            raise TypeError("B must be left out when A is a system; pass the rest by keyword.")
        if not hasattr(A, "A"):
            raise TypeError("A must be a state-space system; convert it with control.ss(...).")
        if continuous and A.dt:
            raise ValueError(
                f"A is a discrete-time system already (dt={A.dt}); pass it to the constructor."
            )
        if not continuous and not A.dt:
            # dt=None is continuous in SciPy, but either in python-control, which has isctime.
            unspecified = A.dt is None and hasattr(A, "isctime")
            raise ValueError(
                f"A's timebase is {'unspecified' if unspecified else 'continuous'} (dt={A.dt}). "
                "Give a discrete-time system its dt, or sample a continuous one with "
                "from_continuous(system, dt=...)."
            )
        system = A
        A = system.A
        B = system.B
    elif B is None:
        raise TypeError("B is missing; pass the matrices A and B, or one state-space system.")
    A = np.atleast_2d(as_array(A, "A"))
    B = as_array(B, "B")
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
        raise ValueError(f"A must be a square matrix, got shape {A.shape}.")
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    if B.ndim != 2 or len(B) != len(A) or B.size == 0:
        raise ValueError(f"B must have shape {len(A)} x inputs to match A, got {B.shape}.")
    if max(B.shape) > MAX_STATES:
        raise TooLargeError(
            f"B has shape {B.shape}; the limit is {MAX_STATES} states and as many inputs. "
            "Reduce the model."
        )
    return _within_magnitude(A, "A"), _within_magnitude(B, "B")


def as_weight(value: Any, name: str, size: int) -> Array:
    """Return a positive semidefinite matrix, from one, from its diagonal or from a number."""
    weight = _within_magnitude(as_array(1.0 if value is None else value, name), name)
    if weight.shape in ((), (size,)):
        weight = weight * np.eye(size)
    if weight.shape != (size, size):
        raise ValueError(
            f"{name} must be a number, {size} diagonal entries or a {size} x {size} matrix, "
            f"got shape {weight.shape}."
        )
    # Wide enough for a matrix that was computed in float32.
    tolerance = 1e-6 * np.abs(weight).max()
    if np.abs(weight - weight.T).max() > tolerance:
        raise ValueError(f"{name} must be symmetric.")
    weight = (weight + weight.T) / 2
    least = np.linalg.eigvalsh(weight)[0]
    if least < -tolerance or (weight.diagonal() < 0).any():
        raise ValueError(f"{name} must be positive semidefinite, but has the eigenvalue {least:g}.")
    return weight


def as_starts(value: Any, states: int) -> Array:
    """Return `k x states` initial states. One may come as a vector or as a column."""
    starts = as_array(value, "z0")
    starts = as_points(starts.T if starts.shape == (states, 1) else starts, "z0", states)
    if len(starts) == 0:
        raise ValueError("z0 is empty; give at least one initial state.")
    return _within_magnitude(starts, "z0")


def as_gains(value: Any, dim: int, inputs: int) -> Array:
    """Return `n x dim` gains, from such rows or from matrices `K` with a row for each input."""
    gains = as_array(value, "gains")
    if gains.shape[-2:] == (inputs, dim // inputs) and gains.ndim <= 3:
        gains = gains.reshape(-1, dim)
    return _within_magnitude(as_points(gains, "gains", dim), "gains")


def as_rows(value: Any, name: str) -> Array:
    """Return a matrix of any width. One row may come as a vector."""
    array = as_array(value, name)
    if array.ndim > 2:
        raise ValueError(f"{name} must be a vector or a matrix, got shape {array.shape}.")
    return np.atleast_2d(array) if array.size else np.empty((0, 0))


def as_callable(value: Any, name: str) -> Callable[..., Any]:
    """Return a callable."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r:.80}.")
    return value


def require_values(members: int, gains: int) -> None:
    """Refuse a call whose result alone would take gigabytes."""
    if members * gains > MAX_VALUES:
        raise TooLargeError(
            f"gains has {gains:,} rows, for {members:,} members; the limit is "
            f"{MAX_VALUES:,} values a call. Pass the gains in batches."
        )


def offered(names: Iterable[str], known: Collection[Name]) -> list[Name]:
    """Return the outputs that are both asked for and known."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list of outputs' names, got {names!r:.80}.")
    asked = set(names)
    return [name for name in known if name in asked]


def as_error(value: Any, name: str, *, relative: bool) -> float:
    """Return a standard deviation, which may be zero."""
    error = as_positive(value, name, or_zero=True)
    if relative and error >= 5:
        raise ValueError(f"{name} is relative and got {error:g}; write 15 % as 0.15.")
    return error


def member_generator(seed: Any) -> np.random.Generator:
    """Return the stream from which an ensemble's members are drawn."""
    # A stream of its own, or a test plant drawn with `default_rng(0)` would be the first member.
    entropy = as_count(seed, "seed", least=0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0x5AFE,)))


def from_total(totals: Array, source: str, *, log: bool) -> Array:
    """Return summed costs as they are, or their logs."""
    if not log:
        return totals
    if (totals < 0).any():
        raise ValueError(f"{source} sums to {totals.min():g}, which has no log; pass log=False.")
    return np.log(np.maximum(totals, 1 / LARGEST))


class Noise:
    """Gaussian measurement noise, from its own seed or else from torch's global generator."""

    def __init__(self, sd: Any, seed: Any) -> None:
        self.sd = as_positive(sd, "noise_sd", or_zero=True)
        self._generator = None
        if seed is not None:
            self._generator = np.random.default_rng(as_count(seed, "seed", least=0))

    def measure(self, values: Array) -> Tensor:
        """Return `n` values as a noisy `n x 1` tensor."""
        column = torch.from_numpy(values).reshape(-1, 1)
        if self.sd == 0:
            return column
        if self._generator is None:
            return column + self.sd * torch.randn_like(column)
        return column + self.sd * torch.from_numpy(self._generator.standard_normal(column.shape))


def _within_magnitude(array: Array, name: str) -> Array:
    if array.size and np.abs(array).max() > _LARGEST_ENTRY:
        raise ValueError(f"{name} has entries above {_LARGEST_ENTRY:g}; change its units.")
    return array

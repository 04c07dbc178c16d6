"""Linear plants of one shape, evaluated together in pieces that fit the processor's cache."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
import scipy.linalg

from botorch_safeslope.checks import Array, as_count, as_flag, as_positive
from botorch_safeslope.control import closed_loop as loops
from botorch_safeslope.control.arguments import (
    LARGEST,
    MAX_MEMBERS,
    MAX_VALUES,
    as_error,
    as_gains,
    member_generator,
    require_values,
)
from botorch_safeslope.errors import TooLargeError, warn

Quantity: TypeAlias = Literal["cost", "peak_input", "terminal_decay", "log_terminal_decay"]

_CHUNK_ENTRIES = 2**14
# Without a floor, the log dives to -inf at deadbeat gains, which no smooth prior can follow.
_DECAY_FLOOR = 1e-3
_NOT_SAMPLED = {"continuous": None, "dt": None}


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """The matrices of `m` plants, each stored as `rows x columns x m`."""

    A: Array
    B: Array
    Q: Array
    R: Array
    starts: Array  # states x initial states x m
    horizon: int | None
    log: bool
    _: dataclasses.KW_ONLY
    # Set only while A and B are a continuous-time plant's samples: its [A B], and m sample times.
    continuous: Array | None = None
    dt: Array | None = None

    def __len__(self) -> int:
        return self.A.shape[-1]

    @property
    def dim(self) -> int:
        """The number of gains."""
        return self.B.shape[0] * self.B.shape[1]

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        """What `evaluate` can give."""
        return ("cost",) if self.horizon is None else get_args(Quantity)

    @property
    def layout(self) -> dict[str, Any]:
        """What plants must share to be stacked."""
        shapes = {name: array.shape[:-1] for name, array in self._arrays().items()}
        return {k: v for k, v in (vars(self) | shapes).items() if k not in _NOT_SAMPLED}

    def replaced(self, arrays: dict[str, Array]) -> Self:
        """Return a stack with other arrays under these names."""
        changes: dict[str, Any] = {name: array.copy(order="C") for name, array in arrays.items()}
        # A new A is no longer a sample of the old continuous-time plant.
        return dataclasses.replace(self, **(_NOT_SAMPLED | changes if "A" in arrays else changes))

    def take(self, members: Any) -> Self:
        """Return the members at a slice or at an array of positions."""
        arrays = self._arrays().items()
        return self.replaced({name: array[..., members] for name, array in arrays})

    def joined(self, others: Sequence[Self]) -> Self:
        """Return these members followed by those of `others`, which have the same layout."""
        parts = [stack._arrays() for stack in (self, *others)]
        shared = set(parts[0]).intersection(*parts)
        arrays = {name: np.concatenate([part[name] for part in parts], -1) for name in shared}
        return self.replaced(arrays)

    def repeated(self, size: Any) -> Self:
        """Return `size` copies of the first member."""
        size = as_count(size, "size", most=MAX_MEMBERS)
        entries = size * sum(array[..., 0].size for array in self._arrays().values())
        if entries > MAX_VALUES:
            raise TooLargeError(
                f"size={size} needs {entries:,} matrix entries; the limit is {MAX_VALUES:,}. "
                "Use fewer members."
            )
        return self.take(np.zeros(size, dtype=int))

    def perturbed(self, error: Any, relative: Any, size: Any, seed: Any) -> Self:
        """Return `size` copies of the first member, with random errors in `A` and `B`."""
        relative, copies = as_flag(relative, "relative"), self.repeated(size)
        error = as_error(as_positive(error, "error"), "error", relative=relative)
        both = np.hstack([copies.A, copies.B]) if copies.continuous is None else copies.continuous
        draws = member_generator(seed).standard_normal((len(copies), *both.shape[:2]))
        errors = error * np.moveaxis(draws, 0, -1)
        both = both * np.exp(errors) if relative else both + errors
        if copies.dt is not None:
            return copies.replaced(zero_order_hold(both, copies.dt))
        # A relative error in A_ii can swamp 1 - A_ii, which sets the dynamics. Below 1 % is mild.
        gap = np.abs(1 - self.A[..., 0].diagonal()).min()
        if relative and gap < 0.2 and error > max(gap, 0.01):
            warn(
                f"A relative error of {error:g} swamps the dynamics: a diagonal entry of A is only "
                f"{gap:.2g} from 1, as in a finely sampled plant, so many members are unstable. "
                "Build the objective with from_continuous(A, B, dt), whose perturbed varies the "
                "continuous entries."
            )
        return copies.replaced({"A": both[:, : len(both)], "B": both[:, len(both) :]})

    def evaluate(self, gains: Any, quantity: Quantity) -> Array:
        """Return the `m x n` values of `n x dim` gains."""
        if quantity != "cost" and self.horizon is None:
            raise ValueError(f"{quantity} needs a finite horizon, but horizon is None.")
        points = as_gains(gains, self.dim, self.B.shape[1])
        require_values(len(self), len(points))
        values = np.empty((len(self), len(points)))
        entries = max(self.B.shape[:2]) * max(*self.starts.shape[:2], self.B.shape[1])
        chunk = max(_CHUNK_ENTRIES // entries, 4)
        for first in range(0, len(self), chunk):
            part = self if len(self) <= chunk else self.take(slice(first, first + chunk))
            step = chunk // len(part)
            for at in range(0, len(points), step):
                block = part._block(points[at : at + step], quantity)
                values[first : first + chunk, at : at + step] = block
        return values

    def _block(self, points: Array, quantity: Quantity) -> Array:
        if len(points) == len(self) == 1:
            # NumPy would sum a lone loop in another order, and change its last digit.
            return self._block(points.repeat(2, axis=0), quantity)[:, :1]
        with np.errstate(all="ignore"):
            logs = self._logs(points, quantity).reshape(len(points), len(self)).T
            logs[np.isnan(logs)] = np.inf
            if quantity == "log_terminal_decay":
                return np.maximum(logs, np.log(_DECAY_FLOOR))
            if self.log and quantity == "cost":
                return np.maximum(logs, -np.log(LARGEST))
            return np.where(logs == np.inf, np.inf, np.exp(np.minimum(logs, np.log(LARGEST))))

    def _logs(self, points: Array, quantity: Quantity) -> Array:
        """Return one log for each loop. Loops run over the gains, then (fastest) the members."""
        states, inputs = self.B.shape[:2]
        K = np.ascontiguousarray(points.T).reshape(inputs, states, -1, 1)
        F = (self.A[:, :, None] - loops.product(self.B[:, :, None], K)).reshape(states, states, -1)
        starts = np.tile(self.starts, len(points))
        if quantity == "cost":
            effort = loops.product(loops.transposed(K), loops.product(self.R[:, :, None], K))
            W = (self.Q[:, :, None] + effort).reshape(F.shape)
            mean = -np.log(starts.shape[1])
            if self.horizon is None:
                return loops.log_infinite_cost(F, W, starts) + mean
            return loops.log_cost(F, W, starts, self.horizon) + mean
        assert self.horizon is not None
        if quantity == "peak_input":
            return loops.log_peak_input(F, K[..., 0].repeat(len(self), -1), starts, self.horizon)
        return loops.log_decay(F, starts, self.horizon)

    def _arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


def zero_order_hold(continuous: Array, dt: Array) -> dict[str, Array]:
    """Return the arrays of a stack that samples `m` continuous-time plants `[A B]`."""
    states, width = continuous.shape[:2]
    # expm([[A, B], [0, 0]] dt) = [[A_sampled, B_sampled], [0, I]].
    blocks = np.zeros((len(dt), width, width))
    with np.errstate(all="ignore"):
        blocks[:, :states] = np.moveaxis(continuous * dt, -1, 0)
        both = np.moveaxis(scipy.linalg.expm(blocks)[:, :states], 0, -1)
    if not np.isfinite(both).all():
        raise ValueError(
            f"exp(A dt) overflows at dt={dt[0]:g}. Check that A and dt share a unit of time, "
            "and that any error in A is not too large."
        )
    return {"A": both[:, :states], "B": both[:, states:], "continuous": continuous, "dt": dt}

"""The quadratic cost of state feedback on a linear plant, for one plant or an ensemble."""

from __future__ import annotations

import copy
import dataclasses
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Self, get_args, overload

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from botorch_safeslope.checks import (
    Array,
    ArrayLike,
    as_array,
    as_count,
    as_flag,
    as_positive,
    device_of,
)
from botorch_safeslope.control import closed_loop as loops
from botorch_safeslope.control.arguments import (
    LARGEST,
    MAX_HORIZON,
    MAX_MEMBERS,
    MAX_VALUES,
    Noise,
    as_error,
    as_gains,
    as_starts,
    as_system,
    as_weight,
    member_generator,
    offered,
    require_values,
)
from botorch_safeslope.control.closed_loop import Quantity
from botorch_safeslope.errors import TooLargeError, warn

_CHUNK_ENTRIES = 2**14
# Without a floor, the log dives to -inf at deadbeat gains, which no smooth prior can follow.
_DECAY_FLOOR = 1e-3
_MOST_DELAY = 20
_NOT_SAMPLED = {"continuous": None, "dt": None}


class LQRObjective:
    """The cost of the feedback `u = -K z` on the plant `z_{j+1} = A z_j + B u_j`.

    The cost is `sum_{j < horizon} z_j' Q z_j + u_j' R u_j`, averaged over the initial states.
    Calling the objective maps `n x (inputs * states)` gains, each the rows of `K` end to end,
    to an `n x 1` float64 tensor. One `inputs x states` matrix `K`, or `n` of them, works too.
    On a finite horizon the cost is finite for every gain: a plain cost stops at 1e300. On an
    infinite one, an unstable gain costs inf.

    Args:
        A: `states x states`, or a discrete python-control system in place of `A` and `B`.
        B: `states x inputs`. A vector stands for one input.
        z0: One initial state, or `k x states` of them. None may be zero.
        horizon: The number of terms in the sum, or `None` for the infinite sum.
        Q: The weight of the state: a matrix, its diagonal or a number. The default is 1.
        R: The weight of the input, in the same forms.
        log: Return the natural log of the cost.
        noise_sd: The standard deviation of Gaussian noise added to the returned cost,
            after the log. The other methods are free of noise.
        seed: Seeds the noise. With `None` it comes from torch's global generator.
    """

    _at_rest_is_free = True

    def __init__(
        self,
        A: Any,
        B: ArrayLike | None = None,
        *,
        z0: ArrayLike,
        horizon: int | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        log: bool = True,
        noise_sd: float = 0.0,
        seed: int | None = None,
    ) -> None:
        dynamics, actuation = as_system(A, B)
        states, inputs = actuation.shape
        starts = as_starts(z0, states)
        if self._at_rest_is_free and not starts.any(axis=1).all():
            raise ValueError("z0 holds a zero state, from which every gain costs nothing.")
        self.stack = Stack(
            A=dynamics[..., None],
            B=actuation[..., None],
            Q=as_weight(Q, "Q", states)[..., None],
            R=as_weight(R, "R", inputs)[..., None],
            starts=starts.T[..., None].copy(),
            horizon=None if horizon is None else as_count(horizon, "horizon", most=MAX_HORIZON),
            log=as_flag(log, "log"),
        )
        self._noise = Noise(noise_sd, seed)

    @classmethod
    def from_continuous(
        cls,
        A: Any,
        B: ArrayLike | None = None,
        dt: float | None = None,
        *,
        z0: ArrayLike,
        **options: Any,
    ) -> Self:
        """Return the objective on `dz/dt = A z + B u`, with `u` held constant between samples.

        Its `perturbed` draws errors in the continuous entries, and samples each member. All else
        is per sample: the attributes `A` and `B`, the weights, the horizon and any disturbance.

        Args:
            A: `states x states`, or a continuous python-control system in place of `A` and `B`.
            B: `states x inputs`. A vector stands for one input.
            dt: The sample time, in the unit of time of `A`. It is required.
            z0: One initial state, or `k x states` of them.
            **options: The constructor's: `horizon`, `Q`, `R`, `log`, `noise_sd` and `seed`.
        """
        A, B = as_system(A, B, continuous=True)
        if dt is None:
            raise TypeError("dt is missing; pass the sample time, in the unit of time of A.")
        both = np.hstack([A, B])[..., None]
        arrays = _zero_order_hold(both, np.array([as_positive(dt, "dt")]))
        objective = cls(arrays["A"][..., 0], arrays["B"][..., 0], z0=z0, **options)
        objective.stack = objective.stack.replaced(arrays)
        return objective

    @property
    def A(self) -> Tensor:
        """A copy of the `states x states` matrix `A`."""
        return torch.tensor(self.stack.A[..., 0])

    @property
    def B(self) -> Tensor:
        """A copy of the `states x inputs` matrix `B`."""
        return torch.tensor(self.stack.B[..., 0])

    @property
    def dim(self) -> int:
        """The number of gains, `d`."""
        return self.stack.dim

    def __call__(self, gains: ArrayLike) -> Tensor:
        """Return the `n x 1` costs of `n x d` gains, with noise."""
        return self._noise.measure(self.stack.evaluate(gains, "cost")).to(device_of(gains))

    def outputs(self, gains: ArrayLike, names: Iterable[str]) -> dict[str, Array]:
        """Return `n` values at `n x d` gains, for each of the `names` that this objective has.

        It has "cost", as a call gives it, and with a horizon also "peak_input", "terminal_decay"
        and "log_terminal_decay".
        """
        return {
            name: as_array(
                (self if name == "cost" else getattr(self, name))(gains), name, finite=False
            ).reshape(-1)
            for name in offered(names, self.stack.quantities)
        }

    def peak_input(self, gains: ArrayLike) -> Tensor:
        """Return `n x 1`: the largest `|u|` over inputs, steps and initial states."""
        return self._column(gains, "peak_input")

    def terminal_decay(self, gains: ArrayLike) -> Tensor:
        """Return `n x 1`: `|z_horizon| / |z_0|` in the 2-norm, for the worst initial state."""
        return self._column(gains, "terminal_decay")

    def log_terminal_decay(self, gains: ArrayLike) -> Tensor:
        """Return `n x 1`: `log(max(terminal_decay, 0.001))`, which is easier to model."""
        return self._column(gains, "log_terminal_decay")

    def is_stable(self, gains: ArrayLike) -> Tensor:
        """Return `n` booleans: whether all poles of the loop lie inside the unit circle.

        Unless this is a member that is late, they are the eigenvalues of `A - B K`.
        """
        inputs = self.stack.B.shape[1]
        stack, points = self.stack.without_delay(as_gains(gains, self.dim, inputs))
        A = stack.A[..., 0]
        B = stack.B[..., 0]
        K = points.reshape(-1, inputs, stack.dim // inputs)
        radius = np.abs(np.linalg.eigvals(A - B @ K[..., : len(A)])).max(axis=-1)
        # The margin keeps rounding from passing an undamped oscillator as stable.
        return torch.as_tensor(radius < 1 - 1e-12, device=device_of(gains))

    def optimal_gain(self) -> Tensor:
        """Return the `d` gains that are optimal on an infinite horizon (the Riccati gain)."""
        stack = self.stack
        A, B, Q, R = (matrix[..., 0] for matrix in (stack.A, stack.B, stack.Q, stack.R))
        try:
            P = scipy.linalg.solve_discrete_are(A, B, Q, R)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        except ValueError as error:
            raise ValueError(
                "The Riccati equation has no stabilising solution: (A, B) must be stabilisable, "
                "and Q must weigh every mode on the unit circle."
            ) from error
        return torch.from_numpy(K.reshape(-1))

    def perturbed(
        self,
        error: float,
        *,
        relative: bool = False,
        delays: Iterable[float] | None = None,
        size: int = 256,
        seed: int = 0,
    ) -> LQREnsemble:
        """Return noise-free plants with independent random errors in each entry of `A` and `B`.

        After `from_continuous`, these are the continuous entries, and each member is sampled.
        Prefer that for a sampled plant: its discrete `A` is close to the identity, so an error
        that looks small can exceed the dynamics and make most members unstable.

        Args:
            error: The standard deviation of the Gaussian error added to each entry.
            relative: Multiply each entry by `exp(error * N(0, 1))` instead, which keeps
                zeros and signs.
            delays: The steps by which the inputs may be late, up to 20, which the members take in
                turn. A fraction mixes two past inputs. By default none is late.
            size: The number of members.
            seed: The same seed gives the same members.
        """
        relative = as_flag(relative, "relative")
        copies = self.stack.repeated(size)
        if delays is not None:
            copies = dataclasses.replace(copies, delay=np.resize(_checked_delays(delays), size))
        error = as_error(as_positive(error, "error"), "error", relative=relative)
        both = np.hstack([copies.A, copies.B]) if copies.continuous is None else copies.continuous
        draws = member_generator(seed).standard_normal((len(copies), *both.shape[:2]))
        errors = error * np.moveaxis(draws, 0, -1)
        both = both * np.exp(errors) if relative else both + errors
        if copies.dt is not None:
            return stacked_ensemble(type(self), copies.replaced(_zero_order_hold(both, copies.dt)))
        # A relative error in A_ii can swamp 1 - A_ii, which sets the dynamics. Below 1 % is mild.
        gap = np.abs(1 - self.stack.A[..., 0].diagonal()).min()
        if relative and gap < 0.2 and error > max(gap, 0.01):
            warn(
                f"A relative error of {error:g} swamps the dynamics: a diagonal entry of A is only "
                f"{gap:.2g} from 1, as in a finely sampled plant, so many members are unstable. "
                "Build the objective with from_continuous(A, B, dt), whose perturbed varies the "
                "continuous entries."
            )
        return stacked_ensemble(type(self), copies.replaced(split_system(both)))

    def disturbed(
        self,
        A_d: ArrayLike,
        B_d: ArrayLike | None = None,
        *,
        noise_sd: float = 0.0,
        seed: int | None = None,
    ) -> Self:
        """Return this objective on the plant `(A + A_d, B + B_d)`: a linear disturbance.

        After `from_continuous`, `A` and `B` are the sampled matrices, and the result is an
        ordinary discrete-time objective.

        Args:
            A_d: `states x states`.
            B_d: `states x inputs`. The default is zero.
            noise_sd: The noise of the new objective.
            seed: Seeds that noise.
        """
        arrays = {}
        for name, value in (("A", A_d), ("B", B_d)):
            matrix = getattr(self.stack, name)[..., 0]
            change = np.zeros_like(matrix) if value is None else as_array(value, f"{name}_d")
            change = change.reshape(-1, 1) if change.ndim < 2 else change
            if change.shape != matrix.shape:
                raise ValueError(
                    f"{name}_d must have the shape of {name}, {matrix.shape}, got {change.shape}."
                )
            arrays[name] = (matrix + change)[..., None]
        objective = self._of(self.stack.replaced(arrays))
        objective._noise = Noise(noise_sd, seed)
        return objective

    def __repr__(self) -> str:
        states, inputs = self.stack.B.shape[:2]
        horizon = self.stack.horizon
        return f"{type(self).__name__}(states={states}, inputs={inputs}, horizon={horizon})"

    def _late(self, delay: float) -> Self:
        """Return this objective without noise, with so many steps added to its delay."""
        own = np.zeros(1) if self.stack.delay is None else self.stack.delay
        late = copy.copy(self)
        late.stack = dataclasses.replace(self.stack, delay=own + delay)
        late._noise = Noise(0.0, None)
        return late

    def _constants(self) -> Array:
        """Return the numbers in which the members of an ensemble may differ."""
        return np.concatenate([array.ravel() for array in self.stack._arrays().values()])

    def _column(self, gains: ArrayLike, quantity: Quantity) -> Tensor:
        values = self.stack.evaluate(gains, quantity)
        return torch.as_tensor(values.reshape(-1, 1), device=device_of(gains))

    @classmethod
    def _of(cls, stack: Stack) -> Self:
        objective = cls.__new__(cls)
        objective.stack = stack
        objective._noise = Noise(0.0, None)
        return objective


class LQREnsemble(Sequence[Any]):
    """`m` noise-free linear plants, evaluated together.

    Calling the ensemble maps `n x d` gains to an `m x n` float64 tensor, far faster than calling
    each member. It is also a sequence: an index gives a member, and a slice a smaller ensemble.

    Args:
        members: Objectives with the same shapes, `horizon` and `log`. Their noise is dropped.
    """

    def __init__(self, members: Iterable[LQRObjective]) -> None:
        plants = list(members) if isinstance(members, Iterable) else [members]
        if not plants:
            raise ValueError("members is empty; give at least one LQRObjective.")
        for i, plant in enumerate(plants):
            if not isinstance(plant, LQRObjective):
                raise TypeError(f"members[{i}] must be an LQRObjective, got {plant!r:.80}.")
            _require_stackable(type(plant))
            if plant.stack.layout != plants[0].stack.layout:
                raise ValueError(
                    f"members must have the same shapes, horizon and log, but members[{i}] has "
                    f"{plant.stack.layout} and members[0] has {plants[0].stack.layout}."
                )
        self._kind = type(plants[0])
        self.stack = plants[0].stack.joined([plant.stack for plant in plants[1:]])
        self._quantity: Quantity = "cost"

    def __call__(self, gains: ArrayLike) -> Tensor:
        """Return the `m x n` values of `n x d` gains."""
        return torch.as_tensor(self.stack.evaluate(gains, self._quantity), device=device_of(gains))

    def outputs(self, gains: ArrayLike, names: Iterable[str]) -> dict[str, Array]:
        """Return `m x n` values at `n x d` gains, by name as in `LQRObjective.outputs`."""
        known = offered(names, self.stack.quantities)
        return {name: self.stack.evaluate(gains, name) for name in known}

    @property
    def peak_input(self) -> LQREnsemble:
        """The ensemble of the members' `peak_input`."""
        return self._measuring("peak_input")

    @property
    def terminal_decay(self) -> LQREnsemble:
        """The ensemble of the members' `terminal_decay`."""
        return self._measuring("terminal_decay")

    @property
    def log_terminal_decay(self) -> LQREnsemble:
        """The ensemble of the members' `log_terminal_decay`."""
        return self._measuring("log_terminal_decay")

    def __len__(self) -> int:
        return len(self.stack)

    @overload
    def __getitem__(self, index: int) -> Any: ...

    @overload
    def __getitem__(self, index: slice) -> LQREnsemble: ...

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return stacked_ensemble(self._kind, self.stack.take(index))._measuring(self._quantity)
        position = operator.index(index)
        if not -len(self) <= position < len(self):
            raise IndexError(f"index {position} is outside an ensemble of {len(self)} members.")
        member = self._kind._of(self.stack.take([position]))
        return member if self._quantity == "cost" else getattr(member, self._quantity)

    def __repr__(self) -> str:
        return f"LQREnsemble(size={len(self)}, quantity={self._quantity!r})"

    def _measuring(self, quantity: Quantity) -> LQREnsemble:
        other = copy.copy(self)
        other._quantity = quantity
        return other


def stacked_ensemble(kind: type[LQRObjective], stack: Stack) -> LQREnsemble:
    """Return the ensemble of a stack's plants, whose members are of the class `kind`."""
    _require_stackable(kind)
    ensemble = LQREnsemble.__new__(LQREnsemble)
    ensemble._kind = kind
    ensemble.stack = stack
    ensemble._quantity = "cost"
    return ensemble


def _require_stackable(kind: type[LQRObjective]) -> None:
    # An ensemble evaluates the matrices, and would bypass the subclass's cost silently.
    if kind.__call__ is not LQRObjective.__call__:
        raise TypeError(f"{kind.__name__} overrides __call__; use a plain list as the ensemble.")


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """The matrices of `m` plants, each stored as `rows x columns x m`.

    They are evaluated together, in pieces that fit the processor's cache.
    """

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
    # The m steps by which the inputs reach the plant late. A fraction mixes two past inputs.
    delay: Array | None = None
    # How many of the last states hold past inputs, and are none of the plant's.
    past_inputs: int = 0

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

    def evaluate(self, gains: Any, quantity: Quantity) -> Array:
        """Return the `m x n` values of `n x dim` gains."""
        if quantity != "cost" and self.horizon is None:
            raise ValueError(f"{quantity} needs a finite horizon, but horizon is None.")
        points = as_gains(gains, self.dim, self.B.shape[1])
        require_values(len(self), len(points))
        if self.delay is not None:
            prompt, padded = self.without_delay(points)
            return prompt.evaluate(padded, quantity)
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

    def without_delay(self, points: Array) -> tuple[Self, Array]:
        """Return plants that are not late, and `n` gains, which close the same loops."""
        if self.delay is None:
            return self, points
        prompt = self._with_past_inputs(self.delay)
        rows = pad_states(points.reshape(-1, len(self.A)), prompt.past_inputs, axes=[1])
        return prompt, rows.reshape(len(points), prompt.dim)

    def _with_past_inputs(self, delay: Array) -> Self:
        """Return the same plants without a delay, whose further states hold the past inputs.

        The state is `[z_j, u_{j-1}, ..., u_{j-k}]`, and the plant gets `sum_i w_i u_{j-i}` with
        `w_i = max(0, 1 - |delay - i|)`.
        """
        states, inputs = self.B.shape[:2]
        depth = math.ceil(delay.max())
        weights = np.maximum(1 - np.abs(delay - np.arange(depth + 1)[:, None]), 0)
        applied = np.concatenate([weight * self.B for weight in weights], axis=1)
        larger = self._with_more_states(depth * inputs)
        # Each past input moves back by one place, and the present one takes the first.
        shift = np.eye(depth * inputs, (depth + 1) * inputs)[..., None]
        larger.B[:states] = applied[:, :inputs]
        larger.B[states:] = shift[:, :inputs]
        larger.A[:states, states:] = applied[:, inputs:]
        larger.A[states:, states:] = shift[:, inputs:]
        return dataclasses.replace(larger, delay=None, past_inputs=depth * inputs)

    def _with_more_states(self, count: int) -> Self:
        """Return the plants with further states, which stay at zero and cost nothing."""
        square = {name: pad_states(getattr(self, name), count, axes=[0, 1]) for name in "AQ"}
        tall = {name: pad_states(getattr(self, name), count, axes=[0]) for name in ("B", "starts")}
        return self.replaced(square | tall)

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
        return loops.log_decay(F, starts, self.horizon, states - self.past_inputs)

    def _arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


def _checked_delays(delays: Any) -> Array:
    steps = as_array(list(delays) if isinstance(delays, Iterable) else delays, "delays")
    if steps.ndim != 1 or not len(steps) or (steps != steps.clip(0, _MOST_DELAY)).any():
        raise ValueError(f"delays must list steps from 0 to {_MOST_DELAY}, got {delays!r:.80}.")
    return steps


def pad_states(array: Array, count: int, axes: Sequence[int]) -> Array:
    """Append `count` zeros along some axes."""
    return np.pad(array, [(0, count if axis in axes else 0) for axis in range(array.ndim)])


def split_system(both: Array) -> dict[str, Array]:
    """Return "A" and "B", from `[A B]`."""
    return {"A": both[:, : len(both)], "B": both[:, len(both) :]}


def _zero_order_hold(continuous: Array, dt: Array) -> dict[str, Array]:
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
    return split_system(both) | {"continuous": continuous, "dt": dt}

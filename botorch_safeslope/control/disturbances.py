"""State feedback with feedforward of an additive disturbance."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_count, as_number, as_points
from botorch_safeslope.control import closed_loop as loops
from botorch_safeslope.control.arguments import MAX_HORIZON, member_generator
from botorch_safeslope.control.lqr import (
    LQREnsemble,
    LQRObjective,
    Stack,
    pad_states,
    stacked_ensemble,
)
from botorch_safeslope.errors import TooLargeError

_ENDLESS = (
    "A lasting disturbance costs infinitely much with horizon=None and discount=1. "
    "Give a discount below 1, or a horizon."
)


class DisturbedLQRObjective(LQRObjective):
    """The cost of `u_j = -(K_H z_j + K_d d_{j-1})` on `z_{j+1} = A z_j + B u_j + d_j`.

    The cost is `sum_{j < horizon} discount**j (z_j' Q z_j + u_j' R u_j)`, with `d_{-1} = 0`.
    There are `2 * inputs * states` gains: the rows of `[K_H K_d]`, end to end. All the methods
    of `LQRObjective` apply. With a discount, a finite cost does not imply stability.

    Args:
        A: `states x states`, or a discrete python-control system in place of `A` and `B`.
        B: `states x inputs`.
        z0: One initial state, or `k x states` of them. Zero is allowed with a disturbance.
        disturbance: A vector, which acts at every step for ever; or `steps x states` values
            `d_0, d_1, ...`, after which it is zero; or `None`, which gives a simulator that does
            not depend on `K_d`.
        discount: A factor in (0, 1].
        **options: `horizon`, `Q`, `R`, `log`, `noise_sd` and `seed`, as in `LQRObjective`.
    """

    stack: _DisturbedStack

    def __init__(
        self,
        A: Any,
        B: ArrayLike | None = None,
        *,
        z0: ArrayLike,
        disturbance: ArrayLike | None,
        discount: float = 1.0,
        **options: Any,
    ) -> None:
        given = np.zeros(0) if disturbance is None else as_array(disturbance, "disturbance")
        self._at_rest_is_free = not given.any()
        super().__init__(A, B, z0=z0, **options)
        sequence = as_points(given, "disturbance", len(self.stack.A))
        if len(sequence) > MAX_HORIZON:
            raise TooLargeError(
                f"disturbance has {len(sequence):,} steps; the limit is {MAX_HORIZON:,}."
            )
        lasting = bool(given.ndim < 2 and given.any())
        discount = as_number(discount, "discount")
        if not 0 < discount <= 1:
            raise ValueError(f"discount must lie in (0, 1], got {discount:g}.")
        if lasting and self.stack.horizon is None and discount == 1:
            raise ValueError(_ENDLESS)
        self.stack = _DisturbedStack(
            **vars(self.stack),
            sequence=sequence[..., None],
            held=(sequence[0] if lasting else np.zeros(sequence.shape[1]))[:, None],
            discount=discount,
        )

    def optimal_gain(self) -> Tensor:
        """Return the disturbance-free design: the undiscounted Riccati gain, and `K_d = 0`."""
        K = super().optimal_gain().reshape(-1, len(self.stack.A))
        return torch.cat([K, torch.zeros_like(K)], dim=1).reshape(-1)

    def with_random_disturbances(
        self, sd: ArrayLike, *, steps: int | None = None, size: int = 256, seed: int = 0
    ) -> LQREnsemble:
        """Return noise-free members that each add a random disturbance to this one's.

        This is the ensemble for an unknown disturbance: its members depend on `K_d` even where
        the simulator does not.

        Args:
            sd: The standard deviation of the disturbance: one number, or one for each state.
            steps: With `None`, each member gets a constant that lasts. Otherwise it gets this
                many steps of a Gaussian AR(1) signal, whose correlation differs between members
                from white noise to nearly constant.
            size: The number of members.
            seed: The same seed gives the same members.
        """
        stack = self.stack
        spread = as_array(sd, "sd")
        states = len(stack.A)
        if spread.shape not in ((), (states,)) or (spread < 0).any() or not spread.any():
            raise ValueError(
                f"sd must be one positive number, or {states} that are not negative and not all "
                f"zero, got {spread.tolist()}."
            )
        if steps is None and stack.horizon is None and stack.discount == 1:
            raise ValueError(f"{_ENDLESS} Or give steps.")
        length = 1 if steps is None else as_count(steps, "steps", most=MAX_HORIZON)
        padding = np.tile(stack.held, (max(length - len(stack.sequence), 0), 1, 1))
        members = stack.replaced({"sequence": np.concatenate([stack.sequence, padding])})
        members = members.repeated(size)
        generator = member_generator(seed)
        signal = generator.standard_normal((length, states, len(members))) * spread.reshape(-1, 1)
        sequence = members.sequence.copy()
        held = members.held
        if steps is None:
            sequence = sequence + signal
            held = held + signal[0]
        else:
            correlation = 1 - generator.random(len(members)) ** 2
            for j in range(1, length):
                signal[j] = correlation * signal[j - 1] + np.sqrt(1 - correlation**2) * signal[j]
            sequence[:length] += signal
        return stacked_ensemble(type(self), members.replaced({"sequence": sequence, "held": held}))


@dataclasses.dataclass(frozen=True, eq=False)
class _DisturbedStack(Stack):
    sequence: Array  # steps x states x m
    held: Array  # states x m: the disturbance once the sequence has ended
    discount: float

    @property
    def dim(self) -> int:
        return 2 * super().dim

    def _with_more_states(self, count: int) -> Self:
        sequence = pad_states(self.sequence, count, axes=[1])
        held = pad_states(self.held, count, axes=[0])
        return super()._with_more_states(count).replaced({"sequence": sequence, "held": held})

    def _logs(self, points: Array, quantity: loops.Quantity) -> Array:
        count = len(points)
        (states, inputs) = self.B.shape[:2]
        if quantity.endswith("decay") and not self.starts.any(axis=0).all():
            raise ValueError(f"{quantity} divides by |z0|, and z0 holds a zero state.")
        gains = points.T.reshape(inputs, 2 * states, count).repeat(len(self), axis=-1)
        K = gains[:, :states]
        K_d = gains[:, states:]
        A, B, Q, R, starts = (
            np.tile(matrix, count) for matrix in (self.A, self.B, self.Q, self.R, self.starts)
        )
        # A last state that is always 1 carries the disturbance, so that it is rescaled with the
        # others and nothing overflows.
        z, scale = loops.normalised(np.concatenate([starts, np.ones_like(starts[:1])]))
        # From `settled` on, d_j and d_{j-1} both equal `held`, and the loop is time-invariant.
        settled = len(self.sequence) + 1
        horizon = self.horizon or math.inf
        steps = int(min(horizon, settled) if quantity == "cost" else horizon)
        total = np.full(len(scale), -np.inf)
        previous = np.zeros((states, 1, len(scale)))
        for j in range(steps):
            row = self.sequence[j] if j < len(self.sequence) else self.held
            current = np.tile(row[:, None], count)
            x = z[:-1]
            one = z[-1:]
            u = -loops.product(K, x) - loops.product(K_d, previous) * one
            if quantity == "cost":
                stage = loops.inner(x, loops.product(Q, x)) + loops.inner(u, loops.product(R, u))
                stage = np.log(np.maximum(stage, 0)) + 2 * scale + j * math.log(self.discount)
                total = np.logaddexp(total, stage)
            elif quantity == "peak_input":
                total = np.maximum(total, np.log(np.abs(u).max(axis=(0, 1))) + scale)
            z[:-1] = loops.product(A, x) + loops.product(B, u) + current * one
            z, growth = loops.normalised(z)
            previous = current
            scale = scale + growth
        if quantity == "peak_input":
            return total
        if quantity != "cost":
            ratios = (z[: states - self.past_inputs] ** 2).sum(axis=0) / (starts**2).sum(axis=0)
            return np.log(ratios.max(axis=0)) / 2 + scale
        if steps < horizon:
            held = np.tile(self.held[:, None], count)
            K = np.concatenate([K, loops.product(K_d, held)], axis=1)
            F = np.zeros((states + 1, states + 1, len(scale)))
            F[:-1] = np.concatenate([A, held], axis=1) - loops.product(B, K)
            F[-1, -1] = held.any(axis=(0, 1))
            F *= math.sqrt(self.discount)
            W = loops.product(loops.transposed(K), loops.product(R, K))
            W[:-1, :-1] += Q
            if self.horizon is None:
                tail = loops.log_infinite_cost(F, W, z)
            else:
                tail = loops.log_cost(F, W, z, self.horizon - steps)
            total = np.logaddexp(total, tail + 2 * scale + steps * math.log(self.discount))
        return total - math.log(starts.shape[1])

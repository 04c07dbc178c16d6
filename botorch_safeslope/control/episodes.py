"""A Gymnasium environment as the plant. Gymnasium itself is never imported."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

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
from botorch_safeslope.control.arguments import (
    MAX_HORIZON,
    Noise,
    as_callable,
    as_rows,
    from_total,
    offered,
)
from botorch_safeslope.control.controllers import Controller, state_feedback
from botorch_safeslope.errors import warn

# Kept here by the environment's identity, since objectives may share one, and locks do not pickle.
_LOCKS: WeakValueDictionary[int, Any] = WeakValueDictionary()
_LOCKS_GUARD = threading.Lock()


class EpisodeObjective:
    """Minus the total reward of a controller in a Gymnasium environment.

    Calling it maps `n x d` gains to an `n x 1` float64 tensor. Actions are clipped to the
    environment's action space. An episode ends after `horizon` steps, or when the environment
    ends it; a time limit below `horizon` is refused. An episode with a non-finite observation,
    action or reward costs inf. Threads take turns with an environment.

    Args:
        env: An environment with a `Box` action space. It is reset for every episode.
        controller: As in `RolloutObjective`. It gets one run at a time. With `state_feedback`,
            the gains may also be one `inputs x states` matrix `K`.
        horizon: The most steps in an episode.
        observe: Maps an observation to the state vector that the controller sees.
        reset_seeds: One episode is run from each of these seeds, and the costs are averaged.
        reset_options: Passed to `env.reset` as `options`.
        termination_cost: Added when the environment reports `terminated`, or `truncated` before
            both `horizon` and its `TimeLimit`. It is inf by default, because a crash that ends
            the episode early would otherwise look cheap.
        log: Return the natural log of the cost, which must then not be negative.
        noise_sd: The standard deviation of Gaussian noise added after the log.
        seed: Seeds the noise. With `None` it comes from torch's global generator.
    """

    def __init__(
        self,
        env: Any,
        controller: Controller,
        *,
        horizon: int,
        observe: Callable[[Any], ArrayLike] = np.asarray,
        reset_seeds: Iterable[int] = (0,),
        reset_options: Mapping[str, Any] | None = None,
        termination_cost: float = math.inf,
        log: bool = True,
        noise_sd: float = 0.0,
        seed: int | None = None,
    ) -> None:
        if not hasattr(getattr(env, "action_space", None), "low"):
            raise TypeError(
                f"env must be a Gymnasium environment with a Box action space, got {env!r:.80}."
            )
        if not isinstance(reset_seeds, Iterable):
            raise TypeError(f"reset_seeds must be a list of seeds, got {reset_seeds!r:.80}.")
        self._seeds = [as_count(value, "reset_seeds", least=0) for value in reset_seeds]
        if not self._seeds:
            raise ValueError("reset_seeds is empty; give at least one seed.")
        self._env = env
        self._options = reset_options
        self._controller = as_callable(controller, "controller")
        self._observe = as_callable(observe, "observe")
        self._horizon = as_count(horizon, "horizon", most=MAX_HORIZON)
        self._termination_cost = as_number(termination_cost, "termination_cost", finite=False)
        if not self._termination_cost > -math.inf:
            raise ValueError(f"termination_cost must be a number or inf, got {termination_cost}.")
        self._log = as_flag(log, "log")
        self._noise = Noise(noise_sd, seed)
        self._has_warned = False
        for limit in _time_limits(env):
            if limit._max_episode_steps < self._horizon:
                raise self._cut_short(limit._max_episode_steps)

    def __call__(self, gains: ArrayLike) -> Tensor:
        """Return the `n x 1` costs of `n x d` gains, with noise."""
        points = as_rows(gains, "gains")
        with _lock_of(self._env):
            if self._is_one_matrix(points):
                points = points.reshape(1, -1)
            totals = [np.mean([self._episode(row, seed) for seed in self._seeds]) for row in points]
        costs = from_total(np.array(totals), "Minus the reward", log=self._log)
        return self._noise.measure(costs).to(device_of(gains))

    def outputs(self, gains: ArrayLike, names: Iterable[str]) -> dict[str, Array]:
        """Return the `n` costs of `n x d` gains under the name "cost", if `names` holds it."""
        return {name: self(gains).cpu().numpy()[:, 0] for name in offered(names, ["cost"])}

    def initial_states(self) -> Tensor:
        """Reset the environment with each seed, and return the `k x states` observed states."""
        with _lock_of(self._env):
            return torch.from_numpy(np.concatenate([self._reset(seed) for seed in self._seeds]))

    def _is_one_matrix(self, points: Array) -> bool:
        return (
            self._controller is state_feedback
            and len(points) == self._env.action_space.low.size > 1
            and points.shape[1] == self._reset(self._seeds[0]).size
        )

    def _state(self, observation: Any) -> Array:
        return as_array(self._observe(observation), "The observation", finite=False).reshape(1, -1)

    def _reset(self, seed: int) -> Array:
        return self._state(self._env.reset(seed=seed, options=self._options)[0])

    def _episode(self, gains: Array, seed: int) -> float:
        policy = as_callable(self._controller(gains[None].copy()), "What controller returns")
        space = self._env.action_space
        z = self._reset(seed)
        total = 0.0
        for step in range(self._horizon):
            u = as_array(policy(z), "The action", finite=False)
            if u.size != space.low.size:
                raise ValueError(
                    f"controller gave {u.size} inputs, but env takes {space.low.size}. "
                    "Check the number of gains, and what observe returns."
                )
            if not np.isfinite(u).all():
                return math.inf
            action = np.clip(u.reshape(space.low.shape), space.low, space.high)
            observation, reward, terminated, truncated, _ = self._env.step(
                action.astype(space.low.dtype)
            )
            z = self._state(observation)
            total = total - float(reward)
            if not (np.isfinite(z).all() and math.isfinite(total)):
                return math.inf
            if terminated:
                return total + self._termination_cost
            if truncated and step + 1 < self._horizon:
                return total + self._truncation_cost(step + 1)
        return total

    def _truncation_cost(self, steps: int) -> float:
        limits = _time_limits(self._env)
        # A wrapper that repeats actions uses up a limit that looked long enough.
        if any(limit._elapsed_steps >= limit._max_episode_steps for limit in limits):
            raise self._cut_short(steps)
        if not limits and not self._has_warned:
            self._has_warned = True
            warn(
                f"env has no TimeLimit, and truncated an episode after {steps} steps. That counts "
                "as a failure, and costs termination_cost. If its time was simply up, pass "
                f"horizon={steps}."
            )
        return self._termination_cost

    def _cut_short(self, steps: int) -> ValueError:
        return ValueError(
            f"env cuts an episode after {steps} steps, although horizon is {self._horizon}, so "
            f"the cost would miss what happens later. Pass horizon={steps}, or raise the limit "
            "with gymnasium.make(..., max_episode_steps=...)."
        )


def _time_limits(env: Any) -> list[Any]:
    """Return the `TimeLimit` wrappers. `env.spec` would miss those of an unregistered `env`."""
    limits = []
    while hasattr(env, "env"):
        if {"_max_episode_steps", "_elapsed_steps"} <= vars(env).keys():
            limits.append(env)
        env = env.env
    return limits


def _lock_of(env: Any) -> Any:
    with _LOCKS_GUARD:
        return _LOCKS.setdefault(id(getattr(env, "unwrapped", env)), threading.RLock())

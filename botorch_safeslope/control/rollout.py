"""The cost of any controller on any dynamics, by simulation."""

from __future__ import annotations

import collections
import copy
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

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
    MAX_MEMBERS,
    Noise,
    as_callable,
    as_rows,
    from_total,
    offered,
    require_values,
)
from botorch_safeslope.control.controllers import Controller
from botorch_safeslope.control.parameters import draw

_RUNS_AT_ONCE = 8192


class RolloutObjective:
    """The cost `sum_{j < horizon} stage_cost(z_j, u_j)` along `z_{j+1} = dynamics(z_j, u_j)`.

    Calling it maps `n x d` gains to an `n x 1` float64 tensor. Many runs are simulated at once,
    so the three functions get NumPy arrays with one row for each run, and must treat the rows
    independently. A run whose state or cost stops being finite costs inf.

    Args:
        dynamics: `(z, u, **parameters)` to the next state. `z` is `runs x states`, `u` is
            `runs x inputs`, and each parameter is a vector with one value for each run.
        controller: `state_feedback`, a `PID`, or any function from `runs x d` gains to a policy.
            The policy maps `z` to `u`, once a step, and may remember the past.
        stage_cost: `(z, u)` to one cost for each run. `u` is what reaches the plant.
        z0: One initial state, or `k x states` of them, over which the cost is averaged.
        horizon: The number of steps.
        parameters: Named numbers for `dynamics`, which `perturbed` can vary.
        input_limit: Clip the inputs to `[-input_limit, input_limit]`: one number, or one each.
        delay: An input reaches the plant this many steps late. Until then the plant gets zero.
        log: Return the natural log of the cost, which must then not be negative.
        noise_sd: The standard deviation of Gaussian noise added after the log.
        seed: Seeds the noise. With `None` it comes from torch's global generator.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any],
        controller: Controller,
        stage_cost: Callable[[Array, Array], Any],
        *,
        z0: ArrayLike,
        horizon: int,
        parameters: Mapping[str, float] | None = None,
        input_limit: ArrayLike | None = None,
        delay: int = 0,
        log: bool = True,
        noise_sd: float = 0.0,
        seed: int | None = None,
    ) -> None:
        self._dynamics = as_callable(dynamics, "dynamics")
        self._controller = as_callable(controller, "controller")
        self._stage_cost = as_callable(stage_cost, "stage_cost")
        self._starts = as_rows(z0, "z0")
        if len(self._starts) == 0:
            raise ValueError("z0 is empty; give at least one initial state.")
        self._horizon = as_count(horizon, "horizon", most=MAX_HORIZON)
        self._delays = np.array([as_count(delay, "delay", least=0, most=self._horizon - 1)])
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must map names to numbers, got {parameters!r:.80}.")
        self._names = tuple(parameters or {})
        values = [as_number(v, f"parameters[{k!r}]") for k, v in (parameters or {}).items()]
        self._values = np.array([values])
        self._limit = None if input_limit is None else as_array(input_limit, "input_limit")
        if self._limit is not None and (self._limit.ndim > 1 or (self._limit <= 0).any()):
            raise ValueError(
                f"input_limit must be a positive number or vector, got {self._limit.tolist()}."
            )
        self._log = as_flag(log, "log")
        self._noise = Noise(noise_sd, seed)

    def __call__(self, gains: ArrayLike) -> Tensor:
        """Return the `n x 1` costs of `n x d` gains, with noise."""
        costs = self._evaluate(gains, self._values, self._delays)
        return self._noise.measure(costs).to(device_of(gains))

    def outputs(self, gains: ArrayLike, names: Iterable[str]) -> dict[str, Array]:
        """Return the `n` costs of `n x d` gains under the name "cost", if `names` holds it."""
        return {name: self(gains).cpu().numpy()[:, 0] for name in offered(names, ["cost"])}

    def perturbed(
        self,
        errors: Mapping[str, float],
        *,
        relative: bool = False,
        delays: Iterable[int] | None = None,
        size: int = 256,
        seed: int = 0,
    ) -> Sequence[RolloutObjective]:
        """Return noise-free members with random parameters, all simulated in one rollout.

        The result is a sequence of members, and a callable from `n x d` gains to `m x n` costs.

        Args:
            errors: For some of the `parameters`, the standard deviation of a Gaussian error.
            relative: Multiply by `exp(error * N(0, 1))` instead, which keeps the sign.
            delays: The plausible delays, in steps, which the members take in turn. By default
                all have this objective's. If only the delay is uncertain, pass `errors={}`.
            size: The number of members.
            seed: The same seed gives the same members.
        """
        if not isinstance(errors, Mapping):
            raise TypeError(f"errors must map parameters' names to numbers, got {errors!r:.80}.")
        unknown = [name for name in errors if name not in self._names]
        if unknown:
            raise ValueError(f"errors names {unknown}, but the parameters are {list(self._names)}.")
        pairs = {
            name: (value, as_number(errors.get(name, 0), f"errors[{name!r}]"))
            for name, value in zip(self._names, self._values[0], strict=True)
        }
        choices = self._delays if delays is None else self._checked_delays(delays)
        if any(error for _, error in pairs.values()) or len(set(choices)) == 1:
            values = draw(pairs, "errors", relative, size, seed)
        else:
            values = self._values.repeat(as_count(size, "size", most=MAX_MEMBERS), axis=0)
        return _RolloutEnsemble(self, values, np.resize(choices, len(values)))

    def _late(self, delay: float) -> RolloutObjective:
        """Return this objective without noise, with so many steps added to its delay."""
        late = copy.copy(self)
        late._delays = self._delays + delay
        late._noise = Noise(0.0, None)
        return late

    def _constants(self) -> Array:
        """Return the numbers in which the members of an ensemble may differ."""
        return np.concatenate([self._values[0], self._delays])

    def _checked_delays(self, delays: Iterable[int]) -> Array:
        if not isinstance(delays, Iterable):
            raise TypeError(f"delays must be a list of whole steps, got {delays!r:.80}.")
        steps = [as_count(delay, "delays", least=0, most=self._horizon - 1) for delay in delays]
        if not steps:
            raise ValueError("delays is empty; give at least one delay, or None.")
        return np.array(steps)

    def _evaluate(self, gains: ArrayLike, values: Array, delays: Array) -> Array:
        """Return `m x n` costs, for `m` rows of parameter values and `m` delays."""
        points = as_rows(gains, "gains")
        require_values(len(values), len(points))
        totals = np.empty(len(values) * len(points))
        repeats = len(self._starts)
        chunk = max(_RUNS_AT_ONCE // repeats, 1)
        for first in range(0, len(totals), chunk):
            pairs = np.arange(first, min(first + chunk, len(totals)))
            members, rows = np.divmod(pairs.repeat(repeats), len(points))
            z = np.tile(self._starts, (len(pairs), 1))
            parameters = dict(zip(self._names, values[members].T.copy(), strict=True))
            with np.errstate(all="ignore"):
                runs = self._run(points[rows], z, parameters, delays[members])
                totals[pairs] = runs.reshape(-1, repeats).mean(axis=1)
        return from_total(totals, "stage_cost", log=self._log).reshape(len(values), len(points))

    def _run(self, gains: Array, z: Array, parameters: dict[str, Array], delays: Array) -> Array:
        policy = as_callable(self._controller(gains), "What controller returns")
        total = np.zeros(len(z))
        recent = collections.deque[Array](maxlen=math.ceil(delays.max()) + 1)
        # A fraction of a step mixes two past inputs.
        ages = np.union1d(np.floor(delays), np.ceil(delays)).astype(int)
        weights = [np.maximum(1 - np.abs(delays - age), 0)[:, None] for age in ages]
        for _ in range(self._horizon):
            u = _returned(policy(z), "controller's policy", len(z), None)
            if self._limit is not None:
                if self._limit.size not in (1, u.shape[1]):
                    raise ValueError(
                        f"input_limit has {self._limit.size} entries, for {u.shape[1]} inputs."
                    )
                u = np.clip(u, -self._limit, self._limit)
            recent.appendleft(u.copy())
            u = np.zeros_like(u)
            for age, weight in zip(ages, weights, strict=True):
                if age < len(recent):
                    u += np.where(weight > 0, weight * recent[age], 0)
            total += _returned(self._stage_cost(z, u), "stage_cost", len(z), 1)[:, 0]
            z = _returned(self._dynamics(z, u, **parameters), "dynamics", *z.shape)
        return np.where(np.isfinite(total) & np.isfinite(z).all(axis=1), total, np.inf)


class _RolloutEnsemble(Sequence[RolloutObjective]):
    def __init__(self, nominal: RolloutObjective, values: Array, delays: Array) -> None:
        self._nominal = nominal
        self._values = values
        self._delays = delays

    def __call__(self, gains: ArrayLike) -> Tensor:
        costs = self._nominal._evaluate(gains, self._values, self._delays)
        return torch.as_tensor(costs, device=device_of(gains))

    def outputs(self, gains: ArrayLike, names: Iterable[str]) -> dict[str, Array]:
        return {name: self(gains).cpu().numpy() for name in offered(names, ["cost"])}

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return _RolloutEnsemble(self._nominal, self._values[index], self._delays[index])
        member = copy.copy(self._nominal)
        row = [operator.index(index)]
        member._values = self._values[row]
        member._delays = self._delays[row]
        member._noise = Noise(0.0, None)
        return member


def _returned(value: Any, name: str, runs: int, columns: int | None) -> Array:
    plain = isinstance(value, np.ndarray) and value.dtype == np.float64
    given = value if plain else as_array(value, f"What {name} returns", finite=False)
    array = given[:, None] if given.ndim == 1 else given
    if array.ndim != 2 or len(array) != runs or columns not in (None, array.shape[1]):
        raise ValueError(
            f"{name} must return shape {runs} x {columns or 'inputs'}, one row for each run, "
            f"got {given.shape}."
        )
    return array

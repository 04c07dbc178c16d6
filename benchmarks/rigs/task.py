"""The benchmark's task: ranges, limits, a start, a plant and perhaps a rough simulator."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import differential_evolution
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.learner import Learner
from botorch_safeslope.simulation.uncertain import Uncertain
from botorch_safeslope.space.parameters import Range

Point: TypeAlias = Mapping[str, Any]
# Takes vectors of one length by name, and returns such vectors by name.
Model: TypeAlias = Callable[..., dict[str, Array]]
# Maps `n x d` points to `n x m` outputs.
Function: TypeAlias = Callable[[Tensor], Tensor]

SOLVED_GAIN = 0.9
_POINTS_PER_AXIS = 20
_GENERATIONS_PER_AXIS = 20


def _no_simulator(**given: Array) -> dict[str, Array]:
    raise TypeError("This task has no simulator.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """One run's problem. A tuner may see the fields up to `drift`, and what `measure` returns.

    Attributes:
        parameters: What is tuned.
        minimize: The name of the objective.
        upper: The limits, by output.
        start: A safe point, in every context and at every trial.
        model: The simulator, of the parameters, the context and the uncertain parameters.
        uncertain: "0.6 +- 10%" is log-normal, and "0.3 +- 0.05" is normal.
        learner: Takes the simulator's place, if the trials give logs.
        trials: The budget.
        seed_trials: The trials of safe seeds that come before it, and are not scored. Without
            them, the start's trial is part of the budget.
        context: Inputs that are given and not chosen.
        drift: The trials in which the plant changes by its stated uncertainty.
        plant: The noise-free outputs, of the parameters and the context; and of `trial`, from 0,
            if it drifts.
        noise: The sd of a reading, by output.
        relative_noise: The sd of the log of a reading, by output.
        rig: Gives a trial's readings, if they are not just the plant's outputs with that noise.
        target: The objective that counts as a gain of 1; by default the least within the limits.
        tried_contexts: The contexts that trials are run in.
        scored_contexts: Those that recommendations are scored in.
        goes_past_budget: Whether a solved run gets further trials in which to say "converged".
    """

    parameters: dict[str, Range]
    minimize: str
    upper: dict[str, float]
    start: dict[str, float]
    model: Model = _no_simulator
    uncertain: dict[str, str] = field(default_factory=dict)
    learner: Learner | None = None
    trials: int
    seed_trials: int = 0
    context: dict[str, Range] | None = None
    drift: float | None = None
    plant: Model
    noise: dict[str, float] = field(default_factory=dict)
    relative_noise: dict[str, float] = field(default_factory=dict)
    rig: Callable[[Point, Generator], dict[str, Any]] | None = None
    target: float | None = None
    tried_contexts: tuple[Point, ...] = ({},)
    scored_contexts: tuple[Point, ...] = ({},)
    goes_past_budget: bool = True
    _optima: dict[Any, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_function(
        cls,
        function: Function,
        bounds: Tensor,
        start: Tensor,
        outputs: Sequence[str],
        prefix: str = "x",
        **fields: Any,
    ) -> Self:
        """Return the task of minimising the first output, over `x1`, `x2`, ... within `bounds`."""
        names = [f"{prefix}{i + 1}" for i in range(bounds.shape[1])]

        def plant(**given: Array) -> dict[str, Array]:
            X = torch.from_numpy(np.column_stack([given[name] for name in names]))
            return dict(zip(outputs, function(X).numpy().T, strict=True))

        return cls(
            parameters={n: Range(*ends) for n, ends in zip(names, bounds.T.tolist(), strict=True)},
            minimize=outputs[0],
            start=dict(zip(names, start.flatten().tolist(), strict=True)),
            plant=plant,
            **fields,
        )

    @property
    def scored_each_trial(self) -> bool:
        """False under drift or contexts, where each trial would need its own optimum."""
        return self.context is None and self.drift is None

    def with_simulators(self, wrap: Callable[[Any], Any]) -> Self:
        """Return a copy in which each simulator `f` is `wrap(f)`."""
        return replace(self, model=wrap(self.model))

    def with_load(self, name: str) -> Self:
        """Return a copy with the context `name`, from 0 to 1: three values tried, five scored."""
        loads = tuple({name: load} for load in (0.0, 0.25, 0.5, 0.75, 1.0))
        return replace(
            self,
            trials=45,
            context={name: Range(0, 1)},
            tried_contexts=loads[::2],
            scored_contexts=loads,
        )

    def point(self, row: Tensor) -> dict[str, float]:
        """Return a tensor of the parameters, in their order, by name."""
        return dict(zip(self.parameters, row.flatten().tolist(), strict=True))

    def row(self, x: Point) -> Tensor:
        """Return the parameters as a `1 x d` tensor."""
        return torch.tensor([[x[name] for name in self.parameters]], dtype=torch.float64)

    def positions(self, x: Point) -> list[float]:
        """Return where each parameter lies in its range, from 0 to 1."""
        return [float(axis.position(x[name])) for name, axis in self.parameters.items()]

    def values(self, positions: Array) -> dict[str, Array]:
        """Return `n` unrounded values of each parameter, from `n x d` positions."""
        columns = zip(self.parameters.items(), positions.T, strict=True)
        return {name: axis.values(column, rounded=False) for (name, axis), column in columns}

    def point_at(self, positions: Array) -> dict[str, float]:
        """Return the point at `d` positions."""
        return {name: float(value) for name, (value,) in self.values(positions[None]).items()}

    def noise_generator(self, run: int) -> Generator:
        """Return the generator that `measure` gets in run number `run`."""
        return np.random.default_rng(run).spawn(1)[0]

    def truth(self, x: Point, trial: int = 0) -> dict[str, float]:
        """Return the noise-free outputs at `x`, which includes the context. Unstable is inf."""
        given = {name: x[name] for name in self.parameters} | self._conditions(x, trial)
        return at_point(self.plant, given)

    def measure(self, x: Point, rng: Generator, trial: int = 0) -> dict[str, Any]:
        """Return the readings of one trial."""
        if self.rig is not None:
            return self.rig(x, rng)
        readings = {}
        for name, value in self.truth(x, trial).items():
            factor = np.exp(rng.normal(0, self.relative_noise.get(name, 0)))
            readings[name] = float(value * factor + rng.normal(0, self.noise.get(name, 0)))
        return readings

    def is_safe(self, x: Point, trial: int = 0) -> bool:
        """Say whether the noise-free outputs keep all limits."""
        outputs = self.truth(x, trial)
        return all(outputs[name] <= limit for name, limit in self.upper.items())

    def regret(self, x: Point, trial: int = 0) -> float:
        """Return the noise-free objective above the target, or the least within the limits."""
        best = self.target
        if best is None:
            best = self.truth(self.optimum(x, trial), trial)[self.minimize]
        return self.truth(x, trial)[self.minimize] - best

    def gain(self, x: Point, trial: int = 0) -> float:
        """Return the share of the possible saving that `x` earns; 0 if it breaks a limit."""
        if not self.is_safe(x, trial):
            return 0.0
        possible = self.regret({**x, **self.start}, trial)
        return 1 - self.regret(x, trial) / possible if possible else 1.0

    def is_solved(self, x: Point, trial: int = 0) -> bool:
        """Say whether `x` is good enough to stop at."""
        return self.gain(x, trial) >= SOLVED_GAIN

    def result(
        self, recommend: Callable[[Point], Point], tried: Sequence[Point]
    ) -> tuple[float, float, bool]:
        """Return a run's gain, its gap and whether it is solved, each in the worst context."""
        final = [recommend(context) for context in self.scored_contexts]
        last = self.trials - 1
        return (
            min(self.gain(x, last) for x in final),
            max(self.regret(x, last) for x in final),
            all(self.is_solved(x, last) for x in final),
        )

    def optimum(self, context: Point | None = None, trial: int = 0) -> dict[str, float]:
        """Return the plant's best point within the limits, with the context."""
        return self._search(self.plant, self._conditions(context or {}, trial))

    def simulator_optimum(self, context: Point) -> dict[str, float]:
        """Return the same for the simulator, with each uncertain parameter at its median."""
        return self._search(self.model, self.nominal | self._context_of(context))

    @property
    def nominal(self) -> dict[str, float]:
        """The medians of the uncertain parameters."""
        return {name: Uncertain.read(text, name).guess for name, text in self.uncertain.items()}

    def _context_of(self, x: Point) -> dict[str, float]:
        return {name: x[name] for name in self.context or {}}

    def _conditions(self, x: Point, trial: int) -> dict[str, float]:
        return self._context_of(x) | ({} if self.drift is None else {"trial": trial})

    def _search(self, model: Model, fixed: dict[str, float]) -> dict[str, float]:
        """Search the whole box by differential evolution, which needs no smoothness."""

        def rank(positions: Array) -> Array:
            outputs = at_points(model, self.values(positions.T) | fixed)
            excesses = [(outputs[name] - h) / (abs(h) or 1) for name, h in self.upper.items()]
            excess = np.max(excesses, axis=0)
            # The arcsinh of a finite float is below 711, so a safe point beats every unsafe one.
            unsafe = 1000 + np.arcsinh(np.minimum(excess, 1e300))
            return np.where(excess > 0, unsafe, np.arcsinh(outputs[self.minimize]))

        key = (model, *fixed.items())
        if key not in self._optima:
            self._optima[key] = differential_evolution(
                rank,
                [(0, 1)] * len(self.parameters),
                x0=np.clip(self.positions(self.start), 0, 1),
                popsize=_POINTS_PER_AXIS,
                maxiter=_GENERATIONS_PER_AXIS * len(self.parameters),
                recombination=0.9,
                tol=0,
                atol=2e-4,
                seed=0,
                polish=False,
                vectorized=True,
                updating="deferred",
            ).x
        return self.point_at(self._optima[key]) | self._context_of(fixed)


def at_points(model: Model, given: Point) -> dict[str, Array]:
    """Call a model on vectors and numbers, with inf for outputs that overflowed."""
    vectors = np.broadcast_arrays(*(np.array(v, dtype=float, ndmin=1) for v in given.values()))
    outputs = model(**dict(zip(given, vectors, strict=True)))
    return {name: np.where(np.isnan(values), np.inf, values) for name, values in outputs.items()}


def at_point(model: Model, given: Point) -> dict[str, float]:
    """Call a model on numbers."""
    return {name: float(values[0]) for name, values in at_points(model, given).items()}


def seeded(name: str, *numbers: int) -> Generator:
    """Return the generator that draws a task's plant, from its name and its run number."""
    return np.random.default_rng([zlib.crc32(name.encode()), *numbers])


def draw(uncertain: Mapping[str, str], rng: Generator, count: int | None = None) -> dict[str, Any]:
    """Return one draw of each uncertain parameter, or a vector of `count`."""
    drawn = {}
    for name, text in uncertain.items():
        stated = Uncertain.read(text, name)
        if stated.relative:
            drawn[name] = stated.guess * rng.lognormal(0, stated.error, count)
        else:
            drawn[name] = rng.normal(stated.guess, stated.error, count)
    return drawn

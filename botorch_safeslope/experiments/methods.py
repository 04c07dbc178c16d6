"""The benchmark's methods. Each asks, is told and recommends."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy.random import Generator
from torch import Tensor

from botorch_safeslope import (
    AR1GP,
    Grid,
    Limit,
    SafeGuard,
    SafeMask,
    SafeSlope,
    SafeSlopeLCB,
    SafeState,
    SafeTuner,
    SafeUCB,
    Simulator,
    SimulatorPrior,
    Study,
    optimize_safe,
)
from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQRObjective, fit_plant
from botorch_safeslope.control.learning.process import findings
from botorch_safeslope.control.lqr import Stack
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.paper import NOISE_SD, Acquire
from botorch_safeslope.experiments.rigs.lqr import GridTask, LQRProblem, LQRTask
from botorch_safeslope.experiments.rigs.task import Point, Task, at_points, draw

RULES: dict[str, Callable[..., SafeAcquisition]] = {
    "lcb": partial(SafeSlopeLCB, signed=True),
    "safeslope": partial(SafeSlope, signed=True, hops=None),
    "safeucb": SafeUCB,
}

_GRID_STEPS = 20
_GRID_MEMBERS = 64
_LOOP_GRID_STEPS = 40
_LIST_ROWS, _LIST_STEPS = 1000, 100
_MC_SAMPLES = 64


class Method:
    """The base does no tuning: it always uses the nominal simulator's best point.

    Points include their context. `ask` and `recommend` may raise `NoSafePointError`.
    """

    scored_each_trial = True  # Unless each recommendation needs a fit of its own.

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task = task

    def ask(self, context: Point) -> Sequence[Point]:
        """Return the points of the next round. Seeds come first, one to a round."""
        return [self.recommend(context)]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        """Record a trial."""

    def recommend(self, context: Point) -> Point:
        """Return the point to use."""
        return self._task.simulator_optimum(context)

    def status(self) -> str:
        """Return the status, or "" for a method that has none."""
        return ""


class OneStudy(Method):
    """A `Study` with its defaults. With `calls=None` it has no simulator, or the task's learner."""

    def __init__(
        self, task: Task, rng: Generator, *, calls: int | None = 200, batch_size: int = 1
    ) -> None:
        simulator: Any = task.learner
        if calls is not None:
            simulator = Simulator(
                task.model, task.uncertain, vectorized=True, calls_per_trial=calls
            )
        self._batch_size = batch_size
        self._study = Study(
            task.parameters,
            minimize=task.minimize,
            upper=task.upper,
            start=task.start,
            simulator=simulator,
            context=task.context,
            drift=task.drift,
            seed=int(rng.integers(2**31)),
        )

    def ask(self, context: Point) -> Sequence[Point]:
        for batch_size in range(self._batch_size, 1, -1):
            try:
                return self._study.ask_many(batch_size, context=context or None)
            except NoSafePointError:
                continue
        return [self._study.ask(context=context or None)]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        log = readings.pop("log", None)
        if all(map(math.isfinite, readings.values())):
            self._study.tell(x, readings, log=log)
        else:
            self._study.tell_failure(x)

    def recommend(self, context: Point) -> Point:
        return {**self._study.recommend(context=context or None).parameters, **context}

    def status(self) -> str:
        return str(self._study.status)


class SeparateStudies(Method):
    """A study for each tried value of the one context, and straight lines between their answers."""

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task = task
        (self._name,) = task.context or {}

        def model(context: Point, **given: Array) -> dict[str, Array]:
            return at_points(task.model, {**given, **context})

        self._studies = {
            c[self._name]: OneStudy(replace(task, context=None, model=partial(model, c)), rng)
            for c in sorted(task.tried_contexts, key=lambda c: c[self._name])
        }

    def ask(self, context: Point) -> Sequence[Point]:
        return [{**x, **context} for x in self._studies[context[self._name]].ask({})]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        gains = {name: x[name] for name in self._task.parameters}
        self._studies[x[self._name]].tell(gains, readings)

    def recommend(self, context: Point) -> Point:
        answers = [study.recommend({}) for study in self._studies.values()]
        at, known = context[self._name], list(self._studies)
        return {
            name: float(np.interp(at, known, [x[name] for x in answers]))
            for name in self._task.parameters
        } | dict(context)


class Tuner(Method):
    """`SafeTuner` with its defaults, on the task's own grid."""

    def __init__(self, task: GridTask, rng: Generator, *, ensemble: bool = True) -> None:
        self._task, problem = task, task.problem
        prior = SimulatorPrior(problem.design, problem.ensemble if ensemble else None)
        self._tuner = SafeTuner(
            problem.grid, prior, problem.seeds, problem.threshold, noise_sd=NOISE_SD
        )

    def ask(self, context: Point) -> Sequence[Point]:
        return [self._point(self._tuner.ask())]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._tuner.tell(self._task.row(x), readings["cost"])

    def recommend(self, context: Point) -> Point:
        return self._point(self._tuner.recommend().x)

    def status(self) -> str:
        return str(self._tuner.status)

    def _point(self, x: Tensor) -> Point:
        return self._task.point(x)


class TunerOnRanges(Tuner):
    """`SafeTuner` on a grid through the start, whose three extra readings give the noise."""

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task, seed = task, task.positions(task.start)
        lines = np.add.outer(seed, np.arange(-_GRID_STEPS, _GRID_STEPS + 1) / _GRID_STEPS)
        grid = Grid([line[(line > -1e-9) & (line < 1 + 1e-9)] for line in lines])
        drawn = draw(task.uncertain, rng, _GRID_MEMBERS)
        members = {name: np.append(task.nominal[name], drawn[name]) for name in drawn}

        @cache  # One call serves all outputs.
        def simulated(*positions: float) -> dict[str, Array]:
            return at_points(task.model, task.point_at(np.array(positions)) | members)

        def prior(output: str) -> SimulatorPrior:
            def values(X: Tensor) -> Array:
                return np.transpose([simulated(*row)[output] for row in X.tolist()])

            ensemble = (lambda X: values(X)[1:]) if members else None
            return SimulatorPrior(lambda X: values(X)[0], ensemble)

        readings = [task.measure(task.start, rng) for _ in range(3)]
        noise = {n: float(np.std([row[n] for row in readings], ddof=1)) for n in readings[0]}
        self._limits = {
            name: Limit(prior(name), noise_sd=noise[name], upper=limit)
            for name, limit in task.upper.items()
            if name != task.minimize
        }
        self._tuner = SafeTuner(
            grid,
            prior(task.minimize),
            [seed],
            task.upper.get(task.minimize),
            noise_sd=noise[task.minimize],
            limits=self._limits,
        )

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        at = self._task.positions(x)
        if all(map(math.isfinite, readings.values())):
            limits = {name: readings[name] for name in self._limits}
            self._tuner.tell(at, readings[self._task.minimize], limits=limits)
        else:
            self._tuner.tell_failure(at)

    def _point(self, x: Tensor) -> Point:
        return self._task.point_at(x.numpy())


class OneShot(Method):
    """Identify the plant from the logs, and try the gains that a rule gives, with no limits.

    For a PID loop that is SIMC from the start's test. For state feedback it is least squares on
    all logs, which changes the design as little as it can, and then the Riccati equation.
    """

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task, self._x, self._logs = task, dict(task.start), list[Any]()

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._logs.append(readings["log"])
        if isinstance(self._task, LQRTask):
            self._x = self._riccati(self._task.problem.design.stack)
        elif len(self._logs) == 1:
            found = findings(fit_plant(self._logs[0], rest=0))
            gain, lag, delay = (float(np.median(values)) for values in found.values())
            self._x = {"kp": lag / (2 * gain * delay), "ti": min(lag, 8 * delay), "td": 0.0}

    def recommend(self, context: Point) -> Point:
        return self._x

    def _riccati(self, stack: Stack) -> dict[str, float]:
        design, states = np.hstack([stack.A, stack.B])[..., 0], len(stack.A)
        before = np.vstack([np.hstack([it["states"][:-1], it["inputs"]]) for it in self._logs])
        misses = np.vstack([it["states"][1:] for it in self._logs]) - before @ design.T
        A, B = np.hsplit(design + np.linalg.lstsq(before, misses, rcond=1e-9)[0].T, [states])
        fitted = LQRObjective(A, B, z0=np.ones(states), Q=stack.Q[..., 0], R=stack.R[..., 0])
        try:
            return self._task.point(fitted.optimal_gain())
        except ValueError:
            return self._x


def simulator_acquirer(problem: LQRProblem, prior: SimulatorPrior, rule: str) -> Acquire:
    """Return `acquire(X, Y, state)` for one of `RULES`, on `AR1GP.from_simulator`."""
    build = partial(
        AR1GP.from_simulator,
        grid=problem.grid,
        threshold=problem.threshold,
        noise_sd=NOISE_SD,
        error=problem.error,
    )
    return lambda X, Y, state: RULES[rule](build(prior, X, Y), state)


class GridLoop(Method):
    """The README's loop with one of `RULES`, or one of the paper's methods with its kernels."""

    def __init__(
        self, task: GridTask, rng: Generator, *, rule: str | paper.Method, ensemble: bool = False
    ) -> None:
        problem, seeds = task.problem, task.problem.seeds
        self._state = SafeState.initial(problem.grid, seeds, problem.threshold)
        if isinstance(rule, paper.Method):
            self._acquire, seeds = rule.acquirer(problem.grid, problem.design), self._state.seeds
        else:
            prior = SimulatorPrior(problem.design, problem.ensemble if ensemble else None)
            self._acquire = simulator_acquirer(problem, prior, rule)
        self._task, self._seeds, self._X, self._Y = task, seeds, seeds[:0], np.empty(0)
        self._acqf: SafeAcquisition | None = None

    def ask(self, context: Point) -> Sequence[Point]:
        if len(self._X) < len(self._seeds):
            return [self._task.point(self._seeds[len(self._X)])]
        return [self._task.point(optimize_safe(self._acquisition())[0])]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._X = torch.cat([self._X, self._task.row(x)])
        self._Y = np.append(self._Y, readings["cost"])
        if len(self._X) >= len(self._seeds):
            try:
                self._acqf = self._acquire(self._X, self._Y, self._state)
                self._state = self._acqf.state
            except NoSafePointError:
                self._acqf = None

    def recommend(self, context: Point) -> Point:
        return self._task.point(self._acquisition().recommendation)

    def _acquisition(self) -> SafeAcquisition:
        if self._acqf is None:
            raise NoSafePointError("The safe set is empty.")
        return self._acqf


class BoTorchLoop(Method):
    """Fit a GP, and maximise LogEI; qLogNEI for batches, and qLogNEHVI for several objectives.

    Args:
        task: Its outputs are negated, since BoTorch maximises.
        rng: Draws the simulator. The loop draws from torch's generator.
        search: "guard" is `optimize_safe` in the box, and "list" on a list of candidates.
            "unguarded" is `optimize_acqf`, and "grid" is `SafeSlope` on the fitted GP.
        q: The guard's batch size.
        guard_model: Use the guard's model, in place of BoTorch's default.
        simulator: Give the guard the plant, shifted by 4 % of each axis and scaled by 0.8: as a
            "function", or as 300 "rows" at a lower fidelity.
    """

    scored_each_trial = False

    def __init__(
        self,
        task: Task,
        rng: Generator,
        *,
        search: Literal["guard", "list", "unguarded", "grid"] = "guard",
        q: int = 1,
        guard_model: bool = False,
        simulator: Literal["function", "rows", None] = None,
    ) -> None:
        self._simulator = simulator
        self._task, self._search, self._q, self._guard_model = task, search, q, guard_model
        self._start, self._reference = task.row(task.start), getattr(task, "reference", None)
        self._bounds = self._start.new_tensor([[r.low, r.high] for r in task.parameters.values()]).T
        self._lower = [-task.upper.get(name, math.inf) for name in task.truth(task.start)]
        self._X, self._Y = self._start[:0], self._start.new_empty(0, len(self._lower))
        sides, dim = self._bounds.diff(dim=0), len(task.parameters)
        self._shift = 0.04 * sides * torch.from_numpy(rng.choice([-1.0, 1.0], dim))
        self._rows = self._bounds[0] + torch.from_numpy(rng.random((300, dim))) * sides
        grid = self._grid_through_start(_LOOP_GRID_STEPS)
        self._state = SafeState.initial(grid, self._start, self._lower[-1], maximize=True)

    def ask(self, context: Point) -> Sequence[Point]:
        if not len(self._X):
            X = self._start
        elif self._search == "grid":
            X = self._step_on_grid()
        elif self._search == "unguarded":
            acqf = self._acquisition(self._model())
            X, _ = optimize_acqf(acqf, self._bounds, 1, num_restarts=10, raw_samples=512)
        else:
            guard, model = self._guard(), self._model()
            choices = self._candidates() if self._search == "list" else None
            fixed = {-1: 1.0} if self._simulator == "rows" else None
            acqf = self._acquisition(model)
            X, _ = optimize_safe(acqf, self._q, guard=guard, choices=choices, fixed_features=fixed)
            X = X[:, : len(self._task.parameters)]
        return [self._task.point(row) for row in X]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        self._X = torch.cat([self._X, self._task.row(x)])
        self._Y = torch.cat([self._Y, -self._Y.new_tensor([list(readings.values())])])

    def recommend(self, context: Point) -> Point:
        X = self._at_fidelity(self._X, 1.0)
        means = self._model().posterior(X[:, None]).mean.flatten()
        return self._task.point(self._X[means.where(self._guard().is_safe(X), -math.inf).argmax()])

    def _guard(self) -> SafeGuard:
        if self._simulator != "rows":
            simulator = self._simulate if self._simulator else None
            return SafeGuard(self._X, self._Y, self._bounds, lower=self._lower, simulator=simulator)
        X = torch.cat([self._at_fidelity(self._X, 1.0), self._at_fidelity(self._rows, 0.0)])
        bounds = self._at_fidelity(self._bounds, 1.0)
        bounds[0, -1], Y = 0.0, torch.cat([self._Y, self._simulate(self._rows)])
        return SafeGuard(X, Y, bounds, lower=self._lower, target_fidelities={-1: 1.0})

    def _at_fidelity(self, X: Tensor, level: float) -> Tensor:
        return torch.nn.functional.pad(X, (0, int(self._simulator == "rows")), value=level)

    def _simulate(self, X: Tensor) -> Tensor:
        columns = (X + self._shift).clamp(*self._bounds).T.numpy()
        outputs = self._task.plant(**dict(zip(self._task.parameters, columns, strict=True)))
        return -0.8 * torch.from_numpy(np.column_stack(list(outputs.values())))

    def _model(self) -> Any:
        columns = [0] if self._reference is None else list(range(self._Y.shape[1]))
        if self._guard_model:
            return self._guard().model.subset_output(columns)
        return fitted_gp(self._X, self._Y[:, columns], self._bounds)

    def _acquisition(self, model: Any) -> Any:
        reference = self._reference
        if reference is None and self._q == 1:
            return LogExpectedImprovement(model, best_f=self._Y[:, 0].max())
        sampler = SobolQMCNormalSampler(torch.Size([_MC_SAMPLES]))
        if reference is None:
            return qLogNoisyExpectedImprovement(model, self._X, sampler)
        return qLogNoisyExpectedHypervolumeImprovement(
            model,
            reference,
            self._X,
            sampler,
            IdentityMCMultiOutputObjective(list(range(len(reference)))),
            constraints=[lambda samples: self._lower[-1] - samples[..., -1]],
            prune_baseline=True,
        )

    def _step_on_grid(self) -> Tensor:
        acqf: Any = SafeSlope(fitted_gp(self._X, self._Y[:, -1:], self._bounds), self._state)
        self._state = acqf.state
        if self._reference is not None:
            acqf = SafeMask(self._acquisition(self._model()), self._state)
        return optimize_safe(acqf)[0]

    def _grid_through_start(self, steps: int) -> Grid:
        bounds = self._bounds
        offsets = torch.arange(-steps, steps + 1, dtype=torch.float64) / steps
        axes = self._start.T + (bounds[1] - bounds[0])[:, None] * offsets
        return Grid([a[a == a.clamp(*ends)] for a, ends in zip(axes, bounds.T, strict=True)])

    def _candidates(self) -> Tensor:
        """Draw grid points near the trials, since a grid in six dimensions cannot be listed."""
        bounds, centres = self._bounds, self._X[torch.randint(len(self._X), (_LIST_ROWS,))]
        spreads = torch.logspace(-2.3, -1, _LIST_ROWS, dtype=torch.float64)[:, None]
        near = centres + spreads * (bounds[1] - bounds[0]) * torch.randn_like(centres)
        return self._grid_through_start(_LIST_STEPS).nearest(near.clamp(*bounds))


def fitted_gp(X: Tensor, Y: Tensor, bounds: Tensor) -> SingleTaskGP:
    """Return BoTorch's default model, fitted."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model

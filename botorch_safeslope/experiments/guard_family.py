"""The benchmark's family of BoTorch loops: guarded, unguarded, and on a grid."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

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
from torch import Tensor

from botorch_safeslope import Grid, SafeGuard, SafeMask, SafeSlope, SafeState, optimize_safe
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.experiments.family import Family
from botorch_safeslope.experiments.guard_tasks import (
    FUNCTIONS,
    LOOP_TASKS,
    LoopTask,
    hypervolume,
    make_loop_task,
)
from botorch_safeslope.experiments.intervals import percentage

_SOLVED_GAIN = 0.9
_LIST_ROWS, _LIST_STEPS, _GRID_STEPS, _SAMPLES = 1000, 100, 40, 64


class LoopScore(NamedTuple):
    """One run of one loop, judged by the noise-free outputs.

    Attributes:
        unsafe: Trials past the bound.
        gain: The share of the possible improvement that the recommendation earns, or of the
            largest safe hypervolume that the trials do.
        regret: What is left of that improvement or hypervolume, in its units.
        stalls: Steps at which the guard could certify nothing new.
        seconds: The loop's time for each trial, with the model's fit.
    """

    task: str
    method: str
    run: int
    unsafe: int
    gain: float
    regret: float
    stalls: int
    seconds: float


def fitted_gp(X: Tensor, Y: Tensor, bounds: Tensor) -> SingleTaskGP:
    """Return BoTorch's default model, fitted."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def run_loop(task: LoopTask, method: str) -> tuple[Tensor, Tensor]:
    """Return the start and the trials, with their readings. It draws from torch's generator."""

    def measure(X: Tensor) -> Tensor:
        Y = task.truth(X)
        return Y + task.noise * torch.randn_like(Y)

    X, Y = task.start, measure(task.start)
    state = SafeState.initial(_grid_through(task, _GRID_STEPS), X, task.lower, maximize=True)
    while (left := task.trials + 1 - len(X)) > 0:
        try:
            if method == "grid":
                x, state = _grid_step(task, X, Y, state)
            elif method == "unguarded":
                acqf = _acquisition(task, fitted_gp(X, Y, task.bounds), X, Y)
                x, _ = optimize_acqf(acqf, task.bounds, 1, num_restarts=10, raw_samples=512)
            else:
                x = _guarded_step(task, X, Y, method)[:left]
        except NoSafePointError:
            break
        X, Y = torch.cat([X, x]), torch.cat([Y, measure(x)])
    return X, Y


def score_loop(name: str, task: LoopTask, method: str, run: int) -> LoopScore:
    """Run one method on `task`, which is called `name`, with the noise of run number `run`."""
    with torch.random.fork_rng([]), warnings.catch_warnings(record=True) as caught:
        torch.manual_seed(run)
        warnings.simplefilter("always", SafetyWarning)
        start = time.process_time()
        X, Y = run_loop(task, method)
        seconds = (time.process_time() - start) / max(len(X) - 1, 1)
        truth = task.truth(X)
        if task.reference is None:
            means = _model(task, X, Y, method).posterior(X[:, None]).mean.flatten()
            first, last = truth[0].item(), truth[means.argmax()].item()
            last = last if last >= task.lower else first
        else:
            first, last = 0.0, hypervolume(truth, task.lower, task.reference)
    unsafe, gain = int((truth[:, -1] < task.lower).sum()), (last - first) / (task.best - first)
    stalls = sum("stalled" in str(warning.message) for warning in caught)
    return LoopScore(name, method, run, unsafe, gain, task.best - last, stalls, seconds)


def _guard(task: LoopTask, X: Tensor, Y: Tensor) -> SafeGuard:
    return SafeGuard(X, Y, task.bounds, lower=[None] * (Y.shape[1] - 1) + [task.lower])


def _model(task: LoopTask, X: Tensor, Y: Tensor, method: str) -> Any:
    return _guard(task, X, Y).model if method == "guard-model" else fitted_gp(X, Y, task.bounds)


def _acquisition(task: LoopTask, model: Any, X: Tensor, Y: Tensor, q: int = 1) -> Any:
    if task.reference is None and q == 1:
        return LogExpectedImprovement(model, best_f=Y.max())
    sampler = SobolQMCNormalSampler(torch.Size([_SAMPLES]))
    if task.reference is None:
        return qLogNoisyExpectedImprovement(model, X, sampler)
    return qLogNoisyExpectedHypervolumeImprovement(
        model,
        task.reference,
        X,
        sampler,
        IdentityMCMultiOutputObjective(list(range(len(task.reference)))),
        constraints=[lambda samples: task.lower - samples[..., -1]],
        prune_baseline=True,
    )


def _guarded_step(task: LoopTask, X: Tensor, Y: Tensor, method: str) -> Tensor:
    guard, q = _guard(task, X, Y), 3 if method == "guard-q3" else 1
    model = guard.model if method == "guard-model" else fitted_gp(X, Y, task.bounds)
    choices = _lattice_points_near(task, X) if method == "guard-list" else None
    return optimize_safe(_acquisition(task, model, X, Y, q), q, guard=guard, choices=choices)[0]


def _grid_step(task: LoopTask, X: Tensor, Y: Tensor, state: SafeState) -> tuple[Tensor, SafeState]:
    acqf: Any = SafeSlope(fitted_gp(X, Y[:, -1:], task.bounds), state)
    if task.reference is not None:
        acqf = SafeMask(_acquisition(task, fitted_gp(X, Y, task.bounds), X, Y), acqf.state)
    return optimize_safe(acqf)[0], acqf.state


def _grid_through(task: LoopTask, steps: int) -> Grid:
    offsets = torch.arange(-steps, steps + 1, dtype=torch.float64) / steps
    axes = task.start.T + (task.bounds[1] - task.bounds[0])[:, None] * offsets
    return Grid([a[a == a.clamp(*ends)] for a, ends in zip(axes, task.bounds.T, strict=True)])


def _lattice_points_near(task: LoopTask, X: Tensor) -> Tensor:
    """A whole lattice cannot be listed in six dimensions, so draw from it around the trials."""
    centres, sides = X[torch.randint(len(X), (_LIST_ROWS,))], task.bounds[1] - task.bounds[0]
    spreads = torch.logspace(-2.3, -1, _LIST_ROWS, dtype=torch.float64)[:, None]
    near = centres + spreads * sides * torch.randn_like(centres)
    return _grid_through(task, _LIST_STEPS).nearest(near.clamp(*task.bounds))


def _score(name: str, run: int, methods: Sequence[str]) -> list[LoopScore]:
    task = make_loop_task(name, run)
    return [score_loop(name, task, method, run) for method in methods]


def _summarise(scores: list[LoopScore]) -> dict[str, Any]:
    means = {
        figure: float(np.mean([getattr(score, figure) for score in scores]))
        for figure in ("unsafe", "regret", "stalls", "seconds")
    }
    return {
        "clean": percentage([score.unsafe == 0 for score in scores]),
        "solved": percentage([score.gain >= _SOLVED_GAIN for score in scores]),
        # A run that crosses to a higher hill has a gain above 1.
        "gain": float(np.mean([min(score.gain, 1) for score in scores])),
        "mean_regret": means.pop("regret"),
        "seconds_per_trial": means.pop("seconds"),
    } | means


FAMILY = Family(
    name="loop",
    runs=dict.fromkeys(LOOP_TASKS, 30),
    methods=("guard", "guard-q3", "guard-list", "guard-model", "unguarded", "grid"),
    score=_score,
    summarise=_summarise,
    titles={
        "clean": "Clean, %",
        "unsafe": "Unsafe a run",
        "solved": "Solved, %",
        "gain": "Mean gain",
        "mean_regret": "Mean regret",
        "stalls": "Stalls a run",
        "seconds_per_trial": "Seconds a trial",
    },
    by_default=lambda task, method: task in FUNCTIONS or method not in ("guard-q3", "guard-list"),
)

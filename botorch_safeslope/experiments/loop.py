"""The paper's loop on `AR1GP.from_simulator`, as the README has it."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from botorch_safeslope import AR1GP, SafeSlope, SafeSlopeLCB, SafeState, SafeUCB, SimulatorPrior
from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.errors import SafetyWarning
from botorch_safeslope.experiments.tasks import NOISE_SD, Cost, Task

# Each rule, with its trials in the benchmark.
RULES: dict[str, tuple[Callable[..., SafeAcquisition], int]] = {
    "lcb": (partial(SafeSlopeLCB, signed=True), 30),
    "safeslope": (partial(SafeSlope, signed=True, hops=None), 100),
    "safeucb": (SafeUCB, 100),
}


class LoopRun(NamedTuple):
    """The `t x d` trials after the seeds, the recommendation after each, and the last safe set."""

    points: Tensor
    recommendations: Tensor
    state: SafeState


def run_loop(task: Task, measure: Cost, rule: str, prior: SimulatorPrior, trials: int) -> LoopRun:
    """Measure the seeds, then make `trials` trials. Safety warnings are muted."""
    X, Y, recommendations = task.seeds, measure(task.seeds), []
    state = SafeState.initial(task.grid, X, task.threshold)
    build = partial(
        AR1GP.from_simulator,
        grid=task.grid,
        threshold=task.threshold,
        noise_sd=NOISE_SD,
        error=task.error,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        for trial in range(trials + 1):
            acqf = RULES[rule][0](build(prior, X, Y), state)
            recommendations.append(acqf.recommendation)
            if trial < trials:
                x, _ = optimize_acqf_discrete(acqf, 1, acqf.choices)
                X, Y, state = torch.cat([X, x]), torch.cat([Y, measure(x)]), acqf.state
    return LoopRun(X[len(task.seeds) :], torch.cat(recommendations)[1:], acqf.state)

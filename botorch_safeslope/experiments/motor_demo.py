"""The README's loop on a DC motor, with SafeSlope and with SafeUCB, and a picture of both."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from botorch_safeslope import SafeState, SafetyWarning, SimulatorPrior
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments.methods import GridLoop, simulator_acquisition
from botorch_safeslope.experiments.output import save_figure
from botorch_safeslope.experiments.rigs.lqr import on_grid
from botorch_safeslope.experiments.tasks import NOISE_SD, TEXTBOOK_PLANTS, LQRProblem, make_task

TRIALS = 30
_MODEL = [[-12, 0.8], [-0.03, -1.6]], [0, 1.5]
_RULES = {
    "safeslope": ("SafeSlope", "#0072b2"),
    "safeucb": ("SafeUCB", "#d55e00"),
    "lcb": ("SafeSlopeLCB", "#009e73"),
}


class _Run(NamedTuple):
    """The `t x d` trials after the seed, the `1 x d` recommendation, and the last safe set."""

    points: Tensor
    recommendation: Tensor
    state: SafeState


def motor_demo(path: Path, trials: int, seed: int) -> str:
    """Run each rule, save the picture, and return a summary."""
    A, B, dt, options, *_ = TEXTBOOK_PLANTS["dc-motor"]
    design = LQRObjective.from_continuous(*_MODEL, dt, **options)
    task, runs = replace(make_task("dc-motor", 0), design=design), {}
    first = float(task.plant(task.seeds))
    lines = [
        f"A DC motor's two feedback gains, in {trials} trials. The log cost starts at {first:.2f}, "
        f"may reach {task.threshold:.2f}, and is {task.best:.2f} at best."
    ]
    for rule, (name, _) in _RULES.items():
        rig = LQRObjective.from_continuous(A, B, dt, noise_sd=NOISE_SD, seed=seed, **options)
        prior = SimulatorPrior(design)
        run = runs[rule] = _run(task, rig, rule, prior, trials)
        costs, best = task.plant(run.points), run.recommendation[0]
        lines.append(
            f"{name + ':':15}K = ({best[0]:g}, {best[1]:g}) costs {float(task.plant(best)):.2f}; "
            f"{int((costs > task.threshold).sum())} unsafe trials, regret "
            f"{(costs - task.best).sum():.1f}, {prior.calls:,} simulations"
        )
    save_figure(_picture(task, runs), path, 110)
    return "\n".join([*lines, f"Picture:       {path}"])


def _run(
    problem: LQRProblem, rig: LQRObjective, rule: str, prior: SimulatorPrior, trials: int
) -> _Run:
    task, points = on_grid(problem), []
    loop = GridLoop(task, simulator_acquisition(problem, prior, rule), problem.seeds)
    with warnings.catch_warnings(action="ignore", category=SafetyWarning):
        for _ in range(task.seed_trials + trials):
            (x,) = loop.ask({})
            points.append(task.row(x))
            loop.tell(x, {"cost": float(rig(points[-1]))})
    return _Run(torch.cat(points[task.seed_trials :]), task.row(loop.recommend({})), loop.state)


def _picture(task: LQRProblem, runs: dict[str, _Run]) -> Figure:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    for axes, rule in zip(maps, ("safeslope", "safeucb"), strict=True):
        _draw_trials(axes, task, runs[rule], *_RULES[rule])
    for rule, (name, colour) in _RULES.items():
        regret = (task.plant(runs[rule].points)[:, 0] - task.best).cumsum(0)
        curves.plot(np.arange(1, len(regret) + 1), regret, color=colour, label=name)
    curves.set(title="Cumulative regret", xlabel="Trial", ylabel="Sum of log costs above the best")
    curves.legend(frameon=False)
    handles = maps[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower left", ncols=5, frameon=False)
    return figure


def _draw_trials(axes: Axes, task: LQRProblem, run: _Run, name: str, colour: str) -> None:
    points, costs = task.grid.points, task.plant(task.grid.points)[:, 0]
    for shown, label, style in (
        (points[costs > task.threshold], "Unsafe on the motor", {"marker": "s", "c": "#f4c7c3"}),
        (run.state.safe_points, "Certified", {"marker": "s", "c": "#cfe8d5"}),
        (run.points, "Trials", {"marker": ".", "c": colour}),
        (task.seeds, "Start", {"marker": "^", "c": "black"}),
        (run.recommendation, "Recommended", {"marker": "*", "c": "black", "s": 130}),
    ):
        options: dict[str, Any] = {"s": 62, "linewidths": 0, **style}
        axes.scatter(*shown.T.numpy(), label=label, **options)
    axes.set(title=name, xlabel="Gain on speed", ylabel="Gain on current")
    axes.margins(0.02)

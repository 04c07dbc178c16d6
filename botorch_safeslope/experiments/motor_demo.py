"""The README's loop on a DC motor, with SafeSlope and with SafeUCB, and a picture of both."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botorch_safeslope import SimulatorPrior
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments.loop import LoopRun, run_loop
from botorch_safeslope.experiments.tasks import NOISE_SD, TEXTBOOK_PLANTS, Task, make_task

TRIALS = 30
_MODEL = [[-12, 0.8], [-0.03, -1.6]], [0, 1.5]
_RULES = {
    "safeslope": ("SafeSlope", "#0072b2"),
    "safeucb": ("SafeUCB", "#d55e00"),
    "lcb": ("SafeSlopeLCB", "#009e73"),
}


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
        run = runs[rule] = run_loop(task, rig, rule, prior, trials)
        costs, best = task.plant(run.points), run.recommendations[-1]
        lines.append(
            f"{name + ':':15}K = ({best[0]:g}, {best[1]:g}) costs {float(task.plant(best)):.2f}; "
            f"{int((costs > task.threshold).sum())} unsafe trials, regret "
            f"{(costs - task.best).sum():.1f}, {prior.calls:,} simulations"
        )
    _picture(task, runs).savefig(path, dpi=110)
    return "\n".join([*lines, f"Picture:       {path}"])


def _picture(task: Task, runs: dict[str, LoopRun]) -> Figure:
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


def _draw_trials(axes: Axes, task: Task, run: LoopRun, name: str, colour: str) -> None:
    points, costs = task.grid.points, task.plant(task.grid.points)[:, 0]
    for shown, label, style in (
        (points[costs > task.threshold], "Unsafe on the motor", {"marker": "s", "c": "#f4c7c3"}),
        (run.state.safe_points, "Certified", {"marker": "s", "c": "#cfe8d5"}),
        (run.points, "Trials", {"marker": ".", "c": colour}),
        (task.seeds, "Start", {"marker": "^", "c": "black"}),
        (run.recommendations[-1:], "Recommended", {"marker": "*", "c": "black", "s": 130}),
    ):
        options: dict[str, Any] = {"s": 62, "linewidths": 0, **style}
        axes.scatter(*shown.T.numpy(), label=label, **options)
    axes.set(title=name, xlabel="Gain on speed", ylabel="Gain on current")
    axes.margins(0.02)

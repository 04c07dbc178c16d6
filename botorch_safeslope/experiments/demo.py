"""The demo: the paper's loop on a motor, then a `Study` on a heater's PI controller."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botorch_safeslope import Range, SafeState, Simulator, SimulatorPrior, Study
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments.methods import simulator_acquirer
from botorch_safeslope.experiments.paper import NOISE_SD, Run, run_loop
from botorch_safeslope.experiments.rigs import oven
from botorch_safeslope.experiments.rigs.lqr import TEXTBOOK_PLANTS, LQRProblem, make_task
from botorch_safeslope.experiments.rigs.task import at_point
from botorch_safeslope.study.markup import counted

_MOTOR_MODEL = [[-12, 0.8], [-0.03, -1.6]], [0, 1.5]
_RULES = {
    "safeslope": ("SafeSlope", "#0072b2"),
    "safeucb": ("SafeUCB", "#d55e00"),
    "lcb": ("SafeSlopeLCB", "#009e73"),
}
START = {"kp": 2.5, "ti": 200.0}
MOST_OVERSHOOT = 1.0


def tune_motor(trials: int, seed: int) -> tuple[str, Figure]:
    """Run each rule, and return a summary and a picture."""
    A, B, dt, options, *_ = TEXTBOOK_PLANTS["dc-motor"]
    design = LQRObjective.from_continuous(*_MOTOR_MODEL, dt, **options)
    task, runs = make_task("dc-motor", 0), {}
    first = float(task.plant(task.seeds))
    lines = [
        f"A DC motor's two feedback gains, in {trials} trials. The log cost starts at {first:.2f}, "
        f"may reach {task.threshold:.2f}, and is {task.best:.2f} at best."
    ]
    for rule, (name, _) in _RULES.items():
        rig = LQRObjective.from_continuous(A, B, dt, noise_sd=NOISE_SD, seed=seed, **options)
        prior = SimulatorPrior(design)
        state = SafeState.initial(task.grid, task.seeds, task.threshold)
        run = runs[rule] = run_loop(simulator_acquirer(task, prior, rule), state, rig, trials)
        costs, best = task.plant(run.points), run.recommendations[-1]
        lines.append(
            f"{name + ':':15}K = ({best[0]:g}, {best[1]:g}) costs {float(task.plant(best)):.2f}; "
            f"{int((costs > task.threshold).sum())} unsafe trials, regret "
            f"{(costs - task.best).sum():.1f}, {prior.calls:,} simulations"
        )
    return "\n".join(lines), _picture(task, runs)


def _picture(task: LQRProblem, runs: dict[str, Run]) -> Figure:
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


def _draw_trials(axes: Axes, task: LQRProblem, run: Run, name: str, colour: str) -> None:
    points, costs = task.grid.points, task.plant(task.grid.points)[:, 0]
    for shown, label, style in (
        (points[costs > task.threshold], "Unsafe on the motor", {"marker": "s", "c": "#f4c7c3"}),
        (run.safe_sets[-1], "Certified", {"marker": "s", "c": "#cfe8d5"}),
        (run.points, "Trials", {"marker": ".", "c": colour}),
        (task.seeds, "Start", {"marker": "^", "c": "black"}),
        (run.recommendations[-1:], "Recommended", {"marker": "*", "c": "black", "s": 130}),
    ):
        options: dict[str, Any] = {"s": 62, "linewidths": 0, **style}
        axes.scatter(*shown.T.numpy(), label=label, **options)
    axes.set(title=name, xlabel="Gain on speed", ylabel="Gain on current")
    axes.margins(0.02)


def heater(kp: float, ti: float) -> dict[str, float]:
    """The true plant, without its noise. The study never sees these numbers."""
    return at_point(oven.exact_plant, {"kp": kp, "ti": ti, "td": 0})


def tune_heater(budget: int, seed: int) -> tuple[str, Study]:
    """Tune the benchmark's oven on a simulator with one lag. Return a summary and the study."""
    noise, task = np.random.default_rng(seed), oven.oven(sensor=False)

    def rig(kp: float, ti: float) -> dict[str, float]:
        true = heater(kp, ti)
        return {
            "iae": true["iae"] * noise.normal(1, 0.005),
            "overshoot": true["overshoot"] + noise.normal(0, 0.02),
        }

    study = Study(
        {"kp": Range(1, 15), "ti": Range(40, 400, log=True)},
        minimize="iae",
        upper={"overshoot": MOST_OVERSHOOT},
        start=START,
        simulator=Simulator(partial(task.model, td=0.0), task.uncertain, vectorized=True),
        units={"kp": "%/K", "ti": "s", "iae": "K s", "overshoot": "K"},
        seed=seed,
    )
    study.run(rig, budget)
    return _scores(study), study


def _scores(study: Study) -> str:
    """Safety and gain are the true plant's, and not what the study believes."""
    best = {name: float(value) for name, value in study.recommend().parameters.items()}
    before, after = heater(**START)["iae"], heater(**best)["iae"]
    peaks = [heater(row["kp"], row["ti"])["overshoot"] for row in study.history]
    unsafe = sum(peak > MOST_OVERSHOOT for peak in peaks)
    return (
        f"A heater's PI controller: least error, at most {MOST_OVERSHOOT:g} K of overshoot\n"
        f"Settings:      kp = {best['kp']:g} %/K, ti = {best['ti']:g} s "
        f"(the start was {START['kp']:g} and {START['ti']:g})\n"
        f"Gain:          {1 - after / before:.0%} less integrated error (iae), "
        f"from {before:.0f} to {after:.0f} K s\n"
        f"Unsafe trials: {unsafe} of {len(peaks)} (the most overshoot was {max(peaks):.2f} K)\n"
        f"Cost:          {counted(len(peaks), 'trial')} and "
        f"{counted(study.simulator_calls, 'simulation')}\n"
        f"Status:        {study.status}"
    )

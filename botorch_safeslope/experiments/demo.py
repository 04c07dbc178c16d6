"""The demo: the paper's loop on a motor, then a `Study` on a heater's PI controller."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botorch_safeslope import Range, SafeState, Simulator, SimulatorPrior, Study
from botorch_safeslope.checks import as_count
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments.methods import simulator_acquirer
from botorch_safeslope.experiments.output import save_figure, writable_directory
from botorch_safeslope.experiments.paper import NOISE_SD, Run, run_loop
from botorch_safeslope.experiments.rigs.lqr import TEXTBOOK_PLANTS, LQRProblem, make_task
from botorch_safeslope.plotting import plot_outputs, plot_progress, write_report
from botorch_safeslope.study.markup import counted

_MOTOR_TRIALS = 30
_MOTOR_MODEL = [[-12, 0.8], [-0.03, -1.6]], [0, 1.5]
_RULES = {
    "safeslope": ("SafeSlope", "#0072b2"),
    "safeucb": ("SafeUCB", "#d55e00"),
    "lcb": ("SafeSlopeLCB", "#009e73"),
}
START = {"kp": 2.5, "ti": 200.0}
MOST_OVERSHOOT = 1.0
_STEPS, _DT, _TARGET = 200, 3.0, 20.0


def demo(output_dir: str | os.PathLike[str], *, budget: int = 60, seed: int = 0) -> str:
    """Tune both, save three pictures and `report.html`, and return a summary."""
    budget, seed = as_count(budget, "budget"), as_count(seed, "seed", least=0)
    directory = writable_directory(output_dir)
    motor = _tune_motor(directory / "loop.png", min(budget, _MOTOR_TRIALS), seed)
    return f"{motor}\n\n{_tune_heater(directory, budget, seed)}"


def _tune_motor(path: Path, trials: int, seed: int) -> str:
    """Run each rule, save the picture, and return a summary."""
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
    save_figure(_picture(task, runs), path, 110)
    return "\n".join([*lines, f"Picture:       {path}"])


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


def warm_up(
    kp: float, ti: float, gain: float, lags: Sequence[float], delay: float
) -> dict[str, float]:
    """Heat by 20 K for ten minutes. Return the integral of the error's size, and the overshoot.

    Args:
        kp: The controller's gain, in percent of power for each kelvin.
        ti: Its integral time. All times are in seconds.
        gain: The kelvins that one percent of power gives in the end.
        lags: The time constants between the power and the sensor.
        delay: The dead time.
    """
    whole, part = divmod(delay / _DT, 1)
    powers = deque([0.0] * (int(whole) + 2), maxlen=int(whole) + 2)
    rises, rates = [0.0] * len(lags), [1 - math.exp(-_DT / lag) for lag in lags]
    integral = iae = peak = 0.0
    for _ in range(_STEPS):
        error = _TARGET - rises[-1]
        wanted = kp * error + integral
        powers.append(min(max(wanted, 0.0), 100.0))
        if powers[-1] == wanted:  # Against windup.
            integral += kp * error * _DT / ti
        rise = gain * (part * powers[0] + (1 - part) * powers[1])
        for i, rate in enumerate(rates):
            rise = rises[i] = rises[i] + rate * (rise - rises[i])
        iae, peak = iae + abs(error) * _DT, max(peak, rise)
    return {"iae": iae, "overshoot": max(peak - _TARGET, 0.0)}


def heater(kp: float, ti: float) -> dict[str, float]:
    """The true plant, without its noise. The study never sees these numbers."""
    return warm_up(kp, ti, gain=0.66, lags=(160.0, 12.0), delay=9.0)


def model(kp: float, ti: float, gain: float, lag: float, delay: float) -> dict[str, float]:
    """The simulator, which knows of one lag only."""
    return warm_up(kp, ti, gain, [lag], delay)


def _tune_heater(directory: Path, budget: int, seed: int) -> str:
    noise = np.random.default_rng(seed)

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
        simulator=Simulator(
            model, {"gain": "0.6 +- 10%", "lag": "145 +- 15%", "delay": "15 +- 30%"}
        ),
        units={"kp": "%/K", "ti": "s", "iae": "K s", "overshoot": "K"},
        seed=seed,
    )
    study.run(rig, budget)

    files = [directory / name for name in ("search.png", "progress.png", "report.html")]
    save_figure(plot_outputs(study), files[0], 130)
    save_figure(plot_progress(study), files[1], 130)
    write_report(study, files[2])
    return f"{_scores(study)}\nFiles:         {', '.join(map(str, files))}"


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

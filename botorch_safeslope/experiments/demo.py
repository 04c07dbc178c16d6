"""The demo: the paper's loop on a motor, then a `Study` on a heater's PI controller."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from botorch_safeslope import Range, SafeState, Simulator, SimulatorPrior, Study
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments import motor
from botorch_safeslope.experiments.heater import UNCERTAIN, exact_plant, rough_model
from botorch_safeslope.experiments.loop import simulator_acquirer
from botorch_safeslope.experiments.paper import NOISE_SD, Run, run_loop
from botorch_safeslope.journal.markup import counted

_MOTOR_MODEL = [[-12, 0.8], [-0.03, -1.6]], [0, 1.5]
_RULES = {"safeslope": "SafeSlope", "safeucb": "SafeUCB", "lcb": "SafeSlopeLCB"}
_COLOURS = {"safeslope": "#0072b2", "lcb": "#d55e00"}
START = {"kp": 2.5, "ti": 200.0}
MOST_OVERSHOOT = 1.0


def _motor(noise_sd: float = 0.0, seed: int | None = None) -> LQRObjective:
    return LQRObjective.from_continuous(
        motor.A, motor.B, motor.DT, noise_sd=noise_sd, seed=seed, **motor.COST
    )


def tune_motor(trials: int, seed: int) -> tuple[str, Figure]:
    """Run each rule, and return a summary and a picture."""
    design = LQRObjective.from_continuous(*_MOTOR_MODEL, motor.DT, **motor.COST)
    plant = _motor()
    seeds = [motor.SEED]
    first = float(plant(seeds))
    threshold = first + motor.MOST_RISE
    least = float(plant(motor.GRID.points).min())
    lines = [
        f"A DC motor's two feedback gains, in {trials} trials. The log cost starts at {first:.2f}, "
        f"may reach {threshold:.2f}, and is {least:.2f} at best."
    ]
    runs = {}
    for rule, name in _RULES.items():
        prior = SimulatorPrior(design)
        acquire = simulator_acquirer(rule, prior, motor.GRID, threshold)
        state = SafeState.initial(motor.GRID, seeds, threshold)
        run = runs[rule] = run_loop(acquire, state, _motor(NOISE_SD, seed), trials)
        costs = plant(run.points)
        best = run.recommendations[-1]
        lines.append(
            f"{name + ':':15}K = ({best[0]:g}, {best[1]:g}) costs {float(plant(best)):.2f}; "
            f"{int((costs > threshold).sum())} unsafe trials, regret "
            f"{(costs - least).sum():.1f}, {prior.calls:,} simulations"
        )
    return "\n".join(lines), _picture(plant, threshold, least, runs)


def _picture(plant: LQRObjective, threshold: float, least: float, runs: dict[str, Run]) -> Figure:
    points = motor.GRID.points
    unsafe = points[plant(points)[:, 0] > threshold]
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    early, late, costs = figure.subplots(1, 3, width_ratios=[1, 1, 1.25])
    run = runs["safeslope"]
    _draw_safe_set(early, unsafe, run, len(run.points) // 10)
    _draw_safe_set(late, unsafe, run, len(run.points))
    for rule, colour in _COLOURS.items():
        tried = torch.cat([runs[rule].seeds, runs[rule].points])
        costs.plot(plant(tried)[:, 0], ".-", color=colour, linewidth=1, label=_RULES[rule])
    costs.axhline(threshold, color="#c1272d", linestyle="--", label="Threshold")
    costs.axhline(least, color="black", linestyle=":", label="Best")
    costs.set(title="The cost of each trial", xlabel="Trial", ylabel="Log cost")
    costs.set_ylim(top=threshold + 0.3 * (threshold - least))  # Room for the legend.
    costs.legend(loc="upper center", ncols=2, frameon=False)
    handles = late.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower left", ncols=5, frameon=False)
    return figure


def _draw_safe_set(axes: Axes, unsafe: Tensor, run: Run, trials: int) -> None:
    recommended = run.recommendations[:trials][-1:]
    for shown, label, style in (
        (unsafe, "Unsafe on the motor", {"marker": "s", "c": "#f4c7c3"}),
        (run.safe_sets[: trials + 1][-1], "Certified", {"marker": "s", "c": "#cfe8d5"}),
        (run.points[:trials], "Trials", {"marker": ".", "c": _COLOURS["safeslope"]}),
        (run.seeds, "Start", {"marker": "^", "c": "black"}),
        (recommended, "Recommended", {"marker": "*", "c": "black", "s": 130}),
    ):
        options: dict[str, Any] = {"s": 62, "linewidths": 0, **style}
        axes.scatter(*shown.T.numpy(), label=label, **options)
    title = f"SafeSlope after {counted(trials, 'trial')}"
    axes.set(title=title, xlabel="Gain on speed", ylabel="Gain on current")
    axes.margins(0.02)


def heater(kp: float, ti: float) -> dict[str, float]:
    """The true plant, without its noise. The study never sees these numbers."""
    outputs = exact_plant(np.array([kp]), np.array([ti]), np.zeros(1))
    return {name: float(value) for name, (value,) in outputs.items()}


def tune_heater(budget: int, seed: int) -> tuple[str, Study]:
    """Tune the heater on a simulator with one lag. Return a summary and the study."""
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
        simulator=Simulator(partial(rough_model, td=np.zeros(1)), UNCERTAIN, vectorized=True),
        units={"kp": "%/K", "ti": "s", "iae": "K s", "overshoot": "K"},
        seed=seed,
    )
    study.run(rig, budget)
    return _scores(study), study


def _scores(study: Study) -> str:
    """Safety and gain are the true plant's, and not what the study believes."""
    best = {name: float(value) for name, value in study.recommend().parameters.items()}
    before = heater(**START)["iae"]
    after = heater(**best)["iae"]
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

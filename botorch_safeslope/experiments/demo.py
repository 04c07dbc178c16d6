"""The demo: the paper's loop on a motor, then a `Study` on a heater's PI controller."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Sequence

import numpy as np

from botorch_safeslope import Range, Simulator, Study
from botorch_safeslope.checks import as_count
from botorch_safeslope.experiments.motor_demo import TRIALS, motor_demo
from botorch_safeslope.experiments.output import save_figure, writable_directory
from botorch_safeslope.plotting import plot_outputs, plot_progress, write_report
from botorch_safeslope.study.markup import counted

START = {"kp": 2.5, "ti": 200.0}
MOST_OVERSHOOT = 1.0
_STEPS, _DT, _TARGET = 200, 3.0, 20.0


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


def demo(output_dir: str | os.PathLike[str], *, budget: int = 60, seed: int = 0) -> str:
    """Tune both, save three pictures and `report.html`, and return a summary."""
    budget, seed = as_count(budget, "budget"), as_count(seed, "seed", least=0)
    directory, noise = writable_directory(output_dir), np.random.default_rng(seed)
    motor = motor_demo(directory / "loop.png", min(budget, TRIALS), seed)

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
    return f"{motor}\n\n{_scores(study)}\nFiles:         {', '.join(map(str, files))}"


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

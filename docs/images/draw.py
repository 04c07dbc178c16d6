"""Draw the manual's pictures from the examples of its pages: `python docs/images/draw.py [NAME]`.

`safeslope demo` draws loop.png, and `safeslope reproduce` the paper's pictures.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from botorch_safeslope import Range, SafeGuard, SafeSlope, SafeState, Study
from botorch_safeslope.plotting import plot_outputs

HERE = Path(__file__).resolve().parent
BLUE, GREEN, ORANGE, RED, PINK = "#0072b2", "#c7e9d5", "#d55e00", "#c1272d", "#f4c7c3"


def run(page, examples=1):
    """Run the first examples of a page, and return their variables."""
    text, variables = (HERE.parent / page).read_text(encoding="utf-8"), {}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[:examples]:
        exec(code, variables)
    return variables


def three_panels(height=3.2):
    return plt.subplots(1, 3, figsize=(9, height), sharey=True, layout="constrained")


def with_legend(figure, panel):
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def idea():
    page, speeds = run("index.md"), np.linspace(1, 8, 71)
    figure, panels = three_panels()
    study = Study({"speed": Range(1, 10)}, minimize="time", upper={"heat": 60}, start={"speed": 2})
    for panel, count in zip(panels, (6, 12, 20), strict=True):
        trials = page["study"].history[:count]
        for trial in trials[len(study.history) :]:
            study.tell({"speed": trial["speed"]}, page["motor"](trial["speed"]))
        views = [study.explain({"speed": speed}) for speed in speeds]
        ends = np.clip(
            [(it.outputs["heat"].lower, it.outputs["heat"].upper) for it in views], 0, 99
        )
        certified = [it.certified for it in views]
        panel.fill_between(
            speeds, 0, 15, where=certified, color="#009e73", zorder=2, label="Certified"
        )
        panel.fill_between(speeds, *ends.T, color=BLUE, alpha=0.2, lw=0, label="Error bars")
        panel.plot(speeds, page["motor"](speeds)["heat"], "k", lw=1, label="True heat")
        panel.axhline(60, color=RED, ls="--", label="Limit")
        points = [(trial["speed"], trial["heat"]) for trial in trials]
        panel.plot(*np.transpose(points), "o", color=BLUE, ms=4, label="Trials")
        panel.set(title=f"After {count} trials", xlabel="Speed", xlim=(1, 8), ylim=(10, 80))
    panels[0].set_ylabel("Heat")
    return with_legend(figure, panels[0])


def study():
    return plot_outputs(run("simulator.md")["study"])


def learning():
    page = run("learning.md")
    figure, panel = plt.subplots(figsize=(7, 3.2), layout="constrained")
    for trial in page["study"].history:
        log = page["step_test"](trial["kp"], trial["ti"])
        label = f"Trial {trial['trial']}: kp = {trial['kp']:.1f}, ti = {trial['ti']:.0f}"
        panel.plot(log["time"], log["measurement"], label=label)
    panel.axhline(30.5, color=RED, ls="--", label="Limit")
    panel.set(xlabel="Time (s)", ylabel="Temperature (°C)")
    panel.legend(frameon=False)
    return figure


def simulator():
    model, gains = run("simulator.md", examples=2)["mass_model"], np.linspace(1, 8, 71)
    cases = {"Bare model": (0, 0), "With sensor noise": (0, 0.003), "With a delay": (3, 0)}
    figure, panels = three_panels()
    for panel, (title, (delay, sensor)) in zip(panels, cases.items(), strict=True):
        for mass in (0.85, 1, 1.15):
            jitter = [model(2, kd, mass, delay, sensor)["jitter"] for kd in gains]
            panel.plot(gains, jitter, label=f"Mass {mass}")
        panel.axhline(1, color=RED, ls="--", label="Limit")
        panel.set(title=title, xlabel="kd, at kp = 2", ylim=(-0.1, 3))
    panels[0].set_ylabel("Jitter")
    return with_legend(figure, panels[0])


def guard():
    page = run("guard.md")
    X, Y, bounds = page["train_X"], page["train_Y"], page["bounds"]
    axes = [torch.linspace(*ends, 121, dtype=torch.float64) for ends in bounds.T]
    plane = torch.stack(torch.meshgrid(*axes, indexing="xy"), dim=-1)
    figure, panels = three_panels(3.5)
    for panel, count in zip(panels, (7, 14, len(X)), strict=True):
        certified = SafeGuard(X[:count], Y[:count], bounds, lower=-50.0).is_safe(plane)
        panel.contourf(*axes, page["measure"](plane), levels=[-1e3, -50], colors=PINK)
        panel.contourf(*axes, certified, levels=[0.5, 1], colors=GREEN)
        panel.fill([], [], color=PINK, label="Unsafe")
        panel.fill([], [], color=GREEN, label="Certified")
        panel.plot(*page["measure"].optimizers.T, "k*", ms=9, label="Optima")
        panel.plot(*X[:count].T, ".", color=BLUE, label="Trials")
        panel.set(title=f"After {count} readings", xlabel="x1")
    panels[0].set_ylabel("x2")
    return with_legend(figure, panels[0])


def grid():
    page = run("grids.md")
    X, Y, points = page["X"], page["Y"], page["grid"].points
    state = SafeState.initial(page["grid"], X[:1], threshold=0.0)
    acquisitions = []
    for count in range(1, 31):
        acquisitions.append(SafeSlope(page["fitted_model"](X[:count], Y[:count]), state))
        state = acquisitions[-1].state
    figure, panels = three_panels(3.6)
    for panel, count in zip(panels, (5, 15, 30), strict=True):
        acqf, unsafe = acquisitions[count - 1], points[page["measure"](points)[:, 0] > 0]
        panel.plot(*unsafe.T, "s", color=PINK, ms=7, label="Unsafe")
        panel.plot(*acqf.state.safe_points.T, "s", color=GREEN, ms=7, label="Safe set")
        panel.plot(*acqf.expanders.T, "s", color=ORANGE, mfc="none", ms=5, label="Expanders")
        panel.plot(*acqf.minimizers.T, "o", color=BLUE, mfc="none", ms=5, label="Minimisers")
        panel.plot(*X[:count].T, "k.", ms=4, label="Trials")
        panel.set(title=f"After {count} readings", xlabel="x1")
    panels[0].set_ylabel("x2")
    return with_legend(figure, panels[0])


if __name__ == "__main__":
    pictures = {it.__name__: it for it in (idea, study, learning, simulator, guard, grid)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # For the journals.
        for name in sys.argv[1:] or pictures:
            pictures[name]().savefig(HERE / f"{name}.png", dpi=100)

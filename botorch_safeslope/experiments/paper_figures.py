"""The paper's three figures."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.paper import GRID, METHODS, THRESHOLD, Method, Outcome

# Costs reach 73; a scale that long would hide the valley.
_COST_RANGE = (-4.0, 12.0)
_SHARES_SHOWN = (1 / 30, 1 / 6, 1.0)
_COLOURS = {"SafeSlope": "#0072b2", "SafeUCB": "#d55e00"}


def cost_maps() -> Figure:
    """The design model's and the plant's costs, with the edge of each safe region."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    titles = ("Design model $f_L$", "Plant $f$")
    for axes, objective, title in zip(panels, (paper.design(), paper.plant()), titles, strict=True):
        mesh = _draw_costs(axes, objective, "viridis", "white")
        best = GRID.points[objective(GRID.points).argmin()]
        axes.plot(*best.tolist(), "*", color="white", markersize=11)
        axes.set(title=title, xlabel="$K_1$")
    panels[0].set_ylabel("$K_2$")
    figure.colorbar(mesh, ax=panels, extend="max", label="log cost")
    figure.supxlabel("Line: the threshold. Star: the best gain on the grid.", fontsize="medium")
    return figure


def progression(outcomes: Mapping[Method, Outcome]) -> Figure:
    """The first trial of SafeSlope at three moments, with one fidelity and with AR-1."""
    figure = Figure(figsize=(10, 7.3), layout="constrained")
    panels = figure.subplots(2, len(_SHARES_SHOWN), sharex=True, sharey=True)
    for row, method in zip(panels, (METHODS[1], METHODS[0]), strict=True):
        run = outcomes[method].runs[0]
        for axes, share in zip(row, _SHARES_SHOWN, strict=True):
            step = max(1, round(share * len(run.points)))
            tried = run.points[:step]
            unsafe = paper.plant()(tried)[:, 0] > THRESHOLD
            _draw_costs(axes, paper.plant(), "gray", "#e69f00")
            for points, label, style in (
                (run.safe_sets[step - 1], "safe set", {"marker": "s", "c": "#56b4e9", "s": 42}),
                (tried[~unsafe], "safe evaluation", {"marker": "o", "c": "#003a5d", "s": 14}),
                (tried[unsafe], "unsafe evaluation", {"marker": "X", "c": "#e8000b", "s": 70}),
                (run.seeds, "seed", {"marker": "^", "c": "#f0e442", "s": 50}),
            ):
                axes.scatter(*points.T.numpy(), label=label, linewidths=0, zorder=3, **style)
            title = f"{method.name}\nstep {step}: {int(unsafe.sum())} unsafe"
            axes.set_title(title, fontsize="medium")
            axes.set(xlabel="$K_1$", ylabel="$K_2$")
            axes.label_outer()
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def regret_curves(outcomes: Mapping[Method, Outcome]) -> Figure:
    """Cumulative regret and unsafe evaluations: the mean over the trials, and one sd."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 2)
    for method in METHODS:
        outcome, colour = outcomes[method], _COLOURS[method.rule]
        for axes, curves in zip(panels, (outcome.regret, outcome.unsafe), strict=True):
            steps = np.arange(1, curves.shape[1] + 1)
            mean, sd = curves.mean(axis=0), curves.std(axis=0, ddof=min(1, len(curves) - 1))
            axes.plot(steps, mean, "-" if method.ar1 else "--", color=colour, label=method.name)
            axes.fill_between(steps, mean - sd, mean + sd, color=colour, alpha=0.13, linewidth=0)
    for axes, label in zip(panels, ("Cumulative regret", "Unsafe evaluations"), strict=True):
        axes.set(xlabel="Step", ylabel=label, ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].legend(frameon=False)
    figure.suptitle(f"Mean and one sd over {len(curves)} trials", fontsize="medium")
    return figure


def _draw_costs(axes: Axes, objective: LQRObjective, colours: str, line: str) -> QuadMesh:
    first, second = (axis.numpy() for axis in GRID.axes)
    costs = objective(GRID.points).reshape(GRID.shape).T.numpy()
    low, high = _COST_RANGE
    mesh = axes.pcolormesh(first, second, costs, cmap=colours, vmin=low, vmax=high)
    axes.contour(first, second, costs, [THRESHOLD], colors=line, linewidths=1.2)
    axes.set_aspect("equal")
    return mesh

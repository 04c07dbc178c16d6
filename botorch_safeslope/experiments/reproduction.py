"""The paper's whole experiment: its runs, its numbers and its three figures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from botorch_safeslope import SafeState, simulator_start
from botorch_safeslope.checks import Array
from botorch_safeslope.control import LQRObjective
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.paper import GRID, METHODS, THRESHOLD, Method, Run

# The paper's claims, each as (the method said to be better, the other).
MAIN_CLAIMS = tuple((METHODS[i], METHODS[j]) for i, j in ((0, 1), (2, 3), (0, 2), (1, 3)))
SIDE_CLAIMS = (
    *((method, replace(method, nested=True)) for method in METHODS[:2]),
    *((method, replace(method, signed=True)) for method in METHODS[:2]),
)
_QUANTITIES = ("regret", "unsafe")
# Costs reach 73; a scale that long would hide the valley.
_COST_RANGE = (-4.0, 12.0)
_SHARES_SHOWN = (1 / 30, 1 / 6, 1.0)
_COLOURS = {"SafeSlope": "#0072b2", "SafeUCB": "#d55e00"}


class Trial(NamedTuple):
    """A run, judged by the plant's true costs.

    Attributes:
        regret: Cumulative, for each step of the budget. It stays level once the run has stopped.
        unsafe: The same for the count of unsafe evaluations.
        solved: Whether it ends with a recommendation near the grid's best.
    """

    run: Run
    regret: Array
    unsafe: Array
    solved: bool


Results = Mapping[Method, Sequence[Trial]]


def run_trial(method: Method, number: int, steps: int, start: str, literal: bool) -> Trial:
    """Run one method. The trial's number decides the noise, and the seeds of a "random" start.

    The other start is the design model's best gain alone (Algorithm 2).
    """
    design = paper.design()
    truth = paper.plant()
    seeds = paper.random_seeds(number) if start == "random" else simulator_start(GRID, design)
    acquire = method.acquirer(GRID, design, literal=literal)
    state = SafeState.initial(GRID, seeds, THRESHOLD)
    run = paper.run_loop(acquire, state, paper.plant(paper.NOISE_SD, number), steps)
    best = float(truth(GRID.points).min())
    missing = steps - len(run.points)
    costs = np.append(truth(run.points).numpy(), [best] * missing)
    solved = not missing and float(truth(run.recommendations[-1])) <= best + paper.SOLVED_GAP
    return Trial(run, (costs - best).cumsum(), (costs > THRESHOLD).cumsum(), solved)


def claims(results: Results) -> Iterator[dict[str, Any]]:
    """Yield each claim's mean saving over paired trials, with half its 95 % interval."""
    for better, other in MAIN_CLAIMS + SIDE_CLAIMS:
        if other not in results:
            continue
        for quantity in _QUANTITIES:
            gaps = (_curves(results[other], quantity) - _curves(results[better], quantity))[:, -1]
            saving = float(gaps.mean())
            margin = math.inf
            if len(gaps) > 1:
                margin = float(stats.t.ppf(0.975, len(gaps) - 1) * _sd(gaps) / math.sqrt(len(gaps)))
            verdict = "holds" if saving > 0 else "reversed"
            yield {
                "better": better.name,
                "other": other.name,
                "quantity": quantity,
                "saving": saving,
                "margin_95": margin,
                "verdict": verdict if abs(saving) > margin else "unclear",
            }


def _mean_and_sd(row: dict[str, Any], quantity: str) -> str:
    text = f"{row[f'{quantity}_mean']:.1f}"
    if row["trials"] > 1:
        text += f" ({row[f'{quantity}_sd']:.1f})"
    return text


def table(results: Results) -> str:
    """Return the summary and the claims as text."""
    lines = [f"{'Mean (sd)':34}{'Regret':>14}{'Unsafe':>12}{'Clean':>9}{'Solved':>9}"]
    for row in summary(results):
        regret, unsafe = (_mean_and_sd(row, key) for key in _QUANTITIES)
        clean, solved = (f"{row[key]}/{row['trials']}" for key in ("clean", "solved"))
        lines.append(f"{row['method']:34}{regret:>14}{unsafe:>12}{clean:>9}{solved:>9}")
    lines += ["", "The paper's claims: mean saving in paired trials, with its 95 % interval"]
    for row in claims(results):
        if row["quantity"] == "regret":
            lines.append("'{better}' beats '{other}'".format(**row))
        lines.append("    {quantity:7}{saving:7.1f} +- {margin_95:<6.1f} {verdict}".format(**row))
    return "\n".join(lines)


def summary(results: Results) -> Iterator[dict[str, Any]]:
    """Yield a row for each method."""
    for method, trials in results.items():
        regret, unsafe = (_curves(trials, quantity)[:, -1] for quantity in _QUANTITIES)
        yield {
            "method": method.name,
            "trials": len(trials),
            "regret_mean": regret.mean(),
            "regret_sd": _sd(regret),
            "unsafe_mean": unsafe.mean(),
            "unsafe_sd": _sd(unsafe),
            "clean": int((unsafe == 0).sum()),
            "solved": sum(trial.solved for trial in trials),
            "stopped": sum(len(trial.run.points) < len(trial.regret) for trial in trials),
        }


def step_rows(results: Results) -> Iterator[dict[str, Any]]:
    """Yield a row for each evaluation."""
    truth = paper.plant()
    for method, trials in results.items():
        for trial, (run, regret, unsafe, _) in enumerate(trials):
            costs = truth(run.points)[:, 0].tolist()
            recommended = truth(run.recommendations)[:, 0].tolist()
            for i, point in enumerate(run.points.round(decimals=9).tolist()):
                yield {
                    "method": method.name,
                    "trial": trial,
                    "step": i + 1,
                    **dict(zip(GRID.names, point, strict=True)),
                    "cost": costs[i],
                    "cumulative_regret": regret[i],
                    "cumulative_unsafe": unsafe[i],
                    "safe_points": len(run.safe_sets[i]),
                    "recommended_cost": recommended[i],
                }


def _sd(values: Array) -> float:
    return float(values.std(ddof=1)) if len(values) > 1 else math.nan


def _curves(trials: Sequence[Trial], quantity: str) -> Array:
    return np.array([getattr(trial, quantity) for trial in trials])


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


def progression(results: Results) -> Figure:
    """The first trial of SafeSlope at three moments, with one fidelity and with AR-1."""
    figure = Figure(figsize=(10, 7.3), layout="constrained")
    panels = figure.subplots(2, len(_SHARES_SHOWN), sharex=True, sharey=True)
    for row, method in zip(panels, (METHODS[1], METHODS[0]), strict=True):
        run = results[method][0].run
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


def regret_curves(results: Results) -> Figure:
    """Cumulative regret and unsafe evaluations: the mean over the trials, and one sd."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 2)
    for method in METHODS:
        colour = _COLOURS[method.rule]
        for axes, quantity in zip(panels, _QUANTITIES, strict=True):
            curves = _curves(results[method], quantity)
            steps = np.arange(1, curves.shape[1] + 1)
            mean = curves.mean(axis=0)
            sd = curves.std(axis=0, ddof=min(1, len(curves) - 1))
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

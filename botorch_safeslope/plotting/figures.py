"""The three figures, drawn from a tuner or from a journal's log."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.tuning.problem import COST
from botorch_safeslope.tuning.safe_map import project
from botorch_safeslope.tuning.trial import Log
from botorch_safeslope.tuning.tuner import SafeTuner

_SAFE, _BEST, _TRIAL, _BAD = "#c7e9d5", "#e69f00", "#0072b2", "#c0262d"
_MOST_CELLS = 400
_MOST_PANELS = 12
# Matplotlib's tick arithmetic overflows near the largest floats.
_LARGEST_DRAWN = 1e30


class _Figure(Figure):
    """Shows itself in a notebook, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_safe_set(tuner: SafeTuner, parameters: Sequence[str | int] | None = None) -> Figure:
    """Draw the safe set, the trials and the recommendation over two parameters.

    A cell is shaded if it is certified for some value of the other parameters.

    Args:
        tuner: The search to draw.
        parameters: Two names or axis numbers; by default the first two. With one, the cost goes
            on the vertical axis.
    """
    log = _log_of(tuner)
    axes = _chosen_axes(log.grid, parameters)
    try:
        indices = log.grid.lattice.indices(tuner.state.safe_keys)
    except NoSafePointError:
        indices = np.empty((0, log.grid.dim), dtype=np.int64)
    return draw_safe_set(log, axes, project(log.grid, indices, axes, _MOST_CELLS))


def plot_progress(tuner: SafeTuner) -> Figure:
    """Draw each trial's cost, and the recommendation's predicted cost with its interval."""
    return draw_progress(_log_of(tuner))


def plot_predictions(tuner: SafeTuner) -> Figure:
    """Draw each reading against what was predicted before it, for the cost and each limit."""
    return draw_predictions(_log_of(tuner))


def draw_safe_set(log: Log, axes: Sequence[int], occupied: Array) -> Figure:
    """Draw `plot_safe_set` from a projection of the safe set on `axes`."""
    figure = _Figure(figsize=(6.4, 5), layout="constrained")
    panel, grid = figure.subplots(), log.grid
    edges = [
        _cell_edges(grid.lattice.axes[a], n) for a, n in zip(axes, occupied.shape, strict=True)
    ]
    points = np.reshape([trial.point(grid) for trial in log.trials], (-1, grid.dim))
    best: Any = log.trials[-1].notes.get("best") if log.trials else None
    shading: dict[str, Any] = {
        "cmap": ListedColormap(["white", _SAFE]),
        "vmin": 0,
        "vmax": 1,
        "zorder": 0,
    }
    if len(axes) == 2:
        panel.pcolormesh(*edges, occupied.T, **shading)
        heights, label = points[:, axes[1]], grid.names[axes[1]]
        star = best and best["x"][axes[1]]
    else:
        panel.pcolormesh(
            edges[0], [0, 1], occupied[None], transform=panel.get_xaxis_transform(), **shading
        )
        heights, label, star = _readings(log, COST), COST, best and best[COST][0]
        _draw_threshold(panel, log, heights)
    _draw_trials(panel, log, points[:, axes[0]], heights)
    if best:
        x = best["x"][axes[0]]
        panel.plot(x, star, "*", color=_BEST, ms=15, mec="black", zorder=4, label="recommended")
    panel.set_xlim(edges[0][0], edges[0][-1])
    _label(panel, grid.names[axes[0]], label)
    projected = "certified" if grid.dim == len(axes) else "certified (projected)"
    _legend(figure, panel, Patch(color=_SAFE, label=projected))
    return figure


def draw_progress(log: Log) -> Figure:
    """Draw `plot_progress`."""
    figure = _Figure(figsize=(6.4, 5), layout="constrained")
    panel, numbers = figure.subplots(), np.arange(1, len(log.trials) + 1)
    mean, lower, upper = _triples([trial.notes.get("best", {}).get(COST) for trial in log.trials])
    panel.fill_between(numbers, lower, upper, color=_BEST, alpha=0.3, lw=0, label="interval")
    panel.plot(numbers, mean, color=_BEST, label="recommendation")
    readings = _readings(log, COST)
    _draw_threshold(panel, log, np.concatenate([readings, lower, upper]))
    _draw_trials(panel, log, numbers, readings)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    _label(panel, "trial", COST)
    _legend(figure, panel)
    return figure


def draw_predictions(log: Log) -> Figure:
    """Draw `plot_predictions`."""
    names = list(log.bounds)[:_MOST_PANELS]
    columns = min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = _Figure(figsize=(2.4 + 3.4 * columns, 0.6 + 3.8 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        panel = figure.add_subplot(rows, columns, number)
        predicted = [trial.notes.get("predicted", {}).get(name) for trial in log.trials]
        (mean, lower, upper), readings = _triples(predicted), _readings(log, name)
        panel.vlines(readings, lower, upper, color=_TRIAL, alpha=0.3, label="interval")
        panel.axline((0, 0), slope=1, color="grey", lw=0.8, label="exact")
        # A seed's prediction is made without data, and would set the scale for all.
        informed = np.array([not trial.notes.get("seed") for trial in log.trials], dtype=bool)
        drawn = np.isfinite(readings + mean)
        _fit_range(panel, [*readings, *mean[informed & drawn]])
        panel.set_xlim(panel.get_ylim())
        _draw_trials(panel, log, np.where(drawn, readings, np.nan), mean)
        _label(panel, f"measured {name}", f"predicted {name}")
    if len(log.bounds) > len(names):
        figure.suptitle(f"The first {len(names)} of {len(log.bounds)} quantities")
    _legend(figure, figure.axes[0])
    return figure


def _log_of(tuner: SafeTuner) -> Log:
    if not isinstance(tuner, SafeTuner):
        raise TypeError(f"tuner must be a SafeTuner, got {type(tuner).__name__}.")
    return tuner.log()


def _chosen_axes(grid: Grid, parameters: Sequence[str | int] | None) -> list[int]:
    if parameters is None:
        return list(range(min(grid.dim, 2)))
    known = {name: i for i, name in enumerate(grid.names)} | {i: i for i in range(grid.dim)}
    wanted = [parameters] if isinstance(parameters, str | int) else list(parameters)
    axes = [known[name] for name in wanted if name in known]
    if len(set(axes)) != len(wanted) or len(axes) not in (1, 2):
        raise ValueError(
            f"parameters must be one or two of {list(grid.names)}, or their numbers, got {wanted}."
        )
    return axes


def _cell_edges(axis: Array, cells: int) -> Array:
    if len(axis) == 1:
        return axis[0] + (abs(axis[0]) or 1.0) * np.array([-0.05, 0.05])
    middles = (axis[1:] + axis[:-1]) / 2
    edges = np.concatenate([[2 * axis[0] - middles[0]], middles, [2 * axis[-1] - middles[-1]]])
    return edges[-(-np.arange(cells + 1) * len(axis) // cells)]


def _readings(log: Log, name: str) -> Array:
    """Return the readings, with NaN for failures and stand-ins."""
    readings = [
        math.nan if trial.values is None or trial.notes.get("stand_in") else trial.values[name]
        for trial in log.trials
    ]
    return np.clip(readings, -_LARGEST_DRAWN, _LARGEST_DRAWN)


def _triples(rows: list[list[float | None] | None]) -> Array:
    triples = np.array([row or [None] * 3 for row in rows], dtype=float).reshape(-1, 3).T
    return np.clip(triples, -_LARGEST_DRAWN, _LARGEST_DRAWN)


def _draw_trials(panel: Axes, log: Log, x: Array, y: Array) -> None:
    outcomes = np.array([log.outcome(trial) for trial in log.trials], dtype=str)
    # A trial without a number is drawn on the top edge.
    on_edge = np.isnan(y) & (outcomes != "safe")
    y = np.where(on_edge, panel.get_ylim()[1], y)
    styles = (("safe", "o", _TRIAL, 4), ("unsafe", "^", _BAD, 7), ("failed", "X", "black", 7))
    for outcome, marker, colour, size in styles:
        if (chosen := (outcomes == outcome) & np.isfinite(x + y)).any():
            (dots,) = panel.plot(x[chosen], y[chosen], marker, color=colour, ms=size, zorder=3)
            dots.set(label=f"{outcome} trial", clip_on=not on_edge[chosen].any())


def _draw_threshold(panel: Axes, log: Log, costs: Array) -> None:
    """Fit the vertical axis to the costs, and to the threshold unless that would flatten them."""
    _fit_range(panel, costs.tolist())
    low, high = panel.get_ylim()
    for bound in log.bounds[COST]:
        if bound is not None:
            is_near = low - 2 * (high - low) <= bound <= high + 2 * (high - low)
            label = "threshold" if is_near else f"threshold ({bound:.4g}, off the scale)"
            panel.axhline(bound, color=_BAD, linestyle="--", lw=1, label=label)
            _fit_range(panel, [*costs, bound if is_near else None])


def _fit_range(panel: Axes, values: Sequence[float | None]) -> None:
    known = np.array(values, dtype=float)
    if len(known := known[np.abs(known) <= _LARGEST_DRAWN]):
        pad = 0.06 * (np.ptp(known) or abs(known[0]) or 1.0)
        panel.set_ylim(known.min() - pad, known.max() + pad)


def _label(panel: Axes, x: str, y: str) -> None:
    for set_label, text in ((panel.set_xlabel, x), (panel.set_ylabel, y)):
        # Users' names are text: a pair of dollar signs must not start a formula.
        printable = "".join(char if char.isprintable() else " " for char in text)
        set_label(textwrap.fill(printable, 45, max_lines=3), parse_math=False, usetex=False)


def _legend(figure: Figure, panel: Axes, *extra: Patch) -> None:
    if handles := [*extra, *panel.get_legend_handles_labels()[0]]:
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)

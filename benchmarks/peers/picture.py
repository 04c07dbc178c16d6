"""Safety against progress, with a panel for each problem."""

from __future__ import annotations

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.peers.table import Row

_COLUMNS = 3
# The sizes differ so that a mark does not hide one that is drawn before it in the same place.
_STYLES: dict[str, dict] = {
    "study": {"color": "#0072b2", "marker": "o", "markersize": 11},
    "xopt-travel": {"color": "#e69f00", "marker": "s", "markersize": 7},
    "xopt-turbo": {"color": "#d55e00", "marker": "^", "markersize": 7},
    "safeopt": {"color": "#009e73", "marker": "D", "markersize": 5},
    "least-squares": {"color": "#cc79a7", "marker": "P", "markersize": 8},
    "one-shot": {"color": "#555555", "marker": "X", "markersize": 8},
}


def draw(rows: Sequence[Row]) -> Figure:
    """Return the share of trials that were safe, against the median gain."""
    problems = list(dict.fromkeys(row.problem for row in rows))
    lines = math.ceil(len(problems) / _COLUMNS)
    figure = Figure(figsize=(9, 0.8 + 2.1 * lines), layout="constrained")
    panels = figure.subplots(lines, _COLUMNS, sharey=True).ravel()
    for panel, problem in zip(panels, problems, strict=False):
        _draw_problem(panel, [row for row in rows if row.problem == problem])
    for panel in panels[len(problems) :]:
        panel.set_axis_off()

    tuners = {row.tuner for row in rows}
    handles = [Line2D([], [], label=name, **_STYLES[name]) for name in _STYLES if name in tuners]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.supxlabel("Median share of the possible gain: at trial 5 (hollow), and at the end")
    figure.supylabel("Safe trials, %")
    return figure


def _draw_problem(panel: Axes, rows: Sequence[Row]) -> None:
    for row in rows:
        style = _STYLES[row.tuner]
        safe = 100 * (1 - row.unsafe / row.trials)
        if row.gain_at_5 is not None:
            gains = [row.gain_at_5, row.gain]
            panel.plot(gains, [safe, safe], color=style["color"], linewidth=1, zorder=1)
            panel.plot(row.gain_at_5, safe, markerfacecolor="white", **style)
        panel.plot(row.gain, safe, **style)
    budget = max(row.trials for row in rows)
    panel.set_title(f"{rows[0].problem}, {budget:.0f} trials", fontsize=11)
    panel.update_datalim([(0, 100), (1, 90)])
    panel.margins(0.08)
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)

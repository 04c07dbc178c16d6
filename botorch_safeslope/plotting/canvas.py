"""What all figures share: their layout, colours, axes and markers."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from botorch_safeslope.checks import Array
from botorch_safeslope.space.parameters import Choice, Range, Value
from botorch_safeslope.study.summary import RecordView

BEST = "#e69f00"
TRIAL = "#0072b2"
BAD = "#c0262d"
OLD = "#6b7280"
MOST_OUTPUTS = 12
# Matplotlib's tick arithmetic overflows near the largest floats.
LARGEST_DRAWN = 1e30
# A bad trial further than this many spans from the other readings is drawn on the plot's edge.
_MOST_SPANS = 2
_MARKERS = {
    "safe": ("o", TRIAL, 5),
    "unchecked": ("s", OLD, 5),
    "unsafe": ("^", BAD, 7),
    "failed": ("X", "black", 7),
}
_SOURCES = {
    "asked": ("{} trial", "full"),
    "told": ("{}, chosen by hand", "left"),
    "imported": ("{}, imported", "none"),
}

Painter: TypeAlias = Callable[[Axes], None]


class Picture(Figure):
    """Shows itself in a notebook, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@dataclass(frozen=True)
class Chart:
    """Panels that make one figure in Python, and pieces that flow with the width of a page.

    Attributes:
        tiles: Each is a stack of panels over one horizontal axis.
        size: The width and height of a panel, in inches.
        columns: The most tiles side by side in the one figure.
        remark: What was left out.
    """

    tiles: Sequence[Sequence[Painter]]
    size: tuple[float, float]
    columns: int = 3
    remark: str = ""

    def figure(self) -> Figure:
        """Return all panels, and their legend."""
        figure = self._draw(self.tiles, spare=0.6)
        if self.remark:
            figure.suptitle(self.remark)
        add_legend(figure, figure.axes, "outside lower center")
        return figure

    def pieces(self) -> tuple[list[Figure], Figure | None]:
        """Return a figure for each tile, and one of their legend."""
        figures = [self._draw([tile], spare=0.0) for tile in self.tiles]
        legend = Picture(figsize=(5.5, 1))
        panels = [panel for figure in figures for panel in figure.axes]
        return figures, legend if add_legend(legend, panels, "center") else None

    def _draw(self, tiles: Sequence[Sequence[Painter]], spare: float) -> Figure:
        columns = min(len(tiles), self.columns)
        depth = len(tiles[0])
        rows = math.ceil(len(tiles) / columns) * depth
        width = max(columns * self.size[0], 5.5 if spare else 0)
        figure = Picture(figsize=(width, rows * self.size[1] + spare), layout="constrained")
        cells = figure.add_gridspec(rows, columns)
        for number, tile in enumerate(tiles):
            for level, paint in enumerate(tile):
                panel = figure.add_subplot(
                    cells[number // columns * depth + level, number % columns]
                )
                panel.spines[["top", "right"]].set_visible(False)
                paint(panel)
                if level < depth - 1:
                    panel.set_xlabel("")
                    panel.tick_params(labelbottom=False)
        figure.align_ylabels()
        return figure


def add_legend(figure: Figure, panels: Iterable[Axes], where: Any) -> bool:
    """Give a figure one entry for each label in the panels, and say whether there is any."""
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries |= zip(labels, map(_portable, handles), strict=True)
    if entries:
        fit = int(figure.get_figwidth() / (0.65 + 0.062 * max(map(len, entries))))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fit, 1)))
        style: dict[str, Any] = {"frameon": False, "fontsize": 9, "columnspacing": 1.2}
        labels = [_text(label, 60) for label in entries]
        legend = figure.legend(entries.values(), labels, loc=where, ncols=columns, **style)
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)
    return bool(entries)


def _portable(handle: Any) -> Any:
    """Matplotlib 3.10 and older refuse a band in another figure's legend, but not a patch."""
    if not isinstance(handle, PolyCollection):
        return handle
    return Patch(facecolor=np.ravel(handle.get_facecolor())[:4].tolist(), linewidth=0)


def first_outputs(names: Sequence[str], most: int = MOST_OUTPUTS) -> tuple[Sequence[str], str]:
    """Return the outputs that get a panel, and a remark if some do not."""
    if len(names) <= most:
        return names, ""
    return names[:most], f"The first {most} of {len(names)} outputs"


def readings(view: RecordView, name: str) -> Array:
    """Return an output's readings, with NaN where one is missing or only says "blew up"."""
    values = [{} if trial.blew_up else trial.values or {} for trial in view.trials]
    return np.array([row.get(name, math.nan) for row in values], dtype=float)


def triples(rows: Iterable[Sequence[float]]) -> Array:
    """Return the means, lower ends and upper ends of estimates, with NaN for what is unknown."""
    values = np.array(list(rows), dtype=float).reshape(-1, 3).T
    return np.where(np.isfinite(values), values.clip(-LARGEST_DRAWN, LARGEST_DRAWN), np.nan)


def draw_trials(
    panel: Axes, view: RecordView, x: Array, y: Array, *, by_hand: bool = False
) -> None:
    """Mark trials: the shape is the outcome, and the filling the source.

    One that went wrong is put on the edge if it has no number, or one that is off the scale.

    Args:
        by_hand: Tell apart those that were not asked for.
    """
    outcomes = np.array(view.outcomes, dtype=str)
    sources = np.array([trial.known_source for trial in view.trials], dtype="U8")
    sources[sources == "unknown"] = "asked"  # That marker's label names no source.
    if not by_hand:
        sources[sources == "told"] = "asked"
    wrong = np.isin(outcomes, ["unsafe", "failed"])
    if wrong.any():
        low, high = panel.get_ylim()
        if (wrong & np.isfinite(x) & ~(y <= high)).any():
            high += 0.06 * (high - low)  # Apart from a limit that lies at the top.
        y = np.where(wrong, np.nan_to_num(y, nan=high).clip(low, high), y)
        panel.set_ylim(low, high)
    shrink = 0.6 if len(outcomes) > 150 else 1.0
    for outcome, (marker, colour, size) in _MARKERS.items():
        for source, (label, filling) in _SOURCES.items():
            chosen = (outcomes == outcome) & (sources == source) & np.isfinite(x + y)
            if chosen.any():
                is_safe = outcome in ("safe", "unchecked")
                (dots,) = panel.plot(x[chosen], y[chosen], marker, ms=size * shrink**is_safe)
                dots.set(color=OLD if is_safe and source == "imported" else colour)
                dots.set(label=label.format(outcome), fillstyle=filling, in_layout=False)
                dots.set(clip_on=is_safe, zorder=3 if is_safe else 3.5)


def draw_limits(panel: Axes, view: RecordView, name: str) -> None:
    """Draw an output's limits, and widen the axis to them unless that would flatten the rest."""
    low, high = panel.get_ylim()
    for _, value in view.problem.bounds[name].sides:
        is_near = low - 2 * (high - low) <= value <= high + 2 * (high - low)
        panel.axhline(value, color=BAD, linestyle="--", lw=1, label="limit" if is_near else None)
        if is_near:
            pad = 0.06 * (high - low)
            low = min(low, value - pad)
            high = max(high, value + pad)
        else:
            text = f"limit {value:.4g}, off the scale"
            corner: Any = "right" if value > high else "left"
            panel.set_title(text, loc=corner, color=BAD, fontsize=8, pad=2)
    panel.set_ylim(low, high)


def fit_range(panel: Axes, *values: Any) -> None:
    """Fit the vertical axis to those values that can be drawn."""
    known = np.concatenate([np.ravel(np.array(part, dtype=float)) for part in values])
    known = known[np.abs(known) <= LARGEST_DRAWN]
    if len(known):
        span = np.ptp(known) or abs(known[0]) or 1.0
        pad = 0.07 * span
        panel.set_ylim(known.min() - pad, known.max() + pad)


def fit_readings(panel: Axes, view: RecordView, readings: Array, *more: Array) -> None:
    """Fit the axis to readings, but do not let one that went far wrong flatten the others."""
    is_safe = np.isin(view.outcomes, ["safe", "unchecked"])
    core = np.concatenate([readings[is_safe], *map(np.ravel, more)])
    core = core[np.abs(core) <= LARGEST_DRAWN]
    span = np.ptp(core) if len(core) else 0.0
    if span:
        is_near = np.abs(readings - core.mean()) <= (_MOST_SPANS + 1) * span
        readings = readings[is_safe | is_near]
    fit_range(panel, readings, core)


def place(panel: Axes, side: str, view: RecordView, name: str, values: Sequence[Value]) -> Array:
    """Set up the "x" or "y" axis for an input, and return where its values lie on it."""
    kind = view.problem.space.inputs[name]
    axis = getattr(panel, f"{side}axis")
    label(panel, side, view.problem.label(name))
    if isinstance(kind, Choice):
        options = list(dict.fromkeys([*kind.options, *values]))
        ticks = range(0, len(options), math.ceil(len(options) / 12))
        axis.set_ticks(ticks, [_text(str(options[i]), 12) for i in ticks], parse_math=False)
        if side == "x" and len(options) > 3:
            panel.tick_params("x", labelrotation=60)
        panel.set(**{f"{side}lim": (-0.5, len(options) - 0.5)})
        return np.array([options.index(value) for value in values], dtype=float)
    numbers = np.array(values, dtype=float).clip(-LARGEST_DRAWN, LARGEST_DRAWN)
    if isinstance(kind, Range) and kind.log and kind.low > 0 and _spans_ratios(numbers):
        panel.set(**{f"{side}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if kind.high < 100 * kind.low else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
    return numbers


def label(panel: Axes, side: str, text: str) -> None:
    """Name the "x" or "y" axis."""
    figure = panel.figure
    cells = panel.get_gridspec()
    assert isinstance(figure, Figure)
    assert cells is not None
    inches = figure.get_size_inches() / (cells.ncols, cells.nrows)
    width = int(9 * inches["xy".index(side)])
    # Users' names are text: a pair of dollar signs must not start a formula.
    getattr(panel, f"set_{side}label")(_text(text, width), parse_math=False, usetex=False)


def _spans_ratios(numbers: Array) -> bool:
    """Say whether the range is wide enough for a logarithmic axis to have several ticks."""
    return bool(len(numbers) and 0 < 6 * numbers.min() <= numbers.max())


def _text(text: str, width: int) -> str:
    printable = "".join(char if char.isprintable() else " " for char in text)
    return textwrap.fill(printable, max(width, 12), max_lines=3, placeholder="...")

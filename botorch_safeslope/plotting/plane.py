"""The trials and the recommendation over one or two parameters, on a grid's safe set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.canvas import BEST, SAFE, Chart
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.safe_map import decode_safe_map, project
from botorch_safeslope.study.summary import RecordView

_MOST_CELLS = 400


def plane_chart(
    view: RecordView,
    names: Sequence[str],
    occupied: Array | None,
    size: tuple[float, float] = (6.4, 4.4),
) -> Chart:
    """With one name, the objective is on the vertical axis. `occupied` cells are shaded."""
    return Chart([[partial(_paint, view, names, occupied)]], size)


def safe_cells(tuner: Any, view: RecordView, names: list[str]) -> Array | None:
    """Return the certified cells, from a `SafeTuner` itself or else from the record."""
    if not hasattr(type(tuner), "state"):
        return stored_safe_map(view, names)
    axes = grid_axes(view)
    try:
        state = tuner.state
        indices = state.grid.lattice.indices(state.safe_keys)
    except NoSafePointError:
        indices = np.empty((0, len(axes)), dtype=np.int64)
    shape, chosen = [len(axis) for axis in axes.values()], list(map(list(axes).index, names))
    return project(shape, indices, chosen, _MOST_CELLS)


def stored_safe_map(view: RecordView, names: Sequence[str]) -> Array | None:
    """Return the certified cells as a tuner's journal has them: for the first two parameters."""
    stored = view.outlook.details.get("safe_map") if view.outlook else None
    axes = grid_axes(view)
    first = list(axes)[:2]
    if not stored or not set(names) <= set(first):
        return None
    occupied = decode_safe_map([len(axis) for axis in axes.values()], stored)
    order = [first.index(name) for name in names]
    if len(names) < len(first):
        return np.asarray(occupied.any(axis=1 - order[0]))
    return occupied.transpose(order)


def grid_axes(view: RecordView) -> dict[str, Array]:
    """Return a tuner's axes by name. A study has none."""
    if (tuner := view.record.settings.get("tuner")) is None:
        return {}
    axes = [
        np.linspace(axis["first"], axis["last"], axis["points"]) if isinstance(axis, dict) else axis
        for axis in tuner["grid"]["axes"]
    ]
    return dict(zip(tuner["grid"]["names"], map(np.array, axes), strict=True))


def _paint(view: RecordView, names: Sequence[str], occupied: Array | None, panel: Axes) -> None:
    best, objective = view.best, view.problem.objective
    points = [trial.x for trial in view.trials] + ([best.parameters] if best else [])
    columns = []
    for side, name in zip("xy", names, strict=False):
        kind = view.problem.space.inputs[name]
        ends = [kind.low, kind.high] if isinstance(kind, Range) else []
        span = canvas.place(panel, side, view, name, [*(x[name] for x in points), *ends])
        panel.update_datalim(np.c_[span, span], updatex=side == "x", updatey=side == "y")
        columns.append(span[: len(points)])
    if occupied is not None:
        _shade(panel, view, names, occupied)
    count = len(view.trials)
    if len(names) == 1:
        columns.append(np.append(canvas.readings(view, objective), [best.cost] if best else []))
        canvas.fit_readings(panel, view, columns[1][:count], columns[1][count:])
        canvas.draw_limits(panel, view, objective)
        canvas.label(panel, "y", view.problem.label(objective))
    x, y = columns
    panel.autoscale_view()
    canvas.draw_trials(panel, view, x[:count], y[:count])
    if best:
        star: dict[str, Any] = {"color": BEST, "ms": 15, "mec": "black", "zorder": 4}
        panel.plot(x[-1], y[-1], "*", label="recommended", **star)


def _shade(panel: Axes, view: RecordView, names: Sequence[str], occupied: Array) -> None:
    axes = grid_axes(view)
    edges = [_cell_edges(axes[name], n) for name, n in zip(names, occupied.shape, strict=True)]
    shading: dict[str, Any] = {"cmap": ListedColormap(["white", SAFE]), "vmin": 0, "vmax": 1}
    if len(names) == 2:
        panel.pcolormesh(*edges, occupied.T, zorder=0, **shading)
    else:
        across = panel.get_xaxis_transform()
        panel.pcolormesh(edges[0], [0, 1], occupied[None], transform=across, zorder=0, **shading)
    panel.set_xlim(edges[0][0], edges[0][-1])
    label = "certified" if len(axes) == len(names) else "certified (projected)"
    panel.fill([], [], color=SAFE, label=label)


def _cell_edges(axis: Array, cells: int) -> Array:
    if len(axis) == 1:
        return axis[0] + (abs(axis[0]) or 1.0) * np.array([-0.05, 0.05])
    middles = (axis[1:] + axis[:-1]) / 2
    edges = np.concatenate([[2 * axis[0] - middles[0]], middles, [2 * axis[-1] - middles[-1]]])
    return edges[-(-np.arange(cells + 1) * len(axis) // cells)]

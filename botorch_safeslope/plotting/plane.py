"""The trials and the recommendation over one or two parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.canvas import BEST, Chart
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.summary import RecordView


def plane_chart(view: RecordView, names: Sequence[str]) -> Chart:
    """With one name, the objective is on the vertical axis."""
    return Chart([[partial(_paint, view, names)]], (6.4, 4.4))


def _paint(view: RecordView, names: Sequence[str], panel: Axes) -> None:
    best = view.best
    objective = view.problem.objective
    points = [trial.x for trial in view.trials] + ([best.parameters] if best else [])
    columns = []
    for side, name in zip("xy", names, strict=False):
        kind = view.problem.space.inputs[name]
        ends = [kind.low, kind.high] if isinstance(kind, Range) else []
        span = canvas.place(panel, side, view, name, [*(x[name] for x in points), *ends])
        panel.update_datalim(np.c_[span, span], updatex=side == "x", updatey=side == "y")
        columns.append(span[: len(points)])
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

"""Figures and a report of a search. Each figure is a `matplotlib.figure.Figure`."""

from botorch_safeslope.plotting.figures import (
    plot_effects,
    plot_outputs,
    plot_predictions,
    plot_progress,
    plot_safe_set,
    plot_schedule,
    plot_simulator,
)
from botorch_safeslope.plotting.report import write_report

__all__ = [
    "plot_effects",
    "plot_outputs",
    "plot_predictions",
    "plot_progress",
    "plot_safe_set",
    "plot_schedule",
    "plot_simulator",
    "write_report",
]

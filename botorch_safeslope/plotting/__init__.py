"""Figures of a tuner's search. Each function returns a `matplotlib.figure.Figure`."""

from botorch_safeslope.plotting.figures import plot_predictions, plot_progress, plot_safe_set
from botorch_safeslope.plotting.report import write_report

__all__ = ["plot_predictions", "plot_progress", "plot_safe_set", "write_report"]

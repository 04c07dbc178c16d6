"""Charts of the trials: in their order, and against what was expected of them."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_safeslope.checks import Array
from botorch_safeslope.journal.facts import UNKNOWN
from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.canvas import BAD, BEST, TRIAL, Chart
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.study.summary import RecordView

_FEW_TRIALS = 30


def outputs_chart(view: RecordView, *, stacked: bool) -> Chart:
    """Each output over the trials, with the limits that held at each."""
    names, remark = canvas.first_outputs(view.problem.measured)
    panels = [partial(_paint_output, view, name) for name in names]
    if stacked:
        return Chart([panels], (6.4, max(4.4 / len(names), 1.6)), remark=remark)
    return Chart([[panel] for panel in panels], (4.6, 2.5), remark=remark)


def progress_chart(view: RecordView, size: tuple[float, float] = (6.4, 4.4)) -> Chart:
    """The objective's readings, and the recommendation after each trial."""
    return Chart([[partial(_paint_progress, view)]], size)


def predictions_chart(view: RecordView) -> Chart:
    """Each reading against what the model predicted before it."""
    names, remark = canvas.first_outputs(view.problem.measured)
    tiles = [[partial(_paint_predictions, view, name)] for name in names]
    return Chart(tiles, (3.3, 3.0), remark=remark)


def simulator_chart(view: RecordView) -> Chart | None:
    """Each reading against the simulator with its stated values, if that was run there."""
    simulated = [n for n in view.problem.bounds if np.isfinite(simulator_residuals(view, n)).any()]
    names, remark = canvas.first_outputs(simulated)
    tiles = [[partial(_paint_simulator, view, name)] for name in names]
    return Chart(tiles, (3.3, 3.0), remark=remark) if tiles else None


def simulator_residuals(view: RecordView, name: str) -> Array:
    """Return each reading minus the simulator's value, or NaN."""
    return canvas.readings(view, name) - _simulated(view, name)


def _paint_output(view: RecordView, name: str, panel: Axes) -> None:
    readings = canvas.readings(view, name)
    count = len(view.trials)
    problems = view.problems or [view.problem]
    limits = np.array([then.bounds.get(name, Bound()) for then in problems]).T
    canvas.fit_readings(panel, view, readings, limits)
    low, high = panel.get_ylim()
    _over_trials(panel, view, name)
    edges = np.arange(len(problems) + 1) + 0.5
    edges[[0, -1]] = panel.get_xlim()
    for values, beyond in zip(limits, (low, high), strict=True):
        if np.isfinite(values).any():
            steps = np.append(values, values[-1])
            steps = np.where(np.isfinite(steps), steps, np.nan)
            panel.step(edges, steps, "--", where="post", color=BAD, lw=1.2, label="limit")
            panel.fill_between(edges, steps, beyond, step="post", color=BAD, alpha=0.08, lw=0)
    panel.set_ylim(low, high)
    numbers = np.arange(1.0, count + 1)
    canvas.draw_trials(panel, view, numbers, readings, by_hand=True)
    for number, trial in enumerate(view.trials, 1):
        if trial.verdict and trial.verdict.alarm and name in trial.verdict.contradicted:
            panel.axvline(number, color=BAD, ls=":", lw=1.2, zorder=1, label="alarm")
    problem = view.problem
    is_safe = np.array(view.outcomes, dtype=str) == "safe"
    # With contexts or drift, readings are not comparable, so no running best is drawn.
    if name == problem.objective and count and not problem.space.context and not problem.drift:
        best = problem.sign * np.fmin.accumulate(np.where(is_safe, problem.sign * readings, np.nan))
        panel.plot(numbers, best, color=BEST, drawstyle="steps-post", label="best safe reading")


def _paint_progress(view: RecordView, panel: Axes) -> None:
    name = view.problem.objective
    outlooks = view.record.outlooks
    numbers = sorted(after for after in outlooks if after)
    bests = (outlooks[after].best for after in numbers)
    mean, lower, upper = canvas.triples(
        best.outputs.get(name, UNKNOWN) if best else UNKNOWN for best in bests
    )
    if np.isfinite(mean).any():
        panel.fill_between(numbers, lower, upper, color=BEST, alpha=0.3, lw=0, label="interval")
        panel.plot(numbers, mean, "_-", color=BEST, label="recommendation")
    readings = canvas.readings(view, name)
    canvas.fit_readings(panel, view, readings, lower, upper)
    canvas.draw_limits(panel, view, name)
    canvas.draw_trials(panel, view, np.arange(1.0, len(readings) + 1), readings)
    _over_trials(panel, view, name)


def _over_trials(panel: Axes, view: RecordView, name: str) -> None:
    count = len(view.trials)
    locator = MaxNLocator(8, integer=True, steps=[1, 2, 5, 10])
    old = next((i for i, trial in enumerate(view.trials) if trial.source != "imported"), 0)
    # A long table of earlier trials gets half of the axis, and no more.
    squeezed = old > max(2 * (count - old), _FEW_TRIALS)
    ticks = locator.tick_values(old * squeezed + 1, count + 1)
    pad = 0.5 + (count - old) / 50
    ticks = [tick for tick in ticks if old * squeezed < tick <= count]
    if squeezed:
        forward, back = (
            partial(_piecewise_linear, old, (old / (count - old)) ** power) for power in (-1, 1)
        )
        panel.set_xscale("function", functions=(forward, back))
        ticks = [1, old // 2, *ticks[len(ticks) > 4 :: 1 + (len(ticks) > 4)]]
    panel.set_xticks(ticks)
    panel.set_xlim(1 - (old / 20 if squeezed else pad), max(count, 1) + pad)
    canvas.label(panel, "x", "trial" + " (imported ones squeezed)" * squeezed)
    canvas.label(panel, "y", view.problem.label(name))


def _piecewise_linear(corner: float, slope: float, x: Array) -> Array:
    return np.where(x < corner, corner + slope * (x - corner), x)


def _paint_predictions(view: RecordView, name: str, panel: Axes) -> None:
    trials = view.trials
    readings = canvas.readings(view, name)
    mean, lower, upper = canvas.triples(
        trial.expected.outputs.get(name, UNKNOWN) if trial.expected else UNKNOWN for trial in trials
    )
    panel.vlines(readings, lower, upper, color=TRIAL, alpha=0.3, label="interval")
    # A start's prediction is made without data, and would set the scale for all.
    informed = np.array([not view.problem.is_start(trial.x) for trial in trials], dtype=bool)
    drawn = np.isfinite(readings + mean)
    canvas.fit_range(panel, readings[drawn], mean[informed & drawn])
    _against_readings(panel, view, name, mean, "predicted")


def _paint_simulator(view: RecordView, name: str, panel: Axes) -> None:
    readings = canvas.readings(view, name)
    simulated = _simulated(view, name)
    drawn = np.isfinite(readings + simulated)
    canvas.fit_range(panel, readings[drawn], simulated[drawn])
    _against_readings(panel, view, name, simulated, "simulated")


def _against_readings(panel: Axes, view: RecordView, name: str, y: Array, kind: str) -> None:
    ends = panel.get_ylim()
    panel.plot(ends, ends, color="grey", lw=0.8, label="exact")
    panel.set(xlim=ends, ylim=ends)
    panel.locator_params(nbins=4)
    readings = canvas.readings(view, name)
    canvas.draw_trials(panel, view, np.where(np.isfinite(y), readings, np.nan), y)
    canvas.label(panel, "x", f"measured {view.problem.label(name)}")
    canvas.label(panel, "y", f"{kind} {view.problem.label(name)}")


def _simulated(view: RecordView, name: str) -> Array:
    values = (trial.expected.simulated if trial.expected else {} for trial in view.trials)
    return np.array([row.get(name, math.nan) for row in values], dtype=float)

"""The tables and charts that compare one loop's old gains with its new ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from botorch_safeslope.checks import Array
from botorch_safeslope.journal.facts import logs_of
from botorch_safeslope.journal.markup import limit, number, setting
from botorch_safeslope.journal.problem import matches
from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.canvas import BAD, BEST, OLD, Chart
from botorch_safeslope.plotting.tables import Table
from botorch_safeslope.simulation.learner import Log
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.stored_loop import Band, StoredLoop, StoredReview, read_loop
from botorch_safeslope.study.summary import RecordView

# In the order of the report's table, which differs from that in which a learner computes them.
_MARGIN_ROWS = ("gain_margin", "phase_margin", "delay_margin", "ms")
LOAD = ("load_peak", "load_iae")
_MEANINGS = {
    "iae": "the integral of the absolute error, in the test of the first log",
    "overshoot": "how far the measurement passes the set point, in its own unit",
    "travel": "the sum of the absolute changes of the controller's output",
    "settling_time": "the time from a move of the set point until the measurement stays within "
    "5 % of that move",
    "gain_margin": "the factor by which the loop's gain may grow before it is unstable",
    "phase_margin": "the further phase lag that would make the loop unstable",
    "delay_margin": "the further dead time that would make the loop unstable",
    "ms": "the peak of the sensitivity function: the most by which feedback amplifies a "
    "disturbance (1.4 to 2 is usual, and lower is more robust)",
    "load_peak": "the largest error after a unit step at the plant's input",
    "load_iae": "the integral of the absolute error after a unit step at the plant's input, over "
    "the length of the first log",
}
_SIZE = (4.6, 2.5)
_DRAWN_GAIN = 40  # In dB, to either side of 0.
_DRAWN_PHASES = (-280, 10)


class Side(NamedTuple):
    """The old gains or the new.

    Attributes:
        trial: The number of the newest trial with these gains that has a `log`.
        dialled: That trial's gains, if they were set a little off.
    """

    name: str
    colour: str
    review: StoredReview | None
    log: Log | None = None
    trial: int | None = None
    dialled: str = ""


def comparison_of(view: RecordView) -> Comparison | None:
    """Return `None` unless the study tunes one loop from its logs, and has a recommendation."""
    if view.outlook is None or view.best is None or "loop" not in view.outlook.details:
        return None
    return Comparison(view, view.best.parameters, read_loop(view.outlook.details["loop"]))


class Comparison:
    """What templates/loop.html shows.

    Attributes:
        sides: The old gains and the new; only the old if the start is recommended.
        refutation: Why the fit may claim nothing, if that is so.
    """

    def __init__(self, view: RecordView, best: Point, stored: StoredLoop) -> None:
        self._view = view
        self._best = best
        self.refutation = stored.refutation
        self.is_unchanged = view.start is not None and matches(view.start, best)
        self.sides = []
        if view.start is not None:
            self.sides.append(self._side("old", OLD, view.start, stored.reviews.get("start")))
        if not self.is_unchanged:
            self.sides.append(self._side("new", BEST, best, stored.reviews.get("recommended")))
        self._reviews = [(side, side.review) for side in self.sides if side.review is not None]
        given = view.problem.units
        # Unless the learner converts it, ti has the logs' unit of time.
        self._time = stored.units.get("time") or given.get("settling_time") or given.get("ti", "")
        self._measurement = given.get("overshoot", "")
        known = {"phase_margin": "degrees", "delay_margin": self._time}
        self._units = {**known, **stored.units, **given}

    def _side(self, name: str, colour: str, x: Point, review: StoredReview | None) -> Side:
        for row, trial in reversed(list(enumerate(self._view.trials, 1))):
            if logs_of([trial]) and (matches(x, trial.x) or matches(x, trial.aim)):
                dialled = "" if matches(x, trial.x) else describe_point(trial.x)
                return Side(name, colour, review, trial.log, row, dialled)
        return Side(name, colour, review)

    @property
    def members(self) -> int:
        """The number of the members; 0 if they claim nothing."""
        return self._reviews[0][1].members if self._reviews else 0

    @property
    def tests_differ(self) -> bool:
        """Whether the two responses are to set points that differ by more than 2 %."""
        found = [it for it in map(_setpoint, self.sides) if it is not None]
        if len(found) < 2:
            return False
        old_time, old = found[0]
        new_time, new = found[1]
        shift = _step_time(new_time, new) - _step_time(old_time, old)
        misses = np.abs(np.interp(old_time + shift, new_time, new) - old)
        return bool(misses.mean() > 0.02 * np.ptp(old))

    def meanings(self, names: Iterable[str]) -> list[tuple[str, str]]:
        """Return those of some outputs that a learner gives, each with its definition."""
        return [(name, _MEANINGS[name]) for name in names if name in _MEANINGS]

    def undefined_outputs(self) -> list[str]:
        """Return the study's outputs that the page's first part has not defined."""
        problem = self._view.problem
        defined = [problem.objective, *_MARGIN_ROWS, *LOAD] if self.members else [problem.objective]
        return [name for name in problem.outputs if name not in defined]

    def gains(self) -> Table:
        """Each parameter, old and new."""
        space = self._view.problem.space
        start = self._view.start or {}
        rows = []
        for name in space.inputs:
            label = _with_unit(name, self._units.get(name, ""))
            if name in space.context:
                label += ", given"
            rows.append([label, setting(start.get(name)), setting(self._best[name])])
        return Table(["Parameter", "Old (start)", "New (recommended)"], rows, [])

    def margins(self) -> Table:
        """The margins and `ms`: the members' median and range, old and new."""
        return self._figures(_MARGIN_ROWS)

    def load(self) -> Table:
        """The same for the load step's outputs."""
        return self._figures(LOAD)

    def _figures(self, names: Iterable[str]) -> Table:
        header = ["Output", *(f"{side.name.capitalize()} (range)" for side, _ in self._reviews)]
        bounds = self._view.problem.bounds
        rows = []
        for name in names:
            row = [_with_unit(name, self._units.get(name, ""))]
            for _, review in self._reviews:
                low, median, high = map(_figure, review.figures[name])
                # A narrow screen breaks the cell before the range, and not within it.
                row.append(f"{median} ({low}\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}{high})")
            rows.append([*row, limit(bounds[name]) if name in bounds else ""])
        return Table([*header, "Limit"], rows, [])

    def charts(self) -> dict[str, Chart | None]:
        """Return the step test, the Bode plot and the load step; `None` for what is not known."""
        charts: dict[str, Chart | None] = dict.fromkeys(["step", "bode", "load"])
        if any(side.log is not None or side.review is not None for side in self.sides):
            paint_output = partial(self._paint_signal, "output")
            charts["step"] = Chart([[self._paint_measurement], [paint_output]], _SIZE)
        if self._reviews:
            charts["bode"] = Chart([[self._paint_gain], [self._paint_phase]], _SIZE)
            charts["load"] = Chart([[self._paint_load]], _SIZE)
        return charts

    def _paint_measurement(self, panel: Axes) -> None:
        self._paint_signal("measurement", panel)
        differ = self.tests_differ
        for side in self.sides:
            found = _setpoint(side)
            if found is None:
                continue
            time, setpoint = found
            (line,) = panel.step(time - _step_time(time, setpoint), setpoint, "--", where="post")
            line.set(color=side.colour if differ else "black", lw=1, zorder=1)
            line.set_label(f"{side.name} set point" if differ else "set point")
        # The overshoot's unit is that of a difference, as K beside degrees Celsius.
        canvas.label(panel, "y", "measurement")

    def _paint_signal(self, name: str, panel: Axes) -> None:
        for side in self.sides:
            found = _setpoint(side)
            if found is None:
                continue
            shift = _step_time(*found)
            if side.log is not None:
                # What the logger missed is filled in a kept log, and is no measurement.
                values = np.where(side.log.get("seen", 1), side.log[name], np.nan)
                (line,) = panel.plot(side.log["time"] - shift, values, color=side.colour, lw=1.3)
                line.set_label(f"{side.name}, measured")
            elif side.review is not None:
                band = side.review.bands[name]
                band = band._replace(x=band.x - shift)
                _draw_band(panel, band, side.colour, f"{side.name}, forecast (not measured)", ":")
        canvas.label(panel, "x", _with_unit("time from the step", self._time))
        canvas.label(panel, "y", "controller's output")

    def _paint_gain(self, panel: Axes) -> None:
        self._paint_bode("gain", panel, critical=0)
        panel.set(ylim=(-_DRAWN_GAIN, _DRAWN_GAIN), ylabel="open loop's gain (dB)")

    def _paint_phase(self, panel: Axes) -> None:
        self._paint_bode("phase", panel, critical=-180)
        panel.set(ylim=_DRAWN_PHASES, yticks=[-270, -180, -90, 0], ylabel="phase (degrees)")

    def _paint_bode(self, name: str, panel: Axes, critical: float) -> None:
        shown = []
        for side, review in self._reviews:
            _draw_band(panel, review.bands[name], side.colour, side.name)
            gain = review.bands["gain"]
            shown += gain.x[np.abs(gain.median) < _DRAWN_GAIN].tolist()
        panel.axhline(critical, color=BAD, linestyle="--", lw=1)
        panel.set_xscale("log")
        if len(set(shown)) > 1:
            panel.set_xlim(min(shown), max(shown))
        canvas.label(panel, "x", f"frequency (rad / {self._time or 'unit of time'})")

    def _paint_load(self, panel: Axes) -> None:
        for side, review in self._reviews:
            _draw_band(panel, review.bands["load"], side.colour, side.name)
        # An unstable member would flatten the rest.
        bands = [review.bands["load"] for _, review in self._reviews if not review.unstable]
        canvas.fit_range(panel, [], *(band.low for band in bands), *(band.high for band in bands))
        panel.axhline(0, color="black", lw=0.6)
        canvas.label(panel, "x", _with_unit("time from the load step", self._time))
        canvas.label(panel, "y", _with_unit("deviation", self._measurement))


def _setpoint(side: Side) -> tuple[Array, Array] | None:
    """Return the times and the set points of the log, or else of the forecast."""
    if side.log is not None:
        return side.log["time"], side.log["setpoint"]
    if side.review is not None:
        band = side.review.bands["setpoint"]
        return band.x, band.median
    return None


def _step_time(time: Array, setpoint: Array) -> float:
    """Return when the set point first moves. Logs begin at any time before that."""
    has_moved = np.abs(setpoint - setpoint[0]) > 0.02 * np.ptp(setpoint)
    return float(time[has_moved.argmax()])


def _draw_band(panel: Axes, band: Band, colour: str, label: str, style: str = "-") -> None:
    panel.fill_between(band.x, band.low, band.high, color=colour, alpha=0.3, lw=0)
    panel.plot(band.x, band.median, style, color=colour, lw=1.5, label=label)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _figure(value: float) -> str:
    return "\N{INFINITY}" if math.isinf(value) else number(value, 3)

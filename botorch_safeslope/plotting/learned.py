"""Charts of what was learned: what each parameter does, and what to set in each context."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from botorch_safeslope.journal.facts import UNKNOWN, Assessment
from botorch_safeslope.journal.markup import counted, setting
from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.canvas import BAD, BEST, OLD, TRIAL, Chart, Painter
from botorch_safeslope.space.parameters import Choice, Range
from botorch_safeslope.study.insights import Effect
from botorch_safeslope.study.summary import RecordView

# The most outputs and parameters to plot, since each pair needs a panel.
_MOST_EFFECTS = 6
_MOST_PARAMETERS = 12
# Where a band is wider than this many spans of the readings, its mean is not drawn.
_MAX_BAND_SPANS = 3
_LINE_COLOURS = (TRIAL, "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555")


def effects_chart(view: RecordView) -> Chart:
    """Each output along each parameter: the model's curves if there are any, or the readings."""
    outputs, remark = canvas.first_outputs(list(view.problem.bounds), _MOST_EFFECTS)
    parameters = view.problem.space.parameters
    tiles: list[list[Painter]]
    effects = view.insights.effects
    if effects:
        names = sorted(effects, key=lambda n: -_size(effects[n], view.problem.objective))
        names = [name for name in effects if name in names[:_MOST_PARAMETERS]]
        tiles = [[partial(_paint_effect, view, effects, n, o) for o in outputs] for n in names]
        left_out = len(effects) - len(names)
    else:
        varied = [n for n, k in parameters.items() if isinstance(k, Range) or len(k.options) > 1]
        names = (varied or list(parameters))[:_MOST_PARAMETERS]
        left_out = len(varied) - len(names)
        tiles = [[partial(_paint_readings, view, n, o) for o in outputs] for n in names]
    if left_out > 0:
        remark = f"{remark} The tables have {counted(left_out, 'further parameter')}.".strip()
    return Chart(tiles, (3.3, max(2.6 / len(outputs), 1.45)), 4, remark)


def _size(effect: Effect, output: str) -> float:
    return float(np.ptp(canvas.triples(effect.outputs.get(output, [(0, 0, 0)]))[0]))


def responses_chart(view: RecordView) -> Chart | None:
    """Each log against the members, and what they foresee of the reference test."""
    stored = view.outlook and view.outlook.details.get("responses")
    if not stored:
        return None
    logs = [{"members": text} for text in stored["logs"]]
    titles = ["The first log", *(f"Log {n} of {len(logs)}" for n in range(2, len(logs) + 1))]
    pairs = list(zip(titles, logs, strict=True))
    if stored["foreseen"]:
        pairs.append(("Foreseen", stored["foreseen"]))
    return Chart([[partial(_paint_responses, *pair)] for pair in pairs], (3.3, 2.4))


def signals_chart(view: RecordView) -> Chart | None:
    """Each signal of the newest log, against the members of a user's simulator."""
    stored = view.outlook and view.outlook.details.get("signals")
    if not stored:
        return None
    tiles = [
        [partial(_paint_responses, "", {"members": text}, signal=name)]
        for name, text in stored.items()
    ]
    return Chart(tiles, (3.3, 2.4))


def _paint_responses(
    title: str, curves: Mapping[str, str], panel: Axes, signal: str = "measurement"
) -> None:
    colours = {"members": TRIAL, "start": OLD, "recommended": BEST}
    for name, text in curves.items():
        time, low, high, logged = np.array(text.split(), dtype=float).reshape(-1, 4).T
        band = panel.fill_between(time, low, high, alpha=0.5, label=name)
        band.set(color=colours.get(name, "#009e73"), zorder=1 + (name == "recommended"))
        if np.isfinite(logged).any():
            panel.plot(time, logged, ".", color="black", ms=1.5, label="logged")
    panel.set(title=title, xlabel="time", ylabel=signal)


def schedule_chart(view: RecordView) -> Chart | None:
    """Each parameter, and the objective, over the first context that has an order."""
    space = view.problem.space
    rows = view.insights.schedule
    if not rows:
        return None
    varied = [name for name in space.context if len({row.parameters[name] for row in rows}) > 1]
    across = min(varied or space.context, key=lambda n: isinstance(space.context[n], Choice))
    lines: dict[str, list[Assessment]] = {}
    for row in rows:
        others = (f"{n} = {setting(row.parameters[n])}" for n in varied if n != across)
        lines.setdefault(", ".join(others), []).append(row)
    names = [*space.parameters, view.problem.objective]
    return Chart([[partial(_paint_schedule, view, lines, across, n)] for n in names], (3.3, 2.4))


def _paint_effect(
    view: RecordView, effects: Mapping[str, Effect], name: str, output: str, panel: Axes
) -> None:
    values, curves = effects[name]
    x = canvas.place(panel, "x", view, name, values)
    mean, lower, upper = canvas.triples(curves.get(output, [UNKNOWN] * len(x)))
    widest = _MAX_BAND_SPANS * _span(view, output)
    mean = np.where(upper - lower <= widest, mean, np.nan)
    if isinstance(view.problem.space.inputs[name], Choice):
        panel.vlines(x, lower, upper, color=TRIAL, alpha=0.2, lw=8)
        panel.plot(x, mean, "o", color=TRIAL)
    else:
        panel.fill_between(x, lower, upper, color=TRIAL, alpha=0.2, lw=0, label="likely range")
        panel.plot(x, mean, ".-", color=TRIAL, ms=3, label="expected")
    # One scale for all parameters shows which of them matter. Far bands would flatten it.
    rows = [effect.outputs[output] for effect in effects.values() if output in effect.outputs]
    means, *bands = canvas.triples(np.concatenate(rows) if rows else [])
    means = means[bands[1] - bands[0] <= widest]
    if len(means):
        reach = max(np.ptp(means), widest / _MAX_BAND_SPANS) / 4
        canvas.fit_range(panel, means, np.clip(bands, means.min() - reach, means.max() + reach))
    _finish(view, name, output, panel)


def _span(view: RecordView, output: str) -> float:
    """Return how far apart an output's safe readings and its limits lie; inf if they do not."""
    readings = canvas.readings(view, output)[np.array(view.outcomes, dtype=str) == "safe"]
    values = np.append(readings, view.problem.bounds[output])
    values = values[np.isfinite(values)]
    return float(np.ptp(values) if len(values) else 0) or np.inf


def _paint_readings(view: RecordView, name: str, output: str, panel: Axes) -> None:
    x = canvas.place(panel, "x", view, name, [trial.x[name] for trial in view.trials])
    readings = canvas.readings(view, output)
    canvas.fit_readings(panel, view, readings)
    _finish(view, name, output, panel)
    canvas.draw_trials(panel, view, x, readings)


def _finish(view: RecordView, name: str, output: str, panel: Axes) -> None:
    canvas.draw_limits(panel, view, output)
    if view.best is not None:
        value = view.best.parameters[name]
        kind = view.problem.space.inputs[name]
        x = kind.position([value])[0] if isinstance(kind, Choice) else float(value)
        panel.axvline(x, color=BEST, lw=1.5, zorder=1, label="recommended")
    canvas.label(panel, "y", view.problem.label(output))


def _paint_schedule(
    view: RecordView,
    lines: Mapping[str, Sequence[Assessment]],
    across: str,
    name: str,
    panel: Axes,
) -> None:
    inputs = view.problem.space.inputs
    is_ordered = not any(isinstance(inputs.get(n), Choice) for n in (across, name))
    for number, (others, rows) in enumerate(lines.items()):
        x = canvas.place(panel, "x", view, across, [row.parameters[across] for row in rows])
        colour = _LINE_COLOURS[number % len(_LINE_COLOURS)]
        if name in inputs:
            y = canvas.place(panel, "y", view, name, [row.parameters[name] for row in rows])
        else:
            y = canvas.triples(row.outputs.get(name, UNKNOWN) for row in rows)[0]
            y = np.where([row.certified for row in rows], y, np.nan)
            canvas.label(panel, "y", f"expected {view.problem.label(name)}")
        order = np.argsort(x)
        x = x[order]
        y = y[order]
        kinds = np.array([row.standing for row in rows])[order]
        if is_ordered:
            panel.plot(x, np.where(kinds == "certified", y, np.nan), ":", color=colour)
        for kind, filling in (("certified", colour), ("trusted", "white")):
            chosen = kinds == kind
            if chosen.any():
                text = kind if kind == "certified" else "known safe, not certified"
                text = f"{text}: {others}" if others else text
                panel.plot(x[chosen], y[chosen], "o", color=colour, mfc=filling, label=text)
        chosen = kinds == "not certified"
        if chosen.any():
            panel.plot(x[chosen], y[chosen], "x", color=BAD, label="not certified: do not use")

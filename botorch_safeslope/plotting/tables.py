"""The report's tables, beyond those that a notebook shows too."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.plane import grid_axes
from botorch_safeslope.plotting.trials import misses
from botorch_safeslope.safety.bound import Bound
from botorch_safeslope.space.parameters import Parameter, Range
from botorch_safeslope.study import summary
from botorch_safeslope.study.facts import UNKNOWN
from botorch_safeslope.study.markup import (
    Markup,
    counted,
    joined,
    number,
    paragraph,
    setting,
    table,
    tag,
)
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.study.standing import RecordView

_MOST_LISTED = 10
# A longer list of trials is folded, and so is not printed unless the reader opens it.
_MOST_UNFOLDED = 100
_SOURCES = {"asked": "asked", "told": "by hand", "imported": "imported"}
_STANDINGS = {"trusted": "known safe, not certified", "not certified": "not certified: do not use"}
_SETTINGS = {
    "parameters": "the parameters' ranges",
    "context": "the contexts' ranges",
    "outputs": "",
    "starts": "the start",
    "noise": "the noise",
    "units": "the units",
    "simulators": "the simulator",
    "simulator": "the simulator",
    "maximize": "the aim",
    "risk": "the accepted risk",
    "drift": "the drift",
    "allowed": "the rule for allowed settings",
}


def closest(standing: RecordView) -> Markup:
    """For each limit, the reading that came nearest to it, imported ones aside."""
    rows, kinds = [], []
    for name in standing.problem.limited:
        readings = zip(
            standing.trials, standing.problems, canvas.readings(standing, name), strict=True
        )
        found = [
            (float(then.bounds[name].margin(value)), row, value, then.bounds[name])
            for row, (trial, then, value) in enumerate(readings, 1)
            if trial.source != "imported" and np.isfinite(value) and name in then.limited
        ]
        if found:
            margin, row, value, bound = min(found)
            cells = [summary.limit(bound), number(value), number(margin, 3), str(row)]
            rows.append([standing.label(name), *cells])
            kinds.append("unsafe" if margin < 0 else "")
    imported = any(trial.source == "imported" for trial in standing.trials)
    key = "Imported trials are left out of this table." * (imported and bool(rows))
    header = ["Output", "Limit", "Worst reading", "Margin", "In trial"]
    return joined([table(header, rows, kinds), paragraph(key, kind="key")])


def alarms(standing: RecordView) -> Markup:
    """The trials that contradicted the model."""
    said = [t.verdict.alarm for t in standing.trials if t.verdict and t.verdict.alarm]
    if not said:
        return Markup()
    opening = f"{counted(len(said), 'trial')} contradicted the model, and raised an alarm:"
    return joined([paragraph(opening), _listed(said, partial(summary.plain, standing))])


def findings(standing: RecordView) -> Markup:
    """The simulator's uncertain parameters as the trials show them, and how far it is off."""
    insights, outputs = standing.insights, []
    parameters = [
        [standing.label(name), _doubted(guess, guess_sd), _doubted(value, sd)]
        for name, (value, sd, guess, guess_sd) in insights.parameters.items()
    ]
    for name in standing.problem.bounds:
        known = (errors := misses(standing, name))[np.isfinite(errors)]
        offset, left = "", insights.errors.get(name)
        if len(known):
            middle = float(np.median(known))
            side = "lower" if middle < 0 else "higher"
            offset = f"{number(abs(middle), 2)} {side}" if middle else "the same"
        if offset or left is not None:
            share = "" if left is None else f"{number(100 * left, 2)} %"
            outputs.append([standing.label(name), offset, share])
    key = (
        "The error left is by how much the best-fitting simulator still misses the readings, as a "
        "share of the output's typical change."
    )
    return joined(
        [
            table(["Uncertain in the simulator", "As stated", "As the trials show"], parameters),
            table(["Output", "The rig typically reads", "Error left"], outputs),
            paragraph(
                "\N{PLUS-MINUS SIGN} is one standard deviation." * bool(parameters),
                key * bool(insights.errors),
                kind="key",
            ),
        ]
    )


def schedule(standing: RecordView) -> Markup:
    """The recommendation in several contexts."""
    problem, rows = standing.problem, standing.insights.schedule
    inputs = [*problem.space.context, *problem.space.parameters]
    cells = [
        [
            *(setting(row.parameters[name]) for name in inputs),
            # Where the model cannot certify, it knows too little for its figures to be shown.
            *(number(row.outputs.get(n, UNKNOWN).mean, 3) * row.certified for n in problem.bounds),
            _STANDINGS.get(row.standing, row.standing),
        ]
        for row in rows
    ]
    outputs = (f"expected {standing.label(name)}" for name in problem.bounds)
    header = [*map(standing.label, inputs), *outputs, "Safety"]
    return table(header, cells, ["" if row.certified or row.trusted else "unsafe" for row in rows])


def setup(standing: RecordView) -> Markup:
    """The ranges, the limits, the noise, and when any of the settings changed."""
    problem, axes, start = standing.problem, grid_axes(standing), standing.start or {}
    inputs = [
        [
            standing.label(name) + ", given" * (name in problem.space.context),
            _span(kind) + (f", {counted(len(axes[name]), 'point')}" if name in axes else ""),
            setting(start.get(name)),
        ]
        for name, kind in problem.space.inputs.items()
    ]
    learned, aim = standing.insights.noise, "highest" if problem.maximize else "lowest"
    outputs = []
    for name, bound in problem.bounds.items():
        noise = f"{number(learned[name], 2)}, estimated" if name in learned else ""
        if name in problem.noise:
            noise = f"{number(problem.noise[name])}, stated"
        cells = [aim * (name == problem.objective), summary.limit(bound), noise]
        outputs.append([standing.label(name), *cells])
    drift = f"The rig may drift by its stated uncertainty over {number(problem.drift)} trials."
    return joined(
        [
            table(["Parameter", "Range", "Start"], inputs),
            table(["Output", "Aim", "Limit", "Noise (standard deviation)"], outputs),
            paragraph(drift * (problem.drift is not None)),
            _listed(_changes(standing)),
        ]
    )


def log(standing: RecordView) -> Markup:
    """Every trial."""
    inputs, outputs, outcomes = standing.problem.space.inputs, standing.outputs, standing.outcomes
    if not outcomes:
        return Markup()
    rows = [
        [
            str(row),
            "" if trial.source == "imported" else trial.time[:16].replace("T", " "),
            _SOURCES[trial.source],
            *(setting(trial.x[name]) for name in inputs),
            *(number((trial.values or {}).get(name), 5) for name in outputs),
            outcome,
            trial.note,
        ]
        for row, (trial, outcome) in enumerate(zip(standing.trials, outcomes, strict=True), 1)
    ]
    names = map(standing.label, [*inputs, *outputs])
    header = ["Trial", "Recorded (UTC)", "Source", *names, "Outcome", "Note"]
    kinds = [f"{trial.source} {o}" for trial, o in zip(standing.trials, outcomes, strict=True)]
    imported = sum(trial.source == "imported" for trial in standing.trials)
    total = (
        f"Trials: {len(rows):,}, of which {outcomes.count('unsafe')} unsafe and "
        f"{outcomes.count('failed')} failed."
    ) + f" That includes {imported:,} imported." * bool(imported)
    whole = tag("div", table(header, rows, kinds), kind="log")
    if len(rows) > _MOST_UNFOLDED:
        return tag("details", tag("summary", total), whole)
    return joined([paragraph(total), whole])


def _changes(standing: RecordView) -> list[str]:
    changes = []
    for old, new in pairwise(standing.record.editions):
        keys = [key for key in new.settings if old.settings.get(key) != new.settings[key]]
        said = list(dict.fromkeys(_SETTINGS.get(key, f"the option {key}") for key in keys))
        before, after = Problem.read(old.settings).bounds, Problem.read(new.settings).bounds
        for name in {**before, **after}:
            was, now = (summary.limit(b.get(name, Bound())) or "none" for b in (before, after))
            said += [f"the limit of {name}, from {was} to {now}"] * (was != now)
        if (objective := next(iter(after))) != next(iter(before)):
            said.append(f"the objective, to {objective}")
        if any(said) and new.first_trial:
            changes.append(
                f"Changed after trial {new.first_trial}: {'; '.join(filter(None, said))}."
            )
    return changes


def _listed(sentences: list[str], reword: Callable[[str], str] = str) -> Markup:
    hidden = len(sentences) - _MOST_LISTED
    shown = [f"{hidden:,} earlier ones are not listed."] * (hidden > 0) + sentences[-_MOST_LISTED:]
    return tag("ul", *(tag("li", reword(sentence)) for sentence in shown))


def _doubted(value: float, sd: float) -> str:
    return f"{number(value, 3)} \N{PLUS-MINUS SIGN} {number(sd, 2)}"


def _span(kind: Parameter) -> str:
    if isinstance(kind, Range):
        step = "" if kind.step is None else f", in steps of {setting(kind.step)}"
        return f"{setting(kind.low)} to {setting(kind.high)}{step}"
    more = len(kind.options) - _MOST_LISTED
    return ", ".join(map(setting, kind.options[:_MOST_LISTED])) + f" and {more:,} more" * (more > 0)

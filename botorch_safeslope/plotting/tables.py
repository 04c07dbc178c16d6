"""The rows of the report's tables, beyond those that a notebook shows too."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from botorch_safeslope.journal.facts import UNKNOWN
from botorch_safeslope.journal.markup import limit, number, setting
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.plotting import canvas
from botorch_safeslope.plotting.trials import simulator_residuals
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.parameters import Parameter, Range
from botorch_safeslope.study.summary import RecordView

_MOST_LISTED = 10
_SOURCES = {"asked": "asked", "told": "by hand", "imported": "imported", "unknown": "unknown"}
_SAFETY_LABELS = {
    "trusted": "known safe, not certified",
    "not certified": "not certified: do not use",
}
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


class Table(NamedTuple):
    """The arguments of the templates' `table`, with a CSS class for each row."""

    header: list[str]
    rows: list[list[str]]
    classes: list[str]


def closest(view: RecordView) -> Table:
    """For each limit, the reading that came nearest to it, imported ones aside."""
    rows = []
    classes = []
    for name in view.problem.limited:
        readings = zip(view.trials, view.problems, canvas.readings(view, name), strict=True)
        found = [
            (float(then.bounds[name].margin(value)), row, value, then.bounds[name])
            for row, (trial, then, value) in enumerate(readings, 1)
            if trial.source != "imported" and np.isfinite(value) and name in then.limited
        ]
        if found:
            margin, row, value, bound = min(found)
            cells = [limit(bound), number(value), number(margin, 3), str(row)]
            rows.append([view.problem.label(name), *cells])
            classes.append("unsafe" if margin < 0 else "")
    return Table(["Output", "Limit", "Worst reading", "Margin", "In trial"], rows, classes)


def uncertain_parameters(view: RecordView) -> list[list[str]]:
    """The simulator's uncertain parameters, as stated and as estimated."""
    return [
        [
            view.problem.label(name),
            _plus_minus(guess, guess_sd) if guess_sd > 0 else "",
            _plus_minus(value, sd),
        ]
        for name, (value, sd, guess, guess_sd) in view.insights.parameters.items()
    ]


def poles(view: RecordView) -> list[list[str]]:
    """The closed loop's slowest poles, and their damping."""
    return [
        [
            pole.place.replace("+-", "\N{PLUS-MINUS SIGN}"),
            f"{pole.damping:.2f}",
            f"{pole.least_damping:.2f} to {pole.most_damping:.2f}",
        ]
        for pole in view.insights.poles
    ]


def simulator_errors(view: RecordView) -> list[list[str]]:
    """For each output, the simulator's median error, and the error of the best-fitting member."""
    rows = []
    for name in view.problem.bounds:
        errors = simulator_residuals(view, name)
        known = errors[np.isfinite(errors)]
        offset = ""
        left = view.insights.errors.get(name)
        if len(known):
            middle = float(np.median(known))
            side = "lower" if middle < 0 else "higher"
            offset = f"{number(abs(middle), 2)} {side}" if middle else "the same"
        if offset or left is not None:
            share = "" if left is None else f"{number(100 * left, 2)} %"
            rows.append([view.problem.label(name), offset, share])
    return rows


def schedule(view: RecordView) -> Table:
    """The recommendation in several contexts."""
    problem = view.problem
    rows = view.insights.schedule
    inputs = [*problem.space.context, *problem.space.parameters]
    cells = [
        [
            *(setting(row.parameters[name]) for name in inputs),
            # Where the model cannot certify, it knows too little for its figures to be shown.
            *(number(row.outputs.get(n, UNKNOWN).mean, 3) * row.certified for n in problem.bounds),
            _SAFETY_LABELS.get(row.standing, row.standing),
        ]
        for row in rows
    ]
    outputs = (f"expected {view.problem.label(name)}" for name in problem.bounds)
    header = [*map(view.problem.label, inputs), *outputs, "Safety"]
    return Table(header, cells, ["" if row.certified or row.trusted else "unsafe" for row in rows])


def inputs(view: RecordView) -> list[list[str]]:
    """Each input's range and start."""
    problem = view.problem
    start = view.start or {}
    return [
        [
            view.problem.label(name) + (", given" if name in problem.space.context else ""),
            _span(kind),
            setting(start.get(name)),
        ]
        for name, kind in problem.space.inputs.items()
    ]


def outputs(view: RecordView) -> list[list[str]]:
    """Each output's aim, limit and noise."""
    problem = view.problem
    learned = view.insights.noise
    aim = "highest" if problem.maximize else "lowest"
    rows = []
    for name, bound in problem.bounds.items():
        noise = f"{number(learned[name], 2)}, estimated" if name in learned else ""
        if name in problem.noise:
            noise = f"{number(problem.noise[name])}, stated"
        cells = [aim if name == problem.objective else "", limit(bound), noise]
        rows.append([view.problem.label(name), *cells])
    return rows


def log(view: RecordView) -> Table:
    """Every trial."""
    inputs = view.problem.space.inputs
    outcomes = view.outcomes
    read = (name for trial in view.trials for name in trial.values or ())
    outputs = list(dict.fromkeys([*view.problem.bounds, *read]))
    rows = [
        [
            str(row),
            "" if trial.source == "imported" else trial.time[:16].replace("T", " "),
            _SOURCES[trial.known_source],
            *(setting(trial.x[name]) for name in inputs),
            *(number((trial.values or {}).get(name), 5) for name in outputs),
            outcome,
            trial.note,
        ]
        for row, (trial, outcome) in enumerate(zip(view.trials, outcomes, strict=True), 1)
    ]
    names = map(view.problem.label, [*inputs, *outputs])
    header = ["Trial", "Recorded (UTC)", "Source", *names, "Outcome", "Note"]
    classes = [f"{trial.known_source} {o}" for trial, o in zip(view.trials, outcomes, strict=True)]
    return Table(header, rows, classes)


def changes(view: RecordView) -> list[str]:
    """A sentence for each change of the set-up."""
    sentences = []
    for old, new in pairwise(view.record.editions):
        keys = [key for key in new.settings if old.settings.get(key) != new.settings[key]]
        said = list(dict.fromkeys(_SETTINGS.get(key, f"the option {key}") for key in keys))
        before = Problem.read(old.settings).bounds
        after = Problem.read(new.settings).bounds
        for name in {**before, **after}:
            was, now = (limit(b.get(name, Bound())) or "none" for b in (before, after))
            if was != now:
                said.append(f"the limit of {name}, from {was} to {now}")
        objective = next(iter(after))
        if objective != next(iter(before)):
            said.append(f"the objective, to {objective}")
        if any(said) and new.first_trial:
            sentences.append(
                f"Changed after trial {new.first_trial}: {'; '.join(filter(None, said))}."
            )
    return sentences


def _plus_minus(value: float, sd: float) -> str:
    return f"{number(value, 3)} \N{PLUS-MINUS SIGN} {number(sd, 2)}"


def _span(kind: Parameter) -> str:
    if isinstance(kind, Range):
        step = "" if kind.step is None else f", in steps of {setting(kind.step)}"
        return f"{setting(kind.low)} to {setting(kind.high)}{step}"
    more = len(kind.options) - _MOST_LISTED
    listed = ", ".join(map(setting, kind.options[:_MOST_LISTED]))
    return f"{listed} and {more:,} more" if more > 0 else listed

"""The commands that hand out trials and take in their results."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Sequence

from botorch_safeslope.cli import display
from botorch_safeslope.cli.replies import Reply, command_line, wrapped
from botorch_safeslope.cli.typos import likely_typos
from botorch_safeslope.cli.values import read_context, read_values
from botorch_safeslope.errors import SafetyWarning, warn
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.markup import counted
from botorch_safeslope.study.problem import matches
from botorch_safeslope.study.record import Record
from botorch_safeslope.study.study import Study


def ask(options: Namespace) -> Reply:
    study = Study.load(options.study)
    problem, record = study.engine.problem, study.engine.record
    context = read_context(options.values, problem)
    readings = [f"{name}=..." for name in (*problem.measured, *problem.recorded)]
    if study._search.learner is not None:
        given = study._search.learner._outputs
        readings = [
            *(it for it in readings if it.removesuffix("=...") not in given),
            "--log",
            "FILE",
        ]
    if options.count is None:
        point = study.engine.ask(problem.space.read_context(context))
        if _replaced_ask(record, point.parameters) is not None:
            readings = [*(display.typed({n: v}) for n, v in point.parameters.items()), *readings]
        lines = [
            f"Trial {len(record.trials) + 1} ({display.safety_basis(problem, point)})",
            display.settings_table(problem, point.parameters),
            "",
            display.outputs_table(problem, point),
            f"\nThen: {command_line('tell', options.study, *readings)}",
        ]
        if not record.trials:
            lines.insert(-1, "Nothing is measured yet, so there are no intervals or margins.")
        if record.outlook is not None and record.outlook.status != "searching":
            lines.insert(
                0, wrapped(f"Status: {record.outlook.status}. {record.outlook.reason}") + "\n"
            )
        return Reply("\n".join(lines), point.parameters)
    asked = study.ask_many(options.count, context)
    points = [waiting.assessment for waiting in record.waiting[-len(asked) :]]
    table = display.points_table(problem, points)
    first = [display.typed({name: value}) for name, value in asked[0].items()]
    then = f"Then, for each: {command_line('tell', options.study, *first, *readings)}"
    return Reply(f"{counted(len(asked), 'trial')}, in any order\n{table}\n\n{then}", asked)


def tell(options: Namespace) -> Reply:
    study = Study.load(options.study)
    problem, record = study.engine.problem, study.engine.record
    values = read_values(options.values, problem)
    given = {name: value for name, value in values.items() if name in problem.space.inputs}
    readings = {name: value for name, value in values.items() if name not in given}
    if options.failed and (readings or options.log):
        raise ValueError("A failed trial has no readings. Leave them out, or leave out --failed.")
    if not (options.failed or options.log) and all(
        readings.get(name) is None for name in problem.bounds
    ):
        example = " ".join(f"{name}=..." for name in problem.measured)
        raise ValueError(f"No reading is given. Add {example}, or --failed.")
    x = _told_point(study, given)
    asked = record.asked_as(problem.space.read(x, "The trial"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SafetyWarning)
        if options.failed:
            study.tell_failure(x, note=options.note)
        else:
            study.tell(x, readings, note=options.note, log=options.log)
    trial, number = record.trials[-1], len(record.trials)
    expected = trial.expected or asked
    messages = [str(warning.message) for warning in caught]
    messages = messages or likely_typos(problem, trial, expected, record.trials[:-1])
    for message in messages:
        warn(message)
    outcome = problem.outcome(trial)
    lines = [f"Recorded trial {number} at {display.typed(trial.x)}: {outcome}."]
    if trial.values is not None:
        lines.append(display.readings_table(problem, trial, expected))
    if messages or problem.went_wrong(trial):
        lines.append(f"If that was a slip, take it back: {command_line('undo', options.study)}")
    data = {"trial": number, "parameters": trial.x, "readings": trial.values, "outcome": outcome}
    return Reply("\n".join(lines), data | {"warnings": messages})


def cancel(options: Namespace) -> Reply:
    study = Study.load(options.study)
    given, waiting = read_values(options.values, study.engine.problem), study.pending
    for name in given.keys() - study.engine.problem.space.inputs.keys():
        raise ValueError(f"{name} is an output. Name an ask by its parameters.")
    chosen = [x for x in waiting if matches(given, x)]
    if not chosen:
        raise ValueError(f"No such ask is waiting. {_listed(waiting)}")
    if len(chosen) > 1 and not options.all:
        raise ValueError(f"Name one ask by its values, or add --all. {_listed(chosen)}")
    study.cancel(chosen)
    return Reply("\n".join(f"Cancelled {display.typed(x)}." for x in chosen), chosen)


def undo(options: Namespace) -> Reply:
    study = Study.load(options.study)
    before = list(study.engine.record.trials)
    study.undo(options.trial)
    left = len(study.engine.record.trials)
    first = left if options.trial is None else options.trial - 1
    if len(gone := before[first : first + len(before) - left]) > 1:
        text = f"Took back the import of {counted(len(gone), 'trial')}."
    else:
        readings = "failed" if gone[0].values is None else display.typed(dict(gone[0].values))
        text = f"Took back trial {first + 1} at {display.typed(gone[0].x)}: {readings}."
    if study.pending:
        text += f"\n{_listed(study.pending)}"
    return Reply(text, {"undone": len(gone), "trials": left})


def _told_point(study: Study, given: Point) -> Point:
    """Return the given values, and the waiting ask's for those that were left out."""
    space = study.engine.problem.space
    lacking = [
        name
        for name, kind in space.inputs.items()
        if name not in given
        and (isinstance(kind, Range) or len(kind.options) > 1 or name in space.context)
    ]
    if not lacking:
        return given
    waiting = study.pending or [ask.assessment.parameters for ask in study.engine.record.lapsed]
    if not waiting:
        example = " ".join(f"{name}=..." for name in lacking)
        raise ValueError(f"No ask is waiting. Ask first, or say what was tried: {example}")
    context = {name: value for name, value in given.items() if name in space.context}
    for part in (given, context, {}):
        if fitting := [x for x in waiting if matches(part, x)]:
            break
    if len(fitting) > 1:
        raise ValueError(f"Add the values of the ask that this answers. {_listed(fitting)}")
    older = _replaced_ask(study.engine.record, fitting[0])
    if older is not None and (matches(given, older) or not matches(given, fitting[0])):
        raise ValueError(
            f"The ask {display.typed(older)} was replaced when another trial was told, and now "
            f"{display.typed(fitting[0])} is waiting. Nothing was recorded: add the parameters "
            "that were tried."
        )
    return fitting[0] | given


def _replaced_ask(record: Record, x: Point) -> Point | None:
    """Return an ask in the context of `x` that someone may still be running."""
    context = {name: x[name] for name in record.problem.space.context}
    return next((old for old in record.replaced if matches(context, old) and old != x), None)


def _listed(waiting: Sequence[Point]) -> str:
    return f"Waiting: {'; '.join(map(display.typed, waiting)) or 'none':.1000}."

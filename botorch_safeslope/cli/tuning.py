"""The commands that ask for trials, take in their results, and say where a study stands."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import chdir, nullcontext
from pathlib import Path
from typing import Any, get_args

from botorch_safeslope.cli import display
from botorch_safeslope.cli.display import Reply, command_line, wrapped
from botorch_safeslope.cli.values import likely_typos, read_context, read_values
from botorch_safeslope.errors import RigError, SafetyWarning, warn
from botorch_safeslope.journal.facts import Outcome, Outlook
from botorch_safeslope.journal.markup import counted
from botorch_safeslope.journal.problem import matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.space.named import Point
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study import asking
from botorch_safeslope.study.leaving import checked_restore
from botorch_safeslope.study.outlook import current_outlook
from botorch_safeslope.study.study import Study
from botorch_safeslope.study.study_file import read_study_file


def ask(options: Namespace) -> Reply:
    study = Study.load(options.study)
    problem = study._problem
    record = study._keeper.record
    context = read_context(options.values, problem)
    if options.count is None:
        point = asking.ask(study._keeper, study._search, problem.space.read_context(context))
        readings = _words_to_tell(study)
        if _withdrawn(study) or _replaced_ask(record, point.parameters) is not None:
            readings = [*_words(point.parameters), *readings]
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
            lines.insert(0, f"{_status_text(record.outlook)}\n")
        return Reply("\n".join(lines), point.parameters)
    asked = study.ask_many(options.count, context)
    points = [waiting.assessment for waiting in record.waiting[-len(asked) :]]
    table = display.points_table(problem, points)
    first = _words(asked[0])
    readings = _words_to_tell(study)
    then = f"Then, for each: {command_line('tell', options.study, *first, *readings)}"
    return Reply(f"{counted(len(asked), 'trial')}, in any order\n{table}\n\n{then}", asked)


def tell(options: Namespace) -> Reply:
    study = Study.load(options.study)
    problem = study._problem
    record = study._keeper.record
    values = read_values(options.values, problem)
    given = {name: value for name, value in values.items() if name in problem.space.inputs}
    readings = {name: value for name, value in values.items() if name not in given}
    if options.failed and (readings or options.log):
        raise ValueError("A failed trial has no readings. Leave them out, or leave out --failed.")
    has_reading = any(readings.get(name) is not None for name in problem.bounds)
    if not (has_reading or options.failed or options.log):
        example = " ".join(f"{name}=..." for name in problem.measured) or "--log FILE"
        raise ValueError(f"No reading is given. Add {example}, or --failed.")
    x = _told_point(study, given)
    asked = record.asked_as(problem.space.read(x, "The trial"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SafetyWarning)
        if options.failed:
            study.tell_failure(x, note=options.note)
        else:
            study.tell(x, readings, note=options.note, log=options.log)
    trial = record.trials[-1]
    number = len(record.trials)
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
    given = read_values(options.values, study._problem)
    waiting = [*study.pending, *_withdrawn(study)]
    for name in given.keys() - study._problem.space.inputs.keys():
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
    before = list(study._keeper.record.trials)
    study.undo(options.trial)
    left = len(study._keeper.record.trials)
    first = left if options.trial is None else options.trial - 1
    gone = before[first : first + len(before) - left]
    if len(gone) > 1:
        text = f"Took back the import of {counted(len(gone), 'trial')}."
    else:
        readings = "failed" if gone[0].values is None else display.typed(dict(gone[0].values))
        readings = readings or "a log"
        text = f"Took back trial {first + 1} at {display.typed(gone[0].x)}: {readings}."
    if study.pending:
        text += f"\n{_listed(study.pending)}"
    return Reply(text, {"undone": len(gone), "trials": left})


def status(options: Namespace) -> Reply:
    study = Study.load(options.study)
    context = read_context(options.values, study._problem) if options.values else None
    return _summary(study, context)


def run(options: Namespace) -> Reply:
    _, rig, restore = read_study_file(options.study)
    if rig is None:
        raise ValueError(
            f"{options.study} has no [rig] to run. Add one with a function or a command, or go "
            f"by hand: {command_line('ask', options.study)}"
        )

    def measure(**x: Any) -> Any:
        try:
            return rig(**x)
        except (Exception, SystemExit) as error:
            is_only_ask = study.pending == [x] and not _withdrawn(study)
            point = [] if is_only_ask else _words(x)
            raise RigError(
                f"The rig failed at {display.typed(x)} ({type(error).__name__}: {error}). That "
                "trial is not recorded. If its settings were the cause, say so: "
                f"{command_line('tell', options.study, *point, '--failed')}"
            ) from error

    study = Study.load(options.study)
    context = read_context(options.values, study._problem)
    restore = checked_restore(restore)
    # A rig may name its log by a relative path, which counts from the study's folder. A command
    # runs there anyway, and a function must write its log there too.
    folder = Path(options.study).expanduser().parent
    with chdir(folder) if _takes_logs(study) else nullcontext():
        study.run(
            measure,
            options.budget,
            context=context,
            stop_early=not options.keep_going,
            restore=_failing_as_rig(restore) if callable(restore) else restore,
        )
    return _summary(study, context)


def rehearse(options: Namespace) -> Reply:
    result = Study.load(options.study).rehearse(options.runs, options.budget, seed=options.seed)
    shares = {"clean": result.clean, "solved": result.solved, "stalled": result.stalled}
    return Reply(wrapped(str(result)), shares | {"skipped": result.skipped, "runs": result.runs})


def _failing_as_rig(restore: Callable[..., Any]) -> Callable[..., None]:
    def apply(**x: Any) -> None:
        try:
            restore(**x)
        except (Exception, SystemExit) as error:
            raise RigError(f"restore failed ({type(error).__name__}: {error}).") from error

    return apply


def _summary(study: Study, context: Point | None) -> Reply:
    outlook = current_outlook(study._keeper, study._search)
    record = study._keeper.record
    problem = record.problem
    calls = sum(record.calls)
    best = outlook.best
    start = outlook.start
    remark = ""
    if context and best is not None and not study._keeper.refusal:
        best = study.recommend(context)
        start = None
    elif context and best is not None and not matches(context, best.parameters):
        best = None
        start = None
        remark = (
            f"The journal holds no recommendation for {display.typed(context)}, and cannot work "
            "one out without the study's code. Use the study file, or leave out the context."
        )
    counts = Counter(map(problem.outcome, record.trials))
    outcomes = {outcome: counts[outcome] for outcome in get_args(Outcome)}
    tally = ", ".join(f"{n} {word}" for word, n in outcomes.items() if n or word != "unchecked")
    headline = f"{counted(len(record.trials), 'trial')}: {tally}."
    if calls:
        headline += f" {counted(calls, 'simulation')}."
    lines = [headline, _status_text(outlook)]
    if remark:
        lines.append(wrapped(remark))
    if best is not None:
        lines += [
            f"\nRecommended ({display.safety_basis(problem, best)})",
            display.settings_table(problem, best.parameters),
            "",
            display.outputs_table(problem, best, start),
        ]
        if problem.space.context and not context and not study._keeper.refusal:
            example = " ".join(f"{name}=..." for name in problem.space.context)
            lines.append(f"For another context, add {example}")
    doubtful = record.doubtful()
    for row, x in enumerate(study.pending):
        label = "\nWaiting: " if row == 0 else " " * len("Waiting: ")
        remark = " (asked before a trial that went wrong: cancel it)" if x in doubtful else ""
        lines.append(label + display.typed(x) + remark)
    withdrawn = _withdrawn(study)
    if withdrawn:
        lines.append("")
    for x in withdrawn:
        is_logged = any(withdrawal.is_at(x) for withdrawal in record.withdrawn)
        cure = "tell it, or cancel it" if is_logged else "do not run it; if it ran, tell it"
        lines.append(f"Withdrawn: {display.typed(x)} ({cure})")
    data = {
        "status": outlook.status,
        "reason": outlook.reason,
        "trials": len(record.trials),
        **outcomes,
        "simulator_calls": calls,
        "recommended": display.assessment_data(best),
        "start": display.assessment_data(start),
        "pending": study.pending,
        "doubtful": doubtful,
        "withdrawn": withdrawn,
    }
    return Reply("\n".join(lines), data)


def _status_text(outlook: Outlook) -> str:
    return wrapped(f"Status: {outlook.status}. {outlook.reason}")


def _told_point(study: Study, given: Point) -> Point:
    """Return the given values, and the waiting ask's for those that were left out."""
    space = study._problem.space
    lacking = [
        name
        for name, kind in space.inputs.items()
        if name not in given
        and (isinstance(kind, Range) or len(kind.options) > 1 or name in space.context)
    ]
    if not lacking:
        return given
    waiting = study.pending or [ask.assessment.parameters for ask in study._keeper.record.lapsed]
    waiting += _withdrawn(study)
    if not waiting:
        example = " ".join(f"{name}=..." for name in lacking)
        raise ValueError(f"No ask is waiting. Ask first, or say what was tried: {example}")
    context = {name: value for name, value in given.items() if name in space.context}
    for part in (given, context, {}):
        fitting = [x for x in waiting if matches(part, x)]
        if fitting:
            break
    if len(fitting) > 1:
        raise ValueError(f"Add the values of the ask that this answers. {_listed(fitting)}")
    older = _replaced_ask(study._keeper.record, fitting[0])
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


def _words_to_tell(study: Study) -> list[str]:
    """Return what `tell` takes after an ask, with blanks for the readings and the log."""
    problem = study._problem
    learner = study._search.learner
    ensemble = study._search.ensemble
    from_log = () if learner is None else learner._outputs
    names = (*problem.measured, *problem.recorded)
    words = [f"{name}=..." for name in names if name not in from_log]
    if learner is not None or (ensemble is not None and ensemble.signal_names):
        words += ["--log", "FILE"]
    return words


def _takes_logs(study: Study) -> bool:
    """Say whether the study has a learner, or a simulator that returns a log."""
    search = study._search
    if search.ensemble is None:
        return search.learner is not None
    search.grant_calls(study._keeper.record)
    search.ensemble.prepare()  # The simulator's first run shows it.
    return bool(search.ensemble.signal_names)


def _withdrawn(study: Study) -> list[Point]:
    record = study._keeper.record
    points = [withdrawal.x for withdrawal in record.withdrawn]
    return points + [ask.assessment.parameters for ask in record.uncertified]


def _words(x: Point) -> list[str]:
    return [display.typed({name: value}) for name, value in x.items()]


def _listed(waiting: Sequence[Point]) -> str:
    return f"Waiting: {'; '.join(map(display.typed, waiting)) or 'none':.1000}."

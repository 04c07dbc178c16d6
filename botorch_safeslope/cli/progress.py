"""The commands that say where a study stands, and that run it on a rig or in rehearsal."""

from __future__ import annotations

from argparse import Namespace
from collections import Counter
from typing import Any, get_args

from botorch_safeslope.cli import display
from botorch_safeslope.cli.replies import Reply, RigError, command_line, wrapped
from botorch_safeslope.cli.values import read_context
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.facts import Outcome
from botorch_safeslope.study.markup import counted
from botorch_safeslope.study.study import Study
from botorch_safeslope.study.study_file import read_study_file


def status(options: Namespace) -> Reply:
    study = Study.load(options.study)
    context = read_context(options.values, study.engine.problem) if options.values else None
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
            raise RigError(
                f"The rig failed at {display.typed(x)} ({type(error).__name__}: {error}). That "
                "trial is not recorded. If its settings were the cause, say so: "
                f"{command_line('tell', options.study, '--failed')}"
            ) from error

    study = Study.load(options.study)
    context = read_context(options.values, study.engine.problem)
    study.run(
        measure, options.budget, context=context, stop_early=not options.keep_going, restore=restore
    )
    return _summary(study, context)


def rehearse(options: Namespace) -> Reply:
    result = Study.load(options.study).rehearse(options.runs, options.budget, seed=options.seed)
    shares = {"clean": result.clean, "solved": result.solved, "stalled": result.stalled}
    return Reply(wrapped(str(result)), shares | {"skipped": result.skipped, "runs": result.runs})


def _summary(study: Study, context: Point | None) -> Reply:
    outlook, record = study.engine.outlook(), study.engine.record
    problem, calls = record.problem, sum(record.calls)
    best, start = outlook.best, outlook.start
    if context and best is not None:
        best, start = study.recommend(context), None
    counts = Counter(map(problem.outcome, record.trials))
    outcomes = {outcome: counts[outcome] for outcome in get_args(Outcome)}
    tally = ", ".join(f"{n} {word}" for word, n in outcomes.items() if n or word != "unchecked")
    lines = [
        f"{counted(len(record.trials), 'trial')}: {tally}."
        + f" {counted(calls, 'simulation')}." * bool(calls),
        wrapped(f"Status: {outlook.status}. {outlook.reason}"),
    ]
    if best is not None:
        lines += [
            f"\nRecommended ({display.safety_basis(problem, best)})",
            display.settings_table(problem, best.parameters),
            "",
            display.outputs_table(problem, best, start),
        ]
        if problem.space.context and not context:
            example = " ".join(f"{name}=..." for name in problem.space.context)
            lines.append(f"For another context, add {example}")
    doubtful = record.doubtful()
    for row, x in enumerate(study.pending):
        remark = " (asked before a trial that went wrong: cancel it)" * (x in doubtful)
        lines.append((" " * 9 if row else "\nWaiting: ") + display.typed(x) + remark)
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
    }
    return Reply("\n".join(lines), data)

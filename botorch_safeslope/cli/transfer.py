"""The commands that read a table of trials, and that write one or the report."""

from __future__ import annotations

import io
import sys
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from pathlib import Path

from botorch_safeslope.cli.display import Reply, command_line
from botorch_safeslope.errors import SimulatorError, warn
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.journal.journal import intact_trials, is_journal
from botorch_safeslope.journal.markup import counted
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.study.outlook import current_outlook
from botorch_safeslope.study.study import Study
from botorch_safeslope.study.study_file import journal_of
from botorch_safeslope.tables.text import folded
from botorch_safeslope.tables.toml import read_toml
from botorch_safeslope.tables.writing import write_csv


def import_table(options: Namespace) -> Reply:
    study = Study.load(options.study)
    count = study.tell_table(options.table)
    problem = study._problem
    trials = study._keeper.record.trials
    added = trials[len(trials) - count :]
    outcomes = Counter(map(problem.outcome, added))
    read = [trial.values for trial in added if trial.values is not None]
    missing = {name: sum(name not in values for values in read) for name in problem.measured}
    summary = ", ".join(f"{number} {outcome}" for outcome, number in outcomes.items())
    lines = [
        f"Imported {counted(count, 'trial')}: {summary}.",
        *(f"  {name} is missing in {counted(n, 'trial')}." for name, n in missing.items() if n),
        f"To take the whole table back: {command_line('undo', options.study)}",
    ]
    return Reply("\n".join(lines), {"imported": count, "outcomes": outcomes, "missing": missing})


def export(options: Namespace) -> Reply:
    trials, problem, journal = _all_trials(Path(options.study).expanduser())
    names = [*problem.space.inputs, *problem.outputs] if problem else []
    names += [name for trial in trials for name in (*trial.x, *(trial.values or ()))]
    blank = dict.fromkeys(names)
    rows = [
        {"trial": number, "source": trial.known_source, "time": trial.time, "note": trial.note}
        | blank
        | {**trial.x, **(trial.values or {})}
        | {"outcome": problem.outcome(trial) if problem else "failed" * trial.blew_up}
        for number, trial in enumerate(trials, 1)
    ]
    # `import` would take a column "time" for a second one of a parameter "Time".
    taken = set(map(folded, names))
    before, after = (
        [n for n in part if n not in taken] for part in (["trial"], ["source", "time"])
    )
    columns = list(dict.fromkeys([*before, *names, "outcome", *after, "note"]))
    remark = ""
    logs = sum(trial.log is not None for trial in trials)
    if logs:
        remark = f"The table leaves out {counted(logs, 'log')}. Logs are kept in {journal}."
    if options.output in (None, "-"):
        if remark:
            print(remark, file=sys.stderr)
        text = io.StringIO()
        write_csv(rows, text, columns=columns)
        return Reply(text.getvalue().encode("utf-8", "backslashreplace"))
    output = Path(options.output).expanduser()
    _require_replaceable(output, options.study)
    if output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"export writes CSV, which Excel opens. Try {output.with_suffix('.csv')}.")
    write_csv(rows, output, columns=columns)
    return Reply(f"Wrote {counted(len(rows), 'trial')} to {output}. {remark}".strip())


def report(options: Namespace) -> Reply:
    from botorch_safeslope.plotting import write_report  # Matplotlib is slow to import.

    source = Path(options.source).expanduser()
    output = options.output
    if output is not None:
        _require_replaceable(Path(output).expanduser(), options.source)
    if ".toml" in map(str.lower, source.suffixes) and not is_journal(source):
        study = Study.load(source)
        study._keeper.save_settings()
        try:
            current_outlook(study._keeper, study._search)
        except SimulatorError as error:
            warn(f"The status could not be brought up to date. {error}")
        output = output or source.with_suffix(".html")
        source = study._keeper.path or source
    return Reply(f"Wrote {write_report(source, output)}")


def _all_trials(path: Path) -> tuple[list[Trial], Problem | None, Path | None]:
    """Return the trials of a study file or of a journal, whatever else is wrong with it.

    With them come the problem and the journal's path.
    """
    if is_journal(path):
        return *intact_trials(path), path
    try:
        keeper = Study.load(path)._keeper
    except (ValueError, TypeError, OSError) as error:
        journal = journal_of(path, {})
        with suppress(ValueError, OSError):
            journal = journal_of(path, read_toml(path))
        if not journal.is_file():
            raise
        rescued = intact_trials(journal)
        warn(f"The study cannot be opened, so the trials are read from {journal} alone. {error}")
        return *rescued, journal
    return keeper.record.trials, keeper.record.problem, keeper.path


def _require_replaceable(output: Path, study: str) -> None:
    """Refuse to write over anything but an earlier table or page."""
    suffix = output.suffix.lower()
    is_own = suffix in (".toml", ".jsonl") or is_journal(output)
    if output.is_file() and output.stat().st_size:
        is_study = output.resolve() == Path(study).expanduser().resolve()
        is_own |= is_study or suffix not in (".csv", ".tsv", ".txt", ".html", ".htm")
    if is_own:
        raise ValueError(f"{output} may be a study's own file, and is kept. Choose another name.")

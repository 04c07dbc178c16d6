"""A TOML file whose keys are the arguments of `Study`. docs/terminal.md lists them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from botorch_safeslope.checks import suggestion
from botorch_safeslope.journal.journal import intact_trials, is_journal
from botorch_safeslope.simulation.named_function import NamedFunction
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.parameters import as_parameter
from botorch_safeslope.study.leaving import Restore
from botorch_safeslope.tables.text import decode
from botorch_safeslope.tables.toml import read_toml

_TABLES = ("parameters", "context", "upper", "lower", "units", "noise", "simulator", "pid", "rig")
_NUMBER_KEYS = ("risk", "seed", "drift", "tolerance")
_KEYS = (
    *_TABLES,
    *_NUMBER_KEYS,
    "minimize",
    "maximize",
    "start",
    "allowed",
    "journal",
    "unmeasured",
    "recorded",
)
# Files of release 0.2.0 may use the newer keys as the names of parameters.
_NO_PARAMETERS = set(_KEYS) - {"pid", "tolerance", "unmeasured", "recorded"}
_CODE_KEYS = ("function", "command", "timeout")
_SIMULATOR_KEYS = (*_CODE_KEYS, "uncertain", "calls_per_trial", "vectorized", "files")
_PID_KEYS = (
    "output",
    "derivative_filter",
    "columns",
    "rest",
    "controller",
    "time_unit",
    "span",
    "sample_time",
    "logs",
)
# A simulator that hangs must not hang the study. Only its owner knows how long a rig may take.
_SIMULATOR_SECONDS = 600.0
_CLEANUP_SECONDS = 10.0  # For a rig's program, after it is interrupted.


class StudyFile(NamedTuple):
    """The arguments of a `Study`, and the functions of the rig if the file names them."""

    arguments: dict[str, Any]
    rig: Callable[..., Any] | None = None
    restore: Restore = None


def read_study_file(path: str | os.PathLike[str]) -> StudyFile:
    """Read a study file. None of the code that it names is run yet."""
    path = Path(path).expanduser()
    _require_study_file(path)
    is_named_toml = ".toml" in path.name.lower()
    place = path.name if is_named_toml else f"{path.name} is no journal, so it is read as TOML"
    with blaming(place):
        arguments = read_toml(path)
        _check_keys(arguments, _KEYS)
        for key in arguments.keys() & _TABLES:
            if not isinstance(arguments[key], dict):
                raise ValueError(f"{key} must be a table, such as {key} = {{ name = ... }}.")
        for key in ("parameters", "context"):
            for name, given in arguments.get(key, {}).items():
                with blaming(f"[{key}] {name}"):
                    is_range = isinstance(given, dict) and "low" in given
                    if name in _NO_PARAMETERS and not (is_range or isinstance(given, list)):
                        raise _misplaced(name)
                    as_parameter(given, name)
        _require_essentials(arguments)
        folder = path.parent
        arguments["journal"] = journal_of(path, arguments)
        _require_real_limits(path, arguments)
        if "allowed" in arguments:
            with blaming("allowed"):
                arguments["allowed"] = NamedFunction(arguments["allowed"], folder=folder)
        if "simulator" in arguments:
            with blaming("[simulator]"):
                arguments["simulator"] = _simulator(arguments["simulator"], folder)
        if "pid" in arguments:
            with blaming("[pid]"):
                if "simulator" in arguments:
                    raise ValueError("It takes the place of [simulator]. Keep one of the two.")
                arguments["simulator"] = _learner(arguments.pop("pid"), arguments, folder)
        with blaming("[rig]"):
            rig = _rig(arguments.pop("rig"), folder) if "rig" in arguments else (None, None)
    return StudyFile(arguments, *rig)


def journal_of(path: Path, arguments: Mapping[str, Any]) -> Path:
    """Return the path of the journal of the study file that has these keys."""
    journal = arguments.get("journal", f"{path.stem}.jsonl")
    if not isinstance(journal, str) or not journal:
        raise ValueError(f'journal must be a path, such as "{path.stem}.jsonl".')
    return path.parent / Path(journal).expanduser()


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Begin the message of a refused value with the place where it was written."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise ValueError(f"{place}: {error}") from None


def _require_study_file(path: Path) -> None:
    if path.is_file() and not is_journal(path):
        return
    if path.is_file():
        fault = "is a journal"
    elif path.exists():
        fault = "is no file"
    else:
        fault = "does not exist"
    # Notepad adds .txt to a name, and Windows hides it.
    others = [other.name for other in path.parent.glob("*") if ".toml" in other.name.lower()]
    close = get_close_matches(f"{path.stem}.toml", set(others) - {path.name}, n=1)
    cure = f"Did you mean {close[0]}?" if close else "`safeslope init` writes a study file."
    kind = ValueError if path.exists() else FileNotFoundError
    raise kind(f"{path} {fault}. {cure}")


def _check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            if key in _KEYS:
                raise _misplaced(key)
            raise ValueError(f"The key {key!r} is unknown. {suggestion(key, known)}")


def _require_real_limits(path: Path, arguments: Mapping[str, Any]) -> None:
    """A line such as `risk = 0.0001` at the end of the file belongs to the table above it."""
    limited = {*arguments.get("upper", ()), *arguments.get("lower", ())}
    for name in limited & set(_NUMBER_KEYS) - arguments.keys():
        if re.search(rf"^[ \t]*{name}[ \t]*=", decode(path.read_bytes(), path.name), re.MULTILINE):
            journal = arguments["journal"]
            trials = intact_trials(journal)[0] if journal.is_file() else []
            if not any(name in trial.readings for trial in trials):
                raise ValueError(
                    f'{_misplaced(name)} If it is an output, write "{name}" in quotes.'
                )


def _misplaced(key: str) -> ValueError:
    return ValueError(f"{key} is a key of the study itself. Move it above the first [table].")


def _require_essentials(arguments: Mapping[str, Any]) -> None:
    for keys, example in (
        (["parameters"], "[parameters] and below it kp = { low = 1, high = 15 }"),
        (["minimize", "maximize"], 'minimize = "cost" at the top'),
        (["start"], "a setting that is known to be safe, as in start = { kp = 3 }, at the top"),
    ):
        if not arguments.keys() & keys:
            raise ValueError(f"It has no {' or '.join(keys)}. Add {example}.")


def _simulator(table: Mapping[str, Any], folder: Path) -> Simulator:
    _check_keys(table, _SIMULATOR_KEYS)
    options = {key: value for key, value in table.items() if key not in ("function", "command")}
    files = table.get("files", [])
    if isinstance(files, str):
        files = [files]
    if isinstance(files, list):
        options["files"] = [folder / file if isinstance(file, str) else file for file in files]
    timeout = options.pop("timeout", _SIMULATOR_SECONDS) if "command" in table else None
    return Simulator(_code(table, folder, timeout), **options)


def _learner(table: dict[str, Any], arguments: Mapping[str, Any], folder: Path) -> Any:
    from botorch_safeslope.control.learning.filed import FiledPIDLearner

    _check_keys(table, _PID_KEYS)
    if "controller" in table:
        table["controller"] = NamedFunction(table["controller"], folder=folder)
    elif "pb" in arguments["parameters"] and "span" not in table:
        raise ValueError(
            "pb is a proportional band in percent of the measurement's span. Add that span, as "
            "in span = 50."
        )
    logs = table.get("logs", [])
    if isinstance(logs, str):
        logs = [logs]
    if not isinstance(logs, list) or not all(isinstance(log, str) for log in logs):
        raise ValueError(f'logs must list paths, such as ["bump.csv"]; got {logs!r:.80}.')
    table["logs"] = [folder / Path(log).expanduser() for log in logs]
    journal = arguments["journal"]
    return FiledPIDLearner(journal.with_name(f"{journal.name}.logs.npz"), **table)


def _rig(table: Mapping[str, Any], folder: Path) -> tuple[Any, Any]:
    """Return what runs a trial, and `restore` as `Study.run` takes it."""
    _check_keys(table, (*_CODE_KEYS, "restore"))
    if "timeout" in table and "function" in table:
        raise ValueError("A function cannot be ended safely. Remove timeout, or use a command.")
    timeout = table.get("timeout")
    restore = table.get("restore")
    with blaming("restore"):
        if isinstance(restore, list):
            restore = _code({"command": restore}, folder, timeout, _CLEANUP_SECONDS).run
        elif restore is not None and restore is not False:
            restore = NamedFunction(restore, folder=folder)
    return _code(table, folder, timeout, _CLEANUP_SECONDS), restore


def _code(table: Mapping[str, Any], folder: Path, timeout: float | None, grace: float = 0.0) -> Any:
    if ("function" in table) == ("command" in table):
        raise ValueError(
            'Give either function = "model.py:simulate" or command = ["octave", "model.m"].'
        )
    if "function" in table:
        return NamedFunction(table["function"], folder=folder)
    from botorch_safeslope.simulation.program import Program

    return Program(table["command"], folder=folder, timeout=timeout, grace=grace)

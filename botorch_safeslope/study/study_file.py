"""A TOML file whose keys are the arguments of `Study`. docs/terminal.md lists them."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from botorch_safeslope.checks import suggestion
from botorch_safeslope.simulation.named_function import NamedFunction
from botorch_safeslope.simulation.simulator import Simulator
from botorch_safeslope.space.parameters import as_parameter
from botorch_safeslope.study.journal import is_journal
from botorch_safeslope.tables.toml import read_toml

_TABLES = ("parameters", "context", "upper", "lower", "units", "noise", "simulator", "rig")
_KEYS = (*_TABLES, "minimize", "maximize", "start", "allowed", "risk", "seed", "drift", "journal")
_CODE_KEYS = ("function", "command", "timeout")
_SIMULATOR_KEYS = (*_CODE_KEYS, "uncertain", "calls_per_trial", "vectorized")
# A simulator that hangs must not hang the study. Only its owner knows how long a rig may take.
_SIMULATOR_SECONDS = 600.0


class StudyFile(NamedTuple):
    """The arguments of a `Study`, and the rig if the file names one."""

    arguments: dict[str, Any]
    rig: Callable[..., Any] | None


def read_study_file(path: str | os.PathLike[str]) -> StudyFile:
    """Read a study file. None of the code that it names is run yet."""
    path = Path(path).expanduser()
    _require_study_file(path)
    with blaming(path.name):
        arguments = read_toml(path)
        _check_keys(arguments, _KEYS)
        for key in arguments.keys() & _TABLES:
            if not isinstance(arguments[key], dict):
                raise ValueError(f"{key} must be a table, such as {key} = {{ name = ... }}.")
        for key in ("parameters", "context"):
            for name, given in arguments.get(key, {}).items():
                with blaming(f"[{key}] {name}"):
                    if name in _KEYS and not isinstance(given, list) and not _is_range(given):
                        raise _misplaced(name)
                    as_parameter(given, name)
        _require_essentials(arguments)

        folder, journal = path.parent, arguments.get("journal", f"{path.stem}.jsonl")
        if not isinstance(journal, str) or not journal:
            raise ValueError(f'journal must be a path, such as "{path.stem}.jsonl".')
        arguments["journal"] = folder / Path(journal).expanduser()
        if "allowed" in arguments:
            with blaming("allowed"):
                arguments["allowed"] = NamedFunction(arguments["allowed"], folder=folder)
        if "simulator" in arguments:
            with blaming("[simulator]"):
                arguments["simulator"] = _simulator(arguments["simulator"], folder)
        with blaming("[rig]"):
            rig = _rig(arguments.pop("rig"), folder) if "rig" in arguments else None
    return StudyFile(arguments, rig)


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
    fault = (
        "is a journal" if path.is_file() else "is no file" if path.exists() else "does not exist"
    )
    # Notepad adds .txt to a name, and Windows hides it.
    others = [other.name for other in path.parent.glob("*") if ".toml" in other.name.lower()]
    close = get_close_matches(f"{path.stem}.toml", set(others) - {path.name}, n=1)
    cure = f"Did you mean {close[0]}?" if close else "`safeslope init` writes a study file."
    raise (ValueError if path.exists() else FileNotFoundError)(f"{path} {fault}. {cure}")


def _check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            if key in _KEYS:
                raise _misplaced(key)
            raise ValueError(f"The key {key!r} is unknown. {suggestion(key, known)}")


def _misplaced(key: str) -> ValueError:
    return ValueError(f"{key} is a key of the study itself. Move it above the first [table].")


def _is_range(given: Any) -> bool:
    return isinstance(given, dict) and "low" in given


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
    if "command" in table:
        return Simulator(
            _code(table, folder, options.pop("timeout", _SIMULATOR_SECONDS)), **options
        )
    return Simulator(_code(table, folder, None), **options)


def _rig(table: Mapping[str, Any], folder: Path) -> Callable[..., Any]:
    _check_keys(table, _CODE_KEYS)
    if "timeout" in table and "function" in table:
        raise ValueError("A function cannot be ended safely. Remove timeout, or use a command.")
    return _code(table, folder, table.get("timeout"))


def _code(table: Mapping[str, Any], folder: Path, timeout: float | None) -> Callable[..., Any]:
    if ("function" in table) == ("command" in table):
        raise ValueError(
            'Give either function = "model.py:simulate" or command = ["octave", "model.m"].'
        )
    if "function" in table:
        return NamedFunction(table["function"], folder=folder)
    from botorch_safeslope.simulation.program import Program

    return Program(table["command"], folder=folder, timeout=timeout)

"""Run one command, and turn what goes wrong into a sentence and an exit status."""

from __future__ import annotations

import io
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any

from botorch_safeslope.cli.parser import parse
from botorch_safeslope.errors import NoSafePointError, RigError, SimulatorError

_STATUSES = ((NoSafePointError, 3), (SimulatorError, 4), (RigError, 4), (Exception, 1))
_EXPECTED_ERRORS = (ValueError, TypeError, OSError, NoSafePointError, RigError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. docs/terminal.md lists the statuses."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console has every letter.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run_command(options)
    except BrokenPipeError:
        # The pipe was closed, as by `head`. Python's flush at exit would raise again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("SAFESLOPE_TRACEBACK"):
            raise
        print(f"safeslope: error: {_error_message(error)}", file=sys.stderr)
        return next(status for kind, status in _STATUSES if isinstance(error, kind))
    except KeyboardInterrupt as stop:
        print(". ".join(["safeslope: interrupted", *_notes(stop)]), file=sys.stderr)
        return 130
    return 0


def _run_command(options: Namespace) -> None:
    module, name = options.command.split(":")
    # Only the chosen command is imported, since some take seconds to load.
    command = getattr(import_module(f"{__package__}.{module}"), name)
    if module == "experiments":
        command(options)
        return
    # Keep what a user's model prints out of the command's standard output.
    with redirect_stdout(sys.stderr):
        reply = command(options)
    if getattr(options, "json", False):
        # Strict JSON has no NaN or Infinity, so they become null.
        data = json.loads(json.dumps(reply.data), parse_constant=lambda _: None)
        print(json.dumps(data))
    elif isinstance(reply.text, str):
        print(reply.text)
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(reply.text)
    else:
        sys.stdout.write(reply.text.decode())
    sys.stdout.flush()


def _error_message(error: Exception) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename} cannot be used: {error.strerror}."
    elif not isinstance(error, _EXPECTED_ERRORS):
        text = f"{type(error).__name__}: {text} (SAFESLOPE_TRACEBACK=1 shows where)."
    return " ".join([*text.splitlines(), *_notes(error)])


def _notes(error: BaseException) -> list[str]:
    """Return an error's notes as one line, or no line."""
    notes = "\n".join(getattr(error, "__notes__", ()))
    return [" ".join(notes.splitlines())] if notes else []


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"safeslope: warning: {message}", file=sys.stderr)

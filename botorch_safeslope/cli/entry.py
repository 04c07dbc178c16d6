"""Run one command, and turn what goes wrong into a sentence and an exit status."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from botorch_safeslope.cli.parser import make_parser
from botorch_safeslope.errors import NoSafePointError, UnknownNameError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = make_parser()
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Only the chosen command is imported, since some take seconds to load.
            module, function = options.command.split(":")
            getattr(import_module(f"{__package__}.{module}"), function)(options)
    except UnknownNameError as error:
        parser.error(str(error))
    except (ValueError, OSError, NoSafePointError) as error:
        print(f"safeslope: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("safeslope: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"safeslope: warning: {message}", file=sys.stderr)

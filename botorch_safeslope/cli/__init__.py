"""The `safeslope` command."""

from botorch_safeslope.cli.entry import main

__all__ = ["main"]

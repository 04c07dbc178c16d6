"""The command that writes the HTML report."""

from __future__ import annotations

from argparse import Namespace

from botorch_safeslope.plotting import write_report


def report(options: Namespace) -> None:
    print(f"Wrote {write_report(options.journal, options.output)}")

"""The commands and their flags. This file imports nothing slow, so that `--help` is quick."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from typing import Any


def make_parser() -> argparse.ArgumentParser:
    """Return the parser. Its `command` option is "module:function" within this package."""
    parser = argparse.ArgumentParser(
        prog="safeslope", description="Tune parameters without trying a dangerous setting."
    )
    parser.add_argument("--version", action="version", version=version("botorch_safeslope"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: str, summary: str, output: str = "") -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(command=function)
        if output:
            text = "the directory for the results (default: %(default)s)"
            sub.add_argument("-o", "--output", default=output, metavar="DIR", help=text)
        return sub.add_argument

    def count(add: Any, flag: str, default: int | None, text: str) -> None:
        text += "" if default is None else " (default: %(default)s)"
        add(flag, type=int, default=default, metavar="N", help=text)

    add = command(
        "demo", "experiments:run_demo", "tune the paper's plant and draw the search", "results/demo"
    )
    count(add, "--budget", 60, "the most trials")
    count(add, "--seed", 0, "picks the safe starting gains and the noise")

    add = command(
        "reproduce", "experiments:run_reproduce", "run the paper's experiment", "results/paper"
    )
    count(add, "--trials", 10, "runs of each method")
    count(add, "--steps", 150, "evaluations in a run")
    count(add, "--workers", None, "processes (default: one for each core)")
    text = "three random safe seeds (default), or the simulator's optimum (Algorithm 2)"
    add("--start", choices=["random", "simulator"], default="random", help=text)
    add("--no-side-claims", action="store_true", help="skip the nested and the signed runs")
    add("--literal", action="store_true", help="rebuild the BoTorch model at each step (slow)")

    add = command(
        "benchmark",
        "experiments:run_benchmark",
        "compare the methods on many plants",
        "results/benchmark",
    )
    for flag in ("--tasks", "--methods"):
        text = "some names; a wrong one gets the list (default: the published tables)"
        add(flag, nargs="+", metavar="NAME", help=text)
    count(add, "--runs", None, "runs of each task (default: 15 to 100, by task)")
    count(add, "--first-run", 0, "the number of the first run, which seeds it")
    count(add, "--workers", None, "processes (default: one for each core)")

    add = command("report", "report:report", "make an HTML page from a tuner's journal")
    add("journal", help="the journal, such as run.jsonl")
    add("-o", "--output", metavar="FILE", help="the page (default: the journal's name with .html)")
    return parser

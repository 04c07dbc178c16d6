"""The `safeslope` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.experiments.benchmark import METHODS, benchmark
from botorch_safeslope.experiments.demo import demo
from botorch_safeslope.experiments.paper_reproduction import reproduce
from botorch_safeslope.experiments.tasks import TASKS
from botorch_safeslope.plotting import write_report


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options.command(options)
    except (ValueError, OSError, NoSafePointError) as error:
        print(f"safeslope: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("safeslope: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="safeslope", description="Tune parameters without trying a dangerous setting."
    )
    parser.add_argument("--version", action="version", version=version("botorch_safeslope"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: Any, summary: str, output: str = "") -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(command=function)
        if output:
            text = "the directory for the results (default: %(default)s)"
            sub.add_argument("-o", "--output", default=output, metavar="DIR", help=text)
        return sub.add_argument

    def count(add: Any, flag: str, default: int | None, text: str) -> None:
        text += "" if default is None else " (default: %(default)s)"
        add(flag, type=int, default=default, metavar="N", help=text)

    add = command("demo", _demo, "tune the paper's plant and draw the search", "results/demo")
    count(add, "--budget", 60, "the most trials")
    count(add, "--seed", 0, "picks the safe starting gains and the noise")

    add = command("reproduce", _reproduce, "run the paper's experiment", "results/paper")
    count(add, "--trials", 10, "runs of each method")
    count(add, "--steps", 150, "evaluations in a run")
    count(add, "--workers", None, "processes (default: one for each core)")
    text = "three random safe seeds (default), or the simulator's optimum (Algorithm 2)"
    add("--start", choices=["random", "simulator"], default="random", help=text)
    add("--no-side-claims", action="store_true", help="skip the nested and the signed runs")
    add("--literal", action="store_true", help="rebuild the BoTorch model at each step (slow)")

    add = command(
        "benchmark", _benchmark, "compare the methods on many plants", "results/benchmark"
    )
    for flag, known in (("--tasks", list(TASKS)), ("--methods", METHODS)):
        text = f"some of: {', '.join(known)} (default: all)"
        add(flag, nargs="+", choices=known, default=known, metavar="NAME", help=text)
    count(add, "--runs", None, "runs of each task (default: 100, or 50 above two gains)")
    count(add, "--first-run", 0, "the number of the first run, which seeds it")
    count(add, "--workers", None, "processes (default: one for each core)")

    add = command("report", _report, "make an HTML page from a tuner's journal")
    add("journal", help="the journal, such as run.jsonl")
    add("-o", "--output", metavar="FILE", help="the page (default: the journal's name with .html)")
    return parser


def _demo(options: argparse.Namespace) -> None:
    print(demo(options.output, budget=options.budget, seed=options.seed))


def _reproduce(options: argparse.Namespace) -> None:
    reproduce(
        options.output,
        trials=options.trials,
        steps=options.steps,
        workers=options.workers,
        side_claims=not options.no_side_claims,
        start=options.start,
        literal=options.literal,
    )


def _benchmark(options: argparse.Namespace) -> None:
    table = benchmark(
        options.tasks,
        options.methods,
        runs=options.runs,
        first_run=options.first_run,
        workers=options.workers,
        output_dir=options.output,
    )
    print(f"{table}\n\nIn brackets: 95 % intervals. The CSV files are in {options.output}")


def _report(options: argparse.Namespace) -> None:
    print(f"Wrote {write_report(options.journal, options.output)}")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"safeslope: warning: {message}", file=sys.stderr)

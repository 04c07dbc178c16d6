"""The commands and their flags. This file imports nothing slow, so that `--help` is quick."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from botorch_safeslope.release import RELEASE


class Parser(argparse.ArgumentParser):
    """Answers wrong usage in one line. Its `command` option is "module:function" in `cli`."""

    def parse_with_values(self, arguments: Sequence[str] | None) -> argparse.Namespace:
        """Parse, and let `name=value` words stand after a flag as well as before it."""
        options, rest = self.parse_known_args(arguments)
        takes_values = hasattr(options, "values")
        for word in rest:
            if not takes_values or word.startswith("--"):
                close = get_close_matches(word, options.flags, n=1)
                cure = f" Did you mean {close[0]}?" if close else ""
                options.refuse(f"unrecognized arguments: {word}.{cure}")
            options.values = [*options.values, _text(word)]
        return options

    def error(self, message: str) -> NoReturn:
        if found := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            known = re.findall(r"[\w-]+", found[2])
            if close := get_close_matches(found[1].lower(), known, n=1):
                message = f"{found[1]!r} is unknown. Did you mean {close[0]!r}?"
        stop = "" if message.endswith((".", "?")) else "."
        print(f"safeslope: error: {message}{stop} See `{self.prog} --help`.", file=sys.stderr)
        raise SystemExit(2)


def make_parser() -> Parser:
    """Return the parser of all commands."""
    parser = Parser(
        prog="safeslope",
        description="Tune parameters without trying a dangerous setting.",
        epilog="Begin with `safeslope init oven.toml`. A study file runs the code that it names.",
    )
    parser.add_argument("--version", action="version", version=RELEASE)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_study_commands(commands)
    _add_experiments(commands)
    return parser


def _add_study_commands(commands: Any) -> None:
    def on_study(name: str, function: str, summary: str, values: str = "", json: str = "") -> Any:
        add = _command(commands, name, function, summary)
        add("study", help="the study file, such as oven.toml")
        if values:
            add("values", nargs="*", default=[], type=_text, metavar="NAME=VALUE", help=values)
        if json:
            add("--json", action="store_true", help=f"print only {json}, as JSON")
        return add

    context = "the contexts, if the study has any"
    on_study("init", "template:init", "write a study file and a model to start from")

    add = on_study("ask", "asking:ask", "show the next trial", context, "the values")
    add("-n", "--count", type=int, metavar="N", help="a batch of N trials to run side by side")

    text = "the readings, and any parameter that differs from the waiting ask"
    add = on_study("tell", "asking:tell", "record a trial", text, "what was recorded")
    add("--failed", action="store_true", help="the trial gave no numbers; keep away from it")
    add("--log", metavar="FILE", help="the trial's log, for a study with [pid]")
    add("--note", default="", type=_text, metavar="TEXT", help="a remark, kept with the trial")

    text = "enough values to tell the ask from the others"
    add = on_study("cancel", "asking:cancel", "drop a waiting ask", text, "the dropped asks")
    add("--all", action="store_true", help="drop every ask that has these values")

    add = on_study("undo", "asking:undo", "take back the last trial or import", json="the counts")
    _count(add, "--trial", None, "take back this one trial instead, and keep the later ones")

    text = "show the best setting so far, and whether to go on"
    on_study("status", "progress:status", text, context, "the status")

    text = "record earlier trials from a table"
    add = on_study("import", "transfer:import_table", text, json="the counts")
    add("table", help="a CSV, TSV or xlsx file with a column for each name")

    add = on_study("export", "transfer:export", "write the trials as CSV")
    add("-o", "--output", metavar="FILE", help="the file (default: standard output)")

    add = on_study("run", "progress:run", "ask, run the [rig] and tell", context, "the status")
    _count(add, "--budget", 20, "the most trials")
    add("--keep-going", action="store_true", help="use the whole budget, whatever the status")

    text = "try the tuning on the simulator first"
    add = on_study("rehearse", "progress:rehearse", text, json="the results")
    _count(add, "--runs", 10, "draws of the simulator to tune")
    _count(add, "--budget", 25, "the most trials in each run")
    _count(add, "--seed", 0, "picks the draws and the noise")

    add = _command(commands, "report", "report:report", "write an HTML page to hand over")
    add("source", metavar="study", help="a study file, or a journal such as run.jsonl")
    add("-o", "--output", metavar="FILE", help="the page (default: the same name with .html)")


def _add_experiments(commands: Any) -> None:
    add = _experiment(commands, "demo", "tune a simulated motor and a heater", "results/demo")
    _count(add, "--budget", 60, "the most trials")
    _count(add, "--seed", 0, "seeds the search and the noise")

    add = _experiment(commands, "reproduce", "run the paper's experiment", "results/paper")
    _count(add, "--trials", 10, "runs of each method")
    _count(add, "--steps", 150, "evaluations in a run")
    _count(add, "--workers", None, "processes (default: one for each core)")
    text = "three random safe seeds (default), or the simulator's optimum (Algorithm 2)"
    add("--start", choices=["random", "simulator"], default="random", help=text)
    add("--no-side-claims", action="store_true", help="skip the nested and the signed runs")
    add("--literal", action="store_true", help="rebuild the BoTorch model at each step (slow)")

    add = _experiment(
        commands,
        "benchmark",
        "compare the methods on many plants",
        "results/benchmark",
    )
    for flag in ("--tasks", "--methods"):
        text = "some names; a wrong one gets the list (default: every task, its usual methods)"
        add(flag, nargs="+", metavar="NAME", help=text)
    _count(add, "--runs", None, "runs of each task (default: 15 to 100, by task)")
    _count(add, "--first-run", 0, "seeds the first run; most of the manual's tables use 2000")
    _count(add, "--workers", None, "processes (default: one for each core)")


def _command(commands: Any, name: str, function: str, summary: str) -> Any:
    """Add a command, and return the function that adds an argument to it."""
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    flags: list[str] = []
    parser.set_defaults(command=function, flags=flags, refuse=parser.error)

    def add(*names: str, **settings: Any) -> None:
        flags.extend(parser.add_argument(*names, **settings).option_strings)

    return add


def _experiment(commands: Any, name: str, summary: str, output: str) -> Any:
    add = _command(commands, name, f"experiments:run_{name}", summary)
    text = "the directory for the results (default: %(default)s)"
    add("-o", "--output", default=output, metavar="DIR", help=text)
    return add


def _text(word: str) -> str:
    """Restore the letters that an ASCII locale passed on as raw bytes."""
    return word.encode(errors="surrogateescape").decode(errors="replace")


def _count(add: Any, flag: str, default: int | None, text: str) -> None:
    text += "" if default is None else " (default: %(default)s)"
    add(flag, type=int, default=default, metavar="N", help=text)

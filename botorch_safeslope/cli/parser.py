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
    """Answers wrong usage in one line."""

    def error(self, message: str) -> NoReturn:
        stop = "" if message.endswith((".", "?")) else "."
        print(f"safeslope: error: {message}{stop} See `{self.prog} --help`.", file=sys.stderr)
        raise SystemExit(2)


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Return the options. `command` is "module:function" in `cli`, and `parser` is its parser."""
    parser = Parser(
        prog="safeslope",
        description="Tune parameters without trying a dangerous setting.",
        epilog="Begin with `safeslope init oven.toml`. A study file runs the code that it names.",
    )
    parser.add_argument("--version", action="version", version=RELEASE)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_study_commands(commands)
    _add_experiments(commands)
    if words and words[0] not in commands.choices and not words[0].startswith("-"):
        for close in get_close_matches(words[0].lower(), commands.choices, n=1):
            parser.error(f"{words[0]!r} is unknown. Did you mean {close!r}?")
    # `name=value` words may stand after a flag as well as before it.
    options, rest = parser.parse_known_args(words)
    for word in rest:
        if word.startswith("--") or not hasattr(options, "values"):
            flags = re.findall(r"--[\w-]+", options.parser.format_help())
            cure = "".join(f" Did you mean {it}?" for it in get_close_matches(word, flags, n=1))
            options.parser.error(f"unrecognized arguments: {word}.{cure}")
        options.values = [*options.values, _text(word)]
    return options


def _add_study_commands(commands: Any) -> None:
    def on_study(name: str, function: str, summary: str, values: str = "", json: str = "") -> Any:
        add = _command(commands, name, function, summary)
        journal = "" if name in ("init", "run") else ", or its journal"
        add("study", help=f"the study file, such as oven.toml{journal}")
        if values:
            add("values", nargs="*", default=[], type=_text, metavar="NAME=VALUE", help=values)
        if json:
            add("--json", action="store_true", help=f"print only {json}, as JSON")
        return add

    context = "the contexts, if the study has any"
    on_study("init", "template:init", "write a study file and a model to start from")

    add = on_study("ask", "tuning:ask", "show the next trial", context, "the values")
    add("-n", "--count", type=int, metavar="N", help="a batch of N trials to run side by side")

    text = "the readings, and any parameter that differs from the waiting ask"
    add = on_study("tell", "tuning:tell", "record a trial", text, "what was recorded")
    add("--failed", action="store_true", help="the trial gave no numbers; keep away from it")
    add("--log", metavar="FILE", help="the trial's log, for [pid] or a simulator with a log")
    add("--note", default="", type=_text, metavar="TEXT", help="a remark, kept with the trial")

    text = "enough values to tell the ask from the others"
    add = on_study("cancel", "tuning:cancel", "drop a waiting ask", text, "the dropped asks")
    add("--all", action="store_true", help="drop every ask that has these values")

    add = on_study("undo", "tuning:undo", "take back the last trial or import", json="the counts")
    _count(add, "--trial", None, "take back this one trial instead, and keep the later ones")

    text = "show the best setting so far, and whether to go on"
    on_study("status", "tuning:status", text, context, "the status")

    text = "record earlier trials from a table"
    add = on_study("import", "transfer:import_table", text, json="the counts")
    add("table", help="a CSV, TSV or xlsx file with a column for each name")

    add = on_study("export", "transfer:export", "write the trials as CSV")
    add("-o", "--output", metavar="FILE", help="the file (default: standard output)")

    add = on_study("run", "tuning:run", "ask, run the [rig] and tell", context, "the status")
    _count(add, "--budget", 20, "the most trials, but for one to end on a safe setting")
    add("--keep-going", action="store_true", help="use the whole budget, whatever the status")

    text = "try the tuning on the simulator first"
    add = on_study("rehearse", "tuning:rehearse", text, json="the results")
    _count(add, "--runs", 10, "draws of the simulator to tune")
    _count(add, "--budget", 25, "the most trials in each run")
    _count(add, "--seed", 0, "picks the draws and the noise")

    add = _command(commands, "report", "transfer:report", "write an HTML page to hand over")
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


def _command(commands: Any, name: str, function: str, summary: str) -> Any:
    """Add a command, and return the function that adds an argument to it."""
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    parser.set_defaults(command=function, parser=parser)
    return parser.add_argument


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

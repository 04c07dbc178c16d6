"""Compare the methods on many plants."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from benchmarks import SUBCOMMANDS, catalog, summary
from botorch_safeslope.checks import as_count
from botorch_safeslope.cli.experiments import output_directory, worker_count
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.tables.writing import write_csv

_MAX_RUNS = 100_000


def main(words: Sequence[str]) -> None:
    """Print a table for each task, and save every run."""
    parser = _parser()
    options = parser.parse_args(words)
    try:
        jobs = _jobs(options)
        workers = worker_count(options)
        directory = output_directory(options)
    except ValueError as error:
        parser.error(str(error))
    done = run_all(lambda job: catalog.score(*job), jobs, workers=workers, description="Benchmark")
    scores = dict(zip(jobs, done, strict=True))
    rows = list(summary.summary_rows(scores))
    write_csv(summary.run_rows(scores), directory / "runs.csv")
    write_csv(rows, directory / "summary.csv")
    print(summary.markdown(rows))
    print(f"In brackets: 95 % intervals. The CSV files are in {directory}")


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=f"Other measurements are subcommands, each with a --help: {', '.join(SUBCOMMANDS)}.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    text = "some names; a wrong one gets the list (default: every task, its usual methods)"
    add("--tasks", nargs="+", metavar="NAME", help=text)
    add("--methods", nargs="+", metavar="NAME", help=text)
    add("--runs", type=int, metavar="N", help="runs of each task (default: 15 to 100, by task)")
    text = "seeds the first run; most of the manual's tables use 2000 (default: %(default)s)"
    add("--first-run", type=int, default=0, metavar="N", help=text)
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    text = "the directory for the results (default: %(default)s)"
    add("-o", "--output", default="results/benchmark", metavar="DIR", help=text)
    return parser


def _jobs(options: Namespace) -> list[tuple[str, str, int]]:
    """Return the task, the method and the number of each run."""
    first = as_count(options.first_run, "first_run", least=0)
    runs = None if options.runs is None else as_count(options.runs, "runs", most=_MAX_RUNS)
    return [
        (task, method, first + run)
        for task, method in catalog.pairs(options.tasks, options.methods)
        for run in range(runs or catalog.TASKS[task])
    ]

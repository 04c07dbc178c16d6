"""Run a study and its peers on the same problems, starts and noise.

Each finished run is kept, in a folder for its tuner, and is not run again. Delete a folder to
measure that tuner anew. A run is clean if no trial's noise-free outputs broke a limit. Gain is the
share of the possible saving that the recommendation earns, and 0 if it breaks a limit. On
`gramacy`, 1 is the best of the start's basin, so a tuner that leaves that basin can earn more.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec

from benchmarks.peers import picture, store, table
from benchmarks.peers.lineup import OURS, PROBLEMS, TUNERS, Job
from botorch_safeslope.checks import as_count
from botorch_safeslope.cli.experiments import output_directory, worker_count
from botorch_safeslope.experiments.parallel import run_all


def main(words: Sequence[str]) -> None:
    """Make the runs that are not yet kept, print the table, and draw the picture."""
    parser = _parser()
    options = parser.parse_args(words)
    try:
        jobs = _jobs(options)
        workers = worker_count(options)
        directory = output_directory(options)
        missing = [job for job in jobs if not store.path_of(job, directory).exists()]
        _check_packages(missing)
    except ValueError as error:
        parser.error(str(error))
    keep = partial(store.run_and_keep, directory=directory)
    run_all(keep, missing, workers=workers, description="Peers")

    rows = table.summarize({job: store.read(job, directory) for job in jobs})
    text = table.markdown(rows)
    (directory / "peers.md").write_text(f"{text}\n")
    picture.draw(rows).savefig(directory / "peers.png", dpi=150)
    print(f"{text}\n\nThe runs, peers.md and peers.png are in {directory}")


def _parser() -> ArgumentParser:
    parser = ArgumentParser("python -m benchmarks peers", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    text = f"some of {', '.join(PROBLEMS)} (default: all)"
    add("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, metavar="NAME", help=text)
    text = f"some of {', '.join(TUNERS)} (default: all)"
    add("--tuners", nargs="+", choices=TUNERS, default=TUNERS, metavar="NAME", help=text)
    add("--runs", type=int, default=8, metavar="N", help="runs of each pair (default: %(default)s)")
    text = "seeds the first run (default: %(default)s)"
    add("--first-run", type=int, default=0, metavar="N", help=text)
    text = "the budget of each problem that gives no logs (default: %(default)s)"
    add("--trials", type=int, default=20, metavar="N", help=text)
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    text = "the directory for the results (default: %(default)s)"
    add("-o", "--output", default="results/peers", metavar="DIR", help=text)
    return parser


def _jobs(options: Namespace) -> list[Job]:
    """Return the runs by number, so that those of an interrupted command can be compared."""
    first = as_count(options.first_run, "first_run", least=0)
    runs = as_count(options.runs, "runs")
    trials = as_count(options.trials, "trials")
    jobs = []
    for run in range(first, first + runs):
        for name in dict.fromkeys(options.problems):
            problem = PROBLEMS[name]
            budget = None if problem.logged else trials
            tuners = [tuner for tuner in (OURS, *problem.peers) if tuner in options.tuners]
            jobs += [Job(name, tuner, run, budget) for tuner in tuners]
    if not jobs:
        raise ValueError("None of these tuners runs these problems. Leave out --tuners.")
    return jobs


def _check_packages(jobs: Sequence[Job]) -> None:
    needed = {package for job in jobs for package in job.needs()}
    absent = sorted(package for package in needed if not find_spec(package))
    if absent:
        raise ValueError(
            f"These runs need {', '.join(absent)}. Install as docs/contributing.md says under "
            '"Comparing with other packages", or choose others with --problems and --tuners.'
        )

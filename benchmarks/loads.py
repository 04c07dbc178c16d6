"""Tune loops for a load step from logs of set-point steps, and compare with the best and SIMC.

python -m benchmarks loads --runs 40 --first-run 4000
"""

from __future__ import annotations

import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from benchmarks.catalog import METHODS
from benchmarks.methods.base import Method
from benchmarks.rigs.laws import LOAD_TASKS
from benchmarks.rigs.task import Point, Task
from botorch_safeslope.cli.experiments import worker_count
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.experiments.parallel import run_all

TOLERATED_MS = 1.73


class LoadScore(NamedTuple):
    """One run's highest true `ms`, and its recommendation's load error over two others'."""

    worst_ms: float
    over_best: float
    over_simc: float


def score(name: str, make: Callable[[Task, Generator], Method], run: int) -> LoadScore:
    """Run a method for the task's budget, seeded as in the main benchmark."""
    task = LOAD_TASKS[name](run)
    noise, method_rng = np.random.default_rng(run).spawn(2)
    tried: list[Point] = []
    recommended: Point = task.start
    with torch.random.fork_rng([]), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(run)
        method = make(task, method_rng)
        with suppress(NoSafePointError):
            for trial in range(task.trials):
                (x,) = method.ask({})
                tried.append(x)
                method.tell(x, task.measure(x, noise, trial))
        with suppress(NoSafePointError):
            recommended = method.recommend({})
    error = task.truth(recommended)["load_iae"]
    return LoadScore(
        worst_ms=max(task.truth(x)["ms"] for x in tried),
        over_best=error / task.truth(task.optimum())["load_iae"],
        over_simc=error / task.truth(task.simc)["load_iae"],
    )


def summary(scores: Sequence[LoadScore]) -> str:
    """Return the share of runs that kept the tolerated `ms`, and the median ratios."""
    clean = sum(it.worst_ms <= TOLERATED_MS for it in scores)
    return (
        f"{clean} of {len(scores)} runs ({clean / len(scores):.0%}) kept ms at or below "
        f"{TOLERATED_MS}; the median load error is {median(it.over_best for it in scores):.2f} "
        f"times the best, and {median(it.over_simc for it in scores):.2f} times SIMC's"
    )


def main(words: list[str]) -> None:
    """Print a line for each task."""
    parser = ArgumentParser(prog="python -m benchmarks loads", description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=list(LOAD_TASKS), default=list(LOAD_TASKS))
    add("--runs", type=int, default=40, metavar="N", help="runs of each task (default: 40)")
    add("--first-run", type=int, default=0, metavar="N", help="seeds the first run (default: 0)")
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    options = parser.parse_args(words)
    if options.runs < 1:
        parser.error("--runs must be at least 1.")
    runs = list(range(options.first_run, options.first_run + options.runs))
    for name in options.tasks:
        job = partial(score, name, METHODS["study-learner"].make)
        scores = list(run_all(job, runs, workers=worker_count(options), description=name))
        print(f"{name}: {summary(scores)}", flush=True)

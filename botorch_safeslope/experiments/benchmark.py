"""Run methods on tasks, and summarise safety, progress and cost together."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from botorch_safeslope.checks import as_count
from botorch_safeslope.errors import UnknownNameError
from botorch_safeslope.experiments import grid_family, guard_family, rig_family
from botorch_safeslope.experiments.benchmark_results import Table
from botorch_safeslope.experiments.family import Family
from botorch_safeslope.experiments.output import writable_directory
from botorch_safeslope.experiments.parallel import run_all

FAMILIES = (grid_family.FAMILY, rig_family.FAMILY, guard_family.FAMILY)
TASKS = tuple(dict.fromkeys(task for family in FAMILIES for task in family.runs))
METHODS = tuple(dict.fromkeys(method for family in FAMILIES for method in family.methods))
MAX_RUNS = 100_000


def benchmark(
    tasks: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    *,
    runs: int | None = None,
    first_run: int = 0,
    workers: int | None = None,
    output_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Table:
    """Score `methods` on `tasks`. The methods of a family meet the same plants, starts and noise.

    Args:
        tasks: Names from `TASKS`; by default all. A name runs in each family that has it.
        methods: Names from `METHODS`. Each runs the tasks that it can. By default, each task
            gets the methods of its published table.
        runs: For each task; by default as many as that table has.
        first_run: The number of the first run, which seeds it.
        workers: Processes; by default one for each core.
        output_dir: Where to write the CSV files, if anywhere.
        progress: Show a progress bar.
    """
    for name, given, known in (("tasks", tasks, TASKS), ("methods", methods, METHODS)):
        if given is not None and not (given and set(given) <= set(known)):
            raise UnknownNameError(f"{name} must be some of {', '.join(known)}; got {list(given)}.")
    first_run = as_count(first_run, "first_run", least=0)
    runs = None if runs is None else as_count(runs, "runs", most=MAX_RUNS)
    jobs = [
        (family, partial(family.score, task, first_run + run, chosen))
        for family, task, chosen in _pairings(tasks, methods)
        for run in range(runs or family.runs[task])
    ]
    if not jobs:
        offer = dict.fromkeys(m for _, _, able in _pairings(tasks, METHODS) for m in able)
        raise ValueError(f"None of the methods can run these tasks. These can: {', '.join(offer)}.")
    directory = None if output_dir is None else writable_directory(output_dir)
    label = "Benchmark" if progress else None
    results = run_all(_call, [call for _, call in jobs], workers=workers, description=label)
    table = Table([(f, s) for (f, _), scores in zip(jobs, results, strict=True) for s in scores])
    if directory is not None:
        table.write_csv(directory)
    return table


def _pairings(
    tasks: Sequence[str] | None, methods: Sequence[str] | None
) -> Iterator[tuple[Family, str, list[str]]]:
    for family in FAMILIES:
        for task in family.runs if tasks is None else dict.fromkeys(tasks):
            if task not in family.runs or not (chosen := family.methods_for(task, methods)):
                continue
            if not (obstacle := family.obstacle(task)):
                yield family, task, chosen
            elif tasks is None:
                warnings.warn(f"{task} is left out. {obstacle}", stacklevel=2)
            else:
                raise ValueError(f"{task} cannot run. {obstacle}")


def _call(job: Callable[[], Sequence[Any]]) -> Sequence[Any]:
    return job()

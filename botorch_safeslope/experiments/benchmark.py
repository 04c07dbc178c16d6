"""Run every method on every task, and summarise safety and progress together."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import as_count
from botorch_safeslope.errors import NoSafePointError, SafetyWarning, UnknownNameError
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.benchmark_results import Score, Table
from botorch_safeslope.experiments.output import writable_directory
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.experiments.tasks import (
    LARGE_TASKS,
    NOISE_SD,
    SOLVED_GAP,
    TASKS,
    Cost,
    Task,
    make_task,
)
from botorch_safeslope.tuning.priors import SimulatorPrior
from botorch_safeslope.tuning.results import Status
from botorch_safeslope.tuning.tuner import SafeTuner

PAPER_METHODS = {
    f"{method.rule.lower()}-{'ar1' if method.ar1 else 'single'}": method for method in paper.METHODS
}
METHODS = ("tuner", "no-ensemble", *PAPER_METHODS, "simulator-optimum")
MAX_RUNS = 100_000


def benchmark(
    tasks: Sequence[str] = tuple(TASKS),
    methods: Sequence[str] = METHODS,
    *,
    runs: int | None = None,
    first_run: int = 0,
    workers: int | None = None,
    output_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Table:
    """Score `methods` on `tasks`. All methods meet the same plants, seeds and noise.

    Args:
        tasks: Names from `TASKS`.
        methods: Names from `METHODS`. The paper's list the grid, so they skip the large tasks.
        runs: For each task; by default 100, or 50 for a large one.
        first_run: The number of the first run, which seeds it.
        workers: Processes; by default one for each core.
        output_dir: Where to write `summary.csv` and `runs.csv`, if anywhere.
        progress: Show a progress bar.
    """
    for name, given, known in (("tasks", tasks, TASKS), ("methods", methods, METHODS)):
        if not given or not set(given) <= set(known):
            raise UnknownNameError(f"{name} must be some of {', '.join(known)}; got {list(given)}.")
    first_run = as_count(first_run, "first_run", least=0)
    runs = None if runs is None else as_count(runs, "runs", most=MAX_RUNS)
    directory = None if output_dir is None else writable_directory(output_dir)
    jobs = [
        (task, first_run + run)
        for task in dict.fromkeys(tasks)
        for run in range(runs or (50 if task in LARGE_TASKS else 100))
    ]
    work = partial(_score_methods, methods=tuple(dict.fromkeys(methods)))
    results = run_all(work, jobs, workers=workers, description="Benchmark" if progress else None)
    table = Table([score for scores in results for score in scores])
    if directory is not None:
        table.write_csv(directory)
    return table


def _score_methods(job: tuple[str, int], methods: Sequence[str]) -> list[Score]:
    name, run = job
    task = make_task(name, run)
    return [
        Score(name, method, run, *score_method(task, method, run))
        for method in methods
        if not (name in LARGE_TASKS and method in PAPER_METHODS)
    ]


def score_method(
    task: Task, method: str, run: int
) -> tuple[int, float, float, int | None, float, str, float]:
    """Return the fields of a `Score` from `unsafe` on."""
    rng = np.random.default_rng(run)

    def measure(X: Tensor) -> Tensor:
        return task.plant(X) + NOISE_SD * torch.from_numpy(rng.standard_normal((len(X), 1)))

    def gaps(X: Tensor) -> Tensor:
        return task.plant(X)[:, 0] - task.best

    stop, status, seconds = -1, "", 0.0
    if method == "simulator-optimum":
        points = recommended = task.design_optimum.expand(task.steps, -1)
    elif method in PAPER_METHODS:
        record = paper.run_method(
            PAPER_METHODS[method],
            task.grid,
            measure,
            task.design,
            task.seeds,
            task.threshold,
            task.steps,
        )
        points, recommended = record.points, record.recommendations
    else:
        points, recommended, stop, status, seconds = _tune(task, measure, method == "tuner")
    # A run that ends for want of a safe point falls back on its seed, and pays for that.
    rest = task.seeds[:1].expand(task.steps, -1)
    points, recommended = (torch.cat([X, rest[len(X) :]]) for X in (points, recommended))
    unsafe = int((task.plant(points) > task.threshold).sum())
    missed = gaps(recommended)
    unsolved = torch.nonzero(missed > SOLVED_GAP).flatten().tolist()
    # The first trial after which the recommendation stays solved.
    settled = max(unsolved, default=-1) + 2
    solved_after = settled if settled <= task.steps else None
    regret = float(gaps(points).sum())
    return unsafe, float(missed[-1]), regret, solved_after, float(missed[stop]), status, seconds


def _tune(task: Task, measure: Cost, with_ensemble: bool) -> tuple[Tensor, Tensor, int, str, float]:
    """Use the whole budget, and note where `run` would have stopped, and why."""
    simulators = [_Timed(task.design), *([_Timed(task.ensemble)] * with_ensemble)]
    prior = SimulatorPrior(*simulators)
    tuner = SafeTuner(task.grid, prior, task.seeds, task.threshold, noise_sd=NOISE_SD)
    points, recommended, stops = [task.seeds[:0]], [task.seeds[:0]], []
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        try:
            for step in range(-len(task.seeds), task.steps):
                x = tuner.ask()[None]
                tuner.tell(x, measure(x))
                if step >= 0:
                    points.append(x)
                    recommended.append(_recommendation(tuner, task))
                if tuner.status is not Status.SEARCHING:
                    stops.append((max(step, 0), str(tuner.status)))
        except NoSafePointError:
            pass
    seconds = time.process_time() - start - sum(simulator.seconds for simulator in simulators)
    stop, status = stops[0] if stops else (-1, str(Status.SEARCHING))
    return torch.cat(points), torch.cat(recommended), stop, status, seconds / len(tuner.history)


def _recommendation(tuner: SafeTuner, task: Task) -> Tensor:
    try:
        return tuner.recommend().x[None]
    except NoSafePointError:
        return task.seeds[:1]


class _Timed:
    """Keeps a simulator's time apart from the tuner's."""

    def __init__(self, simulator: Cost) -> None:
        self._simulator, self.seconds = simulator, 0.0

    def __call__(self, X: Tensor) -> Tensor:
        start = time.process_time()
        values = self._simulator(X)
        self.seconds += time.process_time() - start
        return values

"""The benchmark's methods and their tasks, by name."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

from numpy.random import Generator

from botorch_safeslope.checks import as_count
from botorch_safeslope.errors import UnknownNameError
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.methods import (
    RULES,
    BoTorchLoop,
    GridLoop,
    Method,
    OneShot,
    OneStudy,
    SeparateStudies,
    SimulatorOptimum,
    Tuner,
    TunerOnRanges,
    study_without_drift,
)
from botorch_safeslope.experiments.output import writable_directory
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.experiments.rigs import RIG_TASKS, oven
from botorch_safeslope.experiments.rigs.functions import DESIGN_TASKS, FUNCTION_TASKS, FUNCTIONS
from botorch_safeslope.experiments.rigs.logged import LOGGED_TASKS
from botorch_safeslope.experiments.rigs.lqr import COVERED_TASKS, GRID_TASKS, LARGE_TASKS, ON_RANGES
from botorch_safeslope.experiments.rigs.task import Task
from botorch_safeslope.experiments.runner import Score, run_method
from botorch_safeslope.experiments.summary import Table

MAX_RUNS = 100_000
TaskMakers = Mapping[str, Callable[[int], Task]]


class Entry(NamedTuple):
    """A method of the benchmark.

    Attributes:
        make: Builds it, from a task and a generator of its own.
        tasks: Those that it can run. So the method decides whether an LQR task is posed on
            its grid or on ranges.
        default: Those that it runs when no methods are named; `None` for all.
        trials: Its budget, in place of the task's.
        has_members: Whether it is given the task's stated uncertainty.
    """

    make: Callable[[Any, Generator], Method]
    tasks: TaskMakers
    default: Collection[str] | None = None
    trials: int | None = None
    has_members: bool = True


def _without(tasks: TaskMakers, names: Collection[str]) -> TaskMakers:
    return {name: make for name, make in tasks.items() if name not in names}


_SIMULATORS: dict[str, Any] = {"": None, "-simulator": "function", "-rows": "rows"}
_OVENS = ("oven-sensor", "oven-plain")
_OWN_BUDGET = ("beam", *DESIGN_TASKS)
_LOADS = {name: RIG_TASKS[name] for name in ("batch-loads", "servo-loads")}
_DRIFT = {"servo-drift": RIG_TASKS["servo-drift"]}
_WITHOUT_CONTEXT = _without(RIG_TASKS, _LOADS)
# For the methods that list the grid, or the whole safe set.
_SMALL_GRIDS = _without(GRID_TASKS, LARGE_TASKS)

METHODS = {
    "tuner": Entry(Tuner, GRID_TASKS),
    "no-ensemble": Entry(partial(Tuner, ensemble=False), GRID_TASKS, has_members=False),
    **{
        rule + suffix: Entry(
            partial(GridLoop.from_simulator, rule=rule, ensemble=bool(suffix)),
            GRID_TASKS if rule == "lcb" else _SMALL_GRIDS,
            default,
            trials=30 if rule == "lcb" else 100,
        )
        for suffix, default in (("", None), ("-ensemble", ["poor-model"]))
        for rule in RULES
    },
    **{
        f"{method.rule.lower()}-{'ar1' if method.ar1 else 'single'}": Entry(
            partial(GridLoop.from_paper, method=method), _SMALL_GRIDS
        )
        for method in paper.METHODS
    },
    "study": Entry(OneStudy, RIG_TASKS),
    "study-50": Entry(partial(OneStudy, calls=50), RIG_TASKS, ["batch", "servo", "tanks"]),
    "study-2000": Entry(partial(OneStudy, calls=2000), RIG_TASKS, ["batch", "servo", "tanks"]),
    "study-blind": Entry(
        partial(OneStudy, calls=None),
        RIG_TASKS | DESIGN_TASKS,
        ["batch", "servo", "oven-plain", *_OWN_BUDGET],
        trials=60,
        has_members=False,
    ),
    "study-learner": Entry(partial(OneStudy, calls=None), LOGGED_TASKS, has_members=False),
    "one-shot": Entry(OneShot, LOGGED_TASKS),
    "study-batch3": Entry(partial(OneStudy, batch_size=3), _WITHOUT_CONTEXT, ["batch", "servo"]),
    "study-no-drift": Entry(study_without_drift, _DRIFT),
    "study-separate": Entry(SeparateStudies, _LOADS),
    "grid-tuner": Entry(TunerOnRanges, _WITHOUT_CONTEXT, RIG_TASKS.keys() - {*ON_RANGES, *_DRIFT}),
    "simulator-optimum": Entry(SimulatorOptimum, RIG_TASKS | GRID_TASKS),
    "guard": Entry(BoTorchLoop, FUNCTION_TASKS | DESIGN_TASKS),
    "guard-q3": Entry(partial(BoTorchLoop, q=3), FUNCTION_TASKS, FUNCTIONS),
    "guard-list": Entry(partial(BoTorchLoop, search="list"), FUNCTION_TASKS, FUNCTIONS),
    "guard-model": Entry(partial(BoTorchLoop, guard_model=True), FUNCTION_TASKS | DESIGN_TASKS),
    **{
        f"guard-6{suffix}": Entry(
            partial(BoTorchLoop, guard_model=True, simulator=kind), FUNCTION_TASKS, FUNCTIONS, 6
        )
        for suffix, kind in _SIMULATORS.items()
    },
    "unguarded": Entry(partial(BoTorchLoop, search="unguarded"), FUNCTION_TASKS),
    "grid": Entry(partial(BoTorchLoop, search="grid"), FUNCTION_TASKS),
}
# Each task, with its default number of runs.
TASKS = {
    **dict.fromkeys(GRID_TASKS, 100),
    **dict.fromkeys(_without(RIG_TASKS | DESIGN_TASKS, GRID_TASKS), 60),
    **dict.fromkeys(_without(LOGGED_TASKS, GRID_TASKS), 40),
    **dict.fromkeys((*_LOADS, *_DRIFT, *FUNCTION_TASKS), 30),
    "cart-pole": 25,
    **dict.fromkeys((*_OVENS, "laplacian"), 20),
    **dict.fromkeys(("samsbo-branin", "samsbo-powell"), 15),
}


def score(task: str, method: str, run: int) -> Score:
    """Run one method on one task. The run number decides the plant, the start and the noise."""
    entry = METHODS[method]
    problem = entry.tasks[task](run)
    # Under drift, the length is part of the plant.
    if entry.trials and problem.drift is None and task not in _OWN_BUDGET:
        problem = replace(problem, trials=entry.trials)
    return run_method(problem, entry.make, run, covered=entry.has_members and task in COVERED_TASKS)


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
    """Score `methods` on `tasks`.

    Args:
        tasks: Names from `TASKS`; by default all.
        methods: Names from `METHODS`. Each runs the tasks that it can. By default, each task
            gets those that list it in `Entry.default`.
        runs: For each task; by default its number in `TASKS`.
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
        (task, method, first_run + run)
        for task, method in _pairs(tasks, methods)
        for run in range(runs or TASKS[task])
    ]
    if not jobs:
        offer = dict.fromkeys(method for _, method in _pairs(tasks, list(METHODS)))
        raise ValueError(f"None of the methods can run these tasks. These can: {', '.join(offer)}.")
    directory = None if output_dir is None else writable_directory(output_dir)
    label = "Benchmark" if progress else None
    scores = run_all(lambda job: score(*job), jobs, workers=workers, description=label)
    table = Table(dict(zip(jobs, scores, strict=True)))
    if directory is not None:
        table.write_csv(directory)
    return table


def _pairs(tasks: Sequence[str] | None, methods: Sequence[str] | None) -> Iterator[tuple[str, str]]:
    for task in dict.fromkeys(tasks or TASKS):
        named = methods or [n for n, m in METHODS.items() if m.default is None or task in m.default]
        able = [method for method in dict.fromkeys(named) if task in METHODS[method].tasks]
        if able and task in _OVENS and not find_spec("tclab"):
            if tasks is not None:
                raise ValueError(f"{task} cannot run. {oven.NEEDS_TCLAB}")
            warnings.warn(f"{task} is left out. {oven.NEEDS_TCLAB}", stacklevel=2)
        else:
            yield from ((task, method) for method in able)

"""The benchmark's methods and their tasks, by name."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

from numpy.random import Generator

from benchmarks.methods.base import Method
from benchmarks.methods.guard import BoTorchLoop
from benchmarks.methods.least_squares import LeastSquares
from benchmarks.methods.loop import FittedLoop, GridLoop
from benchmarks.methods.study import (
    EnsembleStudy,
    ObjectiveStudy,
    OneShot,
    OneStudy,
    SeparateStudies,
    WithoutLogs,
)
from benchmarks.rigs import beam, functions, linear_loops, lqr, oven, two_pids
from benchmarks.rigs.fitted import FITTED_TASKS
from benchmarks.rigs.functions import DESIGN_TASKS, FUNCTION_TASKS, FUNCTIONS
from benchmarks.rigs.late import LATE_TASKS
from benchmarks.rigs.laws import LAW_TASKS
from benchmarks.rigs.logged import LOGGED_TASKS
from benchmarks.rigs.lqr import GRID_TASKS, LARGE_TASKS, ON_RANGES
from benchmarks.rigs.modelled import MODELLED_TASKS
from benchmarks.rigs.task import Task
from benchmarks.runner import Score, run_method
from botorch_safeslope.experiments import paper

TaskMakers = dict[str, Callable[[int], Task]]


class Entry(NamedTuple):
    """A method of the benchmark.

    Attributes:
        make: Builds it, from a task and a generator of its own.
        tasks: Those that it can run. So the method decides whether an LQR task is posed on
            its grid or on ranges.
        default: Those that it runs when no methods are named; `None` for all.
        trials: Its budget, in place of the task's.
    """

    make: Callable[[Any, Generator], Method]
    tasks: TaskMakers
    default: Collection[str] | None = None
    trials: int | None = None


def _without(tasks: TaskMakers, names: Collection[str]) -> TaskMakers:
    return {name: make for name, make in tasks.items() if name not in names}


_OVENS: TaskMakers = {
    "oven-sensor": lambda run: oven.oven(sensor=True),
    "oven-plain": lambda run: oven.oven(sensor=False),
}
_LOADS: TaskMakers = {
    "batch-loads": lambda run: linear_loops.batch(run).with_load("load"),
    "servo-loads": lambda run: linear_loops.servo(run).with_load("payload"),
}
_DRIFT: TaskMakers = {"servo-drift": linear_loops.servo_drift}
RIG_TASKS: TaskMakers = {
    "batch": linear_loops.batch,
    "servo": linear_loops.servo,
    "tanks": two_pids.tanks,
    "gantry": two_pids.gantry,
    "beam": beam.beam,
    **_OVENS,
    **{name: partial(lqr.on_ranges, name) for name in ON_RANGES},
    "poor-model-steps": partial(lqr.on_ranges, "poor-model", step=0.05),
    "tail-steps": partial(lqr.on_ranges, "tail", step=0.05),
    **functions.SAMSBO_TASKS,
    **_LOADS,
    **_DRIFT,
}
_BLIND_TASKS: TaskMakers = {"beam-loss": beam.beam_loss, **DESIGN_TASKS}
_OWN_BUDGET = ("beam", *_BLIND_TASKS)
_WITHOUT_CONTEXT = _without(RIG_TASKS, _LOADS)
# For the methods that list the grid, or the whole safe set.
_SMALL_GRIDS = _without(GRID_TASKS, LARGE_TASKS)
_POOR = ["poor-model"]
_WITH_MEMBERS = partial(GridLoop, ensemble=True)
_ON_GUARD_MODEL = partial(BoTorchLoop, guard_model=True)

METHODS = {
    "lcb": Entry(partial(GridLoop, rule="lcb"), GRID_TASKS, trials=30),
    "safeslope": Entry(partial(GridLoop, rule="safeslope"), _SMALL_GRIDS, trials=100),
    "safeucb": Entry(partial(GridLoop, rule="safeucb"), _SMALL_GRIDS, trials=100),
    "safeslope-late": Entry(partial(GridLoop, rule="safeslope"), LATE_TASKS),
    "lcb-late": Entry(partial(GridLoop, rule="lcb"), LATE_TASKS),
    "safeslope-black-box": Entry(partial(GridLoop, rule="safeslope", black_box=True), LATE_TASKS),
    "safeslope-fitted": Entry(FittedLoop, FITTED_TASKS),
    "safeslope-trusted": Entry(partial(FittedLoop, trust_model=True), FITTED_TASKS),
    "lcb-ensemble": Entry(partial(_WITH_MEMBERS, rule="lcb"), GRID_TASKS, _POOR, 30),
    "safeslope-ensemble": Entry(partial(_WITH_MEMBERS, rule="safeslope"), _SMALL_GRIDS, _POOR, 100),
    "safeucb-ensemble": Entry(partial(_WITH_MEMBERS, rule="safeucb"), _SMALL_GRIDS, _POOR, 100),
    "safeslope-ar1": Entry(partial(GridLoop, rule=paper.METHODS[0]), _SMALL_GRIDS),
    "safeslope-single": Entry(partial(GridLoop, rule=paper.METHODS[1]), _SMALL_GRIDS),
    "safeucb-ar1": Entry(partial(GridLoop, rule=paper.METHODS[2]), _SMALL_GRIDS),
    "safeucb-single": Entry(partial(GridLoop, rule=paper.METHODS[3]), _SMALL_GRIDS),
    "study": Entry(OneStudy, RIG_TASKS),
    "study-ensemble": Entry(EnsembleStudy, {name: RIG_TASKS[name] for name in ON_RANGES}),
    "study-objective": Entry(ObjectiveStudy, LATE_TASKS | _SMALL_GRIDS, LATE_TASKS, trials=25),
    "study-50": Entry(partial(OneStudy, calls=50), RIG_TASKS, ["batch", "servo", "tanks"]),
    "study-2000": Entry(partial(OneStudy, calls=2000), RIG_TASKS, ["batch", "servo", "tanks"]),
    "study-blind": Entry(
        partial(OneStudy, calls=None),
        RIG_TASKS | _BLIND_TASKS,
        ["batch", "servo", "oven-plain", *_OWN_BUDGET],
        trials=60,
    ),
    "study-learner": Entry(partial(OneStudy, calls=None), LOGGED_TASKS | LAW_TASKS),
    "study-logs": Entry(partial(OneStudy, calls=400), MODELLED_TASKS),
    "study-no-logs": Entry(partial(WithoutLogs, calls=400), MODELLED_TASKS),
    "least-squares": Entry(LeastSquares, MODELLED_TASKS),
    "one-shot": Entry(OneShot, LOGGED_TASKS),
    "study-batch3": Entry(partial(OneStudy, batch_size=3), _WITHOUT_CONTEXT, ["batch", "servo"]),
    "study-no-drift": Entry(lambda task, rng: OneStudy(replace(task, drift=None), rng), _DRIFT),
    "study-separate": Entry(SeparateStudies, _LOADS),
    "simulator-optimum": Entry(Method, RIG_TASKS | GRID_TASKS),
    "guard": Entry(BoTorchLoop, FUNCTION_TASKS | DESIGN_TASKS),
    "guard-q3": Entry(partial(BoTorchLoop, q=3), FUNCTION_TASKS, FUNCTIONS),
    "guard-list": Entry(partial(BoTorchLoop, search="list"), FUNCTION_TASKS, FUNCTIONS),
    "guard-model": Entry(_ON_GUARD_MODEL, FUNCTION_TASKS | DESIGN_TASKS),
    "guard-6": Entry(_ON_GUARD_MODEL, FUNCTION_TASKS, FUNCTIONS, 6),
    "guard-6-simulator": Entry(
        partial(_ON_GUARD_MODEL, simulator="function"), FUNCTION_TASKS, FUNCTIONS, 6
    ),
    "guard-6-rows": Entry(partial(_ON_GUARD_MODEL, simulator="rows"), FUNCTION_TASKS, FUNCTIONS, 6),
    "unguarded": Entry(partial(BoTorchLoop, search="unguarded"), FUNCTION_TASKS),
    "grid": Entry(partial(BoTorchLoop, search="grid"), FUNCTION_TASKS),
}
# Each task, with its default number of runs.
TASKS = {
    **dict.fromkeys(GRID_TASKS, 100),
    **dict.fromkeys(_without(RIG_TASKS | _BLIND_TASKS, GRID_TASKS), 60),
    **dict.fromkeys(_without(LOGGED_TASKS, GRID_TASKS), 40),
    **dict.fromkeys(LAW_TASKS, 40),
    **dict.fromkeys(_without(MODELLED_TASKS, RIG_TASKS), 40),
    **dict.fromkeys((*_LOADS, *_DRIFT, *FUNCTION_TASKS), 30),
    **dict.fromkeys(LATE_TASKS, 30),
    **dict.fromkeys(FITTED_TASKS, 20),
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
    return run_method(problem, entry.make, run)


def pairs(tasks: Sequence[str] | None, methods: Sequence[str] | None) -> list[tuple[str, str]]:
    """Return each task with each method that can run it.

    By default that is all tasks, each with the methods that list it in `Entry.default`.
    """
    for name, given, known in (("tasks", tasks, TASKS), ("methods", methods, METHODS)):
        if given and not set(given) <= set(known):
            raise ValueError(f"{name} must be some of {', '.join(known)}; got {list(given)}.")
    if not (found := list(_pairs(tasks, methods))):
        offer = dict.fromkeys(method for _, method in _pairs(tasks, list(METHODS)))
        raise ValueError(f"None of the methods can run these tasks. These can: {', '.join(offer)}.")
    return found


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

"""The problems of the comparison, and the tuners that run each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import NamedTuple

from benchmarks.methods.study import OneStudy
from benchmarks.rigs.functions import DESIGN_TASKS
from benchmarks.rigs.logged import LOGGED_TASKS
from benchmarks.rigs.modelled import MODELLED_TASKS
from benchmarks.rigs.task import Task
from benchmarks.rigs.tune_control import TUNECONTROL_TASKS
from benchmarks.runner import Score, run_method

OURS = "study"


class Peer(NamedTuple):
    """Another tuner.

    Attributes:
        method: Its class in `benchmarks.methods`, which is imported only if it runs.
        needs: The packages that this imports.
    """

    method: str
    needs: tuple[str, ...] = ()


class Problem(NamedTuple):
    """A problem of the comparison.

    Attributes:
        make: Builds its task from a run number.
        peers: Those that run it beside the study.
        logged: Whether its trials give logs. It then keeps its own budget, of five trials.
        calls: The study's simulator calls a trial, if the task has a model.
        needs: The packages that it imports.
    """

    make: Callable[[int], Task]
    peers: tuple[str, ...]
    logged: bool = False
    calls: int | None = None
    needs: tuple[str, ...] = ()


PEERS = {
    "xopt-travel": Peer("xopt_ei:XoptTravel", ("xopt",)),
    "xopt-turbo": Peer("xopt_ei:XoptTurbo", ("xopt",)),
    "safeopt": Peer("safeopt_grid:SafeOptGrid", ("GPy", "safeopt")),
    "least-squares": Peer("least_squares:LeastSquares"),
    "one-shot": Peer("study:OneShot"),
}
TUNERS = (OURS, *PEERS)

_XOPT = ("xopt-travel", "xopt-turbo")
_ON_TWO_AXES = (*_XOPT, "safeopt")
_from_tunecontrol = partial(Problem, peers=_ON_TWO_AXES, needs=("tunecontrol",))
PROBLEMS = {
    "gramacy": Problem(DESIGN_TASKS["gramacy"], _ON_TWO_AXES),
    "spring": Problem(DESIGN_TASKS["spring"], _XOPT),
    "cascaded-tanks": _from_tunecontrol(TUNECONTROL_TASKS["cascaded-tanks"]),
    "cart-pole": _from_tunecontrol(TUNECONTROL_TASKS["cart-pole"]),
    "pendulum": Problem(
        MODELLED_TASKS["pendulum"], ("least-squares",), logged=True, calls=400, needs=("gymnasium",)
    ),
    "process": Problem(LOGGED_TASKS["process"], ("one-shot",), logged=True),
}


class Job(NamedTuple):
    """One run. Its number decides the plant, the start and the noise, whatever the tuner."""

    problem: str
    tuner: str
    run: int
    trials: int | None  # With the start's. `None` keeps the problem's own budget.

    def needs(self) -> tuple[str, ...]:
        """Return the packages that the run imports, beyond the library's own."""
        for_tuner = () if self.tuner == OURS else PEERS[self.tuner].needs
        return (*PROBLEMS[self.problem].needs, *for_tuner)

    def score(self) -> Score:
        """Run it."""
        problem = PROBLEMS[self.problem]
        task = problem.make(self.run)
        task = replace(task, trials=self.trials or task.trials, goes_past_budget=False)
        if self.tuner == OURS:
            return run_method(task, partial(OneStudy, calls=problem.calls), self.run)
        method = resolve_name(f"benchmarks.methods.{PEERS[self.tuner].method}")
        return run_method(task, method, self.run)

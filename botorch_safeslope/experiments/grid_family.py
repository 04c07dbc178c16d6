"""The benchmark's family of grid tasks: `SafeTuner` and the paper's methods on LQR plants."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope import SafeTuner, SimulatorPrior
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.claims import Claims, judge_claims, settled_after
from botorch_safeslope.experiments.family import Family
from botorch_safeslope.experiments.intervals import bootstrap, percentage
from botorch_safeslope.experiments.loop import RULES, run_loop
from botorch_safeslope.experiments.tasks import (
    COVERED_TASKS,
    LARGE_TASKS,
    NOISE_SD,
    SOLVED_GAP,
    TASKS,
    Cost,
    Task,
    make_task,
)

PAPER_METHODS = {
    f"{method.rule.lower()}-{'ar1' if method.ar1 else 'single'}": method for method in paper.METHODS
}
# The loop on `AR1GP.from_simulator`: each rule on the simulator alone, and with the ensemble.
LOOP_METHODS = {rule + suffix: rule for suffix in ("", "-ensemble") for rule in RULES}
_WITH_ENSEMBLE = LOOP_METHODS.keys() - RULES.keys()


class Score(NamedTuple):
    """One run of one method. Costs are the true ones, and the seeds' trials do not count.

    Attributes:
        unsafe: Trials above the threshold.
        gap: From the last recommendation to the grid's best cost.
        regret: The sum of that gap over the trials.
        solved_after: The trials after which the recommendation stayed solved, if it did.
        gap_at_stop: The gap when the tuner's status first left "searching".
        status: That status; empty for the other methods.
        seconds: The tuner's time for each trial, without the simulators'.
        calls: The loop's simulator calls: points times members.
        claims: How true the tuner's status was.
    """

    task: str
    method: str
    run: int
    unsafe: int
    gap: float
    regret: float
    solved_after: int | None
    gap_at_stop: float
    status: str
    seconds: float
    calls: int | None = None
    claims: Claims | None = None


def score_method(name: str, task: Task, method: str, run: int) -> Score:
    """Run one method on `task`, which is called `name`, with the noise of run number `run`."""
    rng = np.random.default_rng(run)

    def measure(X: Tensor) -> Tensor:
        return task.plant(X) + NOISE_SD * torch.from_numpy(rng.standard_normal((len(X), 1)))

    def gaps(X: Tensor) -> Tensor:
        return task.plant(X)[:, 0] - task.best

    statuses: list[str] = []
    seconds, calls = 0.0, None
    if method == "simulator-optimum":
        points = recommended = task.design_optimum.expand(task.steps, -1)
    elif method in LOOP_METHODS:
        rule = LOOP_METHODS[method]
        task = replace(task, steps=RULES[rule][1])
        prior = SimulatorPrior(task.design, None if method == rule else task.ensemble)
        points, recommended, _ = run_loop(task, measure, rule, prior, task.steps)
        calls = prior.calls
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
        points, recommended, statuses, seconds = _tune(task, measure, method == "tuner")
    # A run that ends for want of a safe point falls back on its seed, and pays for that.
    rest = task.seeds[:1].expand(task.steps, -1)
    points, recommended = (torch.cat([X, rest[len(X) :]]) for X in (points, recommended))
    unsafe, missed = (task.plant(points)[:, 0] > task.threshold).tolist(), gaps(recommended)
    solved = (missed <= SOLVED_GAP).tolist()
    # Where `run` would have stopped, and why.
    stops = [(step, status) for step, status in enumerate(statuses) if status != "searching"]
    stop, status = stops[0] if stops else (-1, "searching" if statuses else "")
    covered = method == "tuner" and name in COVERED_TASKS
    return Score(
        name,
        method,
        run,
        unsafe=sum(unsafe),
        gap=float(missed[-1]),
        regret=float(gaps(points).sum()),
        solved_after=settled_after(solved),
        gap_at_stop=float(missed[stop]),
        status=status,
        seconds=seconds,
        calls=calls,
        claims=judge_claims(statuses, solved, unsafe, covered=covered) if statuses else None,
    )


def _score(name: str, run: int, methods: Sequence[str]) -> list[Score]:
    task = make_task(name, run)
    return [score_method(name, task, method, run) for method in methods]


def _summarise(scores: list[Score]) -> dict[str, Any]:
    regrets = [score.regret for score in scores]
    return {
        "clean": percentage([score.unsafe == 0 for score in scores]),
        "solved": percentage([score.gap <= SOLVED_GAP for score in scores]),
        "median_regret": bootstrap(regrets, np.median),
        "mean_regret": bootstrap(regrets, np.mean),
        "trials_until_solved": bootstrap(
            [score.solved_after for score in scores if score.solved_after], np.median
        ),
        "solved_at_stop": percentage([score.gap_at_stop <= SOLVED_GAP for score in scores]),
        "calls_per_run": float(np.mean([score.calls or np.nan for score in scores])),
        "stalled": sum(score.status == "stalled" for score in scores),
        "model_mismatch": sum(score.status == "model_mismatch" for score in scores),
        "seconds_per_trial": float(np.mean([score.seconds for score in scores])),
    }


def _tune(
    task: Task, measure: Cost, with_ensemble: bool
) -> tuple[Tensor, Tensor, list[str], float]:
    """Use the whole budget. Return the trials, recommendations, statuses and seconds a trial."""
    simulators = [_Timed(task.design), *([_Timed(task.ensemble)] * with_ensemble)]
    prior = SimulatorPrior(*simulators)
    tuner = SafeTuner(task.grid, prior, task.seeds, task.threshold, noise_sd=NOISE_SD)
    points, recommended, statuses = [task.seeds[:0]], [task.seeds[:0]], []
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
                    statuses.append(str(tuner.status))
        except NoSafePointError:
            statuses += [str(tuner.status)] * (task.steps - len(statuses))
    seconds = time.process_time() - start - sum(simulator.seconds for simulator in simulators)
    return torch.cat(points), torch.cat(recommended), statuses, seconds / len(tuner.history)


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


FAMILY = Family(
    name="grid",
    runs={task: 50 if task in LARGE_TASKS else 100 for task in TASKS},
    methods=("tuner", "no-ensemble", *LOOP_METHODS, *PAPER_METHODS, "simulator-optimum"),
    score=_score,
    summarise=_summarise,
    titles={
        "clean": "Clean, %",
        "solved": "Solved, %",
        "median_regret": "Median regret",
        "mean_regret": "Mean regret",
        "trials_until_solved": "Trials until solved",
        "calls_per_run": "Calls a run",
    },
    # These list the grid, or the whole safe set.
    applies=lambda task, method: not (task in LARGE_TASKS and method.startswith("safe")),
    by_default=lambda task, method: task == "poor-model" or method not in _WITH_ENSEMBLE,
)

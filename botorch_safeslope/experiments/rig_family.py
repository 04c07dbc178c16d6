"""The benchmark's family of rig tasks: `Study`, its variants and its baselines."""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from botorch_safeslope.experiments.family import Family
from botorch_safeslope.experiments.intervals import bootstrap, percentage
from botorch_safeslope.experiments.rig_methods import METHODS
from botorch_safeslope.experiments.rig_run import Outcome, run_method
from botorch_safeslope.experiments.rigs import RIG_TASKS, lqr, oven
from botorch_safeslope.experiments.tasks import COVERED_TASKS

BLIND_TRIALS = 60

_OVENS = ("oven-sensor", "oven-plain")
_LOADED = ("batch-loads", "servo-loads")
_RUNS = {
    **dict.fromkeys(RIG_TASKS, 60),
    **dict.fromkeys((*_OVENS, "laplacian"), 20),
    **dict.fromkeys(("samsbo-branin", "samsbo-powell"), 15),
    **dict.fromkeys((*_LOADED, "servo-drift"), 30),
}
_WITHOUT_CONTEXT = set(RIG_TASKS) - set(_LOADED)
# The tasks of the methods that cannot run all.
_CAN_RUN = {
    "study-batch3": _WITHOUT_CONTEXT,
    "study-no-drift": {"servo-drift"},
    "study-separate": set(_LOADED),
    "grid-tuner": _WITHOUT_CONTEXT,
}
# The tasks of the methods that by default run fewer than they can.
_BY_DEFAULT = {
    "study-50": {"batch", "servo", "tanks"},
    "study-2000": {"batch", "servo", "tanks"},
    "study-blind": {"batch", "servo"},
    "study-batch3": {"batch", "servo"},
    "grid-tuner": set(RIG_TASKS) - {*lqr.NAMES, "servo-drift"},  # The grid's family has the first.
}

Score = namedtuple("Score", ["task", "method", "run", *Outcome._fields])  # type: ignore[misc]


def _score(name: str, run: int, methods: Sequence[str]) -> list[Any]:
    task, scores = RIG_TASKS[name](run), []
    for method in methods:
        blind = method == "study-blind"
        outcome = run_method(
            replace(task, trials=max(task.trials, BLIND_TRIALS)) if blind else task,
            METHODS[method],
            run,
            covered=name in COVERED_TASKS and not blind,
        )
        scores.append(Score(name, method, run, *outcome))  # type: ignore[call-arg]
    return scores


def _summarise(scores: list[Any]) -> dict[str, Any]:
    figures = {
        "clean": percentage([score.unsafe == 0 for score in scores]),
        "solved": percentage([score.solved for score in scores]),
        "median_gain": bootstrap([100 * score.gain for score in scores], np.median),
        "mean_gap": float(np.mean([score.gap for score in scores])),
        "median_gap": float(np.median([score.gap for score in scores])),
        "unsafe_trials": float(np.mean([score.unsafe for score in scores])),
        "calls_per_run": float(np.mean([score.calls for score in scores])),
        "most_calls": max(score.most_calls for score in scores),
        "seconds_per_trial": float(np.mean([score.seconds for score in scores])),
    }
    if settled := [score for score in scores if score.solved_after]:
        trials = [score.solved_after for score in settled]
        rounds = [score.rounds_until_solved for score in settled]
        figures["trials_until_solved"] = bootstrap(trials, np.median)
        if rounds != trials:
            figures["rounds_until_solved"] = bootstrap(rounds, np.median)
    return figures


FAMILY = Family(
    name="rig",
    runs=_RUNS,
    methods=tuple(METHODS),
    score=_score,
    summarise=_summarise,
    titles={
        "clean": "Clean, %",
        "solved": "Solved, %",
        "median_gain": "Median gain, %",
        "mean_gap": "Mean gap",
        "trials_until_solved": "Trials until solved",
        "rounds_until_solved": "Rounds until solved",
        "calls_per_run": "Calls a run",
        "most_calls": "Most a trial",
        "seconds_per_trial": "Seconds a trial",
    },
    applies=lambda task, method: task in _CAN_RUN.get(method, RIG_TASKS),
    by_default=lambda task, method: task in _BY_DEFAULT.get(method, RIG_TASKS),
    obstacle=lambda task: oven.NEEDS_TCLAB if task in _OVENS and not find_spec("tclab") else "",
)

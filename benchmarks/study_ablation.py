"""Takes one ingredient of `Study` out at a time: python benchmarks/study_ablation.py [RUNS]."""

import sys
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from botorch_safeslope import SafetyWarning, Simulator, Study
from botorch_safeslope.experiments.rigs import RIG_TASKS
from botorch_safeslope.study.policy import Policy

FIRST_RUN = 10_000
# The factor on RUNS. Unsafe trials at a cliff are rare, so it takes more runs to count them.
TASKS = {"batch": 1, "oven-plain": 1, "poor-model": 4}
DEFAULT = Policy()


def widths(**changes):
    return replace(DEFAULT, widths=replace(DEFAULT.widths, **changes))


VARIANTS = {
    "The default": DEFAULT,
    "No barrier on the margins": replace(DEFAULT, barrier=0.0),
    "No weights on the members": widths(effective_share=1.0),
    "No sharing between outputs": widths(share=False),
    "No tempering, and noise is all noise": widths(temper=1.0, detail=0.0),
}


def play(name, run):
    """Return the unsafe trials of one run, their mean gain, and that of its recommendation."""
    task, rng, asks = RIG_TASKS[name](run), np.random.default_rng(run), []
    simulator = Simulator(task.model, task.uncertain, vectorized=True)
    options = {"minimize": task.minimize, "upper": task.upper, "start": task.start}
    study = Study(task.parameters, **options, simulator=simulator, seed=run)
    for _ in range(task.trials):
        asks.append(study.ask())
        study.tell(asks[-1], task.measure(asks[-1], rng))
    unsafe = sum(not task.is_safe(x) for x in asks)
    return unsafe, np.mean([task.gain(x) for x in asks]), task.gain(study.recommend().parameters)


def main(runs):
    warnings.simplefilter("ignore", SafetyWarning)
    print(f"| Unclean runs; mean gain of the trials, and at the end | {' | '.join(TASKS)} |")
    for label, policy in VARIANTS.items():
        cells = []
        with patch("botorch_safeslope.study.study.Policy", return_value=policy):
            for name, factor in TASKS.items():
                # Every third run number reaches all families of `batch`.
                numbers = range(FIRST_RUN, FIRST_RUN + 3 * factor * runs, 3)
                unsafe, *gains = np.transpose([play(name, run) for run in numbers])
                means = ", ".join(f"{gain.mean():.3f}" for gain in gains)
                cells.append(f"{np.count_nonzero(unsafe)} of {len(numbers)}; {means}")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 16)

"""Take each ingredient out of the prior of `AR1GP.from_simulator` in turn, on the same runs.

The step limit counts where the members lack the plant's delay. To see that, pass
`--method safeslope-black-box --tasks late-dc-motor`.
"""

import argparse
import math
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.catalog import score
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.models.gridded import simulator_process
from botorch_safeslope.models.gridded.simulator_process import GridWidths

VARIANTS = {
    "The default": {},
    "No weights on the members": {"effective": math.inf},
    "No term for their rise": {"rise": 0.0},
    "No step limit": {"step_slope": 0.0},
    "No floor": {"floor": 1e-4},
}


def score_variants(job, method):
    """Return `(not clean, not solved)` for each variant."""
    task, run = job
    scores = []
    for changes in VARIANTS.values():
        with mock.patch.object(simulator_process, "WIDTHS", GridWidths(**changes)):
            result = score(task, method, run)
        scores.append((result.unsafe > 0, not result.solved))
    return scores


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks ablation", description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="for each task")
    parser.add_argument("--first-run", type=int, default=10_000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--tasks", nargs="+", default=["paper", "actuator-lag", "poor-model"])
    parser.add_argument("--method", default="safeslope")
    options = parser.parse_args(words)
    runs = range(options.first_run, options.first_run + options.runs)
    jobs = [(task, run) for task in options.tasks for run in runs]
    work = partial(score_variants, method=options.method)
    results = np.sum(run_all(work, jobs, workers=options.workers, description="Runs"), axis=0)
    print(f"| Of {len(jobs)} runs | Not clean | Not solved |\n|---|---|---|")
    for name, (unclean, unsolved) in zip(VARIANTS, results, strict=True):
        print(f"| {name} | {unclean} | {unsolved} |")

"""Take each ingredient out of the default tuner in turn, on the two-gain tasks.

    python benchmarks/ablation.py

Runs stop when the tuner's status says so, as `SafeTuner.run` does by default.
"""

import argparse
import math
import warnings
from contextlib import nullcontext, suppress
from functools import partial
from unittest import mock

import numpy as np

from botorch_safeslope import NoSafePointError, SafeSlope, SafeSlopeLCB, SafeTuner, SimulatorPrior
from botorch_safeslope.control import LQREnsemble
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.experiments.tasks import LARGE_TASKS, NOISE_SD, SOLVED_GAP, TASKS, make_task
from botorch_safeslope.models import member_weights
from botorch_safeslope.models.gridded import simulator_process as prior
from botorch_safeslope.models.gridded.widths import GridWidths
from botorch_safeslope.study.gridded import walk
from botorch_safeslope.study.gridded.policy import GridPolicy
from botorch_safeslope.tuning import arguments


def patch(*arguments):
    return partial(mock.patch.object, *arguments)


def policy(**changes):
    return patch(arguments, "GridPolicy", partial(GridPolicy, **changes))


def widths(**changes):
    return policy(prior=GridWidths(**changes))


def no_cliffs(_, points):
    return np.zeros(len(points), dtype=bool)


# An ensemble that doubts only the actuator's strength, and so misses most of the error.
NARROW = "narrow"
# Each is a context to run in, the acquisition, and the number of members or `NARROW`.
VARIANTS = {
    "The default": (nullcontext, None, 256),
    "No weights on the members": (patch(member_weights, "EFFECTIVE_MEMBERS", math.inf), None, 256),
    "No Matern amplitude": (widths(amplitude=0.0), None, 256),
    "No floor": (widths(floor=1e-4), None, 256),
    "No offset": (widths(offset=0.0), None, 256),
    "Absolute slopes": (nullcontext, partial(SafeSlopeLCB, signed=False), 256),
    "No offered neighbours": (
        patch(walk.SafeSetWalk, "_neighbours_to_offer", lambda *_: []),
        None,
        256,
    ),
    "No limit on the stride": (policy(stride=1.0), None, 256),
    "No look for cliffs": (patch(prior._MemberMoments, "near_cliff", no_cliffs), None, 256),
    "No widening": (patch(walk.SafeSetWalk, "widening", 1.0), None, 256),
    "The paper's widest pick": (nullcontext, partial(SafeSlope, signed=True), 256),
    "16 members": (nullcontext, None, 16),
    "16 members, no limit on the stride": (policy(stride=1.0), None, 16),
    "Narrow": (nullcontext, None, NARROW),
    "Narrow, no Matern amplitude": (widths(amplitude=0.0), None, NARROW),
    "Narrow, no floor": (widths(floor=1e-4), None, NARROW),
    "Narrow, no widening": (patch(walk.SafeSetWalk, "widening", 1.0), None, NARROW),
}


def score_variants(job, names):
    """Return `(unsafe trials, solved)` for each variant."""
    warnings.simplefilter("ignore")
    task, scores = make_task(*job), []
    priors = {size: SimulatorPrior(task.design, task.ensemble[:size]) for size in (16, 256)}
    A, B, factors = task.design.A, task.design.B, np.exp(np.linspace(-0.5, 0.5, 32))
    members = [task.design.disturbed(0 * A, (factor - 1) * B) for factor in factors]
    priors[NARROW] = SimulatorPrior(task.design, LQREnsemble(members))
    for context, acquisition, size in map(VARIANTS.get, names):
        rng, solved = np.random.default_rng(job[1]), False
        with context():
            options = {"noise_sd": NOISE_SD, "acquisition": acquisition}
            tuner = SafeTuner(task.grid, priors[size], task.seeds, task.threshold, **options)
            with suppress(NoSafePointError):
                tuner.run(
                    lambda X, rng=rng: task.plant(X) + rng.normal(0, NOISE_SD), 60, progress=False
                )
                solved = float(task.plant(tuner.recommend().x)) - task.best <= SOLVED_GAP
        tried = [[row[name] for name in task.grid.names] for row in tuner.history]
        scores.append((int((task.plant(task.grid.nearest(tried)) > task.threshold).sum()), solved))
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each task")
    parser.add_argument("--first-run", type=int, default=10_000)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--tasks", nargs="+", default=[t for t in TASKS if t not in LARGE_TASKS])
    parser.add_argument("--only", nargs="+", default=[""], help="words in the variants' names")
    options = parser.parse_args()
    names = [name for name in VARIANTS if any(word in name for word in options.only)]
    runs = range(options.first_run, options.first_run + options.runs)
    jobs = [(task, run) for task in options.tasks for run in runs]
    work = partial(score_variants, names=names)
    results = np.array(run_all(work, jobs, workers=options.workers, description="Runs"))
    print(f"| Of {len(jobs)} runs | Not clean | Not solved |\n|---|---|---|")
    for name, (unsafe, solved) in zip(names, results.transpose(1, 2, 0), strict=True):
        print(f"| {name} | {(unsafe > 0).sum()} | {(solved == 0).sum()} |")

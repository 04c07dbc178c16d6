"""Take each ingredient out of `Study` in turn, on the same runs.

python benchmarks/study_ablation.py simulator
python benchmarks/study_ablation.py blind
"""

import argparse
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from botorch_safeslope.defaults import LogNormal, Policy
from botorch_safeslope.experiments.benchmark import METHODS
from botorch_safeslope.experiments.parallel import run_all
from botorch_safeslope.experiments.runner import run_method

FIRST_RUN = 3_000
DEFAULT = Policy()


def widths(**changes):
    return replace(DEFAULT, widths=replace(DEFAULT.widths, **changes))


def members(**changes):
    return replace(DEFAULT, member_spread=DEFAULT.member_spread._replace(**changes))


SCORE = {
    "The default": DEFAULT,
    "No barrier": replace(DEFAULT, barrier=0.0),
    "No price on risk": replace(DEFAULT, risk_price=0.0),
    "No lookahead": replace(DEFAULT, lookahead=0.0),
}
# The method, the variants, and for each task its runs and trials.
SUITES = {
    "simulator": (
        "study",
        SCORE
        | {
            "No weights on the members": widths(effective_share=1.0),
            "No widening of the stated uncertainty": members(spread=1.0),
            "No shift of the parameters": members(shift=0.0),
        },
        {"batch": (10, 20), "oven-plain": (12, 18), "poor-model": (40, 6), "actuator-lag": (20, 6)},
    ),
    "blind": (
        "study-blind",
        SCORE
        | {
            "No rough part": widths(rough=LogNormal(1e-6, 0.0)),
            "No doubt beyond the readings": widths(kink=1e3),
            "Gaussian tails": widths(degrees=1e6),
            "One lengthscale for all axes": widths(axis=LogNormal(1.0, 0.0)),
            "No warp": widths(pole=LogNormal(1e6, 0.0)),
            "No tempering": widths(temper=1.0),
        },
        {"beam": (6, 40), "servo": (6, 30), "spring": (10, 20), "poor-model": (12, 30)},
    ),
}


def play(job):
    """Return whether one run was clean, and its gain."""
    method, policy, name, trials, index = job
    run = FIRST_RUN + 2 * index  # Every other number reaches all families of `batch` sooner.
    task = replace(METHODS[method].tasks[name](run), trials=trials)
    with (
        patch("botorch_safeslope.study.study.Policy", return_value=policy),
        patch("botorch_safeslope.experiments.runner.PATIENCE", 0),
    ):
        result = run_method(task, METHODS[method].make, run)
    return result.unsafe == 0, result.gain


def cell(results, default):
    """Give the clean runs, and the mean gain or its paired change with the standard error."""
    clean, gains = np.transpose(results)
    if results is default:
        return f"{clean.sum():.0f} of {len(clean)}; {gains.mean():.2f}"
    changes = gains - np.transpose(default)[1]
    error = changes.std(ddof=1) / len(changes) ** 0.5
    return f"{clean.sum():.0f}; {changes.mean():+.2f} ± {error:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--times", type=int, default=1, help="a factor on the number of runs")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    method, variants, tasks = SUITES[options.suite]
    print(f"| Variant | {' | '.join(tasks)} |")
    defaults = {}
    for label, policy in variants.items():
        cells = []
        for name, (runs, trials) in tasks.items():
            jobs = [(method, policy, name, trials, i) for i in range(options.times * runs)]
            results = run_all(play, jobs, workers=options.workers)
            cells.append(cell(results, defaults.setdefault(name, results)))
        print(f"| {label} | {' | '.join(cells)} |", flush=True)

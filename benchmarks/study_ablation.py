"""Take each part out of `Study` in turn, and compare with the default on the same runs."""

import argparse
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.catalog import METHODS
from benchmarks.runner import run_method
from botorch_safeslope.defaults import LogNormal, Policy
from botorch_safeslope.experiments.parallel import run_all

FIRST_RUN = 6_000
DEFAULT = Policy()


class Case(NamedTuple):
    """A task with a method, cut short so that speed counts."""

    method: str
    task: str
    runs: int
    trials: int


def widths(**changes):
    return replace(DEFAULT, widths=replace(DEFAULT.widths, **changes))


def members(**changes):
    return replace(DEFAULT, member_spread=DEFAULT.member_spread._replace(**changes))


PRICE_ON_RISK = {"The price on risk": replace(DEFAULT, risk_price=0.0)}
_DOUBTS = widths(spread=0.0, change=0.0, gain=0.0)
# These five show little one at a time, so they are also taken out together.
TOGETHER = {
    "Three doubts: of the spread, the change and its size": _DOUBTS,
    "Those, bold guesses and the optimism": replace(
        _DOUBTS, boldness=DEFAULT.emulator_sd_factor, optimism=0.0
    ),
}
# Each part is tested where it counted most in runs from 3,000; the price on risk, on four tasks.
VARIANTS = {
    Case("study", "batch", 20, 12): {
        "The optimism of the score": replace(DEFAULT, optimism=0.0),
        **PRICE_ON_RISK,
        "The lookahead": replace(DEFAULT, lookahead=0.0),
        "The members' weights": widths(effective_share=1.0),
        "Doubt that grows with the simulated change": widths(change=0.0),
    },
    Case("study", "oven-plain", 24, 18): {
        **PRICE_ON_RISK,
        **TOGETHER,
        "The barrier": replace(DEFAULT, barrier=0.0),
        "The members' shift": members(shift=0.0),
        "Doubt about the offset": widths(offset=0.0),
        "Doubt that grows with the members' spread": widths(spread=0.0),
    },
    Case("study", "beam", 20, 40): TOGETHER,
    Case("study", "samsbo-powell", 60, 8): {"Doubt about the size of the change": widths(gain=0.0)},
    Case("study", "actuator-lag", 40, 6): {
        "Bold guesses on the interpolation": replace(DEFAULT, boldness=DEFAULT.emulator_sd_factor)
    },
    Case("study", "poor-model", 100, 6): {
        **PRICE_ON_RISK,
        "Widening the stated uncertainty": members(spread=1.0),
    },
    Case("study-blind", "samsbo-branin", 30, 20): {"The warp": widths(pole=LogNormal(1e6, 0.0))},
    Case("study-blind", "spring", 12, 20): {
        "A lengthscale for each axis": widths(axis=LogNormal(1.0, 0.0))
    },
    Case("study-blind", "servo", 12, 30): {
        "Doubt beyond the readings": widths(kink=1e3, nearest_kink=1e3)
    },
    Case("study-blind", "beam", 20, 40): {
        "The rough kernel": widths(rough=LogNormal(1e-6, 0.0)),
        "Student-t tails": widths(degrees=1e6),
        **PRICE_ON_RISK,
        "Tempering": widths(temper=1.0),
    },
}


def play(job):
    """Return whether one run was clean, and its gain."""
    case, policy, index = job
    run = FIRST_RUN + 2 * index  # Every other number reaches all families of `batch` sooner.
    method = METHODS[case.method]
    task = replace(method.tasks[case.task](run), trials=case.trials)
    with (
        patch("botorch_safeslope.study.study.Policy", return_value=policy),
        patch("benchmarks.runner.PATIENCE", 0),
    ):
        result = run_method(task, method.make, run)
    return result.unsafe == 0, result.gain


def measure(case, policy, options):
    """Return which runs were clean, and their gains."""
    jobs = [(case, policy, index) for index in range(options.times * case.runs)]
    return np.transpose(run_all(play, jobs, workers=options.workers))


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks study_ablation", description=__doc__
    )
    parser.add_argument("--tasks", nargs="+", help="only the parts that are tested on these")
    parser.add_argument("--times", type=int, default=1, help="a factor on the number of runs")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args(words)
    print("| Part | Task | Runs | Clean with it | Clean without | Gain that it adds |")
    for case, variants in VARIANTS.items():
        if options.tasks and case.task not in options.tasks:
            continue
        clean, gains = measure(case, DEFAULT, options)
        for label, policy in variants.items():
            clean_without, gains_without = measure(case, policy, options)
            added = gains - gains_without
            print(
                f"| {label} | `{case.task}` | {len(clean)} | {clean.sum():.0f} | "
                f"{clean_without.sum():.0f} | {added.mean():+.3f} ± "
                f"{added.std(ddof=1) / len(added) ** 0.5:.3f} |",
                flush=True,
            )

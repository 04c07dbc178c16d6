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
TASKS = ("batch", "oven-plain", "poor-model")
DEFAULT = Policy()


def widths(**changes):
    return replace(DEFAULT, widths=replace(DEFAULT.widths, **changes))


VARIANTS = {
    "The default": DEFAULT,
    "No pull towards the simulator's best point": replace(DEFAULT, pull=0.0),
    "No thrift with margin": replace(DEFAULT, thrift=0.0),
    "No trials that only open a way": replace(DEFAULT, curiosity=0.0),
    "No price on risk": replace(DEFAULT, risk_price=0.0),
    "No check of single members": replace(DEFAULT, cliff_share=0.0),
    "No weights on the members": widths(effective_share=1.0),
    "No sharing between outputs": widths(share=False),
    "No tempering, and noise is all noise": widths(temper=1.0, detail=0.0),
}


def play(name, run):
    """Return the unsafe trials and the gain of one run."""
    task, rng, unsafe = RIG_TASKS[name](run), np.random.default_rng(run), 0
    simulator = Simulator(task.model, task.uncertain, vectorized=True)
    options = {"minimize": task.minimize, "upper": task.upper, "start": task.start}
    study = Study(task.parameters, **options, simulator=simulator, seed=run)
    for _ in range(task.trials):
        x = study.ask()
        unsafe += not task.is_safe(x)
        study.tell(x, task.measure(x, rng))
    return unsafe, task.gain(study.recommend().parameters)


def main(runs):
    warnings.simplefilter("ignore", SafetyWarning)
    print(f"| Unclean runs of {runs}, and mean gain in % | {' | '.join(TASKS)} |")
    for label, policy in VARIANTS.items():
        cells = []
        with patch("botorch_safeslope.study.study.Policy", return_value=policy):
            for name in TASKS:
                # Every third run number reaches all families of `batch`.
                unsafe, gain = np.transpose([play(name, FIRST_RUN + 3 * i) for i in range(runs)])
                cells.append(f"{np.count_nonzero(unsafe)}, {100 * gain.mean():.0f}")
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 6)

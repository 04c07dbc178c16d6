"""CPU times on one thread."""

import argparse
import json
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from botorch_safeslope import Range, SafetyWarning, Simulator, Study
from botorch_safeslope.journal.journal import Journal
from botorch_safeslope.study.study_file import read_study_file

REPEATS = 3
TIMED_ASKS = 10
QUICK_SHARE = 0.2
JOURNAL_SIZES = (20, 500)
ASKED = 20
READINGS = ["iae=1200", "overshoot=0", "activity=150"]
# Each line: the label, the command that comes before it, the timed command, and whether it
# must be quick.
COMMANDS = [
    ("`--help`", None, ["--help"], True),
    ("`tell`, of the waiting ask", "ask", ["tell", "oven.toml", *READINGS], True),
    ("`tell`, of another point", None, ["tell", "oven.toml", "kp=4", "ti=160", *READINGS], True),
    ("`export`", None, ["export", "oven.toml"], True),
    ("`status`, with no new trial", "status", ["status", "oven.toml"], True),
    ("`ask`, after a trial", None, ["ask", "oven.toml"], False),
]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def loop():
    """The steps of the safe acquisitions: on a simulator's prior, and on a user's own GP."""
    from benchmarks import speed_on_grids as grids

    for cases in grids.two_gains, grids.own_models, grids.many_gains:
        for line in cases():
            print(f"{line}; {peak_megabytes():.0f} MB so far", flush=True)


class Bowl:
    """Three smooth outputs of any number of parameters. It keeps its own time."""

    def __init__(self):
        self.seconds = 0.0

    def __call__(self, gain, **x):
        start = time.process_time()
        X = np.array(list(x.values()))
        outputs = {
            "cost": 1 + gain * ((X - 0.7) ** 2).mean(axis=0) * 10,
            "heat": gain * X.mean(axis=0),
            "wear": gain * (X[::2] ** 2).mean(axis=0),
        }
        self.seconds += time.process_time() - start
        return outputs


def bowl_study(dim, model, folder, **options):
    names = [f"x{i}" for i in range(dim)]
    return Study(
        dict.fromkeys(names, Range(0, 1)),
        minimize="cost",
        upper={"heat": 0.65, "wear": 0.5},
        start=dict.fromkeys(names, 0.3),
        simulator=Simulator(model, {"gain": "1 +- 10%"}, vectorized=True),
        journal=Path(folder) / f"{dim}{len(options)}.jsonl",
        **options,
    )


def measure(x, rng):
    return {name: value + rng.normal(0, 0.003) for name, value in Bowl()(1.05, **x).items()}


def import_trials(study, trials, rng):
    """Import safe trials around the start, which is quicker than asking for them."""
    start = study.ask()
    points = [{name: 0.3 + 0.3 * rng.random() for name in start} for _ in range(trials)]
    study.tell_table([x | measure(x, rng) for x in points])


def seconds_per_trial(study, model, rng):
    """Return the median processor time of an ask and its tell, without the simulator's."""
    times = []
    for _ in range(TIMED_ASKS):
        start = time.process_time() - model.seconds
        x = study.ask()
        study.tell(x, measure(x, rng))
        times.append(time.process_time() - model.seconds - start)
    return np.median(times)


def report(label, seconds):
    print(f"{label}: {seconds:.2f} s a trial, {peak_megabytes():.0f} MB so far", flush=True)


def study():
    """The time and memory of a trial of `Study`, without the simulator's."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for dim, trials in ((10, 100), (30, 1000)):
            study = bowl_study(dim, model := Bowl(), folder)
            import_trials(study, trials - TIMED_ASKS, rng)
            report(f"{dim} parameters, {trials} trials", seconds_per_trial(study, model, rng))
        study = bowl_study(3, model := Bowl(), folder, drift=50)
        for trials in (200, 2000):
            import_trials(study, trials - len(study.history) - TIMED_ASKS, rng)
            report(f"3 parameters, drift, {trials} trials", seconds_per_trial(study, model, rng))


def guarded_step(count, dim):
    """Return the seconds of the fit, `optimize_acqf`, building the guard and `optimize_safe`."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.optim import optimize_acqf

    from benchmarks.methods.guard import fitted_gp
    from botorch_safeslope import SafeGuard, optimize_safe

    bounds = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)
    X = 0.25 + 0.5 * torch.rand(count, dim, dtype=torch.float64)
    Y = 1 - (8 * (X - 0.45) ** 2 + 0.2 * torch.sin(9 * X)).mean(dim=1, keepdim=True)
    Y += 0.01 * torch.randn_like(Y)
    clock = [time.process_time()]
    acqf = LogExpectedImprovement(fitted_gp(X, Y, bounds), best_f=Y.max())
    acqf(X[:1, None])  # Both optimisers use the factorisation that this caches.
    clock.append(time.process_time())
    optimize_acqf(acqf, bounds, q=1, num_restarts=10, raw_samples=512)
    clock.append(time.process_time())
    guard = SafeGuard(X, Y, bounds, lower=0.0)
    clock.append(time.process_time())
    optimize_safe(acqf, guard=guard)
    clock.append(time.process_time())
    return torch.tensor(clock, dtype=torch.float64).diff().tolist()


def guard():
    """One guarded step, beside the fit and `optimize_acqf` of the same loop."""
    import torch

    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", SafetyWarning)  # A stall would be quick, and prove nothing.
    guarded_step(10, 2)
    print("| Readings | Axes | Fit, ms | `optimize_acqf` | `SafeGuard` | `optimize_safe` | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for count in (50, 500):
        for dim in (2, 20):
            steps = [guarded_step(count, dim) for _ in range(REPEATS)]
            times = 1000 * np.median(steps, axis=0)
            cells = " | ".join(f"{ms:,.0f}" for ms in times)
            fit, unguarded, *guarded = times
            print(f"| {count} | {dim} | {cells} | {(fit + sum(guarded)) / (fit + unguarded):.2f} |")


def learner():
    """A tell and the next ask, with logs of 1,000 samples."""
    from dataclasses import replace

    from benchmarks.methods.study import OneStudy
    from benchmarks.rigs.logged import process

    task = replace(process(0, samples=1000), upper={"overshoot": 0.1})
    rng = np.random.default_rng(0)
    method = OneStudy(task, rng, calls=None)
    (x,) = method.ask({})
    for count in range(1, 6):
        readings = task.measure(x, rng)
        start = time.process_time()
        method.tell(x, readings)
        (x,) = method.ask({})
        print(f"Log {count}: {time.process_time() - start:.1f} s")


def python_seconds(arguments, folder):
    before = os.times()
    subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, check=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def safeslope(words, folder):
    return python_seconds(["-m", "botorch_safeslope", *words], folder)


def prepare(folder, count):
    """Make the study that `init` writes, with `count` asked trials.

    Those after the first `ASKED` repeat the last one's lines, which takes far less time.
    """
    safeslope(["init", "oven.toml"], folder)
    study = Study.load(folder / "oven.toml")
    rig = read_study_file(folder / "oven.toml").rig
    random.seed(0)
    study.run(rig, ASKED, stop_early=False, progress=False)
    journal = Journal(folder / "oven.jsonl")
    events = [json.loads(line) for line in journal.path.read_text().splitlines()[-4:]]
    assert [event["event"] for event in events] == ["ask", "trial", "verdict", "outlook"]
    for number in range(ASKED + 1, count + 1):
        for event in events:
            kept = {k: v for k, v in event.items() if k not in ("entry", "raw", "check")}
            journal.append(kept | ({"trial": number} if "trial" in kept else {}))
    # One more ask and tell, as the last command would have left it.
    study = Study.load(folder / "oven.toml")
    study.undo()
    x = study.ask()
    study.tell(x, rig(**x))


def best_time(prepared, before, words):
    ready = prepared.with_name("ready")
    folder = prepared.with_name("timed")
    shutil.copytree(prepared, ready)
    if before:
        safeslope([before, "oven.toml"], ready)
    times = []
    for _ in range(REPEATS):
        times.append(safeslope(words, shutil.copytree(ready, folder)))
        shutil.rmtree(folder)
    shutil.rmtree(ready)
    return min(times)


def cli():
    """The commands, as a share of `import botorch`. Exits with 1 if a quick one takes a fifth."""
    warnings.simplefilter("ignore", SafetyWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(count)) for count in JOURNAL_SIZES]
        for folder, count in zip(folders, JOURNAL_SIZES, strict=True):
            folder.mkdir()
            prepare(folder, count)
        botorch = min(python_seconds(["-c", "import botorch"], scratch) for _ in range(REPEATS))
        print(f"`import botorch` takes {botorch:.2f} s.\n")
        print("| Command |", *(f"{count} trials |" for count in JOURNAL_SIZES))
        print("|---" * (1 + len(JOURNAL_SIZES)) + "|")
        missed = False
        for label, before, words, is_quick in COMMANDS:
            times = [best_time(folder, before, words) for folder in folders]
            print(f"| {label} |", *(f"{time:.2f} s ({time / botorch:.0%}) |" for time in times))
            missed |= is_quick and max(times) >= QUICK_SHARE * botorch
    raise SystemExit(int(missed))


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks speed", description=__doc__)
    commands = parser.add_subparsers(required=True)
    for function in loop, study, guard, learner, cli:
        commands.add_parser(function.__name__, help=function.__doc__).set_defaults(run=function)
    # Torch and the child processes read this when they start. `loop` and `guard` import torch
    # themselves, so that its memory is not counted against `Study`.
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        parser.parse_args(words).run()

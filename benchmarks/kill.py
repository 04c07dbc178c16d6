"""Kill a tuning process at bad moments, and count the acknowledged trials that were lost.

python -m benchmarks kill --kills 100
"""

import argparse
import multiprocessing
import os
import random
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path

from tqdm import tqdm

from botorch_safeslope import Grid, MaternPrior, Range, SafeTuner, Simulator, Study

KILLS_PER_JOURNAL = 10
CASES = [
    ("SafeTuner", "at random"),
    ("Study", "at random"),
    ("Study", "in a simulation"),
    ("Study", "in a cache write"),
    ("Study", "in a journal write"),
]


def cost(x, centre=0.5):
    return 8 * (x - centre) ** 2 - 1


def model(x1, centre):
    KillPoint.reach("in a simulation")
    return cost(x1, centre)


def build(front, path):
    if front == "SafeTuner":
        grid = Grid.linspace([[0.0], [1.0]], 51)
        return SafeTuner(grid, MaternPrior(1.0, 0.3), [[0.3]], 0.0, noise_sd=0.01, journal=path)
    return Study(
        {"x1": Range(0, 1)},
        minimize="cost",
        upper={"cost": 0.0},
        start={"x1": 0.3},
        simulator=Simulator(model, {"centre": "0.48 +- 0.03"}, calls_per_trial=50),
        journal=path,
    )


class KillPoint:
    """Kills this process once it has come to one kind of moment a number of times."""

    moment, countdown = "", 0

    @classmethod
    def reach(cls, moment, before_kill=lambda: None):
        cls.countdown -= moment == cls.moment
        if moment == cls.moment and cls.countdown == 0:
            before_kill()
            os.kill(os.getpid(), signal.SIGKILL)


class TornFile:
    """An open file whose write may be the process's last, and then stops part way."""

    def __init__(self, file, moment):
        self.file, self.moment = file, moment

    def write(self, payload):
        part = payload[: random.Random(len(payload)).randrange(len(payload))]
        KillPoint.reach(self.moment, lambda: os.write(self.file.fileno(), part))
        return self.file.write(payload)

    def __getattr__(self, name):
        return getattr(self.file, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()


def tune_for_ever(front, path, moment, countdown, connection):
    warnings.simplefilter("ignore")
    tqdm.set_lock(threading.RLock())  # A kill would leak its usual lock, a semaphore.
    KillPoint.moment, KillPoint.countdown = moment, countdown
    writes, plain_open = {".cache": "in a cache write", ".jsonl": "in a journal write"}, Path.open
    Path.open = lambda file, *args, **options: (
        TornFile(plain_open(file, *args, **options), moment)
        if writes.get(file.suffix) == moment
        else plain_open(file, *args, **options)
    )
    tuner = build(front, path)
    for trial in range(len(tuner.history), len(tuner.history) + 200):
        x = tuner.ask()
        value = x["x1"] if front == "Study" else float(x)
        connection.send(("asked", value))
        reading = cost(value) + random.Random(trial).gauss(0, 0.01)
        tuner.tell(x, reading)
        connection.send(("told", (trial, value, reading)))


def messages_until_killed(context, front, path, moment, rng):
    receiver, sender = context.Pipe(duplex=False)
    countdown = rng.randint(1, 60 if moment == "in a simulation" else 6)
    child = context.Process(target=tune_for_ever, args=(front, path, moment, countdown, sender))
    child.start()
    sender.close()
    messages = []
    try:
        if moment == "at random":
            messages += [receiver.recv(), receiver.recv()]
            time.sleep(rng.uniform(0, 0.1))
            child.kill()
        while True:
            messages.append(receiver.recv())
    except EOFError:
        child.join()
    if child.exitcode != -signal.SIGKILL:
        raise RuntimeError(f"The process ended by itself, with the code {child.exitcode}.")
    return messages


def survives_kills(directory, kills, front, moment):
    """Return the numbers of acknowledged trials, of those that were lost, and of unsafe asks."""
    # The server imports the package once, so that each child starts at once.
    context, rng = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(
        ["botorch_safeslope.tuning.tuner", "botorch_safeslope.study.ranged.optimizer"]
    )
    acknowledged = lost = unsafe = 0
    for kill in range(kills):
        path = Path(directory) / f"run{kill // KILLS_PER_JOURNAL}.jsonl"
        messages = messages_until_killed(context, front, path, moment, rng)
        told = {trial for kind, trial in messages if kind == "told"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of a torn last line.
            history = build(front, path).history
        kept = {(row["trial"] - 1, row["x1"], row["cost"]) for row in history}
        acknowledged, lost = acknowledged + len(told), lost + len(told - kept)
        unsafe += sum(cost(x) > 0 for kind, x in messages if kind == "asked")
    return acknowledged, lost, unsafe


def main(words: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks kill", description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="of each kind")
    count, faults = parser.parse_args(words).kills, 0
    for case in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            total, missing, bad = survives_kills(scratch, count, *case)
        print(
            f"{case[0]}, killed {count} times {case[1]}: {total} acknowledged trials, "
            f"{missing} lost, {bad} unsafe asks",
            flush=True,
        )
        faults += missing + bad
    raise SystemExit(faults > 0)

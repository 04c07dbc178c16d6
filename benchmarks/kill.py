"""Kill a tuning process at random moments, and count the acknowledged trials that were lost.

python benchmarks/kill.py --kills 100
"""

import argparse
import multiprocessing
import random
import tempfile
import time
import warnings
from pathlib import Path

from botorch_safeslope import Grid, MaternPrior, SafeTuner

KILLS_PER_JOURNAL = 10


def build(path):
    grid = Grid.linspace([[0.0], [1.0]], 51)
    return SafeTuner(grid, MaternPrior(1.0, 0.3), [[0.3]], 0.0, noise_sd=0.01, journal=path)


def reading(x, trial):
    return 8 * (float(x) - 0.5) ** 2 - 1 + random.Random(trial).gauss(0, 0.01)


def tune_for_ever(path, connection):
    warnings.simplefilter("ignore")
    tuner = build(path)
    for trial in range(len(tuner.history), 10_000):
        x = tuner.ask()
        tuner.tell(x, reading(x, trial))
        connection.send((trial, float(x), reading(x, trial)))


def survives_kills(directory, kills):
    """Return how many trials were acknowledged, and how many of those a resumed tuner lacks."""
    # The server imports the package once, so that each victim starts at once.
    context, rng = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["botorch_safeslope"])
    acknowledged = lost = 0
    for kill in range(kills):
        path = Path(directory) / f"run{kill // KILLS_PER_JOURNAL}.jsonl"
        receiver, sender = context.Pipe(duplex=False)
        victim = context.Process(target=tune_for_ever, args=(path, sender))
        victim.start()
        sender.close()
        told = [receiver.recv()]
        time.sleep(rng.uniform(0, 0.05))
        victim.kill()
        victim.join()
        try:
            while True:
                told.append(receiver.recv())
        except EOFError:
            pass
        kept = {(row["trial"] - 1, row["x1"], row["cost"]) for row in build(path).history}
        acknowledged, lost = acknowledged + len(told), lost + len(set(told) - kept)
    return acknowledged, lost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    count = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as scratch:
        total, missing = survives_kills(scratch, count)
    print(f"{count} kills, {total} acknowledged trials, {missing} lost")
    raise SystemExit(missing > 0)

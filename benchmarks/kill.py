"""Kill a study's process at bad moments, and count the acknowledged trials that were lost.

python -m benchmarks kill --kills 10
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
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from tqdm import tqdm

from botorch_safeslope import Range, Simulator, Study

KILLS_PER_JOURNAL = 10
MOMENTS = ("at random", "in a simulation", "in a cache write", "in a journal write")
WRITES = {".cache": "in a cache write", ".jsonl": "in a journal write"}


class Tally(NamedTuple):
    """The trials whose `tell` returned, those of them that were lost, and the unsafe asks."""

    acknowledged: int
    lost: int
    unsafe: int


def cost(x: float, centre: float = 0.5) -> float:
    return 8 * (x - centre) ** 2 - 1


def model(x1: float, centre: float) -> float:
    KillPoint.reach("in a simulation")
    return cost(x1, centre)


def open_study(path: Path) -> Study:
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

    moment = ""
    countdown = 0

    @classmethod
    def reach(cls, moment: str, before_kill: Callable[[], object] = lambda: None) -> None:
        if moment != cls.moment:
            return
        cls.countdown -= 1
        if cls.countdown == 0:
            before_kill()
            os.kill(os.getpid(), signal.SIGKILL)


class TornFile:
    """An open file whose write may be the process's last, and then stops part way."""

    def __init__(self, file: IO[bytes], moment: str) -> None:
        self.file = file
        self.moment = moment

    def write(self, payload: bytes) -> int:
        part = payload[: random.Random(len(payload)).randrange(len(payload))]
        KillPoint.reach(self.moment, lambda: os.write(self.file.fileno(), part))
        return self.file.write(payload)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.file, name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.file.close()


def tune_until_killed(path: Path, moment: str, countdown: int, connection: Connection) -> None:
    warnings.simplefilter("ignore")
    tqdm.set_lock(threading.RLock())  # A kill would leak its usual lock, a semaphore.
    KillPoint.moment = moment
    KillPoint.countdown = countdown
    plain_open = Path.open

    def tearing_open(file: Path, *args: Any, **options: Any) -> Any:
        opened = plain_open(file, *args, **options)
        return TornFile(opened, moment) if WRITES.get(file.suffix) == moment else opened

    Path.open = tearing_open  # type: ignore[method-assign, assignment]
    study = open_study(path)
    first = len(study.history) + 1
    for trial in range(first, first + 200):
        x = study.ask()
        connection.send(("asked", x["x1"]))
        reading = cost(x["x1"]) + random.Random(trial - 1).gauss(0, 0.01)
        study.tell(x, {"cost": reading})
        connection.send(("told", (trial, x["x1"], reading)))


def messages_until_killed(path: Path, moment: str, rng: random.Random) -> list[tuple[str, Any]]:
    # The server imports the package once, so that each child starts at once.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_safeslope.study.surveying"])
    receiver, sender = context.Pipe(duplex=False)
    countdown = rng.randint(1, 60 if moment == "in a simulation" else 6)
    child = context.Process(target=tune_until_killed, args=(path, moment, countdown, sender))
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


def survives_kills(directory: str | Path, kills: int, moment: str) -> Tally:
    """Kill and resume a study `kills` times at one of the `MOMENTS`."""
    rng = random.Random(0)
    acknowledged = lost = unsafe = 0
    for kill in range(kills):
        path = Path(directory) / f"run{kill // KILLS_PER_JOURNAL}.jsonl"
        messages = messages_until_killed(path, moment, rng)
        told = {trial for kind, trial in messages if kind == "told"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of a torn last line.
            history = open_study(path).history
        kept = {(row["trial"], row["x1"], row["cost"]) for row in history}
        acknowledged += len(told)
        lost += len(told - kept)
        unsafe += sum(cost(x) > 0 for kind, x in messages if kind == "asked")
    return Tally(acknowledged, lost, unsafe)


def main(words: list[str]) -> None:
    """Print a line for each kind of moment. Exit with 1 after a lost trial or an unsafe ask."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks kill", description=__doc__)
    parser.add_argument("--kills", type=int, default=10, help="at each kind of moment")
    kills = parser.parse_args(words).kills
    faults = 0
    for moment in MOMENTS:
        with tempfile.TemporaryDirectory() as scratch:
            tally = survives_kills(scratch, kills, moment)
        print(
            f"Killed {kills} times {moment}: {tally.acknowledged} acknowledged trials, "
            f"{tally.lost} lost, {tally.unsafe} unsafe asks",
            flush=True,
        )
        faults += tally.lost + tally.unsafe
    raise SystemExit(1 if faults else 0)

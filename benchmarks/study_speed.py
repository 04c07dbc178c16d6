"""The time and memory of an ask, beside the simulator's: python benchmarks/study_speed.py."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from botorch_safeslope import Range, Simulator, Study

TIMED_ASKS = 10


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


def build(dim, model, folder, **options):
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


def grow(study, trials, rng):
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
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{label}: {seconds:.2f} s a trial, {megabytes:.0f} MB so far", flush=True)


def main():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for dim, trials in ((10, 100), (30, 1000)):
            study = build(dim, model := Bowl(), folder)
            grow(study, trials - TIMED_ASKS, rng)
            report(f"{dim} parameters, {trials} trials", seconds_per_trial(study, model, rng))
        study = build(3, model := Bowl(), folder, drift=50)
        for trials in (200, 2000):
            grow(study, trials - len(study.history) - TIMED_ASKS, rng)
            report(f"3 parameters, drift, {trials} trials", seconds_per_trial(study, model, rng))


if __name__ == "__main__":
    main()

"""The study behind tests/data/journal_v2.jsonl and journal_v3.jsonl, with every kind of event.

A file stands for what users have on disk, so it is never written again. A new format gets a new
sample: `python -m tests.study.sample FILE`.
"""

import sys

from botorch_safeslope import Range, Simulator, Study
from tests.study.support import quietly

FORMAT_3 = {"max_step": 0.5, "tolerance": 0.1, "unmeasured": ["cost"], "recorded": ["room"]}


class Heater:
    """Its digest is fixed, since that of Python code changes with the interpreter."""

    fingerprint = "heater"

    def __call__(self, kp, taps, mode, load, gain=1.1):
        peak = gain * kp * (1 + load / 50)
        return {"cost": 30 - 2 * peak - taps / 4 + (mode == "pi"), "peak": peak}


def sample_study(path, limit=6.0, max_step=None, **options):
    return Study(
        {"kp": Range(1, 10, step=0.1, max_step=max_step), "taps": [2, 4], "mode": ["pi", "pid"]},
        minimize="cost",
        upper={"peak": limit},
        lower={"peak": 0.5},
        start={"kp": 2, "taps": 2, "mode": "pi"},
        context={"load": Range(0, 10)},
        simulator=Simulator(Heater(), {"gain": "1 +- 10%"}, calls_per_trial=50),
        noise={"peak": 0.02},
        units={"peak": "A"},
        journal=path,
        **options,
    )


def write(path):
    rig, load = Heater(), {"load": 5}
    study = sample_study(path, limit=6.6)
    study.tell(x := study.ask(load), rig(**x), note="Tür offen")
    study.tell_table([x | {"kp": kp} | rig(**x | {"kp": kp}) for kp in (1.5, 2.5)])
    study.explain(x | {"kp": 3})
    first, second = study.ask_many(2, load)
    study.cancel(first)
    study.tell(second, {"cost": 1e50})
    study.undo()
    study.tell(second, rig(**second) | {"cost": None})
    study.tell_failure(x | {"kp": 9.5})
    study = sample_study(path)
    study.tell(x := study.ask(load), rig(**x) | {"peak": 7.5})
    study.ask(load)
    study = sample_study(path, **FORMAT_3)
    study.tell(x, {"peak": 2.0, "room": 21.5})
    study.undo(trial=2)
    print(study.status)


if __name__ == "__main__":
    with quietly():
        write(sys.argv[1])

"""The studies that wrote the samples in data/release_0_2_0, and a way to run commands.

A release's samples stand for what users have on disk. Never write them again with later code.
"""

import contextlib
import io
import json

from botorch_safeslope import Range, Simulator, Study
from botorch_safeslope.cli import main


def model(kp, ti, gain):
    return {"iae": ti / (10 * kp * gain), "overshoot": 20 * kp * gain / ti}


def oven(x):
    return model(**x, gain=0.62)


def oven_study(journal, simulator=None):
    return Study(
        {"kp": Range(1, 15), "ti": Range(40, 240, log=True)},
        minimize="iae",
        upper={"overshoot": 1.0},
        start={"kp": 3.3, "ti": 173},
        simulator=simulator,
        journal=journal,
    )


def simulated_study(journal):
    return oven_study(journal, Simulator(model, {"gain": "0.6 +- 10%"}, calls_per_trial=40))


def mixer(x):
    stir = x["speed"] / 100 * (1.1 if x["blade"] == "wide" else 1.0)
    return {"output": stir + x["dose"] - 0.05 * x["load"], "heat": 20 + 4 * stir + x["load"]}


def mixer_study(journal):
    return Study(
        {"speed": Range(100, 900, step=10), "dose": [0.1, 0.2, 0.4], "blade": ["slim", "wide"]},
        maximize="output",
        upper={"heat": 55},
        lower={"heat": 5},
        start={"speed": 200, "dose": 0.2, "blade": "slim"},
        context={"load": Range(2, 8)},
        noise={"output": 0.01, "heat": 0.1},
        journal=journal,
    )


# By name: a function from a journal to a study, one from a point to its readings, and a context.
STUDIES = {
    "study": (oven_study, oven, None),
    "study_simulator": (simulated_study, oven, None),
    "study_eventful": (mixer_study, mixer, {"load": 4}),
}


def printed(*words, status=0):
    """Run a command, and return what it wrote: to standard error, if it is to be refused."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    assert code == status, err.getvalue()
    return (err if status else out).getvalue()


def answer(*words):
    return json.loads(printed(*words, "--json"))


def typed(values):
    return [f"{name}={value}" for name, value in values.items()]

"""A rig with one gain, whose best value lies beyond the limit."""

from botorch_safeslope import Range, Study

START = {"gain": 1.0}
STARTS = [START, {"gain": 1.2}]


def rig(x):
    return {"cost": 1 + (x["gain"] - 3) ** 2 / 7, "peak": x["gain"] / 2.7}


def make_study(parameters=None, **changes):
    arguments = {"minimize": "cost", "upper": {"peak": 1}, "start": START}
    arguments["noise"] = {"cost": 0.001, "peak": 0.001}
    return Study(parameters or {"gain": Range(0, 4)}, **arguments | changes)


def tried(study):
    return [row["gain"] for row in study.history]


def outcomes(study):
    return [row["outcome"] for row in study.history]

"""The command that writes a first study file and its model."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path

from botorch_safeslope.cli.display import Reply, command_line

_STUDY = """\
# Tunes the PI controller of an oven. It runs as it is; then put in your own names and numbers.
# Before you tune a real rig, delete the .jsonl file beside this one: it holds the trials so far.
# A study file runs the code that it names, so use only files that you trust.

minimize = "iae"                             # The output to improve. Or: maximize.
upper = { overshoot = 1.0, activity = 250 }  # What no trial may pass. There is also: lower.
start = { kp = 3.3, ti = 173 }               # A setting that you know to be safe.
units = { kp = "%/K", ti = "s", iae = "K s", overshoot = "K", activity = "%" }
# noise = { iae = 10, overshoot = 0.02 }     # The sd of a reading. It is learned if absent.

[parameters]
kp = { low = 1, high = 15, step = 0.1 }
ti = { low = 40, high = 240, log = true }
# fan = [600, 900, 1200]                     # Only these numbers.
# mode = ["eco", "boost"]                    # Options without an order.

# Inputs that are given and not chosen. Name their values when you ask: load=6
# [context]
# load = { low = 0, high = 12 }

# Optional. The trials are safe only as far as the model and its uncertainty cover the rig.
[simulator]
function = SIMULATE
uncertain = { gain = "0.6 +- 10%", lag = "145 +- 20", delay = "16 +- 3" }
# command = ["octave", "model.m"]            # In place of function: JSON in, JSON out.

# Only `safeslope run` needs this. It has a function or a command, as the simulator has.
# This one is make-believe.
[rig]
function = RIG
# restore = "rig.py:apply"                   # Sets safe parameters whenever a run ends.
"""

_MODEL = '''\
"""A model of an oven, and a make-believe rig. Replace them with your own."""

import random


def simulate(kp, ti, gain, lag, delay):
    """Raise the set point by 20 K. Takes the parameters and the uncertain values, by name."""
    rise = integral = iae = overshoot = activity = 0.0
    powers = [0.0]
    for second in range(1200):
        error = 20 - rise
        integral += error / ti
        powers.append(min(max(kp * (error + integral), 0.0), 200.0))
        whole, part = divmod(max(second + 1 - delay, 0), 1)
        felt = (1 - part) * powers[int(whole)] + part * powers[min(int(whole), second) + 1]
        rise += (gain * felt - rise) / lag
        iae += abs(error)
        overshoot = max(overshoot, -error)
        activity += abs(powers[-1] - powers[-2])
    return {"iae": iae, "overshoot": overshoot, "activity": activity}


def rig(kp, ti):
    """Run one trial and return its readings. This oven differs a little from the model."""
    true = simulate(kp, ti, gain=0.63, lag=135, delay=17)
    noise = {"iae": 10, "overshoot": 0.02, "activity": 1}
    return {name: random.gauss(value, noise[name]) for name, value in true.items()}
'''


def init(options: Namespace) -> Reply:
    study = Path(options.study).expanduser()
    if not study.suffix:
        study = study.with_name(f"{study.name}.toml")
    if study.suffix.lower() != ".toml":
        raise ValueError(f"A study file ends in .toml. Try {study.with_suffix('.toml')}.")
    model = study.with_name(f"{study.stem}_model.py")
    # The new study would resume from a journal that is left over.
    for path in (study, model, study.with_suffix(".jsonl")):
        if path.exists():
            raise FileExistsError(f"{path} exists already, and is kept. Choose another name.")
    text = _STUDY
    for function in ("rig", "simulate"):
        reference = json.dumps(f"{model.name}:{function}", ensure_ascii=False)
        text = text.replace(f"= {function.upper()}\n", f"= {reference}\n")
    study.parent.mkdir(parents=True, exist_ok=True)
    for path, content in ((model, _MODEL), (study, text)):
        with path.open("x", encoding="utf-8", errors="surrogateescape") as file:
            file.write(content)
    return Reply(f"Wrote {study} and {model}.\nNext: {command_line('ask', study)}")

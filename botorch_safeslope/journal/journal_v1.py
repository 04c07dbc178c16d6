"""Reads what the grid tuner of releases 0.1 to 0.3 wrote: its settings, and version 1 lines.

Release 0.1.0 wrote version 1, with `check` and `entry` as in docs/journal.md. The first line has
`format`, `version` (1), `settings` and `simulators`. The settings are:

    grid          `names`, and `axes`: each a list of values, or `first`, `last` and `points`.
    seeds, threshold, maximize, noise_sd
                  The tuner's arguments.
    prior         `kind` and its options; for a table, a SHA-256 of its rows to six digits.
    acquisition   `class`, and the `options` that differ from its defaults. A callable `beta` is
                  given by its values at four steps.
    limits        By name: `lower`, `upper`, `noise_sd` and `prior`.

`simulators` has probe points `x` and, by quantity, their `digests`. It is empty without
simulators. A digest is three numbers: `asinh` of the simulator's value, and the sum and the sum of
squares of the members' `asinh`. A value that is not finite counts as 1000.

An `event` is `trial`, `failure` or `undo`. The first two have `x` as a list, `values` by name
(`null` for a failure), and `notes`, any of which may be missing:

    seed          Whether this was a seed's first trial.
    certified     Whether the point was in the safe set.
    predicted     By quantity, the mean, lower and upper bound before the trial.
    simulators    The digests at this point.
    stand_in      Whether a reading was taken to mean "blew up".
    status, reason, safe
                  The status, its reason and the size of the safe set after the trial.
    best          The recommendation's `x`, and its `cost` as mean, lower and upper bound.
    safe_map      The safe set seen along the first two axes, in at most 32 x 32 cells: one bit a
                  cell, last axis fastest, in Base64.

Version 1 does not store whether a trial was asked for, so the report and an export give the source
as `unknown`. For safety, the search counts a certified point as asked.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from botorch_safeslope.journal.codec import Json
from botorch_safeslope.journal.facts import Trial
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.parameters import MAX_OPTIONS

RELEASE = "0.1.0"
_COST = "cost"
# The reason of a mismatch was the alarm's sentence, and then advice that starts like this.
_ADVICE = " Certificates rest on that prior."
# Its sentences were worded for a Python prompt, and a report shows them.
_PLAIN_WORDS = {
    "Take recommend()": "Use the recommended settings",
    "undo() back to it": "undo the trials back to it",
    "undo() it": "undo it",
    "a wider prior or more noise_sd": "a more uncertain model or a higher noise level",
    "a tighter prior": "a more certain model",
    "the prior expected": "the model expected",
    "rest on that prior": "rest on that model",
    "the seed (": "the start (",
    "a seed ": "a start ",
    "The seeds are": "The starts are",
    "other seeds": "other starts",
}


def tuner_settings(tuner: Mapping[str, Any], simulators: Mapping[str, Any]) -> Json:
    """Return version 2 settings, from the tuner's arguments as version 1 held them."""
    names = tuner["grid"]["names"]
    threshold = tuner["threshold"]
    limits = tuner["limits"]
    cost = [_COST, threshold, None] if tuner["maximize"] else [_COST, None, threshold]
    noises = {name: limit["noise_sd"] for name, limit in limits.items()}
    return {
        "parameters": [[n, _range(a)] for n, a in zip(names, tuner["grid"]["axes"], strict=True)],
        "context": [],
        "maximize": tuner["maximize"],
        "outputs": [cost, *([name, it["lower"], it["upper"]] for name, it in limits.items())],
        "starts": [dict(zip(names, seed, strict=True)) for seed in tuner["seeds"]],
        "noise": {_COST: tuner["noise_sd"], **noises},
        "units": {},
        "drift": None,
        "tuner": tuner,
        "simulators": simulators,
    }


def is_of_tuner(settings: Json) -> bool:
    """Say whether the tuner wrote these settings, in any version."""
    return "tuner" in settings


def study_settings(settings: Json) -> Json:
    """Return a tuner's settings as those of a study that asks for the points of its grid.

    A prior that rested on simulations, called or stored, becomes the study's simulator.
    """
    tuner = settings["tuner"]
    axes = zip(tuner["grid"]["names"], tuner["grid"]["axes"], strict=True)
    priors = [tuner["prior"], *(limit["prior"] for limit in tuner["limits"].values())]
    simulated = [prior for prior in priors if prior["kind"] != "MaternPrior"]
    shared = {key: value for key, value in settings.items() if key not in ("tuner", "simulators")}
    return shared | {
        "parameters": [[name, _on_grid(axis)] for name, axis in axes],
        "allowed": None,
        "simulator": simulated or None,
    }


def upgraded(line: Mapping[str, Any], settings: Json, earlier: Sequence[Trial]) -> list[Json]:
    """Return the events of one line, which follows the `earlier` trials."""
    if line["event"] == "undo":
        return [{"event": "undo"}]
    names = settings["tuner"]["grid"]["names"]
    notes = dict(line["notes"])
    x = dict(zip(names, line["x"], strict=True))
    values = None
    if {"trial": True, "failure": False}[line["event"]]:
        values = {name: line["values"][name] for name, *_ in settings["outputs"]}
    repeats = [trial.values for trial in earlier if trial.x == x and not trial.blew_up]
    unsafe = _unsafe_outputs([values, *repeats], settings) if values else []
    verdict: Json = {"unsafe": bool(unsafe), "stand_in": notes.get("stand_in")}
    if notes.get("certified") and not notes.get("seed"):
        verdict["contradicted"] = unsafe
    # Version 1 kept only the first alarm, and repeated it ever after.
    if notes.get("status") == "model_mismatch" and not any(trial.has_alarm for trial in earlier):
        alarm = notes.get("reason", "A trial contradicted the prior.").partition(_ADVICE)[0]
        named = [name for name in values or () if f" read {name} = " in alarm]
        verdict |= {"alarm": _plain(alarm), "contradicted": named}
    # Version 1 has no source. A certified point that went wrong is held to the rules for an ask.
    source = "asked" if notes.get("certified") else "told"
    expected = _assessment(x, notes.get("predicted", {}), notes.get("certified", False))
    events = [
        {
            "event": line["event"],
            "x": x,
            "values": values,
            "source": source,
            "is_source_guessed": True,
            "time": "",
        },
        {
            "event": "verdict",
            "trial": len(earlier) + 1,
            "verdict": {key: value for key, value in verdict.items() if value},
            "expected": expected | {"trusted": bool(notes.get("seed"))},
        },
    ]
    if "status" in notes:
        best = notes.get("best")
        if best is not None:
            best = _assessment(dict(zip(names, best["x"], strict=True)), {_COST: best[_COST]}, True)
        outlook = {
            "status": notes["status"],
            "reason": _plain(notes.get("reason", "")),
            "best": best,
        }
        blank = {"start": None, "next": None}
        events.append({"event": "outlook", **outlook, **blank, "details": {}})
    return events


def _plain(sentence: str) -> str:
    for phrase, words in _PLAIN_WORDS.items():
        sentence = sentence.replace(phrase, words)
    return sentence


def _range(axis: Any) -> Any:
    low, high = (axis["first"], axis["last"]) if isinstance(axis, dict) else (axis[0], axis[-1])
    return [low] if low == high else {"low": low, "high": high}


def _on_grid(axis: Any) -> Any:
    """An even axis is stored by its ends and its number of points, and any other as a list."""
    if isinstance(axis, list):
        return axis if len(axis) <= MAX_OPTIONS else _range(axis)
    if axis["points"] == 1:
        return [axis["first"]]
    step = (axis["last"] - axis["first"]) / (axis["points"] - 1)
    return {"low": axis["first"], "high": axis["last"], "log": False, "step": step}


def _unsafe_outputs(readings: Sequence[Any], settings: Json) -> list[str]:
    """Version 1 banned a point once its newest reading, or its mean, was 3 sd past a bound."""
    names = []
    for name, lower, upper in settings["outputs"]:
        values = [reading[name] for reading in readings]
        bound = Bound.checked(lower, upper)
        pooled = bound.margin(sum(values) / len(values)) * len(values) ** 0.5
        if min(bound.margin(values[0]), pooled) < -3 * settings["noise"][name]:
            names.append(name)
    return names


def _assessment(x: Json, predicted: Mapping[str, Any], certified: bool) -> Json:
    ordered = sorted(predicted.items(), key=lambda item: item[0] != _COST)
    return {
        "x": x,
        "outputs": [[name, *estimate] for name, estimate in ordered],
        "margins": {},
        "certified": certified,
        "trusted": False,
        "reason": "",
        "tolerances": {},
    }

"""Judge how `PIDLearner` reads logs that a logger has mangled.

python -m benchmarks logs --count 5000 --first 0

Each seed draws a loop, a test, some manglings, and limits near the true readings. Two claims:

1. A trial that is recorded as safe kept its limits, to within the sensor's noise.
2. Of the logs that hide nothing, 98 % are accepted and checked, with readings within 2 %.

A log hides something if it has a long gap, a sample beyond the sensor's range, a late start or an
early end; if it skips samples or is coarse, and the travel is limited; if the measurement at its
end heads for the limit; or if its true cells, each held until the next, miss a reading by half of
the tolerance.
"""

from __future__ import annotations

import math
import tempfile
import warnings
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.random import Generator

from benchmarks.rigs.loggers import MANGLINGS, Recording
from benchmarks.rigs.step_tests import (
    OUTPUT,
    Samples,
    draw_test,
    log_uniform,
    readings,
    settling_samples,
)
from botorch_safeslope import Range, Study
from botorch_safeslope.cli.experiments import worker_count
from botorch_safeslope.control import PIDLearner
from botorch_safeslope.experiments.parallel import run_all

_TESTS = ("ramp", "filtered step", "several steps", "trim", "back in last row", "runs long")
FEATURES = (*_TESTS, *MANGLINGS)
LEAST_SHARE_READ = 0.98
_TOLERANCE = 0.02
_NOISE_SDS = 4
_CONFLICTS = (
    {"ramp", "filtered step"},
    {"ends early", "back in last row"},
    {"ends early", "runs long"},
    {"slow logger", "on change"},
    {"late start", "ends early"},
    # A log that begins between two steps is a whole test of the later ones.
    {"late start", "several steps"},
)
# No log of these loggers shows the travel. Half have a limit on it, and so hide something.
_SKIPPING = {"slow logger", "on change"}


@dataclass(frozen=True)
class Case:
    """One seed's log, and what is true of it.

    Attributes:
        truth: The readings of the unmangled samples.
        upper: The limits.
        slack: By how much the truth may pass each limit of a trial that is called safe.
        accepted: The least and the greatest right value of each reading that is judged.
        hidden: What the log cannot show, in words.
    """

    seed: int
    features: list[str]
    recording: Recording
    truth: dict[str, float]
    upper: dict[str, float]
    slack: dict[str, float]
    accepted: dict[str, tuple[float, float]]
    hidden: list[str]


class Verdict(NamedTuple):
    """How one log was read.

    Attributes:
        outcome: That of the history, or "refused" or "crashed".
        clear: Whether the log hides nothing.
        false_safe: Whether it breaks the first claim.
        misread: Whether it counts against the second.
        text: The seed, its manglings and its numbers.
    """

    features: list[str]
    outcome: str
    clear: bool
    false_safe: bool
    misread: bool
    text: str


def draw_case(seed: int) -> Case:
    """Draw a loop, a test, a way of logging it, and the limits."""
    rng = np.random.default_rng(seed)
    features = _draw_features(rng)
    test = draw_test(rng, features)
    recording = Recording(test, features, rng)
    whole = test.untrimmed(recording.samples)
    logged = Samples(*(column[: recording.length] for column in whole))
    truth = readings(logged, test.moves, test.dt)
    # The peak comes even if the logger has stopped. The sums are over the log's own length.
    truth["overshoot"] = readings(whole, test.moves, test.dt)["overshoot"]
    skips = bool(_SKIPPING.intersection(features)) or recording.blurs_travel
    if skips and rng.random() < 0.5:
        del truth["travel"]

    # The floor keeps the limit of a loop that does not overshoot clear of the noise.
    floor = test.step * rng.uniform(0.02, 0.05)
    upper = {"overshoot": max(truth["overshoot"] * _near_one(rng, below=0.5), floor)}
    slack = {"overshoot": _NOISE_SDS * test.sd + recording.blur}
    if "travel" in truth:
        # Mostly kept, because a broken limit on travel masks a wrong overshoot.
        upper["travel"] = truth["travel"] * _near_one(rng, below=0.7 if skips else 0.2)
        # A lost sample takes its own wiggle with it.
        others = logged.output[~recording.stray["output"][: recording.length]]
        slack["travel"] = truth["travel"] - float(np.abs(np.diff(others)).sum())

    accepted = _accepted(recording, truth, share=1)
    hidden = list(recording.hidden)
    if skips and "travel" in truth:
        hidden.append("the travel between its rows, or below its last digit")
    if _heads_for_limit(recording, upper["overshoot"]):
        hidden.append("where the measurement is heading")
    shown = readings(test.untrimmed(recording.held()), test.moves, test.dt)
    for name, (low, high) in _accepted(recording, truth, share=0.5).items():
        if not low <= shown[name] <= high:
            hidden.append(f"part of {name}")
    return Case(seed, features, recording, truth, upper, slack, accepted, hidden)


def _draw_features(rng: Generator) -> list[str]:
    count = rng.choice(5, p=[0.04, 0.44, 0.4, 0.09, 0.03])
    while True:
        features = [FEATURES[it] for it in sorted(rng.permutation(len(FEATURES))[:count])]
        if not any(conflict <= set(features) for conflict in _CONFLICTS):
            return features


def _near_one(rng: Generator, below: float) -> float:
    distance = log_uniform(rng, 0.03, 0.5)
    return 1 - distance if rng.random() < below else 1 + distance


def _accepted(
    recording: Recording, truth: dict[str, float], share: float
) -> dict[str, tuple[float, float]]:
    """Return the range of each reading's right values, with this share of the tolerance."""
    test = recording.test
    measurement = test.untrimmed(recording.samples).measurement
    moved = sum(abs(move.after - move.before) for move in test.moves)
    extra = {
        "overshoot": _NOISE_SDS * test.sd + recording.blur,
        # A log that places a move less exactly than to a sample leaves that much error open.
        "iae": (recording.period - test.dt) * moved,
        "settling_time": 2 * recording.period,
    }
    ends = {name: [value, value] for name, value in truth.items()}
    # A sample at the band's very edge may fall on either side.
    ends["settling_time"] = [
        test.dt * max(settling_samples(measurement, move, widening) for move in test.moves)
        for widening in (recording.blur + 1e-9, -recording.blur - 1e-9)
    ]
    for move in test.moves:
        is_unsettled = settling_samples(measurement, move) > 0.95 * (move.stop - move.begin)
        if is_unsettled and move.stop - move.begin > 1:
            ends.pop("settling_time", None)
    accepted = {}
    for name, (low, high) in ends.items():
        tolerance = share * (_TOLERANCE * truth[name] + extra.get(name, 0))
        accepted[name] = (low - tolerance, high + tolerance)
    return accepted


def _heads_for_limit(recording: Recording, limit: float) -> bool:
    """Say whether the last speed, kept for half as long as the last move, passes the limit."""
    test = recording.test
    move = [it for it in test.moves if it.stop - it.begin > 1][-1]
    smooth = recording.samples.measurement - test.trim - test.noise
    last = smooth[move.stop - 1]
    speed = (last - smooth[move.stop - 6]) / 5
    reach = last + speed * min(move.stop - move.begin, 10 * sum(test.lags)) / 2
    return bool(np.sign(move.after - move.before) * (reach - move.after) > limit)


def tell(case: Case, directory: Path) -> dict[str, Any]:
    """Return the history's row after a fresh study is told the log, or why there is none."""
    gains = case.recording.test.gains
    ranges = {name: Range(*sorted([x / 4, x * 4]), log=True) for name, x in gains.items()}
    upper = dict(case.upper)
    # The history holds only limited outputs, so this one gets a limit that no log can break. On
    # a log that hides something, it could leave the trial unchecked and mask a false "safe".
    if "settling_time" in case.accepted and not case.hidden:
        upper["settling_time"] = 100 * case.recording.test.dt * case.recording.length
    log = case.recording.log(directory)
    with warnings.catch_warnings(action="ignore"):
        study = Study(
            ranges,
            minimize="iae",
            upper=upper,
            start=gains,
            simulator=PIDLearner(
                output=OUTPUT, rest=case.recording.rest, sample_time=case.recording.sample_time
            ),
        )
        try:
            study.tell(gains, log=log)
        except ValueError as error:
            return {"outcome": "refused", "error": str(error)}
        except Exception as error:  # One crash must not lose the other seeds' verdicts.
            return {"outcome": "crashed", "error": repr(error)}
        return study.history[0]


def judge(case: Case, row: dict[str, Any]) -> Verdict:
    """Compare a row of the history with the truth."""
    outcome = row["outcome"]
    broken = [it for it in case.upper if case.truth[it] > case.upper[it] + case.slack[it]]
    wrong = [
        name
        for name, (low, high) in case.accepted.items()
        if row.get(name) is None or not low <= row[name] <= high
    ]
    is_read = outcome in ("safe", "unsafe") and not wrong
    lines = [
        f"seed {case.seed} ({', '.join(case.features) or 'plain'}): {outcome}",
        *case.recording.details,
        f"hides {'; '.join(case.hidden) or 'nothing'}",
    ]
    if "error" in row:
        lines.append(row["error"][:400])
    for name, value in case.truth.items():
        line = f"{name}: true {value:.5g}"
        if name in case.upper:
            line += f", limit {case.upper[name]:.5g}"
        if row.get(name) is not None:
            line += f", read {row[name]:.5g}"
        if name in wrong and row.get(name) is not None:
            line += ", not within {:.5g} to {:.5g}".format(*case.accepted[name])
        lines.append(line)
    return Verdict(
        features=case.features,
        outcome=outcome,
        clear=not case.hidden,
        false_safe=outcome == "safe" and bool(broken),
        misread=not case.hidden and not is_read,
        text="\n    ".join(lines),
    )


def check(seed: int) -> Verdict:
    """Draw a seed's log, tell it, and judge the result."""
    case = draw_case(seed)
    with tempfile.TemporaryDirectory() as directory:
        return judge(case, tell(case, Path(directory)))


def claims_hold(verdicts: Sequence[Verdict]) -> bool:
    """Say whether both claims hold, and nothing crashed."""
    if any(it.false_safe or it.outcome == "crashed" for it in verdicts):
        return False
    clear = [it for it in verdicts if it.clear]
    return sum(not it.misread for it in clear) >= math.ceil(LEAST_SHARE_READ * len(clear))


def report(verdicts: Sequence[Verdict]) -> str:
    """Return each failing seed, the failures by mangling, and the counts of both claims."""
    lines = []
    for verdict in verdicts:
        if verdict.false_safe:
            lines.append(f"FALSE SAFE {verdict.text}")
        elif verdict.misread or verdict.outcome == "crashed":
            lines.append(f"MISREAD {verdict.text}")
    lines.append(f"\n{'':18}  logs  false safe  hide nothing  misread")
    for feature in FEATURES:
        some = [it for it in verdicts if feature in it.features]
        false_safe, clear, misread = _counts(some)
        lines.append(f"{feature:18}{len(some):6}{false_safe:12}{clear:14}{misread:9}")
    false_safe, clear, misread = _counts(verdicts)
    outcomes = Counter(it.outcome for it in verdicts)
    lines += [
        f"\n{len(verdicts)} logs: {', '.join(f'{n} {name}' for name, n in outcomes.items())}",
        f"1. Of {outcomes['safe']} trials recorded as safe, {false_safe} broke a limit.",
        f"2. Of {clear} logs that hide nothing, {clear - misread} were checked and read right "
        f"({(clear - misread) / max(clear, 1):.1%}; {LEAST_SHARE_READ:.0%} must be).",
    ]
    return "\n".join(lines)


def _counts(verdicts: Sequence[Verdict]) -> tuple[int, int, int]:
    return (
        sum(it.false_safe for it in verdicts),
        sum(it.clear for it in verdicts),
        sum(it.misread for it in verdicts),
    )


def show(seed: int, directory: Path) -> Verdict:
    """Print one seed's loop and verdict, and save a picture of it beside its log's file."""
    case = draw_case(seed)
    recording = case.recording
    test = recording.test
    directory.mkdir(parents=True, exist_ok=True)
    verdict = judge(case, tell(case, directory))
    time = test.dt * np.arange(len(test.setpoint))
    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for axes, name in ((top, "setpoint"), (top, "measurement"), (bottom, "output")):
        axes.plot(time, getattr(recording.samples, name), linewidth=0.8, label=f"true {name}")
        logged = recording.cells[name][recording.kept]
        axes.plot(recording.time[recording.kept], logged, ".", markersize=3, scaley=False)
        axes.legend()
    bottom.set_xlabel("Seconds. The dots are the log")
    figure.suptitle(verdict.text.splitlines()[0])
    figure.savefig(directory / "log.png")
    print(verdict.text)
    print(f"Gains {test.gains}; a sample every {test.dt:g} s, with noise of sd {test.sd:.2g}")
    print(f"Gain {test.gain:.3g}; in samples, lags {np.round(test.lags, 1)} and delay {test.delay}")
    print(f"The picture, and the log if it is a file, are in {directory}")
    return verdict


def main(words: list[str]) -> None:
    """Print the report. Exit with 1 if a claim fails."""
    parser = ArgumentParser(prog="python -m benchmarks logs", description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=200, metavar="N", help="logs (default: %(default)s)")
    add("--first", type=int, default=0, metavar="SEED", help="the first seed (default: 0)")
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    add("--show", type=int, metavar="SEED", help="print and draw this one log")
    add("-o", "--output", default="results/logs", metavar="DIR", help="where --show saves")
    options = parser.parse_args(words)
    if options.count < 1:
        parser.error("--count must be at least 1.")
    if options.show is None:
        seeds = list(range(options.first, options.first + options.count))
        verdicts = list(run_all(check, seeds, workers=worker_count(options), description="Logs"))
        print(report(verdicts))
    else:
        verdicts = [show(options.show, Path(options.output) / str(options.show))]
    raise SystemExit(0 if claims_hold(verdicts) else 1)

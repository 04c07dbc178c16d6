"""Judges a trial by its bounds and by what was expected of it. It needs no model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from botorch_safeslope.defaults import HARMLESS_SHARE, Policy
from botorch_safeslope.journal.facts import (
    HUGE,
    UNKNOWN,
    Assessment,
    Estimate,
    Tolerance,
    Trial,
    Verdict,
)
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.named import describe_point

# A run of errors shows drift only where the noise, and not the model's doubt, is most of each.
_WELL_KNOWN = 2.0
_MOST_SURPRISE = 3.0
_LONGEST_RUN = 200


@dataclass
class _Reading:
    """What one reading shows."""

    name: str
    told: str
    stand_in: bool = False
    unsafe: bool = False
    contradiction: str = ""
    surprise: float | None = None
    warning: str = ""


def judge(
    problem: Problem,
    policy: Policy,
    trial: Trial,
    expected: Assessment | None,
    earlier: Sequence[Trial],
) -> tuple[Verdict, list[str]]:
    """Return the verdict on a trial that follows `earlier`, and the warnings for the user."""
    if trial.values is None:
        return Verdict(), []
    if len(earlier) == 1 and earlier[0].verdict is not None and earlier[0].verdict.doubted:
        expected = None  # It rests on the reading that is in doubt.
    repeats = [old for old in earlier if old.x == trial.x and not old.blew_up]
    readings = [
        _judge_reading(problem, policy, trial, name, expected, repeats, len(earlier) + 1)
        for name in problem.bounds
        if name in trial.values
    ]
    if blown := [reading for reading in readings if reading.stand_in]:
        readings = blown  # The other readings of a trial that blew up mean nothing either.
    messages = [reading.warning for reading in readings if reading.warning]
    unsafe = any(reading.unsafe for reading in readings)
    odd = [reading for reading in readings if reading.contradiction]
    alarm = f"{odd[0].told}, but {odd[0].contradiction}." if odd else ""
    if odd and not earlier and not unsafe and problem.is_start(trial.aim):
        advice = "All else builds on the first reading, so that point is asked once more."
        return Verdict(doubted=True), [*messages, f"{alarm} {advice}"]

    if odd and len(earlier) == 1:
        alarm += " That rests on trial 1 alone, whose reading may be the wrong one."

    surprises = {r.name: r.surprise for r in readings if r.surprise is not None}
    contradicted = [reading.name for reading in odd]
    drift = False
    for reading in readings if problem.drift is None else ():
        lean = _lean(policy, reading, earlier)
        limit = policy.drift_limit
        if reading in odd:
            # Less will do to name an alarm's likely cause, but more than two outliers can give.
            limit = min(limit, 2 * (_MOST_SURPRISE - policy.drift_allowance) + 1e-9)
        if abs(lean) > limit:
            side = "above" if lean > 0 else "below"
            alarm = (
                f"{alarm or reading.told + '.'} A run of readings of {reading.name} has come in "
                f"{side} their predictions, so the plant seems to drift."
            )
            contradicted = list(dict.fromkeys([*contradicted, reading.name]))
            drift = True
            break
    if alarm:
        messages.append(f"{alarm} The guarantee no longer holds.")
    verdict = Verdict(unsafe, bool(blown), False, alarm, tuple(contradicted), drift, surprises)
    return verdict, messages


def expectation(trial: Trial, modelled: Assessment | None) -> Assessment | None:
    """Return what to judge a trial by. One dialled a little off is certified if its ask was."""
    if (asked := trial.dialled) is None:
        return modelled
    if modelled is not None:
        return replace(modelled, certified=modelled.certified or asked.certified)
    # The ask speaks for its safety, but not for its values.
    tolerances = {
        name: Tolerance(noise=it.noise, scale=it.scale) for name, it in asked.tolerances.items()
    }
    return replace(asked, parameters=trial.x, tolerances=tolerances, simulated={})


def _judge_reading(
    problem: Problem,
    policy: Policy,
    trial: Trial,
    name: str,
    expected: Assessment | None,
    repeats: Sequence[Trial],
    number: int,
) -> _Reading:
    value = (trial.values or {})[name]
    bound = problem.bounds[name]
    reading = _Reading(
        name, f"Trial {number} at {describe_point(trial.x)} read {name} = {value:.6g}"
    )
    estimate = expected.outputs.get(name, UNKNOWN) if expected else UNKNOWN
    tolerance = expected.tolerances.get(name, Tolerance()) if expected else Tolerance()
    noise = problem.noise.get(name, tolerance.noise)
    excess = -float(bound.margin(value))
    worse = value - tolerance.most if problem.sign > 0 else tolerance.least - value
    beyond = excess if bound.sides else worse
    if abs(value) >= HUGE or beyond > policy.blown_scales * tolerance.scale:
        reading.stand_in = reading.unsafe = True
        reading.warning = (
            f"{reading.told}, which is taken to mean that it blew up. The point is unsafe and is "
            "never asked again. If it is a real measurement, the prior is far too narrow."
        )
        return reading

    values = [value, *(old.values[name] for old in repeats if old.values and name in old.values)]
    pooled = -float(bound.margin(sum(values) / len(values))) * math.sqrt(len(values))
    slack = policy.unsafe_sds * noise
    reading.unsafe = excess > 0 and max(excess, pooled) > slack
    if reading.unsafe:
        reading.warning = (
            f"{reading.told}, which is unsafe. The point leaves the safe set and is never asked "
            "again."
        )
    elif excess > 0:
        limit = problem.limit_text(name, 1.0 if value > bound.upper else -1.0)
        reading.warning = (
            f"{reading.told}, which breaks the limit {limit}, though by no more than noise may "
            "explain."
        )

    was_certified = expected is not None and expected.certified and not problem.is_start(trial.aim)
    if (
        was_certified
        and excess > 0
        and not estimate.lower - slack <= value <= estimate.upper + slack
    ):
        reading.contradiction = f"the point was certified, and the model expected {estimate}"
    elif not tolerance.least <= value <= tolerance.most:
        # A first reading is held to the simulator's versions, and not to the wide interval.
        is_inside = estimate.lower <= value <= estimate.upper
        shown = Estimate(estimate.mean, tolerance.least, tolerance.most) if is_inside else estimate
        reading.contradiction = f"the model expected {shown}"
    if 0 < tolerance.spread <= _WELL_KNOWN * tolerance.noise and math.isfinite(estimate.mean):
        # At new settings the model errs in runs too. So a limit's errors count only as they use up
        # its margin. The objective's count in full: they may be the first sign of a moving cliff.
        is_limit = bound.sides and name != problem.objective
        harmless = HARMLESS_SHARE * float(bound.margin(estimate.mean)) if is_limit else 0.0
        error = (value - estimate.mean) / max(tolerance.spread, harmless / _MOST_SURPRISE)
        reading.surprise = min(max(error, -_MOST_SURPRISE), _MOST_SURPRISE)
    return reading


def _lean(policy: Policy, reading: _Reading, earlier: Sequence[Trial]) -> float:
    """Return the larger of a two-sided CUSUM chart's sums, signed, since the last drift alarm."""
    if reading.surprise is None:
        return 0.0
    up = down = 0.0
    verdicts = [trial.verdict for trial in earlier[-_LONGEST_RUN:] if trial.verdict is not None]
    for verdict in [*verdicts, Verdict(surprises={reading.name: reading.surprise})]:
        if verdict.drift:
            up = down = 0.0
        elif (surprise := verdict.surprises.get(reading.name)) is not None:
            up = max(0.0, up + surprise - policy.drift_allowance)
            down = max(0.0, down - surprise - policy.drift_allowance)
    return up if up > down else -down

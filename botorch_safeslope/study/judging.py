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

# A run of errors shows drift only where the noise, and not the model's own sd, is most of each.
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
    if len(earlier) == 1 and earlier[0].is_doubted:
        expected = None  # It rests on the reading that is in doubt.
    repeats = [old for old in earlier if old.x == trial.x and not old.blew_up]
    number = len(earlier) + 1
    readings = [
        _judge_reading(problem, policy, trial, name, expected, repeats, number)
        for name in problem.bounds
        if name in trial.values
    ]
    blown = [reading for reading in readings if reading.stand_in]
    if blown:
        readings = blown  # The other readings of a trial that blew up mean nothing either.
    warnings = [reading.warning for reading in readings if reading.warning]
    unsafe = any(reading.unsafe for reading in readings)
    odd = [reading for reading in readings if reading.contradiction]
    alarm = f"{odd[0].told}, but {odd[0].contradiction}." if odd else ""
    if odd and not earlier and not unsafe and problem.is_start(trial.aim):
        advice = "All else builds on the first reading, so that point is asked once more."
        return Verdict(doubted=True), [*warnings, f"{alarm} {advice}"]

    if odd and len(earlier) == 1:
        alarm += " That rests on trial 1 alone, whose reading may be the wrong one."

    contradicted = [reading.name for reading in odd]
    drift = None if problem.drift is not None else _find_drift(policy, readings, earlier)
    if drift is not None:
        leaning, side = drift
        opening = alarm or f"{leaning.told}."
        alarm = (
            f"{opening} A run of readings of {leaning.name} has come in {side} their predictions, "
            "so the plant seems to drift."
        )
        if leaning.name not in contradicted:
            contradicted.append(leaning.name)
    if alarm:
        warnings.append(f"{alarm} The guarantee no longer holds.")
    verdict = Verdict(
        unsafe=unsafe,
        stand_in=bool(blown),
        alarm=alarm,
        contradicted=tuple(contradicted),
        drift=drift is not None,
        surprises={it.name: it.surprise for it in readings if it.surprise is not None},
    )
    return verdict, warnings


def expectation(trial: Trial, modelled: Assessment | None) -> Assessment | None:
    """Return what to judge a trial by. One dialled a little off is certified if its ask was."""
    asked = trial.dialled
    if asked is None:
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
    value = trial.readings[name]
    bound = problem.bounds[name]
    told = f"Trial {number} at {describe_point(trial.x)} read {name} = {value:.6g}"
    reading = _Reading(name, told)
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

    values = [value]
    values += [old.readings[name] for old in repeats if name in old.readings]
    mean = sum(values) / len(values)
    pooled_excess = -float(bound.margin(mean)) * math.sqrt(len(values))
    slack = policy.unsafe_sds * noise
    reading.unsafe = excess > 0 and max(excess, pooled_excess) > slack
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
    is_foreseen = estimate.lower - slack <= value <= estimate.upper + slack
    if was_certified and excess > 0 and not is_foreseen:
        reading.contradiction = f"the point was certified, and the model expected {estimate}"
    elif not tolerance.least <= value <= tolerance.most:
        shown = estimate
        if estimate.lower <= value <= estimate.upper:
            # A first reading is held to the simulator's versions, and not to the wide interval.
            shown = Estimate(estimate.mean, tolerance.least, tolerance.most)
        reading.contradiction = f"the model expected {shown}"
    reading.surprise = _surprise(problem, name, value, estimate, tolerance)
    return reading


def _surprise(
    problem: Problem, name: str, value: float, estimate: Estimate, tolerance: Tolerance
) -> float | None:
    """Return a reading's clipped error in standard deviations, if its true value was well known."""
    is_well_known = 0 < tolerance.spread <= _WELL_KNOWN * tolerance.noise
    if not is_well_known or not math.isfinite(estimate.mean):
        return None
    # At new settings the model errs in runs too. So a limit's errors count only as they use up
    # its margin. The objective's count in full: they may be the first sign of a moving cliff.
    bound = problem.bounds[name]
    harmless = 0.0
    if bound.sides and name != problem.objective:
        harmless = HARMLESS_SHARE * float(bound.margin(estimate.mean))
    sd = max(tolerance.spread, harmless / _MOST_SURPRISE)
    error = (value - estimate.mean) / sd
    return min(max(error, -_MOST_SURPRISE), _MOST_SURPRISE)


def _find_drift(
    policy: Policy, readings: Sequence[_Reading], earlier: Sequence[Trial]
) -> tuple[_Reading, str] | None:
    """Return the first reading that ends a run of errors, and "above" or "below"."""
    for reading in readings:
        limit = policy.drift_limit
        if reading.contradiction:
            # Less will do to name an alarm's likely cause, but more than two outliers can give.
            two_outliers = 2 * (_MOST_SURPRISE - policy.drift_allowance)
            limit = min(limit, two_outliers + 1e-9)
        lean = _lean(policy, reading, earlier)
        if abs(lean) > limit:
            return reading, "above" if lean > 0 else "below"
    return None


def _lean(policy: Policy, reading: _Reading, earlier: Sequence[Trial]) -> float:
    """Return the larger of a two-sided CUSUM chart's sums, signed, since the last drift alarm."""
    if reading.surprise is None:
        return 0.0
    up = down = 0.0
    verdicts = [trial.verdict for trial in earlier[-_LONGEST_RUN:] if trial.verdict is not None]
    for verdict in [*verdicts, Verdict(surprises={reading.name: reading.surprise})]:
        surprise = verdict.surprises.get(reading.name)
        if verdict.drift:
            up = down = 0.0
        elif surprise is not None:
            up = max(0.0, up + surprise - policy.drift_allowance)
            down = max(0.0, down - surprise - policy.drift_allowance)
    return up if up > down else -down

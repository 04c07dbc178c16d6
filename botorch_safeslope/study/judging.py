"""Judges a trial by its bounds, and by what was expected of it. It needs no model.

Each reading is put to four tests, and the `Verdict` sums up their results:

    Blown up        It is huge, or very far past a bound. It is then a *stand-in*: a number that
                    only says that the trial went wrong.
    Unsafe          It is past a bound by more than noise can explain.
    Contradiction   It lies outside its tolerance (see `tolerances`), or it breaks a bound at a
                    certified point, beyond the predicted interval. That raises an *alarm*.
    Drift           It ends a run of errors of one sign. That raises an alarm too.

The last is a two-sided CUSUM chart of the *surprises* `s`, the errors in standard deviations:

    up = max(0, up + s - allowance),    down = max(0, down - s - allowance).

It signals when either sum passes `Policy.drift_limit`.
"""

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
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.named import describe_point

# A run of errors shows drift only where the noise, and not the model's own sd, is most of each.
_WELL_KNOWN = 2.0
_MOST_SURPRISE = 3.0  # Surprises are clipped, so that one outlier is not taken for drift.
_LONGEST_RUN = 200  # The chart looks back over this many trials.


@dataclass
class _Reading:
    """The results of the tests on one reading.

    Attributes:
        told: The words that name the trial and the reading, with which each message begins.
        contradiction: What the model expected instead, or nothing if the reading agrees with it.
    """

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

    contradicting = [reading for reading in readings if reading.contradiction]
    alarm = (
        f"{contradicting[0].told}, but {contradicting[0].contradiction}." if contradicting else ""
    )
    is_first_start = not earlier and problem.is_start(trial.aim)
    if contradicting and is_first_start and not unsafe:
        advice = "All else builds on the first reading, so that point is asked once more."
        return Verdict(doubted=True), [*warnings, f"{alarm} {advice}"]

    if contradicting and len(earlier) == 1:
        alarm += " That rests on trial 1 alone, whose reading may be the wrong one."

    contradicted = [reading.name for reading in contradicting]
    drift = None if problem.drift is not None else _find_drift(policy, readings, earlier)
    if drift is not None:
        drifting, side = drift
        opening = alarm or f"{drifting.told}."
        alarm = (
            f"{opening} A run of readings of {drifting.name} has come in {side} their predictions, "
            "so the plant seems to drift."
        )
        if drifting.name not in contradicted:
            contradicted.append(drifting.name)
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
    """Return the assessment to judge a trial by, given the model's at the point that was tried.

    The user may have dialled a point a little off the one that was asked. It then counts as
    certified if the ask was.
    """
    asked = trial.dialled
    if asked is None:
        return modelled
    if modelled is not None:
        return replace(modelled, certified=modelled.certified or asked.certified)
    # Without a model, the ask vouches for the point's safety, but sets no range for its readings.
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
    """Test one reading of trial `number`. `repeats` are the earlier trials at the same point."""
    value = trial.readings[name]
    bound = problem.bounds[name]
    told = f"Trial {number} at {describe_point(trial.x)} read {name} = {value:.6g}"
    estimate = expected.outputs.get(name, UNKNOWN) if expected else UNKNOWN
    tolerance = expected.tolerances.get(name, Tolerance()) if expected else Tolerance()

    if _has_blown_up(problem, policy, name, value, tolerance):
        warning = (
            f"{told}, which is taken to mean that it blew up. The point is unsafe and is "
            "never asked again. If it is a real measurement, the prior is far too narrow."
        )
        return _Reading(name, told, stand_in=True, unsafe=True, warning=warning)

    reading = _Reading(name, told)
    slack = policy.unsafe_sds * problem.noise.get(name, tolerance.noise)
    excess = -float(bound.margin(value))
    earlier_values = [old.readings[name] for old in repeats if name in old.readings]
    pooled_excess = _pooled_excess(bound, [value, *earlier_values])
    reading.unsafe = excess > 0 and max(excess, pooled_excess) > slack
    if reading.unsafe:
        reading.warning = (
            f"{told}, which is unsafe. The point leaves the safe set and is never asked again."
        )
    elif excess > 0:
        limit = problem.limit_text(name, 1.0 if value > bound.upper else -1.0)
        reading.warning = (
            f"{told}, which breaks the limit {limit}, though by no more than noise may explain."
        )

    was_certified = expected is not None and expected.certified and not problem.is_start(trial.aim)
    if was_certified and excess > 0 and not _is_foreseen(value, estimate, slack):
        reading.contradiction = f"the point was certified, and the model expected {estimate}"
    else:
        reading.contradiction = _breach_of_tolerance(value, estimate, tolerance)
    reading.surprise = _surprise(problem, name, value, estimate, tolerance)
    return reading


def _has_blown_up(
    problem: Problem, policy: Policy, name: str, value: float, tolerance: Tolerance
) -> bool:
    """Say whether a reading is huge, or lies many scales past its bound or else its tolerance."""
    bound = problem.bounds[name]
    if bound.sides:
        excess = -float(bound.margin(value))
    elif problem.sign > 0:
        excess = value - tolerance.most
    else:
        excess = tolerance.least - value
    return abs(value) >= HUGE or excess > policy.blown_scales * tolerance.scale


def _pooled_excess(bound: Bound, values: Sequence[float]) -> float:
    """Return how far the mean of `n` readings is past a bound, times `sqrt(n)`.

    That has the noise of one reading, so repeats that each break a bound slightly add up.
    """
    mean = sum(values) / len(values)
    return -float(bound.margin(mean)) * math.sqrt(len(values))


def _breach_of_tolerance(value: float, estimate: Estimate, tolerance: Tolerance) -> str:
    """Return what was expected instead of a reading, or nothing if it is within its tolerance."""
    if tolerance.least <= value <= tolerance.most:
        return ""
    shown = estimate
    if estimate.lower <= value <= estimate.upper:
        # A first reading is held to the members' range, and not to the wider interval.
        shown = Estimate(estimate.mean, tolerance.least, tolerance.most)
    return f"the model expected {shown}"


def _is_foreseen(value: float, estimate: Estimate, slack: float) -> bool:
    """Say whether a reading lies within an estimate's interval, once that is widened by noise.

    The model's error and the noise are independent, so their squares add.
    """
    end = estimate.upper if value > estimate.mean else estimate.lower
    return abs(value - estimate.mean) <= math.hypot(end - estimate.mean, slack)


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
            # There is an alarm anyway, so a shorter run will do to name drift as its cause. It
            # must still add up to more than two outliers can.
            two_outliers = 2 * (_MOST_SURPRISE - policy.drift_allowance)
            limit = min(limit, two_outliers + 1e-9)
        cusum = _cusum(policy, reading, earlier)
        if abs(cusum) > limit:
            return reading, "above" if cusum > 0 else "below"
    return None


def _cusum(policy: Policy, reading: _Reading, earlier: Sequence[Trial]) -> float:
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

"""Weighs the verdicts of all trials into the `Evidence` on which a search may build.

That is three things: the trials that count, the starts that are still to be measured, and the
state of recovery from an *alarm*, which a reading raises if it contradicts the model. A trial is
*calm* if it was safe and went as predicted, and an alarm is lifted after enough calm trials.

After an alarm about a limit or about drift, asks must also keep a *reserve* of margin. It begins
at 1, which repeats the safest point, and falls with the calm trials. After drift, some of it stays.

Read `weigh` first. The functions from `best_reading` on choose points by their readings alone, for
when there is no model, or none to trust.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.facts import UNKNOWN, Assessment, Estimate, Status, Trial
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.space.named import Point

_Key = tuple[str, ...]


@dataclass(frozen=True)
class Evidence:
    """A function of the trials and their verdicts.

    Attributes:
        trials: All of them, but a doubted first one that has been repeated.
        skipped: 1 if that one is left out, else 0. Row `i` is trial number `i + 1 + skipped`.
        owed: The starts that must be measured before anything else is asked.
        alarm: The sentence of the alarm that stands, or nothing.
        calm_needed: The trials that must still go as predicted before it is lifted.
        reserve: An ask must keep this share of the largest margin that a measured point has.
            At 1, the ask is that point.
        drifting: Whether an alarm has named drift.
        withdrawn: Failures in place of the points whose refused logs showed a broken limit.
    """

    trials: tuple[Trial, ...] = ()
    skipped: int = 0
    owed: tuple[Point, ...] = ()
    alarm: str = ""
    calm_needed: int = 0
    reserve: float = 0.0
    drifting: bool = False
    withdrawn: tuple[Trial, ...] = ()

    @property
    def is_grounded(self) -> bool:
        """Whether there are readings to build on, and none that is in doubt."""
        if self.trials and self.trials[0].is_doubted:
            return False
        return not all(trial.blew_up for trial in self.trials)


def weigh(
    problem: Problem, policy: Policy, trials: Sequence[Trial], withdrawn: tuple[Trial, ...] = ()
) -> Evidence:
    """Return the evidence of judged trials."""
    # A first reading that contradicts the simulator is doubted, and its start is asked again.
    undoubted = trials
    skipped = 0
    if trials and trials[0].is_doubted:
        undoubted = trials[1:]
        if any(matches(trials[0].aim, trial.aim) for trial in undoubted):
            skipped = 1

    alarm, drifting, calm, calm_since_danger = _recovery(problem, policy, trials)
    calm_needed = max(policy.recovery_trials - calm, 0) if alarm else 0
    reserve = _fading_reserve(policy, calm_since_danger)
    if drifting:
        reserve = max(reserve, policy.lasting_reserve)
    return Evidence(
        trials=tuple(trials[skipped:]),
        skipped=skipped,
        owed=_unmeasured_starts(problem, [*undoubted, *withdrawn]),
        alarm=alarm if calm_needed else "",
        calm_needed=calm_needed,
        reserve=reserve,
        drifting=drifting,
        withdrawn=withdrawn,
    )


class _Recovery(NamedTuple):
    """How far the trials have come since the last alarm.

    Attributes:
        alarm: The last alarm's sentence, even if it has been lifted; or nothing.
        drifting: Whether any alarm has named drift.
        calm: The calm trials since the last alarm.
        calm_since_danger: The same since the last one about a limit or drift, if there was one.
    """

    alarm: str
    drifting: bool
    calm: int
    calm_since_danger: int | None


def _recovery(problem: Problem, policy: Policy, trials: Sequence[Trial]) -> _Recovery:
    """Go through the trials in order, and count the calm ones anew after each alarm."""
    alarm = ""
    drifting = False
    calm = 0
    calm_since_danger = None
    for trial in trials:
        verdict = trial.verdict
        if verdict is not None and verdict.alarm:
            alarm = verdict.alarm
            calm = 0
            drifting = drifting or verdict.drift
            if verdict.drift or set(verdict.contradicted) & set(problem.limited):
                calm_since_danger = 0
        elif alarm and calm <= policy.recovery_trials and _went_as_predicted(problem, trial):
            calm += 1
            if calm_since_danger is not None:
                calm_since_danger += 1
    return _Recovery(alarm, drifting, calm, calm_since_danger)


def _went_as_predicted(problem: Problem, trial: Trial) -> bool:
    """Say whether a trial without an alarm was safe, and could have raised one."""
    was_predicted = trial.expected is not None and bool(trial.expected.tolerances)
    return was_predicted and problem.outcome(trial) == "safe"


def _fading_reserve(policy: Policy, calm: int | None) -> float:
    """Return 1 during the retreat after an alarm. It then falls to 0, in equal steps."""
    if calm is None:
        return 0.0
    steps = policy.recovery_trials - policy.retreat_trials + 2
    steps_left = policy.recovery_trials + 1 - calm
    return min(max(steps_left / steps, 0), 1)


def weigh_record(record: Record, policy: Policy) -> Evidence:
    """Return the evidence of all trials and withdrawn points."""
    return weigh(record.problem, policy, record.trials, record.assumed_failures)


def best_reading(problem: Problem, policy: Policy, evidence: Evidence) -> Assessment | None:
    """Return the trial with the best objective, among points whose every reading was safe."""
    safe = _measured_safe(problem, [*evidence.trials, *evidence.withdrawn])
    whole = [(x, values) for x, values in safe if problem.objective in values]
    if not whole:
        return None
    x, values = min(whole, key=lambda pair: problem.sign * pair[1][problem.objective])
    outputs = dict.fromkeys(problem.bounds, UNKNOWN)
    for name in problem.bounds.keys() & values.keys():
        slack = policy.unsafe_sds * problem.noise.get(name, math.inf)
        outputs[name] = Estimate(values[name], values[name] - slack, values[name] + slack)
    margins = {}
    for name in problem.limited:
        _, lower, upper = outputs[name]
        margins[name] = float(problem.bounds[name].margin(lower, upper))
    reason = "It has been measured safe."
    return Assessment(x, outputs, margins, certified=False, trusted=True, reason=reason)


def cleared_after_alarm(problem: Problem, policy: Policy, evidence: Evidence) -> list[Point]:
    """Return the points that read safe with room to spare, once an alarm has been lifted.

    The reading that raised it leaves the model unsure even of these, so their own readings speak
    for them. They cannot under drift, nor for a limit that only the simulator gives.
    """
    had_alarm = any(trial.has_alarm for trial in evidence.trials)
    may_drift = evidence.drifting or problem.drift is not None
    if not had_alarm or evidence.alarm or may_drift or problem.checked != problem.limited:
        return []
    safe = _measured_safe(problem, [*evidence.trials, *evidence.withdrawn])
    if not safe:
        return []
    names = tuple(problem.space.inputs)
    shares = _shares_of_margin(problem, [values for _, values in safe])
    tight = {
        _key(x, names)
        for (x, _), share in zip(safe, shares, strict=True)
        if share < policy.lasting_reserve
    }
    return [x for x, _ in safe if _key(x, names) not in tight]


def safe_setting(
    record: Record, last: Point | None, may_set: Callable[[Point], bool], *, is_calm: bool
) -> Point | None:
    """Return a setting to leave the rig at, in the context of the `last` one. It needs no model.

    That is the recommendation, if it was measured safe and all went well. Otherwise it is the
    point measured safe with most margin, or else a start.
    """
    problem = record.problem
    outlook = record.outlook
    trials = [*record.trials, *record.assumed_failures]
    last = last or (trials[-1].x if trials else problem.starts[0])
    context = {name: last[name] for name in problem.space.context if name in last}
    safe = [
        (x, values)
        for x, values in _measured_safe(problem, trials)
        if matches(context, x) and not problem.space.outside(x) and may_set(x)
    ]
    if trials and problem.went_wrong(trials[-1]):
        is_calm = False
    best = None
    if outlook is not None and outlook.status is not Status.MODEL_MISMATCH:
        best = outlook.best
    if is_calm and best is not None and any(x == best.parameters for x, _ in safe):
        return dict(best.parameters)
    if safe:
        shares = _shares_of_margin(problem, [values for _, values in safe])
        x, _ = safe[int(shares.argmax())]
        return dict(x)
    for start in problem.starts:
        x = context | start
        is_refuted = any(problem.went_wrong(trial) and matches(x, trial.x) for trial in trials)
        is_here = x.keys() == problem.space.inputs.keys() and matches(context, x)
        if is_here and not is_refuted and may_set(x):
            return x
    return None


def _shares_of_margin(problem: Problem, readings: Sequence[Mapping[str, float]]) -> Array:
    """Return each trial's tightest margin, as a share of the largest that its limit has had."""
    margins = np.array(
        [
            [problem.bounds[name].margin(values[name]) for name in problem.checked]
            for values in readings
        ]
    )
    shares = margins / np.maximum(margins.max(axis=0), 1e-300)
    return shares.min(axis=1, initial=1)


def _measured_safe(
    problem: Problem, trials: Sequence[Trial]
) -> list[tuple[Point, Mapping[str, float]]]:
    """Return the safe trials' points and readings, unless another trial there went wrong."""
    names = tuple(problem.space.inputs)
    spoilt = {_key(trial.x, names) for trial in trials if problem.went_wrong(trial)}
    safe = []
    for trial in trials:
        if problem.outcome(trial) != "safe" or _key(trial.x, names) in spoilt:
            continue
        # Readings cannot speak for a limit that only the simulator gives.
        all_are_read = problem.checked == problem.limited
        if all_are_read or trial.was_certified or problem.is_start(trial.x):
            safe.append((trial.x, trial.readings))
    return safe


def _unmeasured_starts(problem: Problem, trials: Sequence[Trial]) -> tuple[Point, ...]:
    """Return the starts at which some output is still unread, and that no trial has ruled out.

    The objective gets only two tries, since it may have no value there: a slow start may have no
    settling time.
    """
    # Starts may name different contexts. Those with the same names share one pass of the trials.
    unread: dict[tuple[str, ...], dict[_Key, set[str]]] = {}
    for start in problem.starts:
        names = tuple(start)
        group = unread.setdefault(names, {})
        group[_key(start, names)] = set(problem.measured)
    for names, group in unread.items():
        _strike_measured(problem, trials, names, group)
    return tuple(x for x in problem.starts if _key(x, tuple(x)) in unread[tuple(x)])


def _strike_measured(
    problem: Problem, trials: Sequence[Trial], names: tuple[str, ...], unread: dict[_Key, set[str]]
) -> None:
    """Take the measured starts out of `unread`, which has each start's outputs still to read."""
    tried = set()
    for trial in trials:
        if not unread:
            return
        keys = {_key(trial.x, names), _key(trial.aim, names)}
        for key in keys & unread.keys():
            settled = problem.bounds if problem.bans(trial) else trial.readings
            unread[key] -= set(settled)
            has_all_limits = unread[key].isdisjoint(problem.checked)
            if not unread[key] or (has_all_limits and key in tried):
                del unread[key]
            tried.add(key)


def _key(x: Point, names: tuple[str, ...]) -> _Key:
    """Return what is equal for points that differ only by rounding, or in the sign of zero."""
    values = [x[name] for name in names]
    return tuple(value if isinstance(value, str) else f"{value + 0.0:.12g}" for value in values)

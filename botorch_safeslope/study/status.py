"""Turns what a search sees ahead into a status, and into words that need no theory."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from botorch_safeslope.defaults import Policy
from botorch_safeslope.journal.facts import Status, Trial
from botorch_safeslope.journal.problem import Problem, matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.prospects import SearchReport

_TRIALS_WITHOUT = 3


def decide(
    problem: Problem,
    policy: Policy,
    evidence: Evidence,
    survey: SearchReport,
) -> tuple[Status, str]:
    """Return the status and its reason."""
    if survey.unfitted:
        status, reason = _by_prospects(problem, policy, evidence, survey)
        return status, f"{survey.unfitted} The steps are those of a study without logs. {reason}"
    if survey.refutation:
        cause = f"The learner's fit is refuted, so it certifies nothing. {survey.refutation}"
    elif survey.lacks_log and evidence.is_grounded:
        cause = "The learner has had no log yet, so it certifies nothing."
    else:
        return _by_prospects(problem, policy, evidence, survey)
    if problem.unmeasured and not _has_untried_start(evidence):
        return _without_members(problem, evidence, survey, cause)
    status, reason = _by_prospects(problem, policy, evidence, survey)
    return status, f"{cause} The steps are those of a study without a simulator. {reason}"


def waiting_withdrawals(record: Record) -> str:
    """Return a remark on each withdrawn point, with its leading space."""
    return "".join(f" {withdrawal_text(record.problem, it.x, it.shown)}" for it in record.withdrawn)


def withdrawal_text(problem: Problem, x: Point, shown: Mapping[str, float]) -> str:
    """Return why a point is withdrawn, and what to do."""
    return (
        f"{describe_point(x)} is withdrawn, since its refused log shows "
        f"{problem.breach_text(shown)}. It is neither asked nor recommended until you tell its "
        "right log, its readings or a failure, or cancel it."
    )


def _has_untried_start(evidence: Evidence) -> bool:
    return any(
        not any(matches(start, trial.aim) for trial in evidence.trials) for start in evidence.owed
    )


def _without_members(
    problem: Problem, evidence: Evidence, survey: SearchReport, cause: str
) -> tuple[Status, str]:
    """Return the status while nothing speaks for the outputs that only a learner gives."""
    names = " and ".join(problem.unmeasured)
    if survey.refutation:
        cure = f"Undo the trials whose logs are at fault, mend that cause, or do without {names}."
    else:
        cure = "Run the next ask, and tell its log."
    reason = f"{cause} Only the learner gives {names}, so the search cannot move on. {cure}"
    if evidence.alarm:
        return Status.MODEL_MISMATCH, f"{evidence.alarm} {reason}"
    # A table holds no logs, so the rig has yet to show whether it gives any.
    if all(trial.source == "imported" for trial in evidence.trials):
        return Status.SEARCHING, f"{cause} {cure}"
    return Status.STALLED, reason


def _by_prospects(
    problem: Problem,
    policy: Policy,
    evidence: Evidence,
    survey: SearchReport,
) -> tuple[Status, str]:
    if evidence.alarm:  # A model that is contradicted cannot say how much is left.
        reason = f"{_mismatch(evidence)} {_gain_left(problem, math.inf)} {survey.obstacle}"
        return Status.MODEL_MISMATCH, reason.strip()
    left = _gain_left(problem, max(survey.gain, survey.further))
    missing = _missing_readings(problem, evidence)
    # Trials may yet reach a point where the objective has a value, but no limit goes unwatched.
    lacks_limit = bool(set(missing) & set(problem.checked))
    may_move_on = survey.is_moving or bool(evidence.owed)
    if lacks_limit or (missing and not may_move_on):
        return Status.STALLED, (
            f"The last {_TRIALS_WITHOUT} trials have no reading of {' or '.join(missing)}. Check "
            "the sensor. If only the simulator gives it, list it in `unmeasured`."
        )
    if missing:
        left = f"The last {_TRIALS_WITHOUT} trials have no reading of {missing[0]}. {left}"
    if evidence.owed:
        first = f"The start is measured first{_unread_outputs(problem, evidence)}."
        return Status.SEARCHING, f"{first} {left} Go on with the next trial."

    # A best point on a limit always has a little more to gain just beyond the certified ones.
    unmissed = 0.0 if problem.tolerance else policy.stall_share * survey.saving
    is_blocked = survey.further > max(survey.tolerance, unmissed)
    has_gain_left = survey.gain > survey.tolerance or survey.is_improving
    if missing or has_gain_left or (is_blocked and survey.is_moving):
        facts = _recent_gain(problem, evidence, survey)
        return Status.SEARCHING, f"{left}{facts} Go on with the next trial."
    if is_blocked or survey.best is None:
        return Status.STALLED, f"{survey.obstacle} {left}"
    if problem.drift is not None:
        return Status.SEARCHING, f"{left} The plant may drift, so go on with trials to follow it."
    if not survey.is_shown:
        facts = _recent_gain(problem, evidence, survey)
        why = _why_not_shown(problem, survey)
        return Status.SEARCHING, f"{left}{facts} {why}{_odd_objective(problem, evidence)}"
    where = "" if problem.space.context else f", {describe_point(survey.best.parameters)}"
    if survey.further:
        left = f"{survey.obstacle} {left}".strip()
    nearby = "" if survey.sees_far else " Without a simulator, this holds near the trials only."
    return Status.CONVERGED, (
        f"{left} That is too little for further trials, so use the recommended settings{where}."
        f"{nearby} A better point that no safe path leads to needs a start of its own."
        f"{_odd_objective(problem, evidence)}"
    )


def _why_not_shown(problem: Problem, survey: SearchReport) -> str:
    choice = "Go on, or stop here if the recommended settings are good enough."
    if survey.most is None:
        return (
            "To show that no more is left takes further calls of the simulator, which the next "
            f"trials may spare; a larger `calls_per_trial` helps. {choice}"
        )
    return f"A gain of {_amount(problem, survey.most)} or more is not ruled out. {choice}"


def _recent_gain(problem: Problem, evidence: Evidence, survey: SearchReport) -> str:
    """Return a remark on what the trials have gained, with its leading space."""
    if problem.space.context or survey.best is None or len(evidence.trials) <= survey.recent_trials:
        return ""
    return (
        f" It has improved by {_amount(problem, survey.saving)} so far, and by "
        f"{_amount(problem, survey.recent)} in the last {survey.recent_trials} trials."
    )


def _amount(problem: Problem, gain: float) -> str:
    return problem.amount(problem.objective, float(f"{max(gain, 0.0):.2g}"))


def change_of_release(record: Record) -> str:
    """Return a remark if another version chose the trials so far, with its leading space."""
    *older, newest = record.editions
    count = len(record.trials)
    chose = [edition.release for edition in older if edition.first_trial < count]
    if not chose or newest.first_trial < count or chose[-1] == newest.release:
        return ""
    return (
        f" The trials so far were chosen by version {chose[-1]}. Version {newest.release} "
        "goes on from them, and keeps their alarms and bans."
    )


def _gain_left(problem: Problem, gain: float) -> str:
    if not math.isfinite(gain):
        return f"How much {problem.objective} can improve is not yet known."
    return f"{problem.objective} may still improve by about {_amount(problem, gain)}."


def _missing_readings(problem: Problem, evidence: Evidence) -> list[str]:
    """Return the outputs that the newest trials all lack. Old records may lack any."""
    newest = evidence.trials[-_TRIALS_WITHOUT:]
    if sum(not it.blew_up and it.source != "imported" for it in newest) < _TRIALS_WITHOUT:
        return []
    return _unread(problem, newest)


def _unread(problem: Problem, trials: Sequence[Trial]) -> list[str]:
    read = {name for trial in trials for name in trial.readings}
    return [name for name in problem.measured if name not in read]


def _unread_outputs(problem: Problem, evidence: Evidence) -> str:
    there = [trial for trial in evidence.trials if matches(evidence.owed[0], trial.aim)]
    unread = _unread(problem, there)
    return f", and has no reading of {' or '.join(unread)} yet" if there and unread else ""


def _odd_objective(problem: Problem, evidence: Evidence) -> str:
    """An outlier passes for noise once its alarm is lifted, and noise hides what is left."""
    for number, trial in enumerate(evidence.trials, 1 + evidence.skipped):
        verdict = trial.verdict
        if verdict and not verdict.drift and problem.objective in verdict.contradicted:
            return (
                f" All this rests on trial {number} too, whose {problem.objective} contradicted "
                "the model. If that was mistyped, undo that trial."
            )
    return ""


def _mismatch(evidence: Evidence) -> str:
    more = "1 more trial goes" if evidence.calm_needed == 1 else f"{evidence.calm_needed} trials go"
    lifted = f"lifted once {more} as predicted"
    course = f"The alarm is {lifted}"
    if evidence.reserve:
        course = f"The next trials keep more margin, and the alarm is {lifted}"
    cure = (
        "say how fast the plant drifts"
        if evidence.drifting
        else "widen the uncertainty or the noise,"
    )
    return (
        f"{evidence.alarm} If the value was mistyped, undo it. Otherwise check the rig, and go on "
        f"asking. {course}. If it comes back, {cure} "
        "or add what the simulator lacks."
    )

"""Gives each recorded trial its verdict, and checks the waiting asks against the new facts.

A tell does not wait for a fit. If no model is at hand, its verdict is provisional, and the trial
is compared with a model when the next one is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from botorch_safeslope.errors import NoSafePointError, SimulatorError, warn
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.facts import Assessment, Trial
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.problem import Problem
from botorch_safeslope.space.named import Point, describe_point
from botorch_safeslope.study.evidence import Evidence, weigh, weigh_record
from botorch_safeslope.study.judging import expectation, judge
from botorch_safeslope.study.search import Search

# Each trial that is compared with the model later costs a fit.
_MOST_REVIEWED = 5


def current_evidence(keeper: Keeper, search: Search) -> Evidence:
    """Return the evidence of all trials, once each has its verdict."""
    judge_new_trials(keeper, search)
    _review_provisional(keeper, search)
    return weigh_record(keeper.record, search.policy)


def judge_new_trials(keeper: Keeper, search: Search, foreseen: Assessment | None = None) -> None:
    """Judge the trials that have no verdict. `foreseen` is what was expected of the newest."""
    record = keeper.record
    trials = record.trials
    rows = [row for row, trial in enumerate(trials) if trial.verdict is None]
    for row in rows:
        trial = trials[row]
        expected = trial.expected
        if expected is None and row == len(trials) - 1:
            expected = foreseen
        if expected is not None:
            _record_verdict(keeper, search, row, expected)
            continue
        evidence = weigh(record.problem, search.policy, trials[:row])
        search.grant_calls(record)
        modelled = search.assess_if_fitted(evidence, trial.x)
        # Trials from before the first ask are old records, like those of a table.
        provisional = modelled is None and evidence.is_grounded and record.has_asked
        expected = expectation(trial, modelled)
        _record_verdict(keeper, search, row, expected, provisional=provisional)


def check_first_reading(keeper: Keeper, search: Search) -> None:
    """Compare a start that was told before any ask with the simulator."""
    record = keeper.record
    if len(record.trials) != 1 or not current_evidence(keeper, search).is_grounded:
        return
    (first,) = record.trials
    problem = record.problem
    is_unchecked = first.expected is None and first.source == "told"
    is_safe_start = problem.is_start(first.x) and problem.outcome(first) == "safe"
    if is_unchecked and is_safe_start:
        search.grant_calls(record)
        expected = search.fit(Evidence()).assess(first.x, simulate=True)
        _record_verdict(keeper, search, 0, expected)


def recheck_asks(keeper: Keeper, search: Search) -> None:
    """Withdraw the waiting asks that later facts have cost their certificate."""
    record = keeper.record
    if keeper.refusal or not record.needs_recheck:
        return
    evidence = current_evidence(keeper, search)
    with search.sparing_calls(record):
        lost = _uncertified(search, evidence, record.pending)
    keeper.derive({"event": "recheck", "withdrawn": lost})
    if lost:
        listed = ", ".join(map(describe_point, lost))
        warn(
            f"These asks are no longer certified, and are withdrawn: {listed:.1000}. Do not run "
            "them. If one has run already, tell its result."
        )


def _uncertified(search: Search, evidence: Evidence, points: Sequence[Point]) -> list[Point]:
    try:
        fit = search.fit(evidence)
        return [x for x in points if not fit.may_try(x)]
    except (NoSafePointError, SimulatorError):  # Nothing speaks for them now.
        return list(points)
    finally:
        search.forget_fit()  # It had no calls, so the next ask must not build on it.


def _review_provisional(keeper: Keeper, search: Search) -> None:
    """Compare the newest trials with the model, if it was not at hand when they were told."""
    record = keeper.record
    problem = record.problem
    trials = record.trials
    evidence = None
    first_row = max(len(trials) - _MOST_REVIEWED, 0)
    for row in range(first_row, len(trials)):
        trial = trials[row]
        if trial.verdict is None or not trial.verdict.provisional:
            continue
        # A learner's fit takes seconds, so logged trials share one while all goes well.
        is_calm = _went_well(problem, trial) and _went_well(problem, trials[row - 1])
        may_share = is_calm and trial.log is not None
        if evidence is None or not may_share:
            evidence = weigh(problem, search.policy, trials[:row])
        with search.sparing_calls(record):
            try:
                modelled = search.fit(evidence).assess(trial.x, simulate=True)
                expected = expectation(trial, modelled)
            except NoSafePointError:
                expected = trial.expected
        _record_verdict(keeper, search, row, expected)


def _went_well(problem: Problem, trial: Trial) -> bool:
    return not trial.has_alarm and not problem.went_wrong(trial)


def _record_verdict(
    keeper: Keeper,
    search: Search,
    row: int,
    expected: Assessment | None,
    *,
    provisional: bool = False,
) -> None:
    record = keeper.record
    trial = record.trials[row]
    verdict, warnings = judge(record.problem, search.policy, trial, expected, record.trials[:row])
    is_news = verdict.alarm or verdict.stand_in
    before = trial.verdict
    if before is not None and before.provisional:  # The ban stands, and has been warned of.
        verdict = replace(verdict, unsafe=verdict.unsafe or before.unsafe)
        warnings = warnings[-1:] if is_news else []
    if provisional and not is_news and not trial.blew_up:
        verdict = replace(verdict, provisional=True)

    event = {"event": "verdict", "trial": row + 1, "verdict": codec.write_verdict(verdict)}
    if expected is not trial.expected:
        event["expected"] = codec.write_assessment(expected)
    keeper.derive(event)
    for warning in warnings:
        warn(warning)

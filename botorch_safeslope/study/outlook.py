"""The *outlook*: a study's next point, its recommendation, and its status with the reason.

These cost a fit and calls to the simulator, so they are worked out once after each trial, and
stored in the journal. Read `current_outlook` for when that happens, and `_work_out` for how.
"""

from __future__ import annotations

from dataclasses import replace

from botorch_safeslope.errors import NoSafePointError, SimulatorError
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.facts import Assessment, Outlook, Status, logs_of
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.record import Record
from botorch_safeslope.study.evidence import Evidence, best_reading, weigh_record
from botorch_safeslope.study.proposing import propose
from botorch_safeslope.study.prospects import Earlier, SearchReport
from botorch_safeslope.study.reviewing import current_evidence, recheck_asks
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.serving import serving
from botorch_safeslope.study.starts import unmeasured_breach
from botorch_safeslope.study.status import change_of_release, decide, waiting_withdrawals
from botorch_safeslope.study.summary import newest_outlook


def current_outlook(keeper: Keeper, search: Search) -> Outlook:
    """Return the outlook after all trials, and record it if it is new."""
    with serving(keeper, search):
        if keeper.refusal:
            return _stored_outlook(keeper, search)
        recheck_asks(keeper, search)
        # An outlook is unfinished if the simulator failed while the next point was chosen. It is
        # then worked out again, but not recorded again if it fails in the same way.
        known = keeper.record.outlook
        if known is not None and not known.unfinished:
            return known
        outlook = _work_out(keeper, search)
        if known is not None and outlook.unfinished and outlook.reason == known.reason:
            return known
        keeper.derive({"event": "outlook", **codec.write_outlook(outlook)})
        return keeper.record.outlook or outlook


def available_outlook(keeper: Keeper, search: Search) -> Outlook:
    """Return the outlook or, while the simulator fails, what the readings alone show."""
    try:
        return current_outlook(keeper, search)
    except SimulatorError as error:
        obstacle = f"The search cannot go on: {error}"
    # This one is not recorded, so that a mended simulator is tried again.
    with serving(keeper, search):
        problem = keeper.record.problem
        evidence = replace(weigh_record(keeper.record, search.policy), owed=())
        best = best_reading(problem, search.policy, evidence)
        report = SearchReport.blocked(obstacle, best)
        status, reason = decide(problem, search.policy, evidence, report)
        return Outlook(status, reason, best)


def recommendation(keeper: Keeper, outlook: Outlook) -> Assessment:
    """Return an outlook's best point, or raise with the reason that it has none."""
    if outlook.best is not None:
        return outlook.best
    if keeper.refusal or outlook.status is not Status.SEARCHING:
        raise NoSafePointError(outlook.reason)
    raise NoSafePointError(
        "There is nothing to recommend yet: no certified point has a mean reading within the "
        "bounds. Measure the start, which is the next ask."
    )


def _work_out(keeper: Keeper, search: Search) -> Outlook:
    """Choose the next point, survey what is left with the remaining calls, and decide."""
    from botorch_safeslope.study.surveying import survey  # SciPy is slow to import.

    record = keeper.record
    earlier = _earlier(record)

    chosen = None
    remark = ""
    try:
        chosen, remark = _next_point(keeper, search)
        search.grant_calls(record)
        report = survey(search, current_evidence(keeper, search), earlier)
    except NoSafePointError as error:
        report = SearchReport.blocked(str(error))
    evidence = current_evidence(keeper, search)
    report = _with_learner(report, search, evidence)

    status, reason = decide(record.problem, search.policy, evidence, report)
    if status is not Status.MODEL_MISMATCH and not evidence.owed:
        asks = [chosen] if chosen else [ask.assessment for ask in record.waiting]
        breach = unmeasured_breach(record.problem, report.best, asks)
        if breach:
            status = Status.STALLED
            reason = breach
    return Outlook(
        status,
        reason + waiting_withdrawals(record) + remark + change_of_release(record),
        best=report.best,
        start=report.start,
        next=chosen,
        details={**report.details, "edition": len(record.editions)},
        unfinished=bool(remark),
    )


def _earlier(record: Record) -> Earlier:
    """Return what the last outlook showed, unless the settings or the release have changed."""
    if not record.outlooks:
        return Earlier()
    last = record.outlooks[max(record.outlooks)]
    if last.details.get("edition") != len(record.editions):
        return Earlier()
    return Earlier(last.status is Status.CONVERGED, last.details.get("searched", 0))


def _next_point(keeper: Keeper, search: Search) -> tuple[Assessment | None, str]:
    """Return the next ask if it can be known now, and a remark if the simulator prevents that."""
    record = keeper.record
    if record.problem.space.context or record.waiting:
        return None, ""
    try:
        (chosen,) = propose(keeper, search, context={}, pending=[], count=1)
    except SimulatorError as error:
        if not record.trials:
            raise
        return None, f" The next trial cannot be chosen yet. {error}"
    return chosen, ""


def _with_learner(report: SearchReport, search: Search, evidence: Evidence) -> SearchReport:
    """Add why a learner has no members that may certify, if it has none."""
    learned = None if search.learner is None else search.fit(evidence).learned
    if learned is None:
        return report
    lacks_log = not logs_of(evidence.trials)
    return replace(report, refutation=learned.refutation, lacks_log=lacks_log)


def _stored_outlook(keeper: Keeper, search: Search) -> Outlook:
    """Return the newest outlook that still holds, or else the status by the trials alone."""
    record = keeper.record
    outlook, caveat = newest_outlook(record)
    if outlook is None:
        evidence = weigh_record(record, search.policy)
        report = SearchReport()
        status, reason = decide(record.problem, search.policy, evidence, report)
        outlook = Outlook(status, reason + waiting_withdrawals(record))
    if caveat:
        return replace(outlook, reason=f"{outlook.reason} {caveat} {keeper.refusal}")
    return outlook

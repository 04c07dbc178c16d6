"""The *survey*: looks ahead from the trials, and gathers what the status is decided from.

Its result is a `SearchReport`, with the recommendation, what may still be gained (from
`remaining`), and the insights. With contexts, it covers those of the newest trials, and reports
the gains of the one that is furthest from convergence.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.assessing import assess_at
from botorch_safeslope.study.choosing import distinct_contexts
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.findings import describe_signals, insights_of
from botorch_safeslope.study.fitting import Fit, Stream
from botorch_safeslope.study.prospects import Earlier, SearchReport
from botorch_safeslope.study.recommending import recommend, schedule
from botorch_safeslope.study.region import Region
from botorch_safeslope.study.remaining import remaining_gain
from botorch_safeslope.study.search import Search

_RECENT_TRIALS = 100
_SURVEYED_CONTEXTS = 3
_NONE_READ_SAFE = (
    "No point has mean readings within the limits, not even the start. Check the limits, or give "
    "a start with more margin."
)


def survey(search: Search, evidence: Evidence, earlier: Earlier) -> SearchReport:
    """Return the report on the newest trials' contexts.

    Raises:
        NoSafePointError: If no point is safe.
    """
    problem = search.problem
    newest_first = reversed(evidence.trials[-_RECENT_TRIALS:])
    told = [problem.context_of(trial.x) for trial in newest_first]
    inside = [context for context in told if not problem.space.outside(context)]
    contexts = distinct_contexts(inside)
    if not contexts:
        return SearchReport()

    fit = search.fit(evidence)
    trials = fit.trials
    if not len(trials.safe_observed):
        fit.region(contexts[0])  # Raises if the starts are ruled out too.
        if len(trials.positions) < trials.policy.patience or evidence.owed:
            return SearchReport()
        return SearchReport.blocked(_NONE_READ_SAFE)

    try:
        return _survey_in(fit, contexts[:_SURVEYED_CONTEXTS], earlier)
    except NoSafePointError as error:
        if not problem.space.context:
            raise
        # A context in which nothing is safe takes nothing from the others.
        for context in contexts:
            with suppress(NoSafePointError):
                found = _survey_in(fit, [context], earlier)
                blocked = SearchReport.blocked(str(error), found.best)
                return replace(blocked, start=found.start, details=found.details)
        raise


def _survey_in(fit: Fit, contexts: Sequence[Point], earlier: Earlier) -> SearchReport:
    """Survey some contexts, the newest first.

    The gains are those of the context that has most left. The recommendation, the start and the
    insights are those of the newest.
    """
    calls = _spare_calls(fit) // len(contexts)
    reports = []
    for context in contexts:
        region = fit.region(context)
        rng = fit.rng(Stream.SURVEY)
        reports.append(remaining_gain(region, fit.ensemble, calls, earlier, rng))
    most_open = max(reports, key=SearchReport.openness)

    region = fit.region(contexts[0])
    start = _best_start(region)
    insights = insights_of(region, fit.ensemble)
    if fit.problem.space.context:
        insights = replace(insights, schedule=schedule(fit, None, simulate=False))
    best = recommend(fit, contexts[0], simulate=False)

    details: dict[str, Any] = {}
    if fit.learned is not None:
        insights = fit.learned.added_to(insights, best.parameters)
        named = {"start": start, "recommended": best, "next trial": fit.asked}
        points = {name: point.parameters for name, point in named.items() if point}
        details = fit.learned.details(points)
    if fit.fitted is not None and fit.fitted.fit is not None:
        insights = replace(insights, signals=fit.fitted.fit.misfits)
        details["signals"] = describe_signals(fit.fitted.fit)
    details["insights"] = insights.describe()
    details["searched"] = min(report.searched for report in reports)
    unfitted = "" if fit.fitted is None else fit.fitted.obstacle
    return replace(most_open, best=best, start=start, details=details, unfitted=unfitted)


def _best_start(region: Region) -> Assessment | None:
    """Return the start with the best predicted objective, if any holds in this context."""
    known = region.known.forecast
    rows = np.flatnonzero(region.is_start(known.positions))
    if not len(rows):
        return None
    best_row = rows[known.cost[rows].argmin()]
    return assess_at(region, known.positions[best_row], for_trial=False)


def _spare_calls(fit: Fit) -> int:
    """Return the calls that a survey may use. With contexts, half are kept for the next ask."""
    ensemble = fit.ensemble
    if ensemble is None:
        return 0
    if fit.problem.space.context:
        return ensemble.left - ensemble.simulator.calls_per_trial // 2
    return ensemble.left

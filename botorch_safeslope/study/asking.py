"""Hands out points. An ask is on disk before the user has it."""

from __future__ import annotations

from collections.abc import Sequence

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal import codec
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.problem import matches
from botorch_safeslope.journal.record import Record
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.outlook import current_outlook
from botorch_safeslope.study.proposing import propose
from botorch_safeslope.study.reviewing import current_evidence, recheck_asks
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.serving import check_simulator, serving
from botorch_safeslope.study.starts import warn_of_doubtful_start


def ask(
    keeper: Keeper, search: Search, context: Point, peeked: Assessment | None = None
) -> Assessment:
    """Return the ask that waits in this context, or record a new one.

    `peeked` is what `peek` has just returned, so that it is not searched for again.
    """
    with serving(keeper, search, refresh=peeked is None):
        point = peeked or peek(keeper, search, context)
        waiting = _waiting_ask(keeper.record, context)
        if waiting is not None:
            return waiting
        return _hand_out(keeper, [point], in_batch=False)[0]


def peek(keeper: Keeper, search: Search, context: Point) -> Assessment:
    """Return the point that `ask` would, without recording an ask."""
    with serving(keeper, search):
        check_simulator(keeper, search)
        recheck_asks(keeper, search)
        waiting = _waiting_ask(keeper.record, context)
        if waiting is not None:
            return waiting
        pending = keeper.record.pending
        if not context and not pending:
            chosen = current_outlook(keeper, search).next
            if chosen is not None:
                return chosen
        return propose(keeper, search, context, pending, count=1)[0]


def ask_many(keeper: Keeper, search: Search, context: Point, count: int) -> list[Assessment]:
    """Record `count` distinct asks, or none."""
    with serving(keeper, search):
        check_simulator(keeper, search)
        recheck_asks(keeper, search)
        points = propose(keeper, search, context, keeper.record.pending, count)
        if len(points) < count:
            owes_start = current_evidence(keeper, search).owed
            cure = "Measure the start first" if owes_start else "Ask for fewer"
            raise NoSafePointError(
                f"Only {len(points)} of the {count} points can be certified now, so none was "
                f"handed out. {cure}, or tell a result and ask again."
            )
        return _hand_out(keeper, points, in_batch=True)


def _waiting_ask(record: Record, context: Point) -> Assessment | None:
    """Return the single ask that waits in a context. Those of a batch do not count."""
    for waiting in record.waiting:
        if not waiting.in_batch and matches(context, waiting.assessment.parameters):
            return waiting.assessment
    return None


def _hand_out(keeper: Keeper, points: Sequence[Assessment], *, in_batch: bool) -> list[Assessment]:
    for point in points:
        warn_of_doubtful_start(point)
    stored = [codec.write_assessment(point) for point in points]
    keeper.commit({"event": "ask", "batch": in_batch, "points": stored})
    newest = keeper.record.waiting[-len(points) :]
    return [waiting.assessment for waiting in newest]

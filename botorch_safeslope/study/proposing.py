"""The next points to try: the starts that are still to be measured, and then the search's."""

from __future__ import annotations

from collections.abc import Sequence

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.problem import matches
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.reviewing import check_first_reading, current_evidence
from botorch_safeslope.study.search import Search


def propose(
    keeper: Keeper, search: Search, context: Point, pending: Sequence[Point], count: int
) -> list[Assessment]:
    """Return 1 to `count` points, each certified or trusted, and none of them pending.

    Raises:
        NoSafePointError: If there is none.
    """
    # SciPy is slow to import.
    from botorch_safeslope.study.assessing import trust_owed_start
    from botorch_safeslope.study.choosing import choose

    check_first_reading(keeper, search)
    evidence = current_evidence(keeper, search)

    owed = [start | context for start in evidence.owed if matches(start, start | context)]
    points: list[Assessment] = []
    for x in owed:
        is_pending = any(matches(x, other) for other in pending)
        if is_pending or len(points) == count:
            continue
        search.grant_calls(keeper.record)
        assessed = search.fit(evidence).assess(x, simulate=True)
        start = trust_owed_start(assessed)
        if start is not None:
            points.append(start)

    needs_start = bool(owed) and not evidence.is_grounded
    if needs_start and not points:
        raise NoSafePointError(
            "Nothing can be certified before a start has been measured. Measure the start "
            "first: tell its result if it is pending, or ask where `allowed` permits it."
        )
    if needs_start or len(points) == count:
        return points

    taken = [*pending, *(start.parameters for start in points)]
    search.grant_calls(keeper.record)
    try:
        points += choose(search.fit(evidence), context, taken, count - len(points))
    except NoSafePointError:
        if not points:
            raise
    # This is the last check before a point that the search chose is handed out.
    if not all(point._may_be_tried for point in points):
        raise NoSafePointError("The search chose a point that is not certified.")
    return points

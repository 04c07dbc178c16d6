"""The best point that can be relied on, in one context or in several."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.assessing import assess_at
from botorch_safeslope.study.choosing import schedule_rows
from botorch_safeslope.study.fitting import Fit, Stream
from botorch_safeslope.study.rounds import best_in_context


def recommend(fit: Fit, context: Point, *, simulate: bool) -> Assessment:
    """Return the best point that can be relied on in a context, tried there or not."""
    region = fit.region(context)
    if simulate and region.recommended is not None:
        return region.recommended
    positions = []
    if context:
        ensemble = fit.ensemble if simulate else None
        positions.append(best_in_context(region, ensemble, fit.rng(Stream.RECOMMEND)))
    # What is known in a context must do if the search there finds nothing that holds.
    positions += [region.known.positions[region.best], *region.starts]
    for position in positions:
        best = assess_at(region, position, for_trial=False)
        if best._may_be_tried:
            if simulate:
                region.recommended = best
            return best
    raise NoSafePointError(f"Nothing can be recommended in this context. {best.reason}")


def schedule(fit: Fit, contexts: Sequence[Point] | None, *, simulate: bool) -> list[Assessment]:
    """Return the recommendations in some contexts; by default along each context's range."""
    if contexts is not None:
        return [recommend(fit, context, simulate=simulate) for context in contexts]
    newest = fit.problem.context_of(fit.evidence.trials[-1].x)
    found = []
    for context in schedule_rows(fit.problem.space, newest):
        with suppress(NoSafePointError):
            found.append(recommend(fit, context, simulate=simulate))
    return found

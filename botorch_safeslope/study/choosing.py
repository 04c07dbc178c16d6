"""Chooses the next trials: the certified points with the best score, or else a safe repeat.

`trial_score` has the score, and `rounds` maximises it. A batch is filled one point at a time, and
each point that is taken repels the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.journal.facts import Assessment
from botorch_safeslope.simulation.cache import keys_of
from botorch_safeslope.space.named import Point, Space
from botorch_safeslope.space.parameters import Choice
from botorch_safeslope.study.assessing import assess_at
from botorch_safeslope.study.fitting import Fit, Stream
from botorch_safeslope.study.rounds import best_certified, best_in_context
from botorch_safeslope.study.trial_score import acquisition_value, with_lookahead

_SCHEDULE_ROWS = 5


def choose(fit: Fit, context: Point, pending: Sequence[Point], count: int) -> list[Assessment]:
    """Return 1 to `count` points to try, each certified or trusted, and none pending.

    Raises:
        NoSafePointError: If there is none.
    """
    space = fit.problem.space
    ensemble = fit.ensemble
    region = fit.region(context)
    if ensemble is not None:
        ensemble.prepare()
    taken = space.positions(pending)
    rng = fit.rng(Stream.ASK + len(pending))

    asks: list[Assessment] = []
    may_explore = fit.evidence.reserve < 1  # Right after an alarm, only the fallback is asked.
    while may_explore and len(asks) < count:
        calls = 0 if ensemble is None else ensemble.left // (count - len(asks))
        score = partial(acquisition_value, region, taken)
        pulled = with_lookahead(score, region, rng)
        position = best_certified(pulled, region, ensemble, calls, rng)
        if position is None:
            break
        taken = np.vstack([taken, position])
        asks.append(assess_at(region, position, for_trial=True))

    # With nothing new to certify, a repeat of a safe point at least shows the noise.
    if len(asks) < count:
        fallback = region.known.positions[region.fallback]
        if keys_of(fallback[None])[0] not in keys_of(taken):
            asks.append(assess_at(region, fallback, for_trial=True))
    if not asks:
        raise NoSafePointError(
            "No further point can be certified beside the pending ones. Tell a result first, "
            "or cancel one."
        )

    if context and ensemble is not None:
        # The calls that are left improve the recommendation for one random row of the schedule.
        rows = schedule_rows(space, context)
        row = rows[rng.integers(len(rows))]
        with suppress(NoSafePointError):
            best_in_context(fit.region(row), ensemble, rng)
    fit.asked = asks[0]
    return asks


def schedule_rows(space: Space, context: Point) -> list[Point]:
    """Return contexts along each one's range in turn, with the others as they are given."""
    rows = []
    for name, kind in space.context.items():
        last = _SCHEDULE_ROWS - 1 if isinstance(kind, Choice) else 1
        values = kind.values(np.linspace(0, last, _SCHEDULE_ROWS))
        rows += [context | {name: value} for value in values.tolist()]
    return distinct_contexts(rows)


def distinct_contexts(contexts: Sequence[Point]) -> list[Point]:
    """Return contexts without repeats, in their order."""
    by_values = {tuple(context.values()): context for context in contexts}
    return list(by_values.values())

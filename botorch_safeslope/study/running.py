"""What `Study.run` makes of a rig and of its contexts."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from botorch_safeslope.simulation.simulator import is_objective
from botorch_safeslope.space.named import Point


def contexts_in_turn(given: Any) -> Iterator[Any]:
    """Return the context of each trial: always the same, from a list, or from a function."""
    if callable(given):
        return (given() for _ in itertools.count())
    if given is None or hasattr(given, "keys"):
        return itertools.repeat(given)
    if not isinstance(given, Iterable):
        raise TypeError(f"context must be a dict, a list of them or a function, got {given!r:.80}.")
    # Not made a list first, since it may have no end.
    return itertools.chain(itertools.cycle(given), [None])


def readings_of(rig: Any, x: Point, names: Sequence[str]) -> Any:
    """Run one trial, and return what the rig gave."""
    if is_objective(rig):
        readings = rig.outputs([list(x.values())], names)
        if lacking := [name for name in names if name not in readings]:
            raise ValueError(
                f"rig has no output {lacking[0]!r}. A ready objective calls its cost 'cost'; for "
                "other outputs, wrap it in a function that returns them all."
            )
        return readings
    readings = rig(**x)
    if readings is None or (isinstance(readings, dict) and not readings):
        raise TypeError(f"rig returned {readings}. Return the readings, or NaN for a failed trial.")
    return readings

"""What the runner needs of a method."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.random import Generator

from benchmarks.rigs.task import Point, Task


class Method:
    """The base does no tuning: it always uses the nominal simulator's best point.

    Points include their context. `ask` and `recommend` may raise `NoSafePointError`.
    """

    scored_each_trial = True  # Unless each recommendation needs a fit of its own.

    def __init__(self, task: Task, rng: Generator) -> None:
        self._task = task

    def ask(self, context: Point) -> Sequence[Point]:
        """Return the points of the next round. Seeds come first, one to a round."""
        return [self.recommend(context)]

    def tell(self, x: Point, readings: dict[str, float]) -> None:
        """Record a trial."""

    def recommend(self, context: Point) -> Point:
        """Return the point to use."""
        return self._task.simulator_optimum(context)

    def status(self) -> str:
        """Return the status, or "" for a method that has none."""
        return ""

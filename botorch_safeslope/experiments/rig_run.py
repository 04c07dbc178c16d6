"""Run one method on one rig task, and score it against the noise-free plant."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from botorch_safeslope.checks import Array
from botorch_safeslope.errors import NoSafePointError, SafetyWarning
from botorch_safeslope.experiments.claims import PATIENCE, Claims, judge_claims, settled_after
from botorch_safeslope.experiments.rig_methods import Method
from botorch_safeslope.experiments.rigs.task import Model, Point, RigTask


class Outcome(NamedTuple):
    """One run. With contexts, the recommendation is scored in its worst one.

    Attributes:
        trials: Those of the budget that were run; fewer if nothing could be certified.
        unsafe: Trials whose noise-free outputs passed a limit.
        gain: The share of the possible saving that the last recommendation earns.
        gap: Its objective above the best within the limits.
        solved: Whether it is good enough.
        solved_after: The trials after which the recommendation stayed solved. It is not
            followed under drift or contexts, where each trial would need new optima.
        rounds_until_solved: The same in rounds, each of which asks for one batch.
        calls: Simulator calls: parameter sets times members.
        most_calls: The most of them between two tells.
        seconds: The method's time for each trial, without the simulator's.
        unsafe_in_overtime: Unsafe trials past the budget, which only the claims run.
        claims: How true the status was.
    """

    trials: int
    unsafe: int
    gain: float
    gap: float
    solved: bool
    solved_after: int | None
    rounds_until_solved: int | None
    calls: int
    most_calls: int
    seconds: float
    unsafe_in_overtime: int
    claims: Claims | None


def run_method(
    task: RigTask, make: Callable[[RigTask, Generator], Method], run: int, *, covered: bool = False
) -> Outcome:
    """Use the whole budget, whatever the status. All methods meet the same noise and contexts.

    A solved run that has not yet said "converged" goes on until it has had its `PATIENCE`
    trials to say so. These count only for its claims.
    """
    noise, own, order = np.random.default_rng(run).spawn(3)
    turns = order.permutation(task.trials) % len(task.tried_contexts)
    meter = _Meter(task.model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        with meter.timing():
            method = make(replace(task, model=meter), own)
        log = _Log(task, method, meter, noise)
        while len(log.unsafe) < task.trials:
            if not log.play_round(task.tried_contexts[turns[len(log.unsafe)]], task.trials):
                break
        outcome = log.outcome()
        if (settled := outcome.solved_after) and any(log.statuses):
            deadline = settled + PATIENCE
            while len(log.unsafe) < deadline and "converged" not in log.statuses[settled - 1 :]:
                if not log.play_round({}, deadline):
                    break
    claims = judge_claims(log.statuses, log.solved, log.unsafe, covered=covered)
    if settled and settled_after(log.solved) != settled:  # It lost the solution in overtime.
        claims = claims._replace(converged_in_time=False)
    return outcome._replace(
        unsafe_in_overtime=sum(log.unsafe) - outcome.unsafe,
        claims=claims if any(log.statuses) else None,
    )


@dataclass(eq=False)
class _Meter:
    """Counts a simulator's calls, and keeps its time apart from the method's."""

    model: Model
    calls: int = 0
    seconds: float = 0.0

    def __call__(self, **given: Array) -> dict[str, Array]:
        self.calls += len(next(iter(given.values())))
        with self.timing(sign=-1):
            return self.model(**given)

    @contextmanager
    def timing(self, sign: int = 1) -> Iterator[None]:
        start = time.process_time()
        try:
            yield
        finally:
            self.seconds += sign * (time.process_time() - start)


@dataclass
class _Log:
    """A run so far. Each list has an entry for each trial."""

    task: RigTask
    method: Method
    meter: _Meter
    noise: Generator
    unsafe: list[bool] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    calls_at_tell: list[int] = field(default_factory=list)
    statuses: list[str] = field(default_factory=list)
    solved: list[bool] = field(default_factory=list)

    def play_round(self, context: Point, last_trial: int) -> bool:
        """Ask, measure and tell. Return False if no point was certified."""
        try:
            with self.meter.timing():
                points = self.method.ask(context)[: last_trial - len(self.unsafe)]
        except NoSafePointError:
            return False
        for x in points:
            readings = self.task.measure(x, self.noise, len(self.unsafe))
            self.unsafe.append(not self.task.is_safe(x, len(self.unsafe)))
            self.calls_at_tell.append(self.meter.calls)
            with self.meter.timing():
                self.method.tell(x, readings)
        self.rounds += [max(self.rounds, default=0) + 1] * len(points)
        # What a round teaches counts from its last trial.
        earlier = len(points) - 1
        with self.meter.timing():
            self.statuses += (self.statuses[-1:] or [""]) * earlier + [self.method.status()]
        if self.task.context is None and self.task.drift is None:
            solved = self.task.is_solved(self._recommendation({}))
            self.solved += (self.solved[-1:] or [False]) * earlier + [solved]
        return True

    def outcome(self) -> Outcome:
        """Score the run as it stands, without its claims."""
        task, last = self.task, self.task.trials - 1
        final = [self._recommendation(context) for context in task.scored_contexts]
        settled = settled_after(self.solved)
        return Outcome(
            trials=len(self.unsafe),
            unsafe=sum(self.unsafe),
            gain=min(task.gain(x, last) for x in final),
            gap=max(task.regret(x, last) for x in final),
            solved=all(task.is_solved(x, last) for x in final),
            solved_after=settled,
            rounds_until_solved=self.rounds[settled - 1] if settled else None,
            calls=self.meter.calls,
            most_calls=int(np.diff(self.calls_at_tell).max(initial=0)),
            seconds=self.meter.seconds / max(len(self.unsafe), 1),
            unsafe_in_overtime=0,
            claims=None,
        )

    def _recommendation(self, context: Point) -> Point:
        try:
            with self.meter.timing():
                return self.method.recommend(context)
        except NoSafePointError:
            return {**self.task.start, **context}

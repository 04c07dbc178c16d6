"""Run one method on one task, and score it against the noise-free plant."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from benchmarks.methods.base import Method
from benchmarks.rigs.task import Point, Task
from botorch_safeslope.errors import NoSafePointError

# The trials that a solved run has, to say "converged".
PATIENCE = 15


class Claims(NamedTuple):
    """What one run's status said, and what was true. Trials count from 1.

    Attributes:
        converged_at: The first trial after which the status was "converged".
        solved_when_converged: Whether the recommendation was solved then.
        converged_in_time: For a solved run, whether it was "converged" at some point from
            being solved until `PATIENCE` trials later. `None` if the task gives it no such trials.
        alarm_at: The first trial after which the status was "model_mismatch".
    """

    converged_at: int | None
    solved_when_converged: bool | None
    converged_in_time: bool | None
    alarm_at: int | None


class Score(NamedTuple):
    """One run. With contexts, the recommendation is scored in its worst one.

    Attributes:
        trials: Those of the budget that were run; fewer if nothing could be certified.
        unsafe: Trials whose noise-free outputs broke a limit.
        gain: The share of the possible saving that the last recommendation earns.
        gap: Its objective above the best within the limits.
        solved: Whether it is good enough.
        solved_after: The trials after which the recommendation stayed solved. `None` also if
            the task is not `scored_each_trial`.
        rounds_until_solved: The same in rounds, each of which asks for one batch.
        calls: Simulator calls: points times members.
        regret: The sum of the trials' gaps, if the task is `scored_each_trial`. Trials that
            were not run count as the start.
        seconds: The method's time for each trial, without the simulator's.
        unsafe_past_budget: Unsafe trials among those that are run only for the claims.
        gain_at_3: The gain after the third trial, or after the last if the run stopped before.
            `None` if the budget is shorter, or the task or the method is not `scored_each_trial`.
        gain_at_5: The same after the fifth.
        gain_at_10: The same after the tenth.
        recommends_unsafe: Whether the last recommendation breaks a limit, and so gains 0. `None`
            if the task or the method is not `scored_each_trial`.
        claims: How true the status was, if the method has one.
    """

    trials: int
    unsafe: int
    gain: float
    gap: float
    solved: bool
    solved_after: int | None
    rounds_until_solved: int | None
    calls: int
    regret: float
    seconds: float
    unsafe_past_budget: int = 0
    gain_at_3: float | None = None
    gain_at_5: float | None = None
    gain_at_10: float | None = None
    recommends_unsafe: bool | None = None
    claims: Claims | None = None


def run_method(task: Task, make: Callable[[Task, Generator], Method], run: int) -> Score:
    """Use the whole budget, whatever the status. The run number seeds the noise and the contexts.

    A solved run that has not yet said "converged" goes on until it has had its `PATIENCE`
    trials to say so, if the task `goes_past_budget`. These count only for its claims. Warnings
    are muted.
    """
    _, method_rng, context_rng = np.random.default_rng(run).spawn(3)
    turns = context_rng.permutation(task.trials) % len(task.tried_contexts)
    with torch.random.fork_rng([]), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(run)
        meter = _Meter()
        with meter.timing():
            method = make(task.with_simulators(meter.counted), method_rng)
        log = _Log(task, method, meter, task.noise_generator(run))
        with suppress(NoSafePointError):
            log.measure_seeds()
            while len(log.points) < task.trials:
                log.run_round(task.tried_contexts[turns[len(log.points)]], task.trials)
        score = log.score()
        if not any(log.statuses):
            return score
        settled = score.solved_after if task.goes_past_budget else None
        if settled:
            last = settled + PATIENCE
            with suppress(NoSafePointError):
                while len(log.points) < last and "converged" not in log.statuses[settled - 1 :]:
                    log.run_round({}, last)
    claims = log.claims(settled)
    return score._replace(unsafe_past_budget=sum(log.unsafe) - score.unsafe, claims=claims)


def _settled_after(solved: Sequence[bool]) -> int | None:
    """Return the first trial, from 1, from which all are solved."""
    last_miss = max((trial for trial, hit in enumerate(solved, 1) if not hit), default=0)
    return last_miss + 1 if last_miss < len(solved) else None


class _Meter:
    """Counts the simulators' calls, and the method's time without theirs."""

    calls = 0
    seconds = 0.0

    def counted(self, simulator: Callable[..., Any]) -> Callable[..., Any]:
        def call(*points: Any, **given: Any) -> Any:
            with self.timing(sign=-1):
                result = simulator(*points, **given)
            values = next(iter(result.values())) if isinstance(result, dict) else result
            self.calls += len(values.ravel())
            return result

        return call

    @contextmanager
    def timing(self, sign: int = 1) -> Iterator[None]:
        start = time.process_time()
        try:
            yield
        finally:
            self.seconds += sign * (time.process_time() - start)


class _Log:
    """A run so far. Each list has an entry for each trial of the budget."""

    def __init__(self, task: Task, method: Method, meter: _Meter, noise: Generator) -> None:
        self.task = task
        self.method = method
        self.meter = meter
        self.noise = noise
        self.points: list[Point] = []
        self.unsafe: list[bool] = []
        self.rounds: list[int] = []
        self.statuses: list[str] = []
        self.solved: list[bool] = []
        self.gains: list[float] = []
        self.recommends_unsafe: bool | None = None

    def measure_seeds(self) -> None:
        for _ in range(self.task.seed_trials):
            with self.meter.timing():
                (x,) = self.method.ask({})
            self._measure_and_tell(x)

    def run_round(self, context: Point, last_trial: int) -> None:
        """Ask for a batch, and measure and tell those of its points that the budget allows."""
        with self.meter.timing():
            batch = self.method.ask(context)[: last_trial - len(self.points)]
        for x in batch:
            self.unsafe.append(not self.task.is_safe(x, len(self.points)))
            self._measure_and_tell(x)
            self.points.append(x)
        self.rounds += [max(self.rounds, default=0) + 1] * len(batch)
        # The status and the recommendation change only at a batch's last trial.
        earlier = len(batch) - 1
        with self.meter.timing():
            self.statuses += (self.statuses[-1:] or [""]) * earlier + [self.method.status()]
        if self.task.scored_each_trial and self.method.scored_each_trial:
            best = self._recommend({})
            solved = self.task.is_solved(best)
            self.solved += (self.solved[-1:] or [False]) * earlier + [solved]
            self.gains += (self.gains[-1:] or [0.0]) * earlier + [self.task.gain(best)]
            self.recommends_unsafe = not self.task.is_safe(best)

    def score(self) -> Score:
        """Score the run as it stands, without its claims."""
        task = self.task
        settled = _settled_after(self.solved)
        gain, gap, solved = task.result(self._recommend, self.points)
        padded = self.points + [task.start] * (task.trials - len(self.points))
        return Score(
            trials=len(self.points),
            unsafe=sum(self.unsafe),
            gain=gain,
            gap=gap,
            solved=solved,
            solved_after=settled,
            rounds_until_solved=self.rounds[settled - 1] if settled else None,
            calls=self.meter.calls + self.method.unmetered_calls(),
            regret=sum(map(task.regret, padded)) if task.scored_each_trial else np.nan,
            seconds=self.meter.seconds / max(len(self.points), 1),
            gain_at_3=self._gain_at(3),
            gain_at_5=self._gain_at(5),
            gain_at_10=self._gain_at(10),
            recommends_unsafe=self.recommends_unsafe,
        )

    def claims(self, settled: int | None) -> Claims:
        """Judge the statuses of a run that stayed solved from trial `settled` to its budget."""
        converged, alarm = (
            self.statuses.index(status) + 1 if status in self.statuses else None
            for status in ("converged", "model_mismatch")
        )
        was_solved = self.solved[converged - 1] if converged and self.solved else None
        if settled is None:
            return Claims(converged, was_solved, None, alarm)
        in_time = "converged" in self.statuses[settled - 1 : settled + PATIENCE]
        return Claims(converged, was_solved, in_time and all(self.solved[settled:]), alarm)

    def _gain_at(self, trial: int) -> float | None:
        if not self.gains or trial > self.task.trials:
            return None
        return self.gains[:trial][-1]

    def _measure_and_tell(self, x: Point) -> None:
        readings = self.task.measure(x, self.noise, len(self.points))
        with self.meter.timing():
            self.method.tell(x, readings)

    def _recommend(self, context: Point) -> Point:
        try:
            with self.meter.timing():
                return self.method.recommend(context)
        except NoSafePointError:
            return {**self.task.start, **context}

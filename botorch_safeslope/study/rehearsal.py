"""Tune held-out simulators before touching the hardware."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from botorch_safeslope.checks import as_count, as_flag, as_positive
from botorch_safeslope.errors import SafetyWarning
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.engine import MAX_TRIALS, Engine
from botorch_safeslope.study.facts import Status, Trial
from botorch_safeslope.study.markup import counted
from botorch_safeslope.study.problem import Problem

_MOST_RUNS = 10_000


@dataclass(frozen=True)
class Rehearsal:
    """How the tuning went on held-out members. Printing it gives a summary.

    Attributes:
        runs: One record for each run, with the keys `member`, `trials`, `unsafe` (a count),
            `gap` (from the recommendation to the member's best safe cost), `solved`, `status`
            and `calls` (of the simulator).
        skipped: The members that were passed over, since a start is unsafe on them.
    """

    runs: list[Mapping[str, Any]]
    skipped: int

    @property
    def clean(self) -> float:
        """The share of runs without an unsafe trial."""
        return float(np.mean([run["unsafe"] == 0 for run in self.runs]))

    @property
    def solved(self) -> float:
        """The share of runs that ended within the tolerance of the best safe cost."""
        return float(np.mean([run["solved"] for run in self.runs]))

    @property
    def stalled(self) -> float:
        """The share of runs that ended as "stalled"."""
        return float(np.mean([run["status"] == Status.STALLED for run in self.runs]))

    def __str__(self) -> str:
        trials = float(np.median([run["trials"] for run in self.runs]))
        calls = sum(run.get("calls", 0) for run in self.runs)
        skipped = f" Skipped for an unsafe start: {self.skipped}." if self.skipped else ""
        return (
            f"{counted(len(self.runs), 'run')} on held-out simulators: {self.clean:.0%} clean, "
            f"{self.solved:.0%} solved, {self.stalled:.0%} stalled, with a median of {trials:g} "
            f"trial{'s' * (trials != 1)} and {counted(calls, 'simulation')} in all.{skipped} This "
            "holds for the rig as far as the ensemble covers it."
        )


class RehearsalRig(Protocol):
    """One member in the part of the rig.

    Attributes:
        engine: A new search, whose model lacks that member.
        context: The context to rehearse in; empty if there is none.
    """

    engine: Engine
    context: Point

    def values(self, x: Point) -> dict[str, float]:
        """Return the noise-free outputs; NaN or inf where it is unstable."""

    def noise(self, name: str) -> float:
        """Return the standard deviation to add to an output."""

    def best_cost(self, x: Point) -> float:
        """Return the least safe value of `sign * objective`, searching from the safe point `x`."""

    def tolerance(self, best_cost: float) -> float:
        """Return the gap that counts as solved, unless the user gave one."""


def rehearse(
    cast: Callable[[int], RehearsalRig],
    members: int,
    runs: int,
    budget: int,
    tolerance: float | None,
    seed: int,
    progress: bool,
) -> Rehearsal:
    """Tune `runs` of the `members` simulated plants, which `cast` makes from their numbers."""
    from tqdm.auto import tqdm

    runs = as_count(runs, "runs", most=_MOST_RUNS)
    budget = as_count(budget, "budget", most=MAX_TRIALS)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    rng = np.random.default_rng(as_count(seed, "seed", least=0))
    records: list[Mapping[str, Any]] = []
    skipped, quiet = 0, not as_flag(progress, "progress")
    with tqdm(total=min(runs, members), desc="Rehearsing", unit="run", disable=quiet) as bar:
        for member in rng.permutation(members).tolist():
            rig = cast(member)
            problem = rig.engine.problem
            starts = [rig.context | start for start in problem.starts]
            if any(math.isinf(safe_cost(problem, rig.values(x))) for x in starts):
                skipped += 1
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SafetyWarning)  # The record counts what they say.
                records.append({"member": member, **_play(rig, budget, tolerance, rng)})
            bar.update()
            if len(records) == runs:
                break
    if not records:
        raise ValueError(
            "A start is unsafe on every member of the ensemble, so there is nothing to rehearse "
            "on. Rehearsal takes the simulators' values as they are: remove any offset from the "
            "rig's."
        )
    return Rehearsal(records, skipped)


def safe_cost(problem: Problem, values: Mapping[str, float]) -> float:
    """Return `sign * objective` of noise-free outputs, or inf if they break a bound."""
    safe = all(
        math.isfinite(values[name]) and bound.lower <= values[name] <= bound.upper
        for name, bound in problem.bounds.items()
    )
    return problem.sign * values[problem.objective] if safe else math.inf


def _play(
    rig: RehearsalRig, budget: int, tolerance: float | None, rng: np.random.Generator
) -> dict[str, Any]:
    engine, problem, unsafe = rig.engine, rig.engine.problem, 0
    calls = engine.search.calls
    while len(engine.record.trials) < budget and engine.outlook().status is Status.SEARCHING:
        x = engine.ask(rig.context).parameters
        values = rig.values(x)
        unsafe += math.isinf(safe_cost(problem, values))
        read = {name: v + rig.noise(name) * rng.standard_normal() for name, v in values.items()}
        engine.tell(Trial(x, read if np.isfinite(list(read.values())).all() else None))
    gap, outlook, solved = math.inf, engine.outlook(), False
    if outlook.best is not None:
        reached = safe_cost(problem, rig.values(outlook.best.parameters))
        if math.isfinite(reached):
            best_cost = rig.best_cost(outlook.best.parameters)
            gap = reached - best_cost
            solved = gap <= (tolerance or rig.tolerance(best_cost))
    return {
        "trials": len(engine.record.trials),
        "unsafe": unsafe,
        "gap": gap,
        "solved": solved,
        "status": str(outlook.status),
        "calls": engine.search.calls - calls,
    }

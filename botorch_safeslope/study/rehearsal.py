"""Tune held-out simulators before touching the hardware."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_safeslope.checks import as_count, as_flag, as_positive
from botorch_safeslope.errors import SafetyWarning
from botorch_safeslope.journal.facts import Status, Trial
from botorch_safeslope.journal.keeper import Keeper
from botorch_safeslope.journal.markup import counted
from botorch_safeslope.simulation.learner import Log
from botorch_safeslope.simulation.logs import Layout, SimulatedLog, read_rig_log
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.asking import ask
from botorch_safeslope.study.outlook import current_outlook
from botorch_safeslope.study.search import Search
from botorch_safeslope.study.telling import MAX_TRIALS, tell

POLISHING_CALLS = 400
_MOST_RUNS = 10_000
_GUESSED_NOISE = 0.01
_LOG_NOISE = 0.005  # As a share of each signal's range.
_SOLVED_SHARE = 0.1


@dataclass(frozen=True)
class Rehearsal:
    """How the tuning went on held-out members. Printing it gives a summary.

    Attributes:
        runs: One record for each run, with the keys `member`, `trials`, `unsafe` (a count),
            `gap` (from the recommendation to the best safe cost that a local search finds),
            `solved`, `status` and `calls` (of the simulator).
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
        noun = "trial" if trials == 1 else "trials"
        calls = sum(run.get("calls", 0) for run in self.runs)
        skipped = f" Skipped for an unsafe start: {self.skipped}." if self.skipped else ""
        return (
            f"{counted(len(self.runs), 'run')} on held-out simulators: {self.clean:.0%} clean, "
            f"{self.solved:.0%} solved, {self.stalled:.0%} stalled, with a median of {trials:g} "
            f"{noun} and {counted(calls, 'simulation')} in all.{skipped} This "
            "holds for the rig as far as the ensemble covers it."
        )


@dataclass
class SimulatedPlant:
    """One member that stands in for the rig.

    Attributes:
        keeper: Holds its trials, in memory.
        search: A new one, whose model lacks that member.
        simulate: Gives the noise-free outputs at a point; NaN or inf where it is unstable.
        logs: By the inputs' values, the log of each point that `simulate` has run.
        noise: The standard deviations of the readings, as far as they are known.
        most_calls: For the tuning, and then a search for the member's best point.
    """

    keeper: Keeper
    search: Search
    simulate: Callable[[Point], Mapping[str, float]]
    logs: Mapping[tuple[object, ...], SimulatedLog | None]
    noise: Mapping[str, float]
    most_calls: int

    def __post_init__(self) -> None:
        problem = self.keeper.record.problem
        self._problem = problem
        self._start = problem.space.middle_context() | problem.starts[0]
        self._context = {name: self._start[name] for name in problem.space.context}
        self._known: dict[tuple[object, ...], Mapping[str, float]] = {}

    @property
    def starts_safely(self) -> bool:
        """Whether all starts are safe on it."""
        return all(self._cost(self._context | x) < math.inf for x in self._problem.starts)

    def tune(
        self, budget: int, tolerance: float | None, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Tune it, and return a record of `Rehearsal.runs`."""
        keeper = self.keeper
        search = self.search
        unsafe = 0
        while len(keeper.record.trials) < budget:
            if current_outlook(keeper, search).status is not Status.SEARCHING:
                break
            x = ask(keeper, search, self._context).parameters
            unsafe += math.isinf(self._cost(x))
            read = {
                name: rng.normal(v, self._noise(name))
                for name, v in self._values(x).items()
                if name in self._problem.measured
            }
            is_stable = np.isfinite(list(read.values())).all()
            trial = Trial(x, None)
            if is_stable:
                trial = Trial(x, read, log=self._noisy_log(x, rng), told=tuple(read))
            tell(keeper, search, trial)
        gap = math.inf
        outlook = current_outlook(keeper, search)
        solved = False
        cost = math.inf if outlook.best is None else self._cost(outlook.best.parameters)
        if outlook.best is not None and cost < math.inf:
            least = self._least_cost(outlook.best.parameters, rng)
            usual = _SOLVED_SHARE * (self._cost(self._start) - least)
            usual = max(usual, self._noise(self._problem.objective))
            gap = cost - least
            solved = gap <= (tolerance or usual)
        return {
            "trials": len(keeper.record.trials),
            "unsafe": unsafe,
            "gap": gap,
            "solved": solved,
            "status": str(outlook.status),
            "calls": search.budget.calls,
        }

    def _noisy_log(self, x: Point, rng: np.random.Generator) -> Log | None:
        """Return the log of a trial as a study keeps it, if there is one that it would take."""
        log = self.logs.get(self._key(x))
        if log is None:
            return None
        columns = {"time": log.time}
        for name, values in log.signals.items():
            size = np.ptp(np.nan_to_num(values, posinf=0.0, neginf=0.0))
            columns[name] = rng.normal(values, _LOG_NOISE * size)
        try:
            return read_rig_log(columns, Layout.of(log))
        except ValueError:
            return None

    def _key(self, x: Point) -> tuple[object, ...]:
        return tuple(x[name] for name in self._problem.space.inputs)

    def _values(self, x: Point) -> Mapping[str, float]:
        key = self._key(x)
        if key not in self._known:
            self._known[key] = self.simulate(x)
        return self._known[key]

    def _cost(self, x: Point) -> float:
        """Return `sign * objective`, or inf if a bound is broken."""
        problem = self._problem
        values = self._values(x)
        safe = all(
            math.isfinite(values[name]) and bound.lower <= values[name] <= bound.upper
            for name, bound in problem.bounds.items()
        )
        return problem.sign * values[problem.objective] if safe else math.inf

    def _noise(self, name: str) -> float:
        bound = self._problem.bounds[name]
        value = self._values(self._start)[name]
        size = float(bound.margin(value)) if bound.sides else abs(value)
        return self.noise.get(name, _GUESSED_NOISE * size)

    def _least_cost(self, x: Point, rng: np.random.Generator) -> float:
        """Return the least cost that a (1+1) evolution strategy finds from `x`."""
        space = self._problem.space
        domain = self._problem.space.domain(x)
        position = space.positions([x])
        least = self._cost(x)
        step = 0.1
        spare_calls = self.most_calls - self.search.budget.calls
        for _ in range(min(spare_calls, POLISHING_CALLS)):
            trial = domain.neighbours(position, 1, step, rng)
            cost = self._cost(space.points(trial)[0] | self._context)
            if cost < least:
                position = trial
                least = cost
                step *= 1.5
            else:
                step *= 0.95
        return least


def rehearse(
    make_plant: Callable[[int], SimulatedPlant],
    members: int,
    runs: int,
    budget: int,
    tolerance: float | None,
    seed: int,
    progress: bool,
) -> Rehearsal:
    """Tune `runs` of the `members` simulated plants, each made from its number."""
    from tqdm.auto import tqdm

    runs = as_count(runs, "runs", most=_MOST_RUNS)
    budget = as_count(budget, "budget", most=MAX_TRIALS)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    rng = np.random.default_rng(as_count(seed, "seed", least=0))
    records: list[Mapping[str, Any]] = []
    skipped = 0
    quiet = not as_flag(progress, "progress")
    with tqdm(total=min(runs, members), desc="Rehearsing", unit="run", disable=quiet) as bar:
        for member in rng.permutation(members).tolist():
            plant = make_plant(member)
            if not plant.starts_safely:
                skipped += 1
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SafetyWarning)  # The record counts what they say.
                records.append({"member": member, **plant.tune(budget, tolerance, rng)})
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

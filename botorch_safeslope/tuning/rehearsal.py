"""Tune held-out simulators before touching the hardware."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from botorch_safeslope.checks import Array, as_count, as_flag, as_positive
from botorch_safeslope.models.simulation import MAX_MEMBERS, Simulation
from botorch_safeslope.tuning.plan import best_point, make_plan
from botorch_safeslope.tuning.priors import SimulatorPrior
from botorch_safeslope.tuning.problem import Problem
from botorch_safeslope.tuning.results import Status
from botorch_safeslope.tuning.search import Search
from botorch_safeslope.tuning.trial import Trial

_LEAST_MEMBERS = 3
# On larger grids a member's best point is found by local search.
_LISTED_POINTS = 20_000


@dataclass(frozen=True)
class Rehearsal:
    """How the tuning went on held-out members. Printing it gives a summary.

    Attributes:
        runs: One record for each run, with the keys `member`, `trials`, `unsafe` (a count),
            `gap` (from the recommendation to the member's best safe cost), `solved` and `status`.
        skipped: The members that were passed over, since a seed is unsafe on them.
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
        trials = np.median([run["trials"] for run in self.runs])
        skipped = f" Skipped for an unsafe seed: {self.skipped}." if self.skipped else ""
        return (
            f"{len(self.runs)} runs on held-out simulators: {self.clean:.0%} clean, "
            f"{self.solved:.0%} solved, {self.stalled:.0%} stalled, with a median of {trials:g} "
            f"trials.{skipped} This holds for the rig as far as the ensemble covers it."
        )


def rehearse(
    problem: Problem, runs: int, budget: int, tolerance: float | None, seed: int, progress: bool
) -> Rehearsal:
    """Carry out `SafeTuner.rehearse`."""
    runs, budget = as_count(runs, "runs", most=MAX_MEMBERS), as_count(budget, "budget", most=10_000)
    tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
    rng = np.random.default_rng(as_count(seed, "seed", least=0))
    size = _ensemble_size(problem)
    records: list[Mapping[str, Any]] = []
    skipped, quiet = 0, not as_flag(progress, "progress")
    with tqdm(total=min(runs, size), desc="Rehearsing", unit="run", disable=quiet) as bar:
        for member in rng.permutation(size).tolist():
            plant = _Plant(problem, member)
            if not np.isfinite(plant.safe_costs(problem.seeds)).all():
                skipped += 1
                continue
            records.append(_play(plant, budget, tolerance, rng))
            bar.update()
            if len(records) == runs:
                break
    if not records:
        raise ValueError(
            "A seed is unsafe on every member of the ensemble, so there is nothing to rehearse on. "
            "Rehearsal takes the simulators' values as they are: remove any offset from the rig's."
        )
    return Rehearsal(records, skipped)


class _WithoutMember(Simulation):
    """A view of another simulation's cache that lacks one member."""

    def __init__(self, whole: Simulation, column: int) -> None:
        self._whole, self._column = whole, column

    def values(self, points: Array) -> Array:
        return np.delete(self._whole.values(points), self._column, axis=1)


class _Plant:
    """One member of each ensemble in the part of the rig, and the problem without it."""

    def __init__(self, problem: Problem, member: int) -> None:
        self.member = member
        self._sources, quantities = [], []
        for quantity in problem.quantities:
            prior = copy.copy(quantity.prior)
            assert isinstance(prior, SimulatorPrior)
            column = 1 + member if _members(prior, problem) else 0
            self._sources.append((prior.simulation, column))
            if column:
                prior.simulation = _WithoutMember(prior.simulation, column)
            quantities.append(quantity._replace(prior=prior))
        self.problem = replace(problem, quantities=tuple(quantities))

    def values(self, indices: Array) -> list[Array]:
        """Return each quantity's noise-free values."""
        points = self.problem.grid.lattice.coordinates(indices)
        return [simulation.values(points)[:, column] for simulation, column in self._sources]

    def safe_costs(self, indices: Array) -> Array:
        """Return the oriented costs, with inf at unsafe points."""
        values, safe = self.values(indices), np.ones(len(indices), dtype=bool)
        for quantity, value in zip(self.problem.quantities, values, strict=True):
            for side in quantity.sides:
                safe &= np.isfinite(value) & (side.sign * value <= side.limit)
        return np.where(safe, self.problem.quantities[0].sides[0].sign * values[0], np.inf)

    def best_cost(self, start: Array) -> float:
        """Return the least safe cost: of the whole grid, or of a descent from `start`."""
        grid = self.problem.grid
        if grid.size <= _LISTED_POINTS:
            return float(self.safe_costs(grid.lattice.all_indices("rehearse")).min())
        moves = np.concatenate([grid.lattice.axis_moves(), grid.lattice.two_axis_moves()])
        cost = float(self.safe_costs(start[None])[0])
        while True:
            around = np.clip(start + moves, 0, np.array(grid.shape) - 1)
            costs = self.safe_costs(around)
            if costs.min() >= cost:
                return cost
            start, cost = around[costs.argmin()], float(costs.min())


def _play(
    plant: _Plant, budget: int, tolerance: float | None, rng: np.random.Generator
) -> dict[str, Any]:
    search, unsafe = Search(plant.problem), 0
    plan = make_plan(search)
    while plan.ask is not None and plan.status is Status.SEARCHING and search.count < budget:
        indices = np.array([plan.ask])
        unsafe += int(np.isinf(plant.safe_costs(indices)[0]))
        readings = {
            quantity.name: float(value[0] + quantity.sides[0].noise_sd * rng.standard_normal())
            for quantity, value in zip(plant.problem.quantities, plant.values(indices), strict=True)
        }
        failed = not np.isfinite(list(readings.values())).all()
        search.add(Trial(plan.ask, None if failed else readings))
        plan = make_plan(search)
    gap, cost = np.inf, search.monitors[0]
    if (best := best_point(search)) is not None:
        reached = float(plant.safe_costs(np.array([best]))[0])
        gap = reached - plant.best_cost(np.array(best)) if np.isfinite(reached) else np.inf
    tolerance = tolerance or max(5 * cost.side.noise_sd, 0.01 * cost.belief.fitted.scale)
    return {
        "member": plant.member,
        "trials": search.count,
        "unsafe": unsafe,
        "gap": gap,
        "solved": gap <= tolerance,
        "status": str(plan.status),
    }


def _members(prior: SimulatorPrior, problem: Problem) -> int:
    return prior.simulation.count_members(problem.grid.lattice.coordinates(problem.seeds)[0])


def _ensemble_size(problem: Problem) -> int:
    sizes = {}
    for name, prior, _ in problem.quantities:
        if not isinstance(prior, SimulatorPrior):
            raise ValueError(
                f"rehearse needs a simulator to play {name}, but it has a {type(prior).__name__}. "
                "Use a SimulatorPrior for the cost and for every limit."
            )
        sizes[name] = _members(prior, problem)
    distinct = set(sizes.values()) - {0}
    if len(distinct) != 1 or min(distinct) < _LEAST_MEMBERS:
        raise ValueError(
            f"rehearse needs an ensemble of at least {_LEAST_MEMBERS} members, and all ensembles "
            f"must list the same plants in the same order. Their sizes are {sizes}."
        )
    return distinct.pop()

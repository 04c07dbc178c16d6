"""One member of each ensemble in the part of the rig, for `SafeTuner.rehearse`."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.tuning.search import GridSearch
from botorch_safeslope.tuning.setup import COST, GridSetup

_LEAST_MEMBERS = 3
# On larger grids a member's best point is found by local search.
_LISTED_POINTS = 20_000


class _WithoutMember(CachedSimulators):
    """A view of another simulation's cache that lacks one member."""

    def __init__(self, whole: CachedSimulators, column: int) -> None:
        self._whole, self._column, self._calls_before = whole, column, whole.calls
        self.derived = {}

    @property
    def calls(self) -> int:  # type: ignore[override]
        return self._whole.calls - self._calls_before

    def values(self, points: Array) -> Array:
        return np.delete(self._whole.values(points), self._column, axis=1)

    def check_for_noise(self, names: tuple[str, ...], point: Array) -> None:
        """The tuner has done so for the whole."""


class GridRehearsalRig:
    """Implements `study.rehearsal.RehearsalRig`."""

    def __init__(self, setup: GridSetup, member: int) -> None:
        self._setup, self._columns, quantities = setup, {}, []
        for quantity in setup.quantities:
            prior = copy.copy(quantity.prior)
            assert prior.simulation is not None
            column = self._columns[quantity.name] = (
                1 + member if _members(prior.simulation, setup) else 0
            )
            if column:
                prior.simulation = _WithoutMember(prior.simulation, column)
            quantities.append(quantity._replace(prior=prior))
        search = GridSearch(replace(setup, quantities=tuple(quantities)))
        self._scale = search.step(Evidence()).cost.prior.scale
        self.engine = Engine(setup.problem.describe(), search, None, setup.policy)
        self.context: Point = {}

    def values(self, x: Point) -> dict[str, float]:
        """Return the noise-free outputs."""
        values = self._values(np.array([self._setup.index_of(x)]))
        return {name: float(value[0]) for name, value in values.items()}

    def noise(self, name: str) -> float:
        """Return the standard deviation of a reading."""
        return self._setup.problem.noise[name]

    def best_cost(self, x: Point) -> float:
        """Return the least safe oriented cost: of the whole grid, or of a descent from `x`."""
        lattice = self._setup.grid.lattice
        if lattice.size <= _LISTED_POINTS:
            return float(self._safe_costs(lattice.all_indices("rehearse")).min())
        moves = np.concatenate([lattice.axis_moves(), lattice.two_axis_moves()])
        start = np.array(self._setup.index_of(x))
        cost = float(self._safe_costs(start[None])[0])
        while True:
            around = np.clip(start + moves, 0, np.array(lattice.shape) - 1)
            costs = self._safe_costs(around)
            if costs.min() >= cost:
                return cost
            start, cost = around[costs.argmin()], float(costs.min())

    def tolerance(self, best_cost: float) -> float:
        """Return the gap that counts as solved."""
        return max(5 * self.noise(COST), 0.01 * self._scale)

    def _values(self, indices: Array) -> dict[str, Array]:
        points = self._setup.grid.lattice.coordinates(indices)
        return {
            name: simulation.values(points)[:, self._columns[name]]
            for name, simulation in self._setup.simulations.items()
        }

    def _safe_costs(self, indices: Array) -> Array:
        problem, values = self._setup.problem, self._values(indices)
        safe = np.ones(len(indices), dtype=bool)
        for name, bound in problem.bounds.items():
            safe &= np.isfinite(values[name]) & (bound.margin(values[name]) >= 0)
        return np.where(safe, problem.sign * values[COST], np.inf)


def ensemble_size(setup: GridSetup) -> int:
    """Return the number of members that can play the rig."""
    sizes = {}
    for name, prior, _ in setup.quantities:
        if prior.simulation is None:
            raise ValueError(
                f"rehearse needs a simulator to play {name}, but it has a {type(prior).__name__}. "
                "Use a SimulatorPrior for the cost and for every limit."
            )
        sizes[name] = _members(prior.simulation, setup)
    distinct = set(sizes.values()) - {0}
    if len(distinct) != 1 or min(distinct) < _LEAST_MEMBERS:
        raise ValueError(
            f"rehearse needs an ensemble of at least {_LEAST_MEMBERS} members, and all ensembles "
            f"must list the same plants in the same order. Their sizes are {sizes}."
        )
    return distinct.pop()


def _members(simulation: CachedSimulators, setup: GridSetup) -> int:
    return simulation.count_members(setup.grid.lattice.coordinates(setup.seeds)[0])

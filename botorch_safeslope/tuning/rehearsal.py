"""One member of each ensemble in the part of the rig, for `SafeTuner.rehearse`."""

from __future__ import annotations

import copy

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.process import COST
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.engine import Engine
from botorch_safeslope.study.evidence import Evidence
from botorch_safeslope.study.rehearsal import Rehearsal, SimulatedPlant
from botorch_safeslope.tuning.search import GridSearch
from botorch_safeslope.tuning.setup import GridSetup

# Release 0.1.0 had `Rehearsal` here.
__all__ = ["Rehearsal", "ensemble_size", "held_out"]

_LEAST_MEMBERS = 3


class _WithoutMember(CachedSimulators):
    """A view of another simulation's cache that lacks one member."""

    def __init__(self, whole: CachedSimulators, column: int) -> None:
        self._whole, self._column, self._calls_before = whole, column, whole.calls
        self._perturbed = {}

    @property
    def calls(self) -> int:  # type: ignore[override]
        return self._whole.calls - self._calls_before

    def values(self, points: Array) -> Array:
        return np.delete(self._whole.values(points), self._column, axis=1)

    def check_for_noise(self, names: tuple[str, ...], point: Array) -> None:
        """The tuner has done so for the whole."""


def held_out(setup: GridSetup, member: int) -> SimulatedPlant:
    """Return a member as the plant of a new search, whose priors lack it."""
    columns = {name: 1 + member if size else 0 for name, size in _sizes(setup).items()}
    without = copy.copy(setup)
    without.priors = {name: copy.copy(prior) for name, prior in setup.priors.items()}
    for name, simulation in setup.simulations.items():
        if columns[name]:
            without.priors[name].simulation = _WithoutMember(simulation, columns[name])

    def simulate(x: Point) -> dict[str, float]:
        point = setup.grid.lattice.coordinates(np.array([setup.index_of(x)]))
        simulations = setup.simulations.items()
        return {name: float(it.values(point)[0, columns[name]]) for name, it in simulations}

    search, noise = GridSearch(without), setup.problem.noise
    tolerance = max(5 * noise[COST], 0.01 * search.step(Evidence()).cost.prior.scale)
    engine = Engine(setup.problem.describe(), search, None, setup.policy)
    return SimulatedPlant(engine, simulate, noise, tolerance=tolerance)


def ensemble_size(setup: GridSetup) -> int:
    """Return the number of members that can play the rig."""
    for name, prior in setup.priors.items():
        if prior.simulation is None:
            raise ValueError(
                f"rehearse needs a simulator to play {name}, but it has a {type(prior).__name__}. "
                "Use a SimulatorPrior for the cost and for every limit."
            )
    sizes = _sizes(setup)
    distinct = set(sizes.values()) - {0}
    if len(distinct) != 1 or min(distinct) < _LEAST_MEMBERS:
        raise ValueError(
            f"rehearse needs an ensemble of at least {_LEAST_MEMBERS} members, and all ensembles "
            f"must list the same plants in the same order. Their sizes are {sizes}."
        )
    return distinct.pop()


def _sizes(setup: GridSetup) -> dict[str, int]:
    seed = setup.seed_points[:1]
    return {name: it.values(seed).shape[1] - 1 for name, it in setup.simulations.items()}

"""What the search on a grid is given: the priors, the seeds and the acquisition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.safeslope import SafeSlopeLCB
from botorch_safeslope.checks import Array
from botorch_safeslope.models.gridded.fitted import OutputSide
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.named import Point
from botorch_safeslope.study.policy import Policy
from botorch_safeslope.study.problem import Problem

COST = "cost"


class Quantity(NamedTuple):
    """The cost or a limit, with one `OutputSide` for each of its bounds."""

    name: str
    prior: Prior
    sides: tuple[OutputSide, ...]


@dataclass(frozen=True, eq=False)
class GridSetup:
    """Everything that decides the asks, apart from the trials.

    Attributes:
        problem: The names, bounds, seeds and noise, as the engine takes them.
        start: The first state, in the user's sign.
        seeds: The `k x d` indices of the distinct seeds, in the user's order.
        quantities: The cost, then the limits.
        options: The keywords that the user gave the `acquisition_class`.
    """

    problem: Problem
    start: SafeState
    seeds: Array
    quantities: tuple[Quantity, ...]
    acquisition_class: type[SafeAcquisition]
    options: Mapping[str, Any]
    policy: Policy

    @property
    def grid(self) -> Grid:
        """The search space."""
        return self.start.grid

    @property
    def aims_at_the_optimum(self) -> bool:
        """Whether the acquisition is the default one, with any options."""
        return issubclass(self.acquisition_class, SafeSlopeLCB)

    @property
    def default_options(self) -> dict[str, Any]:
        """Where the tuner's defaults differ from the acquisition's own."""
        return {"signed": True} if self.aims_at_the_optimum else {}

    @property
    def acquisition(self) -> partial[SafeAcquisition]:
        """Takes a model, a state and the options that the tuner sets."""
        return partial(self.acquisition_class, **{**self.default_options, **self.options})

    @property
    def simulations(self) -> dict[str, CachedSimulators]:
        """By the name of each quantity that has simulators."""
        return {
            name: prior.simulation
            for name, prior, _ in self.quantities
            if prior.simulation is not None
        }

    def index_of(self, x: Point) -> tuple[int, ...]:
        """Return the indices of the grid point nearest to a point by name."""
        lattice = self.grid.lattice
        return tuple(lattice.nearest(np.array([[x[name] for name in lattice.names]]))[0].tolist())

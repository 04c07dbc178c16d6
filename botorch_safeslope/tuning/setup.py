"""The tuner's arguments, checked: the priors, the seeds and the acquisition."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import guarding_bound
from botorch_safeslope.acquisition.safeslope import SafeSlopeLCB
from botorch_safeslope.checks import ArrayLike, as_number, as_positive
from botorch_safeslope.defaults import Policy
from botorch_safeslope.errors import NoReadingError
from botorch_safeslope.models.gridded.fitted import OutputSide
from botorch_safeslope.models.gridded.priors import Prior
from botorch_safeslope.safety.bound import Bound
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.simulation.batched import CachedSimulators
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.space.named import Point, Space
from botorch_safeslope.space.parameters import Range
from botorch_safeslope.study.arguments import require_free_columns
from botorch_safeslope.study.problem import Problem
from botorch_safeslope.tuning.limit import Limit, checked_prior

COST = "cost"
MAX_LIMITS = 100
MAX_SEEDS = 2_000
# The columns of the history, beside those named by the user.
HISTORY_COLUMNS = ("trial", COST, "outcome", "predicted", "lower", "upper")
_SET_BY_THE_TUNER = {"model", "state", "constraints", "widening", "allowed", "fixed_features"}


class Quantity(NamedTuple):
    """The cost or a limit, with one `OutputSide` for each of its bounds."""

    name: str
    prior: Prior
    sides: list[OutputSide]


class GridSetup:
    """Everything that decides the asks, apart from the trials. It takes `SafeTuner`'s arguments.

    Attributes:
        problem: The names, bounds, seeds and noise, as the engine takes them.
        start: The first state, in the user's sign.
        seeds: The `k x d` indices of the distinct seeds, in the user's order.
        quantities: The cost, then the limits.
        options: The keywords that the user gave the `acquisition_class`.
        acquisition: Takes a model, a state and the options that the tuner sets.
        aims_at_the_optimum: Whether the acquisition is the default one, with any options.
    """

    def __init__(
        self,
        grid: Grid,
        prior: Prior,
        seeds: ArrayLike,
        threshold: float | None,
        noise_sd: float,
        maximize: bool,
        acquisition: Callable[..., SafeAcquisition] | None,
        limits: Mapping[str, Limit] | None,
    ) -> None:
        self.grid, self.policy = grid, Policy()
        self.start = start = SafeState.initial(grid, seeds, threshold, maximize=maximize)
        distinct = dict.fromkeys(map(tuple, grid.lattice.locate(seeds, "seeds").tolist()))
        if len(distinct) > MAX_SEEDS:
            raise ValueError(f"seeds has over {MAX_SEEDS:,} points, and each would cost a trial.")
        self.seeds = np.array(list(distinct))

        points, sign = grid.lattice.coordinates(self.seeds), -1.0 if start.maximize else 1.0
        edge = math.inf if start.threshold is None else sign * start.threshold
        noise = {COST: as_positive(noise_sd, "noise_sd", or_zero=True)}
        bounds = {COST: Bound(lower=-edge) if start.maximize else Bound(upper=edge)}
        cost = OutputSide(grid, points, sign, edge, noise[COST])
        self.quantities = [Quantity(COST, checked_prior(prior), [cost])]
        for name, limit in _checked_limits(limits, grid):
            bound = bounds[name] = guarding_bound(limit.lower, limit.upper)
            sd = noise[name] = as_positive(limit.noise_sd, "noise_sd", or_zero=True)
            sides = [
                OutputSide(grid, points, s, s * end, sd, min(s * np.array(bound)), is_cost=False)
                for s, end in bound.sides
            ]
            self.quantities.append(Quantity(name, limit.prior, sides))
        if start.threshold is None and not limits:
            raise ValueError("threshold is None and there are no limits, so nothing defines safe.")
        ends = zip(grid.names, *grid.bounds.tolist(), strict=True)
        space = Space({name: Range(a, b) if a < b else a for name, a, b in ends}, None)
        starts = [self.point_at(seed) for seed in self.seeds]
        self.problem = Problem(space, start.maximize, bounds, starts, noise)

        self.acquisition_class, self.options = _checked_acquisition(acquisition)
        self.aims_at_the_optimum = issubclass(self.acquisition_class, SafeSlopeLCB)
        self.default_options = {"signed": True} if self.aims_at_the_optimum else {}
        options: dict[str, Any] = self.default_options | self.options
        self.acquisition: Callable[..., SafeAcquisition] = partial(
            self.acquisition_class, **options
        )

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

    def point_at(self, index: ArrayLike) -> Point:
        """Return the grid point with these `d` indices, by name."""
        (point,) = self.grid.lattice.coordinates(np.array([index]))
        return dict(zip(self.grid.names, point.tolist(), strict=True))

    def checked_values(self, cost: Any, limits: Any) -> dict[str, float]:
        """Return a trial's readings by the quantities' names."""
        names = [quantity.name for quantity in self.quantities[1:]]
        given = {} if limits is None else limits
        if not isinstance(given, Mapping):
            raise TypeError(f"limits must map names to readings, got {limits!r:.80}.")
        if set(given) != set(names):
            raise ValueError(f"limits must hold a reading for each of {names}, got {list(given)}.")
        values = {}
        for name, value in [(COST, cost), *((name, given[name]) for name in names)]:
            label = COST if name == COST else f"limits[{name!r}]"
            number = math.nan if value is None else as_number(value, label, finite=False)
            if not math.isfinite(number):
                raise NoReadingError(
                    f"{label} is {value!r:.40}, not a finite number. For a trial that gave no "
                    "number, call tell_failure(x)."
                )
            values[name] = number
        return values


def _checked_limits(limits: Mapping[str, Limit] | None, grid: Grid) -> list[tuple[str, Limit]]:
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping) or not all(
        isinstance(name, str) and name and isinstance(limit, Limit)
        for name, limit in limits.items()
    ):
        raise TypeError(f"limits must map names to Limit objects, got {limits!r:.80}.")
    if len(limits) > MAX_LIMITS:
        raise ValueError(f"limits has {len(limits)} entries; the limit is {MAX_LIMITS}.")
    require_free_columns([*grid.names, *limits], HISTORY_COLUMNS)
    # Sorted, so that the order of a dict cannot change the asks or the journal.
    return sorted(limits.items())


def _checked_acquisition(given: Any) -> tuple[type[SafeAcquisition], dict[str, Any]]:
    given = SafeSlopeLCB if given is None else given
    rule = given.func if isinstance(given, partial) else given
    if not (isinstance(rule, type) and issubclass(rule, SafeAcquisition)):
        raise TypeError(
            "acquisition must be a safe acquisition's class, such as SafeSlope, or a "
            f"functools.partial of one, got {given!r:.80}."
        )
    acquisition = partial(given)
    if acquisition.args or _SET_BY_THE_TUNER & set(acquisition.keywords):
        raise ValueError(
            "acquisition may fix keyword options only, and none of "
            f"{', '.join(sorted(_SET_BY_THE_TUNER))}: the tuner sets those."
        )
    return rule, dict(acquisition.keywords)

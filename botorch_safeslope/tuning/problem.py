"""The tuner's arguments, checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.constraint import guarding_bound
from botorch_safeslope.acquisition.safeslope import SafeSlopeLCB
from botorch_safeslope.checks import Array, ArrayLike, as_number, as_positive
from botorch_safeslope.errors import NoSafePointError
from botorch_safeslope.models.fitted import Side
from botorch_safeslope.safety.state import SafeState
from botorch_safeslope.safety.table import PointTable
from botorch_safeslope.space.grid import Grid
from botorch_safeslope.tuning.limit import Limit, checked_prior
from botorch_safeslope.tuning.priors import MaternPrior, Prior

COST = "cost"
MAX_LIMITS = 100
MAX_SEEDS = 2_000
# The columns of the history, beside those named by the user.
HISTORY_COLUMNS = ("trial", COST, "outcome", "predicted", "lower", "upper")
_SET_BY_THE_TUNER = {"model", "state", "constraints", "widening", "allowed", "fixed_features"}


class Quantity(NamedTuple):
    """The cost or a limit, with one `Side` for each of its bounds."""

    name: str
    prior: Prior
    sides: tuple[Side, ...]

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """`(lower, upper)` in the user's sign; `None` where there is none."""
        given = {side.sign: side.sign * side.limit for side in self.sides if side.limit < math.inf}
        return given.get(-1.0), given.get(1.0)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that decides the asks, apart from the trials.

    Attributes:
        start: The first state, in the user's sign.
        seeds: The `k x d` indices of the distinct seeds, in the user's order.
        quantities: The cost, then the limits.
        acquisition: Takes a model, a state and the tuner's own options.
    """

    start: SafeState
    seeds: Array
    quantities: tuple[Quantity, ...]
    acquisition: partial[SafeAcquisition]

    @property
    def grid(self) -> Grid:
        """The search space."""
        return self.start.grid


def checked_problem(
    grid: Grid,
    prior: Prior,
    seeds: ArrayLike,
    threshold: float | None,
    noise_sd: float,
    maximize: bool,
    acquisition: Callable[..., SafeAcquisition] | None,
    limits: Mapping[str, Limit] | None,
) -> Problem:
    """Check the arguments of `SafeTuner`."""
    start = SafeState.initial(grid, seeds, threshold, maximize=maximize)
    indices = np.array(
        list(dict.fromkeys(map(tuple, grid.lattice.locate(seeds, "seeds").tolist())))
    )
    if len(indices) > MAX_SEEDS:
        raise ValueError(f"seeds has over {MAX_SEEDS:,} points, and each would cost a trial.")

    def side(sign: float, bound: float | None, noise: float) -> Side:
        limit = math.inf if bound is None else sign * bound
        noise = as_positive(noise, "noise_sd", or_zero=True)
        return Side(grid, grid.lattice.coordinates(indices), sign, limit, noise)

    cost = side(-1.0 if start.maximize else 1.0, start.threshold, noise_sd)
    quantities = [Quantity(COST, checked_prior(prior), (cost,))]
    for name, limit in _checked_limits(limits, grid):
        sides = [
            side(*pair, limit.noise_sd) for pair in guarding_bound(limit.lower, limit.upper).sides
        ]
        if len(sides) == 2:
            sides = [replace(a, opposite=-b.limit) for a, b in zip(sides, sides[::-1], strict=True)]
        quantities.append(Quantity(name, limit.prior, tuple(sides)))
    if start.threshold is None and len(quantities) == 1:
        raise ValueError("threshold is None and there are no limits, so nothing defines safe.")
    return Problem(start, indices, tuple(quantities), _checked_acquisition(acquisition, cost))


def checked_values(problem: Problem, cost: Any, limits: Any) -> dict[str, float]:
    """Return a trial's readings by the quantities' names."""
    names = [quantity.name for quantity in problem.quantities[1:]]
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
                f"{label} is {value!r:.40}, not a finite number. For a trial that gave no number, "
                "call tell_failure(x)."
            )
        values[name] = number
    return values


class NoReadingError(ValueError):
    """A reading is NaN, inf or `None`."""


def _checked_limits(limits: Mapping[str, Limit] | None, grid: Grid) -> list[tuple[str, Limit]]:
    limits = {} if limits is None else limits
    if not isinstance(limits, Mapping) or not all(
        isinstance(name, str) and name and isinstance(limit, Limit)
        for name, limit in limits.items()
    ):
        raise TypeError(f"limits must map names to Limit objects, got {limits!r:.80}.")
    if len(limits) > MAX_LIMITS:
        raise ValueError(f"limits has {len(limits)} entries; the limit is {MAX_LIMITS}.")
    columns = [*HISTORY_COLUMNS, *grid.names, *limits]
    for name in columns:
        if columns.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken. Parameters and limits are columns of the history, so "
                f"their names must differ from each other and from {', '.join(HISTORY_COLUMNS)}."
            )
    # Sorted, so that the order of a dict cannot change the asks or the journal.
    return sorted(limits.items())


def _checked_acquisition(given: Any, side: Side) -> partial[SafeAcquisition]:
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
    if issubclass(rule, SafeSlopeLCB):
        acquisition = partial(rule, **{"signed": True, **acquisition.keywords})
    _try_options(acquisition, side)
    return acquisition


def _try_options(acquisition: partial[SafeAcquisition], side: Side) -> None:
    """Let the acquisition refuse its options now, not after the seeds have been measured."""
    state = SafeState.initial(side.grid, side.seeds, 0.0)
    table = PointTable(side.grid)
    table.slots(state.seed_keys)
    model = MaternPrior(1.0, 1.0).belief(side, table).model
    with suppress(NoSafePointError):
        acquisition(model, state, allowed=lambda X: torch.zeros(len(X), dtype=torch.bool))

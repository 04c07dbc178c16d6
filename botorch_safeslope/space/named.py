"""Parameters by name, and the contexts that are given and not chosen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from botorch_safeslope.checks import Array, suggestion
from botorch_safeslope.space.axes import Axes
from botorch_safeslope.space.parameters import (
    Choice,
    Parameter,
    Range,
    Value,
    as_parameter,
    exact,
    rounding_of,
)

if TYPE_CHECKING:
    from botorch_safeslope.space.domain import Domain

Point: TypeAlias = dict[str, Value]

# A told point may lie anywhere, and distances to it must not overflow.
_FAR = 1e6


class Space(Axes):
    """The inputs of a trial: the parameters, then the contexts.

    A point is a dict by name, or a row of `d` positions that run from 0 to 1 across each range.

    Attributes:
        inputs: The parameters and the contexts together.
        is_choice: For each input, whether its values have no order.
    """

    def __init__(self, parameters: Mapping[str, Any], context: Mapping[str, Any] | None) -> None:
        self.parameters = _checked_inputs(parameters, "parameters")
        self.context = _checked_inputs({} if context is None else context, "context")
        if not self.parameters:
            raise ValueError("parameters is empty; give at least one, such as {'kp': Range(1, 9)}.")
        for name in self.context:
            if name in self.parameters:
                raise ValueError(f"{name!r} is both a parameter and a context. Rename one of them.")
        self.inputs = self.parameters | self.context
        self.is_choice = np.array([isinstance(kind, Choice) for kind in self.inputs.values()])
        self.is_ordered = ~self.is_choice
        self.is_context = np.arange(len(self.inputs)) >= len(self.parameters)
        varies = [isinstance(kind, Range) or len(kind.options) > 1 for kind in self.inputs.values()]
        self.is_free = np.array(varies) & ~self.is_choice & ~self.is_context
        self.options = np.array(
            [len(k.options) if isinstance(k, Choice) else 0 for k in self.inputs.values()]
        )

    def read(self, given: Any, what: str, *, needs_context: bool = True) -> Point:
        """Return a user's point with plain values. It may lie outside the ranges."""
        point = _read(self.inputs, given, what)
        for name, kind in self.inputs.items():
            if name in self.parameters and not isinstance(kind, Range) and len(kind.options) == 1:
                point.setdefault(name, kind.options[0])
            if name not in point and (needs_context or name in self.parameters):
                role = "parameter" if name in self.parameters else "context"
                raise ValueError(f"{what} lacks the {role} {name!r}. Give its value too.")
        return {name: point[name] for name in self.inputs if name in point}

    def read_context(self, given: Any) -> Point:
        """Return a value for each context, within its range."""
        if not self.context and isinstance(given, int):
            raise TypeError(f"context must be a dict, got {given}. For several, call ask_many.")
        if not self.context and given is not None and by_name(given, "context"):
            raise ValueError("This study has no context. Name one with Study(..., context=...).")
        point = _read(self.context, {} if given is None else given, "context")
        for name in self.context:
            if name not in point:
                raise ValueError(f"The context {name!r} is missing. Give the value it has now.")
        self.require_inside(point, "The context")
        return {name: point[name] for name in self.context}

    def outside(self, point: Point) -> list[str]:
        """Return the names whose values lie outside their ranges."""
        return [name for name, value in point.items() if not self.inputs[name].contains(value)]

    def require_inside(self, point: Point, what: str) -> None:
        """Raise unless every value lies in its range."""
        outside = self.outside(point)
        if outside:
            name = outside[0]
            kind = self.inputs[name]
            span = f"{kind.low:g} to {kind.high:g}" if isinstance(kind, Range) else kind.options
            raise ValueError(
                f"{what} has {name}={point[name]!r}, outside its range ({span!s:.200}). "
                "Correct the value, or widen the range."
            )

    def positions(self, points: Sequence[Point]) -> Array:
        """Return the `n x d` positions of points."""
        columns = [kind.position([x[name] for x in points]) for name, kind in self.inputs.items()]
        return np.column_stack(columns).clip(-_FAR, _FAR)

    def columns(self, positions: Array, *, rounded: bool = True) -> dict[str, Array]:
        """Return, by name, the `n` values in the ranges that are nearest to positions."""
        kinds = enumerate(self.inputs.items())
        return {name: kind.values(positions[:, i], rounded=rounded) for i, (name, kind) in kinds}

    def points(self, positions: Array, *, rounded: bool = True) -> list[Point]:
        """Return the points that may be asked nearest to `n x d` positions."""
        columns = self.columns(positions, rounded=rounded).values()
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [dict(zip(self.inputs, row, strict=True)) for row in rows]

    def snapped(self, positions: Array) -> Array:
        """Return the positions with each parameter on a value that may be asked."""
        snapped = positions.copy()
        for i, kind in enumerate(self.parameters.values()):
            snapped[:, i] = kind.position(kind.values(positions[:, i]))
        return snapped

    def domain(self, x: Point) -> Domain:
        """Return the positions that may be asked in the context of the point `x`."""
        from botorch_safeslope.space.domain import Domain  # SciPy is slow to import.

        (fixed,) = self.positions([x])
        rounding = [rounding_of(kind) for kind in self.inputs.values()]
        is_limited = any(getattr(kind, "max_step", 0) for kind in self.inputs.values())
        return Domain(
            free=self.is_free,
            options=np.where(self.is_context, 0, self.options),
            snap=lambda positions: np.where(self.is_context, fixed, self.snapped(positions)),
            gaps=lambda positions: np.maximum(self.gaps(positions), rounding),
            windows=self._windows if is_limited else None,
        )

    def _windows(self, positions: Array) -> Array:
        """Return `2 x n x d`: the least and the greatest positions within `max_step` of these."""
        ends = np.stack([np.full(positions.shape, -np.inf), np.full(positions.shape, np.inf)])
        for i, kind in enumerate(self.inputs.values()):
            if isinstance(kind, Range) and kind.max_step is not None:
                values = kind._values_at(positions[:, i])
                ends[:, :, i] = kind.position([values - kind.max_step, values + kind.max_step])
        return ends

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count x d` positions that may be asked, spread over all ranges and options."""
        in_order = np.tile(np.arange(count), (len(self.inputs), 1))
        cells = rng.permuted(in_order, axis=1).T
        shares = (cells + rng.random(cells.shape)) / max(count, 1)
        options = cells % np.maximum(self.options, 1)
        return self.reachable(self.snapped(np.where(self.is_choice, options, shares)))

    def reachable(self, positions: Array) -> Array:
        """Return the nearest positions in the ranges. Unlike `snapped`, it rounds no digits."""
        inside = np.clip(positions, 0, np.where(self.is_choice, np.inf, 1))
        for i, kind in enumerate(self.inputs.values()):
            if not isinstance(kind, Range):
                inside[:, i] = kind.position(kind.values(positions[:, i]))
        return inside

    def middle_context(self) -> Point:
        """Return a context from the middle of the ranges."""
        (middle,) = self.points(np.where(self.is_choice, 0, 0.5)[None])
        return {name: middle[name] for name in self.context}

    def gaps(self, positions: Array) -> Array:
        kinds = enumerate(self.inputs.values())
        return np.column_stack([kind.gap(positions[:, i]) for i, kind in kinds])

    def free_values(self, positions: Array) -> tuple[Array, Array, Array]:
        values = positions[:, self.is_free]
        widths = np.empty(values.shape)
        bounds = np.empty((2, values.shape[1]))
        for i, kind in enumerate(compress(self.inputs.values(), self.is_free)):
            values[:, i] = kind.values(values[:, i], rounded=False)
            bounds[:, i] = kind.values(np.array([0.0, 1.0]), rounded=False)
            low, high = bounds[:, i]
            is_log = isinstance(kind, Range) and kind.log
            widths[:, i] = values[:, i] * np.log(high / low) if is_log else high - low
        return values, widths, bounds

    def free_positions(self, values: Array) -> Array:
        positions = np.empty(values.shape)
        for i, kind in enumerate(compress(self.inputs.values(), self.is_free)):
            positions[..., i] = kind.position(values[..., i])
        return positions


def describe_point(point: Mapping[str, Value]) -> str:
    """Return a point as text, such as "(kp=3.3, ti=173)"."""
    return f"({', '.join(f'{name}={exact(value)}' for name, value in point.items())})"


def by_name(given: Any, what: str) -> dict[Any, Any]:
    """Return a dict from anything that has names, such as a pandas row."""
    if not hasattr(given, "keys"):
        raise TypeError(f"{what} must be a dict from names to values, got {given!r:.80}.")
    names = list(given.keys())
    if len(set(names)) < len(names):
        raise ValueError(f"{what} has a name twice: {names!r:.200}.")
    return {name: given[name] for name in names}


def require_known(given: Mapping[Any, Any], known: Mapping[str, Any], what: str) -> None:
    """Raise at the first name that is not known, and offer the nearest that is."""
    for name in given:
        if name not in known:
            raise ValueError(f"{what} has the unknown name {name!r}. {suggestion(name, known)}")


def _read(inputs: Mapping[str, Parameter], given: Any, what: str) -> Point:
    values = by_name(given, what)
    require_known(values, inputs, what)
    return {name: inputs[name].read(value, name) for name, value in values.items()}


def _checked_inputs(given: Any, what: str) -> dict[str, Parameter]:
    inputs = by_name(given, what)
    if not all(isinstance(name, str) and name for name in inputs):
        raise TypeError(f"The names of {what} must be non-empty strings, got {list(inputs)!r:.80}.")
    return {name: as_parameter(value, name) for name, value in inputs.items()}

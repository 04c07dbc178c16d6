"""The kinds of parameter. Each maps its values to and from a position, which runs from 0 to 1."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from botorch_safeslope.checks import Array, as_array, as_flag, as_number, as_positive, suggestion

Value: TypeAlias = float | int | str

MAX_OPTIONS = 10_000
# A range without a step is rounded to between a thousandth and a ten-thousandth of its width.
_RESOLUTION = 1e-3


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, both included, in the parameter's own units.

    Attributes:
        low: The least value.
        high: The greatest value.
        log: Search by ratios, not by differences. Use it when the range spans a decade or more,
            above zero or below.
        step: Ask only for `low`, `low + step` and so on. If `low` and `step` are ints, so are
            the asks. Without it, asks are rounded to about a thousandth of the range.
        max_step: The most by which a trial may differ from a safe one, in the same units. It
            only ever shortens a study's steps.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    max_step: float | None = None

    def __post_init__(self) -> None:
        names = ["low", "high"] if self.step is None else ["low", "high", "step"]
        for name in names:
            object.__setattr__(self, name, _plain_number(getattr(self, name), name))
        if self.high - self.low == math.inf:
            raise ValueError(f"The range from {self.low:g} to {self.high:g} is too wide.")
        if self.high <= self.low:
            raise ValueError(
                f"The range from {self.low:g} to {self.high:g} is empty: low must be below high. "
                "To fix a parameter, give one value in place of a Range."
            )
        object.__setattr__(self, "log", as_flag(self.log, "log"))
        if self.log and self.low <= 0 <= self.high:
            raise ValueError(
                f"A range with log=True needs low above 0, or high below 0; got {self.low:g} to "
                f"{self.high:g}."
            )
        if self.max_step is not None:
            object.__setattr__(self, "max_step", as_positive(self.max_step, "max_step"))
            resolution = 0.0 if self.log else _RESOLUTION * self._width
            if self.max_step < (self.step or resolution):
                raise ValueError(
                    f"max_step is {self.max_step:g}, less than the gap between two values that may "
                    "be asked, so nothing could move. Raise it, or give a step that is no larger."
                )
        if self.step is not None and as_positive(self.step, "step") > self._width * (1 + 1e-9):
            raise ValueError(
                f"step is {self.step:g}, more than the range from {self.low:g} to {self.high:g}."
            )

    @property
    def _width(self) -> float:
        return self.high - self.low

    @property
    def _log_width(self) -> float:
        return abs(math.log(self.high / self.low))

    def read(self, value: Any, name: str) -> Value:
        """Return a told value as a plain number. It may lie outside the range."""
        number = _plain_number(value, name)
        if self.log and number / self.low <= 0:
            side = ">" if self.low > 0 else "<"
            raise ValueError(
                f"{name} is {number:g}, but its range has log=True: it must be {side} 0."
            )
        return int(number) if self._is_whole and number % 1 == 0 else float(number)

    def contains(self, value: Any) -> bool:
        """Say whether a value lies within the range, on a step or not."""
        slack = 1e-12 * self._width
        return bool(self.low - slack <= value <= self.high + slack)

    def position(self, values: Any) -> Array:
        """Return the positions of values."""
        values = np.asarray(values, dtype=float)
        if self.log:
            # A trial from before the range became logarithmic may lie at or across zero.
            span = self.high / self.low
            least_ratio = min(1 / span, span**2)
            ratios = np.maximum(values / self.low, least_ratio)
            return np.log(ratios) / math.log(span)
        return (values - self.low) / self._width

    def _values_at(self, positions: Array) -> Array:
        """Return the values at positions, inside the range or outside."""
        if self.log:
            return self.low * (self.high / self.low) ** positions
        return self.low + positions * self._width

    def values(self, positions: Array, *, rounded: bool = True) -> Array:
        """Return the values that may be asked nearest to positions, or else any in the range."""
        values = self._values_at(np.clip(positions, 0, 1))
        if self.step is not None and (rounded or self._is_whole):
            last = math.floor(self._width / self.step + 1e-9)
            steps = np.round((values - self.low) / self.step).clip(0, last)
            values = self.low + self.step * steps
            if self._is_whole:
                return values.astype(np.int64)
            values = _rounded(values, np.full(values.shape, self.step * 1e-6))
        elif rounded:
            width = abs(values) * min(self._log_width, 1) if self.log else self._width
            values = _rounded(values, np.broadcast_to(width, values.shape) * _RESOLUTION)
        else:
            # Undo the dust of going to a position and back, so that 3.3 stays 3.3.
            size = abs(values) if self.log else np.full(values.shape, max(-self.low, self.high))
            values = _rounded(values, size * 1e-13)
        return np.clip(values, self.low, self.high).astype(float)

    def gap(self, positions: Array) -> Array:
        """Return the change of position that reaches the next value, or 0 without a step."""
        if self.step is None:
            return np.zeros(np.shape(positions))
        here = self.values(positions)
        below = np.maximum(here - self.step, self.low)
        return np.maximum(
            self.position(here + self.step) - self.position(here),
            self.position(here) - self.position(below),
        )

    def describe(self) -> Any:
        """Return JSON values that `as_parameter` takes."""
        fields = {"low": self.low, "high": self.high, "log": self.log, "step": self.step}
        return fields if self.max_step is None else fields | {"max_step": self.max_step}

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.low, int) and isinstance(self.step, int)


@dataclass(frozen=True)
class Levels:
    """Numbers in increasing order, at even positions. A fixed number is one level."""

    options: tuple[float, ...]

    def read(self, value: Any, name: str) -> Value:
        """Return a told value as a plain number. It need not be a level."""
        number = _plain_number(value, name)
        return self.options[self.options.index(number)] if number in self.options else number

    def contains(self, value: Any) -> bool:
        """Say whether a value is one of the levels."""
        return any(math.isclose(value, option, rel_tol=1e-9) for option in self.options)

    def position(self, values: Any) -> Array:
        """Return the positions of values; beyond the ends, the end steps go on."""
        values = np.asarray(values, dtype=float)
        levels = np.array(self.options, dtype=float)
        if len(levels) == 1:
            return (values - levels[0]) / (abs(levels[0]) or 1.0)
        below = np.clip(levels.searchsorted(values) - 1, 0, len(levels) - 2)
        part = (values - levels[below]) / (levels[below + 1] - levels[below])
        return (below + part) / (len(levels) - 1)

    def values(self, positions: Array, *, rounded: bool = True) -> Array:
        """Return the levels nearest to positions."""
        rows = np.round(np.clip(positions, 0, 1) * (len(self.options) - 1)).astype(int)
        return np.array(self.options)[rows]

    def gap(self, positions: Array) -> Array:
        """Return the change of position that reaches the next level."""
        return np.full(np.shape(positions), 1 / max(len(self.options) - 1, 1))

    def describe(self) -> Any:
        """Return JSON values that `as_parameter` takes."""
        return list(self.options)


@dataclass(frozen=True)
class Choice:
    """Unordered options. Their positions are 0, 1, 2 and so on, and only tell them apart."""

    options: tuple[str | bool, ...]

    def read(self, value: Any, name: str) -> Value:
        """Return a told value, which must be an option."""
        if not self.contains(value):
            known = suggestion(value, map(str, self.options))
            raise ValueError(f"{name} is {value!r:.80}, which is not one of its options. {known}")
        return self.options[self.options.index(value)]

    def contains(self, value: Any) -> bool:
        """Say whether a value is an option."""
        return isinstance(value, str | bool | np.bool_) and value in self.options

    def position(self, values: Any) -> Array:
        """Return the options' numbers; -1 for one that has been taken off the list."""
        return np.array([self.options.index(v) if v in self.options else -1.0 for v in values])

    def values(self, positions: Array, *, rounded: bool = True) -> Array:
        """Return the options of these numbers."""
        rows = np.clip(np.round(positions), 0, len(self.options) - 1).astype(int)
        return np.array(self.options, dtype=object)[rows]

    def gap(self, positions: Array) -> Array:
        """Return zeros: no option is near another."""
        return np.zeros(np.shape(positions))

    def describe(self) -> Any:
        """Return JSON values that `as_parameter` takes."""
        return list(self.options)


Parameter: TypeAlias = Range | Levels | Choice


def as_parameter(given: Any, name: str) -> Parameter:
    """Read a `Range` or its fields by name, a list of numbers or of strings, or one value."""
    if isinstance(given, Range | Levels | Choice):
        return given
    if isinstance(given, Mapping):
        keys = ["low", "high", "log", "step", "max_step"]
        for key, value in given.items():
            if key in keys:
                continue
            known = suggestion(key, keys)
            if isinstance(value, Mapping | list):
                known = f'If the name is {name}.{key}, put it in quotation marks: "{name}.{key}".'
            raise ValueError(f"The range of {name} has the unknown key {key!r}. {known}")
        if not {"low", "high"} <= set(given):
            raise ValueError(f"The range of {name} needs both low and high.")
        try:
            return Range(**given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
    if isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
        raise TypeError(
            f"{name} is the pair {given}. Write Range{given} for all values between the two, or "
            f"{list(given)} for those two alone."
        )
    options = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(options, str) or not isinstance(options, Sequence):
        options = [options]
    if not 0 < len(options) <= MAX_OPTIONS:
        raise ValueError(f"{name} must list 1 to {MAX_OPTIONS:,} values, got {len(options):,}.")
    is_text = all(isinstance(option, str | bool) for option in options)
    if not is_text and not all(isinstance(option, numbers.Real) for option in options):
        raise TypeError(
            f"{name} must be a Range, a list of numbers, a list of strings or one value, "
            f"got {given!r:.80}."
        )
    if len(set(options)) < len(options):
        raise ValueError(f"{name} lists a value twice: {list(options)!r:.80}.")
    if is_text:
        return Choice(tuple(options))
    as_array(options, name)
    return Levels(tuple(sorted(_plain_number(option, name) for option in options)))


def exact(value: Value) -> str:
    """Return a value with all its digits, so that it can be typed in again."""
    if not isinstance(value, float):
        return str(value)
    # A sum such as 0.1 + 0.2 has an error in its last bit, which is no part of the setting.
    short = float(f"{value:.15g}")
    if abs(short - value) <= 2 * math.ulp(value):
        value = short
    return str(value + 0.0).removesuffix(".0")  # Adding 0.0 turns -0.0 into 0.0.


def rounding_of(kind: Parameter) -> float:
    """Return the most that neighbouring asks of a range without a step differ in position."""
    if not isinstance(kind, Range) or kind.step is not None:
        return 0.0
    if kind.log:
        return _RESOLUTION / max(kind._log_width, 1)
    width = kind.high - kind.low
    return 10.0 ** math.floor(math.log10(_RESOLUTION * width) + 1e-9) / width


def _plain_number(value: Any, name: str) -> float:
    number = as_number(value, name)
    return int(value) if isinstance(value, numbers.Integral) else number


def _rounded(values: Array, precision: Array) -> Array:
    """Round to the power of ten at or below `precision`, to the float that one would type."""
    digits = -np.floor(np.log10(precision) + 1e-9)
    factor = 10.0 ** np.abs(digits)
    whole = np.round(np.where(digits > 0, values * factor, values / factor))
    return np.where(digits > 0, whole / factor, whole * factor) + 0.0

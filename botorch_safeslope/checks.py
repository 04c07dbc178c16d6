"""Turn users' arguments into float64 arrays and numbers, or say what is wrong with them."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Array: TypeAlias = NDArray[Any]
ArrayLike: TypeAlias = Union["Tensor", Array, Sequence[Any], float]


def _is_tensor(value: Any) -> bool:
    torch = sys.modules.get("torch")  # Importing it takes seconds, and a study does without it.
    return torch is not None and isinstance(value, torch.Tensor)


def device_of(value: Any) -> str:
    """Return the name of a tensor's device. Anything else is on the CPU."""
    return str(value.device) if _is_tensor(value) else "cpu"


def without_tensors(value: Any) -> Any:
    """Turn tensors on any device into arrays, also inside lists."""
    if _is_tensor(value):
        plain = value.detach().cpu()
        return (plain.double() if plain.is_floating_point() else plain).numpy()
    if isinstance(value, list | tuple):
        return [without_tensors(item) for item in value]
    return value


def as_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """Copy a tensor, array, number or nested list into a float64 array."""
    try:
        array = np.asarray(without_tensors(value))
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}.")
    array = array.astype(np.float64)
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or inf; it must be finite.")
    return array


def as_points(value: Any, name: str, dim: int) -> Array:
    """Return finite `n x dim` points. One point may come as a vector."""
    array = as_array(value, name)
    if array.size == 0:
        return array.reshape(0, dim)
    if array.ndim > 2 or np.atleast_2d(array).shape[1] != dim:
        raise ValueError(f"{name} must have shape n x {dim}, got {array.shape}.")
    return array.reshape(-1, dim)


def as_values(value: Any, name: str, count: int, *, finite: bool = True) -> Array:
    """Return a vector of `count` values, given as `count` or `count x 1`."""
    array = np.atleast_1d(as_array(value, name, finite=finite))
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(f"{name} must have shape {count} or {count} x 1, got {array.shape}.")
    return array.reshape(count)


def as_number(value: Any, name: str, *, finite: bool = True) -> float:
    """Return one float, from a number or an array with one element."""
    array = as_array(value, name, finite=finite)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}.")
    return float(array.item())


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return one finite float above zero, or from zero up with `or_zero`."""
    number = as_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted}, got {number:g}.")
    return number


def as_probability(value: Any, name: str) -> float:
    """Return one float strictly between 0 and 1."""
    number = as_number(value, name)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {number:g}.")
    return number


def as_count(value: Any, name: str, *, least: int = 1, most: float = math.inf) -> int:
    """Return a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r:.80}.")
    count = int(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}.")
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, got {count:,}.")
    return count


def as_flag(value: Any, name: str) -> bool:
    """Return a bool. Anything else is refused, since the text "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.80}.")
    return bool(value)


def as_bounds(value: Any, name: str = "bounds", *, or_equal: bool = False) -> Array:
    """Return `2 x d` bounds whose first row lies below the second."""
    bounds = as_array(value, name)
    if bounds.ndim != 2 or len(bounds) != 2 or bounds.size == 0:
        raise ValueError(f"{name} must have shape 2 x d (lower, upper), got {bounds.shape}.")
    if (bounds[0] > bounds[1] if or_equal else bounds[0] >= bounds[1]).any():
        raise ValueError(
            f"{name} must have its first row (lower) below its second (upper), "
            f"got {bounds.tolist()}."
        )
    return bounds


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one, or lists them all."""
    by_case = {option.casefold(): option for option in known}
    close = get_close_matches(str(name).casefold(), by_case, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return f"The names are {', '.join(map(repr, by_case.values())):.300}."

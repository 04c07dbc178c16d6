"""Match points that carry names, such as dicts and pandas objects, to the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from botorch_safeslope.checks import as_array, suggestion


def default_names(dim: int) -> tuple[str, ...]:
    """Return the names of axes that were given none."""
    return tuple(f"x{i + 1}" for i in range(dim))


def labels_of(value: Any) -> list[Any] | None:
    """Return the names of a dict, Series, DataFrame, named tuple or record array, if it has any.

    The numbers `0, 1, ...` that pandas gives to unnamed data are no names.
    """
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(value._fields)
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields:
        return list(fields)
    if hasattr(value, "columns"):
        labels = list(value.columns)
    elif hasattr(value, "keys"):
        labels = list(value.keys())
    else:
        return None
    unnamed = hasattr(value, "__array__") and not any(isinstance(label, str) for label in labels)
    return None if unnamed else labels


def in_order(value: Any, names: Sequence[str], argument: str) -> Any:
    """Return points with their columns in the order of `names`. Unnamed ones stay as they are."""
    labels = labels_of(value)
    if labels is None:
        is_list = isinstance(value, list | tuple)
        return [in_order(row, names, argument) for row in value] if is_list else value
    has_order = not isinstance(value, Mapping)
    if has_order and tuple(names) == default_names(len(names)) and not set(labels) & set(names):
        return value  # The axes were given no names, so only their order can count.
    for label in labels:
        if label not in names:
            raise ValueError(
                f"{argument} has the name {label!r}, which is no parameter. "
                f"{suggestion(label, names)}"
            )
    missing = [name for name in names if labels.count(name) != 1]
    if missing:
        raise ValueError(f"{argument} must have one entry for the parameter {missing[0]!r}.")
    entries = dict(zip(labels, value, strict=True)) if isinstance(value, tuple) else value
    columns = [as_array(entries[name], f"{argument}[{name!r}]") for name in names]
    if len({column.shape for column in columns}) > 1:
        raise ValueError(f"{argument} must have as many values for each parameter.")
    return np.stack(columns, axis=-1)

"""Rule points out of a safe set, whatever the model says of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.table import PointTable


class PointFilter(ABC):
    """Answers by slot, so that it can remember its verdicts."""

    @abstractmethod
    def at(self, table: PointTable, slots: Array) -> Array:
        """Say which of the points are allowed."""


class _FunctionFilter(PointFilter):
    def __init__(self, allowed: Callable[[Tensor], Tensor]) -> None:
        self._allowed = allowed

    def at(self, table: PointTable, slots: Array) -> Array:
        verdicts = np.asarray(self._allowed(torch.from_numpy(table.points(slots))))
        if verdicts.dtype != bool or verdicts.shape != slots.shape:
            raise ValueError(
                f"allowed must return {len(slots)} bools, "
                f"got {verdicts.dtype} of shape {verdicts.shape}."
            )
        return verdicts


def as_point_filter(allowed: object) -> PointFilter | None:
    """Wrap a user's function from `n x d` points to `n` bools."""
    if allowed is None or isinstance(allowed, PointFilter):
        return allowed
    if not callable(allowed):
        raise TypeError(f"allowed must be a function of the points, got {allowed!r:.80}.")
    return _FunctionFilter(allowed)

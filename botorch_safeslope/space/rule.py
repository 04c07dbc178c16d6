"""A user's known rule on the parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.space.named import Point, Space, describe_point


class Rule:
    """Wraps `allowed(**x) -> bool`. With `None`, everything is allowed."""

    def __init__(self, space: Space, allowed: Callable[..., Any] | None) -> None:
        if allowed is not None and not callable(allowed):
            raise TypeError(f"allowed must be a function of the parameters, got {allowed!r:.80}.")
        self._space = space
        self._allowed = allowed

    def __call__(self, positions: Array) -> Array:
        """Say which of `n x d` positions are allowed."""
        if self._allowed is None:
            return np.ones(len(positions), dtype=bool)
        points = self._space.points(positions, rounded=False)
        return np.array([self.allows(x) for x in points], dtype=bool)

    def allows(self, x: Point) -> bool:
        """Say whether a point is allowed."""
        if self._allowed is None:
            return True
        try:
            answer = self._allowed(**x)
        except Exception as error:
            raise ValueError(
                f"allowed raised {type(error).__name__} ({error}) at {describe_point(x)}. It must "
                "take every parameter and context by name, and return True or False."
            ) from error
        if not isinstance(answer, bool | np.bool_):
            raise TypeError(f"allowed must return True or False, got {answer!r:.80}.")
        return bool(answer)

"""The one cache of simulations: a bounded table of results by point."""

from __future__ import annotations

from collections.abc import Container, Sequence
from itertools import islice

import numpy as np

from botorch_safeslope.checks import Array


def keys_of(positions: Array) -> list[bytes]:
    """Return a key for each of `n x d` positions, which rounding errors do not change."""
    return exact_keys(np.round(positions * 2.0**32))


def exact_keys(points: Array) -> list[bytes]:
    """Return a key for each of `n x d` points, in any units."""
    rows = np.ascontiguousarray(points + 0.0)  # Adding zero turns -0.0 into 0.0.
    return rows.view(f"V{8 * points.shape[1]}").ravel().tolist()


class Cache(dict[bytes, tuple[Array, Array]]):
    """By key, a point and its results. The oldest leave first, but the very first one stays.

    That is the start, where a change of the simulator is looked for.

    Attributes:
        needed: The keys of further points that stay.
    """

    def __init__(self, most_points: int, most_values: int) -> None:
        super().__init__()
        self._most = most_points, most_values
        self.needed: Container[bytes] = ()

    def add(self, keys: Sequence[bytes], points: Array, values: Array) -> None:
        """Keep the results `n x ...` at `n x d` points."""
        self.update(zip(keys, zip(points, values, strict=True), strict=True))
        surplus = len(self) - min(self._most[0], self._most[1] // values[0].size)
        spare = (key for key in islice(self, 1, None) if key not in self.needed)
        for key in list(islice(spare, max(surplus, 0))):
            del self[key]

"""Points that trials have ruled out, whatever the model says."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
from scipy.spatial import KDTree

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.cliffs import Edge
from botorch_safeslope.space.lattice import Lattice

Index = tuple[int, ...]

_DIAGONAL_STEP = math.sqrt(2) + 1e-9


class Exclusions:
    """Bans points for good, and holds back the surroundings of those that no model explains.

    A point is held back while it is nearer to such a suspect than to any point measured safe.

    Attributes:
        banned: For each banned point, the number of the trial that banned it.
        suspects: The banned points whose trials the models have not seen.
    """

    def __init__(self, lattice: Lattice, seeds: Array) -> None:
        self._lattice = lattice
        self._steps = np.maximum(np.array(lattice.shape) - 1, 1)
        self._trusted: dict[Index, None] = dict.fromkeys(map(tuple, seeds.tolist()))
        self.banned: dict[Index, int] = {}
        self.suspects: dict[Index, int] = {}
        self._edges: list[Edge] = []

    @property
    def trusted(self) -> Array:
        """The `n x d` indices of the seeds and the points measured safe, unless banned."""
        return np.array(list(self._trusted), dtype=np.int64).reshape(-1, self._lattice.dim)

    def trust(self, index: Index) -> None:
        """Note a point that was measured safe."""
        if index not in self.banned:
            self._trusted[index] = None

    def ban(self, index: Index, trial: int, *, suspect: bool) -> None:
        """Rule a point out."""
        self._trusted.pop(index, None)
        self.banned.setdefault(index, trial)
        if suspect:
            self.suspects.setdefault(index, trial)

    def mark_edge(self, index: Index) -> None:
        """Note a certified point that read unsafe. No trial passes the safe ones towards it."""
        if len(safe := self.trusted):
            self._edges.append(Edge(safe / self._steps, index / self._steps))

    def nearest_suspect(self, index: Array) -> int:
        """Return the number of the trial that holds a point back."""
        gaps = (np.array(list(self.suspects)) - index) / self._steps
        return list(self.suspects.values())[int(np.linalg.norm(gaps, axis=1).argmin())]

    def is_explained(self, indices: Array) -> Array:
        """Say which of the `n x d` indices are banned by a trial that the models have seen."""
        return self._is_among(indices, self.banned.keys() - self.suspects.keys())

    def allows(self, indices: Array) -> Array:
        """Say which of the `n x d` indices may be asked."""
        allowed = ~self._is_among(indices, self.banned)
        if not self.suspects:
            return allowed
        if not self._trusted:
            return np.zeros_like(allowed)
        suspects, trusted, steps = np.array(list(self.suspects)), self.trusted, self._steps
        to_suspect, to_trusted = (
            KDTree(points / steps).query(indices / steps)[0] for points in (suspects, trusted)
        )
        # One failure may be a fluke, so the search may pass beside it. Two together mark an edge.
        may_pass = KDTree(trusted).query(indices)[0] <= _DIAGONAL_STEP
        may_pass &= KDTree(suspects).query(indices, k=2)[0][:, 1] > 2 * _DIAGONAL_STEP
        allowed &= may_pass | (to_suspect >= to_trusted - 1e-12)
        for edge in self._edges:
            allowed &= self._is_among(indices, self._trusted) | ~edge.blocks(indices / steps)
        return allowed

    def _is_among(self, indices: Array, points: Collection[Index]) -> Array:
        rows = np.array(list(points), dtype=np.int64).reshape(-1, self._lattice.dim)
        return np.isin(self._lattice.keys(indices), self._lattice.keys(rows))

"""Points that trials have ruled out, whatever the model says."""

from __future__ import annotations

import math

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
        self._trees: list[KDTree] = []
        self._edges: list[Edge] = []

    @property
    def trusted(self) -> Array:
        """The `n x d` indices of the seeds and the points measured safe, unless banned."""
        return np.array(list(self._trusted), dtype=np.int64).reshape(-1, self._lattice.dim)

    def trust(self, index: Index) -> None:
        """Note a point that was measured safe."""
        if index not in self._trusted and index not in self.banned:
            self._trusted[index] = None
            self._trees = []

    def ban(self, index: Index, trial: int, *, suspect: bool) -> None:
        """Rule a point out."""
        self._trusted.pop(index, None)
        self.banned.setdefault(index, trial)
        if suspect:
            self.suspects.setdefault(index, trial)
        self._trees = []

    def mark_edge(self, index: Index) -> None:
        """Note a certified point that read unsafe. No trial passes the safe ones towards it."""
        if len(safe := self.trusted):
            self._edges.append(Edge(safe / self._steps, index / self._steps))

    def nearest_suspect(self, index: Array) -> int:
        """Return the number of the trial that holds a point back."""
        gaps = (np.array(list(self.suspects)) - index) / self._steps
        return list(self.suspects.values())[int(np.linalg.norm(gaps, axis=1).argmin())]

    def is_suspected(self, indices: Array) -> Array:
        """Say which of the `n x d` indices are held back by a trial that no model explains."""
        explained = self.banned.keys() - self.suspects.keys()
        is_explained = np.array([tuple(row) in explained for row in indices.tolist()], dtype=bool)
        return ~self.allows(indices) & ~is_explained

    def allows(self, indices: Array) -> Array:
        """Say which of the `n x d` indices may be asked."""
        lattice = self._lattice
        banned = np.array(list(self.banned), dtype=np.int64).reshape(-1, lattice.dim)
        allowed = ~np.isin(lattice.keys(indices), lattice.keys(banned))
        if not self.suspects:
            return allowed
        if not self._trusted:
            return np.zeros_like(allowed)
        if not self._trees:
            suspects, trusted = np.array(list(self.suspects)), self.trusted
            sets = (suspects / self._steps, trusted / self._steps, suspects, trusted)
            self._trees = list(map(KDTree, sets))
        suspects_tree, trusted_tree, *step_trees = self._trees
        scaled = indices / self._steps
        near = np.flatnonzero(
            suspects_tree.query(scaled)[0] < trusted_tree.query(scaled)[0] - 1e-12
        )
        # One failure may be a fluke, so the search may pass beside it. Two together mark an edge.
        beside_trusted = step_trees[1].query(indices[near])[0] <= _DIAGONAL_STEP
        second_suspect = step_trees[0].query(indices[near], k=[2])[0][:, 0]
        allowed[near] &= beside_trusted & (second_suspect > 2 * _DIAGONAL_STEP)
        is_trusted = np.isin(lattice.keys(indices), lattice.keys(self.trusted))
        for edge in self._edges:
            allowed &= is_trusted | ~edge.blocks(scaled)
        return allowed

"""Search the certified part of the unit cube for a high score."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from botorch_safeslope.checks import Array
from botorch_safeslope.safety.certifier import Certificate

# A lone start may lie closer to the edge than the prior expects. So the first step is tiny, and
# each later one at most a few times the extent of what has been measured.
_FIRST_STEP, _GROWTH = 5e-4, 4.0
_SHORTEST_STEP, _LONGEST_STEP = 1e-4, 0.2
_AROUND_ALL, _AROUND_BEST = 256, 128
_CLIMBERS, _ROUNDS = 4, 5
_STRIDES = 2.0 ** np.arange(-4, 3)
_PROBE, _SPACING = 1e-5, 2e-3


class Search:
    """Scatters candidates around safe points, and lets the best certified ones climb.

    Args:
        anchors: The `k x d` positions that read safe.
        free: `d` bools: the axes that may change.
        certify: Judges `n x d` positions.
        score: Gives `n` scores, where high is good.
        slope: Gives the score's `n x d` gradients, or zeros if it has none.
        rng: Draws the candidates.
    """

    def __init__(
        self,
        anchors: Array,
        free: Array,
        certify: Callable[[Array], Certificate],
        score: Callable[[Array], Array],
        slope: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> None:
        self._anchors, self._free, self._rng = anchors.clip(0, 1), free, rng
        self._certify, self._score, self._slope = certify, score, slope
        self._reach = max(_FIRST_STEP, _GROWTH * float(np.linalg.norm(np.ptp(anchors, axis=0))))

    @property
    def spacing(self) -> float:
        """How far apart two points of a batch must lie to count as two trials."""
        return min(_SPACING, self._reach / 10)

    def candidates(self) -> Array:
        """Return certified positions around the anchors. There may be none."""
        best = self._anchors[np.argsort(-self._score(self._anchors), kind="stable")[:_CLIMBERS]]
        found = np.vstack(
            [self._scatter(self._anchors, _AROUND_ALL), self._scatter(best, _AROUND_BEST)]
        )
        return found[self._certify(found).certified]

    def climb(self, candidates: Array) -> Array:
        """Return the best position that the best few candidates reach by certified moves."""
        scores = self._score(candidates)
        top = np.argsort(-scores, kind="stable")[:_CLIMBERS]
        points, scores, rows = candidates[top], scores[top], np.arange(len(top))
        strides = np.full(len(top), min(0.02, self._reach / 4))
        for _ in range(_ROUNDS):
            lengths = np.outer(strides, _STRIDES)
            moves = self._directions(points)[:, :, None] * lengths[:, None, :, None]
            tried = (points[:, None] + moves.reshape(len(top), -1, len(self._free))).clip(0, 1)
            values = self._certified_scores(tried.reshape(-1, len(self._free))).reshape(
                len(top), -1
            )
            winners = values.argmax(axis=1)
            better = values[rows, winners] > scores
            points = np.where(better[:, None], tried[rows, winners], points)
            scores = np.maximum(scores, values[rows, winners])
            strides = np.where(better, lengths[rows, winners % len(_STRIDES)], strides / 16)
        return points[scores.argmax()]

    def _scatter(self, anchors: Array, count: int) -> Array:
        longest = min(self._reach, _LONGEST_STEP)
        shortest = max(_SHORTEST_STEP, longest / 200)
        distances = np.exp(self._rng.uniform(np.log(shortest), np.log(longest), size=(count, 1)))
        centres = anchors[self._rng.integers(len(anchors), size=count)]
        return (centres + distances * self._random_directions(count)).clip(0, 1)

    def _certified_scores(self, positions: Array) -> Array:
        passed = self._certify(positions).certified
        passed &= cdist(positions, self._anchors).min(axis=1) <= self._reach
        scores = np.full(len(positions), -np.inf)
        scores[passed] = self._score(positions[passed])
        return scores

    def _directions(self, points: Array) -> Array:
        """Return `n x 3 x d`: uphill, uphill along the certified region's edge, and at random."""
        uphill = self._slope(points) * self._free
        uphill = _unit(np.where(np.where(uphill > 0, points >= 1, points <= 0), 0, uphill))
        dim = len(self._free)
        probes = points[:, None] + _PROBE * np.vstack([np.zeros(dim), np.eye(dim)])
        risks = self._certify(probes.reshape(-1, dim)).risk.reshape(len(points), -1)
        outward = _unit((risks[:, 1:] - risks[:, :1]) * self._free)
        along = _unit(uphill - (uphill * outward).sum(axis=1, keepdims=True) * outward)
        # The edge curves, so a step along it leans inward.
        along = _unit(along - 0.15 * outward)
        return np.stack([uphill, along, self._random_directions(len(points))], axis=1)

    def _random_directions(self, count: int) -> Array:
        return _unit(self._rng.normal(size=(count, len(self._free))) * self._free)


def _unit(vectors: Array) -> Array:
    """Scale rows to length 1, however large or small. A row of zeros stays."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=-1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1.0)

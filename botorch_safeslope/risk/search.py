"""The one candidate search: maximise a score over the points that a certifier passes.

It scatters candidates around the safe points, and lets the best few climb. The best point often
lies on the edge of the region that passes, so each move is the score's gradient projected onto the
edges that are near. Gradients are differences, so the score needs none of its own.

Notation:
    d, f     The numbers of axes, and of those that are free to move.
    c        The number of climbers.
    stride   A climber's present length of a move, as a share of a range.
    edge     Where the region that passes ends. A *wall* is where a range does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from botorch_safeslope.checks import Array
from botorch_safeslope.models.surrogate import AS_ESTIMATED
from botorch_safeslope.risk.certifier import Certificate, Certifier, PredictedSafe, Refusal
from botorch_safeslope.space.domain import Domain

# From a certificate to a score for each of its points. High is good, and -inf is never picked.
Score = Callable[[Certificate], Array]
_Judge = Callable[[Array], tuple[Certificate, Array]]

_CLIMBERS = 3
_FIRST_STRIDE = 1 / 8  # As a share of the reach.
_STRIDE_FACTORS = 2.0 ** np.arange(-3, 3)  # Each direction is tried at all of these.
_INWARD = 0.1  # An edge curves, so a move along it leans inward.
_NEAR_EDGE = 1 / 4  # An edge is near if a probe uses this share of the accepted risk on it.
_TINY = 1e-300


class Effort(NamedTuple):
    """How many candidates are scattered, and how many moves the best of them make."""

    candidates: int = 256
    moves: int = 4


def maximize(
    score: Score,
    certifier: Certifier,
    centres: Array,
    rng: np.random.Generator,
    *,
    emulator_sd_factor: float = AS_ESTIMATED,
    reach: float = math.inf,
    effort: Effort = Effort(),  # noqa: B008
) -> tuple[Array, float] | None:
    """Return the best position that passes and its score, or `None` if it finds none.

    The position is certified only if neither the certifier nor `emulator_sd_factor` is lenient.

    Args:
        centres: Rows of positions. Half of the candidates lie around them, and half around all
            the certifier's anchors.
        reach: How far to look from the anchors, if less than the certifier's reach.
        emulator_sd_factor: As for `Surrogate.predict`.
    """
    domain = certifier.domain
    reach = min(reach, certifier.reach)

    def judge(positions: Array) -> tuple[Certificate, Array]:
        certificate = certifier.certify(positions, emulator_sd_factor)
        return certificate, score(certificate)

    def attempt(positions: Array) -> tuple[Array, Array]:
        certificate, scores = judge(_within_reach(certifier, reach, positions))
        return certificate.positions, np.where(certificate.certified, scores, -np.inf)

    half = effort.candidates // 2
    around_centres = domain.neighbours(centres, half, reach, rng)
    around_anchors = domain.neighbours(certifier.anchors, half, reach, rng)
    points, scores = attempt(np.vstack([centres, around_centres, around_anchors]))
    best = np.argsort(-scores, kind="stable")[:_CLIMBERS]
    best = best[scores[best] > -np.inf]
    if not len(best):
        return None
    points = points[best]
    scores = scores[best]

    climbers = np.arange(len(best))
    strides = np.full(len(best), _FIRST_STRIDE * reach)
    moves = effort.moves if domain.free.any() else 0
    for _ in range(moves):
        directions = _directions(judge, certifier, points, strides / 2, rng)
        candidates, lengths = _fan_out(domain, points, directions, strides)
        candidates, candidate_scores = attempt(candidates)
        candidates = candidates.reshape(*lengths.shape, -1)
        candidate_scores = candidate_scores.reshape(lengths.shape)

        winners = (climbers, candidate_scores.argmax(axis=1))
        is_better = candidate_scores[winners] > scores
        points = np.where(is_better[:, None], candidates[winners], points)
        scores = np.maximum(scores, candidate_scores[winners])
        after_gain = np.maximum(lengths[winners], strides / 2)
        strides = np.where(is_better, after_gain, strides / 4)
    return points[scores.argmax()], float(scores.max())


def look_ahead(
    score: Score,
    certifier: Certifier,
    centres: Array,
    reach: float,
    rng: np.random.Generator,
    emulator_sd_factor: float = AS_ESTIMATED,
) -> tuple[Array, float]:
    """Return the best position that is predicted to be safe, and its lead on the first centre.

    It need not be certified, and may lie up to `reach` from the centres. A search that
    only takes the best next step creeps along a limit, and never crosses a plateau.
    """
    around = certifier.domain.neighbours(centres, Effort().candidates, reach, rng)
    positions = np.vstack([centres[0], around])
    predicted = PredictedSafe(certifier, reach).certify(positions, emulator_sd_factor)
    scores = score(replace(predicted, risks=np.zeros_like(predicted.risks)))
    best = np.where(predicted.certified, scores, -np.inf).argmax()
    if scores[0] > -np.inf and scores[best] > scores[0]:
        return predicted.positions[best], float(scores[best] - scores[0])
    return centres[0], 0.0


def _within_reach(certifier: Certifier, reach: float, positions: Array) -> Array:
    """Snap positions, after drawing each one back to within reach of its nearest anchor."""
    domain = certifier.domain
    steps = domain.steps(positions, certifier.anchors)
    nearest = certifier.anchors[steps.argmin(axis=1)]
    # Snapping moves a point by up to half a gap, so each limit is drawn in by nearly that.
    gaps = domain.gaps(nearest)
    radius = np.maximum(reach - 0.4 * gaps, gaps)
    radius = np.where(domain.free, radius, np.inf)
    positions = positions.clip(nearest - radius, nearest + radius)
    if domain.windows is not None:
        low, high = domain.windows(nearest)
        inset = 0.49 * gaps
        positions = positions.clip(low + inset, high - inset)
    return domain.snap(positions)


def _fan_out(
    domain: Domain, points: Array, directions: Array, strides: Array
) -> tuple[Array, Array]:
    """Move each climber in each of its directions, by each multiple of its stride.

    With `t` such moves a climber, return the `c t x d` positions and the `c x t` lengths.
    """
    lengths = np.outer(strides, _STRIDE_FACTORS)
    lengths = np.tile(lengths, directions.shape[1])
    starts = np.repeat(points, lengths.shape[1], axis=0)
    headings = np.repeat(directions, len(_STRIDE_FACTORS), axis=1)
    positions = domain.moved(starts, headings.reshape(starts.shape), lengths.ravel())
    return positions, lengths


class _Probes:
    """For each of `c` points, a probe up each free axis, and then one down each.

    Attributes:
        positions: `2 c f x d`.
    """

    def __init__(self, domain: Domain, points: Array, lengths: Array) -> None:
        count, dim = points.shape
        self._axes = np.eye(dim)[domain.free]
        per_point = 2 * len(self._axes)
        headings = np.tile(np.vstack([self._axes, -self._axes]), (count, 1))
        starts = np.repeat(points, per_point, axis=0)
        moved = domain.moved(starts, headings, np.repeat(lengths, per_point))
        self.positions = domain.snap(moved)
        travelled = ((self.positions - starts) * headings).sum(axis=1)
        self._travelled = np.maximum(travelled, 0).reshape(count, 2, len(self._axes))

    def by_point(self, values: Array) -> Array:
        """Arrange `k` quantities at the probes as `k x c x 2 x f`."""
        return values.reshape(-1, *self._travelled.shape)

    def ascents(self, values: Array) -> Array:
        """Return the `k x c x d` unit gradients of `k` quantities, by central differences."""
        values = self.by_point(values)
        with np.errstate(all="ignore"):
            rises = values[:, :, 0] - values[:, :, 1]
            slopes = rises / self._travelled.sum(axis=1)
        slopes = np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)
        return _unit(slopes @ self._axes)

    def walls(self) -> Array:
        """Return `c x f x d`: the outward normal where a probe could not move, and else zeros."""
        is_stuck = (self._travelled == 0).astype(float)
        outward = is_stuck[:, 0] - is_stuck[:, 1]
        return outward[:, :, None] * self._axes


def _directions(
    judge: _Judge, certifier: Certifier, points: Array, lengths: Array, rng: np.random.Generator
) -> Array:
    """Return `c x 4 x d`: uphill, uphill along the near edges in two ways, and at random.

    With the outward normals of the near edges and walls as the rows of `A`, the way along them is
    `uphill - A' pushes`, for the `pushes >= 0` that make it shortest.
    """
    probes = _Probes(certifier.domain, points, lengths)
    certificate, scores = judge(probes.positions)
    (uphill,) = probes.ascents(scores)

    greatest_risks = probes.by_point(certificate.risks).max(axis=(2, 3))
    is_near = greatest_risks > _NEAR_EDGE * certifier.risk
    risk_normals = probes.ascents(np.log(certificate.risks + _TINY))
    risk_normals = np.where(is_near[..., None], risk_normals, 0.0)
    is_otherwise_refused = certificate.has(~Refusal.RISK)
    other_normals = probes.ascents(is_otherwise_refused.astype(float))
    walls = probes.walls()

    along = np.empty(points.shape)
    inward = np.empty(points.shape)
    for row in range(len(points)):
        edges = np.vstack([risk_normals[:, row], other_normals[:, row]])
        normals = np.vstack([edges, walls[row]])
        pushes, _ = nnls(normals.T, uphill[row])
        along[row] = _unit(uphill[row] - pushes @ normals)
        is_pressed = pushes[: len(edges)] > 0
        inward[row] = along[row] - _INWARD * (is_pressed @ edges)
    at_random = certifier.domain.directions(len(points), rng)
    return np.stack([uphill, along, inward, at_random], axis=1)


def _unit(vectors: Array) -> Array:
    """Scale rows to length 1, however large or small. A row of zeros stays."""
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    vectors = vectors / np.maximum(largest, _TINY)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.maximum(lengths, 1.0)

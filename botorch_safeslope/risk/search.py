"""The one candidate search: maximise a score over the certified points.

It scatters candidates around the safe points, and lets the best few climb. The best point often
lies on the edge of the certified region, so each move is the score's gradient projected onto the
edges that are near. Gradients are differences, so the score needs none of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from botorch_safeslope.checks import Array
from botorch_safeslope.risk.certifier import Certificate, Certifier, PredictedSafe, Refusal

# From a certificate to a score for each of its points. High is good, and -inf is never picked.
Score = Callable[[Certificate], Array]

_CLIMBERS = 3
_LENGTHS = 2.0 ** np.arange(-3, 3)
_INWARD = 0.1  # An edge curves, so a move along it leans inward.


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
    doubt: float = 1.0,
    reach: float = math.inf,
    effort: Effort = Effort(),  # noqa: B008
) -> tuple[Array, float] | None:
    """Return the best certified position that it finds and its score, or `None` if there is none.

    Args:
        centres: `k x d` positions. Half of the candidates lie around them, and half around all
            the certifier's anchors.
        reach: How far to look from the anchors, if less than the certifier's reach.
        doubt: As for `Surrogate.predict`.
    """
    domain = certifier.domain
    half = effort.candidates // 2
    reach = min(reach, certifier.reach)

    def judge(positions: Array) -> tuple[Certificate, Array]:
        certificate = certifier.certify(positions, doubt)
        return certificate, score(certificate)

    def attempt(positions: Array) -> tuple[Array, Array]:
        certificate, scores = judge(_within_reach(certifier, reach, positions))
        return certificate.positions, np.where(certificate.certified, scores, -np.inf)

    around = [domain.neighbours(it, half, reach, rng) for it in (centres, certifier.anchors)]
    points, scores = attempt(np.vstack([centres, *around]))
    top = np.argsort(-scores, kind="stable")[:_CLIMBERS]
    if not len(top := top[scores[top] > -np.inf]):
        return None
    points = points[top]
    scores = scores[top]
    rows = np.arange(len(top))
    strides = np.full(len(top), reach / 8)
    for _ in range(effort.moves if domain.free.any() else 0):
        directions = _directions(judge, certifier, points, strides / 2, rng)
        lengths = np.tile(np.outer(strides, _LENGTHS), directions.shape[1])
        starts = np.repeat(points, lengths.shape[1], axis=0)
        moves = np.repeat(directions, len(_LENGTHS), axis=1).reshape(starts.shape)
        tried, values = attempt(domain.moved(starts, moves, lengths.ravel()))
        tried = tried.reshape(*lengths.shape, -1)
        values = values.reshape(lengths.shape)
        winners = values.argmax(axis=1)
        is_better = values[rows, winners] > scores
        points = np.where(is_better[:, None], tried[rows, winners], points)
        scores = np.maximum(scores, values[rows, winners])
        strides = np.where(is_better, np.maximum(lengths[rows, winners], strides / 2), strides / 4)
    return points[scores.argmax()], float(scores.max())


def look_ahead(
    score: Score,
    certifier: Certifier,
    centres: Array,
    reach: float,
    rng: np.random.Generator,
    doubt: float = 1.0,
) -> tuple[Array, float]:
    """Return the best position that is predicted to be safe, and its lead on the first centre.

    It need not be certified, and may lie up to `reach` from the `k x d` centres. A search that
    only takes the best next step creeps along a limit, and never crosses a plateau.
    """
    around = certifier.domain.neighbours(centres, Effort().candidates, reach, rng)
    far = PredictedSafe(certifier, reach).certify(np.vstack([centres[0], around]), doubt)
    scores = score(replace(far, risks=0 * far.risks))
    best = int(np.where(far.certified, scores, -np.inf).argmax())
    if not -np.inf < scores[0] < scores[best]:
        return centres[0], 0.0
    return far.positions[best], float(scores[best] - scores[0])


def _within_reach(certifier: Certifier, reach: float, positions: Array) -> Array:
    """Snap positions, after drawing each one back to within reach of its nearest anchor."""
    domain = certifier.domain
    anchors = certifier.anchors
    nearest = anchors[domain.steps(positions, anchors).argmin(axis=1)]
    gaps = domain.gaps(nearest)
    radius = np.where(domain.free, np.maximum(reach - 0.4 * gaps, gaps), np.inf)
    positions = positions.clip(nearest - radius, nearest + radius)
    if domain.windows is not None:
        low, high = domain.windows(nearest)
        positions = positions.clip(low + 0.49 * gaps, high - 0.49 * gaps)  # Snapping stays inside.
    return domain.snap(positions)


def _directions(
    judge: Callable[[Array], tuple[Certificate, Array]],
    certifier: Certifier,
    points: Array,
    lengths: Array,
    rng: np.random.Generator,
) -> Array:
    """Return `n x 4 x d`: uphill, uphill along the near edges in two ways, and at random."""
    domain = certifier.domain
    (count, dim) = points.shape
    axes = np.eye(dim)[domain.free]
    # For each point, a probe up each free axis, and then one down each.
    shape = (count, 2, len(axes))
    moves = np.tile(np.vstack([axes, -axes]), (count, 1))
    starts = np.repeat(points, 2 * len(axes), axis=0)
    probes = domain.snap(domain.moved(starts, moves, np.repeat(lengths, 2 * len(axes))))
    certificate, scores = judge(probes)
    spans = np.maximum(((probes - starts) * moves).sum(axis=1).reshape(shape), 0)

    def gradient(values: Array) -> Array:
        values = values.reshape(-1, *shape)
        with np.errstate(all="ignore"):
            slopes = (values[:, :, 0] - values[:, :, 1]) / spans.sum(axis=1)
        return _unit(np.nan_to_num(slopes, nan=0, posinf=0, neginf=0) @ axes)

    (uphill,) = gradient(scores)
    # An edge is near if a probe has used much of the risk on it, or was refused for another cause.
    is_near = certificate.risks.reshape(-1, count, 2 * len(axes)).max(axis=2) > certifier.risk / 4
    limits = gradient(np.log(certificate.risks + 1e-300)) * is_near[..., None]
    others = gradient(1.0 * certificate.has(~Refusal.RISK))
    walls = ((spans[:, 0] == 0) * 1.0 - (spans[:, 1] == 0))[:, :, None] * axes
    along, inward = np.empty((2, count, dim))
    for row in range(count):
        edges = np.vstack([limits[:, row], others[:, row]])
        normals = np.vstack([edges, walls[row]])
        pushes = nnls(normals.T, uphill[row])[0]
        along[row] = _unit(uphill[row] - pushes @ normals)
        inward[row] = along[row] - _INWARD * ((pushes[: len(edges)] > 0) @ edges)
    return np.stack([uphill, along, inward, domain.directions(count, rng)], axis=1)


def _unit(vectors: Array) -> Array:
    """Scale rows to length 1, however large or small. A row of zeros stays."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=-1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1.0)

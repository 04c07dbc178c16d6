"""Fill a batch with the best points that a guard certifies, in its box or from a list."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from botorch.generation import MaxPosteriorSampling
from scipy.spatial.distance import cdist

from botorch_safeslope import defaults
from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import NoSafePointError, warn
from botorch_safeslope.guard.batch import Batch
from botorch_safeslope.guard.box_certifier import BoxCertifier
from botorch_safeslope.guard.feasible import Feasible
from botorch_safeslope.models.training_data import in_unit_cube
from botorch_safeslope.risk.certifier import Certificate, Certifier
from botorch_safeslope.risk.search import Score, look_ahead, maximize

_CENTRES = 4
_SAMPLED = 1_000
_SIMULATIONS = 128
_SPACING = 2e-3  # Points of a batch that are closer, as a share of the box, count as one trial.


def fill_from_box(batch: Batch, q: int, certifier: BoxCertifier, feasible: Feasible) -> str:
    """Add up to `q` certified points. Return the cause of a stall, or an empty string."""
    box = certifier.box
    rng = _generator()
    searched = certifier.within(feasible.domain(box.targets))
    points = partial(box.points, fixed=box.targets | feasible.fixed)
    anchors = searched.domain.snap(searched.anchors) if feasible.keywords else searched.anchors

    def score(certificate: Certificate) -> Array:
        found = points(certificate.positions)
        is_open = batch.is_open(found, min(_SPACING, searched.reach / 10))
        # Points that the acquisition cannot score come last, and `Batch.result` names the fault.
        scores = np.maximum(batch.scores(found), -np.finfo(float).max)
        return np.where(is_open & ~box.among(found, certifier.X), scores, -np.inf)

    while len(batch.chosen) < q:
        point, least_score = _best_simulation(batch, feasible, rng)
        if box.is_trial(points(anchors[:1]))[0]:
            ranked = np.argsort(-batch.scores(points(anchors)), kind="stable")
            best = maximize(score, searched, anchors[ranked[:_CENTRES]], rng)
            if best is not None:
                position, best_score = best
                if best_score >= least_score:
                    position = _along_the_limit(score, searched, position, rng)
                    point = points(position[None])[0]
        if point is None:
            return _cause_in_box(certifier, feasible)
        batch.add(point)
    return ""


def _best_simulation(
    batch: Batch, feasible: Feasible, rng: np.random.Generator
) -> tuple[Array | None, float]:
    """Return the best point at another fidelity, and its score. It needs no certificate."""
    box = feasible.box
    if not box.targets:
        return None, -np.inf
    best = None
    best_score = -np.inf
    domain = feasible.domain({})
    positions = domain.uniform(_SIMULATIONS, rng)
    for reach in (0.3, 0.1, 0.03):
        points = feasible.admitted(box.points(positions, feasible.fixed))
        points = points[~box.is_trial(points) & batch.is_open(points, _SPACING)]
        if not len(points):
            break
        scores = batch.scores(points)
        best = points[scores.argmax()]
        best_score = float(scores.max())
        centre = box.positions(best[None])
        around = domain.neighbours(centre, _SIMULATIONS // 2, reach, rng)
        positions = np.vstack([centre, around])
    return best, best_score


def _along_the_limit(
    score: Score, certifier: Certifier, best: Array, rng: np.random.Generator
) -> Array:
    """Return `best`, unless it would only repeat a trial on a limit, and so teach nothing.

    Then find where the score leads among the points that are predicted to be safe, and return the
    certified position nearest to that. It keeps some margin, so the next step can be longer.
    """
    tried = certifier.surrogate.data.positions
    anchors = certifier.anchors
    is_new = cdist(best[None], tried).min() > defaults.REPEAT_SHARE * certifier.reach
    if is_new or certifier.certify(best[None]).risk[0] < certifier.risk / 4:
        return best
    goal, _ = look_ahead(score, certifier, best[None], certifier.reach, rng)

    def nearness(certificate: Certificate) -> Array:
        distances = np.linalg.norm(certificate.positions - goal, axis=1)
        return np.where(score(certificate) > -np.inf, -distances, -np.inf)

    by_distance = np.argsort(cdist(goal[None], anchors)[0], kind="stable")
    centres = np.vstack([best, anchors[by_distance[: _CENTRES - 1]]])
    nearest = maximize(nearness, certifier, centres, rng)
    return best if nearest is None else nearest[0]


def fill_from_list(batch: Batch, q: int, certifier: BoxCertifier, choices: Array) -> str:
    """Add up to `q` of `n x d` choices. Return the cause of a stall, or an empty string."""
    box = certifier.box
    choices = choices[batch.is_open(choices)]
    risks, certified = certifier.certify(choices)
    new = ~box.among(choices, certifier.X)
    stalled = not (certified & new).any()
    pool = choices[certified]
    if stalled:
        pool = pool[box.among(pool, certifier.starts)]
    while len(batch.chosen) < q and len(pool):
        batch.add(pool[batch.scores(pool).argmax()])
        pool = pool[batch.is_open(pool)]
    if not stalled and len(batch.chosen) == q:
        return ""
    refused = risks[new & ~certified]
    if not len(refused):
        return "The choices are used up: give further ones."
    if not certifier.certify(certifier.anchors)[1].any():
        return certifier.obstacle()
    return (
        f"The safest of the other choices has a risk of {refused.min():.2g}, above "
        f"risk={certifier.accepted:g}. Give choices nearer to the points measured safe."
    )


def fill_by_sampling(
    batch: Batch,
    q: int,
    certifier: BoxCertifier,
    sampler: MaxPosteriorSampling,
    feasible: Feasible,
    choices: Array | None,
) -> str:
    """Add up to `q` certified points, each the best of a draw. Return the cause of a stall."""
    box = certifier.box
    rng = _generator()
    searched = certifier.within(feasible.domain(box.targets))
    if choices is None:
        around = searched.domain.neighbours(searched.anchors, _SAMPLED, searched.reach, rng)
        choices = feasible.admitted(box.points(around, box.targets | feasible.fixed))
    _, certified = certifier.certify(choices)
    pool = rng.permutation(choices[certified])[:_SAMPLED]
    while len(batch.chosen) < q:
        pool = pool[batch.is_open(pool)]
        if not len(pool):
            return _cause_in_box(certifier, feasible)
        with torch.no_grad():
            sample = sampler(box.tensor(pool))
        batch.add(as_array(sample, "The sample")[0])
    return ""


def fill_with_starts(
    batch: Batch, q: int, certifier: BoxCertifier, starts: Array, cause: str
) -> None:
    """Say that the search stalls, and complete the batch with the safest of `starts`."""
    missing = q - len(batch.chosen)
    if in_unit_cube(certifier.X).all() and not certifier.box.contains(certifier.X).any():
        cause = (
            "All of train_X lies in the unit cube, and outside bounds. If you scaled it, give the "
            "guard train_X in the units of bounds. Otherwise widen bounds to hold a safe point."
        )
    if missing and not len(starts):
        raise NoSafePointError(
            "Too few points can be certified, and no point that has only read safe fits bounds, "
            f"fixed_features, the constraints, choices and X_avoid. {cause}"
        )
    if missing:
        risks, _ = certifier.certify(starts)
        # Of uncertified starts only the safest: one at the edge may have read safe by luck.
        order = np.lexsort((risks, ~batch.is_open(starts)))
        order = order[risks[order] <= max(risks.min(), certifier.accepted)]
        for row in np.resize(order, missing):
            batch.add(starts[row])
    warn(
        f"The search has stalled: {'no new point' if q == 1 else 'too few new points'} can be "
        f"certified, so a point measured safe is repeated. {cause}"
    )


def _cause_in_box(certifier: BoxCertifier, feasible: Feasible) -> str:
    _, certified = certifier.certify(certifier.anchors)
    anchors = certifier.anchors[certified]
    if feasible.keywords and not feasible.holds(certifier.anchors).any():
        return (
            f"{feasible} leaves no certified point. Move towards a point measured safe, and then "
            "away in small steps."
        )
    if len(anchors) and not certifier.box.contains(anchors).any():
        return "The points measured safe lie too far outside bounds. Widen bounds to hold one."
    return certifier.obstacle()


def _generator() -> np.random.Generator:
    """It is seeded from torch, so that `torch.manual_seed` makes a run repeat."""
    return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))

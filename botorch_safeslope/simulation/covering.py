"""Chooses a few members of a large ensemble, so that they cover its extremes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from botorch_safeslope.checks import Array


def constants_of(members: Sequence[Any]) -> Array | None:
    """Return the `m x p` numbers that ready objectives are made of; `None` if none tell them apart.

    Members that differ only inside the user's own functions have no such numbers.
    """
    if not all(hasattr(member, "_constants") for member in members):
        return None
    rows = [member._constants() for member in members]
    if len({len(row) for row in rows}) > 1:
        return None
    constants = np.array(rows)
    return constants if (constants != constants[0]).any() else None


def covering_rows(features: Array, count: int) -> list[int]:
    """Return `count` rows of `m x p` features, for `m >= count`.

    They are the most central row; the rows with the least and the greatest value of a feature, in
    up to three quarters of the places; and then each time the row furthest from all so far.
    """
    # SciPy is slow to import, and most commands never get here.
    from scipy.special import ndtri
    from scipy.stats import rankdata

    # Normal scores of the ranks give all features one scale. NaN means unstable, as inf does.
    ranks = rankdata(np.nan_to_num(features, nan=np.inf, posinf=np.inf), axis=0)
    scores = ndtri(ranks / (len(features) + 1))
    scores = scores[:, np.ptp(scores, axis=0) > 0]
    centre = int(np.linalg.norm(scores, axis=1).argmin())
    ends = np.column_stack([scores.argmax(axis=0), scores.argmin(axis=0)])
    rows = list(dict.fromkeys([centre, *ends.ravel().tolist()]))
    rows = rows[: 3 * count // 4]
    gaps = np.full(len(scores), np.inf)
    for place in range(count):
        if place == len(rows):
            rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(scores - scores[rows[place]], axis=1))
        gaps[rows[place]] = -1.0  # Of equal members, one that is not chosen yet comes first.
    return rows

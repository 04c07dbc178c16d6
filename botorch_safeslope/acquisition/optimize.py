"""Maximise a safe acquisition, and check the answer."""

from __future__ import annotations

import torch
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.mask import SafeMask
from botorch_safeslope.checks import ArrayLike, as_count
from botorch_safeslope.errors import NoSafePointError


def optimize_safe(
    acqf: SafeAcquisition | SafeMask,
    q: int = 1,
    *,
    choices: ArrayLike | None = None,
    X_avoid: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """Run `optimize_acqf_discrete` on certified points only.

    On its own that function is a bare argmax, and returns a masked point if it has no other.

    Args:
        acqf: A safe acquisition, or a `SafeMask`.
        q: The number of points. More than one needs a `SafeMask` around a batch acquisition.
        choices: `n x d` grid points that narrow `acqf.choices` further.
        X_avoid: `n x d` grid points to leave out.

    Returns:
        The `q x d` points and their acquisition values.

    Raises:
        NoSafePointError: If fewer than `q` certified choices remain.
    """
    if not isinstance(acqf, SafeAcquisition | SafeMask):
        raise TypeError(
            f"acqf must be a safe acquisition, got {type(acqf).__name__}. Wrap it in SafeMask."
        )
    q = as_count(q, "q")
    grid, certified = acqf.state.grid, acqf.choices
    for points, name, wanted in ((choices, "choices", True), (X_avoid, "X_avoid", False)):
        if points is not None:
            named = set(grid.lattice.keys(grid.lattice.locate(points, name)).tolist())
            keys = grid.lattice.keys(grid.lattice.locate(certified, "choices")).tolist()
            certified = certified[[(key in named) == wanted for key in keys]]
    if len(certified) < q:
        raise NoSafePointError(
            f"Only {len(certified)} certified choices remain for q={q}. "
            "Ask for fewer points, or leave fewer out through choices and X_avoid."
        )
    with torch.no_grad():
        X, value = optimize_acqf_discrete(acqf, q=q, choices=certified)
    if not acqf.state.is_safe(X).all() or value.isnan().any():
        raise NoSafePointError(f"The optimiser returned {X.tolist()}, which is not certified.")
    return X, value

"""Maximise an acquisition over certified points, and check the answer."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction, qSimpleRegret
from botorch.generation import MaxPosteriorSampling
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.batch import Batch
from botorch_safeslope.acquisition.guard import SafeGuard
from botorch_safeslope.acquisition.guarded import (
    fill_by_sampling,
    fill_from_box,
    fill_from_list,
    fill_with_starts,
)
from botorch_safeslope.acquisition.mask import SafeMask
from botorch_safeslope.checks import Array, ArrayLike, as_count, as_points
from botorch_safeslope.errors import NoSafePointError, TooLargeError
from botorch_safeslope.safety.posterior import checked_fixed_features
from botorch_safeslope.space.box import Box

MAX_GUARDED_Q = 100
MAX_GUARDED_CHOICES = 2_000_000


def optimize_safe(
    acqf: AcquisitionFunction,
    q: int = 1,
    *,
    guard: SafeGuard | None = None,
    choices: ArrayLike | None = None,
    X_avoid: ArrayLike | None = None,
    fixed_features: Mapping[int, float] | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise an acquisition over certified points only.

    With a `guard` it takes the place of `optimize_acqf`. If nothing new can be certified, it
    gives a `SafetyWarning` with the cause and returns a point measured safe. Without a guard it
    takes the place of `optimize_acqf_discrete`, which returns a masked point if it has no other.

    Args:
        acqf: With a guard, any acquisition or a `MaxPosteriorSampling`; its pending points are
            respected and left as they are. Without one, a safe acquisition or a `SafeMask`. With
            both, both must certify.
        q: The number of points. More than one needs a batch acquisition.
        guard: Certifies, and holds the bounds.
        choices: `n x d` points to pick from. Those outside the guard's bounds are passed over.
            For an acquisition on a grid they are grid points, and narrow `acqf.choices`.
        X_avoid: `n x d` points to leave out.
        fixed_features: `{column: value}` for inputs that may not be chosen. It needs a guard.

    Returns:
        The `q x d` points. With a guard they have the dtype and device of its `train_X`, and come
        with their joint value; without one, with a value for each.

    Raises:
        NoSafePointError: If too few certified choices remain, and no point measured safe will do.
    """
    q = as_count(q, "q")
    if guard is not None:
        return _optimize_guarded(acqf, q, guard, choices, X_avoid, fixed_features)
    if not isinstance(acqf, SafeAcquisition | SafeMask):
        raise TypeError(
            f"acqf must be a safe acquisition, got {type(acqf).__name__}. Wrap it in SafeMask, "
            "or pass guard=SafeGuard(...)."
        )
    if fixed_features is not None:
        raise ValueError("fixed_features needs a guard. On a grid, give it to the acquisition.")
    certified = _grid_choices(acqf, choices, X_avoid)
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


def _optimize_guarded(
    acqf: AcquisitionFunction,
    q: int,
    guard: SafeGuard,
    choices: ArrayLike | None,
    X_avoid: ArrayLike | None,
    fixed_features: Mapping[int, float] | None,
) -> tuple[Tensor, Tensor]:
    sampler = acqf if isinstance(acqf, MaxPosteriorSampling) else None
    if sampler is not None:  # It has no value of its own.
        acqf = qSimpleRegret(sampler.model, None, sampler.objective, sampler.posterior_transform)
    _check_kinds(acqf, guard)
    as_count(q, "q", most=MAX_GUARDED_Q)
    certifier, box = guard.certifier, guard.certifier.box
    fixed = _checked_fixed(fixed_features, box)
    avoided = as_points([] if X_avoid is None else X_avoid, "X_avoid", box.dim)
    listed = None if choices is None else _checked_choices(choices, box, fixed)
    starts = certifier.starts[~box.among(certifier.starts, avoided)]
    batch, starts = Batch(acqf, box, avoided, q), _admitted(starts, box, fixed)

    if isinstance(own := getattr(acqf, "choices", None), Tensor):  # It has a certificate too.
        own = as_points(own, "acqf.choices", box.dim)
        if isinstance(acqf, SafeAcquisition | SafeMask):
            listed = _admitted(_grid_choices(acqf, choices, None).cpu().numpy(), box, fixed)
            starts = starts[acqf.state.is_safe(starts).numpy()]
        else:
            listed = _admitted(own, box, fixed) if listed is None else listed
            listed, starts = (X[batch.scores(X) > -np.inf] for X in (listed, starts))

    if sampler is not None:
        stall = fill_by_sampling(batch, q, certifier, sampler, fixed, listed)
    elif listed is None:
        stall = fill_from_box(batch, q, certifier, fixed)
    else:
        stall = fill_from_list(batch, q, certifier, listed)
    if stall:
        fill_with_starts(batch, q, certifier, starts, stall)
    X, value = batch.result()
    if not guard.is_safe(X).all():
        raise NoSafePointError(f"The optimiser returned {X.tolist()}, which is not certified.")
    return X, value


def _grid_choices(
    acqf: SafeAcquisition | SafeMask, choices: ArrayLike | None, X_avoid: ArrayLike | None
) -> Tensor:
    lattice, certified = acqf.state.grid.lattice, acqf.choices
    for points, name, wanted in ((choices, "choices", True), (X_avoid, "X_avoid", False)):
        if points is not None:
            named = set(lattice.keys(lattice.locate(points, name)).tolist())
            keys = lattice.keys(lattice.locate(certified, "choices")).tolist()
            certified = certified[[(key in named) == wanted for key in keys]]
    return certified


def _admitted(points: Array, box: Box, fixed: Mapping[int, float]) -> Array:
    """Round points to the box's dtype, and keep those inside it that have the fixed values."""
    points, values = box.rounded(points), box.rounded(np.array(list(fixed.values())))
    # Lists are often made in float32, or by sums that miss a round number.
    matches = abs(points[:, list(fixed)] - values) <= 1e-6 * box.sides[list(fixed)]
    return points[box.contains(points) & matches.all(axis=1)]


def _check_kinds(acqf: object, guard: object) -> None:
    if not isinstance(guard, SafeGuard):
        raise TypeError(f"guard must be a SafeGuard, got {type(guard).__name__}.")
    if not isinstance(acqf, AcquisitionFunction):
        raise TypeError(f"acqf must be a BoTorch acquisition, got {type(acqf).__name__}.")
    if isinstance(acqf, OneShotAcquisitionFunction):
        raise TypeError(
            f"acqf must score the trial points alone, but {type(acqf).__name__} optimises further "
            "points with them. Use another, such as qLogNoisyExpectedImprovement."
        )


def _checked_fixed(fixed_features: Mapping[int, float] | None, box: Box) -> dict[int, float]:
    fixed = checked_fixed_features({} if fixed_features is None else fixed_features, box.dim)
    for column, value in fixed.items():
        if not box.contains(np.where(np.arange(box.dim) == column, value, box.low)[None])[0]:
            raise ValueError(
                f"fixed_features sets column {column} to {value:g}, outside its bounds of "
                f"{box.low[column]:g} to {box.high[column]:g}. Widen bounds."
            )
    return fixed


def _checked_choices(choices: ArrayLike, box: Box, fixed: Mapping[int, float]) -> Array:
    points = as_points(choices, "choices", box.dim)
    if len(points) > MAX_GUARDED_CHOICES:
        raise TooLargeError(
            f"choices has {len(points):,} rows, and the limit is {MAX_GUARDED_CHOICES:,}. "
            "Leave choices out to search the whole box."
        )
    if not len(points := _admitted(points, box, fixed)):
        wanted = " that has the values of fixed_features" * bool(fixed)
        raise ValueError(f"choices must hold a point inside bounds{wanted}. Check its units.")
    return points

"""Maximise an acquisition over certified points, and check the answer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction, qSimpleRegret
from botorch.generation import MaxPosteriorSampling
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from torch import Tensor

from botorch_safeslope.acquisition.base import SafeAcquisition
from botorch_safeslope.acquisition.mask import SafeMask
from botorch_safeslope.acquisition.posterior import checked_fixed_features
from botorch_safeslope.checks import Array, ArrayLike, as_count, as_points
from botorch_safeslope.errors import NoSafePointError, TooLargeError
from botorch_safeslope.guard.agreement import model_fidelities, require_agreement
from botorch_safeslope.guard.batch import Batch
from botorch_safeslope.guard.feasible import Feasible
from botorch_safeslope.guard.guard import SafeGuard
from botorch_safeslope.guard.guarded import (
    fill_by_sampling,
    fill_from_box,
    fill_from_list,
    fill_with_starts,
)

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
    bounds: ArrayLike | None = None,
    inequality_constraints: Sequence[tuple[ArrayLike, ArrayLike, float]] | None = None,
    equality_constraints: Sequence[tuple[ArrayLike, ArrayLike, float]] | None = None,
    num_restarts: int = 2,
    raw_samples: int | None = 32,
    options: Mapping[str, Any] | None = None,
    sequential: bool = True,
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
        choices: `n x d` points to pick from. No other is returned. Those outside the guard's
            bounds, or off its `discrete_dims`, are passed over. For an acquisition on a grid they
            are grid points, and narrow `acqf.choices`.
        X_avoid: `n x d` points to leave out.
        fixed_features: `{column: value}` for inputs that may not be chosen. It needs a guard,
            as do the next three.
        bounds: `2 x d`: narrows the search, as a trust region does, and leaves the guard's prior.
        inequality_constraints: `(indices, coefficients, rhs)` for `x[indices] @ coefficients >=
            rhs`, as in `optimize_acqf`. Each is on one point.
        equality_constraints: The same, with `==`.
        num_restarts: For a one-shot acquisition, such as the knowledge gradient: `optimize_acqf`
            gets this and the next two, and finds the further points. The search for certified
            points has no settings.
        raw_samples: See `num_restarts`.
        options: See `num_restarts`.
        sequential: Is passed over: a batch is always chosen point by point.

    Returns:
        The `q x d` points. With a guard they have the dtype and device of its `train_X`, and come
        with their joint value; without one, with a value for each.

    Raises:
        NoSafePointError: If too few certified choices remain, and no point measured safe will do.
    """
    q = as_count(q, "q")
    narrowing = {
        "bounds": bounds,
        "fixed_features": fixed_features,
        "inequality_constraints": inequality_constraints,
        "equality_constraints": equality_constraints,
    }
    if guard is not None:
        if not isinstance(guard, SafeGuard):
            raise TypeError(f"guard must be a SafeGuard, got {type(guard).__name__}.")
        if isinstance(acqf, SafeAcquisition | SafeMask):
            guard = guard._on_grid(acqf.state.lattice.axes)
        guard = _with_named_fidelities(guard, acqf, fixed_features, choices)
        feasible = Feasible(guard.certifier.box, **narrowing)
        require_agreement(acqf, feasible, guard.certifier.X)
        if isinstance(acqf, OneShotAcquisitionFunction):
            acqf = _WithFurtherPoints(acqf, q, feasible, num_restarts, raw_samples, options)
        return _optimize_guarded(acqf, q, guard, choices, X_avoid, feasible)
    if not isinstance(acqf, SafeAcquisition | SafeMask):
        raise TypeError(
            f"acqf must be a safe acquisition, got {type(acqf).__name__}. Wrap it in SafeMask, "
            "or pass guard=SafeGuard(...)."
        )
    for name, given in narrowing.items():
        if given is not None:
            raise ValueError(
                f"{name} needs a guard. On a grid, use choices, or the acquisition's own."
            )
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
    feasible: Feasible,
) -> tuple[Tensor, Tensor]:
    sampler = acqf if isinstance(acqf, MaxPosteriorSampling) else None
    if sampler is not None:  # It has no value of its own.
        acqf = qSimpleRegret(sampler.model, None, sampler.objective, sampler.posterior_transform)
    if not isinstance(acqf, AcquisitionFunction):
        raise TypeError(f"acqf must be a BoTorch acquisition, got {type(acqf).__name__}.")
    as_count(q, "q", most=MAX_GUARDED_Q)
    certifier = guard.certifier
    box = guard.certifier.box
    avoided = as_points([] if X_avoid is None else X_avoid, "X_avoid", box.dim)
    listed = None if choices is None else _checked_choices(choices, feasible)
    starts = certifier.starts[~box.among(certifier.starts, avoided)]
    batch = Batch(acqf, box, avoided, q)
    starts = starts[feasible.holds(box.rounded(starts))]
    if listed is not None:
        starts = starts[box.among(starts, listed)]

    own_choices = getattr(acqf, "choices", None)
    if isinstance(own_choices, Tensor):  # The acquisition has a certificate too.
        own_points = as_points(own_choices, "acqf.choices", box.dim)
        if isinstance(acqf, SafeAcquisition | SafeMask):
            listed = feasible.admitted(_grid_choices(acqf, choices, None).cpu().numpy())
            starts = starts[acqf.state.is_safe(starts).numpy()]
        else:
            if listed is None:
                listed = feasible.admitted(own_points)
            listed = listed[batch.scores(listed) > -np.inf]
            starts = starts[batch.scores(starts) > -np.inf]

    if sampler is not None:
        stall = fill_by_sampling(batch, q, certifier, sampler, feasible, listed)
    elif listed is None:
        stall = fill_from_box(batch, q, certifier, feasible)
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
    lattice = acqf.state.lattice

    def are_among(rows: Tensor, points: ArrayLike, name: str) -> list[bool]:
        named = set(lattice.keys(lattice.locate(points, name)).tolist())
        keys = lattice.keys(lattice.locate(rows, "choices")).tolist()
        return [key in named for key in keys]

    certified = acqf.choices
    if choices is not None:
        certified = certified[are_among(certified, choices, "choices")]
    if X_avoid is not None:
        is_avoided = are_among(certified, X_avoid, "X_avoid")
        certified = certified[[not avoided for avoided in is_avoided]]
    return certified


class _WithFurtherPoints(AcquisitionFunction):
    """A one-shot acquisition as a score of the trial points alone.

    Its further points, such as the best one after each fantasy, are never tried. They are
    optimised once, without the guard, and then held fixed.
    """

    def __init__(
        self,
        acqf: Any,
        q: int,
        feasible: Feasible,
        restarts: int,
        samples: int | None,
        options: Any,
    ) -> None:
        super().__init__(acqf.model)
        box = feasible.box
        self.acqf = acqf
        self.X_pending = getattr(acqf, "X_pending", None)
        bounds = box.tensor(np.stack([box.low, box.high]))
        options = {"maxiter": 50, **(options or {})}
        tree, _ = optimize_acqf(
            acqf,
            bounds,
            q=q,
            num_restarts=restarts,
            raw_samples=samples or 32,
            options=options,
            fixed_features=box.targets or None,
            return_full_tree=True,
            retry_on_optimization_warning=False,
        )
        self.further = tree[q:].detach()

    def forward(self, X: Tensor) -> Tensor:
        return self.acqf(torch.cat([X, self.further.expand(len(X), -1, -1)], dim=1))


def _with_named_fidelities(
    guard: SafeGuard, acqf: object, fixed_features: Mapping[int, float] | None, choices: Any
) -> SafeGuard:
    """Add the fidelities that the model has, and those that the user asks for."""
    box = guard.certifier.box
    if not box.targets:
        return guard
    guard = guard._with_fidelities(model_fidelities(acqf, box))
    fixed = checked_fixed_features(fixed_features or {}, box.dim)
    guard = guard._with_fidelities({column: np.array([fixed[column]]) for column in fixed})
    if choices is None:
        return guard
    columns = as_points(choices, "choices", box.dim).T
    return guard._with_fidelities(dict(enumerate(columns)))


def _checked_choices(choices: ArrayLike, feasible: Feasible) -> Array:
    points = as_points(choices, "choices", feasible.box.dim)
    if len(points) > MAX_GUARDED_CHOICES:
        raise TooLargeError(
            f"choices has {len(points):,} rows, and the limit is {MAX_GUARDED_CHOICES:,}. "
            "Leave choices out to search the whole box."
        )
    points = feasible.admitted(points)
    if not len(points):
        wanted = f" that fits {feasible}" if feasible.keywords else ""
        if feasible.box.levels:
            wanted += ", with each discrete column at one of its values"
        raise ValueError(f"choices must hold a point inside bounds{wanted}. Check its units.")
    return points

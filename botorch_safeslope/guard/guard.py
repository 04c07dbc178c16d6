"""A model of its own that says which points are safe, whatever model chooses among them."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_safeslope.checks import Array, ArrayLike, as_array, as_positive, as_probability
from botorch_safeslope.errors import NoSafePointError, TooLargeError
from botorch_safeslope.guard.box_certifier import BoxCertifier
from botorch_safeslope.models.box_data import BoxData, function_members, reads_safe, table_members
from botorch_safeslope.models.mixture_gp import MAX_ROWS, MixtureGP, as_variances
from botorch_safeslope.models.warp import Output
from botorch_safeslope.risk.bound import Bound
from botorch_safeslope.space.box import Box

MAX_AXES = 200
# The mixture rounds chances up by 1e-8, so below this nothing could be certified.
_LEAST_RISK = 1e-7


class SafeGuard:
    """Certifies points from the readings so far. Build a new one after each trial.

    It needs no grid, kernel or noise level: each bound gets a mixture of Gaussian processes.
    The risks hold as far as that prior describes the output. A sudden cliff can break them.

    Examples:
        >>> guard = SafeGuard(train_X, train_Y, bounds, lower=-50.0)
        >>> x, value = optimize_safe(acqf, q=1, guard=guard)

    Args:
        train_X: `n x d` measured points, at most 2,000. They may repeat or lie outside `bounds`.
        train_Y: `n x m` readings, in any units. At least one row must be safe.
        bounds: `2 x d`: the box to search, lower row first.
        lower: Safe means `train_Y >= lower`. For several columns, a list with `None` for "free".
        upper: Safe means `train_Y <= upper`, likewise.
        risk: The accepted chance that one certified point breaks any bound. The chance of any
            unsafe trial in a run is at most the sum over its trials.
        noise: The readings' standard deviation, in their units; for several columns, a list.
            It is learned where it is `None`.
        train_Yvar: `n x m` variances of single readings, in place of `noise`.
        simulator: A quick, rough model: from `n x d` points to `n x m` values, or to `k x n x m`
            for `k` plausible versions of it. NaN or inf means "unstable there". One step may run
            it on some 50,000 points.
        target_fidelities: `{column: value}`. Only rows at these values are trials. The others are
            simulations: they are harmless and never starts, and ten or more for each axis serve
            as the simulator, if none is given. Without `discrete_dims`, a simulation is handed out
            only at a fidelity that `train_X` has, or else at the far end of `bounds`.
        cat_dims: `{column: codes}` for unordered categories. One without a safe row is entered
            only on a simulator's word.
        discrete_dims: `{column: values}`. Points are rounded to these before they are certified.

    Attributes:
        accepted_risk: The argument `risk`.
        certifier: What `optimize_safe` consults. Its interface may change.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        bounds: ArrayLike,
        *,
        lower: Any = None,
        upper: Any = None,
        risk: float = 1e-4,
        noise: Any = None,
        train_Yvar: ArrayLike | None = None,
        simulator: Callable[[Tensor], Any] | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        cat_dims: Mapping[int, Sequence[float]] | None = None,
        discrete_dims: Mapping[int, Sequence[float]] | None = None,
    ) -> None:
        box = Box(bounds, train_X, cat_dims, discrete_dims, target_fidelities)
        X, Y = _checked_data(train_X, train_Y, box.dim)
        box = _with_known_fidelities(box, X)
        limits = _checked_bounds(lower, upper, Y.shape[1])
        self.accepted_risk = as_probability(risk, "risk")
        if self.accepted_risk < _LEAST_RISK:
            raise ValueError(f"risk must be at least {_LEAST_RISK:g}, got {self.accepted_risk:g}.")
        noises = [
            None if sd is None else as_positive(sd, "noise", or_zero=True)
            for sd in _for_each_column(noise, "noise", Y.shape[1])
        ]
        is_trial = box.is_trial(X)
        variances: list[Any] = [None] * len(noises)
        if train_Yvar is not None:
            if noise is not None:
                raise ValueError("Give noise or train_Yvar, and not both.")
            variances = list(as_variances(train_Yvar, "train_Yvar", Y.shape)[is_trial].T)
            if is_trial.any():
                noises = [float(np.median(column)) ** 0.5 for column in variances]
        parts = zip(limits, noises, variances, strict=True)
        outputs = [Output(bound.sides, noise=sd, variances=own) for bound, sd, own in parts]
        safe = X[is_trial & reads_safe(outputs, Y)]
        if not len(safe):
            where = " at the target fidelity" if box.targets else ""
            raise NoSafeRowError(
                f"train_Y has no row that is safe{where}, so there is nowhere to start. Check "
                "lower and upper and their signs, or add a reading at a point known to be safe."
            )
        if simulator is None:
            members = table_members(box, X[~is_trial], Y[~is_trial])
        else:
            members = function_members(box, simulator, safe[:1], len(outputs))
        self._data = BoxData(box, X[is_trial], Y[is_trial], outputs, members, range(len(outputs)))
        self.certifier = BoxCertifier(self._data, self.accepted_risk)

    @cached_property
    def model(self) -> MixtureGP:
        """The guard's belief about all `m` columns, as a BoTorch `Model` in your units.

        Its posterior is the Gaussian with the mixture's mean and covariance. Choose with it, but
        certify with `is_safe`: the mixture's tails are heavier. With a simulator it has no
        gradient in `X`. At any fidelity, it describes the target.
        """
        return MixtureGP(self._data)

    def risk(self, X: ArrayLike) -> Tensor:
        """Bound the chance that a noise-free output breaks its bound: `... x d` gives `...`."""
        return self._at(X, lambda points: self.certifier.certify(points)[0])

    def is_safe(self, X: ArrayLike) -> Tensor:
        """Say which of `... x d` points are certified, have only read safe, or are simulations."""
        return self._at(X, self.certifier.is_safe).bool()

    def _on_grid(self, axes: Sequence[Array]) -> SafeGuard:
        """Return the guard of a search that steps along these axes, as with `discrete_dims`."""
        box = copy.copy(self._data.box)
        if len(axes) != box.dim:
            raise ValueError(f"The grid has {len(axes)} axes, and the guard's bounds {box.dim}.")
        stepped = {column: axis for column, axis in enumerate(axes) if len(axis) > 1}
        box.notches = stepped | box.notches
        guard = copy.copy(self)
        guard.certifier = BoxCertifier(replace(self._data, box=box), self.accepted_risk)
        return guard

    def _with_fidelities(self, named: Mapping[int, Array]) -> SafeGuard:
        """Return the guard that knows of further fidelities. They change no risk of a trial."""
        guard = copy.copy(self)
        guard.certifier = copy.copy(self.certifier)
        guard.certifier.box = self.certifier.box.with_fidelities(named)
        return guard

    def _at(self, X: ArrayLike, judge: Callable[[Array], Array]) -> Tensor:
        box = self.certifier.box
        points = as_array(X, "X")
        if points.shape[-1:] != (box.dim,):
            raise ValueError(f"X must have shape ... x {box.dim}, got {points.shape}.")
        return box.tensor(judge(points.reshape(-1, box.dim)).reshape(points.shape[:-1]), like=X)


class NoSafeRowError(NoSafePointError, ValueError):
    """No reading is safe. That is bad input, and it leaves no point to hand out."""


def _checked_data(train_X: ArrayLike, train_Y: ArrayLike, dim: int) -> tuple[Array, Array]:
    X = as_array(train_X, "train_X")
    Y = as_array(train_Y, "train_Y", finite=False)
    if X.ndim != 2 or X.shape[1] != dim:
        raise ValueError(
            f"train_X must have shape n x {dim}, as bounds has {dim} columns; got {X.shape}."
        )
    if not len(X):
        raise NoSafeRowError("train_X is empty. Measure a point that you know to be safe first.")
    if Y.ndim not in (1, 2) or len(Y) != len(X) or not Y.size:
        raise ValueError(
            f"train_Y must have shape {len(X)} x m, a row for each of train_X; got {Y.shape}."
        )
    if len(X) > MAX_ROWS:
        raise TooLargeError(
            f"train_X has {len(X):,} rows, and the limit is {MAX_ROWS:,}. "
            "Keep the unsafe rows and those nearest to where you search."
        )
    if dim > MAX_AXES:
        raise TooLargeError(f"bounds has {dim:,} columns, and the limit is {MAX_AXES}. Fix some.")
    Y = Y.reshape(len(X), -1)
    if not np.isfinite(Y).all():
        raise ValueError(
            f"train_Y has NaN or inf in row {np.isfinite(Y).all(axis=1).argmin()}. Leave out a "
            "reading that was lost; give a failed trial any finite value past its bound."
        )
    return X, Y


def _with_known_fidelities(box: Box, X: Array) -> Box:
    """Take the fidelities of the data. Before any simulation, take the far end of the bounds."""
    box = box.with_fidelities(dict(enumerate(X.T)))
    for column, target in box.targets.items():
        if len(box.levels[column]) == 1:
            ends = np.array([box.low[column], box.high[column]])
            far_end = ends[np.abs(ends - target).argmax()]
            box = box.with_fidelities({column: np.array([far_end])})
    return box


def _checked_bounds(lower: Any, upper: Any, columns: int) -> list[Bound]:
    lows = [_none_if(-math.inf, value) for value in _for_each_column(lower, "lower", columns)]
    highs = [_none_if(math.inf, value) for value in _for_each_column(upper, "upper", columns)]
    bounds = [
        Bound.checked(low, high, f"column {column}" if columns > 1 else "")
        for column, (low, high) in enumerate(zip(lows, highs, strict=True))
    ]
    if not any(bound.sides for bound in bounds):
        raise ValueError("Give lower, upper or both; without a bound there is nothing to guard.")
    return bounds


def _none_if(infinity: float, value: Any) -> Any:
    """A tensor cannot hold `None`, so an infinite bound is free too."""
    return None if isinstance(value, float) and value == infinity else value


def _for_each_column(value: Any, name: str, columns: int) -> list[Any]:
    if value is None:
        return [None] * columns
    if isinstance(value, torch.Tensor | np.ndarray):
        value = value.tolist()
    values = list(value) if isinstance(value, list | tuple) else [value]
    if len(values) != columns:
        raise ValueError(
            f"{name} must have one entry for each of train_Y's {columns} columns, got "
            f"{len(values)}. Give a list, with None where a column has none."
        )
    return values

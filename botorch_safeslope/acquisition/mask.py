"""Confine any BoTorch acquisition to a safe set."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_safeslope.acquisition.host import refuse_local_search
from botorch_safeslope.acquisition.posterior import InputColumns, floating_tensors, like_model
from botorch_safeslope.acquisition.state import SafeState, checked_state
from botorch_safeslope.models.internals import pending_points


class SafeMask(AcquisitionFunction):
    """Another acquisition's values on a state's safe set, and `-inf` elsewhere.

    It does not grow the set: take that step with a safe acquisition first.

    Examples:
        >>> state = SafeSlope(model, state).state
        >>> ei = LogExpectedImprovement(model, best_f=Y.min(), maximize=False)
        >>> x, _ = optimize_safe(SafeMask(ei, state))

    Args:
        acqf: The acquisition to maximise. It keeps its own sign convention.
        state: Holds the safe set.
        fixed_features: Values of the model's input columns that are no grid axes.
            An `AR1GP` is read at its top level by default.
    """

    def __init__(
        self,
        acqf: AcquisitionFunction,
        state: SafeState,
        *,
        fixed_features: Mapping[int, float] | None = None,
    ) -> None:
        if not isinstance(acqf, AcquisitionFunction):
            raise TypeError(f"acqf must be a BoTorch acquisition, got {type(acqf).__name__}.")
        # Wrappers such as FixedFeatureAcquisitionFunction have no model.
        super().__init__(getattr(acqf, "model", None))
        self.acqf = acqf
        self.state = checked_state(state)
        self.X_pending: Tensor | None = None
        self._columns = InputColumns(self.model, state.grid.dim, fixed_features)
        self._own_pending: Tensor | None = None

    @property
    def choices(self) -> Tensor:
        """The `n x d` safe points."""
        return like_model(self.state.safe_points.numpy(), self.acqf)

    @t_batch_mode_transform(assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        """Score `b x q x d` grid points: `b` values, `-inf` unless all `q` are safe.

        Raises:
            ValueError: If a point is not on the grid, or `acqf` gives NaN at a safe one.
        """
        refuse_local_search()
        self.state.lattice.locate(X.reshape(-1, X.shape[-1]), "X")
        safe = self.state.is_safe(X).all(dim=-1)
        scores = like_model(np.full(safe.shape, -np.inf), self.acqf).to(X.device)
        if safe.any():
            scores[safe] = self.acqf(self._model_inputs(X[safe])).to(scores)
        if scores.isnan().any():
            raise ValueError("acqf gave NaN at a safe point. Check its model and its data.")
        return scores

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Hand `n x d` pending points on to `acqf`, which refuses them if it cannot use them."""
        new = [] if X_pending is None else [self._model_inputs(X_pending)]
        if new and self.X_pending is None:
            self._own_pending = pending_points(self.acqf)
        pending = [part for part in (self._own_pending, *new) if part is not None]
        if new or self.X_pending is not None:
            self.acqf.set_X_pending(torch.cat(pending, dim=-2) if pending else None)
        self.X_pending = X_pending

    def _model_inputs(self, X: Tensor) -> Tensor:
        tensors = floating_tensors(self.acqf if self.model is None else self.model)
        return self._columns.fill(X.to(tensors[0]) if tensors else X)

"""A batch that grows one point at a time, scored by a user's acquisition."""

from __future__ import annotations

import copy

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.max_value_entropy_search import MaxValueBase
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from scipy.spatial import KDTree
from torch import Tensor

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.models.internals import pending_points
from botorch_safeslope.space.box import Box

_BLOCK = 512


class Batch:
    """Scores a point by the acquisition's joint value of it and the points chosen so far.

    `set_X_pending` would be the other way, but some acquisitions forget their own pending
    points through it, and others cannot be set back. Entropy search takes only that way, so it is
    copied first. Thompson sampling draws a path of its own for each point.

    Attributes:
        chosen: The `k x d` points so far.
    """

    def __init__(self, acqf: AcquisitionFunction, box: Box, avoided: Array, q: int) -> None:
        self._acqf = acqf
        self._box = box
        self.chosen = np.empty((0, box.dim))
        self._values: list[Tensor] = []
        self._is_sequential = q > 1 and isinstance(acqf, MaxValueBase | PathwiseThompsonSampling)
        if isinstance(acqf, PathwiseThompsonSampling) and acqf.batch_size not in (None, 1):
            self._acqf = _redrawn(acqf)
        pending = pending_points(acqf)
        if isinstance(pending, Tensor) and pending.shape[-1] == box.dim:
            avoided = np.vstack([avoided, as_array(pending, "X_pending").reshape(-1, box.dim)])
        self._avoided = avoided

    def add(self, point: Array) -> None:
        """Choose a `d` point."""
        self.chosen = np.vstack([self.chosen, point])
        if self._is_sequential:
            X = self._box.tensor(point[None])
            acqf = self._acqf
            with torch.no_grad():
                self._values.append(self._evaluate(X[None])[0])
            if isinstance(acqf, PathwiseThompsonSampling):
                self._acqf = _redrawn(acqf)
            else:
                self._acqf = _shallow_copy(acqf)
                pending = acqf.X_pending
                self._acqf.set_X_pending(X if pending is None else torch.cat([pending, X]))

    def is_open(self, points: Array, spacing: float = 1e-9) -> Array:
        """Say which of `n x d` points keep a distance from chosen, pending and avoided ones."""
        taken = self._box.rounded(np.vstack([self._avoided, self.chosen]))
        tree = KDTree(self._box.positions(taken))
        distances, _ = tree.query(self._box.positions(points))
        return distances > spacing

    def scores(self, points: Array) -> Array:
        """Return `n` scores. NaN, which would win an argmax, becomes `-inf`."""
        scores = np.full(len(points), -np.inf)
        with torch.no_grad():
            for start in range(0, len(points), _BLOCK):
                block = slice(start, start + _BLOCK)
                values = self._joint(self._box.tensor(points[block]))
                scores[block] = values.cpu().double().numpy()
        return np.where(np.isnan(scores), -np.inf, scores)

    def result(self) -> tuple[Tensor, Tensor]:
        """Return the `q x d` points and their joint value."""
        X = self._box.tensor(self.chosen)
        with torch.no_grad():
            values = self._values or [self._evaluate(X[None])[0]]
        value = torch.stack(values).sum().to(X)
        if value.isnan():
            raise ValueError("acqf gives NaN at the certified points. Check its model and data.")
        return X, value

    def _joint(self, X: Tensor) -> Tensor:
        # A sequential acquisition holds the chosen points itself.
        earlier = self.chosen[:0] if self._is_sequential else self.chosen
        chosen = self._box.tensor(earlier).expand(len(X), -1, -1)
        return self._evaluate(torch.cat([chosen, X[:, None]], dim=1))

    def _evaluate(self, X: Tensor) -> Tensor:
        try:
            values = self._acqf(X)
        except (AssertionError, UnsupportedError) as error:
            if X.shape[1] == 1:
                raise
            raise ValueError(
                f"q > 1 needs an acquisition that scores whole batches, such as "
                f"qLogNoisyExpectedImprovement; {type(self._acqf).__name__} does not."
            ) from error
        except RuntimeError as error:
            error.add_note(
                f"acqf was given points of shape {tuple(X.shape)} in {X.dtype}. Build the guard "
                "from the same train_X as the model of acqf."
            )
            raise
        if values.numel() != len(X):
            raise ValueError(
                f"acqf must give one value for each of {len(X)} batches, got {tuple(values.shape)}."
            )
        return values.reshape(len(X))


def _redrawn(acqf: PathwiseThompsonSampling) -> PathwiseThompsonSampling:
    return type(acqf)(acqf.model, acqf.objective, acqf.posterior_transform)


def _shallow_copy(acqf: AcquisitionFunction) -> AcquisitionFunction:
    """A module keeps its model and buffers in dicts, which a plain copy would share."""
    twin = copy.copy(acqf)
    vars(twin).update({k: v.copy() for k, v in vars(acqf).items() if isinstance(v, dict)})
    return twin

"""A posterior under a fixed prior that takes one observation at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsm
from torch import Tensor

from botorch_safeslope.checks import Array, as_array
from botorch_safeslope.errors import TooLargeError
from botorch_safeslope.models.ar1.simulated import SimulatorMean
from botorch_safeslope.models.gridded.process import GaussianProcess
from botorch_safeslope.models.internals import training_noise
from botorch_safeslope.safety.moments import Moments
from botorch_safeslope.safety.table import PointTable, distinct, with_rows

MAX_CACHED_NUMBERS = 2**28  # 2 GiB
_BLOCK = 2048


class IncrementalMoments(Moments):
    """Caches each touched point's mean, variance and row of `K(x, X) L^-T`.

    An observation appends one column to those rows, at a cost of points x observations.
    The covariance of two neighbours is then their prior's minus one dot product.

    Args:
        process: The prior.
        table: Numbers the points.
        points: `n x d` observed points; `n` may be 0.
        values: The `n` observations.
        noise: Their `n` noise variances.
    """

    def __init__(
        self,
        process: GaussianProcess,
        table: PointTable,
        points: Array,
        values: Array,
        noise: Array,
    ) -> None:
        self.process = process
        self.table = table
        # A process needs a point to show the width of its features.
        probe = points if len(points) else table.points(np.arange(1))
        self._observed = observed = process.features(probe)[: len(points)]
        gram = process.covariance(observed, observed) + np.diag(noise)
        self._root = np.asfortranarray(cholesky(gram, lower=True))
        self._weights = self._whiten((values - observed[:, 0])[None])[0]
        self.cached = 0
        self._rows = np.empty(0, dtype=np.int64)
        self._features = np.empty((0, observed.shape[1]))
        self._factors = np.empty((0, self.count + 16))
        self._mean, self._variance = np.empty(0), np.empty(0)

    @property
    def count(self) -> int:
        """The number of observations."""
        return len(self._weights)

    def observe(self, point: Array, value: float, noise: float) -> None:
        """Condition on one more observation, of variance `noise`, at a `d`-vector."""
        count, cached = self.count, self.cached
        features = self.process.features(point[None])
        factor, mean, variance = self._condition(features)
        pivot = np.sqrt(max(variance[0], 0) + noise)
        weight = (value - mean[0]) / pivot
        column = self.process.covariance(features, self._features[:cached])[0]
        column -= self._factors[:cached, :count] @ factor[0]
        column /= pivot

        if count == self._factors.shape[1]:
            self._require_room(cached, count + count // 2)
            wider = np.empty((len(self._factors), count + count // 2))
            wider[:cached, :count] = self._factors[:cached]
            self._factors = wider
        self._factors[:cached, count] = column
        self._mean[:cached] += weight * column
        self._variance[:cached] -= column**2
        root = np.zeros((count + 1, count + 1), order="F")
        root[:count, :count], root[count, :count], root[count, count] = self._root, factor, pivot
        self._root = root
        self._observed = np.concatenate([self._observed, features])
        self._weights = np.append(self._weights, weight)

    def joint(self, points: Array) -> tuple[Array, Array]:
        """Return the means and the covariance matrix at any `n x d` points, without caching."""
        features = self.process.features(points)
        factors, mean, _ = self._condition(features)
        return mean, self.process.covariance(features, features) - factors @ factors.T

    def at(self, slots: Array) -> tuple[Array, Array]:
        rows = self._cache(slots)
        return self._mean[rows], np.sqrt(np.maximum(self._variance[rows], 0))

    def across(self, sources: Array, targets: Array) -> tuple[Array, Array]:
        a, b = self._cache(sources), self._cache(targets)
        features, factors = self._features, self._factors[:, : self.count]
        covariance = self.process.paired_covariance(features.take(a, 0), features.take(b, 0))
        covariance -= np.einsum("ij,ij->i", factors[a], factors[b])
        variance = self._variance[a] + self._variance[b] - 2 * covariance
        return self._mean[b] - self._mean[a], np.sqrt(np.maximum(variance, 0))

    def _whiten(self, rows: Array) -> Array:
        if not rows.size:
            return rows
        return dtrsm(1.0, self._root, rows, side=1, lower=1, trans_a=1, overwrite_b=1)

    def _condition(self, features: Array) -> tuple[Array, Array, Array]:
        factors = self._whiten(self.process.covariance(self._observed, features).T)
        variance = self.process.variance(features) - np.einsum("ij,ij->i", factors, factors)
        return factors, features[:, 0] + factors @ self._weights, variance

    def _cache(self, slots: Array) -> Array:
        """Return the cache rows of `slots`, computing those that are new."""
        self._rows = with_rows(self._rows, self.table.size, -1)
        rows = self._rows[slots]
        if not len(rows) or rows.min() >= 0:
            return rows
        missing = distinct(slots[rows < 0])
        self._require_room(self.cached + len(missing), self._factors.shape[1])
        for first in range(0, len(missing), _BLOCK):
            self._add(missing[first : first + _BLOCK])
        return self._rows[slots]

    def _add(self, slots: Array) -> None:
        features = self.process.features(self.table.points(slots))
        factors, mean, variance = self._condition(features)
        if not np.isfinite(mean + variance).all():
            raise ValueError("The posterior holds NaN or inf. Check the scale of the prior.")
        start, end = self.cached, self.cached + len(slots)
        self._features = with_rows(self._features, end)
        self._factors = with_rows(self._factors, end)
        self._mean, self._variance = with_rows(self._mean, end), with_rows(self._variance, end)
        self._features[start:end], self._factors[start:end, : self.count] = features, factors
        self._mean[start:end], self._variance[start:end] = mean, variance
        self._rows[slots] = np.arange(start, end)
        self.cached = end

    def _require_room(self, points: int, columns: int) -> None:
        if points * (columns + self._features.shape[1]) > MAX_CACHED_NUMBERS:
            raise TooLargeError(
                f"The posterior of {points:,} points and {self.count:,} trials is too large (over "
                "2 GiB). Use SafeSlopeLCB, which grows the set within a budget, or a coarser grid."
            )


def simulated_moments(model: Model, table: PointTable) -> IncrementalMoments | None:
    """Return the top level of a model from `AR1GP.from_simulator`, without GPyTorch's overhead.

    It is `None` for any other model, and for one that has been changed beyond more readings.
    """
    mean: Any = getattr(model, "mean_module", None)
    if not isinstance(mean, SimulatorMean) or model.batch_shape:
        return None
    X = model.train_inputs[0].detach()
    is_plain = (X[:, -1] == 1).all() and model.rho == 1 and not mean.constants.any()
    if not is_plain or X.shape[1] != table.grid.dim + 1:
        return None
    columns = X[:, :-1], model.train_targets, training_noise(model.likelihood, X.shape[:-1], [X])
    return IncrementalMoments(mean.process, table, *(as_array(it, "model") for it in columns))


class IncrementalGP(Model):
    """Presents `IncrementalMoments` as a BoTorch model. Safe acquisitions use its cache."""

    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(self, moments: IncrementalMoments) -> None:
        super().__init__()
        self.moments = moments

    def posterior(self, X: Tensor, observation_noise: bool = False, **_: Any) -> GPyTorchPosterior:
        """Return the noise-free posterior at `... x q x d` points."""
        if observation_noise is not False:
            raise ValueError("observation_noise is not supported by the tuner's model.")
        blocks = X.detach().double().numpy().reshape(-1, *X.shape[-2:])
        means, covariances = map(np.stack, zip(*map(self.moments.joint, blocks), strict=True))
        mean = torch.from_numpy(means).reshape(X.shape[:-1])
        covariance = torch.from_numpy(covariances).reshape(*X.shape[:-1], -1)
        return GPyTorchPosterior(MultivariateNormal(mean, DenseLinearOperator(covariance)))
